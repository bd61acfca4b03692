"""One sector's base station: a function from what it has received to what it transmits."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fddsim.bs.buffers import Buffers
from fddsim.bs.chain_store import ChainStore
from fddsim.bs.coupling import Coupling
from fddsim.bs.csi_store import USED, CsiStore
from fddsim.bs.link_adaptation import Allocation, LinkAdaptation
from fddsim.bs.memory import StationMemory
from fddsim.bs.olla import OUTLOOK, look_ahead
from fddsim.bs.precoder import Csi, precode_grant
from fddsim.bs.report_control import ReportControl
from fddsim.bs.scheduler import SCHEDULERS, CellState
from fddsim.bs.settings import StationSettings
from fddsim.messages.frame import Transmission
from fddsim.messages.link import NOBODY, Acknowledgement, Control, Grant
from fddsim.phy.vectors import Bool, Complex, Int, Real
from fddsim.schemes.chain.codebook import ChainCodebook
from fddsim.schemes.codebook import Codebook


@dataclass
class Inbox:
    """All that reaches the base station in one slot."""

    reports: list[Transmission] = field(default_factory=list)
    acknowledgements: list[Acknowledgement] = field(default_factory=list)
    traffic: Real | None = None
    """[user]: new bits to send."""


class Decisions(NamedTuple):
    """All that the base station does in one slot."""

    verdicts: list[str]
    """For each report in the inbox, why it was rejected, or "" if it was used."""
    control: Control | None
    grant: Grant | None
    """None while it has nobody to serve."""
    estimates: Complex
    """[user, layer, subband, antenna]: the CSI behind the grant's beams."""
    measured: Int
    """[user]: the slot in which the live CSI was measured, or -1 where there is none."""


