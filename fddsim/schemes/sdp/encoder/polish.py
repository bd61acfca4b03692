"""Moves all atoms at once, which choosing them one by one cannot do for close ones."""

import numpy as np

from fddsim.base.compiled import PerThread, compiled
from fddsim.phy.vectors import Int, Real
from fddsim.schemes.sdp.codebook.atoms import Lattice, invert_factor, multiply
from fddsim.schemes.sdp.encoder.fitting import (
    Atoms,
    AtomTables,
    Fitter,
    correlate_slopes,
    load_atoms,
)

_FARTHEST = 6
"""The largest move in lattice points: a quarter of a bin, within which an atom is near linear."""

_DAMPING = 0.02
"""The share by which the curvature's diagonal is raised, as in Levenberg-Marquardt."""

_LEAST_GAIN = 0.004
"""In squared quantiser steps: what a move by one lattice point must gain to be worth making."""


class Polisher:
    """One damped Gauss-Newton step on the atoms' positions, with their gains projected out."""

    def __init__(self, lattice: Lattice, fitter: Fitter, most: int) -> None:
        self._fitter = fitter
        # [order, axis, period + x - y]: the derivatives in x of two ramps' inner product.
        self._derivatives = np.zeros((3, 3, 2 * lattice.periods.max()))
        for axis, (size, period) in enumerate(zip(lattice.sizes, lattice.periods, strict=True)):
            rate = 1j * np.pi * np.arange(1 - size, size, 2) / period
            terms = np.exp(np.arange(-period, period)[:, None] * rate)
            orders = rate[:, None] ** np.arange(3) / size
            self._derivatives[:, axis, : 2 * period] = (terms @ orders).real.T
        shapes = (3 * most, most), (3 * most, 3 * most), (2, 3 * most, 1)
        self._work = PerThread(lambda: [np.zeros(shape) for shape in shapes])

    def move(self, positions: Int, counts: Int, targets: Real, steps: Real) -> None:
        """Improve each user's first `counts` positions in place, given its quantiser's step."""
        tables, atoms = self._fitter.tables, self._fitter.work()
        polish(positions, counts, targets, steps, tables, self._derivatives, atoms, *self._work())


@compiled
def polish(
    positions: Int,
    counts: Int,
    targets: Real,
    steps: Real,
    tables: AtomTables,
    derivatives: Real,
    atoms: Atoms,
    inside: Real,
    curvature: Real,
    gradient: Real,
) -> None:
    """The kernel of `Polisher.move`. Its unknowns are [axis * atom]."""
    for user in range(len(counts)):
        own, count = positions[user], counts[user]
        load_atoms(tables, own, count, atoms)
        invert_factor(atoms.matrix, count)
        correlate_slopes(tables, atoms, count, targets[user])
        fill_slopes(derivatives, tables.periods, own, count, inside, curvature)
        normal_equations(atoms.matrix, atoms.parts, count, inside, curvature, gradient[0])
        for one in range(3 * count):
            curvature[one, one] += (
                _DAMPING * curvature[one, one] + _LEAST_GAIN * steps[user] ** 2 + 1e-9
            )
        invert_factor(curvature, 3 * count)
        multiply(curvature, False, 3 * count, gradient[0], gradient[1])
        multiply(curvature, True, 3 * count, gradient[1], gradient[0])
        for one in range(3 * count):
            move, axis, atom = gradient[0, one, 0], one // count, one % count
            move = np.rint(move) if abs(move) < _FARTHEST else _FARTHEST if move > 0 else -_FARTHEST
            own[atom, axis] = (own[atom, axis] + int(move)) % tables.periods[axis]


@compiled
def fill_slopes(
    derivatives: Real, periods: Int, positions: Int, count: int, slopes: Real, both: Real
) -> None:
    """The inner products of the atoms' slopes with the atoms, and with each other."""
    for atom in range(count):
        for other in range(count):
            x = periods[0] + positions[atom, 0] - positions[other, 0]
            y = periods[1] + positions[atom, 1] - positions[other, 1]
            z = periods[2] + positions[atom, 2] - positions[other, 2]
            for axis in range(3):
                i, j, k = int(axis == 0), int(axis == 1), int(axis == 2)
                row = axis * count + atom
                slopes[row, other] = (
                    derivatives[i, 0, x] * derivatives[j, 1, y] * derivatives[k, 2, z]
                )
                for second in range(3):
                    both[row, second * count + other] = -(
                        derivatives[i + (second == 0), 0, x]
                        * derivatives[j + (second == 1), 1, y]
                        * derivatives[k + (second == 2), 2, z]
                    )


@compiled
def normal_equations(
    mixing: Real, inner: Real, count: int, slopes: Real, curvature: Real, gradient: Real
) -> None:
    """Turn what `fill_slopes` left into the `gradient` and the lower triangle of `curvature`.

    `inner` is from `correlate_slopes`, and its first part becomes the atoms' weights.
    """
    weights, parts = inner[0], inner.shape[2]
    for atom in range(count - 1, -1, -1):  # The orthonormalised atoms' gains.
        for part in range(parts):
            gain = 0.0
            for other in range(atom + 1):
                gain += mixing[atom, other] * weights[other, part]
            weights[atom, part] = gain
    for one in range(3 * count):  # Each slope's parts along those atoms, which add nothing.
        for atom in range(count - 1, -1, -1):
            along = 0.0
            for other in range(atom + 1):
                along += mixing[atom, other] * slopes[one, other]
            slopes[one, atom] = along
            for part in range(parts):
                inner[1 + one // count, one % count, part] -= along * weights[atom, part]
    for atom in range(count):
        for part in range(parts):
            weight = 0.0
            for other in range(atom, count):
                weight += mixing[other, atom] * weights[other, part]
            weights[atom, part] = weight
    for one in range(3 * count):
        own, gradient[one, 0] = weights[one % count], 0
        for part in range(parts):
            gradient[one, 0] += inner[1 + one // count, one % count, part] * own[part]
        for other in range(one + 1):
            outside, shared, theirs = curvature[one, other], 0.0, weights[other % count]
            for atom in range(count):
                outside -= slopes[one, atom] * slopes[other, atom]
            for part in range(parts):
                shared += own[part] * theirs[part]
            curvature[one, other] = outside * shared
