"""CSI-RS and CSI-IM: what UEs receive when they measure their channel and their interference."""

import numpy as np

from fddsim.air.downlink import Downlink
from fddsim.base.randomness import KeyedDraws, Purpose
from fddsim.channel.source import Channel, serving_links
from fddsim.messages.reference_signals import CsiRsSamples, Listeners, ReceivedSignals
from fddsim.phy.vectors import Complex, Int, Real, anywhere, power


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


class IdealSignals:
    """UEs see their channel and interference as they are, or with white noise at `snr_db`."""

    def __init__(
        self, channel: Channel, downlink: Downlink, snr_db: float | None, seed: int
    ) -> None:
        self._channel, self._downlink = channel, downlink
        self._noise = None if snr_db is None else NoiseLevel(channel, snr_db)
        self._draws = [
            KeyedDraws(seed, one) for one in (Purpose.MEASUREMENT, Purpose.SECOND_MEASUREMENT)
        ]

    def receive(self, slot: int, listeners: Listeners) -> ReceivedSignals:
        """What the `listeners` receive in `slot`."""
        csi_im = None
        if len(listeners.csi_im) and self._downlink.has_interference:
            csi_im = self._downlink.interference(slot, listeners.csi_im)
        csi_rs = self._csi_rs(slot, listeners.csi_rs) if len(listeners.csi_rs) else None
        return ReceivedSignals(csi_rs, csi_im)

    def _csi_rs(self, slot: int, ues: Int) -> CsiRsSamples:
        channel = serving_links(self._channel, slot, ues)
        received = channel[:, 0, 0, 0] != 0
        if not received.all():
            received = anywhere(channel, (1, 2, 3))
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
