"""The complex values that a gain can take: about one per unit of area, in levels of 3 dB."""

from functools import cache

import numpy as np

from fddsim.phy.vectors import Complex

LEVELS = 18
"""They reach 52 dB above the step. A report whose gains span more takes a coarser step."""

WIDTHS = (0, *range(2, LEVELS + 1))
"""The bits that name a point within each level. Level 0 is the value 0."""

STARTS = (0, *(2**width - 3 for width in WIDTHS[1:]), 2 ** (LEVELS + 1) - 3)
"""The number of each level's first point, and then the count of all points."""

LEAD_BITS = 1
"""The bits of the first atom's stronger gain, which is real."""

RINGS = (1.0, 1.75, 2.6)
"""The radii of levels 1 to 3, whose 4, 8 and 16 points are too few to fill a spiral evenly."""

_HALF = np.sqrt(0.5)
ROTATIONS = np.array(
    [
        [[1, 0], [0, 1]],
        [[_HALF, _HALF], [_HALF, -_HALF]],
        [[0, 1], [1, 0]],
        [[_HALF, -_HALF], [_HALF, _HALF]],
    ]
)
"""[rotation, gain, polarisation]: what each of an atom's two gains puts on the polarisations."""


@cache
def points() -> Complex:
    """Every point, by rising radius. The lowest levels are rings, and the rest one spiral.

    Point n of the spiral has radius sqrt((n + 1/2)/pi) and has turned n times by the golden
    angle, which spreads any run of points evenly over its annulus.
    """
    numbers = np.arange(STARTS[-1])
    turns = numbers * (3 - np.sqrt(5)) / 2
    radii = np.sqrt((numbers + 0.5) / np.pi)
    radii[0] = 0
    for level, radius in enumerate(RINGS, 1):
        ring, count = slice(STARTS[level], STARTS[level + 1]), 1 << WIDTHS[level]
        radii[ring], turns[ring] = radius, (np.arange(count) + 0.5) / count
    values: Complex = radii * np.exp(2j * np.pi * turns)
    values.flags.writeable = False
    return values


@cache
def lead(level: int, point: int) -> float:
    """The first atom's stronger gain. A report's common phase and scale mean nothing."""
    return float(np.sqrt(2 ** (level + 1 + (point + 0.5) / 2**LEAD_BITS) / np.pi))
