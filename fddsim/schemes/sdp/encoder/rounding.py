"""Rounds gains to points under a budget of bits, searching over the quantiser's step."""

import math
from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Complex, Int, Real, power, squared
from fddsim.schemes.sdp.codebook.points import LEAD_BITS, LEVELS, RINGS, ROTATIONS
from fddsim.schemes.sdp.encoder.prices import GainPrices

_RING_LEVELS = len(RINGS)
_MIXINGS = ROTATIONS.astype(complex)
_BOTH = np.concatenate(_MIXINGS[:2]).T.copy()
_PER_LEVEL = 1 << LEAD_BITS
_TOP_RUNG = (LEVELS - 1) * _PER_LEVEL - 1

_BELOW, _ABOVE = 1.1, 0.7
"""Points are tried whose radius lies this near to a gain's. Lower ones may be cheaper."""

_BIT_WORTHS = (0.115, 0.17)
"""The squared error that is accepted to save a bit. Each value fills the budget differently."""


_LEAD = 1.3
"""In format 2, a layer's lead is its first gain of at least so many steps."""


class Rounded(NamedTuple):
    """The gains that fit the budget, as fields and as the decoder sees them.

    An entry is one layer of one atom. They are sent atom by atom.
    """

    rotations: list[int]  # [layer]
    balance: int
    fields: Int  # [entry, 4]: two levels and two points
    values: Complex  # [atom, layer * polarisation]
    step: float


class _Work(NamedTuple):
    gains: Complex  # [entry, 2]
    extra: Int  # [entry]: the bits that go before it
    leads: Int  # [layer, 3]: the lead's entry, its side and its first rung
    errors: Real  # [entry, 2, level]: the squared distance to the level's nearest point
    nearest: Int  # [entry, 2, level]: that point
    ranges: Int  # [entry, 2, 2]: the lowest and highest level tried, besides 0
    fields: Int  # [2, entry, 4]: of the trial and of the best
    values: Complex  # [2, entry, 2]: likewise


