"""Type I on Release 19's arrays of 48, 64 and 128 ports: modes A and B (TS 38.214 5.2.2.2.1a)."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from math import comb

import numpy as np

from fddsim.base.errors import ReportError
from fddsim.messages.fields import Field, Values, choice
from fddsim.phy.vectors import Bool, Int
from fddsim.schemes.nr.codebook.base import rank_of
from fddsim.schemes.nr.codebook.beams import subset
from fddsim.schemes.nr.codebook.type1 import WIDTHS, Type1Base, Words

# Beam B from beam A in orthogonal steps, by i13 (TS 38.214 Tables 5.2.2.2.1a-2 and -3).
_OFFSETS_AT_RANK_2 = np.array([(0, 0), (1, 0), (0, 1), (2, 0)])
_OFFSETS_AT_RANKS_3_AND_4 = np.array([(1, 0), (0, 1), (1, 1), (2, 0)])


def beam_count(rank: int) -> int:
    """The beams of a precoder of rank 5 to 8, most of which carry two layers."""
    return (rank + 1) // 2


class ModeACodebook(Type1Base):
    """Mode 1's columns. At ranks 5 to 8 every beam has indices of its own."""

    def x1_fields(self, rank: int, i13: int = 0) -> Sequence[Field]:
        n1, n2, source = self.grid.n1, self.grid.n2, f"({WIDTHS}A)"
        fields = [
            choice("i11", 4 * n1, f"beam along the columns, N1 {source}"),
            choice("i12", 4 * n2, f"beam along the rows, N2 {source}"),
        ]
        if rank <= 4:
            return [*fields, choice("i13", 4 if rank > 1 else 1, f"offset of beam 2 {source}")]
        fields.append(choice("i13", 2, f"the axis on which all beams share a rotation {source}"))
        for k in range(2, beam_count(rank) + 1):
            along, up = (4 * n1, n2) if i13 else (n1, 4 * n2)
            fields.append(choice(f"i11_{k}", along, f"beam {k} along the columns {source}"))
            fields.append(choice(f"i12_{k}", up, f"beam {k} along the rows {source}"))
        return fields

    def beams(self, rank: int, x1: Int) -> Int:
        i11, i12, i13 = x1[..., :1], x1[..., 1:2], x1[..., 2:3]
        if rank == 1:
            return self.grid.number(i11, i12)
        if rank <= 4:
            steps = 4 * (_OFFSETS_AT_RANK_2 if rank == 2 else _OFFSETS_AT_RANKS_3_AND_4)[i13]
            m1, m2 = i11 + steps[..., 0], i12 + steps[..., 1]
        else:
            a, b = x1[..., 3::2], x1[..., 4::2]
            m1, m2 = np.where(i13, a, 4 * a + i11 % 4), np.where(i13, 4 * b + i12 % 4, b)
        return self.grid.number(np.concatenate([i11, m1], -1), np.concatenate([i12, m2], -1))

    def orthogonal(self, first: Int, second: Int) -> Bool:
        """Whether the beams in these rows of the grid differ by whole steps along an axis."""
        height = 4 * self.grid.n2
        along, up = first // height - second // height, first % height - second % height
        apart: Bool = ((along != 0) & (along % 4 == 0)) | ((up != 0) & (up % 4 == 0))
        return apart

    def size_cases(self) -> Mapping[str, Values]:
        apart = {f"i11_{k}": k - 1 for k in (2, 3, 4)}
        return {label: case | apart for label, case in super().size_cases().items()}

    def _depends_on_i13(self, rank: int) -> bool:
        return rank > 4

    def _check(self, values: Values) -> None:
        rank = rank_of(values)
        if rank <= 4:
            return
        beams = self.beams(rank, np.array(self._x1(values)))
        for first, second in combinations(range(len(beams)), 2):
            if not self.orthogonal(beams[first], beams[second]):
                raise ReportError(
                    f"field i11_{second + 1} and field i12_{second + 1} name a beam that is not "
                    f"orthogonal to beam {first + 1}"
                )


class ModeBCodebook(Type1Base):
    """Any beams of one rotation's orthogonal basis, each with co-phases of its own."""

    def x1_fields(self, rank: int, i13: int = 0) -> Sequence[Field]:
        size, source = self.panel.elements, f"({WIDTHS}B)"
        rotation = choice("i11", 16, f"rotation of the beams, 4*q1 + q2 {source}")
        if rank > 4:
            count = beam_count(rank)
            return rotation, choice("i12", comb(size, count), f"which {count} beams {source}")
        about = f"the layer's beam, counted from the last {source}"
        return rotation, *(choice(f"i12_{layer + 1}", size, about) for layer in range(rank))

    def beams(self, rank: int, x1: Int) -> Int:
        size = self.panel.elements
        if rank <= 4:
            return self.rotated(x1[..., :1], size - 1 - x1[..., 1:])
        members = [subset(i12, size, beam_count(rank)) for i12 in x1[..., 1].ravel().tolist()]
        return self.rotated(x1[..., :1], np.reshape(members, (*x1.shape[:-1], -1)))

    def rotated(self, rotation: Int, beam: Int) -> Int:
        """The row of the grid that holds `beam` of the basis of `rotation`."""
        up, along = np.divmod(beam, self.grid.n1)
        return self.grid.number(4 * along + rotation // 4, 4 * up + rotation % 4)

    def _x2_fields(self, rank: int) -> tuple[Field, ...]:
        about = f"co-phase of the {'layer' if rank <= 4 else 'beam'} ({WIDTHS}B)"
        counts = enumerate(_layers_by_beam(rank), 1)
        return tuple(choice(f"i2_{number}", 4 // layers, about) for number, layers in counts)

    def _words(self, rank: int) -> Words:
        counts = _layers_by_beam(rank)
        i2 = np.indices([4 // layers for layers in counts]).reshape(len(counts), -1).T
        beams = np.arange(len(counts)).repeat(counts)
        negated = [2 * second for layers in counts for second in range(layers)]
        return Words(np.tile(beams, (len(i2), 1)), i2[:, beams] + negated)


def _layers_by_beam(rank: int) -> list[int]:
    """TS 38.214 Tables 5.2.2.2.1a-6 and -7."""
    return {5: [2, 2, 1], 6: [2, 2, 2], 7: [2, 1, 2, 2], 8: [2, 2, 2, 2]}.get(rank, [1] * rank)
