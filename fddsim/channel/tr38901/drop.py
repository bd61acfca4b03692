"""Where users stand and what surrounds them (TR 38.901 clause 7.5, steps 1 to 4)."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from fddsim.channel.generated import stream
from fddsim.channel.topology import Topology
from fddsim.channel.tr38901 import path_loss
from fddsim.channel.tr38901.environment import Environment
from fddsim.channel.tr38901.large_scale import large_scale, mean_lg_zsd
from fddsim.channel.tr38901.tables import LARGE_SCALE, STATES
from fddsim.phy.vectors import Bool, Int, Real

SECTOR_DEG = 120.0


class Draw(IntEnum):
    """The random streams under a channel's seed. A seed's channels depend on these numbers."""

    PLACES = 0
    LARGE_SCALE = 1
    RAYS = 2
    KINDS = 3
    SITES = 4
    WALLS = 5
    ATTEMPTS = 6
    LATER_DROPS = 7
    UPLINK = 8
    CALIBRATION = 9


@dataclass(frozen=True)
class Drop:
    """One placing of users. Every array has a row for each user and site, the site fastest.

    Azimuths run from +x, which the panel of a lone cell faces.
    """

    distance_m: Real
    """Along the ground."""
    azimuth_deg: Real
    zenith_deg: Real
    """With `azimuth_deg`, the direction from the site to the user."""
    height_m: Real
    heading_deg: Real
    """The direction of travel."""
    bearing_deg: Real
    """The direction that the UE's array faces."""
    speed_kmh: Real
    steer: Real
    """From -1 to 1: the curvature of the user's track as a share of the tightest, left positive."""
    indoor: Bool
    los: Bool
    """For an indoor user, whether the building is in line of sight."""
    state: Int
    """The column of Table 7.5-6, as an index into STATES."""
    path_loss_db: Real
    """With the building's or the car's loss, without shadowing."""
    large_scale: dict[str, Real]
    """SF and K in dB, DS in seconds, and ASD, ASA, ZSD and ZSA in degrees."""

    @property
    def shadowing_db(self) -> Real:
        """Positive for more received power."""
        return self.large_scale["SF"]

    @property
    def path_gain_db(self) -> Real:
        """Shadowing less path loss."""
        return self.shadowing_db - self.path_loss_db


@dataclass(frozen=True)
class _Draws:
    """The random numbers behind a drop's rows. All are uniform on [0, 1) but the last two.

    A row takes the same draws whatever the options. So more users leave the first ones where
    they were, and a changed option changes only what depends on it.
    """

    user: Real
    """[row, 5]: heading, bearing, indoors or not, the building's floors, and the user's."""
    kind: Real
    """[row, 3]: the kind of wall, in a car or not, and the curvature of the track."""
    depth: Real
    """[row, 2]."""
    sight: Real
    """[row]."""
    environment: Real
    """[row, 2]."""
    shell: Real
    """[row], normal: the random part of the wall's or the car's loss."""
    large_scale: Real
    """[row, 7], normal."""

    def indoor(self, environment: Environment) -> Bool:
        return self.user[:, 2] < environment.indoor

    def depth_m(self, environment: Environment) -> Real:
        return path_loss.indoor_depth(environment.walls, self.depth) * self.indoor(environment)


def drop_in_sector(environment: Environment, users: int, seed: np.random.SeedSequence) -> Drop:
    """Place users uniformly in the area of one sector."""
    uniform = stream(seed, Draw.PLACES).random((users, 12))
    normal = stream(seed, Draw.LARGE_SCALE).standard_normal((users, 1 + len(LARGE_SCALE)))
    draws = _Draws(
        user=uniform[:, 2:7],
        kind=stream(seed, Draw.KINDS).random((users, 3)),
        depth=uniform[:, 8:10],
        sight=uniform[:, 7],
        environment=uniform[:, 10:],
        shell=normal[:, 0],
        large_scale=normal[:, 1:],
    )
    nearest, farthest = environment.ring_m()
    distance = np.sqrt(nearest**2 + uniform[:, 0] * (farthest**2 - nearest**2))
    return _surround(environment, distance, SECTOR_DEG * (uniform[:, 1] - 0.5), draws)


