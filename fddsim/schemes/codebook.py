"""What a feedback scheme's two ends agree on."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from fddsim.base.errors import InputError, ReportError
from fddsim.messages.cqi import CqiFormat
from fddsim.messages.cqi_fields import CqiFields
from fddsim.messages.fields import Values
from fddsim.messages.layout import Layout
from fddsim.messages.uci import UciFormat
from fddsim.phy.norms import normalise
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int


class Codebook(ABC):
    """The layout of a scheme's reports, and what they mean. Each end builds its own.

    A subclass sets `layout` and writes `decode`. A modular scheme also sets `wideband_layout`,
    for a report that is sent seldom and that the other one builds on.

    >>> import fddsim
    >>> class BestPort(fddsim.Codebook):
    ...     layout = fddsim.Layout([fddsim.Field("port", 5)])
    ...     def decode(self, reports):
    ...         ports = [[report["port"]] * self.subbands for report in reports]
    ...         return np.eye(self.panel.ports)[np.array(ports)]
    >>> BestPort(fddsim.Scenario().array.panel, 25).decode([{"port": 3}]).shape
    (1, 25, 32)
    """

    layout: Layout
    wideband_layout: Layout | None = None

    layers: int = 1
    """Above 1, channels and estimates are [user, layer, subband, antenna]."""

    intervals: int = 1
    """Above 1, a report spans time, and channels and estimates are [user, interval, ...]."""

    interval_slots: int = 1
    """The slots that each interval covers, from the report's first use. The last one is held."""

    cqi_slots: Sequence[Sequence[int]] = ()
    """The slots, from the report's first use, that each CQI refers to. By default one CQI covers
    all intervals. A second holds from its slot on, and travels in `second_cqi`'s fields."""

    second_cqi: CqiFields | None = None

    part1_bits: int | None = None
    """For a report in two parts with a CRC each, the payload bits of the first."""

    exact_bits: int | None = None
    """The size of every payload, a tracker's link included, if it is the same although the fields
    vary. The base station then needs no field that tells it the size."""

    cqi_offset: int | None = None
    """The payload bits that go before the CQI. By default all of them do."""

    subbands_per_cqi: int = 1
    """How many neighbouring subbands share one subband CQI."""

    missing_subbands: int = 0
    """How many of those the first CQI subband lacks, because the band starts inside it."""

    csi_rs_ports: int | None = None
    """Set if the UE measures so many CSI-RS ports that the base station precodes for it. Channels
    and estimates then have those ports in place of antennas, and so has `panel`."""

    delay_window: int | None = None
    """With such ports, how many delay taps a report can span, if the base station must bring each
    port's path into so few. None means that the report finds the delays itself."""

    finite: bool = True
    """False where floats stand in for feedback that has no finite size."""

    thread_safe: bool = False
    """True lets several threads run this codebook and its encoder at once, on different users.
    Otherwise a network shares the rest of its work among cores, and keeps these on one."""

    checksums: Mapping[str, str] = MappingProxyType({})
    """The checksum of each table that both ends must hold, by the table's name."""

    notes: Sequence[str] = ()
    """Remarks for the audit to print."""

    scheme_name: str = ""
    """What messages call the scheme. fddsim sets it."""

    def __init__(self, panel: Panel, subbands: int) -> None:
        self.panel = panel
        self.subbands = subbands

    @property
    def layouts(self) -> dict[str, Layout]:
        """The layout of each kind of report, in the order that they are sent."""
        if self.wideband_layout is None:
            return {"csi": self.layout}
        return {"wideband": self.wideband_layout, "subband": self.layout}

    @property
    def estimate_shape(self) -> tuple[int, ...]:
        """One user's [interval, layer, subband, antenna], less the first two where they are 1."""
        leading = (size for size in (self.intervals, self.layers) if size > 1)
        return (*leading, self.subbands, self.panel.ports)

    @abstractmethod
    def decode(self, reports: Sequence[Values]) -> Complex:
        """The channel directions [user, subband, antenna] that the reports describe.

        Each report holds the parsed fields of one user, wideband ones included. A direction has
        any scale, or is zero where the report gives none. Whatever has parsed must decode to
        finite values: rejecting a report is the layout's job.
        """

    def size_cases(self) -> Mapping[str, Values]:
        """Reports that bound the size, by label, each given by the fields that size it."""
        return {"": {}}

    def explain(self, report: Values) -> dict[str, Any]:
        """What a report's packed indices stand for, as numbers and lists, for the audit."""
        return {}

    def wideband_span(self, reports: Sequence[Values]) -> Complex | None:
        """Orthonormal rows [user, vector, antenna] that span every estimate, if there are such."""
        return None

    def count_trained_on(self, channel: Complex) -> int:
        """How many users of `channel` [user, ...] this codebook is known to have learned from."""
        return 0

    def with_all_ranks(self) -> "Codebook":
        """The same configuration with every rank allowed that it supports, for the audit."""
        return self

    def cqi_format(self, per_subband: bool) -> CqiFormat:
        """The CQI that travels with the `layout` report."""
        share = self.subbands_per_cqi if per_subband else None
        return CqiFormat(self.subbands, share, self.missing_subbands)

    def frames(self, cqi: CqiFormat) -> dict[str, UciFormat]:
        """How each kind of report goes on the air."""
        with_cqi = UciFormat(cqi.bits, self.cqi_offset, self.part1_bits)
        return {kind: UciFormat() if kind == "wideband" else with_cqi for kind in self.layouts}

    def precoder(self, report: Values) -> Complex:
        """The precoder [subband, antenna, layer] that one report recommends.

        A user receives h^T z, so this is the conjugate of the estimate, with unit total power.
        """
        estimate = read_estimates(self, [report])[0, 0]
        precoder: Complex = estimate.conj().transpose(1, 2, 0) / np.sqrt(self.layers)
        return precoder


