"""The panels that the NR codebooks are defined for, and their grids of beams."""

from collections.abc import Sequence

from fddsim.base.errors import InputError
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

    def number(self, m1: Int, m2: Int) -> Int:
        """The row of `beams` that holds beam (m1, m2). Both indices wrap around."""
        height = self.o2 * self.n2
        number: Int = m1 % (self.o1 * self.n1) * height + m2 % height
        return number
