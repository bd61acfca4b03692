"""The Type I encoder.

At rank 1 the search is exhaustive. Above it, a precoder is judged by the rate that its layers
carry together, so a column need not follow any one of the channel's directions.
"""

import math

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex, Int, Real, power, squared
from fddsim.schemes.nr.codebook.type1 import CO_PHASES, Type1Base, Words
from fddsim.schemes.nr.encoder.base import NrEncoder, best, inverse
from fddsim.schemes.nr.encoder.type1_beams import beam_shortlist, every_x1

_LAYER_SNR = 10.0
"""The mean SNR of a layer with ideal beams, at which rates are compared. Another 10 dB moves the
rate that the chosen precoder carries by about 1%."""

_CONJUGATE_CO_PHASES = CO_PHASES.conj().astype(np.complex64)


class Type1Encoder(NrEncoder):
    """Tries values of X1, each with the best word on every subband."""

    _BLOCK = 400

    def __init__(self, codebook: Type1Base) -> None:
        super().__init__(codebook)
        self._codebook = codebook
        self._analysis = codebook.vectors.conj().astype(np.complex64)
        self._words = codebook.words(codebook.layers)
        self.needs_gains = codebook.layers > 1
        if codebook.layers == 1:
            self._x1 = every_x1(codebook)
            self._beams = codebook.beams(1, self._x1)
        else:
            self._shortlist = beam_shortlist(codebook)

    def _search(self, target: Complex) -> list[Values]:
        users, layers, subbands, _ = target.shape
        # [user, element, polarisation and layer and subband]
        halves = target.reshape(users, layers, subbands, 2, -1).transpose(0, 4, 3, 1, 2)
        halves = halves.reshape(users, halves.shape[1], -1)
        x1, words = self._one_layer(halves) if layers == 1 else self._layers(target, halves)
        reports = [
            self._codebook.report(layers, *own) for own in zip(x1.tolist(), words, strict=True)
        ]
        if self._codebook.li:
            self._add_li(reports, target)
        return reports

    def _one_layer(self, halves: Complex) -> tuple[Int, Int]:
        """X1 [user, field] and the words [user, subband] that capture the most power."""
        users, beams = np.arange(len(halves))[:, None], len(self._codebook.grid.beams)
        a, b = np.split(self._analysis[:beams] @ halves, 2, axis=-1)
        total, cross = squared(a) + squared(b), 2 * a.conj() * b
        if self._codebook.wideband:
            total, cross = total.sum(axis=-1, keepdims=True), cross.sum(axis=-1, keepdims=True)
        gains = total + np.maximum(np.abs(cross.real), np.abs(cross.imag))
        winner = best(gains.take(self._beams.T, axis=1).max(axis=1).sum(axis=-1))
        at = users, self._beams[winner][:, self._words.beams[:, 0]]
        by_word = total[at] + (cross[at] * _CONJUGATE_CO_PHASES[self._words.turns]).real
        return self._x1[winner], best(by_word, axis=1)

    def _layers(self, target: Complex, halves: Complex) -> tuple[Int, Int]:
        """X1 [user, field] and the words [user, subband] that carry the highest rate."""
        users, layers, subbands, _ = target.shape
        x1, beams = self._shortlist(halves)
        gain = np.sqrt(0.5 * _LAYER_SNR * inverse(power(target).mean(axis=(1, 2))))
        projections = self._analysis[beams.reshape(users, -1)] @ (gain[:, None, None] * halves)
        rates = np.empty((*x1.shape[:2], len(self._words.beams), subbands), np.float32)
        work = np.empty((2, 2, layers, layers, subbands), np.float32)
        word_rates(projections.reshape(*beams.shape, 2, layers, subbands), self._words, work, rates)
        if self._codebook.wideband:
            rates = rates.sum(axis=-1, keepdims=True)
        at = np.arange(users), best(rates.max(axis=2).sum(axis=-1))
        return x1[at], best(rates[at], axis=1)

    def _add_li(self, reports: list[Values], target: Complex) -> None:
        """Name each report's strongest layer. Received power stands in for the codewords' CQI."""
        estimates = self._codebook.decode(reports).reshape(target.shape)
        received = squared(np.einsum("ulsp,uksp->ulks", estimates, target)).sum(axis=(2, 3))
        rank = target.shape[1]
        for report, powers in zip(reports, received, strict=True):
            codewords = np.split(powers, [rank // 2]) if rank > 4 else [powers]
            report["LI"] = int(best(max(codewords, key=np.mean)))


@compiled
def word_rates(projections: Complex, words: Words, work: Real, rates: Real) -> None:
    """Write the `rates` [user, candidate, word, subband] of an MMSE receiver, in nats.

    `projections` is [user, candidate, beam, polarisation, direction, subband]. With G the matrix
    from layers to directions, layer l has 1 + SINR = 1 / inverse(I + G^H G)[l, l]. `work` is
    [2, part, layer, layer, subband], for G and for that matrix.
    """
    users, candidates, _, _, rank, subbands = projections.shape
    g, m = work[0], work[1]
    for number in range(users * candidates * len(words.beams)):
        pair, word = number // len(words.beams), number % len(words.beams)
        own = projections[pair // candidates, pair % candidates]
        for i in range(rank):
            beam, turn = own[words.beams[word, i]], _CONJUGATE_CO_PHASES[words.turns[word, i]]
            for k in range(rank):
                for t in range(subbands):
                    entry = beam[0, k, t] + turn * beam[1, k, t]
                    g[0, i, k, t], g[1, i, k, t] = entry.real, entry.imag
            for j in range(i + 1):
                for t in range(subbands):
                    m[0, i, j, t], m[1, i, j, t] = i == j, 0
                for k in range(rank):
                    for t in range(subbands):
                        a, b, c, d = g[0, i, k, t], g[1, i, k, t], g[0, j, k, t], g[1, j, k, t]
                        m[0, i, j, t] += a * c + b * d
                        m[1, i, j, t] += a * d - b * c
        # Sweeping every pivot of the lower triangle leaves minus the inverse.
        for p in range(rank):
            for i in range(rank):
                row, column, sign = (i, p, np.float32(1)) if i >= p else (p, i, np.float32(-1))
                for t in range(subbands):
                    g[0, 0, i, t], g[1, 0, i, t] = m[0, row, column, t], sign * m[1, row, column, t]
            for t in range(subbands):
                g[0, 1, 0, t] = np.float32(1) / g[0, 0, p, t]
                g[0, 0, p, t] = -1
            for i in range(rank):
                for j in range(i + 1):
                    kept = np.float32(i != p and j != p)
                    for t in range(subbands):
                        a, b, c, d = g[0, 0, i, t], g[1, 0, i, t], g[0, 0, j, t], g[1, 0, j, t]
                        m[0, i, j, t] = kept * m[0, i, j, t] - (a * c + b * d) * g[0, 1, 0, t]
                        m[1, i, j, t] = kept * m[1, i, j, t] - (b * c - a * d) * g[0, 1, 0, t]
        for t in range(subbands):
            error = np.float32(1)
            for i in range(rank):
                error *= -m[0, i, i, t]
            rates[pair // candidates, pair % candidates, word, t] = abs(math.log(error))
