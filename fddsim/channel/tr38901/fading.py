"""Sums rays into a channel over slots and frequencies (TR 38.901 clause 7.5, step 11)."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fddsim.channel.generated import Sampling, UplinkBand
from fddsim.channel.tr38901.motion import Drifting, Steady
from fddsim.channel.tr38901.rays import Rays, phasor
from fddsim.channel.tr38901.summation import sum_rays
from fddsim.phy.vectors import Complex, Int, Real, power

_BATCH_BYTES = 8 << 20


class Fading:
    """H(t, f) = sum over rays of gain * steering * exp(2j pi (advance(t) - delay f)), for links.

    A ray's gains and steering are kept apart, as their product is several times their size.
    """

    def __init__(
        self,
        rays: Rays,
        gains: Complex,
        steering: Complex,
        motion: Steady | Drifting,
        sampling: Sampling,
    ) -> None:
        """`gains` is [link, ray, rx, polarisation], and `steering` [link, ray, place]."""
        links, count = gains.shape[:2]
        by_ray = gains.reshape(links, count, -1).swapaxes(1, 2)
        self._gains = _parts(by_ray)
        self._steering, self._edges = steering.view(np.float32), rays.edges
        self._motion, self._sampling, self._delay_s = motion, sampling, rays.delay_s
        self._tune(sampling.offsets_hz[: (sampling.subbands + 1) // 2])
        # Rays that turn at different rates add in power.
        self._ray_power = power(gains.reshape(links, -1)).astype(float)
        self._ray_power *= steering.shape[2] / sampling.rx

    def _tune(self, lower_hz: Real) -> None:
        self._lower_hz = lower_hz[:, None]
        self._response = _parts(phasor(-self._lower_hz * self._delay_s[:, None]))

    def tuned_to(self, lower_hz: Real) -> "Fading":
        """The same rays, to `write` at the offsets `lower_hz` and then at their mirror images."""
        other = copy(self)
        other._tune(lower_hz)
        return other

    def mean_power(self) -> Real:
        """[link]: |h|^2, summed over ports and averaged over time, frequency and UE antennas."""
        total: Real = self._ray_power.copy()
        if (still := ~self._motion.moving).any():
            total[still] = power(self.at(np.zeros(1))).mean(axis=(0, 2, 3), dtype=float)[still]
        return total

    def at(self, slots: Real) -> Complex:
        """The channel [slot, link, rx, frequency, port] at `slots`, which may be fractions."""
        count, (rx, frequencies, ports) = len(self._gains), self._sampling.shape[1:]
        out = np.empty((count * len(slots), frequencies, rx, ports), np.complex64)
        links = np.arange(count).repeat(len(slots))
        self.write(out, np.arange(len(out)), links, np.tile(slots, count))
        return out.reshape(count, len(slots), *out.shape[1:]).transpose(1, 0, 3, 2, 4)

    def write(self, out: Complex, places: Int, links: Int, slots: Real) -> None:
        """Write `links` [n] at `slots` [n] into `out` [place, frequency, rx, port] at `places`."""
        cycles, response, rows = self._motion.advance(links, slots), self._response, links
        if isinstance(self._motion, Drifting):
            # A tap comes sooner by the mean shortening of its rays' paths.
            mean = np.add.reduceat(cycles[:, 0], self._edges[:-1], axis=1) / np.diff(self._edges)
            turns = phasor(self._lower_hz / (self._sampling.frequency_ghz * 1e9) * mean[:, None])
            response = _parts((response[links, 0] + 1j * response[links, 1]) * turns)
            rows = np.arange(len(links))
        parts = out.view(np.float32).reshape(*out.shape[:2], -1)
        factors = self._gains, self._steering, self._edges, response
        sum_rays(parts, places, links, cycles, *factors, rows)


class RayResampler:
    """A Resampler that sums the rays again. `fadings` pairs each batch's users with its rays."""

    def __init__(self, fadings: Sequence[tuple[Int, Fading]], offsets_hz: Real) -> None:
        lower_hz, place = np.unique(-np.abs(offsets_hz).round(3), return_inverse=True)
        self._frequencies = 2 * len(lower_hz)
        self._wanted = np.where(offsets_hz > 0, self._frequencies - 1 - place, place)
        self._fadings = [fading.tuned_to(lower_hz) for _, fading in fadings]
        self._batch, self._row = np.zeros((2, sum(len(users) for users, _ in fadings)), np.int64)
        for index, (users, _) in enumerate(fadings):
            self._batch[users], self._row[users] = index, np.arange(len(users))

    def __call__(self, slot: int, users: Int, links: Complex) -> Complex:
        _, rx, _, ports = links.shape
        out = np.empty((len(users), self._frequencies, rx, ports), np.complex64)
        for batch in np.unique(self._batch[users]):
            own = np.flatnonzero(self._batch[users] == batch)
            self._fadings[batch].write(
                out, own, self._row[users[own]], np.full(len(own), 1.0 * slot)
            )
        return out.take(self._wanted, axis=1).swapaxes(1, 2)


def _parts(values: Complex) -> Real:
    """[n, real or imaginary, ...] of `values` [n, ...]."""
    parts = np.empty((len(values), 2, *values.shape[1:]), np.float32)
    parts[:, 0], parts[:, 1] = values.real, values.imag
    return parts


class DrawFading(Protocol):
    """Draws some links' rays, the same ones each time, for the downlink or for an uplink."""

    def __call__(self, uplink: UplinkBand | None = None) -> Fading: ...


@dataclass(frozen=True)
class Batch:
    """Links with the same number of rays and the same speed, which are worked on together."""

    links: Int
    """[link]: their numbers among all the links of their source."""
    doppler: float
    """The largest Doppler shift, in cycles per slot."""
    link_bytes: int
    draw: DrawFading


def link_bytes(sampling: Sampling, rays: int) -> int:
    """Roughly the memory that `Fading` takes for one link of so many rays."""
    panel = sampling.panel
    per_ray = sampling.rx * panel.polarisations + panel.elements + 3
    return 8 * (rays * per_ray + (rays // 20 + 5) * sampling.subbands)


def split(links: Int, size: int) -> list[Int]:
    """`links`, which take `size` bytes each, in batches of a few megabytes."""
    step = max(_BATCH_BYTES // size, 1)
    return [links[first : first + step] for first in range(0, len(links), step)]
