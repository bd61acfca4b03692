"""Chooses atoms by the energy that they add, less the worth of the bits that place them."""

from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Int, Real
from fddsim.schemes.sdp.codebook.atoms import FINE
from fddsim.schemes.sdp.codebook.codes import FAR
from fddsim.schemes.sdp.encoder.grid import COARSE
from fddsim.schemes.sdp.encoder.prices import Geometry, PlacePrices
from fddsim.schemes.sdp.encoder.span import Residual, Span, probe, update

# The columns of a choice: offsets in 0 to 2, then these, with the position in the last three.
PARENT, MOVE, BITS, PLACE = 3, 4, 5, 6
COLUMNS = 9

_PEAKS = 2
"""How many peaks of the coarse grid are tried for an atom, besides the place that it had."""

_SOURCES = 3
"""How many ways of coding each of them are tried: from an earlier atom, or from none."""

_CLIMBS = 4
"""How often the best candidate's neighbours are tried."""

_CANDIDATES = (_PEAKS + 1) * _SOURCES + 6 * _CLIMBS

_CURVATURE = np.pi**2 / 3 / FINE**2
"""The share of its energy that an atom loses, per squared lattice point that it is misplaced."""


class Work(NamedTuple):
    """Space for one atom's search."""

    energy: Real  # [delay, beam]: what each coarse atom would add
    tops: Real  # [delay]
    seed: Real  # [axis]: a position to code
    misses: Real  # [axis, 2]: the cost of leaving an axis as it is, and of moving it
    nearest: Int  # [axis]
    tried: Int  # [candidate, COLUMNS]
    worth: Real  # [candidate]


def workspace(residual: Residual) -> Work:
    """Space for searches on `residual`."""
    return Work(
        np.empty_like(residual.line),
        np.empty(len(residual.line), np.float32),
        np.empty(3),
        np.empty((3, 2)),
        np.empty(3, np.int64),
        np.empty((_CANDIDATES, COLUMNS), np.int64),
        np.empty(_CANDIDATES),
    )


class Terms(NamedTuple):
    """What a sweep is asked for."""

    known: int  # The first so many choices hold atoms already.
    precision: int
    bit_worth: float  # The energy that a bit should buy. If 0, it is foreseen from the energies.
    least: float  # The first atom that adds less energy than this ends the sweep.


@compiled
def sweep(
    span: Span,
    residual: Residual,
    shape: Geometry,
    prices: PlacePrices,
    work: Work,
    choices: Int,
    terms: Terms,
) -> int:
    """Choose each row of `choices` [atom, COLUMNS] in turn, and return how many are of use.

    The known atoms are first sorted by the energy that each adds, as the codes and a cut report
    need. Then each is chosen again given all the others, but coded from the earlier ones alone.
    No callee calls another, since numba would compile the inner one again for each level.
    """
    known, tried, worth, energy = terms.known, work.tried, work.worth, 0.0
    for turn in range(known + len(choices)):
        sorting = turn < known
        atom = turn if sorting else turn - known
        used = atom + 1 if sorting else max(known, atom + 1)
        best = scored = count = 0
        fineness, sources = prices.tiers[terms.precision, atom], min(_SOURCES, atom + 1)
        # Energies fall as about atom^-1.5, and the last atom's is worth about 35 bits.
        price = terms.bit_worth or energy * ((atom + 1) / len(choices)) ** 1.5 / 35
        if sorting:
            most = -1.0
            for other in range(atom, known):
                place = choices[other, PLACE:]
                added = probe(span, shape, used, place[0], place[1], place[2])[0]
                if added > most:
                    most, best = added, other
            for column in range(PLACE, COLUMNS):
                moved = choices[best, column]
                choices[best, column], choices[atom, column] = choices[atom, column], moved
        else:
            if atom < known:
                update(span, residual, shape, used, atom, 0.0)
            _map_energy(residual, work)
            for seed in range(_PEAKS + (atom < known)):
                if seed < _PEAKS:
                    strength = _take_peak(work, shape)
                else:
                    place = choices[atom, PLACE:]
                    strength = probe(span, shape, used, place[0], place[1], place[2])[0]
                    for axis in range(3):
                        work.seed[axis] = place[axis]
                share = price / max(strength, 1e-30)
                _snap(span.positions, shape, prices, work, seed * sources, atom, fineness, share)
                count += sources
            for climb in range(_CLIMBS + 1):
                _settle(span.positions, shape, prices, tried[scored:count], atom, fineness)
                for index in range(scored, count):
                    place = tried[index, PLACE:]
                    added = probe(span, shape, used, place[0], place[1], place[2])[0]
                    stays = atom > 0 and tried[index, MOVE] % FAR == 0
                    worth[index] = -np.inf if stays else added - price * tried[index, BITS]
                    best = index if worth[index] > worth[best] else best
                if best < scored or climb == _CLIMBS:
                    break
                scored, count = count, _add_neighbours(tried, shape.sizes, best, count)
            for column in range(COLUMNS):
                choices[atom, column] = tried[best, column]
        place = choices[atom, PLACE:]
        added, outside = probe(span, shape, used, place[0], place[1], place[2])
        if not sorting:
            energy = added
            if atom >= max(known, 1) and added < terms.least:
                return atom
        for axis in range(3):
            span.positions[axis, atom] = place[axis]
        update(span, residual, shape, used, atom, outside)
    return len(choices)


