"""Reports on a physical uplink: their resources, their errors, and their triggers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fddsim
from fddsim.air.pusch import PART_DECODERS
from fddsim.base.errors import InputError, InputWarning
from fddsim.bs.agent import Inbox
from fddsim.messages.uci import Failure
from fddsim.messages.uci_grant import UciGrant
from fddsim.phy.uci.coding import to_bitarray
from fddsim.phy.uci.curves import block_error
from fddsim.reporting.page.run_page import run_charts_of
from fddsim.sim import wiring
from runs import BUDGET, QUIET, at_snr, on_file, run, simulate, summary_of, table

pytestmark = pytest.mark.filterwarnings(QUIET)

NR = {"uplink.model": "nr", "uplink.snr_db": 30}
ETYPE2 = NR | {"feedback.scheme": "etype2", "carrier.subbands": 13}
RANK_2 = {"feedback.max_rank": 2, "channel.ue_antennas": 2, "link.snr_db": 35}
SCHEMES = "type1", "type2", "etype2", "etype2-doppler", "swp-int5", "sdp", "sdt"


def sent(keys):
    return [report for result in simulate(keys) for report in result.sent]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_strong_uplink_delivers_what_a_pipe_does(scheme):
    keys = RANK_2 | {"feedback.scheme": scheme, "feedback.refresh_period": 100, "slots": 30}
    pipe, nr = run(keys), run(keys | NR)
    assert nr.throughput_mbps == pipe.throughput_mbps > 0
    assert (nr.report_bler, pipe.uplink_share, pipe.uplink_res_per_report) == (0, None, None)
    assert nr.uplink_share == pytest.approx(nr.uplink_res_per_report * 6 / 5 / (100 * 144))
    # The top MCS with the least beta offset carries 6.58 bits on a resource element.
    bits = (nr.feedback_bits + nr.cqi_bits + nr.crc_bits) / 36
    assert bits / 6.59 < nr.uplink_res_per_report < bits / 6.59 + 10


def test_a_report_takes_what_the_published_trial_needs():
    # 600 bits at the code rate 0.6 need 2.4 dB for 10% error, and at 0.35 need -0.5 dB.
    for snr_db, rate in (2.4, 0.6), (-0.5, 0.35):
        needed = UciGrant(1, 0, snr_db, 0.1).needs(600, 0, 0)
        assert needed == pytest.approx(611 / rate / 2, rel=0.06)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 200), st.integers(0, 2500), st.integers(-10, 50), st.integers(1, 30))
def test_a_report_stays_in_its_grant_and_meets_the_target_if_it_fits(part1, part2, steps, prbs):
    grant = UciGrant(prbs, 144 * prbs, steps / 2, 0.01, exclusive=prbs % 2 == 0)
    codes = grant.allocate(part1, (part2 // 3, part2) if part2 > 2 else (), 0)
    assert sum(code.resource_elements for code in codes) <= grant.resource_elements
    if grant.needs(part1, sum(code.bits for code in codes[1:]), 0) <= grant.resource_elements:
        assert max(block_error(*code.segment, 10 ** (steps / 20 + 0.03)) for code in codes) < 0.011


@pytest.mark.parametrize(("bits", "snr_db"), [(8, -2), (37, 0), (300, 3), (300, 16), (2000, 10)])
def test_the_curves_and_the_real_code_agree_within_half_a_decibel(bits, snr_db):
    rng, count = np.random.default_rng(0), 60 if bits > 1000 else 250
    (code,) = UciGrant(50, 7200, snr_db, 0.2).allocate(bits, (), 0)
    parts = [to_bitarray(row) for row in rng.integers(2, size=(count, bits), dtype=np.uint8)]

    def error(model, shift_db, repeats=1):
        sinrs, own = [10 ** ((snr_db + shift_db) / 10)] * count * repeats, parts * repeats
        decoded = PART_DECODERS[model](own, [code] * len(own), sinrs, rng)
        return np.mean([got != part for got, part in zip(decoded, own, strict=True)])

    assert error("nr", 0.5, 10) < error("coded", 0) < error("nr", -0.5, 10)


def test_power_control_and_the_array_give_the_textbook_sinr(tmp_path):
    # With 0 dBm sent and no noise figure, these downlink SNRs mean coupling losses of 100 and 150.
    losses_db = np.array([100, 150])
    snrs_db = 174 - 10 * np.log10(18e6 / 32) - losses_db
    keys = on_file(tmp_path, at_snr(*snrs_db)) | BUDGET | {"uplink.model": "nr", "uplink.prbs": 4}
    users = run(keys | {"feedback.scheme": "type1"}, logs=True).logs.users.to_pydict()
    assert users["coupling_loss_db"] == pytest.approx(losses_db, abs=0.01)
    sent_dbm = np.array([-80 + 0.8 * 100, 23 - 10 * np.log10(4)])
    sinr = 32 * 10 ** ((sent_dbm - losses_db + 116.45 - 10) / 10)
    expected = 10 * np.log10(sinr / (1 + 1 / 48 + 32 / (48 * sinr)))
    assert users["uplink_sinr_db"] == pytest.approx(expected, abs=0.02)
    assert users["report_bler"][0] == 0 < users["report_bler"][1]


def test_dense_urban_has_the_published_trials_interference():
    keys = {"uplink.model": "nr", "carrier.points": 1, "channel.ue_antennas": 2}
    link = fddsim.sim.setup.prepare(fddsim.load_scenario("dense-urban", keys)).uplink_sinr
    sinr = link.of_reports(0, np.arange(210), np.full(210, 9))
    assert 10 * np.log10(np.median(link.iot)) == pytest.approx(14.6, abs=1.5)
    assert 10 * np.log10(np.median(sinr)) == pytest.approx(18, abs=1.5)


def test_a_large_report_fails_where_a_small_one_gets_through():
    keys = NR | {"uplink.prbs": 2, "uplink.snr_db": -3, "feedback.subband_cqi": False}
    small, large = (run(keys | {"feedback.scheme": one}) for one in ("type1", "sdt:bits=300"))
    assert (small.report_bler, large.report_bler) == (0, 1)
    assert small.uplink_res_per_report == large.uplink_res_per_report == 288


@pytest.mark.parametrize("scheme", ["etype2", "sdp"])
def test_a_weak_ue_sends_fewer_layers_and_then_fewer_bits(scheme):
    keys = ETYPE2 | RANK_2 | {"feedback.scheme": scheme, "uplink.prbs": 2, "slots": 30}
    strong, middling, weak = (run(keys | {"uplink.snr_db": snr}) for snr in (20, 5, 2))
    assert strong.reported_rank > middling.reported_rank == 1
    assert strong.omitted_bits == middling.omitted_bits == 0 < weak.omitted_bits
    assert weak.report_bler < 0.05
    assert weak.eigenvector_sgcs > 0.5


def test_the_share_is_kept_and_no_ue_starves():
    keys = ETYPE2 | {"uplink.max_share": 0.002, "uplink.snr_db": 15, "slots": 200}
    found = run(keys)
    assert 0.0015 < found.uplink_share <= 0.002
    assert found.users_without_csi == 0
    assert min(found.user_throughput_mbps) > 0


@pytest.mark.parametrize("part", [1, 2])
def test_losing_part_1_loses_both_and_losing_part_2_keeps_the_cqi(part):
    simulation = simulate(ETYPE2 | {"channel.speed_kmh": 100, "slots": 10})
    results = list(simulation)
    replay = wiring.base_stations(simulation.setup, wiring.report_configs(simulation.setup))
    replay.first_orders()
    for result in results[:9]:
        replay.step(result.slot, result.inbox)
    before, last = replay.store.csi.estimates.copy(), results[9]
    arrived = [one._replace(blocks=one.blocks[: part - 1]) for one in last.inbox.reports]
    decisions = replay.step(9, Inbox(reports=arrived))
    assert set(decisions.received[0].failures.values()) == {[Failure.CRC, Failure.PART_2][part - 1]}
    assert np.array_equal(replay.store.csi.estimates, before)
    old, new = (one.decisions.csi["cqi"].tolist() for one in results[8:])
    assert old != new
    assert decisions.csi["cqi"].tolist() == [old, new][part - 1]


@pytest.mark.parametrize("scheme", ["etype2", "sdp"])
def test_the_base_station_takes_part_2_at_no_size_but_the_one_that_part_1_gives(scheme):
    simulation = simulate(ETYPE2 | {"feedback.scheme": scheme, "slots": 5})
    results = list(simulation)
    replay = wiring.base_stations(simulation.setup, wiring.report_configs(simulation.setup))
    replay.first_orders()
    for result in results[:4]:
        replay.step(result.slot, result.inbox)
    # A shorter part 2 would be a valid report after omission, but nothing announces it.
    parts = replay.receivers[0]._parts["csi"]
    cut = parts.largest_sizes(1)[0]
    arrived = [
        r._replace(blocks=(r.blocks[0], r.blocks[1][:cut])) for r in results[4].inbox.reports
    ]
    failures = replay.step(4, Inbox(reports=arrived)).received[0].failures
    assert list(failures.values()) == [Failure.PART_2] * 6


@pytest.mark.parametrize("recovery", ["hold", "request", "ack"])
def test_a_scheme_with_memory_recovers_from_the_uplinks_errors(recovery):
    keys = NR | {"feedback.scheme": "sdt", "feedback.recovery": recovery, "uplink.snr_db": 3}
    found = run(keys | {"uplink.bler_target": 0.1, "slots": 300, "feedback.refresh_period": 30})
    assert found.report_bler == pytest.approx(0.08, abs=0.05)
    assert found.reports_used > 0.6 * found.reports_sent


def test_the_logs_show_each_reports_resources_and_sinr(tmp_path):
    found = run({"uplink.model": "coded", "feedback.scheme": "type1", "slots": 20}, tmp_path)
    reports, users = table(tmp_path, "reports"), table(tmp_path, "users")
    assert np.mean(reports["resource_elements"]) == pytest.approx(found.uplink_res_per_report)
    assert np.corrcoef(users["coupling_loss_db"], users["uplink_sinr_db"])[0, 1] < -0.8
    assert np.corrcoef(reports["sinr_db"], reports["resource_elements"])[0, 1] < -0.5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"feedback.scheme": "perfect", "uplink.prbs": 1}, "which is 14 PRBs"),
        ({"uplink.prbs": 101}, "has 100 PRBs"),
        ({"uplink.max_share": 1e-5}, r"Raise it to 0\.000"),
        ({"feedback.budget_bits": 900}, "use uplink.max_share"),
        ({"feedback.bit_error_rate": 0.1}, "use uplink.snr_db"),
        ({"groups.a": {"share": 0.5, "feedback": {"bit_error_rate": 0.1}}}, r"in \[groups.a\]"),
    ],
)
def test_a_resource_that_can_carry_no_report_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        run(NR | keys)


def test_a_pipe_names_the_uplinks_keys_that_nothing_uses():
    keys = {"uplink.bler_target": 0.1, "uplink.p0_dbm": -90, "channel.users": 2}
    scenario = fddsim.load_scenario("default", keys)
    with pytest.warns(InputWarning, match=r"ignores uplink.bler_target and uplink.p0_dbm\. Set"):
        fddsim.Simulation(scenario)
    with pytest.warns(InputWarning, match=r"ignores uplink.bler_target\. Set"):
        fddsim.Simulation(scenario.replace({"srs.period": 10}))  # SRS has power control too.


def test_an_uplink_without_a_path_loss_is_warned_of():
    keys = {"channel.model": "cdl-c", "uplink.model": "nr", "srs.period": 10}
    with pytest.warns(InputWarning, match=r"no path loss.*Set uplink.snr_db and srs.snr_db\."):
        simulate(keys)
    with pytest.warns(InputWarning, match=r"no path loss.*Set srs.snr_db\."):
        simulate(keys | {"uplink.snr_db": 10})


def test_the_least_resource_that_a_refusal_names_is_enough():
    found = run(NR | {"feedback.scheme": "perfect", "uplink.prbs": 14, "uplink.snr_db": 40})
    assert (found.report_bler, found.reports_rejected) == (0, 0)
    assert found.eigenvector_sgcs == pytest.approx(1)


APERIODIC = {"feedback.timing": "aperiodic", "feedback.scheme": "type1"}
FILES = {"traffic.model": "ftp", "traffic.files_per_second": 8, "slots": 300}


@pytest.mark.parametrize("scheme", ["type1", "swp-int5"])
def test_a_ue_is_triggered_when_it_has_data_and_its_csi_is_stale(scheme):
    keys = APERIODIC | FILES | {"feedback.scheme": scheme, "feedback.subband_period": 20}
    simulation = simulate(keys | {"traffic.file_bytes": 50_000})
    slots, last = {}, None
    for result in simulation:
        for report in result.sent:
            if report.message.kind != "wideband":
                slots.setdefault(report.message.ue, []).append(result.slot)
        last = result
    files = [*simulation.totals.files, *simulation.traffic.unfinished(last.slot + 1)]
    for ue, own in slots.items():
        assert own[0] == min(file.arrival_slot for file in files if file.ue == ue) + 2
        assert min(np.diff(own), default=20) >= 20
    assert sum(map(len, slots.values())) <= len(files) + 2
    assert simulation.summary().reports_rejected == 0


def test_a_trigger_starts_a_file_sooner_than_waiting_for_the_period():
    keys = FILES | {"feedback.scheme": "type1", "feedback.subband_period": 20}
    keys |= {"feedback.idle_reports": False, "feedback.expiry": 20, "traffic.file_bytes": 50_000}
    assert run(keys | APERIODIC).file_delay_ms < run(keys).file_delay_ms - 3


def test_a_lost_report_is_triggered_again_at_once():
    keys = APERIODIC | {"feedback.subband_period": 20, "feedback.loss": 1, "channel.users": 1}
    assert [report.message.slot for report in sent(keys | {"slots": 20})] == [0, 6, 12, 18]


@pytest.mark.parametrize(("slot_ms", "least"), [(1, 4), (0.5, 6), (0.25, 11)])
def test_an_aperiodic_report_comes_no_sooner_than_the_standard_allows(slot_ms, least):
    with pytest.warns(InputWarning, match=f"so {least} is used"):
        simulation = simulate(APERIODIC | {"feedback.delay": 1, "carrier.slot_ms": slot_ms})
    assert next(result.slot for result in simulation if result.bits.any()) == least


@pytest.mark.parametrize("scheme", ["sdt", "swp-int5", "projections"])
def test_everything_works_together_for_new_users(scheme):
    keys = APERIODIC | FILES | RANK_2 | {"feedback.scheme": scheme, "traffic.model": "ftp1"}
    keys |= NR | {"pilots.estimator": "lmmse", "srs.period": 10, "feedback.request_loss": 0.3}
    keys |= {"traffic.files_per_second": 100, "traffic.file_bytes": 100_000, "link.rate": "mcs"}
    found = summary_of(simulate(keys | {"feedback.recovery": "request", "uplink.max_share": 0.01}))
    assert found.files_completed > 0.7 * found.files_arrived
    assert found.report_share <= 0.01


def test_the_page_plots_resources_and_errors_against_the_coupling_loss(tmp_path):
    run({"uplink.model": "nr", "feedback.scheme": "type1", "slots": 20}, tmp_path)
    charts, users = {c.title: c for c in run_charts_of(tmp_path)}, table(tmp_path, "users")
    for title, column in [
        ("Resource elements of a report", "uplink_res_per_report"),
        ("Report errors", "report_bler"),
    ]:
        (dots,) = charts[title].figure["data"]
        assert dots["x"] == pytest.approx(users["coupling_loss_db"], rel=1e-4)
        assert dots["y"] == pytest.approx(users[column], rel=1e-4)
