"""The codes for 1 to 11 bits, which have no CRC (TS 38.212 5.3.3 and 5.4.3)."""

from functools import cache

import numpy as np

from fddsim.phy.uci.tables import REED_MULLER_BASIS
from fddsim.phy.vectors import Bits, Real

MOST_BITS = 11


def encode(payloads: Bits, coded_bits: int, qm: int) -> Bits:
    """The coded bits [block, `coded_bits`] of `payloads` [block, bit].

    The placeholder x is written as 1, and y as the bit before it.
    """
    size = payloads.shape[1]
    words = _codewords(size, qm)[payloads @ (1 << np.arange(size))]
    coded: Bits = words[:, np.arange(coded_bits) % words.shape[1]]
    return coded


def decode(llr: Real, payload_bits: int, qm: int) -> Bits:
    """The likeliest payloads [block, `payload_bits`] for `llr` [block, coded bit]."""
    words = _weights(payload_bits, qm)
    period = len(words)
    padded = np.zeros((len(llr), -(-llr.shape[1] // period) * period))
    padded[:, : llr.shape[1]] = llr
    combined = padded.reshape(len(llr), -1, period).sum(axis=1)
    payloads: Bits = _payloads(payload_bits)[(combined @ words).argmin(axis=1)]
    return payloads


@cache
def _payloads(size: int) -> Bits:
    """Every payload [2^size, size]. Bit k of its number is its bit k."""
    return (np.arange(1 << size)[:, None] >> np.arange(size) & 1).astype(np.uint8)


@cache
def _codewords(size: int, qm: int) -> Bits:
    """The word [payload, bit] that rate matching repeats or cuts."""
    payloads = _payloads(size)
    if size > 2:
        basis = np.array([list(map(int, row)) for row in REED_MULLER_BASIS[:size]], np.uint8)
        return (payloads @ basis & 1).astype(np.uint8)
    if size == 2:
        payloads = np.column_stack([payloads, payloads[:, 0] ^ payloads[:, 1]])
    if qm == 1:
        return payloads
    pairs = np.tile(payloads, 2).reshape(len(payloads), -1, 2)
    symbols = np.pad(pairs, [(0, 0), (0, 0), (0, qm - 2)], constant_values=1)
    return symbols.reshape(len(payloads), -1)


@cache
def _weights(size: int, qm: int) -> Real:
    """[bit, payload]: 1 where a word differs from that of zeros, so placeholders weigh nothing."""
    words = _codewords(size, qm)
    weights: Real = (words ^ words[0]).T.astype(float)
    return weights
