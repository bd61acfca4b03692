"""Subband quantisers: the fields of one subband, and the coordinates that they stand for.

`coordinates` takes field arrays [user, subband, entry] and gives amplitude * c as
[user, subband, K], the weights of the wideband basis vectors. The product codebook's component
tables ship with the package as integers.
"""

import hashlib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from fddsim.base.compiled import compiled
from fddsim.base.errors import InputError
from fddsim.messages.fields import Field
from fddsim.phy.vectors import Complex, Int, Number, Real
from fddsim.schemes.modular.codebook.wideband import Basis

FOLDER = Path(__file__).with_name("tables")
SCALE = 4096
"""A file holds round(SCALE * x) as little-endian int16 [codeword, entry, real and imaginary]."""
SIZES = {1: range(2, 8), 2: range(3, 13), 4: range(5, 13)}
"""The bits per block that exist for each block length."""


def table_name(length: int, bits: int) -> str:
    """The name of a table, and the stem of its file."""
    return f"pcb-nl{length}-nb{bits}"


@cache
def component_table(length: int, bits: int) -> tuple[Complex, str]:
    """The Lloyd codebook [2^bits, length] for CN(0, I), and its SHA-256."""
    if bits not in SIZES.get(length, ()):
        known = "; ".join(f"nl={n} with nb={r[0]} to {r[-1]}" for n, r in SIZES.items())
        raise InputError(f"there is no table for nl={length}, nb={bits}. Use {known}.")
    integers = np.load(FOLDER / f"{table_name(length, bits)}.npy", allow_pickle=False)
    table = (integers[..., 0] + 1j * integers[..., 1]) / SCALE
    table.flags.writeable = False
    return table, hashlib.sha256(integers.tobytes()).hexdigest()


Fields: TypeAlias = Mapping[str, Int]


class _Scalar:
    """After a phase reference, m coordinates send `strong_bits` of phase and the rest fewer."""

    def __init__(self, k: int, m: int, strong_bits: int, weak_bits: int) -> None:
        if m >= k:
            raise InputError(
                f"m={m} is more than the {k - 1} coordinates beside the reference. "
                f"Use m={k - 1} or less, or raise k."
            )
        if weak_bits > strong_bits:
            raise InputError(
                f"weak_bits={weak_bits} is more than strong_bits={strong_bits}. Swap them."
            )
        self.k = k
        self.m = m
        widths = (strong_bits,) * m + (weak_bits,) * (k - 1 - m)
        self.alphabets = 1 << np.array(widths, np.int64)
        self._steps = (1 << strong_bits) // self.alphabets
        self.phasors = np.exp(2j * np.pi * np.arange(1 << strong_bits) / (1 << strong_bits))
        about = "phases relative to the reference, strongest first, in turns/2^width"
        self._phases = Field("phases", widths, about=about)

    def _place(self, phases: Int, order: Int, sizes: Real) -> Complex:
        """Coordinates of `sizes` [user, subband, K], whose `phases` are listed in `order`."""
        turned = np.empty(sizes.shape, complex)
        _turn(sizes, np.ascontiguousarray(phases), order, self._steps, self.phasors, turned)
        return turned


class Ext2(_Scalar):
    """Extrinsic order, power ratio 2: the wideband amplitudes alone rank the coordinates."""

    LOW = np.sqrt(0.5)

    @property
    def fields(self) -> list[Field]:
        about = "1 for amplitude 1, 0 for 1/sqrt(2), for the m after the reference"
        return [Field("levels", 1, count=self.m, about=about), self._phases]

    def coordinates(self, fields: Fields, basis: Basis) -> Complex:
        ranked = np.full((*fields["phases"].shape[:2], self.k), self.LOW)
        ranked[..., 0] = 1
        ranked[..., 1 : self.m + 1] = np.where(fields["levels"], 1, self.LOW)
        sizes = unrank(ranked, basis.order[:, None]) * basis.amplitudes[:, None]
        return self._place(fields["phases"], basis.order[:, None].copy(), sizes)


