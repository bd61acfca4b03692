"""The tracked atoms, and the rules that move them. Everything here is integer arithmetic.

Time is in report periods. A gain of UNIT has the power of a whole layer.
"""

from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Bool, Int

UNIT = 1 << 20
LIMIT = 4 * UNIT
"""No part of a gain or a slope goes beyond this."""

TURN = 1 << 16
"""A whole turn of phase."""

MOST_ATOMS = 64
"""It bounds the state. The largest budget cannot keep many more corrected."""

PAST = 10
"""The reports whose gains are kept, for the forecasts of fast users."""

# The columns of an atom's record, after its position in 0 to 2.
DOPPLER, AGE, POWER = 3, 4, 5
COLUMNS = 6

# The last axis of a gain's record.
REAL, IMAGINARY, SLOPE, IDLE = 0, 1, 2, 4
GAIN_COLUMNS = 5

FINEST = 31
STEPS = np.array([(UNIT, 741455)[index % 2] >> index // 2 for index in range(FINEST + 1)])
"""[index]: the quantiser's step, 3 dB apart."""

_ANGLES = 1 << 12
"""A turn is then right to 0.05 degrees, whose error is 62 dB below the gain."""

COSINES = np.rint(2**14 * np.cos(2 * np.pi * np.arange(_ANGLES) / _ANGLES)).astype(np.int64)
"""No value lies so near a half that rounding could differ."""

# These are part of the format, and tools/fit_sdt.py checks them. Shares are in 256ths.
DAMPING = 230
"""What a slope keeps of itself in each period."""
CURVATURE = 180
"""How far a gain bends back, as a share of what a narrow-band process of its speed would."""
SLOPE_GAIN, YOUNG_SLOPE_GAIN = 140, 51
"""The share of a correction that goes into the slope, and what is added to that over the age."""
DOPPLER_MEMORY, ACTIVITY_MEMORY, POWER_MEMORY = 10, 5, 7
"""The reports that the running means span."""
FLOOR, NEW_ATOM = 26, 256
"""In steps: the correction expected of any atom beyond its activity, and of a new one."""
FADED = 51
"""An atom is dropped when its power is under this share of a squared step."""
PAUSE = 8
"""After so many periods without a report, slopes say nothing."""

YOUNG = 4
"""No atom is dropped before this age, since its power takes some reports to build up."""

_OLDEST = 255
"""Ages stop here, so that the state is bounded."""

STRIDE = 2
"""The lattice points that a move spans: a twelfth of a DFT bin, which costs a held gain 2%."""

WAYS = 6
"""The moves of one atom: down and up along each axis."""


class Tracks(NamedTuple):
    """Every atom of one user."""

    atoms: Int  # [atom, COLUMNS]
    gains: Int  # [atom, layer, polarisation, GAIN_COLUMNS]
    activity: Int  # [atom, layer]: the running mean size of its corrections
    past: Int  # [atom, layer, polarisation, PAST, 2]: the last reports' gains, newest first


@compiled
def turned(real: int, imaginary: int, phase: int) -> tuple[int, int]:
    """A complex number turned by `phase`, in 1/TURN of a turn."""
    angle = (phase + 8) >> 4
    cosine, sine = COSINES[angle % _ANGLES], COSINES[(angle - _ANGLES // 4) % _ANGLES]
    return (
        (real * cosine - imaginary * sine + 8192) >> 14,
        (real * sine + imaginary * cosine + 8192) >> 14,
    )


@compiled
def phase_of(real: int, imaginary: int) -> int:
    """The angle of a complex number in 1/TURN of a turn, to within a quarter of a degree."""
    small, large = min(abs(real), abs(imaginary)), max(abs(real), abs(imaginary))
    ratio = (small << 12) // max(large, 1)
    phase = 2 * ratio + (ratio * (4096 - ratio) * 2847 >> 24)
    phase = TURN // 4 - phase if abs(imaginary) > abs(real) else phase
    phase = TURN // 2 - phase if real < 0 else phase
    return -phase if imaginary < 0 else phase


@compiled
def bend_of(tracks: Tracks, atom: int) -> int:
    """In 4096ths: the square of the rate at which an atom's gains swing, in radians a period."""
    gains, speed = tracks.gains, 0
    for layer in range(gains.shape[1]):
        for side in range(gains.shape[2]):
            for part in range(SLOPE, SLOPE + 2):
                speed += gains[atom, layer, side, part] * gains[atom, layer, side, part]
    return min((speed >> 8) * CURVATURE * 16 // (tracks.atoms[atom, POWER] + 1), 4096)


@compiled
def advance(tracks: Tracks, periods: int) -> None:
    """Move `tracks` on in place: each gain follows its slope, and turns by its atom's Doppler."""
    atoms, gains, activity, _ = tracks
    for atom in range(len(atoms)):
        bend = bend_of(tracks, atom)
        # The cosine and the sinc of the swing in one period, to second order.
        kept, reach = 4096 - bend // 2, 4096 - bend // 6
        for layer in range(gains.shape[1]):
            size = drift = 0
            for side in range(gains.shape[2]):
                for part in range(2):
                    gain = gains[atom, layer, side, part]
                    slope = gains[atom, layer, side, SLOPE + part]
                    size, drift = size + abs(gain), drift + abs(slope) * periods
                    for _ in range(periods if periods < PAUSE else 0):
                        pull = gain * bend >> 12
                        gain = (gain * kept + slope * reach + 2048) >> 12
                        slope = ((slope * kept - pull * reach + 2048 >> 12) * DAMPING + 128) >> 8
                    gains[atom, layer, side, part] = gain
                    gains[atom, layer, side, SLOPE + part] = slope if periods < PAUSE else 0
            lost = periods >= PAUSE and drift > size
            if periods >= PAUSE:
                expected = min(drift, size) // (2 * gains.shape[2])
                activity[atom, layer] = max(activity[atom, layer], expected)
            for side in range(gains.shape[2]):
                own = gains[atom, layer, side]
                for part in range(0, IDLE, 2):
                    real, imaginary = turned(
                        own[part], own[part + 1], atoms[atom, DOPPLER] * periods
                    )
                    own[part] = 0 if lost else min(max(real, -LIMIT), LIMIT)
                    own[part + 1] = 0 if lost else min(max(imaginary, -LIMIT), LIMIT)
                own[IDLE] = min(own[IDLE] + periods, _OLDEST)


@compiled
def expected_size(activity: int, age: int, step: int) -> int:
    """The size that a layer's corrections are expected to have, but for a common factor."""
    return activity + (step * (FLOOR if age else NEW_ATOM) >> 8)


@compiled
def move_atom(position: Int, way: int, sizes: Int, periods: Int) -> int:
    """Move `position` [axis] in place, and give the sign that the atom's gains must take.

    A ramp of even length changes its sign with each lap of its axis.
    """
    axis = way // 2
    place = position[axis] + STRIDE * (2 * (way % 2) - 1)
    position[axis] = place % periods[axis]
    return -1 if place != position[axis] and sizes[axis] % 2 == 0 else 1


@compiled
def correct(tracks: Tracks, corrections: Int, step: int, periods: int) -> None:
    """Add `corrections` [atom, layer, polarisation, 2] of `step`, made after so many `periods`.

    The turn that they give an atom goes into its Doppler shift, and the rest into its slopes.
    """
    atoms, gains, activity, _ = tracks
    layers, sides, floor = corrections.shape[1], corrections.shape[2], step * step >> 8
    for atom in range(len(atoms)):
        age, before, along, across = atoms[atom, AGE], 0, 0, 0
        for layer in range(layers):
            for side in range(sides):
                real = gains[atom, layer, side, REAL]
                imaginary = gains[atom, layer, side, IMAGINARY]
                x = min(max(real + step * corrections[atom, layer, side, 0], -LIMIT), LIMIT)
                y = min(max(imaginary + step * corrections[atom, layer, side, 1], -LIMIT), LIMIT)
                before += real * real + imaginary * imaginary >> 8
                along += real * x + imaginary * y >> 8
                across += real * y - imaginary * x >> 8
        # The phase of a weak atom says little.
        trust = (before << 8) // (before + floor + 1) if age and periods < PAUSE else 0
        memory = min(max(age, 1), DOPPLER_MEMORY)
        turn = (phase_of(along + floor // 8, across) * trust // memory + 128) >> 8
        atoms[atom, DOPPLER] = (
            atoms[atom, DOPPLER] + turn // periods + TURN // 2
        ) % TURN - TURN // 2
        share = SLOPE_GAIN + YOUNG_SLOPE_GAIN // age if age and periods < PAUSE else 0
        power = 0
        for layer in range(gains.shape[1]):
            size = 0
            for side in range(sides):
                own = gains[atom, layer, side]
                if layer < layers:
                    explained = turned(own[REAL], own[IMAGINARY], turn)
                    idle, moved = max(own[IDLE], 1), 0
                    for part in range(2):
                        change = step * corrections[atom, layer, side, part]
                        own[part] = min(max(own[part] + change, -LIMIT), LIMIT)
                        moved = moved + abs(change)
                        slope = own[SLOPE + part] + (
                            (own[part] - explained[part]) * share // idle + 128 >> 8
                        )
                        own[SLOPE + part] = min(max(slope, -LIMIT), LIMIT)
                    own[IDLE], size = 0 if moved else own[IDLE], size + moved
                power += own[REAL] * own[REAL] + own[IMAGINARY] * own[IMAGINARY] >> 8
            if layer < layers:
                size = min(size // (2 * sides), LIMIT) - activity[atom, layer]
                activity[atom, layer] += size // (min(age + 1, ACTIVITY_MEMORY) if age else 3)
        atoms[atom, POWER] += (power - atoms[atom, POWER]) // min(age + 1, POWER_MEMORY)
        atoms[atom, AGE] = min(age + 1, _OLDEST)


@compiled
def apply_move(tracks: Tracks, atom: int, way: int, sizes: Int, periods: Int) -> None:
    """Move one atom, and keep the meaning of its gains."""
    sign = move_atom(tracks.atoms[atom], way, sizes, periods)
    for layer in range(tracks.gains.shape[1]):
        for side in range(tracks.gains.shape[2]):
            for column in range(IDLE):
                tracks.gains[atom, layer, side, column] *= sign
            for place in range(2 * PAST):
                tracks.past[atom, layer, side, place // 2, place % 2] *= sign


@compiled
def remember(gains: Int, past: Int) -> None:
    """Put the `gains` of `Tracks` in front of their `past`."""
    for atom in range(len(gains)):
        for layer in range(gains.shape[1]):
            for side in range(gains.shape[2]):
                own = past[atom, layer, side]
                for place in range(PAST - 1, 0, -1):
                    own[place, 0], own[place, 1] = own[place - 1, 0], own[place - 1, 1]
                own[0, 0] = gains[atom, layer, side, REAL]
                own[0, 1] = gains[atom, layer, side, IMAGINARY]


@compiled
def mark_kept(atoms: Int, step: int, kept: Bool) -> int:
    """Mark the atoms that have not faded, beside the quantiser's `step`, and count them."""
    count = 0
    for atom in range(len(atoms)):
        kept[atom] = atoms[atom, POWER] > step * step * FADED >> 16 or atoms[atom, AGE] < YOUNG
        count += kept[atom]
    return count
