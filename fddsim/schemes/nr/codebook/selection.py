"""The L orthogonal beams that Type II and enhanced Type II combine (TS 38.214 5.2.2.2.3)."""

from collections.abc import Sequence
from math import comb
from typing import Any

import numpy as np

from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex, power, reciprocal
from fddsim.schemes.nr.codebook.base import choice
from fddsim.schemes.nr.codebook.ports import BeamGrid
from fddsim.schemes.nr.codebook.subsets import subset, subset_index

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
        q1, q2 = np.divmod(np.arange(grid.o1 * grid.o2)[:, None], grid.o2)
        n2, n1 = np.divmod(np.arange(self._size), grid.n1)
        self.bases: Complex = grid.beams[grid.number(grid.o1 * n1 + q1, grid.o2 * n2 + q2)]
        source = f"(TS 38.212 Table {table})"
        self.fields = (
            choice("i11", len(self.bases), f"rotation of the beams, q1*O2 + q2 {source}"),
            choice("i12", comb(self._size, count), f"which {count} beams are combined {source}"),
        )

    def values(self, rotation: int, beams: Sequence[int]) -> Values:
        """i11 and i12 for the rising `beams` of one rotation's basis."""
        return {"i11": rotation, "i12": subset_index(beams, self._size)}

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
        rotations = [[report["i11"]] for report in reports]
        beams = self.bases[rotations, [self.beams(report) for report in reports]]
        total = power(coefficients)
        weights = coefficients * reciprocal(np.sqrt(total * (total > _CANCELLED)))[..., None]
        columns: Complex = weights.reshape(len(reports), -1, self.count) @ beams
        return columns.reshape(*coefficients.shape[:-1], -1)
