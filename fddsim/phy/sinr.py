"""The SINR that beams give on a channel, after an MMSE receiver that rejects interference."""

import math

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.base.randomness import complex_normal
from fddsim.phy.vectors import Complex, Real, hermitian, squared

_LEAST_PIVOT = 1e-15  # Of a diagonal entry. Below that, a pivot is the rounding of a difference.


def stream_sinr(channel: Complex, beams: Complex, snr: Real | float = 1.0) -> Real:
    """The SINR [..., stream] of each stream at its own user, by the textbook's formula.

    `channel` is [..., stream, rx, antenna], the channel of each stream's user, and `beams` is
    [..., stream, antenna]. `snr` is the transmit power over the noise power, and broadcasts
    against the result. A stream received as g has g^H (I + sum of the others' g g^H)^-1 g.
    """
    *batch, streams, rx, antennas = channel.shape
    received = channel.reshape(*batch, streams * rx, antennas) @ beams.swapaxes(-1, -2)
    received = received.reshape(*batch, streams, rx, streams) * np.sqrt(snr)[..., None, None]
    wanted = np.einsum("...iri->...ir", received)
    covariance = (received * (1 - np.eye(streams))[:, None]) @ hermitian(received) + np.eye(rx)
    if rx == 1:
        return squared(wanted[..., 0]) / covariance[..., 0, 0].real
    combiner = np.linalg.solve(covariance, wanted[..., None])[..., 0]
    combined: Real = np.maximum(np.vecdot(wanted, combiner).real, 0)
    return combined


def effective_channel(channel: Complex, estimates: Complex) -> Complex:
    """[ue, moment, subband, point, layer, rx]: what each antenna receives of each layer.

    `channel` is [ue, moment, subband, point, rx, port], and the beams are the conjugates of
    `estimates` [ue, moment, layer, subband, port].
    """
    beams = estimates.swapaxes(2, 3)[:, :, :, None, :, None].astype(np.complex64)
    effective: Complex = np.vecdot(beams, channel[:, :, :, :, None]).astype(np.complex128)
    return effective


def layer_sinr(effective: Complex) -> Real:
    """[..., layer]: the SINR of layers that arrive as `effective` [..., layer, rx] in unit noise.

    That is 1 / [(I + G^H G)^-1]_ll - 1, with the layers as the columns of G.

    >>> layer_sinr(np.array([[3, 0], [0, 2j]])).round(9).tolist()
    [9.0, 4.0]
    """
    if effective.shape[-2] == 1:
        total: Real = squared(effective).sum(axis=-1, dtype=float)
        return total
    sinr = np.empty(effective.shape[:-1])
    stacked = np.ascontiguousarray(effective, np.complex128).reshape(-1, *effective.shape[-2:])
    work = np.empty((stacked.shape[1], stacked.shape[1]), np.complex128)
    _mmse_sinr(stacked, work, sinr.reshape(len(stacked), -1))
    return sinr


@compiled
def _mmse_sinr(effective: Complex, work: Complex, sinr: Real) -> None:
    """`layer_sinr` of `effective` [n, layer, rx], into `sinr`. `work` is [layer, layer]."""
    layers = len(work)
    for n in range(len(sinr)):
        for i in range(layers):
            for j in range(i + 1):
                product = 1 + 0j if i == j else 0j
                for antenna in range(effective.shape[2]):
                    product += effective[n, i, antenna].conjugate() * effective[n, j, antenna]
                work[i, j] = product
        cholesky(work, layers)
        for j in range(layers):  # Column j of L^-1 is kept in row j, right of the diagonal.
            first = 1 / work[j, j].real
            error = first * first
            for i in range(j + 1, layers):
                entry = work[i, j] * first
                for k in range(j + 1, i):
                    entry += work[i, k] * work[j, k]
                work[j, i] = entry * (-1 / work[i, i].real)
                error += work[j, i].real ** 2 + work[j, i].imag ** 2
            sinr[n, j] = max(1 / error - 1, 0.0)


def wishart_factors(rng: np.random.Generator, count: int, size: int, samples: int) -> Complex:
    """[count, size, size]: lower triangles A for which A A^H is distributed as the sample
    covariance of so many `samples` of white noise of unit power (Bartlett's decomposition)."""
    factors = np.tril(complex_normal(rng, count, size, size), -1).astype(np.complex128)
    diagonal = np.arange(size)
    factors[:, diagonal, diagonal] = np.sqrt(rng.gamma(samples - diagonal, size=(count, size)))
    return factors / math.sqrt(samples)


def cholesky_factors(covariances: Complex) -> Complex:
    """The lower triangles L of `covariances` [..., n, n] = L L^H, in single precision."""
    factors = np.tril(covariances).astype(np.complex128, order="C", copy=False)
    _factor_each(factors.reshape(-1, *factors.shape[-2:]))
    return factors.astype(np.complex64)


@compiled
def _factor_each(matrices: Complex) -> None:
    for n in range(len(matrices)):
        cholesky(matrices[n], matrices.shape[1])


@compiled
def cholesky(matrix: Complex, size: int) -> None:
    """Turn the lower triangle of the covariance `matrix[:size, :size]` into L of L L^H."""
    for i in range(size):
        for j in range(i + 1):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k].conjugate()
            if i == j:
                matrix[i, i] = math.sqrt(max(entry.real, _LEAST_PIVOT * matrix[i, i].real))
            else:
                matrix[i, j] = entry * (1 / matrix[j, j].real)


@compiled
def cholesky_solve(lower: Complex, vector: Complex) -> None:
    """Multiply `vector` by (L L^H)^-1 in place, for the `cholesky` factor `lower`."""
    size = len(vector)
    for i in range(size):
        entry = vector[i]
        for k in range(i):
            entry -= lower[i, k] * vector[k]
        vector[i] = entry * (1 / lower[i, i].real)
    for i in range(size - 1, -1, -1):
        entry = vector[i]
        for k in range(i + 1, size):
            entry -= lower[k, i].conjugate() * vector[k]
        vector[i] = entry * (1 / lower[i, i].real)
