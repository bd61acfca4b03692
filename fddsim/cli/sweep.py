"""`fddsim sweep`."""

import shlex
import sys
import textwrap
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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

# The help would break a name at its hyphen, so this is wrapped here and marked with \b.
_STUDIES = textwrap.fill(
    ", ".join(bundled_names(SCENARIOS / "studies")), 50, break_on_hyphens=False
)


def command(
    study: Annotated[
        str,
        Argument(
            metavar="STUDY",
            help=f"A study file, or one of:\n\n\b\n{_STUDIES}.",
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
    from fddsim.sweeps.estimate import counted, runs_text
    from fddsim.sweeps.sweeping import Sweep

    if scheduler is not None and workers is not None:
        raise InputError("--workers sizes a local cluster. Give it or --scheduler, not both.")
    if study in bundled_names(SCENARIOS) and not Path(study).is_file():
        raise InputError(f"{study} is a scenario, not a study. Run it with `fddsim run {study}`.")
    folder = out or Path("runs") / Path(study).stem
    with progress_bar("Checking") as progress:
        work = Sweep(study, folder, workers, progress)
    if dry_run:
        _dry_run(work, json)
        return
    if work.pending:
        place = scheduler or counted(work.workers, "local worker")
        trials = ", and the trials that find their arrival rates" * work.searching
        more = " The precision may need more seeds." * bool(work.further_runs())
        runs = counted(len(work.plan.runs), "run")
        remark(f"Running {len(work.pending):,} of {runs} on {place}{trials}.{more}")
    try:
        with progress_bar("Runs") as progress:
            table = work.finish(scheduler, progress if sys.stderr.isatty() else _logged_progress())
    except KeyboardInterrupt:
        remark("Stopped. The finished runs are stored, and the same command resumes the sweep.")
        raise Exit(130) from None
    if json:
        print_json(work.counts | {"failed": len(work.errors), "out": str(folder)})
    else:
        _print_comparison(table)
        print(f"{runs_text(**work.counts)}, {len(work.errors):,} failed")
    _remark_on_failures(work)
    remark(f"Wrote {folder}. To see it: fddsim report {shlex.quote(str(folder))}")
    if work.errors:
        raise Exit(1)


def _print_comparison(table: "pa.Table") -> None:
    from fddsim.sweeps.comparison import Comparison
    from fddsim.sweeps.results import Results
    from fddsim.sweeps.table import COMPARISON

    comparison = Comparison(results := Results(table))
    if finding := comparison.finding():
        print_text(finding + "\n")
    if len(results.points) > _ROWS_SHOWN:
        print(f"{COMPARISON} has the means and gains of all {len(results.points):,} combinations.")
        if comparison.precision_note:
            print_text(comparison.precision_note)
        return
    headings = comparison.headings
    print_table(headings, comparison.text_rows(), "l".ljust(len(headings), "r"))
    print_text(f"\n{comparison.note}")


def _dry_run(work: "Sweep", json: bool) -> None:
    from fddsim.sweeps.estimate import estimate

    with progress_bar("Timing") as progress:
        found = estimate(work, progress)
    if not json:
        print_table([], found.lines())
        return
    most = {"max_cpu_seconds": found.max_cpu_seconds} if found.max_seeds else {}
    print_json(work.counts | {"cpu_seconds": found.cpu_seconds, **most, "workers": found.workers})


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
    from fddsim.sweeps.varied import describe_values

    failed = [run for run in work.plan.runs if run.key in work.errors]
    for run in failed[:_FAILURES_SHOWN]:
        values = describe_values(run.combination.values | {"seed": run.seed})
        remark(f"failed: {values}: {work.errors[run.key]}")
    if failed:
        remark("The column `error` has every cause. The same command tries the failed runs again.")
