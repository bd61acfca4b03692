"""The framework's service for schemes with memory: in a run, in files, and in `check_scheme`."""

import json

import numpy as np
import pytest
from bitarray import bitarray

import fddsim
from fddsim.base.errors import InputError, InputWarning
from fddsim.bs.references import StationReferences
from fddsim.messages.report_config import Recovery
from fddsim.messages.report_file import Message
from fddsim.phy.vectors import chordal
from fddsim.schemes.chain.codebook import next_digest
from fddsim.schemes.codec import OutOfStepError, new_codec
from fddsim.ue.reporter import UeReferences
from runs import QUIET, csi_in_use, on_file, run, simulate, table
from support import gaussian, moving

LOSSY = {"slots": 200, "channel.users": 4, "feedback.loss": 0.2}


def states_agree(keys):
    """For each report that was read, whether both ends then held the same state."""
    simulation, sent, agree = simulate(keys), {}, []
    stores = simulation.stations.receivers[0].references.stores
    for result in simulation:
        for report in result.sent:
            ue = simulation.ues.agents[report.message.ue]
            sent[report.message[:2]] = ue.references.store.newest.states
        for report, fate, _ in result.settled:
            if fate == "used":
                held = stores[report.message.ue].newest.states
                agree.append(np.array_equal(sent[report.message[:2]], held))
    return agree


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(
    ("keys", "least_used"),
    [
        ({"feedback.recovery": "hold", "feedback.refresh_period": 20}, 0.45),
        ({"feedback.recovery": "request"}, 0.55),
        ({"feedback.recovery": "ack"}, 0.7),
        ({"feedback.recovery": "request", "feedback.request_loss": 0.5}, 0.35),
        ({"feedback.recovery": "ack", "feedback.request_loss": 0.5, "feedback.delay": 13}, 0.65),
        ({"feedback.recovery": "request", "feedback.burst_slots": 60}, 0.55),
        ({"feedback.recovery": "request", "feedback.max_rank": 2, "channel.ue_antennas": 2}, 0.55),
        ({"feedback.recovery": "ack", "traffic.model": "ftp", "feedback.idle_reports": False}, 0.6),
    ],
)
def test_no_report_is_read_against_the_wrong_state(tracker, tmp_path, keys, least_used):
    files = {"traffic.files_per_second": 30, "traffic.file_bytes": 20000}
    keys = LOSSY | {"feedback.scheme": tracker()} | files | keys
    summary = run(keys, tmp_path)
    assert all(states_agree(keys))
    assert summary.reports_lost > 0
    assert summary.reports_used > least_used * summary.reports_sent
    assert summary.reports_rejected == 0 or keys["feedback.recovery"] != "ack"
    assert fddsim.audit_reports(tmp_path / "reports.jsonl")["messages"] == summary.reports_sent


def test_stale_reads_against_whatever_is_held(tracker):
    keys = LOSSY | {"feedback.scheme": tracker(), "feedback.recovery": "stale"}
    assert not all(states_agree(keys))


def test_a_request_costs_one_more_report_and_the_chain_goes_on(tracker, tmp_path):
    keys = LOSSY | {"feedback.scheme": tracker(), "feedback.loss": 0.05, "slots": 400}
    summary = run(keys | {"feedback.recovery": "request"}, tmp_path)
    log = table(tmp_path, "reports")
    fates = {
        (ue, slot): fate for ue, slot, fate in zip(log["ue"], log["slot"], log["fate"], strict=True)
    }
    rejected = [key for key, fate in fates.items() if fate == "rejected"]
    assert rejected
    assert all(fates[ue, slot - 5] == "lost" for ue, slot in rejected)
    assert summary.wideband_requests == summary.reports_lost + summary.reports_rejected
    ue, slot = next((ue, slot) for ue, slot in rejected if fates.get((ue, slot - 10)) == "used")
    (shown,) = fddsim.audit_reports(tmp_path / "reports.jsonl", ue=ue, slot=slot + 5)["payloads"]
    assert shown["fields"][0]["value"] == 3


def test_any_difference_of_digests_shows_within_16_reports():
    differences, seen = np.arange(1, 2**16), np.zeros(2**16 - 1, bool)
    table = np.array([next_digest(digest, bitarray()) for digest in range(2**16)])
    for _ in range(16):
        seen |= differences >> 15 == 1
        differences = table[differences]
    assert seen.all()


