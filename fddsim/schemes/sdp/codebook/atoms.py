"""Angle-delay basis vectors, called atoms, and the orthonormalisation that both ends run on them.

With L L^T = Gram + RIDGE*I, orthonormalised vector i is the sum over j <= i of inv(L)[i, j] times
atom j. That is Gram-Schmidt as RIDGE goes to 0, and no vector depends on a later atom.

Inner products of atoms are real, so kernels hold complex gains [atom, gain] as real [atom, part].
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int, Real

AXES = ("delay", "column", "row")

FINE = 24
"""Lattice points per DFT bin. Steps of 1, 2, 3, 4, 6, 8 and 12 points all divide it."""

RIDGE = 1e-4
"""Added to the Gram matrix's diagonal. Close or repeated atoms then need no threshold."""


_TINY = 1e-30


class Geometry(NamedTuple):
    """What a kernel needs to build any atom and any inner product."""

    sizes: Int
    """[axis]"""
    periods: Int
    """[axis]"""
    starts: Complex
    """[axis, place]: the first entry of the conjugate ramp."""
    ratios: Complex
    """[axis, place]: each later entry over the one before."""
    overlaps: Real
    """[axis, period + x - y]: the inner product of the ramps at x and y."""


class Lattice:
    """The atoms of one panel and number of subbands, by integer position (delay, column, row).

    An atom is a product of three phase ramps. Each has zero phase at its middle, which makes
    the inner product of any two atoms real.
    """

    def __init__(self, panel: Panel, subbands: int) -> None:
        self.sizes = (subbands, panel.columns, panel.rows)
        self.periods = np.array([FINE * size if size > 1 else 1 for size in self.sizes])
        # A later path has a phase that falls with frequency.
        self._turns = [
            np.exp(sign * 1j * np.pi * np.arange(2 * period) / period)
            for sign, period in zip((-1, 1, 1), self.periods, strict=True)
        ]

    def ramps(self, axis: int, places: Int) -> Complex:
        """Unit-norm ramps [place, n]: exp(+-j*pi*place*(2n - size + 1)/period) / sqrt(size)."""
        size, turns = self.sizes[axis], self._turns[axis]
        phases = places[:, None] * np.arange(1 - size, size, 2)
        ramps: Complex = turns.take(phases % len(turns)) * size**-0.5
        return ramps

    @cached_property
    def geometry(self) -> Geometry:
        """The lattice's tables."""
        longest = int(self.periods.max())
        starts, ratios = np.zeros((2, 3, longest), np.complex128)
        overlaps = np.zeros((3, 2 * longest))
        for axis, (size, period) in enumerate(zip(self.sizes, self.periods, strict=True)):
            angles = (1 if axis == 0 else -1) * np.pi * np.arange(period) / period
            starts[axis, :period] = np.exp(1j * angles * (1 - size)) / np.sqrt(size)
            ratios[axis, :period] = np.exp(2j * angles)
            apart = np.arange(1 - period, period) / period
            overlaps[axis, 1 : 2 * period] = np.sinc(size * apart) / np.sinc(apart)
        return Geometry(np.array(self.sizes), self.periods, starts, ratios, overlaps)

    def channels(self, positions: Sequence[Int], gains: Sequence[Complex]) -> Complex:
        """[user, subband, gain, element], for `gains` [atom, gain] on the orthonormalised atoms.

        Each user has `positions` [atom, axis], of which those beyond its last gain are unused.
        """
        counts = [min(len(places), len(own)) for places, own in zip(positions, gains, strict=True)]
        placed = np.concatenate([own[:count] for own, count in zip(positions, counts, strict=True)])
        weights = np.concatenate([own[:count] for own, count in zip(gains, counts, strict=True)])
        subbands, columns, rows = self.sizes
        result = np.zeros((len(counts), subbands, weights.shape[1], columns * rows), complex)
        parts = weights.view(float)
        work = np.empty((max(counts),) * 2), np.empty_like(parts)
        factors = np.empty(subbands, complex), np.empty(columns * rows, complex)
        sum_atoms(self.geometry, placed, np.array(counts), parts, *work, *factors, result)
        return result


