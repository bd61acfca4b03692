"""Axes, port orders, subcarriers, path lists and the layouts of other tools."""

import itertools
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fddsim import load_channels
from fddsim.base.errors import InputError
from fddsim.channel.files import ReadOptions, open_channels
from fddsim.phy.panel import Panel
from support import gaussian, multipath

OWN = ("user", "time", "rx", "subband", "antenna")
NR = ("pol", "column", "row")
KINDS = st.sampled_from(["npy", "npz", "hdf5", "v6", "v7", "v7.3", "text", "octave-hdf5"])
PANELS = st.builds(Panel, st.integers(1, 4), st.integers(1, 3), st.integers(1, 2))


def in_port_order(h, order, panel):
    """Entry by entry: the last name of `order` counts fastest."""
    sizes = {"pol": panel.polarisations, "column": panel.columns, "row": panel.rows}
    ports = []
    for place in itertools.product(*(range(sizes[name]) for name in order)):
        at = dict(zip(order, place, strict=True))
        ports.append(at["pol"] * panel.elements + at["column"] * panel.rows + at["row"])
    return h[..., ports]


@given(
    KINDS, st.permutations(OWN), st.permutations(NR), PANELS, st.tuples(*[st.integers(1, 3)] * 4)
)
def test_any_axes_and_port_order(save, kind, axes, order, panel, sizes):
    h = gaussian(1, *sizes, panel.ports)
    stored = in_port_order(h, order, panel).transpose([OWN.index(name) for name in axes])
    options = ReadOptions(panel, "H", ",".join(axes), ",".join(order))
    np.testing.assert_array_equal(open_channels(save(kind, H=stored), options).read(), h)


@given(st.permutations(["user", "subband", *NR, "complex"]))
def test_antennas_and_parts_on_axes_of_their_own(save, axes):
    h = gaussian(2, 3, 5, 24)
    grid = np.stack([h.real, h.imag], -1).reshape(3, 5, 2, 4, 3, 2)
    stored = grid.transpose([["user", "subband", *NR, "complex"].index(name) for name in axes])
    loaded = load_channels(save("npy", H=stored), array="4x3", axes=",".join(axes))
    np.testing.assert_array_equal(loaded, h)


@settings(max_examples=15)
@given(st.tuples(*[st.integers(1, 4)] * 3), st.integers(0, 63), st.integers(1, 64))
def test_several_user_axes_count_as_one(save, sizes, first, count):
    h = gaussian(3, *sizes, 2, 32)
    path = save("npy", H=h.transpose(0, 3, 1, 4, 2))
    channels = open_channels(path, ReadOptions(axes="user,subband,user,antenna,user"))
    users = slice(first % channels.users, first % channels.users + count)
    np.testing.assert_array_equal(channels.read(users)[:, 0, 0], h.reshape(-1, 2, 32)[users])


@pytest.mark.filterwarnings("ignore:.*misread")
def test_quadrigas_preset_counts_polarisation_fastest(save):
    path = save("npy", H=np.arange(32).reshape(1, 1, 32) + 0j)
    expected = [4 * column + 2 * row + p for p in (0, 1) for column in range(8) for row in (0, 1)]
    assert load_channels(path, port_order=" QuaDRiGa").ravel().tolist() == expected
    assert load_channels(path, port_order="sionna").ravel().tolist() == list(range(32))


def test_names_as_people_type_them(save):
    h = gaussian(4, 3, 5, 32)
    path = save("v7", H=h.T[None])
    for axes in "[Rx, Tx, Freq, UE]", "antennas subbands users", "rx,ant,subcarrier,user,time":
        np.testing.assert_array_equal(load_channels(path, axes=axes), h)


@pytest.mark.parametrize("shape", [(32, 3, 32), (3, 32, 32), (32, 32, 32), (32, 2, 3, 32)])
@pytest.mark.parametrize("kind", ["npy", "hdf5", "v7"])
def test_our_own_order_where_sizes_coincide(save, kind, shape):
    for h in gaussian(5, *shape), multipath(5, shape[0], np.prod(shape[1:-1])).reshape(shape):
        np.testing.assert_array_equal(load_channels(save(kind, H=h)), h)


