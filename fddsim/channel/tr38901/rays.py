"""The rays of each cluster (TR 38.901 clause 7.5, steps 7 to 11), before any antenna."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fddsim.channel.generated import LIGHT_SPEED
from fddsim.channel.tr38901.clusters import CLUSTER_DRAWS, Clusters, draw_clusters
from fddsim.channel.tr38901.drop import Drop
from fddsim.channel.tr38901.large_scale import mean_lg_zsd
from fddsim.channel.tr38901.tables import Column, Site, subclusters
from fddsim.phy.vectors import Complex, Int, Real, squared

RAYS = 20
_SPLIT = 2  # The strongest clusters, which split into sub-clusters.
_UNIFORM_DRAWS = 7  # For each ray: three places in a shuffle and four phases.


class Scattering(NamedTuple):
    """What is drawn anew for some users' rays on another carrier, and from which laws."""

    cluster: Int
    """[ray]: each ray's cluster. The direct ray is left out."""
    shadowing_db: Real
    """[user, cluster]: the random gain that the rays' powers hold."""
    shadowing_std_db: float
    xpr_mean_db: float
    xpr_std_db: float


@dataclass(frozen=True)
class Rays:
    """Some users' rays, in single precision, ordered by tap. A tap's rays share a delay."""

    angles: Real
    """[angle, user, ray] in radians: AOD, ZOD, AOA, ZOA."""
    coupling: Complex
    """[UE field, BS field, user, ray]: amplitude times polarisation matrix, theta then phi."""
    delay_s: Real
    """[user, tap]."""
    runs: list[tuple[int, int]]
    """The taps in order, as runs of (taps, rays in each)."""
    direct: bool = False
    """Whether the last ray is the direct one."""
    scattering: Scattering | None = None

    @property
    def edges(self) -> Int:
        """[tap + 1]: each tap's first ray, and the number of rays."""
        taps, sizes = zip(*self.runs, strict=True)
        return np.cumsum([0, *np.repeat(sizes, taps)])

    @property
    def ray_delay_s(self) -> Real:
        """[user, ray]."""
        return self.delay_s.repeat(np.diff(self.edges), axis=1)

    @property
    def power(self) -> Real:
        """[user, ray]: before any antenna."""
        return squared(self.coupling[0, 0])

    def seen_from(self, sector_deg: Real | float) -> "Rays":
        """With departure azimuths from the boresight of a sector that faces `sector_deg` [user]."""
        angles = self.angles.copy()
        angles[0] -= np.radians(sector_deg, dtype=np.float32).reshape(-1, 1)
        return replace(self, angles=angles)

    def on_another_carrier(
        self, generators: Iterable[np.random.Generator], redraw_powers: bool
    ) -> "Rays":
        """The same angles and delays with new phases and XPRs, from each user's own generator.

        `redraw_powers` also draws each cluster's shadowing anew, and keeps their total power.
        """
        laws = self.scattering
        assert laws is not None
        count, clusters = len(laws.cluster), laws.shadowing_db.shape[1]
        draws = [
            (one.random((4, count + 1)), one.standard_normal(count + clusters))
            for one in generators
        ]
        uniform, normal = (np.stack(parts, axis=-2) for parts in zip(*draws, strict=True))
        powers = self.power[:, :count].astype(float)
        if redraw_powers:
            change_db = laws.shadowing_std_db * normal[:, count:] - laws.shadowing_db
            changed = powers * 10 ** (change_db[:, laws.cluster] / 10)
            powers = changed * (powers.sum(axis=1) / changed.sum(axis=1))[:, None]
        scattered = phasor(uniform[..., :count]) * np.sqrt(powers)
        scattered[1:3] *= 10 ** (-(laws.xpr_mean_db + laws.xpr_std_db * normal[:, :count]) / 20)
        # The direct ray keeps its polarisation. Its path is any fraction of the new wavelength.
        coupling = self.coupling * phasor(uniform[0, :, count:])
        coupling[..., :count] = scattered.reshape(2, 2, -1, count)
        return replace(self, coupling=coupling)


