"""Matching pursuit: atoms are chosen by the energy that they add, less the worth of their bits."""

import math
from typing import NamedTuple

import numpy as np

from fddsim.base import lanes
from fddsim.base.compiled import compiled
from fddsim.base.lanes import LANES, complex_lanes, real_lanes, splat, zero_lanes
from fddsim.phy.vectors import Int, Real
from fddsim.schemes.sdp.codebook.atoms import FINE
from fddsim.schemes.sdp.codebook.codes import FAR
from fddsim.schemes.sdp.encoder.costs import PlaceCosts
from fddsim.schemes.sdp.encoder.fitting import TINY, AtomTables
from fddsim.schemes.sdp.encoder.grid import COARSE, GridMatrices, to_grid
from fddsim.schemes.sdp.encoder.least_squares import (
    LeastSquares,
    Residual,
    clear,
    enter,
    leave_out,
    probe,
)

# The columns of an atom's placement: its offsets in 0 to 2, and then these.
PARENT, MOVE, BITS = 3, 4, 5
COLUMNS = 6

_PEAKS = 2
"""How many peaks of the coarse grid are tried for an atom, besides the place that it had."""

_SOURCES = 3
"""How many ways of coding each of them are tried: from an earlier atom, or from none."""

_CLIMBS = 4
"""How often the best candidate's neighbours are tried."""

_CANDIDATES = (_PEAKS + 1) * _SOURCES + 6 * _CLIMBS

_CURVATURE = np.pi**2 / 3 / FINE**2
"""The share of its energy that an atom loses, per squared lattice point that it is misplaced."""

_LEAST_OUTSIDE = 0.02
"""Beside an atom, both a coarse atom's residual and its power outside the span are near 0. This is
added to the second, since their ratio would be rounding error."""


class Requests(NamedTuple):
    """What one pass is asked for, with an entry for each user."""

    known: Int  # The first so many positions hold atoms already.
    atoms: Int
    precision: Int
    header: Int  # The place of the codes in the codebook's `headers`.
    bit_worth: Real  # The energy that a bit should buy. If 0, it is foreseen from the energies.
    least: Real  # The first new atom that adds less energy than this ends the pass.


class AtomCodes(NamedTuple):
    """The codes that place one atom."""

    first: bool
    steps: Int  # [axis]
    moves: Int  # [move]
    parents: Int  # [parent]
    offsets: Int  # [kind, axis, offset]


class AtomCandidates(NamedTuple):
    """The candidates for one atom, and the space to find them in."""

    placements: Int  # [candidate, COLUMNS]
    positions: Int  # [candidate, axis]
    worth: Real  # [candidate]
    energy: Real  # lanes [delay, block]: what each coarse atom would add
    tops: Real  # [delay]: the most of it
    seed: Real  # [axis]: a position to code


def candidate_space(residual: Residual) -> AtomCandidates:
    """Space for searches on `residual`."""
    return AtomCandidates(
        np.zeros((_CANDIDATES, COLUMNS), np.int64),
        np.zeros((_CANDIDATES, 3), np.int64),
        np.zeros(_CANDIDATES),
        zero_lanes(*residual.outside.shape[:2]),
        np.zeros(len(residual.outside), np.float32),
        np.zeros(3),
    )


