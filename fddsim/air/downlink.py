"""The downlink: the SINR that a grant really gives, and the data that gets through."""

from typing import NamedTuple

import numpy as np

from fddsim.link_tables import LinkTables, dispersion, information
from fddsim.messages.link import Grant, per_user
from fddsim.sinr import stream_sinr
from fddsim.vectors import Complex, Real

_NOISE_DBM_PER_HZ = -174.0


class Reception(NamedTuple):
    """What one slot's grant came to."""

    channel: Complex
    """[subband, seat, rx, antenna]: the true channel of each stream."""
    sinr: Real
    """[subband, seat]"""
    bits: Real
    """[user]: the data received."""


def budget_snr_db(power_dbm: float, bandwidth_hz: float, noise_figure_db: float) -> float:
    """The transmit power over the UE's noise power, before any path gain.

    >>> round(budget_snr_db(49, 18e6, 9), 2)
    141.45
    """
    noise_dbm = _NOISE_DBM_PER_HZ + 10 * np.log10(bandwidth_hz) + noise_figure_db
    return float(power_dbm - noise_dbm)


class BlockDecoder:
    """The UEs' channel decoders, with incremental redundancy.

    The information of every attempt at a block adds up, and it decodes with the probability
    that `fddsim.link_tables` gives for the sum.
    """

    def __init__(
        self, tables: LinkTables, max_transmissions: int, rng: np.random.Generator
    ) -> None:
        self._tables = tables
        self._max_transmissions = max_transmissions
        self._rng = rng
        self._kept: dict[tuple[int, int], tuple[float, float]] = {}

    def decode(self, grant: Grant, sinr: Real, symbols: float) -> Real:
        """[user]: the block's bits where it decodes, and 0 elsewhere."""
        bits, mcs, attempt, origin = grant.blocks
        orders = self._tables.mcs_order[mcs][grant.streams]
        carried = symbols * per_user(grant.streams, len(bits), information(sinr, orders))
        variance = symbols * per_user(grant.streams, len(bits), dispersion(sinr))
        for user in np.flatnonzero(attempt > 1).tolist():
            earlier = self._kept.pop((user, origin[user]))
            carried[user] += earlier[0]
            variance[user] += earlier[1]
        failed = carried + np.sqrt(variance) * self._rng.standard_normal(len(bits)) < bits
        for user in np.flatnonzero(failed & (attempt < self._max_transmissions)).tolist():
            self._kept[user, origin[user]] = carried[user], variance[user]
        return np.where(failed, 0, bits)


class Downlink:
    """Meets a grant with the true channel. Without a `decoder`, rates are Shannon's.

    `snr` [user] is the factor from |h^T z|^2 to SNR, and `symbols` is one subband's in one slot.
    """

    def __init__(self, snr: Real, symbols: float, decoder: BlockDecoder | None) -> None:
        self._snr = snr
        self._symbols = symbols
        self._decoder = decoder

    def transmit(self, grant: Grant, channel: Complex) -> Reception:
        """Send `grant` through `channel` [user, rx, subband, antenna]."""
        streams = grant.streams
        seen = channel[streams, :, np.arange(len(streams))[:, None]].astype(np.complex128)
        sinr = stream_sinr(seen, grant.beams, self._snr[streams])
        if self._decoder is not None:
            return Reception(seen, sinr, self._decoder.decode(grant, sinr, self._symbols))
        offered = grant.blocks.bits
        capacity = self._symbols * per_user(streams, len(offered), np.log2(1 + sinr))
        # Files move in whole bytes. A full buffer has no such grain.
        bits = np.where(np.isinf(offered), capacity, np.minimum(capacity // 8 * 8, offered))
        return Reception(seen, sinr, bits)
