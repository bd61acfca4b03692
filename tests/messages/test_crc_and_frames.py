import numpy as np
import pytest
from bitarray import bitarray
from hypothesis import given
from hypothesis import strategies as st

from fddsim.messages.cqi import CqiFormat
from fddsim.messages.crc import attach_crc, strip_crc
from fddsim.messages.uci import UciFormat

CRC6, CRC11 = "1100001", "111000100001"


def long_division(bits, generator):
    work = bits + bitarray(len(generator) - 1)
    for start in range(len(bits)):
        if work[start]:
            work[start : start + len(generator)] ^= bitarray(generator)
    return work[len(bits) :]


def random_bits(seed, size):
    return bitarray(np.random.default_rng(seed).integers(0, 2, size).tolist())


def test_the_crc_of_a_lone_last_bit_is_the_generator():
    assert attach_crc(bitarray("0" * 11 + "1")).to01() == "0" * 11 + CRC6
    assert attach_crc(bitarray("0" * 19 + "1")).to01() == "0" * 19 + CRC11


@pytest.mark.parametrize("size", [0, 11, 12, 19, 20, 63, 64, 656, 1012])
def test_the_crc_is_the_remainder_of_long_division(size):
    bits = random_bits(size, size)
    parity = long_division(bits, CRC11 if size >= 20 else CRC6) if size >= 12 else bitarray()
    assert attach_crc(bits) == bits + parity
    assert strip_crc(bits + parity) == bits


@pytest.mark.parametrize("size", [1013, 1014, 5000])
def test_a_long_payload_is_halved_as_the_standard_pads_it(size):
    bits = random_bits(size, size)
    padded = bitarray(size % 2) + bits
    halves = padded[: len(padded) // 2], padded[len(padded) // 2 :]
    standard = sum((half + long_division(half, CRC11) for half in halves), bitarray())
    assert attach_crc(bits) == standard[size % 2 :]
    assert strip_crc(attach_crc(bits)) == bits


def test_every_single_error_is_caught_and_a_multiple_of_the_generator_is_not():
    block = attach_crc(random_bits(1, 100))
    for position in range(len(block)):
        hit = block.copy()
        hit.invert(position)
        assert strip_crc(hit) is None
    error = bitarray("0" * 30 + CRC11 + "0" * 69)
    assert strip_crc(block ^ error) == (block ^ error)[:100]


def test_cqi_goes_into_part_one_and_each_part_has_its_own_crc():
    payload, cqi = random_bits(2, 40), bitarray("1" * 8)
    first, second = UciFormat(8, cqi_offset=1, part1_bits=6).wrap(payload, cqi)
    assert first[:14] == payload[:1] + cqi + payload[1:6]
    assert (len(first), len(second)) == (14 + 6, 34 + 11)


@given(st.integers(9, 1100), st.integers(0, 60), st.sampled_from([(), (0, 0), (1, 6), (None, 4)]))
def test_a_frame_unwraps_to_what_was_wrapped(size, cqi_bits, parts):
    frame = UciFormat(cqi_bits, *parts)
    payload, cqi = random_bits(size, size), random_bits(0, cqi_bits)
    blocks = frame.wrap(payload, cqi)
    assert frame.unwrap(blocks) == (payload, cqi)
    assert frame.size(size) == sum(map(len, blocks))


def test_subband_cqi_follows_the_offset_table():
    cqi = CqiFormat(6, 1)
    (bits,) = cqi.pack(np.array([9]), np.array([[9, 10, 11, 15, 8, 2]]))
    assert bits == bitarray("1001 00 01 10 10 11 11")
    assert cqi.parse([bits]).tolist() == [[9, 10, 11, 11, 8, 8]]


def test_subbands_can_share_a_cqi_or_have_none():
    assert CqiFormat(25, 2).bits == 4 + 2 * 13
    assert CqiFormat(3, 2).parse([bitarray("1111 10 11")]).tolist() == [[15, 15, 14]]
    assert CqiFormat(3, None).parse([bitarray("0101")]).tolist() == [[5, 5, 5]]
