"""What the NR encoders share: their input, their batching, and how they rank candidates.

Searches run in single precision, which is ample and twice as fast. A tie goes to the lower index.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from fddsim.base.errors import InputError
from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.nr.codebook.base import NrCodebook


class NrEncoder(Encoder):
    """Fits the columns w of a precoder to the target t, the conjugate of the channel.

    The conjugate is wanted because a user receives h^T w.
    """

    _BLOCK = 1600
    """Precoders searched at once: enough to hide NumPy's overhead, and still in cache."""

    def __init__(self, codebook: NrCodebook) -> None:
        self._shape = codebook.intervals, codebook.layers, codebook.subbands, codebook.panel.ports

    def encode(self, channel: Complex, wideband: Sequence[Values]) -> list[Values]:
        """Each user's report, for `channel` [user, (interval,) (layer,) subband, antenna]."""
        intervals, layers, subbands, ports = self._shape
        axes = {name: n for name, n in (("interval", intervals), ("layer", layers)) if n > 1}
        if tuple(n for n in channel.shape[1:] if n != 1) != tuple(n for n in self._shape if n != 1):
            raise InputError(
                f"this scheme takes one channel row per {' and '.join(axes) or 'user'}: expected "
                f"[{', '.join(['user', *axes])}, subband, antenna] of shape "
                f"{(len(channel), *axes.values(), subbands, ports)}, got {channel.shape}. "
                "Give such a channel, or set the scheme's options to match it."
            )
        rows = channel.reshape(len(channel), *self._shape).swapaxes(1, 2)
        step = max(1, self._BLOCK // (intervals * layers * subbands))
        reports = []
        for start in range(0, len(rows), step):
            target = rows[start : start + step].astype(np.complex64, order="C")
            np.conjugate(target, out=target)
            reports += self._search(target.reshape(len(target), layers, -1, ports))
        return reports

    @abstractmethod
    def _search(self, target: Complex) -> list[Values]:
        """The reports for `target` [user, layer, interval and subband, port], single precision."""


# Channels are at unit norm, so anything below this is zero but for rounding.
_NEGLIGIBLE = np.float32(1e-12)


def inverse(x: Real) -> Real:
    """1/x for x >= 0, held low enough that a product with it cannot overflow."""
    result: Real = 1 / np.maximum(x, _NEGLIGIBLE)
    return result


def phasors(turns: Real) -> Complex:
    """exp(2j*pi*turns) in single precision, several times as fast as the complex exponential."""
    angles = np.float32(2 * np.pi) * turns.astype(np.float32, copy=False)
    result = np.empty(angles.shape, np.complex64)
    result.real, result.imag = np.cos(angles), np.sin(angles)
    return result


def turns(values: Complex) -> Real:
    """The phases of `values` in turns, from -1/2 to 1/2."""
    result: Real = np.angle(values) / np.float32(2 * np.pi)
    return result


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
