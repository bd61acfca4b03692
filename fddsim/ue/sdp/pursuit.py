"""Chooses atoms by the energy that they add, less the worth of the bits that place them."""

from typing import NamedTuple

import numpy as np

from fddsim.codebooks.sdp.atoms import FINE
from fddsim.codebooks.sdp.codes import FAR
from fddsim.ue.sdp.compiled import compiled
from fddsim.ue.sdp.prices import COARSE, Geometry, PlacePrices
from fddsim.ue.sdp.span import Span, enter, leave, probe
from fddsim.vectors import Int, Real

# The columns of a choice: offsets in 0 to 2, then these, with the position in the last three.
PARENT, MOVE, BITS, PLACE = 3, 4, 5, 6
COLUMNS = 9

_CURVATURE = np.pi**2 / 3 / FINE**2
"""The share of its energy that an atom loses, per squared lattice point that it is misplaced."""


class Work(NamedTuple):
    """Space for one slot's search."""

    energy: Real  # [delay, beam]: what each coarse atom would add
    tops: Real  # [delay]
    seed: Real  # [axis]: a position to code
    misses: Real  # [axis, 2]: the cost of leaving an axis as it is, and of moving it
    nearest: Int  # [axis]
    ranks: Real  # [slot]
    tried: Int  # [candidate, COLUMNS]
    worth: Real  # [candidate]
    knobs: Real


def workspace(span: Span, knobs: Real) -> Work:
    """Space for searches on `span`."""
    return Work(
        np.empty_like(span.outside),
        np.empty(len(span.outside), np.float32),
        np.empty(3),
        np.empty((3, 2)),
        np.empty(3, np.int64),
        np.empty(len(span.inverse)),
        np.empty((1024, COLUMNS), np.int64),
        np.empty(1024),
        knobs,
    )


@compiled
def sweep(
    span: Span,
    shape: Geometry,
    prices: PlacePrices,
    work: Work,
    choices: Int,
    known: int,
    precision: int,
    bit_worth: float,
) -> None:
    """Choose each row of `choices` [atom, COLUMNS] in turn.

    The first `known` rows hold atoms already. Each is chosen again given all the others, but
    coded from the earlier ones alone. `bit_worth` is the energy that a bit should buy. If it is
    0, it is foreseen from the energies as they fall.
    """
    for slot in range(known):
        old = choices[slot]
        enter(span, shape, slot + 1, slot, old[PLACE], old[PLACE + 1], old[PLACE + 2])
    energy, tried, worth = 0.0, work.tried, work.worth
    for slot in range(len(choices)):
        used, count = max(known, slot + 1), 0
        fineness = prices.tiers[precision, slot]
        price = bit_worth or energy * ((slot + 1) / len(choices)) ** 1.5 / work.knobs[0]
        if slot < known:
            leave(span, used, slot)
        _map_energy(span, work)
        if slot:
            count = _links(span, shape, work, slot)
        peaks = int(work.knobs[1])
        for seed in range(peaks + (slot < known)):
            if seed < peaks:
                strength = _take_peak(work, shape)
            else:
                old = choices[slot]
                strength = probe(span, shape, used, old[PLACE], old[PLACE + 1], old[PLACE + 2])
                for axis in range(3):
                    work.seed[axis] = old[PLACE + axis]
            count = _snap(span, shape, prices, work, count, slot, fineness, strength, price)
        best, scored, climbs = 0, 0, 0
        while scored < count:
            for index in range(scored, count):
                choice = tried[index]
                _settle(span, shape, prices, choice, slot, fineness)
                added = probe(
                    span, shape, used, choice[PLACE], choice[PLACE + 1], choice[PLACE + 2]
                )
                worth[index] = added - price * choice[BITS]
                if slot and choice[MOVE] % FAR == 0:
                    worth[index] = -1e30
                if worth[index] > worth[best]:
                    best = index
            moved, scored = best >= scored, count
            if moved and climbs < work.knobs[2]:
                count, climbs = _neighbours(shape, tried, count, best), climbs + 1
        for column in range(COLUMNS):
            choices[slot, column] = tried[best, column]
        new = choices[slot]
        energy = worth[best] + price * new[BITS]
        enter(span, shape, used, slot, new[PLACE], new[PLACE + 1], new[PLACE + 2])


