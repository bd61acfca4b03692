"""MAT-files up to v7, as MathWorks' "MAT-File Format" gives them.

SciPy reads a variable whole, and a damaged tag can crash it. So fddsim walks the tags itself. They
show where a plain array's numbers lie, which are then read in windows, and whether a cell array or
a struct is safe for SciPy to load.
"""

import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fddsim.base.limits import check_limit
from fddsim.channel.files.raw import OpenFile, read_raw
from fddsim.channel.files.stored import (
    DEEPEST,
    MATLAB_OBJECT,
    TEXT,
    Cells,
    Container,
    Deferred,
    Index,
    Node,
    Unusable,
    Values,
    cut_short,
    in_memory,
    join_parts,
    numeric,
    reading,
    transposed,
)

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


_HEADER_BYTES = 128
_BLOCK_BYTES = 1 << 14


def open_mat(source: OpenFile) -> Container:
    order = "<" if source.bytes_at(126, 2) == b"IM" else ">"
    content = {}
    with reading("MAT"):
        end = _HEADER_BYTES
        while end < source.size:
            kind, length = struct.unpack(order + "II", source.bytes_at(end, 8))
            element = Element(kind, end + 8, length)
            if (end := element.start + length) > source.size:
                raise cut_short(f"a variable ends at byte {end:,} of {source.size:,}")
            variable = _Variable(source, element, order)
            if variable.header.name:  # The nameless one holds the innards of MATLAB's objects.
                content[variable.header.name] = variable.node()
    return Container("MATLAB v5 to v7", content, matlab=True)


class _Variable:
    def __init__(self, source: OpenFile, element: Element, order: str) -> None:
        self._source, self._element, self._order = source, element, order
        self._compressed = element.kind == COMPRESSED
        self._start = 0 if self._compressed else element.start - 8
        first = next(self._inflated(), b"") if self._compressed else b""
        bytes_at = (lambda at, n: first[at : at + n]) if self._compressed else source.bytes_at
        self.header = Tags(bytes_at, order, self._start).matrix()

    def node(self) -> Node:
        header = self.header
        if header.kind in (CELL, STRUCT):
            return Deferred(cache(self._load))
        if header.kind == SPARSE or header.is_logical:
            return Unusable("logical values" if header.is_logical else "a sparse matrix")
        if header.kind not in NUMERIC_CLASSES:
            return TEXT if header.kind == CHAR else MATLAB_OBJECT
        real = np.dtype(np.float32 if header.kind == SINGLE else np.float64)
        dtype = np.result_type(real, 1j) if header.is_complex else real
        return transposed(numeric(header.shape[::-1], dtype, self._read))

    def _read(self, index: Index) -> Values:
        data, places = self._parts
        shape = self.header.shape[::-1]
        values = [read_raw(data, offset, shape, dtype, index) for offset, dtype in places]
        return join_parts(*values) if self.header.is_complex else values[0]

    @cached_property
    def _parts(self) -> tuple[OpenFile, list[tuple[int, np.dtype[Any]]]]:
        with reading("MAT"):
            data = self._unpacked()
            tags = Tags(data.bytes_at, self._order, self._start)
            return data, tags.parts(tags.matrix())

    def _load(self) -> Node:
        from scipy.io import loadmat

        check_limit("bytes in memory", self.header.length, "Save it with -v7.3.")
        name = self.header.name
        with reading("MAT"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            Tags(self._unpacked().bytes_at, self._order, self._start).check()
            self._source.file.seek(0)
            values = loadmat(self._source.file, variable_names=[name])[name]
            if not isinstance(values, np.ndarray):
                raise ValueError(values)  # SciPy hands back its complaint in the variable's place.
        return _converted(values)

    def _unpacked(self) -> OpenFile:
        if not self._compressed:
            return self._source
        return OpenFile.unpacked(self._inflated(), "bytes in memory")

    def _inflated(self) -> Iterator[bytes]:
        stream = zlib.decompressobj()
        start, stop = self._element.start, self._element.start + self._element.length
        for at in range(start, stop, _BLOCK_BYTES):
            yield stream.decompress(self._source.bytes_at(at, min(_BLOCK_BYTES, stop - at)))


def _converted(values: Any) -> Node:
    """The node for what SciPy loaded. A struct array becomes a record of cells."""
    if type(values) is not np.ndarray:
        return MATLAB_OBJECT if isinstance(values, np.ndarray) else Unusable("no array")
    if values.dtype.names and values.size == 1:
        return {
            name: Deferred(partial(_converted, values[name].flat[0])) for name in values.dtype.names
        }
    if values.dtype.names:
        return {name: _cells(values[name]) for name in values.dtype.names}
    return _cells(values) if values.dtype.hasobject else in_memory(values)


def _cells(values: Values) -> Cells:
    flat = values.ravel(order="F")
    return Cells(values.shape, lambda index: _converted(flat[index]))
