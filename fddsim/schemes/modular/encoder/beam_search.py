"""Choosing beams from a table, for the covariance of `samples` [..., sample, dimension].

No step forms a matrix larger than the fewer of the samples and the dimension, so the work grows
slowly with the array. Products are stacked user by user, never merged across users, so that
rounding cannot make a report depend on the rest of the batch.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.beams import SPAN_TOLERANCE, orthonormalise
from fddsim.phy.vectors import Complex, Int, Real, hermitian, squared, unit
from fddsim.schemes.modular.codebook.structure import BeamTable

TIE = 1e-8
"""Scores that differ by less than this share are equal but for rounding."""

_LEAST_NEW_POWER = 1e-6
"""A beam with less of its power outside the others' span would only amplify rounding errors."""

_PASSES = 2
"""In which each beam is picked again, given the others."""

_MOST_ITERATIONS, _SETTLED = 2000, 1e-20
"""Power iteration ends after so many steps, or once a step's squared length is below this."""


def eigenbeams(samples: Complex, count: int) -> tuple[Real, Complex]:
    """The largest eigenvalues [..., count] and their eigenvectors [..., count, dimension]."""
    columns, span = samples.swapaxes(-1, -2), None
    if (missing := count - columns.shape[-1]) > 0:
        columns = np.concatenate([columns, np.zeros((*columns.shape[:-1], missing))], axis=-1)
    if columns.shape[-1] < columns.shape[-2]:
        span, columns = np.linalg.qr(columns)
    values, vectors = np.linalg.eigh(columns @ hermitian(columns))
    top = slice(None, -count - 1, -1)
    strongest = vectors[..., top]
    if span is not None:  # The first entry is made real, as `eigh` makes it.
        strongest = span @ strongest
        strongest *= np.exp(-1j * np.angle(strongest[..., :1, :]))
    return np.maximum(values[..., top], 0), strongest.swapaxes(-1, -2)


def nearest(vectors: Complex, table: BeamTable) -> Int:
    """The codeword nearest in chordal distance to each of `vectors` [..., dimension]."""
    return first_best(squared(table.correlate(vectors)))


def first_best(scores: Real) -> Int:
    """The index of the largest score along the last axis, and the lowest index among equals.

    A panel's symmetry makes exact ties common, and rounding must not be what settles them.
    """
    best = scores.max(axis=-1, keepdims=True)
    indices: Int = (scores >= best - TIE * np.abs(best)).argmax(axis=-1)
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
    vectors = _chirp(dimension).repeat(len(matrices), axis=0)
    _iterate(matrices, vectors)
    return vectors.reshape(*batch, 1, dimension)


@cache
def _chirp(dimension: int) -> Complex:
    """[1, dimension]: its rate is irrational, so no structure gives a vector orthogonal to it."""
    chirp: Complex = np.exp(1j * np.sqrt(2) * np.arange(dimension)[None] ** 2)
    return chirp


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


def sequential(samples: Complex, table: BeamTable, count: int) -> Int:
    """SWP, the paper's Algorithm 1: quantise the strongest direction that is still uncovered."""
    indices = np.empty((*samples.shape[:-2], count), np.int64)
    rest = samples = _fewest(samples)
    for beam in range(count):
        if beam:
            basis = orthonormalise(table[indices[..., :beam]])
            rest = samples - (samples @ hermitian(basis)) @ basis
        if rest.shape[-2] < rest.shape[-1]:
            direction: Complex = strongest_direction(rest.conj() @ rest.swapaxes(-1, -2)) @ rest
        else:
            direction = strongest_direction(rest.swapaxes(-1, -2) @ rest.conj())
        indices[..., beam] = nearest(direction, table)[..., 0]
    return indices


def _fewest(samples: Complex) -> Complex:
    """Samples of the same covariance, and no more than the dimension where that saves much."""
    many = samples.shape[-2] > 4 * samples.shape[-1]
    return np.asarray(np.linalg.qr(samples, mode="r")) if many else samples


def most_power(samples: Complex, table: BeamTable, count: int) -> Int:
    """Beams whose span holds most power: picked greedily, then picked again given the others.

    They are listed in greedy order, which spreads the amplitudes and so helps the subbands.
    """
    fewest, size = _fewest(samples), len(table)
    sets = np.ascontiguousarray(fewest, complex).reshape(-1, *fewest.shape[-2:])
    indices = np.empty((len(sets), count), np.int64)
    factors = np.stack([table.outer.real, table.outer.imag], axis=1), table.inner
    work = BeamSpace(
        np.zeros((count, 2, 2, size)),
        np.zeros((count, 2, 2, size)),
        np.zeros((4, size)),
        np.zeros((2, sets.shape[2]), complex),
        np.zeros((2, count), np.int64),
    )
    choose_beams(sets, *factors, work, indices)
    return indices.reshape(*samples.shape[:-2], count)


class BeamSpace(NamedTuple):
    """The space of `choose_beams`. Its places run over the table's inner rows, then its outer."""

    chosen: Real
    """[beam, 2, part, place]: v^H c and v^H R c, for each chosen beam v and codeword c."""
    residual: Real
    """The same after orthonormalising, as `added_power` leaves it."""
    powers: Real
    """[4, place]: c^H R c; that and |c|^2 outside the beams' span; and their ratio."""
    vectors: Complex
    """[2, dimension]"""
    places: Int
    """[2, beam]: of the chosen beams, and the order that they are taken in."""


