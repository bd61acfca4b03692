"""Opening a channel file: container, variable, axes, and the check of that reading."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit
from fddsim.base.text_files import user_path
from fddsim.channel.files.assembly import about, assemble
from fddsim.channel.files.axes import FREQUENCY, Axes, fit_axes, parse_axes
from fddsim.channel.files.channel_set import Advice, ChannelSet, Reading, SeveralCells
from fddsim.channel.files.check import (
    advise,
    has_unrelated_steps,
    holds_plane_waves,
    is_smooth_along_paths,
)
from fddsim.channel.files.containers import open_container
from fddsim.channel.files.options import ReadOptions
from fddsim.channel.files.ports import file_ports
from fddsim.channel.files.shapes import OWN_ORDERS, TOOLS, SeveralStations, Source, axes_of
from fddsim.channel.files.stored import Stored, in_memory, size_in_bytes
from fddsim.channel.files.variables import Candidate, choose, stated_carrier_ghz
from fddsim.phy.panel import Panel

_FEWEST_CHECKED = 8  # Smaller arrays are often passed in a loop, and prove little.


def open_channels(path: Path, options: ReadOptions) -> ChannelSet:
    """Work out how to read a file, and check that reading, without loading more than it takes.

    The result's `warn` tells of any doubt.
    """
    if options.axes is not None:
        parse_axes(options.axes, TOOLS)
    source, origin, notes, delays = _find(user_path(path), options)
    as_paths = None if delays is None else _as_paths(source, origin, delays, options)
    with about(origin.subject):
        check_limit("unpacked bytes", size_in_bytes(source.values), "Split the file.")
        axes = _axes(source, options, as_paths)
        # Our own order needs no remark, unless the file's origin or shape allows another.
        usual = axes.names in OWN_ORDERS.values() and options.panel.ports not in axes.shape[1:-1]
        inferred = options.axes is None and source.stated_axes is None
        if inferred and (source.matlab or not usual):
            notes.append(
                f"read {origin.array} as [{', '.join(axes.spelled())}]; --axes names other axes"
            )
        channels = _checked(source, axes, options, origin, as_paths)
        if inferred and channels.advice is None and has_unrelated_steps(channels):
            named = axes.renamed(dict.fromkeys(axes.places("time"), "cell"))
            notes.append(
                f"its {channels.times} time steps are unrelated. If an axis counts base stations, "
                f"call it cell, as in --axes {named}"
            )
    channels.notes[:0] = notes
    return channels


def open_like(path: Path, model: ChannelSet, options: ReadOptions) -> ChannelSet:
    """An estimate of `model`: read as it was if it is stored alike, and otherwise in our order.

    An estimate may be a poor likeness of a channel, so it is not checked against physics.
    """
    source, origin, *_ = _find(path, options)
    if source.stated_axes:
        options = replace(options, axes=None)
    elif origin.shape == model.reading.shape:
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
        estimate = assemble(source, axes, options, origin)
    if isinstance(estimate, SeveralCells) and isinstance(model, SeveralCells):
        estimate.serving = model.serving
    return estimate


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


def _find(path: Path, options: ReadOptions) -> tuple[Source, Reading, list[str], Candidate | None]:
    """The array that holds the channel, where it is, notes on that, and unused delays beside it."""
    file_ports(options.port_order, options.panel, any_length=True)
    if not path.exists():
        raise InputError(f"there is no file {path}. Check the path.")
    with about(str(path)):
        container = open_container(path)
        chosen, notes = choose(container.content, options.variable, options.panel.ports)
        has_delays = chosen.delays or chosen.spare_delays
        carrier = stated_carrier_ghz(container.content) if has_delays else None
    origin = Reading(str(path), container.name, chosen.name, chosen.values.shape)
    source = Source(chosen.values, chosen.delays, container.matlab, carrier, container.axes)
    return source, origin, [*container.notes, *notes], chosen.spare_delays


def _as_paths(
    source: Source, origin: Reading, delays: Candidate, options: ReadOptions
) -> Advice | None:
    """The advice to read the array as paths, if `delays` match it and it is no response."""
    paths = replace(source, delays=delays.values)
    tried = options
    if options.axes is not None:  # The user's own names hold, with the frequency called path.
        entries = parse_axes(options.axes, TOOLS)
        tried = replace(options, axes=",".join("path" if e in FREQUENCY else e for e in entries))
    advice = advise(paths, replace(tried, subcarrier_order="rising", nulls="keep"), None)
    if advice is None or is_smooth_along_paths(source, advice.axes):
        return None
    flags = [f"--variable {origin.variable},{delays.name}", advice.flags]
    if "--axes" not in advice.flags:
        flags.append(f"--axes {','.join(advice.axes)}")
    reason = f"{delays} gives a delay for each entry of one axis, so it is a list of paths"
    return replace(advice, reasons=(reason, *advice.reasons), flags=" ".join(filter(None, flags)))


def _axes(source: Source, options: ReadOptions, as_paths: Advice | None) -> Axes:
    try:
        return axes_of(source, options)
    except SeveralStations:
        raise
    except InputError as error:
        advice = as_paths or advise(source, options, None)
        if advice is None or not advice.flags:
            raise InputError(
                f"{error} Save it as [user, subband, antenna], or describe it with --array and "
                "--axes. The antennas may lie along the axes pol, column and row, and several "
                "base stations along the axis cell."
            ) from None
        cause = f"It seems that {advice.reasons[0]}." if as_paths else str(error)
        raise InputError(f"{cause} {_likeliest(source, advice)}") from None


def _likeliest(source: Source, advice: Advice) -> str:
    """The end of a refusal: the likeliest flags, after what the values cannot tell."""
    names, caution = _long(advice.axes, source), ""
    if "cell" not in names and names.count("user") + names.count("time") > 1:
        caution = "If an axis counts base stations, call it cell. "
    with suppress(InputError):
        if "delay" in names and not any("*" in name for name in names):
            axes = Axes.plain(source.values.shape, advice.axes)
            if holds_plane_waves(source, axes):
                return (
                    f"{caution}One axis holds single plane waves, as paths are. Save their delays "
                    "in seconds beside them, in a variable named delay. Only if they are evenly "
                    "spaced taps, call that axis delay in --axes."
                )
    return f"{caution}It is most likely read with: {advice.flags}"


def _checked(
    source: Source, axes: Axes, options: ReadOptions, origin: Reading, as_paths: Advice | None
) -> ChannelSet:
    try:
        channels = assemble(source, axes, options, origin)
        # What is unpacked at its first use fails now, if at all.
        channels.of_cell(0).read(slice(1), slice(1))
    except InputError as error:
        if "past the limit" in str(error):
            raise
        # A size that does not fit may be the first sign of axes that are not what they seem.
        advice = as_paths or advise(source, options, None if source.delays else axes)
        if advice is None or _long(advice.axes, source) == _long(axes.spelled(), source):
            raise
        problem = str(error).split(". ")[0].removesuffix(".")
        raise InputError(f"{problem}. {_likeliest(source, advice)}") from None
    channels.advice = advice = as_paths or advise(source, options, axes)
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
