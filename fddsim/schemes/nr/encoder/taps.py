"""Which delays, Doppler shifts and taps an enhanced Type II report keeps.

Coefficients are [..., layer, 2L, interval, part, subband] in single precision, and their spectrum
is [..., layer, 2L, shift, part, delay]. The parts are real and imaginary: kept apart, they let
loops over subbands vectorise. The kernels take many fits at once, and neither allocate nor call
each other, which keeps them quick to compile.
"""

from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Bool, Complex, Int, Real
from fddsim.schemes.nr.codebook.etype2 import EnhancedType2Codebook
from fddsim.schemes.nr.encoder.base import falling, phasors

_MOST_WINDOWS = 20
"""Enough for every standard configuration. More are sampled evenly, to bound the work."""

_TIE = 1e-6


class Support(NamedTuple):
    """The taps that fits keep, before remapping."""

    window: Int
    """[fit]"""
    peaks: Int
    """[fit, layer, 4]: the strongest tap's beam, shift and delay, and then the second shift."""
    delays: Int
    """[fit, layer, f], rising from the strongest tap's and wrapping around."""
    taps: Complex
    """[fit, layer, row, 2L], zero where they are not kept."""


class TapChooser:
    """Keeps the strongest Mv delays within a window, and of their taps as many as are allowed."""

    def __init__(self, codebook: EnhancedType2Codebook) -> None:
        basis = codebook.bases[codebook.layers]
        self._count, self._vectors = basis.count, codebook.vectors
        self._limits = codebook.k0, codebook.budget(codebook.layers)
        # A window as wide as the band, which only r=1 above 19 subbands gives, need not move.
        positions = basis.windows if basis.windows < basis.subbands else 1
        self.i15 = np.arange(0, positions, -(-positions // _MOST_WINDOWS))
        """[window]"""
        self._windows = np.zeros((len(self.i15), basis.subbands), bool)
        for offered, i15 in zip(self._windows, self.i15.tolist(), strict=True):
            offered[list(basis.window(i15)[: basis.subbands - 1])] = True
        in_time, in_frequency = _waves(codebook.intervals), _waves(basis.subbands)
        gain = np.float32(1 / (basis.subbands * codebook.intervals))
        self._analysis = _real_matrices(in_time.conj(), gain * in_frequency.conj())
        self._synthesis = _real_matrices(in_time, in_frequency)

    def choose(self, aim: Real) -> Support:
        """The taps that keep the most power of the coefficients `aim` [user, candidate, ...]."""
        spectrum = _transform(aim, *self._analysis).reshape(-1, *aim.shape[2:])
        fits, layers, size, intervals, _, subbands = spectrum.shape
        support = Support(
            np.empty(fits, np.int64),
            np.empty((fits, layers, 4), np.int64),
            np.empty((fits, layers, self._count), np.int64),
            np.empty((fits, layers, self._vectors * self._count, size), np.complex64),
        )
        powers = np.empty((fits, layers, intervals, subbands), np.float32)
        find_peaks(spectrum, np.empty((2, intervals, subbands), np.float32), powers, support.peaks)
        profiles = self._profiles(powers, support.peaks)
        choose_delays(profiles, falling(profiles), self._windows, support)
        sizes = np.empty((fits, layers, support.taps[0, 0].size), np.float32)
        gather_taps(spectrum, support, sizes)
        per_layer, total = self._limits
        taps = support.taps.reshape(sizes.shape)
        _keep_largest(taps, sizes, per_layer)
        if layers * per_layer > total:
            _keep_largest(taps.reshape(fits, 1, -1), sizes.reshape(fits, 1, -1), total)
        return support

    def synthesise(self, support: Support, shape: tuple[int, ...]) -> Real:
        """The coefficients of this `shape` [user, candidate, ...] that the taps stand for."""
        spectrum = np.zeros(shape, np.float32)
        scatter_taps(support, spectrum.reshape(-1, *shape[2:]))
        return _transform(spectrum, *self._synthesis)

    def _profiles(self, powers: Real, peaks: Int) -> Real:
        """The power [fit, layer, delay] at the best two shifts. `peaks` gets the second."""
        fits, layers, intervals, subbands = powers.shape
        if intervals == 1:
            return powers[:, :, 0]
        pairs = powers[:, :, :1] + powers[:, :, 1:]
        others = np.sort(pairs[..., 1:])[..., subbands - self._count :]
        gap = (pairs[..., 0] + others.sum(axis=-1)).argmax(axis=-1)
        peaks[..., 3] = (peaks[..., 1] + gap + 1) % intervals
        profiles: Real = pairs[np.arange(fits)[:, None], np.arange(layers), gap]
        return profiles


def _waves(count: int) -> Complex:
    steps = np.arange(count)
    return phasors(np.outer(steps, steps) % count / count)


def _real_matrices(in_time: Complex, in_frequency: Complex) -> tuple[Real, Real]:
    """The real matrices that do to coefficients what these do from the left and from the right."""
    turn = np.array([[0, -1], [1, 0]], np.float32)
    same = np.eye(2, dtype=np.float32)
    return (
        np.kron(in_time.real, same) + np.kron(in_time.imag, turn),
        np.kron(same, in_frequency.real) - np.kron(turn, in_frequency.imag),
    )


def _transform(values: Real, in_time: Real, in_frequency: Real) -> Real:
    """`values` [user, ...] through both matrices, one user at a time."""
    result = values.reshape(len(values), -1, len(in_frequency)) @ in_frequency
    if len(in_time) > 2:
        result = in_time @ result.reshape(-1, len(in_time), values.shape[-1])
    return result.reshape(values.shape)


def _keep_largest(taps: Complex, sizes: Real, count: int) -> None:
    """Zero all but the `count` largest of each row, and set the others' `sizes` to -1."""
    drop_smallest(taps, sizes, np.sort(sizes), count)


@compiled
def find_peaks(spectrum: Real, work: Real, powers: Real, peaks: Int) -> None:
    """Write where each layer's strongest tap is, and the `powers` [fit, layer, shift, delay].

    The powers are summed over beams, and shifts and delays count from the strongest tap's.
    `work` is [2, shift, delay].
    """
    fits, layers, size, intervals, _, subbands = spectrum.shape
    for fit in range(fits):
        for layer in range(layers):
            taps = spectrum[fit, layer]
            most, first, origin = np.float32(-1), 0, 0
            for shift in range(intervals):
                for n in range(subbands):
                    work[0, shift, n] = work[1, shift, n] = 0
                for i in range(size):
                    for n in range(subbands):
                        power = taps[i, shift, 0, n] ** 2 + taps[i, shift, 1, n] ** 2
                        held = work[1, shift, n]
                        work[0, shift, n] += power
                        work[1, shift, n] = power if power > held else held
                for n in range(subbands):
                    if work[1, shift, n] > most:
                        most, first, origin = work[1, shift, n], shift, n
            most, beam = np.float32(-1), 0
            for i in range(size):
                power = taps[i, first, 0, origin] ** 2 + taps[i, first, 1, origin] ** 2
                if power > most:
                    most, beam = power, i
            for shift in range(intervals):
                for n in range(subbands):
                    powers[fit, layer, shift - first, n - origin] = work[0, shift, n]
            peaks[fit, layer, 0], peaks[fit, layer, 2] = beam, origin
            peaks[fit, layer, 1] = peaks[fit, layer, 3] = first


@compiled
def choose_delays(profiles: Real, ranked: Int, windows: Bool, support: Support) -> None:
    """Write the window that serves all layers best, and each one's strongest delays within it.

    `ranked` lists the delays by falling `profiles` [fit, layer, delay]. `windows` is
    [window, delay], and marks the delays other than 0 that each offers.
    """
    fits, layers, subbands = profiles.shape
    delays, others = support.delays, support.delays.shape[2] - 1
    for fit in range(fits):
        best, most = 0, -1.0
        for window in range(len(windows) if len(windows) > 1 else 0):
            held = 0.0
            for layer in range(layers):
                taken = step = 0
                while taken < others:
                    delay = ranked[fit, layer, step]
                    held += profiles[fit, layer, delay] * windows[window, delay]
                    taken += windows[window, delay]
                    step += 1
            if held > most * (1 + _TIE):
                best, most = window, held
        support.window[fit] = best
        for layer in range(layers):
            taken = step = delays[fit, layer, 0] = 0
            while taken < others:
                delay = ranked[fit, layer, step]
                step += 1
                if windows[best, delay]:
                    f = taken = taken + 1
                    while delays[fit, layer, f - 1] > delay:
                        delays[fit, layer, f] = delays[fit, layer, f - 1]
                        f -= 1
                    delays[fit, layer, f] = delay
            for f in range(others + 1):
                delay = delays[fit, layer, f] + support.peaks[fit, layer, 2]
                delays[fit, layer, f] = delay - subbands * (delay >= subbands)


@compiled
def gather_taps(spectrum: Real, support: Support, sizes: Real) -> None:
    """Copy the support's taps from `spectrum`, and their powers to `sizes` [fit, layer, tap].

    The strongest counts as infinite, so that it is always kept.
    """
    fits, layers, rows, size = support.taps.shape
    count = support.delays.shape[2]
    for fit in range(fits):
        for layer in range(layers):
            for row in range(rows):
                shift = support.peaks[fit, layer, 1 if row < count else 3]
                delay = support.delays[fit, layer, row if row < count else row - count]
                for i in range(size):
                    real = spectrum[fit, layer, i, shift, 0, delay]
                    imag = spectrum[fit, layer, i, shift, 1, delay]
                    support.taps[fit, layer, row, i] = complex(real, imag)
                    sizes[fit, layer, row * size + i] = real * real + imag * imag
            sizes[fit, layer, support.peaks[fit, layer, 0]] = np.inf


@compiled
def scatter_taps(support: Support, spectrum: Real) -> None:
    """The inverse of `gather_taps`."""
    fits, layers, rows, size = support.taps.shape
    count = support.delays.shape[2]
    for fit in range(fits):
        for layer in range(layers):
            for row in range(rows):
                shift = support.peaks[fit, layer, 1 if row < count else 3]
                delay = support.delays[fit, layer, row if row < count else row - count]
                for i in range(size):
                    tap = support.taps[fit, layer, row, i]
                    spectrum[fit, layer, i, shift, 0, delay] = tap.real
                    spectrum[fit, layer, i, shift, 1, delay] = tap.imag


@compiled
def drop_smallest(taps: Complex, sizes: Real, rising: Real, count: int) -> None:
    """Keep the `count` largest of each row [fit, layer, tap], and the earlier ones in a tie."""
    fits, layers, length = taps.shape
    for fit in range(fits):
        for layer in range(layers):
            least, ties = rising[fit, layer, length - count], 0
            while ties < count and rising[fit, layer, length - count + ties] == least:
                ties += 1
            if ties and length > count and rising[fit, layer, length - count - 1] == least:
                for tap in range(length):
                    if sizes[fit, layer, tap] == least:
                        ties -= 1
                        sizes[fit, layer, tap] = least if ties >= 0 else -2
            for tap in range(length):
                kept = sizes[fit, layer, tap] >= least
                taps[fit, layer, tap] *= np.float32(kept)
                sizes[fit, layer, tap] = sizes[fit, layer, tap] if kept else np.float32(-1)
