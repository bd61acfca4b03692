"""Broken, foreign and oversize files get one clear message."""

import io
import pickle
import struct
import sys
import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fddsim import load_channels
from fddsim.base.errors import InputError
from fddsim.channel.files import wrap_channels
from fddsim.phy.panel import Panel
from support import GOLDEN, gaussian, multipath

H = gaussian(1, 4, 3, 32)


def zipped(name, content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


def npy_header(*shape):
    buffer = io.BytesIO()
    header = {"descr": "<c8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, header)
    return buffer.getvalue()


OCTAVE = b"# name: H\n# type: complex matrix\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:1f\nsize 9\n", "git lfs pull"),
        (b"\n<!DOCTYPE html><html>", "web page"),
        (pickle.dumps([1, 2]), "pickled"),
        (zipped("model/data.pkl", "x"), "PyTorch"),
        (zipped("H.mat", "x"), "Unpack it"),
        (b"Octave-1-L\0\1\0\0\0H", "-v7 or -hdf5"),
        (b'{"format": "fddsim-reports", "version": 1}', "fddsim decode"),
        (b"Dear reader,\n", "plain text"),
        (bytes(range(256)), "no format that fddsim reads"),
        ((npy_header(1, 1, 32) + bytes(256)) * 2, "several arrays"),
        (npy_header(10**9, 25, 32), "unpacked bytes is past the limit"),
        (npy_header(10**6, 25, 32), "cut short"),
        (b"\x93NUMPY\x02\x00\xff\xff\xff\xf0{", "cut short or damaged"),
        (npy_header(-1, 25, 32), "impossible"),
        (npy_header(0, 25, 32), "empty array"),
        (zipped("H.npy", npy_header(10**6, 25, 32)), "cut short"),
        (OCTAVE + b"# ndims: 3\n 1000000000 25 32\n (1,0)\n", "too few values"),
        (OCTAVE + b"# rows: 1\n# columns: 32\n" + b" (1,x)" * 32, "line 5: expected a number"),
        (OCTAVE + b"# rows: 1\n# columns: 32\n" + b" (1,5,2,5)" * 32, "needs 32 values"),
        (b"# name: c\n# type: cell\n# rows: 99999999999\n# columns: 9\n", "member.* missing"),
        (b"# name: c\n# type: cell\n# rows: 1\n# columns: 1\n" * 2000, "nest"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_holds_no_channels_is_refused(tmp_path, content, message):
    (tmp_path / "h.npy").write_bytes(content)
    with pytest.raises(InputError, match=f"h.npy: .*{message}"):
        load_channels(tmp_path / "h.npy")


def test_a_truncated_file_is_refused(save, kind):
    path = save(kind, H=H)
    whole = path.read_bytes()
    for length in 100, len(whole) // 2, len(whole) - 6:
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="cut short"):
            load_channels(path)


def test_a_pickled_array_is_never_loaded(cli, save, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    objects = np.array([Trap()])
    for kind in "npy", "npz":
        assert "pickled" in cli("inspect", save(kind, H=objects)).refusal
    np.testing.assert_array_equal(load_channels(save("npz", H=H, settings=objects)), H)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("workspace", "flags", "message"),
    [
        ({"H": H[..., :31]}, [], "H [4, 3, 31]: no axis has the 32 antenna ports"),
        ({"H": H[..., :16], "xyz": np.ones((3, 32))}, [], "[4, 3, 16]: no axis has"),
        ({"H": H, "G": H}, [], "H [4, 3, 32], G [4, 3, 32]. Choose one, as in --variable H"),
        ({"Hdl": H, "x": 1.0}, ["--variable", "hd"], "unknown variable 'hd'"),
        ({"H": H, "s": "text"}, ["--variable", "s"], "s holds text"),
        ({"x": 1.0, "y": 2.0}, [], "no array that could be a channel"),
        ({"H_re": H.real, "H_im": H.imag[1:]}, [], "two real arrays of one shape"),
        ({"H": [H[0], H[1, :2]]}, [], "cell 2 has the shape [2, 32]"),
        ({"H": [H[0], np.zeros((0, 0))]}, [], "cell 2 holds an empty array"),
        ({"H": H}, ["--axes", "user,subbnad,antenna"], "Did you mean 'subband'"),
        ({"H": H}, ["--axes", "user,antenna"], "names 2 axes, but it has 3"),
        (
            {"H": multipath(1, 9, 5)},
            ["--axes", "antenna,subband,user"],
            "likely read with: --axes user,subband,antenna",
        ),
        ({"H": H}, ["--axes", "time,time,antenna"], "both time and time"),
        ({"H": H}, ["--axes", "user,_,antenna"], "expected size 1 for the axis _"),
        ({"H": H}, ["--axes", ""], "no antenna axis"),
        ({"H": H}, ["--axes", "user,path,antenna"], "needs delays"),
        ({"H": H}, ["--port-order", "quadrigga"], "Did you mean 'quadriga'"),
        ({"H": H}, ["--port-order", "row,pol"], "pol, column and row once each"),
        ({"H": H}, ["--subbands", "0"], "1 or more"),
        ({"H": H}, ["--bandwidth-mhz", "18e6"], "in MHz"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_array_of_the_wrong_shape_is_refused(cli, save, workspace, flags, message):
    assert message in cli("inspect", save("v7", **workspace), *flags).refusal


@pytest.mark.parametrize("users", [4, 32])
@pytest.mark.parametrize(("ports", "array"), [(31, "31x1x1"), (16, "4x2")])
def test_other_ports_lead_to_an_array_that_fits(cli, save, users, ports, array):
    path = save("npy", H=multipath(1, users, 3, *map(int, array.split("x"))))
    refusal = cli("inspect", path).refusal
    assert f"expected 32 antenna ports for the array 8x2, got {ports}" in refusal
    assert f"--array {array}" in refusal
    assert cli("inspect", path, "--array", array).code == 0


def test_a_missing_file_and_a_folder(cli, tmp_path):
    assert "there is no file" in cli("inspect", "absent.npy").refusal
    assert "is a folder" in cli("inspect", tmp_path).refusal


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_the_first_non_finite_value_is_located(save, kind, value):
    h = gaussian(2, 3, 2, 2, 2, 32)
    h[2, 0, 0, 0, 0], h[1, 1, 0, 1, 7] = value, complex(1, value)
    word = "NaN" if np.isnan(value) else "infinity"
    place = f"{word} at user 1, time step 1, receive antenna 0, subband 1, antenna 7"
    with pytest.raises(InputError, match=place):
        load_channels(save(kind, H=h))


@pytest.mark.parametrize("array", [H[0], H[..., :31], H[:0], "text", [[1], [1, 2]], H.real > 0])
def test_arrays_in_memory_get_the_same_checks(array):
    with pytest.raises(InputError, match="expected"):
        wrap_channels(array, Panel())


@pytest.mark.parametrize(
    ("shape", "what"),
    [
        ((20_000_000, 1, 32), "users"),
        ((1, 2000, 32), "subbands"),
        ((1, 100_000, 32), "subcarriers"),
        ((1, 200_000_000, 1, 32), "slots"),
        ((1, 1, 100, 1, 32), "receive antennas"),
        ((9_000_000, 1000, 32), "unpacked bytes"),
        ((1_000_000, 25, 32), "bytes in memory"),
    ],
)
def test_a_small_file_that_claims_a_huge_array(tmp_path, shape, what):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset(
            "H", shape, np.complex64, chunks=(*[1] * (len(shape) - 2), min(shape[-2], 25), 32)
        )[(0,) * len(shape)] = 1
    with pytest.raises(InputError, match=f"{what} is past the limit"):
        load_channels(tmp_path / "h.h5")


@pytest.mark.parametrize("cell", [False, True])
def test_a_mat_file_that_claims_a_huge_array(save, cell):
    path = save("v6", H=list(H) if cell else H)
    sizes = struct.pack("<4I", 5, 8, 1, 4) if cell else struct.pack("<4I", 5, 12, 4, 3)
    path.write_bytes(path.read_bytes().replace(sizes, sizes[:8] + struct.pack("<2I", 10**6, 400)))
    with pytest.raises(InputError, match=r"\[1000000, 400"):
        load_channels(path)


@pytest.mark.parametrize("way", ["link", "soft link", "storage", "virtual"])
def test_hdf5_never_leaves_the_file(save, tmp_path, way):
    other = str(save("hdf5", H=H))
    H.tofile(tmp_path / "raw")
    with h5py.File(tmp_path / "h.h5", "w") as file:
        if way == "link":
            file["H"] = h5py.ExternalLink(other, "H")
        elif way == "soft link":
            file["out"], file["H"] = h5py.ExternalLink(other, "/"), h5py.SoftLink("/out/H")
        elif way == "storage":
            file.create_dataset("H", H.shape, H.dtype, external=str(tmp_path / "raw"))
        else:
            layout = h5py.VirtualLayout(H.shape, H.dtype)
            layout[:] = h5py.VirtualSource(other, "H", H.shape)
            file.create_virtual_dataset("H", layout)
    for variable in None, "H":
        with pytest.raises(InputError, match="data kept elsewhere"):
            load_channels(tmp_path / "h.h5", variable=variable)


def test_an_hdf5_group_that_contains_itself_does_not_hang(tmp_path):
    with h5py.File(tmp_path / "h.h5", "w") as file:
        group = file.create_group("loop")
        group["again"], file["H"] = group, H
    np.testing.assert_array_equal(load_channels(tmp_path / "h.h5"), H)


EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 8),
        st.binary(max_size=4) | st.sampled_from([b"\n", b"#", b"-1", b"9" * 12, b"NA", b"cell"]),
    ),
    min_size=1,
    max_size=4,
)


def reads_or_refuses(path, **options):
    try:
        loaded = load_channels(path, array="2x1", **options)
    except InputError as error:
        return str(error).startswith(str(path)) and "\n" not in str(error)
    return loaded.shape[-1] == 4 and np.isfinite(loaded).all()


@settings(max_examples=300)
@given(EDITS, st.sampled_from([None, "H", "cells", "ue.H"]))
def test_fuzzed_octave_text(tmp_path, edits, variable):
    text = bytearray((GOLDEN / "channel_files" / "octave_text.mat").read_bytes())
    for place, length, replacement in edits:
        at = int(place * len(text))
        text[at : at + length] = replacement
    (tmp_path / "h.mat").write_bytes(text)
    assert reads_or_refuses(tmp_path / "h.mat", variable=variable)


def test_every_damaged_word_of_a_mat_file(save):
    """SciPy alone dies of a segmentation fault on some of these."""
    h = gaussian(3, 2, 1, 4)
    path = save("v6", H=h, s={"cells": list(h), "name": "ab"})
    whole = path.read_bytes()
    for at in range(128, len(whole), 4):
        for word in 0, 14, 0x7FFF, 0x7FFFFFFF:
            path.write_bytes(whole[:at] + struct.pack("<I", word) + whole[at + 4 :])
            assert reads_or_refuses(path)


def test_hdf5_that_needs_a_filter_plug_in_is_not_called_damaged(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        data = file.create_dataset(
            "H", (2, 3, 32), "c8", chunks=(2, 3, 32), compression=305, allow_unknown_filter=True
        )
        data.id.write_direct_chunk((0, 0, 0), b"packed")
    with pytest.raises(InputError, match="filter LZO.*pip install hdf5plugin"):
        load_channels(tmp_path / "h.h5")
