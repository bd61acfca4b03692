"""What a shape says about the axes: our own orders, and a table of other tools' layouts."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fddsim.base.errors import InputError
from fddsim.channel.files.axes import FREQUENCY, UNUSED, Axes, Names, fit_axes, parse_axes
from fddsim.channel.files.options import ReadOptions
from fddsim.channel.files.stored import Stored
from fddsim.phy.panel import Panel

OWN_ORDERS: dict[int, Names] = {
    3: ("user", "subband", "antenna"),
    4: ("user", "time", "subband", "antenna"),
    5: ("user", "time", "rx", "subband", "antenna"),
}
CSINET_OFFSET = 0.5
FEW_RX = 8
_CSINET_SHAPES = ((2048,), (2, 32, 32), (32, 32, 2))
_RESOURCE_BLOCK = 12


@dataclass(frozen=True)
class Source:
    """The array that holds the channel. With `delays`, it holds the coefficients of paths."""

    values: Stored
    delays: Stored | None = None
    matlab: bool = False
    carrier_ghz: float | None = None
    """The carrier frequency, if a variable beside the paths states it."""
    stated_axes: Names | None = None
    """The axes that the file itself names, as a table's headings do."""


class Preset(NamedTuple):
    """One layout that a tool writes."""

    tool: str
    axes: str
    matlab: bool = False
    """Whether it is expected in the files of MATLAB and Octave, rather than in all others."""
    is_unambiguous: bool = False
    """Whether the shape alone identifies it, so that it needs no flag."""


_SIONNA_LINKS = ("user,rx,_,antenna", "_,antenna,user,rx")  # Downlink, then uplink.
PRESETS = (
    *(
        Preset("sionna", f"{batch}{link},{tail}", is_unambiguous=True)
        for batch in ("user,", "")  # Sionna RT has no batch.
        for tail in ("time,subband", "path,time")
        for link in _SIONNA_LINKS
    ),
    *(Preset("sionna", f"{link},path", is_unambiguous=True) for link in _SIONNA_LINKS),
    Preset("deepmimo", "user,rx,antenna,subcarrier"),
    Preset("deepmimo", "user,rx,antenna,subcarrier,time"),
    Preset("deepmimo", "user,rx,antenna,path"),
    Preset("deepmimo", "user,rx,antenna,path,time"),
    Preset("csinet", "user,complex*angle*delay"),
    Preset("csinet", "user,complex,angle,delay"),
    Preset("csinet", "user,angle,delay,complex"),
    Preset("quadriga", "rx,antenna,subband,user", matlab=True),
    Preset("quadriga", "rx,antenna,subband,time,user", matlab=True),
    Preset("quadriga", "rx,antenna,path,time", matlab=True, is_unambiguous=True),
    Preset("5g-estimate", "subcarrier,time,rx,antenna,user", matlab=True),
    Preset("5g-estimate", "subcarrier,rx,antenna,user", matlab=True),
    Preset("5g-paths", "time,path,antenna,rx,user", matlab=True, is_unambiguous=True),
)
TOOLS = tuple(dict.fromkeys(preset.tool for preset in PRESETS))


def axes_of(source: Source, options: ReadOptions) -> Axes:
    """The axes that `options` name, or else those that the shape leaves in no doubt."""
    if options.axes is None and source.stated_axes:
        return fit_axes(source.stated_axes, source.values, options.panel, None, matlab=False)
    if options.axes is None:
        return _inferred(source, options.panel)
    entries = parse_axes(options.axes, TOOLS)
    if entries[0] in TOOLS:
        for preset, axes in fitting_presets(source, options.panel):
            if preset.tool == entries[0]:
                return axes
        _refuse_several_stations(source, options.panel)
        raise InputError(f"it has no layout of {entries[0]} for the array {options.panel}.")
    axes = fit_axes(entries, source.values, options.panel, options.subbands, source.matlab)
    frequency = axes.name_among(FREQUENCY)
    if frequency == "path" and source.delays is None:
        raise InputError("a path axis needs delays, which --variable coeff,delay would name.")
    if frequency not in (None, "path") and source.delays is not None:
        raise InputError("it holds the coefficients of paths, so call that axis path.")
    return axes


def fitting_presets(source: Source, panel: Panel) -> Iterator[tuple[Preset, Axes]]:
    """The presets that the array's shape allows."""
    stored = source.values
    for preset in PRESETS:
        entries = tuple(preset.axes.split(","))
        if stored.cell_axes == 1:
            entries = ("user", *(entry for entry in entries if entry != "user"))
        spare = len(entries) - len(stored.shape)
        allowed = range(3) if preset.matlab else (0,)
        if ("path" in entries) != (source.delays is not None) or spare not in allowed:
            continue
        with suppress(InputError):
            axes = fit_axes(entries, stored, panel, None, matlab=True)
            if axes.size("rx") <= FEW_RX or preset.tool == "sionna":
                yield preset, axes


