"""The results table of a sweep: one row for each run, as Parquet and as CSV."""

import csv
import io
import json
import re
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, get_args, get_origin

import pyarrow as pa
import pyarrow.parquet as pq

from fddsim.base.errors import InputError
from fddsim.base.outputs import FileKind, atomic_file
from fddsim.sim.folder import PAGE, PAGE_KIND
from fddsim.sim.summary import GroupSummary, Summary
from fddsim.sweeps.analysis import read_analysis
from fddsim.sweeps.comparison import Comparison
from fddsim.sweeps.plan import Plan
from fddsim.sweeps.results import METADATA, Results
from fddsim.sweeps.store import check_mark
from fddsim.sweeps.varied import RATE, TARGET, value_text
from fddsim.version import __version__

PARQUET = "results.parquet"
CSV = "results.csv"
COMPARISON = "comparison.csv"
UNFINISHED = "unfinished"
"""This file marks the table as that of an earlier study."""

_TYPES: dict[Any, Any] = {str: pa.string(), int: pa.int64(), float: pa.float64()}
_SCALARS = {
    field.name: _TYPES[(*get_args(field.type), field.type)[0]]
    for field in fields(Summary)
    if get_origin(field.type) not in (list, dict)
}
_FIRST_WITH_FILES = ("upt_mean_mbps", "upt_p5_mbps", "upt_p50_mbps", "utilisation")
_UNFINISHED_KIND = FileKind("a mark", b"The tables here are those of an earlier study")
_CSV_HEADINGS = {
    CSV: rb"([^\n]*,)?seed,scheme,[^\n]*,error,key\r?\n",
    COMPARISON: rb"([^\n]*,)?seeds,[^\n]*_ci95(,[a-z_]+)*\r?\n",
}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def build_table(
    plan: Plan, summaries: Mapping[str, Mapping[str, Any]], errors: Mapping[str, str]
) -> pa.Table:
    """The table of `plan`, from each run's summary or error by its key.

    The study travels in the table's metadata, so the two can never be out of step.
    """
    study, runs = plan.study, plan.runs
    columns = {
        key: _key_column([run.combination.values[key] for run in runs]) for key in study.vary
    }
    if TARGET in study.vary:
        rates = [run.combination.scenario.traffic.files_per_second for run in runs]
        columns[RATE] = pa.array(rates, pa.float64())
    columns["seed"] = pa.array([run.seed for run in runs], pa.int64())
    # A stored summary names a trained codebook by its path on whichever worker ran it.
    columns["scheme"] = pa.array([run.combination.scheme for run in runs])
    has_files = any(run.combination.scenario.traffic.model != "full-buffer" for run in runs)
    kinds = {name: _SCALARS[name] for name in _FIRST_WITH_FILES if has_files}
    for name, kind in (kinds | _SCALARS | {"warning": pa.string()}).items():
        if name not in columns:
            columns[name] = pa.array([summaries.get(run.key, {}).get(name) for run in runs], kind)
    groups = [summaries.get(run.key, {}).get("groups", {}) for run in runs]
    for group in dict.fromkeys(name for own in groups for name in own):
        for field in fields(GroupSummary):
            values = [own.get(group, {}).get(field.name) for own in groups]
            kind = _TYPES[(*get_args(field.type), field.type)[0]]
            columns.setdefault(f"groups.{group}.{field.name}", pa.array(values, kind))
    columns["error"] = pa.array([errors.get(run.key) for run in runs], pa.string())
    columns["key"] = pa.array([run.key for run in runs])
    description = {
        "fddsim": __version__,
        "source": study.source,
        "study": study.text,
        "scenario": study.first.to_toml(),
        "varied": list(study.vary),
        "baseline": None if plan.series is None else value_text(plan.baseline),
        "plugins": max((list(one.files) for one in plan.plugins.values()), key=len, default=[]),
        "traffic": study.first.traffic.model,
        "analysis": study.analysis.model_dump(exclude_defaults=True),
    }
    return pa.table(columns, metadata={METADATA: json.dumps(description)})


def _key_column(values: list[Any]) -> pa.Array:
    """A key that takes both numbers and words, as `link.overhead` does, is a column of text."""
    if len({isinstance(value, str) for value in values if value is not None}) > 1:
        values = [None if value is None else value_text(value) for value in values]
    return pa.array(values)


def check_table_replaceable(folder: Path) -> None:
    """Refuse, before any work, a sweep folder in which a user's file has a name that it needs."""
    for name, kind in (PARQUET, _TABLE_KIND), (UNFINISHED, _UNFINISHED_KIND):
        if (folder / name).exists() and not kind.matches(folder / name):
            raise InputError(
                f"{folder / name} is in the way. It is not as a sweep writes it, so it is never "
                "replaced. Move it away, or choose another folder with --out."
            )


