"""Targets for several layers, whose decoder takes each subband's singular vectors.

A channel and a fit are [user, subband, layer, antenna]. `weights` [layer] is the power that the
decoder gives to each layer of a fit.
"""

import numpy as np

from fddsim.phy.vectors import Complex, Real, hermitian, squared
from fddsim.schemes.sdp.codebook.joint import levelled, singular_vectors, subband_mean

_STRIDE = 1.15
"""The step, over the one that the curvature within each subband suggests."""

_ROUNDING = 0.02
"""The share of a layer's power that is taken to be rounding error. It keeps steps finite."""

_DAMPING = 0.5
"""Between two close singular values the vectors swing fast, and steps there are held back."""


def mixed_distortion(channel: Complex, fit: Complex, weights: Real) -> Real:
    """The sum over the subbands and layers of `channel` of what `fit` misses, once decoded."""
    vectors = singular_vectors(levelled(fit), weights)[2]
    missed: Real = 1 - squared(np.vecdot(channel, vectors))
    summed: Real = missed.reshape(len(missed), -1).sum(axis=1)
    return summed


def mixed_target(channel: Complex, fit: Complex, weights: Real) -> Complex:
    """`fit` after one gradient step on the squared cosines of its singular vectors.

    A singular vector moves out of the span of the layers, and turns towards the other ones.
    """
    fit = levelled(fit)
    combiners, values, vectors = singular_vectors(fit, weights)
    powers = values**2 + _ROUNDING * weights
    inner = channel @ hermitian(vectors)
    cosines = inner.diagonal(axis1=-2, axis2=-1)
    inside = cosines.conj()[..., None] * inner
    down, across = powers[..., None], powers[..., None, :]
    gaps, sums = down - across, down + across
    turns = (inside - hermitian(inside)) * (gaps / (gaps**2 + _DAMPING * sums**2))
    slopes = (turns - inside / down) @ vectors + (cosines.conj() / powers)[..., None] * channel
    mixing = combiners * np.sqrt(weights)[:, None]
    gradient = (mixing * values[..., None, :]) @ slopes
    curvature = np.vecdot(squared(mixing), (squared(cosines) / powers)[..., None, :]) + 1e-9
    # A subband with a weak fit has a steep slope, and a full step would overshoot there.
    rates = _STRIDE / np.maximum(subband_mean(curvature), curvature / 2)
    gradient -= fit * subband_mean(np.vecdot(fit, gradient).real)[..., None]
    return levelled(fit + rates[..., None] * gradient)
