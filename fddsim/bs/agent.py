"""The base stations as a SimPy agent: from what they have received to what they transmit.

All sectors are worked on as one batch, but a sector's decisions follow from its own inbox alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import count
from typing import NamedTuple

import numpy as np

from fddsim.base.clock import Clock, Mailbox, Phase, Process
from fddsim.base.compiled import compiled
from fddsim.bs.csi_store import CsiStore
from fddsim.bs.harq import Buffers, Harq
from fddsim.bs.link_adaptation import LINK_ADAPTERS, PREDICTION, Assignment, predict_sinr
from fddsim.bs.outer_loop import OUTER_LOOPS
from fddsim.bs.precoder import PRECODERS, ScheduledCsi, scheduled_csi
from fddsim.bs.report_grants import RankOffset, ReportGranter
from fddsim.bs.report_receiver import Received, ReportReceiver
from fddsim.bs.scheduler import SCHEDULERS, SchedulerInput
from fddsim.bs.sounding import Sounding, SrsConfig
from fddsim.bs.uplink_scheduler import UplinkConfig, UplinkScheduler
from fddsim.messages.control import (
    NO_SLOT,
    NOBODY,
    HarqFeedback,
    NewData,
    Pdsch,
    ServingCells,
    UplinkGrant,
)
from fddsim.messages.reference_signals import PrecodedCsiRs, SrsGrant, SrsSamples
from fddsim.messages.report_config import ReportConfig
from fddsim.messages.uci import Transmission
from fddsim.phy.link_tables import LinkModel
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Bool, Int, Real, Records
from fddsim.schemes.codec import Codec

_LEAST_DATA_SHARE = 0.02  # Of a subband's symbols, where precoded CSI-RS would take them all.


@dataclass(frozen=True)
class StationConfig:
    """What the base stations are configured with. The scenario's keys explain most fields."""

    cells: ServingCells
    panel: Panel
    reports: Sequence[ReportConfig]
    cqi_offset_db: Real
    """[ue]: the first CQI offsets."""
    link: LinkModel
    symbols: Real
    """[streams]: a layer's data resource elements on one subband, by the streams on it."""
    full_buffer: bool
    policy: str
    precoder: str
    adaptation: str
    rank_for_load: bool
    max_users: int
    window: int
    bler_target: float
    max_transmissions: int
    thread_safe: bool
    """Whether several threads may decode reports at once."""
    precoded_symbols: Sequence[float]
    """For each of `reports`: what one UE's own CSI-RS takes of a subband's `symbols` in a slot."""
    uplink: UplinkConfig | None = None
    """None where the uplink is a pipe."""
    srs: SrsConfig | None = None


@dataclass
class Inbox:
    """All that reaches the base stations in one slot."""

    reports: list[Transmission] = field(default_factory=list)
    srs: list[SrsSamples] = field(default_factory=list)
    harq: list[HarqFeedback] = field(default_factory=list)
    data: list[NewData] = field(default_factory=list)


class Readiness(IntEnum):
    """Whether a UE can be scheduled, or else the first reason why not."""

    ELIGIBLE = 0
    NO_DATA = 1
    NO_CSI = 2
    CQI_OUT_OF_RANGE = 3
    NO_HARQ_PROCESS = 4


class Orders(NamedTuple):
    """What the base stations arrange for coming slots."""

    grants: list[UplinkGrant]
    csi_rs: list[PrecodedCsiRs]
    srs: list[SrsGrant]


class Decisions(NamedTuple):
    """All that the base stations do in one slot, and what they base it on."""

    received: dict[int, Received]
    """By group, what became of the reports that were due."""
    csi: Records
    """[ue] CSI_STATE"""
    readiness: Int
    """[ue] Readiness"""
    scheduled: ScheduledCsi
    assignment: Assignment
    pdsch: Pdsch
    orders: Orders


