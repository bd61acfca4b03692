"""Two functions as a scheme."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fddsim.base.errors import InputError
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int
from fddsim.schemes.definition import SchemeOptions, register_scheme
from fddsim.schemes.learned.codebook import LearnedCodebook
from fddsim.schemes.learned.encoder import LearnedEncoder


def register_functions(
    name: str,
    encode: Callable[[Complex], Any],
    decode: Callable[[Int], Any],
    *,
    needs_gains: bool = False,
    about: str = "",
) -> None:
    """Make a scheme of `encode(channels) -> bits` and `decode(bits) -> channels`.

    Channels are complex [user, subband, antenna], and bits are [user, bit] of 0 and 1, as many for
    every user. Each subband comes at unit norm. With `needs_gains`, each user as a whole does.

    >>> import fddsim
    >>> def signs(channels):
    ...     return channels.view(float).reshape(len(channels), -1) > 0
    >>> def from_signs(bits):
    ...     return (2.0 * bits - 1).view(complex).reshape(len(bits), -1, 32)
    >>> register_functions("signs", signs, from_signs)
    >>> fddsim.audit("signs", subbands=2)["bits"]
    128
    """
    if not (callable(encode) and callable(decode)):
        raise InputError(f"expected two functions for '{name}': encode, and then decode.")
    pair = _Functions(encode, decode, needs_gains)
    register_scheme(name, codebook=pair.codebook, encoder=pair.encoder, about=about)


@dataclass(frozen=True)
class _Functions:
    encode: Callable[[Complex], Any]
    decode: Callable[[Int], Any]
    needs_gains: bool

    def codebook(self, options: SchemeOptions, panel: Panel, subbands: int) -> LearnedCodebook:
        """The size of a report is whatever `encode` gives for this panel and these subbands."""
        bits = LearnedEncoder(self.encode, "encode", self.needs_gains).try_out(panel, subbands)
        return LearnedCodebook(panel, subbands, bits.shape[1], self.decode)

    def encoder(self, options: SchemeOptions, codebook: LearnedCodebook) -> LearnedEncoder:
        encoder = LearnedEncoder(self.encode, f"encode of {codebook.scheme_name}", self.needs_gains)
        encoder.size = codebook.bits
        return encoder
