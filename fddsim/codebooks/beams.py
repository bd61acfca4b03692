"""Oversampled DFT beams, and the orthonormalisation that both ends run."""

from functools import lru_cache

import numpy as np

from fddsim.panel import Panel
from fddsim.vectors import Complex, power

SPAN_TOLERANCE = 1e-12
"""A beam that keeps less of its unit power than this lies in the span of the earlier ones."""


@lru_cache(maxsize=32)
def dft_beams(panel: Panel, horizontal: int, vertical: int) -> Complex:
    """The tensored oversampled DFT codebook [beam, element] of one polarisation, at unit norm.

    Beam m1*(vertical*rows) + m2 has the phase 2*pi*(a*m1/(horizontal*columns) +
    b*m2/(vertical*rows)) on the element in column a and row b, as in TS 38.214 5.2.2.2.1.
    """
    beams: Complex = np.kron(_dft(panel.columns, horizontal), _dft(panel.rows, vertical))
    beams.flags.writeable = False
    return beams


def orthonormalise(beams: Complex) -> Complex:
    """Gram-Schmidt in report order, on unit-norm `beams` [..., beam, antenna].

    A beam in the span of earlier ones becomes zero, so a report with a repeated index decodes.

    >>> orthonormalise(np.array([[1, 0], [1, 0], [0.6, 0.8]])).real.round(3).tolist()
    [[1.0, 0.0], [0.0, 0.0], [0.0, 1.0]]
    """
    basis = np.zeros(beams.shape, np.complex128)
    for index in range(beams.shape[-2]):
        basis[..., index, :] = next_direction(basis[..., :index, :], beams[..., index, :])
    return basis


def next_direction(basis: Complex, beam: Complex) -> Complex:
    """One Gram-Schmidt step: what `beam` [..., antenna] adds to `basis` [..., beam, antenna]."""
    rest = beam
    # The second pass removes what rounding left of the first, which matters for close beams.
    for _ in range(2 if basis.shape[-2] else 0):
        overlap = np.vecdot(basis, rest[..., None, :])
        rest = rest - (overlap[..., None, :] @ basis)[..., 0, :]
    kept = power(rest)[..., None]
    direction: Complex = rest * (
        (kept > SPAN_TOLERANCE) / np.sqrt(np.maximum(kept, SPAN_TOLERANCE))
    )
    return direction


def _dft(size: int, oversampling: int) -> Complex:
    turns = np.outer(np.arange(size * oversampling), np.arange(size)) / (size * oversampling)
    beams: Complex = np.exp(2j * np.pi * turns) / np.sqrt(size)
    return beams