class Int5(_Scalar):
    """Intrinsic order, power ratio 5: each subband's own levels take part in the ranking."""

    LEVELS = np.sqrt([1.0, 5.0])

    @property
    def fields(self) -> list[Field]:
        about = "1 for level sqrt(5), 0 for level 1, by coordinate"
        return [Field("levels", 1, count=self.k, about=about), self._phases]

    def order(self, levels: Int, basis: Basis) -> Int:
        """[user, subband, K]: coordinates by falling amplitude times level, then by index."""
        order, weights = np.empty(levels.shape, np.int64), np.asarray(basis.weights, float)
        _intrinsic_orders(weights, np.ascontiguousarray(levels), np.empty(self.k), order)
        return order

    def coordinates(self, fields: Fields, basis: Basis) -> Complex:
        levels = fields["levels"]
        sizes = self.LEVELS.take(levels) * basis.amplitudes[:, None]
        return self._place(fields["phases"], self.order(levels, basis), sizes)


@compiled
def _turn(
    sizes: Real, phases: Int, order: Int, steps: Int, phasors: Complex, turned: Complex
) -> None:
    users, subbands, k = sizes.shape
    for user in range(users):
        for subband in range(subbands):
            row = subband if order.shape[1] > 1 else 0  # One order may serve all subbands.
            for place in range(k):
                j = order[user, row, place]
                step = phases[user, subband, place - 1] * steps[place - 1] if place else 0
                phasor = phasors[step & (len(phasors) - 1)]
                turned[user, subband, j] = sizes[user, subband, j] * phasor


@compiled
def intrinsic_order(weights: Real, levels: Int, keys: Real, order: Int) -> None:
    """Fill one subband's `order`. A coordinate's place is the count of those ahead of it.

    The products in `keys` are exact, so both ends find the same order.
    """
    for j in range(len(order)):
        keys[j] = weights[j] * (1 + 4 * levels[j])
    for j in range(len(order)):
        ahead = 0
        for i in range(len(order)):
            ahead += (keys[i] > keys[j]) | ((keys[i] == keys[j]) & (i < j))
        order[ahead] = j


@compiled
def _intrinsic_orders(weights: Real, levels: Int, keys: Real, orders: Int) -> None:
    for user in range(len(levels)):
        for subband in range(levels.shape[1]):
            intrinsic_order(weights[user], levels[user, subband], keys, orders[user, subband])


class Product:
    """The product codebook: blocks of coordinates, each a codeword of `table` [word, entry]."""

    def __init__(self, k: int, table: Complex) -> None:
        self.k = k
        self.table = table
        size = table.shape[1]
        if k % size:
            raise InputError(f"nl={size} does not divide k={k}. Choose them to fit.")
        self.blocks = k // size
        # Ranks are dealt to the blocks back and forth, so the strongest meets the weakest.
        ranks = np.arange(k).reshape(size, self.blocks)
        ranks[1::2] = ranks[1::2, ::-1].copy()
        self._ranks = ranks.T.ravel()

    @property
    def fields(self) -> list[Field]:
        bits = len(self.table).bit_length() - 1
        return [Field("codewords", bits, count=self.blocks, about="each block's codeword")]

    def order(self, basis: Basis) -> Int:
        """[user, 1, K]: the coordinates of the first block, then the second, and so on."""
        return basis.order[:, None, self._ranks]

    def coordinates(self, fields: Fields, basis: Basis) -> Complex:
        words = self.table[fields["codewords"]]
        in_blocks = words.reshape(*words.shape[:2], self.k)
        return unrank(in_blocks, self.order(basis)) * basis.amplitudes[:, None]


Quantiser: TypeAlias = Ext2 | Int5 | Product


def rank(values: NDArray[Number], order: Int) -> NDArray[Number]:
    """`values` [user, subband, K] rearranged into `order`, which broadcasts against them."""
    return values.take(order + _row_starts(values))


def unrank(ranked: NDArray[Number], order: Int) -> NDArray[Number]:
    """The inverse of `rank`."""
    values = np.empty(ranked.shape, ranked.dtype)
    values.ravel()[order + _row_starts(ranked)] = ranked
    return values


def _row_starts(values: NDArray[Number]) -> Int:
    # Flat indices are several times as fast as take_along_axis at these sizes.
    return np.arange(0, values.size, values.shape[-1]).reshape(*values.shape[:-1], 1)
