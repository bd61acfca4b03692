"""The enhanced Type II encoder, with or without a Doppler basis.

A precoder is judged on each subband and interval alone, so its phase and scale there are free, and
a good choice of them makes the coefficients sparse in delay and Doppler shift. The search
alternates between that choice and a fit of the taps. It has three stages:

1. several guesses of the phases compete, on the beams that capture the most power;
2. several sets of beams compete, starting from the winning phases;
3. the winner's taps are quantised, and the phases and scales follow them.

Coefficients are [user, candidate, layer, 2L, interval, part, subband], as in `taps`.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex, Int, Real, squared
from fddsim.schemes.nr.codebook.coefficients import Coefficients
from fddsim.schemes.nr.codebook.etype2 import EnhancedType2Codebook
from fddsim.schemes.nr.encoder.base import NrEncoder, keep_better, leaders, phasors, take, turns
from fddsim.schemes.nr.encoder.shortlist import Shortlist
from fddsim.schemes.nr.encoder.tap_levels import quantise
from fddsim.schemes.nr.encoder.taps import TapChooser

# These were chosen on TR 38.901 UMa and UMi channels. A tuple holds how many candidates are left
# after each round of its stage.
_FOLLOWED_COEFFICIENTS = 5
_DELAY_SHIFTS = (0, 1 / 3, 2 / 3)
_DOPPLER_SHIFTS = (0, 1 / 2)
_PHASE_ROUNDS = (5, 4, 3, 2, 1)
_DOPPLER_PHASE_ROUNDS = (10, 8, 6, 4, 3, 2, 2, 1)
_BEAM_SETS = 4
_BEAM_ROUNDS = (3, 2, 1, 1)
_QUANTISED_ROUNDS = 2
_STEP = np.float32(1.15)
_LONGEST_STEP = np.float32(1.7)

# Channels are at unit norm, so anything below this is zero but for rounding.
_NEGLIGIBLE = np.float32(1e-12)


class Trial(NamedTuple):
    """Candidates under way. `sets` [user, candidate] is the set of beams that each is on.

    The next taps are fitted to `aim`. `scales` [user, candidate, layer, interval, part, subband]
    takes the last fit to the channel, of which it captured `scores` [user, candidate].
    """

    sets: Int
    aim: Real
    scales: Real
    scores: Real


class _Fit(NamedTuple):
    """Each user's score, then the fields of `Coefficients`."""

    score: Real
    i15: Int
    delays: Int
    shifts: Int
    strongest: Int
    weak_k1: Int
    k2: Int
    c: Int


class EnhancedType2Encoder(NrEncoder):
    """Searches phases, beams, delays, shifts and kept coefficients for the final distortion."""

    def __init__(self, codebook: EnhancedType2Codebook) -> None:
        super().__init__(codebook)
        self._codebook = codebook
        self._shortlist = Shortlist(codebook.selection)
        self._chooser = TapChooser(codebook)

    def _search(self, target: Complex) -> list[Values]:
        codebook = self._codebook
        candidates = self._shortlist.candidates(target, _BEAM_SETS)
        projected = self._shortlist.project(target, candidates)
        projected = projected.reshape(*projected.shape[:4], codebook.intervals, -1)
        coefficients = _parts(projected)
        rounds = _PHASE_ROUNDS if codebook.intervals == 1 else _DOPPLER_PHASE_ROUNDS
        guesses = _parts(phasors(_phase_guesses(projected[:, :1])))
        winner = self._compete(coefficients, np.zeros(guesses.shape[1], int), guesses, rounds)
        sets = np.arange(coefficients.shape[1])
        phases = winner.scales.repeat(len(sets), axis=1)
        winner = self._compete(coefficients, sets, phases, _BEAM_ROUNDS)
        fits = [self._quantise(coefficients, winner) for _ in range(_QUANTISED_ROUNDS)]
        chosen = Coefficients(*reduce(keep_better, fits)[1:])
        at = np.arange(len(target)), winner.sets[:, 0]
        return codebook.reports(candidates.rotations[at], candidates.beams[at], chosen)

    def _compete(self, coefficients: Real, sets: Int, phases: Real, rounds: Sequence[int]) -> Trial:
        """Refine unquantised fits on the `sets` [candidate], starting with `phases` removed."""
        aim = np.empty((*phases.shape[:2], *coefficients.shape[2:]), np.float32)
        sets = np.tile(sets, (len(aim), 1))
        trial = Trial(sets, aim, phases, np.empty(sets.shape, np.float32))
        remove_phases(coefficients, trial)
        users = np.arange(len(aim))[:, None]
        for count in rounds:
            model = self._chooser.synthesise(self._chooser.choose(trial.aim), trial.aim.shape)
            descend(coefficients, model, np.empty((2, *aim.shape[4::2]), np.float32), trial)
            if count < trial.sets.shape[1]:
                trial = take(trial, (users, leaders(trial.scores, count)))
        return trial

    def _quantise(self, coefficients: Real, winner: Trial) -> _Fit:
        """A quantised fit. `winner` moves on to the aim of the next."""
        support = self._chooser.choose(winner.aim)
        strongest, shift, delay, second = np.moveaxis(support.peaks, -1, 0)
        levels, support.taps[:] = quantise(support.taps, strongest)
        intervals, _, subbands = winner.aim.shape[-3:]
        model = self._chooser.synthesise(support, winner.aim.shape)
        descend(coefficients, model, np.empty((2, intervals, subbands), np.float32), winner)
        remapped = (support.delays - delay[..., None]) % subbands, (second - shift) % intervals
        i15 = self._chooser.i15[support.window]
        return _Fit(winner.scores[:, 0].copy(), i15, *remapped, strongest, *levels)


