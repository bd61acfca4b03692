"""A run, slot by slot. `Simulation.step` is the whole of one slot."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from threadpoolctl import ThreadpoolController

from fddsim.air.downlink import Pdcch
from fddsim.air.uplink import SentReport
from fddsim.base.clock import Clock
from fddsim.base.errors import InputError
from fddsim.base.threads import Cores, usable_cores
from fddsim.bs.agent import Decisions, Inbox, Orders
from fddsim.messages.control import HarqFeedback, NewData
from fddsim.messages.reference_signals import SrsGrant
from fddsim.sim import wiring
from fddsim.sim.accuracy import CsiAccuracy
from fddsim.sim.results import summarise
from fddsim.sim.scenario import Scenario, load_scenario
from fddsim.sim.setup import Setup, prepare
from fddsim.sim.slot_result import Fate, SettledReport, SlotResult
from fddsim.sim.summary import Summary
from fddsim.sim.totals import Totals
from fddsim.ue.agent import Ues


class Simulation:
    """A scenario, a scenario file or a bundled scenario, run one slot at a time.

    A network uses `cores` threads, by default one for each core, and its result does not depend
    on their number. Iterating over a simulation steps through the slots that are left.

    >>> simulation = Simulation(Scenario(slots=10, channel={"users": 4}))
    >>> [bool(result.bits.any()) for result in simulation].index(True)  # Reports take 4 slots.
    4
    >>> simulation.summary().reports_used
    12
    """

    def __init__(
        self, scenario: Scenario | Setup | str | Path = "default", *, cores: int | None = None
    ) -> None:
        if cores is not None and cores < 1:
            raise InputError(f"expected 1 or more cores, got {cores}. Leave it out to use all.")
        if isinstance(scenario, str | Path):
            scenario = load_scenario(scenario)
        self.setup = setup = scenario if isinstance(scenario, Setup) else prepare(scenario)
        self.scenario = setup.scenario
        self.slot = 0
        """The slot that the next step simulates."""
        # One cell has too little work to share.
        self._cores = Cores((cores or usable_cores()) if setup.channel.sectors > 1 else 1)
        self._has_cores = False

        clock, configs = Clock(), wiring.report_configs(setup)
        self.traffic = wiring.traffic(setup)
        ue_groups = wiring.ue_groups(setup, configs, self.traffic.connected)
        self.ues, self.stations = Ues(clock, ue_groups), wiring.base_stations(setup, configs)
        self._downlink, self._uplink = wiring.downlink(setup), wiring.uplink(setup)
        self._signals = wiring.reference_signals(setup, self._downlink)
        self._srs = wiring.srs_link(setup)
        self._pdcch = Pdcch(setup.by_ue("request_loss"), self.scenario.seed)
        self._accuracy = CsiAccuracy(setup, [one.measurer.interference for one in ue_groups])
        self.totals = Totals(setup)

        self._harq_delay = setup.harq_delay
        self._report_delay: list[int] = setup.by_ue("delay").astype(int).tolist()
        self._in_flight: dict[tuple[int, int, str], SentReport] = {}
        self._unacknowledged: dict[int, HarqFeedback] = {}
        self._soundings: dict[int, SrsGrant] = {}
        self.stations.start(clock)
        for orders in self.stations.first_orders():
            self._send_orders(orders, lossless=True)

    def step(self) -> SlotResult:
        """Simulate the next slot."""
        if not self._has_cores:
            with self.using_cores():
                return self.step()
        if (slot := self.slot) >= self.scenario.slots:
            raise InputError(f"all {slot} slots have been simulated. Raise `slots` for more.")

        # Files reach the base stations, and may bring new UEs.
        self._send_data(slot, self.traffic.arrivals(slot))

        # UEs wake for their grants, and estimate their channels from CSI-RS.
        listeners = self.ues.wake(slot)
        signals = {g: self._signals[g].receive(slot, who) for g, who in listeners.items()}
        estimates = self.ues.estimate(slot, signals)

        # With the interference on CSI-IM, they choose RI, PMI and CQI.
        reports = self.ues.report(slot, signals)

        # SRS and reports go up. They arrive `feedback.delay` slots later, if at all.
        srs = self._send_srs(slot)
        sent = self._uplink.carry(slot, reports) if reports else []
        lost = self._send_reports(slot, sent)

        # The base stations decode what has arrived, schedule, precode, choose each MCS, and
        # order the next reports and pilots.
        inbox, decisions = self.stations.decide(slot)
        self._send_orders(decisions.orders)

        # All sectors' beams meet the true channels. The UEs combine, decode and acknowledge.
        reception = self._downlink.transmit(slot, decisions.pdsch)
        self._send_harq_feedback(HarqFeedback(slot, reception.bits), decisions)
        files = self.traffic.deliver(slot, reception.bits)

        # The slot's record goes into the summary.
        settled = lost + self._received_reports(inbox, decisions)
        accuracy = self._accuracy.observe(slot, listeners, estimates, decisions, reception)
        result = SlotResult(slot, srs, sent, settled, inbox, decisions, reception, accuracy, files)
        self.totals.add(result)
        self.slot += 1
        return result

    def __iter__(self) -> Iterator[SlotResult]:
        while self.slot < self.scenario.slots:
            yield self.step()

    def summary(self) -> Summary:
        """The figures of the slots so far. After the last one they are those of `fddsim.run`."""
        unacknowledged = sum(float(one.bits.sum()) for one in self._unacknowledged.values())
        totals = self.totals.so_far()
        return summarise(totals, self.slot, self.stations, self.traffic, unacknowledged)

    def reports_in_flight(self) -> list[SettledReport]:
        """The reports that are on their way to a base station."""
        return [SettledReport(report, Fate.IN_FLIGHT) for report in self._in_flight.values()]

    @contextmanager
    def using_cores(self) -> Iterator[None]:
        """Hold the threads over many steps, which saves each the time to set them up."""
        # The matrices are too small for BLAS's own threads, and one gives the same bits anywhere.
        with _thread_pools().limit(limits=1), self._cores.in_use():
            before, self._has_cores = self._has_cores, True
            try:
                yield
            finally:
                self._has_cores = before

    def _send_data(self, slot: int, data: NewData | None) -> None:
        if data is not None:
            self.ues.connect(data.new_ues)
            self.stations.inbox.send(data, slot)

    def _send_orders(self, orders: Orders, lossless: bool = False) -> None:
        if orders.grants:
            self.ues.receive(orders.grants if lossless else self._pdcch.carry(orders.grants))
        for csi_rs in orders.csi_rs:
            self._signals[csi_rs.group].precode(csi_rs)
        for grant in orders.srs:
            self._soundings[grant.slot] = grant

    def _send_srs(self, slot: int) -> SrsGrant | None:
        grant = self._soundings.pop(slot, None)
        if grant is not None and self._srs is not None:
            self.stations.inbox.send(self._srs.receive(grant), slot + min(self._report_delay))
        return grant

    def _send_reports(self, slot: int, sent: Iterable[SentReport]) -> list[SettledReport]:
        """Put reports on their way, and give those that are lost."""
        lost, by_arrival = [], {}  # type: ignore[var-annotated]
        for report in sent:
            if report.arriving is None:
                lost.append(SettledReport(report, Fate.LOST, report.loss))
            else:
                ue, kind = report.message.ue, report.message.kind
                self._in_flight[ue, slot, kind] = report
                by_arrival.setdefault(slot + self._report_delay[ue], []).append(report.arriving)
        for arrival, transmissions in by_arrival.items():
            self.stations.inbox.send(transmissions, arrival)
        return lost

    def _send_harq_feedback(self, feedback: HarqFeedback, decisions: Decisions) -> None:
        self._unacknowledged.pop(feedback.slot - self._harq_delay, None)
        if len(decisions.pdsch.sectors):
            self._unacknowledged[feedback.slot] = feedback
            self.stations.inbox.send(feedback, feedback.slot + self._harq_delay)

    def _received_reports(self, inbox: Inbox, decisions: Decisions) -> list[SettledReport]:
        if not inbox.reports:
            return []
        failures = {
            k: why for one in decisions.received.values() for k, why in one.failures.items()
        }
        settled = []
        for arrived in inbox.reports:
            report = self._in_flight.pop((arrived.ue, arrived.slot, arrived.kind))
            failure = failures.get((arrived.ue, arrived.kind))
            settled.append(SettledReport(report, Fate.REJECTED if failure else Fate.USED, failure))
        return settled


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding the pools takes as long as some twenty slots, so it is done once."""
    return ThreadpoolController()
