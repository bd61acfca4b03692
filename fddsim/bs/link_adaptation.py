"""Choosing each user's transport block, and learning from the acknowledgements."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fddsim.bs.buffers import Buffers
from fddsim.link_tables import GAP, LinkTables
from fddsim.messages.link import Acknowledgement, Blocks, per_user
from fddsim.vectors import Bool, Int, Real

_STEP_DOWN_DB = 0.5
_OFFSET_RANGE_DB = (-30.0, 15.0)


@dataclass(frozen=True)
class McsSettings:
    """How blocks are sized and repeated."""

    symbols: float
    """The symbols of one subband in one slot."""
    bler_target: float
    max_transmissions: int


class ShannonLink:
    """Ideal adaptation: a stream carries log2(1 + SINR), so no rate is chosen and nothing fails."""

    top_rate = np.inf
    lowest_cqi = 0

    def __init__(self, buffers: Buffers) -> None:
        self._buffers = buffers
        self.snr_factor = np.ones(len(buffers.waiting))
        self.repeating = np.zeros(len(buffers.waiting), bool)
        self.bits_in_flight = 0.0

    def reserve(self, seats: Int, usable: Bool) -> None:
        """There are no retransmissions to seat."""

    def blocks(self, slot: int, streams: Int, expected: Real) -> Blocks:
        """Offer each seated user all that waits for it."""
        seated = per_user(streams, len(expected)) > 0
        bits = np.where(seated, self._buffers.waiting, 0)
        return Blocks(
            bits, np.full(len(bits), -1), seated.astype(np.int64), np.full(len(bits), slot)
        )

    def acknowledge(self, answer: Acknowledgement) -> None:
        """Remove what was carried from the queues."""
        self._buffers.take(answer.bits)


class _Sent(NamedTuple):
    streams: Int
    blocks: Blocks
    up: Bool
    """[user]: whether success should raise the offset."""
    down: Bool


class _Failed(NamedTuple):
    subbands: Bool
    bits: float
    mcs: int
    attempt: int
    origin: int


class McsLink:
    """MCS selection with an outer loop, and HARQ.

    The outer loop lowers a user's SNR offset by 0.5 dB on each failed first transmission, and
    raises it on each success by the step that balances that at the target error rate.
    """

    lowest_cqi = 1

    def __init__(self, buffers: Buffers, tables: LinkTables, settings: McsSettings) -> None:
        users = len(buffers.waiting)
        self._buffers = buffers
        self._tables = tables
        self._settings = settings
        self._step_up_db = _STEP_DOWN_DB * settings.bler_target / (1 - settings.bler_target)
        self._offset_db = np.zeros(users)
        self._sent: dict[int, _Sent] = {}
        self._failed: dict[int, deque[_Failed]] = {}
        self.top_rate = float(tables.top_order)
        self.snr_factor = np.full(users, 1 / GAP)
        """[user]: from the SNR that the CQI stands for to the one whose capacity is expected."""
        self.repeating = np.zeros(users, bool)
        """[user]: who has a retransmission due."""

    @property
    def bits_in_flight(self) -> float:
        """The data of the blocks that wait for an acknowledgement or a retransmission."""
        unanswered = sum(float(sent.blocks.bits.sum()) for sent in self._sent.values())
        return unanswered + sum(block.bits for queue in self._failed.values() for block in queue)

    def reserve(self, seats: Int, usable: Bool) -> None:
        """Seat each due retransmission on its former subbands, where `usable` [user, subband]."""
        if not self._failed:
            return
        taken = np.zeros(len(seats), np.int64)
        for user, queue in self._failed.items():
            subbands = np.flatnonzero(queue[0].subbands & usable[user] & (taken < seats.shape[1]))
            seats[subbands, taken[subbands]] = user
            taken[subbands] += 1

    def blocks(self, slot: int, streams: Int, expected: Real) -> Blocks:
        """A block for each seated user, whose subbands are `expected` [user] to carry so much."""
        held = per_user(streams, len(expected))
        mcs = self._tables.mcs(expected / np.maximum(held, 1))
        attempt = np.minimum(held, 1)
        origin = np.full(len(held), slot)
        new = (held > 0) & ~self.repeating
        room = self._tables.mcs_efficiency[mcs] * held * (self._settings.symbols / 8)
        room = 8 * np.maximum(np.floor(room), 1) * new
        bits = self._buffers.take(room)
        # A padded block says nothing of the offset, and at the table's ends it would only wind up.
        up = new & (bits == room) & (mcs < len(self._tables.mcs_order) - 1)
        down = new & (mcs > 0)
        for user in [user for user in self._failed if held[user]]:
            _, bits[user], mcs[user], attempt[user], origin[user] = self._failed[user].popleft()
            if not self._failed[user]:
                del self._failed[user]
                self.repeating[user] = False
        blocks = Blocks(bits, mcs, attempt, origin)
        self._sent[slot] = _Sent(streams, blocks, up, down)
        return blocks

    def acknowledge(self, answer: Acknowledgement) -> None:
        """Move the offsets, and queue each failed block for another attempt."""
        streams, blocks, up, down = self._sent.pop(answer.slot)
        failed = answer.bits < blocks.bits
        self._offset_db += np.where(failed, down * -_STEP_DOWN_DB, up * self._step_up_db)
        self._offset_db.clip(*_OFFSET_RANGE_DB, out=self._offset_db)
        self.snr_factor = 10 ** (self._offset_db / 10) / GAP
        for user in np.flatnonzero(failed).tolist():
            bits, mcs, attempt, origin = (field[user] for field in blocks)
            if attempt == self._settings.max_transmissions:
                self._buffers.give_up(user, bits)
            else:
                block = _Failed((streams == user).any(axis=1), bits, mcs, attempt + 1, origin)
                self._failed.setdefault(user, deque()).append(block)
                self.repeating[user] = True
