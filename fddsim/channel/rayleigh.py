"""Rayleigh fading: independent antennas, Clarke's Doppler spectrum, an exponential delay profile.

The fading is white Gaussian noise through a Doppler filter, so every slot is exactly Gaussian
and time averages meet ensemble averages, which a finite sum of sinusoids cannot offer. Each
noise sample has its own seed, so any slot can be reached without those before it.

Time is counted in Doppler cycles: the largest Doppler shift times the time in seconds.
"""

import math
from functools import cache

import numpy as np

from fddsim.channel.generated import Sampling, UplinkBand, check_range, stream
from fddsim.channel.interpolation import Interpolator
from fddsim.channel.source import Resampler
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int, Real, hermitian

_TAPER = 10.0  # J0 decays too slowly for a finite filter: taper it by a Gaussian of this width.
_RATE = 2.25  # Noise samples per cycle: twice the edge of the tapered spectrum.
_REACH = 50  # Noise samples that the filter spans on each side.
_RING = 2 * _REACH + 8  # Noise samples held. The spare ones let one product serve many slots.
_START, _NOISE, _UPLINK, _BETWEEN = range(4)


class RayleighChannel:
    """CN(0, 1) entries, independent between users and antennas.

    The correlation over a lag of x Doppler cycles is J0(2 pi x) exp(-x^2 / 200). Between
    subbands df apart it is 1 / (1 + 2j pi df DS) for a delay spread DS, so 0 gives a flat
    channel; with `delay_spread_ns=None` subbands are independent.
    """

    path_gain_db: Real | None = None

    def __init__(
        self,
        *,
        panel: Panel,
        users: int,
        subbands: int,
        seed: np.random.SeedSequence,
        frequency_ghz: float = 1.84,
        bandwidth_mhz: float = 18.0,
        speed_kmh: float = 3.0,
        slot_ms: float = 1.0,
        rx: int = 1,
        delay_spread_ns: float | None = None,
    ) -> None:
        self._sampling = Sampling(
            panel, users, subbands, rx, frequency_ghz, bandwidth_mhz, speed_kmh, slot_ms
        )
        self._seed, self._delay_spread_ns, colour = seed, delay_spread_ns, None
        if delay_spread_ns is not None:
            check_range("delay_spread_ns", delay_spread_ns, 0, 1e9)
            offsets_hz = self._sampling.offsets_hz
            colour = _root(_correlation(offsets_hz, offsets_hz, delay_spread_ns * 1e-9))
        self.mean_power: Real = np.full(users, float(panel.ports))
        noise = _FilteredNoise(self._sampling, seed, colour)
        self._interpolator = Interpolator(noise.at, self._sampling.doppler * _RATE / 2)

    def block(self, first_slot: int, count: int) -> Complex:
        """The channel [slot, user, rx, subband, antenna], in single precision."""
        block = self._sampling.empty_block(first_slot, count)
        self._interpolator.fill(block, first_slot, np.arange(self._sampling.users))
        return block

    def uplink(self, band: UplinkBand) -> "RayleighChannel":
        """Independent fading with the same delay profile, or on an equal carrier the same fading.

        That is drawn for the downlink's frequencies and antennas, and has no others.
        """
        sampling, seed = self._sampling, self._seed
        if band.ratio != 1:
            sampling = band.sampling(sampling)
            seed = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, _UPLINK))
        return RayleighChannel(seed=seed, delay_spread_ns=self._delay_spread_ns, **vars(sampling))

    def resampler(self, offsets_hz: Real) -> Resampler | None:
        """The channel at `offsets_hz`, drawn from its distribution given the subbands' values.

        The part that those values leave open is drawn anew in each slot.
        """
        if self._delay_spread_ns is None:
            return None
        known_hz, spread_s = self._sampling.offsets_hz, self._delay_spread_ns * 1e-9
        cross = _correlation(offsets_hz, known_hz, spread_s)
        weights = cross @ np.linalg.pinv(_correlation(known_hz, known_hz, spread_s), 1e-7)
        rest = _root(_correlation(offsets_hz, offsets_hz, spread_s) - weights @ hermitian(cross))
        both = np.hstack([weights, rest * math.sqrt(0.5)]).astype(np.complex64)

        def resample(slot: int, users: Int, links: Complex) -> Complex:
            shape = links.shape[1], rest.shape[1], 2 * links.shape[3]
            generators = (stream(self._seed, _BETWEEN, slot, user) for user in users.tolist())
            draws = np.stack([one.standard_normal(shape, np.float32) for one in generators])
            resampled: Complex = both @ np.concatenate([links, draws.view(np.complex64)], axis=2)
            return resampled

        return resample


