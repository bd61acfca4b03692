"""What a UE measures, and the CQI that it makes of it."""

import numpy as np
import pytest

import fddsim
from fddsim.phy.eigenvectors import combine
from fddsim.phy.link_tables import LinkModel
from fddsim.phy.vectors import chordal, power
from fddsim.schemes.perfect import PerfectCodebook, PerfectEncoder
from fddsim.ue.measurement import InterferenceFilter
from runs import (
    BUDGET,
    INSTANT,
    QUIET,
    at_snr,
    column,
    csi_in_use,
    on_file,
    run,
)
from support import gaussian, multipath

pytestmark = pytest.mark.filterwarnings(QUIET)
LEVELS_DB = 10 * np.log10(LinkModel(2, 1.1).cqi_sinr)


def reported_db(state):
    return 10 * np.log10(state.reported_snr)


def level_under(snr_db):
    return LEVELS_DB[np.searchsorted(LEVELS_DB, snr_db) - 1]


def test_the_cqi_is_for_the_reported_beam_and_not_the_ideal_one(tmp_path):
    channel = np.repeat(gaussian(0, 8, 1, 32), 3, axis=1)
    states = csi_in_use({"slots": 5, "feedback.scheme": "type1"} | on_file(tmp_path, channel))
    kept = 1 - chordal(channel, states[0].estimates)
    assert kept.max() < 0.4
    snr = 100 * kept * power(channel) / power(channel).mean(axis=1, keepdims=True)
    assert reported_db(states[0]) == pytest.approx(level_under(10 * np.log10(snr)))


def test_subband_cqi_follows_each_group_within_its_offsets(tmp_path):
    snr_db = np.array([9, 9, 11, 11, 13, 13])
    channel = at_snr(0) * 10 ** (snr_db[:, None] / 20)
    keys = INSTANT | BUDGET | on_file(tmp_path, channel) | {"slots": 1}
    three = run(keys | {"feedback.cqi_subbands": 3})
    (state,) = csi_in_use(keys | {"feedback.cqi_subbands": 3})
    assert reported_db(state)[0] == pytest.approx(level_under(snr_db))
    assert (three.cqi_bits, run(keys).cqi_bits) == (4 + 2 * 3, 4 + 2 * 6)
    (state,) = csi_in_use(keys | {"feedback.subband_cqi": False})
    assert reported_db(state)[0] == pytest.approx([level_under(11)] * 6)


def test_a_comparison_can_hold_the_cqi_equal():
    def bits(scheme, groups):
        keys = {"slots": 5, "channel.users": 1, "feedback.cqi_subbands": groups}
        return run(keys | {"feedback.scheme": scheme}, base={}).cqi_bits

    assert (bits("etype2", None), bits("type1", None)) == (30, 54)
    assert (bits("etype2", 13), bits("type1", 13), bits("etype2", 25)) == (30, 30, 54)
    with pytest.raises(fddsim.InputError, match="cqi_subbands is 26"):
        bits("type1", 26)


def test_the_cqi_includes_the_receiver_s_gain(tmp_path):
    channel = np.repeat(at_snr(10)[:, None], 4, axis=1)
    states = csi_in_use(INSTANT | BUDGET | {"slots": 1} | on_file(tmp_path, channel, "user,rx,"))
    assert reported_db(states[0]) == pytest.approx(level_under(np.full((1, 6), 16.02)))


def test_the_measurement_noise_has_the_power_asked_for():
    # With a noise of n times the channel's power, the overlap is (1 + n / 32) / (1 + n).
    keys = INSTANT | {"channel.model": "rayleigh", "channel.speed_kmh": 0, "carrier.subbands": 50}
    keys |= {"slots": 20, "scheduler.policy": "round-robin", "feedback.measurement_snr_db": 0}
    assert run(keys).sgcs == pytest.approx(33 / 64, abs=0.015)


