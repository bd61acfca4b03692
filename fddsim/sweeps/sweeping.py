"""A sweep from its study to its table."""

import warnings
from collections import deque
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fddsim.base.errors import InputError, InputWarning
from fddsim.base.progress import Progress, silent
from fddsim.base.text_files import user_path
from fddsim.sweeps.loads import Loads, failed_trial
from fddsim.sweeps.plan import Run, make_plan
from fddsim.sweeps.store import Store
from fddsim.sweeps.study_file import StudySource, describe_values, load_study

if TYPE_CHECKING:
    import pyarrow as pa
    from distributed import Client

_MOST_WORKERS = 1024
_WARNINGS_SHOWN = 5


def sweep(
    study: StudySource,
    out: str | Path,
    *,
    client: "Client | None" = None,
    workers: int | None = None,
    progress: Progress = silent,
) -> "pa.Table":
    """Run what the folder `out` still lacks of a study.

    `study` is a study file, a bundled study, or a dictionary with the content of a study file.
    The runs go to the cluster of a Dask `client`, or else to `workers` local processes, by default
    one for each core. `progress` is called with the runs done and the runs in all. The result is
    the table in `out`/results.parquet. A run that failed has its cause in the column `error`.

    >>> import fddsim
    >>> cell = {"slots": 10, "feedback.scheme": "perfect", "scheduler.policy": "round-robin"}
    >>> table = fddsim.sweep({"set": cell, "vary": {"link.snr_db": [0, 20]}}, "snr", workers=1)
    >>> table["link.snr_db"].to_pylist()
    [0.0, 20.0]
    """
    if client is not None and workers is not None:
        raise InputError("`workers` sizes a local cluster. Give it or `client`, not both.")
    work = Sweep(study, user_path(out), workers)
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
        from fddsim.sweeps.table import check_table_replaceable

        loaded = load_study(study)
        self._workers = workers
        self._store = Store(out)
        check_table_replaceable(out)
        self.plan = make_plan(loaded, progress)
        self.errors: dict[str, str] = {}
        self._summaries: dict[str, dict[str, Any]] = {}
        self._loads = Loads(self.plan)
        self._waiting: deque[Run] = deque()
        self._queued: set[str] = set()
        self._want(self._loads.advance(self._lookup) if self._loads.open_rows else self.plan.runs)
        self.pending = [run for run in self._waiting if not run.trial]
        """The rows that were not stored. Those that share a key are one run."""
        self.pending += [self.plan.runs[position] for position in sorted(self._loads.open_rows)]

    @property
    def workers(self) -> int:
        """The size of the local cluster."""
        from dask.system import CPU_COUNT  # It heeds affinity and a container's quota.

        return max(min(self._workers or CPU_COUNT, max(len(self.pending), len(self._waiting))), 1)

    @property
    def searching(self) -> bool:
        """Whether arrival rates are still to be found, which takes more runs than are pending."""
        return bool(self._loads.open_rows)

    def finish(self, cluster: "Client | str | None", progress: Progress = silent) -> "pa.Table":
        """Run what is pending on a client, at a scheduler's address or locally; write the table."""
        from fddsim.sweeps.table import build_table, mark_outdated, write_table

        if self._waiting:
            mark_outdated(self._store.folder, self.plan)
            self._run(cluster, progress)
        table = build_table(self.plan, self._summaries, self.errors)
        kept = [
            f"{path} was written or edited by someone else, so it is kept, and does not show this "
            "sweep. Move it away and repeat the sweep, which reuses its runs, to get fddsim's."
            for path in write_table(self._store.folder, table)
        ]
        for message in [*kept, *self._loads.misses, *self._warnings_of_runs()]:
            warnings.warn(message, InputWarning, stacklevel=3)
        return table

    def _run(self, cluster: "Client | str | None", progress: Progress) -> None:
        from fddsim.sweeps.cluster import joined_cluster, local_cluster
        from fddsim.sweeps.dispatch import dispatch

        with ExitStack() as stack:
            watch = None
            if cluster is None:
                cluster, watch = stack.enter_context(local_cluster(self.workers))
            elif isinstance(cluster, str):
                cluster = stack.enter_context(joined_cluster(cluster))
            self._store.claim()
            progress(0, total := self._expected())
            ended = stack.enter_context(closing(dispatch(cluster, self.plan, self._waiting, watch)))
            for done, (run, outcome) in enumerate(ended, 1):
                if "error" in outcome:
                    self.errors[run.key] = outcome["error"]
                else:
                    outcome["summary"]["scheme"] = run.combination.scheme
                    self._store.save(run, outcome)
                    self._keep(run.key, outcome)
                if self.searching:
                    self._want(self._loads.advance(self._lookup))
                    total = self._expected()
                progress(done, total)

    def _expected(self) -> int:
        return len(self._queued) + len(self._loads.open_rows)

    def _want(self, runs: list[Run]) -> None:
        """Queue those of `runs` that are neither stored nor queued, the searches' trials first."""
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
        self._summaries[key] = figures | {"warning": " ".join(record.get("warnings", [])) or None}

    def _warnings_of_runs(self) -> list[str]:
        warned = [run for run in self.plan.runs if self._summaries.get(run.key, {}).get("warning")]
        first: dict[str, Run] = {}
        for run in warned:
            first.setdefault(self._summaries[run.key]["warning"], run)
        messages = [
            f"with {describe_values(run.combination.values | {'seed': run.seed})}: {text}"
            for text, run in list(first.items())[:_WARNINGS_SHOWN]
        ]
        if len(warned) > len(messages):
            messages.append(f"{len(warned):,} runs warned; the column `warning` has each text.")
        return messages