class _FilteredNoise:
    """The fading process. It holds just the noise samples that the filter now covers."""

    def __init__(
        self, sampling: Sampling, seed: np.random.SeedSequence, colour: Complex | None
    ) -> None:
        self._sampling = sampling
        self._seed = seed
        self._colour = colour
        self._ring: Real | None = None
        self._held = np.full(_RING, -1)

    def at(self, slots: Real) -> Complex:
        """The channel [slot, user, rx, subband, antenna] at rising times, counted in slots."""
        count = len(slots)
        block = np.empty((count, *self._sampling.shape), np.complex64)
        rows = block.reshape(count, -1).view(np.float32)
        places = slots * (self._sampling.doppler * _RATE)
        if not places.any():
            rows[:] = self._draw(_START)
            return block
        ring = self._started_ring()
        done = 0
        while done < count:
            oldest = int(places[done])
            stop = int(np.searchsorted(places, oldest + _RING - 2 * _REACH))
            self._hold(ring, oldest)
            np.matmul(_weights(places[done:stop], oldest), ring, out=rows[done:stop])
            done = stop
        return block

    def _started_ring(self) -> Real:
        """Rows of noise samples, and a last row that pins slot 0 to the starting draw g.

        With y the filtered noise and r its correlation, y(t) + r(t)(g - y(0)) has the law of y
        and equals g at t = 0. So a snapshot costs one draw and is the same at every speed.
        """
        if self._ring is None:
            self._sampling.check_memory(_RING + 1)
            start = self._draw(_START)
            self._ring = np.empty((_RING + 1, start.size), np.float32)
            self._hold(self._ring, 0)
            self._ring[-1] = start - _weights(np.zeros(1), 0)[0, :-1] @ self._ring[:-1]
        return self._ring

    def _hold(self, ring: Real, oldest: int) -> None:
        """Bring the noise samples from `oldest` on into the ring."""
        wanted = _ring_samples(oldest)
        for row in np.flatnonzero(self._held != wanted):
            ring[row] = self._draw(_NOISE, int(wanted[row]))
        self._held = wanted

    def _draw(self, *purpose: int) -> Real:
        """One independent channel, as a flat array of real and imaginary parts."""
        users, rx, subbands, ports = self._sampling.shape
        rank = subbands if self._colour is None else self._colour.shape[1]
        parts = stream(self._seed, *purpose).standard_normal(
            (users * rx, rank, 2 * ports), np.float32
        )
        parts *= math.sqrt(0.5)
        if self._colour is not None:
            parts = (self._colour @ parts.view(np.complex64)).view(np.float32)
        return parts.ravel()


def _correlation(rows_hz: Real, columns_hz: Real, spread_s: float) -> Complex:
    """The frequency correlation of an exponential delay profile."""
    result: Complex = 1 / (1 + 2j * np.pi * spread_s * np.subtract.outer(rows_hz, columns_hz))
    return result


def _root(covariance: Complex) -> Complex:
    """A [frequency, rank] with A A^H the `covariance` of entries of unit power or less."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-9 * max(values[-1], 1)
    # An eigenvector's phase is up to the linear algebra library. Fix it, so that seeds travel.
    vectors = vectors[:, kept] * np.exp(-1j * np.angle(vectors[0, kept]))
    result: Complex = (vectors * np.sqrt(values[kept])).astype(np.complex64)
    return result


def _ring_samples(oldest: int) -> Int:
    """The sample that each row of the ring holds. Sample k lives in row k mod the ring's size."""
    return oldest + (np.arange(_RING) - oldest) % _RING


def _weights(places: Real, oldest: int) -> Real:
    """[slot, ring row]: each row's share in the slots at `places`, counted in noise samples."""
    samples = _ring_samples(oldest)
    weights = _response(places[:, None] + _REACH - samples)
    with_start = np.matmul(weights, _response(_REACH - samples))
    return np.column_stack([weights, with_start]).astype(np.float32)


def _response(lags: Real | Int) -> Real:
    """The Doppler filter at `lags`, counted in noise samples."""
    result: Real = np.interp(np.abs(lags), *_filter_table(), right=0)
    return result


@cache
def _filter_table() -> tuple[Real, Real]:
    """Lags and values of the filter: the inverse transform of the root of the tapered spectrum."""
    period, steps = 256, 1024  # Noise samples in the transform, and table entries in each.
    frequencies = np.arange(period // 2) * _RATE / period
    shifts = np.cos(np.pi * (np.arange(512) + 0.5) / 512)  # Clarke: angles uniform on a circle.
    spectrum = np.exp(-2 * (np.pi * _TAPER * np.subtract.outer(frequencies, shifts)) ** 2).sum(1)
    values = np.fft.irfft(np.sqrt(spectrum), period * steps)[: _REACH * steps + 1]
    lags = np.arange(values.size) / steps
    # Samples fade in and out smoothly, or the channel would jump when one leaves the filter.
    values *= np.sin(np.pi / 2 * np.minimum((_REACH - lags) / 8, 1)) ** 2
    return lags, values / np.sqrt(2 * np.sum(values[::steps] ** 2) - values[0] ** 2)
