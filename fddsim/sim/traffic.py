"""The data that arrives for UEs: endless, or as files."""

from collections import deque
from typing import NamedTuple

import numpy as np

from fddsim.messages.control import NOBODY, NewData, ServingCells
from fddsim.phy.vectors import Bool, Real


class File(NamedTuple):
    """A row of the log of files."""

    ue: int
    arrival_slot: int
    delay_ms: float
    """From its arrival to its last byte, or to the end of the run."""
    throughput_mbps: float
    bits: float
    """What was received of it."""
    finished: bool


class Traffic:
    """Full buffers: there are no files, since the base stations' queues never run dry."""

    files_delayed = 0
    """The files that have had to wait before they could reach a base station."""

    def __init__(self, users: int) -> None:
        self.offered_bits = 0.0
        """Of the files so far."""
        self.connected: Bool = np.ones(users, bool)
        """[ue]: who is in the network. It changes in place."""

    @property
    def held_back_bits(self) -> float:
        """Of the files that are still waiting to reach a base station."""
        return 0.0

    def arrivals(self, slot: int) -> NewData | None:
        """What reaches the base stations in `slot`, if anything does."""
        return None

    def deliver(self, slot: int, bits: Real) -> list[File]:
        """Count `bits` [ue] received in `slot`, and give the files that they finish."""
        return []

    def unfinished(self, end: int) -> list[File]:
        """The files still open at the start of slot `end`, with the bits served so far."""
        return []


class FileTraffic(Traffic):
    """FTP model 3: files of one size reach each UE as a Poisson process.

    A file is finished when its UE has received all the bytes up to its end.
    """

    def __init__(
        self,
        users: int,
        file_bytes: int,
        per_second: float,
        slot_ms: float,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(users)
        self._bits = 8.0 * file_bytes
        self._per_slot = per_second * slot_ms / 1000
        self._slot_ms = slot_ms
        self._rng = rng
        self._open: list[deque[int]] = [deque() for _ in range(users)]
        self._received = np.zeros(users)

    def arrivals(self, slot: int) -> NewData | None:
        counts = self._rng.poisson(self._per_slot, len(self._open))
        if not counts.any():
            return None
        for user in np.flatnonzero(counts):
            self._open[user].extend([slot] * int(counts[user]))
        self.offered_bits += self._bits * int(counts.sum())
        return NewData(counts * self._bits)

    def deliver(self, slot: int, bits: Real) -> list[File]:
        self._received += bits
        finished = []
        for user in np.flatnonzero(self._received >= self._bits).tolist():
            while self._received[user] >= self._bits:
                self._received[user] -= self._bits
                finished.append(self._file(user, self._open[user].popleft(), slot + 1, self._bits))
        return finished

    def unfinished(self, end: int) -> list[File]:
        return [
            self._file(user, arrival, end, 0.0 if queued else float(self._received[user]))
            for user, arrivals in enumerate(self._open)
            for queued, arrival in enumerate(arrivals)
        ]

    def _file(self, user: int, arrival: int, end: int, bits: float) -> File:
        delay_ms = (end - arrival) * self._slot_ms
        return File(user, arrival, delay_ms, bits / delay_ms / 1e3, bits, bits == self._bits)


class NewUserTraffic(FileTraffic):
    """FTP model 1: files reach each sector as a Poisson process, and each brings a new user.

    The sector's UEs stand for the places that users can have, and take the files in turn. A place
    is free again `pause` slots after its file, when no message of its last user is still under
    way. A file for which no place is free waits for one, and that time counts in its delay.
    """

    def __init__(
        self,
        cells: ServingCells,
        file_bytes: int,
        per_second: float,
        slot_ms: float,
        rng: np.random.Generator,
        pause: int,
    ) -> None:
        super().__init__(len(cells.sector), file_bytes, per_second, slot_ms, rng)
        self.connected[:] = False
        self._pause = pause
        sectors = np.flatnonzero(cells.members[:, 0] != NOBODY).tolist()
        self._turns = [deque(cells.ues_of(sector).tolist()) for sector in sectors]
        self._leaving: dict[int, list[int]] = {}
        self._waiting: list[tuple[int, list[int]]] = []
        """The files without a place: each one's arrival, and its places in order of preference."""

    def arrivals(self, slot: int) -> NewData | None:
        if freed := self._leaving.pop(slot, None):
            self.connected[freed] = False
        counts = self._rng.poisson(self._per_slot, len(self._turns))
        for sector in np.flatnonzero(counts).tolist():
            for _ in range(counts[sector]):
                # The turn moves on even if the place is taken, so all schemes meet the same users.
                self._waiting.append((slot, list(self._turns[sector])))
                self._turns[sector].rotate(-1)
                self.offered_bits += self._bits
        if not self._waiting or not (freed or counts.any()):
            return None
        waiting, self._waiting, new = self._waiting, [], []
        for arrival, places in waiting:
            ue = next((place for place in places if not self.connected[place]), None)
            if ue is None:
                self._waiting.append((arrival, places))
                self.files_delayed += arrival == slot
            else:
                self.connected[ue] = True
                self._open[ue].append(arrival)
                new.append(ue)
        if not new:
            return None
        return NewData(np.bincount(new, minlength=len(self._open)) * self._bits, np.array(new))

    def deliver(self, slot: int, bits: Real) -> list[File]:
        finished = super().deliver(slot, bits)
        if finished:
            self._leaving[slot + self._pause] = [file.ue for file in finished]
        return finished

    def unfinished(self, end: int) -> list[File]:
        waiting = [self._file(places[0], arrival, end, 0.0) for arrival, places in self._waiting]
        return super().unfinished(end) + waiting

    @property
    def held_back_bits(self) -> float:
        return len(self._waiting) * self._bits
