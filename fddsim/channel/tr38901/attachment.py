"""A network's users, what each receives from every sector, and which sector serves it."""

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit
from fddsim.base.threads import share
from fddsim.channel.topology import SECTORS_DEG, SiteMap, Topology
from fddsim.channel.tr38901.cell import RayChannel
from fddsim.channel.tr38901.drop import drop_in_network
from fddsim.channel.tr38901.fading import Batch
from fddsim.channel.tr38901.links import Links, Setting
from fddsim.channel.tr38901.path_loss import DEEPEST_M
from fddsim.phy.vectors import Int, Real

_FARTHEST_M = 5000.0
_TIE_DB = 1e-9  # Omnidirectional sectors of a site tie, and then the one that faces the user wins.
_LEAST_RING_M = 5.0  # In a thinner ring, placing users by trial would take too long.


class Attachment:
    """A drop in which each user is served by the sector with the largest RSRP at port 0.

    Users are numbered in the order of their serving sectors.
    """

    def __init__(self, setting: Setting, topology: Topology) -> None:
        check_drop(setting, topology)
        users = setting.sampling.users
        drop, places = drop_in_network(setting.environment, topology, users, setting.seed)
        self.links = Links(setting, drop)
        gain_db = coupling_gain_db(self.links).reshape(users, topology.sectors)
        facing = np.cos(np.radians(drop.azimuth_deg[:, None] - SECTORS_DEG)).reshape(gain_db.shape)
        ranking = np.argsort(-gain_db - _TIE_DB * facing, axis=1, kind="stable")
        order = np.argsort(ranking[:, 0], kind="stable")
        self._first_row = order * topology.sites
        self.coupling_gain_db: Real = gain_db[order]
        """[user, sector]: RSRP over the power sent."""
        self.ranking: Int = ranking[order]
        """[user, sector]: the sectors from the strongest, which serves, to the weakest."""
        self.path_gain_db: Real = drop.path_gain_db[self.rows(self.ranking[:, :1])[:, 0]]
        """[user]: to the serving site."""
        site, side = np.divmod(np.arange(topology.sectors), len(SECTORS_DEG))
        self.layout = SiteMap(
            sites_m=topology.places_m,
            sector_site=site,
            sector_deg=np.take(SECTORS_DEG, side),
            users_m=places[order],
            indoor=drop.indoor[self._first_row],
            los=drop.los[self.rows(self.ranking[:, :1])[:, 0]],
            speed_kmh=drop.speed_kmh[self._first_row],
            spacing_m=topology.spacing_m,
        )

    def rows(self, sectors: Int) -> Int:
        """[user, link]: the drop's row for each user and the site of `sectors` [user, link]."""
        return self._first_row[:, None] + sectors // len(SECTORS_DEG)

    def batches(self, sectors: Int) -> list[Batch]:
        """The links to `sectors` [user, link], flattened, relative to the serving path gain."""
        rows = self.rows(sectors)
        gain_db = self.links.drop.path_gain_db[rows] - self.path_gain_db[:, None]
        sector_deg = self.layout.sector_deg[sectors]
        return self.links.batches(rows.ravel(), sector_deg.ravel(), gain_db.ravel())

    def serving(self) -> RayChannel:
        """The serving links alone, as if they were one cell."""
        batches = self.batches(self.ranking[:, :1])
        sampling = self.links.setting.sampling
        return RayChannel(sampling, batches, self.path_gain_db, self.layout, self.ranking[:, 0])


def coupling_gain_db(links: Links) -> Real:
    """[row, sector of its site]: RSRP over the power sent (TR 36.873 clause 8.1)."""
    antennas, path_gain_db = links.setting.antennas, links.drop.path_gain_db
    power = np.empty((len(path_gain_db), len(SECTORS_DEG)))

    def measure(rows: Int) -> None:
        rays = links.rays(rows)
        for side, bearing in enumerate(SECTORS_DEG):
            power[rows, side] = antennas.port_power(rays.seen_from(bearing))

    share(measure, links.groups(np.arange(len(power))))
    result: Real = path_gain_db[:, None] + 10 * np.log10(power)
    return result


def check_drop(setting: Setting, topology: Topology) -> None:
    """Refuse too many users, and distances that leave no room or pass the model's range."""
    environment = setting.environment
    cure = "Lower channel.users, which is the mean per sector, or network.sites."
    check_limit("users in a network", setting.sampling.users, cure)
    least = environment.nearest_m + DEEPEST_M * (environment.indoor > 0)
    why = f"users stay channel.min_distance_m from a site, and up to {DEEPEST_M:g} m more indoors"
    if topology.spacing_m < 2 * least:
        raise InputError(
            f"expected network.spacing_m of {2 * least:g} or more, got {topology.spacing_m:g}: "
            f"{why}. Raise the spacing, or lower that distance."
        )
    farthest = environment.max_distance_m
    if farthest is not None and farthest < least + _LEAST_RING_M:
        raise InputError(
            f"expected channel.max_distance_m of {least + _LEAST_RING_M:g} or more in a network, "
            f"got {farthest:g}: {why}. Raise it, or leave it out."
        )
    if farthest is None and topology.corner_m > _FARTHEST_M:
        raise InputError(
            f"network.spacing_m of {topology.spacing_m:g} puts users over {_FARTHEST_M:g} m from "
            "their site, where TR 38.901 gives no path loss. Lower it, or set "
            "channel.max_distance_m."
        )
