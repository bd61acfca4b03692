"""Fitting a table into a terminal without splitting a word or a figure.

Headings wrap first, and then text, between words. Columns that still do not fit go into a second
table below, which repeats the first column.
"""

import re
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, TypeAlias

from rich.cells import cell_len

Row: TypeAlias = Sequence[Any] | str

_GAP = "  "
_NARROWEST_PROSE = 24
_LONGEST_NAME = 32


def wrap(text: str, width: int) -> list[str]:
    """`text` in lines, broken between words. A longer word gets a line to itself."""
    if cell_len(text) <= width:
        return [text]
    lines = [""]
    for word in _words(text):
        if lines[-1].strip() and cell_len(lines[-1] + word.rstrip()) > width:
            lines.append("")
        lines[-1] += word
    return [line.rstrip() for line in lines]


def lay_out(headings: Sequence[str], rows: Sequence[Row], align: str, width: int) -> list[str]:
    """The lines of a table. Cells in a column aligned "r" are figures, and stay on one line.

    >>> lay_out(["Scheme", "Mean bits"], [["swp-int5", 491]], "lr", 14)
    ['          Mean', 'Scheme    bits', '──────────────', 'swp-int5   491']
    """
    texts = [row if isinstance(row, str) else [str(cell) for cell in row] for row in rows]
    body = [row for row in texts if not isinstance(row, str)]
    count = len(headings) or max(map(len, body), default=0)
    columns = [
        _Column(
            headings[n] if headings else "",
            [row[n] if n < len(row) else "" for row in body],
            align[n : n + 1] == "r",
        )
        for n in range(count)
    ]
    lines: list[str] = []
    for part in _parts(columns, width) if headings else [columns]:
        widths = _widths(part, width)
        lines += [""] * bool(lines)
        if headings:
            lines += _lines([column.heading for column in part], part, widths, at_foot=True)
            lines.append("─" * min(_total(widths), width))
        cells = zip(*(column.cells for column in part), strict=True)
        for number, row in enumerate(texts):
            if isinstance(row, str):
                lines += [""] * (number > 0) + wrap(row, width)
            else:
                lines += _lines(next(cells), part, widths)
    return lines


class _Column:
    def __init__(self, heading: str, cells: list[str], is_figure: bool) -> None:
        self.heading, self.cells, self.is_figure = heading, cells, is_figure
        longest = _longest([line for cell in cells for line in cell.split("\n")])
        self.snug = max(longest, _longest(heading.split()))
        """The width at which only the heading wraps."""
        self.full = max(longest, _longest(heading.split("\n")))
        words = _longest([word.strip() for text in (heading, *cells) for word in _words(text)])
        self.least = self.snug if is_figure else max(words, min(self.snug, _NARROWEST_PROSE))


def _parts(columns: list[_Column], width: int) -> list[list[_Column]]:
    parts = [columns[:2]]
    for column in columns[2:]:
        if _total([one.least for one in (*parts[-1], column)]) > width:
            parts.append(columns[:1])
        parts[-1].append(column)
    return parts


def _widths(columns: list[_Column], width: int) -> list[int]:
    if _total([column.full for column in columns]) <= width:
        return [column.full for column in columns]
    widths = [column.snug for column in columns]
    while _total(widths) > width:
        spare = [n for n, column in enumerate(columns) if widths[n] > column.least]
        if not spare:
            break
        widths[max(spare, key=widths.__getitem__)] -= 1
    return widths


def _lines(
    cells: Sequence[str], columns: list[_Column], widths: list[int], at_foot: bool = False
) -> list[str]:
    stacks = [
        [line for paragraph in cell.split("\n") for line in wrap(paragraph, width)]
        for cell, width in zip(cells, widths, strict=True)
    ]
    if at_foot:
        height = max(map(len, stacks))
        stacks = [[""] * (height - len(stack)) + stack for stack in stacks]
    lines = []
    for texts in zip_longest(*stacks, fillvalue=""):
        padded = []
        for text, column, width in zip(texts, columns, widths, strict=True):
            padding = " " * (width - cell_len(text))
            padded.append(padding + text if column.is_figure else text + padding)
        lines.append(_GAP.join(padded).rstrip())
    return lines


def _words(text: str) -> list[str]:
    """Each with the space after it. A long scheme counts as one word for each of its options."""
    return [
        part
        for word in re.findall(r"\s*\S+\s*", text)
        for part in (re.split(r"(?<=,)(?=[a-z])", word) if len(word) > _LONGEST_NAME else [word])
    ]


def _longest(texts: list[str]) -> int:
    return max(map(cell_len, texts), default=0)


def _total(widths: list[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)
