"""The coefficients of enhanced Type II reports, and the order in which they are sent.

The order is the priority of TS 38.214 5.2.3. A layer's coefficients form a table [row, 2L]. Its
row is the delay f, or Mv*tau + f in a report with two Doppler vectors tau.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Complex, Int

REFERENCE_AMPLITUDES = 2.0 ** (np.arange(-15, 1) / 4)
"""p1 for each k1, of which 0 is reserved (TS 38.214 Table 5.2.2.2.5-2)."""

DIFFERENTIAL_AMPLITUDES = 2.0 ** (np.arange(-7, 1) / 2)
"""p2 for each k2 (TS 38.214 Table 5.2.2.2.5-3)."""

PHASES = np.exp(2j * np.pi * np.arange(16) / 16)

ABSENT = -1
"""The k2 of a coefficient that is zero, and so is not sent."""


class Coefficients(NamedTuple):
    """Reports of one rank at full length, after remapping, with the implied values filled in."""

    i15: Int
    """[user]"""
    delays: Int
    """[user, layer, f]: n3."""
    shifts: Int
    """[user, layer]: n4 of the second Doppler vector, or 0 where there is none."""
    strongest: Int
    """[user, layer]: 2L*tau + i of the strongest coefficient, which is at f = 0."""
    weak_k1: Int
    """[user, layer]: k1 of the polarisation that does not hold the strongest coefficient."""
    k2: Int
    """[user, layer, row, 2L], or `ABSENT`."""
    c: Int
    """[user, layer, row, 2L]"""


def empty_coefficients(
    users: int, layers: int, delays: int, vectors: int, size: int
) -> Coefficients:
    """Room for reports with Mv `delays`, Q Doppler `vectors` and 2L = `size`."""
    shifts, strongest, weak_k1 = np.empty((3, users, layers), np.int64)
    k2, c = np.empty((2, users, layers, vectors * delays, size), np.int64)
    n3 = np.empty((users, layers, delays), np.int64)
    return Coefficients(np.empty(users, np.int64), n3, shifts, strongest, weak_k1, k2, c)


@cache
def _unit_roots(count: int) -> Complex:
    """exp(2j pi n / count) for each n below `count`."""
    roots: Complex = np.exp(2j * np.pi / count * np.arange(count))
    return roots


def synthesise(chosen: Coefficients, subbands: int, intervals: int) -> Complex:
    """The weights [user, interval, layer, subband, 2L] of the beams, before normalising."""
    users, layers, _, size = chosen.k2.shape
    weights = np.zeros((users, intervals, layers, subbands, size), complex)
    add_taps(
        chosen, _unit_roots(intervals), _unit_roots(subbands), np.empty(size, complex), weights
    )
    return weights


@compiled
def add_taps(
    chosen: Coefficients, in_time: Complex, in_frequency: Complex, taps: Complex, weights: Complex
) -> None:
    """Add the taps to `weights` [user, interval, layer, subband, 2L], given the roots of unity.

    `taps` [2L] is work space.
    """
    users, intervals, layers, subbands, size = weights.shape
    count = chosen.delays.shape[2]
    for number in range(users * layers):
        user, layer = divmod(number, layers)
        k2 = chosen.k2[user, layer]
        c = chosen.c[user, layer]
        strong = 2 * chosen.strongest[user, layer] // size % 2
        for row in range(len(k2)):
            for i in range(size):
                k1 = 15 if (2 * i >= size) == strong else chosen.weak_k1[user, layer]
                amplitude = REFERENCE_AMPLITUDES[k1 & 15] * DIFFERENTIAL_AMPLITUDES[k2[row, i] & 7]
                taps[i] = amplitude * (k2[row, i] != ABSENT) * PHASES[c[row, i] & 15]
            delay = chosen.delays[user, layer, row % count] % subbands
            shift = chosen.shifts[user, layer] * (row // count)
            for interval in range(intervals):
                own, turn = weights[user, interval, layer], 0
                for subband in range(subbands):
                    wave = in_time[interval * shift % intervals] * in_frequency[turn]
                    turn += delay - subbands * (turn + delay >= subbands)
                    for i in range(size):
                        own[subband, i] += wave * taps[i]


def priority_level(delay: int, subbands: int) -> int:
    """A delay's place in Release 16's order of n3, which is 0, N3-1, 1, N3-2 and so on."""
    return 2 * delay if 2 * delay < subbands else 2 * (subbands - delay) - 1


_priority_level = compiled(priority_level)


@compiled
def priority_order(delays: Int, subbands: int, rows: int, size: int, order: Int) -> None:
    """Fill `order` [place, 3] with each coefficient's layer, row and i, by rising Pri.

    `delays` [layer, f] holds n3. Two Doppler vectors go row by row, whatever the delays. Where a
    window is wider than the band, two of a layer's delays may be the same.
    """
    layers, count = delays.shape
    for layer in range(layers):
        for row in range(rows):
            level = row if rows > count else _priority_level(delays[layer, row], subbands)
            before = beside = ahead = 0
            for other_layer in range(layers):
                for other_row in range(rows):
                    other = (
                        other_row
                        if rows > count
                        else _priority_level(delays[other_layer, other_row], subbands)
                    )
                    before, beside = before + (other < level), beside + (other == level)
                    ahead += (other == level) & (
                        other_layer * rows + other_row < layer * rows + row
                    )
            for i in range(size):
                place = order[before * size + i * beside + ahead]
                place[0], place[1], place[2] = layer, row, i


@compiled
def list_by_priority(chosen: Coefficients, subbands: int, order: Int, lists: Int) -> None:
    """Put each user's i17, i24 and i25 at the starts of the rows of `lists` [user, 3, place].

    `order` is work space.
    """
    users, _, rows, size = chosen.k2.shape
    for user in range(users):
        priority_order(chosen.delays[user], subbands, rows, size, order)
        k2, c, own, sent = chosen.k2[user], chosen.c[user], lists[user], 0
        for place in range(len(order)):
            layer, row, i = order[place, 0], order[place, 1], order[place, 2]
            own[0, place] = present = k2[layer, row, i] != ABSENT
            own[1, sent], own[2, sent] = k2[layer, row, i], c[layer, row, i]
            sent += present & _is_sent(
                chosen.strongest[user, layer], chosen.delays.shape[2], size, row, i
            )


@compiled
def place_by_priority(
    entries: Int, lengths: Int, subbands: int, order: Int, chosen: Coefficients
) -> None:
    """Fill the k2 and c of `chosen`, as the inverse of `list_by_priority`.

    `entries` holds each user's three lists in turn, which omission may have cut to their `lengths`
    [user, 3]. Each layer's strongest coefficient is never absent.
    """
    users, _, rows, size = chosen.k2.shape
    start = 0
    for user in range(users):
        priority_order(chosen.delays[user], subbands, rows, size, order)
        bits, amplitudes, phases, sent = lengths[user, 0], lengths[user, 1], lengths[user, 2], 0
        k2, c = chosen.k2[user], chosen.c[user]
        for place in range(len(order)):
            layer, row, i = order[place, 0], order[place, 1], order[place, 2]
            k2[layer, row, i], c[layer, row, i] = ABSENT, 0
            if not _is_sent(chosen.strongest[user, layer], chosen.delays.shape[2], size, row, i):
                k2[layer, row, i] = 7
            elif place < bits and entries[start + place] and sent < amplitudes and sent < phases:
                k2[layer, row, i] = entries[start + bits + sent]
                c[layer, row, i], sent = entries[start + bits + amplitudes + sent], sent + 1
        start += bits + amplitudes + phases


@compiled
def _is_sent(strongest: int, delays: int, size: int, row: int, i: int) -> bool:
    """Whether a coefficient has indices of its own, as all but the `strongest` have."""
    return row * size + i != strongest + (strongest >= size) * (delays - 1) * size
