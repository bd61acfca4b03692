"""The atoms that are worth adding or moving, judged on what the present ones cannot hold.

That `rest` is [subband, gain, element]: an atom has a gain for each polarisation of each layer.
"""

from typing import NamedTuple

import numpy as np

from fddsim.phy.vectors import Complex, Int, power
from fddsim.schemes.sdp.encoder.fitting import correlate, superpose
from fddsim.schemes.sdp.encoder.grid import COARSE, Grid
from fddsim.schemes.sdp.encoder.target import energies
from fddsim.schemes.sdt.codebook.report import STRIDE, WAYS, SdtCodebook

_REACH = 2
"""A birth is tried at so many places to each side of the coarse grid's peak, on each axis."""


class Birth(NamedTuple):
    """A new atom."""

    energy: float
    fields: list[int]  # [axis]
    position: list[int]  # [axis]


class Proposer:
    """Finds births by matching pursuit, and moves by the slope of the error."""

    def __init__(self, codebook: SdtCodebook) -> None:
        lattice = codebook.lattice
        self.grid = Grid(lattice)
        self._periods, self._sizes = lattice.periods.tolist(), lattice.sizes
        self._coarse = [-(-period // COARSE) for period in self._periods]
        self._places: list[Int] = [
            np.arange(1 << bits) * period >> bits
            for bits, period in zip(codebook.place_bits, self._periods, strict=True)
        ]
        self._ramps = [lattice.ramps(axis, own).conj() for axis, own in enumerate(self._places)]
        # [coarse place, candidate]: the fields that lie nearest.
        self._near = [
            (np.rint(np.arange(count) * len(own) / count).astype(int)[:, None] + offsets) % len(own)
            for count, own in zip(self._coarse, self._places, strict=True)
            for offsets in [np.arange(-_REACH, _REACH + 1) if len(own) > 1 else np.zeros(1, int)]
        ]
        delay, column, row = (
            sign * 1j * np.pi * np.arange(1 - size, size, 2) / period
            for sign, size, period in zip((1, -1, -1), self._sizes, self._periods, strict=True)
        )
        # What turns an atom's conjugate factors into its slope along each axis.
        self._on_delays = np.stack([delay, np.ones_like(delay), np.ones_like(delay)])[:, None]
        self._on_beams = np.stack(
            [
                np.ones(len(column) * len(row)),
                np.repeat(column, len(row)),
                np.tile(row, len(column)),
            ]
        )[:, None]
        self._curvatures = np.array([[power(own) / len(own)] for own in (delay, column, row)])

    def births(self, rest: Complex, most: int, least: float) -> list[Birth]:
        """Up to `most` atoms, strongest first, that each take more than `least` from `rest`."""
        found: list[Birth] = []
        while len(found) < most:
            coarse = energies(self.grid.correlate(rest), 1)
            peak = np.unravel_index(coarse.argmax(), self._coarse)
            # Between the points of the grid an atom can take up to twice as much.
            if 2 * coarse.max() <= least:
                break
            near = [own[place] for own, place in zip(self._near, peak, strict=True)]
            delays, columns, rows = (own[at] for own, at in zip(self._ramps, near, strict=True))
            beams = (columns[:, None, :, None] * rows[:, None]).reshape(-1, rest.shape[2])
            delayed = np.dot(delays, rest.reshape(len(rest), -1)).reshape(-1, rest.shape[2])
            inner = np.dot(beams, delayed.T).reshape(len(beams), len(delays), -1)
            taken = power(inner)
            beam, delay = divmod(int(taken.argmax()), len(delays))
            if taken[beam, delay] <= least:
                break
            chosen = delay, *divmod(beam, len(rows))
            fields = [int(own[index]) for own, index in zip(near, chosen, strict=True)]
            position = [int(own[field]) for own, field in zip(self._places, fields, strict=True)]
            found.append(Birth(float(taken[beam, delay]), fields, position))
            if len(found) < most:
                atom = superpose(delays[delay, None], beams[beam, None], inner[beam, delay, None])
                rest = rest - atom.reshape(rest.shape)
        return found

    def moves(
        self, rest: Complex, atoms: tuple[Complex, Complex], gains: Complex, most: int, least: float
    ) -> list[int]:
        """The fields of up to `most` moves that each take more than `least` from `rest`.

        `atoms` holds their conjugate delays and beams, and `gains` is [atom, gain].
        """
        count = len(gains)
        delays = (self._on_delays * atoms[0]).reshape(3 * count, -1)
        beams = (self._on_beams * atoms[1]).reshape(3 * count, -1)
        slopes = np.vecdot(gains, correlate(delays, beams, rest).reshape(3, count, -1)).real
        worth = 2 * STRIDE * np.abs(slopes) - STRIDE**2 * self._curvatures * power(gains)
        best = np.argsort(-worth, axis=None, kind="stable")[:most].tolist()
        return [
            WAYS * atom + 2 * axis + int(slopes[axis, atom] > 0)
            for axis, atom in (divmod(index, count) for index in best)
            if worth[axis, atom] > least
        ]
