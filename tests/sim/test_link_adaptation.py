"""The choice of MCS, HARQ and the outer loop."""

import numpy as np
import pytest
from scipy import stats

from fddsim.bs import outer_loop
from fddsim.bs.harq import Buffers, Harq
from fddsim.bs.link_adaptation import LINK_ADAPTERS, PREDICTION
from fddsim.messages.control import HarqFeedback
from fddsim.phy.link_tables import LinkModel, ShannonLink
from runs import (
    BUDGET,
    INSTANT,
    at_snr,
    column,
    csi_in_use,
    on_file,
    run,
    simulate,
    table,
)

MODEL = LinkModel(2)


class Station:
    """The link adaptation of one sector with three subbands."""

    def __init__(self, users, waiting=None, model=MODEL, loop=outer_loop.BayesianLoop):
        self.buffers, sector = Buffers(users, full=waiting is None), np.zeros(users, int)
        self.buffers.waiting[:] = np.inf if waiting is None else waiting
        self.loop, self.harq = loop(sector, 0.1), Harq(sector, 3, 2)
        self.loop.corrections["margin"] = 10**-0.05
        self.adapter = LINK_ADAPTERS[type(model)](model, self.loop, self.buffers, self.harq)
        self.model, self.rank = model, np.ones(users, np.int64)

    def assign(self, slot, streams, sinr_db, leaked=0.0, crossed=0.0):
        streams = np.array(streams).reshape(1, 3, -1)
        predictions = np.zeros(streams.shape, PREDICTION)
        predictions["sinr"] = 10 ** (np.take(sinr_db, streams) / 10) / self.model.gap
        predictions["leaked"], predictions["crossed"] = leaked, crossed
        return self.adapter.assign(slot, streams, predictions, np.full((1, 3), 720.0), self.rank)

    def send(self, *arguments, **shares):
        return self.assign(*arguments, **shares).blocks

    def answer(self, slot, *bits):
        self.adapter.acknowledge(HarqFeedback(slot, np.array(bits, float)))

    def learned(self):
        return self.loop.states["mean"] - outer_loop.BayesianLoop(self.rank, 0.1).states["mean"]


def test_the_mcs_is_the_one_whose_threshold_is_nearest():
    # The thresholds of MCS 11 and 12 are 9.33 and 10.29 dB.
    blocks = Station(4).send(0, [[0, 1, 2, 3]] * 3, [-20, 9.7, 9.9, 60])
    assert blocks["mcs"].tolist() == [0, 11, 12, 27]
    assert blocks["size"].tolist() == blocks["bits"].tolist() == [504, 5888, 6528, 15880]


def test_one_block_spans_a_user_s_layers():
    station = Station(2)
    station.rank[:] = 2
    blocks = station.send(0, [[0, 0, 1], [1, -1, -1], [-1, -1, -1]], [10.3, 10.3])
    assert (blocks["layers"].tolist(), blocks["size"].tolist()) == ([2, 1], [4352, 4352])


def test_a_failed_block_is_repeated_on_its_subbands_and_then_given_up():
    station = Station(2)
    first = station.send(0, [[0, 1], [1, -1], [0, -1]], [5.7, 10.3])
    station.answer(0, first["bits"][0], 0)
    reserved, harq = np.full((1, 3, 2), -1), station.harq
    assert harq.reserve(np.ones((2, 3)), station.rank, 2, reserved).tolist() == [0, 1]
    assert reserved[0].tolist() == [[1, -1], [1, -1], [-1, -1]]
    learned = station.learned()
    second = station.send(4, reserved, [0, 1.0])
    assert second[1].tolist() == (4352, 4352, 12, 1, 2, 0)
    station.answer(4, 0, 0)
    assert (station.buffers.dropped, harq.bits_in_flight, harq.busy.any()) == (4352, 0, False)
    assert np.array_equal(station.learned(), learned)


def test_retransmissions_keep_within_the_layers_and_the_oldest_goes_first():
    station = Station(2)
    station.rank[:] = 2
    sizes = [station.send(s, [[0, 0, 1, 1]] * 3, [9 + 3 * s] * 2)["size"][0] for s in (0, 1)]
    station.answer(0, 0, 0)
    station.answer(1, 0, 0)
    reserved, usable = np.full((1, 3, 2), -1), np.array([[1.0, 0, 1], [1, 1, 1]])
    station.harq.reserve(usable, station.rank, 3, reserved)
    assert reserved[0].tolist() == [[0, -1], [1, -1], [0, -1]]
    assert [station.send(s, [[0, 0]] * 3, [0, 0])["size"][0] for s in (2, 3)] == sizes


