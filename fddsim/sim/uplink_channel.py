"""A scenario's true uplink channel, beside the downlink that is already open."""

import numpy as np

from fddsim.base.errors import InputError
from fddsim.channel.files import ChannelSet, FileChannel
from fddsim.channel.generated import UplinkBand, stream
from fddsim.channel.rayleigh import RayleighChannel
from fddsim.channel.source import Channel, ChannelSource
from fddsim.channel.tr38901.cell import RayChannel
from fddsim.channel.tr38901.drop import Draw
from fddsim.channel.tr38901.network import UrbanNetwork
from fddsim.channel.uplink import (
    CALIBRATION_DB,
    CALIBRATION_DEG,
    Links,
    UplinkChannel,
    block_links,
    calibration_errors,
    ray_links,
)
from fddsim.phy.angle_delay import Duplex
from fddsim.phy.vectors import Int
from fddsim.sim.channel_file import open_channel_file
from fddsim.sim.channel_setting import drop_seed
from fddsim.sim.channels import CellChannels, FileNetwork, SingleSector
from fddsim.sim.scenario import Scenario


def check_uplink(scenario: Scenario, user: str) -> None:
    """Refuse a scenario that has no uplink channel for `user`, such as a scheme."""
    if scenario.channel.model == "file" and scenario.channel.uplink_path is None:
        raise InputError(
            f"{user} needs the uplink channel, and {scenario.channel.path} gives only the "
            "downlink. Set channel.uplink_path to a file of the same users' uplink channels."
        )


def duplex_of(scenario: Scenario) -> Duplex:
    """What the base station knows of the scenario's carriers and array."""
    array = scenario.array
    tilt_deg = array.electrical_tilt_deg if array.port_rows > 1 else 0
    return Duplex(scenario.carrier.ratio, array.row_spacing * array.port_rows, tilt_deg)


def open_uplink(
    scenario: Scenario,
    downlink: Channel | CellChannels,
    frequencies: int | None = None,
    antennas: int | None = None,
) -> UplinkChannel:
    """The uplink of the serving links of `downlink`, which this leaves as it is.

    It is sampled at so many `frequencies`, by default the downlink's, which tell apart delays up to
    their number over the bandwidth. Files, and Rayleigh fading on equal carriers, have only the
    downlink's. `antennas` keeps the UE's first 1, 2 or 4.

    >>> scenario = Scenario(channel={"users": 3})
    >>> open_uplink(scenario, CellChannels(scenario, 1), 100).at(7, np.array([2])).shape
    (1, 1, 100, 32)
    """
    check_uplink(scenario, "this")
    carrier, keys = scenario.carrier, scenario.channel
    antennas = antennas or downlink.shape[-3]
    band = UplinkBand(
        carrier.ratio, frequencies or carrier.frequencies, antennas, keys.redraw_powers
    )
    downlink = downlink.cell if isinstance(downlink, SingleSector) else downlink
    if isinstance(downlink, CellChannels):
        source, drop = downlink.source, downlink.drop
        sector = source.sector if isinstance(source, RayChannel) else np.zeros(downlink.users, int)
        if isinstance(source, RayChannel):
            links = ray_links(source, band)
        elif isinstance(source, RayleighChannel):
            links = block_links([source.uplink(band)], sector, np.ones(len(sector)), antennas)
        else:
            links = _file_links(scenario, [downlink], sector, antennas)
    else:
        sector, drop = downlink.links[:, 0], 0
        if isinstance(downlink, UrbanNetwork):
            links = ray_links(downlink.attachment.serving(), band)
        elif isinstance(downlink, FileNetwork):
            links = _file_links(scenario, downlink.cells, sector, antennas)
        else:
            raise InputError("this channel has no uplink. Let the scenario make the channel.")
    generator = stream(drop_seed(scenario, drop), Draw.CALIBRATION)
    sizes = int(sector.max()) + 1, scenario.array.panel.ports
    errors = calibration_errors(generator, *sizes, *_calibration(scenario))
    return UplinkChannel(links, errors[sector])


def _calibration(scenario: Scenario) -> tuple[float, float]:
    """A file holds whatever errors its uplink has, and equal carriers stand for the ideal."""
    array, usual = scenario.array, scenario.carrier.ratio != 1 and scenario.channel.model != "file"
    return (
        CALIBRATION_DB * usual if array.calibration_db is None else array.calibration_db,
        CALIBRATION_DEG * usual if array.calibration_deg is None else array.calibration_deg,
    )


def _file_links(scenario: Scenario, cells: list[CellChannels], sector: Int, antennas: int) -> Links:
    """The uplink file's links to the cell that serves each user in the downlink's `cells`."""
    keys, first = scenario.channel, cells[0]
    own = {"path": keys.uplink_path, "variable": keys.uplink_variable or keys.variable}
    file = open_channel_file(scenario.replace({"channel": own | {"ue_antennas": None}}))
    assert file is not None
    assert first.file is not None
    _check_pair(first.file, file, len(cells))
    step = (keys.step_ms or scenario.carrier.slot_ms) / scenario.carrier.slot_ms
    parts = [file] if len(cells) == 1 else [file.of_cell(n) for n in range(file.cells)]
    sources: list[ChannelSource] = [
        FileChannel(part, users=first.users, slots=first.slots, slots_per_step=step, loop=keys.loop)
        for part in parts
    ]
    up, down = (
        np.array([one.path_gain_db for one in side])[sector, np.arange(first.users)]
        for side in (sources, [cell.source for cell in cells])
    )
    # Files in wholly different units must still fit single precision.
    return block_links(sources, sector, 10 ** ((up - down).clip(-120, 120) / 20), antennas)


def _check_pair(downlink: ChannelSet, uplink: ChannelSet, cells: int) -> None:
    if uplink.users != downlink.users or (cells > 1 and uplink.cells != cells):
        raise InputError(
            f"expected the {downlink.users:,} users and {cells} cell{'s' * (cells > 1)} of "
            f"{downlink.reading.source} in {uplink.reading.source}, got {uplink.users:,} and "
            f"{uplink.cells}. Save the same links, in the same order."
        )
