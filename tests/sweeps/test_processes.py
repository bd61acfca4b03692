"""Sweeps with real processes on loopback, some of which are killed."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import psutil
import pyarrow.parquet as pq
import pytest
from dask import config as dask_config

import fddsim
from fddsim.sweeps import cluster
from support import gaussian

pytestmark = pytest.mark.skipif(os.name != "posix", reason="these tests send POSIX signals")

STUDY = """seeds = 6
set.scheduler.policy = "gated"
set.channel = { model = "file", path = "h.npy" }
set.feedback = { measurement_snr_db = 5 }
vary.link.snr_db = [0, 10]
"""
ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def start(tmp_path, gate):
    """Starts Python with some arguments, and ends whatever is left after the test."""
    started = []

    def python(*arguments, **options):
        log = tmp_path / f"log-{len(started)}.txt"
        with log.open("w") as file:
            command = [sys.executable, *map(str, arguments)]
            process = subprocess.Popen(command, cwd=tmp_path, stdout=file, stderr=file, **options)
        process.log = log
        started.append(process)
        return process

    yield python
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def path(study, tmp_path):
    np.save(tmp_path / "h.npy", gaussian(1, 3, 2, 4))
    return study(STUDY)


@pytest.fixture
def dask(start, until, tmp_path):
    """A real `dask scheduler`, and a way to start a `dask worker` for it."""
    file = tmp_path / "scheduler.json"
    scheduler = start(
        "-m", "dask", "scheduler", *ON_LOOPBACK, "--port", 0, "--scheduler-file", file
    )
    until(lambda: file.exists() and file.read_text().endswith("}"))
    scheduler.address = json.loads(file.read_text())["address"]
    alone = ["--nthreads", 1, "--no-nanny", "--local-directory", tmp_path / "scratch"]
    scheduler.add_worker = lambda *more: start(
        "-m", "dask", "worker", scheduler.address, *ON_LOOPBACK, *alone, *more
    )
    return scheduler


def stored(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("runs/[0-9a-f]*.json")}


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_cluster_gives_the_local_table_though_a_worker_is_killed(
    path, dask, gate, start, until, tmp_path
):
    gate.on("hold")
    workers = [dask.add_worker()]
    sweep = start("-m", "fddsim", "sweep", path, "--out", "far", "--scheduler", dask.address)
    until(gate.held)
    workers.append(dask.add_worker())  # It joins late, and is sent the file then.
    until(lambda: len(gate.held()) == 2)
    (tmp_path / "h.npy").rename(tmp_path / "hidden.npy")
    workers[0].kill()
    workers[0].wait()
    gate.off("hold")
    assert sweep.wait(180) == 0, sweep.log.read_text()
    (tmp_path / "hidden.npy").rename(tmp_path / "h.npy")
    local = fddsim.sweep(path, tmp_path / "near", workers=2)
    assert len(set(local["sum_se"].to_pylist())) == 12
    assert pq.read_table(tmp_path / "far/results.parquet").equals(local)
    assert (tmp_path / "far/results.csv").read_text() == (tmp_path / "near/results.csv").read_text()


def test_a_late_worker_of_another_version_or_a_lost_scheduler_stops_the_sweep(
    path, dask, gate, start, until, tmp_path
):
    gate.on("hold")
    dask.add_worker()
    command = "-m", "fddsim", "sweep", path, "--out", "out", "--scheduler", dask.address
    sweep = start(*command)
    until(lambda: gate.held() and len(stored(tmp_path / "out")) == 3)
    other = dask.add_worker("--preload", "import fddsim; fddsim.__version__ = '0.0.1'")
    assert sweep.wait(180) == 2
    assert f"has fddsim 0.0.1, and this sweep needs fddsim {fddsim.__version__}" in (
        sweep.log.read_text()
    )
    assert (len(stored(tmp_path / "out")), gate.starts()) == (3, 4)
    other.kill()
    other.wait()
    sweep = start(*command)
    until(lambda: list(tmp_path.glob("scratch/**/admitted")))
    dask.kill()
    assert sweep.wait(180) == 2
    assert "the Dask scheduler has gone" in sweep.log.read_text()
    assert "Traceback" not in sweep.log.read_text()


def test_kill_9_leaves_no_process_and_the_same_command_finishes(
    path, gate, start, until, client, tmp_path
):
    gate.on("hold")
    command = "-m", "fddsim", "sweep", path, "--out", "out", "--workers", 1
    sweep = start(*command)
    until(lambda: gate.held() and len(stored(tmp_path / "out")) == 3)
    parent = psutil.Process(sweep.pid)
    children = parent.children(recursive=True)
    assert [child.pid for child in children] == gate.held()
    for process in (parent, *children):
        assert {socket.laddr.ip for socket in process.net_connections()} == {"127.0.0.1"}
    sweep.kill()
    until(lambda: not any(map(alive, children)))
    before = stored(tmp_path / "out")
    gate.off("hold")
    again = start(*command)
    assert again.wait(180) == 0
    assert "distributed" not in again.log.read_text(), "Dask should be silent"
    assert before.items() < stored(tmp_path / "out").items()
    assert gate.starts() == 12 + 1  # Only the run that was cut short started twice.
    whole = fddsim.sweep(path, tmp_path / "whole", client=client)
    assert pq.read_table(tmp_path / "out/results.parquet").equals(whole)


def test_ctrl_c_leaves_no_process(path, gate, start, until):
    gate.on("hold")
    # A shell ignores SIGINT in a background job, and children inherit that.
    program = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from fddsim.cli.main import main; main()"
    )
    sweep = start("-c", program, "sweep", path, "--workers", 2, start_new_session=True)
    until(gate.held)
    children = psutil.Process(sweep.pid).children(recursive=True)
    os.killpg(sweep.pid, signal.SIGINT)
    assert sweep.wait(180) == 130
    assert len(children) == 2
    assert not any(map(alive, children))
    assert sweep.log.read_text().splitlines()[1:] == [
        "Stopped. The finished runs are stored, and the same command resumes the sweep."
    ]


def test_a_run_that_kills_its_worker_fails_alone_in_a_script_without_a_guard(
    study, gate, start, tmp_path
):
    study('set.scheduler.policy = "gated"\nvary.channel.users = [3, 2, 4]')
    (tmp_path / "script.py").write_text(
        "import fddsim\nprint('begun')\nfddsim.sweep('study.toml', 'out', workers=1)"
    )
    gate.on("die")
    script = start("script.py")
    assert script.wait(180) == 0
    assert script.log.read_text().count("begun") == 1
    killer, *others = pq.read_table(tmp_path / "out/results.parquet")["error"].to_pylist()
    assert "worker died" in killer
    assert others == [None, None]


def test_a_file_that_changes_under_local_workers_stops_the_sweep(path, gate, start, until):
    gate.on("hold")
    sweep = start("-m", "fddsim", "sweep", path, "--out", "out", "--workers", 1)
    until(lambda: gate.held() and len(stored(path.parent / "out")) == 3)
    np.save(path.parent / "h.npy", gaussian(2, 4, 2, 4))
    gate.off("hold")
    assert sweep.wait(180) == 2
    assert "h.npy changed during the sweep" in sweep.log.read_text()
    assert len(stored(path.parent / "out")) == 3


def test_workers_that_cannot_start_are_reported(study, tmp_path, monkeypatch):
    def spawn(self):
        return subprocess.Popen([sys.executable, "-c", ""], stdout=subprocess.PIPE)

    monkeypatch.setattr(cluster._Keeper, "_spawn", spawn)
    with pytest.raises(fddsim.InputError, match="stop as soon as they start"):
        fddsim.sweep(study(""), tmp_path / "out")


def test_an_address_with_no_meaning_is_refused(cli, study, tmp_path):
    refusal = cli("sweep", study(""), "--out", "out", "--scheduler", "tcp://127.0.0.1:port").refusal
    assert "cannot reach a Dask scheduler" in refusal
    assert not (tmp_path / "out").exists()


def test_a_local_sweep_obeys_a_configuration_that_requires_encryption(study, tmp_path):
    pytest.importorskip("cryptography")
    with dask_config.set({"distributed.comm.require-encryption": True}):
        table = fddsim.sweep(study("seeds = 1"), tmp_path / "out", workers=1)
    assert table["error"].to_pylist() == [None]


def test_a_configuration_that_stops_the_local_cluster_gets_one_message(study, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "cryptography", None)
    with dask_config.set({"distributed.comm.require-encryption": True}):
        assert "pip install cryptography" in cli("sweep", study("seeds = 1")).refusal
