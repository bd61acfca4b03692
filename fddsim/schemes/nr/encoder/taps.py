"""Which delays, Doppler shifts and taps an enhanced Type II report keeps.

One fit's coefficients are complex lanes [layer, 2L, block], over intervals and subbands. Their
spectrum has the same shape, over Doppler shifts and delays. A tap is one entry of the spectrum.
"""

import math
from typing import NamedTuple

import numpy as np

from fddsim.base import lanes
from fddsim.base.compiled import compiled
from fddsim.base.lanes import LANES, Lanes, complex_lanes, real_lanes, splat, to_lanes, zero_lanes
from fddsim.phy.vectors import Bool, Complex, Int, Real
from fddsim.schemes.nr.codebook.etype2 import EnhancedType2Codebook
from fddsim.schemes.nr.encoder.base import TIE

_MOST_WINDOWS = 20
"""Enough for every standard configuration. More are sampled evenly, to bound the work."""

_NUDGE = 2.0**-22
"""Each tap's power is lowered by this share more than the last one's, so that ties are settled."""

# The columns of `Support.peaks`.
PEAK_BEAM, PEAK_DELAY, FIRST_SHIFT, SECOND_SHIFT = range(4)


class TapRules(NamedTuple):
    """What a codebook allows of one report's taps."""

    i15: Int
    """[window]"""
    windows: Bool
    """[window + 1, delay]: the delays other than 0 that each offers. The last offers them all."""
    per_layer: int
    total: int


class Support(NamedTuple):
    """The taps that one fit keeps, before remapping, and the space to find them in."""

    peaks: Int
    """[layer, 4]: where the strongest tap is, and the second Doppler shift."""
    delays: Int
    """[layer, f], rising from the strongest tap's and wrapping around."""
    powers: Real
    """Lanes [layer, 2L, block]: of the taps."""
    flat_powers: Real
    """The same memory as [layer, 2L * block]."""
    all_powers: Real
    """And as [layer * 2L * block]."""
    profiles: Real
    """Lanes [layer + 1, block]: the powers summed over the beams. The last row is spare."""
    ranked: Int
    """[layer, delay]: the delays by falling power."""


