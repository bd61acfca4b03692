"""What `projections` measures, and the linear MMSE estimate of the channel from that."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fddsim.base.errors import InputError
from fddsim.messages.fields import Field, Values, bits_for
from fddsim.messages.layout import Layout
from fddsim.phy.angle_delay import AngleDelayGrid, SrsInfo, angle_delay_grid
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int, Real, batches, hermitian, power, reciprocal, squared
from fddsim.schemes.codebook import stack, unstack
from fddsim.schemes.uplink import RankedUplinkCodebook, UplinkInput

CELLS = "cells"
LEARNING_STEPS = 4
"""Of sparse Bayesian learning, for a UE without SRS."""
_RIDGE = 1e-4  # Keeps a basis usable whose waves are not independent.
_LEAST_NOISE = 1e-4  # Keeps the inverse within single precision.


class Basis(NamedTuple):
    """The measurements of one polarisation, for each UE or, with a first axis of 1, for all.

    The channel is multiplied by unit vectors that are each a profile over subbands times one over
    places. Where they overlap, the products are turned into those of an orthonormal set.
    """

    over_subbands: Complex
    """[ue, measurement, subband]"""
    over_places: Complex
    """[ue, measurement, place]"""
    orthogonaliser: Complex
    """[ue, measurement, measurement]"""

    def measure(self, parts: Complex) -> Complex:
        """[ue, layer, polarisation, measurement] of [ue, layer, polarisation, subband, place]."""
        by_place = self.over_subbands.conj()[:, None, None] @ parts
        products = np.vecdot(self.over_places[:, None, None], by_place)
        measured: Complex = products @ self.orthogonaliser.swapaxes(1, 2)[:, None]
        return measured


class ProjectionsCodebook(RankedUplinkCodebook):
    """Each layer is `symbols` linear measurements: half of them on each polarisation."""

    needs_srs = True

    def __init__(
        self, panel: Panel, subbands: int, symbols: int, named: bool, rank: int, max_rank: int
    ) -> None:
        super().__init__(panel, subbands, rank, max_rank)
        if symbols % panel.polarisations or symbols > subbands * panel.ports:
            raise InputError(
                f"expected as many symbols for each polarisation, and at most the channel's "
                f"{subbands * panel.ports} entries, got symbols={symbols}. Give such a number."
            )
        self.symbols, self.count = symbols, symbols // panel.polarisations
        self.grid = grid = angle_delay_grid(panel, subbands)
        subband, place = np.divmod(_sample_order(subbands * panel.elements), panel.elements)
        self._samples = Basis(
            np.eye(subbands, dtype=np.complex64)[None, subband[: self.count]],
            np.eye(panel.elements, dtype=np.complex64)[None, place[: self.count]],
            np.eye(self.count, dtype=np.complex64)[None],
        )
        if named:
            about = "the cells of delay and angle whose waves the UE measures"
            cells = Field(CELLS, bits_for(grid.cells), self.count, limit=grid.cells, about=about)
            self.basis_layout = Layout([cells])

    def choose_basis(self, srs: SrsInfo) -> list[Values]:
        return unstack({CELLS: self.grid.strongest_cells(self.grid.flat(srs.power), self.count)})

    def bases(self, reports: Sequence[Values]) -> Iterator[tuple[Int, Basis]]:
        """The rows of `reports`, a few at a time, with the basis that they were given, if any."""
        named = np.array([CELLS in report for report in reports])
        size = self.count**2 * len(self.grid.angles) // 4 + self.layers * self.grid.cells
        for rows in np.flatnonzero(named), np.flatnonzero(~named):
            for own in (rows[batch] for batch in batches(len(rows), size)):
                if named[own[0]]:
                    yield own, wave_basis(self.grid, stack([reports[row] for row in own], CELLS))
                else:
                    yield own, self._samples

    def estimate(self, reports: Sequence[Values], uplink: UplinkInput) -> tuple[Complex, Real]:
        srs, grid, users = uplink.srs, self.grid, len(reports)
        assert srs is not None
        measured = np.fft.ifft(uplink.symbols, norm="ortho").astype(np.complex64)
        measured = measured.reshape(users, -1, self.count)
        parts = np.empty((*measured.shape[:2], self.subbands, self.panel.elements), np.complex64)
        for rows, basis in self.bases(reports):
            receiver = _Receiver(grid, basis, measured[rows], uplink.noise[rows])
            spectrum, unsounded = grid.flat(srs.power[rows]), srs.soundings[rows] == 0
            for _ in range(LEARNING_STEPS if unsounded.any() else 0):
                spectrum = np.where(unsounded[:, None, None], receiver.learn(spectrum), spectrum)
            parts[rows] = receiver.estimate(spectrum)
        estimates = grid.join(parts.reshape(users, self.layers, -1, *parts.shape[2:]))
        # An MMSE estimate is orthogonal to its error, so the error is the power that it lacks.
        error = 1 - power(estimates).mean(axis=2) / self.panel.ports
        return estimates.reshape(users, *self.estimate_shape), error


def wave_basis(grid: AngleDelayGrid, cells: Int) -> Basis:
    """The waves of `cells` [ue, measurement], orthonormalised in that order."""
    delay, angle = np.divmod(cells.reshape(len(cells), -1), len(grid.angles))
    delays, angles = grid.overlaps
    gram = delays[delay[..., None], delay[:, None]] * angles[angle[..., None], angle[:, None]]
    factor = np.linalg.cholesky(gram + _RIDGE * np.eye(delay.shape[1]))
    return Basis(
        grid.delays[delay] * grid.subbands**-0.5,
        grid.angles[angle] * grid.panel.elements**-0.5,
        np.linalg.inv(factor).astype(np.complex64),
    )


def _sample_order(entries: int) -> Int:
    """A fixed shuffle of a polarisation's entries, which no library's generator can change."""
    keys = [hashlib.sha256(str(entry).encode()).hexdigest() for entry in range(entries)]
    return np.argsort(keys)


class _Receiver:
    """Decodes `measured` [ue, layer and polarisation, measurement], whose noise is `noise` [ue].

    The channel is a sum of the grid's waves, with independent gains whose variances are a
    `spectrum` [ue, delay, angle]. A wave's measurement is a factor for its delay times one for its
    angle, so the covariance over subbands and ports is never formed.
    """

    def __init__(self, grid: AngleDelayGrid, basis: Basis, measured: Complex, noise: Real) -> None:
        self._grid, self._measured, self._turn = grid, measured, basis.orthogonaliser
        self._noise = np.maximum(noise, _LEAST_NOISE).astype(np.float32)[:, None, None]
        self._delays = grid.delays @ hermitian(basis.over_subbands)
        self._angles = grid.angles @ hermitian(basis.over_places)
        """[ue, delay or angle, measurement]"""
        self._pairs = first, second = np.triu_indices(measured.shape[2])
        self._delay_pairs, self._angle_pairs = (
            factor.take(first, axis=2) * factor.conj().take(second, axis=2)
            for factor in (self._delays, self._angles)
        )

    def estimate(self, spectrum: Real) -> Complex:
        """[ue, layer and polarisation, subband, place], for a channel of entries of power 1."""
        return self._grid.synthesise(spectrum[:, None] * self._matched(*self._inverse(spectrum)))

    def learn(self, spectrum: Real) -> Real:
        """The `spectrum` after one of MacKay's fixed-point steps towards the likeliest one."""
        inverse, scale = self._inverse(spectrum)
        found = squared(self._matched(inverse, scale)).sum(axis=1)
        first, second = self._pairs
        weights = (hermitian(self._turn) @ inverse @ self._turn)[:, second, first]
        weights *= np.where(first == second, 1, 2)
        expected = ((self._delay_pairs * weights[:, None]) @ self._angle_pairs.swapaxes(1, 2)).real
        learnt = spectrum * found * reciprocal(expected)
        result: Real = learnt * reciprocal(learnt.sum(axis=(1, 2), keepdims=True)) + 1e-12
        return result

    def _inverse(self, spectrum: Real) -> tuple[Complex, Real]:
        """The inverse covariance of the noisy measurements, and their amplitude [ue, 1, 1].

        The UE has scaled that amplitude to 1, so the noise counts in proportion to it.
        """
        count, (first, second) = self._measured.shape[2], self._pairs
        by_angle = spectrum.swapaxes(1, 2) @ self._delay_pairs.view(np.float32)
        entries = (by_angle.view(np.complex64) * self._angle_pairs).sum(axis=1)
        covariance: Complex = np.empty((len(spectrum), count, count), np.complex64)
        covariance[:, second, first], covariance[:, first, second] = entries.conj(), entries
        covariance = self._turn @ covariance @ hermitian(self._turn)
        mean = np.trace(covariance, axis1=1, axis2=2).real[:, None, None] / count
        noise = mean * self._noise * np.eye(count, dtype=np.float32)
        return np.linalg.inv(covariance + noise), np.sqrt(mean)

    def _matched(self, inverse: Complex, scale: Real) -> Complex:
        """[ue, layer and polarisation, delay, angle]: each wave's gain over its variance."""
        weights = (self._measured * scale) @ inverse.swapaxes(1, 2) @ self._turn.conj()
        by_delay = self._delays.conj()[:, None] * weights[:, :, None]
        matched: Complex = by_delay @ hermitian(self._angles)[:, None]
        return matched
