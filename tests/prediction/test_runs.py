"""Prediction in a run: timing, CQI, and what a UE may know."""

from dataclasses import asdict

import numpy as np
import pytest

import fddsim
from runs import csi_in_use, on_file, run
from support import moving

ARRAY = {"array.columns": 4, "scheduler.policy": "round-robin", "scheduler.max_users": 2}


def on_trace(folder, trace, **feedback):
    keys = on_file(folder, trace, "user,time,rx,") | ARRAY | {"slots": trace.shape[1]}
    return keys | {f"feedback.{key}": value for key, value in feedback.items()}


def register_oracle(trace, calls):
    def oracle(history, slots):
        calls.append((history, slots))
        scale = np.linalg.norm(history.channels[0, -1]) / np.linalg.norm(
            trace[0, history.slots[-1]]
        )
        return scale * trace[:, np.minimum(slots, trace.shape[1] - 1)]

    fddsim.register_predictor("oracle", oracle)


def test_a_predictor_gets_the_bursts_so_far_and_the_slots_of_use(tmp_path):
    trace, calls = moving(2, 1, 45), []
    register_oracle(trace, calls)
    timing = {"subband_period": 20, "csi_rs_period": 10, "csi_rs_burst": 2, "csi_rs_gap": 3}
    run(on_trace(tmp_path, trace, scheme="etype2-doppler", predictor="oracle", history=5, **timing))
    history, slots = calls[-1]
    assert history.slots.tolist() == [20, 27, 30, 37, 40]
    ratios = history.channels / trace[:, history.slots]
    np.testing.assert_allclose(ratios, ratios.flat[0], rtol=1e-4)
    assert slots[:5].tolist() == [46, 51, 56, 61, 44]


def test_staggered_users_each_measure_just_before_their_own_report():
    seen = []

    def watching(history, slots):
        seen.append((slots[0] - history.slots[-1], *np.diff(history.slots)))
        return history.channels[:, -1:].repeat(len(slots), axis=1)

    fddsim.register_predictor("watching", watching)
    run({"slots": 20, "feedback.stagger": True, "feedback.predictor": "watching"})
    assert set(seen) == {(6, 5), (6, 5, 5), (6, 5, 5, 5)}


@pytest.mark.parametrize("scheme", ["perfect", "sdp:bits=200", "swp-int5"])
def test_doppler_follows_moving_paths_at_two_layers(tmp_path, scheme):
    keys = on_trace(tmp_path, moving(3, 2, 60, rx=2), scheme=scheme, max_rank=2, wideband_period=5)
    keys |= {"warmup_slots": 35}
    held, predicted = (run(keys | {"feedback.predictor": name}) for name in ("hold", "doppler"))
    assert predicted.sgcs > held.sgcs + 0.15
    assert predicted.sum_se > 1.2 * held.sum_se


@pytest.mark.parametrize("snr_db", [None, 5])
def test_holding_on_a_csi_rs_of_the_report_s_period_is_plain_holding(snr_db):
    keys = {"slots": 30, "channel.speed_kmh": 30, "feedback.measurement_snr_db": snr_db}
    plain, apart, seldom = (run(keys | {"feedback.csi_rs_period": n}) for n in (None, 5, 15))
    assert apart.sgcs == pytest.approx(plain.sgcs, abs=1e-4)
    assert seldom.sgcs < plain.sgcs - 0.02


@pytest.mark.parametrize("gain", [0.1, 10])
def test_the_cqi_follows_the_gain_that_predictions_prove_to_have(tmp_path, gain):
    fddsim.register_predictor("scaled", lambda h, slots: gain * h.channels[:, -1 + 0 * slots])
    keys = on_trace(tmp_path, moving(4, 1, 20, top_shift=0), scheme="perfect") | {"link.snr_db": 10}
    truth = csi_in_use(keys)[-1].reported_snr
    states = csi_in_use(keys | {"feedback.predictor": "scaled"})
    np.testing.assert_allclose(10 * np.log10(states[-1].reported_snr / truth), 0, atol=2)


def test_each_interval_s_precoder_is_used_in_its_own_slots(tmp_path):
    beams = fddsim.parse_scheme("etype2", "4x2", 6).codebook.selection.bases[0, [1, 6]]
    half = beams[0] + 1j ** ((np.arange(44) - 4) // 2)[:, None] * beams[1]
    trace = np.broadcast_to(np.tile(half, 2)[None, :, None, None], (1, 44, 1, 6, 16))
    register_oracle(trace, [])
    keys = on_trace(tmp_path, trace, predictor="oracle", subband_period=8) | {"warmup_slots": 12}
    assert run(keys | {"feedback.scheme": "etype2-doppler"}).sgcs == pytest.approx(1, abs=1e-4)
    assert run(keys | {"feedback.scheme": "etype2-doppler:d=1"}).sgcs < 0.85


@pytest.mark.parametrize("subband_cqi", [True, False])
def test_the_cqi_options_in_time(tmp_path, subband_cqi):
    """The channel is 12 dB weaker in the second half of each window of 8 slots."""
    gains = np.where((np.arange(44) - 4) % 8 < 4, 1, 0.25)
    trace = moving(5, 1, 44, paths=1, top_shift=0) * gains[:, None, None, None]
    register_oracle(trace, [])
    reported = {}
    for option in "1-1", "1-2", "2":
        keys = on_trace(tmp_path, trace, scheme=f"etype2-doppler:td_cqi={option}", subband_period=8)
        keys |= {"feedback.predictor": "oracle", "feedback.subband_cqi": subband_cqi}
        states = csi_in_use(keys | {"link.snr_db": 12})
        reported[option] = 10 * np.log10([state.reported_snr.mean() for state in states[-8:]])
    strong = reported["1-1"][0]
    np.testing.assert_allclose(reported["1-1"], strong)
    np.testing.assert_allclose(reported["2"], strong - np.repeat([0, 12], 4), atol=2)
    assert np.ptp(reported["1-2"]) == 0
    assert strong - 11 < reported["1-2"][0] < strong - 3


def test_a_network_predicts_alike_on_any_number_of_cores():
    keys = {"network.sites": 1, "channel.users": 4, "slots": 16, "feedback.scheme": "type1"}
    keys |= {"feedback.predictor": "doppler", "feedback.measurement_snr_db": 10}
    one, two = (asdict(run(keys, cores=cores)) for cores in (1, 2))
    assert (one["sgcs"], one["sum_se"]) == (two["sgcs"], two["sum_se"])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"feedback.predictor": "dopler"}, "doppler"),
        ({"feedback.csi_rs_burst": 4, "feedback.csi_rs_gap": 2}, "does not fit .* 5 slots"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(fddsim.InputError, match=words):
        run(keys)