def tap_rules(codebook: EnhancedType2Codebook) -> TapRules:
    """The rules at the rank that `codebook` encodes."""
    basis = codebook.bases[codebook.layers]
    # A window as wide as the band, which only r=1 above 19 subbands gives, need not move.
    positions = basis.windows if basis.windows < basis.subbands else 1
    i15 = np.arange(0, positions, -(-positions // _MOST_WINDOWS))
    windows = np.zeros((len(i15) + 1, basis.subbands), bool)
    for offered, start in zip(windows, i15.tolist(), strict=False):
        offered[list(basis.window(start)[: basis.subbands - 1])] = True
    windows[-1, 1:] = True
    return TapRules(i15, windows, codebook.k0, codebook.budget(codebook.layers))


def empty_support(codebook: EnhancedType2Codebook) -> Support:
    """Space for one fit."""
    layers, blocks = codebook.layers, codebook.intervals * lanes.blocks_for(codebook.subbands)
    return Support(
        np.zeros((layers, 4), np.int64),
        np.zeros((layers, codebook.bases[layers].count), np.int64),
        powers := zero_lanes(layers, codebook.size, blocks),
        powers.reshape(layers, -1, LANES),
        powers.reshape(-1, LANES),
        zero_lanes(layers + 1, blocks),
        np.zeros((layers, codebook.subbands), np.int64),
    )


def dft_matrices(intervals: int, subbands: int) -> tuple[Complex, Real]:
    """To the spectrum and back: [2, interval, shift], and complex lanes [2, subband, block]."""
    in_time, in_frequency = (
        np.exp(2j * np.pi / size * np.outer(np.arange(size), np.arange(size)))
        for size in (intervals, subbands)
    )
    forward = in_frequency.conj() / (subbands * intervals)
    both = np.array([in_time.conj(), in_time], np.complex64)
    return both, to_lanes(np.array([forward, in_frequency]))


@compiled
def transform(values: Real, in_time: Complex, in_frequency: Real, result: Real) -> None:
    """Put `values` [layer, 2L, block] through both matrices into `result`, and use them up."""
    matrix, source, out = complex_lanes(in_frequency), complex_lanes(values), complex_lanes(result)
    (layers, size, _), (subbands, blocks), intervals = out.shape, matrix.shape, len(in_time)
    for layer in range(layers):
        # Two rows at once keep the processor's multipliers busy.
        for i in range(0, size, 2):
            for interval in range(intervals):
                for block in range(blocks):
                    one = other = splat(0j)
                    for part in range(blocks):
                        a = values[layer, i, interval * blocks + part]
                        b = values[layer, i + 1, interval * blocks + part]
                        for lane in range(min(LANES, subbands - part * LANES)):
                            wave = matrix[part * LANES + lane, block]
                            one += complex(a[0, lane], a[1, lane]) * wave
                            other += complex(b[0, lane], b[1, lane]) * wave
                    out[layer, i, interval * blocks + block] = one
                    out[layer, i + 1, interval * blocks + block] = other
        for i in range(size if intervals > 1 else 0):
            _mix_intervals(out[layer, i], in_time, source[layer, i])


@compiled
def _mix_intervals(row: Lanes, matrix: Complex, spare: Lanes) -> None:
    """Multiply `row` [block] by `matrix` along its intervals, in place."""
    blocks = len(row) // len(matrix)
    for block in range(len(row)):
        spare[block] = row[block]
    for block in range(len(row)):
        mixed = splat(0j)
        for interval in range(len(matrix)):
            mixed += matrix[interval, block // blocks] * spare[interval * blocks + block % blocks]
        row[block] = mixed


@compiled
def keep_taps(spectrum: Real, rules: TapRules, support: Support) -> int:
    """Zero the taps of `spectrum` that a report cannot hold, and return the window of the rest.

    Each layer keeps its strongest delays within the window that serves all layers best. Of their
    taps, it keeps as many of the strongest as are allowed.
    """
    taps, powers = complex_lanes(spectrum), real_lanes(support.powers)
    peaks = support.peaks
    delays = support.delays
    ranked = support.ranked
    profiles = support.profiles
    layers, size, blocks = taps.shape
    highest = 0.0
    for layer in range(layers):
        per_shift = (ranked.shape[1] + LANES - 1) // LANES
        peak = find_peak(
            taps[layer], powers[layer], real_lanes(profiles[layer]), per_shift, peaks[layer]
        )
        highest = peak if peak > highest else highest
        rank_delays(
            profiles[layer],
            rules.windows[-1],
            delays.shape[1],
            peaks[layer],
            profiles[layers],
            ranked[layer],
        )
    window, most = 0, -1.0
    for other in range(len(rules.i15) if len(rules.i15) > 1 else 0):
        held = 0.0
        for layer in range(layers):
            origin = peaks[layer, PEAK_DELAY]
            held += _held(
                profiles[layer], ranked[layer], origin, rules.windows[other], delays.shape[1]
            )
        if held > most * (1 + TIE):
            window, most = other, held
    for layer in range(layers):
        list_delays(ranked[layer], peaks[layer, PEAK_DELAY], rules.windows[window], delays[layer])
        mark_support(
            support.powers[layer], peaks[layer], delays[layer], per_shift, profiles[layers]
        )
        drop_weakest(real_lanes(support.flat_powers[layer]), rules.per_layer, highest)
    if layers * rules.per_layer > rules.total:
        drop_weakest(real_lanes(support.all_powers), rules.total, highest)
    for layer in range(layers):
        for i in range(size):
            for block in range(blocks):
                taps[layer, i, block] = lanes.where(
                    powers[layer, i, block] > 0, taps[layer, i, block], 0
                )
    return window


@compiled
def find_peak(taps: Lanes, powers: Lanes, profile: Lanes, per_shift: int, peak: Int) -> float:
    """Fill one layer's `powers`, `profile` and `peak`, and return the strongest tap's power."""
    most = -1.0
    for block in range(len(profile)):
        summed = held = beam = splat(0.0)
        for i in range(len(taps)):
            powers[i, block] = power = lanes.abs2(taps[i, block])
            summed += power
            held, beam = lanes.maximum(power, held), lanes.where(power > held, i, beam)
        profile[block] = summed
        top = lanes.largest(held)
        if top > most:
            lane, most = lanes.first(held == top) % LANES, top
            peak[PEAK_BEAM] = lanes.pick(beam, lane)
            peak[PEAK_DELAY] = block % per_shift * LANES + lane
            peak[FIRST_SHIFT] = peak[SECOND_SHIFT] = block // per_shift
    return most


@compiled
def rank_delays(
    profile: Real, offered: Bool, count: int, peak: Int, spare: Real, ranked: Int
) -> None:
    """Fill one layer's `ranked`, and leave the powers behind it at the start of `profile`.

    With several Doppler shifts, they are the sums at the peak's shift and at the second that gives
    `count` delays the most power. That one goes into `peak`.
    """
    by_shift, pair = real_lanes(profile), real_lanes(spare)
    blocks = (len(ranked) + LANES - 1) // LANES
    shifts, first, origin, most = len(profile) // blocks, peak[FIRST_SHIFT], peak[PEAK_DELAY], -1.0
    for gap in range(1, shifts):
        second = (first + gap) % shifts
        for block in range(blocks):
            pair[block] = by_shift[first * blocks + block] + by_shift[second * blocks + block]
        sort_falling(spare, ranked)
        held = spare[origin // LANES, origin % LANES] + _held(spare, ranked, origin, offered, count)
        if held > most:
            peak[SECOND_SHIFT], most = second, held
    for block in range(blocks if shifts > 1 else 0):
        by_shift[block] = (
            by_shift[first * blocks + block] + by_shift[peak[SECOND_SHIFT] * blocks + block]
        )
    sort_falling(profile, ranked)


@compiled
def sort_falling(values: Real, order: Int) -> None:
    """Fill `order` with the places of the first so many of the `values` >= 0, largest first."""
    blocks, numbers = real_lanes(values), lanes.ramp(0)
    for place in range(len(order)):
        value, ahead = values[place // LANES, place % LANES], 0
        for block in range((len(order) + LANES - 1) // LANES):
            earlier = numbers < place - block * LANES
            ahead += lanes.count(
                lanes.where(earlier, blocks[block] >= value, blocks[block] > value)
            )
        order[ahead] = place


@compiled
def _held(profile: Real, ranked: Int, origin: int, offered: Bool, count: int) -> float:
    """The power on the `count` - 1 strongest delays that a window at `origin` offers."""
    held = 0.0
    for delay in ranked:
        taken = offered[delay - origin] & (count > 1)
        held, count = held + taken * profile[delay // LANES, delay % LANES], count - taken
    return held


@compiled
def list_delays(ranked: Int, origin: int, offered: Bool, delays: Int) -> None:
    """Fill `delays` with `origin` and then, in any order, the strongest that its window offers."""
    delays[0], taken = origin, 1
    for delay in ranked:
        if taken < len(delays):
            delays[taken] = delay
            taken += offered[delay - origin]


@compiled
def mark_support(powers: Real, peak: Int, delays: Int, per_shift: int, spare: Real) -> None:
    """Make one layer's `powers` negative off its delays and shifts, and infinite at its peak."""
    rows, factors = real_lanes(powers), real_lanes(spare)
    numbers = lanes.ramp(0)
    for block in range(len(factors)):
        factor, shift = splat(-1.0), block // per_shift
        if shift == peak[FIRST_SHIFT] or shift == peak[SECOND_SHIFT]:
            for f in range(len(delays)):
                here = numbers == delays[f] - (block - shift * per_shift) * LANES
                factor = lanes.where(here, 1 - f * len(rows) * _NUDGE, factor)
        for i in range(len(rows)):
            rows[i, block] *= factor - i * _NUDGE
    block, lane = divmod(peak[PEAK_DELAY], LANES)
    at = peak[PEAK_BEAM], peak[FIRST_SHIFT] * per_shift + block
    rows[at] = lanes.where(numbers == lane, np.inf, rows[at])


@compiled
def drop_weakest(powers: Lanes, count: int, highest: float) -> None:
    """Leave at most `count` positive `powers` [block].

    The threshold is found by bisection. No finite power is above `highest`.
    """
    # Any start gives the same result. One among the kept taps' powers gives it soonest.
    low, high, threshold = 0.0, highest, highest / 64
    while low < threshold < high * (1 - _NUDGE / 4) and threshold > highest * _NUDGE**2:
        above = 0
        for block in range(len(powers)):
            above += lanes.count(powers[block] > threshold)
        low, high = (threshold, high) if above > count else (low, threshold)
        if above == count:
            break
        threshold = math.sqrt(low * high) if low else high / 16
    for block in range(len(powers)):
        powers[block] = lanes.where(powers[block] > high, powers[block], -1)
