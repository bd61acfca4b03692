"""What the NR encoders share: their input, their batching, and how they rank candidates.

Searches run in single precision, which is ample, on blocks of subbands (`base.lanes`). A block
axis runs over the intervals, and within each over its blocks. A tie goes to the lower index.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.base.errors import InputError
from fddsim.base.lanes import LANES, Lanes, abs2, blocks_for, splat, sqrt, where, zero_lanes
from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.nr.codebook.base import NrCodebook

TIE = 1e-6
"""Scores that differ by less than this share are equal but for single-precision rounding."""

NEGLIGIBLE = 1e-12
"""Channels are at unit norm, so a power below this is zero but for rounding."""

_BLOCKS_AT_ONCE = 2048
"""Blocks of the channel that are searched in one go. They take 256 KiB, and so stay in cache."""


class NrEncoder(Encoder):
    """Fits the columns w of a precoder to the target t, the conjugate of the channel.

    The conjugate is wanted because a user receives h^T w.
    """

    def __init__(self, codebook: NrCodebook) -> None:
        self._shape = codebook.intervals, codebook.layers, codebook.subbands, codebook.panel.ports
        self._blocks = codebook.intervals * blocks_for(codebook.subbands)

    def encode(self, channel: Complex, wideband: Sequence[Values]) -> list[Values]:
        """Each user's report, for `channel` [user, (interval,) (layer,) subband, antenna]."""
        intervals, layers, subbands, ports = self._shape
        if [n for n in channel.shape[1:] if n != 1] != [n for n in self._shape if n != 1]:
            axes = {name: n for name, n in (("interval", intervals), ("layer", layers)) if n > 1}
            raise InputError(
                f"this scheme takes one channel row per {' and '.join(axes) or 'user'}: expected "
                f"[{', '.join(['user', *axes])}, subband, antenna] of shape "
                f"{(len(channel), *axes.values(), subbands, ports)}, got {channel.shape}. "
                "Give such a channel, or set the scheme's options to match it."
            )
        rows = np.ascontiguousarray(channel, np.complex128).reshape(len(channel), *self._shape)
        step = max(1, _BLOCKS_AT_ONCE // (layers * ports * self._blocks))
        reports = []
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            target = zero_lanes(len(some), layers, ports, self._blocks, 2)
            load_targets(some, target)
            reports += self._search(target)
        return reports

    @abstractmethod
    def _search(self, target: Real, /) -> list[Values]:
        """The reports for `target`, complex lanes [user, layer, port, block]."""


@compiled
def load_targets(channel: Complex, target: Real) -> None:
    """Put the conjugate of `channel` [user, interval, layer, subband, port] into `target`.

    An entry that is not finite is left at zero, since the searches compute indices from it.
    """
    users, intervals, layers, subbands, ports = channel.shape
    blocks = target.shape[3] // intervals
    for row in range(users * intervals * layers):
        user, interval, layer = row // (intervals * layers), row // layers % intervals, row % layers
        for subband in range(subbands):
            own, out = channel[user, interval, layer, subband], target[user, layer]
            block, lane = interval * blocks + subband // LANES, subband % LANES
            for port in range(ports):
                if abs(own[port].real) + abs(own[port].imag) < math.inf:
                    out[port, block, 0, lane] = own[port].real
                    out[port, block, 1, lane] = -own[port].imag


@compiled
def project(target: Lanes, conjugate: Complex, block: int) -> tuple[Lanes, Lanes]:
    """Each polarisation of `target` [port, block] on the beam with this `conjugate` [element]."""
    first = second = splat(0j)
    for element in range(len(conjugate)):
        first += conjugate[element] * target[element, block]
        second += conjugate[element] * target[len(conjugate) + element, block]
    return first, second


@compiled
def phase_of(values: Lanes) -> Lanes:
    """`values` at unit magnitude, and 1 where they are zero."""
    power = abs2(values)
    return where(power > NEGLIGIBLE**2, values / sqrt(power), 1)


@compiled
def rank_highest(scores: Real, ranked: Int) -> None:
    """Fill `ranked` with the places of the highest of the non-negative `scores`, best first.

    The scores are rounded in place, to steps of 4 TIE of the highest.
    """
    highest = NEGLIGIBLE
    for score in scores:
        highest = score if score > highest else highest
    scale, filled = 1 / (4 * TIE * highest), 0
    for place in range(len(scores)):
        scores[place] = int(scores[place] * scale + 0.5)
        at = filled
        while at > 0 and scores[ranked[at - 1]] < scores[place]:
            if at < len(ranked):
                ranked[at] = ranked[at - 1]
            at -= 1
        if at < len(ranked):
            ranked[at] = place
        filled += filled < len(ranked)


@compiled
def keep_best(scores: Real, alive: Int, ranked: Int) -> None:
    """Move the entries of `alive` with the highest `scores` to its start, as many as `ranked`."""
    rank_highest(scores, ranked)
    for place in range(len(ranked)):
        ranked[place] = alive[ranked[place]]
    for place in range(len(ranked)):
        alive[place] = ranked[place]
