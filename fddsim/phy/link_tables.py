"""NR's CQI and MCS tables, and the link model: from a block's SINRs to its chance of error."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import ClassVar

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.ldpc import BLOCK_BITS, CODES
from fddsim.phy.transport_block import code_blocks
from fddsim.phy.vectors import Real, Records

TENTH_QUANTILE = NormalDist().inv_cdf(0.9)
_HUNDREDTH_QUANTILE = NormalDist().inv_cdf(0.99)
_LEAST_SINR = 1e-10

MCS = np.dtype(
    [
        ("order", np.int64),
        ("rate", float),
        ("beta", float),
        ("threshold", float),  # The SINR for 10% errors in the largest code block, linear.
        ("tenth_db", float, 3),  # The same at each of BLOCK_BITS.
        ("spread_db", float, 3),  # The standard deviation of the SINR at which a block fails.
    ]
)
"""One row of an MCS table, with the receiver's loss in its thresholds."""

# Code rates times 1024, by modulation order: TS 38.214 Tables 5.2.2.1-2, -3 and 5.1.3.1-1, -2.
_Rates = dict[int, tuple[float, ...]]
_CQI: dict[int, _Rates] = {
    1: {2: (78, 120, 193, 308, 449, 602), 4: (378, 490, 616), 6: (466, 567, 666, 772, 873, 948)},
    2: {
        2: (78, 193, 449),
        4: (378, 490, 616),
        6: (466, 567, 666, 772, 873),
        8: (711, 797, 885, 948),
    },
}
_MCS: dict[int, _Rates] = {
    1: {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
}


@dataclass(frozen=True)
class LinkModel:
    """CQI and MCS table `number`, for a receiver `receiver_loss_db` worse than an ideal one.

    Table 1 goes up to 64QAM, and 2 up to 256QAM.
    """

    number: int = 2
    receiver_loss_db: float = 0.0

    least_cqi: ClassVar[int] = 1
    """The lowest CQI at which a UE can be served. CQI 0 means that no MCS would get through."""

    @cached_property
    def mcs(self) -> Records:
        """[MCS] records."""
        return np.array([self._row(*entry) for entry in _entries(_MCS[self.number])], MCS)

    @cached_property
    def top_rate(self) -> float:
        """The most bits that one symbol carries."""
        return float(self.cqi_efficiency[-1])

    @cached_property
    def gap(self) -> float:
        """The factor on the SINR for which log2(1 + SINR / gap) follows the table on average."""
        capacity = 2 ** (self.mcs["order"] * self.mcs["rate"]) - 1
        return float(np.exp(np.log(self.mcs["threshold"] / capacity).mean()))

    def rate(self, sinr: Real) -> Real:
        """The bits that a symbol carries at `sinr`, as a smooth curve through the table."""
        rates: Real = np.minimum(np.log2(1 + sinr / self.gap), self.top_rate)
        return rates

    @cached_property
    def cqi_efficiency(self) -> Real:
        """[CQI - 1]: the data bits per symbol."""
        return np.array([order * rate / 1024 for order, rate in _entries(_CQI[self.number])])

    @cached_property
    def cqi_sinr(self) -> Real:
        """[CQI]: the SINR at which that entry's largest code block is lost one time in ten.

        CQI 1 lies below every MCS, and is put as far from capacity as CQI 2. CQI 0 means out of
        range, and is taken to be 3 dB lower still.
        """
        known = [self._row(*entry)[3] for entry in _entries(_CQI[self.number])[1:]]
        first, second = 2 ** self.cqi_efficiency[:2] - 1
        return np.array([known[0] * first / second / 2, known[0] * first / second, *known])

    def _row(self, order: int, rate: float) -> tuple[int, float, float, float, Real, Real]:
        code = CODES[order, rate]
        tenth = np.add(code.tenth_db, self.receiver_loss_db)
        spread = np.subtract(code.hundredth_db, code.tenth_db)
        spread /= _HUNDREDTH_QUANTILE - TENTH_QUANTILE
        return order, rate / 1024, code.beta, 10 ** (tenth[-1] / 10), tenth, spread


class ShannonLink(LinkModel):
    """A link on which a symbol carries log2(1 + SINR) bits. Only the CQI table is used."""

    least_cqi = 0
    mcs = np.zeros(0, MCS)
    top_rate = math.inf
    gap = 1.0


def _entries(table: _Rates) -> list[tuple[int, float]]:
    return [(order, rate) for order, rates in table.items() for rate in rates]


@compiled
def decibels(ratio: float) -> float:
    """10 lg `ratio`, and -100 for nothing."""
    return 10 * math.log10(max(ratio, _LEAST_SINR))


@compiled
def eesm(sinr: Real, beta: float) -> float:
    """The exponential effective SINR, -beta ln mean exp(-`sinr` / beta)."""
    least, total = sinr[0], 0.0
    for one in sinr:
        least = min(least, one)
    for one in sinr:
        total += math.exp((least - one) / beta)
    return float(least - beta * math.log(total / len(sinr)))


@compiled
def supported_mcs(sinr: Real, table: Records, margin: float) -> tuple[int, float]:
    """The highest MCS that a codeword's `sinr` passes by the factor `margin`, and its flat SINR.

    It is 0 if none does. With an empty `table`, the flat SINR is the one of equal capacity.
    """
    total = 0.0
    if len(table) == 0:
        for one in sinr:
            total += math.log(1 + one)
        return 0, math.exp(total / len(sinr)) - 1
    for one in sinr:
        total += one
    # The effective SINR is at most the mean, and falls with beta, so each try bounds the next.
    index, effective = len(table) - 1, total / len(sinr)
    while True:
        while index > 0 and effective < table[index]["threshold"] * margin:
            index -= 1
        effective = eesm(sinr, table[index]["beta"]) if len(sinr) > 1 else effective
        if index == 0 or effective >= table[index]["threshold"] * margin:
            return index, effective


@compiled
def block_error(mcs: np.void, size: int, sinr: float) -> float:
    """The chance that a transport block of `size` bits fails at the effective `sinr`.

    Each code block fails along a normal curve through the measured 10% and 1% points, which are
    interpolated in 1 / sqrt(bits).
    """
    count, bits = code_blocks(size, mcs["rate"])
    low = 0 if bits < BLOCK_BITS[1] else 1
    larger = 3840 if low and mcs["rate"] <= 0.25 else BLOCK_BITS[low + 1]
    start = 1 / math.sqrt(BLOCK_BITS[low])
    along = (1 / math.sqrt(bits) - start) / (1 / math.sqrt(larger) - start)
    tenth = mcs["tenth_db"][low] * (1 - along) + mcs["tenth_db"][low + 1] * along
    spread = mcs["spread_db"][low] * (1 - along) + mcs["spread_db"][low + 1] * along
    score = (decibels(sinr) - tenth) / spread + TENTH_QUANTILE
    return float(1 - (1 - 0.5 * math.erfc(score / math.sqrt(2))) ** float(count))