def round_gains(
    gains: Complex, extra: Int, budget: int, prices: GainPrices, steps: tuple[float, float]
) -> Rounded | None:
    """The fields that capture most of `gains` [atom, layer, polarisation] in `budget` bits.

    Each atom that is sent costs `extra` [atom] bits more, and there is no result if the first
    does not fit. `steps` holds the step to start from and the finest to try. If the first is 0,
    the search starts from one that suits the last atoms.
    """
    atoms, layers, polarisations = gains.shape
    # Below the finest step the largest gain would be clipped, and all steps would score alike.
    energies = power(gains)
    finest = math.sqrt(energies.max()) / prices.radii[-1] + 1e-9
    step = max(steps[0] or math.sqrt(energies[-3:].mean() / 4), steps[1], finest)
    finer = int(2 * _PER_LEVEL * math.log2(step / steps[1])) if steps[1] else _TOP_RUNG
    count = atoms * layers
    work = _Work(
        np.zeros((count, 2), np.complex128),
        np.zeros(count, np.int64),
        np.empty((layers, 3), np.int64),
        np.empty((count, 2, LEVELS)),
        np.empty((count, 2, LEVELS), np.int64),
        np.empty((count, 2, 2), np.int64),
        np.empty((2, count, 4), np.int64),
        np.zeros((2, count, 2), np.complex128),
    )
    work.extra[::layers] = extra
    rotations = [_turn_layer(gains[:, layer], layer, step, prices, work) for layer in range(layers)]
    sent, balance, step = _search(
        budget, prices, min(int(work.leads[0, 2]) + finer, _TOP_RUNG), work
    )
    if not sent:
        return None
    values = work.values[1, : -(-sent // layers) * layers]
    values[sent:] = 0
    if polarisations == 2:
        for layer, rotation in enumerate(rotations):
            values[layer::layers] = np.dot(values[layer::layers], _MIXINGS[rotation])
    values = np.ascontiguousarray(values[:, :polarisations]).reshape(-1, layers * polarisations)
    return Rounded(rotations, balance, work.fields[1, :sent], values, step)


def _turn_layer(gains: Complex, layer: int, step: float, prices: GainPrices, work: _Work) -> int:
    """Put `gains` [atom, polarisation] in `work` with a real lead, and give the rotation."""
    layers, rotation = len(work.leads), 0
    own = work.gains[layer::layers]
    if gains.shape[1] == 2:
        # The codes expect the first gain to be the larger. Rotations 2 and 3 swap those of 0 and 1.
        both = np.dot(gains, _BOTH)
        a, b, c, d = np.log(squared(both) + step**2).sum(axis=0).tolist()
        leanings = [a - b, c - d, b - a, d - c]
        rotation = leanings.index(max(leanings))
        gains = np.dot(gains, _MIXINGS[rotation].T)
    own[:, : gains.shape[1]] = gains
    atom = 0
    if layers > 1:
        sizes = np.abs(own).max(axis=1)
        atom = int(np.argmax(sizes >= min(_LEAD * step, sizes.max())))
    first, second = own[atom].tolist()
    # Within one level the first gain leads, so the second must be clearly stronger to do so.
    side = int(abs(second) > 1.19 * abs(first))
    lead = second if side else first
    size = max(abs(lead), 1e-12)
    if size > 1e-12:
        own *= lead.conjugate() / size
    own[atom, side] = size
    rung = min(int(2 * _PER_LEVEL * math.log2(size / step / prices.leads[1, 0])), _TOP_RUNG)
    work.leads[layer] = atom * layers + layer, side, rung
    return rotation


@compiled
def _search(budget: int, prices: GainPrices, top: int, work: _Work) -> tuple[int, int, float]:
    """Walk to finer and then to coarser steps, for as long as that helps.

    A layer's lead is sent exactly, so each of its values fixes the layer's step. Rungs below the
    lowest value serve where that gain has faded. The first layer's rung stays at most `top`.
    """
    gains, layers, start = work.gains, len(work.leads), work.leads[0, 2]
    result, most = (0, 0, 0.0), -1.0
    for way in range(1, -2, -2):
        shift, failures = -int(way < 0), 0
        # A rung moves about a bit per entry, so few entries take more rungs to make room for one.
        while (
            failures < 2 + 16 // max(result[0], 1)
            and min(start, 0) - _TOP_RUNG < start + shift <= top
        ):
            step = 0.0
            for layer in range(layers - 1, -1, -1):
                lead, side = work.leads[layer, 0], work.leads[layer, 1]
                rung = min(work.leads[layer, 2] + shift, _TOP_RUNG)
                level, point = 1 + max(rung, 0) // _PER_LEVEL, max(rung, 0) % _PER_LEVEL
                step = gains[lead, side].real / prices.leads[1, 0] / 2 ** (rung / _PER_LEVEL / 2)
                for entry in range(layer, len(gains), layers):
                    for own in range(2):
                        _nearest(gains[entry, own] * (1 / step), prices, work, entry, own)
                        if entry < lead:
                            work.ranges[entry, own, 1] = 0
                # The lead must be the first gain of the highest level.
                work.ranges[lead, side, 0] = work.ranges[lead, side, 1] = level
                work.errors[lead, side, 0], work.errors[lead, side, level] = np.inf, 0
                work.nearest[lead, side, level] = point
                work.ranges[lead, 1 - side, 1] = min(work.ranges[lead, 1 - side, 1], level - side)
            failures += most >= 0 or way > 0
            for attempt in range(len(prices.headers) * len(_BIT_WORTHS)):
                balance, variant = divmod(attempt, len(_BIT_WORTHS))
                sent = _fill(prices, balance, budget, _BIT_WORTHS[variant], work)
                energy = _captured(prices, sent, work) if sent else -1.0
                # Trials that differ by rounding alone are the same report.
                if energy > most + 1e-13 * abs(most):
                    result, most, failures = (sent, balance, step), energy, 0
                    for entry in range(sent):
                        for own in range(2):
                            work.fields[1, entry, own] = work.fields[0, entry, own]
                            work.fields[1, entry, 2 + own] = work.fields[0, entry, 2 + own]
                            work.values[1, entry, own] = work.values[0, entry, own]
            shift += way
    return result


@compiled
def _captured(prices: GainPrices, sent: int, work: _Work) -> float:
    """Look up the trial's values, and give the energy of the gains that lies along them."""
    energy = 0.0
    for layer in range(len(work.leads)):
        inner, norm = 0j, 1e-30
        for entry in range(layer, sent, len(work.leads)):
            for side in range(2):
                level, point = work.fields[0, entry, side], work.fields[0, entry, 2 + side]
                value = prices.points[prices.starts[level] + point]
                if entry == work.leads[layer, 0] and side == work.leads[layer, 1]:
                    value = prices.leads[level, point] + 0j
                work.values[0, entry, side] = value
                inner += work.gains[entry, side] * value.conjugate()
                norm += value.real**2 + value.imag**2
        energy += (inner.real**2 + inner.imag**2) / norm
    return energy


@compiled
def _nearest(value: complex, prices: GainPrices, work: _Work, entry: int, side: int) -> None:
    """Find the nearest point to `value` in each level that comes near it."""
    errors, nearest = work.errors[entry, side], work.nearest[entry, side]
    within = work.ranges[entry, side]
    energy = value.real**2 + value.imag**2
    radius = min(math.sqrt(energy), prices.radii[-1])
    errors[0], nearest[0] = energy, 0
    number = max(int(math.pi * max(radius - _BELOW, 0.0) ** 2), 1)
    level = 1
    while prices.starts[level + 1] <= number:
        level += 1
    number = prices.starts[level] if level <= _RING_LEVELS else number
    last = min(int(math.pi * (radius + _ABOVE) ** 2), len(prices.points) - 1)
    within[0], within[1] = level, level - 1
    while number <= last:
        end = (
            prices.starts[level + 1]
            if level <= _RING_LEVELS
            else min(prices.starts[level + 1], last + 1)
        )
        least, where = np.inf, number
        for other in range(number, end):
            miss = prices.points[np.uint64(other)] - value
            error = miss.real**2 + miss.imag**2
            if error < least:
                least, where = error, other
        errors[level], nearest[level], within[1] = least, where - prices.starts[level], level
        number, level = end, level + 1


@compiled
def _fill(prices: GainPrices, balance: int, budget: int, bit_worth: float, work: _Work) -> int:
    """Choose levels entry by entry until the bits run out, and return how many entries to send."""
    errors, nearest, ranges, fields = work.errors, work.nearest, work.ranges, work.fields
    trend, sent, left = len(prices.codes) - 1, 0, budget - prices.headers[balance]
    layer = top = 0
    for entry in range(len(work.extra)):
        left -= work.extra[entry]
        least, spent, code = np.inf, 0, prices.codes[trend, layer, top]
        low, high = ranges[entry, 0, 0], ranges[entry, 0, 1]
        other_low, other_high = ranges[entry, 1, 0], ranges[entry, 1, 1]
        # One below each range stands for level 0.
        for one in range(low - 1, max(high, low - 1) + 1):
            for two in range(other_low - 1, max(other_high, other_low - 1) + 1):
                first, second = np.uint64(one * (one >= low)), np.uint64(two * (two >= other_low))
                level = max(first, second)
                bits = prices.levels[code, level] + prices.pairs[balance, first, second]
                cost = errors[entry, 0, first] + errors[entry, 1, second]
                if entry == work.leads[layer, 0]:
                    bits -= prices.saved[level]
                cost += bit_worth * bits
                if bits <= left and cost < least:
                    least, spent = cost, bits
                    fields[0, entry, 0], fields[0, entry, 1] = first, second
        if least == np.inf:
            break
        for side in range(2):
            chosen = fields[0, entry, side]
            fields[0, entry, 2 + side], top = nearest[entry, side, chosen], max(top, chosen)
            sent = entry + 1 if chosen else sent
        left, layer = left - spent, layer + 1
        if layer == len(work.leads):
            trend, layer, top = prices.trends[trend, top], 0, 0
    return sent
