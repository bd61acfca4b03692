"""SRS in a run, and the schemes that rest on it or send analog symbols."""

import numpy as np
import pytest

import fddsim
from fddsim.base.errors import InputError
from fddsim.channel.source import serving_links
from fddsim.messages.report_file import read_report_file
from fddsim.sim import wiring
from runs import QUIET, on_file, run, simulate
from support import gaussian, multipath

pytestmark = pytest.mark.filterwarnings(QUIET)

STRONG = {"srs.period": 5, "srs.snr_db": 40, "uplink.snr_db": 30, "carrier.subbands": 13}
SRS = STRONG | {"feedback.scheme": "srs"}
EQUAL = {"carrier.uplink_ghz": 1.84}
PORTS = STRONG | {"feedback.scheme": "etype2-ps:combination=3,ports=16"}
PROJECTIONS = STRONG | {"feedback.scheme": "projections:symbols=32"}


@pytest.mark.parametrize("antennas", [1, 2])
def test_on_equal_carriers_srs_is_as_good_as_perfect_feedback(antennas):
    keys = SRS | EQUAL | {"channel.ue_antennas": antennas, "feedback.max_rank": antennas}
    sounded, perfect = run(keys), run(keys | {"feedback.scheme": "perfect"})
    assert sounded.eigenvector_sgcs > 0.995
    assert sounded.throughput_mbps == pytest.approx(perfect.throughput_mbps, rel=0.02)


def test_across_a_gap_srs_gives_statistics_and_a_seeds_downlink_stays():
    assert 0.1 < run(SRS).eigenvector_sgcs < 0.6
    assert run({"srs.period": 5}).throughput_mbps == run({}).throughput_mbps


def test_a_sounding_errs_by_ran1s_model():
    simulation = simulate(SRS | EQUAL | {"srs.snr_db": 3, "channel.speed_kmh": 0, "slots": 5})
    (heard,) = list(simulation)[4].inbox.srs
    channel = simulation.setup.channel
    error = np.abs(heard.samples - serving_links(channel, 4, np.arange(6))) ** 2
    assert heard.noise == pytest.approx(channel.mean_power / 32 / (2 * 8), rel=0.01)
    assert np.mean(error.mean(axis=(1, 2, 3)) / heard.noise) == pytest.approx(1, abs=0.05)


def test_hopping_gains_power_and_covers_the_band_in_turn():
    keys = SRS | {"srs.snr_db": None, "uplink.max_power_dbm": -30, "uplink.iot_db": 0}
    keys |= {"carrier.subbands": 12, "slots": 20}
    whole, hops = (
        [one for result in simulate(keys | {"srs.hops": n}) for one in result.inbox.srs]
        for n in (1, 4)
    )
    assert whole[0].noise / hops[0].noise == pytest.approx(4)
    assert [one.grant.first[1] for one in hops] == [3, 6, 9, 0]
    assert hops[0].samples.shape == (6, 1, 3, 32)


def test_ues_take_turns_where_srs_has_too_few_ports():
    keys = EQUAL | {"srs.period": 1, "srs.symbols": 1, "channel.ue_antennas": 4, "slots": 30}
    simulation = simulate(keys)
    sounded = [result.srs.ues for result in simulation]
    assert {len(ues) for ues in sounded} == {4}
    assert np.bincount(np.concatenate(sounded)).tolist() == [20] * 6
    assert simulation.summary().srs_share == pytest.approx(1 / 14)


def test_the_uplinks_share_counts_srs():
    found = run(PROJECTIONS | {"uplink.model": "nr", "srs.period": 10, "channel.users": 17})
    assert found.srs_share == pytest.approx(2 / 140)
    assert found.uplink_share == found.srs_share + found.report_share
    # 32 symbols, and 30 bits of CQI with their CRC at the highest rate.
    assert found.uplink_res_per_report == 32 + 7


def test_precoded_csi_rs_is_charged_for_each_report():
    found = run(PORTS | {"warmup_slots": 30})
    common = run(STRONG | {"feedback.scheme": "etype2:combination=1"})
    assert found.overhead == pytest.approx(6 * 16 / 5 / 180)
    assert found.eigenvector_sgcs > common.eigenvector_sgcs
    keys = {"link.overhead": "signals", "scheduler.max_users": 1, "pilots.csi_rs_density": 0.5}
    counted = run(PORTS | keys | {"pilots.estimator": "lmmse"})
    assert counted.overhead == pytest.approx(1 - (168 - 24 - 2.6 - 4 - (4 + 6 * 8) / 5) / 180)


