"""A network's channels, slot by slot: the serving links and the strongest few others."""

import math

import numpy as np

from fddsim.base.limits import check_limit
from fddsim.base.threads import share
from fddsim.channel.generated import Sampling
from fddsim.channel.topology import Topology
from fddsim.channel.tr38901.attachment import Attachment, check_drop
from fddsim.channel.tr38901.fading import Batch, Fading, RayResampler, link_bytes
from fddsim.channel.tr38901.links import Setting
from fddsim.channel.tr38901.rays import RAYS
from fddsim.phy.vectors import Bool, Complex, Int, Real

HOLD_CYCLES = 0.1
"""An interfering link keeps one value for at most this much of a Doppler cycle."""

_FOR_EVER = 1 << 40


class UrbanNetwork:
    """A Channel of UMa or UMi, with links to the `interferers` strongest other sectors.

    The serving link is exact in every slot. An interfering link is renewed on a fixed grid of
    slots, and in between has the value of the middle of its span.
    """

    is_trace = False

    def __init__(self, setting: Setting, topology: Topology, interferers: int) -> None:
        self.attachment = attachment = Attachment(setting, topology)
        self.sectors, self.layout = topology.sectors, attachment.layout
        self.links: Int = attachment.ranking[:, : 1 + interferers].copy()
        self.shape = (*self.links.shape, *setting.sampling.shape[1:])
        self.path_gain_db: Real = attachment.path_gain_db
        relative_db = attachment.coupling_gain_db - self.path_gain_db[:, None]
        self.port_power: Real = 10 ** (relative_db / 10)

        places = np.arange(self.links.size).reshape(self.links.shape)
        self._rays = RayLinks(places.size, setting.sampling)
        serving = attachment.batches(self.links[:, :1])
        self._rays.add(serving, places[:, 0], 0)
        self._rays.add(attachment.batches(self.links[:, 1:]), places[:, 1:].ravel(), HOLD_CYCLES)
        self.mean_power: Real = np.empty(len(places))
        self._serving = [(one.links, self._rays.fading(i)) for i, one in enumerate(serving)]
        for users, fading in self._serving:
            self.mean_power[users] = fading.mean_power()

    def at(self, slot: int, needed: Bool) -> Complex:
        """The channel [user, link, rx, frequency, port], up to date where `needed` [user, link]."""
        channel = self._rays.at(slot, np.flatnonzero(needed))
        return channel.reshape(*self.links.shape, *channel.shape[1:])

    def resampler(self, offsets_hz: Real) -> RayResampler:
        """The serving links at `offsets_hz` from the carrier."""
        return RayResampler(self._serving, offsets_hz)


class RayLinks:
    """The channels of `count` links, each of which is worked out only when it is needed."""

    def __init__(self, count: int, sampling: Sampling) -> None:
        _, rx, frequencies, ports = sampling.shape
        self._channel = np.zeros((count, frequencies, rx, ports), np.complex64)
        self._batches: list[Batch] = []
        self._fadings: list[Fading | None] = []
        self._batch, self._row, self._span = np.zeros((3, count), np.int64)
        """[link]: its batch, its row in that, and the slots for which it keeps one value."""
        self._held = np.full(count, -1)

    def add(self, batches: list[Batch], places: Int, hold_cycles: float) -> None:
        """Let link i of `batches` be link `places`[i], and keep a value for `hold_cycles`."""
        for batch in batches:
            own = places[batch.links]
            span = min(hold_cycles / batch.doppler, _FOR_EVER) if batch.doppler else _FOR_EVER
            self._batch[own], self._row[own] = len(self._batches), np.arange(len(own))
            self._span[own] = max(int(span), 1)
            self._batches.append(batch)
            self._fadings.append(None)

    def fading(self, batch: int) -> Fading:
        """The rays of one batch, which are drawn when first needed."""
        self._fadings[batch] = fading = self._fadings[batch] or self._batches[batch].draw()
        return fading

    def at(self, slot: int, links: Int) -> Complex:
        """The channel [link, rx, frequency, port], up to date for `links`."""
        first = slot - slot % self._span[links]
        stale = self._held[links] != first
        if stale.any():
            links = links[stale]
            self._held[links] = first[stale]
            links = links[np.argsort(self._batch[links], kind="stable")]
            rows, middles = self._row[links], self._held[links] + (self._span[links] - 1) / 2
            batches = self._batch[links]
            starts = [0, *(np.flatnonzero(batches[1:] != batches[:-1]) + 1).tolist(), len(links)]

            def renew(own: slice) -> None:
                fading = self.fading(batches[own.start])
                fading.write(self._channel, links[own], rows[own], middles[own])

            share(renew, [*map(slice, starts, starts[1:])])
        return self._channel.swapaxes(1, 2)


def check_network(setting: Setting, topology: Topology, interferers: int) -> None:
    """Refuse a network that has no room for its users, or is past a size limit."""
    environment, sampling = setting.environment, setting.sampling
    check_drop(setting, topology)
    links = sampling.users * min(1 + interferers, topology.sectors)
    cure = "Lower channel.users, network.sites or network.interferers."
    check_limit("links in a network", links, cure)
    _, outdoors, indoors = (link_bytes(sampling, RAYS * c.clusters) for c in environment.columns)
    rays = environment.indoor * indoors + (1 - environment.indoor) * outdoors
    size = links * (int(rays) + 8 * math.prod(sampling.shape[1:]))
    check_limit("bytes in memory", size, f"{cure} Fewer antennas or frequencies also help.")
