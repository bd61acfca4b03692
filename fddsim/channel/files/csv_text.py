"""The text of a CSV file, as NumPy, MATLAB, pandas and spreadsheets write it."""

import csv
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fddsim.base.errors import InputError
from fddsim.channel.files.stored import Values

_MOST_HEADINGS = 20
_SPELLINGS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "})
_COMMENT = re.compile(
    r"\s*(%|```|#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]))"
)  # But not a spreadsheet's #NUM!.
_NUMBER = r"[-+]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
_VALUE = re.compile(rf"(?i)[(']?\s*{_NUMBER}(?:[ij]|\s*[-+]\s*{_NUMBER}\s*[ij])?\s*\)?")
_MISSING = re.compile(r"(?i)#.*|<?n/?a>?|null|none|")
_QUOTED = re.compile(r'(?<![^,;\t\n])"(?:[^"]|""){0,1000}"(?![^,;\t\n])')
"""A cell in quotes, which may hold a line break."""
_SAMPLED_ROWS = 20


@dataclass
class CsvText:
    """A table's rows, not yet parsed, and the lines above them."""

    rows: list[tuple[int, str]]
    """Each line with its number in the file."""
    delimiter: str
    above: list[str]
    """Titles, comments and headings."""

    @classmethod
    def split(cls, raw: bytes) -> "CsvText":
        """Find the first row of numbers in UTF-8 text with plain newlines."""
        text = raw.decode("utf-8", "replace").replace("\0", "")
        text = text if text.isascii() else text.translate(_SPELLINGS)
        if '"' in text:
            text = _QUOTED.sub(lambda cell: cell[0].replace("\n", " "), text)
        numbered = enumerate(text.split("\n"), 1)
        lines = [(number, line) for number, line in numbered if line.strip(' \t,;|"\x1a')]
        rows = [(number, line) for number, line in lines if not _COMMENT.match(line)]
        for skipped, (first, line) in enumerate(rows[:_MOST_HEADINGS]):
            delimiter = _delimiter(line, rows[-1][1])
            if delimiter is None or (skipped + 1 < len(rows) and _numbers_columns(line, delimiter)):
                continue
            above = [line for number, line in lines if number < first]
            repeated = set(above)  # Files that were joined end to end repeat their headings.
            return cls([row for row in rows[skipped:] if row[1] not in repeated], delimiter, above)
        raise InputError(
            "this is plain text without a table of numbers. Expected CSV, .npy, .npz, a MAT-file "
            "(v5 to v7.3), Octave's text format or HDF5."
        )

    @cached_property
    def _sample(self) -> list[list[str]]:
        """The cells of a few rows from all over the file."""
        places = np.unique(np.linspace(0, len(self.rows) - 1, _SAMPLED_ROWS).astype(int))
        rows = (_cells(self.rows[place][1], self.delimiter) for place in places)
        return [[cell.strip() for cell in row] for row in rows]

    @cached_property
    def width(self) -> int:
        """The columns of the first row, and any further ones of text."""
        width = len(self._sample[0])
        while self.is_text(width):
            width += 1
        return width

    def is_text(self, column: int) -> bool:
        """Whether a column holds words and no numbers. An empty first column counts as one."""
        cells = [row[column] for row in self._sample if column < len(row)]
        if not cells or any(_VALUE.fullmatch(cell) for cell in cells):
            return False
        return column == 0 or not all(_MISSING.fullmatch(cell) for cell in cells)

    def headings(self, is_known: Callable[[list[str]], bool]) -> list[str] | None:
        """The nearest line above the rows that has a heading for each column, and `is_known`."""
        for line in reversed(self.above[-_MOST_HEADINGS:]):
            for mark in dict.fromkeys(self.delimiter + ",;\t"):
                cells = [cell.strip(" '\"") for cell in _cells(line.lstrip("#% "), mark)]
                # R writes no heading over its row names, and a last column may be all empty.
                if len(cells) == self.width - 1 and not self.is_text(self.width - 1):
                    cells.insert(0, "")
                fits = len(cells) >= self.width or self.is_text(len(cells))
                if fits and (mark != " " or len(cells) == self.width) and is_known(cells):
                    return cells + [""] * (self.width - len(cells))
        return None

    def read(self, numeric: list[int], labels: list[int]) -> tuple[Values, list[list[str]]]:
        """[row, column] of the `numeric` columns, and the cells of each column in `labels`."""
        rows: list[Values] = []
        texts: list[list[str]] = [[] for _ in labels]
        needed, decimal = max(numeric) + 1, ""
        is_open_ended = self.is_text(self.width - 1) or max(labels, default=0) >= needed
        for number, line in self.rows:
            cells = _cells(line, self.delimiter)
            is_long = len(cells) > self.width and _VALUE.fullmatch(cells[self.width].strip())
            if len(cells) < needed or (is_long and not is_open_ended):
                raise InputError(
                    f"line {number} has {len(cells):,} values, and the table has "
                    f"{max(self.width, needed):,} columns. Is the file cut short? Fill every row."
                )
            for column, text in zip(labels, texts, strict=True):
                text.append(cells[column].strip() if column < len(cells) else "")
            row = "\0".join([cells[column] for column in numeric]).lower()
            row = row.replace(" ", "").replace("'", "").replace("+-", "-")
            marks = {mark for mark in ".," if mark in row} | set(decimal)
            if len(marks) > 1:
                raise InputError(
                    f"line {number} mixes points and commas in its numbers. Save it with one "
                    "decimal mark and no thousands separator."
                )
            decimal = "".join(marks)
            rows.append(_numbers(row.replace(",", ".").split("\0"), cells, numeric, number))
        return np.array(rows), texts


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return re.sub(r"\s+([-+])\s+", r"\1", line.replace('"', " ")).split()
    try:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
        )
    except csv.Error:
        return [line]
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _delimiter(line: str, last: str) -> str | None:
    """The delimiter, if `line` is a row of numbers. `last` is the file's last row."""
    delimiter = next((mark for mark in ";\t|" if mark in line.strip() and mark in last), ",")
    for mark in delimiter, " ":
        own, final = (
            [bool(_VALUE.fullmatch(cell.strip())) for cell in _cells(text, mark)[:64]]
            for text in (line, last)
        )
        # A damaged first row must be refused, and not skipped as if it were a heading.
        if sum(own) >= max(2, len(own) / 2) or (mark != " " and sum(own) > 1 and own == final):
            return mark
    return None


