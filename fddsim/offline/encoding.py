"""The UE alone: from channels to messages."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np

from fddsim.base.errors import InputError, InputWarning
from fddsim.base.progress import Progress, silent
from fddsim.channel.files import ChannelSet, ReadOptions, open_channels, wrap_channels
from fddsim.channel.files.labelled import spread_users
from fddsim.messages.report_file import AnalogMessage, Message
from fddsim.offline.chains import Ends, warn_of_snapshot
from fddsim.offline.reports import Reports
from fddsim.phy.eigenvectors import combine, directions
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Bool, Complex, hermitian, power, reciprocal
from fddsim.schemes.learned.trial import TRIAL_USERS, is_onnx, warn_of_model, working_scheme
from fddsim.schemes.scheme import Scheme, parse_scheme
from fddsim.schemes.uplink import uplink_codebook

Channels: TypeAlias = Complex | ChannelSet | str | Path

_ROUNDING = 1e-12
"""A layer with less than this share of the first one's power is single-precision rounding."""


def encode(
    channels: Channels, scheme: str | Scheme, *, array: str | Panel | None = None
) -> Reports:
    """The payloads that describe `channels`, an array [user, subband, antenna] or a file.

    With a time axis, each step has a report and its number is the slot. A scheme whose
    report spans several intervals takes so many steps for each, and the first is its slot.

    >>> reports = encode(np.ones((3, 13, 32), complex), "type1:pmi=wideband")
    >>> reports.messages[0].payload.to01()
    '0000000000'
    """
    opened = as_channel_set(channels, array, [scheme])
    bound = bind(scheme, opened)
    opened.check_finite()
    return Reports(bound, list(encode_messages(opened, bound)))


def encode_messages(
    channels: ChannelSet, scheme: Scheme, progress: Progress = silent
) -> Iterator[Message]:
    """Every user's messages, made a chunk of users at a time."""
    first, steps = 0, scheme.codebook.intervals
    for chunk in channels.chunks():
        ends, ues = Ends(scheme), range(first, first + len(chunk))
        for slot in range(0, channels.times - steps + 1, steps):
            window = as_window(chunk[:, slot : slot + steps], scheme)
            if uplink_codebook(scheme.codebook) is None:
                sent, symbols = ends.encode(ues, slot, window), np.zeros((len(ues), 0), complex)
            else:
                sent, symbols = scheme.encode_with_symbols(window)
            for ue, payloads, own in zip(ues, sent, symbols, strict=True):
                *earlier, last = (Message(ue, slot, *part) for part in payloads.items())
                yield from (*earlier, AnalogMessage.of(last, own) if own.size else last)
        first += len(chunk)
        progress(first, channels.users)


def as_channel_set(
    channels: Channels, array: str | Panel | None, schemes: list[str | Scheme], checked: bool = True
) -> ChannelSet:
    """Open a file or wrap an array. The panel is `array`, a parsed scheme's, or the default."""
    if isinstance(channels, ChannelSet):
        return channels
    panel = Panel.parse(array or next((s.panel for s in schemes if isinstance(s, Scheme)), Panel()))
    if isinstance(channels, str | Path):
        opened = open_channels(Path(channels), ReadOptions(panel))
    else:
        opened = wrap_channels(channels, panel, checked)
    if checked:
        opened.warn()
    return opened


def bind(
    scheme: str | Scheme, channels: ChannelSet, windows: bool = True, precoded: bool = False
) -> Scheme:
    """`scheme` for the panel and subbands of `channels`. With `windows`, steps are intervals.

    With `precoded`, the caller makes the CSI-RS ports of port selection.
    """
    if isinstance(scheme, str):
        scheme = _parse(scheme, channels)
    if (scheme.panel, scheme.subbands) != (channels.panel, channels.subbands):
        raise InputError(
            f"the scheme is for the array {scheme.panel} and {scheme.subbands} subbands, and the "
            f"channels have {channels.panel} and {channels.subbands}. Pass the scheme as text."
        )
    if scheme.codebook.layers > channels.rx:
        raise InputError(
            f"{scheme} needs {scheme.codebook.layers} receive antennas, one for each layer, and "
            f"the channels have {channels.rx}. Lower the rank, or use channels with an rx axis."
        )
    if not precoded:
        _check_ports(scheme, channels)
    if windows:
        _check_windows(scheme, channels)
        warn_of_snapshot(scheme, channels)
    if is_onnx(scheme):
        warn_of_model(scheme, _trial_users(channels))
    return scheme


