"""The layout of a space-delay pursuit report, and its decoder."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache, lru_cache
from itertools import count

import numpy as np

from fddsim.messages.fields import CodedField, Field, Item, Section, Values
from fddsim.messages.layout import Layout
from fddsim.phy.norms import normalise
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int
from fddsim.schemes.codebook import Codebook
from fddsim.schemes.sdp.codebook.atoms import AXES, Lattice
from fddsim.schemes.sdp.codebook.codes import (
    FAR,
    STEPS,
    Codes,
    kind_of,
    next_trend,
    shipped_weights,
    tier,
)
from fddsim.schemes.sdp.codebook.points import LEAD_BITS, ROTATIONS, STARTS, WIDTHS, lead, points

MOST_ATOMS = 256
"""More than the largest budget, of 4096 bits, has room for."""

_REMEMBERED = 1 << 14
"""Fields that are kept for later reports: several times what a long report's codes need."""

_COMPLEX_ROTATIONS = ROTATIONS.astype(complex)

ABOUT = {
    "precision": "how finely the atoms are placed",
    "wide_columns": "whether the codes of places suit columns that are far apart",
    "wide_rows": "whether they suit rows that are far apart",
    "decay": "how much weaker each layer is than the one before, in their mixture",
    "move": "which axes have an offset, and whether from a parent or from atom 0",
    "parent": "the earlier atom that the offsets start from",
    "delay": "offset in delay, in steps",
    "column": "offset in horizontal beam, in steps",
    "row": "offset in vertical beam, in steps",
    "rotation": "the pair of polarisations that the gains refer to",
    "balance": "which codes the splits use",
    "level": "magnitude class of the stronger gain, about 3 dB each",
    "split": "the level, plus the first gain's level less the second's",
    "first": "the first gain's point within its level",
    "second": "the second gain's point within its level",
}
_HEADER = Section("header")
_ROTATION = Field("rotation", 2, about=ABOUT["rotation"])


