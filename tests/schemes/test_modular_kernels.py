"""The kernels of the paper's schemes, against plain NumPy."""

from itertools import product

import numpy as np
import pytest

import fddsim
from fddsim.phy.beams import dft_beams, orthonormalise
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import chordal, power, squared, unit
from fddsim.schemes.modular.codebook.structure import Structure
from fddsim.schemes.modular.encoder import beam_search
from support import gaussian, multipath

PANEL = Panel(4, 3)
TABLE, CODEWORDS = Structure("b00b", PANEL, 6).tsodft_table(4, 2), dft_beams(PANEL, 4, 2)


def test_a_table_in_factors_holds_the_dft_beams():
    vectors = gaussian(0, 2, 12)
    np.testing.assert_allclose(TABLE.codewords(), CODEWORDS)
    np.testing.assert_allclose(TABLE.correlate(vectors), vectors.conj() @ CODEWORDS.T)


def added(samples, beams):
    basis = orthonormalise(CODEWORDS[beams])
    rest = CODEWORDS - CODEWORDS @ basis.conj().T @ basis
    return np.where(power(rest) > 1e-6, power(rest.conj() @ samples.T) / (power(rest) + 1e-30), -1)


@pytest.mark.parametrize("count", [5, 20, 60])
def test_beam_searches_match_those_on_the_whole_covariance(count):
    samples = gaussian(count, count, 12)
    values, vectors = np.linalg.eigh(covariance := samples.T @ samples.conj())
    found = beam_search.eigenbeams(samples[None], 3)
    np.testing.assert_allclose(found[0][0], values[:-4:-1])
    assert chordal(vectors.T[:-4:-1], found[1][0]).max() < 1e-12

    beams = []
    for _ in range(3):
        basis = orthonormalise(CODEWORDS[beams])
        outside = np.eye(12) - basis.T @ basis.conj()
        strongest = np.linalg.eigh(outside @ covariance @ outside)[1][:, -1]
        beams.append(abs(CODEWORDS.conj() @ strongest).argmax())
    assert beam_search.sequential(samples[None], TABLE, 3)[0].tolist() == beams

    beams, ordered = [], []
    for turn in range(9):
        others = beams[: turn % 3] + beams[turn % 3 + 1 :]
        beams[turn % 3 : turn % 3 + 1] = [added(samples, others).argmax()]
    for _ in range(3):
        ordered.append(beams[added(samples, ordered)[beams].argmax()])
    assert beam_search.most_power(samples[None], TABLE, 3)[0].tolist() == ordered


@pytest.mark.parametrize("name", ["swp-int5", "ind-int5", "owp-ext2", "ind-ext2"])
def test_a_refined_subband_is_the_best_of_its_scaled_and_turned_roundings(name):
    scheme = fddsim.parse_scheme(f"{name}:search=refined", subbands=3)
    reports = scheme.search(channel := unit(multipath(1, 1, 3)))
    quantiser, basis = scheme.codebook.quantiser, scheme.codebook.wideband.expand(reports)
    c = channel @ np.linalg.pinv(basis.vectors) / basis.amplitudes
    missed = []
    for scale, turn in product((1, 0.7, 0.85, 1.2, 1.45), np.arange(-3, 4) / 28):
        if name.endswith("int5"):
            levels = 1 * (scale**2 * squared(c) > 0.97**2 * squared(c).mean(-1, keepdims=True))
            order = np.argsort(-basis.weights * (1 + 4 * levels), kind="stable")
            ranked = np.take_along_axis(c, order, -1)
        else:
            ranked = c[..., basis.order[0]]
            levels = 1 * (scale * abs(ranked[..., 1:6] / ranked[..., :1]) > (1 + 0.5**0.5) / 2)
        turns = np.angle(ranked[..., 1:] / ranked[..., :1]) / (2 * np.pi) + turn
        phases = np.rint(turns * quantiser.alphabets).astype(int) % quantiser.alphabets
        trial = reports[0] | {"levels": levels[0], "phases": phases[0]}
        missed.append(chordal(channel, scheme.codebook.decode([trial])))
    np.testing.assert_allclose(chordal(channel, scheme.estimates(reports)), np.min(missed, axis=0))
