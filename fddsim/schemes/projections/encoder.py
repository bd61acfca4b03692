"""The UE's half of `projections`, which has no search."""

from collections.abc import Sequence

import numpy as np

from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.layered.codebook import RI
from fddsim.schemes.projections.codebook import ProjectionsCodebook
from fddsim.schemes.uplink import SYMBOLS


class ProjectionsEncoder(Encoder):
    """Measures each polarisation of each layer, and spreads the results over the symbols."""

    needs_gains = True

    def __init__(self, codebook: ProjectionsCodebook) -> None:
        self._codebook = codebook

    def encode(self, channel: Complex, wideband: Sequence[Values]) -> list[Values]:
        book = self._codebook
        parts = book.grid.split(channel.reshape(len(channel), book.layers, book.subbands, -1))
        measured = np.empty((*parts.shape[:3], book.count), complex)
        for rows, basis in book.bases(wideband):
            measured[rows] = basis.measure(parts[rows])
        # The first waves hold most of the power, and a DFT evens that out over the symbols.
        symbols = np.fft.fft(measured.reshape(len(channel), book.layers, -1), norm="ortho")
        return [{RI: book.layers - 1, SYMBOLS: own} for own in symbols]
