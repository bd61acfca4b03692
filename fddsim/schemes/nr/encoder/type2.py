"""The Type II encoder: several sets of beams are quantised, and the best result is sent.

One layer's coefficients are complex lanes [2L, block].
"""

import math
from typing import NamedTuple

import numpy as np

from fddsim.base import lanes
from fddsim.base.compiled import PerThread, compiled
from fddsim.base.lanes import Lanes, abs2, complex_lanes, real_lanes, splat, where, zero_lanes
from fddsim.messages.fields import Values
from fddsim.phy.vectors import Int, Real, hermitian
from fddsim.schemes.nr.codebook.type2 import (
    SUBBAND_AMPLITUDES,
    WIDEBAND_AMPLITUDES,
    Type2Codebook,
    Type2Indices,
)
from fddsim.schemes.nr.encoder.base import NEGLIGIBLE, TIE, NrEncoder, keep_best, phase_of
from fddsim.schemes.nr.encoder.shortlist import Shortlist

# These trade time against distortion, and were chosen on TR 38.901 UMa and UMi channels.
_BEAM_SETS = 5
_ROUNDS = (2, 1, 1)
"""The sets of beams that are left after each round. Later rounds refit the wideband amplitudes."""

_OFFSETS = np.exp(2j * np.pi * np.outer([1 / 4, 1 / 8], [0, -0.2, 0.2, -0.4, 0.4]))
"""[QPSK or 8PSK, trial]: common phases to try on each subband, which cover one step evenly."""

_HEADROOM = 1.15
"""p2 can only lower an amplitude, so p1 starts this far above the mean where p2 is sent."""

_P1_BORDERS = (WIDEBAND_AMPLITUDES[1:] + WIDEBAND_AMPLITUDES[:-1]) / 2


class Type2Fits(NamedTuple):
    """One user's best fit on each set of beams, and the space to make another in."""

    scores: Real
    """[set, layer]: the power that it captures."""
    k1: Int
    """[set, layer, 2L]"""
    wanted: Real
    """[set, layer, 2L]: the p1 that suit its phases and k2 best."""
    totals: Real
    """[place]: the scores of the sets that are left."""
    order: Int
    """[2, place]: those sets, and work space."""
    places: Int
    """[2L]: from `fine_places`."""
    turned: Real
    """Complex lanes [2L, block]: the coefficients less their quantised phases."""


class Type2Encoder(NrEncoder):
    """Alternates between the wideband amplitudes and each subband's phases and amplitudes."""

    def __init__(self, codebook: Type2Codebook) -> None:
        super().__init__(codebook)
        self._codebook = codebook
        self._shortlist = Shortlist(codebook.selection)
        self._subbands = 1 if codebook.wideband else codebook.subbands
        self._work = PerThread(self._work_space)

    def _work_space(self) -> Type2Fits:
        layers, size = self._codebook.layers, self._codebook.size
        return Type2Fits(
            np.zeros((_BEAM_SETS, layers)),
            np.zeros((_BEAM_SETS, layers, size), np.int64),
            np.zeros((_BEAM_SETS, layers, size)),
            np.zeros(_BEAM_SETS, np.float32),
            np.zeros((2, _BEAM_SETS), np.int64),
            np.zeros(size, np.int64),
            zero_lanes(size, lanes.blocks_for(self._subbands), 2),
        )

    def _search(self, target: Real) -> list[Values]:
        codebook, users = self._codebook, len(target)
        guide = _principal(target, codebook.subbands) if codebook.wideband else target
        sets = self._shortlist.best_sets(guide, _BEAM_SETS)
        coefficients = self._shortlist.project(target, sets)
        if codebook.wideband:
            coefficients = _principal(coefficients, codebook.subbands)
        shape = users, codebook.layers, codebook.size
        winners, k1 = np.empty(users, np.int64), np.empty(shape, np.int64)
        strongest = np.empty((*sets.rotations.shape, codebook.layers), np.int64)
        subband = zero_lanes(2, *shape, coefficients.shape[4])
        rules = codebook.psk, codebook.fine_count if codebook.subband_amplitude else 0
        search_type2(coefficients, *rules, self._work(), winners, strongest, k1, subband)
        eighths, k2 = subband.reshape(2, *shape, -1)[..., : self._subbands].astype(np.int64)
        at = np.arange(users), winners
        indices = Type2Indices(strongest[at], k1, eighths.swapaxes(2, 3), k2.swapaxes(2, 3))
        return codebook.reports(sets.rotations[at], sets.beams[at], indices)


