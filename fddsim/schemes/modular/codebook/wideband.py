"""The wideband report: beams and amplitudes, and the basis that both ends build from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fddsim.base.errors import ReportError
from fddsim.messages.fields import Field, Values, bits_for, check_words, from_words
from fddsim.messages.layout import Layout
from fddsim.phy.beams import orthonormalise
from fddsim.phy.vectors import Complex, Int, Real, unit
from fddsim.schemes.codebook import stack
from fddsim.schemes.modular.codebook.structure import BeamTable, Structure

TOP_CODE = 7
WEIGHTS = np.array([0, 1, 2, 4, 8, 16, 32, 64])
"""Each amplitude code's power, in integers so that both ends order coordinates alike."""
AMPLITUDES = np.sqrt(WEIGHTS / WEIGHTS[TOP_CODE])
"""0, then 2^((code - 7)/2), as in TS 38.214 Table 5.2.2.2.3-2."""


@dataclass(frozen=True)
class Basis:
    """What a batch of wideband reports means."""

    vectors: Complex
    """[user, K, antenna]"""
    amplitudes: Real
    """[user, K], relative to the strongest."""
    weights: Int | Real
    """[user, K]: exact numbers in proportion to the squared amplitudes."""
    strongest: Int
    """[user]"""

    @cached_property
    def order(self) -> Int:
        """[user, K]: the signalled strongest coordinate, then falling amplitude, then index."""
        signalled = np.arange(self.weights.shape[1]) == self.strongest[:, None]
        return np.lexsort((-self.weights, ~signalled))

    def of_users(self, users: slice) -> "Basis":
        """The part of the batch that belongs to `users`."""
        return Basis(
            self.vectors[users], self.amplitudes[users], self.weights[users], self.strongest[users]
        )


class QuantisedWideband:
    """Beams as indices into `table`, and 3-bit amplitudes."""

    def __init__(self, structure: Structure, table: BeamTable, orthonormal: bool) -> None:
        self.structure = structure
        self.table = table
        self.orthonormal = orthonormal
        self._last: tuple[list[bytes], Basis] | None = None
        k, beams = structure.k, structure.groups * structure.beams
        size = len(table)
        self.layout = Layout(
            [
                Field(
                    "beams",
                    bits_for(size),
                    count=beams,
                    limit=_limit(size),
                    about="beam indices, in the order of orthonormalisation",
                ),
                Field("strongest", bits_for(k), limit=_limit(k), about="the strongest coordinate"),
                Field(
                    "amplitudes",
                    3,
                    count=k - 1,
                    about="the other coordinates' amplitudes: 0, or 2^((code-7)/2)",
                ),
            ]
        )

    def vectors(self, indices: Int) -> Complex:
        """The basis [user, K, antenna] of beam `indices` [user, beams in the report]."""
        beams = self.table[indices.reshape(len(indices), self.structure.groups, -1)]
        return self.structure.basis(orthonormalise(beams) if self.orthonormal else beams)

    def expand(self, reports: Sequence[Values]) -> Basis:
        """The bases that `reports` describe. The last are kept for the next subband reports."""
        fields = [stack(reports, key) for key in ("beams", "strongest", "amplitudes")]
        content = [field.astype(np.int64, copy=False).tobytes() for field in fields]
        last = self._last  # Another thread may replace it at any time.
        if last is None or last[0] != content:
            self._last = last = content, self._expand(*fields)
        return last[1]

    def _expand(self, beams: Int, strongest: Int, amplitudes: Int) -> Basis:
        codes = np.full((len(beams), self.structure.k), TOP_CODE)
        codes[others(strongest, self.structure.k)] = amplitudes.ravel()
        return Basis(self.vectors(beams), AMPLITUDES[codes], WEIGHTS[codes], strongest)


class IdealWideband:
    """Unquantised beams and amplitudes, for analysis. Floats stand in for them."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        entries = 2 * structure.groups * structure.beams * structure.dimension
        self.layout = Layout(
            [
                Field("beams", 32, count=entries, about="eigenvectors, IEEE 754 single precision"),
                Field("amplitudes", 32, count=structure.k, about="likewise, from 0 to 1"),
            ],
            check=self._check,
        )

    def expand(self, reports: Sequence[Values]) -> Basis:
        """The bases that `reports` describe."""
        shape = (len(reports), self.structure.groups, self.structure.beams, -1)
        beams = orthonormalise(unit(from_words(stack(reports, "beams")).reshape(shape)))
        amplitudes = _floats(stack(reports, "amplitudes")).astype(np.float64)
        # The square of a single is exact in double precision, so the order is agreed.
        return Basis(self.structure.basis(beams), amplitudes, amplitudes**2, amplitudes.argmax(1))

    @staticmethod
    def _check(values: Values) -> None:
        check_words(values, "beams")
        if np.any(values["amplitudes"] > np.float32(1).view(np.uint32)):
            raise ReportError("field amplitudes holds a float outside 0 to 1")


def others(strongest: Int, k: int) -> Int:
    """A mask [user, K] of the coordinates whose amplitudes are sent."""
    mask: Int = np.arange(k) != strongest[:, None]
    return mask


def _floats(words: Int) -> Real:
    return words.astype(np.uint32).view(np.float32)


def _limit(count: int) -> int | None:
    """No limit, and so no check, where a field's width leaves no value unused."""
    return None if count == 1 << bits_for(count) else count
