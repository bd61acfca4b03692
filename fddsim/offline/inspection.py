"""What a channel file holds."""

import hashlib
import math
from pathlib import Path
from typing import Any

import numpy as np

from fddsim.base.limits import check_limit
from fddsim.base.outputs import atomic_file
from fddsim.channel.files import ChannelSet
from fddsim.channel.files.channel_set import CHUNK_BYTES, levelled, log2_energy
from fddsim.phy.vectors import Complex, Int, Real, power, squared, unit

EIGENVALUES = 8
LAGS = (1, 2, 4, 8)
PROFILE_USERS = 1000
LISTED_USERS = 1000


def inspect_channels(channels: ChannelSet) -> dict[str, Any]:
    """How the file was read and what is in it, as `fddsim inspect --json` prints it.

    Power and the lists of odd users cover the whole file. The profiles are means over the first
    1000 users, at the first time step and receive antenna, of unit-norm subband vectors u:
    the eigenvalues of the subband mean of u u^H, and |u^H u'| between subbands some way apart.
    """
    reading, advice = channels.reading, channels.advice
    octaves, digests = _scan(channels)
    usable = np.isfinite(octaves)
    decibels = 10 * math.log10(2) * octaves[usable]
    spread = np.percentile(decibels, [0, 50, 100]).tolist() if usable.any() else [None] * 3
    _, first, twin = np.unique(digests, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(usable & (first[twin] != np.arange(channels.users)))
    sample = _directions(channels, PROFILE_USERS)
    return {
        "file": reading.source,
        "format": reading.container,
        "variable": reading.variable or None,
        "shape": list(reading.shape),
        "axes": list(reading.axes),
        "port_order": reading.port_order,
        "better_port_order": advice and advice.port_order,
        "warning": channels.doubt,
        "better_flags": (advice and advice.flags) or None,
        "array": str(channels.panel),
        "users": channels.users,
        "cells": channels.cells,
        "times": channels.times,
        "rx": channels.rx,
        "subbands": channels.subbands,
        "ports": channels.panel.ports,
        "dtype": channels.dtype.name,
        "notes": channels.notes,
        "power_db": dict(zip(("min", "median", "max"), spread, strict=True)),
        "eigenvalues": _eigenvalues(sample),
        "frequency_correlation": _frequency_correlation(sample),
        "duplicate_users": _listed(repeats) | {"of": first[twin[repeats[:LISTED_USERS]]].tolist()},
        "zero_users": _listed(np.flatnonzero(np.isneginf(octaves))),
        "non_finite_users": _listed(np.flatnonzero(np.isnan(octaves))),
    }


def write_clean(channels: ChannelSet, path: Path) -> None:
    """Write the channels as .npy, in the shortest of our own orders, a piece at a time."""
    size = math.prod(channels.shape) * channels.dtype.itemsize
    check_limit("bytes in a written file", size, "Split the channels over several files.")
    header = {"descr": channels.dtype.str, "fortran_order": False, "shape": channels.shape}
    with atomic_file(path) as draft, draft.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for _, _, piece in channels.pieces():
            file.write(piece.data)


def angle_delay_powers(channels: ChannelSet, most: int) -> tuple[list[int], Real]:
    """The first `most` usable users, and their power [user, delay, angle] relative to its peak.

    Both axes are oversampled by four and have zero in the middle. The angle is along a row of the
    panel, and the power is summed over rows, polarisations and receive antennas.
    """
    panel, found = channels.panel, {}
    for user in range(min(channels.users, PROFILE_USERS)):
        values = channels.read(slice(user, user + 1), slice(1))
        if np.isfinite(values).all() and values.any():
            shape = (channels.rx, channels.subbands, panel.polarisations, panel.columns, panel.rows)
            grid = levelled(values)[0].reshape(shape).astype(np.complex128)
            taps = np.fft.ifft(grid, 4 * channels.subbands, axis=1)
            powers = squared(np.fft.fft(taps, 4 * panel.columns, axis=3)).sum(axis=(0, 2, 4))
            found[user] = np.fft.fftshift(powers / powers.max())
        if len(found) == most:
            break
    return list(found), np.array(list(found.values()))


def _directions(channels: ChannelSet, most: int) -> Complex:
    """Unit-norm [user, subband, antenna] of the first users, without zero or non-finite ones."""
    each = 16 * channels.rx * channels.subbands * channels.panel.ports
    sample = channels.read(slice(max(1, min(most, CHUNK_BYTES // each))), slice(1))[:, 0, 0]
    sample = sample[np.isfinite(sample).all(axis=(1, 2)) & sample.any(axis=(1, 2))]
    return unit(levelled(sample)[0].astype(np.complex128)) if len(sample) else sample


def _eigenvalues(directions: Complex) -> list[float]:
    if len(directions) == 0:
        return []
    values = np.linalg.svd(directions, compute_uv=False) ** 2
    shares: list[float] = (values / values.sum(axis=1, keepdims=True)).mean(axis=0).tolist()
    return shares[:EIGENVALUES]


def _frequency_correlation(directions: Complex) -> dict[str, float]:
    live = power(directions) > 0
    correlation = {}
    for lag in LAGS:
        pairs = live[:, lag:] & live[:, :-lag]
        if pairs.any():
            overlap = np.abs(np.vecdot(directions[:, lag:], directions[:, :-lag]))
            correlation[str(lag)] = float(overlap[pairs].mean())
    return correlation


def _scan(channels: ChannelSet) -> tuple[Real, Any]:
    """Each user's log2 of the mean |h|^2 (NaN if not finite), and a digest of its values."""
    octaves = np.full(channels.users, -np.inf)
    broken = np.zeros(channels.users, bool)
    digests = np.zeros(channels.users, "V16")
    for who, _, piece in channels.pieces():
        rows = slice(who.start, who.stop)
        finite = np.isfinite(piece).all(axis=(1, 2, 3, 4))
        broken[rows] |= ~finite
        piece[~finite] = 0
        octaves[rows] = np.logaddexp2(octaves[rows], log2_energy(piece))
        for user, values in zip(who, piece, strict=True):
            # A long trace comes in several pieces, each of which extends the user's digest.
            digest = hashlib.sha256(digests[user].tobytes())
            digest.update(values.data)
            digests[user] = digest.digest()[:16]
    octaves[broken] = np.nan
    return octaves - math.log2(math.prod(channels.shape[1:])), digests


def _listed(users: Int) -> dict[str, Any]:
    return {"count": len(users), "users": users[:LISTED_USERS].tolist()}
