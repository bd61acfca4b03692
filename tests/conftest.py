import json
import os
from dataclasses import dataclass

# The suite's matrices are small, and it runs one process per core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Many tests start a process, and each would compile the source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import pytest
from hypothesis import HealthCheck, settings

from fddsim.cli.main import main

settings.register_profile(
    "quick",
    max_examples=30,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """The manual's slow examples go first, so that no worker is left alone with them at the end."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")


@pytest.fixture
def interpreted():
    """Kernels run as plain Python, until the test calls `interpreted.undo()`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fddsim.base.compiled.INTERPRETED", True)
        yield patch


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    @property
    def refusal(self):
        """The one message of a command that refused its input."""
        assert self.code == 2, self.out + self.err
        assert self.out == ""
        assert self.err.count("error: ") == 1, self.err
        return self.err


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs an fddsim command in this process, in an empty working directory."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return Outcome(code, *capsys.readouterr())

    return run
