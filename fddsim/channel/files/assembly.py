"""From an array with named axes to channels in our own order."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit
from fddsim.channel.files.axes import FREQUENCY, PARTS, SPACE, Axes
from fddsim.channel.files.channel_set import ChannelSet, Reading, SeveralCells
from fddsim.channel.files.frequency import from_subcarriers, from_taps
from fddsim.channel.files.labelled import Labelled, live_carriers, sample_of
from fddsim.channel.files.options import PER_USER, ReadOptions, parse_offset
from fddsim.channel.files.paths import PathList
from fddsim.channel.files.ports import NR, file_ports, port_order_name
from fddsim.channel.files.shapes import CSINET_OFFSET, Source, has_csinet_offset
from fddsim.channel.files.stored import Values, complex_type
from fddsim.channel.source import subband_offsets_hz
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Bool, Complex

Fetch = Callable[[slice, slice], Complex]

SAMPLED_USERS = 128


def assemble(source: Source, axes: Axes, options: ReadOptions, origin: Reading) -> ChannelSet:
    """The channels of `source`, which are read on demand. Refuses sizes past the limits."""
    cells = axes.size("cell")
    check_limit("cells in a file", cells, "Are the axes right?")
    live = _live_carriers(source, axes, options)
    each = [_one_cell(source, axes, options, origin, cell, live) for cell in range(cells)]
    return each[0] if cells == 1 else SeveralCells(each)


def _live_carriers(source: Source, axes: Axes, options: ReadOptions) -> Bool | None:
    """[frequency]: false for the carriers that `--nulls drop` removes. None if it removes none."""
    check_limit("subcarriers", axes.size(*FREQUENCY), "Are the axes right?")
    if options.nulls != "drop" or axes.name_among(FREQUENCY) in ("delay", "path"):
        return None
    sample = sample_of(Labelled(source.values, axes), SAMPLED_USERS)
    return live_carriers(without_offset(sample, offset_in_use(source, axes, options)))


def _one_cell(
    source: Source, axes: Axes, options: ReadOptions, origin: Reading, cell: int, live: Bool | None
) -> ChannelSet:
    panel = options.panel
    notes: list[str] = []
    users, times, rx, points = (axes.size(*n) for n in (["user"], ["time"], ["rx"], FREQUENCY))
    check_limit("users", users, "Split the file.")
    check_limit("slots", times, "Save fewer time steps.")
    check_limit("receive antennas", rx, "Are the axes right?")
    # Two parts in double precision; a path list also makes a phase per subband and path.
    phases = options.subbands or 0 if source.delays else 0
    stored_bytes = 16 * rx * points * (axes.size(*SPACE) + phases)
    check_limit("bytes in memory", stored_bytes, "That is one user at one time: save less.")
    ports = file_ports(options.port_order, panel)
    in_order = np.array_equal(ports, np.arange(panel.ports))
    if not in_order and axes.places(*NR, "angle"):
        raise InputError("its axes already give the antenna order. Leave out --port-order.")
    if not source.values.is_complex and not axes.places(*PARTS):
        notes.append("the values are real, so every imaginary part is 0")
    subbands, response = _response(
        source, Labelled(source.values, axes, cell), options, live, notes
    )
    if "angle" in axes.names:
        linear = Panel(panel.ports, 1, 1)
        notes.append(
            "turned angles into antennas by a DFT over all ports"
            + f", as for the array {linear}" * (panel != linear)
        )

    def fetch(who: slice, when: slice) -> Complex:
        with about(origin.subject):
            values = response(who, when)
        if "angle" in axes.names:
            return np.fft.fft(values, norm="ortho")
        return values if in_order else values[..., ports]

    order = port_order_name(options.port_order, panel)
    reading = replace(origin, axes=axes.spelled(), port_order=order)
    dtype = complex_type(source.values.dtype)
    return ChannelSet(users, times, rx, subbands, panel, dtype, fetch, reading, notes, stored_bytes)


def offset_in_use(source: Source, axes: Axes, options: ReadOptions) -> complex | str:
    """The offset that `options` give, or else CsiNet's for images that have it."""
    if options.offset is not None:
        return parse_offset(options.offset)
    images = {"complex", "delay"} <= set(axes.names) and has_csinet_offset(source.values)
    return parse_offset(CSINET_OFFSET * images)


def without_offset(values: Values, offset: complex | str) -> Values:
    """`values` [..., rx, frequency, antenna] less `offset`. A null carrier of zeros stays one."""
    if not offset:
        return values
    used = values.any(axis=-1, keepdims=True) & np.isfinite(values)
    if offset == PER_USER:
        total = np.sum(values, axis=(-3, -2, -1), where=used, keepdims=True, dtype=np.complex128)
        mean = total / np.maximum(used.sum(axis=(-3, -2, -1), keepdims=True), 1)
        both = (mean.real + mean.imag) / 2 * (1 + 1j)
        shift = both if values.dtype.kind == "c" else mean.real
    else:
        shift = complex(offset) if values.dtype.kind == "c" else complex(offset).real
    centred: Values = np.where(used, values - shift, values)
    return centred


def _response(
    source: Source, array: Labelled, options: ReadOptions, live: Bool | None, notes: list[str]
) -> tuple[int, Fetch]:
    """The number of subbands, and a reader of [user, time, rx, subband, stored antenna]."""
    axes, name = array.axes, array.axes.name_among(FREQUENCY)
    offset = offset_in_use(source, axes, options)
    if offset and options.offset is None:
        notes.append(f"took CsiNet's offset of {CSINET_OFFSET} from the real and imaginary parts")
    if name in ("delay", "path") and (options.subcarrier_order, options.nulls) != (
        "rising",
        "keep",
    ):
        raise InputError(f"it has a {name} axis. Leave out --subcarrier-order and --nulls.")
    if source.delays is not None:
        subbands, bandwidth = options.subbands, options.bandwidth_mhz
        if offset:
            raise InputError("it is a list of paths, which has no offset. Leave out --offset.")
        if subbands is None or bandwidth is None:
            raise InputError(
                "it is a list of paths, which has no subbands of its own. Say where to sample it, "
                f"as in: --subbands {subbands or 25} --bandwidth-mhz {bandwidth or 18:g}"
            )
        notes.append(
            f"sampled the paths at the centres of {subbands} subbands over {bandwidth:g} MHz"
        )
        frequencies = subband_offsets_hz(subbands, bandwidth * 1e6)
        if options.carrier_ghz is not None:
            frequencies = frequencies + options.carrier_ghz * 1e9
            notes.append(f"gave each path the phase of its delay at {options.carrier_ghz:g} GHz")
        paths = PathList(array, source.delays)
        return subbands, lambda who, when: paths.response(who, when, frequencies)
    if options.carrier_ghz is not None:
        raise InputError("only a list of paths takes --carrier-ghz. Leave it out.")
    points = axes.size(*FREQUENCY)
    if name == "delay":
        subbands, step = from_taps(points, options, notes)
    else:
        live = np.ones(points, bool) if live is None else live
        subbands, step = from_subcarriers(live, name == "subcarrier", options, notes)
    return subbands, lambda who, when: step(without_offset(array.read(who, when), offset))


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Begin the message of any InputError with what it is about."""
    try:
        yield
    except InputError as error:
        text = str(error)
        raise InputError(text if text.startswith(subject) else f"{subject}: {text}") from None
