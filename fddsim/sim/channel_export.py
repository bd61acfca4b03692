"""A scenario's true channels, or their eigenvectors, as an array or a file."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.limits import LIMITS, check_limit
from fddsim.base.outputs import atomic_file
from fddsim.base.progress import Progress, silent
from fddsim.phy.eigenvectors import combine, directions
from fddsim.phy.vectors import Complex
from fddsim.sim.channel_setting import count_users
from fddsim.sim.channels import CellChannels, drops
from fddsim.sim.scenario import Scenario
from fddsim.sim.uplink_channel import check_uplink, open_uplink


def generate_channels(
    scenario: Scenario,
    *,
    time: bool = False,
    users: int | None = None,
    eigenvectors: int | None = None,
    uplink: bool = False,
) -> Complex:
    """A scenario's true channels [user, subband, antenna] in slot 0, with the path gain in.

    With `time` they are [user, time, subband, antenna], for every slot. UEs with several antennas
    give [user, time, rx, subband, antenna]. `users` asks for so many, from further drops if need
    be. `eigenvectors` gives so many of each subband's strongest ones instead, along the rx axis.
    `uplink` gives the same users' uplink channels, with calibration errors.

    >>> scenario = Scenario(channel={"ue_antennas": 2})
    >>> generate_channels(scenario, users=3, eigenvectors=1).shape
    (3, 25, 32)
    """
    export = Export(scenario, time, users, eigenvectors, uplink)
    cure = "Use fewer slots, or write a file with `fddsim channels`."
    check_limit("bytes in memory", 16 * math.prod(export.shape), cure)
    result = np.empty(export.full_shape, np.complex64)
    for user, slot, block in export.blocks():
        result[user : user + len(block), slot : slot + block.shape[1]] = block
    return result.reshape(export.shape)


def write_channels(export: "Export", path: Path, progress: Progress = silent) -> None:
    """Stream what `generate_channels` gives into a .npy file."""
    users, slots, *snapshot = export.full_shape
    step = 8 * math.prod(snapshot)
    check_limit("bytes in a written file", step * users * slots, "Use fewer slots or users.")
    with atomic_file(path) as draft, draft.open("wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": export.shape}
        np.lib.format.write_array_header_1_0(file, header)
        start, done = file.tell(), 0
        for first, slot, block in export.blocks():
            for user, steps in enumerate(block, first):
                file.seek(start + (user * slots + slot) * step)
                file.write(steps.astype("<c8").tobytes())
            done += block.shape[0] * block.shape[1]
            progress(done, users * slots)


def subband_eigenvectors(channel: Complex, points: int, layers: int) -> Complex:
    """[..., layer, subband, antenna]: the strongest unit directions over each subband's `points`.

    `channel` is [..., rx, frequency, antenna]. The results are rows like its own, so a precoder
    is their conjugate. Their phases change as little as they can from one subband to the next.
    """
    *leading, rx, frequencies, ports = channel.shape
    rows = channel.reshape(-1, rx, frequencies // points, points, ports).swapaxes(2, 3)
    strongest = combine(rows.reshape(len(rows), rx * points, -1, ports), layers)
    return directions(strongest).reshape(*leading, layers, -1, ports)


class Export:
    """What is asked of a scenario, checked, and made a block at a time."""

    def __init__(
        self,
        scenario: Scenario,
        time: bool,
        users: int | None,
        eigenvectors: int | None,
        uplink: bool = False,
    ) -> None:
        if uplink:
            check_uplink(scenario, "--uplink")
        self._uplink_of = scenario if uplink else None
        slots = scenario.slots if time else 1
        if users is not None and users < 1:
            raise InputError(f"expected --users of 1 or more, got {users}.")
        check_limit("users", users or 0)
        if scenario.channel.model == "file" or (users is None and eigenvectors is None):
            self._drops = iter([CellChannels(scenario, slots, users)])
        else:
            users = users or count_users(scenario)
            if count_users(scenario) > LIMITS["users in a cell"]:  # One drop would fill the memory.
                scenario = scenario.replace({"channel.users": None})
            self._drops = drops(scenario, users, slots)
        self._first = next(self._drops)
        self._points, self._layers = scenario.carrier.points, eigenvectors
        _, rows, frequencies, ports = self._first.shape
        if eigenvectors is not None:
            if not 1 <= eigenvectors <= min(rows, ports):
                raise InputError(
                    f"expected --eigenvectors from 1 to {min(rows, ports)}, one for each antenna "
                    f"of the UE, got {eigenvectors}. Lower it, or raise channel.ue_antennas."
                )
            rows, frequencies = eigenvectors, scenario.carrier.subbands
        self.full_shape = (users or self._first.users, slots, rows, frequencies, ports)
        middle = (slots, rows) if rows > 1 else (slots,) * time
        self.shape = (self.full_shape[0], *middle, frequencies, ports)
        """The shortest of fddsim's axis orders that holds the result."""

    def blocks(self) -> Iterator[tuple[int, int, Complex]]:
        """Each first user and slot, and its block [user, time, rx or layer, subband, antenna]."""
        user = 0
        channels: CellChannels | None = self._first
        while channels is not None:
            uplink = self._uplink_of and open_uplink(self._uplink_of, channels)
            for slot, block in channels.blocks(uplink.block if uplink else None):
                if self._layers is not None:
                    block = subband_eigenvectors(block, self._points, self._layers)
                yield user, slot, block
            user, channels = user + channels.users, next(self._drops, None)
