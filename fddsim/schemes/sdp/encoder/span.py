"""The least-squares fit of a changing set of atoms to a target channel.

Inner products of atoms are real, so the real and imaginary part of each polarisation of each layer
is a real problem, and all these parts share one Gram matrix. Adding or removing an atom is a
rank-one update.
"""

import math
from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.sdp.codebook.atoms import RIDGE
from fddsim.schemes.sdp.encoder.grid import COARSE
from fddsim.schemes.sdp.encoder.prices import Geometry

_REMEMBERED = 256


class Span(NamedTuple):
    """A fit in progress. An atom that is left out has zeros in `inverse` and `weights`."""

    target: Real  # [subband, 2, gain * element]: real and imaginary
    positions: Int  # [axis, atom]
    inverse: Real  # [atom, atom]: of the Gram matrix
    weights: Real  # [part, atom]
    delayed: Real  # [entry, 2, gain * element]: the target seen at the delays in `remembered`
    remembered: Int  # [entry]
    beam: Real  # [2, element]: of the atom last probed
    overlaps: Real  # [atom]: of that atom
    inner: Real  # [part]: of that atom with the residual
    direction: Real  # [atom]: the atoms' weights in the vector that enters or leaves


class Residual(NamedTuple):
    """What a span leaves of its target, as the coarse grid sees it."""

    inner: Real  # [part, delay * beam]: each coarse atom's inner product with the residual
    outside: Real  # [delay * beam]: each coarse atom's power outside the span
    on_delays: Real  # [atom, delay]: each atom's inner products with the coarse ramps
    on_beams: Real  # [atom, beam]
    scaled: Real  # [delay, atom]
    line: Real  # [delay, beam]


def empty_span(target: Complex, atoms: int) -> Span:
    """No atoms yet, and room for so many, for `target` [subband, gain, element]."""
    subbands, gains, elements = target.shape
    parts = target.reshape(subbands, -1, 1).view(float).swapaxes(1, 2)
    return Span(
        np.ascontiguousarray(parts, np.float32),
        np.zeros((3, atoms), np.int64),
        np.zeros((atoms, atoms)),
        np.zeros((2 * gains, atoms)),
        np.empty((_REMEMBERED, 2, gains * elements), np.float32),
        np.full(_REMEMBERED, -1),
        np.empty((2, elements), np.float32),
        np.zeros(atoms),
        np.zeros(2 * gains),
        np.zeros(atoms),
    )


def whole_residual(coarse: Complex, atoms: int) -> Residual:
    """The residual of an empty span, whose target has `coarse` [delay, gain, beam] on the grid."""
    delays, gains, beams = coarse.shape
    parts = np.empty((gains, 2, delays, beams), np.float32)
    parts[:, 0], parts[:, 1] = coarse.real.swapaxes(0, 1), coarse.imag.swapaxes(0, 1)
    return Residual(
        parts.reshape(2 * gains, -1),
        np.ones(delays * beams, np.float32),
        np.zeros((atoms, delays), np.float32),
        np.zeros((atoms, beams), np.float32),
        np.empty((delays, atoms), np.float32),
        np.empty((delays, beams), np.float32),
    )


