"""Which slots a report's intervals stand for."""

import numpy as np

from fddsim.phy.vectors import Int

HISTORY = 16
"""The measurements that a UE keeps, unless it is told otherwise."""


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
