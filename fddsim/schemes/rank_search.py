"""The UE's half of a codec: a scheme's reports at each rank, from channels with fixed axes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.codec import Codec
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.layered.codebook import RI, LayeredCodebook, at_rank


class RankCandidate(NamedTuple):
    """The reports of some UEs at one rank."""

    rank: int
    rows: Int
    """The UEs that may report this rank, as rows of the batch that was searched."""
    reports: list[Values]
    estimates: Complex
    """[row, interval, layer, subband, port]: the precoders that RI and CQI assume."""


class RankSearch:
    """Searches with `encoders`, one for each rank that the scheme has, for one `codec`."""

    def __init__(self, codec: Codec, encoders: dict[int, Encoder]) -> None:
        self.codec = codec
        self._encoders = encoders
        self._nested = isinstance(codec.codebook, LayeredCodebook)

    def candidates(
        self, channel: Complex, bases: Sequence[Values | None], noise: Real | None, max_rank: Int
    ) -> list[RankCandidate]:
        """The reports for `channel` [ue, interval, layer, subband, port], up to `max_rank` [ue].

        Each builds on its UE's entry of `bases`, or on a new wideband report where that is None.
        `noise` [ue, layer] is the share of each layer's power that is noise.
        """
        max_rank = np.maximum(max_rank, min(self._encoders))
        found = []
        for rank in self._encoders:
            # A layered report at a lower rank is the start of a higher one: one search serves all.
            rows = np.flatnonzero(max_rank == rank if self._nested else max_rank >= rank)
            if len(rows):
                candidate = self._search(rank, rows, channel, bases, noise)
                found += _leading_layers(candidate, bases) if self._nested else [candidate]
        return found

    def _search(
        self,
        rank: int,
        rows: Int,
        channel: Complex,
        bases: Sequence[Values | None],
        noise: Real | None,
    ) -> RankCandidate:
        encoder, channel = self._encoders[rank], channel[rows, :, :rank]
        # An Encoder takes no axis of size 1 for intervals or layers.
        leading = (size for size in channel.shape[1:3] if size > 1)
        prepared = encoder.prepare(channel.reshape(len(rows), *leading, *channel.shape[3:]))
        own_bases = [bases[row] for row in rows.tolist()]
        wideband = [basis or {} for basis in own_bases]
        if new := [index for index, basis in enumerate(own_bases) if basis is None]:
            made = encoder.encode_wideband(prepared if len(new) == len(rows) else prepared[new])
            for index, values in zip(new, made, strict=True):
                wideband[index] = values
        own_noise = None if noise is None else noise[rows, :rank]
        own = encoder.encode_measured(prepared, wideband, own_noise)
        reports = [first | second for first, second in zip(wideband, own, strict=True)]
        return RankCandidate(rank, rows, reports, self.codec.assumed(reports, channel))


def _leading_layers(whole: RankCandidate, bases: Sequence[Values | None]) -> list[RankCandidate]:
    """A layered report at each rank that it holds. Its wideband report may have limited that."""
    held = np.array([report[RI] + 1 for report in whole.reports])
    candidates = []
    for rank in range(1, held.max() + 1):
        kept = np.flatnonzero(held >= rank)
        rows = whole.rows[kept]
        reports = [
            at_rank(whole.reports[index], rank, wideband=bases[row] is None)
            for index, row in zip(kept.tolist(), rows.tolist(), strict=True)
        ]
        candidates.append(RankCandidate(rank, rows, reports, whole.estimates[kept, :, :rank]))
    return candidates
