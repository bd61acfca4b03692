"""No command replaces its input or someone else's file, and none leaves its drafts for good."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fddsim
from fddsim.base import drafts
from fddsim.base.outputs import atomic_file, atomic_folder
from fddsim.sim.folder import check_run_folder
from support import GOLDEN, gaussian

CELL = """
slots = 4
array = { columns = 2, rows = 1 }
carrier.subbands = 2
channel = { model = "rayleigh", users = 2 }
feedback.scheme = "perfect"
scheduler = { policy = "round-robin", max_users = 2 }
"""
RUN_FILES = ["scenario.toml", "summary.json", "reports.jsonl"]
RUN_FILES += [f"{name}.parquet" for name in ("slots", "reports", "files", "users")]


@pytest.fixture(autouse=True)
def inputs(cli):
    Path("cell.toml").write_text(CELL)
    np.save("h.npy", gaussian(1, 40, 2, 4))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", RUN_FILES)
def test_a_forced_run_never_replaces_a_user_s_file(cli, name):
    Path(name).write_text("mine")
    before = contents()
    assert f"{name} is in the way" in cli("run", "cell.toml", "--out", ".", "--force").refusal
    with pytest.raises(fddsim.InputError, match="is in the way"):
        fddsim.run("cell.toml", out=".", force=True)
    assert contents() == before


@pytest.mark.parametrize("name", [name for name in RUN_FILES if name.endswith(".parquet")])
@pytest.mark.parametrize("content", ["text", "table", "edited"])
def test_a_forced_run_keeps_a_user_s_file_beside_an_earlier_run(cli, name, content):
    shutil.copytree(GOLDEN / "run-v2", "a")
    path = Path("a", name)
    if content == "text":
        path.write_text("mine")
    elif content == "table":
        pq.write_table(pa.table({"cell": [1], "ue": [2]}), path)
    else:
        pd.read_parquet(path).assign(note="mine").to_parquet(path)
    before = contents()
    assert f"{name} is in the way" in cli("run", "cell.toml", "--out", "a", "--force").refusal
    assert contents() == before


def test_a_forced_run_removes_an_earlier_trace_and_keeps_a_user_s(cli):
    shutil.copytree(GOLDEN / "run-v2", "a")
    shutil.copy("a/slots.parquet", "a/trace.parquet")
    assert cli("run", "cell.toml", "--out", "a", "--force").code == 0
    assert not Path("a/trace.parquet").exists()
    Path("a/trace.parquet").write_text("mine")
    assert cli("run", "cell.toml", "--out", "a", "--force").code == 0
    assert Path("a/trace.parquet").read_text() == "mine"
    with pytest.raises(fddsim.InputError, match="trace.parquet is in the way"):
        check_run_folder(Path("a"), force=True, traced=True)


def test_a_forced_run_never_replaces_the_scenario_that_it_reads(cli):
    cli("run", "cell.toml", "--out", "a")
    before = contents()
    assert "is the input file" in cli("run", "a/scenario.toml", "--out", "a", "--force").refusal
    assert contents() == before


def test_a_forced_run_replaces_an_old_run_and_drops_its_page(cli):
    shutil.copytree(GOLDEN / "run-v1", "a")
    assert cli("report", "a").code == 0
    assert cli("run", "cell.toml", "--out", "a", "--force").code == 0
    assert not Path("a/report.html").exists()
    Path("a/report.html").write_text("mine")
    assert cli("run", "cell.toml", "--out", "a", "--force").code == 0
    assert "never replaced" in cli("report", "a").refusal
    assert Path("a/report.html").read_text() == "mine"


@pytest.mark.parametrize(
    "command",
    [
        "channels cell.toml -o notes.npy",
        "channels cell.toml -o cell.toml",
        "inspect h.npy --array 2x1 -o h.npy",
        "inspect h.npy --array 2x1 -o cell.toml",
        "encode h.npy --array 2x1 --scheme perfect -o other.npy",
        "encode h.npy --array 2x1 --scheme perfect -o book.json",
        "decode r.jsonl -o book.json",
        "train h.npy --array 2x1 --k 2 --bits 2 -o r.jsonl",
        "evaluate h.npy --array 2x1 --scheme perfect --plot paper.pdf",
        "reproduce --quick --out .",
    ],
)
def test_force_replaces_only_a_file_of_the_kind_that_is_written(cli, command):
    for name in ("notes.npy", "claims.md"):
        Path(name).write_text("mine")
    Path("paper.pdf").write_text("%PDF-1.5\n")
    shutil.copy("h.npy", "other.npy")
    shutil.copy(GOLDEN / "codebook-v1.json", "book.json")
    shutil.copy(GOLDEN / "reports-v1/perfect.jsonl", "r.jsonl")
    before = contents()
    refusal = cli(*command.split(), "--force").refusal
    assert any(words in refusal for words in ("never replaced", "input file", "is in the way"))
    assert contents() == before


@pytest.mark.skipif(os.name != "posix", reason="it sends POSIX signals")
@pytest.mark.parametrize("stop", ["SIGKILL", "SIGTERM"])
def test_a_killed_run_s_draft_is_removed_and_a_live_run_s_is_kept(cli, stop):
    command = [sys.executable, "-m", "fddsim", "run", "cell.toml", "--set", "slots=90000000"]
    with subprocess.Popen(command) as process:
        try:
            deadline = time.monotonic() + 120
            while not list(Path().glob("runs/cell-001/.draft-*/*")):
                assert process.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.02)
            assert cli("run", "cell.toml").code == 0
            assert list(Path().glob("runs/cell-001/.draft-*"))
            process.send_signal(getattr(signal, stop))
            process.wait(60)
        finally:
            process.kill()
    assert Path("runs/cell-001").exists() == (stop == "SIGKILL")
    assert cli("run", "cell.toml").code == 0
    assert not list(Path().rglob(".draft-*"))


def test_another_machine_s_draft_goes_only_when_it_is_old():
    stem = f".draft-{'a' * 32}"
    fresh, old = Path(f"{stem}-00000000-1.npy"), Path(f"{stem}-00000000-2.npy")
    for path in (fresh, old, Path(stem), Path(".draft-of-my-thesis")):
        path.touch()
    os.utime(old, (0, 0))
    assert drafts.remove_abandoned(Path())
    assert set(Path().glob(".draft-*")) == {fresh, Path(".draft-of-my-thesis")}


@pytest.mark.parametrize("atomic", [atomic_file, atomic_folder])
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "full"), OSError("8 asked, 0 written")])
def test_a_failed_write_names_the_result(atomic, error):
    with pytest.raises(OSError, match="result") as caught, atomic(Path("result")):
        raise error
    assert (caught.value.filename, caught.value.errno) == ("result", error.errno)
    assert {path.name for path in Path().iterdir()} == {"cell.toml", "h.npy"}
