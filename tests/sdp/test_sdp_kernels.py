"""The kernels of `sdp`'s search, against plain NumPy."""

from itertools import product

import numpy as np
import pytest
from atoms import Basis

from fddsim.base.lanes import from_complex_lanes, zero_lanes
from fddsim.phy.vectors import chordal, power, squared, unit
from fddsim.schemes.scheme import parse_scheme
from fddsim.schemes.sdp.codebook.points import LEVELS, STARTS, points
from fddsim.schemes.sdp.encoder import costs, fitting, grid, least_squares, pursuit, rounding
from fddsim.schemes.sdp.encoder.alignment import PhaseAligner
from fddsim.schemes.sdp.encoder.polish import Polisher
from fddsim.schemes.sdp.encoder.search import gain_fields, place_fields
from support import gaussian, multipath

close = np.testing.assert_allclose

# 20 elements and 80 beams need more than one block, and 20 leave part of one empty.
CODEBOOK = parse_scheme("sdp:bits=200,wideband_bits=400", "5x4", 7).codebook
LATTICE = CODEBOOK.lattice
FITTER = fitting.Fitter(LATTICE, 9, 2)
ALIGNER = PhaseAligner(LATTICE, FITTER, 2)
POSITIONS = np.random.default_rng(0).integers(LATTICE.periods // 3, size=(1, 5, 3))
COUNTS, BASIS = np.array([5]), Basis(LATTICE, POSITIONS[0])
CHANNEL = unit(multipath(3, 1, 7, 5, 4))[0].reshape(7, 2, 20)


@pytest.fixture(scope="module")
def coarse():
    """All atoms of the coarse grid."""
    return Basis(LATTICE, grid.COARSE * np.indices((14, 10, 8)).reshape(3, -1).T)


def in_lanes(channel):
    return FITTER.to_lanes(channel[None])


def on_grid(spectrum):
    """[atom, gain] of a spectrum."""
    return from_complex_lanes(spectrum.reshape(14, 2, 5, 2, 16), 80).swapaxes(1, 2).reshape(-1, 2)


@pytest.mark.parametrize("orthonormal", [False, True])
def test_gains_give_the_sum_of_their_atoms(orthonormal):
    gains = gaussian(1, 1, 5, 2)
    found = FITTER.from_lanes(FITTER.channels(POSITIONS, COUNTS, gains.view(float), orthonormal), 2)
    close(found[0], (BASIS.channel if orthonormal else BASIS.sum)(gains[0]), atol=1e-5)


def test_a_refit_takes_gradient_steps_with_momentum_and_is_scored_by_its_cosines():
    channel, ahead = CHANNEL.reshape(7, 40), (gains := BASIS.gains(CHANNEL))
    for _ in range(2):
        fit = BASIS.channel(ahead).reshape(7, 40)
        pulls = (np.vecdot(channel, fit) / power(fit))[:, None]
        rates = 1 / np.maximum(squared(pulls).mean(), squared(pulls) / 2)
        target = fit + rates * (pulls * channel - squared(pulls) * fit)
        last, gains = gains, BASIS.gains(target.reshape(7, 2, 20))
        ahead = gains + 0.8 * (gains - last)
    targets = in_lanes(CHANNEL)
    found = FITTER.refit(in_lanes(CHANNEL), targets, POSITIONS, COUNTS, np.array([2]))
    close(found[0].view(complex), gains, atol=1e-4)
    fitting.distortions(in_lanes(CHANNEL), targets, missed := np.zeros(1))
    close(missed[0], chordal(channel, target).sum(), rtol=1e-4)


def test_subband_phases_are_chained_and_then_sharpened_on_the_grid(coarse):
    channel = CHANNEL * np.exp(9j * gaussian(0, 7, 1, 1).real)
    rows = channel.reshape(7, 40)
    phases = np.exp(1j * np.append(0, np.angle(np.vecdot(rows[1:], rows[:-1])).cumsum()))
    for _ in range(6):
        inner = coarse.inner(channel * phases[:, None, None])
        sharpened = coarse.sum(inner * np.sqrt(power(inner))[:, None])
        phases = np.exp(1j * np.angle(np.vecdot(rows, sharpened.reshape(7, 40))))
    found, given, tried = ALIGNER.sparse_phases(rows[None, :, None], in_lanes(channel))
    close(found.ravel(), phases, atol=1e-4)
    assert (given[0], tried[0]) == (False, True)


def test_matched_phases_restore_a_channel_that_lay_in_the_span_of_the_atoms():
    channel = BASIS.channel(gaussian(1, 5, 2)) * np.exp(9j * gaussian(0, 7, 1, 1).real)
    turned = channel * ALIGNER.matched_phases(in_lanes(channel), POSITIONS, COUNTS)[0][:, None]
    assert squared(BASIS.gains(turned)).sum() > 0.99 * squared(channel).sum()


def test_a_pursuit_keeps_the_least_squares_fit_and_counts_the_bits_of_the_layout(coarse):
    on_beams, spectrum = ALIGNER.grid_space()
    fit, residual = least_squares.fit_space(FITTER.tables, ALIGNER.grid, spectrum, 9)
    tried, bits = pursuit.candidate_space(residual), costs.place_costs(CODEBOOK, 9)
    positions, placements = np.zeros((1, 9, 3), int), np.zeros((1, 9, pursuit.COLUMNS), int)
    fixed = FITTER.tables, ALIGNER.grid, bits, on_beams, fit, residual, tried
    for known in (0, 7):
        wanted = pursuit.Requests(
            *np.array([[known], [9], [3], [0]]), np.full(1, 0.01), np.zeros(1)
        )
        targets = in_lanes(CHANNEL)
        pursuit.pursue(targets, wanted, *fixed, positions, placements, np.zeros(1, int))
    basis = Basis(LATTICE, fit.positions)
    weights = np.linalg.solve(basis.gram, basis.inner(CHANNEL))
    close(fit.weights.T, weights.view(float), atol=1e-3)
    close(on_grid(spectrum), coarse.inner(CHANNEL - basis.sum(weights)), atol=5e-3)
    inside = power(coarse.flat.conj() @ basis.flat.T @ basis.mixing.T)
    close(residual.outside.ravel(), 1 - inside, atol=1e-3)
    # The report counts delays from the first atom's, and the target has moved with them.
    moved = Basis(LATTICE, positions[0]).gains(FITTER.from_lanes(targets, 2)[0])
    close(abs(moved), abs(basis.gains(CHANNEL)), atol=1e-4)
    values, sizes = place_fields(CODEBOOK, 3, placements[0]), placements[0, :, pursuit.BITS]
    assert CODEBOOK.positions(values).tolist() == positions[0].tolist()
    assert (pursuit.placement_bits(bits, placements, np.array([3])) == sizes).all()
    assert len(CODEBOOK.wideband_layout.pack(values)) == bits.precisions[3] + sizes.sum()


def test_the_seed_is_the_top_of_a_parabola_through_the_strongest_coarse_atom(coarse, interpreted):
    spectrum, outside = zero_lanes(14, 10, 2), zero_lanes(14, 5) + 0.5
    grid.to_grid(in_lanes(CHANNEL)[0], ALIGNER.grid, zero_lanes(7, 10, 2), spectrum)
    energy, tops, seed = zero_lanes(14, 5), np.zeros(14, np.float32), np.zeros(3)
    pursuit.map_energy(spectrum, outside, energy, tops)
    expected = power(coarse.inner(CHANNEL)).reshape(14, 10, 8) / 0.52
    close(pursuit.take_peak(energy, tops, LATTICE.periods, seed), expected.max(), rtol=1e-5)
    peak = np.unravel_index(expected.argmax(), expected.shape)
    for axis in range(3):
        around = [np.roll(expected, by, axis)[peak] for by in (-1, 0, 1)]
        a, b, _ = np.polyfit([1, 0, -1], around, 2)
        close(seed[axis], grid.COARSE * (peak[axis] - b / (2 * a)), atol=1e-3)


def test_polishing_moves_close_atoms_onto_their_paths():
    true = np.array([[30, 40, 4], [44, 52, 4]])
    target = Basis(LATTICE, true).channel(np.array([[3, 1j], [1, -2]]))
    positions = true + np.array([[[2, -1, 1], [-1, 2, -2]]])
    Polisher(LATTICE, FITTER, 9).move(positions, np.array([2]), in_lanes(target), np.full(1, 0.01))
    assert positions[0].tolist() == true.tolist()


@pytest.mark.parametrize("value", [0.5 + 0.4j, 2.2j, -3.3 + 1j, 9 - 7j])
def test_the_nearest_point_of_all_is_among_the_options(value, interpreted):
    errors, nearest = np.zeros(LEVELS), np.zeros(LEVELS, int)
    low, high = rounding.nearest_points(value, costs.gain_costs(CODEBOOK), errors, nearest)
    options = [STARTS[level] + nearest[level] for level in (0, *range(low, high + 1))]
    close(errors[[0, *range(low, high + 1)]], squared(points()[options] - value))
    assert abs(points() - value).argmin() in options


@pytest.mark.parametrize(("seed", "bits"), list(product(range(3), (32, 60, 200))))
def test_rounded_gains_fit_the_budget_and_are_what_the_decoder_reads(seed, bits):
    codebook = parse_scheme(f"sdp:bits={bits},wideband_bits=400").codebook
    gains, zero = gaussian(seed, 1, 9, 1, 2) * 0.7 ** np.arange(9)[:, None, None], np.zeros(1)
    rounder = rounding.GainRounder(codebook, 9)
    rounded = rounder.round(gains, np.array([9]), np.zeros((1, 9), int), zero, zero)
    (values,) = gain_fields(codebook, rounded)
    assert 0.8 * bits < len(codebook.layout.pack(values)) <= bits
    close(codebook.gains(values), rounded.values[0, : rounded.entries[0]], atol=1e-12)
    assert chordal(gains.ravel(), rounded.values.ravel()) < {32: 0.45, 60: 0.2, 200: 0.005}[bits]


@pytest.mark.parametrize("spec", ["sdp:bits=60", "sdp:bits=48,format=2,rank=2"])
def test_compiled_and_interpreted_searches_agree(spec, interpreted):
    scheme = parse_scheme(spec, "2x1", 2)
    channel = gaussian(0, 1, *scheme.codebook.estimate_shape)
    estimates = scheme.decode(scheme.encode(channel))
    interpreted.undo()
    assert chordal(estimates, scheme.decode(scheme.encode(channel))).max() < 1e-6
