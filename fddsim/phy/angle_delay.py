"""A channel's power over delay and angle: what FDD's two directions share, and its estimate."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from fddsim.base.errors import InputError
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int, Real, batches, hermitian, reciprocal, squared

USUAL_RATIO = 0.9
OVERSAMPLING = 2

# `python tools/compare_reciprocity.py constants` varies these three.
DECONVOLUTION_STEPS = 8
FLOOR = 0.01
"""The share of the power that is spread over all cells, for paths that SRS did not show."""
USUAL_DELAY = 0.15
"""The mean delay that is assumed without SRS, as a share of 1 / (the subbands' spacing)."""


@dataclass(frozen=True)
class Duplex:
    """What a base station knows of its own carriers and array, to carry angles across the gap.

    `ratio` is the uplink's carrier over the downlink's. `row_spacing` lies between rows of ports,
    in downlink wavelengths, and `tilt_deg` is how far down each port's elements are steered.

    >>> Duplex(ratio=1.9 / 2.1, row_spacing=3.2, tilt_deg=12).ratio < 1
    True
    """

    ratio: float = USUAL_RATIO
    row_spacing: float = 0.5
    tilt_deg: float = 0.0

    def __post_init__(self) -> None:
        for what, value, least, most in (
            ("the uplink's carrier over the downlink's", self.ratio, 0.5, 2),
            ("a row spacing in wavelengths", self.row_spacing, 0, 1e4),
            ("a tilt in degrees", self.tilt_deg, -90, 90),
        ):
            if not least <= value <= most:
                raise InputError(f"expected {what} from {least:g} to {most:g}, got {value:g}.")


@dataclass(frozen=True)
class SrsInfo:
    """What a base station has learnt of some UEs from their SRS. Indexing it picks UEs.

    Cell (d, h, v) of a `power` of shape (D, H, V) stands for the downlink path that has the phase
    2 pi (-s d/D + c h/H + r v/V) in subband s, column c and row r.

    >>> unsounded = angle_delay_grid(Panel(8, 2), 13).without_srs(users=5)
    >>> unsounded[:2].power.shape, int(unsounded.soundings[0])
    ((2, 26, 16, 4), 0)
    """

    power: Real
    """[ue, delay, horizontal, vertical]: the downlink's mean power in each cell, with a sum of 1.
    Before any SRS it is even over angles, and falls with the delay."""
    polarisation: Complex
    """[ue, polarisation, polarisation]: the mean of h h^H over a place's ports, with trace 1."""
    channel: Complex
    """[ue, UE antenna, frequency, port]: the latest least-squares estimate of the uplink, without
    any correction for the duplex gap. It is zero where nothing was sounded yet."""
    noise: Real
    """[ue]: the variance of the error in an entry of `channel`."""
    soundings: Int
    """[ue]: how many have been heard."""
    reciprocal: bool
    """Whether the carriers are equal, so that `channel` estimates the downlink too."""

    def __getitem__(self, ues: Any) -> "SrsInfo":
        arrays = {name: one for name, one in vars(self).items() if isinstance(one, np.ndarray)}
        picked: dict[str, Any] = {name: one[ues] for name, one in arrays.items()}
        return replace(self, **picked)


def _waves(cycles: Real, count: int) -> Complex:
    """[cell, n]: exp(2j pi n `cycles`[cell])."""
    waves: Complex = np.exp(2j * np.pi * np.outer(cycles, np.arange(count))).astype(np.complex64)
    return waves


def _cycles(count: int, centre: float = 0.0) -> Real:
    """The cells of an axis of `count` entries, in cycles an entry, within 1/2 of `centre`."""
    cells = OVERSAMPLING * count if count > 1 else 1
    cycles: Real = (np.arange(cells) / cells - centre + 0.5) % 1 - 0.5 + centre
    return cycles


class AngleDelayGrid:
    """The plane waves of an oversampled DFT over subbands, columns and rows.

    A place is a column and a row of the panel, and an angle is a horizontal and a vertical cell.
    """

    def __init__(self, panel: Panel, subbands: int) -> None:
        self.panel, self.subbands = panel, subbands
        sizes = subbands, panel.columns, panel.rows
        self.shape = tuple(len(_cycles(size)) for size in sizes)
        self.cells = math.prod(self.shape)
        self.delays = _waves(-_cycles(subbands), subbands)
        """[delay, subband]"""
        self.angles = self.uplink_angles(Duplex(1))
        """[angle, place]"""

    def uplink_angles(self, duplex: Duplex) -> Complex:
        """[angle, place]: the uplink's response to each of the downlink's angles.

        Rows far apart see many elevations alike, and these differ on the other carrier. The one
        that is nearest to the tilt is taken, as a port's own pattern favours it.
        """
        columns, rows = self.panel.columns, self.panel.rows
        aim = duplex.row_spacing * math.sin(math.radians(duplex.tilt_deg))
        across, down = duplex.ratio * _cycles(columns), duplex.ratio * _cycles(rows, aim)
        angles: Complex = np.kron(_waves(across, columns), _waves(down, rows))
        return angles

    def split(self, channel: Complex) -> Complex:
        """[..., polarisation, subband, place] of `channel` [..., subband, port]."""
        return channel.reshape(*channel.shape[:-1], -1, self.panel.elements).swapaxes(-2, -3)

    def join(self, parts: Complex) -> Complex:
        """The inverse of `split`."""
        return parts.swapaxes(-2, -3).reshape(*parts.shape[:-3], self.subbands, self.panel.ports)

    def analyse(self, parts: Complex) -> Complex:
        """[..., delay, angle]: the product of `parts` [..., subband, place] with each wave."""
        cells: Complex = self.delays.conj() @ parts @ hermitian(self.angles)
        return cells

    def synthesise(self, cells: Complex) -> Complex:
        """[..., subband, place]: the sum of the waves, weighted by `cells` [..., delay, angle]."""
        parts: Complex = self.delays.T @ cells @ self.angles
        return parts

    def flat(self, power: Real) -> Real:
        """[ue, delay, angle] of `power` [ue, delay, horizontal, vertical]."""
        return power.reshape(len(power), len(self.delays), len(self.angles))

    @cached_property
    def prior(self) -> Real:
        """[delay, angle]: the power that is assumed without SRS. It has a sum of 1."""
        delay = _cycles(self.subbands, centre=0.4)  # A first path leaks into earlier cells.
        profile = np.exp(-np.abs(delay) / np.where(delay < 0, USUAL_DELAY / 4, USUAL_DELAY))
        even = np.outer(profile / profile.sum(), np.full(len(self.angles), 1 / len(self.angles)))
        return even.astype(np.float32)

    def without_srs(self, users: int) -> SrsInfo:
        """What a base station assumes of UEs that it has not heard."""
        count = self.panel.polarisations
        return SrsInfo(
            np.tile(self.prior.reshape(self.shape), (users, 1, 1, 1)),
            np.tile(np.eye(count, dtype=complex) / count, (users, 1, 1)),
            np.zeros((users, 1, self.subbands, self.panel.ports), np.complex64),
            np.zeros(users),
            np.zeros(users, np.int64),
            reciprocal=False,
        )

    def spatial_covariance(self, power: Real) -> Complex:
        """[ue, place, place]: the mean of h h^H in a subband, for `power` [ue, delay, angle]."""
        covariance: Complex = (self.angles.T * power.sum(axis=1)[:, None]) @ self.angles.conj()
        return covariance

    @cached_property
    def overlaps(self) -> tuple[Complex, Complex]:
        """[delay, delay] and [angle, angle]: entry (i, j) is wave i^H wave j, at unit norms."""
        delays, angles = (w.conj() @ w.T / w.shape[1] for w in (self.delays, self.angles))
        return delays, angles

    def strongest_cells(self, power: Real, count: int) -> Int:
        """[ue, count]: cells whose waves span much of `power` [ue, delay, angle], best first.

        Each has the most power outside the span of those before it: a pivoted Cholesky
        factorisation of the waves' overlaps. A cell's number is delay * angles + angle.
        """
        chosen, (delays, angles) = np.empty((len(power), count), np.int64), self.overlaps
        for own in batches(len(power), count * self.cells // 4 + 1):
            weights = power[own].reshape(-1, self.cells)
            ues, outside = np.arange(len(weights)), np.ones_like(weights)
            factor = np.empty((len(weights), count, self.cells), np.complex64)
            for step in range(count):
                chosen[own, step] = cell = (weights * outside).argmax(axis=1)
                delay, angle = np.divmod(cell, len(angles))
                row = (delays[delay, :, None] * angles[angle, None]).reshape(weights.shape)
                row -= (factor[ues, None, :step, cell].conj() @ factor[:, :step])[:, 0]
                row /= np.sqrt(np.maximum(outside[ues, cell], 1e-4))[:, None]
                factor[:, step] = row
                outside -= squared(row)
        return chosen


angle_delay_grid = cache(AngleDelayGrid)


class SpectrumEstimator:
    """From soundings of the uplink to the downlink's power on `grid`.

    A periodogram is the true power, blurred by the short aperture and band, plus noise. The
    Richardson-Lucy iteration takes both out. Its factors are raised to the power 1.5 for speed; at
    2 it would oscillate. It fits the uplink's response to the downlink's cells, which corrects for
    the duplex gap.
    """

    def __init__(self, grid: AngleDelayGrid, duplex: Duplex) -> None:
        self._grid = grid
        overlaps = grid.angles.conj() @ grid.uplink_angles(duplex).T
        self._angle_blur: Real = squared(overlaps) / grid.panel.elements

    def periodogram(self, parts: Complex, sounded: Real) -> tuple[Real, Real]:
        """[ue, delay, angle] of `parts` [ue, snapshot, subband, place], and its blur [ue, delay].

        `sounded` [ue, subband] is 1 or 0, and `parts` is zero where it is 0. White noise of
        variance 1 gives 1 in every cell. The blur is what a path of power 1 at delay 0 gives.
        """
        grid, count = self._grid, sounded.sum(axis=1, keepdims=True)
        powers = squared(grid.analyse(parts)).mean(axis=1) / grid.panel.elements
        return powers / count[..., None], squared((sounded[:, None] @ grid.delays.T)[:, 0]) / count

    def deconvolve(self, periodogram: Real, blur: Real, noise: Real) -> Real:
        """[ue, delay, angle] with a sum of 1, from means of periodograms, blurs and noises [ue]."""
        grid, delays = self._grid, np.arange(blur.shape[1])
        scale = reciprocal(periodogram.mean(axis=(1, 2)))[:, None, None]
        seen = (periodogram * scale).astype(np.float32)
        floor = np.maximum(noise[:, None, None] * scale, 1e-6).astype(np.float32)
        delay_blur = blur[:, delays[:, None] - delays].astype(np.float32)
        angle_back = self._angle_blur / (self._angle_blur.sum(axis=0) * len(delays))
        # Starting from what stands above the noise saves many steps. The prior decides what SRS
        # cannot show, such as delays from a hop of one subband.
        above = delay_blur @ np.maximum(seen - floor, floor / 1000) @ angle_back
        power = above * (grid.prior + np.float32(0.5 / grid.cells))
        for _ in range(DECONVOLUTION_STEPS):
            expected = delay_blur @ power @ self._angle_blur.T + floor
            factor = delay_blur @ (seen / expected) @ angle_back
            power *= factor * np.sqrt(factor)
            power += np.float32(1e-12)  # Denormal numbers are slow.
        power *= (1 - FLOOR) / power.sum(axis=(1, 2), keepdims=True)
        result: Real = power + np.float32(FLOOR / grid.cells)
        return result
