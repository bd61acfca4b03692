"""Opening a channel file: container, variable, axes, and the check of that reading."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit
from fddsim.base.text_files import user_path
from fddsim.channel.files.assembly import about, assemble
from fddsim.channel.files.axes import Axes, fit_axes, parse_axes
from fddsim.channel.files.channel_set import Advice, ChannelSet, Reading
from fddsim.channel.files.check import advise
from fddsim.channel.files.containers import open_container
from fddsim.channel.files.options import ReadOptions
from fddsim.channel.files.ports import file_ports
from fddsim.channel.files.shapes import OWN_ORDERS, TOOLS, SeveralStations, Source, axes_of
from fddsim.channel.files.stored import Stored, in_memory, size_in_bytes
from fddsim.channel.files.variables import choose
from fddsim.phy.panel import Panel

_FEWEST_CHECKED = 8  # Smaller arrays are often passed in a loop, and prove little.


def open_channels(path: Path, options: ReadOptions) -> ChannelSet:
    """Work out how to read a file, and check that reading, without loading more than it takes.

    The result's `warn` tells of any doubt.
    """
    if options.axes is not None:
        parse_axes(options.axes, TOOLS)
    source, origin, notes = _find(user_path(path), options)
    with about(origin.subject):
        check_limit("unpacked bytes", size_in_bytes(source.values), "Split the file.")
        axes = _axes(source, options)
        # Our own order needs no remark, unless the file's origin or shape allows another.
        usual = axes.names in OWN_ORDERS.values() and options.panel.ports not in axes.shape[1:-1]
        if options.axes is None and (source.matlab or not usual):
            notes.append(
                f"read {origin.array} as [{', '.join(axes.spelled())}]; --axes names other axes"
            )
        channels = _checked(source, axes, options, origin)
    channels.notes[:0] = notes
    return channels


def open_like(path: Path, model: ChannelSet, options: ReadOptions) -> ChannelSet:
    """An estimate of `model`: read as it was if it is stored alike, and otherwise in our order.

    An estimate may be a poor likeness of a channel, so it is not checked against physics.
    """
    source, origin, _ = _find(path, options)
    if origin.shape == model.reading.shape:
        options = replace(options, axes=",".join(model.reading.axes))
    else:
        options = ReadOptions(model.panel)
    with about(origin.subject):
        try:
            axes = axes_of(source, options)
        except InputError:
            raise InputError(
                f"expected an estimate in the channels' stored shape {list(model.reading.shape)}, "
                f"or in fddsim's own order {list(model.shape)}. Save it in one of these."
            ) from None
        return assemble(source, axes, options, origin)


def wrap_channels(array: Any, panel: Panel, checked: bool = False) -> ChannelSet:
    """An array in memory, in one of our own orders. If `checked`, it is checked as a file is."""
    try:
        values = np.asarray(array)
    except (TypeError, ValueError):
        values = np.array(None)
    stored = in_memory(values)
    if not isinstance(stored, Stored) or values.ndim not in OWN_ORDERS:
        raise InputError(
            "expected channels as numbers [user, subband, antenna], [user, time, subband, antenna] "
            f"or [user, time, rx, subband, antenna], got {values.dtype} {list(values.shape)}."
        )
    source, options, origin = Source(stored), ReadOptions(panel), Reading(shape=values.shape)
    with about(origin.subject):
        try:
            axes = fit_axes(OWN_ORDERS[values.ndim], stored, panel, None, matlab=False)
        except InputError as error:
            raise InputError(f"{error} Give its array, or put the antennas last.") from None
        channels = assemble(source, axes, options, origin)
    if checked and len(values) >= _FEWEST_CHECKED:
        channels.advice = advise(source, options, axes)
    return channels


def _find(path: Path, options: ReadOptions) -> tuple[Source, Reading, list[str]]:
    """The array that holds the channel, where it was found, and notes on that."""
    file_ports(options.port_order, options.panel, any_length=True)
    if not path.exists():
        raise InputError(f"there is no file {path}. Check the path.")
    with about(str(path)):
        container = open_container(path)
        chosen, notes = choose(container.content, options.variable, options.panel.ports)
    origin = Reading(str(path), container.name, chosen.name, chosen.values.shape)
    return (
        Source(chosen.values, chosen.delays, container.matlab),
        origin,
        [*container.notes, *notes],
    )


def _axes(source: Source, options: ReadOptions) -> Axes:
    try:
        return axes_of(source, options)
    except SeveralStations:
        raise
    except InputError as error:
        advice = advise(source, options, None)
        if advice is None or not advice.flags:
            raise InputError(
                f"{error} Save it as [user, subband, antenna], or describe it with --array and "
                "--axes. The antennas may lie along the axes pol, column and row."
            ) from None
        raise InputError(f"{error} It is most likely read with: {advice.flags}") from None


def _checked(source: Source, axes: Axes, options: ReadOptions, origin: Reading) -> ChannelSet:
    try:
        channels = assemble(source, axes, options, origin)
        channels.read(slice(1), slice(1))  # What is unpacked at its first use fails now, if at all.
    except InputError as error:
        if "past the limit" in str(error):
            raise
        # A size that does not fit may be the first sign of axes that are not what they seem.
        advice = advise(source, options, None if source.delays else axes)
        if advice is None or _long(advice.axes, source) == _long(axes.spelled(), source):
            raise
        problem = str(error).split(". ")[0].removesuffix(".")
        raise InputError(f"{problem}. It is most likely read with: {advice.flags}") from None
    channels.advice = advice = advise(source, options, axes)
    if advice is not None and advice.is_tie and options.axes is None:
        raise InputError(_tie(advice, axes))
    return channels


def _long(entries: tuple[str, ...], source: Source) -> list[str]:
    return [entry for entry, size in zip(entries, source.values.shape, strict=True) if size > 1]


def _tie(advice: Advice, axes: Axes) -> str:
    return (
        f"its shape fits [{', '.join(axes.spelled())}], but {advice.because}. Name the axes, even "
        f"if they are those. It is most likely read with: {advice.flags}"
    )
