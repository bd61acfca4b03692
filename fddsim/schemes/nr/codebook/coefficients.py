"""The coefficients of enhanced Type II reports, and the order in which they are sent.

The order is the priority of TS 38.214 5.2.3. A layer's coefficients form a table [row, 2L]. Its
row is the delay f, or Mv*tau + f in a report with two Doppler vectors tau.
"""

from typing import NamedTuple

import numpy as np

from fddsim.phy.vectors import Complex, Int

REFERENCE_AMPLITUDES = 2.0 ** (np.arange(-15, 1) / 4)
"""p1 for each k1, of which 0 is reserved (TS 38.214 Table 5.2.2.2.5-2)."""

DIFFERENTIAL_AMPLITUDES = 2.0 ** (np.arange(-7, 1) / 2)
"""p2 for each k2 (TS 38.214 Table 5.2.2.2.5-3)."""

PHASES = np.exp(2j * np.pi * np.arange(16) / 16)

ABSENT = -1
"""The k2 of a coefficient that is zero, and so is not sent."""

_AMPLITUDES_OR_ZERO = np.append(DIFFERENTIAL_AMPLITUDES, 0)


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


def synthesise(chosen: Coefficients, subbands: int, intervals: int) -> Complex:
    """The weights [user, interval, layer, subband, 2L] of the beams, before normalising."""
    users, layers, delays = chosen.delays.shape
    size = chosen.k2.shape[-1]
    weak = 2 * np.arange(size) // size != (2 * chosen.strongest // size % 2)[..., None]
    p1 = np.where(weak, REFERENCE_AMPLITUDES[chosen.weak_k1][..., None], 1)
    taps = _AMPLITUDES_OR_ZERO[chosen.k2] * p1[:, :, None] * PHASES[chosen.c]
    waves = _roots(subbands)[np.arange(subbands)[:, None] * chosen.delays[:, :, None] % subbands]
    first: Complex = (waves @ taps[:, :, :delays])[:, None]
    if intervals == 1:
        return first
    turns = _roots(intervals)[np.arange(intervals)[:, None] * chosen.shifts[:, None] % intervals]
    second = (waves @ taps[:, :, delays:]).reshape(users, 1, layers, subbands, size)
    weights: Complex = first + turns[..., None, None] * second
    return weights


def _roots(count: int) -> Complex:
    roots: Complex = np.exp(2j * np.pi / count * np.arange(count))
    return roots


def priority_order(delays: Int, subbands: int, vectors: int, size: int) -> Int:
    """The flat indices [user, place] of [layer, row, 2L] by rising Pri, for `delays` n3.

    Release 16 takes the delays as 0, N3-1, 1, N3-2, ... Two Doppler vectors go row by row.
    """
    users, layers, count = delays.shape
    if vectors == 1:
        levels = np.minimum(2 * delays, 2 * (subbands - delays) - 1)
    else:
        levels = np.broadcast_to(np.arange(vectors * count), (users, layers, vectors * count))
    first = levels * (size * layers) + np.arange(layers)[:, None]
    priorities = first[..., None] + np.arange(0, size * layers, layers)
    return np.argsort(priorities.reshape(users, -1))


def strongest_places(strongest: Int, delays: int, size: int) -> Int:
    """Where in the priority order the coefficients `strongest` [..., layer] are, at Mv `delays`."""
    layers = strongest.shape[-1]
    tau, i = np.divmod(strongest, size)
    places: Int = layers * (tau * delays * size + i) + np.arange(layers)
    return places


def list_by_priority(chosen: Coefficients, subbands: int) -> Int:
    """Each user's bitmap i17, i24 and i25, at the starts of the rows of [user, 3, place]."""
    users, _, rows, size = chosen.k2.shape
    count, each = chosen.delays.shape[-1], np.arange(users)[:, None]
    order = priority_order(chosen.delays, subbands, rows // count, size)
    k2, c = (table.reshape(users, -1)[each, order] for table in (chosen.k2, chosen.c))
    silent = k2 == ABSENT
    bitmap = ~silent
    silent[each, strongest_places(chosen.strongest, count, size)] = True
    listed = silent.argsort(axis=-1, kind="stable")
    return np.stack([bitmap, k2[each, listed], c[each, listed]], axis=1)


def place_by_priority(
    lists: Int, delays: Int, strongest: Int, subbands: int, size: int
) -> tuple[Int, Int]:
    """k2 and c [user, layer, row, 2L], as the inverse of `list_by_priority`.

    Where omission has cut `lists`, the bitmap holds 0 and i24 holds `ABSENT`.
    """
    users, layers, count = delays.shape
    each, vectors = np.arange(users)[:, None], lists.shape[-1] // (layers * count * size)
    peaks = each, strongest_places(strongest, count, size)
    sends = lists[:, 0] > 0
    sends[peaks] = False
    entry = sends.cumsum(axis=-1) - 1
    amplitudes = np.where(sends, lists[each, 1, entry], ABSENT)
    amplitudes[peaks] = 7
    order = each, priority_order(delays, subbands, vectors, size)
    k2, c = np.empty((2, *sends.shape), np.int64)
    k2[order], c[order] = amplitudes, sends * lists[each, 2, entry]
    return k2.reshape(users, layers, -1, size), c.reshape(users, layers, -1, size)