@pytest.mark.parametrize("scheme", ["perfect", "type1"])
def test_noise_does_not_raise_the_cqi(scheme, tmp_path):
    keys = {"feedback.scheme": scheme, "feedback.measurement_snr_db": -10, "link.snr_db": 10}
    keys |= {"carrier.subbands": 25, "scheduler.policy": "round-robin", "scheduler.max_users": 1}
    run(keys, tmp_path)
    states = csi_in_use(keys)
    real = np.nanmean(column(tmp_path, "sinr_db", 6))
    assert real < 5
    assert np.mean([reported_db(state) for state in states]) == pytest.approx(real - 1, abs=1.5)


def test_the_cqi_follows_a_user_through_sixty_decibels(tmp_path):
    snr_db = np.repeat([10, 70, 10], 80)
    trace = at_snr(0)[:, None] * 10 ** (snr_db[:, None, None] / 20)
    states = csi_in_use(
        BUDGET | {"slots": 240, "feedback.scheme": "perfect"} | on_file(tmp_path, trace)
    )
    seen = {state.slot: reported_db(state)[0, 0] for state in states}
    assert [seen[slot] for slot in (79, 159, 239)] == pytest.approx([9, 69, 9], abs=1.3)
    assert max(seen[slot] for slot in range(84, 164)) <= 70


def test_the_combiner_s_phase_keeps_a_channel_smooth_over_frequency():
    # One path on the first antenna, seen on the second through another delay.
    row, turns = multipath(0, 3, paths=1), np.exp(0.1j * np.arange(25))[:, None]
    combined = combine(np.stack([row, 0.5 * row * turns], axis=1))[:, 0]
    assert power(combined) == pytest.approx(1.25 * power(row))
    steps = np.diff(np.unwrap(np.angle(np.vecdot(row, combined))))
    assert steps == pytest.approx(np.full_like(steps, 0.1 * 0.2), abs=0.025)


def test_interference_is_averaged_and_forgotten_after_a_pause():
    memory, ues = InterferenceFilter(2, 20), np.array([1])
    whiteners = [
        memory.whitener(slot, ues, np.full((1, 1, 1, 1), level, complex)).item()
        for slot, level in [(0, 4), (5, 14), (26, 25)]
    ]
    assert whiteners == pytest.approx([1 / 2, 1 / 3, 1 / 5])


def test_a_whitener_is_the_inverse_of_the_covariance_s_cholesky_factor():
    samples = gaussian(0, 2, 3, 4, 9)
    covariance = samples @ samples.conj().swapaxes(2, 3)
    whitener = InterferenceFilter(2, 20).whitener(0, np.arange(2), covariance)
    assert np.allclose(whitener, np.linalg.inv(np.linalg.cholesky(covariance)), atol=1e-6)


def test_an_encoder_is_told_the_share_of_noise_in_what_it_is_given(tmp_path):
    told = []

    class Listening(PerfectEncoder):
        def encode_noisy(self, channel, wideband, noise):
            told.append(noise)
            return self.encode(channel, wideband)

    fddsim.register_scheme(
        "listening",
        codebook=lambda _, panel, subbands: PerfectCodebook(panel, subbands),
        encoder=lambda *_: Listening(),
    )
    keys = {"slots": 1, "feedback.scheme": "listening", "feedback.delay": 0}
    keys |= {"feedback.measurement_snr_db": 10 * np.log10(3)}
    run(keys | on_file(tmp_path, at_snr(0, 30, subbands=50)))
    assert told == [pytest.approx(np.full((2, 1), 1 / 4), rel=0.06)]


def test_reports_from_before_an_order_do_not_repeat_it(tmp_path):
    snr_db = np.repeat([10, 30], [100, 18])
    trace = at_snr(0)[:, None] * 10 ** (snr_db[:, None, None] / 20)
    keys = {"slots": 118, "feedback.scheme": "perfect", "feedback.subband_period": 1}
    states = csi_in_use(BUDGET | keys | on_file(tmp_path, trace))
    seen = {round(reported_db(state)[0, 0], 6) for state in states}
    assert sorted(seen) == pytest.approx([level_under(10), LEVELS_DB[15], level_under(18) + 12])