@compiled
def pursue(
    targets: Real,
    requests: Requests,
    tables: AtomTables,
    grid: GridMatrices,
    costs: PlaceCosts,
    on_beams: Real,
    fit: LeastSquares,
    residual: Residual,
    tried: AtomCandidates,
    positions: Int,
    placements: Int,
    counts: Int,
) -> None:
    """Fill each user's `positions` and `placements` [user, atom, ...], and their `counts`.

    The known atoms are first sorted by the energy that each adds, as the codes and a cut report
    need. Then each is chosen again given all the others, but coded from the earlier ones alone.
    Last, delays are counted from the first atom's, as a report does, and `targets` move with them.
    """
    for user in range(len(targets)):
        target = targets[user]
        own = positions[user]
        known = requests.known[user]
        atoms = requests.atoms[user]
        to_grid(target, grid, on_beams, residual.spectrum)
        clear(fit, residual.outside, atoms)
        sort_atoms(fit, residual, tables, target, own, known)
        energy, counts[user] = 0.0, atoms
        for atom in range(atoms):
            used, header = known if atom < known else atom + 1, requests.header[user]
            tier = costs.tiers[requests.precision[user], atom]
            codes = AtomCodes(
                atom == 0,
                costs.steps[tier],
                costs.moves[header, atom],
                costs.parents[atom],
                costs.offsets[header, tier],
            )
            # Energies fall as about atom^-1.5, and the last atom's is worth about 35 bits.
            bit_worth = requests.bit_worth[user] or energy * ((atom + 1) / atoms) ** 1.5 / 35
            if atom < known:
                leave_out(fit, residual, used, atom)
            map_energy(residual.spectrum, residual.outside, tried.energy, tried.tops)
            best = best_candidate(
                fit, tables, target, codes, tried, atom, used, atom < known, bit_worth
            )
            for column in range(COLUMNS):
                placements[user, atom, column] = tried.placements[best, column]
            for axis in range(3):
                own[atom, axis] = tried.positions[best, axis]
            energy, outside = probe(fit, tables, target, used, own[atom])
            if atom >= known and atom > 0 and energy < requests.least[user]:
                counts[user] = atom
                break
            enter(fit, residual, tables, used, atom, own[atom], outside)
        remove_first_delay(tables, own, counts[user], target)


@compiled
def sort_atoms(
    fit: LeastSquares,
    residual: Residual,
    tables: AtomTables,
    target: Real,
    positions: Int,
    count: int,
) -> None:
    """Enter `count` atoms, each time the one that adds most, and put `positions` in that order."""
    for atom in range(count):
        most, best = -1.0, atom
        for other in range(atom, count):
            added = probe(fit, tables, target, atom, positions[other])[0]
            if added > most:
                most, best = added, other
        for axis in range(3):
            positions[best, axis], positions[atom, axis] = (
                positions[atom, axis],
                positions[best, axis],
            )
        outside = probe(fit, tables, target, atom, positions[atom])[1]
        enter(fit, residual, tables, atom + 1, atom, positions[atom], outside)


@compiled
def remove_first_delay(tables: AtomTables, positions: Int, count: int, target: Real) -> None:
    """Take the first atom's delay off all `count` atoms, and off `target`."""
    rows, delay = complex_lanes(target), positions[0, 0]
    ramp = tables.starts[delay] * math.sqrt(len(rows))
    for subband in range(len(rows)):
        for block in range(rows.shape[1]):
            rows[subband, block] *= ramp
        ramp *= tables.ratios[delay]
    for atom in range(count):
        positions[atom, 0] = (positions[atom, 0] - delay) % tables.periods[0]


