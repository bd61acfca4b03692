"""Schemes and schedulers that a script or a notebook defines."""

import contextlib
import os
import subprocess
import sys
import threading

import pytest

import fddsim
from fddsim.base.fingerprint import Fingerprint
from fddsim.bs.scheduler import SCHEDULERS
from fddsim.ue.prediction.predictor import PREDICTORS

CELL = """
import functools
import numpy as np
import fddsim

FIRST = 0
TABLE = np.zeros(3)
NAMES = {"a", "b", "c"}

class Options(fddsim.SchemeOptions):
    size: int = 1

@functools.cache
def offset():
    return int(TABLE.sum()) + len(NAMES) - 3

class Policy:
    options = Options

    @functools.cached_property
    def count(self):
        return 2

    @staticmethod
    def pick(users):
        return users[FIRST + offset()]

    def __call__(self, state, column=0):
        streams = np.full_like(state.reserved, -1)
        if state.eligible.all():
            streams[:, column] = self.pick([user for user in range(self.count)])
        return streams

fddsim.register_scheduler("mine", Policy)
"""

SCRIPT = """
import fddsim, helper
from fddsim.schemes.definition import SCHEMES

class Options(fddsim.SchemeOptions):
    size: int = 1

def encoder(options, codebook):
    helper.warn(options.size)
    return PERFECT.encoder(options, codebook)

PERFECT = SCHEMES.get("perfect")
fddsim.register_scheme("mine", codebook=PERFECT.codebook, encoder=encoder, options=Options)
table = fddsim.sweep("study.toml", "out", workers=1)
print(table["error"].to_pylist(), len(set(table["sum_se"].to_pylist())), table["warning"][0])
"""
HELPER = """
import warnings
from fddsim.base.errors import InputWarning
def warn(size):
    warnings.warn(f"size {size}", InputWarning)
"""


@pytest.fixture(autouse=True)
def _empty_registry(monkeypatch):
    monkeypatch.setattr(SCHEDULERS, "_registered", {})


def execute(cell, module="__main__"):
    exec(compile(cell, f"<cell {len(cell)}>", "exec"), {"__name__": module})
    return Fingerprint(SCHEDULERS.get("mine")).digest


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("FIRST = 0", "FIRST = 1"),
        ("np.zeros(3)", "np.eye(3)[0]"),
        ('"c"', '"d"'),
        ("- 3", "- 2"),
        ("int = 1", "int = 2"),
        ("FIRST + offset", "FIRST - offset"),
        ("return 2", "return 3"),
        ("column=0", "column=1"),
        ("[user for", "[1 - user for"),
    ],
)
def test_every_change_of_the_code_changes_its_digest(old, new):
    assert execute(CELL) != execute(CELL.replace(old, new))


def test_a_decorated_method_s_digest_follows_its_object():
    class Model:
        @contextlib.contextmanager
        def encode(self):
            yield self.weight

    one, other = Model(), Model()
    one.weight, other.weight = 1, 2
    assert Fingerprint(one.encode).digest != Fingerprint(other.encode).digest


def test_a_library_of_another_environment_is_not_taken_for_the_user_s_code(tmp_path, monkeypatch):
    for folder, name in ("other/site-packages", "their_library"), ("beside", "my_module"):
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / f"{name}.py").write_text("")
        monkeypatch.syspath_prepend(tmp_path / folder)
    assert Fingerprint([__import__("their_library"), __import__("my_module")]).modules == {
        "my_module"
    }


def test_a_cell_that_is_run_again_resumes_and_a_changed_one_does_not(study, client, tmp_path):
    def key_and_result(cell):
        execute(cell)
        table = fddsim.sweep(study('set.scheduler.policy = "mine"'), tmp_path / "o", client=client)
        scenario = fddsim.load_scenario(tmp_path / "cell.toml", {"scheduler.policy": "mine"})
        assert table["sum_se"][0].as_py() == fddsim.run(scenario).sum_se
        return table["key"][0], table["sum_se"][0]

    first = key_and_result(CELL)
    assert key_and_result("# A comment\n\nUNUSED = 1\n" + CELL) == first
    assert not set(key_and_result(CELL.replace("FIRST = 0", "FIRST = 1"))) & set(first)


def test_a_script_s_scheme_reaches_local_workers_and_resumes(study, tmp_path):
    def stored_after_a_sweep(seed):
        environment = os.environ | {"PYTHONHASHSEED": seed}
        done = subprocess.run(
            [sys.executable, "-B", "script.py"], cwd=tmp_path, env=environment, capture_output=True
        )
        assert done.stdout.strip() == b"[None, None] 1 size 2", done.stderr
        return len(list(tmp_path.glob("out/runs/*")))

    study('vary.feedback.scheme = ["mine:size=2", "perfect"]')
    (tmp_path / "script.py").write_text(SCRIPT)
    (tmp_path / "helper.py").write_text(HELPER)
    assert [stored_after_a_sweep(seed) for seed in "12"] == [2, 2]
    (tmp_path / "helper.py").write_text(HELPER.replace("{size}", "{size + 0}"))
    assert stored_after_a_sweep("1") == 3


def test_a_predictor_is_sent_and_keyed_by_its_code(study, client, tmp_path, monkeypatch):
    def sweep(lag):
        def predictor(history, slots):
            return history.channels[:, [-lag] * len(slots)]

        monkeypatch.setattr(PREDICTORS, "_registered", {})
        fddsim.register_predictor("mine", predictor)
        path = study('[set]\nchannel.speed_kmh = 60\nfeedback.predictor = "mine"')
        return fddsim.sweep(path, tmp_path / "out", client=client)["sgcs"][0].as_py()

    assert sweep(1) != sweep(0)


def test_what_cannot_be_sent_is_refused_before_any_work(study, tmp_path):
    lock = threading.Lock()
    fddsim.register_scheduler("mine", lambda: lock)
    with pytest.raises(fddsim.InputError, match="'mine' cannot be sent"):
        fddsim.sweep(study('set.scheduler.policy = "mine"'), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_registered_name_cannot_be_taken_by_another_module(gate):
    execute(CELL, "ours.one")
    execute(CELL, "ours.other")
    with pytest.raises(fddsim.InputError, match="'mine' already names a scheduler from ours"):
        execute(CELL, "theirs")
    with pytest.raises(fddsim.InputError, match="already names a scheduler from gated_policy"):
        fddsim.register_scheduler("gated", print)
    import gated_policy

    gated_policy.register()
    gated_policy.register()


def test_two_packages_may_not_offer_one_name(gate):
    (other := gate.folder / "other-1.0.dist-info").mkdir()
    (other / "METADATA").write_text("Metadata-Version: 2.1\nName: other\nVersion: 1.0\n")
    (other / "entry_points.txt").write_text("[fddsim.schedulers]\ngated = other:register\n")
    with pytest.raises(fddsim.InputError, match="both offer the scheduler 'gated'"):
        SCHEDULERS.get("gated")
