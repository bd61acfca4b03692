"""The CRCs of UCI (TS 38.212 5.1 and 6.3.1.2.1): zero initial state, and nothing inverted."""

from functools import cache, lru_cache

from bitarray import bitarray, frozenbitarray
from bitarray.util import ba2int, int2ba

GENERATORS = {6: 0x61, 11: 0xE21}
"""D^6 + D^5 + 1 and D^11 + D^10 + D^9 + D^5 + 1, by their lengths."""

_LONGEST_REMEMBERED = 1 << 12


def crc_length(payload_bits: int) -> int:
    """The CRC bits of each code block of a payload.

    >>> [crc_length(size) for size in (11, 12, 19, 20, 1706)]
    [0, 6, 6, 11, 11]
    """
    return 11 if payload_bits >= 20 else 6 if payload_bits >= 12 else 0


def crc(bits: bitarray, length: int) -> bitarray:
    """The remainder of bits * D^length, highest power first. `bits` must be big-endian.

    >>> crc(bitarray("0001"), 6).to01()
    '100001'
    """
    find = _remembered_crc if len(bits) <= _LONGEST_REMEMBERED else _crc
    return find(bits.tobytes(), bits.padbits, length)


def _crc(data: bytes, padding: int, length: int) -> bitarray:
    number, remainder = int.from_bytes(data) >> padding, 0
    for mask in _masks(length, (8 * len(data)).bit_length()):
        remainder += remainder + ((number & mask).bit_count() & 1)
    return _words(length)[remainder]


_remembered_crc = lru_cache(maxsize=4096)(_crc)
"""A block that arrives undamaged is summed once, and not at both ends."""


def crc_passes(block: bitarray, length: int) -> bool:
    """Whether `block` ends with the CRC of the bits before it."""
    return crc(block[:-length], length) == block[-length:]


@cache
def _masks(length: int, size_bits: int) -> list[int]:
    """For each bit of the CRC, a mask of the data bits that it sums, over 2^`size_bits` or more.

    The bit n places from the end adds the remainder of D^(n + length), and those repeat.
    """
    generator = GENERATORS[length]
    remainders = [generator ^ 1 << length]
    while remainders[-1] != 1 << length - 1:
        shifted = remainders[-1] << 1
        remainders.append(shifted ^ generator * (shifted >> length))
    rows = (bitarray([one >> bit & 1 for one in remainders[::-1]], "big") for bit in range(length))
    return [ba2int(row * (2**size_bits // len(row) + 1)) for row in rows][::-1]


@cache
def _words(length: int) -> list[bitarray]:
    """Every value of a CRC as bits, since making them takes longer than the sums do."""
    return [frozenbitarray(int2ba(value, length, "big")) for value in range(1 << length)]