@pytest.mark.parametrize("bit", [3, 9, 17])
def test_an_error_that_the_crc_misses_ends_in_a_fresh_start(tracker, bit):
    scheme, way = fddsim.parse_scheme(tracker(), "4x1", 1), Recovery("request")
    codebook = scheme.new_codebook()
    encoder, ue, station = (
        scheme.new_encoder(codebook),
        UeReferences(new_codec(codebook), way),
        StationReferences(new_codec(scheme.codebook), way),
    )
    acks, agree = [], []
    for slot in range(25):
        ue.select(slot, acks=acks)
        (report,) = encoder.encode(encoder.prepare(gaussian(slot, 1, 1, 8)), [ue.basis(slot)])
        payload = codebook.layout.pack(report)
        ue.keep(slot, report, payload)
        sent = ue.store.newest
        payload[bit] ^= slot == 3
        try:
            station.read(Message(0, slot, "csi", payload))
            agree.append(np.array_equal(station.stores[0].newest.states, sent.states))
        except OutOfStepError:
            agree.append(False)
        acks = [ack for ack in [station.ack(0, slot)] if ack.is_request]
    assert not agree[3]
    assert all(agree[3 + 17 :])
    assert sent.started > 3


@pytest.mark.parametrize("predictor", ["hold", "doppler"])
def test_sdt_beats_sdp_in_a_run_even_with_losses(predictor):
    keys = {"slots": 150, "warmup_slots": 100, "channel.users": 2, "channel.speed_kmh": 10}
    keys |= {"feedback.loss": 0.1, "feedback.recovery": "request", "feedback.predictor": predictor}
    sdt, sdp = (run(keys | {"feedback.scheme": f"{name}:bits=100"}) for name in ("sdt", "sdp"))
    assert sdt.distortion < 0.7 * sdp.distortion
    assert sdt.bits_per_report == 100


def test_the_estimate_goes_on_moving_while_reports_are_missing(tracker, tmp_path):
    def estimate(self, state, ahead):
        return np.exp(0.1j * np.outer(ahead, np.arange(32)))[:, None]

    trace = np.repeat(gaussian(0, 1, 1, 6, 32), 20, axis=1)
    trace[:, 1:] = 0  # The UE measures nothing, and so sends nothing, after its first report.
    keys = {"slots": 20, "feedback.scheme": tracker(estimate=estimate)}
    seen = csi_in_use(keys | on_file(tmp_path, trace))
    ramps = [np.angle(state.estimates[0, 0, 1] / state.estimates[0, 0, 0]) for state in seen]
    assert ramps == pytest.approx(0.1 * np.arange(4, 20) / 5)


def test_ack_is_refused_for_a_wideband_report():
    with pytest.raises(InputError, match="Use request"):
        run({"feedback.recovery": "ack"})


def test_commands_follow_a_trace_and_name_a_gap(cli, tmp_path):
    trace = moving(0, 2, 25, top_shift=0.01)[:, :, 0]
    np.save("trace.npy", trace)
    reading = ["--array", "4x2", "--axes", "user,time,subband,antenna"]
    cli("encode", "trace.npy", *reading, "--scheme", "sdt", "-o", "r.jsonl")
    assert cli("decode", "r.jsonl", "-o", "e.npy").code == 0
    assert chordal(trace[:, -1], np.load("e.npy")).mean() < 0.05
    each = [
        chordal(trace[:, slot], fddsim.decode("r.jsonl", slot=slot)).mean() for slot in range(25)
    ]
    assert fddsim.evaluate(trace, "sdt", array="4x2")[0].distortion == pytest.approx(np.mean(each))
    lines = (tmp_path / "r.jsonl").read_text().splitlines(keepends=True)
    assert json.loads(lines[0])["period"] == 1
    lone = cli(
        "audit",
        "sdt",
        "--array",
        "4x2",
        "--subbands",
        6,
        "--hex",
        json.loads(lines[9])["hex"],
        "--json",
    )
    assert lone.json["precoder"] is None
    (tmp_path / "gap.jsonl").write_text("".join(lines[:8] + lines[9:]))
    for command in (["decode", "gap.jsonl", "-o", "g.npy"], ["audit", "gap.jsonl"]):
        assert "UE 1 in slot 4 builds on that of slot 3" in " ".join(cli(*command).refusal.split())
    with pytest.warns(InputWarning, match="one time step"):
        fddsim.evaluate(trace[:, 0], "sdt", array="4x2")


ENDS = []


def by_own_rule(self, state, periods):
    if self not in ENDS:
        ENDS.append(self)
    return state + ENDS.index(self) % 2


@pytest.mark.parametrize(
    ("methods", "fault"),
    [
        ({}, None),
        ({"correct": lambda self, state, report: 0.9 * state + 2 * report["signs"] - 1}, "floats"),
        ({"advance": lambda self, state, periods: state.__iadd__(1)}, "in place"),
        (
            {"advance": by_own_rule},
            "different states",
        ),
        (
            {
                "advance": lambda self, state, periods: 2 * state,
                "correct": lambda self, state, report: state + 2 * report["signs"] - 1,
            },
            "without bound",
        ),
    ],
)
def test_check_scheme_replays_sequences(tracker, methods, fault):
    name = tracker(**methods)
    if fault is None:
        fddsim.check_scheme(f"{name}:rank=2", array="4x1", subbands=2)
        return
    with pytest.raises(InputError, match=fault):
        fddsim.check_scheme(name, array="4x1", subbands=2)
