"""A codebook's geometry and word lengths as plain arrays, for the compiled searches."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.sdp.codebook.atoms import Lattice
from fddsim.schemes.sdp.codebook.codes import (
    BALANCES,
    KINDS,
    MOVES,
    PRECISIONS,
    STEPS,
    TIERS,
    TRENDS,
    next_trend,
    tier,
)
from fddsim.schemes.sdp.codebook.joint import JointCodebook, spread_of
from fddsim.schemes.sdp.codebook.joint_codes import level_code
from fddsim.schemes.sdp.codebook.points import LEAD_BITS, LEVELS, STARTS, WIDTHS, lead, points
from fddsim.schemes.sdp.codebook.report import SdpCodebook

BARRED = 1 << 14
"""The price of a value that has no code word: more than any budget."""


class Geometry(NamedTuple):
    """Per axis and lattice place: the conjugate ramp's first entry, and its ratio to the next.

    `overlaps[axis, period + x - y]` is the inner product of the ramps at x and y.
    """

    sizes: Int
    periods: Int
    starts: Complex
    ratios: Complex
    overlaps: Real


class PlacePrices(NamedTuple):
    """The bits of each field that places an atom."""

    precisions: Int  # [precision]
    tiers: Int  # [precision, atom]
    steps: Int  # [tier, axis]
    moves: Int  # [atom, move]
    parents: Int  # [atom, parent]
    offsets: Int  # [tier, kind, axis, offset]


class GainPrices(NamedTuple):
    """The points that gains take, and the bits that name them."""

    points: Complex  # [number]
    radii: Real  # [number]
    starts: Int  # [level]
    leads: Real  # [level, point]
    headers: Int  # [balance]
    codes: Int  # [trend, layer, top]: the row of `levels`, with the first atom's trend last
    levels: Int  # [code, level]
    pairs: Int  # [balance, first level, second level]: the split and both points
    saved: Int  # [level]: what a layer's real lead saves
    trends: Int  # [trend, top]: the next atom's trend


def geometry(lattice: Lattice) -> Geometry:
    """The tables from which the search builds any atom and any inner product."""
    longest = int(lattice.periods.max())
    starts, ratios = np.zeros((2, 3, longest), np.complex128)
    overlaps = np.zeros((3, 2 * longest))
    for axis, (size, period) in enumerate(zip(lattice.sizes, lattice.periods, strict=True)):
        angles = (1 if axis == 0 else -1) * np.pi * np.arange(period) / period
        starts[axis, :period] = np.exp(1j * angles * (1 - size)) / np.sqrt(size)
        ratios[axis, :period] = np.exp(2j * angles)
        apart = np.arange(1 - period, period) / period
        overlaps[axis, 1 : 2 * period] = np.sinc(size * apart) / np.sinc(apart)
    return Geometry(np.array(lattice.sizes), lattice.periods, starts, ratios, overlaps)


def place_prices(codebook: SdpCodebook, atoms: int, header: Values) -> PlacePrices:
    """The prices for the first `atoms` atoms after `header`. An unsent offset costs nothing."""
    lengths, periods = codebook.codes.lengths, codebook.lattice.periods
    spread = spread_of(header)
    moves, parents = np.zeros((atoms, MOVES), np.int64), np.zeros((atoms, atoms), np.int64)
    for atom in range(1, atoms):
        moves[atom] = _priced(lengths(*codebook.place_code(spread, "move", atom)))
        parents[atom, :atom] = lengths("parent", atom)
    offsets = np.zeros((TIERS, len(KINDS), 3, periods.max()), np.int64)
    for fineness, kind, axis in np.ndindex(offsets.shape[:3]):
        if periods[axis] > 1 and (axis or KINDS[kind] in ("near", "far")):
            code = lengths(
                *codebook.place_code(spread, "offset", kind, axis, STEPS[axis][fineness])
            )
            offsets[fineness, kind, axis, : len(code)] = code
    tiers = [[tier(precision, atom) for atom in range(atoms)] for precision in range(PRECISIONS)]
    steps = np.array(STEPS).T.copy()
    return PlacePrices(
        np.array(lengths("precision")), np.array(tiers), steps, moves, parents, offsets
    )


def gain_prices(codebook: SdpCodebook) -> GainPrices:
    """The prices of gains. A single-polarised panel has a second gain that is always 0."""
    lengths, rank = codebook.codes.lengths, codebook.layers
    if codebook.panel.polarisations == 1:
        headers = np.full(1, codebook.header_bits)
        pairs = np.full((1, LEVELS, LEVELS), BARRED)
        pairs[0, :, 0] = WIDTHS
    else:
        headers = codebook.header_bits + 2 * rank + np.array(lengths("balance"))
        pairs = np.zeros((BALANCES, LEVELS, LEVELS), np.int64)
        for balance, first, second in np.ndindex(pairs.shape):
            if level := max(first, second):
                split = lengths("split", balance, level)[level + first - second]
                pairs[balance, first, second] = split + WIDTHS[first] + WIDTHS[second]
    codes = np.zeros((TRENDS + 1, rank, LEVELS), np.int64)
    rows: dict[tuple[str | int, ...], int] = {}
    for trend, layer, top in np.ndindex(codes.shape):
        code: tuple[str | int, ...] = ("level", trend) if trend < TRENDS else ("lead",)
        if isinstance(codebook, JointCodebook):
            code = ("layer_level", *level_code(rank, layer, trend, top))
        codes[trend, layer, top] = rows.setdefault(code, len(rows))
    trends = [[next_trend(trend, level) for level in range(LEVELS)] for trend in range(TRENDS)]
    return GainPrices(
        *_points(),
        np.array(STARTS),
        np.array([[lead(level, k) for k in range(1 << LEAD_BITS)] for level in range(LEVELS)]),
        headers,
        codes,
        np.array([_priced(lengths(*code)) for code in rows]),
        pairs,
        np.array(WIDTHS) - LEAD_BITS,
        np.array([*trends, [2 * level for level in range(LEVELS)]]),
    )


@cache
def _points() -> tuple[Complex, Real]:
    return points().copy(), np.abs(points())


def _priced(lengths: Sequence[int]) -> list[int]:
    return [length or BARRED for length in lengths]
