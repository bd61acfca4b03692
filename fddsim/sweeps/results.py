"""A sweep's table as means and paired gains over seeds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from fddsim.offline import intervals
from fddsim.phy.vectors import Real
from fddsim.sweeps.study_file import RATE, TARGET, baseline_position, series_key, value_text

Point: TypeAlias = tuple[int, ...]
"""A combination: the position of its value in the list of each varied key."""


class Mean(NamedTuple):
    """A mean over `seeds` runs, and the half-width of its 95% interval, which needs two."""

    value: float
    half_width: float | None
    seeds: int


@dataclass(frozen=True)
class Metric:
    """A column of the table, times `scale`, and over the column `per` if there is one."""

    column: str
    name: str
    unit: str
    scale: float = 1.0
    per: str | None = None
    highest: float = math.inf
    """No metric is negative, and none exceeds this."""
    short: str = ""
    """The name in a narrow table, if it needs another."""

    @property
    def title(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def heading(self) -> str:
        return self.short or self.title

    @property
    def phrase(self) -> str:
        """The name within a sentence."""
        return self.name[0].lower() + self.name[1:]

    def of(self, row: Mapping[str, Any]) -> float | None:
        part, whole = row.get(self.column), row.get(self.per) if self.per else 1
        return None if part is None or not whole else float(self.scale * part / whole)


THROUGHPUT = Metric("throughput_mbps", "Cell throughput", "Mbit/s", short="Cell (Mbit/s)")
EDGE = Metric("p5_throughput_mbps", "5th-percentile user", "Mbit/s", short="5% user (Mbit/s)")
UPT = Metric("upt_mean_mbps", "Mean UPT", "Mbit/s")
UPT_EDGE = Metric("upt_p5_mbps", "5th-percentile UPT", "Mbit/s", short="5% UPT (Mbit/s)")
FILES = Metric("file_throughput_mbps", "File throughput", "Mbit/s")
UTILISATION = Metric("utilisation", "Utilisation", "%", 100, highest=100, short="RU (%)")
BITS = Metric("bits_per_report", "Report size", "bits", short="Bits")
SGCS = Metric("sgcs", "SGCS", "", highest=1)
UPLINK = Metric("uplink_kbps", "Uplink bit rate", "kbit/s", short="Uplink (kbit/s)")
DISTORTION = Metric("distortion", "CSI distortion", "", highest=1)
SPECTRAL_EFFICIENCY = Metric("sum_se", "Spectral efficiency", "bit/s/Hz")
RANK = Metric("rank", "Rank", "layers per user")
BLER = Metric("bler", "Block errors", "% of first tries", 100, highest=100)
FIRST_LAYER = Metric("first_layer_sgcs", "SGCS of the first layer", "", highest=1, short="SGCS")
_FAIRNESS = Metric("jain_index", "Jain's index", "0 to 1", highest=1)
_OF_FILES = (
    UPT,
    UPT_EDGE,
    Metric("upt_p50_mbps", "Median UPT", "Mbit/s"),
    UTILISATION,
    FILES,
    Metric("file_delay_ms", "File delay", "ms"),
)
_OF_ANY_TRAFFIC = (
    THROUGHPUT,
    EDGE,
    SPECTRAL_EFFICIENCY,
    _FAIRNESS,
    Metric("streams_per_subband", "Streams", "per subband"),
    RANK,
    SGCS,
    FIRST_LAYER,
    DISTORTION,
    Metric("csi_age", "CSI age", "slots"),
    BLER,
    BITS,
    UPLINK,
    Metric("reports_lost", "Reports lost", "% of sent", 100, "reports_sent", 100),
    Metric("reports_rejected", "Reports rejected", "% of sent", 100, "reports_sent", 100),
)


class Results:
    """The runs of a sweep by combination and seed. A failed run has no figures."""

    def __init__(self, table: pa.Table, varied: list[str]) -> None:
        self.rows: list[dict[str, Any]] = table.to_pylist()
        self._varied = varied + [RATE] * (TARGET in varied)
        values = {key: list(dict.fromkeys(row[key] for row in self.rows)) for key in varied}
        self.values = {key: listed for key, listed in values.items() if len(listed) > 1}
        """The values of each key that has several, in the study's order."""
        self.keys = list(self.values)
        self.series = series_key(values)
        """The key whose values are compared."""
        self._runs: dict[Point, dict[int, dict[str, Any]]] = {}
        self._first: dict[Point, dict[str, Any]] = {}
        places = {key: {value: n for n, value in enumerate(values[key])} for key in self.keys}
        for row in self.rows:
            point = tuple(places[key][row[key]] for key in self.keys)
            self._first.setdefault(point, row)
            runs = self._runs.setdefault(point, {})
            if row["error"] is None:
                runs[row["seed"]] = row

    @property
    def points(self) -> list[Point]:
        return list(self._runs)

    @cached_property
    def seeds(self) -> int:
        """The study's number of seeds, whether or not their runs finished."""
        return len({row["seed"] for row in self.rows})

    @cached_property
    def has_files(self) -> bool:
        """Whether the traffic is FTP: files arrived, and no run carried data without one."""
        busy = [row for row in self.rows if row["files_arrived"] or row["throughput_mbps"]]
        return bool(busy) and all(row["files_arrived"] for row in busy)

    @cached_property
    def metrics(self) -> list[Metric]:
        """The metrics that apply to this sweep, the leading ones first."""
        every = _OF_FILES + _OF_ANY_TRAFFIC if self.has_files else _OF_ANY_TRAFFIC + _OF_FILES
        found = [m for m in every if m is THROUGHPUT or any(map(m.of, self.rows))]
        # With files, a user's share of the traffic mostly counts the files that reached it.
        idle = [EDGE, _FAIRNESS] if self.has_files else []
        idle += [] if any(row["files_arrived"] for row in self.rows) else [UTILISATION]
        idle += [] if any((row.get("rank") or 1) > 1 for row in self.rows) else [RANK, FIRST_LAYER]
        return [m for m in found if m not in idle + [DISTORTION] * (SGCS in found)]

    @property
    def leading(self) -> list[Metric]:
        """The throughputs by which to judge: as users perceive them if there are files."""
        # The tables of version 1 have no UPT.
        choices = [[UPT, UPT_EDGE], [FILES]] * self.has_files + [[THROUGHPUT, EDGE]]
        return next(listed for listed in choices if listed[0] in self.metrics)

    def is_numeric(self, key: str) -> bool:
        return all(type(value) in (int, float) for value in self.values[key])

    def text(self, key: str, position: int) -> str:
        value = self.values[key][position]
        return f"{100 * value:g}%" if key == TARGET else value_text(value)

    def position(self, point: Point) -> int:
        """Which of the series' values a point has."""
        return 0 if self.series is None else point[self.keys.index(self.series)]

    def label(self, point: Point) -> str:
        """The point's value of the series, or else its scheme."""
        return self.text(self.series, self.position(point)) if self.series else self.scheme(point)

    def scheme(self, point: Point) -> str:
        return str(self._first[point]["scheme"])

    def setting(self, point: Point) -> dict[str, Any]:
        """The value of each varied key, and the arrival rate if it was searched for."""
        return {key: self._first[point][key] for key in self._varied}

    def seeds_at(self, point: Point) -> int:
        """How many of a point's runs finished."""
        return len(self._runs[point])

    def find_baseline(self, name: str | None) -> int:
        """The position of `name` among the values of `series`. By default it is the first."""
        return baseline_position(self.values, name)

    def means(self, metric: Metric) -> dict[Point, Mean]:
        """The mean at each point that has a figure."""
        samples = {point: self._samples(metric, point) for point in self._runs}
        return {point: _mean(np.array([*s.values()])) for point, s in samples.items() if s}

    def gains(self, metric: Metric, baseline: int) -> dict[Point, Mean]:
        """The percentage gain at each point over the baseline's, on the seeds that both have."""
        if self.series is None:
            return {}
        place, gains = self.keys.index(self.series), {}
        for point in self._runs:
            ours = self._samples(metric, point)
            theirs = self._samples(metric, (*point[:place], baseline, *point[place + 1 :]))
            pairs = np.array([(ours[seed], theirs[seed]) for seed in ours if seed in theirs])
            if len(pairs) and pairs[:, 1].mean() > 0:
                gains[point] = _mean(intervals.gain(pairs[:, 0], pairs[:, 1]))
        return gains

    def _samples(self, metric: Metric, point: Point) -> dict[int, float]:
        figures = {seed: metric.of(row) for seed, row in self._runs.get(point, {}).items()}
        return {seed: figure for seed, figure in figures.items() if figure is not None}


def _mean(samples: Real) -> Mean:
    if len(samples) == 1:
        return Mean(float(samples[0]), None, 1)
    estimate = intervals.mean(samples)
    return Mean(estimate.value, estimate.high - estimate.value, estimate.count)
