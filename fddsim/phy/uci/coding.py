"""UCI from payload to coded bits and back (TS 38.212 6.3.1.2 to 6.3.1.5).

PUCCH and PUSCH use the same codes, and each part of a CSI report is coded alone.
"""

import operator

import numpy as np
from bitarray import bitarray
from numpy.typing import ArrayLike

from fddsim.base.errors import InputError
from fddsim.phy.uci import small_blocks
from fddsim.phy.uci.crc import crc, crc_length, crc_passes
from fddsim.phy.uci.polar import polar_code
from fddsim.phy.vectors import Bits, Bool, Int, Real

MAX_PAYLOAD_BITS = 1706
MAX_BLOCK_CODED_BITS = 8192
ALWAYS_SEGMENTED_FROM = 1013
MODULATION_ORDERS = (1, 2, 4, 6, 8)
"""Bits per symbol, from π/2-BPSK to 256QAM."""
LIST_SIZE = 8
_MAX_LIST_SIZE = 128


def uci_encode(payload: bitarray, coded_bits: int, qm: int = 2) -> bitarray:
    """The `coded_bits` bits that NR sends for a UCI `payload` of 1 to 1706 bits (TS 38.212 6.3).

    They are taken after rate matching and interleaving, and before scrambling. `qm` is the bits
    per symbol, and matters only for one or two bits. There the standard's placeholder x is written
    as 1, and y as the bit before it.

    >>> from bitarray import bitarray
    >>> uci_encode(bitarray("10"), 12, qm=4)
    bitarray('101111110111')
    """
    if not isinstance(payload, bitarray):
        raise InputError(
            f"the payload must be a bitarray, not {type(payload).__name__}. "
            'Make one with bitarray("0110") or from a list of bits.'
        )
    coded_bits, qm = _whole("coded_bits", coded_bits), _whole("qm", qm)
    check_sizes(len(payload), coded_bits, qm)
    return to_bitarray(encode(to_array(payload)[None], coded_bits, qm)[0])


def uci_decode(
    llr: ArrayLike, payload_bits: int, qm: int = 2, list_size: int = LIST_SIZE
) -> tuple[bitarray, bool]:
    """The likeliest UCI payload of `payload_bits` bits, and whether it passed its CRC.

    `llr` has a log-likelihood ratio for each coded bit, and a positive one favours 0. From 12 bits
    a list decoder keeps `list_size` paths, and takes the best that passes the CRC. Up to 11 bits
    decoding is by maximum likelihood, and with no CRC every result passes. Ratios that are all
    zero never pass. `qm` is that of `uci_encode`.

    >>> from bitarray import bitarray
    >>> payload = bitarray("1101") * 10
    >>> llr = 1.0 - 2.0 * np.array(uci_encode(payload, 200).tolist())
    >>> llr += np.random.default_rng(0).normal(0, 0.8, 200)
    >>> uci_decode(llr, 40) == (payload, True)
    True
    """
    ratios = _checked_ratios(llr)
    payload_bits, qm = _whole("payload_bits", payload_bits), _whole("qm", qm)
    check_sizes(payload_bits, len(ratios), qm)
    if not 1 <= _whole("list_size", list_size) <= _MAX_LIST_SIZE:
        raise InputError(f"list_size must be from 1 to {_MAX_LIST_SIZE}, not {list_size}.")
    payloads, passed = decode(ratios[None], payload_bits, qm, list_size)
    return to_bitarray(payloads[0]), bool(passed[0] and ratios.any())


def code_blocks(payload_bits: Int | int, coded_bits: Int | int) -> Int:
    """The code blocks of a payload, 1 or 2 (6.3.1.2.1). It broadcasts."""
    long_code = (payload_bits >= 360) & (coded_bits >= 1088)
    return np.where((payload_bits >= ALWAYS_SEGMENTED_FROM) | long_code, 2, 1)


def coded_bits_range(payload_bits: int) -> tuple[int, int]:
    """The fewest and the most coded bits that can carry a payload.

    A polar block needs room for its CRC and parity checks, and has at most 8192 coded bits. The
    small codes repeat without end, and are given the same limit as two blocks.

    >>> coded_bits_range(12), coded_bits_range(1706)
    ((21, 8192), (1728, 16385))
    """
    two_blocks = 2 * MAX_BLOCK_CODED_BITS + 1
    if payload_bits <= small_blocks.MOST_BITS:
        return payload_bits, two_blocks
    if payload_bits >= ALWAYS_SEGMENTED_FROM:
        return payload_bits + payload_bits % 2 + 22, two_blocks
    fewest = payload_bits + (11 if payload_bits >= 20 else 6 + 3)
    return fewest, two_blocks if payload_bits >= 360 else MAX_BLOCK_CODED_BITS


