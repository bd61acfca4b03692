"""The CSI of a scheme with memory, which keeps moving until the next usable report."""

from collections.abc import Sequence

import numpy as np

from fddsim.base.errors import ReportError
from fddsim.bs.chains import OutOfStepError, StationChains
from fddsim.bs.csi_store import USED, Arrival, CsiStore
from fddsim.bs.memory import StationMemory
from fddsim.bs.settings import FeedbackSettings
from fddsim.messages.frame import Transmission
from fddsim.messages.recovery import Receipt
from fddsim.phy.vectors import Bool, Complex, Int, unit
from fddsim.schemes.chain.codebook import ChainCodebook, Held

_MOST_INTERVALS = 5


class ChainStore(CsiStore):
    """Holds the estimates for one period of use, and works out the next where a report fails."""

    def __init__(
        self, codebook: ChainCodebook, settings: FeedbackSettings, users: int, memory: StationMemory
    ) -> None:
        period = codebook.period
        length = -(-period // _MOST_INTERVALS)
        starts = np.arange(0, period, length)
        middles = (starts + np.minimum(starts + length, period) - 1) / 2
        self._moving = codebook.looking((settings.delay - settings.lead + middles) / period, length)
        super().__init__(self._moving, settings.cqi, users, memory)
        self._schedule, self._expiry = settings.schedule, settings.expiry
        self._chains = StationChains(codebook, settings.chain_recovery)
        self._in_use: dict[int, Held] = {}
        self._overdue = np.zeros(users, np.int64)
        """[user]: the whole periods by which the estimates have been moved on."""

    def receive(self, transmissions: Sequence[Transmission]) -> list[str]:
        verdicts, parsed = [USED] * len(transmissions), []
        for position, transmission in enumerate(transmissions):
            arrival = self._check(position, transmission)
            if not isinstance(arrival, Arrival):
                verdicts[position] = arrival
                continue
            try:
                report = self._chains.receive(arrival.ue, arrival.slot, arrival.payload)
            except ReportError as error:
                verdicts[position] = (
                    "out of step" if isinstance(error, OutOfStepError) else "invalid"
                )
            else:
                parsed.append((arrival, report))
        if parsed:
            self._update(parsed, verdicts)
        for arrival, _ in parsed:
            if verdicts[arrival.position] == USED and (held := self._chains.newest(arrival.ue)):
                self._in_use[arrival.ue], self._overdue[arrival.ue] = held, 0
        return verdicts

    def receipts(self, slot: int, reporting: Bool) -> dict[int, Receipt]:
        senders = self._schedule.subband_senders(slot)
        return self._chains.receipts((ue for ue in senders if reporting[ue]), slot)

    def at(self, elapsed: Int) -> Complex:
        moving = self._moving
        periods = elapsed // moving.period
        for ue in np.flatnonzero((periods > self._overdue) & (elapsed < self._expiry)).tolist():
            if held := self._in_use.get(ue):
                moved = moving.estimates(held.states, held.rank, moving.ahead + periods[ue])
                # An estimate that has faded to nothing is held where it was.
                np.copyto(self.estimates[ue], unit(moved), where=moved.any(axis=-1, keepdims=True))
                self._overdue[ue] = periods[ue]
        return super().at(elapsed - self._overdue * moving.period)