def price_choices(prices: PlacePrices, choices: Int, precision: int) -> Int:
    """[atom]: the bits that place `choices` [atom, COLUMNS]."""
    atoms, moves = np.arange(len(choices)), choices[:, MOVE]
    far = moves >= FAR
    kinds = np.where(far, 3, 1 + moves % 2) * (atoms > 0)
    tiers = prices.tiers[precision, : len(choices)]
    offsets = prices.offsets[tiers[:, None], kinds[:, None], np.arange(3), choices[:, :3]]
    parents = prices.parents[atoms, choices[:, PARENT]] * ~far
    bits: Int = prices.moves[atoms, moves] + parents + offsets.sum(axis=1)
    return bits


@compiled
def _add_neighbours(tried: Int, sizes: Int, best: int, count: int) -> int:
    """Add the candidates one step from `best` to the `count` in `tried`, and give the new count."""
    for way in range(6):
        if sizes[way // 2] > 1:
            for column in range(BITS):
                tried[count, column] = tried[best, column]
            tried[count, way // 2] += way % 2 * 2 - 1
            count += 1
    return count


@compiled
def _map_energy(residual: Residual, work: Work) -> None:
    """Work out the energy that each coarse atom would add, and the most at each delay."""
    inner, energy = residual.inner, work.energy.reshape(residual.outside.shape)
    for place in range(len(energy)):
        energy[place] = 0
    for gain in range(len(inner) // 2):
        for place in range(len(energy)):
            real, imaginary = inner[2 * gain, place], inner[2 * gain + 1, place]
            energy[place] += real * real + imaginary * imaginary
    for place in range(len(energy)):
        # Beside an atom both terms are near 0, and their ratio would be rounding error.
        energy[place] /= abs(residual.outside[place]) + np.float32(0.02)
    for delay in range(len(work.tops)):
        # Floats that are not negative sort as their bits do, and integer maxima vectorise.
        most = np.int32(0)
        for beam in range(work.energy.shape[1]):
            most = max(most, np.float32(work.energy[delay, beam]).view(np.int32))
        work.tops[delay] = np.int32(most).view(np.float32)


@compiled
def _take_peak(work: Work, shape: Geometry) -> float:
    """Put the best coarse atom in `seed`, refined by a parabola, and pass over its delay next."""
    energy, delay, beam = work.energy, 0, 0
    delays, beams = energy.shape
    for other in range(delays):
        if work.tops[other] > work.tops[delay]:
            delay = other
    for other in range(beams):
        if energy[delay, other] > energy[delay, beam]:
            beam = other
    rows = (shape.periods[2] + COARSE - 1) // COARSE
    column, row, top = beam // rows, beam % rows, energy[delay, beam]
    for axis in range(3):
        if axis == 0:
            centre = delay
            below, above = energy[delay - 1, beam], energy[(delay + 1) % delays, beam]
        elif axis == 1:
            centre = column
            below, above = energy[delay, beam - rows], energy[delay, (beam + rows) % beams]
        else:
            centre = row
            below = energy[delay, beam - row + (row - 1) % rows]
            above = energy[delay, beam - row + (row + 1) % rows]
        shift = 0.5 * (above - below) / max(2.0 * top - above - below, 1e-30)
        work.seed[axis] = COARSE * (centre + min(max(shift, -0.5), 0.5))
    for other in range(delay - 1, delay + 2):
        work.tops[other % delays] = -1
    return float(top)


@compiled
def _snap(
    positions: Int,
    shape: Geometry,
    prices: PlacePrices,
    work: Work,
    start: int,
    atom: int,
    fineness: int,
    price: float,
) -> None:
    """Fill the candidates from `start` with the cheapest ways to code `seed`.

    The cost is the share of its energy that rounding loses, plus `price` for each bit.
    """
    tried, costs, nearest, misses = work.tried, work.worth, work.nearest, work.misses
    end = start + min(_SOURCES, atom + 1)
    for index in range(start, end):
        costs[index] = np.inf
    for source in range(atom + 1):
        far = source == atom
        parent = 0 if far else source
        for axis in range(3):
            period, step = shape.periods[axis], prices.steps[fineness, axis]
            apart = work.seed[axis] - (positions[axis, parent] if atom else 0)
            apart -= period * np.rint(apart / period)
            if not atom and not axis:
                step = 1
            offset = int(np.rint(apart / step)) or (1 if apart > 0 else -1)
            misses[axis, 0] = _CURVATURE * apart**2
            misses[axis, 1] = _CURVATURE * (apart - offset * step) ** 2
            nearest[axis] = offset if offset > 0 else offset + period // step
            if period == 1:
                misses[axis, 1], nearest[axis] = np.inf, 0
        least, cheapest = np.inf, 0
        for move in range(atom > 0, FAR):
            kind = 0 if not atom else 3 if far else 1 + (move & 1)
            bits = prices.moves[atom, move + FAR * far] + (not far) * prices.parents[atom, parent]
            cost = 0.0
            for axis in range(3):
                moved = move >> axis & 1
                cost += misses[axis, moved]
                bits += moved * prices.offsets[fineness, kind, axis, nearest[axis]]
            cost += price * bits
            if cost < least:
                least, cheapest = cost, move
        worst = start
        for index in range(start, end):
            if costs[index] > costs[worst]:
                worst = index
        if least < costs[worst]:
            costs[worst], tried[worst, PARENT], tried[worst, MOVE] = least, parent, FAR * far
            for axis in range(3):
                tried[worst, axis] = nearest[axis] * (cheapest >> axis & 1)


@compiled
def _settle(
    positions: Int, shape: Geometry, prices: PlacePrices, tried: Int, atom: int, fineness: int
) -> None:
    """Work out each candidate's move, bits and position from its parent and offsets."""
    for index in range(len(tried)):
        move, parent = tried[index, MOVE] & FAR, tried[index, PARENT]
        for axis in range(3):
            # The first atom's delay is not sent, so it may lie anywhere.
            period, step = shape.periods[axis], prices.steps[fineness, axis] if atom or axis else 1
            place = tried[index, axis] * step
            if place < 0 or place >= period:
                place %= period
                tried[index, axis] = place // step
            move += (place > 0) << axis
            place += positions[axis, parent] if atom else 0
            tried[index, PLACE + axis] = place - period * (place >= period)
        kind = 0 if not atom else 3 if move & FAR else 1 + (move & 1)
        bits = prices.moves[atom, move] + (0 if move & FAR else prices.parents[atom, parent])
        for axis in range(3):
            bits += prices.offsets[fineness, kind, axis, tried[index, axis]]
        tried[index, MOVE], tried[index, BITS] = move, bits