def expected_presets(source: Source, panel: Panel) -> Iterator[tuple[Preset, Axes]]:
    """The `fitting_presets` that are usual for this kind of file."""
    for preset, axes in fitting_presets(source, panel):
        whole_blocks = axes.size("subcarrier") % _RESOURCE_BLOCK == 0
        usual = preset.matlab == source.matlab or preset.tool in ("sionna", "csinet")
        if usual and (whole_blocks or preset.tool != "5g-estimate"):
            yield preset, axes


def has_csinet_shape(stored: Stored) -> bool:
    return not stored.is_complex and stored.shape[1:] in _CSINET_SHAPES


def has_csinet_offset(stored: Stored) -> bool:
    """Whether the values are centred on 0.5. The images are sparse, so most lie close to it."""
    return bool(abs(np.median(stored.corner(16)) - CSINET_OFFSET) < 0.1)


def _inferred(source: Source, panel: Panel) -> Axes:
    stored, shape = source.values, source.values.shape
    presets = list(expected_presets(source, panel))
    if has_csinet_shape(stored) and (offset := has_csinet_offset(stored)) | (shape[-1] != 2):
        for preset, axes in presets:
            if preset.tool == "csinet" and offset:
                return axes
        raise InputError("it has CsiNet's shape" + " but not its 0.5 offset" * (not offset) + ".")
    readings = [
        (*rest[:axis], "complex", *rest[axis:])
        for axis, size in enumerate(shape)
        if size == 2 and axis >= stored.cell_axes and len(shape) > 3 and not stored.is_complex
        if (rest := _certain(shape[:axis] + shape[axis + 1 :], source, panel))
    ]
    if not readings and (names := _certain(shape, source, panel)):
        readings = [names]
    # MATLAB's users put the user last, so an array that ends in 32 may end in 32 users.
    foreign = [a for p, a in presets if p.matlab and len(shape) > 3 and _is_typical(a)]
    if len(readings) == 1 and not foreign:
        return Axes.plain(shape, readings[0])
    for preset, axes in presets:
        # Outside a cell or struct array, QuaDRiGa's first axis might as well count users.
        doubtful = preset.tool == "quadriga" and not stored.cell_axes and shape[0] > 1
        if preset.is_unambiguous and not doubtful and not readings:
            return axes
    _refuse_several_stations(source, panel)
    if len(shape) in OWN_ORDERS and shape[-1] not in (2, panel.ports) and not source.matlab:
        raise InputError(
            f"in fddsim's own order, expected {panel.ports} antenna ports for the array {panel}, "
            f"got {shape[-1]}. Its array or its order is another."
        )
    if panel.ports in shape or not shape:
        raise InputError("its shape does not tell which axis is which.")
    raise InputError(f"no axis has the {panel.ports} antenna ports of the array {panel}.")


def _is_typical(axes: Axes) -> bool:
    """Whether a preset that fits is as likely as fddsim's own order."""
    if axes.names[0] == "subcarrier":
        return axes.size("time") in (12, 14)
    return axes.names[0] == "rx"


def _certain(shape: tuple[int, ...], source: Source, panel: Panel) -> Names | None:
    frequency, cell_axes = "path" if source.delays else "subband", source.values.cell_axes
    if cell_axes == 1:
        names = _antennas_and(shape[1:], frequency, panel)
        return ("user", *names) if names else None
    if cell_axes:
        return None
    if source.delays is not None:
        return _antennas_and(shape, frequency, panel) if shape[:1] == (1,) else None
    if len(shape) in OWN_ORDERS and shape[-1] == panel.ports:
        return OWN_ORDERS[len(shape)]
    return _antennas_and(shape, frequency, panel) if math.prod(shape) == panel.ports else None


def _antennas_and(shape: tuple[int, ...], other: str, panel: Panel) -> Names | None:
    """The names of a matrix in which just one axis can be the antennas."""
    if shape.count(panel.ports) != 1 or sum(size > 1 for size in shape) > 2:
        return None
    return tuple("antenna" if n == panel.ports else other if n > 1 else UNUSED for n in shape)


def _refuse_several_stations(source: Source, panel: Panel) -> None:
    """Refuse one of Sionna's layouts that has several base stations, with the axes to give."""
    for preset in PRESETS:
        entries = tuple(preset.axes.replace(UNUSED, "cell").split(","))
        is_paths = "path" in entries
        if "cell" not in entries or is_paths != (source.delays is not None):
            continue
        if len(entries) != len(source.values.shape):
            continue
        try:
            axes = fit_axes(entries, source.values, panel, None, matlab=False)
        except InputError:
            continue
        if axes.size("cell") > 1:
            raise SeveralStations(
                f"in Sionna's order it has {axes.size('cell')} base stations. Call their axis "
                f"cell, and read it with: --axes {axes}"
            )


class SeveralStations(InputError):
    """The refusal of a file whose axis of base stations has no name."""
