"""`run` and `channels`, scenario files, and the run folder."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import fddsim
from fddsim.sim.folder import read_summary
from fddsim.sim.scenario import bundled_scenarios
from support import GOLDEN, multipath

SHORT = ("--set", "slots=12", "--set", "channel.users=4")
SCENARIO = 'slots = 12\n\n[link]\nsnr_db = 12.5\n\n[feedback]\nscheme = "SWP-INT5"\n'


def test_a_run_writes_a_folder_that_repeats_it(cli):
    summary = cli("run", *SHORT, "--json").json
    folder = Path("runs/default-001")
    assert read_summary(folder) == summary | {
        "format": "fddsim-run",
        "version": 3,
        "fddsim": fddsim.__version__,
    }
    assert cli("run", folder / "scenario.toml", "--json").json == summary
    assert (
        cli("audit", folder / "reports.jsonl", "--json").json["total_bits"]
        == summary["feedback_bits"]
    )
    rates = pq.read_table(folder / "slots.parquet")["rate_mbps"].to_numpy().reshape(12, 4)
    assert rates.mean(axis=0) == pytest.approx(summary["user_throughput_mbps"])
    assert "20 dB for every user" in cli("run", *SHORT).out
    assert "link budget" in cli("run", *SHORT, "--set", "link.snr_db=none").out
    assert Path("runs/default-003/summary.json").exists()


@pytest.mark.parametrize("name", bundled_scenarios())
def test_every_bundled_scenario_runs(cli, name):
    keys = ["slots=20", "warmup_slots=0", "channel.users=2", "traffic.files_per_second=500"]
    keys += ["network.sites=1"] * bool(fddsim.load_scenario(name).network.sites)
    summary = cli("run", name, *(f"--set={key}" for key in keys), "--json").json
    assert summary["scheme"] == fddsim.load_scenario(name).feedback.scheme
    assert summary["throughput_mbps"] > 0


def test_an_ftp_run_leads_with_user_perceived_throughput(cli):
    lines = cli("run", "ftp", *SHORT, "--set", "traffic.files_per_second=500").out.splitlines()
    results = [line.split("  ")[0] for line in lines[6:8]]
    assert results == ["User-perceived", "Utilisation"]
    assert not any(line.startswith("5th percentile") for line in lines)


def test_results_are_replaced_only_with_force_and_other_files_never(cli):
    cli("run", *SHORT, "--out", "mine")
    for name in ("notes.txt", "report.html"):
        Path("mine", name).write_text("x")
    before = {path: path.read_bytes() for path in Path("mine").iterdir()}
    assert "--force" in cli("run", "--out", "mine").refusal
    assert (
        "unknown scheme"
        in cli("run", "--out", "mine", "--force", "--set", "feedback.scheme=x").refusal
    )
    assert {path: path.read_bytes() for path in Path("mine").iterdir()} == before
    assert cli("run", *SHORT, "--set", "seed=2", "--out", "mine", "--force").code == 0
    assert set(Path("mine").iterdir()) == set(before)


def test_an_interrupted_run_leaves_nothing(tmp_path):
    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fddsim.run(out=tmp_path / "run", progress=interrupt)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("feedback.dealy=3", "Did you mean 'feedback.delay'"),
        ("fedback.delay=3", "Did you mean 'feedback'"),
        ("snr_db=3", "Did you mean 'link.snr_db'"),
        ("link.snr=none", "Did you mean 'link.snr_db'"),
        ("link=3", "is a section"),
        ("slots", "KEY=VALUE"),
        ("slots=0", "greater than or equal to 1"),
        ("slots=true", "expected a number"),
        ("slots=1000000000000", "less than or equal to"),
        ("link.snr_db=nan", "finite"),
        ("feedback.loss=20", "less than or equal to 1"),
        ("feedback.recovery=wait", "'hold', 'request', 'ack' or 'stale'"),
        ("feedback.budget_bits=600", "at least 665"),
        ("feedback.scheme=type2:rank=2", "rank 1"),
        ("scheduler.policy=roundrobin", "Did you mean 'round-robin'"),
        ("scheduler.max_users=33", "Lower scheduler.max_users"),
        ("channel.users=100000", "past the limit"),
        ("array.columns=100000", "past the limit"),
        ("channel.model=file", "Set channel.path"),
        ("channel.path=h.npy", "Set channel.model"),
    ],
)
def test_a_bad_key_is_refused_before_any_work(cli, setting, message):
    assert message in cli("run", "--set", setting).refusal
    assert not list(Path().iterdir())


def test_a_channel_file_is_checked_against_the_scenario(cli):
    channel = multipath(0, 4, subbands=30)
    np.save("h.npy", channel)
    channel[2, 7, 5] = np.nan
    np.save("nan.npy", channel)
    run = ("run", "--set", "channel.model=file", "--set")
    assert "carrier.subbands" in cli(*run, "channel.path=h.npy").refusal
    run = (*run, "carrier.subbands=30", "--set")
    assert "user 2, subband 7, antenna 5" in cli(*run, "channel.path=nan.npy").refusal
    assert "--set array.rows=2" in cli(*run, "channel.path=h.npy", "--set", "array.rows=1").refusal
    assert not Path("runs").exists()


def test_paths_are_relative_to_the_scenario_file(cli):
    Path("elsewhere/data").mkdir(parents=True)
    np.save("elsewhere/data/h.npy", multipath(0, 3))
    Path("elsewhere/cell.toml").write_text(
        "slots = 6\n[channel]\nmodel = 'file'\npath = 'data\\h.npy'"
    )
    assert cli("run", "elsewhere/cell.toml", "--json").json["users"] == 3


def test_a_written_trace_replays_the_generated_run(cli):
    assert cli("channels", *SHORT, "--time", "-o", "trace.npy").code == 0
    assert cli("channels", *SHORT, "-o", "first.npy").code == 0
    trace = np.load("trace.npy")
    assert trace.shape == (4, 12, 25, 32)
    assert np.allclose(np.load("first.npy"), trace[:, 0], atol=1e-4 * np.abs(trace).max())
    budget = (*SHORT, "--set", "link.snr_db=none", "--set", "link.power_dbm=40", "--json")
    budget += ("--set", "scheduler.policy=round-robin")
    replayed = cli("run", *budget, "--set", "channel.model=file", "--set", "channel.path=trace.npy")
    assert replayed.json["sum_se"] == pytest.approx(cli("run", *budget).json["sum_se"], rel=1e-4)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r", "\n\n"])
def test_a_scenario_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "s.toml").write_bytes(SCENARIO.replace("\n", newline).encode(encoding))
    scenario = fddsim.load_scenario(tmp_path / "s.toml")
    assert (scenario.slots, scenario.link.snr_db, scenario.feedback.scheme) == (
        12,
        12.5,
        "swp-int5",
    )


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("speed_kmh = 3,5", "Write speed_kmh = 3.5"),
        (r'path = "C:\Users\me\h.npy"', 'Write path = "C:/Users/me/h.npy"'),
        (r'path = "data\new.npy"', 'Write path = "data/new.npy"'),
        ("model = umi", 'Write model = "umi"'),
        ("model = \u201cumi\u201d", 'Write model = "umi"'),
        ("users =\u00a03", "no-break space"),
        ("loop = True", "Write loop = true"),
    ],
)
def test_a_slip_in_toml_is_shown_with_its_cure(cli, line, cure):
    Path("s.toml").write_text(f"[channel]\n{line}\n", encoding="utf-8")
    message = cli("run", "s.toml").refusal
    assert "line 2" in message
    assert cure in message


def test_a_legacy_code_page_is_read_in_a_comment_and_refused_in_a_value(cli):
    Path("s.toml").write_bytes("slots = 7  # caf\u00e9".encode("cp1252"))
    assert fddsim.load_scenario("s.toml").slots == 7
    Path("s.toml").write_bytes('channel.path = "caf\u00e9.npy"'.encode("cp1252"))
    assert "save it as UTF-8" in cli("run", "s.toml").refusal


def test_a_missing_scenario_suggests_a_bundled_one(cli):
    assert "Did you mean 'paper'" in cli("run", "papre").refusal
    assert "no scenario file" in cli("run", "absent.toml").refusal


@pytest.mark.parametrize(
    ("version", "shape"), [(1, (3, 4, 32)), (2, (6, 2, 4, 32)), (3, (6, 2, 4, 32))]
)
def test_the_golden_run_folder_of_each_version_opens_whole(cli, version, shape):
    shutil.copytree(GOLDEN / f"run-v{version}", "old")
    stored = read_summary(Path("old"))
    cli("run", "old/scenario.toml", "--out", "new", "--trace", "0")
    assert stored["version"] == version
    assert set(stored) <= set(json.loads(Path("new/summary.json").read_text()))
    for name in ("slots", "reports", "files", "users", "trace")[: 2 + version]:
        old, new = (pq.read_table(f"{folder}/{name}.parquet") for folder in ("old", "new"))
        assert old.num_rows > 0
        assert set(old.schema) <= set(new.schema)
    assert cli("audit", "old/reports.jsonl", "--json").json["total_bits"] == stored["feedback_bits"]
    assert fddsim.decode("old/reports.jsonl").shape == shape
    assert cli("report", "old").code == 0


def test_the_public_names_include_those_released():
    released = """Codebook Encoder Field InputError Layout Repeat ReportError Scenario SchemeOptions
        Section audit audit_reports check_scheme decode encode evaluate generate_channels
        load_channels load_scenario parse_scheme register_scheduler register_scheme run sweep"""
    assert set(released.split()) <= set(fddsim.__all__)
    assert all(getattr(fddsim, name).__doc__ for name in fddsim.__all__)
