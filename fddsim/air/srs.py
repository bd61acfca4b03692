"""SRS: what base stations hear when UEs sound the uplink.

The error is white, with the variance 1 / (SINR x 9 dB) that RAN1 assumes after filtering.
"""

import numpy as np

from fddsim.air.uplink_sinr import UplinkSinr
from fddsim.base.randomness import KeyedDraws, Purpose
from fddsim.channel.uplink import UplinkChannel
from fddsim.messages.reference_signals import SrsGrant, SrsSamples
from fddsim.phy.vectors import Real

_COMB = 2  # SRS puts a PRB's power on every second subcarrier.
_FILTER_GAIN = 8  # Keeping one of that comb's eight cyclic shifts.


class SrsLink:
    """Carries the SRS of UEs whose uplink `channel` has the mean `port_power` [ue].

    A hop covers `width` of its frequencies, which is the share `hop_share` of a band of `prbs`.
    `fixed_snr_db` replaces the `link`'s SINR on a sounded subcarrier.
    """

    def __init__(
        self,
        channel: UplinkChannel,
        port_power: Real,
        link: UplinkSinr,
        fixed_snr_db: float | None,
        width: int,
        hop_share: float,
        prbs: int,
        seed: int,
    ) -> None:
        self._channel, self._port_power, self._link = channel, port_power, link
        self._fixed_snr_db, self._width = fixed_snr_db, width
        self._hop_share, self._prbs = hop_share, prbs
        self._draws = KeyedDraws(seed, Purpose.SRS_NOISE)

    def receive(self, grant: SrsGrant) -> SrsSamples:
        """What is heard of the UEs that answer `grant`."""
        slot, ues, first, symbols = grant
        channel = self._channel.at(slot, ues)
        hop = (first[:, None] + np.arange(self._width))[:, None, :, None]
        samples = np.take_along_axis(channel, hop, axis=2)
        if self._fixed_snr_db is None:
            # The other sectors sound in the same symbols, and fill them as much.
            sharing = (
                len(ues) * channel.shape[1] * self._hop_share / max(symbols, self._link.sectors)
            )
            sinr = _COMB * self._link.of_srs(slot, ues, self._prbs * self._hop_share, sharing)
        else:
            sinr = np.full(len(ues), 10 ** (self._fixed_snr_db / 10))
        noise = self._port_power[ues] / (np.maximum(sinr, 1e-12) * _FILTER_GAIN)
        amplitude = np.sqrt(noise).astype(np.float32)[:, None, None, None]
        samples += amplitude * self._draws.noise(slot, ues.tolist(), samples.shape[1:])
        return SrsSamples(grant, samples, noise)
