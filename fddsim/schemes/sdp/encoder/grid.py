"""The coarse grid of atoms, two to a DFT bin along each axis, on which searches begin."""

import numpy as np

from fddsim.phy.vectors import Complex
from fddsim.schemes.sdp.codebook.atoms import FINE, Lattice

COARSE = FINE // 2
"""The lattice points between neighbours on the grid."""


class Grid:
    """Inner products with every coarse atom, in single precision."""

    def __init__(self, lattice: Lattice) -> None:
        delays, columns, rows = (np.arange(0, period, COARSE) for period in lattice.periods)
        beams = np.kron(lattice.ramps(1, columns), lattice.ramps(2, rows)).astype(np.complex64)
        ramps = lattice.ramps(0, delays).astype(np.complex64)
        self._delays, self._beams = ramps.conj(), beams.conj().T.copy()
        self._from_delays, self._from_beams = ramps.T.copy(), beams

    def correlate(self, channel: Complex) -> Complex:
        """`channel` [subband, gain, element] as [delay, gain, beam]."""
        delayed = self.to_delays(channel.reshape(len(channel), -1))
        inner: Complex = np.dot(delayed.reshape(-1, channel.shape[2]), self._beams)
        return inner.reshape(len(delayed), channel.shape[1], -1)

    def combine(self, weights: Complex) -> Complex:
        """The adjoint of `correlate`."""
        delays, gains, beams = weights.shape
        delayed = np.dot(weights.reshape(-1, beams), self._from_beams).reshape(delays, -1)
        channel: Complex = np.dot(self._from_delays, delayed)
        return channel.reshape(len(channel), gains, -1)

    def to_delays(self, values: Complex) -> Complex:
        """[subband, any] as [delay, any]."""
        delays: Complex = np.dot(self._delays, values.astype(np.complex64, copy=False))
        return delays
