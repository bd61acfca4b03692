"""The uplink: a bit budget, loss, and errors in the real bits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from bitarray import bitarray

from fddsim.air.budget import fit_budget
from fddsim.air.loss import LossProcess
from fddsim.messages.frame import Frame, Outgoing, Transmission
from fddsim.messages.report_file import Message


class Passage(NamedTuple):
    """What the uplink did to one report."""

    message: Message
    """As sent, after any omission. A report that found no room is whole."""
    payload_bits: int
    cqi_bits: int
    crc_bits: int
    omitted_bits: int
    flipped_bits: int
    arriving: Transmission | None
    cause: str
    """Why nothing arrives, if so."""


@dataclass
class Uplink:
    """Carries reports. Their delay is the simulator's to apply."""

    frames: Mapping[str, Frame]
    budget: int | None
    losses: LossProcess
    bit_error_rate: float
    rng: np.random.Generator
    _turn: int = 0

    def carry(self, slot: int, reports: Sequence[Outgoing]) -> list[Passage]:
        """The fate of the reports sent in `slot`."""
        lengths: list[int | None] = [len(report.message.payload) for report in reports]
        if self.budget is not None:
            # The golden ratio's multiples never fall into step with the report periods.
            self._turn += 1
            first = int(self._turn * 0.6180339887 % 1 * len(reports))
            lengths = fit_budget(reports, self.frames, self.budget, first)
        lost = self.losses.lost(slot).tolist()
        return [
            self._carry(report, length, lost[report.message.ue][report.message.kind != "wideband"])
            for report, length in zip(reports, lengths, strict=True)
        ]

    def _carry(self, report: Outgoing, length: int | None, lost: bool) -> Passage:
        message, cqi, _ = report
        whole = len(message.payload)
        if length is None:
            return Passage(message, 0, 0, 0, whole, 0, None, "no room")
        if length < whole:
            message = message._replace(payload=message.payload[:length])
        blocks = self.frames[message.kind].wrap(message.payload, cqi)
        sizes = length, len(cqi), sum(map(len, blocks)) - length - len(cqi), whole - length
        if lost:
            return Passage(message, *sizes, 0, None, "uplink loss")
        flipped = sum(map(self._corrupt, blocks)) if self.bit_error_rate else 0
        arriving = Transmission(message.ue, message.slot, message.kind, blocks)
        return Passage(message, *sizes, flipped, arriving, "")

    def _corrupt(self, block: bitarray) -> int:
        """Flip each bit independently, and count the flips."""
        flips = int(self.rng.binomial(len(block), self.bit_error_rate))
        if flips:
            for position in self.rng.choice(len(block), flips, replace=False).tolist():
                block.invert(position)
        return flips