class BaseStation:
    """Keeps CSI, schedules, precodes and adapts rates, from bits and acknowledgements alone."""

    def __init__(self, settings: StationSettings, codebook: Codebook) -> None:
        users, feedback = settings.users, settings.feedback
        self.settings = settings
        self.buffers = Buffers(users, settings.full_buffer)
        self.link = LinkAdaptation(settings.link, self.buffers, codebook.subbands)
        self._memory = StationMemory(feedback.schedule, feedback.recovery == "stale")
        self._coupling = Coupling(codebook.panel, users)
        self._store = (
            ChainStore(codebook, feedback, users, self._memory)
            if isinstance(codebook, ChainCodebook)
            else CsiStore(codebook, feedback.cqi, users, self._memory)
        )
        self._control = ReportControl(feedback)
        self._scheduler = SCHEDULERS.get(settings.scheduler.policy)()
        self._plug_in = not SCHEDULERS.is_built_in(settings.scheduler.policy)
        self._average_rate = np.zeros(users)
        self._outlooks = np.zeros(users, OUTLOOK)
        self._snr = np.zeros((users, codebook.subbands))
        self._unreserved = np.full((codebook.subbands, settings.scheduler.max_users), NOBODY)
        self._review_csi(0)

    def step(self, slot: int, inbox: Inbox) -> Decisions:
        """Decide one slot. Slots come in order, from 0."""
        verdicts, missed = self._take_reports(slot, inbox.reports)
        if slot >= self._review_at or inbox.reports:
            self._review_csi(slot)
        for answer in inbox.acknowledgements:
            self.link.acknowledge(answer)
        if inbox.traffic is not None:
            self.buffers.waiting += inbox.traffic
        control = self._order_reports(slot, missed)
        elapsed = slot - self.settings.feedback.delay - self._store.measured
        estimates = self._store.at(elapsed)
        if (later := self._store.on_second_cqi(elapsed)) is not None:
            cqi_sinr, store = self.settings.link.model.cqi_sinr, self._store
            change = np.where(later[:, None], cqi_sinr[store.second_cqi] / cqi_sinr[store.cqi], 1)
            self._reported_snr = self._snr * self._usable * change
        attempt = self.link.harq.upcoming["attempt"]
        eligible = self._reachable & (attempt > (self.buffers.waiting <= 0))
        grant = None
        if self._plug_in or eligible.any():  # A plug-in may count on a call in every slot.
            grant = self._grant(self._state(slot, estimates, eligible))
        else:
            self._average_rate *= 1 - 1 / self.settings.scheduler.window
        return Decisions(verdicts, control, grant, estimates, self._measured)

    def _take_reports(self, slot: int, reports: list[Transmission]) -> tuple[list[str], list[int]]:
        """The verdicts, and the UEs to ask for the wideband report that they have missed."""
        feedback, store, model = self.settings.feedback, self._store, self.settings.link.model
        obeyed = self._control.in_force(slot - feedback.delay)
        due = self._memory.expect(slot - feedback.delay, obeyed.reporting)
        verdicts = store.receive(reports) if reports else []
        fates = zip(reports, verdicts, strict=True)
        if used := [one.ue for one, verdict in fates if verdict == USED and one.kind != "wideband"]:
            ues = np.array(used)
            cqi, offset_db = store.cqi[ues], obeyed.cqi_offset_db[ues]
            self._snr[ues] = model.cqi_sinr[cqi] * (10 ** (offset_db / 10) / model.gap)[:, None]
            self._coupling.update(ues, store.estimates[ues, 0])
            self._control.review_cqi(ues, cqi, offset_db)
        if feedback.recovery != "request":
            return verdicts, []
        return verdicts, sorted(ue for ue in due if not self._memory.in_step(ue))

    def _order_reports(self, slot: int, missed: list[int]) -> Control | None:
        feedback = self.settings.feedback
        active = None if feedback.idle_reports else (self.buffers.waiting > 0) | self.link.harq.busy
        sent = slot - feedback.delay
        receipts = self._store.receipts(sent, self._control.in_force(sent).reporting)
        control = self._control.order(slot, missed, active, receipts)
        if control is not None:
            self._memory.note_requests(control.requests, slot + feedback.control_delay)
        return control

    def _review_csi(self, slot: int) -> None:
        """Work out what follows from the reports held. That holds until one arrives or expires."""
        store, feedback = self._store, self.settings.feedback
        lifetime = feedback.delay + feedback.expiry
        live = store.measured > max(slot - lifetime, -1)
        self._measured = np.where(live, store.measured, -1)
        self._review_at = int(store.measured.min(initial=slot, where=live)) + lifetime
        # CQI 0 means that not even the lowest MCS would get through.
        self._reachable = live if self.settings.link.model.shannon else live & store.cqi.any(axis=1)
        self._usable = store.described & self._reachable[:, None]
        self._reported_snr = self._snr * self._usable

    def _state(self, slot: int, estimates: Complex, eligible: Bool) -> CellState:
        settings, store, outlooks = self.settings, self._store, self._outlooks
        usual_age = settings.feedback.delay + (settings.feedback.schedule.subband_period + 1) / 2
        look_ahead(self.link.beliefs, store.rank, (slot + 1 - store.measured) / usual_age, outlooks)
        reserved, max_layers = self._unreserved.copy(), settings.scheduler.max_layers
        gain = outlooks["gain"]
        return CellState(
            slot=slot,
            estimates=estimates[:, 0],
            snr=self._reported_snr * gain[:, :1],
            eligible=eligible,
            average_rate=self._average_rate,
            reserved=reserved,
            top_rate=settings.link.model.top_rate,
            rank=store.rank,
            layer_estimates=estimates,
            reported_snr=self._reported_snr,
            layer_gain=gain,
            leakage=outlooks["leakage"],
            coupling=self._coupling.matrix,
            max_layers=max_layers,
            reserved_layers=self.link.harq.reserve(self._usable, store.rank, max_layers, reserved),
            demand=self.buffers.waiting / settings.link.symbols,
        )

    def _grant(self, state: CellState) -> Grant:
        scheduler, streams = self.settings.scheduler, self._scheduler(state)
        csi = Csi(state.layer_estimates, state.reported_snr, state.coupling)
        beams, sinr, leaked = precode_grant(csi, self._outlooks, scheduler.regularised, streams)
        allocation = Allocation(streams, sinr, leaked)
        blocks, rates = self.link.blocks(state.slot, allocation, state.rank, self._outlooks)
        self._average_rate += (rates - self._average_rate) / scheduler.window
        return Grant(state.slot, streams, beams, blocks)
