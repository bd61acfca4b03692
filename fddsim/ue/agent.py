"""The UEs as SimPy agents. Each waits for its grants, and all that are due report as one batch."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from fddsim.base.clock import Clock, Mailbox, Phase, Process
from fddsim.base.threads import share, split_evenly
from fddsim.messages.control import UplinkGrant
from fddsim.messages.reference_signals import CsiRsSamples, Listeners, ReceivedSignals
from fddsim.messages.report_config import ReportConfig
from fddsim.messages.uci import Report
from fddsim.phy.vectors import Int
from fddsim.ue.measurement import ChannelEstimator, CsiMeasurer
from fddsim.ue.reporter import CsiReporter, DueReport, UeReferences

# Much of a small batch's work holds the GIL, so only a large one is shared among cores.
_FEWEST_UES_SHARED, _UES_IN_A_PIECE = 48, 72
_NO_UES: Int = np.zeros(0, np.int64)


class UeGroup(NamedTuple):
    """The UEs that have one report configuration, and their signal processing."""

    config: ReportConfig
    estimator: ChannelEstimator | None
    """None where the CSI-RS gives the channel at its points."""
    measurer: CsiMeasurer
    reporter: CsiReporter
    thread_safe: bool
    """Whether several threads may encode at once."""


class UserEquipment:
    """One UE. It never learns whether a report arrived, except from a later grant."""

    def __init__(self, clock: Clock, references: UeReferences, due: list[DueReport]) -> None:
        self.pdcch: Mailbox[UplinkGrant] = Mailbox(clock)
        """The grants that it has received."""
        self.references = references
        self._clock, self._due = clock, due
        clock.process(self._run())

    def _run(self) -> Process:
        while True:
            grant: UplinkGrant = yield self.pdcch.get()
            yield self._clock.at(grant.slot, Phase.MEASURE)
            self.references.select(grant.slot, grant.with_wideband, grant.acks)
            self._due.append(DueReport(grant, self.references))


class Ues:
    """All the UEs of a network. Results are keyed by the group's index in `groups`."""

    def __init__(self, clock: Clock, groups: Sequence[UeGroup]) -> None:
        self._clock, self._groups = clock, groups
        self._due: list[list[DueReport]] = [[] for _ in groups]
        self.agents = {
            ue: UserEquipment(clock, UeReferences(group.reporter.codec, group.config.recovery), due)
            for group, due in zip(groups, self._due, strict=True)
            for ue in group.config.ues.tolist()
        }

    def connect(self, ues: Int) -> None:
        """`ues` are new users, who have measured and sent nothing."""
        for ue in ues.tolist():
            self.agents[ue].references.reset()
        for group in self._groups if len(ues) else ():
            group.measurer.reset(ues)
            group.reporter.calculator.reset(ues)

    def receive(self, grants: Iterable[UplinkGrant]) -> None:
        """Hand each UE its grants."""
        for grant in grants:
            self.agents[grant.ue].pdcch.deliver(grant)

    def wake(self, slot: int) -> dict[int, Listeners]:
        """Run the UEs' processes up to `slot`, and say who measures in it."""
        self._clock.run_until(slot, Phase.REPORT)
        listeners = {}
        for index, (group, due) in enumerate(zip(self._groups, self._due, strict=True)):
            reporting = _NO_UES
            if due:
                due.sort(key=lambda one: one.grant.ue)
                reporting = np.array([one.grant.ue for one in due], np.int64)
            if len(measuring := group.measurer.listeners(slot, reporting)) or due:
                listeners[index] = Listeners(measuring, reporting)
        return listeners

    def estimate(self, slot: int, signals: dict[int, ReceivedSignals]) -> dict[int, CsiRsSamples]:
        """Estimate the channels from the CSI-RS in `signals`, and keep them for reports."""
        estimates = {}
        for index, received in signals.items():
            if received.csi_rs:
                group = self._groups[index]
                estimates[index] = _estimate(group.estimator, received.csi_rs)
                group.measurer.measure(slot, estimates[index])
        return estimates

    def report(self, slot: int, signals: dict[int, ReceivedSignals]) -> list[Report]:
        """Make the reports that were granted for `slot`, with the CSI-IM in `signals`."""
        reports: list[Report] = []
        for index, received in signals.items():
            if due := self._due[index]:
                reports += _report(self._groups[index], slot, due, received)
                due.clear()
        return reports


def _estimate(
    estimator: ChannelEstimator | None, pieces: Sequence[Callable[[], CsiRsSamples]]
) -> CsiRsSamples:
    parts = share(lambda piece: estimator(piece()) if estimator else piece(), pieces)
    if len(parts) == 1:
        return parts[0]
    fields = zip(*parts, strict=True)
    return CsiRsSamples._make(None if one[0] is None else np.concatenate(one) for one in fields)


def _report(
    group: UeGroup, slot: int, due: list[DueReport], received: ReceivedSignals
) -> Iterable[Report]:
    ues = np.array([one.grant.ue for one in due])
    measurement = group.measurer.for_reports(slot, ues, received.csi_im)
    if len(due) < _FEWEST_UES_SHARED or not group.thread_safe:
        return group.reporter.reports(due, measurement)
    pieces = split_evenly(len(due), _UES_IN_A_PIECE)
    return chain(*share(lambda rows: group.reporter.reports(due[rows], measurement[rows]), pieces))
