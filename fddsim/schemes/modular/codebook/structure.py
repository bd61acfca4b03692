"""Polarisation structures: which covariances get beams, and how those beams span the ports."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit
from fddsim.phy.beams import dft_beams_1d
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int, Real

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

    def samples(self, channel: Complex) -> Complex:
        """[user, group, sample, dimension] from `channel` [user, subband, antenna].

        A group's covariance is the sum of x x^H over its samples x.
        """
        users, subbands, _ = channel.shape
        samples = channel.reshape(users, subbands, self.blocks, self.dimension)
        if self.groups == 1:
            samples = samples.reshape(users, 1, -1, self.dimension)
        else:
            samples = samples.swapaxes(1, 2)
        scaled: Complex = np.multiply(samples, samples.shape[2] ** -0.5, order="C")
        return scaled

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
        return self.tsodft_table(horizontal, vertical).codewords()

    def tsodft_table(self, horizontal: int, vertical: int) -> "BeamTable":
        """The same, in factors."""
        entries = 4 * horizontal * vertical * self.panel.elements * self.dimension
        check_limit("bytes in memory", 64 * entries, "Lower the oversampling.")
        return _tsodft(self.panel, horizontal, vertical, self.dimension > self.panel.elements)


class BeamTable:
    """Codewords [codeword, dimension] that are the Kronecker products of `outer` and `inner` rows.

    A search that uses the two factors grows far more slowly with the array than the table does.
    """

    def __init__(self, outer: Complex, inner: Complex | None = None) -> None:
        inner = np.ones((1, 1), complex) if inner is None else inner
        self.outer: Complex = np.array(outer.T, complex, order="C")
        """[entry, row]"""
        self.inner: Complex = np.array(inner, complex, order="C")
        """[row, entry]"""

    def __len__(self) -> int:
        return int(self.outer.shape[1]) * len(self.inner)

    def __getitem__(self, indices: Int) -> Complex:
        """The codewords [..., dimension] at `indices` [...]."""
        outer, inner = np.divmod(indices, len(self.inner))
        products = self.outer.T[outer][..., None] * self.inner[inner][..., None, :]
        return products.reshape(*np.shape(indices), products.shape[-2] * products.shape[-1])

    def codewords(self) -> Complex:
        """The whole table."""
        return self[np.arange(len(self))]

    def correlate(self, vectors: Complex) -> Complex:
        """[..., codeword]: the inner products of `vectors` [..., dimension] with every codeword."""
        split = vectors.conj().reshape(*vectors.shape[:-1], len(self.outer), -1)
        products: Complex = self.outer.T @ (split @ self.inner.T)
        return products.reshape(*vectors.shape[:-1], len(self))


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


@lru_cache(maxsize=8)
def _tsodft(panel: Panel, horizontal: int, vertical: int, with_chirps: bool) -> BeamTable:
    """With chirps, codeword n*beams + b is beam b on each polarisation, the second times j^n."""
    along, up = dft_beams_1d(panel.columns, horizontal), dft_beams_1d(panel.rows, vertical)
    chirps = np.array([[1, 1], [1, 1j], [1, -1], [1, -1j]]) / np.sqrt(2)
    return BeamTable(np.kron(chirps, along) if with_chirps else along, up)
