"""The estimate that tracked atoms stand for. It is in floats, and never returns to the state.

A slow user's gains follow their slopes. A fast user's atoms each hold several Doppler shifts: an
atom's last gains give it a power spectrum, by a few steps of sparse Bayesian learning, and the
forecast is that spectrum's Wiener filter. tools/fit_sdt.py checks the constants.
"""

import math
from functools import lru_cache

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.sdp.codebook.atoms import Geometry, Lattice, fill_factors
from fddsim.schemes.sdt.codebook.motion import (
    AGE,
    DAMPING,
    DOPPLER,
    SLOPE,
    TURN,
    UNIT,
    Tracks,
    bend_of,
)

SHIFTS = (np.arange(32) - 15.5) * np.pi / 16
"""In radians a period. They cover all shifts, three to the resolution of ten gains."""

_STEPS = 2
"""Of sparse Bayesian learning. More would sharpen the peaks beyond what ten gains can show."""

_WIDTH, _FLOOR, _REACH = 0.3, 0.05, 2.0
"""The first spectrum is a peak of this width on this floor, and falls off past this shift."""

_ROUNDING, _MISFIT = 0.7, 0.01
"""The noise on a gain: in squared steps, and as a share of its own power."""

_OLDEST = 16
"""Gains from more periods ago than this are of no use."""

_FAST = 0.15
"""A user is fast if so much of its power changes in a period."""


def forecast_gains(
    tracks: Tracks, ages: tuple[int, ...], rank: int, step: int, ahead: Real
) -> Complex:
    """[atom, moment, layer, polarisation]: the gains `ahead` [moment] periods after the newest.

    `ages` says how many periods ago each past gain was, and `step` is the quantiser's.
    """
    atoms, _, sides, _ = tracks.gains.shape
    moments = np.asarray(ahead, float).tolist()
    if len(ages) < 3 or ages[2] > _OLDEST or not any(moments) or not is_fast(tracks.past, ages[2]):
        gains = np.empty((atoms, len(moments), rank, sides), complex)
        follow_slopes(tracks, np.array(moments), gains)
        return gains
    tones = _tones(*[age for age in ages if age <= _OLDEST])
    amplitudes = np.zeros((atoms, rank * sides, 2, len(SHIFTS)))
    work = np.empty((2, *tones.shape)), np.empty((rank * sides, len(tones)), complex)
    fit_spectra(tracks.atoms, tracks.past, tones, _ROUNDING * (step / UNIT) ** 2, *work, amplitudes)
    summed = np.dot(amplitudes.reshape(-1, 2 * len(SHIFTS)), _later_tones(*moments)).view(complex)
    return np.ascontiguousarray(
        summed.reshape(atoms, rank, sides, len(moments)).transpose(0, 3, 1, 2)
    )


@lru_cache(maxsize=256)
def _tones(*ages: int) -> Real:
    """[time, part, shift]: each shift's tone at the past times."""
    phases = -np.outer(ages, SHIFTS)
    return np.stack([np.cos(phases), np.sin(phases)], axis=1)


@lru_cache(maxsize=256)
def _later_tones(*moments: float) -> Real:
    """The real matrix that takes amplitudes [part * shift] to complex gains [moment]."""
    tones = np.exp(1j * np.outer(SHIFTS, moments))
    return np.concatenate([tones, 1j * tones]).view(float)


@compiled
def is_fast(past: Int, periods: int) -> bool:
    """Whether the first layer's last three gains, which span so many `periods`, change fast."""
    change = power = 0.0
    for atom in range(len(past)):
        for side in range(past.shape[2]):
            for part in range(2):
                own = past[atom, 0, side]
                new, middle, old = float(own[0, part]), float(own[1, part]), float(own[2, part])
                change += (new - middle) ** 2 + (middle - old) ** 2
                power += new**2 + middle**2 + old**2
    return change / 2 > _FAST * (periods / 2) ** 2 * power / 3


