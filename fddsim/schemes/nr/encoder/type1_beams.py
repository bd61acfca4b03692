"""The values of X1 that the Type I encoder goes on to try.

They are judged by the wideband power of their beams. At rank 1 that rules out only values that
cannot win. Above it, the strongest are kept, since the co-phases hardly change that power.
"""

import numpy as np

from fddsim.base import lanes
from fddsim.base.compiled import compiled
from fddsim.base.lanes import abs2, complex_lanes, splat
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.nr.codebook.beams import subset_index
from fddsim.schemes.nr.codebook.type1 import Type1Base
from fddsim.schemes.nr.codebook.type1_large import ModeACodebook, ModeBCodebook, beam_count
from fddsim.schemes.nr.encoder.base import TIE, project, rank_highest
from fddsim.schemes.nr.encoder.shortlist import BeamPowers

# These trade time against rate, and were chosen on TR 38.901 UMa channels.
_CANDIDATES_PER_FURTHER_LAYER = 24
_FIRST_BEAMS = 8
_ROTATIONS = 3

# In mode B, which of a rotation's strongest beams each layer might take.
_SHARINGS: dict[int, list[tuple[int, ...]]] = {
    2: [(0, 0), (0, 1)],
    3: [(0, 1, 0), (0, 1, 2)],
    4: [(0, 1, 0, 1), (0, 1, 2, 0), (0, 1, 2, 3)],
}


def every_x1(codebook: Type1Base) -> Int:
    """[candidate, field]: all values of X1 at the codebook's rank."""
    counts = [field.limit or 1 for field in codebook.x1_fields(codebook.layers)]
    return np.indices(counts).reshape(len(counts), -1).T


class X1Shortlist:
    """Finds each user's candidates for X1."""

    def __init__(self, codebook: Type1Base) -> None:
        self._codebook, rank = codebook, codebook.layers
        rows = np.arange(len(codebook.grid.beams))
        self._listed = not isinstance(codebook, ModeBCodebook) or rank == 1
        self._listed &= not isinstance(codebook, ModeACodebook) or rank <= 4
        """Whether the values of X1 are few enough to list."""
        if self._listed:
            self._x1 = every_x1(codebook)
            self._beams = np.ascontiguousarray(codebook.beams(rank, self._x1))
            used = self._beams[:, codebook.words(rank).beams]
            rows, places = np.unique(used, return_inverse=True)
            # Words that differ only in their co-phases have the same power.
            self._places = np.ascontiguousarray(np.unique(places.reshape(used.shape), axis=1))
            self._count = min(_CANDIDATES_PER_FURTHER_LAYER * min(rank - 1, 3), len(self._x1))
        grid, self._grid_powers = codebook.grid, None
        if rows.max() < len(grid.beams):
            self._grid_powers = BeamPowers(grid)
            rotation, beam = np.divmod(grid.bases.argsort(axis=None)[rows], grid.bases.shape[1])
            self._lanes = beam * lanes.LANES + rotation
        self._conjugates = codebook.vectors[rows].conj().astype(np.complex64)

    def _powers(self, target: Real) -> Real:
        """[user, row]. Ranks 3 and 4 have vectors that are not beams of the grid."""
        if self._grid_powers is not None:
            in_lanes = self._grid_powers.of(target).reshape(len(target), -1)
            powers: Real = in_lanes.take(self._lanes, axis=1)
            return powers
        powers = np.empty((len(target), len(self._conjugates)), np.float32)
        vector_powers(target, self._conjugates, powers)
        return powers

    def candidates(self, target: Real) -> tuple[Int, Int, Int]:
        """The values [user, candidate] to try, or -1, with each value's X1 and its beams."""
        codebook, users = self._codebook, len(target)
        powers = self._powers(target)
        if codebook.layers == 1:
            # The best co-phase gives a beam between once and twice its power.
            reach = 2 * powers.take(self._places[:, :, 0], axis=1).sum(axis=2)
            hopeless = reach < powers.max(axis=1, keepdims=True) * (1 - TIE)
            tried = np.where(hopeless, -1, np.arange(len(self._x1)))
            return tried, self._x1, self._beams
        if self._listed:
            tried = np.empty((users, self._count), np.int64)
            strongest_x1(powers, self._places, np.empty(len(self._x1), np.float32), tried)
            return tried, self._x1, self._beams
        if isinstance(codebook, ModeBCodebook):
            x1 = _mode_b(codebook, powers)
        else:
            assert isinstance(codebook, ModeACodebook)
            x1 = _mode_a(codebook, powers)
        x1 = x1.reshape(-1, x1.shape[-1])
        beams = np.ascontiguousarray(codebook.beams(codebook.layers, x1))
        return np.arange(len(x1)).reshape(users, -1), x1, beams


