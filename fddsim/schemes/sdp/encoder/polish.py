"""Moves all atoms at once, which choosing them one by one cannot do for close ones."""

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.sdp.codebook.atoms import Lattice
from fddsim.schemes.sdp.encoder.fitting import Atoms, correlate, invert_factor

_FARTHEST = 6
"""The largest move in lattice points: a quarter of a bin, within which an atom is near linear."""


class Polisher:
    """One damped Gauss-Newton step on the atoms' positions, with their gains projected out."""

    def __init__(self, lattice: Lattice) -> None:
        self._periods = lattice.periods
        rates = [
            sign * 1j * np.pi * np.arange(1 - size, size, 2) / period
            for sign, size, period in zip((1, -1, -1), lattice.sizes, lattice.periods, strict=True)
        ]
        # What turns an atom's two conjugate factors into itself, and into its slope on each axis.
        delay, column, row = rates
        self._on_delays = np.ones((4, 1, len(delay)), np.complex128)
        self._on_beams = np.ones((4, 1, len(column) * len(row)), np.complex128)
        self._on_delays[1] = delay
        self._on_beams[2], self._on_beams[3] = (
            np.repeat(column, len(row)),
            np.tile(row, len(column)),
        )
        # [order, axis, period + x - y]: the derivatives in x of two ramps' inner product.
        self._overlaps = np.zeros((3, 3, 2 * lattice.periods.max()))
        for axis, (rate, period) in enumerate(zip(rates, lattice.periods, strict=True)):
            terms = np.exp(np.arange(-period, period)[:, None] * rate)
            orders = rate[:, None] ** np.arange(3) / len(rate)
            self._overlaps[:, axis, : 2 * period] = (terms @ orders).real.T

    def moved(self, positions: Int, atoms: Atoms, target: Complex, step: float) -> Int:
        """Better `positions` [atom, axis] for the first of `atoms`.

        Moves that gain little beside the gains' quantiser `step` are held back.
        """
        count = len(positions)
        delays = (self._on_delays * atoms.delays[:count]).reshape(4 * count, -1)
        beams = (self._on_beams * atoms.beams[:count]).reshape(4 * count, -1)
        inner = correlate(delays, beams, target).view(float)
        slopes, curvature = np.empty((3 * count, count)), np.empty((3 * count, 3 * count))
        _fill_slopes(self._overlaps, self._periods, positions.copy(), slopes, curvature)
        mixing = atoms.mixing[:count, :count]
        inside, gains = np.dot(slopes, mixing.T), np.dot(mixing, inner[:count])
        weights = np.concatenate([np.dot(mixing.T, gains)] * 3)
        gradient = np.vecdot(inner[count:] - np.dot(inside, gains), weights)
        curvature -= np.dot(inside, inside.T)
        curvature *= np.dot(weights, weights.T)
        diagonal = curvature.reshape(-1)[:: 3 * count + 1]
        diagonal += 0.02 * diagonal + (0.004 * step**2 + 1e-9)
        invert_factor(curvature)
        moves = np.rint(np.dot(np.dot(curvature, gradient), curvature))
        moves = np.minimum(np.maximum(moves, -_FARTHEST), _FARTHEST)
        moved: Int = (positions + moves.astype(int).reshape(3, -1).T) % self._periods
        return moved


@compiled
def _fill_slopes(overlaps: Real, periods: Int, positions: Int, slopes: Real, both: Real) -> None:
    """The inner products of the atoms' slopes [axis * atom] with the atoms, and with each other."""
    count = len(positions)
    for atom in range(count):
        for other in range(count):
            x = periods[0] + positions[atom, 0] - positions[other, 0]
            y = periods[1] + positions[atom, 1] - positions[other, 1]
            z = periods[2] + positions[atom, 2] - positions[other, 2]
            for axis in range(3):
                i, j, k = int(axis == 0), int(axis == 1), int(axis == 2)
                row = axis * count + atom
                slopes[row, other] = overlaps[i, 0, x] * overlaps[j, 1, y] * overlaps[k, 2, z]
                for second in range(3):
                    both[row, second * count + other] = -(
                        overlaps[i + (second == 0), 0, x]
                        * overlaps[j + (second == 1), 1, y]
                        * overlaps[k + (second == 2), 2, z]
                    )