def test_a_padded_block_gets_a_safer_mcs_and_its_success_teaches_nothing():
    station = Station(2, waiting=[800, 1e6])
    blocks = station.send(0, [[0, 1]] * 3, [20, 20])
    assert (blocks["mcs"].tolist(), blocks["bits"][0]) == ([1, 22], 800)
    station.answer(0, *blocks["bits"])
    padded, full = station.learned()[:, outer_loop.OFFSET]
    assert padded < 1e-6 < 0.3 < full
    assert station.loop.trim_db[0] == pytest.approx(-0.5 - 0.01 * 0.1)


@pytest.mark.parametrize("decoded", [True, False])
def test_an_answer_moves_the_filter_state_to_the_exact_posterior_s_mean_and_variance(decoded):
    station = Station(1)
    blocks = station.send(0, [[0]] * 3, [10.29], leaked=0.25)
    station.answer(0, blocks["bits"][0] * decoded)
    offset, leakage = np.random.default_rng(0).normal(0, [[2], [7]], (2, 400_000))
    success = stats.norm.cdf((0.75 * offset - 0.25 * leakage) / 1.5 + stats.norm.ppf(0.9))
    weights, state = success if decoded else 1 - success, station.loop.states[0]
    kept = [outer_loop.OFFSET, outer_loop.LEAKAGE]
    mean = np.average([offset, leakage], axis=1, weights=weights)
    assert station.learned()[0, kept] == pytest.approx(mean, abs=0.04)
    covariance = np.cov([offset, leakage], aweights=weights)
    assert state["covariance"][np.ix_(kept, kept)] == pytest.approx(covariance, rel=0.04)


def test_a_shannon_rate_is_a_kalman_step_unless_the_queue_ran_dry():
    station = Station(2, waiting=[np.inf, 100], model=ShannonLink(2))
    station.send(0, [[0, 1]] * 3, [10, 10])
    station.answer(0, 3 * 720 * np.log2(1 + 10**1.2), 100)
    assert station.learned()[:, outer_loop.OFFSET] == pytest.approx([2 * 4 / (4 + 2.25), 0])


def test_the_corrections_follow_age_and_layers():
    loop = outer_loop.BayesianLoop(np.zeros(1, int), 0.1)
    loop.states["mean"][:, :6] = 3, 2, 0.5, -20, 2, -10
    loop.states["covariance"] = 0
    loop.predict(np.ones(1, bool), np.array([4]), np.array([2.0]))
    (correction,) = loop.corrections
    assert (correction["leakage"][0], correction["cross"]) == pytest.approx((0.04, 0.1))
    expected = 4 * 10 ** (np.array([7, 5, 3 + 2 * np.log2(4 / 3), 3]) / 10) / np.sqrt(2)
    assert correction["gain"] == pytest.approx(expected)
    assert np.diag(loop.states["covariance"][0]).min() > 0


def test_the_textbook_loop_steps_down_on_a_nack_and_up_by_a_ninth_of_that_on_an_ack():
    station = Station(2, loop=outer_loop.TextbookLoop)
    blocks = station.send(0, [[0, 1]] * 3, [10, 10])
    station.answer(0, blocks["bits"][0], 0)
    assert station.loop.offset_db == pytest.approx([0.5 / 9, -0.5])


def test_a_second_layer_learns_its_own_leakage():
    station = Station(2)
    station.rank[:] = 2
    station.send(0, [[0, 0, 1]] * 3, [10, 10], leaked=0.8)
    station.answer(0, 0, 0)
    two_layers, one_layer = station.learned()[:, outer_loop.MORE_LAYERS]
    assert one_layer == 0 < two_layers


def test_a_small_cell_pairs_its_users_again_after_a_bad_moment():
    simulation = simulate(
        {"channel.users": 3, "carrier.subbands": 4, "link.rate": "mcs"}
        | {"link.snr_db": 26, "slots": 300}
    )
    streams = [(result.decisions.pdsch.streams >= 0).sum() / 4 for result in simulation]
    assert np.mean(streams[100:]) > 2


def test_a_tiny_target_for_block_errors_runs():
    assert run({"link.rate": "mcs", "link.bler_target": 1e-17}).throughput_mbps > 0


@pytest.mark.parametrize(("delay", "busy"), [(4, 64), (16, 64), (32, 32)])
def test_sixteen_processes_cover_sixteen_slots_of_waiting(delay, busy, tmp_path):
    keys = INSTANT | {"slots": 64, "link.rate": "mcs", "link.snr_db": 40, "link.harq_delay": delay}
    assert run(keys | on_file(tmp_path, at_snr(0))).protocol_bits == busy


