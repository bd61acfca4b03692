"""Adding seeds until a study's gains are as precise as it asks.

A sweep that stops as soon as its intervals are narrow enough tends to stop when their width is
too small by chance: Student's 95% intervals then cover as little as 90%. The shortfall falls as
1 / seeds, so the intervals are widened by a factor of that form. The rule depends on the results
alone, so a resumed sweep retraces it.
"""

import math
from functools import cache

from fddsim.offline.intervals import CONFIDENCE

WIDENING = 3.0
"""The least, in halves, that keeps 95% at any spread. tools/fit_stopping.py finds it."""


def widening(seeds: int) -> float:
    """The factor on Student's interval where the number of `seeds` followed from the results."""
    return 1 + WIDENING / seeds


def next_count(seeds: int, half_width: float, points: float, most: int) -> int:
    """How many seeds to have next, if so many `seeds` gave the widest interval `half_width`.

    It goes half of the way to the number that would give ± `points`, and at most doubles, since
    the spread of a few seeds is a poor guide.

    >>> next_count(4, 3.9, 4, 40), next_count(4, 6, 4, 40), next_count(4, 50, 4, 40)
    (4, 5, 8)
    """
    if half_width <= points:
        return seeds
    spread = half_width / reach(seeds)
    counts = range(seeds + 1, 3 * seeds)
    enough = next((count for count in counts if spread * reach(count) <= points), 3 * seeds)
    return min(math.ceil((seeds + enough) / 2), most)


@cache
def reach(seeds: int) -> float:
    """An interval's half-width, in standard deviations of one seed's result."""
    from scipy.special import stdtrit

    return float(stdtrit(seeds - 1, (1 + CONFIDENCE) / 2)) * widening(seeds) / math.sqrt(seeds)
