"""The enhanced Type II encoder, with or without a Doppler basis.

A precoder is judged on each subband and interval alone, so its phase and scale there are free, and
a good choice of them makes the coefficients sparse in delay and Doppler shift. The search
alternates between that choice and a fit of the taps. It has three stages:

1. several guesses of the phases compete, on the beams that capture the most power;
2. several sets of beams compete, starting from the winning phases;
3. the winner's taps are quantised, and the phases and scales follow them.

One set's coefficients are complex lanes [layer, 2L, block], as in `taps`.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from fddsim.base import lanes
from fddsim.base.compiled import PerThread, compiled
from fddsim.base.lanes import LANES, Lanes, abs2, complex_lanes, splat, zero_lanes
from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.nr.codebook.coefficients import Coefficients, empty_coefficients
from fddsim.schemes.nr.codebook.etype2 import EnhancedType2Codebook
from fddsim.schemes.nr.encoder.base import (
    NEGLIGIBLE,
    TIE,
    NrEncoder,
    keep_best,
    phase_of,
    rank_highest,
)
from fddsim.schemes.nr.encoder.shortlist import Shortlist
from fddsim.schemes.nr.encoder.tap_levels import quantise
from fddsim.schemes.nr.encoder.taps import (
    FIRST_SHIFT,
    PEAK_BEAM,
    SECOND_SHIFT,
    Support,
    TapRules,
    dft_matrices,
    empty_support,
    keep_taps,
    tap_rules,
    transform,
)

# These trade time against distortion, and were chosen on TR 38.901 UMa and UMi channels.
_FOLLOWED_COEFFICIENTS = 5
"""So many guesses each hold one strong coefficient real."""
_DELAY_SHIFTS, _DOPPLER_SHIFTS = (0, 1 / 3, 2 / 3), (0, 1 / 2)
"""In steps of the DFT: paths lie anywhere between its points."""
_PHASE_ROUNDS, _DOPPLER_PHASE_ROUNDS = (5, 4, 3, 2, 1), (10, 8, 6, 4, 3, 2, 2, 1)
"""The guesses that are left after each round."""
_BEAM_SETS, _BEAM_ROUNDS = 4, (3, 2, 1, 1)
"""The sets that start, and those that are left after each round."""
_QUANTISED_ROUNDS = 2
_STEP, _LONGEST_STEP = 1.15, 1.7
"""Of the gradient descent, over the mean curvature and over a subband's own. From 2 it diverges."""


class Schedule(NamedTuple):
    """What a search tries."""

    ramps: Real
    """Complex lanes [guess, block]: what each guess is turned by."""
    followed: int
    per_shift: int
    """The guesses at each Doppler shift. The first `followed` of them follow one coefficient."""
    left: Int
    """[round]: the trials left after it. 0 and -1 start the second and the third stage."""


class Trials(NamedTuple):
    """One user's fits under way, and the space to improve one in."""

    aims: Real
    """Complex lanes [trial, layer, 2L, block]: what the next taps are fitted to."""
    scales: Real
    """Complex lanes [trial, layer, block]: what takes the last fit to the channel."""
    scores: Real
    """[place]: the power that the last fits captured."""
    order: Int
    """[2, place]: the trials that are left, and work space."""
    spectrum: Real
    model: Real
    taps: Complex
    """[row, 2L]"""


class EnhancedType2Encoder(NrEncoder):
    """Searches phases, beams, delays, shifts and kept coefficients for the final distortion."""

    def __init__(self, codebook: EnhancedType2Codebook) -> None:
        super().__init__(codebook)
        self._codebook = codebook
        self._shortlist = Shortlist(codebook.selection)
        self._taps = TapSearch(codebook)

    def _search(self, target: Real) -> list[Values]:
        sets = self._shortlist.best_sets(target, _BEAM_SETS)
        winners, chosen = self._taps.search(self._shortlist.project(target, sets))
        at = np.arange(len(target)), winners
        return self._codebook.reports(sets.rotations[at], sets.beams[at], chosen)


class TapSearch:
    """The three stages, on coefficients from any sets of beams."""

    def __init__(self, codebook: EnhancedType2Codebook) -> None:
        self._schedule = _schedule(codebook)
        self._rules = tap_rules(codebook)
        self._matrices = dft_matrices(codebook.intervals, codebook.subbands)
        count = codebook.bases[codebook.layers].count
        self._sizes = codebook.layers, count, codebook.vectors, codebook.size
        self._work = PerThread(partial(_work_space, codebook, len(self._schedule.ramps)))

    def search(self, coefficients: Real) -> tuple[Int, Coefficients]:
        """Each user's best set and indices, for `coefficients` [user, set, layer, 2L, block]."""
        users = len(coefficients)
        winners, rounds = np.empty(users, np.int64), np.empty((users, _QUANTISED_ROUNDS))
        chosen = empty_coefficients(rounds.size, *self._sizes)
        fixed = self._schedule, self._rules, *self._matrices
        search_taps(coefficients, *fixed, *self._work(), winners, rounds, chosen)
        best = (rounds * (1 + TIE) >= rounds.max(axis=1, keepdims=True)).argmax(axis=1)
        best += np.arange(0, rounds.size, _QUANTISED_ROUNDS)
        return winners, Coefficients(*(field.take(best, axis=0) for field in chosen))


