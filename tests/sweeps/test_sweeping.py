"""Sweeps on a worker thread of this process."""

import csv
import json
import pickletools
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import cloudpickle
import numpy as np
import pyarrow.parquet as pq
import pytest

import fddsim
from fddsim.base.errors import InputWarning
from fddsim.base.outputs import atomic_file
from fddsim.sweeps import admission, dispatch, remote
from fddsim.sweeps import table as tables
from fddsim.sweeps.plan import make_plan
from fddsim.sweeps.study_file import load_study
from support import GOLDEN, gaussian

GRID = 'seeds = 2\n[vary]\nfeedback.scheme = ["perfect", "type1"]\nlink.snr_db = [20, 0]'


@pytest.fixture
def ran(monkeypatch):
    """The scenarios that the worker was given."""
    scenarios = []

    def run(scenario, **options):
        scenarios.append(scenario)
        return fddsim.run(scenario, **options)

    monkeypatch.setattr(remote, "run", run)
    return scenarios


def csv_rows(folder):
    with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_each_row_is_what_a_run_gives(study, client, tmp_path):
    table = fddsim.sweep(study(GRID), tmp_path / "out", client=client)
    rows = table.to_pylist()
    order = [(row["feedback.scheme"], row["link.snr_db"], row["seed"]) for row in rows]
    assert order == [(s, snr, n) for s in ("perfect", "type1") for snr in (20, 0) for n in (1, 2)]
    for row, text in zip(rows, csv_rows(tmp_path / "out"), strict=True):
        changes = {key: row[key] for key in ("feedback.scheme", "link.snr_db", "seed")}
        summary = asdict(fddsim.run(fddsim.load_scenario(tmp_path / "cell.toml", changes)))
        scalars = {
            key: value for key, value in summary.items() if not isinstance(value, list | dict)
        }
        assert row == changes | scalars | {"warning": None, "error": None, "key": row["key"]}
        assert text == {key: "" if value is None else str(value) for key, value in row.items()}
    assert pq.read_table(tmp_path / "out/results.parquet").equals(table)


def test_a_varied_key_that_is_also_a_figure_is_one_column(study, client, tmp_path):
    table = fddsim.sweep(study("[vary]\nslots = [2, 3]"), tmp_path / "out", client=client)
    assert table.column_names.count("slots") == 1
    assert table["slots"].to_pylist() == [2, 3]


def test_only_what_is_new_is_run(study, client, tmp_path, ran):
    def sweep(text):
        ran.clear()
        return fddsim.sweep(study(text), tmp_path / "out", client=client), len(ran)

    first, count = sweep(GRID)
    assert count == 8
    assert sweep(GRID) == (first, 0)
    wider, count = sweep(GRID.replace("[20, 0]", "[20, 10, 0]"))
    assert (len(wider), count) == (12, 4)
    narrower, count = sweep(GRID.replace("[20, 0]", "[10]"))
    assert (len(narrower), count) == (4, 0)
    changed, count = sweep(GRID + "\n[set]\nfeedback.delay = 2")
    assert count == 8
    assert changed["sum_se"] != first["sum_se"]
    assert sweep(GRID) == (first, 0)


@pytest.mark.parametrize("damage", ["", "[]", '{"key": 1}', '{"summary": {}}', "\0\0\xff"])
def test_a_damaged_run_is_redone(study, client, tmp_path, ran, damage):
    first = fddsim.sweep(study("seeds = 2"), tmp_path / "out", client=client)
    (tmp_path / f"out/runs/{first['key'][0]}.json").write_text(damage, encoding="latin-1")
    assert fddsim.sweep(study("seeds = 2"), tmp_path / "out", client=client).equals(first)
    assert [scenario.seed for scenario in ran[2:]] == [1]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("throughput_mbps", text) for text in ('"fast"', "null", "NaN", "1e999", "[1]", "true")),
        *(("slots", text) for text in ("1.5", "1" + "0" * 30, "{}")),
        *(("warnings", text) for text in ("3", "[3]", '["\\ud800"]', "[" * 5000)),
    ],
    ids=lambda text: text[:12],
)
def test_a_run_with_a_damaged_value_is_redone(study, client, tmp_path, ran, name, value):
    first = fddsim.sweep(study("seeds = 1"), tmp_path / "out", client=client)
    path = tmp_path / f"out/runs/{first['key'][0]}.json"
    record = json.loads(path.read_text())
    (record if name in record else record["summary"])[name] = "DAMAGE"
    path.write_text(json.dumps(record).replace('"DAMAGE"', value))
    assert fddsim.sweep(study("seeds = 1"), tmp_path / "out", client=client).equals(first)
    assert len(ran) == 2


