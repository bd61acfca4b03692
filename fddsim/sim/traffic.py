"""The data that arrives for UEs: endless, or as files."""

from collections import deque
from typing import NamedTuple, Protocol

import numpy as np

from fddsim.messages.control import NewData
from fddsim.phy.vectors import Real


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


class Traffic(Protocol):
    """Makes files, and sees them finish."""

    offered_bits: float
    """Of the files so far."""

    def arrivals(self, slot: int) -> NewData | None:
        """What arrives in `slot`, if anything does."""

    def deliver(self, slot: int, bits: Real) -> list[File]:
        """Count `bits` [ue] received in `slot`, and give the files that they finish."""

    def unfinished(self, end: int) -> list[File]:
        """The files still open at the start of slot `end`, with the bits served so far."""


class FullBuffers:
    """There are no files, since the base stations' queues never run dry."""

    offered_bits = 0.0

    def arrivals(self, slot: int) -> None:
        return None

    def deliver(self, slot: int, bits: Real) -> list[File]:
        return []

    def unfinished(self, end: int) -> list[File]:
        return []


class FileTraffic:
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
        self._bits = 8.0 * file_bytes
        self._per_slot = per_second * slot_ms / 1000
        self._slot_ms = slot_ms
        self._rng = rng
        self._open: list[deque[int]] = [deque() for _ in range(users)]
        self._received = np.zeros(users)
        self.offered_bits = 0.0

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