def check_qm(qm: int) -> None:
    """Refuse a modulation that NR's uplink does not have."""
    if qm not in MODULATION_ORDERS:
        raise InputError(f"qm is the bits per symbol: 1, 2, 4, 6 or 8, not {qm}.")


def check_sizes(payload_bits: int, coded_bits: int, qm: int) -> None:
    """Refuse sizes for which TS 38.212 has no code."""
    if not 1 <= payload_bits <= MAX_PAYLOAD_BITS:
        raise InputError(
            f"a UCI payload has 1 to {MAX_PAYLOAD_BITS} bits, not {payload_bits}. "
            "NR codes each part of a report alone."
        )
    check_qm(qm)
    fewest, most = coded_bits_range(payload_bits)
    if not fewest <= coded_bits <= most:
        raise InputError(
            f"a UCI payload of {payload_bits} bits takes {fewest} to {most} coded bits, "
            f"not {coded_bits}."
        )


def encode(payloads: Bits, coded_bits: int, qm: int) -> Bits:
    """`uci_encode` for `payloads` [report, bit] whose sizes have been checked."""
    reports, size = payloads.shape
    if size <= small_blocks.MOST_BITS:
        return small_blocks.encode(payloads, coded_bits, qm)
    count, length = int(code_blocks(size, coded_bits)), crc_length(size)
    filler = np.zeros((reports, size % count), np.uint8)
    blocks = np.hstack([filler, payloads]).reshape(reports * count, -1)
    checks = [to_array(crc(to_bitarray(block), length)) for block in blocks]
    code = polar_code(blocks.shape[1] + length, coded_bits // count)
    coded = code.encode(np.hstack([blocks, checks])).reshape(reports, -1)
    return np.hstack([coded, np.zeros((reports, coded_bits % count), np.uint8)])


def decode(llr: Real, payload_bits: int, qm: int, list_size: int = LIST_SIZE) -> tuple[Bits, Bool]:
    """`uci_decode` for finite `llr` [report, coded bit]: the payloads, and which passed."""
    reports, coded_bits = llr.shape
    if payload_bits <= small_blocks.MOST_BITS:
        return small_blocks.decode(llr, payload_bits, qm), np.ones(reports, bool)
    count, length = int(code_blocks(payload_bits, coded_bits)), crc_length(payload_bits)
    block_bits, share = -(-payload_bits // count), coded_bits // count
    code = polar_code(block_bits + length, share)
    blocks = np.empty((reports * count, block_bits), np.uint8)
    passed = np.zeros(reports * count, bool)
    for index, ratios in enumerate(llr[:, : count * share].reshape(-1, share)):
        paths = code.candidates(ratios, list_size)
        sound = next((path for path in paths if crc_passes(to_bitarray(path), length)), None)
        passed[index] = sound is not None
        blocks[index] = (paths[0] if sound is None else sound)[:block_bits]
    payloads = blocks.reshape(reports, -1)[:, -payload_bits:]
    return payloads, np.logical_and.reduce(passed.reshape(reports, count), axis=1)


def to_array(bits: bitarray) -> Bits:
    """One byte for each bit."""
    return np.frombuffer(bits.unpack(), np.uint8)


def to_bitarray(bits: Bits) -> bitarray:
    """The inverse of `to_array`."""
    packed = bitarray(endian="big")
    packed.pack(bits.tobytes())
    return packed


def _whole(name: str, value: int) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, not {value!r}.") from None


def _checked_ratios(llr: ArrayLike) -> Real:
    """The ratios scaled to the largest finite one, which changes no decision of either decoder."""
    hint = "Give one real log-likelihood ratio for each coded bit, positive where 0 is likelier."
    if isinstance(llr, bitarray):
        raise InputError(f"llr holds bits. {hint}")
    try:
        given = np.asarray(llr)
    except ValueError:
        raise InputError(f"llr is ragged. {hint}") from None
    if given.ndim != 1 or given.dtype.kind not in "if":
        raise InputError(f"llr is {given.dtype} of shape {given.shape}. {hint}")
    ratios = given.astype(float)
    if np.isnan(ratios).any():
        raise InputError("llr holds NaN. Give 0 for a bit of which nothing is known.")
    largest = np.abs(ratios[np.isfinite(ratios)]).max(initial=0) or 1
    scaled: Real = np.clip(ratios / largest, -1e3, 1e3)
    return scaled
