"""A sweep from its study to its table."""

import math
import warnings
from collections import deque
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from fddsim.base.errors import InputError, InputWarning
from fddsim.base.progress import Progress, progress_bar, silent
from fddsim.base.registry import is_collecting
from fddsim.base.text_files import user_path
from fddsim.sweeps.comparison import Comparison
from fddsim.sweeps.loads import Loads, drifted, failed_trial
from fddsim.sweeps.plan import Combination, Run, make_plan
from fddsim.sweeps.precision import next_count
from fddsim.sweeps.results import WARNING_SEPARATOR, Results
from fddsim.sweeps.store import Store
from fddsim.sweeps.study_file import StudySource, load_study
from fddsim.sweeps.table import build_table, check_table_replaceable, mark_outdated, write_table

if TYPE_CHECKING:
    from distributed import Client

_MOST_WORKERS = 1024
_WARNINGS_SHOWN = 5
_RUNS_ORDERED = 200
"""Only the order of the last so many runs is kept up, since only they leave a worker idle."""


def sweep(
    study: StudySource,
    out: str | Path,
    *,
    client: "Client | None" = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> pa.Table:
    """Run what the folder `out` still lacks of a study.

    `study` is a study file, a bundled study, or a dictionary with the content of a study file.
    The runs go to the cluster of a Dask `client`, or else to `workers` local processes, by default
    one for each core. A terminal or a notebook shows a progress bar, unless `progress` is given,
    which is called with the runs done and the runs in all. The result is the table in
    `out`/results.parquet, from which `fddsim.compare` makes the gains. A run that failed has its
    cause in the column `error`.

    >>> import fddsim
    >>> cell = {"slots": 10, "feedback.scheme": "perfect", "scheduler.policy": "round-robin"}
    >>> table = fddsim.sweep({"set": cell, "vary": {"link.snr_db": [0, 20]}}, "snr", workers=1)
    >>> table["link.snr_db"].to_pylist()
    [0.0, 20.0]
    """
    if client is not None and workers is not None:
        raise InputError("`workers` sizes a local cluster. Give it or `client`, not both.")
    work = Sweep(study, user_path(out), workers)
    with progress_bar("Runs", progress) as progress:
        table = work.finish(client, progress)
    if work.errors:
        message = f"{len(work.errors)} of the runs failed; the column `error` has their causes."
        warnings.warn(message, stacklevel=2)
    return table


class Sweep:
    """A checked study, and what its folder holds of it. Nothing is written before `finish`."""

    def __init__(
        self, study: StudySource, out: Path, workers: int | None, progress: Progress = silent
    ) -> None:
        if workers is not None and not 1 <= workers <= _MOST_WORKERS:
            raise InputError(f"expected 1 to {_MOST_WORKERS} workers, got {workers}.")
        if is_collecting():
            raise InputError(
                "a plug-in file must not start a sweep, since each worker runs the file too. Put "
                'that part under `if __name__ == "__main__":`.'
            )
        loaded = load_study(study)
        self._workers = workers
        self._store = Store(out)
        check_table_replaceable(out)
        self.plan = make_plan(loaded, progress)
        self.errors: dict[str, str] = {}
        self._summaries: dict[str, dict[str, Any]] = {}
        self.loads = Loads(self.plan)
        self._waiting: deque[Run] = deque()
        self._queued: set[str] = set()
        self._ended = 0
        self._seconds: dict[tuple[Any, ...], float] = {}
        """The time of the latest run of each combination, by its values."""
        self._want([] if self.searching else self.plan.runs)
        self._advance()
        self.pending = [run for run in self._waiting if not run.trial]
        """The rows that were not stored. Those that share a key are one run."""
        self.pending += [self.plan.runs[position] for position in sorted(self.loads.open_rows)]

    @property
    def workers(self) -> int:
        """The size of the local cluster."""
        from dask.system import CPU_COUNT  # It heeds affinity and a container's quota.

        return max(min(self._workers or CPU_COUNT, max(len(self.pending), len(self._waiting))), 1)

    @property
    def counts(self) -> dict[str, int]:
        """The rows that are planned by now, and how many of them were stored before."""
        new = len({run.key for run in self.plan.runs} & self._queued)
        runs, new = len(self.plan.runs), new if self._ended else len(self.pending)
        return {"runs": runs, "stored": runs - new, "new": new}

    @property
    def searching(self) -> bool:
        """Whether arrival rates are still to be found, which takes more runs than are pending."""
        return bool(self.loads.open_rows)

    def further_runs(self) -> list[tuple[Combination, float]]:
        """The most runs that the study's precision may still add to each combination."""
        if (precision := self.plan.study.analysis.precision) is None or not self.pending:
            return []
        results = self._results()
        count = precision.max_seeds - results.seeds
        return [(self.plan.runs[row].combination, count) for row in _growing_rows(results) if count]

    def finish(self, cluster: "Client | str | None", progress: Progress = silent) -> pa.Table:
        """Run what is pending on a client, at a scheduler's address or locally; write the table."""
        if self._waiting:
            mark_outdated(self._store.folder, self.plan)
            self._run(cluster, progress)
        table = build_table(self.plan, self._summaries, self.errors)
        kept = [
            f"{path} was written or edited by someone else, so it is kept, and does not show this "
            "sweep. Move it away and repeat the sweep, which reuses its runs, to get fddsim's."
            for path in write_table(self._store.folder, table)
        ]
        for message in [*kept, *self.loads.misses, *self._warnings(table)]:
            warnings.warn(message, InputWarning, stacklevel=3)
        return table

    def _run(self, cluster: "Client | str | None", progress: Progress) -> None:
        from fddsim.sweeps.cluster import joined_cluster, local_cluster

        with ExitStack() as stack:
            watch, workers = None, self.workers if cluster is None else 0
            if cluster is None:
                cluster, watch = stack.enter_context(local_cluster(workers))
            elif isinstance(cluster, str):
                cluster = stack.enter_context(joined_cluster(cluster))
            from fddsim.sweeps.dispatch import dispatch  # Dask loads while the workers start.

            self._store.claim()
            progress(0, self._expected())
            self._order()
            ended = dispatch(cluster, self.plan, self._waiting, watch, workers)
            for run, outcome in stack.enter_context(closing(ended)):
                if "error" in outcome:
                    self.errors[run.key] = outcome["error"]
                else:
                    outcome["summary"]["scheme"] = run.combination.scheme
                    self._store.save(run, outcome)
                    self._keep(run.key, outcome)
                    self._seconds[tuple(run.combination.values.values())] = outcome["seconds"]
                self._ended += 1
                self._advance()
                if len(self._waiting) <= _RUNS_ORDERED:
                    self._order()
                progress(self._ended, self._expected())

    def _advance(self) -> None:
        """Queue what the results so far call for: trials, runs at a found rate, further seeds."""
        if self.searching:
            self._want(self.loads.advance(self._lookup))
        while self._ended == len(self._queued) and (runs := self._add_seeds()):
            self._want(runs)

    def _order(self) -> None:
        """Put trials first, and then the longest runs, so that all workers end close together.

        A combination that has not been timed goes early. Taking those seed by seed times each one
        soon, and has the workers compile different schemes at once.
        """

        def place(run: Run) -> tuple[bool, float, int]:
            seconds = self._seconds.get(tuple(run.combination.values.values()), math.inf)
            return not run.trial, -seconds, run.seed

        ordered = sorted(self._waiting, key=place)
        self._waiting.clear()
        self._waiting.extend(ordered)

    def _add_seeds(self) -> list[Run]:
        if (precision := self.plan.study.analysis.precision) is None or self.errors:
            return []
        comparison = Comparison(self._results())
        results, widest = comparison.results, comparison.widest
        if math.isnan(widest):
            return []
        count = next_count(results.seeds, widest, precision.points, precision.max_seeds)
        if count <= results.seeds:
            return []
        return self.plan.add_seeds(_growing_rows(results), count - results.seeds)

    def _results(self) -> Results:
        return Results(build_table(self.plan, self._summaries, self.errors))

    def _expected(self) -> int:
        return len(self._queued) + len(self.loads.open_rows)

    def _want(self, runs: list[Run]) -> None:
        """Queue those of `runs` that are neither stored nor queued."""
        for run in runs:
            if run.trial and run.key in self.errors:
                raise failed_trial(run, self.errors[run.key])
            if run.key not in self._queued and self._lookup(run) is None:
                self._queued.add(run.key)
                self._waiting.appendleft(run) if run.trial else self._waiting.append(run)

    def _lookup(self, run: Run) -> dict[str, Any] | None:
        unknown = run.key not in self._summaries and run.key not in self._queued
        if unknown and (record := self._store.load(run)):
            self._keep(run.key, record)
        return self._summaries.get(run.key)

    def _keep(self, key: str, record: dict[str, Any]) -> None:
        figures = {k: v for k, v in record["summary"].items() if not isinstance(v, list)}
        self._summaries[key] = figures | {
            "warning": WARNING_SEPARATOR.join(record.get("warnings", [])) or None
        }

    def _warnings(self, table: pa.Table) -> list[str]:
        comparison = Comparison(Results(table))
        messages = comparison.results.warnings()
        if len(messages) > _WARNINGS_SHOWN:
            messages[_WARNINGS_SHOWN:] = ["there are more; the column `warning` has each text."]
        if not comparison.is_precise:
            note = comparison.precision_note
            is_at_cap = not (self.errors or math.isnan(comparison.widest))
            cure = " Raise max_seeds and repeat the sweep, which keeps its runs." * is_at_cap
            messages.append(note[0].lower() + note[1:] + cure)
        return messages + drifted(comparison)


def _growing_rows(results: Results) -> list[int]:
    """The last row of each combination to which a precision adds seeds."""
    last_rows = {point: row for row, point in enumerate(results.row_points)}
    return [row for point, row in last_rows.items() if results.has_added_seeds(point)]
