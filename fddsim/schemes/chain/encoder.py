"""The encoder of a chain's reports: the tracker's own search, behind the link."""

from collections.abc import Sequence

import numpy as np

from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex, Real
from fddsim.schemes.chain.codebook import BASIS, OWN, ChainCodebook
from fddsim.schemes.encoder import Encoder


class ChainEncoder(Encoder):
    """Each report builds on its user's basis, or starts a chain where that is empty."""

    def __init__(self, codebook: ChainCodebook, inner: Encoder) -> None:
        self._codebook = codebook
        self._inner = inner

    def prepare(self, channel: Complex) -> Complex:
        return self._inner.prepare(channel)

    def encode(self, channel: Complex, wideband: Sequence[Values]) -> list[Values]:
        return self.encode_noisy(channel, wideband, np.zeros((len(channel), self._codebook.layers)))

    def encode_noisy(
        self, channel: Complex, wideband: Sequence[Values], noise: Real
    ) -> list[Values]:
        bases = [basis or self._codebook.basis(None, 0) for basis in wideband]
        parts = self._inner.encode_measured(channel, [basis[BASIS] for basis in bases], noise)
        return [
            basis | {OWN: basis[BASIS] | part} for basis, part in zip(bases, parts, strict=True)
        ]
