import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from fddsim import InputError
from fddsim.phy.uci.crc import crc_length
from fddsim.phy.uci.curves import (
    HIGHEST_RATE,
    block_error,
    fewest_resource_elements,
    required_snr,
    undetected_share,
)
from fddsim.phy.uci.link import error_rate, send_batch

HALF_A_DB = 10**0.05


@pytest.mark.parametrize(
    ("size", "coded_bits", "qm"),
    [(2, 18, 6), (9, 108, 4), (15, 51, 1), (37, 132, 6), (101, 200, 8), (421, 1200, 4)],
)
def test_the_curves_are_within_half_a_decibel_of_the_link(size, coded_bits, qm):
    rng, reports = np.random.default_rng(0), max(30_000 // (size + 5), 200)
    snr = required_snr(size, coded_bits, qm)
    assert error_rate(size, coded_bits, qm, snr / HALF_A_DB, reports, rng) > 0.1
    assert error_rate(size, coded_bits, qm, snr * HALF_A_DB, reports, rng) < 0.1


def test_one_bit_follows_the_closed_form_of_bpsk():
    snr = np.array([0.01, 0.1, 0.5])
    assert block_error(1, 8, 2, snr) == pytest.approx(ndtr(-np.sqrt(8 * snr)), rel=0.1)
    assert block_error(1, 8, 1, snr / 2) == pytest.approx(block_error(1, 8, 2, snr))


@pytest.mark.parametrize("qm", [1, 2, 4, 6, 8])
def test_every_size_has_a_curve_that_falls_with_the_snr_and_with_the_rate(qm):
    sizes = np.arange(1, 1707)[:, None]
    coded_bits = (sizes + 24) * np.array([1.2, 2, 4]) // qm * qm
    tenth, hundredth = (required_snr(sizes, coded_bits, qm, target) for target in (0.1, 0.01))
    assert np.all((tenth > 0) & (tenth < hundredth) & (hundredth < 1e4))
    assert np.all(np.diff(tenth) < 0)
    assert block_error(sizes, coded_bits, qm, hundredth) == pytest.approx(0.01)


def test_sizes_with_no_code_always_fail_and_room_past_the_longest_is_wasted():
    sizes, coded_bits = np.array([0, 1707, 20, 11]), np.array([64, 9000, 30, 12])
    assert block_error(sizes, coded_bits, 2, 1e9).tolist() == [1] * 4
    assert required_snr(sizes, coded_bits, 2).tolist() == [np.inf] * 4
    assert required_snr(40, 30_000, 2) == required_snr(40, 8192, 2)
    assert block_error(sizes[:0], 64, 2, 1.0).shape == (0,)
    with pytest.raises(InputError, match="1, 2, 4, 6 or 8"):
        block_error(20, 64, 3, 1.0)


@given(st.integers(1, 1706), st.floats(-12, 35), st.sampled_from([0.1, 0.01]))
def test_no_allocation_with_fewer_res_reaches_the_target(size, snr_db, target):
    snr = 10 ** (snr_db / 10)
    res, qm = fewest_resource_elements(size, snr, target)
    if res:
        assert block_error(size, res * qm, qm, snr) <= target * (1 + 1e-9)
        assert size + crc_length(size) <= res * qm * HIGHEST_RATE
    counts = np.arange(1, min(res or 256, 256))[:, None]
    coded_bits = counts * (orders := np.array([2, 4, 6, 8]))
    allowed = coded_bits * HIGHEST_RATE >= size + crc_length(size)
    assert np.all(block_error(size, coded_bits, orders, snr)[allowed] > target)


def test_a_long_report_takes_fewer_res_and_a_higher_order_as_the_snr_rises():
    snr = 10 ** (np.arange(-12, 31) / 10)
    res, qm = fewest_resource_elements(600, snr)
    assert res[0] == 0
    assert np.all(np.diff(res[res > 0]) <= 0)
    assert (qm[12], qm[-1], res[-1]) == (2, 8, 93)
    efficiency = 600 / res[res > 0] / np.log2(1 + snr[res > 0])
    assert np.all((efficiency > 0.4) & (efficiency < 1))


def test_the_share_of_errors_that_pass_crc6_is_the_links():
    rng = np.random.default_rng(0)
    payloads = rng.integers(0, 2, (8000, 15), np.uint8)
    decoded, passed = send_batch(payloads, 64, 2, float(required_snr(15, 64, 2)), rng)
    wrong = (decoded != payloads).any(axis=1)
    assert passed[wrong].mean() == pytest.approx(undetected_share(15), abs=0.04)
    # Each of 8 paths passes CRC11 by chance one time in 2048.
    assert undetected_share(np.array([11, 20])) == pytest.approx([1, 8 / 2048], rel=0.2)
