"""Arrays of unsigned integers to bits and back."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from bitarray import bitarray

from fddsim.base.errors import ReportError
from fddsim.phy.vectors import Int

WIDEST_ENTRY = 56
"""An entry is read from the eight bytes that start with its first."""

_LONG_FIELD = 512
"""From so many bits on, reading whole words is faster than a product with a matrix of bits."""

_WORD = np.dtype(">i8")
_PADDING = bytes(8)


class Packer:
    """Turns integers of the given widths into bits and back, all at once.

    `order` lists the entries as they are sent, where that is not their own order.
    """

    def __init__(self, widths: Int, order: Int | None = None) -> None:
        if widths.max(initial=0) > WIDEST_ENTRY:
            raise ValueError(f"an entry of an array takes at most {WIDEST_ENTRY} bits")
        in_order = order is None
        order = np.arange(len(widths)) if order is None else order
        ends = np.cumsum(widths[order])[np.argsort(order)]
        self.size = int(widths.sum())
        self.widths = widths
        self._owner = np.repeat(order, widths[order])
        self._places = 1 << (ends[self._owner] - 1 - np.arange(self.size))
        self._narrow_places = self._places.astype(np.min_scalar_type(self._places.max(initial=0)))
        # Each entry lies within the eight bytes from the one that it starts in.
        self._bytes = (ends - widths) // 8
        self._shifts = 64 - (ends - 8 * self._bytes)
        self._masks = (1 << widths) - 1
        # Entries of one width, by far the commonest, are rows of a matrix of bits.
        alike = in_order and len(set(widths.tolist())) == 1 and self.size < _LONG_FIELD
        self._row = self._places[: widths[0]] if alike else None

    def write(self, bits: bitarray, entries: Int, name: str) -> None:
        """Append the `entries` of the field `name`. Raises ReportError if they do not fit."""
        entries = entries.astype(np.int64, copy=False).ravel()
        if len(entries) != len(self.widths):
            raise ReportError(
                f"field {name}: expected {len(self.widths)} entries, got {len(entries)}"
            )
        if np.count_nonzero(entries >> self.widths):
            raise ReportError(f"field {name} holds a value that does not fit its width")
        self.append(bits, entries)

    def append(self, bits: bitarray, entries: Int) -> None:
        """Append `entries` that fit their widths."""
        bits.pack((entries.take(self._owner) & self._places).astype(bool).tobytes())

    def write_rows(self, table: Int) -> list[bitarray]:
        """The bits of each row of `table` [row, entry], whose entries fit their widths."""
        bits = bitarray(endian="big")
        spread = table.astype(self._narrow_places.dtype).take(self._owner, axis=1)
        bits.frombytes(np.packbits((spread & self._narrow_places).astype(bool)).tobytes())
        return [bits[row * self.size : (row + 1) * self.size] for row in range(len(table))]

    def read_rows(self, rows: Sequence[bitarray]) -> Int:
        """[row, entry], from rows of exactly `size` bits."""
        size = -(-self.size // 8)
        padded = b"".join([*map(bitarray.tobytes, rows), _PADDING])
        words = np.ndarray((len(rows), size + 1), _WORD, padded, 0, (size, 1))
        table: Int = words.astype(np.int64).take(self._bytes, axis=1)
        table >>= self._shifts
        table &= self._masks
        return table

    def read(self, bits: bitarray) -> Int:
        """[entry], from exactly `size` bits."""
        if self._row is not None:
            matrix = np.ndarray((len(self.widths), len(self._row)), np.uint8, bits.unpack())
            rows: Int = matrix.dot(self._row)
            return rows
        words = np.ndarray((self.size + 7) // 8 + 1, _WORD, bits.tobytes() + _PADDING, 0, (1,))
        entries: Int = words.astype(np.int64).take(self._bytes)
        entries >>= self._shifts
        entries &= self._masks
        return entries


@lru_cache(maxsize=1024)
def packer_for(widths: tuple[int, ...], repeats: int) -> Packer:
    return Packer(np.array(widths * repeats, np.int64))
