"""Fits gains to given atoms, where each subband's phase and scale are free.

A channel here is [subband, gain, element]: an atom has a gain for each polarisation of each layer.
"""

import math
from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.sdp.codebook.atoms import RIDGE
from fddsim.schemes.sdp.encoder.prices import Geometry

_TINY = 1e-30
_MOMENTUM = 0.8


class Atoms(NamedTuple):
    """The codebook's `Basis`, as compiled code takes it."""

    delays: Complex  # [atom, subband], conjugated
    beams: Complex  # [atom, element], conjugated
    mixing: Real  # [atom, atom]


def orthonormalised(shape: Geometry, positions: Int) -> Atoms:
    """The atoms at `positions` [atom, axis]."""
    count, (subbands, columns, rows) = len(positions), shape.sizes.tolist()
    delays, beams = np.empty((count, subbands), complex), np.empty((count, columns * rows), complex)
    gram = np.empty((count, count))
    fill_atoms(shape, np.ascontiguousarray(positions), delays, beams, gram)
    invert_factor(gram)
    return Atoms(delays, beams, gram)


@compiled
def fill_atoms(
    shape: Geometry, positions: Int, delays: Complex, beams: Complex, gram: Real
) -> None:
    """Fill in the atoms' conjugate `delays` and `beams`, and their `gram` with the ridge."""
    for atom in range(len(positions)):
        delay, column, row = positions[atom, 0], positions[atom, 1], positions[atom, 2]
        ramp = shape.starts[0, delay]
        for subband in range(shape.sizes[0]):
            delays[atom, subband] = ramp
            ramp *= shape.ratios[0, delay]
        across = shape.starts[1, column] * shape.starts[2, row]
        for first in range(0, beams.shape[1], shape.sizes[2]):
            ramp = across
            for element in range(first, first + shape.sizes[2]):
                beams[atom, element] = ramp
                ramp *= shape.ratios[2, row]
            across *= shape.ratios[1, column]
        for other in range(atom + 1):
            gram[atom, other] = gram[other, atom] = (
                shape.overlaps[0, shape.periods[0] + delay - positions[other, 0]]
                * shape.overlaps[1, shape.periods[1] + column - positions[other, 1]]
                * shape.overlaps[2, shape.periods[2] + row - positions[other, 2]]
            )
        gram[atom, atom] += RIDGE


@compiled
def invert_factor(matrix: Real) -> None:
    """Replace a positive definite matrix by the inverse of its lower Cholesky factor."""
    size = len(matrix)
    for row in range(size):
        # The rows above are already the inverse's. The upper triangle holds the factor's row.
        rest = matrix[row, row]
        for earlier in range(row):
            entry = 0.0
            for column in range(earlier + 1):
                entry += matrix[earlier, column] * matrix[row, column]
            matrix[earlier, row] = entry
            rest -= entry * entry
        scale = 1 / math.sqrt(max(rest, _TINY))
        for column in range(row):
            matrix[row, column] = 0
        for earlier in range(row):
            entry, matrix[earlier, row] = matrix[earlier, row] * scale, 0
            for column in range(earlier + 1):
                matrix[row, column] -= entry * matrix[earlier, column]
        matrix[row, row] = scale


@compiled
def correlate(delays: Complex, beams: Complex, channel: Complex) -> Complex:
    """[atom, gain]: the inner products of `channel` with the atoms, given conjugated."""
    subbands, gains, elements = channel.shape
    delayed = np.dot(delays, channel.reshape(subbands, gains * elements))
    inner = np.empty((len(delays), gains), np.complex128)
    for atom in range(len(delays)):
        for gain in range(gains):
            total = 0j
            for element in range(elements):
                total += beams[atom, element] * delayed[atom, np.uint64(gain * elements + element)]
            inner[atom, gain] = total
    return inner


@compiled
def superpose(delays: Complex, beams: Complex, weights: Complex) -> Complex:
    """[subband, gain * element]: the atoms, given conjugated, summed by `weights` [atom, gain]."""
    (atoms, gains), elements, subbands = weights.shape, beams.shape[1], delays.shape[1]
    waves = np.empty((atoms, gains * elements), np.complex128)
    ramps = np.empty((subbands, atoms), np.complex128)
    for atom in range(atoms):
        for gain in range(gains):
            for element in range(elements):
                wave = weights[atom, gain] * beams[atom, element].conjugate()
                waves[atom, np.uint64(gain * elements + element)] = wave
        for subband in range(subbands):
            ramps[subband, atom] = delays[atom, subband].conjugate()
    channel: Complex = np.dot(ramps, waves)
    return channel


def gains_of(atoms: Atoms, channel: Complex) -> Complex:
    """[atom, gain]: `channel` in the orthonormalised basis."""
    inner = correlate(atoms.delays, atoms.beams, channel)
    gains: Complex = np.dot(atoms.mixing, inner.view(float)).view(complex)
    return gains


def channel_of(atoms: Atoms, gains: Complex) -> Complex:
    """[subband, gain * element] for `gains` [atom, gain]. Atoms past the last gain are unused."""
    count = len(gains)
    weights = np.dot(atoms.mixing[:count, :count].T, gains.view(float)).view(complex)
    return superpose(atoms.delays, atoms.beams, weights)


def refit(channel: Complex, target: Complex, atoms: Atoms, rounds: int) -> tuple[Complex, Complex]:
    """A better `target` for the atoms, and its gains [atom, gain].

    `channel` is [subband, antenna]. Distortion is not a squared error, so each round takes
    a gradient step on the sum of the subbands' squared cosines, with momentum. Least squares on
    the result takes the same step.
    """
    ahead = gains = gains_of(atoms, target)
    for left in range(rounds - 1, -1, -1):
        fit = channel_of(atoms, ahead)
        ascend(channel, fit)
        target = fit.reshape(target.shape)
        previous, gains = gains, gains_of(atoms, target)
        ahead = gains + _MOMENTUM * (gains - previous) if left else gains
    return target, gains


def distortion(channel: Complex, atoms: Atoms, gains: Complex) -> float:
    """The sum over the subbands of `channel` of what `gains` [atom, gain] miss."""
    return ascend(channel, channel_of(atoms, gains))


@compiled
def ascend(channel: Complex, fit: Complex) -> float:
    """Move `fit` towards `channel`, both [subband, antenna], and give its distortion before."""
    subbands, ports = channel.shape
    pulls = np.empty((subbands, 1), np.complex128)
    missed = mean = 0.0
    for subband in range(subbands):
        inner, power = 0j, _TINY
        for port in range(ports):
            inner += channel[subband, port].conjugate() * fit[subband, port]
            power += fit[subband, port].real ** 2 + fit[subband, port].imag ** 2
        pulls[subband, 0] = inner * (1 / power)
        missed += 1 - (inner.real**2 + inner.imag**2) / power
        mean += ((inner.real**2 + inner.imag**2) / power**2 + _TINY) / subbands
    for subband in range(subbands):
        pull = pulls[subband, 0]
        weight = pull.real**2 + pull.imag**2 + _TINY
        # A subband with a weak fit has a steep slope, and a full step would overshoot there.
        rate = 1 / max(mean, weight / 2)
        pull, kept = pull * rate, 1 - weight * rate
        for port in range(ports):
            fit[subband, port] = kept * fit[subband, port] + pull * channel[subband, port]
    return missed
