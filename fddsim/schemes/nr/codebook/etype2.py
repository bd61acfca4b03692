"""The enhanced Type II codebook (TS 38.214 5.2.2.2.5 and 5a), with room for a Doppler basis.

Coefficients and bitmap bits are sent by priority (TS 38.214 5.2.3), in the three groups of
TS 38.212 Table 6.3.2.1.2-5A. A field that occurs in two groups is stored as "NAME group N".
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from fddsim.base.errors import InputError, ReportError
from fddsim.messages.fields import Field, Item, Section, Values, bits_for, choice
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int
from fddsim.schemes.nr.codebook.base import NrCodebook, rank_of
from fddsim.schemes.nr.codebook.beams import LARGE_PANELS, PANELS, BeamSelection
from fddsim.schemes.nr.codebook.coefficients import (
    ABSENT,
    Coefficients,
    list_by_priority,
    place_by_priority,
    priority_order,
    synthesise,
)
from fddsim.schemes.nr.codebook.etype2_parameters import RELEASE_16, DelayBasis

_OMITTED = 2
_LISTS = [f"{name} group {group}" for name in ("i17", "i24", "i25") for group in (1, 2)]
_LAYER_FIELDS = [tuple(f"{i}_{n}" for i in ("i16", "i110", "i18", "i23")) for n in range(1, 5)]


class EnhancedType2Codebook(NrCodebook):
    """L beams per polarisation and Mv delays per layer, with a few of their pairs reported."""

    _RI_TABLE = "6.3.2.1.2-8"
    _WIDTHS = "6.3.2.1.2-1A"
    _PANELS = (*PANELS, *LARGE_PANELS)
    _COMBINATIONS = RELEASE_16
    _I18_COUNTS_ONES = True
    """Whether at rank 1 the strongest coefficient is counted among the non-zero ones."""

    def __init__(
        self,
        panel: Panel,
        subbands: int,
        *,
        combination: int = 6,
        r: int | None = None,
        half_first: bool | None = None,
        rank: int = 1,
        max_rank: int | None = None,
    ) -> None:
        r = self._COMBINATIONS.default_r(combination, subbands) if r is None else r
        row = self._COMBINATIONS.allowed(combination, panel, r, max(rank, max_rank or 1))
        if half_first and r == 1:
            raise InputError("half_first needs two PMI subbands to a CQI subband. Set r=2.")
        self.size = 2 * row.beams
        self.subbands_per_cqi = r
        self.missing_subbands = int(bool(half_first))
        self.vectors = min(self.intervals, 2)
        """Q, the Doppler vectors of each layer."""
        self.k0 = row.layer_budget(subbands, r, self.vectors)
        self.highest_rank = row.highest_rank
        self.bases = {
            v: DelayBasis(subbands, row.delay_count(v, subbands, r))
            for v in range(1, row.highest_rank + 1)
        }
        if rank > 2 * self.k0:
            raise InputError(
                f"TS 38.214 {self._COMBINATIONS.clause} allows 2*K0 = {2 * self.k0} coefficients "
                f"here, and rank {rank} needs one per layer. Use more subbands or a higher "
                "combination."
            )
        super().__init__(panel, subbands, rank, max_rank)
        self.notes = [f"R = {r}, N3 = {subbands} and K0 = {self.k0}.", *self.notes]
        self.selection = BeamSelection(self.grid, row.beams, self._WIDTHS)
        self._groups = lru_cache(maxsize=256)(self._declare_groups)

    def budget(self, rank: int) -> int:
        """The most non-zero coefficients over all layers."""
        return self.k0 * min(rank, 2)

    def reports(self, rotations: Int, beams: Int, chosen: Coefficients) -> list[Values]:
        """The values that send `chosen` on the rising `beams` [user, L] of `rotations` [user]."""
        users, rank, count = chosen.delays.shape
        lists = list_by_priority(chosen, self.subbands)
        i18 = chosen.strongest
        if rank == 1 and self._I18_COUNTS_ONES:
            ones = chosen.k2[:, :, ::count].reshape(users, 1, -1) != ABSENT
            i18 = (ones & (np.arange(ones.shape[-1]) < i18[..., None])).sum(axis=-1)
        scalars = np.stack([chosen.shifts - 1, i18, chosen.weak_k1], axis=-1).tolist()
        columns = rotations, beams, chosen.i15, chosen.delays, lists[:, 0].sum(axis=1)
        reports = []
        for user, (rotation, own, i15, delays, total) in enumerate(
            zip(*(column.tolist() for column in columns), strict=True)
        ):
            values = self.selection.values(rotation, own) | {"RI": rank - 1, "i15": i15}
            for names, n3, rest in zip(_LAYER_FIELDS, delays, scalars[user], strict=False):
                values.update(zip(names, (self.bases[rank].i16(i15, n3), *rest), strict=True))
                if self.vectors == 1:
                    del values[names[1]]
            reports.append(values | self._split(rank, total, lists[user]))
        return reports

    def coefficients(self, reports: Sequence[Values]) -> Coefficients:
        """The inverse of `reports`, for reports of one rank that have parsed.

        Coefficients of an omitted group are absent, but each layer's strongest never is.
        """
        users, rank = len(reports), rank_of(reports[0])
        lists = np.zeros((users, 3, self._bitmap_bits(rank)), np.int64)
        lists[:, 1] = ABSENT
        delays, scalars = [], []
        for values, own in zip(reports, lists, strict=True):
            bitmap = self._bitmap(values)
            for row, entries in enumerate((bitmap, _joined(values, "i24"), _joined(values, "i25"))):
                own[row, : len(entries)] = entries
            delays.append(self._delays(values))
            for names, peak in zip(_LAYER_FIELDS, self._strongest(values, bitmap)[0], strict=False):
                shift = values.get(names[1], 0) + self.vectors - 1
                scalars.append((shift, peak, values.get(names[3], 15)))
        shifts, strongest, weak_k1 = np.array(scalars).T.reshape(3, users, rank)
        i15, n3 = np.array([values.get("i15", 0) for values in reports]), np.array(delays)
        k2, c = place_by_priority(lists, n3, strongest, self.subbands, self.size)
        return Coefficients(i15, n3, shifts, strongest, weak_k1, k2, c)

    def explain(self, report: Values) -> dict[str, Any]:
        meaning = super().explain(report) | self.selection.explain(report)
        chosen, basis = self.coefficients([report]), self.bases[rank_of(report)]
        meaning["KNZ"] = int(report["KNZ-1"]) + 1
        if basis.windows > 1 and "i15" in report:
            meaning["M_initial"] = -(-int(report["i15"]) % basis.windows)
        in_time = self.vectors > 1
        for layer, (k2, c) in enumerate(zip(chosen.k2[0], chosen.c[0], strict=True)):
            name = f"layer {layer + 1}"
            tau, i = divmod(int(chosen.strongest[0, layer]), self.size)
            meaning[f"{name} strongest i*"] = i
            if in_time:
                meaning[f"{name} strongest tau*"] = tau
            if "i15" not in report:
                continue
            meaning[f"{name} delays n3"] = chosen.delays[0, layer].tolist()
            if in_time:
                meaning[f"{name} shifts n4"] = [0, int(chosen.shifts[0, layer])]
            kept = k2 != ABSENT
            places = np.argwhere(kept.reshape(self.vectors, basis.count, -1))[:, 1 - in_time :]
            listed = np.column_stack([places, k2[kept], c[kept]]).tolist()
            meaning[f"{name} coefficients {'tau, ' * in_time}f, i, k2, c"] = listed
        return meaning

    def size_cases(self) -> Mapping[str, Values]:
        cases = {}
        for rank in range(1, min(self.max_rank, 2 * self.k0) + 1):
            basis = self.bases[rank]
            values = self.selection.values(0, range(self.size // 2)) | {"RI": rank - 1, "i15": 0}
            for names in _LAYER_FIELDS[:rank]:
                values.update(zip(names, (basis.i16(0, range(basis.count)), 0, 0, 15), strict=True))
            for label, count in ("smallest", rank), ("largest", self.budget(rank)):
                # The bitmap takes the layers in turn, so this keeps each within K0.
                lists = np.zeros((3, self._bitmap_bits(rank)), np.int64)
                lists[0, :count], lists[1] = 1, 7
                cases[f"rank {rank} {label}"] = values | self._split(rank, count, lists)
        return cases

    def _indicators(self, rank: int) -> Sequence[Field]:
        if rank > self.budget(rank):
            raise ReportError(
                f"field RI gives rank {rank}, and {self.budget(rank)} coefficients cannot serve it"
            )
        about = f"non-zero coefficients of all layers, less 1 (TS 38.212 Table {self._RI_TABLE})"
        width = bits_for(self.budget(self.max_rank))
        return [Field("KNZ-1", width, lowest=rank - 1, limit=self.budget(rank), about=about)]

    def _part2(self, values: Values) -> list[Item]:
        return self._groups(rank_of(values), int(values["KNZ-1"]) + 1)

    def _declare_groups(self, rank: int, count: int) -> list[Item]:
        basis, numbers = self.bases[rank], range(1, rank + 1)
        source, peaks = f"(TS 38.212 Table {self._WIDTHS})", self.vectors * self.size
        items: list[Item] = [Section("part 2 group 0"), *self.selection.fields]
        if rank == 1:
            about = f"strongest coefficient, counted among the non-zero ones at delay 0 {source}"
            items.append(Field("i18_1", bits_for(count), limit=min(count, peaks), about=about))
        else:
            about = f"strongest coefficient of the layer {source}"
            items += [choice(f"i18_{number}", peaks, about) for number in numbers]
        items += self._group_end(0)

        items.append(Section("part 2 group 1", optional=True))
        items += self._reference_fields(rank)
        items.append(choice("i15", basis.windows, f"start of the delay window {source}"))
        about = f"which {basis.count} delays the layer uses {source}"
        items += [choice(f"i16_{number}", basis.choices, about) for number in numbers]
        if self.vectors > 1:
            about = f"the layer's second Doppler shift, less 1 {source}"
            items += [choice(f"i110_{number}", self.intervals - 1, about) for number in numbers]
        early, early_bits = self._group1_share(rank, count)
        items += [*self._listed_fields(1, early, early_bits), *self._group_end(1)]

        items.append(Section("part 2 group 2", optional=True))
        items += self._listed_fields(2, count - rank - early, count // 2)
        return [*items, *self._group_end(2)]

    def _group_end(self, group: int) -> Sequence[Field]:
        """The fields that follow the PMI in a group."""
        return ()

    def _reference_fields(self, rank: int) -> list[Field]:
        about = "reference amplitude k1 of the weaker polarisation (TS 38.214 Table 5.2.2.2.5-2)"
        return [Field(f"i23_{layer + 1}", 4, lowest=1, about=about) for layer in range(rank)]

    def _listed_fields(self, group: int, coefficients: int, bitmap_bits: int) -> list[Field]:
        order = f"by priority (TS 38.212 Table {self._WIDTHS})"
        amplitudes = "amplitudes k2, by priority (TS 38.214 Table 5.2.2.2.5-3)"
        return [
            Field(name, width, count=count, about=about, key=f"{name} group {group}")
            for name, width, count, about in (
                ("i24", 3, coefficients, amplitudes),
                ("i25", 4, coefficients, f"16PSK phases c, {order}"),
                ("i17", 1, bitmap_bits, f"bitmap of the non-zero coefficients, {order}"),
            )
        ]

    def _bitmap(self, values: Values) -> Int:
        """i17 by priority, as far as it was received."""
        return _joined(values, "i17")

    def _bitmap_bits(self, rank: int) -> int:
        return rank * self.vectors * self.bases[rank].count * self.size

    def _group1_share(self, rank: int, count: int) -> tuple[int, int]:
        """How many of `count` coefficients, and how many bitmap bits, group 1 holds."""
        return max(0, (count + 1) // 2 - rank), self._bitmap_bits(rank) - count // 2

    def _split(self, rank: int, count: int, lists: Int) -> Values:
        """KNZ, and the `lists` [3, place] of i17, i24 and i25 as the groups share them."""
        early, early_bits = self._group1_share(rank, count)
        bitmap, k2, c = lists[0], lists[1, : count - rank], lists[2, : count - rank]
        parts = bitmap[:early_bits], bitmap[early_bits:], k2[:early], k2[early:]
        return dict(zip(_LISTS, (*parts, c[:early], c[early:]), strict=True)) | {"KNZ-1": count - 1}

    def _delays(self, values: Values) -> list[Sequence[int]]:
        """Each layer's n3."""
        rank = rank_of(values)
        basis = self.bases[rank]
        if "i15" not in values:
            return [range(basis.count)] * rank
        i15 = int(values["i15"])
        return [basis.delays(i15, int(values[names[0]])) for names in _LAYER_FIELDS[:rank]]

    def _strongest(self, values: Values, bitmap: Int) -> tuple[list[int], list[int]]:
        """Each layer's 2L*tau + i*, and the layers whose bit for it was omitted from `bitmap`."""
        rank, size = rank_of(values), self.size
        stride = rank * size * self.bases[rank].count
        strongest, omitted = [], []
        for layer, (_, _, name, _) in enumerate(_LAYER_FIELDS[:rank]):
            bits: list[int] = []
            for start in range(layer, self.vectors * stride, stride):
                received = bitmap[start : start + rank * size - layer : rank].tolist()
                bits += received + [_OMITTED] * (size - len(received))
            peak = int(values[name])
            if rank == 1 and self._I18_COUNTS_ONES:
                # An omitted bit may be a one. Counting it as one gives the lowest i* that fits.
                ones = [i for i, bit in enumerate(bits) if bit]
                if peak >= len(ones):
                    raise ReportError(
                        f"field {name} holds {peak}, and the bitmap i17 has only {len(ones)} "
                        "non-zero coefficients at delay 0"
                    )
                peak = ones[peak]
            elif not bits[peak]:
                raise ReportError(
                    f"field {name} names coefficient {peak} as the strongest, "
                    "and the bitmap i17 marks it as zero"
                )
            strongest.append(peak)
            omitted += [layer] * (bits[peak] == _OMITTED)
        return strongest, omitted

    def _check(self, values: Values) -> None:
        """Each omitted bit of the bitmap may be a one or a zero."""
        rank, bitmap = rank_of(values), self._bitmap(values)
        # Outside the standard, with r=1, the window can be wider than the band and overlap.
        if self.bases[rank].windows > self.subbands:
            for number, delays in enumerate(self._delays(values), 1):
                if len({delay % self.subbands for delay in delays}) < len(delays):
                    raise ReportError(f"field i16_{number} names one delay twice")
        omitted = self._strongest(values, bitmap)[1]
        announced, marked = int(values["KNZ-1"]) + 1, np.count_nonzero(bitmap)
        received, bits = len(bitmap), self._bitmap_bits(rank)
        if marked + len(omitted) > announced or marked + bits - received < announced:
            raise ReportError(
                f"field i17 marks {marked} non-zero coefficients in {received} of its {bits} "
                f"bits, which contradicts the {announced} that field KNZ-1 of part 1 announces"
            )
        if announced > self.k0:
            n3 = np.array([self._delays(values)])
            order = priority_order(n3, self.subbands, self.vectors, self.size)[0, :received]
            counts = np.bincount(order // (bits // rank), bitmap, rank).tolist()
            most = int(max(count + (layer in omitted) for layer, count in enumerate(counts)))
            if most > self.k0:
                raise ReportError(
                    f"field i17 marks {most} non-zero coefficients in one layer, "
                    f"and K0 = {self.k0} is the most"
                )

    def _columns(self, reports: Sequence[Values], rank: int) -> Complex:
        weights = synthesise(self.coefficients(reports), self.subbands, self.intervals)
        return self.selection.combine(reports, weights)


def _joined(values: Values, name: str) -> Int:
    """The entries of a field that groups 1 and 2 share, as far as they were received."""
    first, second = values.get(f"{name} group 1"), values.get(f"{name} group 2")
    if first is None:
        return np.zeros(0, np.int64)
    return np.asarray(first) if second is None else np.concatenate([first, second])