@compiled
def vector_powers(target: Real, conjugates: Complex, powers: Real) -> None:
    """Fill `powers` [user, row] with that of `target` on each row of `conjugates`."""
    channels = complex_lanes(target)
    users, layers, _, blocks = channels.shape
    for user in range(users):
        for row in range(len(conjugates)):
            power = splat(0.0)
            for layer in range(layers):
                for block in range(blocks):
                    first, second = project(channels[user, layer], conjugates[row], block)
                    power += abs2(first) + abs2(second)
            powers[user, row] = lanes.total(power)


@compiled
def strongest_x1(powers: Real, places: Int, scores: Real, tried: Int) -> None:
    """Fill `tried` with the values whose best word holds most of `powers` [user, row].

    `places` [value, word, layer] gives each column's row. `scores` [value] is work space.
    """
    for user in range(len(powers)):
        for value in range(len(places)):
            most = 0.0
            for word in range(places.shape[1]):
                held = 0.0
                for layer in range(places.shape[2]):
                    held += powers[user, places[value, word, layer]]
                most = held if held > most else most
            scores[value] = most
        rank_highest(scores, tried[user])


def _leaders(scores: Real, count: int) -> Int:
    """The places [..., count] of the highest `scores`, best first."""
    return np.argsort(-scores, axis=-1, kind="stable")[..., :count]


def _mode_a(codebook: ModeACodebook, powers: Real) -> Int:
    """Each strong beam and value of i13, followed greedily by the strongest orthogonal beams."""
    height, rows = 4 * codebook.grid.n2, np.arange(powers.shape[1])
    beam = _leaders(powers, _FIRST_BEAMS).repeat(2, axis=1)[..., None]
    i13 = 0 * beam + np.tile([0, 1], _FIRST_BEAMS)[:, None]
    x1 = [beam // height, beam % height, i13]
    allowed = np.where(i13, rows - beam, rows // height - beam // height) % 4 == 0
    for _ in range(beam_count(codebook.layers) - 1):
        allowed &= codebook.orthogonal(rows, beam)
        beam = np.where(allowed, powers[:, None], -1).argmax(axis=-1, keepdims=True)
        m1, m2 = np.divmod(beam, height)
        x1 += [np.where(i13, m1, m1 // 4), np.where(i13, m2 // 4, m2)]
    if codebook.layers == 7:  # Beam 2 carries only one layer, so it should be the weakest.
        x1[3:] = x1[-2:] + x1[3:-2]
    return np.concatenate(x1, axis=-1)


def _mode_b(codebook: ModeBCodebook, powers: Real) -> Int:
    """The strongest beams of the best few rotations, for each way that layers can share them."""
    rank, size = codebook.layers, codebook.panel.elements
    by_rotation = powers[:, codebook.rotated(np.arange(16)[:, None], np.arange(size))]
    ranked, users = _leaders(by_rotation, 4), np.arange(len(powers))[:, None]
    candidates = []
    for sharing in _SHARINGS.get(rank, [tuple(range(beam_count(rank)))]):
        beams = ranked[..., sharing]
        rotations = _leaders(np.take_along_axis(by_rotation, beams, -1).sum(axis=-1), _ROTATIONS)
        beams = beams[users, rotations]
        if rank <= 4:
            i12 = size - 1 - beams
        else:
            rising = np.sort(beams).tolist()
            i12 = np.array([[[subset_index(one, size)] for one in user] for user in rising])
        candidates.append(np.concatenate([rotations[..., None], i12], axis=-1))
    return np.concatenate(candidates, axis=1)