@compiled
def _map_energy(span: Span, work: Work) -> None:
    residual = span.residual
    for delay in range(len(work.tops)):
        top = np.float32(0)
        for beam in range(work.energy.shape[1]):
            a, b = residual[0, delay, beam], residual[1, delay, beam]
            c, d = residual[2, delay, beam], residual[3, delay, beam]
            outside = abs(span.outside[delay, beam]) + np.float32(0.02)
            work.energy[delay, beam] = (a * a + b * b + c * c + d * d) / outside
        # Floats that are not negative sort as their bits do, and integer maxima vectorise.
        most = np.int32(0)
        for beam in range(work.energy.shape[1]):
            most = max(most, np.float32(work.energy[delay, beam]).view(np.int32))
        work.tops[delay] = np.int32(most).view(np.float32) + top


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
def _links(span: Span, shape: Geometry, work: Work, slot: int) -> int:
    """Propose small moves from the parents that have most energy left around them.

    The coarse grid misses these: beside an atom, what counts is the direction of the move.
    """
    energy, count = work.energy, 0
    delays, beams = energy.shape
    rows = (shape.periods[2] + COARSE - 1) // COARSE
    for parent in range(slot):
        delay = (span.positions[0, parent] + COARSE // 2) // COARSE % delays
        beam = span.positions[1, parent] // COARSE * rows
        beam += (span.positions[2, parent] + COARSE // 2) // COARSE % rows
        work.ranks[parent] = max(energy[delay, beam], energy[delay, (beam + rows) % beams])
    for _ in range(min(slot, int(work.knobs[3]))):
        parent = 0
        for other in range(slot):
            if work.ranks[other] > work.ranks[parent]:
                parent = other
        work.ranks[parent] = -1
        for axis in range(3):
            for offset in range(-1, 2, 2):
                if shape.sizes[axis] > 1:
                    choice = work.tried[count]
                    choice[0] = choice[1] = choice[2] = choice[MOVE] = 0
                    choice[axis], choice[PARENT] = offset, parent
                    count += 1
    return count


@compiled
def _snap(
    span: Span,
    shape: Geometry,
    prices: PlacePrices,
    work: Work,
    count: int,
    slot: int,
    fineness: int,
    strength: float,
    price: float,
) -> int:
    """Propose the cheapest ways to code `seed`, counting the energy lost by rounding."""
    tried, costs, nearest, misses = work.tried, work.worth, work.nearest, work.misses
    end = count + min(int(work.knobs[4]), slot + 1)
    for index in range(count, end):
        costs[index] = np.inf
    for source in range(slot + 1):
        far = source == slot
        parent = 0 if far else source
        for axis in range(3):
            period, step = shape.periods[axis], prices.steps[fineness, axis]
            apart = work.seed[axis] - (span.positions[axis, parent] if slot else 0)
            apart -= period * np.rint(apart / period)
            if not slot and not axis:
                step = 1
            offset = int(np.rint(apart / step)) or (1 if apart > 0 else -1)
            misses[axis, 0] = strength * _CURVATURE * apart**2
            misses[axis, 1] = strength * _CURVATURE * (apart - offset * step) ** 2
            nearest[axis] = offset if offset > 0 else offset + period // step
            if period == 1:
                misses[axis, 1], nearest[axis] = 1e30, 0
        least, cheapest = np.inf, 0
        for move in range(slot > 0, FAR):
            kind = 0 if not slot else 3 if far else 1 + (move & 1)
            bits = prices.moves[slot, move + FAR * far] + (not far) * prices.parents[slot, parent]
            cost = 0.0
            for axis in range(3):
                moved = move >> axis & 1
                cost += misses[axis, moved]
                bits += moved * prices.offsets[fineness, kind, axis, nearest[axis]]
            cost += price * bits
            if cost < least:
                least, cheapest = cost, move
        worst = count
        for index in range(count, end):
            if costs[index] > costs[worst]:
                worst = index
        if least < costs[worst]:
            costs[worst], tried[worst, PARENT], tried[worst, MOVE] = least, parent, FAR * far
            for axis in range(3):
                tried[worst, axis] = nearest[axis] * (cheapest >> axis & 1)
    return end


@compiled
def _neighbours(shape: Geometry, tried: Int, count: int, centre: int) -> int:
    """Propose one step each way along each axis from candidate `centre`."""
    for axis in range(3):
        for offset in range(-1, 2, 2):
            if shape.sizes[axis] > 1:
                for column in range(BITS):
                    tried[count, column] = tried[centre, column]
                tried[count, axis] += offset
                count += 1
    return count


@compiled
def _settle(
    span: Span, shape: Geometry, prices: PlacePrices, choice: Int, slot: int, fineness: int
) -> None:
    """Work out a candidate's move, bits and position from its parent and offsets."""
    move, bits = choice[MOVE] & FAR, 0
    for axis in range(3):
        # The first atom's delay is not sent, so it may lie anywhere.
        period, step = shape.periods[axis], prices.steps[fineness, axis] if slot or axis else 1
        place = choice[axis] * step
        if place < 0 or place >= period:
            place %= period
            choice[axis] = place // step
        move += (place > 0) << axis
        place += span.positions[axis, choice[PARENT]] if slot else 0
        choice[PLACE + axis] = place - period * (place >= period)
    kind = 0 if not slot else 3 if move & FAR else 1 + (move & 1)
    for axis in range(3):
        bits += prices.offsets[fineness, kind, axis, choice[axis]]
    choice[MOVE] = move
    choice[BITS] = bits + prices.moves[slot, move]
    if not move & FAR:
        choice[BITS] += prices.parents[slot, choice[PARENT]]
