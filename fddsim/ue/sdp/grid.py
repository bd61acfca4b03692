"""The coarse grid of atoms, two to a DFT bin along each axis, on which searches begin."""

import numpy as np

from fddsim.codebooks.sdp.atoms import FINE, Lattice
from fddsim.vectors import Complex

COARSE = FINE // 2
"""The lattice points between neighbours on the grid."""


class Grid:
    """Inner products with every coarse atom, in single precision."""

    def __init__(self, lattice: Lattice) -> None:
        delays, columns, rows = (np.arange(0, period, COARSE) for period in lattice.periods)
        beams = np.kron(lattice.ramps(1, columns), lattice.ramps(2, rows))
        self._beams = np.ascontiguousarray(beams.conj().T, np.complex64)
        self._count, subbands = len(delays), lattice.sizes[0]
        # A DFT has zero phase on the first subband, and an atom in the middle.
        centres = np.exp(1j * np.pi * delays * (1 - subbands) / lattice.periods[0])
        self._centres = (centres * self._count / np.sqrt(subbands)).astype(np.complex64)[:, None]

    def to_beams(self, channel: Complex) -> Complex:
        """[subband, polarisation, element] as [polarisation, subband, beam]."""
        return channel.astype(np.complex64).swapaxes(0, 1) @ self._beams

    def to_delays(self, values: Complex) -> Complex:
        """[..., subband, any] as [..., delay, any]."""
        delays: Complex = np.fft.ifft(values, self._count, axis=-2) * self._centres
        return delays

    def to_subbands(self, values: Complex, subbands: int) -> Complex:
        """The adjoint of `to_delays`, but for a positive factor."""
        return np.fft.fft(values * self._centres.conj(), axis=-2)[..., :subbands, :]
