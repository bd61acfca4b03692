"""The strongest eigenvectors of a channel, which are what a UE describes in its report."""

import math

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.norms import normalise
from fddsim.phy.vectors import Complex, Real, hermitian, reciprocal

_LANES = 32  # Matrices that are worked on side by side, so that the compiler can vectorise.
_NEGLIGIBLE = 1e-20  # An off-diagonal entry's squared size, at a trace of 1.
_MOST_SWEEPS = 30  # Jacobi's method converges quadratically, and takes about six.


def directions(channel: Complex) -> Complex:
    """`channel` [..., antenna] in double precision with each vector at unit norm, or zero."""
    vectors = np.array(channel, np.complex128, order="C")
    if channel.dtype != np.complex64:
        # Squares of doubles can overflow or vanish, so the peak is scaled to 1 first.
        vectors *= reciprocal(np.abs(vectors).max(axis=-1, keepdims=True))
    normalise(vectors)
    return vectors


def combine(channel: Complex, layers: int = 1) -> Complex:
    """[user, layer, subband, antenna]: `strongest_rows` of [user, rx, subband, antenna]."""
    return strongest_rows(channel.swapaxes(1, 2), layers).swapaxes(1, 2)


def strongest_rows(matrices: Complex, layers: int) -> Complex:
    """[user, subband, layer, antenna]: `matrices` [user, subband, row, antenna] after combining.

    A combiner is a left singular vector, so a result lies along an eigenvector of the rows'
    covariance. Its free phase follows the wideband combiner's, which keeps the result as smooth
    over frequency as it can be, for schemes that compress in delay.
    """
    if matrices.shape[2] == 1:
        return matrices
    matrices = matrices.astype(np.complex128, copy=False)
    gram = matrices @ hermitian(matrices)
    found = strongest_eigenvectors(np.concatenate([gram, gram.sum(1, keepdims=True)], 1), layers)
    combiners, wideband = found[:, :-1], found[:, -1:]
    wideband *= np.exp(-1j * np.angle(wideband[..., :1]))  # Its first entry is real.
    turns = np.exp(1j * np.angle(np.vecdot(wideband, combiners)))
    combined: Complex = (combiners.conj() * turns[..., None]) @ matrices
    return combined


def strongest_eigenvectors(matrices: Complex, count: int) -> Complex:
    """[..., count, n]: unit eigenvectors of the covariances [..., n, n], the strongest first.

    >>> strongest_eigenvectors(np.diag([1, 3, 2j * -1j]), 2).real.tolist()
    [[0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]
    """
    size = matrices.shape[-1]
    stacked = np.ascontiguousarray(matrices, np.complex128).reshape(-1, size, size)
    vectors = np.empty((len(stacked), min(count, size), size), np.complex128)
    _jacobi(stacked, np.empty((2 * size, size, 2, _LANES)), np.empty((3, _LANES)), vectors)
    return vectors.reshape(*matrices.shape[:-2], *vectors.shape[1:])


@compiled
def _jacobi(matrices: Complex, work: Real, rotation: Real, vectors: Complex) -> None:
    """Cyclic Jacobi rotations on `_LANES` of `matrices` at a time. A lane ignores the others.

    `work` [2n, n, real or imaginary, lane] holds the matrices, and under them their eigenvectors.
    """
    size = matrices.shape[1]
    for start in range(0, len(matrices), _LANES):
        for lane in range(_LANES):
            matrix, trace = matrices[min(start + lane, len(matrices) - 1)], 0.0
            for i in range(size):
                trace += matrix[i, i].real
            scale = 1 / trace if trace > 0 else 0.0
            for i in range(size):
                for j in range(size):
                    work[i, j, 0, lane] = matrix[i, j].real * scale
                    work[i, j, 1, lane] = matrix[i, j].imag * scale
                    work[size + i, j, 0, lane] = 1.0 if i == j else 0.0
                    work[size + i, j, 1, lane] = 0.0
        for _ in range(_MOST_SWEEPS):
            rotated = 0
            for p in range(size - 1):
                for q in range(p + 1, size):
                    if _find_rotation(work, p, q, rotation):
                        _rotate(work, p, q, rotation)
                        rotated += 1
            if not rotated:
                break
        for lane in range(min(_LANES, len(matrices) - start)):
            for order in range(vectors.shape[1]):
                best = 0
                for j in range(size):
                    best = j if work[j, j, 0, lane] > work[best, best, 0, lane] else best
                work[best, best, 0, lane] = -math.inf
                for i in range(size):
                    parts = work[size + i, best]
                    vectors[start + lane, order, i] = complex(parts[0, lane], parts[1, lane])


@compiled
def _find_rotation(work: Real, p: int, q: int, rotation: Real) -> bool:
    """Set `rotation` [c, Re s, Im s; lane] to what zeroes the entry (p, q), and apply it to the
    two diagonal entries. Says whether any lane has more than the identity."""
    upper, first, second, needed = work[p, q], work[p, p, 0], work[q, q, 0], 0
    for lane in range(_LANES):
        size = upper[0, lane] ** 2 + upper[1, lane] ** 2
        half_gap = 0.5 * (second[lane] - first[lane])
        slope = 1 / (half_gap + math.copysign(math.sqrt(half_gap**2 + size), half_gap))
        slope = slope if size > _NEGLIGIBLE else 0.0
        needed += size > _NEGLIGIBLE
        rotation[0, lane] = cosine = 1 / math.sqrt(1 + slope * slope * size)
        rotation[1, lane] = slope * cosine * upper[0, lane]
        rotation[2, lane] = slope * cosine * upper[1, lane]
        first[lane] -= slope * size
        second[lane] += slope * size
        upper[0, lane] = upper[1, lane] = 0.0
    return needed > 0


@compiled
def _rotate(work: Real, p: int, q: int, rotation: Real) -> None:
    """Turn columns p and q of `work` into c x - s* y and s x + c y.

    Only the matrices' upper triangles are kept, so an entry below one is read as a conjugate.
    """
    size = work.shape[1]
    for k in range(2 * size):
        if k == p or k == q:  # noqa: SIM109
            continue
        x_below, y_below = p < k < size, q < k < size
        x, x_sign = (work[p, k], -1.0) if x_below else (work[k, p], 1.0)
        y, y_sign = (work[q, k], -1.0) if y_below else (work[k, q], 1.0)
        for lane in range(_LANES):
            cosine, real, imaginary = rotation[0, lane], rotation[1, lane], rotation[2, lane]
            a, b, c, d = x[0, lane], x_sign * x[1, lane], y[0, lane], y_sign * y[1, lane]
            x[0, lane] = cosine * a - real * c - imaginary * d
            x[1, lane] = x_sign * (cosine * b - real * d + imaginary * c)
            y[0, lane] = cosine * c + real * a - imaginary * b
            y[1, lane] = y_sign * (cosine * d + real * b + imaginary * a)
