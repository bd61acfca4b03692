"""CSV tables whose headings name their axes and their parts."""

import itertools
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

from fddsim import load_channels
from fddsim.base.errors import InputError
from support import gaussian, multipath

H = multipath(1, 3, 8, 2, 2)  # As many subbands as ports, so that the shape cannot tell them apart.


def long_table(h=H, names=("user", "subband", "port")):
    index = dict(zip(names, np.indices(h.shape).reshape(h.ndim, -1), strict=True))
    return pd.DataFrame(index | {"real": h.real.ravel(), "imag": h.imag.ravel()})


@pytest.fixture
def read(tmp_path):
    def loaded(table, index=False, header=True, sep=",", **options):
        table.to_csv(tmp_path / "h.csv", index=index, header=header, sep=sep)
        with warnings.catch_warnings(action="error"):
            return load_channels(tmp_path / "h.csv", array="2x2", **options)

    return loaded


@pytest.mark.parametrize("order", list(itertools.permutations(range(5)))[::11])
def test_columns_and_rows_may_come_in_any_order(read, order):
    table = long_table().iloc[:, list(order)].sample(frac=1, random_state=1)
    np.testing.assert_allclose(read(table, index=True), H)


@pytest.mark.parametrize(
    "headings",
    [
        "UE,SB,Port,Re,Im",
        "User ID,Sub-band index,Tx antenna,Real part,Imaginary part",
        "ueIdx,freq_hz,txAnt,H_re,H_im",
        "sample,subcarrier,ant,I,Q",
        "userid,PRB,antenna_port,Hreal,Himag",
        "user,subband,element,Re(h),Im(h)",
        "user,subband,whatever,hr,hi",
    ],
)
def test_the_usual_spellings_of_headings(read, headings):
    table = long_table().set_axis(headings.split(","), axis=1)
    np.testing.assert_allclose(read(table.iloc[:, [4, 2, 1, 3, 0]], sep=";"), H)


@pytest.mark.parametrize("place", [0, 3, 5])
@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("scenario", lambda t: "UMa, NLOS"),
        ("note", lambda t: np.where(t.index == 77, "check\nthis", "")),
        ("snr_db", lambda t: 0.5 + t.user),
        ("cell", lambda t: t.user % 2),
        ("frequency_mhz", lambda t: 3500 + 1.5 * t.subband),
        ("row", lambda t: t.index),
        ("pol", lambda t: np.where(t.port < 4, "+45", "-45")),
    ],
)
def test_other_columns_are_ignored(read, place, name, make):
    table = long_table()
    table.insert(place, name, make(table))
    np.testing.assert_allclose(read(table), H)


def test_without_headings_an_index_and_a_last_column_of_text_are_ignored(read):
    table = long_table().assign(label="LOS")
    np.testing.assert_allclose(read(table, index=True, header=False), H)


def test_headings_in_a_comment_and_labels_as_users(tmp_path, read):
    table = long_table()[["subband", "user", "port", "imag", "real"]]
    np.savetxt(tmp_path / "n.txt", table, header=" ".join(table))
    np.testing.assert_allclose(load_channels(tmp_path / "n.txt", array="2x2"), H)
    np.testing.assert_allclose(read(table.assign(user=[f"UE{9 + u}" for u in table.user])), H)


def test_time_and_receive_antennas(read):
    h = gaussian(2, 3, 2, 2, 5, 8)
    table = long_table(h, ("ue", "slot", "rx_ant", "subband", "tx_ant"))
    np.testing.assert_allclose(read(table.iloc[:, ::-1]), h)


def test_other_forms_of_the_values(read):
    keys, h = long_table()[["port", "user", "subband"]], H.ravel()
    np.testing.assert_allclose(read(keys.assign(h=h), index=True), H)
    np.testing.assert_allclose(read(keys.assign(phase=np.angle(h), magnitude=abs(h))), H)
    polar = keys.assign(mag_dB=20 * np.log10(abs(h)), phase_deg=np.angle(h, deg=True))
    np.testing.assert_allclose(read(polar), H)
    melted = long_table().melt(["user", "subband", "port"], var_name="part")
    np.testing.assert_allclose(read(melted), H)
    both = (
        long_table().assign(est_re=0.0, est_im=1.0).rename(columns={"real": "h_re", "imag": "h_im"})
    )
    with pytest.raises(InputError, match="--variable h"):
        read(both)
    np.testing.assert_allclose(read(both, variable="h"), H)


