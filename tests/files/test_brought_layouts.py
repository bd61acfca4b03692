"""Flattened axes, offsets, port lists, null carriers, presets, folders and CSV."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fddsim import load_channels
from fddsim.base.errors import InputError
from support import gaussian

H = gaussian(1, 3, 5, 32)
BAND = {"subbands": 2, "bandwidth_mhz": 20}
OFFSETS = np.array([-5e6, 5e6])

pytestmark = pytest.mark.filterwarnings("ignore::fddsim.base.errors.InputWarning")


@settings(max_examples=15)
@given(st.permutations(range(5)), st.lists(st.booleans(), min_size=4, max_size=4))
def test_any_axes_flattened_in_any_way(save, order, joins):
    h = gaussian(2, 3, 2, 5, 4)
    names = ["user=3", "rx=2", "subband", "antenna", "complex"]
    values = np.stack([h.real, h.imag], -1).transpose(order)
    shape, axes = [values.shape[0]], names[order[0]]
    for join, size, axis in zip(joins, values.shape[1:], order[1:], strict=True):
        shape = [*shape[:-1], shape[-1] * size] if join else [*shape, size]
        axes += ",*"[join] + names[axis]
    loaded = load_channels(
        save("npy", H=values.reshape(shape) + 0.25), array="2x1", axes=axes, offset=0.25
    )
    np.testing.assert_allclose(loaded[:, 0], h, atol=1e-12)


def test_entry_k_of_a_port_list_is_where_port_k_is_kept(save):
    path = save("npy", H=np.array([[[10, 11, 12, 13 + 0j]]]))
    for order in "3,0,2,1", "[4 1 3 2]", [3, 0, 2, 1]:
        assert load_channels(path, array="2x1", port_order=order).ravel().tolist() == [
            13,
            10,
            12,
            11,
        ]


def test_magnitude_and_phase(save):
    np.testing.assert_allclose(load_channels(save("npz", H_mag=abs(H), H_phase=np.angle(H))), H)
    path = save("npy", H=np.stack([abs(H), np.angle(H, deg=True)]))
    np.testing.assert_allclose(load_channels(path, axes="polar_deg,user,subband,antenna"), H)


@pytest.mark.parametrize("size", [64, 65])
@pytest.mark.parametrize("null", [0, np.nan, 1e-3])
def test_guards_are_cut_and_the_carrier_is_filled_in(save, size, null):
    def response(carriers):
        return np.exp(-0.3j * carriers)[:, None] * gaussian(3, 4, 1, 32)

    carriers = np.fft.fftfreq(size, 1 / size)
    h = response(carriers)
    h[:, (carriers == 0) | (abs(carriers) > 26.5)] = null
    loaded = load_channels(save("npy", H=h), subcarrier_order="fft", nulls="drop", subbands=13)
    np.testing.assert_allclose(loaded, response(np.arange(-24, 25, 4)), atol=1e-5)


def test_sionna_rts_responses_and_paths(save):
    a, tau = gaussian(4, 3, 2, 1, 32, 3, 1), np.random.default_rng(4).uniform(0, 1e-6, (3, 1, 3))
    phases = np.exp(-2j * np.pi * tau[..., None] * OFFSETS)
    cfr = np.einsum("urxapt,uxps->urxats", a, phases)
    expected = cfr[:, :, 0].transpose(0, 3, 1, 4, 2)
    np.testing.assert_allclose(load_channels(save("npy", H=cfr)), expected)
    for arrays in {"a": a}, {"a_real": a[..., 0].real, "a_imag": a[..., 0].imag}:
        np.testing.assert_allclose(load_channels(save("npz", **arrays, tau=tau), **BAND), expected)


def test_the_presets_of_deepmimo_and_the_5g_toolbox(save):
    h = gaussian(5, 3, 4, 2, 24, 32)
    path = save("npy", H=h[:, 0].swapaxes(2, 3))
    np.testing.assert_array_equal(load_channels(path, axes="deepmimo"), h[:, :1])
    for stored, expected in (h.transpose(3, 1, 2, 4, 0), h), (h[0, 0].swapaxes(0, 1), h[:1, :1]):
        np.testing.assert_array_equal(
            load_channels(save("v7", H=stored), axes="5g-estimate"), expected
        )
    gains, delays = gaussian(6, 4, 5, 32, 2), np.arange(5)[None] * 3e-8
    expected = np.einsum("tpar,ps->trsa", gains, np.exp(-2j * np.pi * delays.T * OFFSETS))
    path = save("v7", pathGains=gains, pathDelays=delays)
    for axes in None, "5g-paths":
        np.testing.assert_allclose(load_channels(path, axes=axes, **BAND), expected[None])


def test_quadrigas_mat_save(save, matlab_kind):
    workspace, expected = {"ChannelDims": np.array([[2.0, 1, 1, 1]])}, []
    for number, paths in (1, 3), (2, 2):
        gains, delays = gaussian(paths, 1, 32, paths), np.arange(paths)[:, None] * 4e-8
        fields = {"Name": "Tx1_Rx1", "Coeffs": gains, "Delays": delays}
        workspace |= {f"channel_{number:05}_{key}": value for key, value in fields.items()}
        expected.append((gains[0] @ np.exp(-2j * np.pi * delays * OFFSETS)).T)
    np.testing.assert_allclose(load_channels(save(matlab_kind, **workspace), **BAND), expected)


def test_a_folder_with_a_file_for_each_user(tmp_path):
    for number, user in zip((1, 2, 10), H, strict=True):
        np.savez(tmp_path / f"ue{number}.npz", csi=user.T, position=np.ones(3))
    (tmp_path / "README.txt").write_text("Measured in the hall.")
    (tmp_path / "._ue1.npz").write_text("")
    for axes in None, "antenna,subcarrier":
        np.testing.assert_array_equal(load_channels(tmp_path, axes=axes), H)
    np.savez(tmp_path / "ue11.npz", csi=H[0, :4].T)
    with pytest.raises(InputError, match=r"the file ue11.npz has the shape \[32, 4\]"):
        load_channels(tmp_path)


ROWS = H.reshape(3, -1).round(4)


def table(cell, delimiter=",", before="", label=""):
    lines = (
        label.format(n) + delimiter.join(map(cell, row)) for n, row in enumerate(ROWS.tolist())
    )
    return before + "\n".join(lines) + "\n"


def by_numpy():
    text = io.StringIO()
    np.savetxt(text, ROWS, header="saved by NumPy")
    return text.getvalue()


def matlab(z):
    return f"{z.real}{z.imag:+}i"


@pytest.mark.parametrize(
    "content",
    [
        by_numpy().encode(),
        table(matlab).encode(),
        table(lambda z: f"{z.real} {'-+'[z.imag >= 0]} {abs(z.imag)}i", "\t").encode("utf-16"),
        table(lambda z: f'"{matlab(z)}"'.replace(".", ","), ";", "sep=;\nKan\u00e4le\n").encode(
            "cp1252"
        ),
        table(str, before="," + ",".join(map(str, range(160))) + "\n", label="{},").encode(),
        table(str, before="user," + "h," * 160 + "\n", label="ue {},")
        .replace("\n", ",\r\n")
        .encode("utf-8-sig"),
    ],
    ids=["numpy", "matlab", "tabs", "spreadsheet", "pandas", "labels"],
)
def test_complex_csv(tmp_path, content):
    (tmp_path / "h.csv").write_bytes(content)
    np.testing.assert_allclose(
        load_channels(tmp_path / "h.csv", axes="user,subband*antenna"), H, atol=1e-4
    )


def test_a_real_number_in_brackets_is_negative(tmp_path):
    (tmp_path / "h.csv").write_text("(1.5),2.5,(1+2j),(3j)\n")
    loaded = load_channels(tmp_path / "h.csv", array="2x1")
    assert loaded.ravel().tolist() == [-1.5, 2.5, 1 + 2j, 3j]


def test_csv_with_a_row_for_each_value(tmp_path):
    rows = [[u + 1, s, a, H[u, s, a].real, H[u, s, a].imag] for u, s, a in np.ndindex(H.shape)]
    np.savetxt(
        tmp_path / "h.csv", rows[::-1], delimiter=",", header="ue,sb,port,re,im", comments=""
    )
    np.testing.assert_allclose(load_channels(tmp_path / "h.csv"), H)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2.5,3.5\n4.5,5.5\n", "line 2 has 2 values"),
        ("1.5,2.5,3.5\n\n4.5,#N/A,1\n", "line 3, column 2, got '#N/A'"),
        ("1.5,2.5,3.5\n#NUM!,4.5,1\n1,2,2\n", "line 2, column 1, got '#NUM!'"),
        ("1.5,x,3.5,1\n4.5,5.5,1,1\n", "line 1, column 2, got 'x'"),
        ("1,5;2;3\n1.234,5;2;3\n", "mixes points and commas"),
        ("Dear reader,\nthe data follow.\n", "without a table of numbers"),
    ],
)
def test_a_broken_csv_is_refused_with_its_line(tmp_path, text, message):
    (tmp_path / "h.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        load_channels(tmp_path / "h.csv")


PIECES = [*",;\t\n \"()+-.eij#|'", "1", "0", "2.5", "nan", "1e999", "\u2212", "\u0663", "1,2,3,4\n"]


@settings(max_examples=100)
@given(st.lists(st.sampled_from(PIECES), max_size=30), st.sampled_from([None, "user,antenna"]))
def test_fuzzed_csv(tmp_path, pieces, axes):
    (tmp_path / "h.csv").write_text("".join(pieces), encoding="utf-8")
    try:
        loaded = load_channels(tmp_path / "h.csv", array="2x1", axes=axes)
    except InputError as error:
        message = str(error)
    else:
        message = str(tmp_path) * bool(np.isfinite(loaded).all() and loaded.shape[-1] == 4)
    assert message.startswith(str(tmp_path))
    assert "\n" not in message


@settings(max_examples=50)
@given(
    st.lists(
        st.sampled_from(["user", "subband", "antenna", "rx", "complex", "_", *",,**=305"]),
        max_size=9,
    )
)
def test_fuzzed_axes_and_port_lists(save, pieces):
    path = save("npy", H=np.ones((3, 40)))
    for flag in "axes", "port_order":
        try:
            size = load_channels(path, array="2x1", **{flag: "".join(pieces)}).size
        except InputError:
            continue
        assert size in (60, 120)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"axes": "user,rx*subband*antenna"}, "more than one size"),
        ({"axes": "user,subband=4*antenna"}, "4 x 32, which an axis of 160 cannot hold"),
        ({"port_order": "0,1,1,2"}, "3 is missing"),
        ({"axes": "user,subband*antenna", "port_order": "0,1"}, "list all 32 ports"),
        ({"offset": "half"}, "expected --offset as a number"),
        ({"nulls": "dorp"}, "Did you mean 'drop'"),
    ],
)
def test_a_mistaken_flag_is_refused(save, flags, message):
    with pytest.raises(InputError, match=message):
        load_channels(save("npy", H=ROWS), **flags)
