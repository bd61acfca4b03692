"""What a base station and a UE agree about CSI reports when the UE connects."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from fddsim.messages.cqi import CqiFormat
from fddsim.messages.reference_signals import CsiRs
from fddsim.phy.vectors import Int

RecoveryMode: TypeAlias = Literal["hold", "request", "ack", "stale"]

_SPARE_REFERENCES = 6  # Beyond one round trip, for acknowledgements that are lost in a row.


@dataclass(frozen=True)
class Recovery:
    """How the two ends get back in step after the loss of a report that later ones build on."""

    mode: RecoveryMode = "hold"
    refresh: int | None = None
    """The slots between the fresh starts of a scheme with memory, if there are any."""
    round_trip: int = 0
    """The slots from a report to its acknowledgement."""

    def depth(self, period: int) -> int:
        """How many references an end keeps, so that an acknowledged one is still there."""
        if self.mode in ("hold", "stale"):
            return 1
        return -(-self.round_trip // period) + _SPARE_REFERENCES


class ReportSchedule:
    """The occasions of periodic reports. `wideband_period` is None for a scheme with one report.

    `turns` [ue] spreads the UEs over the period: a UE's reports are offset by so many slots, and
    its wideband reports by whole periods more. A UE's first report includes a wideband one.

    >>> schedule = ReportSchedule(5, 10, np.array([0, 1, 5]))
    >>> [schedule.wideband_ues(slot).tolist() for slot in (0, 1, 5, 10)]
    [[0, 2], [1], [2], [0]]
    """

    def __init__(self, period: int, wideband_period: int | None, turns: Int) -> None:
        self.period, self.wideband_period = period, wideband_period
        self.offsets: Int = turns % period
        """[ue]: the slot of its first report."""
        periods = max((wideband_period or 0) // period, 1)
        self._wideband_offsets = self.offsets + period * (turns // period % periods)
        self._by_phase = _by_value(self.offsets)
        self._wideband_by_phase = _by_value(self._wideband_offsets % (wideband_period or 1))

    @property
    def is_aligned(self) -> bool:
        """Whether every periodic report falls on a multiple of the period."""
        return not self.offsets.any() and (self.wideband_period or 0) % self.period == 0

    def csi_ues(self, slot: int) -> Int:
        """The UEs with a subband report, or a scheme's single report, in `slot`."""
        return self._by_phase.get(slot % self.period, _NO_UES)

    def wideband_ues(self, slot: int) -> Int:
        """The UEs with a periodic wideband report in `slot`."""
        if self.wideband_period is None:
            return _NO_UES
        ues = self._wideband_by_phase.get(slot % self.wideband_period, _NO_UES)
        if slot >= self.period:
            return ues
        return np.union1d(ues[self.offsets[ues] <= slot], self.csi_ues(slot))


_NO_UES = np.zeros(0, np.int64)


def _by_value(values: Int) -> dict[int, Int]:
    return {value: np.flatnonzero(values == value) for value in np.unique(values).tolist()}


class ReportSizes(NamedTuple):
    """What a base station can know of the size of one kind of report, in bits."""

    part1: int
    least_part2: int
    """Of rank 1. Below this, a report may describe nothing."""
    useful_part2: int
    """The shortest that omission leaves of rank 1 while more than half of it remains."""
    most_part2: tuple[int, ...]
    """[rank - 1]"""
    symbols: int
    """The analog symbols of each layer."""


@dataclass(frozen=True, eq=False)
class ReportConfig:
    """The report configuration of one group of UEs. All times are in slots."""

    ues: Int
    """The UEs that have it, in rising order. `schedule` counts within these."""
    cqi: CqiFormat
    max_rank: int
    schedule: ReportSchedule
    delay: int
    """From a report's measurement to its first use."""
    grant_delay: int
    """From a grant to the measurement for its report."""
    expiry: int
    """From a report's arrival to the slot in which its CSI is dropped."""
    recovery: Recovery
    idle_reports: bool
    """Whether UEs report while there is no data for them."""
    lead: int = 0
    """How far after its measurement lies the channel that a UE predicts and reports."""
    trigger_slots: CsiRs | None = None
    """For aperiodic reports, the slots in which one may be measured."""
    sizes: Mapping[str, ReportSizes] | None = None
    """On a physical uplink, by kind of report."""
