"""Fitting gains to given atoms, where each subband's phase and scale are free.

A channel here is complex lanes [subband, block]. Its blocks run over the gains, of which an atom
has one for each polarisation of each layer, and within each over the elements. A batch has `counts`
[user] atoms at `positions` [user, atom, axis], and real `gains` [user, atom, part].
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from fddsim.base import lanes
from fddsim.base.compiled import PerThread, compiled
from fddsim.base.lanes import LANES, Lanes, complex_lanes, real_lanes, splat, zero_lanes
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.sdp.codebook.atoms import Lattice, fill_gram, invert_factor, multiply

TINY = 1e-30
"""Keeps a quotient finite, and is far below any power that matters."""

_MOMENTUM = 0.8
"""Of the gradient steps in `refit`. With it, two steps do about as much as three plain ones."""


class AtomTables(NamedTuple):
    """The lattice's `Geometry`, with the conjugate beams in lanes."""

    periods: Int
    overlaps: Real
    starts: Complex
    """[place]: along the delay."""
    ratios: Complex
    columns: Real
    """Complex lanes [place, block]: one factor of the beam on all elements."""
    rows: Real
    """The other factor."""
    rates: Real
    """Lanes [column or row, block]: how fast each element's phase moves with the place."""


class Atoms(NamedTuple):
    """One user's atoms, and the space to work on them."""

    ramps: Complex
    """[atom, subband], conjugated."""
    beams: Real
    """Complex lanes [atom, block], conjugated."""
    matrix: Real
    """[atom, atom]: the Gram matrix, or the inverse of its Cholesky factor."""
    parts: Real
    """[4, atom, part]"""


class Fitter:
    """Moves batches of channels to and from the gains of up to `most` atoms."""

    def __init__(self, lattice: Lattice, most: int, gains: int) -> None:
        (self._subbands, columns, rows), shape = lattice.sizes, lattice.geometry
        self._elements, self._gains = columns * rows, gains
        along, up = (
            lattice.ramps(axis, np.arange(lattice.periods[axis])).conj() for axis in (1, 2)
        )
        rates = np.indices((columns, rows)).reshape(2, -1).T * 2 + 1 - [columns, rows]
        self.tables = AtomTables(
            shape.periods,
            shape.overlaps,
            shape.starts[0],
            shape.ratios[0],
            lanes.to_lanes(along.astype(np.complex64).repeat(rows, axis=1)),
            lanes.to_lanes(np.tile(up.astype(np.complex64), columns)),
            lanes.to_lanes(-np.pi * (rates / shape.periods[1:]).T),
        )
        self.work = PerThread(partial(self._work_space, most))

    def _work_space(self, most: int) -> Atoms:
        return Atoms(
            np.zeros((most, self._subbands), np.complex64),
            zero_lanes(most, lanes.blocks_for(self._elements), 2),
            np.zeros((most, most)),
            np.zeros((4, most, 2 * self._gains)),
        )

    def to_lanes(self, channels: Complex) -> Real:
        """`channels` [user, subband, ..., antenna] as [user, subband, block]."""
        shape = len(channels), self._subbands, -1
        return lanes.to_lanes(channels.reshape(*shape, self._elements)).reshape(*shape, 2, LANES)

    def from_lanes(self, channels: Real, layers: int) -> Complex:
        """The inverse, as [user, subband, layer, antenna] in double precision."""
        blocks = channels.reshape(-1, lanes.blocks_for(self._elements), 2, LANES)
        values = lanes.from_complex_lanes(blocks, self._elements).astype(complex)
        return values.reshape(len(channels), self._subbands, layers, -1)

    def channels(self, positions: Int, counts: Int, gains: Real, orthonormal: bool) -> Real:
        """The channels that `gains` give on the atoms, or on the `orthonormal` vectors."""
        blocks = self._gains * lanes.blocks_for(self._elements)
        result = zero_lanes(len(counts), self._subbands, blocks, 2)
        synthesise(self.tables, positions, counts, gains, orthonormal, self.work(), result)
        return result

    def refit(
        self, channels: Real, targets: Real, positions: Int, counts: Int, rounds: Int
    ) -> Real:
        """The gains of `targets` on the orthonormalised atoms, after `rounds` [user] of `refit`."""
        gains = np.zeros((*positions.shape[:2], 2 * self._gains))
        work = self.work(), np.empty(self._subbands, complex)
        refit(channels, targets, self.tables, positions, counts, rounds, *work, gains)
        return gains