@compiled
def choose_beams(sets: Complex, outer: Real, inner: Complex, work: BeamSpace, indices: Int) -> None:
    """The kernel of `most_power`, with the table's `outer` factor as [entry, part, row]."""
    count, width = indices.shape[1], outer.shape[2]
    places, order, gains = work.places[0], work.places[1], work.powers[3]
    for number in range(len(sets)):
        spare = work.chosen[0, 0]
        for sample in range(sets.shape[1]):
            correlate(sets[number, sample], outer, inner, spare)
            for place in range(len(gains)):
                before = work.powers[0, place] if sample else 0.0
                work.powers[0, place] = before + spare[0, place] ** 2 + spare[1, place] ** 2
        for turn in range(count * (1 + _PASSES)):
            beam, others = turn % count, turn if turn < count else count - 1
            for other in range(others):
                order[other] = other + (other >= beam)
            added_power(work, others)
            best = first_highest(gains, width)
            if turn < count or best != places[beam]:
                places[beam] = best
                correlate_beam(sets[number], outer, inner, best, work.vectors, work.chosen[beam])
        for beam in range(count):
            added_power(work, beam)
            best = 0
            for other in range(count):
                held = gains[places[best]]
                best = other if gains[places[other]] > held + TIE * abs(held) else best
            order[beam] = best
            indices[number, beam] = places[best] % width * len(inner) + places[best] // width


@compiled
def correlate(vector: Complex, outer: Real, inner: Complex, products: Real) -> None:
    """Fill `products` [part, place] with the inner products of `vector` with every codeword."""
    (entries, _, width), size = outer.shape, inner.shape[1]
    for row in range(len(inner)):
        real, imag = products[0, row * width :], products[1, row * width :]
        for place in range(width):
            real[place] = imag[place] = 0
        for entry in range(entries):
            factor = 0j
            for within in range(size):
                factor += vector[entry * size + within].conjugate() * inner[row, within]
            for place in range(width):
                x, y = outer[entry, 0, place], outer[entry, 1, place]
                real[place] += factor.real * x - factor.imag * y
                imag[place] += factor.real * y + factor.imag * x


@compiled
def correlate_beam(
    samples: Complex, outer: Real, inner: Complex, place: int, vectors: Complex, products: Real
) -> None:
    """Fill one beam's row of `BeamSpace.chosen`, for the codeword at `place`."""
    beam, pulled, size = vectors[0], vectors[1], inner.shape[1]
    row, column = place // outer.shape[2], place % outer.shape[2]
    for entry in range(len(beam)):
        along = complex(outer[entry // size, 0, column], outer[entry // size, 1, column])
        beam[entry], pulled[entry] = along * inner[row, entry % size], 0
    for sample in range(len(samples)):
        weight = 0j
        for entry in range(len(beam)):
            weight += samples[sample, entry].conjugate() * beam[entry]
        for entry in range(len(beam)):
            pulled[entry] += weight * samples[sample, entry]
    for kind in range(2):
        correlate(vectors[kind], outer, inner, products[kind])


@compiled
def added_power(work: BeamSpace, count: int) -> None:
    """Fill the power that each codeword adds to the first `count` beams of the order, or -1 if it
    lies in their span. This is Gram-Schmidt on inner products alone.
    """
    held, new, gains, size = work.powers[1], work.powers[2], work.powers[3], work.powers.shape[1]
    for place in range(size):
        held[place], new[place] = work.powers[0, place], 1
    for step in range(count):
        own, beam = work.residual[step], work.places[1, step]
        at, given = work.places[0, beam], work.chosen[beam]
        scale = 1 / math.sqrt(new[at]) if new[at] > SPAN_TOLERANCE else 0.0
        power = held[at] * scale**2
        for kind in range(2):
            _add_rows(own[kind], False, scale + 0j, given[kind])
        for earlier in range(step):
            other = work.residual[earlier]
            along = -scale * complex(other[0, 0, at], -other[0, 1, at])
            _add_rows(own[0], True, along, other[0])
            _add_rows(own[1], True, along, other[1])
            _add_rows(own[1], True, -scale * complex(other[1, 0, at], -other[1, 1, at]), other[0])
        # With half of q^H R q q^H c taken off, the update of c^H R c needs one product only.
        _add_rows(own[1], True, -power / 2 + 0j, own[0])
        for place in range(size):
            x, y = own[0, 0, place], own[0, 1, place]
            held[place] -= 2 * (x * own[1, 0, place] + y * own[1, 1, place])
            new[place] -= x * x + y * y
    for place in range(size):
        gains[place] = held[place] / new[place] if new[place] > _LEAST_NEW_POWER else -1.0


@compiled
def _add_rows(row: Real, kept: bool, factor: complex, other: Real) -> None:
    """Add factor * other to `row`, or to 0 unless it is `kept`. Rows are [part, place]."""
    for place in range(row.shape[1]):
        x, y = other[0, place], other[1, place]
        row[0, place] = (row[0, place] if kept else 0) + factor.real * x - factor.imag * y
        row[1, place] = (row[1, place] if kept else 0) + factor.real * y + factor.imag * x


@compiled
def first_highest(gains: Real, width: int) -> int:
    """`first_best` for places as in `BeamSpace`: the tie goes to the lowest codeword."""
    most, best = -np.inf, -1
    for gain in gains:
        most = gain if gain > most else most
    for place in range(len(gains)):
        if gains[place] >= most - TIE * abs(most) and (best < 0 or place % width < best % width):
            best = place
    return best if best > 0 else 0
