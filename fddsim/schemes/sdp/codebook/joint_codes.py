"""The prefix codes of format 2, which has weights of its own."""

from collections.abc import Mapping, Sequence

from fddsim.schemes.sdp.codebook.atoms import Lattice
from fddsim.schemes.sdp.codebook.codes import TRENDS, Cell, Codes
from fddsim.schemes.sdp.codebook.points import LEVELS

OPENING = TRENDS
"""Stands for the trend in atom 0."""


def level_code(rank: int, layer: int, trend: int, top: int) -> tuple[str, int]:
    """The kind of code of a layer's level, and the trend that it is centred on.

    `top` is the highest level among the atom's earlier layers.

    >>> level_code(2, 1, trend=9, top=1)
    ('pair last -2', 9)
    """
    family = ("one", "pair", "many")[min(rank, 3) - 1]
    if trend == OPENING:
        return (f"{family} opening", 2 * top) if layer else ("lead", rank)
    if not layer:
        return f"{family} first", trend
    place = "last" if layer == rank - 1 else "later"
    return f"{family} {place} {min(max(top - trend // 2, -2), 1)}", trend


class JointCodes(Codes):
    """Codes of places follow the `spread`, and those of levels the rank.

    Bit 0 of a spread says that the columns are far apart, and bit 1 that the rows are.
    """

    def __init__(self, lattice: Lattice, bits: int, weights: Mapping[str, Sequence[int]]) -> None:
        super().__init__(lattice, bits, None, weights)

    def _spread_move(self, atom: int, spread: int) -> list[Cell | None]:
        return _renamed(self._move(atom), f"spread {spread}")

    def _spread_offset(self, kind: int, axis: int, step: int, spread: int) -> list[Cell | None]:
        cells = self._offset(kind, axis, step)
        return _renamed(cells, "wide") if axis and spread >> (axis - 1) & 1 else cells

    def _layer_level(self, kind: str, trend: int) -> list[Cell]:
        if kind == "lead":
            row = f"lead {max(self._gaining - (trend > 1) - (trend > 2), 6)}"
            return [(row, level) for level in range(LEVELS)]
        return [(row.replace("single", kind), place) for row, place in self._level(trend)]


def _renamed(cells: Sequence[Cell | None], suffix: str) -> list[Cell | None]:
    return [cell and (f"{cell[0]} {suffix}", cell[1]) for cell in cells]
