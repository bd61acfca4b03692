import os
import sys
import time
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

CELL = """
slots = 8
array = { columns = 2, rows = 1 }
carrier.subbands = 2
channel = { model = "rayleigh", users = 2 }
feedback = { scheme = "perfect", delay = 0 }
scheduler = { policy = "round-robin", max_users = 2 }
"""

# Round-robin, with a record of each run that starts, and switches that are files beside it.
PLUGIN = """
import os
import time
import uuid
from pathlib import Path

import fddsim
from fddsim.bs.scheduler import RoundRobin

HERE = Path(__file__).parent


def make():
    inner = RoundRobin()
    earlier = len(list(HERE.glob("started-*")))
    (HERE / f"started-{uuid.uuid4().hex}").touch()
    while earlier >= 3 and (HERE / "hold").exists():
        (HERE / f"held-{os.getpid()}").touch()
        time.sleep(0.02)

    def allocate(state):
        if len(state.eligible) == 3 and (HERE / "fail").exists():
            raise ArithmeticError("=1+1 went wrong")
        if len(state.eligible) == 3 and (HERE / "die").exists():
            os._exit(9)
        return inner(state)

    return allocate


def register():
    fddsim.register_scheduler("gated", make)
"""


@pytest.fixture
def study(tmp_path):
    """Writes a study of a tiny cell, and returns its path."""
    (tmp_path / "cell.toml").write_text(CELL)

    def write(text, name="study.toml"):
        (tmp_path / name).write_text('scenario = "cell.toml"\n' + text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture(scope="module")
def client():
    """One worker thread in this process, which the sweep treats as someone else's cluster."""
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            memory_limit=0,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


class Gate:
    """The installed scheduling policy `gated`."""

    def __init__(self, folder: Path):
        self.folder = folder
        (folder / "gated-1.0.dist-info").mkdir(parents=True)
        (folder / "gated_policy.py").write_text(PLUGIN)
        (folder / "gated-1.0.dist-info/entry_points.txt").write_text(
            "[fddsim.schedulers]\ngated = gated_policy:register\n"
        )
        self.release("1.0")

    def release(self, version):
        (self.folder / "gated-1.0.dist-info/METADATA").write_text(
            f"Metadata-Version: 2.1\nName: gated\nVersion: {version}\n"
        )

    def on(self, switch):
        (self.folder / switch).touch()

    def off(self, switch):
        (self.folder / switch).unlink()

    def starts(self):
        return len(list(self.folder.glob("started-*")))

    def held(self):
        """The processes in which a run waits. With `hold` on, all but the first three do."""
        return [int(path.name.removeprefix("held-")) for path in self.folder.glob("held-*")]


@pytest.fixture
def gate(tmp_path, monkeypatch):
    from fddsim.bs.scheduler import SCHEDULERS

    made = Gate(tmp_path / "site")
    monkeypatch.syspath_prepend(made.folder)
    monkeypatch.setenv("PYTHONPATH", str(made.folder), prepend=os.pathsep)
    monkeypatch.setattr(SCHEDULERS, "_registered", {})
    yield made
    (made.folder / "hold").unlink(missing_ok=True)
    sys.modules.pop("gated_policy", None)


@pytest.fixture
def until():
    """Waits for a condition. The limit only keeps a broken test from hanging."""

    def wait(condition):
        limit = time.monotonic() + 180
        while not (value := condition()):
            assert time.monotonic() < limit, "the condition never came true"
            time.sleep(0.05)
        return value

    return wait
