"""The ways in which a network's latent values become a report's bits, and back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fddsim.base.errors import InputError
from fddsim.phy.vectors import Int, Real

FLOAT_BITS = 32


class LatentCode(ABC):
    """Sends each latent value as a whole number of `width` bits, most significant bit first."""

    width: int

    @abstractmethod
    def numbers(self, latent: Real) -> Int:
        """The number that is sent for each of the finite `latent` values."""

    @abstractmethod
    def values(self, numbers: Int) -> Real:
        """What the decoder is given for each of `numbers`."""

    def to_bits(self, latent: Real) -> Int:
        """[user, value * width] of `latent` [user, value]."""
        bits: Int = self.numbers(latent)[..., None] >> np.arange(self.width)[::-1] & 1
        return bits.reshape(len(latent), -1)

    def from_bits(self, bits: Int) -> Real:
        """[user, value] of such bits."""
        weights = 1 << np.arange(self.width)[::-1]
        return self.values(bits.reshape(len(bits), -1, self.width) @ weights)


@dataclass(frozen=True)
class Indices(LatentCode):
    """Whole numbers from 0, sent as they are. At a width of 1 they are the encoder's own bits."""

    width: int

    def numbers(self, latent: Real) -> Int:
        if not are_indices(latent):
            odd = latent[(latent < 0) | (latent % 1 != 0)][0]
            what = "bits of 0 and 1" if self.width == 1 else "indices from 0"
            raise InputError(
                f"expected the encoder to give {what}, got {odd:.4g}. Send real values as they "
                f"are with latent_bits={FLOAT_BITS}, or give fewer bits to quantise them."
            )
        if (largest := int(latent.max())) >> self.width:
            raise InputError(
                f"the encoder gives indices as high as {largest}, which do not fit in "
                f"{self.width} bit{'s' * (self.width > 1)}. Give the bits of its codebook, at "
                f"least latent_bits={largest.bit_length()}."
            )
        return latent.astype(np.int64)

    def values(self, numbers: Int) -> Real:
        return numbers.astype(np.float64)


@dataclass(frozen=True)
class Quantiser(LatentCode):
    """Equal cells from `low` to `high`, each decoded to its centre.

    >>> quantiser = Quantiser(2, -1, 1)
    >>> bits = quantiser.to_bits(np.array([[-3.0, 0.1]]))
    >>> bits.tolist(), quantiser.from_bits(bits).tolist()
    ([[0, 0, 1, 0]], [[-0.75, 0.25]])
    """

    width: int
    low: float
    high: float

    @property
    def _step(self) -> float:
        return (self.high - self.low) / (1 << self.width)

    def numbers(self, latent: Real) -> Int:
        cells = np.floor((latent - self.low) / self._step).clip(0, (1 << self.width) - 1)
        numbers: Int = cells.astype(np.int64)
        return numbers

    def values(self, numbers: Int) -> Real:
        centres: Real = self.low + (numbers + 0.5) * self._step
        return centres


@dataclass(frozen=True)
class Floats(LatentCode):
    """IEEE 754 single precision, for a model without a quantiser."""

    width: int = FLOAT_BITS

    def numbers(self, latent: Real) -> Int:
        return latent.astype(np.float32).view(np.uint32).astype(np.int64)

    def values(self, numbers: Int) -> Real:
        with np.errstate(invalid="ignore"):  # Bit errors can make a signalling NaN.
            return numbers.astype(np.uint32).view(np.float32).astype(np.float64)


def are_indices(latent: Real) -> bool:
    """Whether all values are whole numbers from 0."""
    return bool((latent >= 0).all() and (latent % 1 == 0).all())