@pytest.mark.parametrize("keys", [PORTS, PROJECTIONS])
def test_a_scheme_that_rests_on_srs_loses_without_it(keys):
    keys = keys | {"warmup_slots": 30}
    assert run(keys).eigenvector_sgcs > run(keys | {"srs.snr_db": -60}).eigenvector_sgcs + 0.15


def test_analog_symbols_improve_with_the_uplink_and_name_their_basis_on_the_downlink():
    found = [run(PROJECTIONS | {"uplink.snr_db": snr}) for snr in (-10, 0, 20)]
    assert found[0].sgcs + 0.1 < found[1].sgcs < found[2].sgcs - 0.1
    # 16 indices of 11 bits, for each of 6 UEs after 1, 2, 4 and 8 soundings.
    assert found[2].basis_bits == 16 * 11 * 6 * 4
    assert 3 < found[2].papr_db < 10


def test_symbols_have_unit_power_and_noise_that_tells_nothing_of_the_channel(tmp_path):
    keys = PROJECTIONS | {"uplink.snr_db": 10, "uplink.model": "nr", "slots": 5}
    results = list(simulate(keys))
    sent, arrived = results[0].sent, results[4].inbox.reports
    assert [np.mean(np.abs(one.symbols) ** 2) for one in sent] == pytest.approx([1] * 6)
    assert [one.noise for one in arrived] == pytest.approx([0.1] * 6)
    noise = [b.symbols - a.symbols for a, b in zip(sent, arrived, strict=True)]
    assert np.mean(np.abs(noise) ** 2) == pytest.approx(0.1, rel=0.2)
    run(keys, tmp_path)
    _, messages = read_report_file(tmp_path / "reports.jsonl")
    assert next(iter(messages))[1].symbols == pytest.approx(sent[0].symbols, abs=1e-6)


@pytest.mark.parametrize("keys", [PORTS, PROJECTIONS, SRS])
def test_a_base_station_needs_only_its_inbox(keys):
    simulation = simulate(keys | {"uplink.model": "nr", "uplink.snr_db": None, "slots": 30})
    results = list(simulation)
    replay = wiring.base_stations(simulation.setup, wiring.report_configs(simulation.setup))
    replay.first_orders()
    for result in results:
        np.testing.assert_equal(
            replay.step(result.slot, result.inbox).pdsch, result.decisions.pdsch
        )
    assert results[-1].bits.any()


def test_a_file_needs_an_uplink_file(tmp_path):
    channel = multipath(0, 6, 13)
    keys = SRS | EQUAL | on_file(tmp_path, channel)
    with pytest.raises(InputError, match="channel.uplink_path"):
        run(keys)
    np.save(tmp_path / "up.npy", channel)
    assert run(keys | {"channel.uplink_path": tmp_path / "up.npy"}).eigenvector_sgcs > 0.99
    np.save(tmp_path / "up.npy", gaussian(0, *channel.shape))
    assert run(keys | {"channel.uplink_path": tmp_path / "up.npy"}).eigenvector_sgcs < 0.1


def test_groups_with_and_without_srs_share_a_network():
    groups = {
        name: {"share": 0.3, "feedback": {"scheme": keys["feedback.scheme"]}}
        for name, keys in (("ports", PORTS), ("analog", PROJECTIONS))
    }
    keys = STRONG | {"network.sites": 1, "array.element": "sector", "channel.users": 4}
    keys |= {"groups": groups, "uplink.model": "nr", "pilots.estimator": "lmmse", "slots": 30}
    found = run(keys | {"link.snr_db": None})
    assert min(group.eigenvector_sgcs for group in found.groups.values()) > 0.5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (SRS | {"srs.period": None}, "Set srs.period"),
        (SRS | {"srs.hops": 14}, "13 frequencies"),
        (SRS | {"srs.antennas": 2}, "a UE has 1"),
        (PORTS | {"feedback.predictor": "doppler"}, "Leave out feedback.predictor"),
    ],
)
def test_contradictions_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        fddsim.run(fddsim.load_scenario("default", keys))
