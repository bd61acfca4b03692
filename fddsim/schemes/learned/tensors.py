"""Between channels and the real tensors of a network, and between latent values and bits."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fddsim.base.errors import InputError
from fddsim.phy.vectors import Complex, Int, Real

USUAL_LAYOUT = "subband-antenna-complex"
_PLACES = {"subband": 0, "delay": 0, "antenna": 1, "angle": 1, "complex": 2}


@dataclass(frozen=True)
class TensorForm:
    """How a network sees one user's channel: `offset + scale * h`, with its axes as in `layout`.

    Delays and angles are those of channel files, from which a forward DFT leads back.
    """

    subbands: int
    ports: int
    layout: str = USUAL_LAYOUT
    scale: float = 1.0
    offset: float = 0.0
    conjugate: bool = False

    def __post_init__(self) -> None:
        if sorted(_PLACES.get(name, -1) for name in self._names) != [0, 1, 2]:
            raise InputError(
                "expected a layout of subband or delay, antenna or angle, and complex, in any "
                f"order, as in layout=complex-antenna-subband, got '{self.layout}'."
            )

    @property
    def _names(self) -> list[str]:
        return self.layout.split("-")

    @property
    def _order(self) -> list[int]:
        return [_PLACES[name] for name in self._names]

    @property
    def shape(self) -> list[int]:
        return [(self.subbands, self.ports, 2)[place] for place in self._order]

    def folded_as(self, declared: Sequence[int | None], what: str) -> list[int]:
        """The `declared` sizes of a network's tensor, which may join neighbours among our axes."""
        if (sizes := _folded(self.shape, declared)) is not None:
            return sizes
        layouts = ("-".join(names) for names in itertools.permutations(self._names))
        fitting = [one for one in layouts if _folded(replace(self, layout=one).shape, declared)]
        cure = "Use the array and subbands that the model was trained for."
        if fitting:
            cure = f"Give the order of its axes, such as layout={fitting[0]}."
        raise InputError(
            f"expected {what} in the shape {self.shape} for each user ({self.layout}), got "
            f"{[size or 'any' for size in declared]}. {cure}"
        )

    def tensor(self, channel: Complex) -> Real:
        """[user, *shape] of `channel` [user, subband, antenna]."""
        values = channel.conj() if self.conjugate else channel
        values = np.fft.ifft(values, axis=1) if "delay" in self._names else values
        values = np.fft.ifft(values, axis=2, norm="ortho") if "angle" in self._names else values
        parts: Real = self.offset + self.scale * np.stack([values.real, values.imag], axis=-1)
        return parts.transpose(0, *(1 + place for place in self._order))

    def channel(self, tensor: Real) -> Complex:
        """The inverse of `tensor`."""
        parts = (tensor.reshape(-1, *self.shape) - self.offset) / self.scale
        parts = np.ascontiguousarray(parts.transpose(0, *(1 + np.argsort(self._order))))
        values: Complex = parts.view(np.complex128)[..., 0]
        values = np.fft.fft(values, axis=1) if "delay" in self._names else values
        values = np.fft.fft(values, axis=2, norm="ortho") if "angle" in self._names else values
        return values.conj() if self.conjugate else values


def _folded(shape: list[int], declared: Sequence[int | None]) -> list[int] | None:
    """`declared` with its free sizes filled in, if each size is a product of `shape`'s next."""
    for cuts in itertools.combinations_with_replacement(range(4), max(len(declared) - 1, 0)):
        sizes = [math.prod(shape[a:b]) for a, b in itertools.pairwise((0, *cuts, 3))]
        pairs = list(zip(declared, sizes, strict=False))
        whole = len(declared) == 3 and None in declared and sizes != shape
        if pairs and not whole and all(size in (None, own) for size, own in pairs):
            return sizes
    return None


@dataclass(frozen=True)
class Quantiser:
    """Equal cells from `low` to `high`, each numbered in `width` bits and decoded to its centre.

    >>> quantiser = Quantiser(2, -1, 1)
    >>> bits = quantiser.bits(np.array([[-3.0, 0.1]]))
    >>> bits.tolist(), quantiser.values(bits).tolist()
    ([[0, 0, 1, 0]], [[-0.75, 0.25]])
    """

    width: int
    low: float
    high: float

    @property
    def _step(self) -> float:
        return (self.high - self.low) / (1 << self.width)

    def bits(self, latent: Real) -> Int:
        """[user, value * width] of `latent` [user, value], most significant bit first."""
        cells = np.floor((latent - self.low) / self._step).clip(0, (1 << self.width) - 1)
        bits: Int = cells.astype(np.int64)[..., None] >> np.arange(self.width)[::-1] & 1
        return bits.reshape(len(latent), -1)

    def values(self, bits: Int) -> Real:
        """[user, value] of such bits."""
        cells = bits.reshape(len(bits), -1, self.width) @ (1 << np.arange(self.width)[::-1])
        centres: Real = self.low + (cells + 0.5) * self._step
        return centres
