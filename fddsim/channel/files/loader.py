"""Opening a channel file."""

from pathlib import Path
from typing import Any

import numpy as np

from fddsim.channel.files.channel_set import ChannelSet
from fddsim.channel.files.options import ReadOptions
from fddsim.errors import InputError
from fddsim.panel import Panel
from fddsim.vectors import Complex


def open_channels(path: Path, options: ReadOptions) -> ChannelSet:
    """Open a channel file."""
    channels = wrap_channels(np.load(path, mmap_mode="r"), options.panel)
    if options.subbands not in (None, channels.subbands):
        raise InputError(f"expected {options.subbands} subbands, got {channels.subbands}.")
    return channels


def wrap_channels(array: Any, panel: Panel) -> ChannelSet:
    """An array in our own order."""
    if array.ndim not in (3, 4, 5) or array.shape[-1] != panel.ports:
        raise InputError(f"expected [user, subband, {panel.ports}], got {list(array.shape)}.")
    full = array.reshape(*array.shape[:-2], *[1] * (5 - array.ndim), *array.shape[-2:])
    users, times, rx, subbands, _ = full.shape
    dtype = np.result_type(array.dtype, np.complex64)
    return ChannelSet(users, times, rx, subbands, panel, dtype, lambda u, t: full[u, t])


def load_channels(
    path: str | Path,
    *,
    array: str | Panel = "8x2",
    variable: str | None = None,
    axes: str | None = None,
    port_order: str | None = None,
    subbands: int | None = None,
    bandwidth_mhz: float | None = None,
) -> Complex:
    """Read a channel file."""
    options = ReadOptions(Panel.parse(array), variable, axes, port_order, subbands, bandwidth_mhz)
    channels = open_channels(Path(path), options)
    channels.check_finite()
    return channels.read().reshape(channels.shape)