@pytest.mark.parametrize("delay", [2, 7])
def test_a_file_s_failed_last_block_is_repeated_as_soon_as_its_answer_arrives(delay, tmp_path):
    # The channel is blocked whenever a file is first sent, and the queue is empty by then.
    keys = INSTANT | {"link.rate": "mcs", "link.harq_delay": delay, "feedback.subband_period": 500}
    keys |= {"traffic.model": "ftp", "traffic.file_bytes": 100, "traffic.files_per_second": 30}
    keys |= {"slots": 150, "seed": 1}
    trace = np.repeat(at_snr(0)[:, None], 150, axis=1)
    run(keys | on_file(tmp_path, trace), tmp_path / "clear")
    arrival = table(tmp_path / "clear", "files")["arrival_slot"][0]
    trace[:, arrival] *= 1e-4
    run(keys | on_file(tmp_path, trace), tmp_path / "blocked")
    attempts = column(tmp_path / "blocked", "attempt", 1)[arrival : arrival + delay + 1, 0]
    assert np.nan_to_num(attempts).tolist() == [1, *[0] * (delay - 1), 2]
    assert table(tmp_path / "blocked", "files")["delay_ms"][0] == delay + 1


@pytest.mark.parametrize("rate", ["mcs", "shannon"])
def test_overhead_takes_its_share_of_the_symbols(rate, tmp_path):
    keys = INSTANT | {"link.rate": rate, "link.snr_db": 40} | on_file(tmp_path, at_snr(0))
    whole = 18 * (948 / 128 if rate == "mcs" else np.log2(1 + 1e4))
    assert run(keys | {"link.overhead": 0.4}).throughput_mbps == pytest.approx(
        0.6 * whole, rel=0.01
    )


def test_the_receiver_s_loss_and_the_table_set_the_rate(tmp_path):
    keys = INSTANT | {"link.rate": "mcs"} | on_file(tmp_path, at_snr(0))
    lossy = run(keys | {"link.snr_db": 15, "link.receiver_loss_db": 5})
    ideal = run(keys | {"link.snr_db": 10, "link.receiver_loss_db": 0})
    assert lossy.throughput_mbps == ideal.throughput_mbps
    top = run(keys | {"link.snr_db": 40, "link.mcs_table": 1})
    assert top.sum_se == pytest.approx(6 * 948 / 1024, rel=0.01)


def test_the_first_block_has_the_mcs_of_the_cqi_and_a_user_at_cqi_0_gets_none(tmp_path):
    keys = INSTANT | BUDGET | {"link.rate": "mcs", "scheduler.max_users": 1, "slots": 4}
    keys |= {"scheduler.policy": "round-robin"} | on_file(tmp_path, at_snr(-12, 14.5))
    run(keys, tmp_path / "run")
    assert column(tmp_path / "run", "subbands", 2).tolist() == [[0, 6]] * 4
    assert column(tmp_path / "run", "mcs", 2)[0, 1] == 15  # CQI 9, from 13.11 + 1.1 dB.


def test_a_block_is_sent_no_more_often_than_allowed(tmp_path):
    trace = np.repeat(at_snr(0)[:, None], 40, axis=1)
    trace[:, 1:] *= 1e-4
    keys = INSTANT | {"slots": 40, "link.rate": "mcs", "feedback.subband_period": 40}
    run(keys | {"link.max_transmissions": 2} | on_file(tmp_path, trace), tmp_path / "run")
    assert np.nanmax(column(tmp_path / "run", "attempt", 1)) == 2


def test_an_observation_has_the_model_s_slopes():
    station = Station(1)
    station.rank[:], station.loop.corrections["age_db"] = 4, 2
    forecasts = station.assign(0, [[0]] * 3, [10], leaked=0.25, crossed=0.25).forecasts

    def sinr_db(offset, fewer, offset_ageing, leakage, leakage_ageing, cross, more_layers):
        gain = 10 ** ((offset + 2 * fewer - 2 * offset_ageing) / 10)
        unwanted = 10 ** ((leakage + 2 * leakage_ageing) / 10) + 10 ** (cross / 10)
        return 10 * np.log10(gain / (2 + gain * unwanted))

    slopes = [(sinr_db(*step) - sinr_db(*0 * step)) / 1e-6 for step in 1e-6 * np.eye(7)]
    (observation,) = station.loop.note(forecasts, station.rank)
    assert observation["gradient"] == pytest.approx(slopes, abs=1e-4)


def test_older_csi_is_expected_to_leak_more():
    states = csi_in_use({"slots": 8, "link.rate": "mcs"})
    # Before any answer, leakage grows as the power 0.7 of the age, here from 5 slots to 8.
    assert states[3].leakage / states[0].leakage == pytest.approx([(8 / 5) ** 0.7] * 6)
    assert states[0].coupling.std() > 0.1


def test_a_file_s_bytes_queue_again_when_their_block_is_given_up():
    station = Station(1, waiting=[1000])
    for slot in range(2):
        station.send(slot, [[0]] * 3, [10])
        assert station.buffers.waiting == 0
        station.answer(slot, 0)
    assert (station.buffers.waiting, station.buffers.dropped) == (1000, 0)
