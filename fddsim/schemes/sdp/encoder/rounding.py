"""Rounds gains to points under a budget of bits, searching over the quantiser's step.

At each step, every balance is tried with each of `BIT_WORTHS`. Each such trial has a lane.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from fddsim.base import lanes
from fddsim.base.compiled import PerThread, compiled
from fddsim.base.lanes import LANES, Lanes, complex_lanes, real_lanes, splat, where
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.sdp.codebook.codes import TRENDS
from fddsim.schemes.sdp.codebook.points import LEAD_BITS, LEVELS, RINGS, ROTATIONS, STARTS
from fddsim.schemes.sdp.codebook.report import SdpCodebook
from fddsim.schemes.sdp.encoder.costs import BIT_WORTHS, GainCosts, gain_costs
from fddsim.schemes.sdp.encoder.fitting import TINY

_RING_LEVELS = len(RINGS)
_LARGEST = math.sqrt((STARTS[-1] - 0.5) / math.pi)
"""The radius of the last point."""

_PER_LEVEL = 1 << LEAD_BITS
_TOP_RUNG = (LEVELS - 1) * _PER_LEVEL - 1
"""A rung is one value of a layer's lead, which is its one real gain. Rungs are 1.5 dB apart."""

_BELOW, _ABOVE = 1.1, 0.7
"""Points are tried whose radius lies this near to a gain's. Lower ones may be cheaper."""

_SAME_REPORT = 1e-5
"""Trials whose errors differ by less than this share differ by rounding alone."""

_LEAD = 1.3
"""In format 2, a layer's lead is its first gain of at least so many steps: about level 1."""

_CLEARLY_STRONGER = 2**0.25
"""Within one level the first gain leads, so the second must be half a level stronger to do so."""


class Rounded(NamedTuple):
    """The gains that fit the budget, as fields and as the decoder sees them, for each user.

    An entry is one layer of one atom. They are sent atom by atom.
    """

    entries: Int  # [user]: how many are sent, or 0 if not even the first fits
    balance: Int  # [user]
    step: Real  # [user]
    rotations: Int  # [user, layer]
    fields: Int  # [user, entry, 4]: two levels and two points
    values: Complex  # [user, entry, polarisation]


class _Work(NamedTuple):
    gains: Complex  # [entry, 2]
    leads: Int  # [layer, 3]: the lead's entry, its side and its first rung
    steps: Real  # [layer]
    errors: Real  # [entry, 2, level]: the squared distance to the level's nearest point, in steps
    nearest: Int  # [entry, 2, level]: that point
    ranges: Int  # [entry, 2, 2]: the lowest and highest level tried, besides 0
    levels: Real  # lanes [entry, 2]: each trial's choice


class GainRounder:
    """Finds the fields that capture most of the gains of up to `most` atoms."""

    def __init__(self, codebook: SdpCodebook, most: int) -> None:
        self._codebook, self._costs = codebook, gain_costs(codebook)
        self._work = PerThread(partial(_work_space, most * codebook.layers, codebook.layers))

    def round(self, gains: Complex, counts: Int, extra: Int, steps: Real, finest: Real) -> Rounded:
        """Round each user's first `counts` of `gains` [user, atom, layer, polarisation].

        Each atom that is sent costs `extra` [user, atom] bits more. The search starts from `steps`,
        or where that is 0 from a step that suits the last atoms, and tries none below `finest`.
        """
        users, atoms, layers, polarisations = gains.shape
        entries = gains.reshape(users, atoms * layers, polarisations)
        rounded = Rounded(
            np.zeros(users, np.int64),
            np.zeros(users, np.int64),
            np.zeros(users),
            np.zeros((users, layers), np.int64),
            np.zeros((users, atoms * layers, 4), np.int64),
            np.zeros_like(entries),
        )
        fixed = self._codebook.bits, self._costs, self._work()
        round_gains(entries, counts * layers, extra, steps, finest, *fixed, rounded)
        return rounded


def _work_space(entries: int, layers: int) -> _Work:
    return _Work(
        np.zeros((entries, 2), complex),
        np.zeros((layers, 3), np.int64),
        np.zeros(layers),
        np.zeros((entries, 2, LEVELS)),
        np.zeros((entries, 2, LEVELS), np.int64),
        np.zeros((entries, 2, 2), np.int64),
        lanes.zero_lanes(entries, 2),
    )


