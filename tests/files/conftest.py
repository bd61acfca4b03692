"""Writers that lay a workspace out as each tool does.

A workspace maps names to arrays, strings, lists (a cell row) and dicts (a struct).
"""

import gzip
import itertools
import uuid

import h5py
import numpy as np
import pytest
from scipy.io import savemat


def octave_text(name, value):
    head = f"# name: {name}\n# type: "
    if isinstance(value, str):
        return f"{head}string\n# elements: 1\n# length: {len(value.encode())}\n{value}\n\n\n"
    if isinstance(value, list):
        items = "".join(octave_text("<cell-element>", item) + "\n" for item in value)
        return f"{head}cell\n# rows: 1\n# columns: {len(value)}\n{items}\n\n"
    if isinstance(value, dict):
        fields = "".join(itertools.starmap(octave_text, value.items()))
        return f"{head}scalar struct\n# ndims: 2\n 1 1\n# length: {len(value)}\n{fields}\n\n"
    value = np.asarray(value)
    complex_ = value.dtype.kind == "c"
    head += "float " * (value.real.dtype.itemsize == 4) + "complex " * complex_

    def number(x):
        return f"({x.real:.17g},{x.imag:.17g})" if complex_ else f"{x:.17g}"

    if value.ndim == 0:
        return f"{head}scalar\n{number(value.item())}\n\n\n"
    if value.ndim == 2:
        rows = "".join(" " + " ".join(map(number, row)) + "\n" for row in value.tolist())
        return f"{head}matrix\n# rows: {len(value)}\n# columns: {value.shape[1]}\n{rows}\n\n"
    values = "".join(f" {number(x)}\n" for x in value.ravel("F").tolist())
    sizes = " ".join(map(str, value.shape))
    return f"{head}matrix\n# ndims: {value.ndim}\n {sizes}\n{values}\n\n"


def compound(value):
    """An array as MATLAB and Octave put it in HDF5: axes reversed, and two named parts."""
    value = np.asarray(value).T
    if value.dtype.kind != "c":
        return value
    return np.rec.fromarrays([value.real, value.imag], names="real,imag")


def put_octave(parent, name, value):
    group = parent.create_group(name)
    group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    if isinstance(value, str):
        kind, group["value"] = "string", np.frombuffer(value.encode(), np.int8)[:, None]
    elif isinstance(value, list):
        kind, group["value/dims"] = "cell", [len(value), 1]
        for index, item in enumerate(value):
            put_octave(group["value"], f"_{index:0{len(str(len(value)))}}", item)
    elif isinstance(value, dict):
        kind, fields = "scalar struct", group.create_group("value")
        for field, item in value.items():
            put_octave(fields, field, item)
    else:
        kind, group["value"] = "complex " * np.iscomplexobj(value) + "matrix", compound(value)
    group["type"] = np.bytes_(kind)


def put_matlab(parent, name, value):
    kind = {str: "char", list: "cell", dict: "struct"}.get(type(value), "double")
    if kind == "char":
        parent[name] = np.frombuffer(value.encode("utf-16-le"), np.uint16)[:, None]
        parent[name].attrs["MATLAB_int_decode"] = 2
    elif kind == "cell":
        pool = parent.file.require_group("#refs#")
        references = [[put_matlab(pool, uuid.uuid4().hex, item).ref] for item in value]
        parent.create_dataset(name, data=references, dtype=h5py.ref_dtype)
    elif kind == "struct":
        fields = parent.create_group(name)
        for field, item in value.items():
            put_matlab(fields, field, item)
    else:
        parent.create_dataset(name, data=compound(np.atleast_2d(value)), compression="gzip")
    parent[name].attrs["MATLAB_class"] = np.bytes_(kind)
    return parent[name]


def put_plain(parent, name, value):
    if isinstance(value, dict):
        for field, item in value.items():
            put_plain(parent.require_group(name), field, item)
    else:
        parent[name] = value


def for_scipy(value):
    if isinstance(value, dict):
        return {name: for_scipy(item) for name, item in value.items()}
    if not isinstance(value, list):
        return value
    cells = np.empty((1, len(value)), object)
    for index, item in enumerate(value):
        cells[0, index] = for_scipy(item)
    return cells


def write(path, kind, workspace):
    if kind in ("hdf5", "octave-hdf5", "v7.3"):
        put = {"hdf5": put_plain, "octave-hdf5": put_octave, "v7.3": put_matlab}[kind]
        with h5py.File(path, "w", userblock_size=512 * (kind == "v7.3")) as file:
            for name, value in workspace.items():
                put(file, name, value)
        if kind == "v7.3":
            with path.open("r+b") as file:
                file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
        return
    with path.open("wb") as file:
        if kind == "npy":
            np.save(file, workspace["H"])
        elif kind in ("npz", "npz-compressed"):
            (np.savez if kind == "npz" else np.savez_compressed)(file, **workspace)
        elif kind in ("v6", "v7"):
            savemat(file, for_scipy(workspace), do_compression=kind == "v7")
        else:
            variables = "".join(itertools.starmap(octave_text, workspace.items()))
            text = f"# Created by Octave 7.3.0\n{variables}".encode()
            file.write({"text": bytes, "text-gzip": gzip.compress}[kind](text))


WITH_CELLS = ("v6", "v7", "v7.3", "text", "text-gzip", "octave-hdf5")


@pytest.fixture(params=("npy", "npz", "npz-compressed", "hdf5", *WITH_CELLS))
def kind(request):
    """Every format."""
    return request.param


@pytest.fixture(params=WITH_CELLS)
def matlab_kind(request):
    """Every format of MATLAB and Octave."""
    return request.param


@pytest.fixture
def save(tmp_path):
    """Writes variables in a format, under a name that does not give the format away."""
    numbers = itertools.count()

    def saved(kind, **workspace):
        path = tmp_path / f"channels{next(numbers)}.dat"
        write(path, kind, workspace)
        return path

    return saved
