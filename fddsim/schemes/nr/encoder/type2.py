"""The Type II encoder: several sets of beams are quantised, and the best result is sent."""

from itertools import product
from typing import NamedTuple

import numpy as np

from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex, Int, Real, hermitian, squared
from fddsim.schemes.nr.codebook.type2 import (
    SUBBAND_AMPLITUDES,
    WIDEBAND_AMPLITUDES,
    Type2Codebook,
    Type2Layer,
)
from fddsim.schemes.nr.encoder.base import (
    NrEncoder,
    best,
    inverse,
    keep_better,
    nearest,
    phasors,
    survivors,
    take,
    turns,
)
from fddsim.schemes.nr.encoder.shortlist import Shortlist

# These were chosen on TR 38.901 UMa and UMi channels.
_BEAM_SETS = 5

_ROUNDS = (2, 1)
"""How many sets of beams take part in each round that refits the wideband amplitudes."""

_OFFSETS = np.array([0, -0.2, 0.2, -0.4, 0.4], np.float32)
"""Common phases to try on each subband, in phase steps from the strongest coefficient's."""

_HEADROOM = 1.15
"""p2 can only lower an amplitude, so p1 starts this far above the mean where p2 is sent."""

_P1 = WIDEBAND_AMPLITUDES.astype(np.float32)
_P2 = SUBBAND_AMPLITUDES.astype(np.float32)


class _Fit(NamedTuple):
    """Indices [user, candidate, layer, ...], and the p1 `wanted` for their phases and k2."""

    score: Real
    k1: Int
    c: Int
    k2: Int
    wanted: Real


class Type2Encoder(NrEncoder):
    """Alternates between the wideband amplitudes and each subband's phases and amplitudes."""

    _BLOCK = 800

    def __init__(self, codebook: Type2Codebook) -> None:
        super().__init__(codebook)
        self._codebook = codebook
        self._shortlist = Shortlist(codebook.selection)
        most = int(codebook.resolution(np.array(0), np.full(codebook.size, 7))[1].sum())
        # Every way to set the k2 that are sent, after a column of ones for those that are not.
        self._patterns = np.array([(1, *bits) for bits in product((0, 1), repeat=most)])

    def _search(self, target: Complex) -> list[Values]:
        wideband = self._codebook.wideband
        guide = _principal(target.swapaxes(2, 3)).swapaxes(2, 3) if wideband else target
        candidates = self._shortlist.candidates(guide, _BEAM_SETS)
        coefficients = self._shortlist.project(target, candidates)
        if wideband:
            coefficients = _principal(coefficients)

        amplitudes = np.abs(coefficients).mean(axis=-1)
        strongest = best(amplitudes)
        if self._codebook.subband_amplitude:
            amplitudes[np.arange(self._codebook.size) != strongest[..., None]] *= _HEADROOM
        fit = self._fit(coefficients, strongest, amplitudes)
        for count in _ROUNDS:
            left = survivors(fit.score, count)
            candidates, fit = take(candidates, left), take(fit, left)
            coefficients, strongest = coefficients[left], strongest[left]
            fit = keep_better(fit, self._fit(coefficients, strongest, fit.wanted))

        reports = []
        for at in enumerate(best(fit.score.sum(axis=-1))):
            indices = zip(strongest[at].tolist(), fit.k1[at], fit.c[at], fit.k2[at], strict=True)
            layers = [Type2Layer(i13, k1, c.T, k2.T) for i13, k1, c, k2 in indices]
            rotation, beams = int(candidates.rotations[at]), candidates.beams[at].tolist()
            reports.append(self._codebook.report(rotation, beams, layers))
        return reports

    def _fit(self, coefficients: Complex, strongest: Int, amplitudes: Real) -> _Fit:
        """Quantise `coefficients` [..., 2L, subband] under the wideband `amplitudes` [..., 2L]."""
        reference = np.take_along_axis(amplitudes, strongest[..., None], axis=-1)
        k1 = nearest(amplitudes * inverse(reference), _P1)
        np.put_along_axis(k1, strongest[..., None], 7, axis=-1)
        bits, fine = self._codebook.resolution(strongest, k1)
        c, turned = self._phases(coefficients, strongest, _P1[k1], bits)

        # The k2 of one subband are few enough to try every combination.
        patterns = self._patterns[:, fine.cumsum(axis=-1) * fine].transpose(1, 2, 3, 0, 4)
        weights = _P2[patterns] * _P1[k1][..., None, :]
        weights /= np.sqrt(np.vecdot(weights, weights))[..., None]
        gains = squared((weights @ turned.view(np.float32)).view(np.complex64))
        k2 = np.take_along_axis(patterns.swapaxes(-1, -2), best(gains, axis=-2)[..., None, :], -1)

        # Least squares for p1, with each subband's free complex scale held.
        p2 = _P2[k2]
        chosen = p2 * _P1[k1][..., None]
        scale = (chosen * turned).sum(axis=-2) / (chosen**2).sum(axis=-2)
        overlap = np.vecdot(scale[..., None, :], p2 * turned).real
        wanted = overlap * inverse(np.vecdot(p2**2, squared(scale)[..., None, :]))
        return _Fit(gains.max(axis=-2).sum(axis=-1), k1, c, k2, wanted)

    def _phases(
        self, coefficients: Complex, strongest: Int, p1: Real, bits: Int
    ) -> tuple[Int, Complex]:
        """The phase indices [..., 2L, subband], and the coefficients with those phases removed."""
        phases = turns(coefficients)
        phases -= np.take_along_axis(phases, strongest[..., None, None], axis=-2)
        # A coefficient that sends nothing is given a QPSK phase, to judge what it could add.
        alphabet = (1 << np.maximum(bits, 2))[..., None]
        steps = alphabet.astype(np.float32)
        offsets = _OFFSETS / self._codebook.psk
        sizes = np.abs(coefficients)

        # The offsets are the first axis of these.
        rounded = np.rint(np.add.outer(offsets, phases) * steps) / steps
        errors = np.float32(2 * np.pi) * (phases - rounded)
        weights = sizes * p1[..., None]
        real, imag = (np.einsum("...it,...it->...t", weights, f(errors)) for f in (np.cos, np.sin))
        offset = offsets[best(real**2 + imag**2, axis=0)]

        c = np.rint((phases + offset[..., None, :]) * steps)
        return c.astype(int) & (alphabet - 1), sizes * phasors(phases - c / steps)


def _principal(vectors: Complex) -> Complex:
    """The one column [..., n, 1] that best stands for all of `vectors` [..., n, subband]."""
    powers, directions = np.linalg.eigh(vectors @ hermitian(vectors))
    principal: Complex = directions[..., -1:] * np.sqrt(np.abs(powers[..., None, -1:]))
    return principal
