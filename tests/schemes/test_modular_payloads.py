"""Payloads of the paper's schemes, worked out field by field."""

import json
from itertools import product

import numpy as np
import pytest
from bitarray import bitarray

import fddsim
from fddsim.phy.vectors import chordal, unit
from support import GOLDEN, multipath


def beam(m1, m2):
    """A beam of the 8x2 panel at oversampling 4x4, from TS 38.214's formula."""
    return (
        np.array(
            [np.exp(2j * np.pi * (a * m1 / 32 + b * m2 / 8)) for a in range(8) for b in (0, 1)]
        )
        / 4
    )


# Two beams, at indices 1*8 + 2 and 9*8 + 2, which are orthogonal. K = 4.
FIRST, SECOND = beam(1, 2), beam(9, 2)
BASIS = np.array([np.kron(pol, b) for pol in np.eye(2) for b in (FIRST, SECOND)])
# The strongest is coordinate 2. Coordinates 0, 1 and 3 have amplitudes 1/sqrt(2), 1/2 and 1/4.
WIDEBAND = bitarray("00001010 01001010  10  110 101 011")
AMPLITUDES = np.array([0.5**0.5, 0.5, 1, 0.25])


def turn(fraction):
    return np.exp(2j * np.pi * fraction)


def test_ext2_field_by_field():
    # In the order 2, 0, 1, 3: coordinate 0 is the one strong one, at level 1 and 3/8 turn.
    scheme = fddsim.parse_scheme("owp-ext2:k=4,m=1", subbands=1)
    estimate = scheme.decode([{"wideband": WIDEBAND, "subband": bitarray("1  011 01 10")}])
    c = np.array([turn(3 / 8), turn(1 / 4) / 2**0.5, 1, turn(2 / 4) / 2**0.5])
    assert np.allclose(estimate[0, 0], unit((AMPLITUDES * c) @ BASIS))


def test_int5_field_by_field():
    # Squared weights are 1/2, 5/4, 1 and 1/16, so the order is 1, 2, 0, 3.
    scheme = fddsim.parse_scheme("owp-int5:k=4,m=1", subbands=1)
    estimate = scheme.decode([{"wideband": WIDEBAND, "subband": bitarray("0100  101 11 01")}])
    c = np.array([turn(3 / 4), 5**0.5, turn(5 / 8), turn(1 / 4)])
    assert np.allclose(estimate[0, 0], unit((AMPLITUDES * c) @ BASIS))


@pytest.mark.parametrize("principle", ["owp", "swp"])
def test_the_encoder_finds_the_worked_payload(principle):
    # Phases that run through a DFT make the four coordinates uncorrelated over four subbands.
    c = turn(np.outer(range(4), [1, 2, 0, 3]) / 4)
    scheme = fddsim.parse_scheme(f"{principle}-ext2:k=4,m=1", subbands=4)
    (sent,) = scheme.encode(((AMPLITUDES * c) @ BASIS)[None])
    assert sent["wideband"] == WIDEBAND
    assert sent["subband"] == bitarray("1 000 00 00  1 010 10 11  1 100 00 10  1 110 10 01")


def test_a_repeated_beam_and_a_zero_amplitude_add_nothing():
    scheme = fddsim.parse_scheme("swp-ext2:k=4,m=0", subbands=1)
    wideband = bitarray("00001010 00001010  00  111 000 111")
    estimate = scheme.decode([{"wideband": wideband, "subband": bitarray("01 10 11")}])
    assert np.allclose(estimate[0, 0], BASIS[0])


@pytest.mark.parametrize(("structure", "n"), list(product(("b00b", "b+b-", "full"), range(2, 10))))
def test_index_sizes_follow_the_papers_formulas(structure, n):
    k, ports, omega = 8, 32, 2**n
    expected = {
        "b00b": k / 2 * np.log2(omega * ports / 2),
        "b+b-": k * np.log2(omega * ports / 2),
        "full": k * np.log2(2 * omega * ports),
    }
    audit = fddsim.audit(f"swp-int5:structure={structure},oversampling={omega}")
    assert audit["reports"][0]["fields"][0]["width"] == expected[structure]


@pytest.mark.parametrize(("m", "strong", "weak"), [(0, 3, 2), (5, 3, 2), (7, 4, 3), (6, 6, 5)])
def test_subband_sizes_follow_the_papers_formulas(m, strong, weak):
    def size(quantiser):
        scheme = f"owp-{quantiser}:m={m},strong_bits={strong},weak_bits={weak}"
        return fddsim.audit(scheme, subbands=1)["reports"][1]["bits"]

    assert size("ext2") == (strong + 1) * m + weak * (8 - m - 1)
    assert size("int5") == 8 + strong * m + weak * (8 - m - 1)


@pytest.mark.parametrize("name", ["ind-ext2", "owp-int5", "swp-int5", "swp-pcb"])
def test_the_refined_search_does_better_in_the_same_format(name):
    channel = multipath(3, 24)
    plain, refined = fddsim.parse_scheme(name), fddsim.parse_scheme(f"{name}:search=refined")
    errors = [chordal(channel, plain.decode(s.encode(channel))).mean() for s in (plain, refined)]
    assert errors[1] < 0.95 * errors[0]


def test_the_unnormalised_covariance_follows_the_strong_subbands():
    channel = np.array([[10 * BASIS[1], BASIS[0], BASIS[0]]])
    first_beam = {
        kind: fddsim.parse_scheme(f"swp-int5:covariance={kind}", subbands=3).search(channel)[0]
        for kind in ("normalised", "unnormalised")
    }
    assert first_beam["normalised"]["beams"][0] == 10
    assert first_beam["unnormalised"]["beams"][0] == 74


def test_golden_payloads_stay_the_same():
    golden = json.loads((GOLDEN / "modular-payloads.json").read_text())
    assert len(golden) >= 12
    for name, payloads in golden.items():
        reports = fddsim.encode(multipath(7, 2, subbands=5), name)
        assert [message.payload.tobytes().hex() for message in reports.messages] == payloads, name