def _principal(values: Real, subbands: int) -> Real:
    """The one subband that best stands for all of `values`, complex lanes [..., n, block]."""
    vectors = lanes.from_complex_lanes(values, subbands)
    powers, directions = np.linalg.eigh(vectors @ hermitian(vectors))
    return lanes.to_lanes(directions[..., -1:] * np.sqrt(np.abs(powers[..., None, -1:])))


@compiled
def search_type2(
    coefficients: Real,
    psk: int,
    fine: int,
    fits: Type2Fits,
    winners: Int,
    strongest: Int,
    k1: Int,
    subband: Real,
) -> None:
    """Fill each user's best set of `coefficients` [user, set, layer, 2L, block], and its indices.

    `fine` coefficients have a k2. `strongest` is [user, set, layer] and `k1` [user, layer, 2L].
    `subband` is lanes [eighths of a turn or k2, user, layer, 2L, block].
    """
    values = complex_lanes(coefficients)
    turned = complex_lanes(fits.turned)
    out = real_lanes(subband)
    users, sets, layers, size, _ = values.shape
    alive, scores, levels, wanted = fits.order[0], fits.scores, fits.k1, fits.wanted
    for user in range(users):
        for one in range(sets):
            alive[one] = one
            for layer in range(layers):
                scores[one, layer] = -1
                strongest[user, one, layer] = mean_amplitudes(
                    values[user, one, layer], _HEADROOM if fine else 1.0, wanted[one, layer]
                )
        count = sets
        for round_ in range(len(_ROUNDS) + 1):
            for place in range(count):
                one, fits.totals[place] = alive[place], 0
                for layer in range(layers):
                    own = values[user, one, layer]
                    peak = strongest[user, one, layer]
                    tried = k1[user, layer]
                    for i in range(size):
                        ratio = wanted[one, layer, i] / (wanted[one, layer, peak] + NEGLIGIBLE)
                        tried[i] = 7 if i == peak else nearest_k1(ratio)
                        if round_ == len(_ROUNDS):  # The best fit is repeated, for its indices.
                            tried[i] = levels[one, layer, i]
                    fine_places(tried, peak, fine, fits.places)
                    round_phases(
                        own, peak, tried, fits.places, psk, fine > 0, turned, out[0, user, layer]
                    )
                    score = choose_k2(turned, tried, fits.places, out[1, user, layer])
                    if score > scores[one, layer] * (1 + TIE):
                        scores[one, layer] = score
                        refit_amplitudes(turned, tried, out[1, user, layer], wanted[one, layer])
                        for i in range(size):
                            levels[one, layer, i] = tried[i]
                    fits.totals[place] += scores[one, layer]
            if round_ < len(_ROUNDS):
                left = min(_ROUNDS[round_], count)
                keep_best(fits.totals[:count], alive, fits.order[1][:left])
                count = left
        winners[user] = alive[0]


@compiled
def mean_amplitudes(coefficients: Lanes, headroom: float, amplitudes: Real) -> int:
    """Return the strongest coefficient, and fill `amplitudes`, with `headroom` for the others."""
    strongest = 0
    for i in range(len(coefficients)):
        sizes = splat(0.0)
        for block in range(coefficients.shape[1]):
            sizes += lanes.sqrt(abs2(coefficients[i, block]))
        amplitudes[i] = headroom * lanes.total(sizes)
        strongest = i if amplitudes[i] > amplitudes[strongest] * (1 + TIE) else strongest
    amplitudes[strongest] /= headroom
    return strongest


@compiled
def nearest_k1(amplitude: float) -> int:
    """The index of the nearest wideband amplitude."""
    level = 0
    for border in range(len(_P1_BORDERS)):
        level += amplitude > _P1_BORDERS[border]
    return level


@compiled
def fine_places(k1: Int, strongest: int, fine: int, places: Int) -> None:
    """Number the coefficients that have a k2 from the last, which gets 0. The others get -1."""
    place = 0
    for i in range(len(k1) - 1, -1, -1):
        ahead = 0
        for other in range(len(k1)):
            ahead += (other != strongest) & (2 * k1[other] + (other < i) > 2 * k1[i])
        has_k2 = i != strongest and k1[i] > 0 and ahead < fine
        places[i], place = place if has_k2 else -1, place + has_k2


