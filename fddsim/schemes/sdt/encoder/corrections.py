"""Chooses a report's step and corrections, by the error that they remove for their bits.

tools/fit_sdt.py checks the constants.
"""

from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Int, Real
from fddsim.schemes.sdp.codebook.atoms import multiply
from fddsim.schemes.sdp.encoder.fitting import Atoms, AtomTables, correlate, load_atoms
from fddsim.schemes.sdt.codebook.coder import CHANCES, ONE, fit_classes, write_corrections
from fddsim.schemes.sdt.codebook.motion import STEPS, UNIT, WAYS, expected_size, move_atom
from fddsim.schemes.sdt.codebook.report import SAME_STEP, STEP
from fddsim.schemes.sdt.encoder.alignment import TrackedAtoms
from fddsim.schemes.sdt.encoder.proposals import Proposals, place_of

NEW_ATOM_WORTH = 5.0
"""In squared steps: the energy that a new atom must take from the error."""

_LASTING = 0.75
"""A new atom serves later reports too, so this share of its energy is counted again."""

_STEP_BITS = np.array(STEP.lengths)

# The law is geometric, so every step away from 0 costs the same, but for rounding in the table.
_MOVED, _FURTHER = CHANCES.T / ONE
ZERO_BITS = -np.log2(1 - _MOVED)
"""[class]: the bits of a correction of 0."""
FIRST_BITS = 1 - np.log2(_MOVED * (1 - _FURTHER)) - ZERO_BITS
"""[class]: what its first step adds."""
FURTHER_BITS = -np.log2(_FURTHER)
"""[class]: what each further one adds."""

_MARGIN = 0.02
"""Bits that are left for the rounding in the arithmetic code."""

_CHEAPEST = 0.2
"""A step that saves bits counts as one that costs so many."""


class Budgets(NamedTuple):
    """What each user's report may spend, and on which steps."""

    bits: Int  # [user]: for the step's field, the new atoms and the corrections
    last_step: Int  # [user]: its place in STEPS
    finest_step: Int  # [user]
    addition_bits: int


class Choices(NamedTuple):
    """Each user's report, beyond its proposals."""

    steps: Int  # [user]: the value of the field
    additions: Int  # [user]: how many of the proposed atoms are added
    bits: Int  # [user]: of the corrections
    words: Int  # [user, word]: their code


class PulseSpace(NamedTuple):
    """The space to choose one user's corrections in."""

    errors: Real  # [part, atom]
    pulses: Int  # [part, atom]: the trial's corrections
    classes: Int  # [atom * layer]
    best: Int  # [atom * layer, part of a layer]: the best trial's corrections
    best_classes: Int
    offers: Real  # [part, 3]: each part's best pulse: its worth, its bits and its atom
    digits: Int


def pulse_space(atoms: int, layers: int, polarisations: int, bits: int) -> PulseSpace:
    """Room for reports of so many `bits`."""
    parts = 2 * layers * polarisations
    return PulseSpace(
        np.zeros((parts, atoms)),
        np.zeros((parts, atoms), np.int64),
        np.zeros(atoms * layers, np.int64),
        np.zeros((atoms * layers, 2 * polarisations), np.int64),
        np.zeros(atoms * layers, np.int64),
        np.zeros((parts, 3)),
        np.zeros(bits + 64, np.int64),
    )


