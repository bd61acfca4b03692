"""The codebook of a scheme whose decoder is any function of a fixed number of bits."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fddsim.base.errors import InputError
from fddsim.messages.fields import Field, Values
from fddsim.messages.layout import Layout
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int
from fddsim.schemes.codebook import Codebook, stack

BITS = "bits"
MOST_BITS = 1 << 20


def bit_layout(bits: int) -> Layout:
    """A report of so many bits that have no names."""
    if not 1 <= bits <= MOST_BITS:
        raise InputError(f"expected a report of 1 to {MOST_BITS:,} bits, got {bits:,}.")
    return Layout([Field(BITS, 1, count=bits, about="the encoder's output")])


class LearnedCodebook(Codebook):
    """`decoder` turns bits [user, bit] of 0 and 1 into estimates [user, subband, antenna]."""

    reference: Callable[[Complex], Complex] | None = None
    """For a decoder that restores gains and phases: turns channels into what it should give."""

    def __init__(
        self, panel: Panel, subbands: int, bits: int, decoder: Callable[[Int], Any]
    ) -> None:
        super().__init__(panel, subbands)
        self.bits, self._decoder = bits, decoder
        self.layout = bit_layout(bits)

    def decode(self, reports: Sequence[Values]) -> Complex:
        return np.asarray(self._decoder(stack(reports, BITS).reshape(-1, self.bits)))
