"""The least-squares fit of a changing set of atoms to a target channel.

Inner products of atoms are real, so the real and imaginary part of each polarisation of each layer
is a real problem, and all these parts share one Gram matrix. Adding or removing an atom is a
rank-one update.
"""

import math
from typing import NamedTuple

import numpy as np

from fddsim.base import lanes
from fddsim.base.compiled import compiled
from fddsim.base.lanes import LANES, complex_lanes, real_lanes, splat, zero_lanes
from fddsim.phy.vectors import Int, Real
from fddsim.schemes.sdp.codebook.atoms import RIDGE, overlap
from fddsim.schemes.sdp.encoder.fitting import AtomTables, beam_at
from fddsim.schemes.sdp.encoder.grid import COARSE, GridMatrices

_REMEMBERED = 128
"""Delays at which the target is kept. Candidates for one atom lie within a few of each other."""


class LeastSquares(NamedTuple):
    """A fit in progress. An atom that is left out has zeros in `inverse` and `weights`."""

    positions: Int  # [atom, axis]
    inverse: Real  # [atom, atom]: of the Gram matrix
    weights: Real  # [part, atom]
    delayed: Real  # complex lanes [entry, block]: the target seen at the delays in `remembered`
    remembered: Int  # [entry]
    probed: Real  # [3, atom or part]: what `probe` leaves, in the rows named below


OVERLAPS, DIRECTION, INNER = range(3)
"""The last probed atom's inner products with the others, the atoms' weights in the vector that it
adds to their span, and that vector's inner products with the target."""


class Residual(NamedTuple):
    """What a fit leaves of its target, as the coarse grid sees it."""

    spectrum: Real  # complex lanes [delay, block], as in `grid`
    outside: Real  # lanes [delay, block]: each coarse atom's power outside the span
    on_delays: Real  # [delay, atom]: each atom's inner products with the coarse ramps
    on_beams: Real  # lanes [atom, block]
    scaled: Real  # [atom]


def fit_space(
    tables: AtomTables, grid: GridMatrices, spectrum: Real, atoms: int
) -> tuple[LeastSquares, Residual]:
    """Room for so many `atoms`, with the residual in `spectrum`."""
    delays, blocks = len(spectrum), grid.spatial.shape[1]
    gains = spectrum.shape[1] // blocks
    fit = LeastSquares(
        np.zeros((atoms, 3), np.int64),
        np.zeros((atoms, atoms)),
        np.zeros((2 * gains, atoms)),
        zero_lanes(_REMEMBERED, gains * tables.columns.shape[1], 2),
        np.zeros(_REMEMBERED, np.int64),
        np.zeros((3, max(atoms, 2 * gains))),
    )
    on_grid = np.zeros((delays, atoms), np.float32), zero_lanes(atoms, blocks)
    return fit, Residual(
        spectrum, zero_lanes(delays, blocks), *on_grid, np.zeros(atoms, np.float32)
    )


@compiled
def clear(fit: LeastSquares, outside: Real, atoms: int) -> None:
    """Leave the first so many `atoms` out, for a new target."""
    for atom in range(atoms):
        for other in range(atoms):
            fit.inverse[atom, other] = 0
        for part in range(len(fit.weights)):
            fit.weights[part, atom] = 0
    for entry in range(_REMEMBERED):
        fit.remembered[entry] = -1
    for delay in range(len(outside)):
        for block in range(outside.shape[1]):
            real_lanes(outside)[delay, block] = splat(1.0)