@compiled
def fit_spectra(
    atoms: Int, past: Int, tones: Real, noise: float, work: Real, white: Complex, amplitudes: Real
) -> None:
    """Fill `amplitudes` [atom, gain, part, shift] so that their `tones` explain `past`."""
    (gains, shifts), sides = (len(white), len(SHIFTS)), past.shape[2]
    whitened, spectrum, energies = work[0], work[1, 0, 0], work[1, 0, 1]
    for atom in range(len(atoms)):
        times, power, total = min(atoms[atom, AGE], len(tones)), 1e-18, 0.0
        for shift in range(shifts):
            apart = (SHIFTS[shift] - 2 * math.pi / TURN * atoms[atom, DOPPLER]) / _WIDTH
            spectrum[shift] = (_FLOOR + 1 / (1 + apart**2)) / (1 + (SHIFTS[shift] / _REACH) ** 4)
            total += spectrum[shift]
        for done in range(_STEPS + 1):
            for gain in range(gains):
                for time in range(times):
                    parts = past[atom, gain // sides, gain % sides, time]
                    white[gain, time] = value = complex(parts[0] / UNIT, parts[1] / UNIT)
                    power += 0 if done else (value.real**2 + value.imag**2) / (gains * times)
            for shift in range(shifts):
                spectrum[shift] *= 1 if done else power / total
            whiten(tones, times, spectrum, noise + _MISFIT * power, whitened, white)
            update_spectrum(whitened, times, white, spectrum, energies, amplitudes[atom])


@compiled
def whiten(
    tones: Real, times: int, spectrum: Real, noise: float, whitened: Real, gains: Complex
) -> None:
    """Whiten `tones` and `gains` by the Cholesky factor of the covariance that `spectrum` gives."""
    total, shifts = noise, len(SHIFTS)
    for shift in range(shifts):
        total += spectrum[shift]
    for time in range(times):
        rest, tone, own = total, tones[time], whitened[time]
        for shift in range(shifts):
            own[0, shift], own[1, shift] = tone[0, shift], tone[1, shift]
        for other in range(time):
            a, b, earlier = 0.0, 0.0, whitened[other]
            for shift in range(shifts):
                x, y = spectrum[shift] * tone[0, shift], spectrum[shift] * tone[1, shift]
                a += x * earlier[0, shift] + y * earlier[1, shift]
                b += y * earlier[0, shift] - x * earlier[1, shift]
            for shift in range(shifts):
                x, y = earlier[0, shift], earlier[1, shift]
                own[0, shift] = own[0, shift] - a * x + b * y
                own[1, shift] = own[1, shift] - a * y - b * x
            for gain in range(len(gains)):
                gains[gain, time] -= complex(a, b) * gains[gain, other]
            rest -= a * a + b * b
        scale = 1 / math.sqrt(rest if rest > 1e-9 * total else 1e-9 * total)
        for shift in range(shifts):
            own[0, shift], own[1, shift] = scale * own[0, shift], scale * own[1, shift]
        for gain in range(len(gains)):
            gains[gain, time] *= scale


@compiled
def update_spectrum(
    tones: Real, times: int, gains: Complex, spectrum: Real, energies: Real, amplitudes: Real
) -> None:
    """Fill the Wiener `amplitudes` from whitened `tones` and `gains`, and renew `spectrum`."""
    shifts = len(SHIFTS)
    for shift in range(shifts):
        energies[shift] = 0
    for gain in range(len(gains)):
        own = amplitudes[gain]
        for shift in range(shifts):
            own[0, shift] = own[1, shift] = 0
        for time in range(times):
            a, b = gains[gain, time].real, gains[gain, time].imag
            for shift in range(shifts):
                x, y = tones[time, 0, shift], tones[time, 1, shift]
                own[0, shift] = own[0, shift] + a * x + b * y
                own[1, shift] = own[1, shift] + b * x - a * y
        for shift in range(shifts):
            energies[shift] += own[0, shift] ** 2 + own[1, shift] ** 2
            own[0, shift] = spectrum[shift] * own[0, shift]
            own[1, shift] = spectrum[shift] * own[1, shift]
    for shift in range(shifts):
        spectrum[shift], energies[shift] = spectrum[shift] * energies[shift] / len(gains), 1e-18
    for time in range(times):
        for shift in range(shifts):
            energies[shift] += tones[time, 0, shift] ** 2 + tones[time, 1, shift] ** 2
    for shift in range(shifts):
        spectrum[shift] /= energies[shift]


@compiled
def follow_slopes(tracks: Tracks, ahead: Real, gains: Complex) -> None:
    """Fill `gains` [atom, moment, layer, polarisation] with where slopes and shifts lead."""
    for moment in range(len(ahead)):
        # A slope decays, so a gain moves for less than the whole time.
        time = (1 - (DAMPING / 256) ** ahead[moment]) / (1 - DAMPING / 256)
        for atom in range(len(tracks.atoms)):
            rate = math.sqrt(bend_of(tracks, atom) / 4096) + 1e-9
            swing = rate * time if rate * time < math.pi / 2 else math.pi / 2
            phase = 2 * math.pi / TURN * tracks.atoms[atom, DOPPLER] * ahead[moment]
            turn = complex(math.cos(phase), math.sin(phase)) * (1 / UNIT)
            kept, reach = math.cos(swing), math.sin(swing) / rate
            for layer in range(gains.shape[2]):
                for side in range(gains.shape[3]):
                    own = tracks.gains[atom, layer, side]
                    gains[atom, moment, layer, side] = turn * complex(
                        kept * own[0] + reach * own[SLOPE], kept * own[1] + reach * own[SLOPE + 1]
                    )


def channels(lattice: Lattice, positions: Int, gains: Complex, layers: int) -> Complex:
    """[moment, layer, subband, antenna] for `gains` [atom, moment, layer, polarisation].

    Each layer is less its parts along the earlier ones. Those beyond the gains' are zero.
    """
    (subbands, columns, rows), (atoms, moments, rank, sides) = lattice.sizes, gains.shape
    ramps, beams = np.empty((atoms, subbands), complex), np.empty(columns * rows, complex)
    waves = np.empty((atoms, moments * rank * sides, columns * rows), complex)
    weigh_beams(lattice.geometry, positions, gains.reshape(waves.shape[:2]), ramps, beams, waves)
    summed = np.dot(ramps.T, waves.reshape(atoms, waves.shape[1] * columns * rows))
    result = np.zeros((moments, layers, subbands, sides * columns * rows), complex)
    separate_layers(summed.reshape(subbands, moments, rank, -1), result)
    return result


@compiled
def weigh_beams(
    shape: Geometry, positions: Int, gains: Complex, ramps: Complex, beam: Complex, waves: Complex
) -> None:
    """Fill the atoms' `ramps`, and `waves` [atom, gain, element] with `gains` times their beams."""
    for atom in range(len(positions)):
        fill_factors(shape, positions[atom], ramps[atom], beam)
        for gain in range(gains.shape[1]):
            weight, wave = gains[atom, gain], waves[atom, gain]
            for element in range(len(beam)):
                wave[element] = weight * beam[element]


@compiled
def separate_layers(summed: Complex, result: Complex) -> None:
    """Fill `result` from `summed` [subband, moment, layer, antenna], less the earlier layers."""
    subbands, moments, rank, ports = summed.shape
    for number in range(subbands * moments):
        subband, moment = number // moments, number % moments
        layers = summed[subband, moment]
        for layer in range(rank):
            own, power = result[moment, layer, subband], 0.0
            for port in range(ports):
                own[port] = entry = layers[layer, port]
                power += entry.real**2 + entry.imag**2
            for later in range(layer + 1, rank if power > 0 else 0):
                along = 0j
                for port in range(ports):
                    along += own[port].conjugate() * layers[later, port]
                # A millionth is left, so that a layer that repeats another keeps its direction.
                along *= (1 - 1e-6) / power
                for port in range(ports):
                    layers[later, port] -= along * own[port]
