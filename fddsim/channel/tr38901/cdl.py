"""The clustered delay lines CDL-A to CDL-E for one cell (TR 38.901 clause 7.7)."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fddsim.channel.generated import Sampling, UplinkBand, check_name, stream
from fddsim.channel.tr38901.antennas import Antennas
from fddsim.channel.tr38901.cell import RayChannel
from fddsim.channel.tr38901.drop import SECTOR_DEG, Draw
from fddsim.channel.tr38901.fading import Batch, Fading, link_bytes, split
from fddsim.channel.tr38901.links import uplink_rays
from fddsim.channel.tr38901.motion import Steady, Tracks
from fddsim.channel.tr38901.rays import RAYS, Rays, Scattering, fold_zeniths, phasor
from fddsim.channel.tr38901.tables import ray_offsets, read_table
from fddsim.phy.vectors import Int

CDL_MODELS = ("cdl-a", "cdl-b", "cdl-c", "cdl-d", "cdl-e")
NOMINAL_SPREAD_NS = 100.0
_SHADOWING_DB = 3.0  # Of a cluster whose power is drawn anew, as in UMa and UMi (Table 7.5-6).


@dataclass(frozen=True)
class DelayLine:
    """A model, and the values that its users take in turn.

    A direction is where the mean azimuth of departure is turned to, or in CDL-D and CDL-E the
    direct ray's (7.7.5.1). Without directions, each user's is drawn uniformly in the sector.
    """

    model: str
    delay_spread_ns: float | tuple[float, ...] = NOMINAL_SPREAD_NS
    direction_deg: float | tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        check_name("channel model", self.model, CDL_MODELS)


class CdlChannel(RayChannel):
    """Users with their own phases, coupling of rays, heading and bearing, and no path gain."""

    def __init__(
        self, line: DelayLine, antennas: Antennas, sampling: Sampling, seed: np.random.SeedSequence
    ) -> None:
        users = sampling.users
        self._table, self._antennas, self._seed = read_table("cdl")[line.model], antennas, seed
        across, self._heading, self._bearing = stream(seed, Draw.PLACES).random((users, 3)).T
        given = line.direction_deg
        self._direction = SECTOR_DEG * (across - 0.5) if given is None else np.resize(given, users)
        self._spread_s = 1e-9 * np.resize(line.delay_spread_ns, users)
        size = link_bytes(sampling, RAYS * len(self._table["clusters"]))
        batches = [
            Batch(group, sampling.doppler, size, partial(self._fading, group))
            for group in split(np.arange(users), size)
        ]
        super().__init__(sampling, batches)

    def rays(self, users: Int) -> Rays:
        """The rays of `users`."""
        table, direct = self._table, self._table.get("direct")
        delay, power_db, *centres = np.transpose(table["clusters"])
        power, direct_power = 10 ** (power_db / 10), 10 ** (direct[1] / 10) if direct else 0
        total = power.sum() + direct_power
        generators = (stream(self._seed, Draw.RAYS, user) for user in users.tolist())
        uniform = np.stack([g.random((8, len(delay), RAYS), np.float32) for g in generators], 1)

        offsets = np.reshape(table["spread"], (4, 1, 1, 1)) * ray_offsets()[uniform[:4].argsort()]
        angles = (np.array(centres)[:, None, :, None] + offsets).reshape(
            4, len(users), -1
        )  # 7.7-0a
        coupling = (phasor(uniform[4:]) * np.sqrt(power / total / RAYS)[:, None]).reshape(
            angles.shape
        )
        coupling[1:3] *= 10 ** (-table["xpr_db"] / 20)  # 7.7-0b
        runs = [(len(delay), RAYS)]
        cluster, unshadowed = np.arange(len(delay)).repeat(RAYS), np.zeros((1, len(delay)))
        if direct:
            each = np.ones(len(users))
            angles = np.dstack([angles, np.outer(direct[2:], each)])
            amplitude = np.sqrt(direct_power / total) * each
            coupling = np.dstack([coupling, np.outer([1, 0, 0, -1], amplitude)])
            delay, runs = np.append(delay, direct[0]), [*runs, (1, 1)]
        # Offsets are symmetric, so the rays' mean azimuth is the clusters'.
        own = direct[2] if direct else np.angle(power @ np.exp(1j * np.radians(centres[0])), True)
        angles[::2] += (self._direction[users] - own)[:, None]
        fold_zeniths(angles)
        return Rays(
            np.radians(angles).astype(np.float32),
            coupling.astype(np.complex64).reshape(2, 2, len(users), -1),
            np.outer(self._spread_s[users], delay),  # 7.7-1
            runs,
            bool(direct),
            Scattering(cluster, unshadowed, _SHADOWING_DB, table["xpr_db"], 0),
        )

    def _fading(self, users: Int, uplink: UplinkBand | None = None) -> Fading:
        rays, antennas, sampling = self.rays(users), self._antennas, self.sampling
        if uplink is not None:
            antennas, sampling = antennas.on_uplink(uplink), uplink.sampling(sampling)
            rays = uplink_rays(rays, uplink, self._seed, users)
        speeds = np.full(len(users), sampling.speed_kmh)
        tracks = Tracks(speeds, 360 * self._heading[users], 360 * self._bearing[users])
        gains, motion = antennas.gains(rays, tracks.bearing_deg), Steady(rays, tracks, sampling)
        return Fading(rays, gains, antennas.steering(rays), motion, sampling)
