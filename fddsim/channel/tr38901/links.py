"""From the rows of a drop to rays and fading. One cell and a network share this."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fddsim.channel.generated import Sampling, UplinkBand, stream
from fddsim.channel.tr38901.antennas import Antennas
from fddsim.channel.tr38901.drop import Draw, Drop
from fddsim.channel.tr38901.environment import Environment
from fddsim.channel.tr38901.fading import Batch, Fading, link_bytes, split
from fddsim.channel.tr38901.motion import Drifting, Steady, Tracks
from fddsim.channel.tr38901.rays import RAYS, Rays, draw_rays
from fddsim.phy.vectors import Int, Real


@dataclass(frozen=True)
class Setting:
    """Everything but the topology that decides UMa's or UMi's channels."""

    environment: Environment
    antennas: Antennas
    sampling: Sampling
    seed: np.random.SeedSequence


@dataclass(frozen=True)
class Links:
    """The links that the rows of `drop` can have. A row's rays are the same for every sector."""

    setting: Setting
    drop: Drop

    def groups(self, rows: Int) -> list[Int]:
        """Indices into `rows`, a few at a time, of rows that share a column of Table 7.5-6."""
        states = self.drop.state[rows]
        return [
            group
            for state in np.unique(states)
            for group in split(np.flatnonzero(states == state), self._link_bytes(state))
        ]

    def rays(self, rows: Int) -> Rays:
        """The rays of one group of rows."""
        environment, seed = self.setting.environment, self.setting.seed
        column = environment.columns[self.drop.state[rows[0]]]
        generators = (stream(seed, Draw.RAYS, row) for row in rows.tolist())
        return draw_rays(environment.site, column, self.drop, rows, generators)

    def batches(self, rows: Int, sector_deg: Real, gain_db: Real) -> list[Batch]:
        """Link i of these joins `rows[i]` to the sector that faces `sector_deg[i]`."""
        batches = []
        for group in self.groups(rows):
            first = rows[group[0]]
            doppler = replace(self.setting.sampling, speed_kmh=self.drop.speed_kmh[first]).doppler
            draw = partial(self._fading, rows[group], sector_deg[group], gain_db[group])
            batches.append(Batch(group, doppler, self._link_bytes(self.drop.state[first]), draw))
        return batches

    def _link_bytes(self, state: int) -> int:
        clusters = self.setting.environment.columns[state].clusters
        return link_bytes(self.setting.sampling, clusters * RAYS)

    def _fading(
        self, rows: Int, sector_deg: Real, gain_db: Real, uplink: UplinkBand | None = None
    ) -> Fading:
        antennas, sampling = self.setting.antennas, self.setting.sampling
        rays = self.rays(rows).seen_from(sector_deg)
        if uplink is not None:
            antennas, sampling = antennas.on_uplink(uplink), uplink.sampling(sampling)
            rays = uplink_rays(rays, uplink, self.setting.seed, rows)
            gain_db = gain_db - 20 * np.log10(uplink.ratio)  # Table 7.4.1-1 has 20 log10(carrier).
        gains = antennas.gains(rays, self.drop.bearing_deg[rows])
        if gain_db.any():
            gains *= (10 ** (gain_db / 20)).astype(np.float32)[:, None, None, None]
        motion = self._motion(rays, rows, sampling)
        return Fading(rays, gains, antennas.steering(rays), motion, sampling)

    def _motion(self, rays: Rays, rows: Int, sampling: Sampling) -> Steady | Drifting:
        drop, environment = self.drop, self.setting.environment
        tracks = Tracks(drop.speed_kmh[rows], drop.heading_deg[rows], drop.bearing_deg[rows])
        if not environment.drift:
            return Steady(rays, tracks, sampling)
        ground = -drop.distance_m[rows] * np.exp(1j * np.radians(drop.azimuth_deg[rows]))
        rise = environment.site.height_m - drop.height_m[rows]
        curvature = drop.steer[rows] / environment.turn_radius_m
        return Drifting(
            rays, tracks, sampling, curvature, np.stack([ground.real, ground.imag, rise])
        )


def uplink_rays(rays: Rays, uplink: UplinkBand, seed: np.random.SeedSequence, rows: Int) -> Rays:
    """The `rays` of the drop's `rows` as the uplink meets them."""
    if uplink.ratio == 1:
        return rays
    generators = (stream(seed, Draw.UPLINK, row) for row in rows.tolist())
    return rays.on_another_carrier(generators, uplink.redraw_powers)
