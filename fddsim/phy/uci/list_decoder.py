"""Successive-cancellation list decoding of a polar code, with min-sum updates.

The decoder walks the code's tree from left to right, for all paths at once. A node of 2^level
inputs has one log-likelihood ratio for each of its coded bits. Paths are never copied: a finished
node notes which earlier path each survivor continues, and its parent reads through that note.
"""

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Bits, Int, Real

FROZEN, DATA, PARITY = 0, 1, 2
"""What an input holds: a zero, a bit of the block, or a parity check of earlier such bits."""


def tree_leaves(kinds: Bits) -> Int:
    """The level of each leaf in turn. A node whose inputs are all frozen is one leaf."""
    levels = np.zeros(len(kinds), np.int64)
    for level in range(1, len(kinds).bit_length()):
        levels += np.repeat((kinds.reshape(-1, 1 << level) == FROZEN).all(axis=1), 1 << level)
    leaves: Int = levels[np.arange(len(kinds)) % (1 << levels) == 0]
    return leaves


def list_decode(llr: Real, kinds: Bits, leaves: Int, data_bits: int, paths: int) -> Bits:
    """The data bits [path, `data_bits`] of the surviving paths, the likeliest first.

    `llr` [N] favours 0 where it is positive, and `leaves` is `tree_leaves(kinds)`.
    """
    length = len(llr)
    # The arrays are made here, because allocations are slow to compile.
    ratios = np.empty((2 * length, paths), np.float32)
    ratios[length:] = llr[:, None]
    costs = np.full((2, paths), np.inf)
    costs[0, 0] = 0
    sums = np.empty((length + 1, paths), np.uint8)
    origins = np.zeros((length.bit_length() + 3, paths), np.uint8)
    decisions = np.empty((2, data_bits, paths), np.uint8)
    blocks = np.empty((paths, data_bits), np.uint8)
    _search(ratios, ratios.ravel(), kinds, leaves, costs, sums, origins, decisions, blocks)
    order = np.argsort(costs[0], kind="stable")
    survivors: Bits = blocks[order[costs[0, order] < np.inf]]
    return survivors


@compiled
def _search(
    ratios: Real,
    flat: Real,
    kinds: Bits,
    leaves: Int,
    costs: Real,
    sums: Bits,
    origins: Bits,
    decisions: Bits,
    blocks: Bits,
) -> None:
    """Fill `blocks` [path, bit] and their costs, `costs[0]`.

    Rows n to 2n of `ratios` [2N, path] belong to the current node of n inputs, and `flat` is the
    same memory. `sums` [N, path] holds the coded bits of the finished nodes. Row `level` of
    `origins` gives the path that each survivor of that level's last left child was before it.
    `decisions` holds each data bit's value, and the path that it continued. The last rows of
    `costs`, `sums` and `origins` are working space.
    """
    length, paths = len(kinds), len(blocks)
    cost, flipped_cost, spare = costs[0], costs[1], sums[length]
    origin, checks = origins[-1], origins[-2]
    start, decided, level = 0, 0, len(origins) - 4
    for leaf in leaves:
        size = 1 << level
        if start > 0:  # A right child, given the bits of its left sibling.
            for path in range(paths):
                before = origins[level, path]
                for i in range(size):
                    upper, lower = ratios[2 * size + i, before], ratios[3 * size + i, before]
                    sign = np.float32(1 - 2 * np.int32(sums[start - size + i, path]))
                    ratios[size + i, path] = lower + sign * upper
        while level > leaf:  # Left children, down to the leaf.
            level, size = level - 1, size >> 1
            count = size * paths
            child, uppers, lowers = flat[count:], flat[2 * count :], flat[3 * count :]
            for i in range(count):
                upper, lower = uppers[i], lowers[i]
                least = abs(upper) if abs(upper) < abs(lower) else abs(lower)
                child[i] = -least if (upper < 0) != (lower < 0) else least

        kind, phase = kinds[start], start % 5
        for path in range(paths):
            origin[path] = path
        if kind == DATA:
            for path in range(paths):
                sums[start, path] = ratios[1, path] < 0
                flipped_cost[path] = cost[path] + abs(ratios[1, path])
            while True:  # The best path with its bit flipped replaces the worst path, if better.
                best, worst = 0, 0
                for path in range(paths):
                    best = path if flipped_cost[path] < flipped_cost[best] else best
                    worst = path if cost[path] > cost[worst] else worst
                if flipped_cost[best] >= cost[worst]:
                    break
                origin[worst], checks[worst], cost[worst] = best, checks[best], flipped_cost[best]
                sums[start, worst] = 1 - sums[start, best]
                flipped_cost[best] = flipped_cost[worst] = np.inf
            for path in range(paths):
                checks[path] ^= sums[start, path] << phase
                decisions[0, decided, path] = sums[start, path]
                decisions[1, decided, path] = origin[path]
            decided += 1
        else:  # Each path knows these bits, and pays for the ratios that disagree.
            for path in range(paths):
                bit = (checks[path] >> phase) & 1 if kind == PARITY else 0
                penalty = 0.0
                for i in range(size):
                    sums[start + i, path] = bit
                    against = ratios[size + i, path] * (2 * bit - 1)
                    penalty += against if against > 0 else 0.0
                cost[path] += penalty

        start += size
        while start < length and not start & size:  # A finished right child finishes its parent.
            for i in range(start - 2 * size, start - size):
                for path in range(paths):
                    spare[path] = sums[i, origin[path]]
                for path in range(paths):
                    sums[i, path] = spare[path] ^ sums[i + size, path]
            for path in range(paths):
                origin[path] = origins[level, origin[path]]
            level, size = level + 1, size << 1
        for path in range(paths):
            origins[level, path] = origin[path]

    for path in range(paths):
        earlier = path
        for i in range(decided - 1, -1, -1):
            blocks[path, i] = decisions[0, i, earlier]
            earlier = int(decisions[1, i, earlier])
