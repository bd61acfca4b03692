"""The downlink: all sectors' transmissions meet the true channels together."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fddsim.air.decoder import BlockDecoder, BlockSinrs
from fddsim.air.receiver import (
    IMPAIRMENTS,
    DmrsErrors,
    OnAir,
    Workspace,
    load_beams,
    measure_interference,
    receive,
)
from fddsim.base.randomness import DrawPool, KeyedDraws, Purpose, complex_normal, generator_for
from fddsim.base.threads import share, split_evenly
from fddsim.channel.source import Channel
from fddsim.messages.control import Pdsch, UplinkGrant
from fddsim.phy.sinr import wishart_factors
from fddsim.phy.vectors import Bool, Complex, Int, Real, anywhere

_NOISE_DBM_PER_HZ = -174.0
_UES_IN_A_PIECE = 64  # Of the work that cores share.
_DMRS_DRAWS = 1 << 12  # In the pool, beyond one UE's. Their mean loss is then right to 0.01 dB.


class Reception(NamedTuple):
    """What one slot's transmissions came to, for every UE of the network."""

    bits: Real
    """[ue]: the data received."""
    first_stream: Int
    """[ue, subband]: the stream of its first layer, or -1 where it has none."""
    capacity: Real
    """[ue]: the mean of log2(1 + SINR) over its block."""
    shares: Real
    """[ue, impairment]: the mean share of each of IMPAIRMENTS after its combiners."""

    @property
    def held(self) -> Bool:
        """[ue, subband]: where it was served."""
        return self.first_stream >= 0


def budget_snr_db(power_dbm: float, bandwidth_hz: float, noise_figure_db: float) -> float:
    """The transmit power over the UE's noise power, before any path gain.

    >>> round(budget_snr_db(49, 18e6, 9), 2)
    141.45
    """
    noise_dbm = _NOISE_DBM_PER_HZ + 10 * np.log10(bandwidth_hz) + noise_figure_db
    return float(power_dbm - noise_dbm)


class DmrsEstimation:
    """The errors of receivers that estimate their layers and their interference from DMRS.

    By the streams on a subband, `gain` [streams] is the noise over a layer's estimation error, and
    `samples` [streams] counts the resource elements that the covariance is the mean of.
    """

    def __init__(self, gain: Real, samples: Int, channel: Channel, seed: int) -> None:
        users, _, rx, self._frequencies, _ = channel.shape
        rng, count = generator_for(seed, Purpose.DMRS), _DMRS_DRAWS + self._frequencies
        kinds, kind = np.unique(samples, return_inverse=True)
        wishart = np.stack([wishart_factors(rng, count, rx, one) for one in kinds], axis=1)
        noise = complex_normal(rng, count, rx, rx).astype(np.complex128)
        self._pool, self._ues = DrawPool(noise, seed, Purpose.DMRS), np.arange(users)
        self._errors = DmrsErrors(1 / np.sqrt(gain), kind, wishart, noise, self._ues)

    def errors(self, slot: int) -> DmrsErrors:
        """The draws of `slot`."""
        return self._errors._replace(first=self._pool.starts(slot, self._ues, self._frequencies))


