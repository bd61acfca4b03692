"""Choosing among levels and candidates for a batch of users. A tie goes to the lower index."""

from typing import Any, TypeVar

import numpy as np

from fddsim.phy.vectors import Int, Real
from fddsim.schemes.nr.encoder.single import inverse

# Scores that differ by less than this share are equal but for single-precision rounding.
_TIE = 1e-6

Arrays = TypeVar("Arrays", bound=tuple[Any, ...])
"""A named tuple of arrays [user, candidate, ...]."""


def best(scores: Real, axis: int = -1) -> Int:
    """The index of the highest of the non-negative `scores`."""
    index: Int = np.argmax(scores >= scores.max(axis, keepdims=True) * (1 - _TIE), axis)
    return index


def leaders(scores: Real, count: int) -> Int:
    """The indices [..., count] of the highest of the non-negative `scores`, best first."""
    steps = np.rint(scores * inverse(scores.max(axis=-1, keepdims=True, initial=0)) / (4 * _TIE))
    steps[steps <= 0] = 0
    return falling(steps.astype(np.float32, copy=False))[..., :count]


def falling(values: Real) -> Int:
    """The order of the single-precision `values` >= 0, from the largest down.

    Their bits rise with them, so one plain sort of integers does the work of a stable argsort.
    """
    keys = np.arange(values.shape[-1]) - (values.view(np.int32).astype(np.int64) << 32)
    keys.sort()
    order: Int = keys & 0xFFFFFFFF
    return order


def nearest(values: Real, levels: Real) -> Int:
    """The index of the nearest of the rising `levels`."""
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, values)


def survivors(scores: Real, count: int) -> tuple[Int, Int]:
    """The index of each user's best `count` candidates, by `scores` [user, candidate, layer]."""
    return np.arange(len(scores))[:, None], leaders(scores.sum(axis=-1), count)


def take(arrays: Arrays, index: tuple[Int, Int]) -> Arrays:
    """Each of `arrays` at `index`."""
    return type(arrays)(*(array[index] for array in arrays))


def keep_better(old: Arrays, new: Arrays) -> Arrays:
    """`old`, updated in place wherever `new` has the higher score. The score is the first array."""
    better = new[0] > old[0] * (1 + _TIE)
    for kept, offered in zip(old, new, strict=True):
        kept[better] = offered[better]
    return old
