"""The base station: a function from what it has received to what it transmits."""

from collections import defaultdict
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from itertools import count
from typing import Literal, NamedTuple

import numpy as np
import simpy

from fddsim.bs.buffers import Buffers
from fddsim.bs.csi_store import CsiStore
from fddsim.bs.link_adaptation import McsLink, McsSettings, ShannonLink
from fddsim.bs.precoder import precode
from fddsim.bs.scheduler import SCHEDULERS, CellState
from fddsim.clock import Clock, Phase
from fddsim.codebooks.codebook import Codebook
from fddsim.link_tables import LinkTables
from fddsim.messages.cqi import CqiFormat
from fddsim.messages.frame import Transmission
from fddsim.messages.link import NOBODY, Acknowledgement, Grant, per_user
from fddsim.messages.schedule import ReportSchedule
from fddsim.sinr import stream_sinr
from fddsim.vectors import Complex, Int, Real


@dataclass(frozen=True)
class StationSettings:
    """What the base station is configured with. Nothing here depends on a channel."""

    users: int
    schedule: ReportSchedule
    cqi: CqiFormat
    tables: LinkTables
    delay: int
    recovery: Literal["hold", "request", "stale"]
    request_delay: int
    expiry: int
    policy: str
    max_users: int
    window: int
    regularised: bool
    full_buffer: bool
    mcs: McsSettings | None
    """None for Shannon rates."""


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
    requests: list[int]
    """The UEs asked for a new wideband report."""
    grant: Grant
    estimates: Complex
    """[subband, seat, antenna]: the CSI behind the grant's beams."""
    measured: Int
    """[user]: the slot in which the live CSI was measured, or -1 where there is none."""


class BaseStation:
    """Keeps CSI, schedules, precodes and adapts rates, from bits and acknowledgements alone."""

    def __init__(self, settings: StationSettings, codebook: Codebook) -> None:
        self.settings = settings
        self.inbox = Inbox()
        self.buffers = Buffers(settings.users, settings.full_buffer)
        self.link = (
            ShannonLink(self.buffers)
            if settings.mcs is None
            else McsLink(self.buffers, settings.tables, settings.mcs)
        )
        self._store = CsiStore(codebook, settings.cqi, settings.users, settings.recovery == "stale")
        self._scheduler = SCHEDULERS.get(settings.policy)()
        self._requested: dict[int, set[int]] = defaultdict(set)
        self._average_rate = np.zeros(settings.users)
        self._subbands = np.arange(codebook.subbands)[:, None]
        self._reported_snr = np.zeros((settings.users, codebook.subbands))
        self._in_range = np.zeros(settings.users, bool)

    def run(
        self, clock: Clock, act: Callable[[Decisions], None]
    ) -> Generator[simpy.Event, None, None]:
        """The SimPy process: once a slot, empty the inbox and pass the decisions to `act`."""
        for slot in count():
            yield clock.at(slot, Phase.SCHEDULE)
            inbox, self.inbox = self.inbox, Inbox()
            act(self.step(slot, inbox))

    def step(self, slot: int, inbox: Inbox) -> Decisions:
        """Decide one slot. Slots come in order, from 0."""
        verdicts, requests = self._take_reports(slot, inbox.reports)
        for answer in inbox.acknowledgements:
            self.link.acknowledge(answer)
        if inbox.traffic is not None:
            self.buffers.waiting += inbox.traffic
        oldest = max(slot - self.settings.delay - self.settings.expiry + 1, 0)
        measured = np.where(self._store.measured >= oldest, self._store.measured, -1)
        state = self._state(slot, measured)
        streams = self._scheduler(state)
        streams = np.where(self._store.described[streams, self._subbands], streams, NOBODY)
        estimates = self._store.estimates[streams, self._subbands]
        return Decisions(
            verdicts, requests, self._grant(state, streams, estimates), estimates, measured
        )

    def _take_reports(self, slot: int, reports: list[Transmission]) -> tuple[list[str], list[int]]:
        settings, store = self.settings, self._store
        sent = slot - settings.delay
        due = settings.schedule.wideband_senders(sent) | self._requested.pop(sent, set())
        store.expect_wideband(due, sent)
        verdicts = store.receive(reports)
        if reports:
            self._reported_snr = settings.tables.cqi_sinr[store.cqi] * store.described[:-1]
            self._in_range = store.cqi.max(axis=1) >= self.link.lowest_cqi
        if settings.recovery != "request":
            return verdicts, []
        missed = sorted(ue for ue in due if not store.in_step(ue))
        for ue in missed:
            self._requested[settings.schedule.next_subband(ue, slot + settings.request_delay)].add(
                ue
            )
        return verdicts, missed

    def _state(self, slot: int, measured: Int) -> CellState:
        has_data = (self.buffers.waiting > 0) | self.link.repeating
        eligible = (measured >= 0) & self._in_range & has_data
        reserved = np.full((len(self._subbands), self.settings.max_users), NOBODY)
        self.link.reserve(reserved, self._store.described[:-1] & eligible[:, None])
        snr = self._reported_snr * self.link.snr_factor[:, None]
        estimates = self._store.estimates[:-1]
        return CellState(
            slot, estimates, snr, eligible, self._average_rate, reserved, self.link.top_rate
        )

    def _grant(self, state: CellState, streams: Int, estimates: Complex) -> Grant:
        snr = state.snr[streams, self._subbands]
        regularisation: Real | float = 0.0
        if self.settings.regularised:
            seated = streams != NOBODY
            regularisation = seated.sum(axis=1, keepdims=True) / np.where(seated, snr, 1)
        beams = precode(estimates, regularisation)
        rates = np.minimum(
            np.log2(1 + stream_sinr(estimates[:, :, None], beams, snr)), state.top_rate
        )
        expected = per_user(streams, self.settings.users, rates)
        self._average_rate += (expected - self._average_rate) / self.settings.window
        return Grant(state.slot, streams, beams, self.link.blocks(state.slot, streams, expected))
