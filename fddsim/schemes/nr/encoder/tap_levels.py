"""Quantising the taps of an enhanced Type II layer to reference amplitudes, amplitudes and phases.

The strongest tap is sent as exactly 1. Letting it be a little off shifts the grids of phases and
amplitudes under all the others, so several shifts of each are tried.
"""

from typing import Any, NamedTuple

import numpy as np

from fddsim.phy.vectors import Bool, Complex, Int, Real, squared
from fddsim.schemes.nr.codebook.coefficients import (
    ABSENT,
    DIFFERENTIAL_AMPLITUDES,
    PHASES,
    REFERENCE_AMPLITUDES,
)
from fddsim.schemes.nr.encoder.base import inverse, turns

_P1 = REFERENCE_AMPLITUDES.astype(np.float32)
_P2 = DIFFERENTIAL_AMPLITUDES.astype(np.float32)
_PHASES = PHASES.astype(np.complex64)

# In steps of the grid that they shift.
_PHASE_SHIFTS = np.array([0, -0.15, 0.15, -0.3, 0.3, -0.45, 0.45], np.float32)
_GAINS = np.exp2(np.array([0, -0.2, 0.2, -0.4, 0.4], np.float32) / 2)


class Levels(NamedTuple):
    """The weaker polarisation's k1 [...], and `k2` and `c` [..., row, 2L]."""

    weak_k1: Int
    k2: Int
    c: Int


def quantise(taps: Complex, strongest: Int) -> tuple[Levels, Complex]:
    """The indices nearest to `taps` [..., row, 2L] up to a factor, and the taps that they mean.

    The strongest tap is at [0, `strongest`]. A tap nearer to 0 than to any level is dropped.
    """
    *batch, delays, size = taps.shape
    split = taps.reshape(-1, delays, 2, size // 2).swapaxes(1, 2)
    halves = split.reshape(len(split), 2, -1)
    polarisation, beam = np.divmod(strongest.ravel(), size // 2)
    peak_at = np.arange(len(halves)), polarisation, beam
    peak = halves[peak_at][:, None, None]
    halves = halves * (peak.conj() * inverse(squared(peak)))
    halves[peak_at] = 1

    sizes = np.abs(halves)
    c = _phases(16 * turns(halves).reshape(len(halves), -1), sizes.reshape(len(halves), -1))
    k1, kept, k2 = _amplitudes(sizes, polarisation)
    sent: Any = kept * _P1[k1][..., None] * _P2[k2] * _PHASES[c].reshape(halves.shape)
    k2, c, sent = (
        array.reshape(-1, 2, delays, size // 2).swapaxes(1, 2).reshape(taps.shape)
        for array in (np.where(kept, k2, ABSENT), c, sent)
    )
    return Levels(k1[peak_at[0], 1 - polarisation].reshape(batch), k2, c), sent


def _phases(steps: Real, sizes: Real) -> Int:
    """c [layer, tap] for phases in `steps` of 16PSK."""
    shifted = steps[:, None] + _PHASE_SHIFTS[:, None]
    rounded = np.rint(shifted)
    shift = np.vecdot((shifted - rounded) ** 2, sizes[:, None] ** 2).argmin(axis=-1)
    c: Int = rounded[np.arange(len(steps)), shift].astype(int) % 16
    return c


def _amplitudes(sizes: Real, strong: Int) -> tuple[Int, Bool, Int]:
    """k1 [layer, polarisation], and the bitmap and k2 for `sizes` [layer, polarisation, tap].

    k1 moves in half the steps of k2, so the weaker polarisation has two grids to choose from: with
    its reference just below its peak, or just above. Trials are [layer, gain, grid, ...].
    """
    scaled = sizes[:, None, None] * _GAINS[:, None, None, None]
    steps = 2 * np.log2(np.maximum(scaled, np.float32(1e-6)))
    grids = np.array([0, 1], np.float32)[:, None, None]
    reference = np.clip(np.floor(2 * steps.max(axis=-1, keepdims=True)) + grids, -14, 0)
    layers = np.arange(len(sizes))
    reference[layers, :, :, strong] = 0
    below = np.clip(np.rint(steps - reference / 2), -7, 0)
    amplitudes = np.exp2(reference / 4 + below / 2)
    errors = np.minimum(np.abs(scaled - amplitudes), scaled).reshape(*below.shape[:3], -1)
    costs = np.vecdot(errors, errors) / _GAINS[:, None] ** 2
    gain, grid = np.divmod(costs.reshape(len(sizes), -1).argmin(axis=-1), 2)
    at = layers, gain, grid
    kept = 2 * scaled[layers, gain, 0] > amplitudes[at]
    return reference[at][..., 0].astype(int) + 15, kept, below[at].astype(int) + 7
