"""Find `precision.WIDENING`: the least, in halves, at which a precision's intervals cover 95%.

Each seed's gain is Gaussian. The study starts from the fewest seeds allowed, which is the worst
case, and asks for precisions that would need 2 to 100 seeds if the spread were known. The standard
error of each coverage is 0.11 points. It takes about two minutes.
"""

import numpy as np
from scipy.special import stdtrit

from fddsim.sweeps import precision
from fddsim.sweeps.analysis import FEWEST_SEEDS

STUDIES, MOST_SEEDS = 40_000, 100
NEEDED = (2, 5, 10, 15, 20, 30, 50, 100)


def coverage(gains: np.ndarray, points: float) -> tuple[float, float]:
    """The share of studies, of `gains` [study, seed], that cover 0, and their mean seeds."""
    counts = np.arange(2, MOST_SEEDS + 1)
    means = gains.cumsum(axis=1)[:, 1:] / counts
    variances = ((gains**2).cumsum(axis=1)[:, 1:] - counts * means**2) / (counts - 1)
    factors = stdtrit(counts - 1, 0.975) * [precision.widening(count) for count in counts]
    widths = factors * np.sqrt(variances / counts)
    covered, used = 0, 0
    for mean, width in zip(means, widths, strict=True):
        seeds = FEWEST_SEEDS
        while (more := precision.next_count(seeds, width[seeds - 2], points, MOST_SEEDS)) > seeds:
            seeds = more
        covered, used = covered + (abs(mean[seeds - 2]) <= width[seeds - 2]), used + seeds
    return covered / len(gains), used / len(gains)


def main() -> None:
    gains = np.random.default_rng(1).standard_normal((STUDIES, MOST_SEEDS))
    print("Coverage (mean seeds) where a known spread would need", *NEEDED, "seeds")
    for widening in np.arange(0, 6, 0.5):
        precision.WIDENING = widening
        precision.reach.cache_clear()
        found = [coverage(gains, 1.96 / np.sqrt(needed)) for needed in NEEDED]
        print(f"{widening}:", *(f"{share:.1%} ({seeds:.0f})" for share, seeds in found), flush=True)
        if min(share for share, _ in found) >= 0.95:
            break


if __name__ == "__main__":
    main()
