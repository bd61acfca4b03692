"""How long a sweep will take, from short runs of a few of its combinations."""

import math
import random
import sys
import time
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import kernels_loaded
from fddsim.base.errors import InputWarning
from fddsim.base.progress import Progress, progress_bar, silent
from fddsim.base.text_files import user_path
from fddsim.base.text_tables import lay_out
from fddsim.sim.scenario import Scenario
from fddsim.sim.simulation import Simulation
from fddsim.sweeps.plan import Combination
from fddsim.sweeps.study_file import StudySource
from fddsim.sweeps.sweeping import Sweep
from fddsim.sweeps.varied import RATE, TARGET

_SAMPLES = (12, 24)
"""The fewest and the most. Between these, a study gets one for each value that it varies."""
_SLOTS = 41
"""The first slot, in which every UE reports, and two of the usual wideband periods."""
_FILE_SLOTS = 20
"""Files are made smaller until they last about so long, which still spans a few reports."""
_FILE_LIVES = 6
"""The slots of a sample with files, in the lifetimes of a file."""
_ENOUGH_FILES = 40
_MOST_REPEATS = 10
_HIGHEST_RATE = 10_000
_USUAL_SE = 3.0
"""Bit/s/Hz, for a first guess at the lifetime of a file."""
_TRIALS = 1.5
"""The rates that a search rejects for each target, on average."""


@dataclass(frozen=True, repr=False)
class DryRun:
    """The size of a sweep, and the time of the runs that its folder still lacks."""

    values: dict[str, int]
    """How many values each varied key has."""
    seeds: int
    runs: int
    stored: int
    new: int
    workers: int
    cpu_seconds: float | None
    """Of the new runs and the trials for utilisations. None if every sampled run fails."""
    max_seeds: int | None
    max_cpu_seconds: float | None
    """The same if a precision adds seeds up to `max_seeds`. None if it cannot add any."""

    def lines(self) -> list[tuple[str, str]]:
        """The rows of the table that `fddsim sweep --dry-run` prints."""
        rows = [(key, counted(count, "value")) for key, count in self.values.items()]
        more = f", and up to {self.max_seeds} for the precision" if self.max_seeds else ""
        rows += [("Seeds", f"{self.seeds}{more}")]
        rows += [("Runs", runs_text(self.runs, self.stored, self.new))]
        if self.cpu_seconds is None:
            cause = "unknown, because the sampled runs fail. The sweep will give their causes"
            return [*rows, ("Time", cause)]
        rows.append(("Time", self._time(self.cpu_seconds)))
        if self.max_cpu_seconds is not None:
            rows.append((f"With {self.max_seeds} seeds", self._time(self.max_cpu_seconds)))
        return rows

    def __repr__(self) -> str:
        return "\n".join(lay_out([], self.lines(), "", 80))

    def _time(self, seconds: float) -> str:
        shared = f", or {_duration(seconds / self.workers)} on {self.workers} workers"
        return f"about {_duration(seconds)} on one core" + shared * (self.workers > 1)


def dry_run(
    study: StudySource,
    out: str | Path | None = None,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
) -> DryRun:
    """Check a study, count its runs and estimate their time, as `fddsim sweep --dry-run` does.

    The runs that the folder `out` already holds are left out of the time. Nothing is written.

    >>> import fddsim
    >>> fddsim.dry_run({"seeds": 3, "set": {"slots": 10}, "vary": {"link.snr_db": [0, 20]}}).runs
    6
    """
    with TemporaryDirectory() as empty, progress_bar("Timing", progress) as progress:
        return estimate(Sweep(study, user_path(empty if out is None else out), workers), progress)


def estimate(work: Sweep, progress: Progress = silent) -> DryRun:
    """The dry run of `work`."""
    study, precision = work.plan.study, work.plan.study.analysis.precision
    new = [(run.combination, 1.0) for run in work.pending]
    new += [(one, _TRIALS * len(study.seeds)) for one in work.loads.open_baselines()]
    further = work.further_runs()
    combinations = list({id(one): one for one, _ in new + further}.values())
    costs = _costs(work, combinations, progress)
    seconds = most = None
    if costs is not None:
        by_id = dict(zip(map(id, combinations), costs, strict=True))
        seconds = float(sum(count * by_id[id(one)] for one, count in new))
        most = seconds + sum(count * by_id[id(one)] for one, count in further) if further else None
    return DryRun(
        values={key: len(values) for key, values in study.vary.items()},
        seeds=len({run.seed for run in work.plan.runs}),
        **work.counts,
        workers=work.workers,
        cpu_seconds=seconds,
        max_seeds=precision.max_seeds if precision and further else None,
        max_cpu_seconds=most,
    )


def counted(number: int, noun: str) -> str:
    """A number with its noun, in the plural where that is due."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def runs_text(runs: int, stored: int, new: int) -> str:
    """How many of a sweep's runs are new."""
    return f"{counted(runs, 'run')}: {stored:,} stored before, {new:,} new"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"


