import json
import zlib

import numpy as np
import pytest
import uci_by_the_book as book
from bitarray import bitarray
from hypothesis import given
from hypothesis import strategies as st

from fddsim import InputError, uci_decode, uci_encode
from fddsim.phy.uci import tables
from fddsim.phy.uci.coding import coded_bits_range
from fddsim.phy.uci.polar import polar_code
from support import shared


def random_bits(seed, size):
    return bitarray(np.random.default_rng(seed).integers(0, 2, size).tolist())


def ratios(coded):
    return 1.0 - 2.0 * np.array(coded.tolist())


@pytest.mark.conformance
def test_every_outside_vector_encodes_and_decodes():
    cases = json.loads(shared("nr/vectors-uplink/uci.json").read_text())["cases"]
    wrong = []
    for case in cases:
        payload, coded = bitarray(case["payload"]), bitarray(case["coded"])
        decoded = uci_decode(ratios(coded), case["A"], qm=case["qm"])
        if uci_encode(payload, case["E"], qm=case["qm"]) != coded or decoded != (payload, True):
            wrong.append(case["id"])
    assert cases
    assert wrong == []


@pytest.mark.conformance
def test_the_tables_are_the_standards():
    given = json.loads(shared("nr/reference/polar-sequence.json").read_text())
    assert list(tables.RELIABILITY) == given["reliability"]
    assert list(tables.SUBBLOCK_PATTERN) == given["subblock_pattern"]
    columns = ["".join(map(str, column)) for column in np.transpose(given["reed_muller_basis"])]
    assert list(tables.REED_MULLER_BASIS) == columns


@pytest.mark.conformance
def test_the_tables_have_the_checksum_that_they_had_when_compared_with_the_standard():
    text = repr((tables.RELIABILITY, tables.SUBBLOCK_PATTERN, tables.REED_MULLER_BASIS))
    assert zlib.crc32(text.encode()) == 0xE398FEDE


@pytest.mark.conformance
@pytest.mark.parametrize(
    ("payload", "qm", "coded"),
    [
        ("0", 1, "000"),
        ("0", 2, "00 00"),
        ("0", 6, "001111 001111"),
        ("1", 4, "1111 1111"),
        ("10", 1, "101 101 1"),
        ("01", 2, "01 10 11 01"),
        ("11", 4, "1111 0111 1011 1111"),
        ("10", 8, "10111111 11111111 01111111"),
        ("100", 2, "1" * 40),
        # Columns 1 and 2 of Table 5.3.3.3-1 added, and then the first four bits again.
        ("011", 2, "1001 0110 1110 0101 0010 1100 0110 1100 1001"),
    ],
)
def test_the_small_codes_give_the_words_worked_from_the_standard(payload, qm, coded):
    assert uci_encode(bitarray(payload), len(bitarray(coded)), qm) == bitarray(coded)


@pytest.mark.conformance
@pytest.mark.parametrize(("size", "distance"), [(6, 16), (10, 12), (11, 10)])
def test_the_reed_muller_code_has_its_known_minimum_distance(size, distance):
    payloads = (bitarray(format(number, f"0{size}b")) for number in range(1, 2**size))
    assert min(uci_encode(payload, 32).count() for payload in payloads) == distance


BOTH_SIDES_OF_EACH_RULE = {
    "CRC6 or CRC11": [(19, 60), (20, 60)],
    "a parity check of least row weight": [(14, 209), (14, 210), (17, 500)],
    "9/8 of a shorter code": [(30, 144), (30, 145)],
    "rate 9/16": [(69, 144), (70, 144)],
    "rate 1/8": [(21, 700), (22, 700)],
    "puncturing or shortening": [(38, 112), (39, 112)],
    "three quarters punctured": [(60, 191), (60, 192), (70, 193), (200, 627), (300, 769)],
    "two blocks by length": [(1012, 1080), (1013, 1080)],
    "two blocks by rate": [(359, 1100), (360, 1087), (360, 1088), (401, 1301)],
    "the extremes": [(12, 21), (12, 8192), (1706, 1728), (1706, 16385)],
}


