"""Polarisation structures: which covariances get beams, and how those beams span the ports."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit
from fddsim.phy.beams import dft_beams
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Real

StructureName: TypeAlias = Literal["b00b", "b+b-", "full"]


@dataclass(frozen=True)
class Structure:
    """The model of the wideband covariance R, and the K coordinates that it leads to.

    b00b: both polarisations share the beams of B, the mean of R's diagonal blocks.
    b+b-: each polarisation has the beams of its own block.
    full: the beams belong to R itself.

    Beams are arranged [..., group, beam, dimension]. Coordinate j is block*beams + beam.
    """

    name: StructureName
    panel: Panel
    k: int

    def __post_init__(self) -> None:
        if self.k > self.panel.ports:
            raise InputError(
                f"k={self.k} asks for more beams than the {self.panel} array has antennas "
                f"({self.panel.ports}). Lower k, or use a larger array."
            )
        if self.k % self.blocks:
            raise InputError(
                f"k={self.k} cannot be shared equally by two polarisations. Use an even k."
            )

    @property
    def blocks(self) -> int:
        """The diagonal blocks of the basis."""
        return 1 if self.name == "full" else self.panel.polarisations

    @property
    def groups(self) -> int:
        """The sets of beams that a report names."""
        return self.blocks if self.name == "b+b-" else 1

    @property
    def beams(self) -> int:
        """The beams in each group."""
        return self.k // self.blocks

    @property
    def dimension(self) -> int:
        """The length of a beam."""
        return self.panel.ports // self.blocks

    def covariances(self, channel: Complex) -> Complex:
        """Mean h h^H of `channel` [user, subband, antenna]: [user, group, dimension, dimension]."""
        users, subbands, _ = channel.shape
        samples = channel.reshape(users, subbands, self.blocks, self.dimension)
        if self.groups == 1:
            samples = samples.reshape(users, 1, -1, self.dimension)
        else:
            samples = samples.swapaxes(1, 2)
        covariances: Complex = samples.swapaxes(-1, -2) @ (samples.conj() * (1 / samples.shape[2]))
        return covariances

    def basis(self, beams: Complex) -> Complex:
        """The block-diagonal basis [user, K, antenna] of `beams` [user, group, beam, dimension]."""
        users = len(beams)
        basis = np.zeros((users, self.blocks, self.beams, self.blocks, self.dimension), complex)
        for block in range(self.blocks):
            basis[:, block, :, block] = beams[:, block % self.groups]
        return basis.reshape(users, self.k, self.panel.ports)

    def per_coordinate(self, values: Real) -> Real:
        """`values` [user, group, beam] as [user, K]."""
        return np.tile(values.reshape(len(values), -1), self.blocks // self.groups)

    def tsodft(self, horizontal: int, vertical: int) -> Complex:
        """The TSODFT codebook [codeword, dimension] at the given oversampling."""
        entries = 4 * horizontal * vertical * self.panel.elements * self.dimension
        check_limit("bytes in memory", 64 * entries, "Lower the oversampling.")
        if self.dimension == self.panel.elements:
            return dft_beams(self.panel, horizontal, vertical)
        return _with_chirps(self.panel, horizontal, vertical)


def split_oversampling(panel: Panel, product: int) -> tuple[int, int]:
    """The horizontal and vertical factors of `product` with the least projection distortion.

    With N elements oversampled by O, rounding an angle loses power as (1 - 1/N^2)/O^2. Two
    corrections come from measuring every split on UMa channels. A user's beams share nearly one
    elevation, so a vertical error recurs in all of them and counts double. And a wide panel of two
    rows has so broad a vertical beam that it gains nothing until the columns have more than 2.

    Report files name the product alone, so the rule is part of their format.

    >>> [split_oversampling(Panel(8, 2), product) for product in (4, 8, 16, 32)]
    [(4, 1), (4, 2), (4, 4), (4, 8)]
    """

    def loss(split: tuple[int, int]) -> float:
        horizontal, vertical = split
        return (1 - panel.columns**-2) / horizontal**2 + 2 * (1 - panel.rows**-2) / vertical**2

    least = min(3, product) if panel.columns > panel.rows == 2 else 1
    return min(
        ((h, product // h) for h in range(product, least - 1, -1) if product % h == 0), key=loss
    )


@lru_cache(maxsize=4)
def _with_chirps(panel: Panel, horizontal: int, vertical: int) -> Complex:
    """Codeword n*beams + b is beam b on both polarisations, the second turned by j^n."""
    chirps = np.array([[1, 1], [1, 1j], [1, -1], [1, -1j]]) / np.sqrt(2)
    table: Complex = np.kron(chirps, dft_beams(panel, horizontal, vertical))
    table.flags.writeable = False
    return table