@compiled
def remove_phases(coefficients: Real, trial: Trial) -> None:
    """Make each candidate's aim its coefficients, less the phases of its scales."""
    users, candidates, layers, size, intervals, _, subbands = trial.aim.shape
    for fit in range(users * candidates):
        user, one = fit // candidates, fit % candidates
        for layer in range(layers):
            own, aim = coefficients[user, trial.sets[user, one], layer], trial.aim[user, one, layer]
            for s in range(intervals):
                turn = trial.scales[user, one, layer, s]
                for t in range(subbands):
                    length = math.sqrt(turn[0, t] ** 2 + turn[1, t] ** 2)
                    turn[0, t] = turn[0, t] / length if length else 1
                    turn[1, t] = turn[1, t] / length if length else 0
                for i in range(size):
                    for t in range(subbands):
                        real, imag = own[i, s, 0, t], own[i, s, 1, t]
                        aim[i, s, 0, t] = turn[0, t] * real + turn[1, t] * imag
                        aim[i, s, 1, t] = turn[0, t] * imag - turn[1, t] * real


@compiled
def descend(coefficients: Real, model: Real, work: Real, trial: Trial) -> None:
    """Score each candidate's `model` at its best scales, and move its aim on.

    The aim is `model` after a gradient step on the sum of |coefficients - scale * model|^2. The
    step is `_STEP` over the mean curvature, but at most `_LONGEST_STEP` over a subband's own.
    `work` is [2, interval, subband].
    """
    users, candidates, layers, size, intervals, _, subbands = model.shape
    for number in range(users * candidates):
        user, one = number // candidates, number % candidates
        score = np.float32(0)
        for layer in range(layers):
            own, fit = coefficients[user, trial.sets[user, one], layer], model[user, one, layer]
            scale, aim = trial.scales[user, one, layer], trial.aim[user, one, layer]
            typical = np.float32(0)
            for s in range(intervals):
                for t in range(subbands):
                    scale[s, 0, t] = scale[s, 1, t] = 0
                    work[0, s, t] = _NEGLIGIBLE
                for i in range(size):
                    for t in range(subbands):
                        a, b = fit[i, s, 0, t], fit[i, s, 1, t]
                        c, d = own[i, s, 0, t], own[i, s, 1, t]
                        scale[s, 0, t] += a * c + b * d
                        scale[s, 1, t] += a * d - b * c
                        work[0, s, t] += a * a + b * b
                for t in range(subbands):
                    power = work[0, s, t]
                    a, b = scale[s, 0, t] / power, scale[s, 1, t] / power
                    scale[s, 0, t], scale[s, 1, t], work[0, s, t] = a, b, a * a + b * b
                    score += (a * a + b * b) * power
                    typical += a * a + b * b
            typical /= np.float32(intervals * subbands)
            # The aim is at the channel's level, so layers that share a budget stay comparable.
            level, floor = math.sqrt(typical), typical / _STEP + _NEGLIGIBLE
            for s in range(intervals):
                for t in range(subbands):
                    steep = work[0, s, t] / _LONGEST_STEP
                    work[1, s, t] = level / (steep if steep > floor else floor)
                    work[0, s, t] = level - work[1, s, t] * work[0, s, t]
                for i in range(size):
                    for t in range(subbands):
                        stay, step = work[0, s, t], work[1, s, t]
                        a, b = step * scale[s, 0, t], step * scale[s, 1, t]
                        c, d = own[i, s, 0, t], own[i, s, 1, t]
                        real, imag = stay * fit[i, s, 0, t], stay * fit[i, s, 1, t]
                        aim[i, s, 0, t], aim[i, s, 1, t] = (
                            real + a * c + b * d,
                            imag + a * d - b * c,
                        )
        trial.scores[user, one] = score


def _parts(values: Complex) -> Real:
    """`values` [..., subband] as [..., part, subband]."""
    return np.stack([values.real, values.imag], axis=-2)


def _phase_guesses(coefficients: Complex) -> Real:
    """Phases [user, guess, layer, interval, subband] in turns, for `coefficients` [user, 1, ...].

    Some turn each subband and interval to match the one before, and then shift by part of a delay
    step. The others hold one strong coefficient real. Over several intervals, each is also tried
    half a Doppler step off. None depends on the phases that the channel came with.
    """
    intervals, subbands = coefficients.shape[-2:]
    first = coefficients[..., :1, :]
    chain = turns((np.roll(first, 1, axis=-1).conj() * first).sum(axis=3)).cumsum(axis=-1)
    if intervals > 1:
        later = turns((coefficients[..., :-1, :].conj() * coefficients[..., 1:, :]).sum(axis=3))
        chain = np.concatenate([chain, later], axis=3).cumsum(axis=3)
    strong = leaders(squared(coefficients).sum(axis=(4, 5)), _FOLLOWED_COEFFICIENTS)[:, 0]
    users, layers = np.indices(strong.shape[:2])[:, :, None]
    followed = turns(coefficients[users, 0, layers, strong.swapaxes(1, 2)])
    ramp = np.arange(subbands, dtype=np.float32) / subbands
    guesses = np.concatenate([followed, *(chain + shift * ramp for shift in _DELAY_SHIFTS)], axis=1)
    if intervals == 1:
        return guesses
    in_time = np.arange(intervals, dtype=np.float32)[:, None] / intervals
    return np.concatenate([guesses + shift * in_time for shift in _DOPPLER_SHIFTS], axis=1)
