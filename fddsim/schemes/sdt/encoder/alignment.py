"""The channel that a tracker aims at. Its phase and scale on each subband are free.

Channels are in lanes, as in `sdp.encoder.fitting`, and each layer has a total power of 1.
tools/fit_sdt.py checks the constants.
"""

import math
from typing import NamedTuple

from fddsim.base import lanes
from fddsim.base.compiled import compiled
from fddsim.base.lanes import Lanes, complex_lanes, splat
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.sdp.codebook.atoms import invert_factor, multiply
from fddsim.schemes.sdp.encoder.fitting import (
    TINY,
    Atoms,
    AtomTables,
    correlate,
    inner_product,
    load_atoms,
    superpose,
)

_RIDGE = 0.1
"""Corrections reach the differences between close atoms slowly, so a fit does not count on them."""

_WELL_FITTED, _WORTH_TURNING = 0.05, 0.6
"""Unless the atoms miss less than the first, each subband is turned if that leaves this share."""

_SLOW = 0.15
"""A user is slow if no more than this share of its channel is new since the last report."""

_JUMPED, _SETTLED = 0.3, 6
"""A fast user is turned if that leaves this share of the error, once atoms are so old."""

_FOLLOWING = 0.7
"""The power to which a subband's scale follows the estimate's. Below 1, none can fade away."""

_OVERLAP = 0.7
"""The decoder takes earlier layers out of later ones, so a target keeps this much of such parts."""


class TrackedAtoms(NamedTuple):
    """The states of a batch of users, in floats, with room for new atoms."""

    counts: Int  # [user]
    positions: Int  # [user, atom, axis]
    gains: Real  # [user, atom, part]: where the state's motion has taken them
    ages: Int  # [user, atom]
    activity: Int  # [user, atom, layer]


class Targets(NamedTuple):
    """What each user aims at, and how its present atoms fit that."""

    channels: Real
    rests: Real  # What the atoms cannot hold.
    gains: Real  # [user, atom, part]


@compiled
def choose_targets(
    channels: Real,
    estimates: Real,
    tracked: TrackedAtoms,
    last_gains: Real,
    tables: AtomTables,
    atoms: Atoms,
    spare: Real,
    mixing: Complex,
    targets: Targets,
) -> None:
    """Fill the `targets` of each user that has atoms, by turning its channel towards its estimate.

    Eigenvectors' phases follow no path, so each subband is turned freely. With `last_gains`
    [user, atom, part] there is one measured layer, whose phases are kept if they follow the paths,
    since that is predictable. `spare` holds two channels, and `mixing` is [subband, layer].
    """
    for user in range(len(channels)):
        count, held, channel = tracked.counts[user], tracked.gains[user], channels[user]
        if not count:
            continue
        target, rest, gains = targets.channels[user], targets.rests[user], targets.gains[user]
        load_atoms(tables, tracked.positions[user], count, atoms)
        multiply(atoms.matrix, False, count, held, atoms.parts[0])
        last_power = 0.0
        if len(last_gains):
            multiply(atoms.matrix, False, count, last_gains[user], atoms.parts[1])
            last_power = gains_product(last_gains[user], atoms.parts[1], count).real
        for atom in range(count):
            atoms.matrix[atom, atom] += _RIDGE
        invert_factor(atoms.matrix, count)
        least = math.inf
        if len(last_gains):
            settled = tracked.ages[user, 0] >= _SETTLED
            turn = common_turn(channel, atoms, count, held, last_gains[user], last_power, settled)
            add_scaled(
                complex_lanes(channel), turn, complex_lanes(channel), 0j, complex_lanes(channel)
            )
            missed = fit_target(channel, atoms, count, held, gains, rest)
            add_scaled(
                complex_lanes(channel), 1 + 0j, complex_lanes(channel), 0j, complex_lanes(target)
            )
            if missed <= _WELL_FITTED:
                continue
            least = _WORTH_TURNING * missed
        free, free_rest = complex_lanes(spare[0]), complex_lanes(spare[1])
        turn_subbands(complex_lanes(channel), complex_lanes(estimates[user]), mixing, free)
        fit_target(spare[0], atoms, count, held, atoms.parts[3], spare[1])
        add_scaled(free, 1 + 0j, free_rest, -1 + 0j, free_rest)
        turn_subbands(complex_lanes(channel), free_rest, mixing, free)
        if fit_target(spare[0], atoms, count, held, atoms.parts[3], spare[1]) < least:
            add_scaled(free, 1 + 0j, free, 0j, complex_lanes(target))
            add_scaled(free_rest, 1 + 0j, free, 0j, complex_lanes(rest))
            for atom in range(count):
                for part in range(gains.shape[1]):
                    gains[atom, part] = atoms.parts[3, atom, part]