@compiled
def best_candidate(
    fit: LeastSquares,
    tables: AtomTables,
    target: Real,
    codes: AtomCodes,
    tried: AtomCandidates,
    atom: int,
    used: int,
    was_placed: bool,
    bit_worth: float,
) -> int:
    """Try the grid's peaks, the atom's old place, and then the best one's neighbours."""
    placements, worth, periods = tried.placements, tried.worth, tables.periods
    best = scored = count = 0
    for seed in range(_PEAKS + was_placed):
        if seed < _PEAKS:
            strength = take_peak(tried.energy, tried.tops, periods, tried.seed)
        else:
            strength = probe(fit, tables, target, used, fit.positions[atom])[0]
            for axis in range(3):
                tried.seed[axis] = fit.positions[atom, axis]
        end = count + (_SOURCES if atom >= _SOURCES else atom + 1)
        share = bit_worth / (strength + TINY)
        cheapest_placements(
            fit.positions, atom, periods, codes, tried.seed, share, placements, worth, count, end
        )
        count = end
    for climb in range(_CLIMBS + 1):
        for index in range(scored, count):
            own = placements[index]
            complete_placement(fit.positions, periods, codes, own, tried.positions[index])
            added = probe(fit, tables, target, used, tried.positions[index])[0]
            stays = atom > 0 and own[MOVE] % FAR == 0
            worth[index] = -np.inf if stays else added - bit_worth * own[BITS]
            best = index if worth[index] > worth[best] else best
        if best < scored or climb == _CLIMBS:
            break
        scored = count
        for way in range(6):
            if periods[way // 2] > 1:
                for column in range(BITS):
                    placements[count, column] = placements[best, column]
                placements[count, way // 2] += way % 2 * 2 - 1
                count += 1
    return best


@compiled
def map_energy(spectrum: Real, outside: Real, energy: Real, tops: Real) -> None:
    """Fill the `energy` that each coarse atom would add, and its `tops` at each delay."""
    values, powers, added = complex_lanes(spectrum), real_lanes(outside), real_lanes(energy)
    delays, blocks = added.shape
    gains = values.shape[1] // blocks
    for delay in range(delays):
        most = splat(0.0)
        for block in range(blocks):
            summed = splat(0.0)
            for gain in range(gains):
                summed += lanes.abs2(values[delay, gain * blocks + block])
            added[delay, block] = summed = summed / (abs(powers[delay, block]) + _LEAST_OUTSIDE)
            most = lanes.maximum(summed, most)
        tops[delay] = lanes.largest(most)


@compiled
def strongest_beam(energy: Real) -> int:
    """The first place of the highest of `energy`, lanes [block]."""
    blocks, most, beam = real_lanes(energy), -1.0, 0
    for block in range(len(blocks)):
        top = lanes.largest(blocks[block])
        if top > most:
            most, beam = top, block * LANES + lanes.first(blocks[block] == top) % LANES
    return beam


@compiled
def take_peak(energy: Real, tops: Real, periods: Int, seed: Real) -> float:
    """Put the best coarse atom in `seed`, refined by a parabola, and rule out its delay."""
    delay, delays = 0, len(tops)
    for other in range(delays):
        delay = other if tops[other] > tops[delay] else delay
    beam, rows = strongest_beam(energy[delay]), (periods[2] + COARSE - 1) // COARSE
    centre, top = (delay, beam // rows, beam % rows), energy[delay, beam // LANES, beam % LANES]
    for axis in range(3):
        size, slope, bend = (periods[axis] + COARSE - 1) // COARSE, 0.0, 2.0 * top
        for side in range(-1, 2, 2):
            moved = (centre[axis] + side) % size - centre[axis]
            other = beam + moved * (0, rows, 1)[axis]
            beside = energy[delay + moved * (axis == 0), other // LANES, other % LANES]
            slope, bend = slope + side * beside, bend - beside
        # The peak lies within half a step of the best point.
        shift = 0.5 * slope / (bend if bend > abs(slope) else abs(slope) + TINY)
        seed[axis] = COARSE * (centre[axis] + shift)
    for other in range(delay - 1, delay + 2):
        tops[other % delays] = -1
    return float(top)


@compiled
def cheapest_placements(
    positions: Int,
    atom: int,
    periods: Int,
    codes: AtomCodes,
    seed: Real,
    bit_worth: float,
    placements: Int,
    losses: Real,
    start: int,
    end: int,
) -> None:
    """Fill `placements` from `start` to `end` with the cheapest ways to code `seed` for `atom`.

    The loss is the share of its energy that rounding takes, plus `bit_worth` for each bit.
    """
    for index in range(start, end):
        losses[index] = np.inf
    for source in range(atom + 1):
        far = source == atom
        parent = 0 if far else source
        options = (
            _nearest_offset(positions[parent], periods, codes, seed, 0),
            _nearest_offset(positions[parent], periods, codes, seed, 1),
            _nearest_offset(positions[parent], periods, codes, seed, 2),
        )
        least, cheapest = np.inf, 0
        for move in range(int(atom > 0), FAR):
            kind, loss = _kind(codes.first, move + FAR * far), 0.0
            bits = codes.moves[move + FAR * far] + (not far) * codes.parents[parent]
            for axis in range(3):
                offset, if_still, if_moved = options[axis]
                loss += if_moved if move >> axis & 1 else if_still
                bits += (move >> axis & 1) * codes.offsets[kind, axis, offset]
            if loss + bit_worth * bits < least:
                least, cheapest = loss + bit_worth * bits, move
        worst = start
        for index in range(start, end):
            worst = index if losses[index] > losses[worst] else worst
        if least < losses[worst]:
            losses[worst] = least
            placements[worst, PARENT] = parent
            placements[worst, MOVE] = FAR * far
            for axis in range(3):
                placements[worst, axis] = options[axis][0] * (cheapest >> axis & 1)


@compiled
def _nearest_offset(
    parent: Int, periods: Int, codes: AtomCodes, seed: Real, axis: int
) -> tuple[int, float, float]:
    """The offset other than 0 that comes nearest to `seed`, and the loss without and with it."""
    period, step = periods[axis], _step(codes, axis)
    apart = seed[axis] - (0 if codes.first else parent[axis])
    apart -= period * np.rint(apart / period)
    if period == 1:
        return 0, _CURVATURE * apart**2, np.inf
    offset = int(np.rint(apart / step)) or (1 if apart > 0 else -1)
    missed = apart - offset * step
    return (
        offset if offset > 0 else offset + period // step,
        _CURVATURE * apart**2,
        _CURVATURE * missed**2,
    )


@compiled
def _step(codes: AtomCodes, axis: int) -> int:
    """The first atom's delay is not sent, so it may lie anywhere."""
    return 1 if codes.first and axis == 0 else int(codes.steps[axis])


@compiled
def _kind(first: bool, move: int) -> int:
    """The place in KINDS."""
    return 0 if first else 3 if move & FAR else 1 + (move & 1)


@compiled
def complete_placement(
    positions: Int, periods: Int, codes: AtomCodes, placement: Int, position: Int
) -> None:
    """Work out a `placement`'s move and bits, and its `position`, from its parent and offsets."""
    move, parent = placement[MOVE] & FAR, placement[PARENT]
    for axis in range(3):
        period, step = periods[axis], _step(codes, axis)
        place = placement[axis] * step
        if place < 0 or place >= period:
            place %= period
            placement[axis] = place // step
        move += (place > 0) << axis
        place += 0 if codes.first else positions[parent, axis]
        position[axis] = place - period * (place >= period)
    bits = codes.moves[move] + (0 if move & FAR else codes.parents[parent])
    for axis in range(3):
        bits += codes.offsets[_kind(codes.first, move), axis, placement[axis]]
    placement[MOVE], placement[BITS] = move, bits


def placement_bits(costs: PlaceCosts, placements: Int, precision: Int) -> Int:
    """[header, user, atom]: the bits of `placements` [user, atom, COLUMNS] after each header."""
    atoms, moves = np.arange(placements.shape[1]), placements[..., MOVE]
    far = moves >= FAR
    kinds = np.where(far, 3, 1 + moves % 2) * (atoms > 0)
    tiers = costs.tiers[precision]
    offsets = costs.offsets[
        :, tiers[..., None], kinds[..., None], np.arange(3), placements[..., :3]
    ]
    parents = costs.parents[atoms, placements[..., PARENT]] * ~far
    bits: Int = costs.moves[:, atoms, moves] + parents + offsets.sum(axis=-1)
    return bits
