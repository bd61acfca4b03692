"""The CQI of a report that names the slots which each CQI refers to (TS 38.214 5.2.1.4.2)."""

from itertools import chain

import numpy as np
from bitarray import bitarray

from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.codebook import Codebook
from fddsim.ue.quality import Quality
from fddsim.ue.rank_search import Candidate


def score_in_time(
    codebook: Codebook,
    quality: Quality,
    candidate: Candidate,
    seen: tuple[Int, Complex, Complex | None],
    offset_db: Real,
) -> tuple[Real, list[bitarray]]:
    """The candidate's SINR over its intervals, and its first CQI. A second goes into its reports.

    `seen` is the UEs, their channel and their second look as `Quality.sinr` takes them, with the
    intervals followed by the codebook's `cqi_slots`. A CQI of two slots serves both at one MCS.
    """
    ues, channel, check = seen
    intervals = [slot // codebook.interval_slots for slot in chain(*codebook.cqi_slots)]
    estimates = candidate.estimates[:, [*range(codebook.intervals), *intervals]]
    sinr = quality.sinr(ues, estimates, channel, check)
    by_moment = sinr.reshape(*sinr.shape[:2], estimates.shape[1], -1)
    ends = np.cumsum([codebook.intervals, *map(len, codebook.cqi_slots)])[:-1]
    overall, first, *later = (
        np.ascontiguousarray(part).reshape(*sinr.shape[:2], -1)
        for part in np.split(by_moment, ends, axis=2)
    )
    if (fields := codebook.second_cqi) is not None:
        seconds = quality.cqi(later[0], offset_db, fields.format)
        for report, bits in zip(candidate.reports, seconds, strict=True):
            report.update(fields.values(bits))
    return overall, quality.cqi(first, offset_db)