@pytest.mark.conformance
@pytest.mark.parametrize("rule", BOTH_SIDES_OF_EACH_RULE)
def test_polar_codes_follow_the_standards_text(rule):
    for size, coded_bits in BOTH_SIDES_OF_EACH_RULE[rule]:
        for seed in range(3):
            payload = random_bits(seed, size)
            coded = uci_encode(payload, coded_bits)
            assert coded.tolist() == book.polar_uci(payload.tolist(), coded_bits)
            assert uci_decode(ratios(coded), size) == (payload, True)


@pytest.mark.conformance
@given(st.integers(12, 40) | st.integers(12, 1706), st.floats(0, 1))
def test_polar_codes_of_any_size_follow_the_standards_text(size, share):
    fewest, most = coded_bits_range(size)
    payload, coded_bits = random_bits(size, size), min(round(fewest * 12**share), most)
    assert uci_encode(payload, coded_bits).tolist() == book.polar_uci(payload.tolist(), coded_bits)


@pytest.mark.parametrize(("block_bits", "paths"), [(18, 8), (25, 3), (31, 1), (40, 8)])
def test_the_compiled_decoder_keeps_the_paths_of_a_plain_one(block_bits, paths):
    code, rng = polar_code(block_bits, 64), np.random.default_rng(block_bits)
    for _ in range(2):
        llr = rng.normal(1, 1.5, 64)
        inputs = code.data_inputs.tolist(), code.parity_inputs.tolist()
        expected = book.list_decode(np.bincount(code.sent, llr), *inputs, paths)
        assert code.candidates(llr, paths).tolist() == expected


@pytest.mark.parametrize("size", [30, 401, 1100])
def test_noise_alone_fails_the_crc_and_so_does_one_ruined_block(size):
    rng, payload = np.random.default_rng(size), random_bits(0, size)
    llr = ratios(uci_encode(payload, 2400))
    for ruined in (slice(None), slice(1200), slice(1200, None))[: 3 if size >= 360 else 1]:
        noisy = llr.copy()
        noisy[ruined] = rng.standard_normal(len(noisy[ruined]))
        bits, passed = uci_decode(noisy, size)
        assert (len(bits), passed) == (size, False)


@pytest.mark.parametrize("size", [2, 9, 15, 100])
def test_scale_infinities_lists_and_byte_order_change_nothing(size):
    payload = random_bits(1, size)
    coded = uci_encode(payload, 150)
    assert uci_encode(bitarray(payload, endian="little"), np.int64(150)) == coded
    llr = ratios(coded)
    for form in (llr * 1e300, llr * 1e-300, llr * np.inf, llr.astype(np.int8), llr.tolist()):
        assert uci_decode(form, size) == (payload, True)
    assert uci_decode(0 * llr, size)[1] is False


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: uci_encode(bitarray(), 32), "1 to 1706 bits, not 0"),
        (lambda: uci_encode(bitarray(1707), 4000), "1 to 1706 bits, not 1707"),
        (lambda: uci_encode(bitarray(12), 20), "takes 21 to 8192 coded bits"),
        (lambda: uci_encode(bitarray(359), 8193), "takes 370 to 8192 coded bits"),
        (lambda: uci_encode(bitarray(5), 10**12), "coded bits, not"),
        (lambda: uci_encode(bitarray(5), 32.0), "whole number"),
        (lambda: uci_encode(bitarray(1), 6, qm=3), "1, 2, 4, 6 or 8"),
        (lambda: uci_encode("0101", 32), "must be a bitarray"),
        (lambda: uci_decode(bitarray(32), 5), "holds bits"),
        (lambda: uci_decode(np.ones((2, 32)), 5), "shape"),
        (lambda: uci_decode(np.ones(32, complex), 5), "complex"),
        (lambda: uci_decode([np.nan] * 32, 5), "NaN"),
        (lambda: uci_decode(np.ones(30), 20), "takes 31 to"),
        (lambda: uci_decode(np.ones(64), 20, list_size=0), "list_size"),
    ],
)
def test_what_has_no_code_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
