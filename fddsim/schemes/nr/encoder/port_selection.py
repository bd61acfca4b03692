"""The encoders of the port-selection codebooks.

Release 16's ports are orthogonal beams, so enhanced Type II's search serves as it is.

Release 17's ports are pairs of a beam and a delay, and a beam may recur. They are orthogonal over
the band, and not on each subband. A fit that may scale each subband freely would then gather its
power on a few subbands, and miss the others once the base station has mapped it to antennas. So
that search is a least-squares fit over the band, in which only each subband's phase is free.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fddsim.base.lanes import from_complex_lanes, to_lanes
from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex, Int, Real, hermitian, squared
from fddsim.schemes.nr.codebook.coefficients import Coefficients
from fddsim.schemes.nr.codebook.port_selection import (
    Release16PortSelection,
    Release17PortSelection,
)
from fddsim.schemes.nr.encoder.base import NEGLIGIBLE, TIE, NrEncoder
from fddsim.schemes.nr.encoder.etype2 import EnhancedType2Encoder
from fddsim.schemes.nr.encoder.shortlist import Shortlist
from fddsim.schemes.nr.encoder.tap_levels import quantise

# These were chosen on TR 38.901 UMa channels. Twice as many of each gain about 0.002 in SGCS.
_FOLLOWED_PORTS = 8
_GUESS_ROUNDS = 7
_PORT_ROUNDS = 6
_QUANTISED_ROUNDS = 3


class _PortShortlist(Shortlist):
    def powers(self, target: Real) -> Real:
        """[user, L, i11 in LANES]: the power of `target` on each port that is offered."""
        halves = target.reshape(len(target), 2 * target.shape[1], target.shape[2] // 2, -1)
        on_ports = np.vecdot(halves, halves).sum(axis=1)
        return to_lanes(on_ports[:, self._conjugates.real.argmax(axis=-1).T])[:, :, 0]


class Release16Encoder(EnhancedType2Encoder):
    """Enhanced Type II's search, in which the strongest runs of L ports compete."""

    def __init__(self, codebook: Release16PortSelection) -> None:
        super().__init__(codebook)
        self._shortlist = _PortShortlist(codebook.selection)


class _Fit(NamedTuple):
    """Each user's score, then the fields of `Coefficients` that quantising settles."""

    score: Real
    strongest: Int
    weak_k1: Int
    k2: Int
    c: Int