def _costs(work: Sweep, every: Sequence[Combination], progress: Progress) -> list[float] | None:
    """The processor time of a run of each combination, or None if every sample fails.

    Each varied key's value is taken to multiply the time by a factor of its own. The factors are
    fitted to the samples, which take the values in turn.
    """
    if not every:
        return []
    levels = list(dict.fromkeys(level for one in every for level in one.values.items()))
    count = min(max(len(levels), _SAMPLES[0]), _SAMPLES[1], len(every))
    rates, seeds, timed = _Rates(work), work.plan.study.seeds, {}
    for done, row in enumerate(_spread(every, count)):
        try:
            scenario = rates.scenario(every[row]).replace({"seed": seeds[done % len(seeds)]})
            timed[row] = _sample(scenario).seconds
        except Exception:  # The sweep itself records a failing run, with its cause.
            continue
        finally:
            progress(done + 1, count)
    if not timed:
        return None
    has = np.array([[one.values[key] == value for key, value in levels] for one in every], float)
    slots = np.array([one.scenario.slots for one in every])
    rows, seconds = list(timed), np.array([*timed.values()])
    logs, centred = np.log(seconds / slots[rows]), has - has[rows].mean(axis=0)
    # A slight ridge gives the mean factor to a value that no sample has.
    normal = centred[rows].T @ centred[rows] + 0.05 * np.eye(len(levels))
    fitted = slots * np.exp(centred @ np.linalg.solve(normal, centred[rows].T @ logs))
    return [float(one) for one in fitted * seconds.sum() / fitted[rows].sum()]


def _spread(every: Sequence[Combination], count: int) -> list[int]:
    """The positions of `count` combinations that take each key's values about equally often."""
    left = random.Random(0).sample(range(len(every)), min(len(every), 2000))
    used, chosen = Counter[object](), []
    for _ in range(count):
        row = min(left, key=lambda row: sum(used[level] for level in every[row].values.items()))
        used.update(every[row].values.items())
        left.remove(row)
        chosen.append(row)
    return chosen


class _Rates:
    """Rough arrival rates for the utilisations whose search has not ended."""

    def __init__(self, work: Sweep) -> None:
        self._loads = work.loads
        self._full_load = cache(self._find_full_load)

    def scenario(self, combination: Combination) -> Scenario:
        baseline = self._loads.open_baseline(combination)
        if baseline is None:
            return combination.scenario
        rate = self._full_load(baseline.scenario.model_dump_json()) * combination.values[TARGET]
        return combination.scenario.replace({RATE: min(rate, _HIGHEST_RATE)})

    @staticmethod
    def _find_full_load(baseline: str) -> float:
        """The rate for a utilisation of 1, if that were in proportion to it as it is near 0.5."""
        scenario = Scenario.model_validate_json(baseline)
        rate = scenario.traffic.files_per_second or 1.0
        for _ in range(5):
            utilisation = _sample(scenario.replace({RATE: min(rate, _HIGHEST_RATE)})).utilisation
            rate *= 0.5 / max(utilisation, 0.05) if utilisation < 0.9 else 0.25
            if 0.25 < utilisation < 0.75:
                break
        return 2 * rate


class _Sample(NamedTuple):
    seconds: float
    """Of the whole run."""
    utilisation: float
    files: int


def _sample(scenario: Scenario) -> _Sample:
    """The mean of short runs of `scenario`: one, or as many as it takes to meet some files."""
    short, samples = _shortened(scenario), list[_Sample]()
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        for repeat in range(1 if scenario.traffic.model == "full-buffer" else _MOST_REPEATS):
            loaded, one = _code_loaded(), short.replace({"seed": short.seed ^ repeat << 20})
            sample = _timed(one, scenario.slots)
            # The first run of its kind imports and compiles, which a worker does only once.
            samples.append(sample if _code_loaded() == loaded else _timed(one, scenario.slots))
            if sum(sample.files for sample in samples) >= _ENOUGH_FILES:
                break
    return _Sample(*np.mean(samples, axis=0).tolist())


def _shortened(scenario: Scenario) -> Scenario:
    """The first slots of a run, or with files a likeness of it that takes fewer slots.

    A slot's cost follows the number of open files, which takes hundreds of slots to build up.
    Files that are k times as small and as frequent give the same load in a kth of the slots.
    """
    traffic, carrier = scenario.traffic, scenario.carrier
    if traffic.model == "full-buffer":
        return scenario.replace({"slots": min(_SLOTS, scenario.slots), "warmup_slots": 0})
    life = 8 * traffic.file_bytes / (_USUAL_SE * carrier.bandwidth_mhz * 1e3 * carrier.slot_ms)
    slots = min(_FILE_LIVES * _FILE_SLOTS, scenario.slots)
    fastest = _HIGHEST_RATE / max(traffic.files_per_second, 1e-9)
    pace = max(min(life / _FILE_SLOTS, scenario.slots / slots, fastest), 1)
    return scenario.replace(
        {
            "slots": slots,
            "warmup_slots": slots // 3,
            "traffic.file_bytes": math.ceil(traffic.file_bytes / pace),
            RATE: min(traffic.files_per_second * pace, _HIGHEST_RATE),
        }
    )


def _timed(short: Scenario, slots: int) -> _Sample:
    """Run `short`, and take the rest of so many `slots` to be like those after its warm-up."""
    marks = [time.process_time()]
    simulation = Simulation(short, cores=1)
    with simulation.using_cores():
        marks += [time.process_time() for _ in simulation]
    later = np.diff(marks)[max(short.warmup_slots, 1) :].tolist() or [0.0]
    seconds = marks[-1] - marks[0] + fmean(later) * (slots - short.slots)
    summary = simulation.summary()
    return _Sample(max(seconds, 1e-4), summary.utilisation or 0, summary.files_arrived)


def _code_loaded() -> int:
    return len(sys.modules) + kernels_loaded()