@pytest.mark.parametrize("name", ["results.csv", "comparison.csv"])
@pytest.mark.parametrize(
    "edit",
    [
        lambda old: b"my,own\n1,2\n",
        lambda old: old + b"checked by me\r\n",
        lambda old: old.replace(b"\r\nperfect", b"\r\nideal"),
    ],
)
def test_a_user_s_csv_is_kept_with_a_warning(study, client, tmp_path, name, edit):
    fddsim.sweep(study('vary.feedback.scheme = ["perfect"]'), tmp_path / "out", client=client)
    path = tmp_path / "out" / name
    path.write_bytes(mine := edit(path.read_bytes()))
    changed = study('seeds = 2\nvary.feedback.scheme = ["perfect"]')
    with pytest.warns(InputWarning, match=f"{name} was written or edited") as said:
        fddsim.sweep(changed, tmp_path / "out", client=client)
    assert (path.read_bytes(), len(said)) == (mine, 1)
    path.unlink()
    fddsim.sweep(changed, tmp_path / "out", client=client)
    assert path.read_bytes().startswith(b"feedback.scheme,seed")


@pytest.mark.parametrize("name", ["results.parquet", "unfinished"])
def test_a_user_s_file_under_a_needed_name_stops_the_sweep(study, client, tmp_path, ran, name):
    table = fddsim.sweep(study("seeds = 1"), tmp_path / "out", client=client)
    table.to_pandas().assign(note="mine").to_parquet(path := tmp_path / "out" / name)
    mine = path.read_bytes()
    with pytest.raises(fddsim.InputError, match=f"{name} is in the way"):
        fddsim.sweep(study("seeds = 2"), tmp_path / "out", client=client)
    assert (path.read_bytes(), len(ran)) == (mine, 1)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_tables_of_an_earlier_release_are_replaced(study, client, tmp_path, version):
    folder = shutil.copytree(GOLDEN / f"sweep-v{version}", tmp_path / "out")
    table = fddsim.sweep(study("seeds = 1"), folder, client=client)
    assert str(table["key"][0]) in (folder / "results.csv").read_text()
    assert (folder / "comparison.csv").read_text().startswith("seeds,")


def test_a_failed_run_is_a_row_and_is_tried_again(cli, study, client, gate, tmp_path):
    path = study('set.scheduler.policy = "gated"\nvary.channel.users = [2, 3, 4]')
    command = "sweep", path, "--out", "out", "--scheduler", client.scheduler.address, "--json"
    gate.on("fail")
    failed = cli(*command)
    assert (failed.code, json.loads(failed.out)["failed"]) == (1, 1)
    assert "channel.users = 3, seed = 1: ArithmeticError: =1+1 went wrong" in failed.err
    rows = pq.read_table(tmp_path / "out/results.parquet").to_pylist()
    assert [row["error"] for row in rows] == [None, "ArithmeticError: =1+1 went wrong", None]
    assert [row["sum_se"] is None for row in rows] == [False, True, False]
    with pytest.warns(UserWarning, match="1 of the runs failed"):
        fddsim.sweep(path, "out", client=client)
    gate.off("fail")
    assert cli(*command).json == {"runs": 3, "stored": 2, "new": 1, "failed": 0, "out": "out"}