@compiled
def round_gains(
    gains: Complex,
    counts: Int,
    extra: Int,
    steps: Real,
    finest: Real,
    budget: int,
    costs: GainCosts,
    work: _Work,
    rounded: Rounded,
) -> None:
    """The kernel of `GainRounder.round`, for `counts` of `gains` [user, entry, polarisation]."""
    layers = len(work.leads)
    for user in range(len(counts)):
        count = counts[user]
        if not count:
            continue
        step = first_step(gains[user], count, layers, steps[user], finest[user])
        for layer in range(layers):
            rounded.rotations[user, layer] = rotate_layer(
                gains[user], count, layer, layers, step, work.gains
            )
            make_lead_real(work.gains, count, layer, step, costs.leads[1, 0], work.leads)
        top = work.leads[0, 2] + (
            int(2 * _PER_LEVEL * math.log2(step / finest[user])) if finest[user] else _TOP_RUNG
        )
        top = top if top < _TOP_RUNG else _TOP_RUNG
        fields, values = rounded.fields[user], rounded.values[user]
        sent, rounded.balance[user], rounded.step[user] = search_steps(
            budget, extra[user], count, costs, top, work, fields, values
        )
        rounded.entries[user] = sent
        for entry in range(count):
            first, second = values[entry, 0] * (entry < sent), values[entry, -1] * (entry < sent)
            mixing = ROTATIONS[rounded.rotations[user, entry % layers]]
            for side in range(values.shape[1]):
                values[entry, side] = first * mixing[0, side] + second * mixing[1, side]


@compiled
def first_step(gains: Complex, count: int, layers: int, wanted: float, finest: float) -> float:
    """The step to start from: `wanted`, or else half the size of the last three atoms' gains."""
    most = last = 0.0
    for entry in range(count):
        energy = 0.0
        for side in range(gains.shape[1]):
            energy += gains[entry, side].real ** 2 + gains[entry, side].imag ** 2
        most = energy if energy > most else most
        last += energy * (entry >= count - 3 * layers)
    step = wanted or math.sqrt(last / (count if count < 3 * layers else 3 * layers)) / 2
    # Below this step the largest gain would be clipped, and all steps would score alike.
    unclipped = math.sqrt(most) / _LARGEST + 1e-9
    step = step if step > finest else finest
    return step if step > unclipped else unclipped


@compiled
def rotate_layer(
    gains: Complex, count: int, layer: int, layers: int, step: float, result: Complex
) -> int:
    """Put a layer's `gains` into `result`, rotated so that the first gains are largest."""
    rotation, most, dual = 0, -np.inf, gains.shape[1] == 2
    for trial in range(2 * dual):
        lean, mixing = 0.0, ROTATIONS[trial]
        for entry in range(layer, count, layers):
            a = gains[entry, 0] * mixing[0, 0] + gains[entry, 1] * mixing[0, 1]
            b = gains[entry, 0] * mixing[1, 0] + gains[entry, 1] * mixing[1, 1]
            lean += math.log((a.real**2 + a.imag**2 + step**2) / (b.real**2 + b.imag**2 + step**2))
        if abs(lean) > most:  # Rotations 2 and 3 swap the gains of 0 and 1.
            rotation, most = trial + 2 * (lean < 0), abs(lean)
    for entry in range(layer, count, layers):
        for side in range(2):
            second = gains[entry, -1] * dual * ROTATIONS[rotation, side, 1]
            result[entry, side] = gains[entry, 0] * ROTATIONS[rotation, side, 0] + second
    return rotation


@compiled
def make_lead_real(
    gains: Complex, count: int, layer: int, step: float, lowest: float, leads: Int
) -> None:
    """Choose a layer's lead, turn its `gains` so that it is real, and fill its row of `leads`."""
    layers, entry, most = len(leads), layer, -1.0
    for other in range(layer, count if layers > 1 else 0, layers):
        for side in range(2):
            energy = gains[other, side].real ** 2 + gains[other, side].imag ** 2
            if energy > most:
                entry, most = other, energy
        if most >= (_LEAD * step) ** 2:
            break
    first = math.sqrt(gains[entry, 0].real ** 2 + gains[entry, 0].imag ** 2)
    second = math.sqrt(gains[entry, 1].real ** 2 + gains[entry, 1].imag ** 2)
    side = int(second > _CLEARLY_STRONGER * first)
    size, turn = second if side else first, gains[entry, side].conjugate()
    for other in range(layer, count if size > 1e-12 else 0, layers):
        gains[other, 0] = gains[other, 0] * turn * (1 / size)
        gains[other, 1] = gains[other, 1] * turn * (1 / size)
    gains[entry, side] = size = size if size > 1e-12 else 1e-12
    rung = int(2 * _PER_LEVEL * math.log2(size / step / lowest))
    leads[layer, 0] = entry
    leads[layer, 1] = side
    leads[layer, 2] = rung if rung < _TOP_RUNG else _TOP_RUNG


