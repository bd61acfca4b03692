"""Rounds gains to points under a budget of bits, searching over the quantiser's step."""

import math
from typing import NamedTuple

import numpy as np

from fddsim.codebooks.sdp.points import LEVELS
from fddsim.ue.sdp.compiled import compiled
from fddsim.ue.sdp.prices import GainPrices
from fddsim.vectors import Complex, Int, Real

_REACH = 1.1
"""Points are tried whose radius lies this near to a gain's."""


class Rounded(NamedTuple):
    """The gains of the atoms that fit the budget, as fields."""

    levels: Int  # [atom, 2]
    points: Int  # [atom, 2]
    balance: int
    step: float
    energy: float


def round_gains(
    gains: Complex,
    extra: Int,
    budget: int,
    prices: GainPrices,
    step: float,
    spread: float,
    knobs: Real,
) -> Rounded:
    """The fields that capture most of `gains` [atom, 2] in `budget` bits.

    Each atom that is sent costs `extra` [atom] bits more. Steps within a factor `spread` of
    `step` are tried.
    """
    count = len(gains)
    best, trial = np.zeros((2, count, 4), np.int64)
    errors, nearest = np.empty((count, 2, LEVELS)), np.empty((count, 2, LEVELS), np.int64)
    ranges = np.empty((count, 2, 2), np.int64)
    sent, balance, step, energy = _search(
        gains, extra, budget, prices, step, spread, errors, nearest, ranges, trial, best, knobs
    )
    return Rounded(best[:sent, :2], best[:sent, 2:], balance, step, energy)


@compiled
def _search(
    gains: Complex,
    extra: Int,
    budget: int,
    prices: GainPrices,
    step: float,
    spread: float,
    errors: Real,
    nearest: Int,
    ranges: Int,
    trial: Int,
    best: Int,
    knobs: Real,
) -> tuple[int, int, float, float]:
    result = 0, 0, step, -1.0
    stronger = int(abs(gains[0, 1]) > abs(gains[0, 0]))
    size = max(abs(gains[0, stronger]), 1e-12)
    turn = (gains[0, stronger].conjugate() + 1e-30) / size
    for level in range(1, LEVELS):
        for point in range(prices.leads.shape[1]):
            lead = prices.leads[level, point]
            own = size / lead
            # The first gain sets the step, unless it is too weak to, or too strong.
            if level == 1 and point == 0:
                own = max(own, step)
            elif result[3] >= 0 and not step / spread <= own <= step * spread:
                continue
            for atom in range(len(gains)):
                for side in range(2):
                    value = gains[atom, side] * turn / own
                    _nearest(
                        value, prices, errors[atom, side], nearest[atom, side], ranges[atom, side]
                    )
            # The lead must be the first gain of the highest level.
            weaker, highest = 1 - stronger, level - stronger
            ranges[0, stronger, 0] = ranges[0, stronger, 1] = level
            errors[0, stronger, level], nearest[0, stronger, level] = 0, point
            ranges[0, weaker, 1] = min(ranges[0, weaker, 1], highest)
            for balance in range(len(prices.headers)):
                for variant in range(int(knobs[6])):
                    left = budget - prices.headers[balance]
                    sent = _fill(
                        prices,
                        balance,
                        extra,
                        left,
                        knobs[5] * knobs[7] ** (variant - (knobs[6] - 1) / 2),
                        errors,
                        nearest,
                        ranges,
                        trial,
                    )
                    inner, norm = 0j, 0.0
                    for atom in range(sent):
                        for side in range(2):
                            value = prices.points[
                                prices.starts[trial[atom, side]] + trial[atom, 2 + side]
                            ]
                            if atom == 0 and side == stronger:
                                value = lead + 0j
                            inner += gains[atom, side] * value.conjugate()
                            norm += value.real**2 + value.imag**2
                    energy = (inner.real**2 + inner.imag**2) / norm if sent else -1.0
                    if energy > result[3]:
                        result = sent, balance, own, energy
                        for atom in range(sent):
                            for column in range(4):
                                best[atom, column] = trial[atom, column]
    return result


@compiled
def _nearest(value: complex, prices: GainPrices, errors: Real, nearest: Int, within: Int) -> None:
    """The nearest point to `value` in level 0, and in each level of the range put in `within`."""
    energy = value.real**2 + value.imag**2
    radius = min(math.sqrt(energy), prices.radii[-1])
    errors[0], nearest[0] = energy, 0
    number = max(int(math.pi * max(radius - _REACH, 0.0) ** 2), 1)
    level = 1
    while prices.starts[level + 1] <= number:
        level += 1
    number = prices.starts[level] if level <= 3 else number
    last = min(int(math.pi * (radius + 0.7) ** 2), len(prices.points) - 1)
    within[0], within[1] = level, level - 1
    while number <= last:
        end = prices.starts[level + 1] if level <= 3 else min(prices.starts[level + 1], last + 1)
        least, where = np.inf, number
        for other in range(number, end):
            miss = prices.points[np.uint64(other)] - value
            error = miss.real**2 + miss.imag**2
            if error < least:
                least, where = error, other
        errors[level], nearest[level], within[1] = least, where - prices.starts[level], level
        number, level = end, level + 1


@compiled
def _fill(
    prices: GainPrices,
    balance: int,
    extra: Int,
    left: int,
    bit_worth: float,
    errors: Real,
    nearest: Int,
    ranges: Int,
    fields: Int,
) -> int:
    """Choose levels atom by atom until the bits run out, and return how many atoms to send."""
    trend, sent = len(prices.levels) - 1, 0
    for atom in range(len(extra)):
        left -= extra[atom]
        least, spent = np.inf, 0
        low, high = ranges[atom, 0, 0], ranges[atom, 0, 1]
        other_low, other_high = ranges[atom, 1, 0], ranges[atom, 1, 1]
        # One below each range stands for level 0.
        for one in range(low - 1, max(high, low - 1) + 1):
            for two in range(other_low - 1, max(other_high, other_low - 1) + 1):
                first, second = one * (one >= low), two * (two >= other_low)
                level = max(first, second)
                bits = prices.levels[trend, level] + prices.pairs[balance, first, second]
                cost = errors[atom, 0, first] + errors[atom, 1, second]
                if atom == 0:
                    bits -= prices.saved[level]
                    if errors[0, int(second > first), level] != 0:
                        continue
                cost += bit_worth * bits
                if bits <= left and cost < least:
                    least, spent = cost, bits
                    fields[atom, 0], fields[atom, 1] = first, second
        if least == np.inf:
            break
        first, second = fields[atom, 0], fields[atom, 1]
        fields[atom, 2], fields[atom, 3] = nearest[atom, 0, first], nearest[atom, 1, second]
        left -= spent
        trend = prices.trends[trend, max(first, second)]
        if first or second:
            sent = atom + 1
    return sent