@compiled
def choose_corrections(
    targets: Real,
    tracked: TrackedAtoms,
    proposals: Proposals,
    budgets: Budgets,
    tables: AtomTables,
    sizes: Int,
    place_bits: Int,
    atoms: Atoms,
    work: PulseSpace,
    choices: Choices,
) -> None:
    """Apply each user's `proposals` to `tracked`, and fill its `choices`."""
    layers = tracked.activity.shape[2]
    for user in range(len(targets)):
        positions, gains, count = tracked.positions[user], tracked.gains[user], tracked.counts[user]
        for move in proposals.moves[user]:
            if move >= 0:
                sign = move_atom(positions[move // WAYS], move % WAYS, sizes, tables.periods)
                for part in range(gains.shape[1]):
                    gains[move // WAYS, part] *= sign
        for new in range(proposals.energies.shape[1]):
            if proposals.energies[user, new]:
                for axis in range(3):
                    positions[count, axis] = place_of(
                        proposals.fields[user, new, axis], axis, tables.periods, place_bits
                    )
                count += 1
        load_atoms(tables, positions, count, atoms)
        correlate(atoms.ramps, atoms.beams, count, targets[user], atoms.parts[0])
        multiply(atoms.matrix, False, count, gains, atoms.parts[1])
        step, additions, bits = best_step(
            tracked, user, proposals.energies[user], budgets, atoms, work
        )
        choices.steps[user], choices.additions[user], choices.bits[user] = step, additions, bits
        best = work.best[: (tracked.counts[user] + additions) * layers]
        write_corrections(best, work.best_classes, bits, work.digits, choices.words[user])


@compiled
def best_step(
    tracked: TrackedAtoms,
    user: int,
    energies: Real,
    budgets: Budgets,
    atoms: Atoms,
    work: PulseSpace,
) -> tuple[int, int, int]:
    """Try the last step, and on in each direction while that helps. Give the best's `Choices`.

    `atoms.parts` starts with the atoms' inner products with the target and with the estimate.
    """
    old, last, layers = tracked.counts[user], budgets.last_step[user], tracked.activity.shape[2]
    per_layer, result, most, latest = work.best.shape[1], (SAME_STEP, 0, 0), -np.inf, -np.inf
    for way in range(-1, 2, 2):
        for change in range(int(way > 0), way * SAME_STEP, way):
            index, room = last + change, budgets.bits[user] - _STEP_BITS[SAME_STEP + change]
            if index < 0 or (index > last and index > budgets.finest_step[user]) or room < 0:
                break
            step, worthy, score = STEPS[index] / UNIT, 0, 0.0
            for energy in energies:
                worthy += energy > NEW_ATOM_WORTH * step**2
            additions = min(
                worthy or int(not old and energies[0] > 0), room // budgets.addition_bits
            )
            count, bits = old + additions, room - additions * budgets.addition_bits
            for atom in range(count):
                score += _LASTING * energies[atom - old] if atom >= old else 0
                for layer in range(layers):
                    activity, age = tracked.activity[user, atom, layer], tracked.ages[user, atom]
                    work.classes[atom * layers + layer] = expected_size(activity, age, STEPS[index])
                for part in range(len(work.errors)):
                    work.errors[part, atom] = (
                        atoms.parts[0, atom, part] - atoms.parts[1, atom, part]
                    ) / step
            fit_classes(work.classes, count * layers, per_layer, bits)
            score += step**2 * place_pulses(
                work.errors,
                atoms.matrix,
                count,
                work.classes,
                layers,
                bits,
                work.offers,
                work.pulses,
            )
            if score > most:
                result, most = (SAME_STEP + change, additions, bits), score
                for group in range(count * layers):
                    work.best_classes[group] = work.classes[group]
                    for part in range(per_layer):
                        work.best[group, part] = work.pulses[
                            group % layers * per_layer + part, group // layers
                        ]
            # While no step is small enough to help, all score alike.
            if score < latest or (score == latest and way < 0):
                break
            latest = score
    return result


@compiled
def place_pulses(
    errors: Real,
    gram: Real,
    count: int,
    classes: Int,
    layers: int,
    bits: int,
    offers: Real,
    corrections: Int,
) -> float:
    """Fill `corrections` [part, atom] one step at a time, within `bits`. Give the energy removed.

    `errors` [part, atom] holds `count` atoms' inner products with the error, in steps, and is used
    up. `classes` is [atom * layer], and each layer has as many parts. Atoms overlap by `gram`.
    """
    parts = len(errors)
    per_layer, left, removed = parts // layers, bits - _MARGIN, 0.0
    for group in range(count * layers):
        left -= per_layer * ZERO_BITS[classes[group]]
    for part in range(parts):
        for atom in range(count):
            corrections[part, atom] = 0
    start, stop = 0, parts
    for _ in range(16 * bits if left > 0 else 0):
        # Parts do not interact, so only the one that has changed is searched again.
        for part in range(start, stop):
            offer, layer, offers[part, 0] = offers[part], part // per_layer, 0
            for atom in range(count):
                gain = 2 * abs(errors[part, atom]) - 1
                if gain > 1e-6:
                    own, code = corrections[part, atom], classes[atom * layers + layer]
                    back = errors[part, atom] * own < 0
                    cost = FURTHER_BITS[code] if abs(own) > back else FIRST_BITS[code]
                    cost = -cost if back else cost
                    worth = gain / (cost if cost > _CHEAPEST else _CHEAPEST)
                    if cost <= left and worth > offer[0]:
                        offer[0], offer[1], offer[2] = worth, cost, atom
        best = 0
        for part in range(parts):
            best = part if offers[part, 0] > offers[best, 0] else best
        if offers[best, 0] <= 0:
            break
        atom, start, stop = int(offers[best, 2]), best, best + 1
        if offers[best, 1] <= left:
            sign = 1 if errors[best, atom] > 0 else -1
            removed, left = removed + 2 * abs(errors[best, atom]) - 1, left - offers[best, 1]
            corrections[best, atom] += sign
            for other in range(count):
                errors[best, other] -= sign * gram[atom, other]
    return removed
