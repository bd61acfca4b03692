"""Oversampled DFT beams, and the orthonormalisation that both ends run."""

import math
from functools import lru_cache

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex

SPAN_TOLERANCE = 1e-12
"""A beam that keeps less of its unit power than this lies in the span of the earlier ones."""


@lru_cache(maxsize=32)
def dft_beams(panel: Panel, horizontal: int, vertical: int) -> Complex:
    """The tensored oversampled DFT codebook [beam, element] of one polarisation, at unit norm.

    Beam m1*(vertical*rows) + m2 has the phase 2*pi*(a*m1/(horizontal*columns) +
    b*m2/(vertical*rows)) on the element in column a and row b, as in TS 38.214 5.2.2.2.1.
    """
    beams: Complex = np.kron(
        dft_beams_1d(panel.columns, horizontal), dft_beams_1d(panel.rows, vertical)
    )
    beams.flags.writeable = False
    return beams


def orthonormalise(beams: Complex) -> Complex:
    """Gram-Schmidt in report order, on unit-norm `beams` [..., beam, antenna].

    A beam in the span of earlier ones becomes zero, so a report with a repeated index decodes.

    >>> orthonormalise(np.array([[1, 0], [1, 0], [0.6, 0.8]])).real.round(3).tolist()
    [[1.0, 0.0], [0.0, 0.0], [0.0, 1.0]]
    """
    basis = np.array(beams, np.complex128, order="C")
    if basis.size:
        _gram_schmidt(basis.reshape(-1, *basis.shape[-2:]))
    return basis


@compiled
def _gram_schmidt(sets: Complex) -> None:
    count, beams, antennas = sets.shape
    for index in range(count):
        for beam in range(beams):
            rest = sets[index, beam]
            # A second pass removes what rounding left of the first, as close beams need.
            for step in range(2 * beam):
                earlier = sets[index, step % beam]
                overlap = 0j
                for antenna in range(antennas):
                    overlap += earlier[antenna].conjugate() * rest[antenna]
                for antenna in range(antennas):
                    rest[antenna] -= overlap * earlier[antenna]
            kept = 0.0
            for antenna in range(antennas):
                kept += rest[antenna].real ** 2 + rest[antenna].imag ** 2
            scale = 1 / math.sqrt(kept) if kept > SPAN_TOLERANCE else 0.0
            for antenna in range(antennas):
                rest[antenna] *= scale


def dft_beams_1d(size: int, oversampling: int) -> Complex:
    """[beam, element]: the oversampled DFT beams of one axis, at unit norm."""
    turns = np.outer(np.arange(size * oversampling), np.arange(size)) / (size * oversampling)
    beams: Complex = np.exp(2j * np.pi * turns) / np.sqrt(size)
    return beams
