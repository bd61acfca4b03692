"""Space-delay atoms, and the orthonormalisation that both ends run on them."""

import numpy as np

from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int, Real

AXES = ("delay", "column", "row")

FINE = 24
"""Lattice points per DFT bin."""

RIDGE = 1e-4
"""Added to the Gram matrix's diagonal. Close or repeated atoms then need no threshold."""


class Lattice:
    """The atoms of one panel and number of subbands, by integer position (delay, column, row).

    An atom is a product of three phase ramps. Each has zero phase at its middle, which makes
    the inner product of any two atoms real.
    """

    def __init__(self, panel: Panel, subbands: int) -> None:
        self.sizes = (subbands, panel.columns, panel.rows)
        self.periods = np.array([FINE * size if size > 1 else 1 for size in self.sizes])
        # A later path has a phase that falls with frequency.
        self._turns = [
            np.exp(sign * 1j * np.pi * np.arange(2 * period) / period)
            for sign, period in zip((-1, 1, 1), self.periods, strict=True)
        ]

    def ramps(self, axis: int, places: Int) -> Complex:
        """Unit-norm ramps [place, n]: exp(+-j*pi*place*(2n - size + 1)/period) / sqrt(size)."""
        size, turns = self.sizes[axis], self._turns[axis]
        phases = places[:, None] * np.arange(1 - size, size, 2)
        ramps: Complex = turns.take(phases % len(turns)) * size**-0.5
        return ramps

    def beams(self, positions: Int) -> Complex:
        """The spatial part [atom, element] of the atoms at `positions` [atom, axis]."""
        columns, rows = self.ramps(1, positions[:, 1]), self.ramps(2, positions[:, 2])
        return (columns[:, :, None] * rows[:, None, :]).reshape(len(positions), -1)


class Basis:
    """The atoms at `positions` [atom, axis], orthonormalised in report order.

    With L L^T = Gram + RIDGE*I, basis vector i is the sum over j <= i of inv(L)[i, j] * atom j.
    That is Gram-Schmidt as RIDGE goes to 0, and no vector depends on a later atom.
    """

    def __init__(self, lattice: Lattice, positions: Int) -> None:
        self.delays = lattice.ramps(0, positions[:, 0])
        self.beams = lattice.beams(positions)
        gram = (self.delays.conj() @ self.delays.T) * (self.beams.conj() @ self.beams.T)
        factor = np.linalg.cholesky(gram.real + RIDGE * np.eye(len(positions)))
        self.mixing: Real = np.linalg.inv(factor)

    def channel(self, gains: Complex) -> Complex:
        """The channel [subband, polarisation, element] with `gains` [atom, polarisation].

        Atoms beyond the last gain are unused.
        """
        count = len(gains)
        weights = self.mixing[:count, :count].T @ gains
        waves = weights[:, :, None] * self.beams[:count, None, :]
        channel: Complex = self.delays[:count].T @ waves.reshape(count, -1)
        return channel.reshape(len(channel), *waves.shape[1:])

    def gains(self, channel: Complex) -> Complex:
        """The gains [atom, polarisation] of `channel` [subband, polarisation, element]."""
        delayed = self.delays.conj() @ channel.reshape(len(channel), -1)
        delayed = delayed.reshape(len(delayed), *channel.shape[1:])
        gains: Complex = self.mixing @ np.vecdot(self.beams[:, None, :], delayed)
        return gains