class Release17Encoder(NrEncoder):
    """Alternates between the subbands' phases and the taps [..., f, port] that fit them best."""

    def __init__(self, codebook: Release17PortSelection) -> None:
        super().__init__(codebook)
        self._codebook = codebook
        self._seconds = np.arange(codebook.vectors - 1, codebook.delay_window or 1)
        """[option]: each n3[1] that may be sent, or 0 where M = 1."""
        delays = np.outer(self._seconds, np.arange(codebook.vectors))
        steps = np.arange(codebook.subbands)[:, None] * delays[:, None] % codebook.subbands
        self._waves = _phasors(steps / codebook.subbands)
        """[option, subband, f]"""

    def _search(self, target_lanes: Real) -> list[Values]:
        codebook = self._codebook
        target = np.ascontiguousarray(
            from_complex_lanes(target_lanes, codebook.subbands).swapaxes(2, 3)
        )
        users, layers = target.shape[:2]
        option, phases = self._best_guess(target)
        waves = self._waves[option][:, None]
        for _ in range(_PORT_ROUNDS):
            taps = _analyse(target, waves, phases)
            ports = self._strongest_ports(taps)
            columns = np.hstack([ports, ports + codebook.panel.elements])[:, None, None]
            selected = np.take_along_axis(target, columns, axis=-1)
            taps = self._within_budget(np.take_along_axis(taps, columns, axis=-1))
            phases, _ = _align(selected, waves, taps)
        fits = []
        for _ in range(_QUANTISED_ROUNDS):
            *levels, taps = _quantise(self._within_budget(_analyse(selected, waves, phases)))
            phases, scores = _align(selected, waves, taps)
            fits.append(_Fit(scores.sum(axis=1), *levels))
        zeros = np.zeros((users, layers, 1), np.int64)
        seconds = self._seconds[option][:, None].repeat(layers, axis=1)
        chosen = Coefficients(zeros[:, 0, 0], zeros, seconds, *reduce(_keep_better, fits)[1:])
        return codebook.reports(zeros[:, 0, 0], ports, chosen)

    def _best_guess(self, target: Complex) -> tuple[Int, Complex]:
        """Each user's option for the delays, and its phases [user, layer, subband].

        A guess holds a strong port real, or turns each subband to match the one before, and
        puts the result at one of the delays. None depends on the phases of the input.
        """
        users, layers, subbands, _ = target.shape
        strong = _leaders(squared(target).sum(axis=2), _FOLLOWED_PORTS)
        followed = _turns(np.take_along_axis(target, strong[:, :, None], axis=-1)).swapaxes(2, 3)
        chain = _turns(np.vecdot(np.roll(target, 1, axis=2), target)).cumsum(axis=-1)
        guesses = _phasors(np.concatenate([followed, chain[:, :, None]], axis=2))
        # From here on the axes are [user, layer, option, guess, ...].
        phases: Complex = guesses[:, :, None, None] * hermitian(self._waves)[:, :, None]
        phases = phases.reshape(users, layers, len(self._waves), -1, subbands)
        rows, waves = target[:, :, None, None], self._waves[:, None]
        share = min(self._codebook.k0, -(-self._codebook.budget(layers) // layers))
        for _ in range(_GUESS_ROUNDS):
            taps = _analyse(rows, waves, phases)
            sizes = squared(taps).reshape(*taps.shape[:-2], -1)
            kept = sizes >= np.sort(sizes)[..., -share, None]
            phases, scores = _align(rows, waves, taps * kept.reshape(taps.shape))
        option = _best(scores.max(axis=-1).sum(axis=1))
        user, layer = np.ogrid[:users, :layers]
        at = user, layer, option[:, None]
        return option, phases[(*at, _best(scores[at]))]

    def _strongest_ports(self, taps: Complex) -> Int:
        """The rising ports [user, L] of one polarisation that hold the most of `taps`."""
        halves = (len(taps), -1, self._codebook.panel.elements)
        # Taps that the budget would drop count only to settle near ties.
        powers = squared(self._within_budget(taps)) + np.float32(0.1) * squared(taps)
        return np.sort(_leaders(powers.reshape(halves).sum(axis=1), self._codebook.size // 2))

    def _within_budget(self, taps: Complex) -> Complex:
        """The largest `taps` [user, layer, f, port] that K0 and 2*K0 allow. No layer is empty."""
        users, layers = taps.shape[:2]
        sizes = squared(taps).reshape(users, layers, -1)
        places = _falling(sizes).argsort(axis=-1)
        sizes = np.where(places == 0, np.float32(np.inf), sizes * (places < self._codebook.k0))
        overall = _falling(sizes.reshape(users, -1)).argsort(axis=-1).reshape(sizes.shape)
        kept = (places < self._codebook.k0) & (overall < self._codebook.budget(layers))
        within: Complex = taps * kept.reshape(taps.shape)
        return within


def _analyse(target: Complex, waves: Complex, phases: Complex) -> Complex:
    """The taps [..., f, port] of `target` [..., subband, port] less its `phases` [..., subband]."""
    taps: Complex = hermitian(waves * phases[..., None]) @ target / np.float32(target.shape[-2])
    return taps


def _align(target: Complex, waves: Complex, taps: Complex) -> tuple[Complex, Real]:
    """The phases [..., subband] that bring `taps` nearest `target`, and the power fitted."""
    products = np.vecdot(waves, target @ hermitian(taps))
    sizes = np.abs(products)
    scores = sizes.mean(axis=-1) ** 2 * _inverse(squared(taps).sum(axis=(-2, -1)))
    return products * _inverse(sizes), scores


def _quantise(taps: Complex) -> tuple[Int, Int, Int, Int, Complex]:
    """The fields of `_Fit` for `taps` [user, layer, f, K1], and the taps that they mean."""
    strongest = squared(taps).reshape(*taps.shape[:2], -1).argmax(axis=-1)
    f, i = np.divmod(strongest, taps.shape[-1])

    def swapped(table: NDArray[Any]) -> NDArray[Any]:
        """`quantise` expects the strongest tap in the first row."""
        return np.where(f[..., None, None] == 1, table[:, :, ::-1], table)

    sent = np.ascontiguousarray(swapped(taps), np.complex64)
    weak_k1, (k2, c) = np.empty_like(i), np.empty((2, *sent.shape), np.int64)
    for at in np.ndindex(i.shape):
        weak_k1[at] = quantise(sent[at], int(i[at]), k2[at], c[at])
    return strongest, weak_k1, swapped(k2), swapped(c), swapped(sent)


def _inverse(x: Real) -> Real:
    """1/x for x >= 0, held low enough that a product with it cannot overflow."""
    result: Real = 1 / np.maximum(x, np.float32(NEGLIGIBLE))
    return result


def _phasors(turns: Real) -> Complex:
    """exp(2j*pi*turns) in single precision, several times as fast as the complex exponential."""
    angles = np.float32(2 * np.pi) * turns.astype(np.float32, copy=False)
    result = np.empty(angles.shape, np.complex64)
    result.real, result.imag = np.cos(angles), np.sin(angles)
    return result


def _turns(values: Complex) -> Real:
    """The phases of `values` in turns, from -1/2 to 1/2."""
    result: Real = np.angle(values) / np.float32(2 * np.pi)
    return result


def _best(scores: Real, axis: int = -1) -> Int:
    """The index of the highest of the non-negative `scores`."""
    index: Int = np.argmax(scores >= scores.max(axis, keepdims=True) * (1 - TIE), axis)
    return index


def _leaders(scores: Real, count: int) -> Int:
    """The indices [..., count] of the highest of the non-negative `scores`, best first."""
    steps = np.rint(scores * _inverse(scores.max(axis=-1, keepdims=True, initial=0)) / (4 * TIE))
    steps[steps <= 0] = 0
    return _falling(steps.astype(np.float32, copy=False))[..., :count]


def _falling(values: Real) -> Int:
    """The order of the single-precision `values` >= 0, from the largest down.

    Their bits rise with them, so one plain sort of integers does the work of a stable argsort.
    """
    keys = np.arange(values.shape[-1]) - (values.view(np.int32).astype(np.int64) << 32)
    keys.sort()
    order: Int = keys & 0xFFFFFFFF
    return order


def _keep_better(old: _Fit, new: _Fit) -> _Fit:
    """`old`, updated in place wherever `new` has the higher score. The score is the first array."""
    better = new[0] > old[0] * (1 + TIE)
    for kept, offered in zip(old, new, strict=True):
        kept[better] = offered[better]
    return old
