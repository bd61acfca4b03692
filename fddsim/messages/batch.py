"""Fields of fixed sizes, packed and parsed together as a table of integers."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from bitarray import bitarray

from fddsim.messages.fields import Field, Item, Repeat, Section, Values
from fddsim.messages.packer import WIDEST_ENTRY, Packer
from fddsim.phy.vectors import Int, batches


class FixedLayout:
    """A run of `items` whose sizes are fixed, as a table with one row for each report.

    A layout that yields one in place of its items has the same payloads, and is several times as
    fast. It takes a while to build, so keep it for the next report of the same sizes. The table
    holds the single integers first, and then each array's entries together.
    """

    def __init__(self, items: Sequence[Field | Repeat | Section]) -> None:
        self.items = items
        self._singles = [item for item in items if isinstance(item, Field) and not item.is_array]
        self._single_keys = [field.key for field in self._singles]
        self._arrays: list[tuple[str, slice, tuple[int, ...]]] = []
        entries = [entry for field in self._singles for entry in _entries(field)]
        sent: list[int] = []
        self._last_end = -1
        """The most bits after which a report may end, short of the whole."""
        for item in items:
            if isinstance(item, Section):
                if item.optional:
                    self._last_end = sum(entries[entry][0] for entry in sent)
            elif isinstance(item, Field) and not item.is_array:
                sent.append(self._single_keys.index(item.key))
            else:
                sent += self._add_arrays(item, entries)
        widths, self._lowest, self._limit = np.array(entries, np.int64).reshape(-1, 3).T.copy()
        self._ranges = (self._limit - self._lowest).astype(np.uint64)
        self._packer = Packer(widths, np.array(sent, np.int64))
        self.bits = self._packer.size

    def _add_arrays(self, item: Field | Repeat, entries: list[tuple[int, int, int]]) -> list[int]:
        """Add the item's `entries`, and give their places in the order that they are sent."""
        repeats = (len(item.indices),) if isinstance(item, Repeat) else ()
        columns = []
        for field in item.fields if isinstance(item, Repeat) else [item]:
            start, count = len(entries), len(field.widths)
            entries += _entries(field) * math.prod(repeats)
            shape = (*repeats, count) if field.is_array else repeats
            self._arrays.append((field.key, slice(start, len(entries)), shape))
            columns.append(np.arange(start, len(entries)).reshape(*repeats, count))
        order: list[int] = np.hstack(columns).ravel().tolist()
        return order

    @classmethod
    def of(cls, items: Sequence[object]) -> "FixedLayout | None":
        """The table for `items`, or None if their sizes vary or an entry is too wide for it."""
        plain = [item for item in items if isinstance(item, Field | Repeat | Section)]
        fields = [item for item in plain if isinstance(item, Field)]
        fields += [field for item in plain if isinstance(item, Repeat) for field in item.fields]
        too_wide = any(max(field.widths, default=0) > WIDEST_ENTRY for field in fields)
        return None if too_wide or len(plain) < len(items) else cls(plain)

    def write_whole(self, bits: bitarray, values: Values) -> bool:
        """Append one report's fields, unless one is missing, misshapen or has no meaning."""
        try:
            parts = [[values[key] for key in self._single_keys]]
            for key, _, shape in self._arrays:
                parts.append(array := values[key])
                if array.shape != shape:
                    return False
            row = np.concatenate(parts, axis=None, dtype=np.int64, casting="unsafe")
        except (KeyError, AttributeError, ValueError, OverflowError):
            return False
        if len(row) != len(self._limit) or self._out_of_range(row):
            return False
        self._packer.append(bits, row)
        return True

    def read_whole(self, bits: bitarray, start: int, values: Values) -> bool:
        """Put the fields at `start` into `values`, unless they are cut or one has no meaning."""
        if len(bits) - start < max(self.bits, self._last_end + 1):
            return False
        row = self._packer.read(bits[start : start + self.bits])
        if self._has_limits and self._out_of_range(row):
            return False
        values.update(zip(self._single_keys, row[: len(self._singles)].tolist(), strict=True))
        for key, columns, shape in self._arrays:
            values[key] = row[columns] if len(shape) == 1 else row[columns].reshape(shape)
        return True

    def tabulate(self, reports: Sequence[Values]) -> Int | None:
        """[report, entry], or None if a value is missing, misshapen or has no meaning."""
        table = np.empty((len(reports), len(self._limit)), np.int64)
        try:
            singles = [[report[key] for key in self._single_keys] for report in reports]
            table[:, : len(self._singles)] = singles
            for key, columns, _ in self._arrays:
                stacked = np.array([report[key] for report in reports], np.int64)
                table[:, columns] = stacked.reshape(len(reports), columns.stop - columns.start)
        except (KeyError, ValueError, OverflowError):
            return None
        return None if self._out_of_range(table) else table

    def meaningful(self, table: Int) -> list[bool]:
        """For each row that `parse` gave, whether every entry is in its range."""
        if not self._has_limits or not self._out_of_range(table):
            return [True] * len(table)
        return [not self._out_of_range(row) for row in table]

    def is_whole(self, payload: bitarray) -> bool:
        """Whether `payload` holds every field, and nothing more."""
        return len(payload) == self.bits > self._last_end

    def pack(self, table: Int) -> list[bitarray]:
        """Each row's bits."""
        parts = batches(len(table), self.bits + 1)
        return [bits for rows in parts for bits in self._packer.write_rows(table[rows])]

    def parse(self, payloads: Sequence[bitarray]) -> Int:
        """[report, entry], from payloads of exactly this layout's size."""
        return self._packer.read_rows(payloads)

    def values(self, table: Int) -> list[Values]:
        """Each row as a report."""
        singles = table[:, : len(self._singles)].tolist()
        reports = [dict(zip(self._single_keys, row, strict=True)) for row in singles]
        for key, columns, shape in self._arrays:
            for report, value in zip(
                reports, table[:, columns].reshape(len(table), *shape), strict=True
            ):
                report[key] = value
        return reports

    @cached_property
    def _has_limits(self) -> bool:
        """Whether some pattern of bits has no meaning."""
        return bool((self._ranges != 1 << self._packer.widths).any())

    def _out_of_range(self, entries: Int) -> bool:
        # Read as unsigned, a value below the lowest is larger than any.
        return bool(np.count_nonzero((entries - self._lowest).view(np.uint64) >= self._ranges))


def as_table(items: Sequence[Item]) -> Sequence[Item | FixedLayout]:
    """What a layout should yield for `items`: one table if they allow it, or else themselves."""
    table = FixedLayout.of(items)
    return items if table is None else [table]


def _entries(field: Field) -> list[tuple[int, int, int]]:
    """Each entry's width, lowest value and limit."""
    return [(w, field.lowest, min(field.limit or 1 << w, 1 << w)) for w in field.widths]
