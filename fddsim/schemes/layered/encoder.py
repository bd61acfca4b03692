"""The encoder of a layered report: the scheme's own search, once for each layer."""

from collections.abc import Sequence

import numpy as np

from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex, Real
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.layered.codebook import RI, WIDEBAND_RI, LayeredCodebook, layer_key


class LayeredEncoder(Encoder):
    """Reports the codebook's `layers`, or as many as the wideband report has."""

    def __init__(self, codebook: LayeredCodebook, inner: Encoder) -> None:
        self._codebook = codebook
        self._inner = inner

    def prepare(self, channel: Complex) -> Complex:
        """[user, layer, ...], each layer as the scheme's own encoder takes a user."""
        codebook = self._codebook
        rows = channel.reshape(len(channel), codebook.intervals, codebook.layers, -1).swapaxes(1, 2)
        prepared = self._inner.prepare(rows.reshape(-1, *codebook.inner.estimate_shape))
        return prepared.reshape(len(channel), codebook.layers, *prepared.shape[1:])

    def encode_wideband(self, channel: Complex) -> list[Values]:
        users, rank = channel.shape[:2]
        if self._codebook.wideband_layout is None:
            return [{} for _ in range(users)]
        parts = iter(self._inner.encode_wideband(channel.reshape(-1, *channel.shape[2:])))
        return [
            {WIDEBAND_RI: rank - 1} | {layer_key(i, True): next(parts) for i in range(rank)}
            for _ in range(users)
        ]

    def encode(self, channel: Complex, wideband: Sequence[Values]) -> list[Values]:
        return self.encode_noisy(channel, wideband, np.zeros(channel.shape[:2]))

    def encode_noisy(
        self, channel: Complex, wideband: Sequence[Values], noise: Real
    ) -> list[Values]:
        top = channel.shape[1] - 1
        reports: list[Values] = [{RI: min(one.get(WIDEBAND_RI, top), top)} for one in wideband]
        places = [(user, i) for user, one in enumerate(reports) for i in range(one[RI] + 1)]
        bases = [wideband[user].get(layer_key(layer, True), {}) for user, layer in places]
        index = tuple(np.reshape(places, (-1, 2)).astype(int).T)
        parts = self._inner.encode_measured(channel[index], bases, noise[index][:, None])
        for (user, layer), base, part in zip(places, bases, parts, strict=True):
            reports[user][layer_key(layer)] = base | part
        return reports