def _schedule(codebook: EnhancedType2Codebook) -> Schedule:
    intervals, subbands = codebook.intervals, codebook.subbands
    followed = min(_FOLLOWED_COEFFICIENTS, codebook.size)
    in_delay = np.outer([0] * followed + [*_DELAY_SHIFTS], np.arange(subbands) / subbands)
    in_time = np.outer(_DOPPLER_SHIFTS[:intervals], np.arange(intervals) / intervals)
    ramps = lanes.to_lanes(np.exp(2j * np.pi * (in_time[:, None, :, None] + in_delay[:, None])))
    rounds = _PHASE_ROUNDS if intervals == 1 else _DOPPLER_PHASE_ROUNDS
    left = np.array([*rounds, 0, *_BEAM_ROUNDS, *[-1] * _QUANTISED_ROUNDS])
    ramps = ramps.reshape(len(in_time) * len(in_delay), -1, 2, LANES)
    return Schedule(ramps, followed, len(in_delay), left)


def _work_space(codebook: EnhancedType2Codebook, guesses: int) -> tuple[Trials, Support]:
    support, most = empty_support(codebook), max(guesses, codebook.size, _BEAM_SETS)
    layers, size, blocks, _ = support.powers.shape
    trials = Trials(
        zero_lanes(most, layers, size, blocks, 2),
        zero_lanes(most, layers, blocks, 2),
        np.zeros(most, np.float32),
        np.zeros((2, most), np.int64),
        zero_lanes(layers, size, blocks, 2),
        zero_lanes(layers, size, blocks, 2),
        np.zeros((codebook.vectors * support.delays.shape[1], size), np.complex64),
    )
    return trials, support


@compiled
def search_taps(
    coefficients: Real,
    schedule: Schedule,
    rules: TapRules,
    in_time: Complex,
    in_frequency: Real,
    trials: Trials,
    support: Support,
    winners: Int,
    scores: Real,
    chosen: Coefficients,
) -> None:
    """Fill each user's best set, and the `scores` [user, round] of its quantised fits `chosen`."""
    aims, scales, alive = complex_lanes(trials.aims), complex_lanes(trials.scales), trials.order[0]
    subbands, intervals = in_frequency.shape[1], in_time.shape[1]
    for user in range(len(coefficients)):
        sets, count, quantised = complex_lanes(coefficients[user]), len(schedule.ramps), 0
        guess_phases(coefficients[user, 0], subbands, schedule, trials.scores, alive, trials.scales)
        for trial in range(count):
            alive[trial] = trial
            remove_phases(sets[0], scales[trial], aims[trial])
        on_own_set = False
        for left in schedule.left:
            if left == 0:
                phases, count, on_own_set = scales[alive[0]], len(sets), True
                for trial in range(count):
                    alive[trial] = trial
                    remove_phases(sets[trial], phases, aims[trial])
                continue
            for place in range(count):
                trial = alive[place]
                transform(trials.aims[trial], in_time[0], in_frequency[0], trials.spectrum)
                window = keep_taps(trials.spectrum, rules, support)
                if left < 0:
                    row = user * _QUANTISED_ROUNDS + quantised
                    chosen.i15[row] = rules.i15[window]
                    quantise_fit(
                        trials.spectrum,
                        support.peaks,
                        support.delays,
                        subbands,
                        trials.taps,
                        chosen,
                        row,
                    )
                transform(trials.spectrum, in_time[1], in_frequency[1], trials.model)
                own, model = sets[trial * on_own_set], complex_lanes(trials.model)
                trials.scores[place] = descend(
                    own, model, subbands * intervals, scales[trial], aims[trial]
                )
            if left < 0:
                scores[user, quantised], quantised = trials.scores[0], quantised + 1
            elif left < count:
                keep_best(trials.scores[:count], alive, trials.order[1][:left])
                count = left
        winners[user] = alive[0]


@compiled
def guess_phases(
    coefficients: Real, subbands: int, schedule: Schedule, powers: Real, strong: Int, guesses: Real
) -> None:
    """Fill `guesses` [guess, layer, block] with phases that may make `coefficients` sparse.

    Some hold one strong coefficient real. The others turn each subband and interval to match the
    one before. None depends on the phases that the channel came with. The rest is work space.
    """
    values = complex_lanes(coefficients)
    out = complex_lanes(guesses)
    ramps = complex_lanes(schedule.ramps)
    layers, size, blocks = values.shape
    for layer in range(layers):
        for i in range(size):
            power = splat(0.0)
            for block in range(blocks):
                power += abs2(values[layer, i, block])
            powers[i] = lanes.total(power)
        rank_highest(powers[:size], strong[: schedule.followed])
        chained = out[len(ramps) - 1, layer]
        chain_phases(coefficients[layer], subbands, guesses[len(ramps) - 1, layer])
        for guess in range(len(ramps)):
            kind = guess % schedule.per_shift
            source = values[layer, strong[kind]] if kind < schedule.followed else chained
            for block in range(blocks):
                out[guess, layer, block] = source[block] * ramps[guess, block]


