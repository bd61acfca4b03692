"""MAT-files up to v7. SciPy loads a variable, once its header has shown it to be of use."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fddsim.channel.files.raw import OpenFile
from fddsim.channel.files.stored import (
    MATLAB_OBJECT,
    TEXT,
    Cells,
    Container,
    Deferred,
    Node,
    Unusable,
    Values,
    cut_short,
    in_memory,
    loaded_late,
    reading,
)
from fddsim.limits import check_limit

# Type and class numbers of MathWorks' "MAT-File Format".
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR, _SPARSE, _DOUBLE, _SINGLE, _OPAQUE = 1, 2, 4, 5, 6, 7, 17
_NUMERIC = range(6, 16)
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_HEAD_BYTES = 4096
_CURE = "Save it with -v7.3, which is read in chunks."


class _Variable(NamedTuple):
    name: str
    flags: int
    shape: tuple[int, ...]
    unpacked: int


def open_mat(source: OpenFile) -> Container:
    with reading("MAT"):
        content = {v.name: _node(source, v) for v in _variables(source) if v.name}
    return Container("MATLAB v5 to v7", content, matlab=True)


def _variables(source: OpenFile) -> Iterator[_Variable]:
    """Each variable's header. `scipy.io.whosmat` gives neither its size nor its complex flag."""
    order = "<" if source.bytes_at(126, 2) == b"IM" else ">"
    offset = 128
    while offset < source.size:
        head = source.bytes_at(offset, _HEAD_BYTES)
        kind, length = struct.unpack_from(order + "II", head)
        offset += 8 + length
        if kind not in (_MATRIX, _COMPRESSED):
            raise ValueError(f"expected a variable, got an element of type {kind}")
        if offset > source.size:
            raise cut_short(f"a variable ends at byte {offset:,} of {source.size:,}")
        if kind == _COMPRESSED:
            head = zlib.decompressobj().decompress(head[8 : 8 + length], _HEAD_BYTES)
        unpacked, flags = struct.unpack_from(order + "4xI8xI", head)
        fields = _elements(head, 24, order)
        dimensions = b"" if flags & 0xFF == _OPAQUE else next(fields)
        shape = struct.unpack(f"{order}{len(dimensions) // 4}I", dimensions)
        yield _Variable(next(fields).decode("latin-1"), flags, shape, unpacked)


def _elements(head: bytes, offset: int, order: str) -> Iterator[bytes]:
    while True:
        kind, length = struct.unpack_from(order + "II", head, offset)
        if kind >> 16:  # Up to four bytes share the eight of their tag.
            yield head[offset + 4 : offset + 4 + (kind >> 16)]
            offset += 8
        else:
            yield head[offset + 8 : offset + 8 + length]
            offset += 8 + length + -length % 8


def _node(source: OpenFile, variable: _Variable) -> Node:
    kind = variable.flags & 0xFF
    load = partial(_load, source, variable)
    if kind in (_CELL, _STRUCT):
        return Deferred(lambda: _converted(load()))
    if variable.flags & _LOGICAL_FLAG:
        return Unusable("logical values")
    if kind in _NUMERIC:
        real = np.dtype(np.float32 if kind == _SINGLE else np.float64)
        dtype = np.result_type(real, 1j) if variable.flags & _COMPLEX_FLAG else real
        return loaded_late(variable.shape, dtype, load)
    return {_CHAR: TEXT, _SPARSE: Unusable("a sparse matrix")}.get(kind, MATLAB_OBJECT)


def _load(source: OpenFile, variable: _Variable) -> Values:
    from scipy.io import loadmat

    entries = math.prod(variable.shape)
    check_limit("bytes in memory", max(variable.unpacked, 8 * entries), _CURE)
    if entries > variable.unpacked:
        raise cut_short(f"{variable.name} {list(variable.shape)} has {variable.unpacked:,} bytes")
    with reading("MAT"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        source.file.seek(0)
        values: Values = loadmat(source.file, variable_names=[variable.name])[variable.name]
        if not isinstance(values, np.ndarray):
            raise ValueError(values)  # SciPy hands back its complaint in place of the variable.
    return values


def _converted(values: Any) -> Node:
    """The node for what SciPy loaded. A struct array becomes a record of cells."""
    if type(values) is not np.ndarray:
        return MATLAB_OBJECT if isinstance(values, np.ndarray) else Unusable("no array")
    if values.dtype.names:
        return {name: _cells(values[name]) for name in values.dtype.names}
    return _cells(values) if values.dtype.hasobject else in_memory(values)


def _cells(values: Values) -> Cells:
    flat = values.ravel(order="F")
    return Cells(values.shape, lambda index: _converted(flat[index]))
