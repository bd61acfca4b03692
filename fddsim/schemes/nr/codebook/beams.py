"""The beams of the NR codebooks: the arrays, their grid of beams, and the choice of L beams.

See TS 38.214 5.2.2.2.1 for the grid, and 5.2.2.2.3 for the choice and its combinatorial index.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import comb, sqrt
from typing import Any

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.base.errors import InputError
from fddsim.messages.fields import Values, choice
from fddsim.phy.beams import dft_beams
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int

_COLUMNS_BY_ROWS = {1: (2, 4, 6, 8, 12, 16), 2: (2, 3, 4, 6, 8), 3: (4,), 4: (4,)}

PANELS = tuple(Panel(n1, n2) for n2, columns in _COLUMNS_BY_ROWS.items() for n1 in columns)
"""(N1, N2) of TS 38.214 Table 5.2.2.2.1-2, as columns and rows."""

LARGE_PANELS = tuple(Panel(*n) for n in ((8, 3), (6, 4), (16, 2), (8, 4), (16, 4), (8, 8)))
"""Release 19's arrays of 48, 64 and 128 ports (TS 38.214 Table 5.2.2.2.1a-1)."""

TWO_PORTS = Panel(1, 1)


class BeamGrid:
    """The oversampled beams of TS 38.214 5.2.2.2.1, under the specification's names.

    `beams` is [beam, element] at unit norm, in the order that `number` gives.
    """

    def __init__(self, panel: Panel, allowed: Sequence[Panel]) -> None:
        halves = Panel(max(panel.columns // 2, 1), panel.rows)
        if panel.polarisations == 1 and halves.ports == panel.ports and halves in allowed:
            raise InputError(
                f"NR's codebooks need a dual-polarised array, and {panel} has one polarisation. "
                "Its left and right halves can stand in for the two. That assumes that both "
                "see the same beams, and spends bits on phases between them that a codebook for "
                f"the whole array would predict. Treat it so with: --array {halves}"
            )
        if panel not in allowed:
            ports = [one.ports for one in allowed]
            later = " or 5.2.2.2.1a-1" if max(ports) > 32 else ""
            raise InputError(
                f"expected a dual-polarised array of TS 38.214 Table 5.2.2.2.1-2{later} "
                f"({min(ports)} to {max(ports)} ports), got {panel}. "
                f"Use one of {', '.join(map(str, allowed))}."
            )
        self.n1, self.n2 = panel.columns, panel.rows
        self.o1, self.o2 = (4 if size > 1 else 1 for size in (self.n1, self.n2))
        self.beams: Complex = dft_beams(panel, self.o1, self.o2)
        q1, q2 = np.divmod(np.arange(self.o1 * self.o2)[:, None], self.o2)
        n2, n1 = np.divmod(np.arange(panel.elements), self.n1)
        self.bases = self.number(self.o1 * n1 + q1, self.o2 * n2 + q2)
        """[rotation, beam]: the rows of `beams` that form each orthogonal basis."""

    def number(self, m1: Int, m2: Int) -> Int:
        """The row of `beams` that holds beam (m1, m2). Both indices wrap around."""
        height = self.o2 * self.n2
        number: Int = m1 % (self.o1 * self.n1) * height + m2 % height
        return number


def subset_index(members: Sequence[int], total: int) -> int:
    """The sum of C(total - 1 - members[i], k - i) over the k rising `members` of 0..total-1.

    >>> subset_index([0, 3, 8, 13], 16)
    1608
    """
    above = [total - 1 - member for member in members]
    return sum(map(comb, above, range(len(above), 0, -1)))


_known_index = lru_cache(maxsize=4096)(subset_index)


@lru_cache(maxsize=4096)
def subset(index: int, total: int, size: int) -> tuple[int, ...]:
    """The inverse of `subset_index`. Index 0 is the `size` highest members.

    >>> subset(1608, 16, 4), subset(0, 16, 4)
    ((0, 3, 8, 13), (12, 13, 14, 15))
    """
    members, above = [], total - 1
    for left in range(size, 0, -1):
        while (skipped := comb(above, left)) > index:
            above -= 1
        members.append(total - 1 - above)
        index -= skipped
        above -= 1
    return tuple(members)


# Coefficients that cancel exactly leave rounding errors, which must not be scaled up to a beam.
_CANCELLED = 1e-22


class BeamSelection:
    """The fields i11 and i12, which all layers and both polarisations share.

    `bases` is [rotation, beam, element]. The rotation is i11 = q1*O2 + q2, and beam n1 + N1*n2 of
    its basis is beam (O1*n1 + q1, O2*n2 + q2) of the grid. Coefficient i weights the selected beam
    i mod L on polarisation i // L.
    """

    def __init__(self, grid: BeamGrid, count: int, table: str) -> None:
        self.count = count
        self.grid = grid
        self._size = grid.n1 * grid.n2
        self.bases: Complex = grid.beams[grid.bases]
        source = f"(TS 38.212 Table {table})"
        self.fields = (
            choice("i11", len(self.bases), f"rotation of the beams, q1*O2 + q2 {source}"),
            choice("i12", comb(self._size, count), f"which {count} beams are combined {source}"),
        )

    def values(self, rotation: int, beams: Sequence[int]) -> Values:
        """i11 and i12 for the rising `beams` of one rotation's basis."""
        return {"i11": rotation, "i12": self.i12(beams)}

    def i12(self, beams: Sequence[int]) -> int:
        """The index of the rising `beams`."""
        return _known_index(tuple(beams), self._size)

    def beams(self, report: Values) -> tuple[int, ...]:
        """The rising beams that a report selects."""
        return subset(int(report["i12"]), self._size, self.count)

    def explain(self, report: Values) -> dict[str, Any]:
        """The rotation, and the selected beams' places in its basis."""
        q1, q2 = divmod(int(report["i11"]), self.grid.o2)
        places = [[beam % self.grid.n1, beam // self.grid.n1] for beam in self.beams(report)]
        return {"q1, q2": [q1, q2], "beams n1, n2": places}

    def combine(self, reports: Sequence[Values], coefficients: Complex) -> Complex:
        """Columns [user, ..., port] from `coefficients` [user, ..., 2L].

        A column has unit norm, or is zero where its coefficients all vanish.
        """
        rotations = np.array([report["i11"] for report in reports], np.int64)
        beams = np.array([self.beams(report) for report in reports], np.int64)
        weights = np.ascontiguousarray(coefficients).reshape(len(reports), -1, 2 * self.count)
        columns = np.empty((*weights.shape[:2], 2, self.bases.shape[2]), complex)
        combine_beams(weights, self.bases, rotations, beams, columns)
        return columns.reshape(*coefficients.shape[:-1], -1)


@compiled
def combine_beams(
    weights: Complex, bases: Complex, rotations: Int, beams: Int, columns: Complex
) -> None:
    """Fill `columns` [user, row, polarisation, element] from `weights` [user, row, 2L]."""
    users, rows, _, elements = columns.shape
    count = beams.shape[1]
    for user in range(users):
        for row in range(rows):
            own, power = weights[user, row], 0.0
            for weight in own:
                power += weight.real**2 + weight.imag**2
            scale = 1 / sqrt(power) if power > _CANCELLED else 0.0
            first, second = columns[user, row, 0], columns[user, row, 1]
            for element in range(elements):
                first[element] = second[element] = 0
            for i in range(count):
                beam = bases[rotations[user], beams[user, i]]
                a = scale * own[i]
                b = scale * own[count + i]
                for element in range(elements):
                    first[element] += a * beam[element]
                    second[element] += b * beam[element]
