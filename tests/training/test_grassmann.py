import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fddsim.offline.evaluation import evaluate
from fddsim.offline.training.grassmann import centroids, lloyd, quantise, random_codebook
from fddsim.offline.training.wideband import (
    as_samples,
    eigenvectors,
    measured,
    projection_distortion,
    vector_distortion,
)
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import chordal, unit
from fddsim.schemes.modular.codebook.structure import Structure, split_oversampling
from fddsim.validation.reproduce.plan import paper_channels
from support import gaussian, multipath, shared


def rng(seed=0):
    return np.random.default_rng(seed)


@given(st.integers(0, 999), st.integers(1, 6), st.integers(1, 12), st.integers(0, 60))
def test_distortion_never_rises_and_describes_the_codewords(seed, dimension, size, spare):
    samples = unit(gaussian(seed, size + spare, dimension))
    run = lloyd(samples, size, rng(seed))
    assert np.all(np.diff(run.history) <= 0)
    assert np.linalg.norm(run.words, axis=1) == pytest.approx(1)
    by_hand = chordal(samples[:, None], run.words).min(axis=1).mean()
    assert run.history[-1] == pytest.approx(by_hand, abs=1e-6)


def test_four_lines_in_two_dimensions_reach_the_tetrahedron():
    # Lines in C^2 are points of a sphere, where the mean cosine to a tetrahedron's nearest
    # corner is sqrt(6) * arccos(1/sqrt(3)) / pi, and the squared chordal distance (1 - cosine)/2.
    best = (1 - np.sqrt(6) * np.arccos(3**-0.5) / np.pi) / 2
    run = lloyd(unit(gaussian(1, 20_000, 2)), 4, rng())
    assert run.history[-1] == pytest.approx(best, rel=0.015)


def test_a_random_codebook_has_the_distortion_of_its_closed_form():
    # In C^2 the distance to a random line is uniform, so the least of n has mean 1/(n + 1).
    samples, draws = unit(gaussian(2, 200, 2)), rng()
    errors = [quantise(samples, random_codebook(7, 2, draws))[1].mean() for _ in range(400)]
    assert np.mean(errors) == pytest.approx(1 / 8, rel=0.05)


def test_a_centroid_is_the_principal_eigenvector_whatever_the_phases():
    samples = unit(gaussian(1, 1, 8) + 0.4 * gaussian(2, 50, 8)) * unit(gaussian(3, 50, 1))
    moved = centroids(samples, np.zeros(50, int), samples[:2])
    assert chordal(moved[0], np.linalg.eigh(samples.T @ samples.conj())[1][:, -1]) < 1e-8
    assert np.array_equal(moved[1], samples[1])


def test_empty_cells_restart_at_the_worst_served_samples():
    samples = np.eye(4, dtype=complex)[[0] * 200 + [1, 2, 3]]
    run = lloyd(samples, 4, rng())
    assert run.history[0] > 0
    assert (run.history[-1], run.refilled, run.unused) == (0, 3, 0)
    assert lloyd(samples, 6, rng()).unused == 2


def test_eigenvectors_beyond_the_rank_are_neither_trained_on_nor_scored():
    structure = Structure("full", Panel(), 8)
    channel = unit(gaussian(1, 5, 1, 32))
    vectors = eigenvectors(structure, channel)
    assert chordal(as_samples(vectors), channel[:, 0]) == pytest.approx(0, abs=1e-9)
    assert vector_distortion(vectors, channel[:, 0]) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("name", ["b00b", "b+b-", "full"])
@pytest.mark.parametrize("principle", ["owp", "swp"])
def test_projection_distortion_is_that_of_the_scheme_through_its_bits(name, principle):
    channel, structure = unit(multipath(4, 6, paths=12)), Structure(name, Panel(), 8)
    (result,) = evaluate(channel, f"{principle}-int5:structure={name}")
    direct = projection_distortion(structure, channel, structure.tsodft(4, 4), principle)
    assert direct.mean() == pytest.approx(result.projection_distortion)


def test_projection_distortion_on_quadriga():
    channel = measured(np.load(shared("channels/quadriga_s25.npy"))[:, None])
    structure = Structure("b00b", Panel(), 8)
    for principle, reference in ("owp", 0.1298), ("swp", 0.0989):
        result = projection_distortion(structure, channel, structure.tsodft(4, 4), principle)
        assert result.mean() == pytest.approx(reference, abs=2e-4)


def test_the_default_split_is_the_best_on_the_papers_set_up():
    channel = measured(paper_channels(200, 10, seed=3).read()[:, 0])
    structure = Structure("b00b", Panel(), 8)
    for product in 4, 8, 16, 32:
        losses = {
            split: projection_distortion(structure, channel, structure.tsodft(*split), "swp").mean()
            for split in ((product // v, v) for v in (1, 2, 4, 8) if v <= product)
        }
        assert split_oversampling(Panel(), product) == min(losses, key=losses.get)


@given(st.integers(1, 16), st.integers(1, 8), st.integers(1, 1024))
def test_a_split_has_its_product_and_spends_none_on_a_single_row(columns, rows, product):
    horizontal, vertical = split_oversampling(Panel(columns, rows), product)
    assert horizontal * vertical == product
    assert rows > 1 or vertical == 1
    assert columns > 1 or rows == 1 or horizontal == 1
