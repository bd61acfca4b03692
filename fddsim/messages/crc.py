"""A report's part with its CRC, on an uplink that has no channel code (TS 38.212 6.3.1.2)."""

from bitarray import bitarray

from fddsim.phy.uci.coding import ALWAYS_SEGMENTED_FROM
from fddsim.phy.uci.crc import crc, crc_length, crc_passes


def crc_bits(size: int) -> int:
    """The CRC bits that protect `size` bits.

    >>> [crc_bits(size) for size in (11, 12, 19, 20, 1012, 1013)]
    [0, 6, 6, 11, 11, 22]
    """
    return 22 if size >= ALWAYS_SEGMENTED_FROM else crc_length(size)


def attach_crc(bits: bitarray) -> bitarray:
    """`bits` followed by their CRC. From 1013 bits each half is followed by its own.

    The zero that the standard puts before an odd length changes no CRC, so it is not sent.
    """
    size = len(bits)
    if size >= ALWAYS_SEGMENTED_FROM:
        first, second = bits[: size // 2], bits[size // 2 :]
        return first + crc(first, 11) + second + crc(second, 11)
    length = crc_length(size)
    return bits + crc(bits, length) if length else bits.copy()


def strip_crc(block: bitarray) -> bitarray | None:
    """The bits that `attach_crc` was given, or None if the CRC shows an error."""
    size = len(block)
    if size - 22 >= ALWAYS_SEGMENTED_FROM:
        first, second = block[: size // 2], block[size // 2 :]
        sound = crc_passes(first, 11) and crc_passes(second, 11)
        return first[:-11] + second[:-11] if sound else None
    for length in (11, 6):
        if crc_bits(size - length) == length:
            bits = block[:-length]
            return bits if crc(bits, length) == block[-length:] else None
    return None if crc_length(size) else block.copy()
