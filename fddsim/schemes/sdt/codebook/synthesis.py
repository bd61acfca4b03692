"""The estimate that tracked atoms stand for. It is in floats, and never returns to the state."""

import math

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.vectors import Complex, Int, Real, power, reciprocal
from fddsim.schemes.sdp.codebook.atoms import Lattice
from fddsim.schemes.sdt.codebook.motion import DAMPING, DOPPLER, SLOPE, TURN, UNIT, Tracks, bend_of


def channels(lattice: Lattice, positions: Int, gains: Complex) -> Complex:
    """[moment, layer, subband, antenna] for `gains` [moment, layer, atom, polarisation].

    Each layer is less its parts along the earlier ones, on each subband.
    """
    (subbands, columns, rows), (moments, rank, atoms, sides) = lattice.sizes, gains.shape
    if not atoms:
        return np.zeros((moments, rank, subbands, sides * columns * rows), complex)
    waves = np.multiply(gains[..., None], lattice.beams(positions)[:, None], order="C")
    layers: Complex = lattice.ramps(0, positions[:, 0]).T @ waves.reshape(moments, rank, atoms, -1)
    for layer in range(rank - 1):
        own = layers[:, layer : layer + 1]
        # A millionth is left, so that a layer that repeats another keeps its direction.
        along = np.vecdot(own, layers[:, layer + 1 :]) * ((1 - 1e-6) * reciprocal(power(own)))
        layers[:, layer + 1 :] -= along[..., None] * own
    return layers


def smooth_gains(tracks: Tracks, rank: int, ahead: Real) -> Complex:
    """[moment, layer, atom, polarisation]: where slopes and shifts lead in `ahead` periods."""
    gains = np.empty((len(ahead), rank, len(tracks.atoms), tracks.gains.shape[2]), complex)
    _follow_slopes(tracks, np.array(ahead, float), gains)
    return gains


@compiled
def _follow_slopes(tracks: Tracks, ahead: Real, gains: Complex) -> None:
    for atom in range(len(tracks.atoms)):
        rate = math.sqrt(bend_of(tracks, atom) / 4096) + 1e-9
        for moment in range(len(ahead)):
            # A slope dies away, so a gain moves for less than the whole time.
            time = (1 - (DAMPING / 256) ** ahead[moment]) / (1 - DAMPING / 256)
            swing = min(rate * time, math.pi / 2)
            phase = 2 * math.pi / TURN * tracks.atoms[atom, DOPPLER] * ahead[moment]
            turn = complex(math.cos(phase), math.sin(phase)) * (1 / UNIT)
            kept, reach = math.cos(swing), math.sin(swing) / rate
            for layer in range(gains.shape[1]):
                for side in range(gains.shape[3]):
                    own = tracks.gains[atom, layer, side]
                    gains[moment, layer, atom, side] = turn * complex(
                        kept * own[0] + reach * own[SLOPE], kept * own[1] + reach * own[SLOPE + 1]
                    )
