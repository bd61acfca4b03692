"""Predictors against channels whose future is known in closed form, and their kernels."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fddsim
from fddsim.messages.reference_signals import CsiRs
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import chordal, hermitian
from fddsim.ue.prediction.autoregressive import burg
from fddsim.ue.prediction.bins import Bins
from fddsim.ue.prediction.predictor import History, predict
from fddsim.ue.prediction.spectra import DopplerGrid
from fddsim.ue.prediction.timing import middle_slots
from support import gaussian, moving

PANEL = Panel(4, 2)
PERIODIC, BURSTS = CsiRs(5).latest(80, 16), CsiRs(20, 4).latest(80, 16)
AHEAD = 80 + np.arange(4, 9)
BUILT_IN = ["hold", "autoregressive", "doppler"]


def error(name, trace, slots=PERIODIC, noise=0.0):
    """The distortion 4 to 8 slots after the last of `slots`."""
    measured = trace[:, slots] + np.sqrt(noise) * gaussian(9, *trace[:, slots].shape)
    history = History(measured, slots, np.full(len(trace), noise), PANEL)
    ahead = slots[-1] + np.arange(4, 9)
    return chordal(trace[:, ahead], predict(name, history, ahead)).mean()


@pytest.mark.parametrize("name", ["autoregressive", "doppler"])
def test_a_few_steady_paths_are_continued_in_phase_and_size(name):
    trace = 1e-7 * moving(1, 3, 90, rx=2, paths=4)
    history = History(trace[:, PERIODIC], PERIODIC, np.zeros(3), PANEL)
    missed = predict(name, history, AHEAD) - trace[:, AHEAD]
    assert np.linalg.norm(missed) < 0.03 * np.linalg.norm(trace[:, AHEAD])
    assert error("hold", trace) > 0.25


def test_doppler_tells_more_paths_apart_than_it_has_measurements_and_removes_noise():
    trace = moving(2, 4, 90, paths=24)
    assert error("doppler", trace) < 0.01
    assert error("doppler", trace, noise=0.1) < 0.55 * error("autoregressive", trace, noise=0.1)


def test_bursts_resolve_shifts_that_a_period_aliases():
    trace = moving(3, 4, 90, top_shift=0.2)
    assert error("doppler", trace, BURSTS) < 0.03 < 0.2 < error("doppler", trace, PERIODIC)


def continued_by_burg(bursts, steps):
    """Burg's lattice recursion, written out, on [burst, sample, series]."""
    ahead, behind, error_filter = bursts, bursts, np.ones(1)
    for _ in range(bursts.shape[1] - 1):
        ahead, behind = ahead[:, 1:], behind[:, :-1]
        k = -2 * np.vdot(behind, ahead) / (np.vdot(ahead, ahead) + np.vdot(behind, behind))
        ahead, behind = ahead + k * behind, behind + k.conj() * ahead
        error_filter = np.append(error_filter, 0) + k * np.append(error_filter, 0)[::-1].conj()
    samples = list(bursts[-1])
    for _ in range(steps):
        samples.append(-error_filter[:0:-1] @ samples[1 - len(error_filter) :])
    return np.array(samples[-steps:])


@pytest.mark.parametrize("paths", [1, 3, 8])
def test_on_bursts_the_autoregressive_predictor_is_burg_s_and_is_exact_for_one_path(paths):
    """Burg's estimate is biased on so few samples, so several paths have no small bound."""
    trace = moving(3, 4, 90, paths=paths, top_shift=0.2)
    predicted = predict(
        "autoregressive", History(trace[:, BURSTS], BURSTS, np.zeros(4), PANEL), AHEAD
    )
    for user, found in zip(trace, predicted, strict=True):
        bursts = user[BURSTS].reshape(4, 4, -1)
        expected = user[AHEAD] if paths == 1 else continued_by_burg(bursts, 8)[3:]
        assert np.linalg.norm(found.ravel() - expected.ravel()) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("count", [1, 2, 3, 16])
@pytest.mark.parametrize("top_shift", [0, 0.005, 0.05, 0.2])
def test_doppler_loses_at_most_2_percent_to_holding(count, top_shift):
    trace, slots = moving(4, 4, 90, top_shift=top_shift), PERIODIC[-count:]
    for noise in 0, 1:
        assert (
            error("doppler", trace, slots, noise)
            <= 1.02 * error("hold", trace, slots, noise) + 1e-6
        )


@pytest.mark.parametrize(("count", "least"), [(2, 0.62), (4, 0.77)])
def test_doppler_averages_noise_away_where_bins_differ_only_by_chance(count, least):
    """At 0 dB, holding a still channel has an SGCS of 1/2, and the mean has count / (count + 1)."""
    trace = gaussian(12, 8, 1, 1, 12, 16).repeat(90, axis=1)
    assert 1 - error("doppler", trace, PERIODIC[-count:], noise=np.var(trace)) > least


