import numpy as np
import pytest
from scipy import integrate, stats

import fddsim
from fddsim.bs.csi_store import Csi
from fddsim.bs.link_adaptation import predict_sinr
from fddsim.bs.outer_loop import CORRECTION
from fddsim.bs.precoder import precode, scheduled_csi, zero_forcing
from fddsim.phy.sinr import stream_sinr
from fddsim.phy.vectors import chordal, power, unit
from runs import INSTANT, QUIET, on_file, run, simulate
from support import gaussian

pytestmark = pytest.mark.filterwarnings(QUIET)


def test_zero_forcing_is_the_normalised_pseudo_inverse():
    channel = unit(gaussian(0, 5, 4, 8))
    expected = unit(np.linalg.pinv(channel).swapaxes(1, 2)) / 2
    assert np.allclose(precode(channel), expected)


def test_zero_forcing_gain_on_rayleigh_channels_has_the_gamma_law():
    channel = gaussian(1, 4000, 4, 8)
    sinr = stream_sinr(channel[:, :, None], precode(unit(channel)), 4.0)
    assert stats.kstest(sinr[:, 0], stats.gamma(8 - 4 + 1).cdf).pvalue > 0.01


def test_the_simulator_meets_the_closed_form_rate_of_zero_forcing():
    scenario = fddsim.Scenario(
        slots=4,
        array={"columns": 4, "rows": 1},
        carrier={"subbands": 500},
        channel={"model": "rayleigh", "users": 16, "speed_kmh": 0},
        link={"snr_db": 20},
        feedback={"scheme": "perfect", "delay": 0},
        scheduler={"policy": "round-robin"},
    )
    law = stats.gamma(5, scale=100 / 8 / 4)
    expected = 4 * integrate.quad(lambda x: np.log2(1 + x) * law.pdf(x), 0, 200)[0]
    assert fddsim.run(scenario).sum_se == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("regularisation", [0.0, 0.3])
def test_exactly_the_total_power_is_used_whatever_the_estimates(regularisation):
    estimates = unit(gaussian(2, 4, 4, 8))
    estimates[1, 1] = estimates[1, 0]
    estimates[2, 2:] = 0
    estimates[3] = estimates[3, 0]
    beams = precode(estimates, regularisation)
    assert np.allclose(power(beams).sum(axis=1), 1)
    assert np.allclose(power(beams)[2], [0.5, 0.5, 0, 0])


def test_strong_regularisation_gives_matched_beams():
    estimates = unit(gaussian(3, 4, 8))
    assert chordal(estimates.conj(), precode(estimates, 1e6)).max() < 1e-9


@pytest.mark.parametrize("regularised", [False, True])
def test_a_grant_s_beams_and_expected_sinr_equal_the_plain_formulas(regularised):
    estimates, snr = unit(gaussian(5, 3, 2, 1, 8)), np.array([[10.0], [20], [40]])
    corrections = np.zeros(3, CORRECTION)
    corrections["gain"], corrections["cross"] = [3, 2, 0, 0], 1
    corrections["leakage"] = [[0.01], [0.02], [0.03]]
    streams, csi = (
        np.array([[[2, 2, 0, -1]]]),
        Csi(estimates, snr, 1 + np.eye(3)[::-1], np.arange(3)),
    )
    scheduled = scheduled_csi(streams, csi, corrections)
    beams = zero_forcing(scheduled, regularised)
    (predicted,) = predict_sinr(streams, scheduled.estimates, beams, csi, corrections)
    beams, sinr, leaked = beams[0], predicted["sinr"], predicted["leaked"]
    rows, own = estimates[[2, 2, 0], [0, 1, 0], 0], np.array([80, 80, 30])
    leakage = 2 * np.array([0.03, 0.03, 2 * 0.01])
    expected = precode(rows, regularised * (3 / own + leakage))
    assert np.allclose(beams[0], [*expected, np.zeros(8)], atol=1e-6)
    gains = own[:, None] * np.abs(rows @ expected.T) ** 2
    unwanted = 1 + own * leakage / 3 + gains.sum(axis=1) - np.diag(gains)
    assert sinr[0, :3] == pytest.approx(np.diag(gains) / unwanted)
    assert leaked[0, :3] == pytest.approx(own * leakage / 3 / unwanted)


