"""The encoder of a scheme whose search is any function from channels to bits."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fddsim.base.errors import InputError
from fddsim.messages.fields import Values
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.learned.codebook import BITS
from fddsim.schemes.uplink import SYMBOLS


def probe_channels(subbands: int, ports: int) -> Complex:
    """A few fixed channels [user, subband, antenna] of white noise."""
    return np.random.default_rng(0).standard_normal((3, subbands, 2 * ports)).view(np.complex128)


class AnalogEncoder(Encoder):
    """`function` turns channels into so many `values`: each symbol's real and imaginary part."""

    def __init__(self, function: Callable[[Complex], Real], values: int, needs_gains: bool) -> None:
        self._function, self._values, self.needs_gains = function, values, needs_gains

    def encode(self, channel: Complex, wideband: Sequence[Values]) -> list[Values]:
        live, latent = channel.any(axis=(1, 2)), np.zeros((len(channel), self._values))
        if live.any():
            latent[live] = self._function(channel[live])
        return [{SYMBOLS: user} for user in latent.view(complex)]


class LearnedEncoder(Encoder):
    """`function` turns channels [user, subband, antenna] into [user, bit] of 0 and 1.

    `name` is what messages call it. It is never given a user whose channel is zero.
    """

    def __init__(self, function: Callable[[Complex], Any], name: str, needs_gains: bool) -> None:
        self._function, self._name, self.needs_gains = function, name, needs_gains
        self.size: int | None = None
        """The bits of a report, once that is agreed."""

    def encode(self, channel: Complex, wideband: Sequence[Values]) -> list[Values]:
        live = channel.any(axis=(1, 2))
        bits = np.zeros((len(channel), self.size or 0), np.int64)
        if live.any():
            bits[live] = self._bits(channel[live])
        return [{BITS: user} for user in bits]

    def try_out(self, panel: Panel, subbands: int) -> Int:
        """The bits [user, bit] of a few fixed channels, which show a fault before any work."""
        return self._bits(self.prepare(probe_channels(subbands, panel.ports)))

    def _bits(self, channel: Complex) -> Int:
        output = self._function(channel)
        try:
            bits = np.asarray(output, np.float64)
        except (TypeError, ValueError, RuntimeError):
            bits = np.array(np.nan)
        if bits.ndim != 2 or bits.shape != (len(channel), self.size or bits.shape[1]):
            raise InputError(
                f"expected {self._name} to give an array [{len(channel)} users, "
                f"{self.size or 'so many'} bits], got the shape {list(bits.shape)}. "
                "Every report must have the same length."
            )
        if not (plain := (bits == 0) | (bits == 1)).all():
            raise InputError(
                f"expected {self._name} to give bits of 0 and 1, got {bits[~plain][0]:.4g}. "
                "Quantise its output."
            )
        return bits.astype(np.int64)
