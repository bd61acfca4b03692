"""`fddsim sweep`."""

import shlex
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from fddsim.base.bundled import SCENARIOS, bundled_names
from fddsim.base.errors import InputError
from fddsim.base.progress import Progress
from fddsim.cli import options
from fddsim.cli.console import print_json, print_table, print_text, progress_bar, remark

if TYPE_CHECKING:
    import pyarrow as pa

    from fddsim.sweeps.sweeping import Sweep

_FAILURES_SHOWN = 5
_ROWS_SHOWN = 80
_LOG_SECONDS = 30.0


def command(
    study: Annotated[
        str,
        Argument(
            metavar="STUDY",
            help=f"A study file, or one of {', '.join(bundled_names(SCENARIOS / 'studies'))}.",
        ),
    ],
    out: Annotated[
        Path | None,
        Option("--out", "-o", metavar="DIR", help="The sweep folder.  [default: runs/NAME]"),
    ] = None,
    scheduler: Annotated[
        str | None,
        Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
    ] = None,
    workers: Annotated[
        int | None,
        Option("--workers", metavar="N", help="Local worker processes.  [default: one per core]"),
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Check the study, count its runs and estimate their time.")
    ] = False,
    json: options.Json = False,
) -> None:
    """Run every combination of a study for every seed. The same command resumes it."""
    from fddsim.sweeps.sweeping import Sweep

    if scheduler is not None and workers is not None:
        raise InputError("--workers sizes a local cluster. Give it or --scheduler, not both.")
    if study in bundled_names(SCENARIOS) and not Path(study).is_file():
        raise InputError(f"{study} is a scenario, not a study. Run it with `fddsim run {study}`.")
    folder = out or Path("runs") / Path(study).stem
    with progress_bar("Checking") as progress:
        work = Sweep(study, folder, workers, progress)
    runs, pending = len(work.plan.runs), len(work.pending)
    counts = {"runs": runs, "stored": runs - pending, "new": pending}
    if dry_run:
        _dry_run(work, counts, json)
        return
    if pending:
        place = scheduler or _count(work.workers, "local worker")
        trials = ", and the trials that find their arrival rates" * work.searching
        remark(f"Running {pending:,} of {_count(runs, 'run')} on {place}{trials}.")
    try:
        with progress_bar("Runs") as progress:
            table = work.finish(scheduler, progress if sys.stderr.isatty() else _logged_progress())
    except KeyboardInterrupt:
        remark("Stopped. The finished runs are stored, and the same command resumes the sweep.")
        raise Exit(130) from None
    if json:
        print_json(counts | {"failed": len(work.errors), "out": str(folder)})
    else:
        _print_comparison(table)
        print(f"{_counted(counts)}, {len(work.errors):,} failed")
    _remark_on_failures(work)
    remark(f"Wrote {folder}. To see it: fddsim report {shlex.quote(str(folder))}")
    if work.errors:
        raise Exit(1)


def _print_comparison(table: "pa.Table") -> None:
    from fddsim.sweeps.table import COMPARISON, compare

    results, comparison = compare(table)
    if finding := comparison.finding():
        print_text(finding + "\n")
    if len(results.points) > _ROWS_SHOWN:
        print(f"{COMPARISON} has the means and gains of all {len(results.points):,} combinations.")
        return
    rows: list[list[str] | str] = []
    for block in comparison.blocks:
        rows += [block.title] * bool(block.title) + [comparison.cells(p) for p in block.points]
    print_table(comparison.headings, rows, "l" + "r" * len(comparison.columns))
    print_text(f"\n{comparison.note}")


def _dry_run(work: "Sweep", counts: dict[str, Any], json: bool) -> None:
    from fddsim.sweeps.estimate import estimate_seconds

    with progress_bar("Timing") as progress:
        seconds = estimate_seconds(work.pending, progress)
    if json:
        print_json(counts | {"cpu_seconds": seconds, "workers": work.workers})
        return
    study = work.plan.study
    rows = [(key, _count(len(values), "value")) for key, values in study.vary.items()]
    estimate = "unknown, because the sampled runs fail. The sweep will give their causes"
    if seconds is not None:
        has_files = any(
            run.combination.scenario.traffic.model != "full-buffer" for run in work.pending
        )
        estimate = f"{'at least' if has_files else 'about'} {_duration(seconds)} on one core"
        if work.workers > 1:
            estimate += f", or {_duration(seconds / work.workers)} on {work.workers} workers"
        estimate += ". FTP traffic can take several times that once it has built up" * has_files
        estimate += ", and the trials for each utilisation come on top" * work.searching
    print_table(
        [], [*rows, ("Seeds", len(study.seeds)), ("Runs", _counted(counts)), ("Time", estimate)]
    )


def _counted(counts: dict[str, Any]) -> str:
    runs = _count(counts["runs"], "run")
    return f"{runs}: {counts['stored']:,} stored before, {counts['new']:,} new"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"


def _logged_progress() -> Progress:
    """Progress for a batch job's log, where no bar is drawn."""
    said = time.monotonic()

    def log(done: int, total: int) -> None:
        nonlocal said
        if time.monotonic() > said + _LOG_SECONDS:
            said = time.monotonic()
            remark(f"{done:,} of {total:,} runs done.")

    return log


def _remark_on_failures(work: "Sweep") -> None:
    from fddsim.sweeps.study_file import describe_values

    failed = [run for run in work.plan.runs if run.key in work.errors]
    for run in failed[:_FAILURES_SHOWN]:
        values = describe_values(run.combination.values | {"seed": run.seed})
        remark(f"failed: {values}: {work.errors[run.key]}")
    if failed:
        remark("The column `error` has every cause. The same command tries the failed runs again.")
