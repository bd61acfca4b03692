"""The UEs' channel decoders: from a block's SINRs to the data that gets through."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.messages.control import HARQ_PROCESSES
from fddsim.phy.link_tables import LinkModel, ShannonLink, block_error, eesm
from fddsim.phy.vectors import Int, Real, Records

_SOFT = np.dtype([("information", float), ("symbols", float)])
"""What a UE keeps of a failed block: the bits gathered, and the symbols of its first attempt."""


class BlockSinrs(NamedTuple):
    """What the blocks of one slot met."""

    values: Real
    """[ue, value]: the SINR at each frequency point and layer of its block, `filled` in all."""
    filled: Int
    """[ue]"""
    symbols: Real
    """[ue]: the data resource elements of its block, over all layers."""
    capacity: Real
    """[ue]: the mean of log2(1 + SINR) over those resource elements."""


class BlockDecoder(ABC):
    """Decodes the blocks of `users` UEs over one `link`, with draws from `rng`."""

    def __init__(self, link: LinkModel, users: int, rng: np.random.Generator) -> None:
        self._link, self._rng = link, rng
        self._soft = np.zeros((users, HARQ_PROCESSES), _SOFT)

    @abstractmethod
    def decode(self, blocks: Records, sinrs: BlockSinrs) -> Real:
        """[ue]: the bits received of `blocks` [ue]."""


class McsDecoder(BlockDecoder):
    """LDPC decoding with incremental redundancy, by the link's curves of block errors."""

    def decode(self, blocks: Records, sinrs: BlockSinrs) -> Real:
        bits = np.zeros(len(blocks))
        _decode(blocks, sinrs, self._link.mcs, self._soft, self._rng.random(len(blocks)), bits)
        return bits


class ShannonDecoder(BlockDecoder):
    """Every symbol carries log2(1 + SINR) bits, and nothing fails."""

    def decode(self, blocks: Records, sinrs: BlockSinrs) -> Real:
        bits, waiting = sinrs.symbols * sinrs.capacity, blocks["bits"]
        # Files move in whole bytes. A full buffer has no such grain.
        return np.where(waiting == math.inf, bits, np.minimum(bits // 8 * 8, waiting))


DECODERS: dict[type[LinkModel], type[BlockDecoder]] = {
    LinkModel: McsDecoder,
    ShannonLink: ShannonDecoder,
}


@compiled
def _decode(
    blocks: Records, sinrs: BlockSinrs, table: Records, soft: Records, draws: Real, bits: Real
) -> None:
    for ue in range(len(blocks)):
        if sinrs.filled[ue]:
            block, mcs = blocks[ue], table[blocks[ue]["mcs"]]
            flat = eesm(sinrs.values[ue, : sinrs.filled[ue]], mcs["beta"])
            flat = _combine(block, mcs, flat, sinrs.symbols[ue], soft[ue, block["process"]])
            bits[ue] = block["bits"] if draws[ue] >= block_error(mcs, block["size"], flat) else 0.0


@compiled
def _combine(block: np.void, mcs: np.void, sinr: float, symbols: float, kept: np.void) -> float:
    """The SINR at which one attempt would have brought what all attempts at `block` have.

    A symbol brings log2(1 + SINR / gap) bits, with the gap at which this code works, and at most
    what its constellation holds.
    """
    gap = mcs["threshold"] / (2.0 ** (mcs["order"] * mcs["rate"]) - 1)
    information = symbols * min(math.log2(1 + sinr / gap), mcs["order"])
    if block["attempt"] == 1:
        kept["information"], kept["symbols"] = information, symbols
        return sinr
    kept["information"] += information
    return float(gap * (2.0 ** min(kept["information"] / kept["symbols"], 30.0) - 1))
