"""Rounding whitened coordinates c [user, subband, K] to a subband quantiser's fields."""

import math
from itertools import product

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Complex, Int, Real, reciprocal, squared
from fddsim.schemes.modular.codebook.quantisers import Ext2, Fields, Int5, Product, Quantiser, rank
from fddsim.schemes.modular.codebook.wideband import Basis

INT5_THRESHOLD = 0.97
"""The one-bit Lloyd-Max threshold of a Rayleigh variable of mean power 1."""

# The paper's rule comes first in each list of trials, so that it wins ties.
_SCALAR_TRIALS = np.array(list(product((1, 0.7, 0.85, 1.2, 1.45), (0, -1, 1, -2, 2, -3, 3))))
_PRODUCT_TRIALS = np.outer((1, 0.8, 1.25), np.exp(2j * np.pi * np.arange(16) / 16)).ravel()
_SCORES_AT_ONCE = 1 << 17


def trials(quantiser: Quantiser, c: Complex, basis: Basis, refined: bool) -> Fields:
    """Candidate fields [user, subband * trial, entry]. The paper's scalar rules have one trial.

    Only a subband's direction counts, so each trial scales and turns c before rounding it.
    """
    if isinstance(quantiser, Product):
        return _round_product(quantiser, c, basis)
    scale: Real | float = 1.0
    turn: Real | float = 0.0
    if refined:
        scale, steps = np.tile(_SCALAR_TRIALS, (c.shape[1], 1)).T[..., None]
        turn = steps / (7 * quantiser.alphabets.min(initial=8))
        c = np.repeat(c, len(_SCALAR_TRIALS), axis=1)
    if isinstance(quantiser, Int5):
        return _round_int5(quantiser, c, basis, scale, turn)
    return _round_ext2(quantiser, c, basis, scale, turn)


def trial_count(quantiser: Quantiser, refined: bool) -> int:
    """How many candidates `trials` gives for each subband."""
    if isinstance(quantiser, Product):
        return len(_PRODUCT_TRIALS)
    return len(_SCALAR_TRIALS) if refined else 1


def _round_ext2(
    quantiser: Ext2, c: Complex, basis: Basis, scale: Real | float, turn: Real | float
) -> Fields:
    ranked = rank(c, basis.order[:, None])
    sizes = np.abs(ranked[..., : quantiser.m + 1])
    levels = scale * sizes[..., 1:] > (1 + Ext2.LOW) / 2 * sizes[..., :1]
    return {"levels": levels.astype(np.int64), "phases": _phases(ranked, quantiser.alphabets, turn)}


def _round_int5(
    quantiser: Int5, c: Complex, basis: Basis, scale: Real | float, turn: Real | float
) -> Fields:
    powers = squared(c)
    mean = powers @ np.full((quantiser.k, 1), 1 / quantiser.k)
    levels = (powers > (INT5_THRESHOLD / scale) ** 2 * mean).astype(np.int64)
    ranked = rank(c, quantiser.order(levels, basis))
    return {"levels": levels, "phases": _phases(ranked, quantiser.alphabets, turn)}


def _phases(ranked: Complex, alphabets: Int, turn: Real | float) -> Int:
    """The nearest phases relative to the first coordinate. A zero coordinate sends 0."""
    return _rounded_phases(ranked, alphabets, np.broadcast_to(turn, (ranked.shape[1], 1)).flatten())


@compiled
def _rounded_phases(ranked: Complex, alphabets: Int, turn: Real) -> Int:
    users, subbands, k = ranked.shape
    phases = np.zeros((users, subbands, k - 1), np.int64)
    for user in range(users):
        for subband in range(subbands):
            first = ranked[user, subband, 0]
            for j in range(k - 1):
                z = ranked[user, subband, j + 1] * (first.conjugate() if first != 0 else 1)
                if z != 0:
                    turns = math.atan2(z.imag, z.real) * (0.5 / math.pi) + turn[subband]
                    phases[user, subband, j] = round(turns * alphabets[j]) & (alphabets[j] - 1)
    return phases


def _round_product(quantiser: Product, c: Complex, basis: Basis) -> Fields:
    """Each block's nearest codeword q under the metric sum(amplitude^2 |c - q|^2)."""
    order = quantiser.order(basis)
    weights = rank(basis.amplitudes[:, None] ** 2, order)
    blocks = rank(c, order)
    mean_power = np.sum(weights * squared(blocks), -1, keepdims=True)
    blocks = blocks * np.sqrt(weights.sum(-1, keepdims=True) * reciprocal(mean_power))
    pulled = (weights * blocks)[:, :, None] * _PRODUCT_TRIALS[:, None]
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
