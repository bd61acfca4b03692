"""HDF5 as h5py, MATLAB v7.3 and Octave write it. Nothing outside the file is ever opened."""

import math
from functools import cache, partial
from importlib import import_module
from typing import Any

import h5py
import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit
from fddsim.channel.files.raw import OpenFile
from fddsim.channel.files.stored import (
    EMPTY,
    MATLAB_OBJECT,
    TEXT,
    Cells,
    Container,
    Deferred,
    Index,
    Node,
    Unusable,
    Values,
    numeric,
    reading,
    transposed,
)

_CHUNK_CACHE_BYTES = 64 << 20
_ELSEWHERE = Unusable(
    "a link to data kept elsewhere",
    "fddsim reads only the file that it is given. Give the file that holds the data.",
)
_FILTERS = {
    305: "LZO",
    307: "bzip2",
    32001: "Blosc",
    32004: "LZ4",
    32008: "Bitshuffle",
    32013: "ZFP",
    32015: "Zstandard",
    32026: "Blosc2",
}
"""By their numbers in the HDF Group's register of filters."""
_MATLAB_HOUSEKEEPING = ("#refs#", "#subsystem#")


def open_hdf5(source: OpenFile) -> Container:
    with reading("HDF5"):
        return _Reader(source).container()


class _Reader:
    def __init__(self, source: OpenFile) -> None:
        self._source = source  # h5py reads through it, so it has to stay open.
        self._file = h5py.File(source.file, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES, rdcc_nslots=10_007)
        self._matlab = source.bytes_at(0, 6) == b"MATLAB"

    def container(self) -> Container:
        first = next((self._child(self._file, name) for name in self._file), None)
        marks = getattr(first, "attrs", ())
        if "OCTAVE_NEW_FORMAT" in marks:
            return Container("Octave HDF5", self._record(self._file), matlab=True)
        name = "MATLAB v7.3" if self._matlab else "HDF5"
        return Container(name, self._record(self._file), matlab=self._matlab)

    def _record(self, group: Any) -> Node:
        names = [name for name in group if name not in _MATLAB_HOUSEKEEPING]
        return {str(name): Deferred(partial(self._member, group, name)) for name in names}

    def _member(self, group: Any, name: str) -> Node:
        with reading("HDF5"):
            return self._node(self._child(group, name))

    def _child(self, group: Any, name: str, hops: int = 0) -> Any:
        """A group's member, or None if the way to it leaves the file or leads nowhere."""
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.HardLink):
            return group[name]
        if not isinstance(link, h5py.SoftLink) or hops > 2:
            return None
        # Any step of a soft link's path may be an external link, so each is taken by hand.
        found = self._file if link.path.startswith("/") else group
        for step in filter(None, link.path.split("/")):
            found = self._child(found, step, hops + 1) if isinstance(found, h5py.Group) else None
        return found

    def _node(self, item: Any) -> Node:
        if item is None:
            return _ELSEWHERE
        marks = set(item.attrs)
        if "MATLAB_object_decode" in marks:
            return MATLAB_OBJECT
        if "MATLAB_sparse" in marks:
            return Unusable("a sparse matrix")
        if isinstance(item, h5py.Group):
            return self._octave(item) if "OCTAVE_NEW_FORMAT" in marks else self._record(item)
        if not isinstance(item, h5py.Dataset) or item.shape is None or "MATLAB_empty" in marks:
            return EMPTY
        if "MATLAB_int_decode" in marks:
            return Unusable("text or logical values")
        if not _is_inside(item):
            return _ELSEWHERE
        if h5py.check_ref_dtype(item.dtype) is h5py.Reference:
            return self._references(item)
        array = self._array(item)
        return transposed(array) if self._matlab or "MATLAB_class" in marks else array

    def _array(self, dataset: Any) -> Node:
        if dataset.size and not dataset.id.get_storage_size():
            return Unusable(
                f"an array {list(dataset.shape)} that was never filled", "Save the file again."
            )

        return numeric(dataset.shape, dataset.dtype, partial(self._read, dataset))

    def _read(self, dataset: Any, index: Index) -> Values:
        """A method, so that whoever can read also keeps the file open."""
        chunk = math.prod(dataset.chunks or ()) * dataset.dtype.itemsize
        check_limit("bytes in memory", chunk, "Save the array in smaller chunks.")
        with reading("HDF5"):
            try:
                return np.asarray(dataset[index])
            except OSError:
                if not _missing_filters(dataset):
                    raise
            _load_filters(dataset)
            return np.asarray(dataset[index])

    def _references(self, dataset: Any) -> Cells:
        """A MATLAB cell, or one field of a struct array."""
        check_limit("users", dataset.size, "Is the file damaged?")
        references = cache(lambda: np.ravel(dataset[()]))

        def item(index: int) -> Node:
            with reading("HDF5"):
                return self._node(self._file[references()[index]])

        return Cells(dataset.shape[::-1], item)

    def _octave(self, group: Any) -> Node:
        """Octave keeps a variable as a group of its `type` and its `value`."""
        kind, value = self._child(group, "type"), self._child(group, "value")
        if not _is_inside(kind) or not (isinstance(value, h5py.Group) or _is_inside(value)):
            return _ELSEWHERE
        name = bytes(kind[()]).decode("latin-1") if kind.shape == () else "value"
        if isinstance(value, h5py.Group) and name.endswith("struct"):
            return self._record(value)
        if isinstance(value, h5py.Group) and name == "cell":
            dimensions = self._child(value, "dims")
            if not _is_inside(dimensions):
                return _ELSEWHERE
            shape = tuple(map(int, dimensions[:32]))[::-1]
            digits = len(str(math.prod(shape)))
            return Cells(shape, lambda index: self._member(value, f"_{index:0{digits}}"))
        if "string" in name:
            return TEXT
        if isinstance(value, h5py.Group) or "bool" in name or "range" in name:
            return Unusable(f"an Octave {name}")
        # An empty array is saved as the list of its sizes; all others have no axis, or two or more.
        return EMPTY if value.ndim == 1 else transposed(self._array(value))


def _missing_filters(dataset: Any) -> list[str]:
    """The names of the dataset's compression filters that this HDF5 library cannot run."""
    plist = dataset.id.get_create_plist()
    numbers = [plist.get_filter(place)[0] for place in range(plist.get_nfilters())]
    return [_FILTERS.get(n, f"number {n}") for n in numbers if not h5py.h5z.filter_avail(n)]


def _load_filters(dataset: Any) -> None:
    """Importing hdf5plugin gives HDF5 the common filters that it lacks."""
    cure = "Install the filter, and name its folder in HDF5_PLUGIN_PATH"
    try:
        import_module("hdf5plugin")
    except ImportError:
        cure = "Run `pip install hdf5plugin`"
    if missing := _missing_filters(dataset):
        raise InputError(
            f"it is compressed with the HDF5 filter {' and '.join(missing)}, which needs a "
            f"plug-in. {cure}, or save the file with gzip compression."
        )


def _is_inside(item: Any) -> bool:
    """Whether `item` is a dataset whose values lie in this file."""
    return isinstance(item, h5py.Dataset) and not item.is_virtual and not item.external
