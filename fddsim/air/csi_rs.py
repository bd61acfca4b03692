"""CSI-RS and CSI-IM: what UEs receive when they measure their channel and their interference."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from fddsim.air.downlink import Downlink
from fddsim.base.randomness import DrawPool, KeyedDraws, Purpose, complex_normal, generator_for
from fddsim.base.threads import split_evenly
from fddsim.channel.source import Channel, Resampler, serving_links
from fddsim.messages.reference_signals import (
    CsiRsSamples,
    Listeners,
    PrecodedCsiRs,
    ReceivedSignals,
)
from fddsim.phy.sinr import cholesky_factors, wishart_factors
from fddsim.phy.vectors import Bool, Complex, Int, Real, anywhere, hermitian, power, reciprocal

_SAMPLES_IN_A_PIECE = 1 << 17  # A megabyte, so that they are made and used in the cache.
_NOISE_POOL, _WISHART_POOL = 1 << 19, 1 << 13


class NoiseLevel:
    """The `variance` [ue] of the noise on each entry of a measurement at `snr_db`.

    It follows a UE's mean power. A trace's mean would tell of its future, so there it is the mean
    of the UE's measurements so far.
    """

    def __init__(self, channel: Channel, snr_db: float) -> None:
        self._share = 10 ** (-snr_db / 10) / channel.shape[-1]
        self._taken = np.zeros(channel.shape[0]) if channel.is_trace else None
        self.variance: Real = self._share * channel.mean_power * (not channel.is_trace)

    def follow(self, ues: Int, channel: Complex) -> None:
        """`ues` measure `channel` [ue, rx, frequency, port]. Zeros are no measurement."""
        if self._taken is not None:
            newest = self._share * power(channel.astype(np.complex128)).mean(axis=(1, 2))
            ues, newest = ues[newest > 0], newest[newest > 0]
            self._taken[ues] += 1
            self.variance[ues] += (newest - self.variance[ues]) / self._taken[ues]


class IdealCsiRs:
    """UEs see their channel at its points as it is, or with white noise at `snr_db`."""

    needs_interference = False

    def __init__(self, channel: Channel, snr_db: float | None, seed: int) -> None:
        self._noise = None if snr_db is None else NoiseLevel(channel, snr_db)
        self._draws = [
            KeyedDraws(seed, one) for one in (Purpose.MEASUREMENT, Purpose.SECOND_MEASUREMENT)
        ]

    def pieces(
        self, slot: int, ues: Int, links: Complex, covariance: Complex | None
    ) -> list[partial[CsiRsSamples]]:
        """The samples of `ues`, whose ports have the channels `links`, all at once."""
        return [partial(self._samples, slot, ues, links)]

    def _samples(self, slot: int, ues: Int, channel: Complex) -> CsiRsSamples:
        received = _is_present(channel)
        if self._noise is None:
            return CsiRsSamples(ues, channel, None, received)
        self._noise.follow(ues, channel)
        variance = self._noise.variance[ues]
        amplitude = np.sqrt(variance * received).astype(np.float32)[:, None, None, None]
        first, second = (
            channel + amplitude * draws.noise(slot, ues.tolist(), channel.shape[1:])
            for draws in self._draws
        )
        return CsiRsSamples(ues, first, variance, received, second)


class PilotGrid(NamedTuple):
    """Where the samples of a CSI-RS lie."""

    prbs: Real
    """[sample]: from the centre of the band."""
    subbands: Int
    """[sample]"""
    ports: int
    resample: Resampler
    """Gives the true channel there."""
    pilots_in_a_sample: float
    """Above 1 where a channel has fewer frequencies than pilots, so that a sample is their mean."""


class NoisyCsiRs:
    """UEs receive pilots in thermal noise and the other sectors' data.

    `snr` [ue] is the factor from a port's |h|^2 to a pilot's SNR. With a `fixed_snr_db` the noise
    is white at that SNR instead.
    """

    def __init__(
        self, channel: Channel, grid: PilotGrid, snr: Real, fixed_snr_db: float | None, seed: int
    ) -> None:
        self._grid = grid
        self._fixed = None if fixed_snr_db is None else NoiseLevel(channel, fixed_snr_db)
        self._variance = self._fixed.variance if self._fixed else reciprocal(snr)
        self.needs_interference = self._fixed is None
        self._shape = len(grid.prbs), channel.shape[2], grid.ports
        self._size = math.prod(self._shape)
        draws = complex_normal(
            generator_for(seed, Purpose.CSI_RS), max(_NOISE_POOL, 8 * self._size)
        )
        self._pool = DrawPool(draws, seed, Purpose.CSI_RS)

    def pieces(
        self, slot: int, ues: Int, links: Complex, covariance: Complex | None
    ) -> list[partial[CsiRsSamples]]:
        """The samples of `ues`, whose ports have the channels `links` [ue, rx, point, port], and
        whose noise and interference have this `covariance` [ue, subband, rx, rx]."""
        if self._fixed:
            self._fixed.follow(ues, links)
        return [
            partial(
                self._samples,
                slot,
                ues[rows],
                links[rows],
                None if covariance is None else covariance[rows],
            )
            for rows in split_evenly(len(ues), max(_SAMPLES_IN_A_PIECE // self._size, 1))
            if rows.stop > rows.start
        ]

    def _samples(
        self, slot: int, ues: Int, links: Complex, covariance: Complex | None
    ) -> CsiRsSamples:
        grid, received = self._grid, _is_present(links)
        variance = self._variance[ues] / grid.pilots_in_a_sample
        amplitude = np.sqrt(variance * received).astype(np.float32)[:, None, None, None]
        noise = self._pool.read(slot, ues, self._size).reshape(len(ues), *self._shape)
        if covariance is None:
            noise *= amplitude
        else:
            noise = (amplitude * cholesky_factors(covariance))[:, grid.subbands] @ noise
            variance = variance * np.einsum("usii->u", covariance).real / covariance[0, :, 0].size
        samples = noise.swapaxes(1, 2)
        samples += grid.resample(slot, ues, links)
        return CsiRsSamples(ues, samples, variance, received)


class ReferenceSignals:
    """The CSI-RS and CSI-IM of one group of UEs.

    A UE's covariance of its interference is the mean over `csi_im_samples` resource elements of a
    subband, or exact if that is None.
    """

    def __init__(
        self,
        channel: Channel,
        downlink: Downlink,
        csi_rs: IdealCsiRs | NoisyCsiRs,
        csi_im_samples: int | None,
        seed: int,
    ) -> None:
        self._downlink, self._csi_rs, self._wishart = downlink, csi_rs, None
        self._channel = channel
        self._precoded: dict[int, PrecodedCsiRs] = {}
        if csi_im_samples is not None and downlink.has_interference:
            rng = generator_for(seed, Purpose.CSI_IM)
            factors = wishart_factors(rng, _WISHART_POOL, downlink.rx, csi_im_samples)
            self._wishart = DrawPool(factors, seed, Purpose.CSI_IM)

    def precode(self, csi_rs: PrecodedCsiRs) -> None:
        """The CSI-RS of a coming slot is to go through these precoders."""
        self._precoded[csi_rs.slot] = csi_rs

    def receive(self, slot: int, listeners: Listeners) -> ReceivedSignals:
        """What the `listeners` receive in `slot`."""
        on_csi_rs = on_csi_im = None
        if len(listeners.csi_im) and self._downlink.has_interference:
            on_csi_im = self._downlink.interference(slot, listeners.csi_im)
        if not len(listeners.csi_rs):
            return ReceivedSignals([], self._sampled(slot, listeners.csi_im, on_csi_im))
        if self._csi_rs.needs_interference and self._downlink.has_interference:
            same = np.array_equal(listeners.csi_rs, listeners.csi_im)
            on_csi_rs = on_csi_im if same else self._downlink.interference(slot, listeners.csi_rs)
        links = serving_links(self._channel, slot, listeners.csi_rs)
        if (precoded := self._precoded.pop(slot, None)) is not None:
            links = precoded.precoder.to_ports(links)
        pieces = self._csi_rs.pieces(slot, listeners.csi_rs, links, on_csi_rs)
        return ReceivedSignals(pieces, self._sampled(slot, listeners.csi_im, on_csi_im))

    def _sampled(self, slot: int, ues: Int, covariance: Complex | None) -> Complex | None:
        """A sample covariance is F A A^H F^H, for the true one F F^H and a Wishart factor A."""
        if covariance is None or self._wishart is None:
            return covariance
        factors = cholesky_factors(covariance) @ self._wishart.read(slot, ues, covariance.shape[1])
        sampled: Complex = factors @ hermitian(factors)
        return sampled


def _is_present(channel: Complex) -> Bool:
    """[ue]: whether `channel` [ue, rx, frequency, port] is anything but zeros."""
    present: Bool = channel[:, 0, 0, 0] != 0
    return present if present.all() else anywhere(channel, (1, 2, 3))
