"""What can be said against a scenario's channel keys without drawing a channel."""

import warnings
from collections.abc import Iterator

from fddsim.base.errors import InputWarning
from fddsim.base.limits import check_limit
from fddsim.base.settings import dotted_fields
from fddsim.channel.tr38901.cdl import CDL_MODELS
from fddsim.channel.tr38901.environment import LEGACY_LIMIT_GHZ
from fddsim.channel.tr38901.network import check_network
from fddsim.channel.tr38901.tables import MODELS
from fddsim.sim.channel_setting import (
    count_interferers,
    count_users,
    environment_of,
    topology_of,
    urban_setting,
)
from fddsim.sim.scenario import Scenario

_OXYGEN_GHZ = (53, 67)
_LONGEST_DRIFT_M = 50
_URBAN_KEYS = """outdoor_speed_kmh drift release condition clusters indoor min_distance_m
    max_distance_m penetration in_car"""
_ANTENNA_KEYS = "element tilt_deg column_spacing row_spacing port_columns port_rows"


def check_channels(scenario: Scenario, interference: bool = True) -> None:
    """Refuse keys that do not fit together, and a network past a size limit.

    Without `interference` only serving links are wanted, and their rays need not be kept.
    """
    check_limit("subbands", scenario.carrier.frequencies, "Each of carrier.points counts as one.")
    topology = topology_of(scenario)
    if scenario.channel.model in MODELS:
        if topology is None:
            urban_setting(scenario, 1).environment.ring_m()
        elif interference:
            setting = urban_setting(scenario, count_users(scenario))
            check_network(setting, topology, count_interferers(scenario, topology.sectors))


def warn_of_channels(scenario: Scenario) -> None:
    """Warn of keys that have no effect, and of a model that is used outside its range."""
    stretched = _out_of_range(scenario) if scenario.channel.model in MODELS else []
    for message in (*_without_effect(scenario), *stretched):
        warnings.warn(message, InputWarning, stacklevel=3)


def _without_effect(scenario: Scenario) -> Iterator[str]:
    channel, model = scenario.channel, scenario.channel.model
    if model == "file":
        return  # Any scenario may be pointed at a file, which plainly replaces the whole model.
    for key in "path", "uplink_path":
        if getattr(channel, key) is not None:
            yield f'channel.{key} is not read, because channel.model is "{model}".'
    urban, cdl = model in MODELS, model in CDL_MODELS
    other_model = f'with channel.model = "{model}"'
    defaults = {key: field.default for key, field in dotted_fields(Scenario).items()}
    for used, section, names, when in [
        (urban, "channel", _URBAN_KEYS, other_model),
        (urban or cdl, "array", _ANTENNA_KEYS, other_model),
        (cdl or model == "rayleigh", "channel", "delay_spread_ns", other_model),
        (cdl, "channel", "direction_deg", other_model),
        (urban or cdl, "channel", "redraw_powers", other_model),
        (scenario.carrier.ratio != 1, "channel", "redraw_powers", "on equal carriers"),
        (channel.drift, "channel", "turn_radius_m", "without channel.drift"),
        (channel.penetration == "mixed", "channel", "high_loss", "unless the walls are mixed"),
        (scenario.array.port_rows > 1, "array", "electrical_tilt_deg", "with array.port_rows = 1"),
        (scenario.network.sites, "network", "spacing_m wrap_around interferers", "in one cell"),
    ]:
        values = {f"{section}.{n}": getattr(getattr(scenario, section), n) for n in names.split()}
        # Stored scenarios spell out their defaults, and earlier ones spell out legacy walls.
        changed = [key for key, value in values.items() if value not in (defaults[key], "legacy")]
        if changed and not used:
            yield f"{', '.join(changed)} {'have' if changed[1:] else 'has'} no effect {when}."


def _out_of_range(scenario: Scenario) -> Iterator[str]:
    environment, carrier = environment_of(scenario), scenario.carrier
    at = f"{carrier.frequency_ghz:g} GHz"
    if carrier.frequency_ghz > LEGACY_LIMIT_GHZ and environment.indoor > 0:
        cure = 'Set channel.penetration to "low", "high" or "mixed".'
        if environment.penetration == "legacy":
            yield f"legacy walls hold only up to 6 GHz, and lose 20 dB even at {at}. {cure}"
        elif environment.penetration is None:
            yield f"legacy walls hold only up to 6 GHz, so at {at} they are low-loss ones. {cure}"
    if _OXYGEN_GHZ[0] <= carrier.frequency_ghz <= _OXYGEN_GHZ[1]:
        yield f"oxygen absorbs up to 15 dB a kilometre around {at}, and that is not modelled."
    if scenario.network.sites and scenario.array.element == "omni":
        yield (
            "with omnidirectional elements, a site's other two sectors interfere as strongly as "
            'the serving one. Set array.element = "sector".'
        )
    widest = min(100 * carrier.frequency_ghz, 2000)
    if carrier.bandwidth_mhz > widest:
        yield f"TR 38.901 holds for bands of up to {widest:g} MHz at {at}, and this one is wider."
    travelled_m = max(environment.speeds_kmh) / 3.6 * scenario.slots * carrier.slot_ms / 1000
    if environment.drift and travelled_m > _LONGEST_DRIFT_M:
        yield (
            f"users travel {travelled_m:.0f} m, and beyond {_LONGEST_DRIFT_M} m channel.drift "
            "leaves their scatterers behind, which narrows the Doppler spectrum. Use fewer slots "
            "and more seeds."
        )
