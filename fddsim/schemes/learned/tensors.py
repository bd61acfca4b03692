"""Between a channel and the real tensor that a network takes and gives."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from fddsim.base.errors import InputError
from fddsim.phy.eigenvectors import directions
from fddsim.phy.vectors import Complex, Real

USUAL_LAYOUT = "subband-antenna-complex"
Phase = Literal["keep", "first-port", "last-port", "strongest-port", "first-entry"]
PHASES: tuple[Phase, ...] = get_args(Phase)
_PLACES = {"subband": 0, "delay": 0, "antenna": 1, "angle": 1, "complex": 2}


@dataclass(frozen=True)
class TensorForm:
    """How a network sees one user's channel. The fields are the options of the scheme onnx.

    The tensor is `offset + scale * T(h)`, where h is the channel as `normalised` gives it. T is the
    identity, or NumPy's inverse DFT over subbands (with its 1/subbands) for delays, and a unitary
    DFT over ports for angles.
    """

    subbands: int
    ports: int
    layout: str = USUAL_LAYOUT
    gains: bool = False
    scale: float = 1.0
    offset: float = 0.0
    conjugate: bool = False
    delays: int | None = None
    angle_dft: str = "inverse"
    phase: Phase = "keep"

    def __post_init__(self) -> None:
        if sorted(_PLACES.get(name, -1) for name in self._names) != [0, 1, 2]:
            raise InputError(
                "expected a layout of subband or delay, antenna or angle, and complex, in any "
                f"order, as in layout=complex-antenna-subband, got '{self.layout}'."
            )
        if self.delays is not None and "delay" not in self._names:
            raise InputError("delays needs a layout with delay in it. Give one, or leave it out.")
        if self.angle_dft == "forward" and "angle" not in self._names:
            raise InputError(
                "angle_dft needs a layout with angle in it. Give one, or leave it out."
            )
        if (self.delays or 0) > self.subbands:
            raise InputError(
                f"{self.subbands} subbands give as many delays, and the model takes {self.delays}. "
                "Use more subbands."
            )

    @property
    def _names(self) -> list[str]:
        return self.layout.split("-")

    @property
    def _order(self) -> list[int]:
        return [_PLACES[name] for name in self._names]

    @property
    def shape(self) -> list[int]:
        return [(self.delays or self.subbands, self.ports, 2)[place] for place in self._order]

    def normalised(self, channel: Complex) -> Complex:
        """`channel` [user, subband, antenna] at unit norm, and with any fixed phase."""
        rows = len(channel) if self.gains else len(channel) * self.subbands
        values = directions(channel.reshape(rows, -1)).reshape(channel.shape)
        if self.phase == "keep":
            return values
        strongest = np.abs(values).argmax(axis=2, keepdims=True)
        references = {
            "first-port": values[:, :, :1],
            "last-port": values[:, :, -1:],
            "strongest-port": np.take_along_axis(values, strongest, axis=2),
            "first-entry": values[:, :1, :1],
        }
        turned: Complex = values * np.exp(-1j * np.angle(references[self.phase]))
        return turned

    def tensor(self, channel: Complex) -> Real:
        """[user, *shape] of `channel` [user, subband, antenna], which may have any scale."""
        values = self.normalised(channel)
        values = values.conj() if self.conjugate else values
        if "delay" in self._names:
            values = np.fft.ifft(values, axis=1)[:, : self.delays]
        if "angle" in self._names:
            to_angles = np.fft.fft if self.angle_dft == "forward" else np.fft.ifft
            values = to_angles(values, axis=2, norm="ortho")
        parts: Real = self.offset + self.scale * np.stack([values.real, values.imag], axis=-1)
        return parts.transpose(0, *(1 + place for place in self._order))

    def channel(self, tensor: Real) -> Complex:
        """The `normalised` channel that `tensor` stands for. Delays that were cut off are zero."""
        parts = (tensor.astype(np.float64).reshape(-1, *self.shape) - self.offset) / self.scale
        parts = np.ascontiguousarray(parts.transpose(0, *(1 + np.argsort(self._order))))
        values: Complex = parts.view(np.complex128)[..., 0]
        if "delay" in self._names:
            values = np.fft.fft(values, self.subbands, axis=1)
        if "angle" in self._names:
            to_ports = np.fft.ifft if self.angle_dft == "forward" else np.fft.fft
            values = to_ports(values, axis=2, norm="ortho")
        return values.conj() if self.conjugate else values

    def folded_as(self, declared: Sequence[int | None], what: str = "a tensor") -> list[int]:
        """The `declared` sizes of a network's tensor, which may join neighbours among our axes."""
        if (sizes := _folded(self.shape, declared)) is not None:
            return sizes
        cure = "Use the array and subbands that the model was trained for."
        if (other := next(self.fitting(declared), None)) is not None:
            cut = f",delays={other.delays}" * (other.delays is not None)
            cure = f"Give its axes, such as layout={other.layout}{cut}."
        raise InputError(
            f"expected {what} in the shape {self.shape} for each user ({self.layout}), got "
            f"{[size or 'any' for size in declared]}. {cure}"
        )

    def fitting(
        self, declared: Sequence[int | None], all_domains: bool = False
    ) -> Iterator["TensorForm"]:
        """This form in each order of its axes, and with any number of delays, that fits.

        With `all_domains`, delays and subbands may be exchanged too, and angles and antennas.
        """
        domains = [self._names]
        if all_domains:
            choices = ("subband", "delay"), ("antenna", "angle"), ("complex",)
            domains = [list(names) for names in itertools.product(*choices)]
        points = math.prod(filter(None, declared)) // (2 * self.ports)
        is_cut = None not in declared and 0 < points < self.subbands
        for names in itertools.chain.from_iterable(map(itertools.permutations, domains)):
            delays = points if is_cut else None if None not in declared else self.delays
            form = replace(
                self,
                layout="-".join(names),
                delays=delays if "delay" in names else None,
                angle_dft=self.angle_dft if "angle" in names else "inverse",
            )
            if _folded(form.shape, declared) is not None:
                yield form

    def same_order(self, other: "TensorForm") -> bool:
        """Whether frequency, space and the two parts come in the same order in both."""
        return self._order == other._order

    def same_domains(self, other: "TensorForm") -> bool:
        """Whether both have the same axes, in any order."""
        return set(self._names) == set(other._names)

    def usual_scales(self) -> list[float]:
        """The scales that give the tensor a norm of 1 or 0.5, or its entries a power of 1."""
        energy = (1 if self.gains else self.subbands) / (
            self.subbands if "delay" in self._names else 1
        )
        norms = 1.0, 0.5, math.sqrt(math.prod(self.shape) / 2)
        return [1.0, *(norm / math.sqrt(energy) for norm in norms)]


def _folded(shape: list[int], declared: Sequence[int | None]) -> list[int] | None:
    """`declared` with its free sizes filled in, if each size is a product of `shape`'s next."""
    for cuts in itertools.combinations_with_replacement(range(4), max(len(declared) - 1, 0)):
        sizes = [math.prod(shape[a:b]) for a, b in itertools.pairwise((0, *cuts, 3))]
        pairs = list(zip(declared, sizes, strict=False))
        whole = len(declared) == 3 and None in declared and sizes != shape
        if pairs and not whole and all(size in (None, own) for size, own in pairs):
            return sizes
    return None
