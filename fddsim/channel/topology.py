"""Where a network's sites and users stand: a hexagonal grid that wraps around."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count, product

import numpy as np

from fddsim.base.errors import InputError
from fddsim.phy.vectors import Bool, Int, Real

SECTORS_DEG = (30.0, 150.0, 270.0)  # Each faces a neighbouring site.
_RINGS = {1: 0, 7: 1, 19: 2}
_LATTICE = np.array([[math.sqrt(3) / 2, 0.5], [0, 1]])


@dataclass(frozen=True)
class SiteMap:
    """What a map shows. Places are (x, y) in metres, and bearings run from +x towards +y.

    With wrap-around, a user at the edge may be served by a site on the far side of the map.
    """

    sites_m: Real
    """[site, 2]."""
    sector_site: Int
    """[sector]: the site that it stands on."""
    sector_deg: Real
    """[sector]: the bearing that it faces."""
    users_m: Real
    """[user, 2]."""
    indoor: Bool
    """[user]."""
    los: Bool
    """[user]: whether the user, or its building, is in line of sight of its serving site."""
    speed_kmh: Real
    """[user]."""
    spacing_m: float | None
    """The distance between neighbouring sites. None for one cell."""


@dataclass(frozen=True)
class Topology:
    """1, 7 or 19 sites of three sectors. Sector 3s + k is the k-th of site s.

    >>> Topology(7, 200.0).places_m[:3].round().tolist()
    [[0.0, 0.0], [173.0, 100.0], [0.0, 200.0]]
    """

    sites: int
    spacing_m: float
    wrap_around: bool = True

    def __post_init__(self) -> None:
        if self.sites not in _RINGS:
            raise InputError(f"expected 1, 7 or 19 sites, got {self.sites}. Use one of these.")

    @property
    def sectors(self) -> int:
        """The sectors of all sites."""
        return len(SECTORS_DEG) * self.sites

    @property
    def corner_m(self) -> float:
        """The distance from a site to the corners of its hexagon."""
        return self.spacing_m / math.sqrt(3)

    @property
    def places_m(self) -> Real:
        """[site, 2]: the centre, and then each ring anticlockwise."""
        rings = _RINGS[self.sites]
        steps = np.array(list(product(range(-rings, rings + 1), repeat=2)))
        ring = np.abs([*steps.T, steps.sum(axis=1)]).max(axis=0)
        places: Real = self.spacing_m * steps @ _LATTICE
        bearing = np.degrees(np.arctan2(places[:, 1], places[:, 0])).round() % 360
        return places[np.lexsort((bearing, ring))[: self.sites]]

    @property
    def shifts_m(self) -> Real:
        """[copy, 2]: where the network and the six copies that surround it are centred."""
        if self.sites == 1 or not self.wrap_around:
            return np.zeros((1, 2))
        rings = _RINGS[self.sites]
        x, y = self.spacing_m * np.array([rings + 1, rings]) @ _LATTICE
        around = complex(x, y) * np.exp(1j * np.pi / 3 * np.arange(6))
        return np.vstack([(0, 0), np.column_stack([around.real, around.imag])])

    def offsets_m(self, users_m: Real) -> Real:
        """[user, site, 2]: from the nearest copy of each site to each of `users_m` [user, 2]."""
        direct = users_m[:, None] - self.places_m
        shifts = self.shifts_m
        # |d - s|^2 is least where 2 d.s - |s|^2 is greatest.
        nearest = (2 * direct @ shifts.T - (shifts**2).sum(axis=1)).argmax(axis=2)
        result: Real = direct - shifts[nearest]
        return result

    def scatter(
        self, nearest_m: Real, farthest_m: float, draws: Callable[[int], np.random.Generator]
    ) -> Real:
        """[user, 2]: places uniform over the sites' hexagons, within two distances of the site.

        `nearest_m` is [user, site]. `draws` gives the generator of each attempt, in which a user
        has its own row, so its place does not depend on the number of users.
        """
        users, sites_m = len(nearest_m), self.places_m
        faces = np.exp(-1j * np.radians(SECTORS_DEG))
        most = min(farthest_m, self.corner_m)
        places, waiting = np.empty((users, 2)), np.arange(users)
        attempts = count()
        while len(waiting):
            pick, area, turn = draws(next(attempts)).random((users, 3))[waiting].T
            site = (pick * self.sites).astype(int)
            step = most * np.sqrt(area) * np.exp(2j * np.pi * turn)
            inside = np.abs((step[:, None] * faces).real).max(axis=1) <= self.spacing_m / 2
            places[waiting] = sites_m[site] + np.column_stack([step.real, step.imag])
            waiting = waiting[~inside | (np.abs(step) < nearest_m[waiting, site])]
        return places