@compiled
def fill_factors(shape: Geometry, position: Int, ramp: Complex, beam: Complex) -> None:
    """Fill the `ramp` [subband] and the `beam` [element] of the atom at `position` [axis]."""
    entry = shape.starts[0, position[0]]
    for subband in range(len(ramp)):
        ramp[subband] = entry.conjugate()
        entry *= shape.ratios[0, position[0]]
    across, rows = shape.starts[1, position[1]] * shape.starts[2, position[2]], shape.sizes[2]
    for column in range(shape.sizes[1]):
        entry = across
        for row in range(rows):
            beam[column * rows + row] = entry.conjugate()
            entry *= shape.ratios[2, position[2]]
        across *= shape.ratios[1, position[1]]


@compiled
def overlap(overlaps: Real, periods: Int, one: Int, other: Int) -> float:
    """The inner product of the atoms at two positions [axis], from the tables of `Geometry`."""
    product = overlaps[0, periods[0] + one[0] - other[0]]
    product *= overlaps[1, periods[1] + one[1] - other[1]]
    return float(product * overlaps[2, periods[2] + one[2] - other[2]])


@compiled
def fill_gram(overlaps: Real, periods: Int, positions: Int, count: int, gram: Real) -> None:
    """Fill `gram` for the first `count` atoms at `positions` [atom, axis], with the ridge."""
    for atom in range(count):
        for other in range(atom + 1):
            product = overlap(overlaps, periods, positions[atom], positions[other])
            gram[atom, other] = gram[other, atom] = product
        gram[atom, atom] += RIDGE


@compiled
def invert_factor(matrix: Real, size: int) -> None:
    """Replace the positive definite matrix[:size, :size] by the inverse of its Cholesky factor."""
    for row in range(size):
        # The rows above are already the inverse's. The upper triangle holds the factor's row.
        own, rest = matrix[row], matrix[row, row]
        for earlier in range(row):
            entry = 0.0
            for column in range(earlier + 1):
                entry += matrix[earlier, column] * own[column]
            matrix[earlier, row] = entry
            rest -= entry * entry
        own[row] = scale = 1 / math.sqrt(rest if rest > _TINY else _TINY)
        for earlier in range(row):
            entry, matrix[earlier, row], own[earlier] = matrix[earlier, row] * scale, 0, 0
            for column in range(earlier + 1):
                own[column] -= entry * matrix[earlier, column]


@compiled
def multiply(matrix: Real, transposed: bool, size: int, values: Real, result: Real) -> None:
    """Fill `result` with matrix[:size, :size], or its transpose, times `values` [row, part]."""
    for row in range(size):
        for part in range(values.shape[1]):
            entry = 0.0
            for other in range(size):
                factor = matrix[other, row] if transposed else matrix[row, other]
                entry += factor * values[other, part]
            result[row, part] = entry


@compiled
def sum_atoms(
    shape: Geometry,
    positions: Int,
    counts: Int,
    gains: Real,
    mixing: Real,
    weights: Real,
    ramp: Complex,
    beam: Complex,
    channels: Complex,
) -> None:
    """Add to `channels` each user's `counts` orthonormalised atoms, which are listed in turn."""
    start = 0
    for user in range(len(counts)):
        own, count = positions[start:], counts[user]
        fill_gram(shape.overlaps, shape.periods, own, count, mixing)
        invert_factor(mixing, count)
        multiply(mixing, True, count, gains[start:], weights)
        for atom in range(count):
            fill_factors(shape, own[atom], ramp, beam)
            for subband in range(len(ramp)):
                for gain in range(channels.shape[2]):
                    weight = complex(weights[atom, 2 * gain], weights[atom, 2 * gain + 1])
                    weight, row = weight * ramp[subband], channels[user, subband, gain]
                    for element in range(len(beam)):
                        row[element] += weight * beam[element]
        start += count
