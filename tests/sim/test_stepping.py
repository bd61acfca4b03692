"""Stepping a run, tracing a UE, and the logs as tables."""

import copy

import numpy as np
import pyarrow.parquet as pq
import pytest

import fddsim
from runs import BUDGET, INSTANT, QUIET, SMALL, at_snr, on_file, run, simulate

pytestmark = pytest.mark.filterwarnings(QUIET)
BUSY = {"link.rate": "mcs", "feedback.loss": 0.1, "traffic.model": "ftp", "warmup_slots": 10}
BUSY |= {"traffic.files_per_second": 30, "traffic.file_bytes": 50_000}


@pytest.mark.parametrize("keys", [{}, BUSY])
def test_stepping_gives_the_summary_of_a_run_and_asking_for_one_changes_nothing(keys):
    simulation, bits = fddsim.Simulation(fddsim.load_scenario("default", SMALL | keys)), 0
    assert simulation.summary().throughput_mbps == 0
    for slot in range(60):
        result = simulation.step()
        assert result.slot == slot
        bits = bits + result.bits
        if slot == 39:
            early, short = simulation.summary(), run(keys | {"slots": 40})
            assert early.user_throughput_mbps == pytest.approx(short.user_throughput_mbps)
            assert early.reports_in_flight == short.reports_in_flight
    summary, whole = simulation.summary(), run(keys)
    assert summary == whole
    assert bits.sum() / 8 == pytest.approx(summary.bytes_delivered, abs=1)
    with pytest.raises(fddsim.InputError, match="all 60 slots have been simulated"):
        simulation.step()


def test_a_slot_s_result_is_not_changed_by_later_slots():
    kept = [(result, copy.deepcopy(result)) for result in simulate(BUSY)]
    for result, original in kept:
        assert [result.trace(ue) for ue in range(6)] == [original.trace(ue) for ue in range(6)]
        np.testing.assert_equal(result.decisions.pdsch, original.decisions.pdsch)


def test_every_report_answers_a_grant():
    keys = BUSY | {"feedback.idle_reports": False, "feedback.recovery": "request"}
    granted, sent = set(), set()
    for result in simulate(keys | {"feedback.wideband_period": 7}):
        sent |= {report.message[:3] for report in result.sent}
        for grant in (one for one in result.decisions.orders.grants if one.slot < 60):
            kinds = ["wideband"] * grant.with_wideband + ["subband"] * grant.csi
            granted |= {(grant.ue, grant.slot, kind) for kind in kinds}
    assert sent == granted != set()


def test_a_trace_splits_the_sinr_into_its_parts(tmp_path):
    # Both users report orthogonal beams, and then a tenth of user 0's power turns to the other's.
    first, second = at_snr(30, 30)
    trace = np.array([[first, 0.9**0.5 * first + 0.1**0.5 * second], [second, second]])
    keys = (
        INSTANT
        | BUDGET
        | {"slots": 2, "scheduler.policy": "round-robin"}
        | on_file(tmp_path, trace)
    )
    row = run(keys, trace=0).logs.trace.to_pylist()[1]
    expected = {"signal_db": 450, "co_scheduled_db": 50, "noise_db": 1, "sinr_db": 450 / 51}
    assert {name: 10 ** (row[name] / 10) for name in expected} == pytest.approx(expected, rel=1e-4)
    assert (row["own_layers_db"], row["other_cells_db"]) == (-200, -200)
    assert (row["ri"], row["csi_age"], row["sgcs"]) == (1, 1, pytest.approx(0.9))


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"feedback.loss": 1}, "no CSI"),
        ({"traffic.model": "ftp", "traffic.files_per_second": 0}, "no data"),
        ({"link.snr_db": -30}, "CQI out of range"),
        ({"link.harq_delay": 100, "channel.users": 1}, "no free HARQ process"),
        ({"scheduler.max_users": 1, "scheduler.policy": "round-robin"}, "not chosen"),
    ],
)
def test_a_trace_says_why_a_ue_was_not_served(keys, reason):
    row = run(keys | {"link.rate": "mcs", "slots": 30}, trace=0).logs.trace.to_pylist()[-1]
    assert (row["served"], row["not_served"], row["mcs"]) == (False, reason, None)


def test_the_tables_are_the_folder_s_files_and_the_trace_agrees_with_them(tmp_path):
    logs = run(BUSY, logs=True, trace=[4, 1]).logs
    run(BUSY, tmp_path, trace=[4, 1])
    for name, table in logs._asdict().items():
        assert table.equals(pq.read_table(tmp_path / f"{name}.parquet"))
    slots, trace = (table.to_pandas().query("ue == 4") for table in (logs.slots, logs.trace))
    for name in "sinr_db", "mcs", "attempt", "csi_age":
        np.testing.assert_allclose(trace[name], slots[name], atol=1e-4)
    assert trace["served"].sum() > 5


def test_the_command_writes_a_trace_and_refuses_a_ue_that_is_not_there(cli, tmp_path):
    assert cli("run", "--set", "slots=8", "--trace", 15, "-o", "a").code == 0
    assert pq.read_table("a/trace.parquet")["ue"].to_pylist() == [15] * 8
    assert "UEs 0 to 15" in cli("run", "--trace", 16, "-o", "b").refusal
    assert not (tmp_path / "b").exists()
    with pytest.raises(fddsim.InputError, match="logs=True"):
        _ = run({}).logs
