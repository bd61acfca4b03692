"""The coarse grid of atoms, two to a DFT bin along each axis, on which searches begin.

A channel's spectrum is its inner products with those atoms: complex lanes [delay, block], whose
blocks run over the gains, and within each over the beams. Channels are as in `fitting`.
"""

from typing import NamedTuple

import numpy as np

from fddsim.base import lanes
from fddsim.base.compiled import compiled
from fddsim.base.lanes import LANES, Lanes, complex_lanes, splat, zero_lanes
from fddsim.phy.vectors import Complex, Real
from fddsim.schemes.sdp.codebook.atoms import FINE, Lattice

COARSE = FINE // 2
"""The lattice points between neighbours on the grid."""


class GridMatrices(NamedTuple):
    """The two factors of the map from channels to spectra, or of its adjoint."""

    spatial: Real
    """Complex lanes [element, block of beams], or [beam, block of elements]."""
    spectral: Complex
    """[delay, subband], or [subband, delay]."""


def grid_matrices(lattice: Lattice, adjoint: bool) -> GridMatrices:
    """The matrices of `to_grid`, or with `adjoint` those of `from_grid`."""
    delays, columns, rows = (
        lattice.ramps(axis, np.arange(0, period, COARSE)).astype(np.complex64)
        for axis, period in enumerate(lattice.periods)
    )
    if adjoint:
        return GridMatrices(lanes.to_lanes(np.kron(columns, rows)), delays.T.copy())
    return GridMatrices(lanes.to_lanes(np.kron(columns, rows).conj().T), delays.conj())


def grid_space(grid: GridMatrices, gains: int) -> tuple[Real, Real]:
    """Space for a channel on the beams [subband, block], and for its spectrum."""
    (delays, subbands), blocks = grid.spectral.shape, gains * grid.spatial.shape[1]
    return zero_lanes(subbands, blocks, 2), zero_lanes(delays, blocks, 2)


@compiled
def to_grid(channel: Real, grid: GridMatrices, on_beams: Real, spectrum: Real) -> None:
    """Fill the `spectrum` of `channel`, by way of `on_beams`."""
    _multiply_lanes(channel, complex_lanes(grid.spatial), complex_lanes(on_beams))
    _multiply_rows(grid.spectral, complex_lanes(on_beams), complex_lanes(spectrum))


@compiled
def from_grid(spectrum: Real, adjoint: GridMatrices, on_beams: Real, channel: Real) -> None:
    """The adjoint of `to_grid`."""
    _multiply_rows(adjoint.spectral, complex_lanes(spectrum), complex_lanes(on_beams))
    _multiply_lanes(on_beams, complex_lanes(adjoint.spatial), complex_lanes(channel))


# Both products make two rows at once, which keeps the processor's multipliers busy.


@compiled
def _multiply_rows(matrix: Complex, rows: Lanes, result: Lanes) -> None:
    """result = matrix @ rows"""
    for first in range(0, len(result), 2):
        second = first + (first + 1 < len(result))
        for block in range(rows.shape[1]):
            one = other = splat(0j)
            for row in range(len(rows)):
                one += matrix[first, row] * rows[row, block]
                other += matrix[second, row] * rows[row, block]
            result[first, block], result[second, block] = one, other


@compiled
def _multiply_lanes(rows: Real, matrix: Lanes, result: Lanes) -> None:
    """result = rows @ matrix, for each gain's blocks."""
    size, blocks = matrix.shape
    given = (size + LANES - 1) // LANES
    for first in range(0, len(result), 2):
        second = first + (first + 1 < len(result))
        for gain in range(result.shape[1] // blocks):
            for block in range(blocks):
                one = other = splat(0j)
                for part in range(given):
                    a, b = rows[first, gain * given + part], rows[second, gain * given + part]
                    for lane in range(min(LANES, size - part * LANES)):
                        one += complex(a[0, lane], a[1, lane]) * matrix[part * LANES + lane, block]
                        other += (
                            complex(b[0, lane], b[1, lane]) * matrix[part * LANES + lane, block]
                        )
                result[first, gain * blocks + block] = one
                result[second, gain * blocks + block] = other


@compiled
def grid_energies(spectrum: Lanes, first: int, gains: int, energies: Lanes) -> None:
    """Fill `energies` [delay, block] with the power of so many `gains`, from the `first` on."""
    delays, blocks = energies.shape
    for delay in range(delays):
        for block in range(blocks):
            energy = splat(0.0)
            for gain in range(first, first + gains):
                energy += lanes.abs2(spectrum[delay, gain * blocks + block])
            energies[delay, block] = energy
