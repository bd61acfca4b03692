"""A sweep's answer, laid out as the table of a 3GPP RAN1 contribution.

Each block holds the compared cases or schemes at one setting of the other keys, such as one
utilisation. A row gives the bits, the SGCS, and the mean and 5th-percentile throughput with their
gains over the baseline.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from fddsim.schemes.spec import split_spec
from fddsim.sweeps.results import (
    BITS,
    FIRST_LAYER,
    SGCS,
    UPLINK,
    UTILISATION,
    Mean,
    Metric,
    Point,
    Results,
)
from fddsim.sweeps.study_file import CASE, RATE, SCHEME, TARGET


class Column(NamedTuple):
    """A metric's means, or its percentage gains."""

    metric: Metric
    means: dict[Point, Mean]
    is_gain: bool = False

    @property
    def heading(self) -> str:
        return "Gain (%)" if self.is_gain else self.metric.heading

    @property
    def name(self) -> str:
        """The column's name in comparison.csv."""
        return self.metric.column + "_gain_percent" * self.is_gain


class Block(NamedTuple):
    """The rows at one setting, which `title` names if there are several."""

    title: str
    points: list[Point]


class Comparison:
    """The table of `results`, with gains over the value of the series at `baseline`."""

    def __init__(self, results: Results, baseline: int) -> None:
        self._results, self.baseline = results, baseline
        shown = [BITS if BITS in results.metrics else UPLINK]
        # The mean over all layers would also follow the mix of ranks.
        shown += [FIRST_LAYER if FIRST_LAYER in results.metrics else SGCS]
        shown += [UTILISATION] * results.has_files
        self.columns = [Column(m, results.means(m)) for m in shown if m in results.metrics]
        for metric in results.leading:
            self.columns.append(Column(metric, results.means(metric)))
            if gains := results.gains(metric, baseline):
                self.columns.append(Column(metric, gains, is_gain=True))
        groups: dict[Point, list[Point]] = {}
        for point in results.points:
            groups.setdefault(tuple(self._held(point).values()), []).append(point)
        self.blocks = [Block(self._title(points[0]), points) for points in groups.values()]

    @property
    def headings(self) -> list[str]:
        """Those of the labels and of each column."""
        series = self._results.series
        first = {CASE: "Case", SCHEME: "Scheme", None: "Scheme"}.get(series) or str(series)
        return [first, *(column.heading for column in self.columns)]

    @property
    def note(self) -> str:
        """How to read the table."""
        seeds = max(map(self._results.seeds_at, self._results.points))
        parts = [f"Means over {seeds} seeds." if seeds > 1 else "One seed."]
        if min(map(self._results.seeds_at, self._results.points)) < seeds > 1:
            parts = [f"Means over {seeds} seeds, or fewer where runs failed."]
        if any(column.is_gain for column in self.columns):
            interval = " on the same seeds, with 95% intervals" * (seeds > 1)
            parts.append(f"Gains are over {self.named(self.baseline)}{interval}.")
        if SGCS in self._results.metrics:
            what = "first layer" if FIRST_LAYER in self._results.metrics else "CSI"
            parts.append(f"Bits are a report's mean payload. SGCS is that of the {what} in use.")
        if self._results.has_files:
            parts.append("UPT is user-perceived throughput, and RU resource utilisation.")
        elif any((row.get("sectors") or 1) > 1 for row in self._results.rows):
            parts.append("A cell is one sector of the network.")
        return " ".join(parts)

    def cells(self, point: Point) -> list[str]:
        """A row as text. A gain comes with the half-width of its interval."""
        cells = [self._results.label(point)]
        for column in self.columns:
            mean = column.means.get(point)
            if column.is_gain:
                is_baseline = self._results.position(point) == self.baseline
                cells.append("" if is_baseline else gain_text(mean))
            else:
                cells.append("-" if mean is None else _figure(mean.value, column.metric))
        return cells

    def records(self) -> Iterator[dict[str, Any]]:
        """The rows with every digit, in the units of the results table's columns."""
        results = self._results
        for point in (point for block in self.blocks for point in block.points):
            record = results.setting(point) | {"seeds": results.seeds_at(point)}
            for column in self.columns:
                mean, scale = column.means.get(point), 1 if column.is_gain else column.metric.scale
                record[column.name] = mean and mean.value / scale
                record[f"{column.name}_ci95"] = mean and mean.half_width and mean.half_width / scale
            if any(column.is_gain for column in self.columns):
                record["baseline"] = results.text(results.series or "", self.baseline)
            yield record

    def finding(self) -> str:
        """Which value of the series does best, and by how much, in a sentence or two."""
        results, metric = self._results, self._results.leading[0]
        gains = results.gains(metric, self.baseline)
        # Perfect CSI is the bound, and no candidate.
        real = {p for p in gains if split_spec(results.scheme(p))[0] != "perfect"}
        rivals = [[p for p in block.points if p in real] for block in self.blocks]
        if not any(len(points) > 1 for points in rivals):
            rivals = [[p for p in block.points if p in gains] for block in self.blocks]
        best = [max(points, key=lambda p: gains[p].value) for points in rivals if len(points) > 1]
        if not best:
            return ""
        names = list(dict.fromkeys(self.named(results.position(point)) for point in best))
        base, what = self.named(self.baseline), metric.phrase
        if names == [base]:
            return f"Nothing beats the baseline, {base}, in {what}."
        low, high = (f"{pick(gains[p].value for p in best):+.0f}%" for pick in (min, max))
        span = low if low == high else f"{low} to {high}"
        bound = ", short of perfect CSI" if len(real) < len(gains) and real >= set(best) else ""
        if len(names) == 1:
            where = " at every setting" * (len(best) > 1)
            text = f"{names[0]} has the highest {what}{where}{bound}: {span} over {base}."
        else:
            listed = ", ".join(names[:3]) + " and others" * (len(names) > 3)
            text = f"The highest {what} depends on the setting ({listed}): {span} over {base}."
        return text + _caution([gains[p] for p in best if results.position(p) != self.baseline])

    def named(self, position: int) -> str:
        """A value of the series, as a sentence names it."""
        series = self._results.series or ""
        text = self._results.text(series, position)
        return text if series in (CASE, SCHEME) else f"{series} = {text}"

    def _held(self, point: Point) -> dict[str, int]:
        pairs = zip(self._results.keys, point, strict=True)
        return {key: position for key, position in pairs if key != self._results.series}

    def _title(self, point: Point) -> str:
        results, setting = self._results, self._results.setting(point)
        held = self._held(point)
        parts = [f"{key} = {results.text(key, n)}" for key, n in held.items() if key != TARGET]
        if TARGET in setting:
            load = f"{100 * setting[TARGET]:g}% utilisation, {setting[RATE]:g} files/s per user"
            parts.insert(0, load)
        return ", ".join(parts)


def gain_text(gain: Mean | None) -> str:
    """A percentage, to the digits that its interval supports.

    >>> gain_text(Mean(12.34, 0.46, 4)), gain_text(Mean(-3.2, 17.0, 2))
    ('+12.3 ± 0.5', '-3 ± 17')
    """
    if gain is None:
        return "-"
    if gain.half_width is None:
        return f"{gain.value:+z.1f}"
    digits = 1 if gain.half_width < 2.95 and abs(gain.value) < 99.95 else 0
    return f"{gain.value:+z.{digits}f} ± {gain.half_width:.{digits}f}"


def _figure(value: float, metric: Metric) -> str:
    if metric in (BITS, UTILISATION):
        return f"{value:.0f}"
    digits = 2 - math.floor(math.log10(abs(value))) if value else 0
    return f"{value:.{min(max(digits, 0), 4)}f}"


def _caution(gains: list[Mean]) -> str:
    if any(gain.half_width is None for gain in gains):
        return " One seed cannot tell a gain from chance."
    unsure = sum(gain.value <= (gain.half_width or 0) for gain in gains)
    where = f" in {unsure} of {len(gains)} settings" * (len(gains) > 1)
    return f" That may be chance{where}: the 95% interval includes zero." * bool(unsure)
