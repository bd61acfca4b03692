"""The CRCs of UCI (TS 38.212 5.1 and 6.3.1.2.1): zero initial state, and nothing inverted."""

from functools import cache, lru_cache

from bitarray import bitarray
from bitarray.util import count_and

GENERATORS = {6: 0x61, 11: 0xE21}
"""D^6 + D^5 + 1 and D^11 + D^10 + D^9 + D^5 + 1, by their lengths."""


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
    return bitarray([count_and(bits, mask) & 1 for mask in _masks(length, len(bits))], "big")


def crc_passes(block: bitarray, length: int) -> bool:
    """Whether `block` ends with the CRC of the bits before it."""
    return crc(block[:-length], length) == block[-length:]


@lru_cache(maxsize=1024)
def _masks(length: int, size: int) -> list[bitarray]:
    """For each bit of the CRC, the bits that it sums of a block of this `size`."""
    rows = (row * (size // len(row) + 1) for row in _periods(length))
    return [row[len(row) - size :] for row in rows]


@cache
def _periods(length: int) -> list[bitarray]:
    """One period of each mask, up to the block's end.

    The bit n places from the end adds the remainder of D^(n + length), and those repeat.
    """
    generator = GENERATORS[length]
    remainders = [generator ^ 1 << length]
    while remainders[-1] != 1 << length - 1:
        shifted = remainders[-1] << 1
        remainders.append(shifted ^ generator * (shifted >> length))
    bits = range(length - 1, -1, -1)
    return [bitarray([one >> bit & 1 for one in remainders[::-1]], "big") for bit in bits]
