"""What configures enhanced Type II: the parameter combinations, and the basis of delays.

See TS 38.214 5.2.2.2.5, and 5.2.2.2.10 for the combinations with a Doppler basis.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from math import ceil, comb

from fddsim.base.errors import InputError
from fddsim.phy.panel import Panel
from fddsim.schemes.nr.codebook.beams import subset, subset_index

_EIGHTH, _QUARTER, _HALF = Fraction(1, 8), Fraction(1, 4), Fraction(1, 2)


@dataclass(frozen=True)
class Combination:
    """A row of a table of combinations: L, pv at ranks 1-2 and at ranks 3-4, and beta."""

    beams: int
    pv_low: Fraction
    pv_high: Fraction | None
    beta: Fraction

    @property
    def highest_rank(self) -> int:
        return 2 if self.pv_high is None else 4

    def delay_count(self, rank: int, subbands: int, r: int) -> int:
        """Mv = ceil(pv * N3 / R)."""
        pv = self.pv_high if rank > 2 and self.pv_high else self.pv_low
        return ceil(pv * subbands / r)

    def layer_budget(self, subbands: int, r: int, vectors: int) -> int:
        """K0 = ceil(beta * 2L * M1 * Q), the most non-zero coefficients of one layer."""
        return ceil(self.beta * 2 * self.beams * self.delay_count(1, subbands, r) * vectors)


@dataclass(frozen=True)
class Combinations:
    """The table of combinations in `clause` of TS 38.214. Its rows count from 1."""

    clause: str
    rows: tuple[Combination, ...]

    def default_r(self, number: int, subbands: int) -> int:
        """2 where that many PMI subbands need it and combination `number` allows it, or else 1."""
        return 2 if subbands > 19 and self.rows[number - 1].beams < 6 else 1

    def allowed(self, number: int, panel: Panel, r: int, max_rank: int) -> Combination:
        """Combination `number`, unless the clause rules it out for this configuration."""
        row = self.rows[number - 1]
        rule = f"TS 38.214 {self.clause} forbids combination {number}"
        if panel.ports == 4 and row.beams > 2:
            raise InputError(f"{rule} with 4 ports. Set combination=1 or combination=2.")
        if row.beams < 6:
            return row
        lower = f"a combination up to {sum(other.beams < 6 for other in self.rows)}"
        if panel.ports < 32:
            raise InputError(f"{rule} with fewer than 32 ports, got {panel.ports}. Use {lower}.")
        if r != 1:
            raise InputError(f"{rule} with r={r}. Set r=1, or use {lower}.")
        if max_rank > 2:
            raise InputError(
                f"{rule} where rank 3 or 4 is allowed. Keep rank and max_rank to 2, or use {lower}."
            )
        return row


RELEASE_16 = Combinations(
    "5.2.2.2.5",
    (
        Combination(2, _QUARTER, _EIGHTH, _QUARTER),
        Combination(2, _QUARTER, _EIGHTH, _HALF),
        Combination(4, _QUARTER, _EIGHTH, _QUARTER),
        Combination(4, _QUARTER, _EIGHTH, _HALF),
        Combination(4, _QUARTER, _QUARTER, 3 * _QUARTER),
        Combination(4, _HALF, _QUARTER, _HALF),
        Combination(6, _QUARTER, None, _HALF),
        Combination(6, _QUARTER, None, 3 * _QUARTER),
    ),
)

DOPPLER = Combinations(
    "5.2.2.2.10",
    (
        Combination(2, _EIGHTH, _EIGHTH / 2, _QUARTER),
        Combination(2, _QUARTER, _EIGHTH, _HALF),
        Combination(4, _QUARTER, _EIGHTH, _QUARTER),
        Combination(4, _QUARTER, _QUARTER, _QUARTER),
        Combination(4, _QUARTER, _QUARTER, _HALF),
        Combination(4, _QUARTER, _QUARTER, 3 * _QUARTER),
        Combination(4, _HALF, _QUARTER, _HALF),
        Combination(6, _QUARTER, None, _HALF),
        Combination(6, _QUARTER, None, 3 * _QUARTER),
    ),
)


@dataclass(frozen=True)
class DelayBasis:
    """A choice of `count` (Mv) delays out of `subbands` (N3), of which the first is 0.

    Above 19 subbands, all layers choose within one window of 2*Mv delays around 0. It starts at
    M_initial, which is 0 for i15 = 0 and i15 - 2*Mv otherwise.

    >>> DelayBasis(subbands=25, count=4).delays(i15=5, i16=11)
    (0, 2, 22, 24)
    """

    subbands: int
    count: int

    @cached_property
    def windows(self) -> int:
        """How many values i15 takes. It is 1 where there is no window."""
        return 2 * self.count if self.subbands > 19 else 1

    @property
    def choices(self) -> int:
        """How many values i16 takes."""
        return comb(self._span - 1, self.count - 1)

    def window(self, i15: int) -> tuple[int, ...]:
        """The delays other than 0 that i16 chooses from, in its order."""
        return _window(self.subbands, self._span, i15)

    def delays(self, i15: int, i16: int) -> tuple[int, ...]:
        """The delays n3 of one layer."""
        return _delays(self.subbands, self._span, self.count, i15, i16)

    def i16(self, i15: int, delays: Sequence[int]) -> int:
        """The inverse of `delays`."""
        return _i16(self.subbands, self._span, i15, *delays)

    @cached_property
    def _span(self) -> int:
        return self.windows if self.windows > 1 else self.subbands


@lru_cache(maxsize=256)
def _window(subbands: int, span: int, i15: int) -> tuple[int, ...]:
    below = -i15 % span
    return *range(1, span - below), *range(subbands - below, subbands)


@lru_cache(maxsize=4096)
def _delays(subbands: int, span: int, count: int, i15: int, i16: int) -> tuple[int, ...]:
    window = _window(subbands, span, i15)
    return 0, *[window[place] for place in subset(i16, len(window), count - 1)]


@lru_cache(maxsize=4096)
def _i16(subbands: int, span: int, i15: int, *delays: int) -> int:
    window = _window(subbands, span, i15)
    return subset_index([window.index(delay) for delay in delays[1:]], len(window))
