"""The data at the base stations: each UE's queue, and its sixteen HARQ processes, as arrays."""

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.messages.control import BLOCK, HARQ_PROCESSES, NOBODY
from fddsim.phy.vectors import Bool, Int, Real, Records

FREE, WAITING = -1, -2
"""A process holds no block, or one without an answer. From 0 up, it is due since that slot."""


class Buffers:
    """Queues in bits. Full buffers never run dry, and offer whatever is taken from them."""

    def __init__(self, users: int, full: bool) -> None:
        self.full = full
        self.waiting = np.full(users, np.inf if full else 0.0)
        self.taken = 0.0
        self.dropped = 0.0

    def take(self, bits: Real) -> None:
        """Remove `bits` [ue]."""
        self.waiting -= bits
        self.taken += float(bits.sum())

    def give_up(self, bits: Real) -> None:
        """`bits` [ue] failed for good. A file's bytes queue again, as RLC would have it."""
        if self.full:
            self.dropped += float(bits.sum())
        else:
            self.waiting += bits


class Harq:
    """Keeps each block until it is acknowledged or has failed `max_transmissions` times."""

    def __init__(self, sector: Int, subbands: int, max_transmissions: int) -> None:
        """`sector` [ue] is each UE's serving sector."""
        users = len(sector)
        self._sector, self._max_transmissions = sector, max_transmissions
        self._blocks = np.zeros((users, HARQ_PROCESSES), BLOCK)
        self._subbands = np.zeros((users, HARQ_PROCESSES, subbands), bool)
        self._status = np.full((users, HARQ_PROCESSES), FREE)
        self.upcoming = np.zeros(users, BLOCK)
        """[ue]: the block that is due again, with its next attempt, or else a free process with
        attempt 1. The attempt is 0 while all sixteen wait for answers."""
        self.upcoming["attempt"] = 1
        self.busy = np.zeros(users, bool)
        """[ue]: who has a block that waits for an acknowledgement or a retransmission."""

    @property
    def bits_in_flight(self) -> float:
        """The data of those blocks."""
        return float(self._blocks["bits"].sum(where=self._status != FREE))

    def reserve(self, snr: Real, rank: Int, max_layers: int, reserved: Int) -> Int:
        """Put each due block on its former subbands in `reserved` [sector, subband, UE in turn].

        Only those with an `snr` [ue, subband] count. Gives [ue]: its layers, or 0 if none is due.
        """
        layers = np.zeros(len(rank), np.int64)
        _reserve(
            self.upcoming, self._subbands, self._sector, snr, rank, max_layers, reserved, layers
        )
        return layers

    def send(self, blocks: Records, held: Bool) -> None:
        """`blocks` [ue] go out on the subbands `held` [ue, subband]."""
        _send(blocks, held, self._blocks, self._subbands, self._status, self.upcoming, self.busy)

    def answer(self, slot: int, blocks: Records, received: Real) -> Real | None:
        """[ue]: any bits given up, now that `received` bits of the `blocks` of `slot` arrived."""
        lost, limit = np.zeros(len(blocks)), self._max_transmissions
        processes = self._blocks, self._status, self.upcoming, self.busy
        return lost if _answer(slot, limit, blocks, received, lost, *processes) else None


@compiled
def _reserve(
    upcoming: Records,
    former: Bool,
    sector: Int,
    snr: Real,
    rank: Int,
    max_layers: int,
    reserved: Int,
    layers: Int,
) -> None:
    for ue in range(len(upcoming)):
        if upcoming[ue]["attempt"] < 2:
            continue
        layers[ue], own = min(upcoming[ue]["layers"], rank[ue]), sector[ue]
        for subband in range(reserved.shape[1]):
            if former[ue, upcoming[ue]["process"], subband] and snr[ue, subband] > 0:
                place, total = 0, layers[ue]
                while place < reserved.shape[2] and reserved[own, subband, place] != NOBODY:
                    total += layers[reserved[own, subband, place]]
                    place += 1
                if place < reserved.shape[2] and total <= max_layers:
                    reserved[own, subband, place] = ue


@compiled
def _send(
    blocks: Records,
    held: Bool,
    kept: Records,
    subbands: Bool,
    status: Int,
    upcoming: Records,
    busy: Bool,
) -> None:
    for ue in range(len(blocks)):
        if blocks[ue]["attempt"]:
            process = blocks[ue]["process"]
            kept[ue, process], status[ue, process] = blocks[ue], WAITING
            for subband in range(held.shape[1]):
                subbands[ue, process, subband] = held[ue, subband]
            busy[ue] = _set_upcoming(ue, kept, status, upcoming)


@compiled
def _answer(
    slot: int,
    limit: int,
    blocks: Records,
    received: Real,
    lost: Real,
    kept: Records,
    status: Int,
    upcoming: Records,
    busy: Bool,
) -> bool:
    any_lost = False
    for ue in range(len(blocks)):
        block = blocks[ue]
        if block["attempt"]:
            failed = received[ue] < block["bits"]
            status[ue, block["process"]] = slot if failed and block["attempt"] < limit else FREE
            if failed and block["attempt"] == limit:
                lost[ue], any_lost = block["bits"], True
            busy[ue] = _set_upcoming(ue, kept, status, upcoming)
    return any_lost


@compiled
def _set_upcoming(ue: int, kept: Records, status: Int, upcoming: Records) -> bool:
    """Set `upcoming[ue]` to the block that has been due longest. Says if any process is in use."""
    due = free = -1
    busy = False
    for process in range(HARQ_PROCESSES - 1, -1, -1):
        if status[ue, process] == FREE:
            free = process
            continue
        busy = True
        if status[ue, process] >= 0 and (due < 0 or status[ue, process] < status[ue, due]):
            due = process
    if due >= 0:
        upcoming[ue] = kept[ue, due]
        upcoming[ue]["attempt"] += 1
    else:
        upcoming[ue]["attempt"], upcoming[ue]["process"] = 1 if free >= 0 else 0, free
    return busy