def test_files_are_sent_to_a_worker_once_and_removed_after_the_sweep(
    study, client, tmp_path, ran, monkeypatch
):
    np.save(tmp_path / "=1+1.npy", gaussian(1, 3, 2, 4))
    received, receive = [], remote.receive
    monkeypatch.setattr(admission, "_CHUNK_BYTES", 100)
    monkeypatch.setattr(remote, "receive", lambda *a: received.append(a[-1]) or receive(*a))
    text = 'seeds = 5\nset.channel.model = "file"\nset.link.snr_db = -3\n'
    path = study(text + 'vary.channel.path = ["=1+1.npy"]')
    table = fddsim.sweep(path, tmp_path / "out", client=client)
    assert b"".join(received) == (tmp_path / "=1+1.npy").read_bytes()
    (copy,) = {Path(scenario.channel.path) for scenario in ran}
    assert not copy.is_relative_to(tmp_path)
    assert not copy.parent.exists()
    direct = fddsim.run(ran[0].replace({"channel.path": tmp_path / "=1+1.npy"}))
    assert table["sum_se"][0].as_py() == direct.sum_se
    assert table["channel.path"][0].as_py() == "=1+1.npy"
    assert csv_rows(tmp_path / "out")[0]["channel.path"] == "'=1+1.npy"


def test_a_trained_codebook_is_sent_to_the_workers(cli, study, client, tmp_path):
    np.save("h.npy", gaussian(1, 200, 2, 4))
    trained = cli("train", "h.npy", "--array", "2x1", "--k", 2, "--bits", 3, "-o", "Beams.json")
    assert trained.code == 0, trained.err
    path = study('vary.feedback.scheme = ["owp-int5:k=2,codebook=Beams.json"]')
    (row,) = fddsim.sweep(path, "out", client=client).to_pylist()
    direct = fddsim.run(fddsim.load_scenario("cell.toml", {"feedback.scheme": row["scheme"]}))
    assert (row["scheme"], row["sum_se"]) == (direct.scheme, direct.sum_se)


@pytest.mark.parametrize(
    ("value", "cell"),
    [("=1+1", "'=1+1"), ("@a", "'@a"), (" -2+3", "' -2+3"), (-3.0, -3.0), ("<script>", "<script>")],
)
def test_only_text_that_a_spreadsheet_would_compute_is_marked(value, cell):
    assert tables._cell(value) == cell


def test_a_worker_with_another_plugin_release_is_refused(study, client, gate, monkeypatch):
    monkeypatch.setattr(remote, "_loaded_release", lambda plugin: "gated 0.9")
    path = study('set.scheduler.policy = "gated"')
    with pytest.raises(fddsim.InputError, match="has gated 0.9 .* needs gated 1.0"):
        fddsim.sweep(path, path.parent / "out", client=client)
    assert gate.starts() == 0


def test_two_sweeps_share_a_folder(study, client, tmp_path):
    paths = [study(GRID), study(GRID.replace("[20, 0]", "[20, 5]"), "other.toml")]
    with ThreadPoolExecutor() as pool:
        both = list(pool.map(lambda p: fddsim.sweep(p, tmp_path / "out", client=client), paths))
    for path, table in zip(paths, both, strict=True):
        assert table.equals(fddsim.sweep(path, tmp_path / path.stem, client=client))
    last = pq.read_table(tmp_path / "out/results.parquet")
    assert last in both
    assert [row["key"] for row in csv_rows(tmp_path / "out")] == last["key"].to_pylist()
    assert len(list((tmp_path / "out/runs").iterdir())) == 12


def test_the_csv_follows_a_table_that_arrives_while_it_is_written(
    study, client, tmp_path, monkeypatch
):
    table = fddsim.sweep(study("seeds = 2"), tmp_path / "out", client=client)

    def overtaken(path):
        """Another sweep finishes after this one has written its Parquet file, before its CSV."""
        with atomic_file(path) as draft:
            yield draft
        if path.name == "results.parquet":
            monkeypatch.undo()
            tables.write_table(tmp_path / "out", table[:1])

    monkeypatch.setattr(tables, "atomic_file", contextmanager(overtaken))
    tables.write_table(tmp_path / "out", table)
    assert len(csv_rows(tmp_path / "out")) == 1


def test_a_page_is_dropped_only_when_its_table_changes(study, client, tmp_path):
    fddsim.sweep(study(""), tmp_path / "out", client=client)
    (page := tmp_path / "out/report.html").touch()
    fddsim.sweep(study(""), tmp_path / "out", client=client)
    assert page.exists()
    fddsim.sweep(study("seeds = 2"), tmp_path / "out", client=client)
    assert not page.exists()
    page.write_text("mine")
    fddsim.sweep(study(""), tmp_path / "out", client=client)
    assert page.read_text() == "mine"


