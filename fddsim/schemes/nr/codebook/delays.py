"""The frequency basis of enhanced Type II: which delays i15 and i16 name (TS 38.214 5.2.2.2.5)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import comb

from fddsim.schemes.nr.codebook.subsets import subset, subset_index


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

    @property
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
        window = self.window(i15)
        return 0, *[window[place] for place in subset(i16, len(window), self.count - 1)]

    def i16(self, i15: int, delays: Sequence[int]) -> int:
        """The inverse of `delays`."""
        window = self.window(i15)
        return subset_index([window.index(delay) for delay in delays[1:]], len(window))

    @property
    def _span(self) -> int:
        return self.windows if self.windows > 1 else self.subbands


@lru_cache(maxsize=256)
def _window(subbands: int, span: int, i15: int) -> tuple[int, ...]:
    below = -i15 % span
    return *range(1, span - below), *range(subbands - below, subbands)
