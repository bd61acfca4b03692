"""Reading an array through the names of its axes: any part, or a bounded sample of its users."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fddsim.base.errors import InputError
from fddsim.channel.files.axes import FREQUENCY, LINK, PARTS, SPACE, UNUSED, Axes
from fddsim.channel.files.stored import Stored, Values, join_parts, join_polar
from fddsim.phy.vectors import Bool, Complex, squared

_GROUPS = (PARTS, LINK, ("time",), ("rx", UNUSED), FREQUENCY, SPACE)


@dataclass(frozen=True)
class Labelled:
    """An array whose axes have names."""

    stored: Stored
    axes: Axes
    cell: int | None = None
    """Which entry of the axis `cell` is read. With None, each link to a cell counts as a user."""

    @property
    def users(self) -> int:
        return self.axes.size(*self._user_names)

    @property
    def _user_names(self) -> tuple[str, ...]:
        return LINK if self.cell is None else ("user",)

    def read(
        self, users: slice, times: slice, rx: int | None = None, points: range | None = None
    ) -> Values:
        """[user, time, rx, frequency, antenna]. An axis of size 1 stands for all its entries.

        Several user axes count as one, the first slowest. `rx` and `points` keep only the first
        so many receive antennas and those points of the frequency axis.
        """
        shape = self.axes.shape
        index = [slice(0, size) for size in shape]
        if self.axes.size("time") > 1:
            index[self.axes.names.index("time")] = times
        for place in self.axes.places("rx") if rx else ():
            index[place] = slice(0, min(rx or 1, shape[place]))
        for place in self.axes.places(*FREQUENCY):
            index[place] = slice(points.start, points.stop) if points else index[place]
        if self.cell is not None and self.axes.size("cell") > 1:
            index[self.axes.names.index("cell")] = slice(self.cell, self.cell + 1)
        places = [place for place in self.axes.places(*self._user_names) if shape[place] > 1]
        if not places:
            return self._arranged(index)
        parts = []
        for box in _boxes(users.start, users.stop, [shape[place] for place in places]):
            for place, part in zip(places, box, strict=True):
                index[place] = part
            parts.append(self._arranged(index))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _arranged(self, index: list[slice]) -> Values:
        values = self._box(index)
        groups = [list(self.axes.places(*group)) for group in _GROUPS]
        groups[-1].sort(key=lambda place: SPACE.index(self.axes.names[place]))  # NR's port order.
        sizes = [math.prod(values.shape[place] for place in group) for group in groups]
        values = values.transpose([place for group in groups for place in group]).reshape(sizes)
        kind = self.axes.name_among(PARTS)
        if kind is None:
            whole: Values = values[0]
            return whole
        if kind == "complex":
            return join_parts(values[0], values[1])
        return join_polar(values[0], values[1], degrees=kind == "polar_deg")

    def _box(self, index: list[slice]) -> Values:
        """Part of the array with its flattened axes unfolded. Only the slowest of each is cut."""
        outer, inner, shape, parts = [], [], [], iter(index)
        for _, *faster in self.axes.factors:
            slowest, step = next(parts), math.prod(faster)
            outer.append(slice(slowest.start * step, slowest.stop * step))
            inner += [slice(None), *(next(parts) for _ in faster)]
            shape += [slowest.stop - slowest.start, *faster]
        return self.stored.read(tuple(outer)).reshape(shape)[tuple(inner)]


def _boxes(start: int, stop: int, sizes: list[int]) -> list[list[slice]]:
    """The few boxes of a grid that hold its entries start to stop, counted with the last fastest.

    >>> _boxes(2, 9, [4, 3]) == [[slice(0, 1), slice(2, 3)], [slice(1, 3), slice(0, 3)]]
    True
    """
    inner = math.prod(sizes[1:])
    boxes = []
    while start < stop:
        row, within = divmod(start, inner)
        rows = 0 if within else (stop - start) // inner
        if rows:
            boxes.append([slice(row, row + rows), *(slice(0, size) for size in sizes[1:])])
            start += rows * inner
        else:
            end = min(inner, within + stop - start)
            boxes += [[slice(row, row + 1), *box] for box in _boxes(within, end, sizes[1:])]
            start += end - within
    return boxes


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