@pytest.mark.parametrize("order", [sorted, list])
def test_a_column_for_each_port(tmp_path, order):
    h = multipath(2, 3, 5)
    parts = {"im": h.imag, "re": h.real}
    columns = {f"{name}{a}": x[..., a].ravel() for a in range(32) for name, x in parts.items()}
    table = long_table(h[..., 0], ("user", "subband"))[["subband", "user"]]
    table.assign(**{name: columns[name] for name in order(columns)}).to_csv(tmp_path / "h.csv")
    np.testing.assert_allclose(load_channels(tmp_path / "h.csv"), h)


def test_repeated_headings_and_a_title_that_holds_an_axis_s_name(tmp_path):
    path, keys = tmp_path / "h.csv", np.indices((3, 8)).reshape(2, -1).T
    wide = np.c_[keys, H.reshape(24, 8).view(float)]
    np.savetxt(path, wide, delimiter=",", header="user,subband" + ",re,im" * 8)
    np.testing.assert_allclose(load_channels(path, array="2x2"), H)
    np.savetxt(path, long_table(), delimiter=",", header="user data in five words")
    np.testing.assert_allclose(load_channels(path, array="2x2"), H)


def test_given_axes_follow_the_order_of_the_columns(read):
    table = long_table()[["subband", "user", "port", "real", "imag"]]
    np.testing.assert_allclose(read(table, axes="subband,user,antenna,complex"), H)


def test_a_folder_with_a_table_for_each_user(tmp_path):
    for user, rows in long_table().groupby("user"):
        rows[["port", "subband", "imag", "real"]].to_csv(tmp_path / f"ue{user}.csv")
    np.testing.assert_allclose(load_channels(tmp_path, array="2x2"), H)
    rows[["subband", "port", "imag", "real"]].to_csv(tmp_path / "ue2.csv")
    with pytest.raises(InputError, match="headings of ue2.csv"):
        load_channels(tmp_path, array="2x2")


def test_a_table_of_paths(read):
    gains, delays = multipath(3, 6, 1, 2, 2, paths=1).reshape(2, 3, 8), np.array([0, 70.0, 310.0])
    gains[1, 2] = 0
    table = long_table(gains, ("user", "path", "port"))
    table = table.assign(delay_ns=delays[table.path])[:-8]
    turn = np.exp(-2j * np.pi * np.outer([-5e6, 5e6], delays * 1e-9))
    np.testing.assert_allclose(read(table, subbands=2, bandwidth_mhz=20), turn @ gains)


@pytest.mark.parametrize(
    ("change", "header", "message"),
    [
        (lambda t: t.drop(83), True, "no row for user = 1, subband = 2, port = 3\\."),
        (lambda t: t.drop(83), False, "no row for column 1 = 1, column 2 = 2, column 3 = 3\\."),
        (lambda t: t[t.subband != 3], True, "no row for subband = 3\\."),
        (lambda t: t[:-30], True, "no row for user = 2, subband = 4, port = 2, nor for 29 more"),
        (
            lambda t: pd.concat([t, t[5:6]]),
            True,
            "lines 7 and 194 both give user = 0, subband = 0, port = 5",
        ),
        (lambda t: t.astype({"port": str}).replace("7", "x"), True, "port in line 9, column 3"),
    ],
)
def test_a_missing_repeated_or_damaged_row_is_named(read, change, header, message):
    with pytest.raises(InputError, match=message):
        read(change(long_table()), header=header)


def test_the_hint_for_another_array_keeps_the_headings_axes(cli):
    long_table().iloc[:, ::-1].to_csv("h.csv")
    flags = shlex.split(cli("inspect", "h.csv").refusal.rpartition("with: ")[2])
    assert cli("inspect", "h.csv", *flags, "-o", "clean.npy").code == 0
    np.testing.assert_allclose(np.load("clean.npy"), H)
