"""The true uplink channel from each UE to its serving sector, with calibration errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from fddsim.channel.generated import UplinkBand
from fddsim.channel.source import ChannelSource
from fddsim.channel.tr38901.cell import RayChannel
from fddsim.channel.tr38901.network import RayLinks
from fddsim.phy.vectors import Complex, Int, Real

CALIBRATION_DB, CALIBRATION_DEG = 0.35, 5.0
"""The standard deviations of a port's gain and phase errors, as in RAN1's example for 6G."""

Links: TypeAlias = Callable[[int, Int], Complex]


@dataclass(frozen=True)
class UplinkChannel:
    """What a base station's ports receive of each UE antenna.

    A row has the downlink's form: on equal carriers and without calibration errors it is the
    downlink's row. Gains are relative to the path gain of the downlink's serving link, so
    `Channel.mean_power` is about the uplink's too, and up to 20 log10 of the carriers' ratio off.
    """

    links: Links
    """The channel without calibration errors, in a slot and for some UEs."""
    calibration: Complex
    """[ue, port]: the error of each port of the UE's sector."""

    def at(self, slot: int, ues: Int) -> Complex:
        """A new array [each of `ues`, UE antenna, frequency, port] in single precision.

        It does not depend on what else is or was asked for.
        """
        channel: Complex = self.links(slot, ues) * self.calibration[ues, None, None]
        return channel

    def block(self, first_slot: int, count: int) -> Complex:
        """[slot, ue, UE antenna, frequency, port] for all UEs."""
        ues = np.arange(len(self.calibration))
        return np.stack([self.at(first_slot + slot, ues) for slot in range(count)])


def ray_links(downlink: RayChannel, band: UplinkBand) -> Links:
    """The uplink of the rays of `downlink`, worked out only for the UEs that are asked for."""
    users = downlink.sampling.users
    links = RayLinks(users, band.sampling(downlink.sampling))
    batches = [replace(batch, draw=partial(batch.draw, band)) for batch in downlink.batches]
    links.add(batches, np.arange(users), 0)
    return lambda slot, ues: links.at(slot, ues)[ues]


def block_links(sources: list[ChannelSource], serving: Int, gains: Real, antennas: int) -> Links:
    """Links from `sources`[`serving`[ue]], scaled by the amplitudes `gains` [ue]."""

    def at(slot: int, ues: Int) -> Complex:
        blocks = [source.block(slot, 1)[0, ues, :antennas] for source in sources]
        channel: Complex = np.stack(blocks)[serving[ues], np.arange(len(ues))]
        return channel * gains[ues, None, None, None].astype(np.float32)

    return at


def calibration_errors(
    generator: np.random.Generator, sectors: int, ports: int, gain_db: float, phase_deg: float
) -> Complex:
    """[sector, port]: factors whose gain in dB and whose phase are Gaussian."""
    gain, phase = np.moveaxis(generator.standard_normal((sectors, ports, 2)), 2, 0)
    errors: Complex = 10 ** (gain_db * gain / 20) * np.exp(1j * np.radians(phase_deg) * phase)
    return errors.astype(np.complex64)
