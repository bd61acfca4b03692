"""The sets of beams that the Type II encoders go on to try."""

from typing import NamedTuple

import numpy as np

from fddsim.base import lanes
from fddsim.base.compiled import compiled
from fddsim.base.lanes import LANES, Lanes, complex_lanes, real_lanes, splat, where, zero_lanes
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.nr.codebook.beams import BeamGrid, BeamSelection
from fddsim.schemes.nr.encoder.base import NEGLIGIBLE, TIE, project, rank_highest

_SPREAD_LOSS = 0.1
"""The share of the power that is reckoned lost when it is spread thinly over the beams."""


class BeamSets(NamedTuple):
    """`rotations` [user, set] with their rising `beams` [user, set, L]."""

    rotations: Int
    beams: Int


class BeamPowers:
    """The wideband power on every beam of a grid. Each of its up to 16 rotations has a lane."""

    def __init__(self, grid: BeamGrid) -> None:
        # A beam's power depends on the covariance only through its sums at each lag of the array.
        size = grid.n1 * grid.n2
        column, row = np.divmod(np.arange(size), grid.n2)
        spot = 2 * grid.n2 * column + row
        lags = np.subtract.outer(spot, spot).ravel()
        by_lag = lags.argsort(kind="stable")[np.count_nonzero(lags < 0) :]
        self._pairs = np.column_stack(np.divmod(by_lag, size))
        self._starts = np.append(np.unique(lags[by_lag], return_index=True)[1], len(by_lag))
        first, second = self._pairs[self._starts[:-1]].T
        beams = grid.beams[grid.bases]
        weights = beams[..., first].conj() * beams[..., second] * (1 + (first != second))
        self._weights = lanes.to_lanes(weights.T)[:, :, 0]

    def of(self, target: Real) -> Real:
        """[user, beam, rotation in LANES]: the power of `target` [user, layer, port, block]."""
        powers = zero_lanes(len(target), self._weights.shape[1])
        halves = target.reshape(len(target), -1, powers.shape[1], *target.shape[3:])
        beam_powers(halves, self._pairs, self._starts, self._weights, powers)
        return powers


class Shortlist:
    """Ranks sets of L orthogonal beams by the power that they capture.

    Each rotation offers its L strongest beams, and the same with the weakest of them swapped for
    the next. Of two sets that capture the same, the one that gathers it in fewer beams quantises
    better. That is only an estimate, so several sets are kept.
    """

    def __init__(self, selection: BeamSelection) -> None:
        self._conjugates = selection.bases.conj().astype(np.complex64)
        self._count = selection.count
        self._rotations, size, _ = selection.bases.shape
        self._swaps = 1 + (selection.count < size)
        self._powers = BeamPowers(selection.grid)

    def powers(self, target: Real) -> Real:
        """[user, beam, rotation in LANES]: the power of `target` [user, layer, port, block]."""
        return self._powers.of(target)

    def best_sets(self, target: Real, count: int) -> BeamSets:
        """The best `count` sets, or all there are, for `target` [user, layer, port, block]."""
        offered = self._rotations * self._swaps
        shape = len(target), min(count, offered)
        sets = BeamSets(np.empty(shape, np.int64), np.empty((*shape, self._count), np.int64))
        strongest = np.empty((2, self._count + self._swaps - 1, LANES), np.float32)
        choose_sets(self.powers(target), strongest, np.empty(offered, np.float32), *sets)
        return sets

    def project(self, target: Real, sets: BeamSets) -> Real:
        """The coefficients of `target` on each set: complex lanes [user, set, layer, 2L, block]."""
        shape = *sets.rotations.shape, target.shape[1], 2 * self._count, target.shape[3]
        coefficients = zero_lanes(*shape, 2)
        project_on_sets(target, self._conjugates, *sets, coefficients)
        return coefficients


@compiled
def beam_powers(halves: Real, pairs: Int, starts: Int, weights: Real, powers: Real) -> None:
    """Add the power of `halves` [user, layer and polarisation, element, block] to `powers`.

    `pairs` [pair, 2] lists pairs of elements, with those of each lag from `starts` [lag] on.
    `weights` [lag, beam] is what a lag's covariance gives to each beam's power.
    """
    samples, by_lag, out = complex_lanes(halves), complex_lanes(weights), real_lanes(powers)
    users, rows, _, blocks = samples.shape
    for user in range(users):
        for lag in range(len(starts) - 1):
            products = splat(0j)
            for number in range(rows * blocks):
                own, block = samples[user, number % rows], number // rows
                for pair in range(starts[lag], starts[lag + 1]):
                    products += own[pairs[pair, 0], block].conjugate() * own[pairs[pair, 1], block]
            covariance = lanes.total(products)
            for beam in range(out.shape[1]):
                out[user, beam] += (covariance * by_lag[lag, beam].conjugate()).real


@compiled
def take_strongest(powers: Lanes, strongest: Lanes) -> None:
    """Move the highest `powers` [beam] of each lane to `strongest` [power or beam, place]."""
    highest = splat(NEGLIGIBLE)
    for beam in range(len(powers)):
        highest = lanes.maximum(highest, powers[beam])
    for place in range(strongest.shape[1]):
        held, chosen = splat(-1.0) - highest, splat(0.0)
        for beam in range(len(powers)):
            better = powers[beam] > held + 2 * TIE * highest
            held, chosen = where(better, powers[beam], held), where(better, beam, chosen)
        strongest[0, place], strongest[1, place] = held, chosen
        for beam in range(len(powers)):
            powers[beam] = where(chosen == beam, -np.inf, powers[beam])


@compiled
def choose_sets(powers: Real, strongest: Real, scores: Real, rotations: Int, beams: Int) -> None:
    """Fill `rotations` and `beams` from `powers` [user, beam, rotation], which are used up.

    `strongest` and `scores` [rotation * swap] are work space.
    """
    users, sets, count = beams.shape
    swaps = strongest.shape[1] - count + 1
    for user in range(users):
        take_strongest(real_lanes(powers[user]), real_lanes(strongest))
        for offer in range(len(scores)):
            captured = squares = 0.0
            for place in range(count):
                held = strongest[0, place + offer % swaps * (place == count - 1), offer // swaps]
                captured, squares = captured + held, squares + held * held
            scores[offer] = captured - _SPREAD_LOSS * (captured - squares / (captured + NEGLIGIBLE))
        rank_highest(scores, rotations[user])
        for one in range(sets):
            rotation, swap = divmod(rotations[user, one], swaps)
            rotations[user, one], rising = rotation, beams[user, one]
            for place in range(count):
                beam, at = int(strongest[1, place + swap * (place == count - 1), rotation]), place
                while at > 0 and rising[at - 1] > beam:
                    rising[at] = rising[at - 1]
                    at -= 1
                rising[at] = beam


@compiled
def project_on_sets(
    target: Real, conjugates: Complex, rotations: Int, beams: Int, coefficients: Real
) -> None:
    """Fill `coefficients`, given the `conjugates` [rotation, beam, element] of the beams."""
    channels, out = complex_lanes(target), complex_lanes(coefficients)
    users, sets, layers, size, blocks = out.shape
    for number in range(users * sets * layers):
        user, one, layer = number // (sets * layers), number // layers % sets, number % layers
        own = out[user, one, layer]
        for i in range(size // 2):
            beam = conjugates[rotations[user, one], beams[user, one, i]]
            for block in range(blocks):
                own[i, block], own[size // 2 + i, block] = project(
                    channels[user, layer], beam, block
                )