@compiled
def chain_phases(coefficients: Real, subbands: int, phases: Real) -> None:
    """Fill `phases` [block] with those of `coefficients` [2L, block] against their neighbours'.

    The first interval is chained along its subbands, and each later one to the interval before.
    """
    values, out = complex_lanes(coefficients), complex_lanes(phases)
    phase, per_interval = 1 + 0j, (subbands + LANES - 1) // LANES
    for subband in range(subbands):
        block, lane, overlap = subband // LANES, subband % LANES, 0j
        for i in range(len(values) if subband else 0):
            now, last = coefficients[i, block], coefficients[i, (subband - 1) // LANES]
            before = complex(last[0, lane - 1], -last[1, lane - 1])
            overlap += before * complex(now[0, lane], now[1, lane])
        power = overlap.real**2 + overlap.imag**2
        if power > 0:
            phase *= overlap * (1 / math.sqrt(power))
        phases[block, 0, lane], phases[block, 1, lane] = phase.real, phase.imag
    for block in range(per_interval, len(out)):
        overlaps = splat(0j)
        for i in range(len(values)):
            overlaps += values[i, block - per_interval].conjugate() * values[i, block]
        out[block] = out[block - per_interval] * phase_of(overlaps)


@compiled
def remove_phases(coefficients: Lanes, scales: Lanes, aim: Lanes) -> None:
    """Fill `aim` with `coefficients`, less the phases of `scales` [layer, block]."""
    layers, size, blocks = coefficients.shape
    for layer in range(layers):
        for block in range(blocks):
            back = phase_of(scales[layer, block]).conjugate()
            for i in range(size):
                aim[layer, i, block] = back * coefficients[layer, i, block]


@compiled
def descend(coefficients: Lanes, model: Lanes, points: int, scales: Lanes, aim: Lanes) -> float:
    """Fit the `scales` of `model`, fill the next `aim`, and return the power that is captured.

    The aim is `model` after a gradient step on the sum of |coefficients - scale * model|^2, over so
    many `points` in frequency and time.
    """
    layers, size, blocks = model.shape
    captured = splat(0.0)
    for layer in range(layers):
        curvatures = splat(0.0)
        for block in range(blocks):
            overlap, power = splat(0j), splat(NEGLIGIBLE)
            for i in range(size):
                overlap += model[layer, i, block].conjugate() * coefficients[layer, i, block]
                power += abs2(model[layer, i, block])
            scales[layer, block] = scale = overlap / power
            curvatures += abs2(scale)
            captured += abs2(scale) * power
        typical = lanes.total(curvatures) / points
        # The aim is at the channel's level, so layers that share a budget stay comparable.
        level = math.sqrt(typical)
        for block in range(blocks):
            curvature = abs2(scales[layer, block])
            step = level / lanes.maximum(
                curvature * (1 / _LONGEST_STEP), typical / _STEP + NEGLIGIBLE
            )
            stay, pull = level - step * curvature, step * scales[layer, block].conjugate()
            for i in range(size):
                aim[layer, i, block] = (
                    stay * model[layer, i, block] + pull * coefficients[layer, i, block]
                )
    return float(lanes.total(captured))


@compiled
def quantise_fit(
    spectrum: Real,
    peaks: Int,
    delays: Int,
    subbands: int,
    taps: Complex,
    chosen: Coefficients,
    row: int,
) -> None:
    """Quantise the kept taps of `spectrum` in place, and put their indices in `row` of `chosen`."""
    (layers, count), per_shift = delays.shape, (subbands + LANES - 1) // LANES
    for layer in range(layers):
        peak, origin, n3 = peaks[layer], delays[layer, 0], chosen.delays[row, layer]
        for f in range(count):
            delay, at = (delays[layer, f] - origin) % subbands, f
            while at > 0 and n3[at - 1] > delay:
                n3[at] = n3[at - 1]
                at -= 1
            n3[at] = delay
        for writing in range(2):
            for own in range(len(taps)):
                delay = (origin + n3[own % count]) % subbands
                block = peak[FIRST_SHIFT + own // count] * per_shift + delay // LANES
                for i in range(taps.shape[1]):
                    parts, lane = spectrum[layer, i, block], delay % LANES
                    if writing:
                        parts[0, lane], parts[1, lane] = taps[own, i].real, taps[own, i].imag
                    else:
                        taps[own, i] = complex(parts[0, lane], parts[1, lane])
            if not writing:
                k2, c = chosen.k2[row, layer], chosen.c[row, layer]
                chosen.weak_k1[row, layer] = quantise(taps, peak[PEAK_BEAM], k2, c)
        chosen.strongest[row, layer] = peak[PEAK_BEAM]
        shifts = spectrum.shape[2] // per_shift
        chosen.shifts[row, layer] = (peak[SECOND_SHIFT] - peak[FIRST_SHIFT]) % shifts
