"""The kernels of `sdt`'s search and estimate, against plain NumPy."""

import runpy

import numpy as np
import pytest
from atoms import Basis, code_bits

import fddsim
from fddsim.base.lanes import complex_lanes
from fddsim.offline.chains import Ends
from fddsim.phy.vectors import chordal, power, squared, unit
from fddsim.schemes.sdp.encoder.fitting import Fitter
from fddsim.schemes.sdt.codebook import estimate, motion
from fddsim.schemes.sdt.codebook.motion import UNIT
from fddsim.schemes.sdt.encoder.alignment import Targets, TrackedAtoms, turn_subbands
from fddsim.schemes.sdt.encoder.corrections import place_pulses
from fddsim.schemes.sdt.encoder.search import SdtEncoder
from support import ROOT, gaussian, multipath

close = np.testing.assert_allclose

CODEBOOK = fddsim.parse_scheme("sdt:bits=200,rank=2", "5x4", 7).codebook.tracker
LATTICE, ENCODER = CODEBOOK.lattice, SdtEncoder(CODEBOOK)
FITTER = Fitter(LATTICE, 2, 4)
POSITIONS, GAINS = np.array([[30, 40, 4], [120, 9, 50]]), gaussian(0, 2, 4) / 2
NO_LAST_GAINS = np.zeros((0, 0, 0))


def tracked():
    counts, ages, activity = np.array([2]), np.ones((1, 2), int), np.zeros((1, 2, 2), int)
    return TrackedAtoms(counts, POSITIONS[None].copy(), GAINS[None].view(float), ages, activity)


def turned_to(channel, guide):
    """The twin of `turn_subbands`, for [subband, layer, antenna]."""
    inner = np.einsum("skp,slp->slk", channel.conj(), guide) / power(channel)[:, None]
    own = inner.diagonal(axis1=1, axis2=2)
    sizes = (abs(own) * np.sqrt(power(channel))) ** 0.7
    factors = sizes / np.linalg.norm(sizes, axis=0) * own / abs(own)
    return factors[..., None] * unit(channel) + 0.7 * np.tril(inner, -1) @ channel


def test_subbands_are_turned_and_scaled_towards_the_estimate(interpreted):
    channel, guide = gaussian(1, 2, 7, 2, 40)
    given, target = FITTER.to_lanes(np.array([channel, guide])), FITTER.to_lanes(channel[None])
    turn_subbands(*map(complex_lanes, given), np.zeros((7, 2), complex), complex_lanes(target[0]))
    close(FITTER.from_lanes(target, 2)[0], turned_to(channel, guide), atol=1e-5)


def test_the_target_is_turned_twice_and_fitted_near_the_held_gains():
    basis, channel, gains = Basis(LATTICE, POSITIONS), gaussian(1, 7, 2, 40) / 17, GAINS
    for _ in range(2):
        target = turned_to(channel, basis.sum(gains).reshape(7, 2, 40)).reshape(7, 4, 20)
        errors = basis.inner(target) - basis.gram @ GAINS
        gains = GAINS + np.linalg.solve(basis.gram + 0.1 * np.eye(2), errors)
    found = ENCODER._targets(channel[None], tracked(), NO_LAST_GAINS)
    close(found.gains[0].view(complex), gains, atol=1e-5)
    close(FITTER.from_lanes(found.rests, 4)[0], target - basis.sum(gains), atol=1e-5)


def proposed(rest):
    targets = Targets(*FITTER.to_lanes(np.array([rest, rest]))[:, None], GAINS[None].view(float))
    return ENCODER._proposals(targets, tracked(), np.array([11]), np.zeros(1))


def test_atoms_are_moved_towards_their_paths():
    true = Basis(LATTICE, POSITIONS + np.array([[0, 3, 0], [-3, 0, 0]]))
    moves = proposed(true.sum(GAINS) - Basis(LATTICE, POSITIONS).sum(GAINS)).moves[0]
    assert sorted(moves.tolist()) == [-1, 3, 6]


def test_new_atoms_are_proposed_on_the_paths_and_the_strongest_comes_first():
    fields = np.array([[21, 7, 13], [3, 22, 2]])
    paths = Basis(LATTICE, fields * LATTICE.periods >> CODEBOOK.place_bits)
    gains = np.array([[1, 1j, 0, 0.5], [0.3, 0, -0.4, 0]])
    found = proposed(paths.sum(gains))
    assert found.fields[0, :2].tolist() == fields.tolist()
    close(found.energies[0, :3], [*power(gains), 0], rtol=0.01)


