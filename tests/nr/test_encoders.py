"""How close the encoders come to the channel."""

import numpy as np
import pytest

from fddsim.phy.vectors import chordal, hermitian, unit
from fddsim.schemes.nr.encoder.type1_beams import every_x1
from fddsim.schemes.scheme import parse_scheme
from support import gaussian, multipath, shared


def distortion(spec, channel, array="8x2"):
    scheme = parse_scheme(spec, array, channel.shape[-2])
    return chordal(channel, scheme.decode(scheme.encode(channel))).mean()


@pytest.mark.parametrize(
    ("spec", "most"),
    [
        ("type1", 0.539),
        ("type2", 0.200),
        ("etype2:combination=4,r=2", 0.300),
        ("etype2:combination=6,r=2", 0.220),
    ],
)
def test_distortion_on_quadriga_channels(spec, most):
    assert distortion(spec, np.load(shared("channels/quadriga_s25.npy"))) <= most


@pytest.mark.parametrize(
    ("spec", "most"),
    [
        ("type2", 0.1163),
        ("type2:l=2,psk=4,subband_amplitude=off", 0.2781),
        ("type2:pmi=wideband", 0.3698),
        ("type2:rank=2", 0.1885),
        ("etype2", 0.0985),
        ("etype2:combination=2", 0.2353),
        ("etype2:combination=8", 0.0583),
        ("etype2:r=1", 0.0925),
        ("etype2:rank=2", 0.1676),
        ("etype2:rank=4", 0.2722),
    ],
)
def test_distortion_stays_within_its_regression_bound(spec, most):
    """The bounds are about 2% above what the encoders reach."""
    layers = parse_scheme(spec).codebook.layers
    channel = multipath(5, 40 * layers).reshape(40, layers, 25, 32)
    assert distortion(spec, channel if layers > 1 else channel[:, 0]) <= most


def merit(channel, estimates):
    """[..., subband]: the power at rank 1, and the textbook MMSE rate at 10 dB a layer above it."""
    gains = np.einsum("...ksp,...lsp->...skl", channel, estimates.conj())
    if channel.shape[-3] == 1:
        return abs(gains[..., 0, 0]) ** 2
    errors = np.linalg.inv(np.eye(gains.shape[-1]) + 10 * hermitian(gains) @ gains)
    return -np.log(np.diagonal(errors, axis1=-2, axis2=-1).real).sum(axis=-1)


@pytest.mark.parametrize("pmi", ["subband", "wideband"])
@pytest.mark.parametrize(
    ("options", "array"),
    [
        ("mode=1", "4x1"),
        ("mode=2", "4x1"),
        ("mode=2", "1x1"),
        ("rank=2", "2x1"),
        ("rank=2,mode=2", "2x1"),
        ("rank=3", "2x1"),
        ("rank=5", "4x1"),
        ("rank=7", "4x1"),
    ],
)
def test_type1_matches_a_search_through_the_decoder(options, array, pmi):
    scheme = parse_scheme(f"type1:{options},pmi={pmi}", array, 3)
    codebook, rank = scheme.codebook, scheme.codebook.layers
    channel = unit(gaussian(1, 4, rank, 3, scheme.panel.ports))
    count = len(codebook.words(rank).beams)
    reports = [
        codebook.report(rank, x1, np.full(3, word))
        for x1 in every_x1(codebook)
        for word in range(count)
    ]
    words = codebook.decode(reports).reshape(-1, count, *channel.shape[1:])
    merits = merit(channel[:, None, None], words)
    if pmi == "wideband":
        merits = merits.mean(axis=-1, keepdims=True)
    most = merits.max(axis=2).mean(axis=-1).max(axis=1)
    estimate = scheme.decode(scheme.encode(channel)).reshape(channel.shape)
    np.testing.assert_allclose(merit(channel, estimate).mean(axis=1), most, rtol=1e-5)


