"""A sweep's table as means and paired gains over seeds."""

import json
import re
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from fddsim.offline import intervals
from fddsim.phy.vectors import Real
from fddsim.schemes.spec import split_spec
from fddsim.sweeps import metrics
from fddsim.sweeps.analysis import Analysis, read_analysis
from fddsim.sweeps.metrics import Metric
from fddsim.sweeps.precision import widening
from fddsim.sweeps.varied import (
    RATE,
    TARGET,
    baseline_position,
    describe_values,
    position_of,
    series_key,
    value_text,
)

METADATA = b"fddsim"
"""Under this name a table's metadata holds the description of its study, as JSON."""
WARNING_SEPARATOR = " | "
"""Between a run's warnings, in the column `warning`."""

Point: TypeAlias = tuple[int, ...]
"""A combination: the position of its value in the list of each varied key."""


class Mean(NamedTuple):
    """A mean over `seeds` runs, and the half-width of its 95% interval, which needs two."""

    value: float
    half_width: float | None
    seeds: int


class Results:
    """The runs of a sweep by combination and seed. A failed run has no figures."""

    def __init__(self, table: pa.Table) -> None:
        self.description: dict[str, Any] = json.loads(table.schema.metadata[METADATA])
        self.analysis: Analysis = read_analysis(self.description.get("analysis", {}))
        self.rows: list[dict[str, Any]] = table.to_pylist()
        varied = self.description["varied"]
        self._varied = varied + [RATE] * (TARGET in varied)
        self.every_value = {key: list(dict.fromkeys(r[key] for r in self.rows)) for key in varied}
        self.values = {key: listed for key, listed in self.every_value.items() if len(listed) > 1}
        """The values of each key that has several, in the study's order."""
        self.keys = list(self.values)
        self.series = series_key(self.values)
        """The key whose values are compared."""
        self._rows: dict[Point, list[dict[str, Any]]] = {}
        places = {key: {value: n for n, value in enumerate(self.values[key])} for key in self.keys}
        self.row_points = [tuple(places[key][row[key]] for key in self.keys) for row in self.rows]
        """The point of each row."""
        for point, row in zip(self.row_points, self.rows, strict=True):
            self._rows.setdefault(point, []).append(row)

    @property
    def points(self) -> list[Point]:
        return list(self._rows)

    @cached_property
    def seeds(self) -> int:
        """The study's largest number of seeds, whether or not their runs finished."""
        return len({row["seed"] for row in self.rows})

    @cached_property
    def has_files(self) -> bool:
        """Whether the traffic is FTP: files arrived, and no run carried data without one."""
        busy = [row for row in self.rows if row["files_arrived"] or row["throughput_mbps"]]
        return bool(busy) and all(row["files_arrived"] for row in busy)

    @cached_property
    def metrics(self) -> list[Metric]:
        """The metrics that apply to this sweep, the leading ones first."""
        m = metrics
        every = m.OF_FILES + m.OF_ANY_TRAFFIC if self.has_files else m.OF_ANY_TRAFFIC + m.OF_FILES
        found = [one for one in every if one is m.THROUGHPUT or any(map(one.of, self.rows))]
        # With files, a user's share of the traffic mostly counts the files that reached it.
        idle = [m.EDGE, m.FAIRNESS] if self.has_files else []
        if not any(row["files_arrived"] for row in self.rows):
            idle.append(m.UTILISATION)
        if not any((row.get("rank") or 1) > 1 for row in self.rows):
            idle += [m.RANK, m.FIRST_LAYER]
        if m.SGCS in found:
            idle.append(m.DISTORTION)
        return [one for one in found if one not in idle]

    @property
    def leading(self) -> list[Metric]:
        """The throughputs by which to judge: as users perceive them if there are files."""
        # The tables of version 1 have no UPT.
        of_files = [[metrics.UPT, metrics.UPT_EDGE], [metrics.FILES]] if self.has_files else []
        choices = [*of_files, [metrics.THROUGHPUT, metrics.EDGE]]
        return next(listed for listed in choices if listed[0] in self.metrics)

    def is_numeric(self, key: str) -> bool:
        return all(type(value) in (int, float) for value in self.every_value[key])

    def text(self, key: str, position: int) -> str:
        value = self.every_value[key][position]
        return f"{100 * value:g}%" if key == TARGET else value_text(value)

    def position(self, point: Point, key: str | None = None) -> int:
        """Which of a key's values a point has. By default the key is the series."""
        key = key or self.series
        return point[self.keys.index(key)] if key in self.keys else 0

    def positions(self, point: Point, without: Collection[str | None]) -> dict[str, int]:
        """The position of the point's value of each key, `without` some."""
        return {key: n for key, n in zip(self.keys, point, strict=True) if key not in without}

    def label(self, point: Point) -> str:
        """The point's value of the series, or else its scheme."""
        return self.text(self.series, self.position(point)) if self.series else self.scheme(point)

    def scheme(self, point: Point) -> str:
        return str(self._rows[point][0]["scheme"])

    def family(self, point: Point) -> str:
        """The name of the point's scheme, without its options."""
        return split_spec(self.scheme(point))[0]

    def setting(self, point: Point) -> dict[str, Any]:
        """The value of each varied key, and the arrival rate if it was searched for."""
        return {key: self._rows[point][0][key] for key in self._varied}

    def rate_unit(self, point: Point) -> str:
        """What the arrival rate counts. Only the tables of version 3 can have FTP model 1."""
        model = self.setting(point).get("traffic.model", self.description.get("traffic"))
        return f"files/s per {'sector' if model == 'ftp1' else 'user'}"

    def seeds_at(self, point: Point) -> int:
        """How many of a point's runs finished."""
        return sum(row["error"] is None for row in self._rows[point])

    def total(self, column: str, point: Point) -> int:
        """The sum of a count over the point's runs."""
        return sum(row.get(column) or 0 for row in self._rows[point])

    def warned_at(self, point: Point) -> int:
        """How many of a point's runs warned."""
        return sum(bool(row.get("warning")) for row in self._rows[point])

    def warnings(self) -> list[str]:
        """Each kind of warning once: the first run's text, and how many more runs gave it."""
        kinds: dict[str, list[tuple[dict[str, Any], str]]] = {}
        for row in self.rows:
            for text in filter(None, (row.get("warning") or "").split(WARNING_SEPARATOR)):
                kinds.setdefault(re.sub(r"\d[\d,. ]*", "", text), []).append((row, text))
        found = []
        for (row, text), *others in kinds.values():
            values = describe_values({key: row[key] for key in [*self.every_value, "seed"]})
            more = f", and likewise in {len(others):,} more of the {len(self.rows):,} runs"
            found.append(f"with {values}{more if others else ''}: {text}")
        return found

    def find_baseline(self, name: str | None) -> int:
        """The position of `name` among the values of `series`. By default it is the study's."""
        return baseline_position(
            self.values, self.description.get("baseline") if name is None else name
        )

    def is_judged(self, point: Point) -> bool:
        """Whether the study's precision applies to the point's gains."""
        return self.has_added_seeds(point) and self._is_at(point, [self.series or ""])

    def has_added_seeds(self, point: Point) -> bool:
        """Whether the precision sets the point's seeds. All compared values share theirs."""
        others = [key for key in self.keys if key != self.series]
        return self.analysis.precision is not None and self._is_at(point, others)

    def means(self, metric: Metric) -> dict[Point, Mean]:
        """The mean at each point that has a figure."""
        samples = {point: [*self.samples(metric, point).values()] for point in self._rows}
        return {p: self.mean(np.array(found), p) for p, found in samples.items() if found}

    def gains(self, metric: Metric, baseline: int) -> dict[Point, Mean]:
        """The percentage gain at each point over the baseline's, on the seeds that both have."""
        if self.series is None:
            return {}
        place, gains = self.keys.index(self.series), {}
        for point in self._rows:
            base = (*point[:place], baseline, *point[place + 1 :])
            ours, theirs = self.paired([(metric, point), (metric, base)])
            if len(theirs) and theirs.mean() > 0:
                gains[point] = self.mean(intervals.gain(ours, theirs), point)
        return gains

    def samples(self, metric: Metric, point: Point) -> dict[int, float]:
        """The figure of each of the point's runs that has one, by seed."""
        figures = {row["seed"]: metric.of(row) for row in self._rows.get(point, [])}
        return {seed: figure for seed, figure in figures.items() if figure is not None}

    def paired(self, wanted: Sequence[tuple[Metric, Point]]) -> Real:
        """[wanted, seed]: some figures at some points, on the seeds that all of them have."""
        found = [self.samples(metric, point) for metric, point in wanted]
        seeds = [seed for seed in found[0] if all(seed in one for one in found)]
        return np.array([[one[seed] for seed in seeds] for one in found])

    def mean(self, samples: Real, point: Point) -> Mean:
        """The mean of a point's `samples`, one for each seed."""
        if len(samples) == 1:
            return Mean(float(samples[0]), None, 1)
        estimate = intervals.mean(samples)
        factor = widening(estimate.count) if self.has_added_seeds(point) else 1
        return Mean(estimate.value, factor * (estimate.high - estimate.value), estimate.count)

    def _is_at(self, point: Point, keys: list[str]) -> bool:
        return all(self.position(point, key) in self._at[key] for key in keys if key in self._at)

    @cached_property
    def _at(self) -> dict[str, list[int]]:
        at = self.analysis.precision.at if self.analysis.precision else {}
        return {key: [position_of(self.every_value, key, name) for name in at[key]] for key in at}
