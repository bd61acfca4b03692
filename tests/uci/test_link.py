import numpy as np
import pytest
from bitarray import bitarray
from scipy.special import ndtr

from fddsim.phy.uci.link import bit_ratios, error_rate, part_levels, send_uci


@pytest.mark.conformance
def test_the_constellations_follow_ts_38_211():
    for label in range(16):
        a, b, c, d = (1 - 2 * (label >> bit & 1) for bit in range(4))
        expected = {
            1: a / np.sqrt(2),
            2: a * (2 - b) / np.sqrt(10),
            3: a * (4 - b * (2 - c)) / np.sqrt(42),
            4: a * (8 - b * (4 - c * (2 - d))) / np.sqrt(170),
        }
        for depth, part in expected.items():
            assert part_levels(depth)[label % 2**depth] / np.sqrt(2) == pytest.approx(part)


def test_each_bit_of_16qam_errs_as_often_as_the_closed_form_says():
    rng, snr = np.random.default_rng(0), 10.0
    bits = rng.integers(0, 2, (1, 400_000), np.uint8)
    errors = ((bit_ratios(bits, 4, snr, rng) < 0) != bits).reshape(-1, 4).mean(axis=0)
    near, middle, far = ndtr(-np.sqrt(snr / 5) * np.array([1, 3, 5]))
    sign, magnitude = (near + middle) / 2, near + (middle - far) / 2
    assert errors == pytest.approx([sign, sign, magnitude, magnitude], rel=0.05)


@pytest.mark.parametrize("qm", [1, 2, 4, 6, 8])
def test_a_ratio_gives_the_true_chance_that_its_bit_is_wrong(qm):
    rng = np.random.default_rng(qm)
    bits = rng.integers(0, 2, (4, 24_000), np.uint8)
    llr = bit_ratios(bits, qm, 2.0 ** (qm - 2), rng)
    claimed = np.mean(1 / (1 + np.exp(np.abs(llr))))
    assert np.mean((llr < 0) != bits) == pytest.approx(claimed, rel=0.03)


@pytest.mark.parametrize(("qm", "power"), [(1, 1), (2, 1), (4, 18 / 10), (8, 450 / 170)])
def test_one_bit_is_sent_as_bpsk_between_two_corners(qm, power):
    symbols, snr = 3, 0.1
    measured = error_rate(1, symbols * qm, qm, snr, 20_000, np.random.default_rng(qm))
    assert measured == pytest.approx(ndtr(-np.sqrt(2 * symbols * power * snr)), rel=0.06)


@pytest.mark.parametrize("size", [1, 2, 11, 12, 40, 1013])
@pytest.mark.parametrize("qm", [1, 2, 4, 6, 8])
def test_a_payload_survives_a_clean_link_of_any_length(size, qm):
    payload, rng = bitarray("0010" * size)[:size], np.random.default_rng(0)
    for coded_bits, snr in (2 * size + 51, np.inf), (30_000, 1e3):
        assert send_uci(payload, coded_bits, qm, snr, rng) == (payload, True)


def test_the_generator_alone_decides_the_noise():
    def received(seed):
        return send_uci(bitarray(100), 300, 4, 0.0, np.random.default_rng(seed))

    assert received(1) == received(1) != received(2)
    assert not received(1)[1]


@pytest.mark.parametrize(
    ("size", "coded_bits", "tenth_db"), [(7, 32, -2.74), (19, 100, -3.1), (150, 460, -0.81)]
)
def test_list_8_is_within_a_fifth_of_a_decibel_of_an_outside_decoder(size, coded_bits, tenth_db):
    rng, reports = np.random.default_rng(0), 150_000 // max(size, 25)
    weak, strong = (10 ** ((tenth_db + step) / 10) for step in (-0.2, 0.2))
    assert error_rate(size, coded_bits, 2, weak, reports, rng) > 0.1
    assert error_rate(size, coded_bits, 2, strong, reports, rng) < 0.1
