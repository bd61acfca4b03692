"""The enhanced Type II search's kernels, against plain NumPy."""

from itertools import combinations

import numpy as np
import pytest

from fddsim.phy.vectors import squared
from fddsim.schemes.nr.encoder.base import falling
from fddsim.schemes.nr.encoder.etype2 import Trial, descend, remove_phases
from fddsim.schemes.nr.encoder.shortlist import Shortlist
from fddsim.schemes.nr.encoder.taps import TapChooser, drop_smallest
from fddsim.schemes.scheme import parse_scheme
from support import gaussian


def parts(values):
    return np.stack([values.real, values.imag], axis=-2).astype(np.float32)


def joined(values):
    return values[..., 0, :] + 1j * values[..., 1, :]


@pytest.mark.parametrize(
    ("spec", "subbands"),
    [
        ("etype2:combination=2", 9),
        ("etype2:combination=2", 21),
        ("etype2-doppler:combination=2", 9),
    ],
)
def test_the_chosen_taps_are_the_strongest_on_the_best_support(spec, subbands):
    codebook = parse_scheme(spec, "2x1", subbands).codebook
    chooser, basis, n4 = TapChooser(codebook), codebook.bases[1], codebook.intervals
    spectra = gaussian(0, 5, 1, 1, 4, n4, subbands)
    aim = parts(np.fft.ifft2(spectra, norm="forward"))
    kept = np.fft.fft2(joined(chooser.synthesise(chooser.choose(aim), aim.shape)), norm="forward")
    for spectrum, found in zip(spectra[:, 0, 0], kept[:, 0, 0], strict=True):
        _, shift, delay = np.unravel_index(abs(spectrum).argmax(), spectrum.shape)
        supports = [
            np.ix_(range(4), list({shift, second}), (delay + np.array([0, *others])) % subbands)
            for second in set(range(n4)) - {shift} or {0}
            for i15 in range(basis.windows)
            for others in combinations(basis.window(i15), basis.count - 1)
        ]
        best = max(supports, key=lambda support: squared(spectrum[support]).sum())
        expected = np.zeros_like(spectrum)
        expected[best] = spectrum[best]
        expected[abs(expected) < np.sort(abs(expected), axis=None)[-codebook.k0]] = 0
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_ties_go_to_the_earlier():
    sizes = np.array([[[1, 2, 1, 0, 1, 3]]], np.float32)
    assert falling(sizes).tolist() == [[[5, 1, 0, 2, 4, 3]]]
    taps = np.ones(sizes.shape, np.complex64)
    drop_smallest(taps, sizes, np.sort(sizes), 4)
    assert taps.real.tolist() == [[[1, 1, 1, 0, 0, 1]]]


def test_a_step_of_descent_and_the_removal_of_phases():
    own, model = gaussian(1, 2, 3, 2, 4, 2, 5), gaussian(2, 2, 2, 2, 4, 2, 5)
    sets, phases = np.array([[2, 0], [1, 1]]), gaussian(3, 2, 2, 2, 2, 5)
    trial = Trial(sets, parts(model), parts(phases), np.zeros((2, 2), np.float32))
    channel = own[[[0], [1]], sets]
    remove_phases(parts(own), trial)
    turned = channel * np.exp(-1j * np.angle(phases))[:, :, :, None]
    np.testing.assert_allclose(joined(trial.aim), turned, atol=1e-5)

    descend(parts(own), parts(model), np.empty((2, 2, 5), np.float32), trial)
    powers = squared(model).sum(axis=3, keepdims=True)
    scale = (model.conj() * channel).sum(axis=3, keepdims=True) / powers
    typical = squared(scale).mean(axis=(4, 5), keepdims=True)
    step = 1 / np.maximum(typical / 1.15, squared(scale) / 1.7)
    moved = np.sqrt(typical) * (model + step * scale.conj() * (channel - scale * model))
    np.testing.assert_allclose(joined(trial.aim), moved, atol=1e-5)
    captured = (squared(scale) * powers).sum(axis=(2, 3, 4, 5))
    np.testing.assert_allclose(trial.scores, captured, rtol=1e-5)


@pytest.mark.parametrize("array", ["4x1", "4x3", "8x4"])
def test_beam_powers_from_the_lags_of_the_covariance(array):
    codebook = parse_scheme("etype2", array).codebook
    target = gaussian(4, 3, 1, 2, codebook.panel.ports).astype(np.complex64)
    halves = target.reshape(3, 1, 4, -1).swapaxes(2, 3)
    expected = squared(codebook.selection.bases.conj() @ halves).sum(axis=-1)
    np.testing.assert_allclose(Shortlist(codebook.selection).powers(target), expected, atol=1e-4)
