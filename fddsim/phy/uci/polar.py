"""The polar code of one UCI block, with its rate matching (TS 38.212 5.3.1 and 5.4.1)."""

import math
from functools import cached_property, lru_cache

import numpy as np

from fddsim.phy.uci.list_decoder import DATA, FROZEN, PARITY, list_decode, tree_leaves
from fddsim.phy.uci.tables import RELIABILITY, SUBBLOCK_PATTERN
from fddsim.phy.vectors import Bits, Int, Real

_RELIABILITY = np.array(RELIABILITY)
_CERTAIN = 1e12
"""The ratio of a shortened bit, far above any sum of received ratios."""


def mother_length(block_bits: Int | int, coded_bits: Int | int) -> Int:
    """N of 5.3.1, for K = `block_bits` with their CRC and E = `coded_bits`. It broadcasts."""
    above = 2 ** np.ceil(np.log2(coded_bits)).astype(np.int64)
    just_past_half = (16 * coded_bits <= 9 * above) & (16 * block_bits < 9 * coded_bits)
    for_rate = 2 ** np.ceil(np.log2(8 * block_bits)).astype(np.int64)
    length: Int = np.minimum(np.where(just_past_half, above // 2, above), for_rate)
    return np.minimum(np.maximum(length, 32), 1024)


class PolarCode:
    """A code from K = `block_bits`, CRC included, to E = `coded_bits`."""

    def __init__(self, block_bits: int, coded_bits: int) -> None:
        self.length = length = int(mother_length(block_bits, coded_bits))
        order = np.arange(length).reshape(32, -1)[list(SUBBLOCK_PATTERN)].ravel()
        barred = np.zeros(length, bool)
        self.shortened: Int = order[:0]
        """The bits of the mother code that are not sent, and are known to be 0."""
        if coded_bits >= length:
            selected = np.resize(order, coded_bits)
        elif 16 * block_bits <= 7 * coded_bits:
            punctured, selected = np.split(order, [length - coded_bits])
            barred[punctured] = True
            if 4 * coded_bits >= 3 * length:
                barred[: math.ceil(3 * length / 4 - coded_bits / 2)] = True
            else:
                barred[: math.ceil(9 * length / 16 - coded_bits / 4)] = True
        else:
            selected, self.shortened = np.split(order, [coded_bits])
            barred[self.shortened] = True
        self.sent: Int = selected[_channel_interleaver(coded_bits)].astype(np.int16)
        """[E]: the bit of the mother code that each coded bit is."""

        usable = _RELIABILITY[length > _RELIABILITY]
        usable = usable[~barred[usable]]
        self.parity_inputs = _parity_inputs(usable, block_bits, coded_bits)
        self.kinds = np.full(length, FROZEN, np.uint8)
        """[N]: what each input of the transform holds."""
        self.kinds[usable[-block_bits - len(self.parity_inputs) :]] = DATA
        self.kinds[self.parity_inputs] = PARITY
        self.data_inputs = np.flatnonzero(self.kinds == DATA)

    def encode(self, blocks: Bits) -> Bits:
        """The coded bits [block, E] of `blocks` [block, K]."""
        inputs = np.zeros((self.length, len(blocks)), np.uint8)
        inputs[self.data_inputs] = blocks.T
        data = inputs.copy()
        for place in self.parity_inputs:
            inputs[place] = np.bitwise_xor.reduce(data[place % 5 : place : 5])
        for stage in range(self.length.bit_length() - 1):
            pairs = inputs.reshape(-1, 2, len(blocks) << stage)
            pairs[:, 0] ^= pairs[:, 1]
        return inputs[self.sent].T

    def candidates(self, llr: Real, list_size: int) -> Bits:
        """The blocks [path, K] that a list decoder finds for `llr` [E], the likeliest first."""
        combined = np.bincount(self.sent, llr, self.length).astype(np.float32)
        combined[self.shortened] = _CERTAIN
        return list_decode(combined, self.kinds, self._leaves, len(self.data_inputs), list_size)

    @cached_property
    def _leaves(self) -> Int:
        return tree_leaves(self.kinds)


@lru_cache(maxsize=1024)
def polar_code(block_bits: int, coded_bits: int) -> PolarCode:
    """A `PolarCode`, built once for the sizes in use."""
    return PolarCode(block_bits, coded_bits)


def _parity_inputs(usable: Int, block_bits: int, coded_bits: int) -> Int:
    """The inputs that hold parity-check bits (5.3.1.2). `usable` rises in reliability."""
    if block_bits > 25:  # Only payloads of 12 to 19 bits have them.
        return usable[:0]
    places = usable[-block_bits - 3 : -block_bits].copy()
    if coded_bits - block_bits + 3 > 192:
        best_first = usable[-block_bits:][::-1]
        places[2] = best_first[np.bitwise_count(best_first).argmin()]
    return np.sort(places)


def _channel_interleaver(size: int) -> Int:
    """The order of 5.4.1.3: written into a triangle by rows, and read by columns."""
    side = math.ceil((math.sqrt(8 * size + 1) - 1) / 2)
    column, row = np.ogrid[:side, :side]
    written = row * side - row * (row - 1) // 2 + column
    order: Int = written[(row + column < side) & (written < size)]
    return order
