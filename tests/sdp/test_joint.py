"""Format 2: layers that share their atoms."""

import json

import numpy as np
import pytest
from bitarray import bitarray
from hypothesis import given, settings
from hypothesis import strategies as st

import fddsim
from fddsim.base.errors import InputError
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import chordal, hermitian, power
from fddsim.schemes.sdp.codebook.joint import layer_weights, levelled, singular_vectors
from fddsim.schemes.sdp.encoder.layer_mixing import mixed_distortion, mixed_target
from support import ROOT, gaussian, multipath

GOLDEN = ROOT / "tests" / "golden" / "sdp" / "format-2.json"


@pytest.fixture(scope="module")
def eigenvectors():
    """[user, layer, subband, antenna] of `dense-urban`, from a seed that fitted nothing."""
    scenario = fddsim.load_scenario("dense-urban", {"network.sites": 1, "channel.users": 8})
    channel = fddsim.generate_channels(scenario)[:, 0].astype(complex)
    rows = channel.reshape(24, 4, 13, -1).swapaxes(1, 2).reshape(24, 13, -1, 32)
    return np.linalg.svd(rows, full_matrices=False)[2][:, :, :2].swapaxes(1, 2)


def sgcs_and_bits(name, channel):
    scheme = fddsim.parse_scheme(name, subbands=13)
    payloads = scheme.encode(channel)
    bits = np.mean([len(user["csi"]) for user in payloads])
    return 1 - chordal(channel, scheme.decode(payloads)).mean(), bits


def test_two_layers_together_match_etype2_on_two_fifths_of_its_bits(eigenvectors):
    sgcs, bits = sgcs_and_bits("etype2:combination=6,rank=2", eigenvectors)
    budget = int(0.4 * bits)
    together, used = sgcs_and_bits(f"sdp:format=2,rank=2,bits={budget}", eigenvectors)
    apart, _ = sgcs_and_bits(f"sdp:rank=2,bits={budget // 2}", eigenvectors)
    assert 0.95 * budget < used <= budget
    assert together > max(sgcs - 0.005, apart + 0.02)


def test_the_header_says_whether_rows_are_far_apart(eigenvectors):
    scheme = fddsim.parse_scheme("sdp:format=2,bits=200", subbands=13)
    close = fddsim.load_scenario("default", {"carrier.subbands": 13, "channel.users": 12})
    shares = [
        np.mean([report["wide_rows"] for report in scheme.search(channel)])
        for channel in (fddsim.generate_channels(close), eigenvectors[:, 0])
    ]
    assert shares[0] < 0.5 < shares[1]


@settings(max_examples=12)
@given(
    st.sampled_from(["8x2", "2x1", "5x1x1", "1x4", "3x2x1"]),
    st.sampled_from([1, 2, 8]),
    st.integers(80, 300),
    st.integers(1, 4),
    st.booleans(),
)
def test_every_report_fits_and_decodes(array, subbands, bits, rank, rich):
    scheme = fddsim.parse_scheme(
        f"sdp:format=2,bits={bits},rank={rank},max_rank=4", array, subbands
    )
    panel = Panel.parse(array)
    channel = multipath(bits, 3 * rank, subbands, panel.columns, panel.rows, panel.polarisations)
    channel = gaussian(bits, *channel.shape) if rich else channel
    channel = channel.reshape(3, *scheme.codebook.estimate_shape)
    channel[0], channel[1, 0] = 0, 0
    payloads = scheme.encode(channel)
    assert [scheme.parse(user) for user in payloads] == scheme.search(channel)
    assert all(0 < len(user["csi"]) <= bits for user in payloads)
    widest = scheme.at_rank(4, 4).decode(payloads)
    assert not widest[:, rank:].any()
    gram = widest.swapaxes(1, 2) @ hermitian(widest.swapaxes(1, 2))
    np.testing.assert_allclose(gram, np.eye(4) * power(widest).swapaxes(1, 2)[..., None], atol=1e-4)
    assert widest[2, 0].any()


def test_format_2_passes_the_check_of_schemes():
    fddsim.check_scheme("sdp:format=2,bits=120,rank=2", array="4x2", subbands=5, payloads=100)


def test_singular_vectors_match_numpy_and_steps_approach_the_channel():
    layers, weights = levelled(gaussian(0, 5, 3, 8)), layer_weights(2, 3)
    _, values, vectors = np.linalg.svd(layers * np.sqrt(weights)[:, None], full_matrices=False)
    found = singular_vectors(layers, weights)
    np.testing.assert_allclose(found[1], values)
    assert chordal(vectors, found[2]).max() < 1e-12
    fit, vectors = layers + 0.15 * gaussian(1, 1, 5, 3, 8), vectors[None]
    before = mixed_distortion(vectors, fit, weights)
    for _ in range(10):
        fit = mixed_target(vectors, fit, weights)
    assert mixed_distortion(vectors, fit, weights) < 0.1 * before


def test_golden_payloads_keep_their_meaning():
    for case in json.loads(GOLDEN.read_text()):
        scheme = fddsim.parse_scheme(case["scheme"], case["array"], case["subbands"])
        estimate = scheme.decode([{"csi": bitarray(case["payload"])}])[0]
        expected = np.array(case["estimate"]).view(complex).reshape(estimate.shape)
        assert chordal(expected, estimate).max() < 1e-6


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("sdp:format=2,wideband_bits=100", "no modular mode"),
        ("sdp:format=2,rank=4,bits=60", "at least 80 bits"),
        ("sdp:format=2,rank=3,max_rank=2", "rank <= max_rank"),
        ("sdp:format=3", "format"),
    ],
)
def test_impossible_options_are_refused(name, message):
    with pytest.raises(InputError, match=message):
        fddsim.parse_scheme(name)
