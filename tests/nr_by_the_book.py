"""Random NR reports with their precoders, worked out from TS 38.214 and TS 38.212 alone.

Nothing here imports fddsim. Each function draws what a report means, and then writes its bits and
its precoder from the specification's formulas, one index at a time.
"""

from fractions import Fraction
from itertools import combinations, product
from math import ceil, comb, log2
from typing import NamedTuple

import numpy as np


class Report(NamedTuple):
    sections: list[str]
    """Part 1 without its CQI, then each level of part 2, as bits."""
    precoder: np.ndarray
    """[interval, subband, port, layer]"""
    k0: int | None = None


def field(value, count):
    """`value`, one of `count`, in ceil(log2(count)) bits."""
    assert 0 <= value < count
    return format(int(value), f"0{ceil(log2(count))}b") if count > 1 else ""


def turn(share):
    return np.exp(2j * np.pi * share)


def beam(n1, n2, m1, m2):
    o2 = 4 if n2 > 1 else 1
    return np.array(
        [turn(a * m1 / (4 * n1) + b * m2 / (o2 * n2)) for a in range(n1) for b in range(n2)]
    )


def draw_subset(rng, total, size):
    """A rising subset and its combinatorial index field (5.2.2.2.3)."""
    members = sorted(rng.choice(total, size, replace=False).tolist())
    index = sum(comb(total - 1 - member, size - i) for i, member in enumerate(members))
    return members, field(index, comb(total, size))


# Type I (5.2.2.2.1 and 1a)

OFFSETS_OF_RANKS_3_AND_4 = {
    (2, 1): [(1, 0)],
    (4, 1): [(1, 0), (2, 0), (3, 0)],
    (6, 1): [(1, 0), (2, 0), (3, 0), (4, 0)],
    (2, 2): [(1, 0), (0, 1), (1, 1)],
    (3, 2): [(1, 0), (0, 1), (1, 1), (2, 0)],
}


def type1_columns(rank, beams, phi):
    """Each column as its beam and the factor on its second polarisation (Tables -5 to -12)."""
    a, b, c, d = [*beams, None, None, None][:4]
    return {
        1: [(a, phi)],
        2: [(a, phi), (b, -phi)],
        3: [(a, phi), (b, phi), (a, -phi)],
        4: [(a, phi), (b, phi), (a, -phi), (b, -phi)],
        5: [(a, phi), (a, -phi), (b, 1), (b, -1), (c, 1)],
        6: [(a, phi), (a, -phi), (b, phi), (b, -phi), (c, 1), (c, -1)],
        7: [(a, phi), (a, -phi), (b, phi), (c, 1), (c, -1), (d, 1), (d, -1)],
        8: [(a, phi), (a, -phi), (b, phi), (b, -phi), (c, 1), (c, -1), (d, 1), (d, -1)],
    }[rank]


def type1_report(max_rank, rank, x1, subbands):
    """`subbands` holds each one's X2 and columns."""
    x2 = [bits for bits, _ in subbands]
    w = np.array([[np.concatenate([v, z * v]) for v, z in columns] for _, columns in subbands])
    sections = [field(rank - 1, max_rank), x1, "".join(x2[::2]), "".join(x2[1::2])]
    return Report(sections, w.swapaxes(1, 2)[None] / np.sqrt(w[0].size))


def type1_offsets(n1, n2, rank):
    """For each i13, the further beams' distances from the first, in orthogonal steps."""
    if rank == 1 or n1 == 1:
        return [[(0, 0)]]
    if rank == 2:
        if n2 == 1:
            return [[(step, 0)] for step in ((0, 1) if n1 == 2 else (0, 1, 2, 3))]
        return [[(0, 0)], [(1, 0)], [(0, 1)], [(1, 1) if n1 == n2 else (2, 0)]]
    if rank <= 4:
        return [[offset] for offset in OFFSETS_OF_RANKS_3_AND_4[n1, n2]]
    if n2 == 1:
        return [[(1, 0), (2, 0), (3, 0)]]
    return [[(1, 0), (1, 1)] if rank <= 6 else [(1, 0), (0, 1), (1, 1)]]