@compiled
def search_steps(
    budget: int,
    extra: Int,
    count: int,
    costs: GainCosts,
    top: int,
    work: _Work,
    fields: Int,
    values: Complex,
) -> tuple[int, int, float]:
    """Try finer, then coarser steps while that helps. Give the best's entries, balance and step.

    A layer's lead is sent exactly, so each rung fixes the layer's step. Rungs below the lowest
    value serve where that gain has faded. The first layer's rung stays at most `top`.
    """
    start, result, least = work.leads[0, 2], (0, 0, 0.0), np.inf
    lowest = (start if start < 0 else 0) - _TOP_RUNG
    for way in range(1, -2, -2):
        shift, failures = -int(way < 0), 0
        # A rung moves about a bit per entry, so few entries take more rungs to make room for one.
        while failures < 2 + 16 // (result[0] or 1) and lowest < start + shift <= top:
            list_options(costs, count, shift, work)
            failures += result[0] > 0 or way > 0
            sent = choose_levels(costs, budget, extra, count, work)
            missed = where(sent, missed_energy(costs, count, work), np.inf)
            best = -lanes.largest(-missed)
            if best < least * (1 - _SAME_REPORT) - TINY:
                trial = lanes.first(missed <= best + abs(best) * _SAME_REPORT) % LANES
                result = int(lanes.pick(sent, trial)), trial // len(BIT_WORTHS), work.steps[0]
                least, failures = best, 0
                for entry in range(result[0]):
                    for side in range(2):
                        fields[entry, side] = level = int(work.levels[entry, side, trial])
                        fields[entry, 2 + side] = work.nearest[entry, side, level]
                    for side in range(values.shape[1]):
                        values[entry, side] = _value(costs, work, entry, side, fields[entry, side])
            shift += way
    return result


@compiled
def list_options(costs: GainCosts, count: int, shift: int, work: _Work) -> None:
    """Find each layer's step, and each gain's options, with all leads `shift` rungs higher."""
    layers, errors, nearest, ranges = len(work.leads), work.errors, work.nearest, work.ranges
    for layer in range(layers):
        lead, side, rung = work.leads[layer, 0], work.leads[layer, 1], work.leads[layer, 2] + shift
        rung = rung if rung < _TOP_RUNG else _TOP_RUNG
        level, point = 1 + rung * (rung > 0) // _PER_LEVEL, rung * (rung > 0) % _PER_LEVEL
        step = work.gains[lead, side].real / costs.leads[1, 0] / 2 ** (rung / _PER_LEVEL / 2)
        work.steps[layer] = step
        for entry in range(layer, count, layers):
            for own in range(2):
                if entry == lead and own == side:
                    continue
                value = work.gains[entry, own] * (1 / step)
                low, high = nearest_points(value, costs, errors[entry, own], nearest[entry, own])
                ranges[entry, own, 0], ranges[entry, own, 1] = low, high * (entry >= lead)
        # The lead must be the first gain of the highest level.
        ranges[lead, side, 0] = ranges[lead, side, 1] = level
        errors[lead, side, 0] = np.inf
        errors[lead, side, level] = 0
        nearest[lead, side, level] = point
        if ranges[lead, 1 - side, 1] > level - side:
            ranges[lead, 1 - side, 1] = level - side


