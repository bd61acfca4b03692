"""Serves one link for each user in blocks of slots, within a bounded memory."""

import math
from functools import cached_property

import numpy as np

from fddsim.channel.generated import Sampling
from fddsim.channel.interpolation import NODES, Interpolator
from fddsim.channel.topology import SiteMap
from fddsim.channel.tr38901.fading import Batch, RayResampler
from fddsim.phy.vectors import Complex, Int, Real

_KEPT_BYTES = 512 << 20  # Rays beyond this are drawn again, from their seeds, for each block.


class RayChannel:
    """A ChannelSource over `batches`, which hold link u for each user u."""

    def __init__(
        self,
        sampling: Sampling,
        batches: list[Batch],
        path_gain_db: Real | None = None,
        layout: SiteMap | None = None,
        sector: Int | None = None,
    ) -> None:
        self.sampling, self.batches = sampling, batches
        self.sector = np.zeros(sampling.users, np.int64) if sector is None else sector
        """[user]: the serving sector, where these are a network's links."""
        self._kept: dict[int, Interpolator] = {}
        self.path_gain_db, self.layout = path_gain_db, layout

    @cached_property
    def mean_power(self) -> Real:
        """[user]: |h|^2 averaged over all time, subbands and receive antennas."""
        result = np.empty(self.sampling.users)
        for batch in self.batches:
            result[batch.links] = batch.draw().mean_power()
        return result

    def block(self, first_slot: int, count: int) -> Complex:
        """The channel [slot, user, rx, subband, antenna], without the path gain."""
        block = self.sampling.empty_block(first_slot, count)
        # A snapshot needs each ray once, so only a channel that moves on keeps them.
        room = _KEPT_BYTES if first_slot + count > 1 else 0
        sample_bytes = 8 * NODES * math.prod(block.shape[2:])
        for index, batch in enumerate(self.batches):
            source = self._kept.get(index) or Interpolator(batch.draw().at, batch.doppler)
            source.fill(block, first_slot, batch.links)
            room -= len(batch.links) * (batch.link_bytes + sample_bytes)
            if room >= 0:
                self._kept[index] = source
        return block

    def resampler(self, offsets_hz: Real) -> RayResampler:
        """The same links at `offsets_hz` from the carrier."""
        return RayResampler([(batch.links, batch.draw()) for batch in self.batches], offsets_hz)
