"""Printing: tables and JSON on standard output, remarks and progress on standard error."""

import json
import os
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, TextIO

from fddsim.base.progress import progress_bar as progress_bar
from fddsim.base.text_tables import Row, lay_out, wrap

_USUAL_COLUMNS = 80
_UNLIMITED = 1 << 20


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