@pytest.mark.parametrize(
    ("kind", "axes"),
    [
        ("v7", "rx,antenna,subband,user"),
        ("v7.3", "antenna,subband,user"),
        ("text", "antenna,subband,user"),
    ],
)
def test_matlabs_usual_orders_with_32_users_are_not_taken_for_ours(save, kind, axes):
    h = multipath(6, 32, 12)
    path = save(kind, H=h.T[None] if "rx" in axes else h.T)
    with pytest.raises(InputError, match=f"likely read with: --axes {axes}$"):
        load_channels(path)
    np.testing.assert_array_equal(load_channels(path, axes=axes), h)


@pytest.mark.parametrize(
    ("kind", "shape", "likely"),
    [
        ("v7", (1, 32, 30, 8), "rx,antenna,subband,user"),
        ("v7", (2, 32, 30, 5, 8), "rx,antenna,subband,time,user"),
        ("v7", (32, 30, 8), "antenna,subband,user"),
        ("v7", (24, 14, 2, 32), "subcarrier,time,rx,antenna"),
        ("npy", (8, 32, 30), "user,antenna,subband"),
        ("npy", (8, 2, 32, 30), "user,rx,antenna,subcarrier"),
        ("npy", (30, 32), "subband,antenna"),
    ],
)
def test_users_subbands_and_time_are_never_guessed(save, kind, shape, likely):
    path = save(kind, H=gaussian(7, *shape))
    with pytest.raises(
        InputError, match=re.escape(str(list(shape))) + f".*likely read with: --axes {likely}"
    ):
        load_channels(path)
    assert load_channels(path, axes=likely.split()[0]).size == np.prod(shape)


def test_sionnas_seven_axes_downlink_and_uplink(save):
    h = gaussian(8, 2, 3, 4, 1, 32, 5, 6)
    expected = h[:, :, :, 0].transpose(0, 1, 4, 2, 5, 3).reshape(6, 5, 4, 6, 32)
    np.testing.assert_array_equal(load_channels(save("npy", H=h)), expected)
    uplink = save("npy", H=h.transpose(0, 3, 4, 1, 2, 5, 6))
    np.testing.assert_array_equal(load_channels(uplink, axes="sionna"), expected)
    with pytest.raises(InputError, match="3 base stations.*--axes user,user,rx,cell,antenna"):
        load_channels(save("npy", H=gaussian(8, 1, 2, 1, 3, 32, 1, 6)))


def test_subcarriers_are_sampled_at_the_subband_centres(save):
    def response(positions):
        return np.exp(-2j * np.pi * 7.3 * positions)[None, :, None] * gaussian(9, 2, 1, 32)

    path = save("npy", H=response((np.arange(600) - 300) / 600))
    channels = open_channels(path, ReadOptions(subbands=25))
    np.testing.assert_allclose(channels.read()[:, 0, 0], response((np.arange(25) + 0.5) / 25 - 0.5))
    assert "reduced 600 subcarriers to 25 subbands" in channels.notes[0]
    assert load_channels(path).shape == (2, 600, 32)


@pytest.mark.parametrize(("stored", "asked"), [(30, 25), (25, 30), (30, 10), (52, 30)])
def test_a_mere_mismatch_of_subbands_is_refused(save, stored, asked):
    with pytest.raises(InputError, match=f"expected {asked} subbands, got {stored}"):
        load_channels(save("npy", H=gaussian(10, 2, stored, 32)), subbands=asked)


def test_naming_subcarriers_allows_any_reduction(save):
    h = gaussian(11, 2, 30, 32)
    loaded = load_channels(save("npy", H=h), axes="user,subcarrier,antenna", subbands=10)
    np.testing.assert_array_equal(loaded, h[:, 1::3])


OFFSETS = np.array([-7.5e6, -2.5e6, 2.5e6, 7.5e6])
BAND = {"subbands": 4, "bandwidth_mhz": 20}


def delays(seed, *shape):
    return np.random.default_rng(seed).uniform(0, 2e-6, shape)


