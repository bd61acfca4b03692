"""Choosing beams for covariances [..., dimension, dimension] from a table [codeword, dimension].

Products are stacked user by user, never merged across users, so that rounding cannot make a
report depend on the rest of the batch.
"""

import numpy as np

from fddsim.codebooks.beams import orthonormalise
from fddsim.vectors import Complex, Int, Real, hermitian, squared, unit

_LEAST_NEW_POWER = 1e-6
_PASSES = 2


def eigenbeams(covariances: Complex, count: int) -> tuple[Real, Complex]:
    """The largest eigenvalues [..., count] and their eigenvectors [..., count, dimension]."""
    values, vectors = np.linalg.eigh(covariances)
    top = slice(None, -count - 1, -1)
    return np.maximum(values[..., top], 0), vectors[..., top].swapaxes(-1, -2)


def nearest(vectors: Complex, table: Complex) -> Int:
    """The codeword nearest in chordal distance to each of `vectors` [..., count, dimension]."""
    indices: Int = squared(vectors.conj() @ table.T).argmax(axis=-1)
    return indices


def strongest_direction(covariances: Complex) -> Complex:
    """The strongest eigenvector [..., 1, dimension], or zero for a zero matrix.

    Each column of the matrix to the power 4096 is that eigenvector, unless the next eigenvalue is
    within 0.3%. Twelve squarings cost a quarter of an eigendecomposition.
    """
    *batch, dimension, _ = covariances.shape
    matrix = covariances
    for _ in range(2):  # Six squarings of a matrix of unit norm cannot underflow.
        matrix = unit(matrix.reshape(*batch, -1)).reshape(covariances.shape)
        for _ in range(6):
            matrix = matrix @ matrix
    largest = matrix.diagonal(axis1=-2, axis2=-1).real.argmax(axis=-1)
    rows = matrix.reshape(-1, dimension, dimension)
    return unit(rows[np.arange(len(rows)), largest.ravel()].conj()).reshape(*batch, 1, dimension)


def sequential(covariances: Complex, table: Complex, count: int) -> Int:
    """SWP, the paper's Algorithm 1: quantise the strongest direction that is still uncovered."""
    indices = np.empty((*covariances.shape[:-2], count), np.int64)
    rest = covariances
    for beam in range(count):
        if beam:
            basis = orthonormalise(table[indices[..., :beam]])
            projector = np.eye(table.shape[1]) - basis.swapaxes(-1, -2) @ basis.conj()
            rest = projector @ covariances @ projector
        indices[..., beam] = nearest(strongest_direction(rest), table)[..., 0]
    return indices


def most_power(covariances: Complex, table: Complex, count: int) -> Int:
    """Beams whose span holds most power: picked greedily, then re-picked given the others."""
    indices = np.zeros((*covariances.shape[:-2], count), np.int64)
    for beam in range(count):
        indices[..., beam] = _added_power(covariances, table[indices[..., :beam]], table).argmax(-1)
    for beam in list(range(count)) * _PASSES:
        kept = table[np.delete(indices, beam, axis=-1)]
        indices[..., beam] = _added_power(covariances, kept, table).argmax(-1)
    return _strongest_first(covariances, table, indices)


def _added_power(covariances: Complex, beams: Complex, candidates: Complex) -> Real:
    """The power that each candidate adds to the span of `beams`; -1 if it lies in that span."""
    basis = orthonormalise(beams)
    rest = candidates - (candidates @ hermitian(basis)) @ basis
    new = np.vecdot(rest, rest).real
    held = np.vecdot(rest, rest @ covariances.swapaxes(-1, -2)).real
    return np.where(new > _LEAST_NEW_POWER, held / np.maximum(new, _LEAST_NEW_POWER), -1)


def _strongest_first(covariances: Complex, table: Complex, indices: Int) -> Int:
    """The same beams in greedy order, which spreads the amplitudes and so helps the subbands."""
    ordered = np.empty_like(indices)
    for beam in range(indices.shape[-1]):
        gains = _added_power(covariances, table[ordered[..., :beam]], table[indices])
        best = gains.argmax(-1)[..., None]
        ordered[..., beam] = np.take_along_axis(indices, best, -1)[..., 0]
    return ordered
