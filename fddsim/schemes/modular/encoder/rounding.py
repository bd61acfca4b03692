"""Rounding whitened coordinates c [user, subband, K] to a subband quantiser's fields."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Complex, Int, Real, reciprocal, squared
from fddsim.schemes.modular.codebook.quantisers import (
    Ext2,
    Fields,
    Int5,
    Product,
    intrinsic_order,
    rank,
)
from fddsim.schemes.modular.codebook.wideband import Basis
from fddsim.schemes.modular.encoder.beam_search import TIE

INT5_THRESHOLD = 0.97
"""The one-bit Lloyd-Max threshold of a Rayleigh variable of mean power 1."""

_EXT2_THRESHOLD = float(1 + Ext2.LOW) / 2
_EXT2_LEVELS, _INT5_LEVELS = np.array([Ext2.LOW, 1]), Int5.LEVELS

# Only a subband's direction counts, so a refined search scales and turns c before rounding it. The
# scales are about 1.5 dB apart, and the turns cover one step of phase evenly. The paper's rule
# comes first in each list, so that it wins ties.
_SCALES = np.array([1, 0.7, 0.85, 1.2, 1.45])
_TURNS = np.array([0, -1, 1, -2, 2, -3, 3]) / 7
PRODUCT_TRIALS = np.outer((1, 0.8, 1.25), np.exp(2j * np.pi * np.arange(16) / 16)).ravel()

_SCORES_AT_ONCE = 1 << 17
"""Half a megabyte of them stays in cache."""


class ScalarRules(NamedTuple):
    """What `round_subbands` needs of a scalar quantiser."""

    intrinsic: bool  # INT5, or else EXT2
    refined: bool
    alphabets: Int  # [place - 1]
    phasors: Complex  # of the finest alphabet


def round_scalar(
    quantiser: Ext2 | Int5, c: Complex, basis: Basis, judge: tuple[Complex, Complex] | None
) -> Fields:
    """The fields [user, subband, entry] of the paper's rule, or with a `judge` of the best trial.

    That holds the channel's inner products [user, subband, K] with the basis, and its Gram matrix
    [user, K, K], or [user, 1, K] for a diagonal one.
    """
    users, subbands, k = c.shape
    intrinsic = isinstance(quantiser, Int5)
    rules = ScalarRules(intrinsic, judge is not None, quantiser.alphabets, quantiser.phasors)
    levels = np.zeros((users, subbands, k if intrinsic else quantiser.m), np.int64)
    phases = np.zeros((users, subbands, k - 1), np.int64)
    wideband = np.asarray(basis.weights, float), basis.amplitudes, basis.order
    work = np.empty((4, k)), np.empty((3, k), np.int64), np.empty(k, complex)
    inner, grams = judge or (c, c)
    round_subbands(c, *wideband, inner, grams, rules, *work, levels, phases)
    return {"levels": levels, "phases": phases}


@compiled
def round_subbands(
    c: Complex,
    weights: Real,
    amplitudes: Real,
    orders: Int,
    inner: Complex,
    grams: Complex,
    rules: ScalarRules,
    reals: Real,
    integers: Int,
    x: Complex,
    levels: Int,
    phases: Int,
) -> None:
    """The kernel of `round_scalar`. `reals`, `integers` and `x` are work space."""
    (users, subbands, k), alphabets = c.shape, rules.alphabets
    powers = reals[0]
    angles = reals[1]
    sizes = reals[2]
    own_levels = integers[0]
    own_phases = integers[1]
    coarsest = 8
    for alphabet in alphabets:
        coarsest = alphabet if alphabet < coarsest else coarsest
    for number in range(users * subbands):
        user, subband, most = number // subbands, number % subbands, -1.0
        order = integers[2] if rules.intrinsic else orders[user]
        for j in range(k):
            value = c[user, subband, j]
            powers[j] = value.real**2 + value.imag**2
            angles[j] = math.atan2(value.imag, value.real) * (0.5 / math.pi) if powers[j] else 0
        for scale in range(len(_SCALES) if rules.refined else 1):
            if rules.intrinsic:
                changed = int5_levels(powers, amplitudes[user], _SCALES[scale], own_levels, sizes)
                intrinsic_order(weights[user], own_levels, reals[3], order)
            else:
                changed = ext2_levels(
                    powers,
                    amplitudes[user],
                    order,
                    levels.shape[2],
                    _SCALES[scale],
                    own_levels,
                    sizes,
                )
            for turn in range(len(_TURNS) * (changed or not scale) if rules.refined else 1):
                x[order[0]], origin = sizes[order[0]], angles[order[0]] - _TURNS[turn] / coarsest
                for place in range(k - 1):
                    j, alphabet = order[place + 1], alphabets[place]
                    # A zero coordinate sends 0.
                    own_phases[place] = phase = (
                        int(np.rint((angles[j] - origin) * alphabet)) * (powers[j] > 0)
                        & alphabet - 1
                    )
                    x[j] = sizes[j] * rules.phasors[int(phase * (len(rules.phasors) / alphabet))]
                score = (
                    captured_power(x, inner[user, subband], grams[user]) if rules.refined else 0.0
                )
                if score > most * (1 + TIE):
                    most = score
                    for entry in range(levels.shape[2]):
                        levels[user, subband, entry] = own_levels[entry]
                    for entry in range(k - 1):
                        phases[user, subband, entry] = own_phases[entry]


@compiled
def int5_levels(powers: Real, amplitudes: Real, scale: float, levels: Int, sizes: Real) -> bool:
    """Fill each coordinate's level and size, and say whether any level has changed."""
    threshold, changed = 0.0, False
    for power in powers:
        threshold += power * ((INT5_THRESHOLD / scale) ** 2 / len(powers))
    for j in range(len(powers)):
        level = int(powers[j] > threshold)
        changed |= level != levels[j]
        levels[j], sizes[j] = level, _INT5_LEVELS[level] * amplitudes[j]
    return changed


