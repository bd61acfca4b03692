"""The UE's side of the paper's schemes."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from fddsim.messages.fields import Values, to_words
from fddsim.phy.vectors import Complex, Real, batches, hermitian, reciprocal, squared, unit
from fddsim.schemes.codebook import unstack
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.modular.codebook.quantisers import Fields, Product
from fddsim.schemes.modular.codebook.report import ModularCodebook
from fddsim.schemes.modular.codebook.wideband import AMPLITUDES, Basis, QuantisedWideband, others
from fddsim.schemes.modular.encoder.beam_search import (
    eigenbeams,
    first_best,
    most_power,
    nearest,
    sequential,
)
from fddsim.schemes.modular.encoder.rounding import PRODUCT_TRIALS, product_trials, round_scalar

Principle: TypeAlias = Literal["ind", "indpi", "owp", "swp"]

_AMPLITUDE_EDGES = (AMPLITUDES[1:] + AMPLITUDES[:-1]) / 2


class ModularEncoder(Encoder):
    """Rounds each field alone, as the paper does, or searches for the final distortion."""

    def __init__(
        self, codebook: ModularCodebook, principle: Principle, refined: bool, needs_gains: bool
    ) -> None:
        self._wideband = codebook.wideband
        self._structure = codebook.wideband.structure
        self._quantiser = codebook.quantiser
        self._principle = principle
        self._refined = refined
        self.needs_gains = needs_gains
        self._independent = principle in ("ind", "indpi")
        self._inverts = principle == "indpi" or (refined and self._independent)

    def encode_wideband(self, channel: Complex) -> list[Values]:
        if not isinstance(self._wideband, QuantisedWideband):
            return self._ideal_wideband(channel)
        size = len(self._wideband.table) + channel[0].size if len(channel) else 1
        return [
            report
            for users in batches(len(channel), size)
            for report in self._quantised_wideband(self._wideband, channel[users])
        ]

    def encode(self, channel: Complex, wideband: Sequence[Values]) -> list[Values]:
        basis = self._wideband.expand(wideband)
        trials = len(PRODUCT_TRIALS) if isinstance(self._quantiser, Product) else 1
        size = channel.shape[1] * trials * self._structure.k
        return [
            report
            for users in batches(len(channel), size)
            for report in unstack(self._subbands(channel[users], basis.of_users(users)))
        ]

    def _ideal_wideband(self, channel: Complex) -> list[Values]:
        values, beams = eigenbeams(self._structure.samples(channel), self._structure.beams)
        amplitudes = self._amplitudes(channel, self._structure.basis(beams), values)
        ratios = amplitudes * reciprocal(amplitudes.max(axis=1, keepdims=True))
        return unstack(
            {
                "beams": to_words(beams.reshape(len(channel), -1)),
                "amplitudes": ratios.astype(np.float32).view(np.uint32).astype(np.int64),
            }
        )

    def _quantised_wideband(self, wideband: QuantisedWideband, channel: Complex) -> list[Values]:
        samples = self._structure.samples(channel)
        count, values = self._structure.beams, None
        if self._refined:
            indices = most_power(samples, wideband.table, count)
        elif self._principle == "swp":
            indices = sequential(samples, wideband.table, count)
        else:
            values, beams = eigenbeams(samples, count)
            indices = nearest(beams, wideband.table)
        indices = indices.reshape(len(channel), -1)
        amplitudes = self._amplitudes(channel, wideband.vectors(indices), values)
        strongest = first_best(amplitudes)
        ratios = amplitudes * reciprocal(amplitudes.max(axis=1, keepdims=True))
        codes = np.searchsorted(_AMPLITUDE_EDGES, ratios[others(strongest, self._structure.k)])
        codes = codes.reshape(len(channel), self._structure.k - 1)
        return unstack({"beams": indices, "strongest": strongest, "amplitudes": codes})

    def _amplitudes(self, channel: Complex, vectors: Complex, eigenvalues: Real | None) -> Real:
        """[user, K]: IND's roots of the eigenvalues, or else each coordinate's RMS value."""
        if self._independent and eigenvalues is not None:
            return np.sqrt(self._structure.per_coordinate(eigenvalues))
        amplitudes: Real = np.sqrt(squared(self._coordinates(channel, vectors)).mean(axis=1))
        return amplitudes

    def _coordinates(self, channel: Complex, vectors: Complex) -> Complex:
        analysis = hermitian(vectors)
        if self._inverts:
            analysis = analysis @ np.linalg.pinv(vectors @ analysis, rcond=1e-12, hermitian=True)
        coordinates: Complex = channel @ analysis
        return coordinates

    def _subbands(self, channel: Complex, basis: Basis) -> Fields:
        if self.needs_gains:
            channel = unit(channel)
        b = self._coordinates(channel, basis.vectors)
        c = b * reciprocal(basis.amplitudes)[:, None]
        if not isinstance(self._quantiser, Product):
            return round_scalar(self._quantiser, c, basis, self._judge(channel, basis, b))
        users, subbands, k = b.shape
        candidates = product_trials(self._quantiser, c, basis)
        shaped = x = self._quantiser.coordinates(candidates, basis)
        if judge := self._judge(channel, basis, b):
            b, gram = judge
            shaped = x * gram if gram.shape[1] == 1 else x @ gram
        norms = np.vecdot(x, shaped).real.reshape(users, subbands, -1)
        overlap = squared(np.vecdot(x.reshape(users, subbands, -1, k), b[:, :, None]))
        best = first_best(overlap * reciprocal(norms)) + np.arange(subbands) * norms.shape[2]
        return {key: field[np.arange(users)[:, None], best] for key, field in candidates.items()}

    def _judge(self, channel: Complex, basis: Basis, b: Complex) -> tuple[Complex, Complex] | None:
        """The exact metric, for `round_scalar`. The paper's takes the basis as orthonormal."""
        if not self._refined:
            return None
        vectors = basis.vectors
        if self._independent:
            return channel @ hermitian(vectors), vectors @ hermitian(vectors)
        return b, np.vecdot(vectors, vectors)[:, None]
