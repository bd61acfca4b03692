"""From a scenario's keys to the records that the channel generators take."""

from dataclasses import fields

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.randomness import Purpose, seed_for
from fddsim.channel.generated import Sampling
from fddsim.channel.rayleigh import RayleighChannel
from fddsim.channel.source import ChannelSource
from fddsim.channel.topology import Topology
from fddsim.channel.tr38901.antennas import Antennas
from fddsim.channel.tr38901.attachment import Attachment
from fddsim.channel.tr38901.cdl import CDL_MODELS, CdlChannel, DelayLine
from fddsim.channel.tr38901.drop import Draw
from fddsim.channel.tr38901.environment import Environment
from fddsim.channel.tr38901.links import Setting
from fddsim.channel.tr38901.tables import MODELS
from fddsim.channel.tr38901.urban import UrbanCell
from fddsim.sim.scenario import Scenario

USUAL_USERS = 16


def topology_of(scenario: Scenario) -> Topology | None:
    """The scenario's network, or None for one cell."""
    network, model = scenario.network, scenario.channel.model
    if network.sites is None:
        return None
    if model not in MODELS:
        raise InputError(
            f'a network needs places and path losses, and channel.model = "{model}" has none. '
            'Use "uma" or "umi", or leave network.sites out.'
        )
    spacing_m = network.spacing_m or environment_of(scenario).site.spacing_m
    return Topology(network.sites, spacing_m, network.wrap_around)


def count_users(scenario: Scenario) -> int:
    """The users of all sectors, where channels are generated."""
    topology = topology_of(scenario)
    return (scenario.channel.users or USUAL_USERS) * (topology.sectors if topology else 1)


def count_interferers(scenario: Scenario, sectors: int) -> int:
    """The other sectors that each user has a link to."""
    wanted, others = scenario.network.interferers, sectors - 1
    return others if wanted == "all" else min(wanted, others)


def environment_of(scenario: Scenario) -> Environment:
    """UMa's or UMi's choices."""
    keys = scenario.channel.model_dump(include={field.name for field in fields(Environment)})
    return Environment(frequency_ghz=scenario.carrier.frequency_ghz, **keys)


def urban_setting(scenario: Scenario, users: int, drop: int = 0) -> Setting:
    """What decides the channels of UMa or UMi, for `users` in all."""
    environment = environment_of(scenario)
    sampling = _sampling(scenario, users, max(environment.speeds_kmh))
    return Setting(environment, _antennas(scenario), sampling, drop_seed(scenario, drop))


def generated_source(scenario: Scenario, users: int, drop: int = 0) -> ChannelSource:
    """The serving links of `users` users in all."""
    channel, topology = scenario.channel, topology_of(scenario)
    if channel.model in MODELS:
        setting = urban_setting(scenario, users, drop)
        return Attachment(setting, topology).serving() if topology else UrbanCell(setting)
    sampling, seed = _sampling(scenario, users, channel.speed_kmh), drop_seed(scenario, drop)
    if channel.model in CDL_MODELS:
        keys = channel.model_dump(include={f.name for f in fields(DelayLine)}, exclude_none=True)
        return CdlChannel(DelayLine(**keys), _antennas(scenario), sampling, seed)
    if isinstance(channel.delay_spread_ns, tuple):
        raise InputError("Rayleigh's users share one channel.delay_spread_ns. Give one number.")
    return RayleighChannel(seed=seed, delay_spread_ns=channel.delay_spread_ns, **vars(sampling))


def _sampling(scenario: Scenario, users: int, speed_kmh: float) -> Sampling:
    carrier = scenario.carrier
    return Sampling(
        panel=scenario.array.panel,
        users=users,
        subbands=carrier.frequencies,
        rx=scenario.channel.ue_antennas or 1,
        frequency_ghz=carrier.frequency_ghz,
        bandwidth_mhz=carrier.bandwidth_mhz,
        speed_kmh=speed_kmh,
        slot_ms=carrier.slot_ms,
    )


def _antennas(scenario: Scenario) -> Antennas:
    keys = scenario.array.model_dump(include={field.name for field in fields(Antennas)})
    return Antennas(scenario.array.panel, rx=scenario.channel.ue_antennas or 1, **keys)


def drop_seed(scenario: Scenario, drop: int) -> np.random.SeedSequence:
    """What all of a drop's channels derive from."""
    return seed_for(scenario.seed, Purpose.CHANNEL, *([Draw.LATER_DROPS, drop] if drop else []))