@compiled
def nearest_psk(values: Lanes, alphabet: int) -> Lanes:
    """The points of QPSK or 8PSK that are nearest to `values`."""
    x, y = values.real, values.imag
    slope = math.tan(math.pi / 8) if alphabet == 8 else 1.0
    along = where(abs(y) <= slope * abs(x), 1, where(abs(x) <= slope * abs(y), 0, math.sqrt(0.5)))
    across = where(along == 1, 0, where(along == 0, 1, along))
    return lanes.join(where(x < 0, -along, along), where(y < 0, -across, across))


@compiled
def round_phases(
    coefficients: Lanes,
    strongest: int,
    k1: Int,
    places: Int,
    psk: int,
    has_k2: bool,
    turned: Lanes,
    eighths: Lanes,
) -> None:
    """Fill `eighths` with the phases to send, and `turned` with `coefficients` less those phases.

    A coefficient that sends nothing is given a QPSK phase, to judge what it could add.
    """
    size, blocks = coefficients.shape
    for block in range(blocks):
        back = phase_of(coefficients[strongest, block]).conjugate()
        most, chosen = splat(-1.0), back
        for trial in range(_OFFSETS.shape[1] + 1):
            turn = back * _OFFSETS[psk // 8, trial] if trial < _OFFSETS.shape[1] else chosen
            summed = splat(0j)
            for i in range(size):
                is_fine = places[i] >= 0 if has_k2 else k1[i] > 0 and i != strongest
                point = nearest_psk(coefficients[i, block] * turn, psk if is_fine else 4)
                turned[i, block] = rest = coefficients[i, block] * back * point.conjugate()
                summed += WIDEBAND_AMPLITUDES[k1[i]] * rest
                if trial == _OFFSETS.shape[1]:
                    from_zero = 2 - lanes.rint(1.75 * point.real)  # 0 to 4, for cosines 1 to -1.
                    eighths[i, block] = where(point.imag < 0, 8 - from_zero, from_zero)
            better = abs2(summed) > most * (1 + TIE)
            most, chosen = where(better, abs2(summed), most), where(better, turn, chosen)


@compiled
def choose_k2(turned: Lanes, k1: Int, places: Int, k2: Lanes) -> float:
    """Fill each subband's `k2` with the best of all combinations, and return the captured power."""
    size, blocks = turned.shape
    combinations, captured = 1, splat(0.0)
    for place in places:
        combinations *= 1 + (place >= 0)
    for block in range(blocks):
        most, chosen = splat(-1.0), splat(0.0)
        for combination in range(combinations):
            summed, norm = splat(0j), 0.0
            for i in range(size):
                weight = (
                    WIDEBAND_AMPLITUDES[k1[i]]
                    * SUBBAND_AMPLITUDES[(2 * combination + 1) >> places[i] + 1 & 1]
                )
                summed, norm = summed + weight * turned[i, block], norm + weight**2
            gain = abs2(summed) * (1 / norm)
            better = gain > most * (1 + TIE)
            most, chosen = where(better, gain, most), where(better, combination, chosen)
        captured += most
        for i in range(size):  # The bits of `chosen` are taken off from the top.
            k2[i, block] = chosen >= 1 << places[i] if places[i] >= 0 else splat(1.0)
            chosen -= k2[i, block] * (1 << places[i] + 1 >> 1)
    return float(lanes.total(captured))


@compiled
def refit_amplitudes(turned: Lanes, k1: Int, k2: Lanes, wanted: Real) -> None:
    """Fill `wanted` with the least-squares p1, with each subband's best complex scale held.

    `turned` is used up.
    """
    size, blocks = turned.shape
    for block in range(blocks):
        summed, norm = splat(0j), splat(0.0)
        for i in range(size):
            weight = WIDEBAND_AMPLITUDES[k1[i]] * where(k2[i, block], 1, SUBBAND_AMPLITUDES[0])
            summed, norm = summed + weight * turned[i, block], norm + weight * weight
        for i in range(size):
            scale = summed / norm * where(k2[i, block], 1, SUBBAND_AMPLITUDES[0])
            turned[i, block] = lanes.join((scale.conjugate() * turned[i, block]).real, abs2(scale))
    for i in range(size):
        overlap_and_power = 0j
        for block in range(blocks):
            overlap_and_power += lanes.total(turned[i, block])
        wanted[i] = overlap_and_power.real / (overlap_and_power.imag + NEGLIGIBLE)