@compiled
def probe(
    span: Span, shape: Geometry, used: int, delay: int, column: int, row: int
) -> tuple[float, float]:
    """The energy that an atom would add to the first `used`, and its power outside their span.

    It leaves the atom's `inner` and `direction` in `span`. Unsigned indices spare the test for
    negative ones.
    """
    delayed, entry, beam = span.delayed, delay % _REMEMBERED, span.beam
    if span.remembered[entry] != delay:
        span.remembered[entry] = delay
        for port in range(delayed.shape[2]):
            delayed[entry, 0, port] = delayed[entry, 1, port] = 0
        ramp = shape.starts[0, delay]
        for subband in range(shape.sizes[0]):
            cosine, sine = np.float32(ramp.real), np.float32(ramp.imag)
            for port in range(delayed.shape[2]):
                real, imaginary = span.target[subband, 0, port], span.target[subband, 1, port]
                delayed[entry, 0, port] += cosine * real - sine * imaginary
                delayed[entry, 1, port] += cosine * imaginary + sine * real
            ramp *= shape.ratios[0, delay]
    element, elements = 0, beam.shape[1]
    across = shape.starts[1, column] * shape.starts[2, row]
    for _ in range(shape.sizes[1]):
        ramp = across
        for _ in range(shape.sizes[2]):
            beam[0, np.uint64(element)], beam[1, np.uint64(element)] = ramp.real, ramp.imag
            ramp *= shape.ratios[2, row]
            element += 1
        across *= shape.ratios[1, column]
    overlaps, positions = span.overlaps, span.positions
    for atom in range(used):
        overlaps[atom] = (
            shape.overlaps[0, np.uint64(shape.periods[0] + delay - positions[0, atom])]
            * shape.overlaps[1, np.uint64(shape.periods[1] + column - positions[1, atom])]
            * shape.overlaps[2, np.uint64(shape.periods[2] + row - positions[2, atom])]
        )
    energy = 0.0
    for gain in range(len(span.inner) // 2):
        a = b = np.float32(0)
        for element in range(elements):
            own = np.uint64(gain * elements + element)
            real, imaginary = delayed[entry, 0, own], delayed[entry, 1, own]
            a += beam[0, element] * real - beam[1, element] * imaginary
            b += beam[0, element] * imaginary + beam[1, element] * real
        first, second = np.float64(a), np.float64(b)
        for atom in range(used):
            first -= overlaps[atom] * span.weights[2 * gain, atom]
            second -= overlaps[atom] * span.weights[2 * gain + 1, atom]
        span.inner[2 * gain], span.inner[2 * gain + 1] = first, second
        energy += first * first + second * second
    outside = 1 + RIDGE
    for atom in range(used):
        share = 0.0
        for other in range(used):
            share -= span.inverse[atom, other] * overlaps[other]
        span.direction[atom] = share
        outside += share * overlaps[atom]
    outside = max(outside, RIDGE)
    return energy / outside, outside


@compiled
def update(
    span: Span, residual: Residual, shape: Geometry, used: int, atom: int, outside: float
) -> None:
    """Enter the atom last probed, which has the power `outside` the span, at `positions[atom]`.

    If `outside` is 0, leave `atom` out instead.
    """
    direction, periods = span.direction, shape.periods
    sign, norm = (1.0, outside) if outside else (-1.0, span.inverse[atom, atom])
    if outside:
        direction[atom] = 1
        delay, column, row = (
            span.positions[0, atom],
            span.positions[1, atom],
            span.positions[2, atom],
        )
        for place in range(residual.on_delays.shape[1]):
            residual.on_delays[atom, place] = shape.overlaps[0, periods[0] + place * COARSE - delay]
        beam = 0
        for across in range(periods[1] - column, 2 * periods[1] - column, COARSE):
            for up in range(periods[2] - row, 2 * periods[2] - row, COARSE):
                residual.on_beams[atom, beam] = shape.overlaps[1, across] * shape.overlaps[2, up]
                beam += 1
    else:
        for other in range(used):
            direction[other] = span.inverse[atom, other]
        for part in range(len(span.inner)):
            span.inner[part] = span.weights[part, atom]
    for one in range(used):
        share = direction[one] * sign / norm
        for other in range(used):
            span.inverse[one, other] += share * direction[other]
        for part in range(len(span.inner)):
            span.weights[part, one] += share * span.inner[part]
    if not outside:
        for other in range(used):
            span.inverse[atom, other] = span.inverse[other, atom] = 0
        for part in range(len(span.inner)):
            span.weights[part, atom] = 0
    scale = 1 / math.sqrt(norm)
    for one in range(len(direction)):
        share = direction[one] * scale if one < used else 0.0
        for place in range(len(residual.scaled)):
            residual.scaled[place, one] = share * residual.on_delays[one, place]
    np.dot(residual.scaled, residual.on_beams, residual.line)
    line = residual.line.reshape(residual.outside.shape)
    for part in range(len(span.inner)):
        single = np.float32(sign * scale * span.inner[part])
        for place in range(len(line)):
            residual.inner[part, place] -= single * line[place]
    single = np.float32(sign)
    for place in range(len(line)):
        residual.outside[place] -= single * line[place] * line[place]