@pytest.mark.parametrize("per_antenna", [True, False])
def test_quadriga_paths_with_a_count_per_user(save, matlab_kind, per_antenna):
    users, expected = [], []
    for paths in 3, 32, 2:
        coeff = gaussian(paths, 2, 32, paths, 2)
        delay = delays(paths, *coeff.shape) if per_antenna else delays(paths, paths, 2)
        users.append({"name": "Tx1_Rx1", "coeff": coeff, "delay": delay})
        terms = coeff[..., None] * np.exp(-2j * np.pi * delay[..., None] * OFFSETS)
        expected.append(np.einsum("rapts->trsa", terms))
    np.testing.assert_allclose(load_channels(save(matlab_kind, chan=users), **BAND), expected)


def test_a_user_with_one_path_has_lost_its_last_axis(save):
    a, b = gaussian(1, 1, 32, 2), gaussian(2, 1, 32)
    users = [{"coeff": a, "delay": np.zeros((2, 1))}, {"coeff": b, "delay": 1e-7}]
    loaded = load_channels(save("v7", chan=users), **BAND)
    np.testing.assert_allclose(loaded[1], np.exp(-2e-7j * np.pi * OFFSETS)[:, None] * b)
    reverse = load_channels(save("v7", chan=users[::-1]), **BAND)
    np.testing.assert_allclose(reverse, loaded[::-1])


def test_sionna_paths_with_padding(save):
    a, tau = gaussian(12, 2, 3, 3, 1, 32, 5, 4), delays(12, 2, 3, 1, 5)
    a[..., -1, :], tau[..., -1] = 0, -1
    phases = np.exp(-2j * np.pi * tau[..., None] * OFFSETS)
    expected = np.einsum("burxapt,buxps->butrsa", a, phases).reshape(6, 4, 3, 4, 32)
    path = save("npz", a=a, tau=tau)
    for variable in None, "a", "tau":
        np.testing.assert_allclose(load_channels(path, variable=variable, **BAND), expected)


def test_paths_under_any_names_and_their_mistakes(save):
    g, t = gaussian(13, 3, 5, 32), delays(13, 3, 5)
    named = {"variable": "g,t", "axes": "user,path,antenna"}
    expected = np.einsum("upa,ups->usa", g, np.exp(-2j * np.pi * t[..., None] * OFFSETS))
    np.testing.assert_allclose(load_channels(save("npz", g=g, t=t), **named, **BAND), expected)
    for values, band, message in [
        (t, {"subbands": 4}, "list of paths.*--subbands 4 --bandwidth-mhz"),
        (t * 1e9, BAND, "expected delays in seconds"),
        (t[:, :4], BAND, "cannot match the delays"),
    ]:
        with pytest.raises(InputError, match=message):
            load_channels(save("npz", g=g, t=values), **named, **band)


@pytest.mark.filterwarnings("ignore:.*misread")
def test_csinet_images_become_plane_waves(save):
    images = np.zeros((3, 2, 32, 32))
    images[:, 0, 5, 2], images[:, 1, 5, 2] = 0.25, -0.125
    subband, antenna = np.ogrid[:32, :32]
    wave = (0.25 - 0.125j) * np.exp(-2j * np.pi * (2 * subband + 5 * antenna) / 32) / np.sqrt(32)
    for stored, axes in [
        (images.reshape(3, 2048) + 0.5, None),
        (images + 0.5, None),
        (np.moveaxis(images, 1, -1) + 0.5, None),
        (images, "csinet"),
    ]:
        loaded = load_channels(save("v7", HT=stored), array="32x1x1", axes=axes)
        np.testing.assert_allclose(loaded, [wave] * 3, atol=1e-12)
    with pytest.raises(InputError, match="not its 0.5 offset"):
        load_channels(save("npy", H=images), array="32x1x1")


def test_csinets_own_125_subcarriers_are_the_first_of_257(save):
    image = 0.02 * gaussian(14, 2, 32, 32)
    rows = np.stack([image.real, image.imag], 1).reshape(2, 2048) + 0.5
    loaded = load_channels(save("v7", HT=rows), array="32x1x1", subbands=257)
    angles = np.fft.ifft(loaded[:, :125], norm="ortho").swapaxes(1, 2)
    np.testing.assert_allclose(angles, np.fft.fft(image, 257)[..., :125], atol=1e-12)
