"""The atoms that are worth adding or moving, judged on what the present ones cannot hold."""

from typing import NamedTuple

import numpy as np

from fddsim.base import lanes
from fddsim.base.compiled import compiled
from fddsim.base.lanes import complex_lanes, real_lanes, splat
from fddsim.phy.vectors import Int, Real
from fddsim.schemes.sdp.encoder.fitting import (
    Atoms,
    AtomTables,
    beam_at,
    correlate_slopes,
    load_atoms,
)
from fddsim.schemes.sdp.encoder.grid import COARSE, GridMatrices, grid_energies, to_grid
from fddsim.schemes.sdp.encoder.pursuit import strongest_beam
from fddsim.schemes.sdt.codebook.motion import STRIDE, WAYS
from fddsim.schemes.sdt.encoder.alignment import Targets, TrackedAtoms

_REACH = 2
"""A new atom is tried at so many places to each side of the coarse grid's peak, on each axis. The
fields have two to four places to a step of that grid."""


class Proposals(NamedTuple):
    """Each user's events, best first. An unused entry has an energy of 0 or a move of -1."""

    energies: Real  # [user, new atom]
    fields: Int  # [user, new atom, axis]
    moves: Int  # [user, move]


@compiled
def propose_atoms(
    rests: Real,
    most: Int,
    least: Real,
    tables: AtomTables,
    grid: GridMatrices,
    place_bits: Int,
    on_beams: Real,
    spectrum: Real,
    energies: Real,
    delayed: Real,
    proposals: Proposals,
) -> None:
    """Find by matching pursuit up to `most` [user] atoms that each take over `least` from `rests`.

    The rests are used up. `energies` [delay, block] and `delayed` [block] are work space.
    """
    coarse, periods = real_lanes(energies), tables.periods
    rows = (periods[2] + COARSE - 1) // COARSE
    for user in range(len(rests)):
        for found in range(most[user]):
            to_grid(rests[user], grid, on_beams, spectrum)
            grid_energies(complex_lanes(spectrum), 0, spectrum.shape[1] // coarse.shape[1], coarse)
            top, delay = -1.0, 0
            for other in range(len(coarse)):
                for block in range(coarse.shape[1]):
                    if lanes.largest(coarse[other, block]) > top:
                        top, delay = lanes.largest(coarse[other, block]), other
            # Between the points of the grid an atom can take up to twice as much.
            if 2 * top <= least[user]:
                break
            beam, fields = strongest_beam(energies[delay]), proposals.fields[user, found]
            for axis in range(3):
                place = (delay, beam // rows, beam % rows)[axis] * COARSE
                fields[axis] = int(np.rint((place << place_bits[axis]) / periods[axis]))
            energy = refine_fields(rests[user], tables, place_bits, delayed, fields)
            if energy <= least[user]:
                break
            proposals.energies[user, found] = energy
            subtract_atom(rests[user], tables, place_bits, delayed, fields)


@compiled
def place_of(field: int, axis: int, periods: Int, place_bits: Int) -> int:
    """The lattice place that a new atom's `field` stands for. The field wraps around."""
    return int(field % (1 << place_bits[axis]) * periods[axis] >> place_bits[axis])


@compiled
def _at_delay(rest: Real, tables: AtomTables, delay: int, delayed: Real) -> None:
    """Fill `delayed` [block] with the inner product of `rest` with one ramp over the subbands."""
    rows, out = complex_lanes(rest), complex_lanes(delayed)
    for block in range(len(out)):
        summed, ramp = splat(0j), tables.starts[delay]
        for subband in range(len(rows)):
            summed, ramp = summed + ramp * rows[subband, block], ramp * tables.ratios[delay]
        out[block] = summed


@compiled
def _on_beam(delayed: Real, tables: AtomTables, column: int, row: int, gain: int) -> complex:
    blocks, products = tables.columns.shape[1], splat(0j)
    for block in range(blocks):
        products += (
            beam_at(tables, column, row, block) * complex_lanes(delayed)[gain * blocks + block]
        )
    return complex(lanes.total(products))


@compiled
def refine_fields(
    rest: Real, tables: AtomTables, place_bits: Int, delayed: Real, fields: Int
) -> float:
    """Move `fields` [axis] to the nearby atom that takes most from `rest`, and give that energy."""
    periods, best, most = tables.periods, (0, 0, 0), -1.0
    a = _REACH * (place_bits[0] > 0)
    b = _REACH * (place_bits[1] > 0)
    c = _REACH * (place_bits[2] > 0)
    for delay in range(fields[0] - a, fields[0] + a + 1):
        _at_delay(rest, tables, place_of(delay, 0, periods, place_bits), delayed)
        for column in range(fields[1] - b, fields[1] + b + 1):
            for row in range(fields[2] - c, fields[2] + c + 1):
                x = place_of(column, 1, periods, place_bits)
                y = place_of(row, 2, periods, place_bits)
                energy = 0.0
                for gain in range(len(delayed) // tables.columns.shape[1]):
                    inner = _on_beam(delayed, tables, x, y, gain)
                    energy += inner.real**2 + inner.imag**2
                if energy > most:
                    best, most = (delay, column, row), energy
    for axis in range(3):
        fields[axis] = best[axis] % (1 << place_bits[axis])
    return most


@compiled
def subtract_atom(
    rest: Real, tables: AtomTables, place_bits: Int, delayed: Real, fields: Int
) -> None:
    """Take from `rest` its part along the atom that `fields` name."""
    rows, periods, blocks = complex_lanes(rest), tables.periods, tables.columns.shape[1]
    delay = place_of(fields[0], 0, periods, place_bits)
    column = place_of(fields[1], 1, periods, place_bits)
    row = place_of(fields[2], 2, periods, place_bits)
    _at_delay(rest, tables, delay, delayed)
    for gain in range(len(delayed) // blocks):
        inner = _on_beam(delayed, tables, column, row, gain)
        for block in range(blocks):
            wave = inner * beam_at(tables, column, row, block).conjugate()
            ramp = tables.starts[delay]
            for subband in range(len(rows)):
                rows[subband, gain * blocks + block] -= ramp.conjugate() * wave
                ramp *= tables.ratios[delay]


@compiled
def propose_moves(
    targets: Targets,
    tracked: TrackedAtoms,
    least: Real,
    tables: AtomTables,
    curvatures: Real,
    atoms: Atoms,
    moves: Int,
) -> None:
    """Fill `moves` [user, move] with those that take most, and over `least`, from the rests.

    What a move takes is foreseen from the slope of the error and the atom's `curvatures` [axis].
    """
    for user in range(len(moves)):
        count, gains, slopes = tracked.counts[user], targets.gains[user], atoms.parts
        load_atoms(tables, tracked.positions[user], count, atoms)
        correlate_slopes(tables, atoms, count, targets.rests[user])
        for axis in range(3):
            for atom in range(count):
                slope = power = 0.0
                for part in range(gains.shape[1]):
                    slope += gains[atom, part] * slopes[1 + axis, atom, part]
                    power += gains[atom, part] ** 2
                worth = 2 * STRIDE * abs(slope) - STRIDE**2 * curvatures[axis] * power
                slopes[1 + axis, atom, 0], slopes[1 + axis, atom, 1] = worth, slope
        for place in range(moves.shape[1]):
            most, move = least[user], -1
            for axis in range(3):
                for atom in range(count):
                    if slopes[1 + axis, atom, 0] > most:
                        most = slopes[1 + axis, atom, 0]
                        move = WAYS * atom + 2 * axis + (slopes[1 + axis, atom, 1] > 0)
            moves[user, place] = move
            if move >= 0:
                slopes[1 + move % WAYS // 2, move // WAYS, 0] = -np.inf
