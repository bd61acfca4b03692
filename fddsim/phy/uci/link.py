"""UCI through white noise: scrambling, Gray QAM (TS 38.211 5.1), soft demapping and decoding."""

from functools import cache

import numpy as np
from bitarray import bitarray

from fddsim.phy.uci import coding
from fddsim.phy.vectors import Bits, Bool, Real


def send_uci(
    payload: bitarray, coded_bits: int, qm: int, snr: float, rng: np.random.Generator
) -> tuple[bitarray, bool]:
    """What a base station decodes of `payload`, and whether that passed its CRC.

    It goes as `coded_bits` bits, `qm` to a symbol, at a linear Es/N0 of `snr`. Room past the most
    that the code can fill (`coded_bits_range`) stays empty.

    >>> payload = bitarray("1101") * 10
    >>> send_uci(payload, 200, 4, 10.0, np.random.default_rng(0)) == (payload, True)
    True
    """
    payloads, passed = send_batch(coding.to_array(payload)[None], coded_bits, qm, snr, rng)
    return coding.to_bitarray(payloads[0]), bool(passed[0])


def send_batch(
    payloads: Bits, coded_bits: int, qm: int, snr: float, rng: np.random.Generator
) -> tuple[Bits, Bool]:
    """`send_uci` for `payloads` [report, bit]."""
    reports, size = payloads.shape
    coded_bits = min(coded_bits, coding.coded_bits_range(size)[1])
    coding.check_sizes(size, coded_bits, qm)
    snr = min(max(snr, 1e-12), 1e6)  # The ratios stay finite, and no result changes.
    symbols = -(-coded_bits // qm)
    # Random bits stand for the scrambling sequence, which is as good and needs no identities.
    scrambling = (rng.random((reports, symbols * qm)) < 0.5).view(np.uint8)
    bits = scrambling.copy()
    bits[:, :coded_bits] ^= coding.encode(payloads, coded_bits, qm)
    if size <= 2 and qm > 2:
        # The placeholders x are not scrambled, and put every symbol on a corner (TS 38.211
        # 6.3.1.1). The receiver knows that, and sees QPSK. That y copies a scrambled bit only
        # mirrors a symbol, which white noise cannot tell.
        signs = bits.reshape(reports, symbols, qm)[..., :2].reshape(reports, -1)
        ratios = np.zeros((reports, symbols, qm))
        ratios[..., :2] = bit_ratios(signs, 2, snr * corner_power(qm), rng).reshape(reports, -1, 2)
        llr: Real = ratios.reshape(reports, -1)
    else:
        llr = bit_ratios(bits, qm, snr, rng)
    llr *= 1.0 - 2.0 * scrambling
    return coding.decode(llr[:, :coded_bits], size, qm)


def error_rate(
    payload_bits: int, coded_bits: int, qm: int, snr: float, reports: int, rng: np.random.Generator
) -> float:
    """The share of `reports` random payloads that arrive wrong, or fail their CRC."""
    errors = 0
    at_once = max(1, min(256, 50_000 // coded_bits))
    for done in range(0, reports, at_once):
        payloads = rng.integers(0, 2, (min(at_once, reports - done), payload_bits), np.uint8)
        decoded, passed = send_batch(payloads, coded_bits, qm, snr, rng)
        errors += int(np.count_nonzero((decoded != payloads).any(axis=1) | ~passed))
    return errors / reports


def bit_ratios(bits: Bits, qm: int, snr: float, rng: np.random.Generator) -> Real:
    """The exact log-likelihood ratios of `bits` [report, bit], after modulation and noise.

    A symbol's even bits set its real part and its odd bits its imaginary part, so each part is
    demapped alone. π/2-BPSK has one such part, on an axis that turns, with all of the power.
    """
    parts, depth = (1, 1) if qm == 1 else (2, qm // 2)
    amplitudes = part_levels(depth) * np.sqrt(2 * snr / parts)  # Against noise of variance 1.
    labels = (1 << np.arange(depth)) @ bits.reshape(-1, depth, parts)
    received = amplitudes[labels.ravel()] + rng.standard_normal(labels.size)
    ratios = demap(received, amplitudes).reshape(depth, -1, parts)
    return ratios.transpose(1, 0, 2).reshape(bits.shape)


def demap(received: Real, amplitudes: Real) -> Real:
    """The ratios [bit, value] of real values `received` in noise of variance 1.

    Bit k of an index into `amplitudes` is bit k of its label.
    """
    if len(amplitudes) == 2:
        return np.multiply(2 * float(amplitudes[0]), received[None])
    exponents = amplitudes[:, None] * (received - amplitudes[:, None] / 2)
    likelihoods = np.exp(np.maximum(exponents - exponents.max(axis=0), -600))
    ones = np.arange(len(amplitudes)) >> np.arange(len(amplitudes).bit_length() - 1)[:, None] & 1
    ratios: Real = np.log((1.0 - ones) @ likelihoods / (1.0 * ones @ likelihoods))
    return ratios


@cache
def part_levels(depth: int) -> Real:
    """The amplitude, at a mean power of 1, of each label of `depth` bits (TS 38.211 5.1.3 to 6).

    >>> (part_levels(2) * np.sqrt(5)).round().tolist()
    [1.0, -1.0, 3.0, -3.0]
    """
    signs = 1 - 2 * (np.arange(1 << depth) >> np.arange(depth)[:, None] & 1)
    levels = signs[-1]
    for bit in range(depth - 2, -1, -1):
        levels = signs[bit] * (2 ** (depth - 1 - bit) - levels)
    scaled: Real = levels / np.sqrt(np.mean(levels**2))
    return scaled


def corner_power(qm: int) -> float:
    """The power of a constellation's corner, against its mean."""
    return float(part_levels(max(qm // 2, 1)).max() ** 2)
