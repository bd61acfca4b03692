"""The atoms of `sdp` and `sdt` in plain NumPy, for checking their kernels."""

import numpy as np

from fddsim.schemes.sdp.codebook.atoms import RIDGE
from fddsim.schemes.sdt.codebook import coder


class Basis:
    """The atoms at `positions` [atom, axis], orthonormalised in report order."""

    def __init__(self, lattice, positions):
        ramps = [lattice.ramps(axis, positions[:, axis]) for axis in range(3)]
        self.atoms = np.einsum("as,ac,ar->ascr", *ramps).reshape(*ramps[0].shape, -1)
        self.flat = self.atoms.reshape(len(positions), -1)
        self.gram = (self.flat.conj() @ self.flat.T).real + RIDGE * np.eye(len(positions))
        self.mixing = np.linalg.inv(np.linalg.cholesky(self.gram))

    def sum(self, weights):
        """[subband, gain, element] for `weights` [atom, gain] on the atoms themselves."""
        return np.einsum("ag,ase->sge", weights, self.atoms)

    def inner(self, channel):
        """The adjoint of `sum`."""
        return np.einsum("ase,sge->ag", self.atoms.conj(), channel)

    def channel(self, gains):
        """`sum` for `gains` on the orthonormalised atoms."""
        return self.sum(self.mixing.T @ gains)

    def gains(self, channel):
        """The adjoint of `channel`."""
        return self.mixing @ self.inner(channel)


def code_bits(corrections, classes):
    """The information in `sdt`'s `corrections` [group, part] of these `classes` [group]."""
    moved, further = coder.CHANCES[classes, None].transpose(2, 0, 1) / coder.ONE
    sizes = np.abs(corrections)
    chances = np.where(sizes, moved / 2 * further ** (sizes - 1.0) * (1 - further), 1 - moved)
    return -np.log2(chances).sum()
