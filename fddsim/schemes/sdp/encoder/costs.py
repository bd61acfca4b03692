"""The bits that each value of a field costs, as plain arrays for the compiled search."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fddsim.base.lanes import LANES, to_lanes
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.sdp.codebook.codes import (
    BALANCES,
    KINDS,
    MOVES,
    PRECISIONS,
    STEPS,
    TIERS,
    TRENDS,
    tier,
)
from fddsim.schemes.sdp.codebook.joint import JointCodebook, level_code, spread_of
from fddsim.schemes.sdp.codebook.points import LEAD_BITS, LEVELS, STARTS, WIDTHS, lead, points
from fddsim.schemes.sdp.codebook.report import SdpCodebook

BARRED = 1 << 14
"""The cost of a value that has no code word: more than any budget."""


BIT_WORTHS = (0.115, 0.17)
"""The squared error, in steps, that is accepted to save a bit of a gain. The first is theory's
ln(2)/6, and the second fills the budget differently."""


class PlaceCosts(NamedTuple):
    """The bits of each field that places an atom, after each of the codebook's `headers`."""

    precisions: Int  # [precision]
    tiers: Int  # [precision, atom]
    steps: Int  # [tier, axis]
    moves: Int  # [header, atom, move]
    parents: Int  # [atom, parent]
    offsets: Int  # [header, tier, kind, axis, offset]


class GainCosts(NamedTuple):
    """The points that gains take, and the bits that name them."""

    points: Complex  # [number]
    point_lanes: Real  # the same as complex lanes [block]
    starts: Int  # [level]
    leads: Real  # [level, point]
    headers: Real  # lanes [1] of trials, which run over the balances and then BIT_WORTHS
    worths: Real  # likewise
    codes: Int  # [trend, layer, top]: the row of `levels`, with the first atom's trend last
    levels: Int  # [code, level]
    pairs: Real  # lanes [first level, second level]: the split and both points
    saved: Int  # [level]: what a layer's real lead saves


def place_costs(codebook: SdpCodebook, atoms: int) -> PlaceCosts:
    """The costs for the first `atoms` atoms. An offset that is not sent costs nothing."""
    lengths, periods, headers = codebook.codes.lengths, codebook.lattice.periods, codebook.headers
    moves = np.zeros((len(headers), atoms, MOVES), np.int64)
    parents = np.zeros((atoms, atoms), np.int64)
    offsets = np.zeros((len(headers), TIERS, len(KINDS), 3, periods.max()), np.int64)
    for atom in range(1, atoms):
        parents[atom, :atom] = lengths("parent", atom)
    for header, spread in enumerate(map(spread_of, headers)):
        for atom in range(1, atoms):
            moves[header, atom] = _or_barred(lengths(*codebook.place_code(spread, "move", atom)))
        for fineness, kind, axis in np.ndindex(offsets.shape[1:4]):
            if periods[axis] > 1 and (axis or KINDS[kind] in ("near", "far")):
                code = codebook.place_code(spread, "offset", kind, axis, STEPS[axis][fineness])
                offsets[header, fineness, kind, axis, : len(lengths(*code))] = lengths(*code)
    tiers = [[tier(precision, atom) for atom in range(atoms)] for precision in range(PRECISIONS)]
    steps = np.array(STEPS).T.copy()
    return PlaceCosts(
        np.array(lengths("precision")), np.array(tiers), steps, moves, parents, offsets
    )


def gain_costs(codebook: SdpCodebook) -> GainCosts:
    """The costs of gains. A single-polarised panel has a second gain that is always 0."""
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
    # Spare lanes repeat earlier trials, and lose ties.
    balances = np.arange(LANES) // len(BIT_WORTHS) % len(headers)
    return GainCosts(
        points(),
        _point_lanes(),
        np.array(STARTS),
        np.array([[lead(level, k) for k in range(1 << LEAD_BITS)] for level in range(LEVELS)]),
        to_lanes(headers[balances]),
        to_lanes(np.resize(BIT_WORTHS, LANES)),
        codes,
        np.array([_or_barred(lengths(*code)) for code in rows]),
        to_lanes(np.moveaxis(pairs[balances], 0, -1))[:, :, 0],
        np.array(WIDTHS) - LEAD_BITS,
    )


@cache
def _point_lanes() -> Real:
    return to_lanes(points().astype(np.complex64))


def _or_barred(lengths: Sequence[int]) -> list[int]:
    return [length or BARRED for length in lengths]