def phasor(cycles: Real) -> Complex:
    """exp(2j pi cycles) in single precision. Whole cycles go first, in the input's precision."""
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32, copy=False)
    result = np.empty(angle.shape, np.complex64)
    # Vectorised in single precision, these are many times faster than a complex exp.
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def draw_rays(
    site: Site, column: Column, drop: Drop, users: Int, generators: Iterable[np.random.Generator]
) -> Rays:
    """The rays of `users`, who share `column`, each drawn from that user's own generator."""
    shape = len(users), column.clusters
    uniform = np.empty((*shape, CLUSTER_DRAWS + _UNIFORM_DRAWS * RAYS), np.float32)
    normal = np.empty((*shape, CLUSTER_DRAWS + RAYS), np.float32)
    for row, generator in enumerate(generators):
        generator.random(dtype=np.float32, out=uniform[row])
        generator.standard_normal(dtype=np.float32, out=normal[row])
    draws = (np.moveaxis(x[..., :CLUSTER_DRAWS], 2, 0).astype(float) for x in (uniform, normal))
    clusters = draw_clusters(site, column, drop, users, *draws)
    per_ray = np.moveaxis(uniform[..., CLUSTER_DRAWS:].reshape(*shape, -1, RAYS), 2, 0)

    distance, height = drop.distance_m[users], drop.height_m[users]
    zod_spread = 3 / 8 * 10 ** mean_lg_zsd(site, distance, height, drop.los[users])  # 7.5-20
    angles = _ray_angles(column, clusters, zod_spread, per_ray[:3])
    coupling = phasor(per_ray[3:])
    coupling *= np.sqrt(clusters.power / RAYS).astype(np.float32)[..., None]
    xpr_db = column.mean["XPR"] + column.std["XPR"] * normal[..., CLUSTER_DRAWS:]
    coupling[1:3] *= 10 ** (-xpr_db / 20)

    order, runs, delays = _taps(column, clusters.delay_s)
    angles = angles.reshape(4, len(users), -1).take(order, axis=2)
    coupling = coupling.reshape(4, len(users), -1).take(order, axis=2)
    if column.state == "los":  # 7.5-29
        cycles = np.hypot(distance, site.height_m - height) * site.frequency_ghz * 1e9 / LIGHT_SPEED
        direct = np.outer([1, 0, 0, -1], np.sqrt(clusters.direct_power) * phasor(-cycles))
        angles = np.dstack([angles, clusters.direct_deg.astype(np.float32)])
        coupling = np.dstack([coupling, direct.astype(np.complex64)])
        delays = np.column_stack([delays, np.zeros(len(users))])
        runs.append((1, 1))
    coupling = coupling.reshape(2, 2, len(users), -1)
    laws = column.cluster_shadowing_db, column.mean["XPR"], column.std["XPR"]
    scattering = Scattering(order // RAYS, clusters.shadowing_db, *laws)
    return Rays(angles * (np.pi / 180), coupling, delays, runs, column.state == "los", scattering)


def _ray_angles(column: Column, clusters: Clusters, zod_spread: Real, keys: Real) -> Real:
    """[angle, user, cluster, ray] in degrees, coupled at random by sorting `keys` (step 8).

    The order of a cluster's rays has no meaning, so shuffling three of the angles is enough.
    """
    parts = [offsets for _, offsets in subclusters()]
    offsets = np.concatenate(parts).astype(np.float32)
    keys = keys.copy()
    keys[:, :, :_SPLIT] += np.repeat(2 * np.arange(len(parts)), [len(part) for part in parts])
    angles = np.empty((4, *keys.shape[1:]), np.float32)
    angles[0] = offsets
    angles[1:] = offsets.take(np.argsort(keys))
    spread = column.cluster_spread_deg
    for angle, width in enumerate([spread["ASD"], zod_spread, spread["ASA"], spread["ZSA"]]):
        angles[angle] *= np.asarray(width, np.float32).reshape(-1, 1, 1)
    angles += clusters.angles_deg.astype(np.float32)[..., None]
    fold_zeniths(angles)
    return angles


def fold_zeniths(angles_deg: Real) -> None:
    """Reflect the zeniths of `angles_deg` [angle, ...] into [0, 180], in place."""
    zeniths = angles_deg[1::2]
    zeniths[:] = np.abs(zeniths - 360 * np.rint(zeniths / 360))


def _taps(column: Column, delay_s: Real) -> tuple[Int, list[tuple[int, int]], Real]:
    """The order of the rays by tap, the runs of taps, and the taps' delays (7.5-26)."""
    index = np.arange(column.clusters * RAYS).reshape(-1, RAYS)
    groups, delays, first = [], [], 0
    for lag, offsets in subclusters():
        groups.append(index[:_SPLIT, first : first + len(offsets)])
        delays.append(delay_s[:, :_SPLIT] + lag * column.cluster_ds_s)
        first += len(offsets)
    groups.append(index[_SPLIT:])
    delays.append(delay_s[:, _SPLIT:])
    runs = [(len(group), group.shape[1]) for group in groups if len(group)]
    return np.concatenate(groups, axis=None), runs, np.hstack(delays)
