"""The Type I encoder.

At rank 1 the search is exhaustive. Above it, a precoder is judged by the rate that its layers
carry together, so a column need not follow any one of the channel's directions.
"""

import math

import numpy as np

from fddsim.base import lanes
from fddsim.base.compiled import PerThread, compiled
from fddsim.base.lanes import LANES, Lanes, abs2, complex_lanes, real_lanes, splat, zero_lanes
from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex, Int, Real, squared
from fddsim.schemes.nr.codebook.type1 import CO_PHASES, Type1Base, Words
from fddsim.schemes.nr.encoder.base import NEGLIGIBLE, TIE, NrEncoder, project
from fddsim.schemes.nr.encoder.type1_beams import X1Shortlist

_LAYER_SNR = 10.0
"""The mean SNR of a layer with ideal beams, at which rates are compared. Another 10 dB moves the
rate that the chosen precoder carries by about 1%."""

_CONJUGATE_CO_PHASES = CO_PHASES.conj().astype(np.complex64)


class Type1Encoder(NrEncoder):
    """Tries values of X1, each with the best word on every subband."""

    def __init__(self, codebook: Type1Base) -> None:
        super().__init__(codebook)
        self._codebook = codebook
        self._conjugates = codebook.vectors.conj().astype(np.complex64)
        self._words = codebook.words(codebook.layers)
        self._shortlist = X1Shortlist(codebook)
        self._work = PerThread(self._work_space)
        self.needs_gains = codebook.layers > 1

    def _work_space(self) -> tuple[Real, Real, Real]:
        beams, (words, rank) = self._words.beams.max() + 1, self._words.beams.shape
        projections, matrices = zero_lanes(beams, 2, rank, 2), zero_lanes(2, rank, rank, 2)
        return projections, matrices, zero_lanes(words, self._blocks)

    def _search(self, target: Real) -> list[Values]:
        codebook, users = self._codebook, len(target)
        tried, x1, beams = self._shortlist.candidates(target)
        winners = np.zeros(users, np.int64)
        words = np.zeros((users, 1 if codebook.wideband else codebook.subbands), np.int64)
        fixed = self._conjugates, self._words, codebook.subbands
        search_type1(target, tried, beams, *fixed, *self._work(), winners, words)
        reports = codebook.reports(codebook.layers, x1[winners], words)
        if codebook.li:
            self._add_li(reports, lanes.from_complex_lanes(target, codebook.subbands))
        return reports

    def _add_li(self, reports: list[Values], target: Complex) -> None:
        """Name each report's strongest layer. Received power stands in for the codewords' CQI."""
        users, rank, ports, subbands = target.shape
        estimates = self._codebook.decode(reports).reshape(users, rank, subbands, ports)
        received = squared(np.einsum("ulsp,ukps->ulks", estimates, target)).sum(axis=(2, 3))
        for report, powers in zip(reports, received, strict=True):
            codewords = np.split(powers, [rank // 2]) if rank > 4 else [powers]
            stronger = max(codewords, key=np.mean)
            report["LI"] = int(np.argmax(stronger >= stronger.max() * (1 - TIE)))


@compiled
def search_type1(
    target: Real,
    tried: Int,
    beams: Int,
    conjugates: Complex,
    words: Words,
    subbands: int,
    projections: Real,
    matrices: Real,
    merits: Real,
    winners: Int,
    chosen: Int,
) -> None:
    """Fill each user's best value of X1 among those `tried` [user, candidate], and its words.

    A value is a row of `beams` [value, beam], which names rows of `conjugates`. `chosen` is
    [user, subband], or [user, 1] for a wideband PMI. `merits` [word, block] is work space.
    """
    channels, on_beams = complex_lanes(target), complex_lanes(projections)
    users, rank, ports, blocks = channels.shape
    for user in range(users):
        powers = splat(NEGLIGIBLE)
        for row in range(rank * ports * blocks):
            powers += abs2(channels[user, row % rank, row // rank % ports, row // (rank * ports)])
        snr, most = 0.5 * _LAYER_SNR * rank * subbands / lanes.total(powers), -1.0
        for value in tried[user]:
            if value < 0:
                continue
            for block in range(blocks):
                for beam in range(len(on_beams)):
                    for layer in range(rank):
                        both = project(channels[user, layer], conjugates[beams[value, beam]], block)
                        on_beams[beam, 0, layer], on_beams[beam, 1, layer] = both
                for word in range(len(merits)):
                    own = words.beams[word], words.turns[word]
                    real_lanes(merits)[word, block] = word_merit(
                        on_beams, *own, snr, complex_lanes(matrices)
                    )
                    for lane in range(min(LANES, subbands - block * LANES) if rank > 1 else 0):
                        merits[word, block, lane] = -math.log(merits[word, block, lane])
            merit = summed_merit(real_lanes(merits), subbands, chosen.shape[1] == 1)
            if merit > most * (1 + TIE):
                most, winners[user] = merit, value
                best_words(merits, subbands, chosen[user])


@compiled
def word_merit(projections: Lanes, beams: Int, turns: Int, snr: float, matrices: Lanes) -> Lanes:
    """The power of one layer. For several, the product of an MMSE receiver's errors 1 / (1 + SINR).

    `projections` is [beam, polarisation, direction]. With G the matrix from layers to directions,
    the errors are the diagonal of inverse(I + snr G^H G). `matrices` is space for both.
    """
    g, m, rank = matrices[0], matrices[1], len(beams)
    for i in range(rank):
        for k in range(rank):
            second = _CONJUGATE_CO_PHASES[turns[i]] * projections[beams[i], 1, k]
            g[i, k] = projections[beams[i], 0, k] + second
    if rank == 1:
        return abs2(g[0, 0])
    for i in range(rank):
        for j in range(rank):
            entry = splat(0j)
            for k in range(rank):
                entry += g[i, k].conjugate() * g[j, k]
            m[i, j] = snr * entry + (i == j)
    for pivot in range(rank):  # Gauss-Jordan elimination, in place.
        scale, m[pivot, pivot] = 1 / m[pivot, pivot].real, splat(1 + 0j)
        for j in range(rank):
            m[pivot, j] *= scale
        for i in range(rank):
            if i != pivot:
                factor, m[i, pivot] = m[i, pivot], splat(0j)
                for j in range(rank):
                    m[i, j] -= factor * m[pivot, j]
    errors = splat(1.0)
    for i in range(rank):
        errors *= m[i, i].real
    return lanes.minimum(errors, 1)


@compiled
def summed_merit(merits: Lanes, subbands: int, wideband: bool) -> float:
    """The sum over the subbands of `merits` [word, block], with the best word on each or on all."""
    words, blocks = merits.shape
    most = 0.0
    for first in range(words if wideband else 1):
        summed = splat(0.0)
        for block in range(blocks):
            best = merits[first, block]
            for word in range(1, 1 if wideband else words):
                best = lanes.maximum(best, merits[word, block])
            summed += lanes.where(lanes.ramp(block * LANES) < subbands, best, 0)
        most = lanes.total(summed) if lanes.total(summed) > most else most
    return most


@compiled
def best_words(merits: Real, subbands: int, chosen: Int) -> None:
    """Fill `chosen` with the best word of each subband, or of all together if it has one entry."""
    span = subbands // len(chosen)
    for place in range(len(chosen)):
        most = -1.0
        for word in range(len(merits)):
            merit = 0.0
            for subband in range(place * span, (place + 1) * span):
                merit += merits[word, subband // LANES, subband % LANES]
            if merit > most * (1 + TIE):
                most, chosen[place] = merit, word
