"""What base stations keep of each UE's SRS: the power over angle and delay, and the samples."""

import numpy as np

from fddsim.phy.angle_delay import Duplex, SpectrumEstimator, SrsInfo, angle_delay_grid
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int, Real, batches, hermitian, reciprocal

MEMORY = 64
"""The soundings that are averaged: 0.6 s at a period of 10 ms, or 5 m of track at 30 km/h."""
NOISE_MARGIN = 0.5
"""The noise is taken as so much higher, over the root of the number of snapshots, or its chance
peaks would pass for paths. `python tools/compare_reciprocity.py constants` varies it."""
_REFITS = 8  # The power is fitted anew once an eighth of the average is new.


class SrsStore:
    """The SRS of `users` UEs, each of which sounds so many `antennas`, all at once or in turns.

    SRS is sampled at `frequencies` equal parts of the band, a multiple of the `subbands`. The
    statistics are those of each subband's mean, so the downlink's own frequencies suit best.
    Hops are not joined in phase: each tells delays apart only as well as its own width allows.

    >>> store = SrsStore(3, Panel(4, 1), subbands=6, frequencies=12, antennas=1, duplex=Duplex())
    >>> store.add(np.array([2]), np.ones((1, 1, 4, 8), np.complex64), np.zeros(1), first=8)
    >>> store.info(np.array([1, 2])).soundings.tolist()
    [0, 1]
    """

    def __init__(
        self,
        users: int,
        panel: Panel,
        subbands: int,
        frequencies: int,
        antennas: int,
        duplex: Duplex,
    ) -> None:
        self._grid = grid = angle_delay_grid(panel, subbands)
        self._estimator, self._reciprocal = SpectrumEstimator(grid, duplex), duplex.ratio == 1
        self.soundings = np.zeros(users, np.int64)
        """[ue]: how many have been heard."""
        self._channel = np.zeros((users, antennas, frequencies, panel.ports), np.complex64)
        self._latest_noise = np.zeros(users)
        self._power = np.tile(grid.prior, (users, 1, 1))
        # Means over the soundings.
        self._periodogram = np.zeros_like(self._power)
        self._blur = np.zeros((users, len(grid.delays)))
        self._noise = np.zeros(users)
        self._polarisation = np.zeros((users, panel.polarisations, panel.polarisations), complex)

    def add(
        self, ues: Int, samples: Complex, noise: Real, first: Int | int = 0, antenna: Int | int = 0
    ) -> None:
        """Take in one sounding of each of `ues`.

        `samples` [ue, UE antenna, frequency, port] is the channel plus white noise of variance
        `noise` [ue], at neighbouring frequencies from `first` [ue] on and for the UE's antennas
        from `antenna` [ue] on. The UE's transmit power is divided out, so that all soundings of a
        UE share one scale, which must suit single precision.
        """
        first, antenna = (np.broadcast_to(start, len(ues)) for start in (first, antenna))
        frequencies = first[:, None] + np.arange(samples.shape[2])
        antennas = antenna[:, None] + np.arange(samples.shape[1])
        self._channel[ues[:, None, None], antennas[..., None], frequencies[:, None]] = samples
        self._latest_noise[ues] = noise
        self.soundings[ues] += 1
        for own in batches(len(ues), samples.shape[1] * self._grid.cells):
            self._average(ues[own], samples[own], noise[own], frequencies[own])
        count = self.soundings[ues]
        due = ues[count % np.maximum(np.minimum(count, MEMORY) // _REFITS, 1) == 0]
        for own in (due[batch] for batch in batches(len(due), 2 * self._grid.cells)):
            snapshots = np.minimum(self.soundings[own], MEMORY) * samples.shape[1]
            floor = self._noise[own] * (1 + NOISE_MARGIN / np.sqrt(snapshots))
            means = self._periodogram[own], self._blur[own]
            self._power[own] = self._estimator.deconvolve(*means, floor)

    def info(self, ues: Int) -> SrsInfo:
        """A copy of what is known of `ues`, for a decoder or a precoder."""
        heard = self._polarisation[ues]
        count, total = heard.shape[1], np.trace(heard, axis1=1, axis2=2).real[:, None, None]
        return SrsInfo(
            self._power[ues].reshape(len(ues), *self._grid.shape),
            np.where(total > 0, heard * reciprocal(total), np.eye(count) / count),
            self._channel[ues],
            self._latest_noise[ues],
            self.soundings[ues],
            self._reciprocal,
        )

    def forget(self, ues: Int) -> None:
        """`ues` are new to the base station."""
        self.soundings[ues] = self._channel[ues] = self._polarisation[ues] = 0
        self._power[ues] = self._grid.prior

    def _average(self, ues: Int, samples: Complex, noise: Real, frequencies: Int) -> None:
        grid = self._grid
        subband = frequencies * grid.subbands // self._channel.shape[2]
        inside = (subband[:, None] == np.arange(grid.subbands)[:, None]).astype(np.float32)
        shares = reciprocal(inside.sum(axis=2))  # [ue, subband]: of each sample in the mean.
        sounded = np.sign(shares)
        parts = grid.split((inside * shares[..., None])[:, None] @ samples.astype(np.complex64))
        snapshots = parts.reshape(len(ues), -1, *parts.shape[-2:])
        periodogram, blur = self._estimator.periodogram(snapshots, sounded)
        rows = parts.reshape(*parts.shape[:3], -1)
        weight = 1 / np.minimum(self.soundings[ues], MEMORY)
        for mean, new in (
            (self._periodogram, periodogram),
            (self._blur, blur),
            (self._noise, noise * shares.sum(axis=1) / sounded.sum(axis=1)),
            # Noise adds to both diagonal entries alike, which leaves the eigenvectors.
            (self._polarisation, (rows @ hermitian(rows)).sum(axis=1)),
        ):
            step = weight.reshape(-1, *[1] * (new.ndim - 1)).astype(np.float32)
            mean[ues] = (1 - step) * mean[ues] + step * new