@compiled
def common_turn(
    channel: Real,
    atoms: Atoms,
    count: int,
    held: Real,
    last: Real,
    last_power: float,
    settled: bool,
) -> complex:
    """The one phase to turn a measured `channel` by, towards the gains that are `held`.

    A slow user is turned, which saves corrections. A fast one is not, because its Doppler shifts
    would no longer be pure, unless the UE's own phase has jumped.
    """
    inner, whitened = atoms.parts[1], atoms.parts[2]
    correlate(atoms.ramps, atoms.beams, count, channel, inner)
    multiply(atoms.matrix, False, count, inner, whitened)
    within = (1 + _RIDGE) * gains_product(whitened, whitened, count).real
    kept, common = gains_product(last, inner, count), gains_product(inner, held, count)
    slow = kept.real**2 + kept.imag**2 >= (1 - _SLOW) * within * last_power
    both = 1 + gains_product(held, atoms.parts[0], count).real
    size = math.sqrt(common.real**2 + common.imag**2)
    jumped = both - 2 * size < _JUMPED * (both - 2 * common.real)
    return common * (1 / size) if size > 0 and (slow or (jumped and settled)) else 1 + 0j


@compiled
def fit_target(
    target: Real, atoms: Atoms, count: int, held: Real, gains: Real, rest: Real
) -> float:
    """Fill the `gains` near those `held` that fit `target`, and the `rest`. Give its power.

    `atoms` holds the inverse factor of the Gram matrix with `_RIDGE`, and Gram times `held`.
    """
    errors, whitened = atoms.parts[1], atoms.parts[2]
    correlate(atoms.ramps, atoms.beams, count, target, errors)
    for atom in range(count):
        for part in range(held.shape[1]):
            errors[atom, part] -= atoms.parts[0, atom, part]
    multiply(atoms.matrix, False, count, errors, whitened)
    multiply(atoms.matrix, True, count, whitened, gains)
    for atom in range(count):
        for part in range(held.shape[1]):
            gains[atom, part] += held[atom, part]
    superpose(atoms.ramps, atoms.beams, count, gains, rest)
    return add_scaled(
        complex_lanes(target), 1 + 0j, complex_lanes(rest), -1 + 0j, complex_lanes(rest)
    )


@compiled
def gains_product(one: Real, other: Real, count: int) -> complex:
    """The sum of conj(one) * other over the gains [atom, part] of `count` atoms."""
    product = 0j
    for atom in range(count):
        for part in range(0, one.shape[1], 2):
            conjugate = complex(one[atom, part], -one[atom, part + 1])
            product += conjugate * complex(other[atom, part], other[atom, part + 1])
    return product


@compiled
def add_scaled(one: Lanes, a: complex, other: Lanes, b: complex, result: Lanes) -> float:
    """Fill `result` with a * `one` + b * `other`, and return its power."""
    power = splat(0.0)
    for subband in range(len(one)):
        for block in range(one.shape[1]):
            result[subband, block] = entry = a * one[subband, block] + b * other[subband, block]
            power += lanes.abs2(entry)
    return float(lanes.total(power))


@compiled
def turn_subbands(channel: Lanes, estimate: Lanes, mixing: Complex, target: Lanes) -> None:
    """Fill `target` with each subband and layer of `channel`, turned and scaled to `estimate`."""
    subbands, layers = mixing.shape
    width = channel.shape[1] // layers
    for layer in range(layers):
        norm = TINY
        for subband in range(subbands):
            row = channel[subband]
            for other in range(layer + 1):
                inner = (
                    inner_product(row, other * width, estimate[subband], layer * width, width)
                    + TINY
                )
                energy = inner_product(row, other * width, row, other * width, width).real + TINY
                scale = _OVERLAP / energy
                if other == layer:
                    power = inner.real**2 + inner.imag**2
                    size = (power / energy) ** (_FOLLOWING / 2) * (energy > 2 * TINY)
                    scale, norm = size / math.sqrt(energy * power), norm + size**2
                mixing[subband, other] = inner * scale
        for subband in range(subbands):
            mixing[subband, layer] *= 1 / math.sqrt(norm)
            for block in range(width):
                mixed = splat(0j)
                for other in range(layer + 1):
                    mixed += mixing[subband, other] * channel[subband, other * width + block]
                target[subband, layer * width + block] = mixed