def drop_in_network(
    environment: Environment, topology: Topology, users: int, seed: np.random.SeedSequence
) -> tuple[Drop, Real]:
    """Place users uniformly over a network. Returns their places [user, 2] too.

    A user has one floor, wall and track. Its LOS state and large-scale parameters are drawn for
    each site, as is its depth behind a legacy wall (Table 7.6.3.4-1).
    """
    sites, rows = topology.sites, users * topology.sites
    own = stream(seed, Draw.PLACES).random((users, 10)).repeat(sites, axis=0)
    each = stream(seed, Draw.SITES).random((rows, 5))
    draws = _Draws(
        user=own[:, :5],
        kind=own[:, 5:8],
        depth=each[:, 3:] if environment.walls == "legacy" else own[:, 8:],
        sight=each[:, 0],
        environment=each[:, 1:3],
        shell=stream(seed, Draw.WALLS).standard_normal(users).repeat(sites),
        large_scale=stream(seed, Draw.LARGE_SCALE).standard_normal((rows, len(LARGE_SCALE))),
    )
    places = topology.scatter(
        environment.nearest_m + draws.depth_m(environment).reshape(users, sites),
        environment.max_distance_m or np.inf,
        lambda attempt: stream(seed, Draw.ATTEMPTS, attempt),
    )
    x, y = topology.offsets_m(places).reshape(rows, 2).T
    return _surround(environment, np.hypot(x, y), np.degrees(np.arctan2(y, x)), draws), places


def _surround(environment: Environment, distance: Real, azimuth_deg: Real, draws: _Draws) -> Drop:
    """The heights, states, losses and large-scale parameters of users at these places."""
    site, indoor = environment.site, draws.indoor(environment)
    heading, bearing, _, floors, floor = draws.user.T
    storey = np.floor(floor * np.floor(4 + 5 * floors))  # Buildings have 4 to 8 floors.
    height = 1.5 + 3 * storey * indoor
    if environment.condition is None:
        outdoor_distance = distance - draws.depth_m(environment)
        los = draws.sight < path_loss.los_probability(site, outdoor_distance, height)
    else:
        los = np.full(len(distance), environment.condition == "los")
    outdoor_state = np.where(los, STATES.index("los"), STATES.index("nlos"))
    state = np.where(indoor, STATES.index("o2i"), outdoor_state)

    clutter = path_loss.environment_height(site, distance, height, draws.environment)
    loss = path_loss.outdoor_loss_db(site, distance, height, los, clutter)
    zsd_mean = mean_lg_zsd(site, distance, height, los)
    return Drop(
        distance_m=distance,
        azimuth_deg=azimuth_deg,
        zenith_deg=np.degrees(np.arctan2(distance, height - site.height_m)),
        height_m=height,
        heading_deg=360 * heading,
        bearing_deg=360 * bearing,
        speed_kmh=np.where(indoor, *environment.speeds_kmh),
        steer=2 * draws.kind[:, 2] - 1,
        indoor=indoor,
        los=los,
        state=state,
        path_loss_db=loss + _penetration_db(environment, draws),
        large_scale=large_scale(site, state, zsd_mean, los, draws.large_scale),
    )


def _penetration_db(environment: Environment, draws: _Draws) -> Real:
    """[row]: the loss into the user's building or car."""

    def behind(wall: str) -> Real:
        depth = draws.depth_m(environment)
        return path_loss.building_loss_db(environment.site, wall, depth, draws.shell)

    if environment.walls == "mixed":
        building = np.where(draws.kind[:, 0] < environment.high_loss, behind("high"), behind("low"))
    else:
        building = behind(environment.walls)
    car = path_loss.car_loss_db(draws.shell) * (draws.kind[:, 1] < environment.in_car)
    return np.where(draws.indoor(environment), building, car)
