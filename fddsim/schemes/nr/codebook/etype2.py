"""The enhanced Type II codebook (TS 38.214 5.2.2.2.5 and 5a), with room for a Doppler basis.

Coefficients and bitmap bits are sent by priority (TS 38.214 5.2.3), in the three groups of
TS 38.212 Table 6.3.2.1.2-5A. A field that occurs in two groups is stored as "NAME group N".
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from fddsim.base.errors import InputError, ReportError
from fddsim.messages.batch import FixedLayout, as_table
from fddsim.messages.fields import Field, Item, Section, Values, bits_for, choice
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int
from fddsim.schemes.nr.codebook.base import NrCodebook, rank_of
from fddsim.schemes.nr.codebook.beams import LARGE_PANELS, PANELS, BeamSelection
from fddsim.schemes.nr.codebook.coefficients import (
    ABSENT,
    Coefficients,
    empty_coefficients,
    list_by_priority,
    place_by_priority,
    priority_level,
    synthesise,
)
from fddsim.schemes.nr.codebook.etype2_parameters import RELEASE_16, DelayBasis

_OMITTED = b"\2"
"""Stands in a bitmap for a bit that was not received."""

_NOTHING = np.zeros(0, np.int64)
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
        chosen = Coefficients(*(np.ascontiguousarray(field, np.int64) for field in chosen))
        lists = np.empty((users, 3, self._bitmap_bits(rank)), np.int64)
        list_by_priority(chosen, self.subbands, np.empty((lists.shape[2], 3), np.int64), lists)
        i18 = chosen.strongest
        if rank == 1 and self._I18_COUNTS_ONES:
            ones = chosen.k2[:, :, ::count].reshape(users, 1, -1) != ABSENT
            i18 = (ones & (np.arange(ones.shape[-1]) < i18[..., None])).sum(axis=-1)
        singles = {"RI": np.full(users, rank - 1), "i11": rotations, "i15": chosen.i15}
        singles["KNZ-1"] = lists[:, 0].sum(axis=1) - 1
        for layer, (_, i110, peak, i23) in enumerate(_LAYER_FIELDS[:rank]):
            singles |= {peak: i18[:, layer], i23: chosen.weak_k1[:, layer]}
            if self.vectors > 1:
                singles[i110] = chosen.shifts[:, layer] - 1
        rows = np.array(list(singles.values())).T.tolist()
        reports = [dict(zip(singles, row, strict=True)) for row in rows]
        basis = self.bases[rank]
        each = zip(reports, beams.tolist(), chosen.delays.tolist(), lists, strict=True)
        for values, own, delays, listed in each:
            values["i12"] = self.selection.i12(own)
            for names, n3 in zip(_LAYER_FIELDS, delays, strict=False):
                values[names[0]] = basis.i16(values["i15"], n3)
            self._split(values, listed)
        return reports

    def coefficients(self, reports: Sequence[Values]) -> Coefficients:
        """The inverse of `reports`, for reports of one rank that have parsed.

        Coefficients of an omitted group are absent, but each layer's strongest never is.
        """
        users, rank = len(reports), rank_of(reports[0])
        chosen = empty_coefficients(users, rank, self.bases[rank].count, self.vectors, self.size)
        chosen.i15[:] = [values.get("i15", 0) for values in reports]
        chosen.delays[:] = [self._delays(values, rank) for values in reports]
        for layer, (_, i110, i18, i23) in enumerate(_LAYER_FIELDS[:rank]):
            chosen.shifts[:, layer] = [values.get(i110, 0) + self.vectors - 1 for values in reports]
            chosen.weak_k1[:, layer] = [values.get(i23, 15) for values in reports]
            chosen.strongest[:, layer] = [values[i18] for values in reports]
        if rank == 1 and self._I18_COUNTS_ONES:
            chosen.strongest[:] = [self._strongest(v, 1, self._bitmap(v))[0] for v in reports]
        parts = [part for values in reports for part in self._received(values)]
        lengths = np.array(list(map(len, parts))).reshape(users, 3, 2).sum(axis=2)
        entries = np.concatenate(parts, dtype=np.int64, casting="unsafe")
        order = np.empty((self._bitmap_bits(rank), 3), np.int64)
        place_by_priority(entries, lengths, self.subbands, order, chosen)
        return chosen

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
                cases[f"rank {rank} {label}"] = case = values | {"KNZ-1": count - 1}
                self._split(case, lists)
        return cases

    def _indicators(self, rank: int) -> Sequence[Field]:
        if rank > self.budget(rank):
            raise ReportError(
                f"field RI gives rank {rank}, and {self.budget(rank)} coefficients cannot serve it"
            )
        about = f"non-zero coefficients of all layers, less 1 (TS 38.212 Table {self._RI_TABLE})"
        width = bits_for(self.budget(self.max_rank))
        return [Field("KNZ-1", width, lowest=rank - 1, limit=self.budget(rank), about=about)]

    def _part2(self, values: Values) -> Sequence[Item | FixedLayout]:
        return self._groups(rank_of(values), int(values["KNZ-1"]) + 1)

    def _declare_groups(self, rank: int, count: int) -> Sequence[Item | FixedLayout]:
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
        return as_table([*items, *self._group_end(2)])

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

    def _received(self, values: Values) -> list[Int]:
        """i17, i24 and i25 of each group in turn. Those of an omitted group are empty."""
        return [values.get(key, _NOTHING) for key in _LISTS]

    def _bitmap(self, values: Values) -> bytes:
        """i17 with a byte for each bit, as far as it was received."""
        first, second, *_ = self._received(values)
        return np.asarray(first, np.uint8).tobytes() + np.asarray(second, np.uint8).tobytes()

    def _bitmap_bits(self, rank: int) -> int:
        return rank * self.vectors * self.bases[rank].count * self.size

    def _group1_share(self, rank: int, count: int) -> tuple[int, int]:
        """How many of `count` coefficients, and how many bitmap bits, group 1 holds."""
        return max(0, (count + 1) // 2 - rank), self._bitmap_bits(rank) - count // 2

    def _split(self, values: Values, lists: Int) -> None:
        """Add the `lists` [3, place] of i17, i24 and i25 to `values`, as the groups share them."""
        rank, count = values["RI"] + 1, values["KNZ-1"] + 1
        (early, early_bits), sent = self._group1_share(rank, count), count - rank
        values["i17 group 1"], values["i17 group 2"] = lists[0, :early_bits], lists[0, early_bits:]
        values["i24 group 1"], values["i24 group 2"] = lists[1, :early], lists[1, early:sent]
        values["i25 group 1"], values["i25 group 2"] = lists[2, :early], lists[2, early:sent]

    def _delays(self, values: Values, rank: int) -> list[Sequence[int]]:
        """Each layer's n3."""
        basis = self.bases[rank]
        if "i15" not in values:
            return [range(basis.count)] * rank
        i15 = int(values["i15"])
        return [basis.delays(i15, int(values[names[0]])) for names in _LAYER_FIELDS[:rank]]

    def _strongest(self, values: Values, rank: int, bitmap: bytes) -> tuple[list[int], list[int]]:
        """Each layer's 2L*tau + i*, and the layers whose bit for it was omitted from `bitmap`."""
        size = self.size
        stride = rank * size * self.bases[rank].count
        bitmap = bitmap.ljust(self.vectors * stride, _OMITTED)
        at_delay_0 = bitmap[: rank * size] + bitmap[stride : stride + rank * size]
        strongest, omitted = [], []
        for layer, (_, _, name, _) in enumerate(_LAYER_FIELDS[:rank]):
            peak = int(values[name])
            if rank == 1 and self._I18_COUNTS_ONES:
                # An omitted bit may be a one. Counting it as one gives the lowest i* that fits.
                ones = [i for i, bit in enumerate(at_delay_0) if bit]
                if peak >= len(ones):
                    raise ReportError(
                        f"field {name} holds {peak}, and the bitmap i17 has only {len(ones)} "
                        "non-zero coefficients at delay 0"
                    )
                peak = ones[peak]
            if not (bit := at_delay_0[peak * rank + layer]):
                raise ReportError(
                    f"field {name} names coefficient {peak} as the strongest, "
                    "and the bitmap i17 marks it as zero"
                )
            strongest.append(peak)
            if bit == _OMITTED[0]:
                omitted.append(layer)
        return strongest, omitted

    def _check(self, values: Values) -> None:
        """Each omitted bit of the bitmap may be a one or a zero."""
        rank, bitmap = rank_of(values), self._bitmap(values)
        # Outside the standard, with r=1, the window can be wider than the band and overlap.
        if self.bases[rank].windows > self.subbands:
            for number, delays in enumerate(self._delays(values, rank), 1):
                if len({delay % self.subbands for delay in delays}) < len(delays):
                    raise ReportError(f"field i16_{number} names one delay twice")
        omitted = self._strongest(values, rank, bitmap)[1]
        announced, marked = int(values["KNZ-1"]) + 1, bitmap.count(1)
        received, bits = len(bitmap), self._bitmap_bits(rank)
        if marked + len(omitted) > announced or marked + bits - received < announced:
            raise ReportError(
                f"field i17 marks {marked} non-zero coefficients in {received} of its {bits} "
                f"bits, which contradicts the {announced} that field KNZ-1 of part 1 announces"
            )
        if announced > self.k0:
            # With two Doppler vectors, all layers take turns in every row.
            alike = [range(self.vectors * self.bases[rank].count)] * rank
            rows = self._delays(values, rank) if self.vectors == 1 else alike
            ones = int.from_bytes(bitmap, "little")
            counts = [
                (ones & own).bit_count() for own in _layer_masks(self.subbands, self.size, *rows)
            ]
            most = max(count + (layer in omitted) for layer, count in enumerate(counts))
            if most > self.k0:
                raise ReportError(
                    f"field i17 marks {most} non-zero coefficients in one layer, "
                    f"and K0 = {self.k0} is the most"
                )

    def _columns(self, reports: Sequence[Values], rank: int) -> Complex:
        weights = synthesise(self.coefficients(reports), self.subbands, self.intervals)
        return self.selection.combine(reports, weights)


@lru_cache(maxsize=4096)
def _layer_masks(subbands: int, size: int, *layers: Sequence[int]) -> list[int]:
    """For each layer with these delays, an integer with a 1 in each byte of `_bitmap` that it owns.

    The layers that have a delay take turns in its bits.
    """
    owners: dict[int, list[int]] = {}
    for layer, delays in enumerate(layers):
        for delay in delays:
            owners.setdefault(priority_level(delay, subbands), []).append(layer)
    order = b"".join([bytes(owners[level]) * size for level in sorted(owners)])
    marks = (bytes(layer) + b"\1" + bytes(255 - layer) for layer in range(len(layers)))
    return [int.from_bytes(order.translate(table), "little") for table in marks]