@pytest.mark.parametrize("rank", range(2, 9))
@pytest.mark.parametrize(("mode", "array"), [(1, "8x2"), ("a", "8x3"), ("b", "8x3")])
def test_type1_finds_a_codeword_whose_layers_come_mixed(mode, array, rank):
    scheme = parse_scheme(f"type1:mode={mode},rank={rank}", array, 2)
    ports = scheme.panel.ports
    codeword = scheme.decode(scheme.encode(gaussian(rank, 1, rank, 2, ports)))[0]
    mixed = np.einsum("kl,lsp->ksp", np.linalg.qr(gaussian(0, rank, rank))[0], codeword)
    found = scheme.decode(scheme.encode(mixed[None]))[0]
    np.testing.assert_allclose(merit(mixed, found), rank * np.log(11), rtol=1e-4)


@pytest.mark.parametrize(("rank", "strongest", "li"), [(2, 1, 1), (4, 2, 2), (5, 1, 1), (7, 5, 2)])
def test_li_names_the_strongest_layer_of_the_stronger_codeword(rank, strongest, li):
    scheme = parse_scheme(f"type1:rank={rank},li=on", "6x1", 2)
    rows = scheme.codebook.decode([scheme.codebook.report(rank, [5, 0, rank < 5], np.ones(2, int))])
    rows[:, strongest] *= 1.2
    assert scheme.parse(scheme.encode(rows)[0])["LI"] == li


@pytest.mark.parametrize(("n4", "gap"), [(2, 1), (4, 3), (8, 3)])
def test_etype2_doppler_finds_taps_on_its_grid_under_any_phases(n4, gap):
    scheme = parse_scheme(f"etype2-doppler:n4={n4}", subbands=13)
    beams = scheme.codebook.selection.bases[6, [1, 4, 9, 14]]
    in_time = np.arange(n4)[:, None, None] * [1, 1 + gap, 1, 1 + gap] / n4
    turns = np.outer(np.arange(13), [3, 5, 1, 4]) / 13 + in_time
    half = np.array([1, 0.5j, -0.5, 0.25]) * np.exp(2j * np.pi * turns) @ beams
    channel = np.concatenate([half, 0.5j * half], axis=-1).conj() * gaussian(3, 3, n4, 13, 1)
    assert distortion(f"etype2-doppler:n4={n4}", channel) < 1e-12
    assert [values["KNZ-1"] for values in scheme.search(channel)] == [7] * 3


def test_etype2_doppler_on_a_quadriga_trace():
    windows = np.load(shared("channels/quadriga_moving.npy"))[:, ::5].reshape(-1, 4, 13, 32)
    assert distortion("etype2-doppler:combination=7,n4=4", windows) <= 0.225


@pytest.mark.parametrize("spec", ["type1", "type2", "type2:pmi=wideband", "etype2"])
def test_any_beam_of_the_grid_is_reported_exactly(spec):
    beams = parse_scheme(spec).codebook.grid.beams[::3, None]
    channel = np.concatenate([beams, 1j * beams], axis=-1) * gaussian(2, len(beams), 25, 1)
    assert distortion(spec, channel) < 1e-12


@pytest.mark.parametrize("subbands", [13, 25])
def test_etype2_finds_taps_on_its_grid_under_any_subband_phases(subbands):
    scheme = parse_scheme("etype2", subbands=subbands)
    beams = scheme.codebook.selection.bases[6, [1, 4, 9, 14]]
    taps = np.array([1, 0.5j, -0.5, 0.25]) * np.exp(
        2j * np.pi * np.outer(np.arange(subbands), [3, 5, 1, 4]) / subbands
    )
    channel = np.hstack([taps @ beams, 0.5j * taps @ beams]).conj() * gaussian(3, 4, subbands, 1)
    assert distortion("etype2", channel) < 1e-12
    assert [values["KNZ-1"] for values in scheme.search(channel)] == [7] * 4


@pytest.mark.parametrize("spec", ["type2", "etype2"])
def test_subband_phases_and_gains_do_not_matter(spec):
    channel = multipath(6, 20)
    scrambled = channel * gaussian(7, 20, 25, 1)
    assert distortion(spec, scrambled) == pytest.approx(distortion(spec, channel), abs=2e-4)


@pytest.mark.parametrize("spec", ["type1", "type2", "etype2"])
def test_a_zero_channel_gets_the_lowest_beams(spec):
    scheme = parse_scheme(spec)
    estimate = scheme.decode(scheme.encode(np.zeros((1, 25, 32), complex)))
    np.testing.assert_allclose(estimate[0, :, :16], estimate[0, 0, 0].real)
    assert estimate[0, 0, 0].real > 0.1
