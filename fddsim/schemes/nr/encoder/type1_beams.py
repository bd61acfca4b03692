"""The values of X1 that the Type I encoder goes on to try above rank 1.

They are ranked by the wideband power of their beams, which the co-phases hardly change.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fddsim.phy.vectors import Complex, Int, Real, hermitian
from fddsim.schemes.nr.codebook.beams import subset_index
from fddsim.schemes.nr.codebook.type1 import Type1Base
from fddsim.schemes.nr.codebook.type1_large import ModeACodebook, ModeBCodebook, beam_count
from fddsim.schemes.nr.encoder.base import leaders

# These were chosen on TR 38.901 UMa channels.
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


def beam_shortlist(codebook: Type1Base) -> Callable[[Complex], tuple[Int, Int]]:
    """From [user, element, sample] to X1 [user, candidate, field] and its beams."""
    rank, rows = codebook.layers, np.arange(len(codebook.grid.beams))
    choose: Callable[[Real], Int]
    if isinstance(codebook, ModeBCodebook):
        choose = partial(_mode_b, codebook)
    elif isinstance(codebook, ModeACodebook) and rank > 4:
        choose = partial(_mode_a, codebook)
    else:
        x1 = every_x1(codebook)
        used = codebook.beams(rank, x1)[:, codebook.words(rank).beams]
        rows, places = np.unique(used, return_inverse=True)
        # Words that differ only in their co-phases have the same power.
        choose = partial(_strongest, x1, np.unique(places.reshape(used.shape).T, axis=1))
    vectors = codebook.vectors[rows].astype(np.complex64)
    conjugates, parts = vectors.conj(), vectors.conj().view(np.float32)

    def shortlist(samples: Complex) -> tuple[Int, Int]:
        powers = np.einsum(
            "ube,be->ub", (conjugates @ (samples @ hermitian(samples))).view(np.float32), parts
        )
        x1 = choose(powers)
        return x1, codebook.beams(rank, x1)

    return shortlist


def _strongest(x1: Int, places: Int, powers: Real) -> Int:
    """The best of all `x1`, whose columns are on `places` [layer, word, candidate] of `powers`."""
    count = _CANDIDATES_PER_FURTHER_LAYER * min(len(places) - 1, 3)
    return x1[leaders(powers.take(places, axis=1).sum(axis=1).max(axis=1), count)]


def _mode_a(codebook: ModeACodebook, powers: Real) -> Int:
    """Each strong beam and value of i13, followed greedily by the strongest orthogonal beams."""
    height, rows = 4 * codebook.grid.n2, np.arange(powers.shape[1])
    beam = leaders(powers, _FIRST_BEAMS).repeat(2, axis=1)[..., None]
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
    ranked, users = leaders(by_rotation, 4), np.arange(len(powers))[:, None]
    candidates = []
    for sharing in _SHARINGS.get(rank, [tuple(range(beam_count(rank)))]):
        beams = ranked[..., sharing]
        rotations = leaders(np.take_along_axis(by_rotation, beams, -1).sum(axis=-1), _ROTATIONS)
        beams = beams[users, rotations]
        if rank <= 4:
            i12 = size - 1 - beams
        else:
            rising = np.sort(beams).tolist()
            i12 = np.array([[[subset_index(one, size)] for one in user] for user in rising])
        candidates.append(np.concatenate([rotations[..., None], i12], axis=-1))
    return np.concatenate(candidates, axis=1)
