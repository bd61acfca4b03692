"""The flags that say how to read a channel file, and opening the file of a command."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from fddsim.cli import options
from fddsim.cli.console import remark

if TYPE_CHECKING:
    from fddsim.channel.files import ChannelSet, ReadOptions


def _flag(name: str, metavar: str, text: str) -> Any:
    return Option(name, metavar=metavar, help=text)


@dataclass(frozen=True)
class ReadFlags:
    """The flags of every command that reads a channel file."""

    array: options.Array = "8x2"
    variable: Annotated[
        str | None, _flag("--variable", "NAME", "The variable that holds the channel.")
    ] = None
    axes: Annotated[
        str | None, _flag("--axes", "NAMES", "The file's axes, such as rx,antenna,subband,user.")
    ] = None
    port_order: Annotated[
        str | None,
        _flag(
            "--port-order",
            "ORDER",
            "The file's antenna order: nr, quadriga, slowest first as in column,row,pol, "
            "or where it keeps each port, as in 3,0,2,1.",
        ),
    ] = None
    subbands: Annotated[
        int | None,
        _flag("--subbands", "N", "Subbands to make from a path list, or to reduce subcarriers to."),
    ] = None
    bandwidth_mhz: Annotated[
        float | None, _flag("--bandwidth-mhz", "MHZ", "The band over which to sample a path list.")
    ] = None
    offset: Annotated[
        str | None,
        _flag("--offset", "VALUE", "Take this from the real and imaginary parts, such as 0.5."),
    ] = None
    subcarrier_order: Annotated[
        str, _flag("--subcarrier-order", "rising|fft", "fft: the file begins at the carrier.")
    ] = "rising"
    nulls: Annotated[
        str, _flag("--nulls", "keep|drop", "drop: cut off guard carriers, and fill other nulls.")
    ] = "keep"
    carrier_ghz: Annotated[
        float | None,
        _flag("--carrier-ghz", "GHZ", "Add the carrier's phase to paths that lack it."),
    ] = None

    @property
    def any_given(self) -> bool:
        return self != ReadFlags()

    def parsed(self) -> "ReadOptions":
        """The loader's options."""
        from fddsim.channel.files import ReadOptions
        from fddsim.phy.panel import Panel

        values = vars(self).copy()
        return ReadOptions(Panel.parse(values.pop("array")), **values)


def with_read_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show the parser each field of ReadFlags in place of the command's parameter `reading`."""
    flags = list(inspect.signature(ReadFlags).parameters.values())
    parameters = [
        shown.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for own in inspect.signature(command).parameters.values()
        for shown in (flags if own.name == "reading" else [own])
    ]

    @functools.wraps(command, assigned=("__module__", "__name__", "__doc__"))
    def spelled_out(**given: Any) -> None:
        reading = ReadFlags(**{field.name: given.pop(field.name) for field in fields(ReadFlags)})
        command(reading=reading, **given)

    vars(spelled_out)["__signature__"] = inspect.Signature(parameters)
    spelled_out.__annotations__ = {one.name: one.annotation for one in parameters}
    return spelled_out


def open_input(path: Path, reading: ReadFlags) -> "ChannelSet":
    """The file as the flags describe it, with what was inferred said on standard error."""
    from fddsim.channel.files import open_channels

    channels = open_channels(path, reading.parsed())
    channels.check_finite()
    remark_on_file(channels)
    channels.warn_of_cells()
    channels.warn()
    return channels


def remark_on_file(channels: "ChannelSet") -> None:
    """Say what was inferred about a file."""
    for note in channels.notes:
        remark(f"note: {note}")