def type1(rng, n1, n2, mode, rank, max_rank, subbands, i13):
    """On up to 32 ports. `i13` is taken modulo its range."""
    count1, count2 = (4 * n if n > 1 else 1 for n in (n1, n2))
    grouped, halves = mode == 2 and rank <= 2 and n1 > 1, rank in (3, 4) and n1 * n2 >= 8
    if grouped or halves or (rank >= 7 and (n1, n2) == (4, 1)):
        count1 //= 2
    if n2 > 1 and (grouped or (rank >= 7 and n1 > 2 and n2 == 2)):
        count2 //= 2
    i11, i12 = rng.integers(count1), rng.integers(count2)
    choices = 4 if halves else len(type1_offsets(n1, n2, rank))
    i13, phases, drawn = i13 % choices, 4 if rank == 1 else 2, []
    for t in range(subbands):
        n, g = rng.integers(phases), (t + i13) % 4 if grouped else 0
        m1, m2 = i11, i12
        if grouped:
            m1, m2 = (2 * i11 + g % 2, 2 * i12 + g // 2) if n2 > 1 else (2 * i11 + g, 0)
        if halves:
            u = beam(n1, n2, 2 * i11, i12)[: n1 * n2 // 2]
            beams = [np.concatenate([u, sign * turn(i13 / 8) * u]) for sign in (1, -1)]
        else:
            offsets = [(0, 0), *type1_offsets(n1, n2, rank)[i13]]
            beams = [beam(n1, n2, m1 + 4 * a, m2 + 4 * b) for a, b in offsets]
        i2 = field(g * phases + n, phases * (4 if grouped else 1))
        drawn.append((i2, type1_columns(rank, beams, 1j**n)))
    x1 = field(i11, count1) + field(i12, count2) + field(i13, choices)
    return type1_report(max_rank, rank, x1, drawn)


def type1_mode_a(rng, n1, n2, rank, max_rank, subbands, i13):
    def orthogonal(one, other):
        return any(a != b and (a - b) % 4 == 0 for a, b in zip(one, other, strict=True))

    i11, i12 = rng.integers(4 * n1), rng.integers(4 * n2)
    x1, places = field(i11, 4 * n1) + field(i12, 4 * n2), [(i11, i12)]
    if 2 <= rank <= 4:
        steps = [(0, 0), (1, 0), (0, 1), (2, 0)] if rank == 2 else [(1, 0), (0, 1), (1, 1), (2, 0)]
        x1 += field(i13, 4)
        places.append((i11 + 4 * steps[i13][0], i12 + 4 * steps[i13][1]))
    elif rank > 4:
        counts = (4 * n1, n2) if i13 % 2 else (n1, 4 * n2)
        while len(places) == 1 or not all(orthogonal(*two) for two in combinations(places, 2)):
            pairs = rng.integers(counts, size=(2 if rank <= 6 else 3, 2))
            places[1:] = [
                (a, 4 * b + i12 % 4) if i13 % 2 else (4 * a + i11 % 4, b) for a, b in pairs
            ]
        x1 += field(i13 % 2, 2) + "".join(
            field(a, counts[0]) + field(b, counts[1]) for a, b in pairs
        )
    beams, phases = [beam(n1, n2, *place) for place in places], 4 if rank == 1 else 2
    turns = rng.integers(phases, size=subbands)
    drawn = [(field(n, phases), type1_columns(rank, beams, 1j**n)) for n in turns]
    return type1_report(max_rank, rank, x1, drawn)


def type1_mode_b(rng, n1, n2, rank, max_rank, subbands, unused):
    q1, q2 = rng.integers(4, size=2)
    if rank <= 4:
        numbers = rng.integers(n1 * n2, size=rank)
        i12, alone = "".join(field(n1 * n2 - 1 - e, n1 * n2) for e in numbers), range(1, 5)
    else:
        numbers, i12 = draw_subset(rng, n1 * n2, 3 if rank <= 6 else 4)
        alone = {5: [3], 7: [2]}.get(rank, [])
    drawn = []
    for _ in range(subbands):
        x2, columns = "", []
        for g, e in enumerate(numbers, 1):
            v, count = beam(n1, n2, 4 * (e % n1) + q1, 4 * (e // n1) + q2), 4 if g in alone else 2
            i2 = rng.integers(count)
            x2 += field(i2, count)
            columns += [(v, 1j**i2)] if g in alone else [(v, 1j**i2), (v, -(1j**i2))]
        drawn.append((x2, columns))
    return type1_report(max_rank, rank, field(4 * q1 + q2, 16) + i12, drawn)


# Type II (5.2.2.2.3)


def draw_beams(rng, n1, n2, count):
    """Orthogonal beams [L, element], and the fields i11 and i12."""
    o2 = 4 if n2 > 1 else 1
    q1, q2 = rng.integers(4), rng.integers(o2)
    members, i12 = draw_subset(rng, n1 * n2, count)
    beams = [beam(n1, n2, 4 * (s % n1) + q1, o2 * (s // n1) + q2) for s in members]
    return np.array(beams), field(q1 * o2 + q2, 4 * o2) + i12


def combine(x, beams):
    """W [interval, subband, port, layer] from coefficients [interval, subband, layer, 2L]."""
    w = np.concatenate([x[..., : len(beams)] @ beams, x[..., len(beams) :] @ beams], axis=-1)
    scale = np.sqrt(
        x.shape[2] * np.sum(abs(beams[0]) ** 2) * np.sum(abs(x) ** 2, -1, keepdims=True)
    )
    return (w / np.where(scale > 1e-9, scale, np.inf)).swapaxes(2, 3)


def type2(rng, n1, n2, count, psk, subband_amplitude, rank, subbands):
    """With ranks 1 and 2 allowed."""
    size, (beams, x1) = 2 * count, draw_beams(rng, n1, n2, count)
    part1, x = field(rank - 1, 2), np.zeros((1, subbands, rank, size), complex)
    i21, i22 = [""] * subbands, [""] * subbands
    for layer in range(rank):
        strongest, k1 = rng.integers(size), rng.integers(8, size=size)
        others = [i for i in range(size) if i != strongest]
        sent = [i for i in others if k1[i]]
        fine = sorted(sent, key=lambda i: (-k1[i], i))[: (6 if count == 4 else 4) - 1]
        part1 += field(len(sent), size)
        x1 += field(strongest, size) + "".join(field(k1[i], 8) for i in others)
        x[0, :, layer, strongest] = 1
        for t, i in product(range(subbands), sent):
            alphabet = 4 if subband_amplitude and i not in fine else psk
            c, k2 = rng.integers(alphabet), 1
            i21[t] += field(c, alphabet)
            if subband_amplitude and i in fine:
                k2 = rng.integers(2)
                i22[t] += field(k2, 2)
            x[0, t, layer, i] = np.sqrt(2.0 ** (k1[i] - 7) * 2.0 ** (k2 - 1)) * turn(c / alphabet)
    x2 = [phases + amplitudes for phases, amplitudes in zip(i21, i22, strict=True)]
    part1 += field(0, size) * (2 - rank)
    return Report([part1, x1, "".join(x2[::2]), "".join(x2[1::2])], combine(x, beams))


# Enhanced Type II, its Doppler codebook and port selection (5.2.2.2.5, 10, 6 and 7)


def table(*rows):
    """Combinations by number, from a table's rows. None stands for a dash."""
    columns = zip(*(row.split() for row in rows), strict=True)
    return {n: [None if x == "-" else Fraction(x) for x in c] for n, c in enumerate(columns, 1)}


RELEASE_16 = table(  # L, pv at ranks 1 and 2, pv at ranks 3 and 4, beta
    "2   2   4   4   4   4   6   6",
    "1/4 1/4 1/4 1/4 1/4 1/2 1/4 1/4",
    "1/8 1/8 1/8 1/8 1/4 1/4 -   -",
    "1/4 1/2 1/4 1/2 3/4 1/2 1/2 3/4",
)
DOPPLER = table(
    "2    2   4   4   4   4   4   6   6",
    "1/8  1/4 1/4 1/4 1/4 1/4 1/2 1/4 1/4",
    "1/16 1/8 1/8 1/4 1/4 1/4 1/4 -   -",
    "1/4  1/2 1/4 1/4 1/2 3/4 1/2 1/2 3/4",
)
RELEASE_17 = table(  # M, alpha, beta
    "1   1   1   1 2   2   2   2",
    "3/4 1   1   1 1/2 3/4 1   1",
    "1/2 1/2 3/4 1 1/2 1/2 1/2 3/4",
)


class Layers:
    """Each layer's non-zero coefficients, at places (tau, f, i) of a grid of this `shape`."""

    def __init__(self, rng, rank, k0, shape, peak_delays, full):
        self.rank, self.k0, self.shape = rank, k0, shape
        places, left = list(np.ndindex(shape)), k0 * min(rank, 2)
        self.strongest, self.k1, self.sent = [], rng.integers(1, 16, size=rank), {}
        for layer in range(rank):
            most = min(k0, left - (rank - 1 - layer))
            count = most if full else rng.integers(most) + 1
            left -= count
            peak = tuple(rng.integers((shape[0], peak_delays, shape[2])))
            others = [place for place in places if place != peak]
            self.strongest.append(peak)
            for pick in rng.permutation(len(others))[: count - 1]:
                self.sent[layer, *others[pick]] = rng.integers(8), rng.integers(16)
        self.knz = len(self.sent) + rank

    def marked(self, layer, *place):
        return (layer, *place) in self.sent or place == self.strongest[layer]

    def part1(self, max_rank):
        return field(self.rank - 1, max_rank) + field(self.knz - 1, self.k0 * min(max_rank, 2))

    def groups(self, priority, after_i23="", with_bitmap=True):
        """Groups 1 and 2, for `priority(layer, tau, f, i)` (5.2.3)."""
        order = sorted(np.ndindex(self.rank, *self.shape), key=lambda key: priority(*key))
        bitmap = "".join(str(int(self.marked(*key))) for key in order) if with_bitmap else ""
        listed = [self.sent[key] for key in order if key in self.sent]
        early, early_bits = max(0, ceil(self.knz / 2) - self.rank), len(order) - self.knz // 2

        def written(some):
            return "".join([*(field(k2, 8) for k2, _ in some), *(field(c, 16) for _, c in some)])

        i23 = "".join(field(k1, 16) for k1 in self.k1)
        first = i23 + after_i23 + written(listed[:early]) + bitmap[:early_bits]
        return [first, written(listed[early:]) + bitmap[early_bits:]]

    def weights(self, n3, subbands, n4, intervals):
        """x [interval, subband, layer, 2L], for each layer's delays `n3` and shifts `n4`."""
        size = self.shape[2]
        x, (s, t) = (
            np.zeros((intervals, subbands, self.rank, size), complex),
            np.ogrid[:intervals, :subbands],
        )
        peaks = {(layer, *place): (7, 0) for layer, place in enumerate(self.strongest)}
        for (layer, tau, f, i), (k2, c) in (self.sent | peaks).items():
            strong = i // (size // 2) == self.strongest[layer][2] // (size // 2)
            amplitude = 2 ** ((0 if strong else self.k1[layer] - 15) / 4) * 2 ** ((k2 - 7) / 2)
            phase = c / 16 + t * n3[layer][f] / subbands + s * n4[layer][tau] / intervals
            x[:, :, layer, i] += amplitude * turn(phase)
        return x


def draw_delays(rng, rank, count, subbands):
    """Each layer's n3, and the fields i15 and i16."""
    if subbands <= 19:
        bits, offered = "", list(range(1, subbands))
    else:
        start = -rng.integers(2 * count)
        bits = field(start + 2 * count if start else 0, 2 * count)
        offered = sorted({(start + step) % subbands for step in range(2 * count)} - {0})
    drawn = [draw_subset(rng, len(offered), count - 1) for _ in range(rank)]
    n3 = [[0, *(offered[member] for member in members)] for members, _ in drawn]
    return n3, bits + "".join(i16 for _, i16 in drawn)


def etype2(rng, selection, row, r, subbands, intervals, rank, max_rank, full):
    """`selection` is the beams or ports with their fields, and `row` a combination."""
    (beams, group0), (count, low, high, beta) = selection, row
    size, q = 2 * int(count), 2 if intervals > 1 else 1
    mv, k0 = (
        ceil((low if rank <= 2 else high) * subbands / r),
        ceil(beta * size * q * ceil(low * subbands / r)),
    )
    layers = Layers(rng, rank, k0, (q, mv, size), 1, full)
    n3, indices = draw_delays(rng, rank, mv, subbands)
    n4 = [[0, rng.integers(max(intervals - 1, 1)) + 1] for _ in range(rank)]
    if intervals > 1:
        indices += "".join(field(second - 1, intervals - 1) for _, second in n4)
    peaks = [size * tau + i for tau, _, i in layers.strongest]
    if rank == 1:
        first_row = [layers.marked(0, tau, 0, i) for tau in range(q) for i in range(size)]
        group0 += field(sum(first_row[: peaks[0] + 1]) - 1, layers.knz)
    else:
        group0 += "".join(field(peak, q * size) for peak in peaks)

    def priority(layer, tau, f, i):
        level = mv * tau + f if q > 1 else min(2 * n3[layer][f], 2 * (subbands - n3[layer][f]) - 1)
        return size * rank * level + rank * i + layer

    sections = [layers.part1(max_rank), group0, *layers.groups(priority, indices)]
    return Report(sections, combine(layers.weights(n3, subbands, n4, intervals), beams), k0)


def draw_neighbours(rng, ports, count, d):
    """Release 16's ports as unit vectors [L, P/2], and the field i11."""
    starts = ceil(ports / (2 * d))
    i11 = rng.choice([starts - 1, rng.integers(starts)])
    return np.eye(ports // 2)[[(i11 * d + i) % (ports // 2) for i in range(count)]], field(
        i11, starts
    )


def release17(rng, ports, combination, window, subbands, rank, max_rank, full):
    m, alpha, beta = RELEASE_17[combination]
    m, k1 = int(m), int(alpha * ports)
    layers = Layers(rng, rank, ceil(beta * k1 * m), (1, m, k1), m, full)
    (members, group0), second = draw_subset(rng, ports // 2, k1 // 2), 1
    if window == 4:
        second = rng.integers(1, min(4, subbands))
        group0 += field(second - 1, 4)
    group0 += "".join(field(k1 * f + i, k1 * m) for _, f, i in layers.strongest)
    groups = layers.groups(
        lambda layer, tau, f, i: k1 * rank * f + rank * i + layer,
        with_bitmap=not (rank <= 2 and layers.knz == k1 * m * rank),
    )
    x = layers.weights([[0, second]] * rank, subbands, [[0]] * rank, 1)
    w = combine(x, np.eye(ports // 2)[members])
    return Report([layers.part1(max_rank), group0, *groups], w, layers.k0)