@compiled
def probe(
    fit: LeastSquares, tables: AtomTables, target: Real, used: int, place: Int
) -> tuple[float, float]:
    """The energy that an atom at `place` adds to the first `used`, and its power outside them."""
    rows, entry = complex_lanes(target), place[0] % _REMEMBERED
    delayed, blocks = complex_lanes(fit.delayed[entry]), tables.columns.shape[1]
    if fit.remembered[entry] != place[0]:
        fit.remembered[entry], ramp = place[0], tables.starts[place[0]]
        for subband in range(len(rows)):
            for block in range(len(delayed)):
                before = delayed[block] if subband else splat(0j)
                delayed[block] = before + ramp * rows[subband, block]
            ramp *= tables.ratios[place[0]]
    overlaps, energy, outside = fit.probed[OVERLAPS], 0.0, 1 + RIDGE
    for atom in range(used):
        overlaps[atom] = overlap(tables.overlaps, tables.periods, place, fit.positions[atom])
    for gain in range(len(fit.weights) // 2):
        products = splat(0j)
        for block in range(blocks):
            products += beam_at(tables, place[1], place[2], block) * delayed[gain * blocks + block]
        product = lanes.total(products)
        real, imag = 1.0 * product.real, 1.0 * product.imag
        for atom in range(used):
            real -= overlaps[atom] * fit.weights[2 * gain, atom]
            imag -= overlaps[atom] * fit.weights[2 * gain + 1, atom]
        fit.probed[INNER, 2 * gain], fit.probed[INNER, 2 * gain + 1] = real, imag
        energy += real * real + imag * imag
    for atom in range(used):
        share = 0.0
        for other in range(used):
            share -= fit.inverse[atom, other] * overlaps[other]
        fit.probed[DIRECTION, atom] = share
        outside += share * overlaps[atom]
    outside = outside if outside > RIDGE else RIDGE
    return energy / outside, outside


@compiled
def enter(
    fit: LeastSquares,
    residual: Residual,
    tables: AtomTables,
    used: int,
    atom: int,
    place: Int,
    outside: float,
) -> None:
    """Enter as `atom` the one last probed, at `place` and with the power `outside` the span."""
    overlaps, periods = tables.overlaps, tables.periods
    for axis in range(3):
        fit.positions[atom, axis] = place[axis]
    for delay in range(len(residual.on_delays)):
        residual.on_delays[delay, atom] = overlaps[0, periods[0] + delay * COARSE - place[0]]
    beam = 0
    for across in range(periods[1] - place[1], 2 * periods[1] - place[1], COARSE):
        for up in range(periods[2] - place[2], 2 * periods[2] - place[2], COARSE):
            residual.on_beams[atom, beam // LANES, beam % LANES] = (
                overlaps[1, across] * overlaps[2, up]
            )
            beam += 1
    fit.probed[DIRECTION, atom] = 1
    _update(fit, residual, used, outside)


@compiled
def leave_out(fit: LeastSquares, residual: Residual, used: int, atom: int) -> None:
    """Take `atom` out of the first `used`."""
    for other in range(used):
        fit.probed[DIRECTION, other] = fit.inverse[atom, other]
    for part in range(len(fit.weights)):
        fit.probed[INNER, part] = fit.weights[part, atom]
    _update(fit, residual, used, -fit.inverse[atom, atom])
    for other in range(used):
        fit.inverse[atom, other] = fit.inverse[other, atom] = 0
    for part in range(len(fit.weights)):
        fit.weights[part, atom] = 0


@compiled
def _update(fit: LeastSquares, residual: Residual, used: int, norm: float) -> None:
    """Add the vector in DIRECTION, whose squared norm is `norm`. A negative `norm` removes it."""
    direction, inner = fit.probed[DIRECTION], fit.probed[INNER]
    for one in range(used):
        share = direction[one] / norm
        for other in range(used):
            fit.inverse[one, other] += share * direction[other]
        for part in range(len(fit.weights)):
            fit.weights[part, one] += share * inner[part]
    spectrum, outside = complex_lanes(residual.spectrum), real_lanes(residual.outside)
    on_beams, (delays, blocks) = real_lanes(residual.on_beams), outside.shape
    scale, sign = 1 / math.sqrt(abs(norm)), 1.0 if norm > 0 else -1.0
    for delay in range(delays):
        for one in range(used):
            residual.scaled[one] = scale * direction[one] * residual.on_delays[delay, one]
        for block in range(blocks):
            line = splat(0.0)
            for one in range(used):
                line += residual.scaled[one] * on_beams[one, block]
            outside[delay, block] -= sign * line * line
            line *= sign * scale
            for gain in range(len(fit.weights) // 2):
                spectrum[delay, gain * blocks + block] -= (
                    complex(inner[2 * gain], inner[2 * gain + 1]) * line
                )
