"""Forecasts for fast users, whose atoms each hold several Doppler shifts.

Each atom's last gains give it a power spectrum, by a few steps of sparse Bayesian learning. The
forecast is that spectrum's Wiener filter. It is in floats, and never returns to the state.
"""

import math

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.sdt.codebook.motion import AGE, DOPPLER, TURN, UNIT, Tracks

SHIFTS = (np.arange(32) - 15.5) * np.pi / 16
"""In radians a period."""

_STEPS = 2
_WIDTH, _FLOOR, _REACH = 0.3, 0.05, 2.0
"""The first spectrum is a peak of this width on this floor, and falls off past this shift."""

_ROUNDING, _MISFIT = 0.7, 0.01
"""The noise on a gain: in squared steps, and as a share of its own power."""

_OLDEST = 16
"""Gains from more periods ago than this are of no use."""

_FAST = 0.15
"""A user is fast if so much of its power changes in a period."""


def is_fast(tracks: Tracks, ages: tuple[int, ...]) -> bool:
    """Whether the gains change fast. `ages` says how many periods ago each past gain was."""
    if len(ages) < 3 or ages[2] > _OLDEST:
        return False
    past = tracks.past[:, 0, :, :3].astype(float)
    change = np.diff(past, axis=2)
    return bool(np.vdot(change, change) > _FAST * ages[2] ** 2 / 6 * np.vdot(past, past))


def spectral_gains(
    tracks: Tracks, ages: tuple[int, ...], rank: int, step: int, ahead: Real
) -> Complex:
    """[moment, layer, atom, polarisation]: the gains `ahead` [moment] periods after the newest."""
    times = np.array([age for age in ages if age <= _OLDEST])
    past = np.multiply(tracks.past[:, :rank, :, : len(times)], 1 / UNIT, order="C")
    past = past.view(complex).reshape(len(past), -1, len(times))
    phases = -times[:, None] * SHIFTS
    amplitudes = np.zeros((*past.shape[:2], len(SHIFTS)), complex)
    noise = _ROUNDING * (step / UNIT) ** 2
    fit_spectra(tracks.atoms, past, np.cos(phases), np.sin(phases), noise, amplitudes)
    gains = np.dot(amplitudes.reshape(-1, len(SHIFTS)), np.exp(1j * np.outer(SHIFTS, ahead)))
    result: Complex = gains.reshape(len(past), rank, -1, len(ahead)).transpose(3, 1, 0, 2)
    return result


@compiled
def fit_spectra(
    atoms: Int, past: Complex, cosines: Real, sines: Real, noise: float, amplitudes: Complex
) -> None:
    """Fill `amplitudes` [atom, gain, shift] so that their tones explain `past` [atom, gain, time].

    `cosines` and `sines` [time, shift] are the tones. They and the gains are whitened time by time,
    by the Cholesky factor of the covariance that the spectrum gives.
    """
    gains, shifts = past.shape[1], len(SHIFTS)
    real, imaginary = np.empty(cosines.shape), np.empty(cosines.shape)
    spectra, white = np.empty((3, shifts)), np.empty((gains, len(cosines)), np.complex128)
    for atom in range(len(atoms)):
        times, power, total = min(atoms[atom, AGE], len(cosines)), 1e-18, 0.0
        for gain in range(gains):
            for time in range(times):
                value = past[atom, gain, time]
                power += (value.real**2 + value.imag**2) / (gains * times)
        for shift in range(shifts):
            apart = (SHIFTS[shift] - 2 * math.pi / TURN * atoms[atom, DOPPLER]) / _WIDTH
            spectra[0, shift] = (_FLOOR + 1 / (1 + apart**2)) / (1 + (SHIFTS[shift] / _REACH) ** 4)
            total += spectra[0, shift]
        for shift in range(shifts):
            spectra[0, shift] *= power / total
        for _ in range(_STEPS + 1):
            total = noise + _MISFIT * power
            for shift in range(shifts):
                total += spectra[0, shift]
                spectra[1, shift], spectra[2, shift] = 0, 1e-18
            for time in range(times):
                rest = total
                for shift in range(shifts):
                    real[time, shift], imaginary[time, shift] = (
                        cosines[time, shift],
                        sines[time, shift],
                    )
                for gain in range(gains):
                    white[gain, time] = past[atom, gain, time]
                for other in range(time):
                    a = b = 0.0
                    for shift in range(shifts):
                        x, y = cosines[time, shift], sines[time, shift]
                        a += spectra[0, shift] * (
                            x * real[other, shift] + y * imaginary[other, shift]
                        )
                        b += spectra[0, shift] * (
                            y * real[other, shift] - x * imaginary[other, shift]
                        )
                    for shift in range(shifts):
                        x, y = real[other, shift], imaginary[other, shift]
                        real[time, shift] -= a * x - b * y
                        imaginary[time, shift] -= a * y + b * x
                    for gain in range(gains):
                        white[gain, time] -= complex(a, b) * white[gain, other]
                    rest -= a * a + b * b
                scale = 1 / math.sqrt(max(rest, 1e-9 * total))
                for shift in range(shifts):
                    real[time, shift] *= scale
                    imaginary[time, shift] *= scale
                    spectra[2, shift] += real[time, shift] ** 2 + imaginary[time, shift] ** 2
                for gain in range(gains):
                    white[gain, time] *= scale
            for gain in range(gains):
                for shift in range(shifts):
                    inner = 0j
                    for time in range(times):
                        inner += (
                            complex(real[time, shift], -imaginary[time, shift]) * white[gain, time]
                        )
                    amplitudes[atom, gain, shift] = spectra[0, shift] * inner
                    spectra[1, shift] += (inner.real**2 + inner.imag**2) / gains
            for shift in range(shifts):
                spectra[0, shift] *= spectra[1, shift] / spectra[2, shift]