def test_a_case_sets_several_keys_and_leaves_the_other_cases_alone(study, client, tmp_path, ran):
    text = """baseline = "plain"
    set.feedback.subband_period = 2
    vary.link.snr_db = [0, 10]
    cases."=slow Type I".feedback = { scheme = "type1", subband_period = 4, delay = 1 }
    cases.plain = {}"""
    table = fddsim.sweep(study(text), tmp_path / "out", client=client)
    assert table["case"].to_pylist() == ["=slow Type I"] * 2 + ["plain"] * 2
    seen = {(s.feedback.scheme, s.feedback.subband_period, s.feedback.delay) for s in ran}
    assert (len(ran), seen) == (4, {("type1", 4, 1), ("perfect", 2, 0)})
    with (tmp_path / "out/comparison.csv").open(newline="") as file:
        slow, plain, *_ = csv.DictReader(file)
    mbps = table["throughput_mbps"].to_pylist()
    assert (slow["case"], float(plain["throughput_mbps_gain_percent"])) == ("'=slow Type I", 0)
    assert float(slow["throughput_mbps_gain_percent"]) == pytest.approx(
        100 * (mbps[0] / mbps[2] - 1)
    )


def test_a_dictionary_is_a_study(study, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vary = {"feedback.scheme": ("perfect", "type1"), "link": {"snr_db": np.array([20, 0])}}
    written = fddsim.sweep(study(GRID), "a", client=client)
    given = {"scenario": Path("cell.toml"), "seeds": range(1, 3), "vary": vary}
    assert fddsim.sweep(given, "a", client=client).equals(written)
    for wrong in ({"set": {"slots": object()}}, ["snr"], {"scenario": fddsim.Scenario()}):
        with pytest.raises(fddsim.InputError):
            fddsim.sweep(wrong, "b", client=client)


def test_an_interrupted_change_is_not_reported_as_the_earlier_study(cli, study, client):
    def interrupt(done, total):
        raise KeyboardInterrupt

    fddsim.sweep(study(""), "out", client=client)
    with pytest.raises(KeyboardInterrupt):
        fddsim.sweep(study("seeds = 2"), "out", client=client, progress=interrupt)
    assert "that of an earlier study" in cli("report", "out").refusal
    fddsim.sweep(study(""), "out", client=client)
    assert cli("report", "out").code == 0


def test_a_worker_of_another_python_is_refused_before_it_is_sent_code(study, client, monkeypatch):
    versions = client.get_versions()
    for worker in versions["workers"].values():
        worker["host"]["python"] = "3.99.1.final.0"
    monkeypatch.setattr(client, "get_versions", lambda: versions)
    monkeypatch.setattr(client, "run", None)
    with pytest.raises(fddsim.InputError, match="runs Python 3.99, and this sweep runs 3"):
        fddsim.sweep(study(""), study("").parent / "out", client=client)


def test_a_run_travels_without_bytecode_and_without_importing_fddsim(study):
    plan = make_plan(load_study(study("")))
    steps = pickletools.genops(cloudpickle.dumps(dispatch._task(plan, plan.runs[0], None)))
    words = [word for _, word, _ in steps if isinstance(word, str)]
    assert "perform" in words
    assert not any(word.startswith(("cloudpickle", "fddsim")) for word in words)


def test_each_combination_is_timed_early_and_the_shortest_runs_come_last(
    study, client, tmp_path, monkeypatch
):
    def perform(*arguments):
        keys = arguments[2]
        order.append((keys["slots"], keys["seed"]))
        return real(*arguments) | {"seconds": float(keys["slots"])}

    order, real = [], remote.perform
    monkeypatch.setattr(remote, "perform", perform)
    monkeypatch.setattr(dispatch, "_RUNS_PER_THREAD", 1)
    fddsim.sweep(study("seeds = 3\nvary.slots = [2, 9, 5]"), tmp_path / "out", client=client)
    assert order[:3] == [(2, 1), (9, 1), (5, 1)]
    assert order[3:] == [(9, 2), (9, 3), (5, 2), (5, 3), (2, 2), (2, 3)]