class Downlink:
    """Carries up to `streams` streams on each of a sector's `subbands`.

    `snr` [ue] is the factor from |h^T z|^2 to SNR. Without `dmrs`, receivers are ideal.
    """

    def __init__(
        self,
        channel: Channel,
        snr: Real,
        subbands: int,
        streams: int,
        decoder: BlockDecoder,
        dmrs: DmrsEstimation | None = None,
    ) -> None:
        self._dmrs, self._ideal = dmrs, DmrsErrors.none()
        users, _, self.rx, frequencies, ports = channel.shape
        self._channel, self._decoder, self._points = channel, decoder, frequencies // subbands
        distant = channel.port_power * snr[:, None]
        np.put_along_axis(distant, channel.links, 0, axis=1)
        self._air = OnAir(
            counts=np.zeros((channel.sectors, subbands), np.int64),
            weights=np.zeros((channel.sectors, subbands, 2 * ports, 2 * streams), np.float32),
            symbols=np.zeros((channel.sectors, subbands)),
            first=np.full((users, subbands), -1),
            layers=np.zeros(users, np.int64),
            links=np.ascontiguousarray(channel.links, np.int64),
            snr=snr,
            distant=distant if distant.any() else np.zeros((users, 0)),
        )
        self._values = np.zeros((users, frequencies * min(self.rx, streams)))
        self._work: list[Workspace] = []

    @property
    def has_interference(self) -> bool:
        """Whether there is more than one sector."""
        return self._channel.sectors > 1

    def transmit(self, slot: int, pdsch: Pdsch) -> Reception:
        """Send `pdsch`. The sectors that it does not name are silent."""
        air, users = self._air, len(pdsch.blocks)
        air.counts.fill(0)
        air.first.fill(-1)
        load_beams(pdsch.sectors, pdsch.streams, pdsch.beams.view(np.float32), pdsch.symbols, air)
        ues, shares = pdsch.blocks["attempt"].nonzero()[0], np.zeros((users, len(IMPAIRMENTS)))
        sinrs = BlockSinrs(
            self._values, np.zeros(users, np.int64), np.zeros(users), np.zeros(users)
        )
        channel = self._links(slot, ues)
        dmrs = self._dmrs.errors(slot) if self._dmrs else self._ideal
        share(
            lambda one: receive(air, dmrs, channel, ues[one[0]], one[1], sinrs, shares),
            self._pieces(ues),
        )
        bits = self._decoder.decode(pdsch.blocks, sinrs)
        return Reception(bits, air.first.copy(), sinrs.capacity, shares)

    def interference(self, slot: int, ues: Int) -> Complex:
        """[each of `ues`, subband, rx, rx]: noise and other sectors, over the thermal noise.

        The beams are those last transmitted.
        """
        air, channel = self._air, self._links(slot, ues)
        out = np.zeros((len(ues), air.counts.shape[1], self.rx, self.rx), complex)
        share(
            lambda one: measure_interference(air, channel, ues[one[0]], one[1], out[one[0]]),
            self._pieces(ues),
        )
        return out

    def _links(self, slot: int, ues: Int) -> Real:
        """The kernels' channel, current on the serving links of `ues` and on their busy ones."""
        links = self._air.links
        needed = np.zeros(links.shape, bool)
        if links.shape[1] > 1:
            needed[ues] = anywhere(self._air.counts, 1)[links[ues]]
        needed[:, 0][ues] = True
        parts = np.ascontiguousarray(self._channel.at(slot, needed).swapaxes(2, 3)).view(np.float32)
        return parts.reshape(*links.shape, -1, self._points * self.rx, parts.shape[-1])

    def _pieces(self, ues: Int) -> list[tuple[slice, Workspace]]:
        pieces = split_evenly(len(ues), _UES_IN_A_PIECE)
        while len(self._work) < len(pieces):
            self._work.append(Workspace.of(self._air, self._points, self.rx))
        return list(zip(pieces, self._work, strict=False))


class Pdcch:
    """Carries grants, and loses each request and acknowledgement with the chance `loss` [ue]."""

    def __init__(self, loss: Real, seed: int) -> None:
        self._loss = loss.tolist()
        self._draws = KeyedDraws(seed, Purpose.CONTROL_LOSS)

    def carry(self, grants: Iterable[UplinkGrant]) -> list[UplinkGrant]:
        """What the UEs receive of `grants`."""
        return [self._thinned(grant) if self._loss[grant.ue] else grant for grant in grants]

    def _thinned(self, grant: UplinkGrant) -> UplinkGrant:
        draws = self._draws.generator(grant.slot, grant.ue).random(1 + len(grant.acks))
        request, *acks = (draws >= self._loss[grant.ue]).tolist()
        return grant._replace(
            wideband_request=grant.wideband_request and request,
            acks=tuple(ack for ack, arrives in zip(grant.acks, acks, strict=True) if arrives),
        )
