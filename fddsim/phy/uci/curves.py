"""How often UCI fails in white noise, without decoding it: curves that stand in for `send_uci`.

Each code has an Es/N0 for 10% error and one for 1%. Its curve is the Gaussian tail through both
whose argument is linear in the signal's amplitude, as it is exactly for one bit.

For a polar code the two points start from the normal approximation for the mother code's bits
(Polyanskiy, Poor and Verdú, 2010), with QAM mapped to the QPSK that gives a bit the same mutual
information. A fitted polynomial corrects them. For up to 11 bits they are interpolated between
measured codes. `tools/fit_uci_curves.py` makes `curves.json` from fddsim's own link.
"""

import json
import math
from collections.abc import Sequence
from functools import cache, lru_cache
from importlib.resources import files
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fddsim.base.errors import InputError
from fddsim.phy.uci import small_blocks
from fddsim.phy.uci.coding import MAX_PAYLOAD_BITS, check_qm, code_blocks, coded_bits_range
from fddsim.phy.uci.crc import crc_length
from fddsim.phy.uci.link import demap, part_levels
from fddsim.phy.uci.polar import mother_length
from fddsim.phy.vectors import Int, Numbers, Real

TARGETS = (0.1, 0.01)
HIGHEST_RATE = 948 / 1024 / 1.125
"""The highest code rate that a grant gives CSI: that of the top MCS, with the least beta offset."""
VARIABLES = ("1", "size", "rate", "fill", "repeated", "qm", "crc6")
"""Those of the polynomial. See `polar_start`."""

_SCORES = [NormalDist().inv_cdf(1 - target) for target in TARGETS]
_GAP_DB = 0.85
"""A first guess of a polar code's distance from the normal approximation."""
_DISPERSION = 2.7
"""V / (I (1 - I)) of the binary-input channel, which varies little with the SNR."""
_GRID_DB = np.arange(-50, 40, 0.25)
_REMEMBERED = 100_000
_LINES: dict[tuple[int, int, int], tuple[float, float]] = {}


def block_error(
    payload_bits: Int | int, coded_bits: Int | int, qm: Int | int, snr: Numbers
) -> Real:
    """The chance that a payload arrives wrong at the linear Es/N0 `snr`. It broadcasts.

    It is 1 for sizes that have no code.

    >>> block_error(300, 890, 2, np.array([0.3, 2.0])).round(2).tolist()
    [1.0, 0.0]
    """
    lines, shape, snrs = _lines(payload_bits, coded_bits, qm, snr)
    errors = [
        0.5 * math.erfc((slope * math.sqrt(one) - offset) / math.sqrt(2)) if slope else 1.0
        for (slope, offset), one in zip(lines, snrs, strict=True)
    ]
    return np.array(errors).reshape(shape)


def required_snr(
    payload_bits: Int | int, coded_bits: Int | int, qm: Int | int, target: Numbers = 0.1
) -> Real:
    """The linear Es/N0 at which `block_error` is `target`, or infinity. It broadcasts."""
    lines, shape, targets = _lines(payload_bits, coded_bits, qm, target)
    snrs = [
        max(_score(one) + offset, 0) ** 2 / slope**2 if slope else math.inf
        for (slope, offset), one in zip(lines, targets, strict=True)
    ]
    return np.array(snrs).reshape(shape)


def fewest_resource_elements(
    payload_bits: Int | int,
    snr: Numbers,
    target: float = 0.1,
    orders: Sequence[int] = (2, 4, 6, 8),
    max_rate: float = HIGHEST_RATE,
) -> tuple[Int, Int]:
    """The fewest symbols, and their Qm among `orders`, that reach `target` at the linear `snr`.

    It broadcasts. Counts above 256 are tried in steps of 0.4%. The code rate, with one CRC, is at
    most `max_rate`. Both results are 0 where no count is enough.

    >>> res, qm = fewest_resource_elements(300, np.array([1e-3, 1, 1000]))
    >>> (res > 0).tolist(), qm.tolist()
    ([False, True, True], [0, 2, 8])
    """
    sizes, snrs = np.broadcast_arrays(payload_bits, snr)
    found = np.empty((sizes.size, 2), np.int64)
    for row, (size, one) in enumerate(zip(sizes.flat, snrs.flat, strict=True)):
        negated_snrs, choices = _frontier(int(size), target, tuple(orders), max_rate)
        found[row] = choices[negated_snrs.searchsorted(-one)]
    return found[:, 0].reshape(sizes.shape), found[:, 1].reshape(sizes.shape)