@settings(max_examples=25)
@given(
    st.sampled_from(BUILT_IN),
    st.sets(st.integers(0, 400), min_size=1, max_size=8),
    st.sampled_from([Panel(1, 1, 1), Panel(2, 3), PANEL]),
    st.sampled_from([1e-150, 1.0, 1e150]),
)
def test_any_history_gives_finite_channels_user_by_user(name, slots, panel, scale):
    slots = np.array(sorted(slots))
    channels = scale * gaussian(0, 4, len(slots), 1, 3, panel.ports)
    channels[1], channels[2], channels[3, -1] = 0, scale, 0
    noise, ahead = scale**2 * np.array([0, 1, 0, 0.1]), slots[-1] + np.array([0, 3, 50])
    together = predict(name, History(channels, slots, noise, panel), ahead)
    assert np.isfinite(together).all()
    assert not together[1].any()
    for user in range(4):
        own = slice(user, user + 1)
        alone = predict(name, History(channels[own], slots, noise[own], panel), ahead)
        np.testing.assert_array_equal(alone[0], together[user])


@pytest.mark.parametrize("name", BUILT_IN)
def test_an_empty_measurement_is_left_out(name):
    channels = moving(5, 2, 90)[:, PERIODIC]
    earlier = predict(name, History(channels[:1, :-1], PERIODIC[:-1], np.zeros(1), PANEL), AHEAD)
    channels[0, -1] = 0
    predicted = predict(name, History(channels, PERIODIC, np.zeros(2), PANEL), AHEAD)
    np.testing.assert_array_equal(predicted[:1], earlier)


def test_burg_finds_the_coefficients_of_a_known_process():
    samples = gaussian(6, 60, 4000)
    for step in range(2, 60):
        samples[step] += (1.2 + 0.4j) * samples[step - 1] - (0.5 + 0.3j) * samples[step - 2]
    covariance = samples[44:] @ hermitian(samples[44:])
    found = burg(covariance[None], np.arange(16) > 0, 3)[0]
    np.testing.assert_allclose(found, [1.2 + 0.4j, -0.5 - 0.3j, 0], atol=0.02)


def test_the_wiener_filter_matches_the_textbook_formula():
    grid, rng = DopplerGrid(BURSTS[:7], np.array([40, 50])), np.random.default_rng(0)
    spectra, noise = rng.random((1, len(grid.waves), 70)), rng.random((1, 70))
    values = gaussian(7, 1, 7, 3, 70).astype(np.complex64)
    within, ahead = np.split(grid.covariances(spectra[0].T), [7], axis=1)
    within = within + noise[0, :, None, None] * np.eye(7)
    expected = ahead @ np.linalg.solve(within, np.moveaxis(values[0], -1, 0))
    found = np.moveaxis(grid.extrapolate(values, spectra, noise)[0], -1, 0)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("panel", [PANEL, Panel(2, 4, 1)])
def test_bins_keep_the_power_and_give_the_channel_back(panel):
    channels = gaussian(8, 2, 4, 2, 5, panel.ports).astype(np.complex64)
    bins = Bins(channels, panel)
    values = bins.forward(channels)
    assert np.linalg.norm(values[:, 1]) == pytest.approx(np.linalg.norm(channels), rel=1e-5)
    np.testing.assert_allclose(bins.back(values), channels, atol=1e-5)


@pytest.mark.parametrize("csi_rs", [CsiRs(1), CsiRs(5), CsiRs(20, 4, 2), CsiRs(4, 4)])
def test_the_latest_measurements_are_those_that_have_occurred(csi_rs):
    for slot in range(70):
        assert csi_rs.latest(slot, 6).tolist() == csi_rs.occurs(np.arange(slot + 1))[-6:].tolist()


def test_each_interval_stands_for_the_slots_in_which_it_is_used():
    assert middle_slots(4, 4, 2, last=23).tolist() == [4, 6, 8, 16]
    assert middle_slots(4, 2, 5, last=6).tolist() == [5, 11]


@pytest.mark.parametrize(
    ("predictor", "words"),
    [
        (lambda history, slots: history.channels[:, -1], "gave the shape"),
        (lambda history, slots: np.nan * history.channels[:, slots * 0], "not finite"),
    ],
)
def test_a_registered_predictor_s_fault_is_named(predictor, words):
    fddsim.register_predictor("faulty", predictor)
    with pytest.raises(fddsim.InputError, match=f"'faulty' .*{words}"):
        fddsim.evaluate_prediction(moving(0, 1, 20), "perfect", "faulty", array=PANEL)


def test_doppler_holds_a_channel_that_is_undersampled_and_has_no_strong_angle():
    channels = gaussian(10, 2, 16, 1, 6, 16)
    channels[1] = moving(11, 1, 90, paths=40, top_shift=0.3)[0, PERIODIC, ..., :1]
    predicted = predict("doppler", History(channels, PERIODIC, np.zeros(2), PANEL), AHEAD)
    assert [(own == last[-1]).all() for own, last in zip(predicted, channels, strict=True)] == [
        1,
        0,
    ]


def test_doppler_holds_a_still_channel_exactly():
    channels = moving(13, 2, 90, top_shift=0)[:, PERIODIC]
    predicted = predict("doppler", History(channels, PERIODIC, np.zeros(2), PANEL), AHEAD)
    assert (predicted == channels[:, -1:]).all()
