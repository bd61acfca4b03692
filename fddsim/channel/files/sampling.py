"""A bounded sample of a file's users, under one naming of its axes."""

import math
from collections.abc import Callable

import numpy as np

from fddsim.base.errors import InputError
from fddsim.channel.files.axes import FREQUENCY, SPACE
from fddsim.channel.files.labelled import Labelled
from fddsim.channel.files.stored import Values
from fddsim.phy.vectors import Bool, Complex, squared

_ENTRIES = 1 << 19
_LARGEST_SNAPSHOT = 1 << 22
_RUNS = 4
_MOST_RUNS = 64
_NULL_POWER = 0.01


def sample_of(array: Labelled, users: int, points: range | None = None, steps: int = 2) -> Complex:
    """[user, snapshot, frequency, antenna] of up to `users` users who are not zero.

    A snapshot is one of the first two receive antennas at one of `steps` time steps.
    """
    axes = array.axes
    each = min(2, axes.size("rx")) * axes.size(*SPACE)
    each *= len(points) if points else axes.size(*FREQUENCY)
    if each > _LARGEST_SNAPSHOT:
        raise InputError(f"one snapshot of {each:,} values is too large to sample. Save less.")
    steps = min(steps, max(1, _ENTRIES // each))
    times = np.unique(np.linspace(0, axes.size("time") - 1, steps).astype(int)).tolist()

    def read(who: slice) -> Values:
        return np.concatenate([array.read(who, slice(t, t + 1), 2, points) for t in times], axis=1)

    return spread_users(read, array.users, min(users, max(1, _ENTRIES // each // len(times))))


def spread_users(read: Callable[[slice], Values], users: int, wanted: int) -> Complex:
    """Up to `wanted` of the `users` that `read` gives as [user, time, rx, frequency, antenna].

    They come in a few runs from all over the file, because a ray tracer's neighbours are alike
    and are often all blocked. Values that are not finite become zero.
    """
    length = users if users <= wanted else math.ceil(wanted / _RUNS)
    runs = math.ceil(users / length)
    # The bits of a counter, reversed, visit the file ever more finely.
    fractions = (int(f"{n:06b}"[::-1], 2) / _MOST_RUNS for n in range(_MOST_RUNS))
    parts: list[Complex] = []
    for run in dict.fromkeys(int(fraction * runs) for fraction in fractions):
        with np.errstate(all="ignore"):
            part = read(slice(run * length, min(users, (run + 1) * length))).astype(np.complex128)
        part[~np.isfinite(part)] = 0
        part = part.reshape(len(part), -1, *part.shape[-2:])
        parts.append(part[part.any(axis=(1, 2, 3))])
        if sum(map(len, parts)) >= wanted:
            break
    return np.concatenate(parts)[:wanted]


def at_unit_peak(sample: Complex) -> Complex:
    """The users of `sample` [user, ...] who are not zero, each scaled so that its peak is 1."""
    peak = np.abs(np.ascontiguousarray(sample).view(np.float64)).max(axis=(1, 2, 3), keepdims=True)
    kept = peak.ravel() > np.finfo(float).tiny
    scaled: Complex = sample[kept] * (1 / peak[kept])
    return scaled


def live_carriers(sample: Complex) -> Bool:
    """[frequency]: false for a carrier that is null for every user of `sample`.

    A measured null holds noise. Among four or more users, 20 dB below the others is null too.
    """
    powers = squared(at_unit_peak(sample)).sum(axis=(1, 3))
    if not len(powers):
        return np.ones(sample.shape[2], bool)
    share = _NULL_POWER if len(powers) >= 4 else 0
    live: Bool = (powers > share * np.quantile(powers, 0.9, axis=1, keepdims=True)).any(axis=0)
    return live
