"""The channel that a tracker aims at. Its phase and scale on each subband are free.

A channel here is [subband, layer, antenna], and each layer has a total power of 1.
"""

import math
from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Complex, Real, power
from fddsim.schemes.sdp.encoder.fitting import correlate, invert_factor, superpose
from fddsim.schemes.sdt.codebook.motion import AGE, Tracks

_TINY = 1e-30

_RIDGE = 0.1
"""Corrections reach the differences between close atoms slowly, so a fit does not count on them."""

_HELD, _JUMBLED = 0.05, 0.6
"""Unless the atoms miss less than the first, each subband is turned if that leaves this share."""

_SLOW = 0.15
"""A user is slow if no more than this share of its channel is new since the last report."""

_JUMPED, _SETTLED = 0.3, 6
"""A fast user is turned if that leaves this share of the error, once atoms are so old."""

_FOLLOWING = 0.7
"""The power to which a subband's scale follows the estimate's. Below 1, none can fade away."""

_OVERLAP = 0.7
"""The decoder takes earlier layers out of later ones, so a target keeps this much of such parts."""


class Fit(NamedTuple):
    """Atoms and their gains, in floats."""

    delays: Complex  # [atom, subband], conjugated
    beams: Complex  # [atom, element], conjugated
    gram: Real  # [atom, atom]
    gains: Complex  # [atom, layer * polarisation]


class Aim(NamedTuple):
    """A target, and how the present atoms fit it."""

    target: Complex
    fit: Complex
    gains: Complex  # [atom, layer * polarisation]

    @property
    def missed(self) -> float:
        """The power that the atoms cannot hold."""
        return float(power((self.target - self.fit).ravel()))


class Aligner:
    """Turns one user's channel towards the `estimate` that the `held` atoms give."""

    def __init__(self, held: Fit, estimate: Complex) -> None:
        self._held, self._estimate = held, estimate
        self._known = np.dot(held.gram, held.gains.view(float))
        self._factor = held.gram + _RIDGE * np.eye(len(held.gram))
        invert_factor(self._factor)

    def freely(self, channel: Complex) -> Aim:
        """For eigenvectors, whose phases follow no path."""
        first = aligned(channel, self._estimate)
        second = aligned(channel, self._aim(first, self._inner(first)).fit)
        return self._aim(second, self._inner(second))

    def as_measured(self, channel: Complex, tracks: Tracks) -> Aim:
        """For one layer. Its phases are kept if they follow the paths, since that is predictable.

        A slow user is still turned as a whole, which saves corrections. A fast one is not, because
        its Doppler shifts would no longer be pure, unless the UE's own phase has jumped.
        """
        inner, last = self._inner(channel), tracks.past[:, 0, :, 0].astype(float, order="C")
        last = last.reshape(len(last), -1)
        within = (1 + _RIDGE) * power(np.dot(self._factor, inner.view(float)).ravel())
        kept = abs(np.vdot(last.view(complex), inner)) ** 2
        slow = kept >= (1 - _SLOW) * within * np.vdot(last, np.dot(self._held.gram, last))
        common, both = np.vdot(inner, self._held.gains), 1 + power(self._estimate.ravel())
        jumped = both - 2 * abs(common) < _JUMPED * (both - 2 * common.real)
        if common and (slow or (jumped and tracks.atoms[0, AGE] >= _SETTLED)):
            channel, inner = channel * (common / abs(common)), inner * (common / abs(common))
        aim = self._aim(channel, inner)
        if (missed := aim.missed) > _HELD:
            free = self.freely(channel)
            return free if free.missed < _JUMBLED * missed else aim
        return aim

    def _inner(self, channel: Complex) -> Complex:
        held = self._held
        return correlate(
            held.delays, held.beams, channel.reshape(len(channel), -1, held.beams.shape[1])
        )

    def _aim(self, target: Complex, inner: Complex) -> Aim:
        held, errors = self._held, np.dot(self._factor, inner.view(float) - self._known)
        gains = held.gains + np.dot(self._factor.T, errors).view(complex)
        return Aim(target, superpose(held.delays, held.beams, gains).reshape(target.shape), gains)


@compiled
def aligned(channel: Complex, estimate: Complex) -> Complex:
    """`channel` with each subband of each layer turned and scaled towards `estimate`."""
    subbands, layers, ports = channel.shape
    target = np.zeros(channel.shape, np.complex128)
    mixing = np.empty((subbands, layers), np.complex128)
    for layer in range(layers):
        norm = _TINY
        for subband in range(subbands):
            for other in range(layer + 1):
                inner, energy = _TINY + 0j, _TINY
                for port in range(ports):
                    entry = channel[subband, other, port]
                    inner += entry.conjugate() * estimate[subband, layer, port]
                    energy += entry.real**2 + entry.imag**2
                scale = _OVERLAP / energy
                if other == layer:
                    size = (abs(inner) / math.sqrt(energy)) ** _FOLLOWING * (energy > 2 * _TINY)
                    scale, norm = size / math.sqrt(energy) / abs(inner), norm + size**2
                mixing[subband, other] = inner * scale
        for subband in range(subbands):
            mixing[subband, layer] *= 1 / math.sqrt(norm)
            for other in range(layer + 1):
                for port in range(ports):
                    target[subband, layer, port] += (
                        mixing[subband, other] * channel[subband, other, port]
                    )
    return target
