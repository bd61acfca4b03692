"""A scenario's true channels: opening their source, and streaming them in blocks."""

from collections.abc import Callable, Iterator

import numpy as np

from fddsim.base.limits import check_limit
from fddsim.channel.files import ChannelSet, FileChannel
from fddsim.channel.source import Channel, ChannelSource, Resampler
from fddsim.channel.tr38901.cell import RayChannel
from fddsim.channel.tr38901.network import UrbanNetwork
from fddsim.phy.vectors import Bool, Complex, Int, Real
from fddsim.sim.channel_checks import check_channels, warn_of_channels
from fddsim.sim.channel_file import open_channel_file
from fddsim.sim.channel_setting import (
    USUAL_USERS,
    count_interferers,
    count_users,
    generated_source,
    topology_of,
    urban_setting,
)
from fddsim.sim.scenario import Scenario

__all__ = ["USUAL_USERS", "CellChannels", "SingleSector", "check_channels", "drops", "open_network"]

_USERS_IN_A_DROP = 500
_BLOCK_ENTRIES = 1 << 18  # Two megabytes, so that a block is made and used in the cache.
_LONGEST_BLOCK = 64


class CellChannels:
    """Each user's serving link over `slots`, holding one block of them at a time.

    `users` replaces the scenario's count, and each `drop` above 0 has other users. `file`
    replaces the scenario's file.
    """

    def __init__(
        self,
        scenario: Scenario,
        slots: int,
        users: int | None = None,
        drop: int = 0,
        file: ChannelSet | None = None,
    ) -> None:
        channel = scenario.channel
        if drop == 0:
            check_channels(scenario, interference=False)
            warn_of_channels(scenario)
        self.slots, self.drop = slots, drop
        self.file = file or (open_channel_file(scenario) if channel.model == "file" else None)
        in_file = None if self.file is None else channel.users or self.file.users
        self.users = users or in_file or count_users(scenario)
        self.rx = (channel.ue_antennas or 1) if self.file is None else self.file.rx
        self.shape = (self.users, self.rx, scenario.carrier.frequencies, scenario.array.panel.ports)
        entries = int(np.prod(self.shape, dtype=object))
        check_limit("bytes in memory", 16 * entries, "Use fewer users, subbands or ports.")
        self.source = self._open_source(scenario, drop)
        self._length = min(max(_BLOCK_ENTRIES // entries, 1), _LONGEST_BLOCK)
        self._first = -1
        self._block: Complex = np.empty(0, np.complex64)

    def at(self, slot: int) -> Complex:
        """[user, rx, subband, antenna], without the path gain."""
        first = slot - slot % self._length
        if first != self._first:
            self._first = first
            self._block = self.source.block(first, min(self._length, self.slots - first))
        snapshot: Complex = self._block[slot - first]
        return snapshot

    def blocks(
        self, make: Callable[[int, int], Complex] | None = None
    ) -> Iterator[tuple[int, Complex]]:
        """Each first slot and its block [user, time, rx, subband, antenna], with the path gain.

        `make` replaces the source's `block`.
        """
        gain_db, make = self.source.path_gain_db, make or self.source.block
        for first in range(0, self.slots, self._length):
            block = make(first, min(self._length, self.slots - first)).swapaxes(0, 1)
            if gain_db is not None:
                # Only a file can ask for a gain that single precision cannot hold.
                gain = (10 ** (gain_db.clip(-600, 600) / 20)).astype(np.float32)
                block = block * gain.reshape(-1, 1, 1, 1, 1)
            yield first, block

    def _open_source(self, scenario: Scenario, drop: int) -> ChannelSource:
        if self.file is None:
            return generated_source(scenario, self.users, drop)
        channel, carrier = scenario.channel, scenario.carrier
        step = (channel.step_ms or carrier.slot_ms) / carrier.slot_ms
        return FileChannel(
            self.file, users=self.users, slots=self.slots, slots_per_step=step, loop=channel.loop
        )


def drops(scenario: Scenario, users: int, slots: int = 1) -> Iterator[CellChannels]:
    """The serving links of `users` users in all, as independent drops of a generated scenario.

    The first drop is the scenario's own, or its first users. Memory does not grow with `users`.

    >>> [drop.users for drop in drops(Scenario(), 600)]
    [16, 500, 84]
    """
    size, drop = count_users(scenario), 0
    while users > 0:
        yield CellChannels(scenario, slots, min(size, users), drop)
        users, size, drop = users - size, _USERS_IN_A_DROP, drop + 1


class SingleSector:
    """One cell as the smallest network: a link for each user, and nobody to interfere."""

    sectors = 1

    def __init__(self, cell: CellChannels) -> None:
        self.cell = cell
        self.is_trace = cell.file is not None and cell.file.times > 1
        self.layout = cell.source.layout if isinstance(cell.source, RayChannel) else None
        self.shape = (cell.users, 1, *cell.shape[1:])
        self.links: Int = np.zeros((cell.users, 1), np.int64)
        self.mean_power = cell.source.mean_power
        self.port_power: Real = self.mean_power[:, None] / cell.shape[-1]
        self.path_gain_db = cell.source.path_gain_db

    def at(self, slot: int, needed: Bool) -> Complex:
        """[user, 1, rx, frequency, port]"""
        return self.cell.at(slot)[:, None]

    def resampler(self, offsets_hz: Real) -> Resampler | None:
        """The links at `offsets_hz` from the carrier, if their source can give them."""
        return self.cell.source.resampler(offsets_hz)


class FileNetwork:
    """The `cells` of a channel file. Each user is served by the one that it receives best, and has
    links to the `interferers` next strongest."""

    layout = None

    def __init__(self, cells: list[CellChannels], interferers: int) -> None:
        self.cells, self.sectors = cells, len(cells)
        self.is_trace = cells[0].file is not None and cells[0].file.times > 1
        powers = np.column_stack([cell.source.mean_power for cell in cells])
        gains_db = np.column_stack([cell.source.path_gain_db for cell in cells])  # type: ignore[misc]
        with np.errstate(divide="ignore"):
            ranking = np.argsort(-gains_db - 10 * np.log10(powers), axis=1, kind="stable")
        users = np.arange(len(powers))
        self.links: Int = ranking[:, : 1 + interferers].copy()
        self.shape = (*self.links.shape, *cells[0].shape[1:])
        self.path_gain_db: Real = gains_db[users, self.links[:, 0]]
        self.mean_power: Real = powers[users, self.links[:, 0]]
        relative = 10 ** (np.where(powers > 0, gains_db - self.path_gain_db[:, None], 0) / 10)
        self.port_power: Real = powers * relative / self.shape[-1]
        self._amplitudes = np.sqrt(relative).astype(np.float32)
        self._channel, self._slot = np.zeros(self.shape, np.complex64), -1

    def at(self, slot: int, needed: Bool) -> Complex:
        """[user, link, rx, frequency, port]"""
        if self._slot < 0 or (self.is_trace and slot != self._slot):
            for index, cell in enumerate(self.cells):
                users, links = np.nonzero(self.links == index)
                amplitudes = self._amplitudes[users, index, None, None, None]
                self._channel[users, links] = amplitudes * cell.at(slot)[users]
            self._slot = slot
        return self._channel

    def resampler(self, offsets_hz: Real) -> None:
        """A file has only its own frequencies."""


def open_network(scenario: Scenario, file: ChannelSet | None = None) -> Channel:
    """The true channels that a run of `scenario` meets. `file` is its file, if that is open.

    >>> site = Scenario(network={"sites": 1}, array={"element": "sector"}, channel={"users": 2})
    >>> open_network(site).shape
    (6, 3, 1, 25, 32)
    """
    topology = topology_of(scenario)
    if topology is not None:
        check_channels(scenario)
        warn_of_channels(scenario)
        setting = urban_setting(scenario, count_users(scenario))
        return UrbanNetwork(setting, topology, count_interferers(scenario, topology.sectors))
    if file is None and scenario.channel.model == "file":
        file = open_channel_file(scenario)
    if file is None or file.cells == 1:
        return SingleSector(CellChannels(scenario, scenario.slots, file=file))
    links = (scenario.channel.users or file.users) * file.cells
    size = 24 * links * file.rx * file.subbands * file.panel.ports
    check_limit("bytes in memory", size, "Set channel.users to take the first so many users.")
    cells = [
        CellChannels(scenario, scenario.slots, file=file.of_cell(n)) for n in range(file.cells)
    ]
    return FileNetwork(cells, count_interferers(scenario, file.cells))
