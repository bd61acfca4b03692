"""The UE's search for a report of space-delay tracking. It keeps nothing between reports.

Each stage is one kernel over a batch of users. Each layer of a channel has a total power of 1.
tools/fit_sdt.py checks the constants.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fddsim.base.compiled import PerThread
from fddsim.base.lanes import zero_lanes
from fddsim.messages.fields import Values
from fddsim.phy.eigenvectors import directions
from fddsim.phy.vectors import Bool, Complex, Int, Real, batches
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.layered.codebook import RI
from fddsim.schemes.sdp.encoder.alignment import PhaseAligner, check_input, turned
from fddsim.schemes.sdp.encoder.fitting import Fitter
from fddsim.schemes.sdt.codebook.coder import WORD
from fddsim.schemes.sdt.codebook.motion import AGE, FINEST, SLOPE, STEPS, UNIT
from fddsim.schemes.sdt.codebook.report import (
    ADD,
    END,
    MOVE,
    SAME_STEP,
    STEP,
    SdtCodebook,
    State,
    event_keys,
)
from fddsim.schemes.sdt.encoder.alignment import Targets, TrackedAtoms, choose_targets
from fddsim.schemes.sdt.encoder.corrections import (
    NEW_ATOM_WORTH,
    Budgets,
    Choices,
    choose_corrections,
    pulse_space,
)
from fddsim.schemes.sdt.encoder.proposals import Proposals, propose_atoms, propose_moves
from fddsim.schemes.tracker import LINK_BITS, STATE

_MOVE_WORTH = 0.2
"""In squared steps: the energy that a move must take from the error."""

_LUCK = 8.0
"""In units of the noise on a gain: what the best of all new atoms takes from noise alone."""

_FOUND = 0.02
"""A layer whose estimate has less power than this has yet to be found."""


class SdtEncoder(Encoder):
    """Aligns the channel with the estimate, proposes new atoms and moves, and tries a few steps."""

    needs_gains = True

    def __init__(self, codebook: SdtCodebook) -> None:
        self._codebook, lattice, panel = codebook, codebook.lattice, codebook.panel
        gains = codebook.layers * panel.polarisations
        self._fitter = Fitter(lattice, codebook.most_atoms, gains)
        self._aligner = PhaseAligner(lattice, self._fitter, gains)
        # A new atom is of no use without about 3 bits for each gain, and a header takes 6.
        self._most_additions = max((codebook.bits - 6) // (codebook.addition_bits + 3 * gains), 1)
        # So moves take at most a tenth or so of a long report.
        self._most_moves = 1 + codebook.bits // 100
        self._place_bits = np.array(codebook.place_bits)
        self._curvatures = np.pi**2 / 3 * (np.square(lattice.sizes) - 1) / lattice.periods**2
        sizes = codebook.most_atoms, codebook.layers, panel.polarisations, codebook.bits
        self._pulse_space = PerThread(partial(pulse_space, *sizes))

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
        """No atom is added for noise alone, and no step is finer than the noise on a gain."""
        entries = self._codebook.subbands * self._codebook.panel.ports
        floors, reports = noise.mean(axis=1, dtype=float) / entries, []
        for users in batches(len(channel), 2 * entries * self._codebook.layers):
            reports += self._reports(channel[users].swapaxes(1, 2), wideband[users], floors[users])
        return reports

    def _reports(self, channels: Complex, bases: Sequence[Values], noise: Real) -> list[Values]:
        """For `channels` [user, subband, layer, antenna], and the `noise` on one gain."""
        codebook, states = self._codebook, [basis[STATE] for basis in bases]
        tracked, last_gains = self._tracked(states)
        targets = self._targets(channels, tracked, last_gains)
        last = np.array([state.step for state in states])
        proposals = self._proposals(targets, tracked, last, noise)
        # Where a report has room for one event alone, a new atom goes first.
        room = codebook.room({"step": SAME_STEP}, 0, 0) + STEP.lengths[SAME_STEP]
        bits = room - np.array([basis[LINK_BITS] for basis in bases])
        spare = (
            bits
            - STEP.lengths[SAME_STEP + 1]
            - codebook.addition_bits * (proposals.energies[:, 0] > 0)
        )
        proposals.moves[np.arange(self._most_moves) >= spare[:, None] // codebook.move_bits] = -1
        bits -= codebook.move_bits * (proposals.moves >= 0).sum(axis=1)
        finest = (-np.log2(np.maximum(noise, 2.0**-FINEST))).astype(np.int64)
        budgets = Budgets(bits, last, finest, codebook.addition_bits)
        words = np.zeros((len(states), -(-codebook.bits // WORD)), np.int64)
        choices = Choices(np.empty_like(bits), np.empty_like(bits), np.empty_like(bits), words)
        fixed = self._fitter.tables, codebook.lattice.geometry.sizes, self._place_bits
        work = self._fitter.work(), self._pulse_space()
        choose_corrections(targets.channels, tracked, proposals, budgets, *fixed, *work, choices)
        return self._fields(proposals, choices)

    def _tracked(self, states: Sequence[State]) -> tuple[TrackedAtoms, Real]:
        """The states as arrays, and the last report's gains if `choose_targets` needs them."""
        codebook, layers = self._codebook, self._codebook.layers
        counts = np.array([len(state.tracks.atoms) for state in states])
        shape = len(states), min(counts.max() + self._most_additions, codebook.most_atoms)
        listed: Bool = np.arange(shape[1]) < counts[:, None]

        def padded(values: NDArray[Any]) -> NDArray[Any]:
            result = np.zeros((*shape, *values.shape[1:]), values.dtype)
            result[listed] = values
            return result

        parts = zip(*[state.tracks[:3] for state in states], strict=True)
        atoms, gains, activity = map(np.concatenate, parts)
        tracked = TrackedAtoms(
            counts,
            padded(atoms[:, :3]),
            padded(gains[:, :layers, :, :SLOPE] * (1 / UNIT)).reshape(*shape, -1),
            padded(atoms[:, AGE]),
            padded(activity[:, :layers]),
        )
        # Only a UE with several antennas may have several layers, and it measures eigenvectors.
        if codebook.max_rank > 1:
            return tracked, np.zeros((0, 0, 0))
        past = np.concatenate([state.tracks.past[:, 0, :, 0] for state in states], dtype=float)
        return tracked, padded(past).reshape(*shape, -1)

    def _targets(self, channels: Complex, tracked: TrackedAtoms, last_gains: Real) -> Targets:
        fitter, (users, subbands, layers, _) = self._fitter, channels.shape
        in_lanes = fitter.to_lanes(channels)
        estimates = fitter.channels(tracked.positions, tracked.counts, tracked.gains, False)
        by_layer = estimates.reshape(users, subbands, layers, -1, *estimates.shape[3:])
        flat = by_layer.reshape(users, subbands, layers, -1)
        lost = np.vecdot(flat, flat).cumsum(axis=1)[:, -1] < _FOUND
        user, layer = np.nonzero(lost & (tracked.counts > 0)[:, None])
        if len(user):
            own = in_lanes.reshape(by_layer.shape)[user, :, layer]
            phases = self._aligner.matched_phases(
                own, tracked.positions[user], tracked.counts[user]
            )
            by_layer[user, :, layer] = turned(own, phases)
        both, spare = zero_lanes(2, *in_lanes.shape[:-1]), zero_lanes(2, *in_lanes.shape[1:-1])
        targets = Targets(both[0], both[1], np.zeros_like(tracked.gains))
        work = fitter.work(), spare, np.empty((subbands, layers), complex)
        choose_targets(in_lanes, estimates, tracked, last_gains, fitter.tables, *work, targets)
        if len(new := np.flatnonzero(tracked.counts == 0)):
            phases, _, found = self._aligner.sparse_phases(channels[new], in_lanes[new])
            both[:, new] = turned(in_lanes[new], np.where(found[:, None, None], phases, 1))
        return targets

    def _proposals(
        self, targets: Targets, tracked: TrackedAtoms, steps: Int, noise: Real
    ) -> Proposals:
        codebook, fitter, users = self._codebook, self._fitter, len(noise)
        proposals = Proposals(
            np.zeros((users, self._most_additions)),
            np.zeros((users, self._most_additions, 3), np.int64),
            np.empty((users, self._most_moves), np.int64),
        )
        squares = np.maximum((STEPS[steps] / UNIT) ** 2, noise)
        fixed = fitter.tables, self._curvatures, fitter.work()
        propose_moves(targets, tracked, _MOVE_WORTH * squares, *fixed, proposals.moves)
        # The next step may be 3 dB finer, and an atom fits noise on each part of its gains.
        least = np.maximum(NEW_ATOM_WORTH * squares / 2, noise * (_LUCK + tracked.gains.shape[2]))
        most = np.minimum(self._most_additions, codebook.most_atoms - tracked.counts)
        grid, (on_beams, spectrum) = self._aligner.grid, self._aligner.grid_space()
        work = (
            zero_lanes(len(spectrum), grid.spatial.shape[1]),
            zero_lanes(*targets.rests.shape[2:4]),
        )
        given = targets.rests, most, least * (tracked.counts > 0), fitter.tables, grid
        propose_atoms(*given, self._place_bits, on_beams, spectrum, *work, proposals)
        return proposals

    def _fields(self, proposals: Proposals, choices: Choices) -> list[Values]:
        reports = []
        columns = *choices[:3], proposals.moves, proposals.fields
        for user, row in enumerate(zip(*(one.tolist() for one in columns), strict=True)):
            step, additions, bits, moves, fields = row
            values: Values = {RI: self._codebook.layers - 1, "step": step}
            moves = [move for move in moves if move >= 0]
            for index, move in enumerate(moves):
                values.update(zip(event_keys(index), (MOVE, move), strict=False))
            for index, position in enumerate(fields[:additions], len(moves)):
                event, _, *axes = event_keys(index)
                values.update(zip((event, *axes), (ADD, *position), strict=True))
            values[event_keys(len(moves) + additions)[0]] = END
            values["corrections"] = choices.words[user, : -(-bits // WORD)]
            reports.append(values)
        return reports
