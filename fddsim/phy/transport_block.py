"""NR's transport block size (TS 38.214 5.1.3.2) and its code blocks (TS 38.212 7.2)."""

import math

import numpy as np

from fddsim.base.compiled import compiled

_TABLE = """
    24 32 40 48 56 64 72 80 88 96 104 112 120 128 136 144 152 160 168 176 184 192 208 224
    240 256 272 288 304 320 336 352 368 384 408 432 456 480 504 528 552 576 608 640 672 704
    736 768 808 848 888 928 984 1032 1064 1128 1160 1192 1224 1256 1288 1320 1352 1416 1480
    1544 1608 1672 1736 1800 1864 1928 2024 2088 2152 2216 2280 2408 2472 2536 2600 2664
    2728 2792 2856 2976 3104 3240 3368 3496 3624 3752 3824
"""
_SMALL_SIZES = np.array(_TABLE.split(), np.int64)
"""TS 38.214 Table 5.1.3.2-1."""


@compiled
def transport_block_size(symbols: float, order: int, rate: float) -> int:
    """The bits that `symbols` data symbols carry, over all layers, at one MCS.

    >>> transport_block_size(120.0 * 52 * 2, 6, 873 / 1024)
    63528
    """
    bits = max(symbols * order * rate, 1.0)
    if bits <= 3824:
        step = 2.0 ** max(3, math.floor(math.log2(bits)) - 6)
        index = 0
        while _SMALL_SIZES[index] < step * math.floor(bits / step):
            index += 1
        return int(_SMALL_SIZES[index])
    step = 2.0 ** (math.floor(math.log2(bits - 24)) - 5)
    with_crc = max(3840.0, step * math.floor((bits - 24) / step + 0.5)) + 24
    if rate <= 0.25:
        count = math.ceil(with_crc / 3816)
    else:
        count = math.ceil(with_crc / 8424) if with_crc > 8448 else 1
    return 8 * count * math.ceil(with_crc / (8 * count)) - 24


@compiled
def code_blocks(size: int, rate: float) -> tuple[int, float]:
    """How many code blocks a transport block of `size` bits has, and their bits with the CRC.

    >>> code_blocks(63528, 873 / 1024)
    (8, 7968.0)
    """
    bits = size + (24 if size > 3824 else 16)
    largest = 3840 if _uses_second_graph(size, rate) else 8448
    if bits <= largest:
        return 1, float(bits)
    count = math.ceil(bits / (largest - 24))
    return count, bits / count + 24


def filled_block_bits(size: int, rate: float) -> int:
    """The bits of all code blocks of a transport block, with CRCs and filler (TS 38.212 5.2.2).

    >>> filled_block_bits(888, 308 / 1024)
    960
    """
    count, bits = code_blocks(size, rate)
    columns = used = 22
    if _uses_second_graph(size, rate):
        columns, used = 10, 10 if bits > 640 else 9 if bits > 560 else 8 if bits > 192 else 6
    liftings = (base << shift for base in (2, 3, 5, 7, 9, 11, 13, 15) for shift in range(8))
    return count * columns * min(lifting for lifting in liftings if used * lifting >= bits)


@compiled
def _uses_second_graph(size: int, rate: float) -> bool:
    return size <= 292 or rate <= 0.25 or (size <= 3824 and rate <= 0.67)
