"""The encoder: known paths, budgets, phases, noise, stale atoms and the distortion reached."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fddsim.base.errors import InputError
from fddsim.channel.tr38901 import UrbanChannel
from fddsim.phy.eigenvectors import directions
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import chordal, power
from fddsim.schemes.scheme import parse_scheme
from support import gaussian, multipath, shared


@pytest.fixture(scope="module")
def moving():
    """UMa NLOS at 30 km/h [slot, user, subband, antenna], from a seed that fitted nothing."""
    seed = np.random.SeedSequence(2)
    source = UrbanChannel(
        model="uma", panel=Panel(), users=24, subbands=25, seed=seed, condition="nlos", speed_kmh=30
    )
    return directions(source.block(0, 11)[:, :, 0])


def distortion(name, channel, true=None, array="8x2"):
    scheme = parse_scheme(name, array, channel.shape[1])
    return chordal(channel if true is None else true, scheme.decode(scheme.encode(channel))).mean()


def scrambled(channel):
    return channel * np.exp(2j * np.pi * np.random.default_rng(0).random((*channel.shape[:2], 1)))


def path(delay, column, row, gains):
    """A plane wave [25, 32], placed in DFT bins."""
    ramps = (
        np.exp(2j * np.pi * bins * np.arange(size) / size)
        for bins, size in ((-delay, 25), (column, 8), (row, 2))
    )
    return np.einsum("s,c,r,p->spcr", *ramps, gains).reshape(25, 32)


def test_two_paths_are_reported_where_they_are():
    channel = path(2, 1, 0, [1, 1j]) + path(9, 6, 1, [0.3, -0.4])
    scheme = parse_scheme("sdp:bits=100")
    payloads = scheme.encode(channel[None])
    positions = scheme.codebook.positions(scheme.parse(payloads[0]))
    assert positions[:2].tolist() == [[0, 24, 0], [7 * 24, 6 * 24, 24]]
    assert chordal(channel, scheme.decode(payloads)[0]).max() < 1e-3


@pytest.mark.parametrize(("bits", "most"), [(60, 3e-3), (280, 3e-4)])
def test_one_path_off_the_lattice_is_sent_almost_exactly(bits, most):
    assert distortion(f"sdp:bits={bits}", multipath(0, 8, paths=1)) < most


@given(
    st.sampled_from(["8x2", "1x1", "1x1x1", "5x1x1", "1x4", "3x2x1", "16x4"]),
    st.sampled_from([1, 2, 3, 8, 13]),
    st.integers(32, 400),
    st.none() | st.integers(32, 200),
    st.booleans(),
)
def test_every_report_fits_and_decodes(array, subbands, bits, wideband_bits, rich):
    name = f"sdp:bits={bits}" + (f",wideband_bits={wideband_bits}" if wideband_bits else "")
    scheme, panel = parse_scheme(name, array, subbands), Panel.parse(array)
    channel = multipath(bits, 3, subbands, panel.columns, panel.rows, panel.polarisations)
    channel = gaussian(bits, *channel.shape) if rich else channel
    channel[0], channel[1, 0] = 0, 0
    payloads = scheme.encode(channel)
    for user, values in zip(payloads, scheme.search(channel), strict=True):
        assert scheme.parse(user) == values
        for kind, payload in user.items():
            assert 0 < len(payload) <= (wideband_bits if kind == "wideband" else bits)
    estimate = scheme.decode(payloads)
    np.testing.assert_allclose(power(estimate[0]), 1)
    # A direction drawn at random would score 1 - 1/ports.
    assert chordal(channel[2], estimate[2]).mean() <= 1 - 1 / panel.ports + 1e-9


def test_a_budget_too_small_for_the_best_atom_still_gives_a_report(monkeypatch):
    monkeypatch.setattr("fddsim.schemes.sdp.encoder.rounding.round_gains", lambda *_: None)
    scheme = parse_scheme("sdp:bits=32")
    (payloads,) = scheme.encode(gaussian(0, 1, 25, 32))
    assert scheme.parse(payloads) == scheme.codebook.shortest_report(gains=True)


@pytest.mark.parametrize("name", ["sdp", "sdp:bits=100,wideband_bits=120"])
def test_a_report_depends_on_its_user_alone(name, moving):
    together = parse_scheme(name).encode(moving[0, :4])
    assert parse_scheme(name).encode(moving[0, 3::-1])[::-1] == together
    assert parse_scheme(name).encode(moving[0, 2:3]) == together[2:3]


def test_distortion_falls_with_the_budget_and_the_budget_is_used(moving):
    for bits, most in ((40, 0.7), (168, 0.2), (280, 0.1), (656, 0.025), (2000, 0.003)):
        scheme, channel = parse_scheme(f"sdp:bits={bits}"), moving[0, : 4800 // bits]
        payloads = scheme.encode(channel)
        assert chordal(channel, scheme.decode(payloads)).mean() < most
        assert np.mean([len(user["csi"]) for user in payloads]) > 0.95 * bits - 4


def test_distortion_rises_gradually_as_a_report_is_cut(moving):
    scheme = parse_scheme("sdp:bits=400")
    payloads, found = scheme.encode(moving[0]), []
    for budget in (100, 200, 300, 400):
        cut = []
        for user in payloads:
            ends = scheme.codebook.layout.lengths(scheme.parse(user))
            cut.append({"csi": user["csi"][: max(end for end in ends if end <= budget)]})
        found.append(chordal(moving[0], scheme.decode(cut)).mean())
    assert found == sorted(found, reverse=True)
    assert found[1] < 1.6 * distortion("sdp:bits=200", moving[0])


def test_arbitrary_phases_and_noise_cost_little(moving):
    channel = moving[0]
    clean = distortion("sdp", channel)
    assert distortion("sdp", scrambled(channel)) < 1.25 * clean
    assert distortion("sdp", channel * np.exp(-1j * np.angle(channel[..., :1]))) < 1.25 * clean
    # At 0 dB per port the measurement itself is 0.48 from the channel.
    assert distortion("sdp", channel + gaussian(1, *channel.shape) / 32**0.5, channel) < 0.19


def test_gains_follow_the_channel_on_stale_atoms(moving):
    scheme = parse_scheme("sdp:bits=130,wideband_bits=150")
    encoder, decode = scheme.new_encoder(scheme.new_codebook()), scheme.codebook.decode
    wideband = encoder.encode_wideband(moving[0])

    def estimate(channel):
        return decode(
            [a | b for a, b in zip(wideband, encoder.encode(channel, wideband), strict=True)]
        )

    fresh, later = estimate(moving[0]), chordal(moving[10], estimate(moving[10])).mean()
    assert chordal(moving[0], fresh).mean() < 1.25 * distortion("sdp:bits=280", moving[0])
    assert later < 0.4 * chordal(moving[10], fresh).mean()
    delayed = moving[10] * np.exp(-1.234j * np.arange(25))[:, None]
    for channel in (delayed, scrambled(moving[10])):
        assert chordal(channel, estimate(channel)).mean() < 1.03 * later


def test_gains_are_sent_when_the_first_atom_has_faded():
    scheme = parse_scheme("sdp:bits=100,wideband_bits=100")
    encoder, weak = scheme.new_encoder(scheme.codebook), path(2, 6, 1, [0.3, -0.4])
    wideband = encoder.encode_wideband(directions(path(0, 1, 0, [1, 1j]) + weak)[None])
    report = wideband[0] | encoder.encode(directions(weak)[None], wideband)[0]
    assert chordal(weak, scheme.codebook.decode([report])[0]).max() < 0.01


@pytest.mark.parametrize(
    ("channel", "message"),
    [(np.full((1, 25, 32), np.nan + 0j), "finite"), (gaussian(0, 1, 24, 32), r"\[user, 25, 32\]")],
)
def test_a_channel_that_cannot_be_searched_is_refused(channel, message):
    scheme = parse_scheme("sdp")
    with pytest.raises(InputError, match=message):
        scheme.new_encoder(scheme.codebook).encode(channel, [{}])


@pytest.mark.parametrize("form", [1, 2])
def test_a_long_report_of_a_noisy_channel_is_no_worse_than_a_short_one(moving, form):
    channel = moving[0, :12]
    noisy, share = channel + gaussian(1, *channel.shape) / 32**0.5, np.full((12, 1), 0.5)
    found = []
    for bits in (168, 280, 1000):
        scheme = parse_scheme(f"sdp:bits={bits},format={form}")
        payloads = scheme.encode(noisy, share)
        found.append(chordal(channel, scheme.decode(payloads)).mean())
    assert found == sorted(found, reverse=True)
    assert np.mean([len(user["csi"]) for user in payloads]) < 600
    assert found[-1] < 0.6 * distortion(str(scheme), noisy[:4], channel[:4])


@pytest.mark.parametrize(
    ("file", "limits"),
    [("quadriga_s25", (0.140, 0.090, 0.030)), ("sionna_s30", (0.190, 0.125, 0.036))],
)
def test_distortion_on_other_generators_channels(file, limits):
    channel = np.load(shared(f"channels/{file}.npy"))
    for bits, users, most in zip((168, 280, 656), (60, 40, 12), limits, strict=True):
        assert distortion(f"sdp:bits={bits}", channel[:users]) < most
    assert distortion("sdp", scrambled(channel[:30])) < limits[1] + 0.025