def test_pulses_fit_their_bits_and_remove_what_they_say(interpreted):
    atoms = unit(gaussian(0, 5, 12).real)
    error, classes, offers = 3 * gaussian(1, 4, 12).real, np.full(5, 36), np.zeros((4, 3))
    for bits in (30, 45, 400):
        corrections, gram = np.ones((4, 5), int), atoms @ atoms.T
        removed = place_pulses(error @ atoms.T, gram, 5, classes, 1, bits, offers, corrections)
        left = error - corrections @ atoms
        assert removed == pytest.approx((error**2).sum() - (left**2).sum())
        assert removed > 0
        assert code_bits(corrections.T, classes) <= bits
    assert np.abs(left @ atoms.T).max() <= 0.5 + 1e-6


def test_the_estimate_sums_the_atoms_and_takes_earlier_layers_out_of_later_ones():
    first, second = Basis(LATTICE, POSITIONS).sum(GAINS).reshape(7, 2, 40).swapaxes(0, 1)
    second = second - first * (np.vecdot(first, second) / power(first))[:, None]
    found = estimate.channels(LATTICE, POSITIONS, GAINS.reshape(2, 1, 2, 2), 3)
    close(found[0], [first, second, 0 * first], atol=1e-6)


def test_slow_gains_swing_along_their_slopes_and_turn_by_their_shift():
    tracks = CODEBOOK._empty(1)
    tracks.gains[0, 0, 0, :4] = np.array([0.5, 0.25, -0.05, 0.1]) * UNIT
    tracks.atoms[0, [motion.DOPPLER, motion.POWER]] = motion.TURN // 10, 0.3125 * UNIT**2 / 256
    rate, time = np.sqrt(180 / 256 * 0.0125 / 0.3125), (1 - (230 / 256) ** 1.5) / (1 - 230 / 256)
    expected = (0.5 + 0.25j) * np.cos(rate * time) + (-0.05 + 0.1j) * np.sin(rate * time) / rate
    found = estimate.forecast_gains(tracks, (0,), 1, 0, np.array([1.5]))
    close(found.ravel(), [expected * np.exp(0.3j * np.pi), 0], atol=1e-3)


def test_fast_gains_follow_the_wiener_filter_of_their_spectrum():
    def tones(times):
        return gaussian(0, 2, 2) @ np.exp(1j * np.outer([1.0, -0.6], times))

    ages, tracks, shifts = (0, 1, 2, 4, 5, 6, 7, 8), CODEBOOK._empty(1), estimate.SHIFTS
    past, steering = tones(-np.array(ages)), np.exp(-1j * np.outer(ages, shifts))
    tracks.atoms[0, motion.AGE] = 20
    tracks.past[0, 0, :, :8] = np.rint(UNIT * past[..., None].view(float))
    level = squared(past).mean()
    spectrum = (0.05 + 1 / (1 + (shifts / 0.3) ** 2)) / (1 + (shifts / 2) ** 4)
    spectrum *= level / spectrum.sum()
    for _ in range(3):
        noise = (0.7 / 32**2 + 0.01 * level) * np.eye(8)
        weights = np.linalg.solve(steering * spectrum @ steering.conj().T + noise, steering).conj()
        expected = spectrum * (inner := past @ weights)
        spectrum = spectrum * squared(inner).mean(axis=0) / (weights * steering).real.sum(0)
    found = estimate.forecast_gains(tracks, ages, 1, UNIT // 32, np.array([1.2])).ravel()
    close(found, expected @ np.exp(1.2j * shifts), atol=1e-5)
    assert np.abs(found - tones([1.2])[:, 0]).max() < 0.2 * level**0.5


@pytest.mark.parametrize("rank", [1, 2])
def test_a_report_is_the_same_alone_in_a_batch_and_interpreted(rank, request):
    scheme = fddsim.parse_scheme(f"sdt:bits=60,rank={rank}", "2x1", 3)
    trace = multipath(0, 3 * rank, 3, 2, 1).reshape(3, *scheme.codebook.estimate_shape)

    def estimates(users):
        ends = Ends(scheme)
        for slot in range(4):
            payloads = ends.encode(users, slot, trace[users] + 0.1 * slot * trace[1], None)
            reports = ends.parse(users, slot, payloads)
        return scheme.estimates(reports)[-1]

    alone = estimates([2])
    assert (estimates([0, 1, 2]) == alone).all()
    request.getfixturevalue("interpreted")
    assert chordal(alone, estimates([2])).max() < 1e-6


def test_the_script_that_checks_the_constants_tries_a_value_to_each_side_of_each():
    script = runpy.run_path(str(ROOT / "tools" / "fit_sdt.py"))
    for name in " ".join(script["CONSTANTS"].values()).split():
        value, (lower, higher) = script["neighbours"](name)
        assert lower < value < higher
