"""Cluster delays, powers and angles (TR 38.901 clause 7.5, steps 5 to 7)."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval

from fddsim.channel.tr38901.drop import Drop
from fddsim.channel.tr38901.large_scale import zod_offset_deg
from fddsim.channel.tr38901.tables import Column, Site, angle_scaling
from fddsim.phy.vectors import Int, Real

SPREADS = ("ASD", "ZSD", "ASA", "ZSA")  # Every axis of four angles runs AOD, ZOD, AOA, ZOA.
CLUSTER_DRAWS = 1 + len(SPREADS)


@dataclass(frozen=True)
class Clusters:
    """Some users' clusters, the strongest first."""

    delay_s: Real
    """[user, cluster]."""
    power: Real
    """[user, cluster], without the direct ray's share. A discarded cluster has 0."""
    angles_deg: Real
    """[angle, user, cluster]."""
    direct_power: Real
    """[user]: K/(K + 1), or 0 without a direct ray."""
    direct_deg: Real
    """[angle, user]."""
    shadowing_db: Real
    """[user, cluster]: the random gain that is part of `power`."""


def draw_clusters(
    site: Site, column: Column, drop: Drop, users: Int, uniform: Real, normal: Real
) -> Clusters:
    """The clusters of `users`, who share `column`. Draws are [CLUSTER_DRAWS, user, cluster]."""
    spread_s = drop.large_scale["DS"][users, None]
    k_db = drop.large_scale["K"][users, None]
    ratio = column.delay_scaling
    delay = np.sort(-ratio * spread_s * np.log1p(-uniform[0]))
    delay -= delay[:, :1]
    power = np.exp(-delay * (ratio - 1) / (ratio * spread_s))
    power *= 10 ** (-column.cluster_shadowing_db * normal[0] / 10)
    power /= power.sum(axis=1, keepdims=True)

    direct_power = np.zeros(len(users))
    if column.state == "los":
        delay /= polyval(k_db, [0.7705, -0.0433, 0.0002, 0.000017])  # 7.5-3
        direct_power = 1 / (1 + 10 ** (-k_db[:, 0] / 10))
        power *= 1 - direct_power[:, None]
    with_direct = power.copy()
    with_direct[:, 0] += direct_power  # 7.5-8

    spreads = np.stack([drop.large_scale[name][users, None] for name in SPREADS])
    signs = np.where(uniform[1:] < 0.5, -1, 1)
    angles = spreads * (signs * _deviations(site, column, with_direct, k_db) + normal[1:] / 7)
    if column.state == "los":
        angles -= angles[..., :1]  # 7.5-12, 7.5-17
    direct, centre = _centres(site, drop, users)
    angles += centre[..., None]

    power[power < 10**-2.5 * power.max(axis=1, keepdims=True)] = 0
    rows, order = np.arange(len(users))[:, None], np.argsort(-power, kind="stable")
    by_power = delay[rows, order], power[rows, order], angles[:, rows, order]
    shadowing_db = -column.cluster_shadowing_db * normal[0][rows, order]
    return Clusters(*by_power, direct_power, direct, shadowing_db)


def _deviations(site: Site, column: Column, power: Real, k_db: Real) -> Real:
    """[angle, user, cluster]: distances from the centre per unit of spread (7.5-9, 7.5-14)."""
    fall = np.log(power.max(axis=1, keepdims=True) / power)
    azimuth = 2 / 1.4 * np.sqrt(fall) / angle_scaling("azimuth", column.clusters, site.release)
    zenith = fall / angle_scaling("zenith", column.clusters, site.release)
    if column.state == "los":
        azimuth /= polyval(k_db, [1.1035, -0.028, -0.002, 0.0001])  # 7.5-10
        zenith /= polyval(k_db, [1.3086, 0.0339, -0.0077, 0.0002])  # 7.5-15
    return np.stack([azimuth, zenith, azimuth, zenith])


def _centres(site: Site, drop: Drop, users: Int) -> tuple[Real, Real]:
    """[angle, user] twice: the direct path, and the centre of the clusters."""
    distance, height = drop.distance_m[users], drop.height_m[users]
    aod, zod = drop.azimuth_deg[users], drop.zenith_deg[users]
    offset = zod_offset_deg(site, distance, height, drop.los[users])
    centre = [aod, zod + offset, aod + 180, np.where(drop.indoor[users], 90, 180 - zod)]
    return np.stack([aod, zod, aod + 180, 180 - zod]), np.stack(centre)
