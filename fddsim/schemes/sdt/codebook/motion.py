"""The tracked atoms, and the rules that move them. Everything here is integer arithmetic.

Time is in report periods. A gain of UNIT has the power of a whole layer.
"""

from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Int

UNIT = 1 << 20
LIMIT = 4 * UNIT
"""No part of a gain or a slope goes beyond this."""

TURN = 1 << 16
"""A whole turn of phase."""

MOST_ATOMS = 64
PAST = 10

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
COSINES = np.rint(2**14 * np.cos(2 * np.pi * np.arange(_ANGLES) / _ANGLES)).astype(np.int64)
"""No value lies so near a half that rounding could differ."""

# These are part of the format. Shares are in 256ths.
DAMPING = 230
"""What a slope keeps of itself in each period."""
CURVATURE = 180
"""How far a gain bends back, as a share of what a narrow-band process of its speed would."""
SLOPE_GAIN, YOUNG_SLOPE_GAIN = 140, 51
"""The share of a correction that goes into the slope, and what is added to that over the age."""
DOPPLER_MEMORY, ACTIVITY_MEMORY, POWER_MEMORY = 10, 5, 7
"""The reports that the running means span."""
FLOOR, NEWBORN = 26, 256
"""In steps: the correction expected of any atom beyond its activity, and of a new one."""
FADED = 51
"""An atom dies when its power is under this share of a squared step."""
PAUSE = 8
"""After so many periods without a report, slopes say nothing."""

_YOUNG, _OLDEST = 4, 255


class Tracks(NamedTuple):
    """Every atom of one user."""

    atoms: Int  # [atom, COLUMNS]
    gains: Int  # [atom, layer, polarisation, GAIN_COLUMNS]
    activity: Int  # [atom, layer]: the running mean size of its corrections
    past: (
        Int  # [atom, layer, polarisation, PAST, 2]: the gains after the last reports, newest first
    )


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
                    gain, slope = (
                        gains[atom, layer, side, part],
                        gains[atom, layer, side, SLOPE + part],
                    )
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
def expected_sizes(tracks: Tracks, step: int, sizes: Int) -> None:
    """Fill `sizes` [atom, layer] with the corrections' expected sizes, but for a factor."""
    for atom in range(len(sizes)):
        extra = step * (FLOOR if tracks.atoms[atom, AGE] else NEWBORN) >> 8
        for layer in range(sizes.shape[1]):
            sizes[atom, layer] = tracks.activity[atom, layer] + extra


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
                real, imaginary = (
                    gains[atom, layer, side, REAL],
                    gains[atom, layer, side, IMAGINARY],
                )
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
                        own[part], moved = (
                            min(max(own[part] + change, -LIMIT), LIMIT),
                            moved + abs(change),
                        )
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
def remember(gains: Int, past: Int) -> None:
    """Put `gains` [gain, GAIN_COLUMNS] in front of their `past` [gain, PAST * 2]."""
    for gain in range(len(gains)):
        for place in range(2 * PAST - 1, -1, -1):
            past[gain, place] = past[gain, place - 2] if place > 1 else gains[gain, place]


def survivors(tracks: Tracks, step: int) -> Tracks:
    """`tracks` without the atoms that have faded, beside the quantiser's `step`."""
    atoms = tracks.atoms
    alive = (atoms[:, POWER] > step * step * FADED >> 16) | (atoms[:, AGE] < _YOUNG)
    return tracks if alive.all() else Tracks(*(part[alive] for part in tracks))
