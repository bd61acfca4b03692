"""The combinatorial index of a subset, which names beams and delays (TS 38.214 5.2.2.2.3)."""

from collections.abc import Sequence
from functools import lru_cache
from math import comb


def subset_index(members: Sequence[int], total: int) -> int:
    """The sum of C(total - 1 - members[i], k - i) over the k rising `members` of 0..total-1.

    >>> subset_index([0, 3, 8, 13], 16)
    1608
    """
    above = [total - 1 - member for member in members]
    return sum(map(comb, above, range(len(above), 0, -1)))


@lru_cache(maxsize=4096)
def subset(index: int, total: int, size: int) -> tuple[int, ...]:
    """The inverse of `subset_index`. Index 0 is the `size` highest members.

    >>> subset(1608, 16, 4), subset(0, 16, 4)
    ((0, 3, 8, 13), (12, 13, 14, 15))
    """
    members, above = [], total - 1
    for left in range(size, 0, -1):
        while (skipped := comb(above, left)) > index:
            above -= 1
        members.append(total - 1 - above)
        index -= skipped
        above -= 1
    return tuple(members)
