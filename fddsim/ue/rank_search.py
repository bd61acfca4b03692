"""A UE's report at each rank that it might ask for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fddsim.messages.fields import Values
from fddsim.phy.vectors import Bool, Complex, Real
from fddsim.schemes.codebook import Codebook, read_estimates
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.layered.codebook import RI, LayeredCodebook, at_rank


class Candidate(NamedTuple):
    """The reports of some users at one rank."""

    reports: list[Values]
    estimates: Complex
    """[user, interval, layer, subband, port]: what the base station would make of them."""
    possible: Bool
    """[user]: False where the wideband report has fewer layers."""


class RankSearch:
    """Searches with `encoders`, one for each rank from 1, for a `codebook` that decodes them all.

    A layered report at a lower rank is the start of the full one, so there the last serves alone.
    """

    def __init__(self, codebook: Codebook, encoders: Sequence[Encoder]) -> None:
        self.codebook = codebook
        self._encoders = encoders

    def candidates(
        self, rows: Complex, bases: Sequence[Values | None], noise: Real | None
    ) -> list[Candidate]:
        """The reports for `rows` [user, interval, layer, subband, port], at each rank from 1.

        Each builds on its user's entry of `bases`, or on a new wideband report where that is None.
        `noise` [user, layer] is the share of each layer's power that is noise.
        """
        ranks = range(1, self.codebook.layers + 1)
        if not isinstance(self.codebook, LayeredCodebook):
            found = [self._search(rank, rows, bases, noise) for rank in ranks]
            return [Candidate(*one, np.ones(len(rows), bool)) for one in found]
        reports, estimates = self._search(ranks[-1], rows, bases, noise)
        highest = np.array([report[RI] + 1 for report in reports])
        return [
            Candidate(
                [at_rank(r, rank, base is None) for r, base in zip(reports, bases, strict=True)],
                estimates[:, :, :rank],
                rank <= highest,
            )
            for rank in ranks
        ]

    def _search(
        self, rank: int, rows: Complex, bases: Sequence[Values | None], noise: Real | None
    ) -> tuple[list[Values], Complex]:
        encoder, channel = self._encoders[rank - 1], rows[:, :, :rank]
        leading = (size for size in channel.shape[1:3] if size > 1)
        prepared = encoder.prepare(channel.reshape(len(rows), *leading, *rows.shape[3:]))
        wideband = [base or {} for base in bases]
        if new := [row for row, base in enumerate(bases) if base is None]:
            made = encoder.encode_wideband(prepared if len(new) == len(rows) else prepared[new])
            for row, values in zip(new, made, strict=True):
                wideband[row] = values
        own = encoder.encode_measured(
            prepared, wideband, None if noise is None else noise[:, :rank]
        )
        reports = [first | second for first, second in zip(wideband, own, strict=True)]
        return reports, read_estimates(self.codebook, reports)[:, :, :rank]