class BaseStations:
    """Keep CSI, schedule, precode, adapt the link and grant reports, from their inbox alone.

    `codecs` has one for each of `config.reports`.
    """

    def __init__(self, config: StationConfig, codecs: Sequence[Codec]) -> None:
        self.config, cells, link = config, config.cells, config.link
        users, book = len(cells.sector), codecs[0].codebook
        lifetime, self._usual_age = np.zeros(users, np.int64), np.zeros(users)
        for report in config.reports:
            lifetime[report.ues] = report.delay + report.expiry
            self._usual_age[report.ues] = report.delay + (report.schedule.period + 1) / 2
        shape = max(codec.codebook.layers for codec in codecs), book.subbands
        self.store = CsiStore(cells, shape, config.panel, lifetime, link.least_cqi)
        self._codecs = codecs
        rank_offset = RankOffset(cells, config.max_users if config.rank_for_load else 1)
        self.granters = [
            ReportGranter(one, config.cqi_offset_db, rank_offset) for one in config.reports
        ]
        uplink, srs = config.uplink, config.srs
        self._uplink = UplinkScheduler(uplink, cells.sector, config.reports) if uplink else None
        self.sounding = Sounding(srs, cells, config.panel, book.subbands) if srs else None
        self.aids = [self.sounding.aid_for(codec) if self.sounding else None for codec in codecs]
        self.receivers = [
            ReportReceiver(report, codec, link, self.store, config.thread_safe, aid)
            for report, codec, aid in zip(config.reports, codecs, self.aids, strict=True)
        ]
        self._always_active = np.zeros(users, bool)
        for report in config.reports:
            self._always_active[report.ues] = report.idle_reports
        self._pilot_costs: dict[int, Real] = {}
        """By slot, [sector]: the symbols that precoded CSI-RS takes of each subband."""
        self.buffers = Buffers(users, config.full_buffer)
        self.harq = Harq(cells.sector, book.subbands, config.max_transmissions)
        self.outer_loop = OUTER_LOOPS[config.adaptation](cells.sector, config.bler_target)
        self.adapter = LINK_ADAPTERS[type(link)](link, self.outer_loop, self.buffers, self.harq)
        self._scheduler = SCHEDULERS.get(config.policy)(cells)
        self._precoder = PRECODERS.get(config.precoder)
        self.average_rate = np.zeros(users)
        self._symbols = np.tile(config.symbols, (len(cells.members), 1))
        self._always_busy = (cells.members[:, 0] != NOBODY) & self._scheduler.every_slot
        self._unreserved = np.full((len(cells.members), book.subbands, config.max_users), NOBODY)

    def start(self, clock: Clock) -> None:
        """Start the agent's process."""
        self.inbox: Mailbox[list[Transmission] | SrsSamples | HarqFeedback | NewData] = Mailbox(
            clock
        )
        self._clock = clock
        clock.process(self._run())

    def first_orders(self) -> list[Orders]:
        """Those that are set up on connection, for the slots that no later order reaches."""
        earliest = -max(report.grant_delay for report in self.config.reports)
        return [self._order(slot, self.buffers.waiting > 0) for slot in range(earliest, 0)]

    def decide(self, slot: int) -> tuple[Inbox, Decisions]:
        """Let the process take in the arrivals of `slot` and act on them."""
        self._clock.run_until(slot + 1, Phase.MEASURE)
        return self._decided

    def _run(self) -> Process:
        for slot in count():
            yield self._clock.at(slot, Phase.SCHEDULE)
            inbox = Inbox()
            for item in self.inbox.take_all():
                match item:
                    case HarqFeedback() as feedback:
                        inbox.harq.append(feedback)
                    case SrsSamples() as srs:
                        inbox.srs.append(srs)
                    case NewData() as data:
                        inbox.data.append(data)
                    case reports:
                        inbox.reports += reports
            self._decided = inbox, self.step(slot, inbox)

    def step(self, slot: int, inbox: Inbox) -> Decisions:
        """Decide one slot. Slots come in order, from 0."""
        if self.sounding:
            self.sounding.receive(inbox.srs)
        received = self._receive_reports(slot, inbox.reports)
        for feedback in inbox.harq:
            self.adapter.acknowledge(feedback)
        for data in inbox.data:
            self.buffers.waiting += data.bits
            if len(data.new_ues):
                self._connect(data.new_ues)

        readiness, state = self._scheduler_input(slot)
        sectors, streams, symbols = self._schedule(state)
        scheduled = scheduled_csi(streams, state.csi, state.corrections)
        if len(sectors):
            beams = self._precoder(scheduled)
            predictions = predict_sinr(
                streams, scheduled.estimates, beams, state.csi, state.corrections
            )
        else:
            beams = scheduled.estimates.astype(np.complex64)
            predictions = np.zeros(streams.shape, PREDICTION)
        assignment = self.adapter.assign(slot, streams, predictions, symbols, state.rank)
        rates = assignment.forecasts["rate"]
        self.average_rate += (rates - self.average_rate) / self.config.window

        orders = self._order(slot, (self.buffers.waiting > 0) | self.harq.busy)
        pdsch = Pdsch(sectors, streams, beams, symbols, assignment.blocks)
        return Decisions(
            received, self.store.state, readiness, scheduled, assignment, pdsch, orders
        )

    def _order(self, slot: int, has_data: Bool) -> Orders:
        """Grant reports and soundings, given who `has_data` [ue] that is not yet delivered."""
        orders = Orders([], [], [])
        proposed = [granter.propose(slot, has_data) for granter in self.granters]
        granted = self._find_room(slot, proposed) if self._uplink else proposed
        for group, (grants, aid) in enumerate(zip(granted, self.aids, strict=True)):
            grants, precoder = aid.prepare(grants) if aid else (grants, None)
            self.granters[group].issue(grants)
            orders.grants.extend(grants)
            if precoder is not None:
                ues = np.array([grant.ue for grant in grants])
                orders.csi_rs.append(PrecodedCsiRs(grants[0].slot, group, ues, precoder))
                self._charge(orders.csi_rs[-1])
        if self.sounding and (srs := self.sounding.grant(slot, has_data | self._always_active)):
            orders.srs.append(srs)
        return orders

    def _find_room(self, slot: int, proposed: list[list[UplinkGrant]]) -> list[list[UplinkGrant]]:
        """Each group's grants that the uplink has room for, with their resources."""
        assert self._uplink is not None
        fitted = iter(self._uplink.fit(slot, [grant for grants in proposed for grant in grants]))
        granted: list[list[UplinkGrant]] = [[] for _ in proposed]
        for group, grants in enumerate(proposed):
            for grant in grants:
                if (with_room := next(fitted)) is None:
                    self.granters[group].postpone(grant)
                else:
                    granted[group].append(with_room)
        return granted

    def _charge(self, csi_rs: PrecodedCsiRs) -> None:
        """Spread the cost of precoded CSI-RS over a report period, as that of the common one is."""
        config = self.config
        period = config.reports[csi_rs.group].schedule.period
        counts = np.bincount(config.cells.sector[csi_rs.ues], minlength=len(self._symbols))
        cost = counts * (config.precoded_symbols[csi_rs.group] / period)
        for slot in range(csi_rs.slot, csi_rs.slot + period):
            self._pilot_costs[slot] = self._pilot_costs.get(slot, 0) + cost

    def _connect(self, ues: Int) -> None:
        """`ues` are new users, with no CSI and no history."""
        self.store.drop(ues)
        self.outer_loop.reset(ues)
        self.average_rate[ues] = 0
        if self.sounding:
            self.sounding.reset(ues)
        for granter, receiver in zip(self.granters, self.receivers, strict=True):
            granter.reset(ues)
            receiver.references.reset(ues.tolist())

    def _receive_reports(self, slot: int, arrived: list[Transmission]) -> dict[int, Received]:
        """Take each group's reports into the store, and bring the store up to `slot`."""
        received = {}
        for group, (granter, receiver) in enumerate(
            zip(self.granters, self.receivers, strict=True)
        ):
            if grants := granter.answers_due(slot):
                own = [one for one in arrived if one.ue in grants]
                received[group] = outcome = receiver.receive(grants, own)
                if outcome.csi is not None:
                    granter.review_cqi(outcome.csi.ues, outcome.csi.cqi, grants)
                if self.config.reports[group].trigger_slots:
                    for ue in grants.keys() - (outcome.csi.ues.tolist() if outcome.csi else ()):
                        granter.timing.missed(ue, grants[ue].slot)
                has_memory = self._codecs[group].has_memory
                for ue, grant in grants.items():
                    if grant.with_wideband or has_memory:  # It was to send a reference.
                        granter.acknowledge(ue, receiver.references.ack(ue, grant.slot))
        self.store.expire(slot)
        for receiver in self.receivers:
            receiver.advance(slot)
        return received

    def _scheduler_input(self, slot: int) -> tuple[Int, SchedulerInput]:
        """Each UE's readiness, and all that the scheduler needs."""
        config, csi, state = self.config, self.store.csi, self.store.state
        waiting, busy = self.buffers.waiting, self._always_busy.copy()
        readiness, rank = np.empty(len(state), np.int8), state["rank"].copy()
        _check_readiness(state, self.harq.upcoming, waiting, config.cells.sector, readiness, busy)
        self.outer_loop.predict(busy, rank, (slot + 1 - state["measured"]) / self._usual_age)
        reserved, max_layers = self._unreserved.copy(), len(config.symbols) - 1
        symbols, alone = self._symbols, config.symbols[1]
        if (cost := self._pilot_costs.pop(slot, None)) is not None:
            symbols = np.maximum(symbols - cost[:, None], _LEAST_DATA_SHARE * symbols)
            alone = symbols[config.cells.sector, 1]
        return readiness, SchedulerInput(
            slot=slot,
            sectors=busy.nonzero()[0],
            csi=csi,
            corrections=self.outer_loop.corrections,
            rank=rank,
            eligible=readiness == _ELIGIBLE,
            average_rate=self.average_rate,
            demand=waiting / alone,
            reserved=reserved,
            reserved_layers=self.harq.reserve(csi.snr, rank, max_layers, reserved),
            symbols=symbols,
            max_layers=max_layers,
            top_rate=config.link.top_rate,
        )

    def _schedule(self, state: SchedulerInput) -> tuple[Int, Int, Real]:
        """The sectors that transmit, their streams, and a layer's data symbols on each subband."""
        sectors, streams = state.sectors, self._scheduler(state)
        symbols = np.empty(streams.shape[:2])
        silent, widest = _data_symbols(sectors, streams, state.symbols, symbols)
        if silent:
            kept = np.flatnonzero((streams[:, :, 0] != NOBODY).any(axis=1))
            sectors, streams, symbols = sectors[kept], streams[kept], symbols[kept]
        return sectors, np.ascontiguousarray(streams[:, :, :widest]), symbols


