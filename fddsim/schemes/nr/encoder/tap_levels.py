"""Quantising the taps of an enhanced Type II layer to reference amplitudes, amplitudes and phases.

The strongest tap is sent as exactly 1. Letting it be a little off shifts the grids of phases and
amplitudes under all the others, so several shifts of each are tried, each in a lane of its own.
"""

import math

import numpy as np

from fddsim.base import lanes
from fddsim.base.compiled import compiled
from fddsim.base.lanes import LANES, Lanes, real_lanes, splat, to_lanes, where
from fddsim.phy.vectors import Complex, Int
from fddsim.schemes.nr.codebook.coefficients import (
    ABSENT,
    DIFFERENTIAL_AMPLITUDES,
    PHASES,
    REFERENCE_AMPLITUDES,
)
from fddsim.schemes.nr.encoder.base import NEGLIGIBLE

# The shifts cover one step of their grid evenly. Spare lanes repeat earlier trials, and lose ties.
_PHASE_SHIFTS = to_lanes(np.resize([0, -0.15, 0.15, -0.3, 0.3, -0.45, 0.45], LANES))
_GAINS = to_lanes(np.resize(np.exp2(np.repeat([0, -0.2, 0.2, -0.4, 0.4], 2) / 2), LANES))
_ABOVE_PEAK = to_lanes(np.arange(LANES) % 2)
"""k1 moves in half the steps of k2, so the weaker polarisation has two grids to choose from: with
its reference just below its peak, or just above."""

_HALF_STEP = 2**-0.25
"""From a level of p2 to the border with the level below. It is also one step of p1."""


@compiled
def quantise(taps: Complex, strongest: int, k2: Int, c: Int) -> int:
    """Replace `taps` [row, 2L] by the nearest that can be sent, up to a factor. Return the weak k1.

    The strongest tap is at [0, `strongest`]. A tap nearer to 0 than to any level is dropped.
    """
    rows, size = taps.shape
    peak = taps[0, strongest]
    factor = peak.conjugate() * (1 / (peak.real**2 + peak.imag**2 + NEGLIGIBLE))
    for row in range(rows):
        for i in range(size):
            taps[row, i] *= factor
    taps[0, strongest] = 1
    shift = _to_polar(taps)
    weak = size // 2 if strongest < size // 2 else 0
    gain, k1 = _best_amplitude_grid(taps, weak)
    for row in range(rows):
        for i in range(size):
            k2[row, i], c[row, i] = ABSENT, 0
            amplitude, steps, taps[row, i] = gain * taps[row, i].real, taps[row, i].imag, 0
            if amplitude > 0:
                p1 = REFERENCE_AMPLITUDES[k1] if weak <= i < weak + size // 2 else 1.0
                level = 0
                for border in range(1, 8):
                    level += amplitude > p1 * DIFFERENTIAL_AMPLITUDES[border] * _HALF_STEP
                if 2 * amplitude > p1 * DIFFERENTIAL_AMPLITUDES[level]:
                    k2[row, i], c[row, i] = level, int(steps + shift + 16.5) % 16
                    taps[row, i] = p1 * DIFFERENTIAL_AMPLITUDES[level] * PHASES[c[row, i]]
    return k1


@compiled
def _to_polar(taps: Complex) -> float:
    """Turn each tap into amplitude + j * phase in steps of 16PSK, and give the best shift."""
    shifts, errors = real_lanes(_PHASE_SHIFTS)[0], splat(0.0)
    for row in range(len(taps)):
        for i in range(taps.shape[1]):
            tap = taps[row, i]
            power = tap.real**2 + tap.imag**2
            if power > 0:
                steps = math.atan2(tap.imag, tap.real) * (8 / math.pi)
                taps[row, i] = complex(math.sqrt(power), steps)
                errors += power * lanes.abs2(shifts + steps - lanes.rint(shifts + steps))
    return float(_PHASE_SHIFTS[0, _least(errors)])


@compiled
def _best_amplitude_grid(polar: Complex, weak: int) -> tuple[float, int]:
    """The gain on all amplitudes, and the k1 of the polarisation from `weak` on, of least error."""
    rows, size = polar.shape
    gains, peak = real_lanes(_GAINS)[0], 0.0
    for row in range(rows):
        for i in range(weak, weak + size // 2):
            peak = polar[row, i].real if polar[row, i].real > peak else peak
    # k1 = 0 is reserved.
    k1, p1 = splat(1.0), splat(REFERENCE_AMPLITUDES[1])
    reach = gains * peak * where(real_lanes(_ABOVE_PEAK)[0], 1 / _HALF_STEP, 1)
    for level in range(2, 16):
        reached = reach >= REFERENCE_AMPLITUDES[level]
        k1, p1 = where(reached, level, k1), where(reached, REFERENCE_AMPLITUDES[level], p1)
    errors = splat(0.0)
    for row in range(rows):
        for i in range(size):
            if polar[row, i].real:
                reference = p1 if weak <= i < weak + size // 2 else splat(1.0)
                wanted, sent = gains * polar[row, i].real, reference * DIFFERENTIAL_AMPLITUDES[0]
                for level in range(1, 8):
                    higher = reference * DIFFERENTIAL_AMPLITUDES[level]
                    sent = where(wanted > higher * _HALF_STEP, higher, sent)
                errors += lanes.abs2(lanes.minimum(abs(wanted - sent), wanted))
    errors /= gains * gains
    best = _least(errors)
    return float(_GAINS[0, best]), int(lanes.pick(k1, best))


@compiled
def _least(errors: Lanes) -> int:
    return lanes.first(-errors == lanes.largest(-errors)) % LANES
