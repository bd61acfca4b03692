"""The port-selection codebooks of Releases 16, 17 and 19 (TS 38.214 5.2.2.2.6, 7 and 9a).

They work on P CSI-RS ports that the base station has precoded for this UE, P/2 for each
polarisation. A codebook's `panel` is therefore a row of P/2 dual-polarised ports, whatever the
antennas are, and its estimates are [..., subband, CSI-RS port].
"""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from math import ceil, comb
from typing import Any

import numpy as np

from fddsim.base.errors import InputError
from fddsim.messages.batch import FixedLayout, as_table
from fddsim.messages.fields import Field, Item, Section, Values, choice
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int
from fddsim.schemes.nr.codebook.base import NrCodebook, rank_of
from fddsim.schemes.nr.codebook.beams import BeamGrid, BeamSelection
from fddsim.schemes.nr.codebook.coefficients import ABSENT, Coefficients, synthesise
from fddsim.schemes.nr.codebook.etype2 import EnhancedType2Codebook
from fddsim.schemes.nr.codebook.etype2_parameters import RELEASE_16, Combinations, DelayBasis

PORTS = (4, 8, 12, 16, 24, 32)
RELEASE_19_PORTS = (48, 64)

RELEASE_17 = {
    1: (1, Fraction(3, 4), Fraction(1, 2)),
    2: (1, Fraction(1), Fraction(1, 2)),
    3: (1, Fraction(1), Fraction(3, 4)),
    4: (1, Fraction(1), Fraction(1)),
    5: (2, Fraction(1, 2), Fraction(1, 2)),
    6: (2, Fraction(3, 4), Fraction(1, 2)),
    7: (2, Fraction(1), Fraction(1, 2)),
    8: (2, Fraction(1), Fraction(3, 4)),
}
"""M, alpha and beta of each combination (TS 38.214 Table 5.2.2.2.7-1)."""

_BARRED = {4: (1, 6), 12: (1, 6), 32: (7, 8), 48: (8,), 64: (8,)}
"""The combinations of Release 17 that a number of ports rules out."""

_NOTE = "It reports on {} CSI-RS ports that the base station precodes for each UE."


class PortChoice(BeamSelection):
    """L ports of each polarisation, in place of L beams.

    i11 picks a row of `offered` [start, port], and i12 picks `count` of that row. Release 16 has
    only the first field, and Release 17 only the second.
    """

    def __init__(self, grid: BeamGrid, offered: Int, count: int, table: str) -> None:
        self.grid, self.count, self._offered = grid, count, offered
        self._size = offered.shape[1]
        self.bases = np.eye(grid.n1, dtype=complex)[offered]
        source = f"(TS 38.212 Table {table})"
        self.fields = (
            choice("i11", len(offered), f"the first port, in steps of d {source}"),
            choice("i12", comb(self._size, count), f"which {count} ports are combined {source}"),
        )

    def explain(self, report: Values) -> dict[str, Any]:
        """The selected ports of the first polarisation."""
        return {"ports": self._offered[int(report["i11"]), list(self.beams(report))].tolist()}


