"""The sets of beams that the Type II encoders go on to try."""

from typing import NamedTuple

import numpy as np

from fddsim.phy.vectors import Complex, Int, Real, hermitian
from fddsim.schemes.nr.codebook.beams import BeamSelection
from fddsim.schemes.nr.encoder.base import inverse, leaders

_SPREAD_LOSS = 0.1
"""The share of the power that is reckoned lost when it is spread thinly over the beams."""


class Candidates(NamedTuple):
    """`rotations` [user, candidate] with their rising `beams` [user, candidate, L]."""

    rotations: Int
    beams: Int


class Shortlist:
    """Ranks sets of L orthogonal beams by the power that they capture.

    Each rotation offers its L strongest beams, and the same with the weakest of them swapped for
    the next. Of two sets that capture the same, the one that gathers it in fewer beams quantises
    better. That is only an estimate, so several sets are kept.
    """

    def __init__(self, selection: BeamSelection) -> None:
        self._bases = selection.bases.astype(np.complex64)
        count = selection.count
        # A beam's power depends on the covariance only through its sums at each lag of the array.
        column, row = np.divmod(np.arange(self._bases.shape[-1]), selection.grid.n2)
        spot = 2 * selection.grid.n2 * column + row
        lags = np.subtract.outer(spot, spot).ravel()
        self._by_lag = lags.argsort(kind="stable")[np.count_nonzero(lags < 0) :]
        self._starts = np.unique(lags[self._by_lag], return_index=True)[1]
        first, second = np.divmod(self._by_lag[self._starts], len(spot))
        beams = self._bases.reshape(-1, len(spot))
        weights = beams[:, first].conj() * beams[:, second] * np.float32(1 + (first != second))
        self._weights = np.ascontiguousarray(weights).view(np.float32).T.copy()
        swaps = range(count - 1, min(count + 1, selection.bases.shape[1]))
        self._places = np.array([[*range(count - 1), last] for last in swaps])

    def powers(self, target: Complex) -> Real:
        """[user, rotation, beam]: the power of `target` [user, layer, subband, port] on each."""
        users, (rotations, size, _) = len(target), self._bases.shape
        rows = target.reshape(users, -1, size)
        covariance = (hermitian(rows) @ rows).reshape(users, 1, -1)
        sums = np.add.reduceat(covariance.take(self._by_lag, axis=-1), self._starts, axis=-1)
        powers: Real = sums.view(np.float32) @ self._weights
        return powers.reshape(users, rotations, size)

    def candidates(self, target: Complex, count: int) -> Candidates:
        """The best `count` sets, or all there are, for `target` [user, layer, subband, port]."""
        users, powers = len(target), self.powers(target)
        sets = leaders(powers, self._places.max() + 1)[..., self._places]
        held = np.take_along_axis(powers[:, :, None], sets, axis=-1)
        captured = held.sum(axis=-1)
        spread = captured - np.vecdot(held, held) * inverse(captured)
        chosen = leaders((captured - _SPREAD_LOSS * spread).reshape(users, -1), count)
        rotation, swap = np.divmod(chosen, len(self._places))
        return Candidates(rotation, np.sort(sets[np.arange(users)[:, None], rotation, swap]))

    def project(self, target: Complex, candidates: Candidates) -> Complex:
        """The coefficients [user, candidate, layer, 2L, subband] of `target` on each set."""
        users, layers, subbands, _ = target.shape
        beams = self._bases[candidates.rotations[..., None], candidates.beams].conj()
        halves = target.swapaxes(2, 3).reshape(users, 1, 2 * layers, -1, subbands)
        projected: Complex = beams[:, :, None] @ np.ascontiguousarray(halves)
        return projected.reshape(users, beams.shape[1], layers, -1, subbands)