def mark_outdated(folder: Path, plan: Plan) -> None:
    """Keep the table of another study from being taken for that of `plan`, until it is written."""
    if not (folder / PARQUET).exists():
        return
    with suppress(InputError):
        table, description = read_table(folder)
        same_runs = table["key"].to_pylist() == [run.key for run in plan.runs]
        if not (same_runs and description["study"] == plan.study.text):
            with atomic_file(folder / UNFINISHED) as draft:
                draft.write_bytes(_UNFINISHED_KIND.start + b".\n")


def write_table(folder: Path, table: pa.Table) -> list[Path]:
    """Replace the folder's table in each form, and drop a page that shows another one.

    A CSV file that the user wrote or edited is kept. Returns those that were.
    """
    check_table_replaceable(folder)
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink)
    content = sink.getvalue().to_pybytes()
    texts = _as_csv(table)
    before = {name: _bytes(folder / name) for name in (PARQUET, *texts)}
    earlier = texts if before[PARQUET] == content else _stored_as_csv(before[PARQUET])
    kept = [name for name in texts if not _is_copy(name, before[name], earlier.get(name))]
    if before[PARQUET] != content and PAGE_KIND.matches(folder / PAGE):
        (folder / PAGE).unlink(missing_ok=True)
    files = {PARQUET: content} | texts
    while True:
        # All drafts are written before any is renamed, so that the files change together.
        with ExitStack() as stack:
            for name in reversed([name for name in files if name not in kept]):
                stack.enter_context(atomic_file(folder / name)).write_bytes(files[name])
        # Another sweep may finish meanwhile. Whichever writes the CSV last sees the last Parquet.
        if (latest := _bytes(folder / PARQUET)) == content:
            break
        content, files = latest, _stored_as_csv(latest)
    (folder / UNFINISHED).unlink(missing_ok=True)
    return [folder / name for name in kept]


def _bytes(path: Path) -> bytes:
    return path.read_bytes() if path.exists() else b""


def _is_table(path: Path) -> bool:
    """Whether a Parquet file is a sweep's table, or is too damaged to be of use to anyone."""
    try:
        marks = pq.read_schema(path).metadata or {}
    except (pa.ArrowException, OSError, ValueError):
        return True
    return METADATA in marks and b"pandas" not in marks


_TABLE_KIND = FileKind("a sweep's table", rb"PAR1", _is_table)


def _as_csv(table: pa.Table) -> dict[str, bytes]:
    """The content of each CSV file that goes with `table`."""
    rows = (row for batch in table.to_batches(4096) for row in batch.to_pylist())
    return {CSV: _csv_text(rows), COMPARISON: _csv_text(Comparison(Results(table)).table_rows())}


def _stored_as_csv(parquet: bytes) -> dict[str, bytes]:
    """`_as_csv` of a stored table, or nothing if that is absent or damaged."""
    try:
        return _as_csv(_parse(parquet))
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError):
        return {}


def _is_copy(name: str, found: bytes, expected: bytes | None) -> bool:
    """Whether the CSV file `name` is absent, or holds just what the stored table gives.

    An earlier release wrote fewer columns. Without a stored table, the headings must decide.
    """
    if not found or found == expected:
        return True
    if not re.match(_CSV_HEADINGS[name], found):
        return False
    if expected is None:
        return True
    try:
        theirs, ours = (
            list(csv.reader(io.StringIO(text.decode(), newline=""))) for text in (found, expected)
        )
        places = [ours[0].index(heading) for heading in theirs[0]]
    except (ValueError, csv.Error):
        return False
    return theirs == [[row[place] for place in places] for row in ours]


def read_table(folder: Path) -> tuple[pa.Table, dict[str, Any]]:
    """A sweep folder's table, and the description of its study."""
    check_mark(folder)
    path, cure = folder / PARQUET, "Run the same `fddsim sweep` again; it keeps the finished runs."
    if (folder / UNFINISHED).exists():
        raise InputError(
            f"the latest sweep in {folder} has not finished, and the table there is that of an "
            f"earlier study. {cure}"
        )
    if not path.is_file():
        raise InputError(f"the sweep in {folder} has not finished. {cure}")
    try:
        table = _parse(path.read_bytes())
        description = json.loads(table.schema.metadata[METADATA])
        table.select([*description["varied"], "seed", "scheme", "error", "key", "files_arrived"])
        read_analysis(description.get("analysis", {}))
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged, or another program rewrote it. {cure}") from None
    return table, description


def _parse(content: bytes) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)


def _csv_text(rows: Iterable[Mapping[str, Any]]) -> bytes:
    writer = csv.writer(text := io.StringIO(newline=""))
    for number, row in enumerate(rows):
        if number == 0:
            writer.writerow(row)
        writer.writerow(map(_cell, row.values()))
    return text.getvalue().encode()


def _cell(value: Any) -> Any:
    """A spreadsheet would compute text that looks like a formula. An apostrophe stops that."""
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{value}"
    return str(value).lower() if isinstance(value, bool) else value
