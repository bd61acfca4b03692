"""One cell of UMa or UMi."""

from typing import Any

import numpy as np

from fddsim.channel.generated import Sampling
from fddsim.channel.topology import SiteMap
from fddsim.channel.tr38901.antennas import Antennas
from fddsim.channel.tr38901.cell import RayChannel
from fddsim.channel.tr38901.drop import drop_in_sector
from fddsim.channel.tr38901.environment import Environment
from fddsim.channel.tr38901.links import Links, Setting
from fddsim.phy.panel import Panel


class UrbanCell(RayChannel):
    """One sector of TR 38.901's urban macro ("uma") or street-canyon micro ("umi") model.

    A user's place and rays depend on the seed and that user's index, not on the number of
    users, the speed, the subbands or the antennas.
    """

    def __init__(self, setting: Setting) -> None:
        users = setting.sampling.users
        self.drop = drop = drop_in_sector(setting.environment, users, setting.seed)
        azimuth, zeros = np.radians(drop.azimuth_deg), np.zeros(users)
        places = drop.distance_m[:, None] * np.column_stack([np.cos(azimuth), np.sin(azimuth)])
        layout = SiteMap(
            sites_m=np.zeros((1, 2)),
            sector_site=np.zeros(1, int),
            sector_deg=np.zeros(1),
            users_m=places,
            indoor=drop.indoor,
            los=drop.los,
            speed_kmh=drop.speed_kmh,
            spacing_m=None,
        )
        batches = Links(setting, drop).batches(np.arange(users), zeros, zeros)
        super().__init__(setting.sampling, batches, drop.path_gain_db, layout)


class UrbanChannel(UrbanCell):
    """An UrbanCell from plain keywords. `choices` are the fields of Environment.

    >>> seed = np.random.SeedSequence(1)
    >>> UrbanChannel(model="umi", panel=Panel(), users=3, subbands=5, seed=seed).block(0, 2).shape
    (2, 3, 1, 5, 32)
    """

    def __init__(
        self,
        *,
        panel: Panel,
        users: int,
        subbands: int,
        seed: np.random.SeedSequence,
        frequency_ghz: float = 1.84,
        bandwidth_mhz: float = 18.0,
        slot_ms: float = 1.0,
        rx: int = 1,
        element: str = "omni",
        tilt_deg: float = 0.0,
        **choices: Any,
    ) -> None:
        environment = Environment(frequency_ghz=frequency_ghz, **choices)
        speed_kmh = max(environment.speeds_kmh)
        sampling = Sampling(
            panel, users, subbands, rx, frequency_ghz, bandwidth_mhz, speed_kmh, slot_ms
        )
        super().__init__(
            Setting(environment, Antennas(panel, element, tilt_deg, rx), sampling, seed)
        )
