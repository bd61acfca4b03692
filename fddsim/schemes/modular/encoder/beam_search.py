"""Choosing beams for covariances [..., dimension, dimension] from a table [codeword, dimension].

Products are stacked user by user, never merged across users, so that rounding cannot make a
report depend on the rest of the batch.
"""

import math

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.beams import orthonormalise
from fddsim.phy.vectors import Complex, Int, Real, hermitian, squared, unit

_LEAST_NEW_POWER = 1e-6
_TIE = 1e-8
_PASSES = 2
_MOST_ITERATIONS = 2000
_SETTLED = 1e-20


def eigenbeams(covariances: Complex, count: int) -> tuple[Real, Complex]:
    """The largest eigenvalues [..., count] and their eigenvectors [..., count, dimension]."""
    values, vectors = np.linalg.eigh(covariances)
    top = slice(None, -count - 1, -1)
    return np.maximum(values[..., top], 0), vectors[..., top].swapaxes(-1, -2)


def nearest(vectors: Complex, table: Complex) -> Int:
    """The codeword nearest in chordal distance to each of `vectors` [..., count, dimension]."""
    return first_best(squared(vectors.conj() @ table.T))


def first_best(scores: Real) -> Int:
    """The index of the largest score along the last axis, and the lowest index among equals.

    A panel's symmetry makes exact ties common, and rounding must not be what settles them.
    """
    best = scores.max(axis=-1, keepdims=True)
    indices: Int = (scores >= best - _TIE * np.abs(best)).argmax(axis=-1)
    return indices


def strongest_direction(covariances: Complex) -> Complex:
    """The strongest eigenvector [..., 1, dimension], or zero for a zero matrix.

    Power iteration on the eighth power costs a tenth of an eigendecomposition. It settles
    unless the next eigenvalue is within about 0.1%, and then either direction serves.
    """
    *batch, dimension, _ = covariances.shape
    matrices = unit(covariances.reshape(-1, dimension**2)).reshape(-1, dimension, dimension)
    for _ in range(3):
        matrices = matrices @ matrices
    # A chirp of irrational rate is orthogonal to no eigenvector that a structure would give.
    vectors = np.tile(np.exp(1j * np.sqrt(2) * np.arange(dimension) ** 2), (len(matrices), 1))
    _iterate(matrices, vectors)
    return vectors.reshape(*batch, 1, dimension)


@compiled
def _iterate(matrices: Complex, vectors: Complex) -> None:
    count, dimension = vectors.shape
    product = np.empty(dimension, np.complex128)
    for index in range(count):
        vector = vectors[index]
        for _ in range(_MOST_ITERATIONS):
            total = change = 0.0
            for row in range(dimension):
                entry = 0j
                for column in range(dimension):
                    entry += matrices[index, row, column] * vector[column]
                product[row] = entry
                total += entry.real**2 + entry.imag**2
            scale = 1 / math.sqrt(total) if total > 0 else 0.0
            for row in range(dimension):
                step = product[row] * scale - vector[row]
                change += step.real**2 + step.imag**2
                vector[row] += step
            if change < _SETTLED:
                break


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
        indices[..., beam] = first_best(
            _added_power(covariances, table[indices[..., :beam]], table)
        )
    for beam in list(range(count)) * _PASSES:
        kept = table[np.delete(indices, beam, axis=-1)]
        indices[..., beam] = first_best(_added_power(covariances, kept, table))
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
        best = first_best(gains)[..., None]
        ordered[..., beam] = np.take_along_axis(indices, best, -1)[..., 0]
    return ordered