def _parse(text: str, channels: ChannelSet) -> Scheme:
    """`parse_scheme`. The refusal of a model ends with options that work on `channels`."""
    try:
        return parse_scheme(text, channels.panel, channels.subbands)
    except InputError as error:
        if not is_onnx(text) or (cure := working_scheme(text, _trial_users(channels))) is None:
            raise
        raise InputError(f"{str(error).rpartition('. ')[0] or error}. {cure}") from None


def _trial_users(channels: ChannelSet) -> Complex:
    """The first layer [user, subband, antenna] of a few users, at the first time step."""
    sample = spread_users(partial(channels.read, times=slice(1)), channels.users, TRIAL_USERS)
    return as_layers(sample, 1)[:, 0] if len(sample) else sample[:, 0]


def _check_ports(scheme: Scheme, channels: ChannelSet) -> None:
    """Channels come with no uplink to precode CSI-RS from, so their antennas must be the ports."""
    ports, source = scheme.codebook.csi_rs_ports, channels.reading.source
    if ports is None:
        return
    if ports != channels.panel.ports:
        raise InputError(
            f"{scheme} reports on {ports} precoded CSI-RS ports, and {source} has "
            f"{channels.panel.ports} antennas. Give the channels of the ports, or set the option "
            "ports to their number."
        )
    warnings.warn(
        f"{scheme} takes the antennas of {source} as CSI-RS ports that are precoded for each UE. "
        "On plain antennas it merely picks elements and scores far too low: compare it in a run, "
        "or with `fddsim evaluate --uplink`.",
        InputWarning,
        stacklevel=4,
    )


def _check_windows(scheme: Scheme, channels: ChannelSet) -> None:
    steps, source = scheme.codebook.intervals, channels.reading.source
    if channels.times < steps:
        raise InputError(
            f"{scheme} takes {steps} time steps for each report, and {source} has "
            f"{channels.times}. Use channels with a time axis, or fewer intervals."
        )
    if spare := channels.times % steps:
        warnings.warn(
            f"{source}: {scheme} takes {steps} time steps for each report, so the last {spare} of "
            f"{channels.times} are left out.",
            InputWarning,
            stacklevel=4,
        )


def as_window(steps: Complex, scheme: Scheme) -> Complex:
    """What the encoder describes of `steps` [user, interval, rx, subband, antenna]."""
    layers = as_layers(steps.reshape(-1, *steps.shape[2:]), scheme.codebook.layers)
    return layers.reshape(len(steps), *scheme.codebook.estimate_shape)


def as_measured(snapshot: Complex, scheme: Scheme) -> Complex:
    """What the encoder describes of `snapshot` [user, rx, subband, antenna]: a row per layer."""
    layers = as_layers(snapshot, scheme.codebook.layers)
    return layers[:, 0] if scheme.codebook.layers == 1 else layers


def as_layers(snapshot: Complex, count: int) -> Complex:
    """The strongest layers [user, layer, subband, antenna] of [user, rx, subband, antenna].

    Rows that are eigenvectors already keep their order, since combining would mix them at random.
    A layer that the channel lacks is zero.
    """
    if snapshot.shape[1] == 1:
        return snapshot
    rows = snapshot.astype(np.complex128)
    peak = np.abs(rows).max(axis=(1, 2, 3), keepdims=True)
    rows *= reciprocal(peak)
    layers = combine(rows, count)
    given = are_eigenvectors(rows)
    layers[given] = rows[given, :count]
    powers = power(layers)
    kept: Complex = layers * (powers > _ROUNDING * powers[:, :1])[..., None] * peak
    return kept


def are_eigenvectors(snapshot: Complex) -> Bool:
    """[user]: whether the rows of [user, rx, subband, antenna] are orthogonal and equally strong.

    A row may also be zero, for a layer that is missing.
    """
    rows = directions(snapshot.swapaxes(1, 2).reshape(len(snapshot), snapshot.shape[2], -1))
    rows = rows.reshape(*rows.shape[:2], snapshot.shape[1], -1)
    gram = np.abs(rows @ hermitian(rows))
    expected = gram[..., :1, :1] * np.eye(snapshot.shape[1]) * (gram > 0)
    result: Bool = np.abs(gram - expected).max(axis=(1, 2, 3)) < 0.002
    return result
