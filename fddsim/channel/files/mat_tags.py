"""The tagged elements of a MAT-file up to v7, as MathWorks' "MAT-File Format" gives them.

SciPy reads a variable whole, and trusts its tags so far that a damaged one crashes it. The tags
alone show where a plain array's numbers lie, and whether a cell or struct is safe to load.
"""

import math
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fddsim.channel.files.stored import DEEPEST

MATRIX, COMPRESSED = 14, 15
CELL, STRUCT, OBJECT, CHAR, SPARSE, SINGLE, OPAQUE = 1, 2, 3, 4, 5, 7, 17
NUMERIC_CLASSES = range(6, 16)
_NUMBER_TYPES = {1: "b", 2: "B", 3: "h", 4: "H", 5: "i", 6: "I", 7: "f", 9: "d", 12: "q", 13: "Q"}
_TEXT_TYPES = (16, 17, 18)
_MOST_AXES = 32


class Element(NamedTuple):
    kind: int
    start: int
    length: int


class Matrix(NamedTuple):
    name: str
    kind: int
    is_complex: bool
    is_logical: bool
    shape: tuple[int, ...]
    length: int


class Tags:
    """Walks one variable through `bytes_at(offset, count)`. Damage raises ValueError.

    Like SciPy, it ignores the lengths of nested variables, which Octave can get wrong.
    """

    def __init__(self, bytes_at: Callable[[int, int], bytes], order: str, start: int) -> None:
        self._bytes_at, self._order, self._at = bytes_at, order, start
        self._stop = start + 8 + struct.unpack(order + "4xI", bytes_at(start, 8))[0]

    def matrix(self) -> Matrix:
        """Read the header of the next variable."""
        element = self._element()
        if element.kind != MATRIX:
            raise ValueError(f"expected a variable, got an element of type {element.kind}")
        if element.length == 0:
            return Matrix("", CELL, False, False, (0, 0), 0)
        self._at = element.start
        flags = self._integers(range(2, 3))[0]
        kind = flags & 0xFF
        shape = () if kind == OPAQUE else self._integers(range(1, _MOST_AXES + 1))
        name = self._element()
        text = self._bytes_at(name.start, min(name.length, 2048)).decode("latin-1")
        return Matrix(text, kind, bool(flags & 0x800), bool(flags & 0x200), shape, element.length)

    def parts(self, matrix: Matrix) -> list[tuple[int, np.dtype[Any]]]:
        """After a numeric `matrix`: the offset and type of its real and any imaginary part."""
        found = []
        for _ in range(1 + matrix.is_complex):
            part = self._element()
            if part.kind not in _NUMBER_TYPES:
                raise ValueError(f"expected numbers, got an element of type {part.kind}")
            dtype = np.dtype(self._order + _NUMBER_TYPES[part.kind])
            if part.length != math.prod(matrix.shape) * dtype.itemsize:
                raise ValueError(f"an array {list(matrix.shape)} has {part.length:,} bytes")
            found.append((part.start, dtype))
        return found

    def check(self, depth: int = 0) -> None:
        """Walk the next variable and everything in it."""
        if depth > 2 * DEEPEST:
            raise ValueError("its cells or structs nest too deeply")
        matrix = self.matrix()
        if matrix.kind in NUMERIC_CLASSES:
            self.parts(matrix)
            return
        entries = math.prod(matrix.shape)
        if matrix.kind != SPARSE and entries > max(matrix.length, 1 << 20):
            raise ValueError(f"an array {list(matrix.shape)} has {matrix.length:,} bytes")
        plain = {CHAR: 1, SPARSE: 3 + matrix.is_complex, OBJECT: 1, OPAQUE: 2}
        for _ in range(plain.get(matrix.kind, 0)):
            if self._element().kind not in (*_NUMBER_TYPES, *_TEXT_TYPES):
                raise ValueError("an element has an unknown type")
        members = {CELL: entries, CHAR: 0, SPARSE: 0}.get(matrix.kind, 1)
        if matrix.kind in (STRUCT, OBJECT):
            name_length = max(1, self._integers(range(1, 2))[0])
            members = entries * (self._element().length // name_length)
        for _ in range(members):
            self.check(depth + 1)

    def _element(self) -> Element:
        start = self._at
        kind, length = struct.unpack(self._order + "II", self._bytes_at(start, 8))
        if kind >> 16:  # Up to four bytes share the eight of their tag.
            self._at += 8
            return Element(kind & 0xFFFF, start + 4, min(4, kind >> 16))
        if start + 8 + length > self._stop:
            raise ValueError("an element reaches past the end of its variable")
        self._at += 8 + length + -length % 8
        return Element(kind, start + 8, length)

    def _integers(self, counts: range) -> tuple[int, ...]:
        element = self._element()
        count, spare = divmod(element.length, 4)
        if spare or count not in counts:
            raise ValueError("a variable's header is unreadable")
        data = self._bytes_at(element.start, element.length)
        return struct.unpack(f"{self._order}{count}I", data)