class Release16PortSelection(EnhancedType2Codebook):
    """Enhanced Type II on L neighbouring ports, of which the first is a multiple of `d`."""

    _WIDTHS = "6.3.2.1.2-2A"
    _COMBINATIONS = Combinations("5.2.2.2.6", RELEASE_16.rows[:6])

    def __init__(
        self, ports: int, subbands: int, *, combination: int, d: int = 1, **options: Any
    ) -> None:
        if ports not in PORTS or combination > 6:
            raise InputError(
                "TS 38.214 5.2.2.2.6 has up to 32 ports and combinations 1 to 6, got "
                f"ports={ports} and combination={combination}. Lower them, or set release=17."
            )
        super().__init__(Panel(ports // 2, 1), subbands, combination=combination, **options)
        count = self.size // 2
        if d > count:
            raise InputError(f"TS 38.214 5.2.2.2.6 needs d <= L = {count}, got d={d}. Lower d.")
        offered = (np.arange(0, ports // 2, d)[:, None] + np.arange(count)) % (ports // 2)
        self.selection = PortChoice(self.grid, offered, count, self._WIDTHS)
        self.csi_rs_ports = ports
        self.notes = [_NOTE.format(ports), *self.notes]


class Release17PortSelection(EnhancedType2Codebook):
    """Any K1/2 ports of each polarisation, at M = 1 or 2 delays that all layers share.

    Its coefficients are ordered and indexed as the Doppler codebook's would be with a single delay,
    if f took the place of tau. So here `vectors` is M, and `Coefficients.shifts` holds n3[1].
    """

    _RI_TABLE = "6.3.2.1.2-9"
    _WIDTHS = "6.3.2.1.2-2B"
    _PANELS = tuple(Panel(ports // 2, 1) for ports in (*PORTS, *RELEASE_19_PORTS))
    _I18_COUNTS_ONES = False

    def __init__(
        self,
        ports: int,
        subbands: int,
        *,
        combination: int,
        n: int | None = None,
        r: int | None = None,
        half_first: bool | None = None,
        rank: int = 1,
        max_rank: int | None = None,
    ) -> None:
        self.vectors, alpha, beta = RELEASE_17[combination]
        r = r or (2 if self.vectors == 2 and subbands > 19 else 1)
        self.highest_rank = 2 if (ports, combination) == (4, 5) else 4
        self._check_options(ports, subbands, combination, max(rank, max_rank or 1))
        if self.vectors == 1 and (n or r == 2):
            raise InputError(
                f"combination {combination} has one delay, so TS 38.214 5.2.2.2.7 gives it no "
                "window and only r=1. Leave out n and r, or use a combination from 5 on."
            )
        if half_first and r == 1:
            raise InputError("half_first needs two PMI subbands to a CQI subband. Set r=2.")
        self._window = 1 if self.vectors == 1 else n or 2
        self.csi_rs_ports, self.delay_window = ports, min(self._window, subbands)
        self.subbands_per_cqi, self.missing_subbands = r, int(bool(half_first))
        self.size = int(alpha * ports)
        self.k0 = ceil(beta * self.size * self.vectors)
        self.bases = dict.fromkeys(range(1, 5), DelayBasis(subbands=1, count=1))
        # The parent's constructor would derive all of the above from Release 16's table.
        NrCodebook.__init__(self, Panel(ports // 2, 1), subbands, rank, max_rank)
        sizes = f"K1 = {self.size}, M = {self.vectors}, R = {r} and K0 = {self.k0}."
        self.notes = [_NOTE.format(ports), sizes, *self.notes]
        offered = np.arange(ports // 2)[None]
        self.selection = PortChoice(self.grid, offered, self.size // 2, self._WIDTHS)
        self._groups = lru_cache(maxsize=256)(self._declare_groups)

    def reports(self, rotations: Int, beams: Int, chosen: Coefficients) -> list[Values]:
        i16 = np.maximum(chosen.shifts[:, 0] - 1, 0).tolist()
        reports = super().reports(rotations, beams, chosen)
        return [values | {"i16": own} for values, own in zip(reports, i16, strict=True)]

    def coefficients(self, reports: Sequence[Values]) -> Coefficients:
        chosen = super().coefficients(reports)
        chosen.shifts[:] = [[report["i16"] + self.vectors - 1] for report in reports]
        return chosen

    def explain(self, report: Values) -> dict[str, Any]:
        chosen = self.coefficients([report])
        meaning = {"rank": rank_of(report), **self.selection.explain(report)}
        meaning["KNZ"] = int(report["KNZ-1"]) + 1
        meaning["delays n3"] = [0, int(chosen.shifts[0, 0])][: self.vectors]
        for layer, (k2, c) in enumerate(zip(chosen.k2[0], chosen.c[0], strict=True)):
            name, kept = f"layer {layer + 1}", k2 != ABSENT
            meaning[f"{name} strongest f*, i*"] = [
                *divmod(int(report[f"i18_{layer + 1}"]), self.size)
            ]
            listed = np.column_stack([np.argwhere(kept), k2[kept], c[kept]]).tolist()
            meaning[f"{name} coefficients f, i, k2, c"] = listed
        return meaning

    def size_cases(self) -> Mapping[str, Values]:
        """A report that lacks one coefficient needs the bitmap, and can outgrow a full one."""
        cases = {label: values | {"i16": 0} for label, values in super().size_cases().items()}
        for label, values in cases.items():
            rank, count = rank_of(values), values["KNZ-1"] + 1
            if not self._sends_bitmap(rank, count):
                lists = np.zeros((3, count), np.int64)
                lists[0, :-1], lists[1] = 1, 7
                self._split(sparse := values | {"KNZ-1": count - 2}, lists)
                cases[label] = max(values, sparse, key=lambda case: self.layout.lengths(case)[-1])
        return cases

    def _check_options(self, ports: int, subbands: int, combination: int, max_rank: int) -> None:
        rule = f"TS 38.214 5.2.2.2.{'9a' if ports > 32 else 7} forbids combination {combination}"
        if combination in (barred := _BARRED.get(ports, ())):
            others = ", ".join(str(number) for number in RELEASE_17 if number not in barred)
            raise InputError(f"{rule} with {ports} ports. Use one of {others}.")
        if max_rank > self.highest_rank:
            raise InputError(f"{rule} with 4 ports where rank 3 or 4 is allowed. Keep to rank 2.")
        if subbands < self.vectors:
            raise InputError("two delays need two subbands. Use a combination up to 4.")

    def _declare_groups(self, rank: int, count: int) -> Sequence[Item | FixedLayout]:
        numbers, source = range(1, rank + 1), f"(TS 38.212 Table {self._WIDTHS})"
        about = f"the second delay, less 1 {source}"
        seconds = max((self.delay_window or 1) - 1, 1)
        i16 = Field("i16", 2 if self._window == 4 else 0, limit=seconds, about=about)
        about = f"strongest coefficient of the layer, K1*f + i {source}"
        i18 = [choice(f"i18_{number}", self.vectors * self.size, about) for number in numbers]
        early, early_bits = self._group1_share(rank, count)
        late_bits = count // 2 if self._sends_bitmap(rank, count) else 0
        items: list[Item] = [
            Section("part 2 group 0"),
            *self.selection.fields,
            i16,
            *i18,
            Section("part 2 group 1", optional=True),
            *self._reference_fields(rank),
            *self._listed_fields(1, early, early_bits),
            Section("part 2 group 2", optional=True),
            *self._listed_fields(2, count - rank - early, late_bits),
        ]
        return as_table(items)

    def _sends_bitmap(self, rank: int, count: int) -> bool:
        return rank > 2 or count < self._bitmap_bits(rank)

    def _group1_share(self, rank: int, count: int) -> tuple[int, int]:
        early, early_bits = super()._group1_share(rank, count)
        return early, early_bits if self._sends_bitmap(rank, count) else 0

    def _split(self, values: Values, lists: Int) -> None:
        super()._split(values, lists)
        if not self._sends_bitmap(rank_of(values), values["KNZ-1"] + 1):
            values["i17 group 2"] = lists[0, :0]

    def _received(self, values: Values) -> list[Int]:
        parts, count = super()._received(values), int(values["KNZ-1"]) + 1
        if not self._sends_bitmap(rank_of(values), count):
            parts[0] = np.ones(count, np.int64)
        return parts

    def _columns(self, reports: Sequence[Values], rank: int) -> Complex:
        turning = self.subbands if self.vectors == 2 else 1
        weights = synthesise(self.coefficients(reports), subbands=1, intervals=turning)
        columns = self.selection.combine(reports, weights[:, :, :, 0].swapaxes(1, 2))
        return columns.repeat(self.subbands // turning, axis=2)
