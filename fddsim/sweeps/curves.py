"""Curves through a sweep's points: the lines of a study's plots, and gains at equal overhead."""

import math
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fddsim.offline import intervals
from fddsim.sweeps.analysis import FAMILY, EqualOverhead, Plot
from fddsim.sweeps.metrics import Metric, metric_of
from fddsim.sweeps.results import Mean, Point, Results
from fddsim.sweeps.varied import CASE, SCHEME, position_of


def front(
    points: Iterable[Point], cost: Mapping[Point, Mean], worth: Mapping[Point, Mean]
) -> list[Point]:
    """By rising `cost`, the points whose `worth` exceeds that of all cheaper ones."""
    kept: list[Point] = []
    known = [point for point in points if point in cost and point in worth]
    for point in sorted(known, key=lambda point: (cost[point].value, -worth[point].value)):
        if not kept or worth[point].value > worth[kept[-1]].value:
            kept.append(point)
    return kept


def curve_members(results: Results, equal: EqualOverhead, baseline: int) -> list[int]:
    """The positions in the series of the values that make up the baseline's curve."""
    series = results.series or ""
    if equal.baselines:
        return sorted({position_of(results.values, series, name) for name in equal.baselines})
    if series not in (CASE, SCHEME):
        return [baseline]
    families = {results.position(point): results.family(point) for point in results.points}
    return [position for position, family in families.items() if family == families[baseline]]


def gains_at_equal_overhead(
    results: Results, metric: Metric, equal: EqualOverhead, baseline: int
) -> dict[Point, Mean]:
    """The percentage gain at each point over the baseline's curve, at the point's own overhead.

    The curve joins the baseline's `front` by lines that are straight in the logarithm of the
    overhead, and stays level from there to its costliest point. Beyond its ends there is no gain.
    """
    overhead, members = metric_of(equal.overhead), curve_members(results, equal, baseline)
    cost = {point: mean for point, mean in results.means(overhead).items() if mean.value > 0}
    worth = results.means(metric)
    settings: dict[tuple[int, ...], list[Point]] = {}
    for point in filter(worth.__contains__, cost):
        held = results.positions(point, [results.series, *equal.along])
        settings.setdefault(tuple(held.values()), []).append(point)
    gains = {}
    for points in settings.values():
        own = [point for point in points if results.position(point) in members]
        corners = front(own, cost, worth)
        for point in points:
            at = cost[point].value
            if not own or point in own:
                continue
            if not cost[corners[0]].value <= at <= max(cost[one].value for one in own):
                continue
            between = (pair for pair in pairwise(corners) if at <= cost[pair[1]].value)
            ends = next(between, (corners[-1], corners[-1]))
            if gain := _gain_between(results, metric, overhead, point, ends):
                gains[point] = gain
    return gains


def _gain_between(
    results: Results, metric: Metric, overhead: Metric, point: Point, ends: tuple[Point, Point]
) -> Mean | None:
    """The gain over the line between two `ends`, with an interval from the paired seeds."""
    figures = results.paired([(m, one) for m in (metric, overhead) for one in (point, *ends)])
    if not figures.size or min(figures[3:].mean(axis=1)) <= 0:
        return None
    (ours, low, high), costs = figures[:3], figures[3:]
    at, start, end = np.log(costs.mean(axis=1))
    theirs = low
    if end > start:
        share = (at - start) / (end - start)
        # Overheads differ between seeds too. To first order, that moves the reading along the line.
        shift = np.array([1, share - 1, -share]) @ (costs / costs.mean(axis=1, keepdims=True))
        theirs = low + share * (high - low) + shift * (high - low).mean() / (end - start)
    return results.mean(intervals.gain(ours, theirs), point) if theirs.mean() > 0 else None


class Line(NamedTuple):
    """A line of a plot, in the `panel` of that position, at one value of each `held` key."""

    name: str
    panel: int
    held: dict[str, int]
    points: list[Point]


class Curves:
    """The lines of a study's `plot`. `best` and `front` judge by the leading throughput."""

    def __init__(self, results: Results, plot: Plot) -> None:
        self.results, self.plot = results, plot
        self.y = results.leading[0] if plot.y is None else metric_of(plot.y)
        self.x = None if plot.x in results.every_value else metric_of(plot.x)
        """None if x is a varied key."""
        self.xs = self._of_key(plot.x) if self.x is None else results.means(self.x)
        self.ys = results.means(self.y)
        roles = [plot.x, plot.panels, *plot.along, *plot.best]
        self.line_keys = [] if isinstance(plot.lines, dict) else list(plot.lines)
        """The keys, or FAMILY, whose values name a line."""
        has_series = isinstance(plot.lines, dict) or {FAMILY, results.series} & {*plot.lines}
        if results.series and not has_series and results.series not in roles:
            by_family = self.x is not None and results.series in (CASE, SCHEME)
            self.line_keys.insert(0, FAMILY if by_family else results.series)
        shown = [results.series, *roles, *self.line_keys]
        self.held = [key for key in results.keys if key not in shown]
        """The keys that the plot does not show. Each of their values has lines of its own."""
        groups: dict[tuple[Any, ...], list[Point]] = {}
        for point in filter(self.ys.__contains__, self.xs):
            panel = results.position(point, plot.panels) if plot.panels else 0
            held = tuple(results.position(point, key) for key in self.held)
            for name in self._names(point):
                groups.setdefault((name, panel, held), []).append(point)
        worth = results.means(results.leading[0])
        self.lines = [
            Line(name, panel, dict(zip(self.held, held, strict=True)), self._kept(points, worth))
            for (name, panel, held), points in groups.items()
        ]

    def _of_key(self, key: str) -> dict[Point, Mean]:
        results = self.results
        values = results.every_value[key]
        places = values if results.is_numeric(key) else range(len(values))
        return {p: Mean(places[results.position(p, key)], None, 1) for p in results.points}

    def _names(self, point: Point) -> list[str]:
        results = self.results
        if isinstance(self.plot.lines, dict):
            values, series = results.values, results.series or ""
            return [
                name
                for name, members in self.plot.lines.items()
                if results.position(point) in [position_of(values, series, m) for m in members]
            ]
        parts = []
        for key in self.line_keys:
            text = results.family(point) if key == FAMILY else self.value_text(point, key)
            is_plain = key in (FAMILY, CASE, SCHEME) or len(self.line_keys) == 1
            parts.append(text if is_plain else f"{key} = {text}")
        return [", ".join(parts) or results.family(point)]

    def value_text(self, point: Point, key: str) -> str:
        """The point's value of a varied key."""
        return self.results.text(key, self.results.position(point, key))

    def _kept(self, points: list[Point], worth: Mapping[Point, Mean]) -> list[Point]:
        """The line's best points, from left to right. At a key's value it has only one."""
        rivals: dict[Any, list[Point]] = {}
        for point in points:
            rest = tuple(self.results.positions(point, self.plot.best).values())
            rivals.setdefault(rest if self.x else self.xs[point].value, []).append(point)
        best = [
            max(group, key=lambda point: worth[point].value if point in worth else -math.inf)
            for group in rivals.values()
        ]
        if self.plot.front:
            return front(best, self.xs, worth)
        return sorted(best, key=lambda point: self.xs[point].value)
