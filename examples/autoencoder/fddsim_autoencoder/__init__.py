"""A linear autoencoder as an fddsim scheme: `autoencoder:latent=48,bits=3`.

The encoder projects a user's channel on the strongest directions that `train.py` found, and
rounds each latent value on a uniform grid. The decoder adds the directions up again.
"""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

import fddsim

WEIGHTS = Path(__file__).with_name("weights.npz")
Report = dict[str, Any]


class Options(fddsim.SchemeOptions):
    latent: int = Field(48, ge=1, le=800, description="Complex latent values.")
    bits: int = Field(3, ge=1, le=16, description="Bits of each real and imaginary part.")


class Codebook(fddsim.Codebook):
    """What both ends hold: the layout, the weights and the decoder."""

    def __init__(self, options: Options, panel: Any, subbands: int) -> None:
        super().__init__(panel, subbands)
        if (str(panel), subbands) != ("8x2", 25):
            raise fddsim.InputError("its weights are for 8x2 and 25 subbands. Use those.")
        with np.load(WEIGHTS, allow_pickle=False) as weights:
            kept = np.argsort(-weights["spread"], kind="stable")[: options.latent]
            self.directions = np.kron(weights["frequency"], weights["space"])[kept]
            self.levels = 2**options.bits
            # The grid spans more standard deviations as it gets finer.
            self.step = weights["spread"][kept] * (2 + options.bits) / self.levels
        self.checksums = {"weights": hashlib.sha256(WEIGHTS.read_bytes()).hexdigest()}
        about = "real and imaginary part of each latent value"
        self.layout = fddsim.Layout(
            [fddsim.Field("latent", options.bits, count=2 * options.latent, about=about)]
        )

    def decode(self, reports: Sequence[Report]) -> NDArray[Any]:
        parts = np.array([report["latent"] for report in reports]) - (self.levels - 1) / 2
        flat = (parts.view(complex) * self.step) @ self.directions
        estimate = flat.reshape(len(reports), self.subbands, -1)
        unit: NDArray[Any] = estimate / np.linalg.norm(estimate, axis=-1, keepdims=True)
        return unit


class Encoder(fddsim.Encoder):
    """What only the UE does."""

    def __init__(self, options: Options, codebook: Codebook) -> None:
        self.codebook = codebook

    def encode(self, channel: NDArray[Any], wideband: Sequence[Report]) -> list[Report]:
        book = self.codebook
        latent = [book.directions.conj() @ user.ravel() / book.step for user in channel]
        cells = np.floor(np.array(latent).view(float) + book.levels / 2)
        return [{"latent": user} for user in cells.clip(0, book.levels - 1).astype(int)]


def register() -> None:
    """The entry point."""
    about = "a linear autoencoder"
    fddsim.register_scheme(
        "autoencoder", codebook=Codebook, encoder=Encoder, options=Options, about=about
    )
