"""When the channel is measured, and which slots a report's intervals stand for."""

from dataclasses import dataclass

import numpy as np

from fddsim.base.errors import InputError
from fddsim.phy.vectors import Int

HISTORY = 16
"""The measurements that a UE keeps, unless it is told otherwise."""


@dataclass(frozen=True)
class CsiRs:
    """Bursts of `burst` measurements, `gap` slots apart, that end every `period` slots from 0.

    >>> CsiRs(period=20, burst=4, gap=2).latest(45, count=6).tolist()
    [18, 20, 34, 36, 38, 40]
    """

    period: int
    burst: int = 1
    gap: int = 1

    def __post_init__(self) -> None:
        if min(self.period, self.burst, self.gap) < 1:
            raise InputError("expected a CSI-RS period, burst and gap of at least 1 each.")
        if (self.burst - 1) * self.gap >= self.period:
            raise InputError(
                f"a burst of {self.burst} measurements {self.gap} slots apart does not fit in a "
                f"CSI-RS period of {self.period} slots. Lengthen the period, or shorten the burst."
            )

    def occurs(self, slots: Int) -> Int:
        """The places in `slots` of those that hold a measurement."""
        before_end = -slots % self.period
        return np.flatnonzero((before_end % self.gap == 0) & (before_end < self.burst * self.gap))

    def number(self, slots: Int) -> Int:
        """A count that rises by 1 from each measurement to the next, for those in `slots`."""
        numbers: Int = -(-slots // self.period) * self.burst - (-slots % self.period) // self.gap
        return numbers

    def latest(self, slot: int, count: int) -> Int:
        """The slots of the last `count` measurements up to `slot`, or of all if there are fewer."""
        last = slot // self.period + 1
        ends = self.period * np.arange(max(last - count, 0), last + 1)
        slots = np.subtract.outer(ends, self.gap * np.arange(self.burst)[::-1]).ravel()
        return slots[(slots >= 0) & (slots <= slot)][-count:]


def middle_slots(first: int, intervals: int, interval_slots: int, last: int | None = None) -> Int:
    """[interval]: the middle of each of the intervals that start at slot `first`.

    If the report is used up to slot `last`, the interval that holds it ends there.

    >>> middle_slots(4, 1, 1, last=8).tolist(), middle_slots(4, 4, 5).tolist()
    ([6], [6, 11, 16, 21])
    """
    starts = first + interval_slots * np.arange(intervals)
    ends = starts + interval_slots - 1
    if last is not None:
        ends[min((last - first) // interval_slots, intervals - 1)] = last
    middles: Int = (starts + ends) // 2
    return middles
