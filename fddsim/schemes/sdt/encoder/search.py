"""The UE's search for a report of space-delay tracking. It keeps nothing between reports.

A channel here is [subband, layer, antenna], and each layer has a total power of 1.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fddsim.messages.fields import Values
from fddsim.phy.eigenvectors import directions
from fddsim.phy.vectors import Complex, Int, Real, power
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.layered.codebook import RI
from fddsim.schemes.sdp.codebook.atoms import AXES
from fddsim.schemes.sdp.encoder.fitting import correlate, fill_atoms, orthonormalised, superpose
from fddsim.schemes.sdp.encoder.prices import geometry
from fddsim.schemes.sdp.encoder.target import alignments, check_input, matched
from fddsim.schemes.sdt.codebook.coder import WORD, write_corrections
from fddsim.schemes.sdt.codebook.motion import FINEST, SLOPE, STEPS, UNIT, Tracks
from fddsim.schemes.sdt.codebook.report import BIRTH, END, MOVE, SAME_STEP, SdtCodebook, State
from fddsim.schemes.sdt.encoder.alignment import Aligner, Fit
from fddsim.schemes.sdt.encoder.proposals import Birth, Proposer
from fddsim.schemes.sdt.encoder.pulses import place_pulses
from fddsim.schemes.tracker import LINK_BITS, STATE

_BIRTH_WORTH, _MOVE_WORTH = 5.0, 0.2
"""In squared steps: the energy that a birth and a move must take from the error."""

_LASTING = 0.75
"""A birth serves later reports too, so this share of its energy is counted again."""

_LUCK = 8.0
"""In units of the noise on a gain: what the best of all new atoms takes from noise alone."""

_FOUND = 0.02
"""A layer whose estimate has less power than this has yet to be found."""


class _Trial(NamedTuple):
    """One step, with the births and corrections that go with it."""

    score: float
    step: int  # The value of the field.
    births: int
    corrections: Int  # [part, atom]
    classes: Int
    bits: int


class SdtEncoder(Encoder):
    """Aligns the channel with the estimate, proposes births and moves, and tries a few steps."""

    needs_gains = True

    def __init__(self, codebook: SdtCodebook) -> None:
        self._codebook = codebook
        self._geometry = geometry(codebook.lattice)
        self._proposer = Proposer(codebook)
        gains = codebook.layers * codebook.panel.polarisations
        self._most_births = max((codebook.bits - 6) // (codebook.birth_bits + 3 * gains), 1)
        self._most_moves = 1 + codebook.bits // 100

    def prepare(self, channel: Complex) -> Complex:
        """[user, layer, subband, antenna], with each layer at unit norm or zero."""
        shape = self._codebook.estimate_shape
        check_input(channel, shape)
        layers = channel.reshape(len(channel), self._codebook.layers, shape[-2] * shape[-1])
        return directions(layers).reshape(*layers.shape[:2], *shape[-2:])

    def encode(self, channel: Complex, wideband: Sequence[Values]) -> list[Values]:
        return self.encode_noisy(channel, wideband, np.zeros((len(channel), 1)))

    def encode_noisy(
        self, channel: Complex, wideband: Sequence[Values], noise: Real
    ) -> list[Values]:
        """No atom is born of noise alone, and no step is finer than the noise on a gain."""
        floors = (noise.mean(axis=1) / channel[0, 0].size).tolist() if len(channel) else []
        users = np.array(channel.swapaxes(1, 2), np.complex128, order="C")
        return [self._report(*user) for user in zip(users, wideband, floors, strict=True)]

    def _report(self, channel: Complex, basis: Values, noise: float) -> Values:
        codebook = self._codebook
        state: State = basis[STATE]
        held = self._fit(state.tracks)
        target, rest, gains = self._aim(channel, state.tracks, held)
        square = max((STEPS[state.step] / UNIT) ** 2, noise)
        least = max(_BIRTH_WORTH * square / 2, noise * (_LUCK + 2 * target.shape[1]))
        room = min(self._most_births, codebook.most_atoms - len(gains))
        births = self._proposer.births(rest, room, least if len(gains) else 0.0)
        moves = []
        if len(gains):
            moves = self._proposer.moves(
                rest, held[:2], gains, self._most_moves, _MOVE_WORTH * square
            )
        # Where a report has room for one event alone, a birth goes first.
        spare = codebook.room(
            {LINK_BITS: basis[LINK_BITS], "step": SAME_STEP + 1}, len(births[:1]), 0
        )
        moves = moves[: max(spare // codebook.move_bits, 0)]
        tracks = codebook.changed(state.tracks, [birth.position for birth in births], moves)
        fit = self._fit(tracks) if births or moves else held
        errors = correlate(fit.delays, fit.beams, target).view(float)
        errors = (errors - np.dot(fit.gram, fit.gains.view(float))).T
        trials = self._trials(basis, tracks, (errors, fit.gram), (births, len(moves)), noise)
        return self._fields(max(trials, key=lambda trial: trial.score), births, moves)

    def _fit(self, tracks: Tracks) -> Fit:
        count, panel = len(tracks.atoms), self._codebook.panel
        delays = np.empty((count, self._codebook.subbands), complex)
        beams, gram = np.empty((count, panel.elements), complex), np.empty((count, count))
        fill_atoms(self._geometry, tracks.atoms, delays, beams, gram)
        parts = np.multiply(
            tracks.gains[:, : self._codebook.layers, :, :SLOPE], 1 / UNIT, order="C"
        )
        gains = parts.reshape(count, 2 * self._codebook.layers * panel.polarisations).view(complex)
        return Fit(delays, beams, gram, gains)

    def _aim(self, channel: Complex, tracks: Tracks, held: Fit) -> tuple[Complex, Complex, Complex]:
        """The target, what the atoms cannot hold of it, and the gains [atom, gain] that fit it."""
        subbands, layers, _ = channel.shape
        shape = (subbands, -1, self._codebook.panel.elements)
        if not len(held.gains):
            target = alignments(channel.reshape(shape), layers, self._proposer.grid)[-1]
            return target, target, held.gains
        estimate = superpose(held.delays, held.beams, held.gains).reshape(channel.shape)
        for layer in np.flatnonzero(power(estimate).sum(axis=0) < _FOUND):
            estimate[:, layer] = self._found(channel[:, layer].reshape(shape), tracks)
        aligner = Aligner(held, estimate)
        # Only a UE with several antennas may have several layers, and it measures eigenvectors.
        several = self._codebook.max_rank > 1
        target, fit, gains = (
            aligner.freely(channel) if several else aligner.as_measured(channel, tracks)
        )
        return target.reshape(shape), (target - fit).reshape(shape), gains

    def _found(self, layer: Complex, tracks: Tracks) -> Complex:
        """[subband, antenna]: `layer` [subband, polarisation, element], turned to the atoms."""
        atoms = orthonormalised(self._geometry, tracks.atoms[:, :3])
        turned = matched(layer, atoms, self._codebook.lattice, self._proposer.grid)
        return turned.reshape(len(layer), -1)

    def _trials(
        self,
        basis: Values,
        tracks: Tracks,
        errors: tuple[Real, Real],
        events: tuple[list[Birth], int],
        noise: float,
    ) -> Iterator[_Trial]:
        """The steps around the last one, and on in each direction for as long as that helps.

        `errors` holds the inner products [part, atom] of the atoms with the error, and their Gram.
        """
        codebook, last, (births, moves) = self._codebook, basis[STATE].step, events
        old = len(tracks.atoms) - len(births)
        finest = min(int(-math.log2(noise)), FINEST) if noise else FINEST
        best = -math.inf
        for way, first in ((-1, 0), (1, 1)):
            for change in range(first, way * SAME_STEP, way):
                header = {LINK_BITS: basis[LINK_BITS], "step": SAME_STEP + change}
                index = last + change
                if index < 0 or index > max(finest, last) or codebook.room(header, 0, moves) < 0:
                    break
                step = STEPS[index] / UNIT
                worthy = sum(birth.energy > _BIRTH_WORTH * step**2 for birth in births)
                count = min(
                    max(worthy, int(not old and bool(births))),
                    codebook.room(header, 0, moves) // codebook.birth_bits,
                )
                bits, atoms = codebook.room(header, count, moves), old + count
                own = Tracks(*(part[:atoms] for part in tracks))
                classes = codebook.classes(own, codebook.layers, int(STEPS[index]), bits)
                scaled = np.multiply(errors[0][:, :atoms], 1 / step, order="C")
                corrections = np.zeros(scaled.shape, np.int64)
                by_layer = classes.reshape(atoms, codebook.layers)
                score = step**2 * place_pulses(scaled, errors[1], by_layer, bits, corrections)
                score += _LASTING * sum(birth.energy for birth in births[:count])
                yield _Trial(score, header["step"], count, corrections, classes, bits)
                # While no step is small enough to help, all score alike.
                if score < best or (score == best and way < 0):
                    break
                best = score

    def _fields(self, trial: _Trial, births: list[Birth], moves: list[int]) -> Values:
        codebook = self._codebook
        values: Values = {RI: codebook.layers - 1, "step": trial.step}
        for index, move in enumerate(moves):
            values |= {f"event_{index}": MOVE, f"move_{index}": move}
        for index, birth in enumerate(births[: trial.births], len(moves)):
            values[f"event_{index}"] = BIRTH
            values |= {f"{axis}_{index}": own for axis, own in zip(AXES, birth.fields, strict=True)}
        values[f"event_{len(moves) + trial.births}"] = END
        words, digits = (
            np.zeros(-(-trial.bits // WORD), np.int64),
            np.zeros(trial.bits + 64, np.int64),
        )
        by_group = trial.corrections.T.reshape(-1, 2 * codebook.panel.polarisations).copy()
        write_corrections(by_group, trial.classes, trial.bits, digits, words)
        return values | {"corrections": words}
