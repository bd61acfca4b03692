"""Whole runs: timing, accounting, recovery, and what the base station may know."""

import tracemalloc

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fddsim
from fddsim.offline.reports import parse_reports
from fddsim.phy.vectors import chordal
from fddsim.sim import wiring
from runs import QUIET, SMALL, on_file, run, simulate, table
from support import multipath, shared

pytestmark = pytest.mark.filterwarnings(QUIET)


@pytest.mark.parametrize("source", ["made here", "quadriga"])
def test_the_simulator_agrees_with_evaluate(source, tmp_path):
    channel = (
        multipath(0, 40) if source == "made here" else np.load(shared("channels/quadriga_s25.npy"))
    )
    keys = {"slots": len(channel) // 4, "feedback.delay": 0, "scheduler.policy": "round-robin"}
    keys |= {"feedback.wideband_period": 1000, "feedback.subband_period": 1000}
    summary = run(keys | on_file(tmp_path, channel))
    (alone,) = fddsim.evaluate(channel, "swp-int5", snr_db=20)
    assert summary.sum_se / 4 == pytest.approx(alone.se["20"], rel=1e-5)
    assert summary.distortion == pytest.approx(alone.distortion, rel=1e-5)
    assert summary.feedback_bits == 656 * len(channel)


def test_timing_and_round_robin_order(tmp_path):
    run({"slots": 12, "scheduler.policy": "round-robin", "feedback.delay": 3}, tmp_path)
    slots = table(tmp_path, "slots")
    assert slots["csi_age"][::6] == [None, None, None, 3, 4, 5, 6, 7, 3, 4, 5, 6]
    served = [np.flatnonzero(row).tolist() for row in np.reshape(slots["subbands"], (12, 6))]
    assert served[:6] == [[], [], [], [0, 1, 2, 3], [0, 1, 4, 5], [2, 3, 4, 5]]
    assert slots["subband_mask"][18] == bytes([0b11111100])
    assert table(tmp_path, "reports")["fate"] == ["used"] * 18 + ["in flight"] * 6


def test_subbands_are_quantised_against_the_wideband_report_last_sent(tmp_path):
    keys = SMALL | {"slots": 16, "channel.speed_kmh": 60}
    run(keys, tmp_path)
    channel = fddsim.generate_channels(fddsim.load_scenario("default", keys), time=True)
    schemes, parsed = parse_reports(tmp_path / "reports.jsonl")
    scheme = schemes.of(0)
    wideband = [values for message, values in parsed if message.kind == "wideband"]
    encoder = scheme.new_encoder(scheme.new_codebook())
    subband = encoder.encode(encoder.prepare(channel[:, 15]), wideband)
    own = scheme.codebook.decode([a | b for a, b in zip(wideband, subband, strict=True)])
    assert np.allclose(fddsim.decode(tmp_path / "reports.jsonl"), own)
    assert chordal(scheme.decode(scheme.encode(channel[:, 15])), own).mean() > 0.01


def test_the_same_seed_gives_the_same_files(tmp_path):
    keys = {"link.rate": "mcs", "feedback.loss": 0.1, "feedback.measurement_snr_db": 5}
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        run(keys | {"seed": seed}, tmp_path / name)
    for name in ("slots.parquet", "reports.parquet", "reports.jsonl", "summary.json"):
        a, b, c = ((tmp_path / folder / name).read_bytes() for folder in "abc")
        assert a == b != c


def test_two_schemes_meet_the_same_losses(tmp_path):
    lost = []
    for scheme in ("swp-int5", "type1"):
        run({"feedback.loss": 0.3, "feedback.scheme": scheme}, tmp_path / scheme)
        rows = pq.read_table(tmp_path / scheme / "reports.parquet").to_pylist()
        lost.append(
            [(r["ue"], r["slot"]) for r in rows if r["fate"] == "lost" and r["kind"] != "wideband"]
        )
    assert lost[0] == lost[1] != []


@settings(max_examples=16)
@given(
    st.fixed_dictionaries(
        {
            "feedback.scheme": st.sampled_from(["owp-ext2", "type1", "etype2", "sdp:bits=90"]),
            "feedback.loss": st.sampled_from([0, 0.3, 1]),
            "feedback.burst_slots": st.sampled_from([None, 8]),
            "feedback.bit_error_rate": st.sampled_from([0, 0.003, 0.5]),
            "feedback.recovery": st.sampled_from(["hold", "request", "stale"]),
            "feedback.delay": st.integers(0, 9),
            "feedback.wideband_period": st.integers(3, 25),
            "feedback.budget_bits": st.sampled_from([None, 260]),
            "link.rate": st.sampled_from(["shannon", "mcs"]),
            "link.max_transmissions": st.integers(1, 3),
            "link.snr_db": st.sampled_from([None, -5, 20]),
            "scheduler.policy": st.sampled_from(["round-robin", "max-rate", "proportional-fair"]),
            "scheduler.precoder": st.sampled_from(["zf", "rzf"]),
            "channel.ue_antennas": st.sampled_from([1, 2, 4]),
            "feedback.max_rank": st.integers(1, 4),
            "feedback.idle_reports": st.booleans(),
            "scheduler.max_layers": st.sampled_from([None, 3]),
            "network.sites": st.sampled_from([None, None, None, 1]),
            "channel.speed_kmh": st.sampled_from([3, 90]),
            "traffic.model": st.sampled_from(["full-buffer", "ftp"]),
        }
    )
)
def test_every_report_and_every_byte_is_accounted_for(keys):
    keys["feedback.max_rank"] = min(keys["feedback.max_rank"], keys["channel.ue_antennas"])
    if keys["network.sites"]:
        keys |= {"channel.users": 2, "link.snr_db": None}
    s = run(keys | {"traffic.file_bytes": 9001, "traffic.files_per_second": 80})
    assert (
        s.reports_sent == s.reports_used + s.reports_lost + s.reports_rejected + s.reports_in_flight
    )
    places = s.bytes_delivered, s.bytes_dropped, s.bytes_in_flight, s.bytes_queued
    assert s.bytes_offered == pytest.approx(sum(places), abs=1)
    assert min(places) >= 0
    assert s.bytes_delivered == pytest.approx(s.sectors * s.throughput_mbps * 60e3 / 8, abs=1)
    assert s.uplink_kbps <= (keys["feedback.budget_bits"] or np.inf)
    if keys["feedback.loss"] == 1:
        assert (s.throughput_mbps, s.reports_lost, s.distortion) == (0, s.reports_sent, None)


@pytest.mark.parametrize("rank", [1, 2, 3, 4])
def test_a_base_station_repeats_every_decision_from_its_inbox_alone(rank):
    keys = {"link.rate": "mcs", "feedback.loss": 0.3, "feedback.recovery": "request", "slots": 100}
    keys |= {"feedback.max_rank": rank, "channel.ue_antennas": 4, "link.snr_db": 30}
    keys |= {"feedback.idle_reports": rank < 3, "scheduler.max_layers": 6}
    keys |= {"feedback.bit_error_rate": 3e-4, "traffic.model": "ftp"}
    simulation = simulate(keys | {"traffic.files_per_second": 20})
    results, summary = list(simulation), simulation.summary()
    assert min(summary.wideband_requests, summary.reports_rejected, summary.bler) > 0
    assert summary.rank > 0.6 * rank
    replay = wiring.base_stations(simulation.setup, wiring.report_configs(simulation.setup))
    replay.first_orders()
    for result in results:
        decisions = replay.step(result.slot, result.inbox)
        np.testing.assert_equal(decisions.pdsch, result.decisions.pdsch)
        assert decisions.orders.grants == result.decisions.orders.grants


def test_a_request_brings_a_wideband_report_with_the_next_subband_report(tmp_path):
    keys = {"feedback.loss": 0.4, "feedback.recovery": "request", "feedback.wideband_period": 1000}
    run(keys, tmp_path)
    rows = pq.read_table(tmp_path / "reports.parquet").to_pylist()
    wideband = {(r["ue"], r["slot"]): r["fate"] for r in rows if r["kind"] == "wideband"}
    # Sent in slot 0, missed in 4, asked for by 6, and sent again with the subband report of 10.
    expected = {(ue, slot + 10) for (ue, slot), fate in wideband.items() if fate == "lost"}
    assert {key for key in wideband if key[1]} == {key for key in expected if key[1] < 60} != set()


def test_csi_expires(tmp_path):
    run({"feedback.subband_period": 30, "feedback.expiry": 10}, tmp_path)
    slots = table(tmp_path, "slots")
    active = sorted({s for s, held in zip(slots["slot"], slots["subbands"], strict=True) if held})
    assert active == [*range(4, 14), *range(34, 44)]


@pytest.mark.parametrize(
    ("scheme", "idle", "expiry"),
    [("type1", True, 20), ("swp-int5", True, 80), ("swp-int5", False, 20)],
)
def test_csi_lasts_four_periods_by_default(scheme, idle, expiry):
    keys = {"feedback.scheme": scheme, "feedback.idle_reports": idle, "traffic.model": "ftp"}
    assert simulate(keys).stations.config.reports[0].expiry == expiry


def test_an_undetected_error_has_its_true_effect():
    # A wideband Type I report has 8 bits in part 2 on this panel, and so no CRC.
    keys = {
        "feedback.scheme": "type1:pmi=wideband",
        "array.columns": 4,
        "feedback.subband_cqi": False,
    }
    clean, hit = run(keys), run(keys | {"feedback.bit_error_rate": 0.1})
    assert (hit.crc_bits, hit.reports_rejected, clean.reports_corrupted) == (0, 0, 0)
    assert hit.reports_corrupted > 30
    assert hit.distortion > clean.distortion + 0.05


def test_a_tight_budget_omits_sections_and_the_rest_is_used():
    keys = {"feedback.scheme": "etype2", "feedback.stagger": True}
    whole, cut = run(keys), run(keys | {"feedback.budget_bits": 140})
    assert cut.feedback_bits + cut.omitted_bits == whole.feedback_bits > cut.feedback_bits
    assert (cut.reports_lost, cut.reports_rejected) == (0, 0)
    assert whole.distortion < cut.distortion < 0.9


@pytest.mark.parametrize("policy", ["round-robin", "proportional-fair"])
@pytest.mark.parametrize("scheme", ["perfect", "swp-int5"])
@pytest.mark.parametrize("link", [{}, {"link.rate": "mcs", "scheduler.precoder": "rzf"}])
def test_twin_and_zero_channels_give_finite_results(policy, scheme, link, tmp_path):
    channel = (1e-7 * multipath(1, 3, subbands=6)).astype(np.complex64)
    channel[1], channel[2], channel[0, 3] = channel[0], 0, 0
    keys = {"scheduler.policy": policy, "feedback.scheme": scheme, **link}
    summary = run(keys | on_file(tmp_path, channel), tmp_path / "run")
    # No scheme can beat one user with all the power and an ideal beam.
    assert 0 < summary.sum_se < np.log2(1 + 100) * 1.05
    assert summary.user_throughput_mbps[2] == 0


def test_one_user_s_sinr_follows_from_the_link_budget(tmp_path):
    # 46 dBm - 110 dB + 15.05 dB from 32 ports, against -174 + 72.55 + 9 dBm of noise.
    keys = on_file(tmp_path, np.full((1, 6, 32), 10 ** (-110 / 20), complex))
    keys |= {"link.snr_db": None, "link.power_dbm": 46, "feedback.scheme": "perfect"}
    summary = run(keys, tmp_path / "run")
    assert summary.snr_source == "link budget"
    assert table(tmp_path / "run", "slots")["sinr_db"][-1] == pytest.approx(43.50, abs=0.01)


def test_a_lone_file_takes_its_size_over_the_rate(tmp_path):
    keys = on_file(tmp_path, np.ones((1, 6, 32), complex))
    keys |= {"traffic.model": "ftp", "traffic.file_bytes": 100_000, "traffic.files_per_second": 10}
    summary = run(keys | {"slots": 600, "feedback.scheme": "perfect"}, tmp_path / "run")
    # 18 MHz at log2(101) bit/s/Hz carries 14,981 bytes a slot.
    assert min(table(tmp_path / "run", "files")["delay_ms"]) == 7
    assert summary.files_completed >= summary.files_arrived - 1 > 0


def test_a_registered_scheduler_runs_and_a_faulty_one_is_named():
    def first_only(state):
        streams = np.full_like(state.reserved, -1)
        streams[:, 0] = 0 if state.eligible[0] else -1
        return streams

    fddsim.register_scheduler("first-only", lambda: first_only)
    fddsim.register_scheduler("eager", lambda: lambda state: 0 * state.reserved)
    assert run({"scheduler.policy": "first-only"}).jain_index == pytest.approx(1 / 6)
    with pytest.raises(fddsim.InputError, match="'eager' in slot 0: .* not eligible"):
        run({"scheduler.policy": "eager"})


def test_memory_does_not_grow_with_the_run(tmp_path):
    keys = {"scheduler.policy": "round-robin", "feedback.subband_period": 50, "channel.users": 16}
    keys |= {"carrier.subbands": 100, "array.columns": 2}
    peaks = []
    for slots in (10, 900, 2700):
        tracemalloc.start()
        run(keys | {"slots": slots}, tmp_path / str(slots))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


@pytest.mark.parametrize("scheme", ["swp-int5", "type1", "etype2"])
@pytest.mark.parametrize("noise", [None, 20])
def test_an_empty_measurement_leaves_good_csi_in_place(scheme, noise, tmp_path):
    trace = np.repeat(multipath(2, 4, subbands=5)[:, None], 40, axis=1)
    keys = {"slots": 40, "feedback.scheme": scheme, "feedback.measurement_snr_db": noise}
    whole = run(keys | on_file(tmp_path, trace))
    trace[:, 20] = 0
    holed = run(keys | on_file(tmp_path, trace))
    assert holed.throughput_mbps == pytest.approx(whole.throughput_mbps * 35 / 36, rel=0.03)
    assert holed.sgcs == pytest.approx(whole.sgcs, abs=0.01)
    assert (holed.reports_sent, holed.reports_rejected) == (whole.reports_sent - 4, 0)


def test_without_idle_reports_a_ue_reports_only_while_it_has_data(tmp_path):
    keys = {"slots": 150, "seed": 1, "feedback.idle_reports": False, "channel.users": 1}
    keys |= {"traffic.model": "ftp", "traffic.file_bytes": 100_000, "traffic.files_per_second": 20}
    run(keys, tmp_path)
    files, reports = table(tmp_path, "files"), table(tmp_path, "reports")
    arrival, end = files["arrival_slot"][0], files["arrival_slot"][0] + files["delay_ms"][0]
    first = -(-(arrival + 2) // 5) * 5  # The order takes two slots.
    assert (reports["slot"][:2], reports["kind"][:2]) == ([first] * 2, ["wideband", "subband"])
    assert "rejected" not in reports["fate"]
    later = files["arrival_slot"][1] if len(files["ue"]) > 1 else 150
    assert later > end + 10
    assert not [slot for slot in reports["slot"] if end + 2 <= slot < later + 2]


def test_a_ue_keeps_reporting_until_its_last_block_is_acknowledged(tmp_path):
    keys = {"slots": 150, "feedback.idle_reports": False, "channel.users": 1, "link.rate": "mcs"}
    keys |= {"traffic.model": "ftp", "traffic.file_bytes": 100, "traffic.files_per_second": 20}
    run(keys | {"link.harq_delay": 25}, tmp_path)
    sent = table(tmp_path, "slots")["attempt"].index(1)
    assert set(range(sent + 1, sent + 25, 5)) <= set(table(tmp_path, "reports")["slot"])


@pytest.mark.parametrize("policy", ["round-robin", "max-rate"])
def test_a_user_gets_no_subband_on_which_it_has_no_estimate(policy, tmp_path):
    channel = multipath(3, 1, subbands=6)
    channel[0, 2] = 0
    keys = {"feedback.scheme": "perfect", "scheduler.policy": policy}
    run(keys | on_file(tmp_path, channel), tmp_path / "run")
    assert table(tmp_path / "run", "slots")["subband_mask"][-1] == bytes([0b11011100])


def test_a_slot_s_two_reports_are_lost_independently(tmp_path):
    run({"feedback.loss": 0.5, "feedback.wideband_period": 5}, tmp_path)
    rows = pq.read_table(tmp_path / "reports.parquet").to_pylist()
    lost = [(row["ue"], row["slot"]) for row in rows if row["fate"] == "lost"]
    assert len(lost) - len(set(lost)) == pytest.approx(72 / 4, abs=9)