@compiled
def _data_symbols(sectors: Int, streams: Int, table: Real, symbols: Real) -> tuple[int, int]:
    """Fill `symbols` [row, subband] from `table` [sector, streams].

    Gives the number of `sectors` without any of `streams`, and the most on a subband, or 1.
    """
    silent, widest = 0, 1
    for row in range(len(sectors)):
        most = 0
        for subband in range(streams.shape[1]):
            count = 0
            for ue in streams[row, subband]:
                count += ue != NOBODY
            symbols[row, subband], most = table[sectors[row], count], max(most, count)
        silent, widest = silent + (most == 0), max(widest, most)
    return silent, widest


_ELIGIBLE, _NO_DATA, _NO_CSI, _CQI_OUT_OF_RANGE, _NO_HARQ_PROCESS = map(int, Readiness)


@compiled
def _check_readiness(
    state: Records, upcoming: Records, waiting: Real, sector: Int, readiness: Int, busy: Bool
) -> None:
    """Fill `readiness` [ue], and mark each sector that has an eligible UE in `busy`."""
    for ue in range(len(state)):
        retransmission_due = upcoming[ue]["attempt"] > 1
        if waiting[ue] <= 0 and not retransmission_due:
            readiness[ue] = _NO_DATA
        elif state[ue]["measured"] == NO_SLOT:
            readiness[ue] = _NO_CSI
        elif not state[ue]["reachable"]:
            readiness[ue] = _CQI_OUT_OF_RANGE
        elif upcoming[ue]["attempt"] == 0:
            readiness[ue] = _NO_HARQ_PROCESS
        else:
            readiness[ue], busy[sector[ue]] = _ELIGIBLE, True
