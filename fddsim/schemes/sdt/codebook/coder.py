"""The arithmetic code of a report's corrections, in integers alone.

A correction is a whole number of steps for each real part of each gain. Its code follows a class,
which stands for the mean size that both ends expect of it.
"""

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Int, Real

WORD = 16
"""The bits of each entry of the field that carries the code."""

CLASSES = 56
"""Four to an octave, for mean sizes from 1/512 of a step to 27 steps."""

ONE = 1 << 15
"""A chance of 1."""

MOST_STEPS = 1 << 12
"""It ends a correction, so that any bits decode in bounded time."""

_FULL = 1 << 31
"""The least width of the coder's interval. Times a chance, it still fits 64 bits."""


def _chances() -> Int:
    """[class, 2]: the chance that a correction is not 0, and that it goes on past each size.

    Class c has a two-sided geometric law, whose mean size is about 2^(c/4 - 9).
    """
    rows = []
    for index in range(CLASSES):
        mean = (64, 76, 91, 108)[index % 4] << index // 4  # 64 * 2^(index/4), in integers
        further = ONE * mean * (ONE + mean) // (2 * ONE**2 + 2 * ONE * mean + mean**2)
        rows.append((2 * ONE * further // (ONE + further), further))
    return np.array(rows)


CHANCES = _chances()


def exact_entropies() -> Real:
    """[class]: in 1/256 bit."""
    chances = CHANCES.T / ONE
    binary = -(chances * np.log2(chances) + (1 - chances) * np.log2(1 - chances))
    entropies: Real = 256 * (binary[0] + chances[0] * (1 + binary[1] / (1 - chances[1])))
    return entropies


ENTROPIES = np.rint(exact_entropies()).astype(np.int64)
"""No value lies so near a half that rounding could differ."""


@compiled
def quarter_octaves(value: int) -> int:
    """About 4 log2(value): the place of its top bit, and the two bits after that. `value` >= 4."""
    top = 0
    while value >> top >= 8:
        top += 1
    return 4 * top + (value >> top) + 4


@compiled
def fit_classes(sizes: Int, groups: int, parts: int, bits: int) -> None:
    """Turn the first `groups` expected `sizes` of corrections into classes, in place.

    Each group has `parts` corrections. All are scaled alike, until their entropy fills `bits`.
    """
    for group in range(groups):
        sizes[group] = quarter_octaves(sizes[group] + 4)
    shift = -128
    for power in range(7, -1, -1):
        total = 0
        for group in range(groups):
            total += ENTROPIES[min(max(sizes[group] + shift + (1 << power), 0), CLASSES - 1)]
        if total * parts <= 256 * bits:
            shift += 1 << power
    for group in range(groups):
        sizes[group] = min(max(sizes[group] + shift, 0), CLASSES - 1)


@compiled
def read_corrections(words: Int, bits: int, classes: Int, corrections: Int) -> None:
    """Fill `corrections` [group, part] from the first `bits` of `words`. Any bits have a meaning.

    Each is a series of decisions: whether it is not 0, its sign, and then whether it goes on.
    """
    width, value, read = 1, 0, 0
    for group in range(len(classes)):
        for part in range(corrections.shape[1]):
            size, sign, chance = 0, 0, CHANCES[classes[group], 0]
            while size < MOST_STEPS:
                while width < _FULL:
                    last = min(read // WORD * WORD + WORD, bits) - 1
                    bit = words[read // WORD] >> (last - read) & 1 if read < bits else 0
                    width, value, read = 2 * width, 2 * value + bit, read + 1
                below = width - width * chance // ONE
                yes = value >= below
                width, value = (width - below, value - below) if yes else (below, value)
                if size and not sign:
                    sign, chance = -1 if yes else 1, CHANCES[classes[group], 1]
                elif yes:
                    size += 1
                    chance = chance if sign else ONE // 2
                else:
                    break
            corrections[group, part] = sign * size


@compiled
def write_corrections(corrections: Int, classes: Int, bits: int, digits: Int, words: Int) -> None:
    """Fill `words`, given zero, so that they read as `corrections` if those fit `bits`.

    `digits` is work space for `bits` + 64 binary places of the code.
    """
    width, place, places = 1, 0, bits + 64
    for digit in range(places):
        digits[digit] = 0
    for group in range(len(corrections)):
        for part in range(corrections.shape[1]):
            size = abs(corrections[group, part])
            for turn in range(size + 2 if size else 1):
                while width < _FULL:
                    width, place = 2 * width, place + 1
                chance = ONE // 2 if turn == 1 else CHANCES[classes[group], min(turn, 1)]
                below = width - width * chance // ONE
                yes = corrections[group, part] < 0 if turn == 1 else max(turn, 1) <= size
                if place >= places:
                    return
                digits[place] += below if yes else 0
                width = width - below if yes else below
    # The code is the interval's lower end, rounded up to `bits` places.
    carry = rest = 0
    for place in range(places - 1, 0, -1):
        carry += digits[place] + (rest if place == bits else 0)
        if place <= bits:
            word = (place - 1) // WORD
            words[word] += (carry & 1) << (min(word * WORD + WORD, bits) - place)
        rest, carry = rest | carry & 1, carry >> 1