def undetected_share(payload_bits: Int | int) -> Real:
    """The share of wrong payloads that pass their CRC, measured near 10% error. It broadcasts.

    Each of the list's paths is a chance to pass. Up to 11 bits there is no CRC, so it is 1.
    """
    crc6, crc11 = _fitted().undetected
    return np.array([1, crc6, crc11])[np.searchsorted([12, 20], payload_bits, side="right")]


def polar_start(payload_bits: Int, coded_bits: Int, qm: Int) -> tuple[Real, Real]:
    """Es/N0 [code, target] in dB before the correction, and the `VARIABLES` [code, variable]."""
    blocks = code_blocks(payload_bits, coded_bits)
    crc, data = np.where(payload_bits < 20, 6, 11), -(-payload_bits // blocks)
    sent = coded_bits // blocks
    length = mother_length(data + crc, sent)
    distinct = np.minimum(sent, length)
    rate = (data + crc / 4 - np.log2(distinct) / 2) / distinct
    scores = np.array([[_score(1 - (1 - p) ** (1 / count)) for count in (1, 2)] for p in TARGETS])
    # The information I that solves I - rate = score * sqrt(V / distinct).
    k = _DISPERSION * scores[:, blocks - 1] ** 2 / distinct
    information = (rate + k / 2 + np.sqrt(k * rate * (1 - rate) + k**2 / 4)) / (1 + k)
    qpsk_db = np.interp(np.log(information / (1 - information)), _information(2), _GRID_DB)
    qpsk_db += _GAP_DB - 10 * np.log10(sent / distinct)
    per_bit, snr_db = np.interp(qpsk_db, _GRID_DB, _information(2)), np.empty_like(qpsk_db)
    for order in set(qm.tolist()):
        snr_db[:, qm == order] = np.interp(per_bit[:, qm == order], _information(order), _GRID_DB)
    # Each variable is about centred, and spans about 1.
    variables = [
        np.ones(len(qm)),
        np.sqrt(31 / (data + crc)) - 0.5,
        (data + crc) / distinct - 0.5,
        distinct / length - 0.8,
        1 - distinct / sent,
        qm / 8 - 0.6,
        crc == 6,
    ]
    return snr_db.T, np.transpose(variables)


def _lines(
    payload_bits: Int | int, coded_bits: Int | int, qm: Int | int, other: Numbers
) -> tuple[list[tuple[float, float]], tuple[int, ...], list[float]]:
    """Each code's slope and offset, the shape of the result, and the values of `other`."""
    together = np.broadcast(payload_bits, coded_bits, qm, other)
    table = np.empty((4, *together.shape))
    table[0], table[1], table[2], table[3] = payload_bits, coded_bits, qm, other
    table = table.reshape(4, -1)
    codes = list(zip(*table[:3].astype(np.int64).tolist(), strict=True))
    lines = [_LINES.get(code) for code in codes]
    if new := list({code for code, line in zip(codes, lines, strict=True) if line is None}):
        found = dict(zip(new, map(tuple, _new_lines(*np.array(new).T).tolist()), strict=True))
        if len(_LINES) < _REMEMBERED:
            _LINES.update(found)
    known = [line or found[code] for code, line in zip(codes, lines, strict=True)]
    return known, together.shape, table[3].tolist()


def _new_lines(payload_bits: Int, coded_bits: Int, qm: Int) -> Real:
    """[code, 2]: the error is Q(slope * sqrt(snr) - offset). Both are 0 where there is no code."""
    for order in set(qm.tolist()):
        check_qm(order)
    sizes, places = np.unique(payload_bits, return_inverse=True)
    fewest, most = np.array([coded_bits_range(size) for size in sizes.tolist()])[places].T
    exists = (payload_bits > 0) & (payload_bits <= MAX_PAYLOAD_BITS) & (coded_bits >= fewest)
    coded_bits, as_qam = np.minimum(coded_bits, most), np.maximum(qm, 2)
    fitted, snr_db = _fitted(), np.full((len(qm), len(TARGETS)), np.nan)

    polar = exists & (payload_bits > small_blocks.MOST_BITS)
    start, variables = polar_start(payload_bits[polar], coded_bits[polar], as_qam[polar])
    first, second = _PAIRS
    pairs = variables[:, first] * variables[:, second]
    snr_db[polar] = start + np.vecdot(pairs @ fitted.correction, pairs).T

    small = exists & ~polar
    for size, order in set(zip(payload_bits[small].tolist(), as_qam[small].tolist(), strict=True)):
        own = small & (payload_bits == size) & (as_qam == order)
        measured, *points = fitted.small[size, order]
        for target, values in enumerate(points):
            at = np.log(coded_bits[own])
            snr_db[own, target] = np.interp(at, np.log(measured), values, left=np.nan)

    # π/2-BPSK gives one bit the power that QPSK gives two.
    tenth, hundredth = 10 ** (snr_db.T / 20) * np.sqrt(qm / as_qam)
    slope = (_SCORES[1] - _SCORES[0]) / (hundredth - tenth)
    lines: Real = np.nan_to_num(np.column_stack([slope, slope * tenth - _SCORES[0]]))
    return lines


@lru_cache(maxsize=2048)
def _frontier(
    size: int, target: float, orders: tuple[int, ...], max_rate: float
) -> tuple[Real, Int]:
    """The choices [choice, (REs, Qm)] that each need less than all with fewer REs, then (0, 0).

    The first result holds their Es/N0, negated so that it rises.
    """
    most = coded_bits_range(size)[1]
    counts = np.r_[1:256, np.rint(256 * 1.004 ** np.arange(1043))].astype(np.int64)
    res, qm = counts.repeat(len(orders)), np.tile(orders, len(counts))
    allowed = (res * qm * max_rate >= size + crc_length(size)) & (res * qm <= most)
    if not allowed.any():
        return np.zeros(0), np.zeros((1, 2), np.int64)
    res, qm = res[allowed], qm[allowed]
    slope, offset = _new_lines(np.full(len(res), size), res * qm, qm).T
    res, qm, slope, offset = (values[slope > 0] for values in (res, qm, slope, offset))
    snr = np.maximum(_score(target) + offset, 0) ** 2 / slope**2
    order = np.lexsort((snr, res))
    kept = order[snr[order] <= np.minimum.accumulate(snr[order])]
    return -snr[kept], np.vstack([np.column_stack([res[kept], qm[kept]]), [0, 0]])


def _score(error: float) -> float:
    """The inverse of the Gaussian tail."""
    if not 0 < error < 1:
        raise InputError(f"expected a target error between 0 and 1, got {error}.")
    return -NormalDist().inv_cdf(error)


@cache
def _information(qm: int) -> Real:
    """log(I / (1 - I)) along `_GRID_DB`, for the mean mutual information I of a coded bit."""
    noise, weights = np.polynomial.hermite_e.hermegauss(40)
    levels = part_levels(qm // 2)
    signs = 1 - 2 * (np.arange(len(levels)) >> np.arange(qm // 2)[:, None] & 1)
    lost = np.empty(len(_GRID_DB))
    for index, amplitude in enumerate(10 ** (_GRID_DB / 20)):
        received = amplitude * levels[:, None] + noise
        llr = demap(received.ravel(), amplitude * levels).reshape(-1, *received.shape)
        lost[index] = np.mean(np.logaddexp(0, -signs[..., None] * llr) @ weights)
    lost = np.maximum(lost / (weights.sum() * math.log(2)), 1e-200)
    odds: Real = np.log((1 - lost) / lost)
    return odds


_PAIRS = np.triu_indices(len(VARIABLES))


class _Fitted(NamedTuple):
    correction: Real
    """[target, pair, pair]: the polynomial, as a quadratic form in products of two variables."""
    small: dict[tuple[int, int], Real]
    """By payload bits and Qm: rows of the coded bits measured, and of the Es/N0 for each target."""
    undetected: tuple[float, float]


@cache
def _fitted() -> _Fitted:
    stored = json.loads(files(__package__).joinpath("curves.json").read_text(encoding="utf-8"))
    pairs = np.transpose(_PAIRS).tolist()
    correction = np.zeros((len(TARGETS), len(pairs), len(pairs)))
    for term, weights in stored["polar_correction_db"].items():
        a, b, c, d = sorted(map(VARIABLES.index, term.split("*")))
        correction[:, pairs.index([a, b]), pairs.index([c, d])] = weights
    small = {
        (entry["payload_bits"], entry["qm"]): np.array([entry["coded_bits"], *entry["snr_db"]])
        for entry in stored["small_blocks"]
    }
    return _Fitted(correction, small, tuple(stored["undetected_share"]))