@compiled
def beam_at(tables: AtomTables, column: int, row: int, block: int) -> Lanes:
    """One block of the conjugate beam at these places."""
    return complex_lanes(tables.columns)[column, block] * complex_lanes(tables.rows)[row, block]


@compiled
def load_atoms(tables: AtomTables, positions: Int, count: int, atoms: Atoms) -> None:
    """Fill the ramps, beams and Gram matrix of `count` atoms at `positions` [atom, axis]."""
    beams = complex_lanes(atoms.beams)
    for atom in range(count):
        entry, ratio = tables.starts[positions[atom, 0]], tables.ratios[positions[atom, 0]]
        for subband in range(atoms.ramps.shape[1]):
            atoms.ramps[atom, subband], entry = entry, entry * ratio
        for block in range(beams.shape[1]):
            beams[atom, block] = beam_at(tables, positions[atom, 1], positions[atom, 2], block)
    fill_gram(tables.overlaps, tables.periods, positions, count, atoms.matrix)


@compiled
def correlate(ramps: Complex, beams: Real, count: int, channel: Real, inner: Real) -> None:
    """Fill `inner` [atom, part] with the inner products of `count` atoms with `channel`."""
    rows, spatial = complex_lanes(channel), complex_lanes(beams)
    blocks = spatial.shape[1]
    for atom in range(count):
        for gain in range(inner.shape[1] // 2):
            products = splat(0j)
            for block in range(blocks):
                delayed = splat(0j)
                for subband in range(len(rows)):
                    delayed += ramps[atom, subband] * rows[subband, gain * blocks + block]
                products += delayed * spatial[atom, block]
            product = lanes.total(products)
            inner[atom, 2 * gain], inner[atom, 2 * gain + 1] = product.real, product.imag


@compiled
def correlate_slopes(tables: AtomTables, atoms: Atoms, count: int, channel: Real) -> None:
    """Fill `atoms.parts` with `correlate`'s result, and then with its slope along each axis."""
    rows = complex_lanes(channel)
    spatial = complex_lanes(atoms.beams)
    rates = real_lanes(tables.rates)
    blocks, inner = spatial.shape[1], atoms.parts
    for atom in range(count):
        for gain in range(inner.shape[2] // 2):
            plain = later = along = up = splat(0j)
            for block in range(blocks):
                delayed = weighted = splat(0j)
                for subband in range(len(rows)):
                    term = atoms.ramps[atom, subband] * rows[subband, gain * blocks + block]
                    delayed = delayed + term
                    weighted = weighted + (2 * subband + 1 - len(rows)) * term
                delayed *= spatial[atom, block]
                plain, later = plain + delayed, later + weighted * spatial[atom, block]
                along, up = along + rates[0, block] * delayed, up + rates[1, block] * delayed
            for kind in range(4):
                products = (
                    later * (np.pi / tables.periods[0]) if kind == 1 else along if kind == 2 else up
                )
                product = lanes.total(1j * products if kind else plain)
                inner[kind, atom, 2 * gain] = product.real
                inner[kind, atom, 2 * gain + 1] = product.imag


@compiled
def superpose(ramps: Complex, beams: Real, count: int, weights: Real, channel: Real) -> None:
    """Fill `channel` with the sum of `count` atoms by their `weights` [atom, part]."""
    rows, spatial = complex_lanes(channel), complex_lanes(beams)
    blocks = spatial.shape[1]
    for gain in range(weights.shape[1] // 2):
        for block in range(blocks):
            for subband in range(len(rows)):
                rows[subband, gain * blocks + block] = splat(0j)
            for atom in range(count):
                weight = complex(weights[atom, 2 * gain], weights[atom, 2 * gain + 1])
                wave = weight * spatial[atom, block].conjugate()
                for subband in range(len(rows)):
                    rows[subband, gain * blocks + block] += (
                        splat(ramps[atom, subband]).conjugate() * wave
                    )


@compiled
def inner_product(one: Lanes, start: int, other: Lanes, other_start: int, blocks: int) -> complex:
    """The sum of conj(one) * other over so many `blocks` of two rows, each from its start."""
    products = splat(0j)
    for block in range(blocks):
        products += one[start + block].conjugate() * other[other_start + block]
    return complex(lanes.total(products))


@compiled
def synthesise(
    tables: AtomTables,
    positions: Int,
    counts: Int,
    gains: Real,
    orthonormal: bool,
    atoms: Atoms,
    channels: Real,
) -> None:
    """The kernel of `Fitter.channels`."""
    for user in range(len(counts)):
        count, weights = counts[user], gains[user]
        load_atoms(tables, positions[user], count, atoms)
        if orthonormal:
            invert_factor(atoms.matrix, count)
            multiply(atoms.matrix, True, count, weights, atoms.parts[0])
            weights = atoms.parts[0]
        superpose(atoms.ramps, atoms.beams, count, weights, channels[user])


@compiled
def refit(
    channels: Real,
    targets: Real,
    tables: AtomTables,
    positions: Int,
    counts: Int,
    rounds: Int,
    atoms: Atoms,
    pulls: Complex,
    gains: Real,
) -> None:
    """Improve one layer's `targets` for the atoms, in place, and fill their `gains`.

    Distortion is not a squared error, so each round takes a gradient step on the sum of the
    subbands' squared cosines, with momentum. Least squares on the result takes the same step.
    """
    spare, latest, ahead = atoms.parts[0], atoms.parts[1], atoms.parts[2]
    for user in range(len(counts)):
        count, own = counts[user], gains[user]
        load_atoms(tables, positions[user], count, atoms)
        invert_factor(atoms.matrix, count)
        for done in range(rounds[user] + 1):
            if done:
                multiply(atoms.matrix, True, count, ahead, spare)
                superpose(atoms.ramps, atoms.beams, count, spare, targets[user])
                ascend(complex_lanes(channels[user]), complex_lanes(targets[user]), pulls)
            correlate(atoms.ramps, atoms.beams, count, targets[user], spare)
            multiply(atoms.matrix, False, count, spare, latest)
            for atom in range(count):
                for part in range(own.shape[1]):
                    change = latest[atom, part] - own[atom, part] if done else 0.0
                    own[atom, part] = latest[atom, part]
                    ahead[atom, part] = latest[atom, part] + _MOMENTUM * change


@compiled
def ascend(channel: Lanes, fit: Lanes, pulls: Complex) -> None:
    """Move one layer's `fit` towards `channel` by a gradient step. `pulls` is work space."""
    (subbands, blocks), mean = channel.shape, TINY
    for subband in range(subbands):
        power = inner_product(fit[subband], 0, fit[subband], 0, blocks).real + TINY
        pulls[subband] = pull = inner_product(channel[subband], 0, fit[subband], 0, blocks) * (
            1 / power
        )
        mean += (pull.real**2 + pull.imag**2) / subbands
    for subband in range(subbands):
        pull = pulls[subband]
        weight = pull.real**2 + pull.imag**2
        # A subband with a weak fit has a steep slope, and a full step would overshoot there.
        rate = 1 / (mean if mean > weight / 2 else weight / 2)
        for block in range(blocks):
            pulled = pull * rate * channel[subband, block]
            fit[subband, block] = (1 - weight * rate) * fit[subband, block] + pulled


@compiled
def distortions(channels: Real, fits: Real, missed: Real) -> None:
    """Fill `missed` [user] with the sum over the subbands of one layer's 1 - squared cosine."""
    true, found = complex_lanes(channels), complex_lanes(fits)
    users, subbands, blocks = true.shape
    for user in range(users):
        missed[user] = subbands
        for subband in range(subbands):
            fit = found[user, subband]
            inner = inner_product(true[user, subband], 0, fit, 0, blocks)
            missed[user] -= (inner.real**2 + inner.imag**2) / (
                inner_product(fit, 0, fit, 0, blocks).real + TINY
            )
