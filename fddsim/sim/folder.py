"""The run folder: the names of its files, what a run may replace, and its description."""

import json
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any

from fddsim.base.drafts import remove_abandoned
from fddsim.base.errors import InputError
from fddsim.base.outputs import (
    PARQUET,
    REPORT_FILE,
    FileKind,
    atomic_folder,
    check_new_folder,
    check_replaceable,
    json_kind,
)
from fddsim.base.text_files import check_format, read_lines, user_path
from fddsim.sim.scenario import Scenario
from fddsim.sim.summary import Summary
from fddsim.version import __version__

FORMAT = "fddsim-run"
VERSION = 3

SCENARIO = "scenario.toml"
SUMMARY = "summary.json"
SLOTS = "slots.parquet"
REPORTS = "reports.parquet"
FILES = "files.parquet"
USERS = "users.parquet"
TRACE = "trace.parquet"
PAYLOADS = "reports.jsonl"
PAGE = "report.html"

PAGE_KIND = FileKind("a page", rb"<!DOCTYPE html>.*<title>[^<]* fddsim (run|sweep)</title>")

_SUMMARY_KIND = json_kind("a summary", FORMAT)
_SCENARIO_KIND = FileKind("a resolved scenario", rb"# Resolved by fddsim ")


def _is_log(path: Path) -> bool:
    """Whether a Parquet file has a log's `cell` and `ue` columns, and pandas did not rewrite it."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        schema = pq.read_schema(path)
    except (pa.ArrowException, OSError, ValueError):
        return False
    types = dict(zip(schema.names, schema.types, strict=True))
    has_keys = (types.get("cell"), types.get("ue")) == (pa.int16(), pa.int32())
    return has_keys and b"pandas" not in (schema.metadata or {})


_LOG_KIND = FileKind("a log", PARQUET.start, _is_log)


def check_run_folder(
    folder: Path, force: bool, source: object = None, *, traced: bool = False
) -> None:
    """Refuse, before any work, a folder where a run would replace anything but an earlier run.

    `source` is the scenario as it was given. If that names a file, the file is never replaced.
    `traced` says that the run also writes TRACE.
    """
    folder = user_path(folder)
    check_new_folder(folder, force)
    # `fddsim encode` writes report files too. Only the one beside a run's summary is a run's.
    payloads = REPORT_FILE if _SUMMARY_KIND.matches(folder / SUMMARY) else None
    kinds = {SCENARIO: _SCENARIO_KIND, SUMMARY: _SUMMARY_KIND, PAYLOADS: payloads}
    logs = [SLOTS, REPORTS, FILES, USERS, *([TRACE] if traced else [])]
    kinds |= dict.fromkeys(logs, _LOG_KIND)
    check_replaceable(folder, kinds, [user_path(source)] if isinstance(source, str | Path) else [])


def run_draft(folder: Path) -> AbstractContextManager[Path]:
    """A draft folder that replaces the run in `folder`, and removes that run's page and trace."""
    return atomic_folder(user_path(folder), outdated={PAGE: PAGE_KIND, TRACE: _LOG_KIND})


def write_description(folder: Path, scenario: Scenario, summary: Summary) -> None:
    """Write the resolved scenario and the summary."""
    heading = f"# Resolved by fddsim {__version__}. Repeat the run with: fddsim run {SCENARIO}\n"
    (folder / SCENARIO).write_text(heading + scenario.to_toml(), encoding="utf-8")
    document = {"format": FORMAT, "version": VERSION, "fddsim": __version__, **asdict(summary)}
    text = json.dumps(document, indent=2, allow_nan=False)
    (folder / SUMMARY).write_text(text + "\n", encoding="utf-8")


def read_summary(folder: Path) -> dict[str, Any]:
    """The content of a run folder's summary, once its format and version are checked."""
    path, cure = folder / SUMMARY, "Make a run folder with `fddsim run --out`."
    text = "".join(read_lines(path))
    try:
        document: dict[str, Any] = json.loads(text)
    except (ValueError, RecursionError):
        raise InputError(f"{path} is not whole JSON. {cure}") from None
    check_format(document, FORMAT, VERSION, path, cure)
    return document


@contextmanager
def new_run_folder(out: Path | None, name: str) -> Iterator[Path]:
    """`out`, or else the first of runs/NAME-001, runs/NAME-002 and so on that does not exist."""
    if out is not None:
        yield out
        return
    Path("runs").mkdir(exist_ok=True)
    for earlier in Path("runs").glob("*-[0-9][0-9][0-9]"):
        if remove_abandoned(earlier):
            with suppress(OSError):
                earlier.rmdir()  # A killed run left nothing else.
    for number in count(1):
        folder = Path("runs") / f"{name}-{number:03d}"
        with suppress(FileExistsError):
            folder.mkdir()  # Making it claims it against a run that starts alongside.
            break
    try:
        yield folder
    finally:
        with suppress(OSError):
            folder.rmdir()  # This succeeds only if the run failed and left it empty.
