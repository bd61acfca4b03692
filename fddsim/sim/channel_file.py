"""A scenario's channel file, opened by its keys."""

import re
import warnings
from dataclasses import asdict
from pathlib import Path

from fddsim.base.errors import InputError, InputWarning
from fddsim.channel.files import ChannelSet, ReadOptions, open_channels
from fddsim.phy.panel import Panel
from fddsim.sim.scenario import Scenario

_KEYS_FOR_FLAGS = {
    "--variable": "channel.variable",
    "--axes": "channel.axes",
    "--port-order": "channel.port_order",
    "--subbands": "carrier.subbands",
    "--bandwidth-mhz": "carrier.bandwidth_mhz",
    "--offset": "channel.offset",
    "--subcarrier-order": "channel.subcarrier_order",
    "--nulls": "channel.nulls",
    "--carrier-ghz": "channel.carrier_ghz",
    "--array": "the section [array]",
}


def open_channel_file(scenario: Scenario) -> ChannelSet | None:
    """The scenario's channel file, or None if its channels are generated."""
    channel, carrier = scenario.channel, scenario.carrier
    if channel.model != "file" or channel.path is None:
        return None
    options = ReadOptions(
        scenario.array.panel,
        channel.variable,
        channel.axes,
        channel.port_order,
        carrier.frequencies,
        carrier.bandwidth_mhz,
        channel.offset,
        channel.subcarrier_order or "rising",
        channel.nulls or "keep",
        channel.carrier_ghz,
    )
    try:
        file = open_channels(Path(channel.path), options)
    except InputError as error:
        raise InputError(with_scenario_keys(str(error), carrier.points)) from None
    if channel.ue_antennas not in (None, file.rx):
        raise InputError(
            f"channel.ue_antennas is {channel.ue_antennas}, and {channel.path} has {file.rx}. "
            "Leave the key out."
        )
    if file.advice is not None:
        try:
            if "--nulls" in file.advice.flags:
                file.check_finite()
        except InputError as error:
            raise InputError(with_scenario_keys(str(error), carrier.points)) from None
        warnings.warn(with_scenario_keys(str(file.doubt), carrier.points), InputWarning, 2)
    return file


def with_scenario_keys(message: str, points: int = 1) -> str:
    """A message about reading a file, with scenario keys for the flags that it names.

    >>> with_scenario_keys("Read it with: --array 4x2 --offset 0.5")
    'Read it with: --set array.columns=4 --set array.rows=2 --set array.polarisations=2 \
--set channel.offset=0.5'
    """
    text, colon, flags = message.rpartition(": --")
    if not colon:
        keys = [f"{flag} is {key}" for flag, key in _KEYS_FOR_FLAGS.items() if flag in message]
        return f"{message} In a scenario, {' and '.join(keys)}." if keys else message
    settings = []
    for flag, value in re.findall(r"(--\S+) (\S+)", f"--{flags}"):
        if flag == "--array":
            settings += [f"array.{key}={n}" for key, n in asdict(Panel.parse(value)).items()]
        elif flag == "--subbands" and points > 1:
            subbands, spare = divmod(int(value), points)
            settings += [f"carrier.subbands={value if spare else subbands}"]
            settings += ["carrier.points=1"] * bool(spare)
        else:
            settings.append(f"{_KEYS_FOR_FLAGS[flag]}={value}")
    if points > 1 and "--subbands" in flags:
        text = f"with carrier.points = {points} frequencies for each subband: {text}"
    return f"{text}: {' '.join(f'--set {setting}' for setting in settings)}"
