"""The prefix codes of a report. Each is a Huffman code on integer weights from one data file."""

import hashlib
import heapq
import json
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any, TypeAlias

from fddsim.schemes.sdp.codebook.atoms import AXES, Lattice
from fddsim.schemes.sdp.codebook.points import LEVELS

Lengths: TypeAlias = tuple[int, ...]
Cell: TypeAlias = tuple[str, int]
"""A row of the weight tables, and a place in it."""

STEPS = ((8, 8, 6, 4, 3, 2, 1, 1), (12, 8, 6, 4, 3, 2, 2, 1), (8, 6, 4, 3, 2, 2, 1, 1))
"""[axis][tier]: the lattice points that one unit of an offset spans."""

TIERS = len(STEPS[0])
PRECISIONS = 8
BALANCES = 4

KINDS = ("first", "same", "near", "far")
"""How an atom is placed: from the origin, from a parent with or without its delay, from atom 0."""

FAR = 8
"""Bit `axis` of a move says that the axis has an offset. This bit says that there is no parent."""

MOVES = 2 * FAR
BUCKETS = 22
TRENDS = 2 * LEVELS - 1


def tier(precision: int, atom: int) -> int:
    """How finely an atom is placed. Later atoms are weaker, so they take coarser steps."""
    return min(max(precision + 4 - (atom + 1).bit_length(), 0), TIERS - 1)


def kind_of(move: int) -> int:
    """The place in KINDS of a later atom's move."""
    return 3 if move & FAR else 1 + (move & 1)


def next_trend(trend: int, level: int) -> int:
    """Twice a running mean of the levels so far. It selects the next level's code."""
    return trend // 2 + level


def bucket(distance: int) -> int:
    """A distance's class: itself up to 3, and then two classes per octave, up to 21.

    >>> [bucket(distance) for distance in (3, 4, 5, 6, 8, 12, 10**6)]
    [3, 4, 4, 5, 6, 7, 21]
    """
    shift = max(distance.bit_length() - 2, 0)
    return min(2 * shift + (distance >> shift), BUCKETS - 1)


@lru_cache(maxsize=4096)
def huffman(weights: tuple[int, ...]) -> Lengths:
    """Each value's word length. A weight of 0 rules the value out.

    The two lightest nodes merge first. Among equals the lower value goes first, and merged
    nodes go after all values, oldest first.

    >>> huffman((5, 1, 0, 1, 2))
    (1, 3, 0, 3, 2)
    """
    heap = [(weight, value) for value, weight in enumerate(weights) if weight]
    heapq.heapify(heap)
    merged: list[tuple[int, int]] = []
    while len(heap) > 1:
        (first, left), (second, right) = heapq.heappop(heap), heapq.heappop(heap)
        heapq.heappush(heap, (first + second, len(weights) + len(merged)))
        merged.append((left, right))
    depths = [0] * (len(weights) + len(merged))
    for node in reversed(range(len(weights), len(depths))):
        left, right = merged[node - len(weights)]
        depths[left] = depths[right] = depths[node] + 1
    return tuple(depths[: len(weights)])


@cache
def shipped_weights(name: str = "weights.json") -> tuple[Mapping[str, Sequence[int]], str]:
    """The weight tables by row, and the SHA-256 of their file."""
    content = files(__package__).joinpath(name).read_bytes()
    return json.loads(content)["weights"], hashlib.sha256(content).hexdigest()


class Codes:
    """Every code of one configuration.

    A code is named by a method of this class and its arguments. The method gives the cell that
    holds each value's weight, or None for a value that is ruled out.
    """

    def __init__(
        self,
        lattice: Lattice,
        bits: int,
        wideband_bits: int | None,
        weights: Mapping[str, Sequence[int]],
    ) -> None:
        self._lattice = lattice
        # Places and gains each take about half of a single report.
        budgets = (2 * wideband_bits, 2 * bits) if wideband_bits else (bits, bits)
        self._placing, self._gaining = (min(budget.bit_length(), 11) for budget in budgets)
        self._mode = "modular" if wideband_bits else "single"
        self._weights = weights
        self._made: dict[tuple[Any, ...], Lengths] = {}

    def lengths(self, *code: Any) -> Lengths:
        """The word lengths of a code, such as `lengths("parent", 5)`."""
        if code not in self._made:
            weights = (self._weights[cell[0]][cell[1]] if cell else 0 for cell in self.cells(*code))
            self._made[code] = huffman(tuple(weights))
        return self._made[code]

    def cells(self, name: str, *context: int) -> list[Cell | None]:
        """Where each value of a code has its weight."""
        cells: list[Cell | None] = getattr(self, f"_{name}")(*context)
        return cells

    def _precision(self) -> list[Cell]:
        return [(f"precision {self._placing}", value) for value in range(PRECISIONS)]

    def _move(self, atom: int) -> list[Cell | None]:
        fixed = sum(1 << axis for axis, size in enumerate(self._lattice.sizes) if size == 1)
        row = f"move {min(atom.bit_length(), 6)}"
        return [(row, move) if move % FAR and not move & fixed else None for move in range(MOVES)]

    def _parent(self, atom: int) -> list[Cell]:
        row = f"parent {min(atom.bit_length(), 6)}"
        return [(row, bucket(parent)) for parent in range(atom)]

    def _offset(self, kind: int, axis: int, step: int) -> list[Cell | None]:
        period = int(self._lattice.periods[axis])
        row = f"{AXES[axis]} {KINDS[kind]}"
        cells: list[Cell | None] = []
        for place in range(0, period, step):
            distance = min(place, period - place)
            if axis and KINDS[kind] in ("first", "far"):
                # These follow the spread of angles, whatever the width of a beam.
                distance = distance * 8 // self._lattice.sizes[axis]
            earlier = BUCKETS if axis == 0 and 2 * place > period else 0
            cells.append((row, earlier + bucket(distance)) if place or kind == 0 else None)
        return cells

    def _lead(self) -> list[Cell | None]:
        return [None, *((f"lead {self._gaining}", level) for level in range(1, LEVELS))]

    def _level(self, trend: int) -> list[Cell]:
        row = min(trend, 14 + trend % 2)
        shift = (trend - row) // 2
        return [(f"level {self._mode} {row}", max(level - shift, 0)) for level in range(LEVELS)]

    def _balance(self) -> list[Cell]:
        return [("balance", value) for value in range(BALANCES)]

    def _split(self, balance: int, level: int) -> list[Cell]:
        row = min(level, 6)
        return [
            (f"split {balance} {row}", row + min(max(split - level, -row), row))
            for split in range(2 * level + 1)
        ]
