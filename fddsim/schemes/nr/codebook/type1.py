"""The Type I single-panel codebook at ranks 1 to 8 (TS 38.214 5.2.2.2.1 and 1a).

Every column is [beam; co-phase * beam]. The wideband block X1 names a few beams, and on each
subband X2 names a word, which gives each layer one of those beams and a co-phase.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.base.errors import InputError
from fddsim.messages.batch import FixedLayout, as_table
from fddsim.messages.cqi import CqiFormat
from fddsim.messages.fields import Field, Item, Section, Values, bits_for, choice
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int
from fddsim.schemes.nr.codebook.base import BesidePmi, NrCodebook, rank_of
from fddsim.schemes.nr.codebook.beams import LARGE_PANELS, PANELS, TWO_PORTS
from fddsim.schemes.nr.codebook.subbands import join_x2, split_x2, x2_items

CO_PHASES = np.array([1, 1j, -1, -1j])
"""The factor on the second polarisation, by quarter turns."""

WIDTHS = "TS 38.212 Table 6.3.1.1.2-1"

# The columns of TS 38.214 Tables 5.2.2.2.1-5 to -12. A letter is the beam. Its co-phase is the
# one that i2 gives (p), its negative (n), or plain +1 or -1.
_COLUMNS = {
    1: "Ap",
    2: "Ap Bn",
    3: "Ap Bp An",
    4: "Ap Bp An Bn",
    5: "Ap An B+ B- C+",
    6: "Ap An Bp Bn C+ C-",
    7: "Ap An Bp C+ C- D+ D-",
    8: "Ap An Bp Bn C+ C- D+ D-",
}

# Beam B from beam A at ranks 3 and 4, in orthogonal steps, by i13 (Table 5.2.2.2.1-4).
_OFFSETS_BELOW_16_PORTS = {
    (2, 1): [(1, 0)],
    (4, 1): [(1, 0), (2, 0), (3, 0)],
    (6, 1): [(1, 0), (2, 0), (3, 0), (4, 0)],
    (2, 2): [(1, 0), (0, 1), (1, 1)],
    (3, 2): [(1, 0), (0, 1), (1, 1), (2, 0)],
}


class Words(NamedTuple):
    """For each value of X2, as [word, layer]: which of X1's beams, and how many quarter turns."""

    beams: Int
    turns: Int


def _li_bits(rank: int) -> int:
    return min(2, bits_for(rank))


