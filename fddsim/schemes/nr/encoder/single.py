"""Arithmetic in single precision, which is ample for a search and twice as fast."""

import numpy as np

from fddsim.phy.vectors import Complex, Real

# Channels are at unit norm, so anything below this is zero but for rounding.
_NEGLIGIBLE = np.float32(1e-12)


def inverse(x: Real) -> Real:
    """1/x for x >= 0, held low enough that a product with it cannot overflow."""
    result: Real = 1 / np.maximum(x, _NEGLIGIBLE)
    return result


def phasors(turns: Real) -> Complex:
    """exp(2j*pi*turns) in single precision, several times as fast as the complex exponential."""
    angles = np.float32(2 * np.pi) * turns.astype(np.float32, copy=False)
    result = np.empty(angles.shape, np.complex64)
    result.real, result.imag = np.cos(angles), np.sin(angles)
    return result


def turns(values: Complex) -> Real:
    """The phases of `values` in turns, from -1/2 to 1/2."""
    result: Real = np.angle(values) / np.float32(2 * np.pi)
    return result
