"""What a UE makes of its channel before it encodes: noise, combining and normalising."""

import numpy as np

from fddsim.phy.norms import normalise
from fddsim.phy.vectors import Complex, Real, hermitian, reciprocal


def directions(channel: Complex) -> Complex:
    """`channel` [..., antenna] in double precision with each vector at unit norm, or zero."""
    vectors = np.array(channel, np.complex128, order="C")
    if channel.dtype != np.complex64:
        # Squares of doubles can overflow or vanish, so the peak is scaled to 1 first.
        vectors *= reciprocal(np.abs(vectors).max(axis=-1, keepdims=True))
    normalise(vectors)
    return vectors


def add_noise(channel: Complex, variance: Real, rng: np.random.Generator) -> Complex:
    """`channel` [user, ...] plus white Gaussian noise of each user's `variance` per entry."""
    noise = rng.standard_normal((*channel.shape, 2), np.float32).view(np.complex64)[..., 0]
    scale = np.sqrt(variance / 2).reshape(-1, *[1] * (channel.ndim - 1))
    noisy: Complex = channel + scale * noise
    return noisy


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
    combiners = np.linalg.eigh(gram)[1][..., : -layers - 1 : -1]
    wideband = np.linalg.eigh(gram.sum(axis=1, keepdims=True))[1][..., : -layers - 1 : -1]
    offset = np.angle(np.sum(wideband.conj() * combiners, axis=-2, keepdims=True))
    combined: Complex = hermitian(combiners * np.exp(-1j * offset)) @ matrices
    return combined