class Type1Base(NrCodebook):
    """What the modes share. A subclass declares X1 and says which beams it names."""

    _RI_TABLE = "6.3.1.1.2-3"
    _PANELS = (TWO_PORTS, *PANELS, *LARGE_PANELS)

    def __init__(
        self,
        panel: Panel,
        subbands: int,
        *,
        wideband: bool = False,
        li: bool = False,
        rank: int = 1,
        max_rank: int | None = None,
    ) -> None:
        self.wideband, self.li = wideband, li
        self.highest_rank = min(panel.ports, 8)
        if panel in self._PANELS and max(rank, max_rank or 1) > self.highest_rank:
            raise InputError(
                f"{panel.ports} ports carry at most {self.highest_rank} layers, got rank "
                f"{max(rank, max_rank or 1)}. Lower rank and max_rank, or use a larger array."
            )
        super().__init__(panel, subbands, rank, max_rank)
        self.words = cache(lambda rank: Words(*map(np.ascontiguousarray, self._words(rank))))
        """The `Words` of a rank."""
        self._x1_at, self._x2_at = cache(self.x1_fields), cache(self._x2_fields)
        self._runs_at = cache(self._declare_part2)

    @abstractmethod
    def x1_fields(self, rank: int, i13: int = 0) -> Sequence[Field]:
        """The fields of X1. In one mode, the widths of those after i13 depend on it."""

    @abstractmethod
    def beams(self, rank: int, x1: Int) -> Int:
        """The rows [..., beam] of `vectors` that `x1` [..., field] names."""

    @cached_property
    def vectors(self) -> Complex:
        """[row, element]: every vector that a column may put on one polarisation."""
        return self.grid.beams

    def reports(self, rank: int, x1: Int, words: Int) -> list[Values]:
        """The values that send `x1` [user, field] and `words` [user, subband or 1 if wideband]."""
        names = ["RI", *(field.name for field in self._x1_at(rank))]
        reports = [dict(zip(names, (rank - 1, *own), strict=True)) for own in x1.tolist()]
        for field in reversed(self._x2_at(rank)):
            words, entries = np.divmod(words, 1 << field.size({}))
            for key, column in split_x2(field.name, entries, self.wideband).items():
                for report, value in zip(reports, column, strict=True):
                    report[key] = value
        return reports

    def report(self, rank: int, x1: Sequence[int], words: Int) -> Values:
        """One of `reports`."""
        return self.reports(rank, np.array([x1], np.int64), np.asarray(words)[None])[0]

    def size_cases(self) -> Mapping[str, Values]:
        return {f"rank {rank}": {"RI": rank - 1} for rank in range(1, self.max_rank + 1)}

    def beside_pmi(self, report: Values, cqi: CqiFormat) -> BesidePmi:
        """The second codeword's CQI, like the first's, stands apart from the payload."""
        rank = rank_of(report)
        even, odd = 2 * ((cqi.groups + 1) // 2), 2 * (cqi.groups // 2)
        sizes = {"part 2 wideband": 4, "part 2 even subbands": even, "part 2 odd subbands": odd}
        second = sizes if rank > 4 else {}
        return BesidePmi(_li_bits(rank), second, self.li * _li_bits(rank), sum(second.values()))

    def _x2_fields(self, rank: int) -> tuple[Field, ...]:
        about = f"co-phase (TS 38.214 Table 5.2.2.2.1-{4 + rank})"
        return (choice("i2", len(self.words(rank).beams), about),)

    def _words(self, rank: int) -> Words:
        beams, signs = np.array([list(column) for column in _COLUMNS[rank].split()]).T
        n = np.arange(4 if rank == 1 else 2)[:, None]
        turns = n * np.isin(signs, ["p", "n"]) + 2 * np.isin(signs, ["n", "-"])
        return Words(np.tile(["ABCD".index(beam) for beam in beams], (len(n), 1)), turns)

    def _part2(self, values: Values) -> Iterator[Item | FixedLayout]:
        rank = rank_of(values)
        yield from self._runs_at(rank, None)
        if self._depends_on_i13(rank):
            yield from self._runs_at(rank, int(values["i13"]))

    def _depends_on_i13(self, rank: int) -> bool:
        """Whether the widths of the fields after i13 do."""
        return False

    def _declare_part2(self, rank: int, i13: int | None) -> Sequence[Item | FixedLayout]:
        """All of part 2, or where widths depend on i13, the fields up to it or those after it."""
        start: list[Item] = [Section("part 2 wideband")]
        if self.li:
            about = "strongest layer, counted within the codeword with the higher wideband CQI"
            layers = rank if rank <= 4 else rank - rank // 2
            start.append(Field("LI", _li_bits(rank), limit=layers, about=about))
        x1 = self.x1_fields(rank, i13 or 0)
        start += x1[:3]
        rest = [*x1[3:], *x2_items(self._x2_at(rank), self.subbands, self.wideband)]
        if self._depends_on_i13(rank):
            return as_table(start if i13 is None else rest)
        return as_table(start + rest)

    def _x1(self, values: Values) -> list[int]:
        return [values[field.name] for field in self._x1_at(rank_of(values))]

    def _columns(self, reports: Sequence[Values], rank: int) -> Complex:
        chosen = np.zeros((len(reports), self.subbands), np.int64)
        for field in self._x2_at(rank):
            join_x2(reports, field.name, entries := np.zeros_like(chosen))
            chosen = chosen << field.size({}) | entries
        names = [field.name for field in self._x1_at(rank)]
        named = self.beams(rank, np.array([[report[name] for name in names] for report in reports]))
        columns = np.empty((len(reports), rank, self.subbands, self.panel.ports), complex)
        words = self.words(rank)
        co_phased_columns(self._halves, np.ascontiguousarray(named), words, chosen, columns)
        return columns

    @cached_property
    def _halves(self) -> Complex:
        halves: Complex = np.sqrt(0.5) * self.vectors
        return halves


@compiled
def co_phased_columns(
    halves: Complex, named: Int, words: Words, chosen: Int, columns: Complex
) -> None:
    """Fill `columns` [user, layer, subband, port] for the words `chosen` [user, subband].

    X1 has `named` [user, beam] rows of `halves`.
    """
    users, layers, subbands, ports = columns.shape
    for number in range(users * layers * subbands):
        user = number // (layers * subbands)
        layer = number // subbands % layers
        subband = number % subbands
        word, column = chosen[user, subband], columns[user, layer, subband]
        half = halves[named[user, words.beams[word, layer]]]
        factor = CO_PHASES[words.turns[word, layer]]
        for element in range(ports // 2):
            column[element], column[ports // 2 + element] = half[element], factor * half[element]


class Type1Codebook(Type1Base):
    """Modes 1 and 2, on 2 to 32 ports. Above rank 2, and on 2 ports, they are the same.

    In mode 2, i11 and i12 pick a group of four neighbouring beams and i2 picks within it.
    """

    def __init__(
        self,
        panel: Panel,
        subbands: int,
        *,
        mode: int = 1,
        wideband: bool = False,
        li: bool = False,
        rank: int = 1,
        max_rank: int | None = None,
    ) -> None:
        self.mode = mode
        self._offsets_at = cache(lambda rank: np.array(self._offsets(rank)))
        super().__init__(panel, subbands, wideband=wideband, li=li, rank=rank, max_rank=max_rank)

    def x1_fields(self, rank: int, i13: int = 0) -> Sequence[Field]:
        grid, grouped = self.grid, self._grouped(rank)
        fewer_1 = grouped or self._halved(rank) or (rank > 6 and (grid.n1, grid.n2) == (4, 1))
        fewer_2 = grid.n2 > 1 and (grouped or (rank > 6 and grid.n1 > 2 and grid.n2 == 2))
        what = "beam group" if grouped else "beam"
        if self._halved(rank):
            third = choice("i13", 4, f"phase between the halves of the array ({WIDTHS})")
        else:
            about = f"offset of layer 2's beam (TS 38.214 Table 5.2.2.2.1-{3 if rank < 3 else 4})"
            third = choice("i13", len(self._offsets(rank)), about)
        return (
            choice("i11", grid.n1 * grid.o1 >> fewer_1, f"{what} along the columns, N1 ({WIDTHS})"),
            choice("i12", grid.n2 * grid.o2 >> fewer_2, f"{what} along the rows, N2 ({WIDTHS})"),
            third,
        )

    def beams(self, rank: int, x1: Int) -> Int:
        grid = self.grid
        i11, i12, i13 = x1[..., :1], x1[..., 1:2], x1[..., 2]
        if self._halved(rank):
            rows: Int = 8 * (i11 * grid.n2 * grid.o2 + i12) + i13[..., None] + 4 * np.arange(2)
            return len(grid.beams) + rows
        steps = self._offsets_at(rank)[i13]
        m1, m2 = grid.o1 * steps[..., 0], grid.o2 * steps[..., 1]
        if not self._grouped(rank):
            return grid.number(i11 + m1, i12 + m2)
        up, along = np.divmod(np.arange(4).repeat(rank), 2 if grid.n2 > 1 else 4)
        return grid.number(2 * i11 + along + np.tile(m1, 4), 2 * i12 + up + np.tile(m2, 4))

    @cached_property
    def vectors(self) -> Complex:
        """The grid's beams, then from 16 ports on [u; theta * u] by i11, i12 and eighth turns."""
        grid = self.grid
        if not self._halved(3):
            return grid.beams
        size = grid.beams.shape[1]
        u = grid.beams.reshape(grid.n1 * grid.o1, -1, 1, 1, size)[::2, ..., : size // 2]
        factors = np.exp(0.25j * np.pi * np.outer(np.arange(8), [0, 1]))[..., None]
        return np.concatenate([grid.beams, (factors * u).reshape(-1, size)])

    def _x2_fields(self, rank: int) -> tuple[Field, ...]:
        if not self._grouped(rank):
            return super()._x2_fields(rank)
        about = f"beam in the group, and co-phase (TS 38.214 Table 5.2.2.2.1-{4 + rank})"
        return (choice("i2", 16 // rank, about),)

    def _words(self, rank: int) -> Words:
        beams, turns = super()._words(rank)
        if not self._grouped(rank):
            return Words(beams, turns)
        members = np.concatenate([beams + rank * member for member in range(4)])
        return Words(members, np.tile(turns, (4, 1)))

    def _grouped(self, rank: int) -> bool:
        return self.mode == 2 and rank <= 2 and self.panel.ports > 2

    def _halved(self, rank: int) -> bool:
        """Whether each half of the array forms the beam on its own."""
        return rank in (3, 4) and self.panel.ports >= 16

    def _offsets(self, rank: int) -> list[list[tuple[int, int]]]:
        """For each i13, each beam's distance from beam A in orthogonal steps."""
        n1, n2 = self.grid.n1, self.grid.n2
        if rank == 1:
            return [[(0, 0)]]
        if rank > 4:
            if n2 == 1:
                return [[(step, 0) for step in range((rank + 1) // 2)]]
            return [[(0, 0), (1, 0), *[(0, 1)] * (rank > 6), (1, 1)]]
        if rank > 2:
            others = _OFFSETS_BELOW_16_PORTS[n1, n2]
        elif n2 == 1:
            others = [(step, 0) for step in range(min(n1, 4))]
        else:
            others = [(0, 0), (1, 0), (0, 1), (1, 1) if n1 == n2 else (2, 0)]
        return [[(0, 0), other] for other in others]
