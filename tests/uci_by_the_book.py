"""TS 38.212's UCI encoder and a list decoder, written as slowly and literally as can be."""

from functools import reduce
from math import ceil, log2

import numpy as np

from fddsim.phy.uci.tables import RELIABILITY, SUBBLOCK_PATTERN


def with_crc(bits, generator):
    work = [*bits, *[0] * (len(generator) - 1)]
    for start in range(len(bits)):
        if work[start]:
            for offset, tap in enumerate(generator):
                work[start + offset] ^= int(tap)
    return [*bits, *work[len(bits) :]]


def transform(n):
    return reduce(np.kron, [np.array([[1, 0], [1, 1]], np.float32)] * n)


def polar_block(c, e, n_pc):
    k = len(c)
    n1 = ceil(log2(e))
    n1 -= e <= 9 / 8 * 2 ** (n1 - 1) and k / e < 9 / 16
    n = max(min(n1, ceil(log2(8 * k)), 10), 5)
    size = 2**n
    j = [SUBBLOCK_PATTERN[32 * i // size] * (size // 32) + i % (size // 32) for i in range(size)]
    barred = set()
    if e < size and k / e <= 7 / 16:
        low = 3 * size / 4 - e / 2 if e >= 3 * size / 4 else 9 * size / 16 - e / 4
        barred = {*j[: size - e], *range(ceil(low))}
    elif e < size:
        barred = set(j[e:])
    active = [i for i in RELIABILITY if i < size and i not in barred][-(k + n_pc) :]
    n_wm = int(n_pc > 0 and e - k + 3 > 192)
    checks = active[: n_pc - n_wm]
    g = transform(n)
    if n_wm:
        checks.append(min(reversed(active[n_pc:]), key=lambda i: g[i].sum()))
    u, y, data = [], [0] * 5, iter(c)
    for i in range(size):
        y = y[1:] + y[:1]
        if i in checks:
            u.append(y[0])
        elif i in active:
            u.append(next(data))
            y[0] ^= u[-1]
        else:
            u.append(0)
    d = (np.array(u, np.float32) @ g).astype(int) % 2
    first = size - e if e < size and k / e <= 7 / 16 else 0
    sent = iter([int(d[j[(first + i) % size]]) for i in range(e)])
    t = next(t for t in range(e + 1) if t * (t + 1) // 2 >= e)
    rows = [[next(sent, None) for _ in range(t - i)] for i in range(t)]
    read = [rows[i][column] for column in range(t) for i in range(t - column)]
    return [bit for bit in read if bit is not None]


def polar_uci(a, e):
    blocks = [a]
    if len(a) >= 1013 or (len(a) >= 360 and e >= 1088):
        padded = [0] * (len(a) % 2) + a
        blocks = [padded[: len(padded) // 2], padded[len(padded) // 2 :]]
    generator, n_pc = ("1100001", 3) if len(a) <= 19 else ("111000100001", 0)
    coded = [polar_block(with_crc(b, generator), e // len(blocks), n_pc) for b in blocks]
    return [bit for block in coded for bit in block] + [0] * (e % len(blocks))


def input_ratio(llr, earlier):
    """The min-sum ratio of the next input, given the `earlier` ones."""
    half = len(llr) // 2
    if not half:
        return llr[0]
    upper, lower = llr[:half], llr[half:]
    if len(earlier) < half:
        return input_ratio(np.sign(upper * lower) * np.minimum(abs(upper), abs(lower)), earlier)
    left = np.array(earlier[:half]) @ (transform(int(log2(half))) if half > 1 else [[1]]) % 2
    return input_ratio(lower + (1 - 2 * left) * upper, earlier[half:])


def list_decode(llr, data_inputs, parity_inputs, paths):
    """The data bits of each surviving path, the likeliest first."""
    survivors = [(0.0, [])]
    for i in range(len(llr)):
        grown = []
        for cost, u in survivors:
            ratio = input_ratio(llr, u)
            parity = sum(u[m] for m in data_inputs if m < i and m % 5 == i % 5) % 2
            for bit in (0, 1) if i in data_inputs else (parity * (i in parity_inputs),):
                grown.append((cost + abs(ratio) * ((ratio < 0) != bit), [*u, bit]))
        survivors = sorted(grown)[:paths]
    return [[u[i] for i in data_inputs] for _, u in survivors]