def test_regularising_spares_two_close_users_the_cost_of_nulling_each_other(tmp_path):
    channel = np.zeros((2, 1, 32), complex)
    channel[:, 0, :2] = [[1, 0], [0.96, 0.28]]
    keys = INSTANT | {"slots": 1, "link.snr_db": 0, "scheduler.policy": "round-robin"}
    keys |= on_file(tmp_path, channel)
    zf, rzf = (run(keys | {"scheduler.precoder": name}).sum_se for name in ("zf", "rzf"))
    assert zf == pytest.approx(2 * np.log2(1 + 0.28**2 / 2), rel=1e-5)
    # Matched beams would give each 0.5 / (1 + 0.5 * 0.96^2).
    assert rzf == pytest.approx(2 * np.log2(1.342), rel=0.02)


def test_a_registered_precoder_that_zero_forces_gives_the_built_in_result():
    fddsim.register_precoder("own-zf", lambda csi: 1e30 * precode(csi.estimates))
    keys = {"link.rate": "mcs", "channel.ue_antennas": 2, "feedback.max_rank": 2, "slots": 30}
    own = run(keys | {"scheduler.precoder": "own-zf"})
    assert own.user_throughput_mbps == pytest.approx(run(keys).user_throughput_mbps)


def test_a_precoder_s_relative_powers_are_kept_and_its_sinr_is_predicted(tmp_path):
    def unequal(csi):
        with np.errstate(invalid="ignore"):  # Unused streams become NaN, which must not matter.
            beams = csi.estimates.conj() / np.linalg.norm(csi.estimates, axis=-1, keepdims=True)
        return beams * np.where(csi.ues == 0, 2, 1)[..., None]

    fddsim.register_precoder("unequal", unequal)
    channel = np.zeros((2, 2, 32), complex)
    channel[:, :, :2] = np.array([[1, 0], [0.6, 0.8]])[:, None]
    channel[1, 1] = 0
    keys = INSTANT | {"scheduler.precoder": "unequal", "scheduler.policy": "round-robin"}
    result = simulate(keys | {"link.adaptation": "olla"} | on_file(tmp_path, channel)).step()
    assert np.allclose(power(result.decisions.pdsch.beams[0]), [[0.8, 0.2], [1, 0]])
    row = result.trace(1)
    assert row["sinr_db"] == pytest.approx(10 * np.log10(0.2 / (0.8 * 0.36 + 1 / 200)), abs=1e-4)
    # The noise is known only from a CQI, which the empty subband pulls down.
    assert row["predicted_sinr_db"] == pytest.approx(row["sinr_db"], abs=0.5)


@pytest.mark.parametrize("antennas", [1, 4])
def test_a_matched_filter_reaches_the_target_block_error_rate(antennas):
    fddsim.register_precoder("matched", lambda csi: csi.estimates.conj())
    keys = {"scheduler.precoder": "matched", "link.rate": "mcs", "channel.ue_antennas": antennas}
    assert run(keys | {"slots": 600, "warmup_slots": 200}).bler == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize(
    ("precoder", "words"),
    [
        (lambda csi: csi.estimates.swapaxes(-1, -2), "gave the shape"),
        (lambda csi: None, "gave NoneType"),
        (lambda csi: np.nan * csi.estimates, "NaN or infinity"),
    ],
)
def test_a_faulty_precoder_is_named(precoder, words):
    fddsim.register_precoder("faulty", precoder)
    with pytest.raises(fddsim.InputError, match=f"the precoder 'faulty' .*{words}"):
        run({"scheduler.precoder": "faulty"})


def test_a_precoder_that_sends_nothing_carries_nothing():
    fddsim.register_precoder("silent", lambda csi: 0 * csi.estimates)
    for rate in "mcs", "shannon":
        assert run({"scheduler.precoder": "silent", "link.rate": rate}).throughput_mbps == 0