@compiled
def nearest_points(value: complex, costs: GainCosts, errors: Real, nearest: Int) -> tuple[int, int]:
    """Find the nearest point to `value` in each level that comes near it, and give their range."""
    starts, blocks = costs.starts, complex_lanes(costs.point_lanes)
    errors[0], nearest[0] = value.real**2 + value.imag**2, 0
    radius = math.sqrt(errors[0]) if errors[0] < _LARGEST**2 else _LARGEST
    number = int(math.pi * (radius - _BELOW) ** 2) if radius > _BELOW else 0
    level = 1
    while starts[level + 1] <= number:
        level += 1
    number, low = starts[level] if level <= _RING_LEVELS else number, level
    stop = int(math.pi * (radius + _ABOVE) ** 2) + 1
    stop = stop if stop < starts[-1] else starts[-1]
    while number < stop:
        end = starts[level + 1] if level <= _RING_LEVELS or starts[level + 1] < stop else stop
        least, places = splat(np.inf), splat(0.0)
        for block in range(number // LANES, (end + LANES - 1) // LANES):
            numbers, error = lanes.ramp(block * LANES), lanes.abs2(blocks[block] - value)
            better = (error < least) * (numbers >= number) * (numbers < end)
            least, places = where(better, error, least), where(better, numbers, places)
        place = int(lanes.largest(places * (-least == lanes.largest(-least))))
        miss = costs.points[place] - value
        errors[level], nearest[level] = miss.real**2 + miss.imag**2, place - starts[level]
        number, level = end, level + 1
    return low, level - 1


@compiled
def choose_levels(costs: GainCosts, budget: int, extra: Int, count: int, work: _Work) -> Lanes:
    """Choose levels entry by entry until the bits run out, and give how many entries to send."""
    chosen, pairs, layers = real_lanes(work.levels), real_lanes(costs.pairs), len(work.leads)
    left, worths = budget - real_lanes(costs.headers)[0], real_lanes(costs.worths)[0]
    trend, top, sent, going = splat(TRENDS), splat(0), splat(0), splat(1)
    for entry in range(count):
        layer, errors, ranges = entry % layers, work.errors[entry], work.ranges[entry]
        left -= extra[entry // layers] * (layer == 0)
        least, spent, first, second, waiting = splat(np.inf), splat(0), splat(0), splat(0), going
        while lanes.count(waiting):  # Most trials have come the same way, and so share a code.
            lane = lanes.first(waiting)
            own_trend, own_top = lanes.pick(trend, lane), lanes.pick(top, lane)
            alike = waiting * (trend == own_trend) * (top == own_top)
            words = costs.levels[costs.codes[int(own_trend), layer, int(own_top)]]
            waiting = where(alike, 0, waiting)
            # One below each range stands for level 0.
            for one in range(ranges[0, 0] - 1, max(ranges[0, 1] + 1, ranges[0, 0])):
                for two in range(ranges[1, 0] - 1, max(ranges[1, 1] + 1, ranges[1, 0])):
                    a, b = one * (one >= ranges[0, 0]), two * (two >= ranges[1, 0])
                    saved = costs.saved[max(a, b)] * (entry == work.leads[layer, 0])
                    bits = pairs[a, b] + (words[max(a, b)] - saved)
                    loss = where(
                        alike * (bits <= left), errors[0, a] + errors[1, b] + worths * bits, np.inf
                    )
                    spent = where(loss < least, bits, spent)
                    first = where(loss < least, a, first)
                    second = where(loss < least, b, second)
                    least = lanes.minimum(loss, least)
        chosen[entry, 0], chosen[entry, 1], going = first, second, least < np.inf
        left, top = left - spent, lanes.maximum(top, lanes.maximum(first, second))
        sent = where(first + second, entry + 1, sent)
        if layer == layers - 1:  # As `next_trend`, which starts from twice the first level.
            trend, top = where(trend == TRENDS, top, lanes.rint(trend / 2 - 0.25)) + top, splat(0)
    return sent


@compiled
def missed_energy(costs: GainCosts, count: int, work: _Work) -> Lanes:
    """The energy of the gains that lies off each trial's values, whose scale in each layer is free.

    It is worked out from the rounding errors, so that single precision suffices.
    """
    chosen, missed = real_lanes(work.levels), splat(0.0)
    for layer in range(len(work.leads)):
        errors, norm, along = splat(0.0), splat(TINY), splat(0j)
        for entry in range(layer, count, len(work.leads)):
            for side in range(2):
                value = splat(0j)
                for level in range(work.ranges[entry, side, 0], work.ranges[entry, side, 1] + 1):
                    value = where(
                        chosen[entry, side] == level, _value(costs, work, entry, side, level), value
                    )
                error = work.gains[entry, side] * (1 / work.steps[layer]) - value
                errors, norm = errors + lanes.abs2(error), norm + lanes.abs2(value)
                along += error * value.conjugate()
        missed += (errors - lanes.abs2(along) / norm) * work.steps[layer] ** 2
    return missed


@compiled
def _value(costs: GainCosts, work: _Work, entry: int, side: int, level: int) -> complex:
    """What a gain's option at `level` stands for."""
    lead, point = work.leads[entry % len(work.leads)], work.nearest[entry, side, level]
    if entry == lead[0] and side == lead[1]:
        return complex(costs.leads[level, point])
    return complex(costs.points[costs.starts[level] + point])