def _numbers_columns(line: str, delimiter: str) -> bool:
    """Whether a line is a heading of column numbers from 0 or 1, after any names."""
    cells = [cell.strip() for cell in _cells(line, delimiter)]
    start = next((place for place, cell in enumerate(cells) if _VALUE.fullmatch(cell)), 0)
    try:
        numbers = np.array(cells[start:], float)
    except ValueError:
        return False
    return any(counts(run) for run in (numbers, numbers[1:]))


def counts(values: Values) -> bool:
    """Whether `values` are 0, 1, 2 and so on, or 1, 2, 3 and so on."""
    steps = np.arange(len(values))
    return len(values) > 2 and any(np.array_equal(values, steps + first) for first in (0, 1))


def _numbers(words: list[str], cells: list[str], columns: list[int], line: int) -> Values:
    """The values of `words`, which are the `columns` of `cells` in a plain spelling."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return np.array(words, float)
        except ValueError:
            values = np.empty(len(words), complex)
    for place, (word, column) in enumerate(zip(words, columns, strict=True)):
        try:
            # An empty cell is a missing value, which is how pandas and spreadsheets write NaN.
            values[place] = complex(re.sub(r"i(\)?)$", r"j\1", word) or "nan")
            if re.fullmatch(r"\([^ij]*\)", word):  # A spreadsheet's way to write a negative number.
                values[place] *= -1
        except ValueError:
            raise InputError(
                f"expected a number in line {line}, column {column + 1}, got "
                f"{cells[column].strip()[:30]!r}. Correct it, or save the numbers alone."
            ) from None
    return values if any(word.rstrip(")").endswith(("i", "j")) for word in words) else values.real
