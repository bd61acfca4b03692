"""The base station's power over angle and delay, against paths that are known."""

import numpy as np
import pytest

from fddsim import Duplex
from fddsim.bs.srs_store import SrsStore
from fddsim.phy.angle_delay import angle_delay_grid
from fddsim.phy.panel import Panel
from support import gaussian

PANEL, SUBBANDS = Panel(8, 2), 12
GRID = angle_delay_grid(PANEL, SUBBANDS)
UE = np.array([0])


def path(delay, across, down, frequencies=SUBBANDS):
    """[frequency, place]: a wave of so many cycles for each subband, column and row."""
    band = np.arange(frequencies) * SUBBANDS / frequencies
    cycles = np.add.outer(-delay * band, np.add.outer(across * np.arange(8), down * np.arange(2)))
    return np.exp(2j * np.pi * cycles).reshape(frequencies, 16)


def sounded(paths, duplex, noise=0.0, count=32, width=None):
    """A store that has heard `paths` [path, frequency, place] fade independently."""
    frequencies = len(paths[0])
    store, width = SrsStore(2, PANEL, SUBBANDS, frequencies, 1, duplex), width or frequencies
    for n in range(count):
        first = n * width % frequencies
        channel = np.einsum("lp,lfe->fpe", gaussian(n, len(paths), 2), paths).reshape(-1, 32)
        heard = channel + noise**0.5 * gaussian(n + 1000, *channel.shape)
        store.add(UE, heard[None, None, first : first + width], np.full(1, noise), first)
    return store


def share_along(store, wave):
    """The share of the estimated downlink power that lies along `wave`."""
    overlaps = abs(GRID.analyse(wave)) ** 2 / wave.size**2
    return float((GRID.flat(store.info(UE).power)[0] * overlaps).sum())


@pytest.mark.parametrize("ratio", [0.8, 0.9, 1.1])
def test_a_path_moves_to_the_downlink_s_angle(ratio):
    downlink = path(0.25, -6 / 16, 0.25)
    heard = [path(0.25, -6 / 16 * ratio, 0.25 * ratio)]
    store = sounded(heard, Duplex(ratio))
    assert np.unravel_index(store.info(UE).power.argmax(), GRID.shape) == (6, 10, 1)
    assert share_along(store, downlink) > 0.85
    assert share_along(sounded(heard, Duplex(1)), downlink) < 0.75


def test_widely_spaced_rows_are_unwrapped_around_the_tilt():
    cycles = 1.0  # 18 degrees down, at 3.2 wavelengths between rows.
    heard, downlink = [path(0, 0, 0.8 * cycles)], path(0, 0, cycles)
    assert share_along(sounded(heard, Duplex(0.8, 3.2, 12)), downlink) > 0.85
    assert share_along(sounded(heard, Duplex(0.8, 3.2, 0)), downlink) < 0.6


def test_two_paths_keep_their_ratio_in_noise_ten_times_as_strong():
    waves = [path(0, 0.25, 0), path(0.25, -0.25, 0.25)]
    store = sounded([waves[0] * 0.8**0.5, waves[1] * 0.2**0.5], Duplex(1), noise=10, count=64)
    shares = [share_along(store, wave) for wave in waves]
    assert shares[0] / shares[1] == pytest.approx(4, 0.3)
    assert sum(shares) > 0.6  # The samples have 0.1 there. Chance peaks of the noise hold the rest.


def test_hops_fill_the_latest_estimate_and_resolve_what_their_width_allows():
    wave = path(0.25, 0.125, 0, frequencies=24)
    shares = [share_along(sounded([wave], Duplex(1), width=w), wave[::2]) for w in (24, 8, 2)]
    assert shares[0] > shares[1] > 0.5 > shares[2] > 0.03
    latest = sounded([wave], Duplex(1), count=2, width=8).info(UE).channel[0, 0]
    assert latest.any(axis=1).tolist() == [True] * 16 + [False] * 8


def test_old_soundings_fade_and_a_forgotten_ue_is_like_one_never_heard():
    old, new = path(0, 0.25, 0), path(0.5, -0.25, 0)
    store = sounded([old], Duplex(1), count=64)
    for n in range(200):
        store.add(UE, np.tile(new * gaussian(n, 1), 2)[None, None], np.zeros(1))
    assert share_along(store, new) > 10 * share_along(store, old)
    assert np.allclose(store.info(UE).polarisation, 0.5, atol=0.05)
    store.forget(UE)
    for name, value in vars(store.info(np.arange(2))).items():
        assert name == "reciprocal" or np.array_equal(value[0], value[1]), name


def test_silence_and_pure_noise_give_a_finite_power():
    for noise in 0.0, 1.0:
        power = sounded([0 * path(0, 0, 0)], Duplex(), noise, count=3).info(UE).power
        assert power.sum() == pytest.approx(1, 1e-4)


def test_the_strongest_cells_are_those_of_a_plain_greedy_search():
    power = np.random.default_rng(0).random((1, 24, 64)).astype(np.float32) ** 40
    waves = np.kron(GRID.delays, GRID.angles).astype(complex) / 192**0.5
    expected = []
    for _ in range(10):
        expected.append((power.ravel() * (abs(waves) ** 2).sum(axis=1)).argmax())
        best = waves[expected[-1]] / np.linalg.norm(waves[expected[-1]])
        waves -= np.outer(waves @ best.conj(), best)
    assert GRID.strongest_cells(power, 10)[0].tolist() == expected