class WrappingCodebook(Codebook):
    """A codebook that adds fields around the reports of `inner`, and shares its properties."""

    _SHARED = (
        "intervals",
        "interval_slots",
        "subbands_per_cqi",
        "missing_subbands",
        "finite",
        "thread_safe",
        "checksums",
    )

    def __init__(self, inner: Codebook) -> None:
        super().__init__(inner.panel, inner.subbands)
        self.inner = inner
        for name in self._SHARED:
            setattr(self, name, getattr(inner, name))


def read_estimates(codebook: Codebook, reports: Sequence[Values]) -> Complex:
    """[user, interval, layer, subband, antenna]: `codebook.decode`, checked, at unit norm or zero.

    Every estimate that fddsim uses comes through here, so a decoder's scale changes no result.
    """
    return checked_estimates(codebook, codebook.decode(reports), len(reports), "decode")


def checked_estimates(codebook: Codebook, decoded: Complex, users: int, method: str) -> Complex:
    """`read_estimates` of what the codebook's `method` gave for so many `users`."""
    name = f"the decoder of {codebook.scheme_name or type(codebook).__name__}"
    shape = (users, *codebook.estimate_shape)
    if np.shape(decoded) != shape:
        raise InputError(
            f"{name} gave the shape {np.shape(decoded)}, where {shape} is expected: "
            f"[user, subband, antenna]. Mend its `{method}`."
        )
    estimates: Complex = np.array(decoded, np.complex128, order="C")
    if not normalise(estimates):
        raise ReportError(f"{name} gave an estimate that is not finite. Mend its `{method}`")
    return estimates.reshape(users, codebook.intervals, codebook.layers, *shape[-2:])


def stack(reports: Sequence[Values], key: str) -> Int:
    """One field of many reports as an array [user, ...]."""
    return np.array([report[key] for report in reports])


def unstack(fields: Mapping[str, Int]) -> list[Values]:
    """Arrays [user, ...] of field values as one report per user."""
    return [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]
