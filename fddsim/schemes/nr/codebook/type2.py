"""The Release 15 Type II codebook (TS 38.214 5.2.2.2.3)."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.base.errors import InputError, ReportError
from fddsim.messages.batch import FixedLayout, as_table
from fddsim.messages.fields import Field, Item, Section, Values, bits_for, choice
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Bool, Complex, Int
from fddsim.schemes.nr.codebook.base import NrCodebook, rank_of
from fddsim.schemes.nr.codebook.beams import BeamSelection
from fddsim.schemes.nr.codebook.subbands import join_x2, split_x2, x2_items

WIDEBAND_AMPLITUDES = np.append(0, np.sqrt(2.0 ** np.arange(-6, 1)))
"""p1 for each k1 (TS 38.214 Table 5.2.2.2.3-2)."""

SUBBAND_AMPLITUDES = np.sqrt([0.5, 1])
"""p2 for each k2 (TS 38.214 Table 5.2.2.2.3-3)."""

_FINE_COEFFICIENTS = {2: 4, 3: 4, 4: 6}  # K(2) for each L, TS 38.214 Table 5.2.2.2.3-4.
_EIGHTHS = np.exp(2j * np.pi * np.arange(8) / 8)
_WIDTHS = "6.3.2.1.2-1"
_LAYER_FIELDS = [(f"M_{n}-1", f"i13_{n}", f"i14_{n}") for n in (1, 2)]


class Type2Indices(NamedTuple):
    """Reports of one rank at full length, with the implied values where nothing is sent."""

    strongest: Int
    """[user, layer]"""
    k1: Int
    """[user, layer, 2L]"""
    eighths: Int
    """[user, layer, subband, 2L]: the phases in eighths of a turn. One subband if wideband."""
    k2: Int
    """[user, layer, subband, 2L]"""


class Type2Codebook(NrCodebook):
    """L beams per polarisation, each with a wideband amplitude and a phase per subband."""

    _RI_TABLE = "6.3.1.1.2-5"

    def __init__(
        self,
        panel: Panel,
        subbands: int,
        *,
        beams: int = 4,
        psk: int = 8,
        subband_amplitude: bool = True,
        wideband: bool = False,
        rank: int = 1,
        max_rank: int | None = None,
    ) -> None:
        self.size = 2 * beams
        self.psk = psk
        self.subband_amplitude = subband_amplitude
        self.wideband = wideband
        super().__init__(panel, subbands, rank, max_rank)
        if panel.ports == 4 and beams != 2:
            raise InputError(
                f"TS 38.214 5.2.2.2.3 allows only L = 2 with 4 ports, got l={beams}. Set l=2."
            )
        self.selection = BeamSelection(self.grid, beams, _WIDTHS)
        self.fine_count = _FINE_COEFFICIENTS[beams] - 1
        """With subband amplitudes, so many coefficients after the strongest have a k2."""
        self._wideband_at = cache(self._declare_wideband)

    def resolution(self, strongest: Int, k1: Int) -> tuple[Int, Bool]:
        """Each coefficient's phase bits per subband, and whether it sends a k2, as [..., 2L].

        `strongest` is [...] and `k1` is [..., 2L]. With subband amplitudes, only the K(2) - 1
        largest after the strongest get a k2 and the full alphabet; the lower index wins a tie.
        """
        others = np.where(np.arange(self.size) == strongest[..., None], 0, k1)
        sent = others > 0
        if not self.subband_amplitude:
            return sent * bits_for(self.psk), np.zeros_like(sent)
        place = np.argsort(-others, axis=-1, kind="stable").argsort(axis=-1)
        fine = sent & (place < self.fine_count)
        return np.where(fine, bits_for(self.psk), 2 * sent), fine

    def reports(self, rotations: Int, beams: Int, chosen: Type2Indices) -> list[Values]:
        """The values that send `chosen` on the rising `beams` [user, L] of `rotations` [user]."""
        users, rank, size = chosen.k1.shape
        reports = [
            {"RI": rank - 1, **self.selection.values(*own)}
            for own in zip(rotations.tolist(), beams.tolist(), strict=True)
        ]
        bits, fine = self.resolution(chosen.strongest, chosen.k1)
        others = chosen.k1[np.arange(size) != chosen.strongest[..., None]].reshape(users, rank, -1)
        sent = {"i21": (chosen.eighths >> (3 - bits[:, :, None]), bits > 0)}
        if self.subband_amplitude:
            sent["i22"] = chosen.k2, fine
        columns: dict[str, Any] = {"M_2-1": [0] * users} if self.max_rank > 1 else {}
        for layer in range(rank):
            columns[f"M_{layer + 1}-1"] = np.count_nonzero(others[:, layer], axis=1).tolist()
            columns[f"i13_{layer + 1}"] = chosen.strongest[:, layer].tolist()
            columns[f"i14_{layer + 1}"] = others[:, layer]
        for name, (entries, marked) in sent.items():
            # The entries that are sent go first, and each report takes as many as it has.
            order = np.argsort(~marked, axis=-1, kind="stable")[:, :, None]
            listed, counts = np.take_along_axis(entries, order, -1), marked.sum(axis=-1).T.tolist()
            for layer in range(rank):
                halves = split_x2(f"{name}_{layer + 1}", listed[:, layer], self.wideband)
                for key, half in halves.items():
                    columns[key] = [half[user, ..., :n] for user, n in enumerate(counts[layer])]
        for report, row in zip(reports, zip(*columns.values(), strict=True), strict=True):
            report.update(zip(columns, row, strict=True))
        return reports

    def explain(self, report: Values) -> dict[str, Any]:
        meaning = super().explain(report) | self.selection.explain(report)
        strongest, k1 = self._amplitudes([report], rank_of(report))
        for layer, bits in enumerate(self.resolution(strongest, k1)[0][0]):
            meaning[f"layer {layer + 1} amplitudes k1"] = k1[0, layer].tolist()
            meaning[f"layer {layer + 1} phase bits"] = bits.tolist()
        return meaning

    def size_cases(self) -> Mapping[str, Values]:
        cases = {}
        beams = np.zeros(1, int), np.arange(self.size // 2)[None]
        for rank in range(1, self.max_rank + 1):
            zeros = np.zeros((1, rank, self.subbands, self.size), int)
            for label, others in ("smallest", 0), ("largest", 7):
                k1 = np.tile([7] + [others] * (self.size - 1), (1, rank, 1))
                chosen = Type2Indices(zeros[:, :, 0, 0], k1, zeros, zeros + 1)
                cases[f"rank {rank} {label}"] = self.reports(*beams, chosen)[0]
        return cases

    def lengths_given(self, part1: Values) -> list[int]:
        """The widths depend on how many amplitudes are non-zero, and not on which."""
        amplitudes = {
            f"i14_{number}": 7 * (np.arange(self.size - 1) < part1[f"M_{number}-1"])
            for number in range(1, rank_of(part1) + 1)
        }
        return super().lengths_given(part1 | amplitudes)

    def _indicators(self, rank: int) -> Sequence[Field]:
        return [
            Field(
                f"M_{number}-1",
                bits_for(self.size - 1),
                limit=self.size if number <= rank else 1,
                about=f"non-zero wideband amplitudes of layer {number}, less 1 "
                f"(TS 38.212 Table {self._RI_TABLE})",
            )
            for number in range(1, self.max_rank + 1)
        ]

    def _part2(self, values: Values) -> Iterator[Item | FixedLayout]:
        rank = rank_of(values)
        yield from self._wideband_at(rank)
        widths = []
        for indicator, _, i14 in _LAYER_FIELDS[:rank]:
            widths.append(own := self._phase_widths(np.asarray(values[i14]).tolist()))
            if len(own) != values[indicator]:
                raise ReportError(
                    f"field {i14} holds {len(own)} non-zero amplitudes, and field "
                    f"{indicator} of part 1 announces {values[indicator]}"
                )
        fine_count = self.fine_count if self.subband_amplitude else None
        yield from _declare_x2(tuple(widths), fine_count, self.subbands, self.wideband)

    def _declare_wideband(self, rank: int) -> Sequence[Item | FixedLayout]:
        items: list[Item] = [Section("part 2 wideband"), *self.selection.fields]
        for number, (_, i13, i14) in enumerate(_LAYER_FIELDS[:rank], 1):
            about = f"strongest coefficient of layer {number} (TS 38.212 Table {_WIDTHS})"
            items.append(choice(i13, self.size, about))
            about = "wideband amplitudes k1 of the others (TS 38.214 Table 5.2.2.2.3-2)"
            items.append(Field(i14, 3, count=self.size - 1, about=about))
        return as_table(items)

    def _phase_widths(self, i14: list[int]) -> tuple[int, ...]:
        """The non-zero phase bits of `resolution`, for one layer."""
        sent = [k1 for k1 in i14 if k1]
        widths = [bits_for(self.psk)] * len(sent)
        if self.subband_amplitude and len(sent) > self.fine_count:
            falling = sorted(range(len(sent)), key=sent.__getitem__, reverse=True)
            for place in falling[self.fine_count :]:
                widths[place] = 2
        return tuple(widths)

    def _amplitudes(self, reports: Sequence[Values], rank: int) -> tuple[Int, Int]:
        """`strongest` and `k1` of `Type2Indices`."""
        names = _LAYER_FIELDS[:rank]
        strongest = np.array([[report[i13] for _, i13, _ in names] for report in reports])
        k1 = np.full((len(reports), rank, self.size), 7)
        others = [report[i14] for report in reports for _, _, i14 in names]
        k1[np.arange(self.size) != strongest[..., None]] = np.concatenate(others)
        return strongest, k1

    def _columns(self, reports: Sequence[Values], rank: int) -> Complex:
        strongest, k1 = self._amplitudes(reports, rank)
        bits, fine = self.resolution(strongest, k1)
        # An omitted phase stays negative.
        lists = np.full((2, len(reports), rank, self.subbands, self.size), -1)
        for layer in range(rank):
            join_x2(reports, f"i21_{layer + 1}", lists[0, :, layer])
            join_x2(reports, f"i22_{layer + 1}", lists[1, :, layer])
        weights = np.empty(lists.shape[1:], complex)
        type2_weights(strongest, k1, bits, fine, lists, weights)
        return self.selection.combine(reports, weights)


@compiled
def type2_weights(
    strongest: Int, k1: Int, bits: Int, fine: Bool, lists: Int, weights: Complex
) -> None:
    """Fill `weights` [user, layer, subband, 2L] from `lists` [i21 or i22, user, layer, subband, n].

    With no phases, any other coefficient would only take power from the strongest, so it is alone.
    """
    users, layers, subbands, size = weights.shape
    for number in range(users * layers * subbands):
        user = number // (layers * subbands)
        layer = number // subbands % layers
        subband = number % subbands
        i21, i22 = lists[0, user, layer, subband], lists[1, user, layer, subband]
        phases = amplitudes = 0
        for i in range(size):
            weight, width = (i == strongest[user, layer]) + 0j, bits[user, layer, i]
            if width and i21[phases] >= 0:
                weight = (
                    _EIGHTHS[i21[phases] << 3 - width & 7] * WIDEBAND_AMPLITUDES[k1[user, layer, i]]
                )
                if fine[user, layer, i]:
                    weight *= SUBBAND_AMPLITUDES[i22[amplitudes] & 1]
            weights[user, layer, subband, i] = weight
            phases, amplitudes = phases + (width > 0), amplitudes + fine[user, layer, i]


@lru_cache(maxsize=2048)  # Two layers of 2L = 8 have 1089 combinations of widths.
def _declare_x2(
    widths: tuple[tuple[int, ...], ...], fine_count: int | None, subbands: int, wideband: bool
) -> Sequence[Item | FixedLayout]:
    """X2 for each layer's phase `widths`. There are no amplitudes if `fine_count` is None."""
    about = f"phases c, by rising coefficient (TS 38.212 Table {_WIDTHS})"
    fields = [Field(f"i21_{number}", own, about=about) for number, own in enumerate(widths, 1)]
    if fine_count is not None:
        about = "subband amplitudes k2 (TS 38.214 Table 5.2.2.2.3-3)"
        for number, own in enumerate(widths, 1):
            fields.append(Field(f"i22_{number}", 1, count=min(len(own), fine_count), about=about))
    return as_table(x2_items(fields, subbands, wideband))