@compiled
def ext2_levels(
    powers: Real, amplitudes: Real, order: Int, m: int, scale: float, levels: Int, sizes: Real
) -> bool:
    """Likewise, with the levels of the `m` coordinates that follow the reference in `order`."""
    threshold, changed = (_EXT2_THRESHOLD / scale) ** 2 * powers[order[0]], False
    sizes[order[0]] = amplitudes[order[0]]
    for place in range(len(order) - 1):
        j = order[place + 1]
        level = int(place < m and powers[j] > threshold)
        changed |= level != levels[place]
        levels[place], sizes[j] = level, _EXT2_LEVELS[level] * amplitudes[j]
    return changed


@compiled
def captured_power(x: Complex, inner: Complex, gram: Complex) -> float:
    """The channel's power along the coordinates `x`. A `gram` of one row is a diagonal."""
    overlap, norm = 0j, 0.0
    for j in range(len(x)):
        overlap += x[j].conjugate() * inner[j]
        shaped = x[j] * gram[0, j].real if len(gram) == 1 else 0j
        for i in range(len(gram) if len(gram) > 1 else 0):
            shaped += x[i] * gram[i, j]
        norm += x[j].real * shaped.real + x[j].imag * shaped.imag
    return (overlap.real**2 + overlap.imag**2) / norm if norm > 0 else 0.0


def product_trials(quantiser: Product, c: Complex, basis: Basis) -> Fields:
    """[user, subband * trial, block]: the nearest codewords q by sum(amplitude^2 |c - q|^2)."""
    order = quantiser.order(basis)
    weights = rank(basis.amplitudes[:, None] ** 2, order)
    blocks = rank(c, order)
    mean_power = np.sum(weights * squared(blocks), -1, keepdims=True)
    blocks = blocks * np.sqrt(weights.sum(-1, keepdims=True) * reciprocal(mean_power))
    pulled = (weights * blocks)[:, :, None] * PRODUCT_TRIALS[:, None]
    # Up to a constant, the metric is the dot product of these features with the codewords'.
    shape = (len(c), -1, quantiser.table.shape[1])
    parts = (pulled.real, pulled.imag, np.broadcast_to(weights[:, :, None], pulled.shape))
    features = np.concatenate([part.reshape(shape) for part in parts], -1, dtype=np.float32)
    table: Complex = quantiser.table.T
    words = np.concatenate([-2 * table.real, -2 * table.imag, squared(table)], dtype=np.float32)
    best = np.empty(features.shape[:2], np.int64)
    rows = max(1, _SCORES_AT_ONCE // len(quantiser.table))
    for user, start in product(range(len(c)), range(0, features.shape[1], rows)):
        best[user, start : start + rows] = (features[user, start : start + rows] @ words).argmin(-1)
    return {"codewords": best.reshape(len(c), -1, quantiser.blocks)}