class SdpCodebook(Codebook):
    """A list of space-delay atoms, each with one gain per polarisation, in at most `bits`.

    With `wideband_bits`, the atoms go in a wideband report of at most that size, and `bits`
    bounds the report of their gains. Other `weights` serve only for fitting the shipped ones.
    """

    headers: Sequence[Values] = ({},)
    """Each choice that an encoder has of the fields before `precision`, the likeliest first."""

    header_bits = 0
    """The width of those fields."""

    def __init__(
        self,
        panel: Panel,
        subbands: int,
        bits: int,
        wideband_bits: int | None = None,
        weights: Mapping[str, Sequence[int]] | None = None,
    ) -> None:
        super().__init__(panel, subbands)
        self.bits, self.wideband_bits = bits, wideband_bits
        self.lattice = Lattice(panel, subbands)
        self.most_atoms = min(MOST_ATOMS, subbands * panel.elements)
        # A common delay changes no subband's direction, so the first atom's is 0.
        self.first_move = 2 * (panel.columns > 1) + 4 * (panel.rows > 1)
        shipped, checksum = shipped_weights()
        self.codes = Codes(self.lattice, bits, wideband_bits, weights or shipped)
        # Making fields anew for each report would triple the time to pack and parse it.
        self.coded_field = lru_cache(_REMEMBERED)(self._coded_field)
        self.move_field = lru_cache(_REMEMBERED)(self._move_field)
        self.place_fields = lru_cache(_REMEMBERED)(self._place_fields)
        self.checksums = {"sdp weights": checksum}
        if wideband_bits is None:
            self.layout = Layout(lambda values: self._items(values, True, True), max_bits=bits)
        else:
            self.layout = Layout(lambda values: self._items(values, False, True), max_bits=bits)
            self.wideband_layout = Layout(
                lambda values: self._items(values, True, False), max_bits=wideband_bits
            )

    def decode(self, reports: Sequence[Values]) -> Complex:
        if not reports:
            return np.zeros((0, *self.estimate_shape), complex)
        channels = self.lattice.channels(
            [*map(self.positions, reports)], [*map(self.gains, reports)]
        )
        normalise(estimates := channels.reshape(len(reports), *self.estimate_shape))
        return estimates

    def positions(self, report: Values) -> Int:
        """The lattice positions [atom, axis] of a report's atoms."""
        placed = [(0, 0, 0)]  # The first atom is placed from the origin.
        for atom in count():
            move, parent, delay, column, row = place_keys(atom)
            if atom and move not in report:
                break
            x, y, z = placed[report.get(parent, 0) + (atom > 0)]
            a, b, c = _steps(report["precision"], atom)
            offsets = report.get(delay, 0), report.get(column, 0), report.get(row, 0)
            placed.append((x + a * offsets[0], y + b * offsets[1], z + c * offsets[2]))
        positions: Int = np.array(placed[1:]) % self.lattice.periods
        return positions

    def gains(self, report: Values) -> Complex:
        """A report's gains [atom, polarisation] on the orthonormalised atoms."""
        return self._layer_gains(report, count(), report.get("rotation", 0))

    def _layer_gains(self, report: Values, entries: Iterable[int | str], rotation: int) -> Complex:
        """The gains of as many of `entries` as were sent. The first that is not 0 is real."""
        dual, table, gains, has_lead = self.panel.polarisations == 2, points(), [], False
        for entry in entries:
            level, split, first, second = gain_keys(entry)
            if level not in report:
                break
            levels = split_levels(report[level], report.get(split, 0) if dual else None)
            own = [table[STARTS[levels[0]] + report[first]]]
            if dual:
                own.append(table[STARTS[levels[1]] + report[second]])
            if report[level] and not has_lead:
                side, has_lead = levels.index(report[level]), True
                own[side] = lead(report[level], report[second if side else first])
            gains.append(own)
        values = np.array(gains, complex).reshape(len(gains), 1 + dual)
        return values @ _COMPLEX_ROTATIONS[rotation] if rotation else values

    def size_cases(self) -> Mapping[str, Values]:
        if self.wideband_bits is None:
            return {"": self._typical(True, True, self.bits)}
        places = self._typical(True, False, self.wideband_bits)
        return {"": places | self._typical(False, True, self.bits)}

    def shortest_report(self, gains: bool, given: Values | None = None) -> Values:
        """One atom in the shortest words, with or without its `gains`. It fits any budget."""
        values = dict(given or self.headers[0])
        for item in self._items(values, True, gains):
            if isinstance(item, Section) and item.optional:
                break
            if isinstance(item, CodedField):
                values[item.key] = item.lengths.index(min(filter(None, item.lengths)))
            elif isinstance(item, Field):
                values.setdefault(item.key, 0)
        return values

    def _typical(
        self, places: bool, gains: bool, budget: int, given: Values | None = None
    ) -> Values:
        """The whole atoms that fit `budget`, in words of about each code's mean length."""
        values = self.shortest_report(gains, given)
        kept, size = dict(values), 0
        for item in self._items(values, places, gains):
            if isinstance(item, Section):
                kept = dict(values) if item.optional else kept
                continue
            if isinstance(item, CodedField):
                # A level selects the later codes, so the likeliest one keeps them typical.
                mean = sum(length / 2**length for length in item.lengths)
                aim = 0 if item.key.startswith("level") else mean
                misses = [abs(length - aim) if length else np.inf for length in item.lengths]
                values.setdefault(item.key, misses.index(min(misses)))
            item.fill(values)
            size += item.size(values)
            if size > budget:
                return kept
        return values

    def _items(self, values: Values, places: bool, gains: bool) -> Iterator[Item]:
        yield _HEADER
        if places:
            yield self.coded_field("precision", None, "precision")
        dual = self.panel.polarisations == 2
        if gains and dual:
            yield _ROTATION
            yield self.coded_field("balance", None, "balance")
        trend, precision, balance = 0, values.get("precision", 0), values.get("balance", 0)
        for atom in range(self.most_atoms):
            yield _section(atom)
            if places:
                if atom:
                    yield (move := self.move_field(atom, 0))
                yield from self.place_fields(atom, 0, values[move.name] if atom else 0, precision)
            if gains:
                code = ("level", trend) if atom else ("lead",)
                yield (field := self.coded_field("level", atom, *code))
                level = split = values[field.name]
                if level and dual:
                    yield (field := self.coded_field("split", atom, "split", balance, level))
                    split = values[field.name]
                yield from point_fields(atom, level, split if dual else None, not atom)
                trend = next_trend(trend if atom else 2 * level, level)

    def _move_field(self, atom: int, spread: int) -> CodedField:
        return self._coded_field("move", atom, *self.place_code(spread, "move", atom))

    def _place_fields(self, atom: int, spread: int, move: int, precision: int) -> list[CodedField]:
        """The fields that follow an atom's `move`."""
        kind, move = (kind_of(move), move) if atom else (0, self.first_move)
        fields = []
        if atom > 1 and not move & FAR:
            fields.append(self._coded_field("parent", atom, "parent", atom))
        for axis, name in enumerate(AXES):
            if move >> axis & 1:
                step = STEPS[axis][tier(precision, atom)]
                code = self.place_code(spread, "offset", kind, axis, step)
                fields.append(self._coded_field(name, atom, *code))
        return fields

    def place_code(self, spread: int, name: str, *context: int) -> tuple[str | int, ...]:
        """The code of a move or an offset. Only format 2 has a `spread`."""
        return (name, *context)

    def _coded_field(self, name: str, atom: int | str | None, *code: str | int) -> CodedField:
        """The field `name` of an atom or of the header, in the code that `Codes` calls `code`."""
        key = name if atom is None else f"{name}_{atom}"
        return CodedField(key, self.codes.lengths(*code), ABOUT[name])


@cache
def place_keys(atom: int) -> tuple[str, ...]:
    """The keys of an atom's move, parent and offsets."""
    return tuple(f"{name}_{atom}" for name in ("move", "parent", *AXES))


@cache
def gain_keys(entry: int | str) -> tuple[str, ...]:
    """The keys of the level, split and two points of an atom, or of one layer of it."""
    return tuple(f"{name}_{entry}" for name in ("level", "split", "first", "second"))


@cache
def _steps(precision: int, atom: int) -> tuple[int, ...]:
    return tuple(steps[tier(precision, atom)] for steps in STEPS)


@cache
def _section(atom: int) -> Section:
    return Section(f"atom {atom}", optional=atom > 0)


@cache
def split_levels(level: int, split: int | None) -> tuple[int, ...]:
    """The level of each of an atom's gains. One polarisation has no `split`."""
    return (level,) if split is None else (min(level, split), min(level, 2 * level - split))


@lru_cache(maxsize=_REMEMBERED)
def point_fields(atom: int | str, level: int, split: int | None, leads: bool) -> list[Field]:
    """The fields of an atom's points. Where it `leads`, its stronger gain is real."""
    levels = split_levels(level, split)
    widths = [WIDTHS[own] for own in levels]
    if leads:
        widths[levels.index(level)] = LEAD_BITS
    named = zip(("first", "second"), widths, strict=False)
    return [Field(f"{name}_{atom}", width, about=ABOUT[name]) for name, width in named]
