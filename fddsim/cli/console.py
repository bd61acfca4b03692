"""Printing: tables and JSON on standard output, remarks and progress on standard error."""

import json
import os
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TextIO

from fddsim.base.progress import Progress
from fddsim.base.text_tables import Row, lay_out, wrap

_QUIET_SECONDS = 1.0
_USUAL_COLUMNS = 80
_UNLIMITED = 1 << 20
_BARS: list[Any] = []
"""The progress bars that are open. A terminal can show only one live display."""


def print_json(document: Any) -> None:
    """Print one strict JSON document."""
    print(json.dumps(document, indent=2, allow_nan=False))


def remark(text: str) -> None:
    """Tell the user something that is not part of the result."""
    # A log is searched by line, so only a terminal gets breaks.
    width = terminal_width(sys.stderr) if sys.stderr.isatty() else _UNLIMITED
    for paragraph in text.split("\n"):
        print("\n".join(wrap(paragraph, width)), file=sys.stderr)


def shown(value: float | None, form: str) -> str:
    """A figure in the given format, or a dash where there is none."""
    return "-" if value is None else format(value, form)


def print_text(text: str) -> None:
    """Print prose, broken between words to the terminal's width."""
    for paragraph in text.split("\n"):
        print("\n".join(wrap(paragraph, terminal_width(sys.stdout))))


def print_table(headings: Sequence[str], rows: Iterable[Row], align: str = "") -> None:
    """Print a table that fits the terminal. No headings give a plain list.

    `align` has l or r for each column. A row that is one text is a title across the table.
    """
    lines = lay_out(headings, list(rows), align, terminal_width(sys.stdout))
    text = "\n".join(lines)
    print(text if "utf" in (sys.stdout.encoding or "utf").lower() else text.replace("─", "-"))


def terminal_width(stream: TextIO) -> int:
    """The columns to fill: COLUMNS, or else the terminal's. A pipe or a file gets 80."""
    if (columns := os.environ.get("COLUMNS", "")).isdecimal() and int(columns):
        return int(columns)
    with suppress(OSError, ValueError):
        return os.get_terminal_size(stream.fileno()).columns or _USUAL_COLUMNS
    return _USUAL_COLUMNS


@contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    """A progress callback that draws a bar on a terminal once the work has proved long."""
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn("{task.completed:,.0f}/{task.total:,.0f}"),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    )
    task = bar.add_task(label, total=None)
    began = time.monotonic()

    def advance(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        if time.monotonic() - began > _QUIET_SECONDS:
            bar.start()

    _BARS.append(bar)
    try:
        yield advance
    finally:
        _BARS.remove(bar)
        if bar.live.is_started:
            bar.stop()


@contextmanager
def compiling(kernel: str) -> Iterator[None]:
    """Say on a terminal that a kernel is being compiled, which its first use alone needs."""
    text = f"Compiling {kernel.strip('_')} (first use only)"
    with ExitStack() as stack:
        if sys.stderr.isatty():
            if not _BARS:
                stack.enter_context(progress_bar(text))
            bar = _BARS[-1]
            task = bar.tasks[0]
            stack.callback(bar.update, task.id, description=task.description)
            bar.update(task.id, description=text)
            bar.start()
        yield
