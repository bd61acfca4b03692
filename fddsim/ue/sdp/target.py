"""The channel that the atoms are fitted to. Each subband's phase and scale are free."""

import numpy as np

from fddsim.codebooks.sdp.atoms import Basis
from fddsim.vectors import Complex, power, reciprocal, squared


def aligned(channel: Complex, delays: Complex, beams: Complex) -> Complex:
    """`channel` [subband, polarisation, element], turned so that few delays hold its energy."""
    flat = channel.reshape(len(channel), -1)
    gram = flat @ flat.conj().T
    chained = np.exp(1j * np.concatenate([[0], np.cumsum(np.angle(np.diagonal(gram, 1)))]))
    best, phases = -1.0, chained
    for start in (np.ones(len(flat)), chained):
        score = np.sum(power(delays @ (flat * start[:, None])) ** 2)
        if score > best:
            best, phases = score * 1.2, start
    turned: Complex = channel * phases[:, None, None]
    return turned


def refit(channel: Complex, target: Complex, basis: Basis, rounds: int) -> tuple[Complex, Complex]:
    """A better target for `basis`, and its gains [atom, polarisation]."""
    flat = channel.reshape(len(channel), -1)
    gains = basis.gains(target)
    for _ in range(rounds):
        fit = basis.channel(gains).reshape(flat.shape)
        inner, inverse = np.vecdot(flat, fit), reciprocal(power(fit))
        # The gradient of the subbands' squared cosines, at a step that suits their mean.
        weights = squared(inner) * inverse**2
        rate = 1 / max(float(weights.mean()), 1e-30)
        rates = np.minimum(rate, 1.5 * reciprocal(weights))
        moved = fit * (1 - rates * weights)[:, None] + flat * (rates * inner * inverse)[:, None]
        target = moved.reshape(channel.shape)
        gains = basis.gains(target)
    return target, gains
