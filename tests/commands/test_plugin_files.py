"""`--plugin FILE.py`, and users' names that have since become built in."""

import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import fddsim
from fddsim.base.errors import InputWarning
from fddsim.base.registry import LATER_NAMES
from fddsim.cli.main import COMMANDS
from fddsim.schemes.definition import SCHEMES
from support import gaussian

PLUGIN = """
import threading
import numpy as np
import fddsim
from plugin_helper import SIGN

LOCK = threading.Lock()  # No pickle can hold it.
print("loading")

def encode(h):
    with LOCK:
        return h[:, 0].real > 0

def decode(bits):
    return np.repeat(np.where(bits, 1, SIGN)[:, None] + 0j, 2, axis=1)

def register():
    fddsim.register_functions("signs", encode, decode)
    fddsim.register_precoder("matched", lambda csi: csi.estimates.conj())
    fddsim.register_estimator("raw", lambda pilots: pilots.samples)

register()
if __name__ == "__main__":
    raise SystemExit("run as a script")
"""
CELL = """slots = 10
array = { columns = 2, rows = 1 }
carrier.subbands = 2
channel = { model = "rayleigh", users = 2 }
feedback = { scheme = "signs", delay = 0 }
scheduler = { precoder = "matched", max_users = 2 }
pilots.estimator = "raw"
"""
RELEASED = {f"{w}-{s}" for w in ("ind", "indpi", "owp", "swp") for s in ("ext2", "int5", "pcb")}
RELEASED |= {"perfect", "type1", "type2", "etype2", "etype2-doppler", "sdp", "sdt", "onnx"}


@pytest.fixture
def plugin(cli, tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code/plugin_helper.py").write_text("SIGN = -1")
    (tmp_path / "code/mine.py").write_text(PLUGIN)
    (tmp_path / "cell.toml").write_text(CELL)
    return Path("code/mine.py")


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_the_option(cli, command):
    assert "--plugin FILE.py" in cli(command, "--help").out


def test_commands_use_the_file_and_only_while_it_is_named(cli, plugin):
    ran = cli("run", "cell.toml", "--plugin", plugin, "--json", "--out", "one")
    assert (ran.json["bits_per_report"], ran.err.count("loading")) == (4, 1)
    assert "signs" in cli("--plugin", plugin, f"--plugin={plugin}", "schemes").out
    np.save("h.npy", gaussian(1, 5, 2, 4))
    flags = "--array", "2x1", "--scheme", "signs", "type1", "--json"
    assert "signs" in json.dumps(cli("--plugin", plugin, "evaluate", "h.npy", *flags).json)
    assert "name its file with --plugin" in cli("run", "one/scenario.toml").refusal
    assert "loading" not in cli("report", "one").err


def test_a_sweep_s_workers_get_the_file_and_any_edit_repeats_its_runs(cli, plugin):
    built_in = 'feedback.scheme = "type1", scheduler.precoder = "zf", pilots.estimator = "ls"'
    cases = f"ours = {{}}\nnr = {{ {built_in} }}"
    Path("study.toml").write_text(f'scenario = "cell.toml"\n[cases]\n{cases}')
    sweep = "sweep", "study.toml", "--plugin", plugin, "--out", "out", "--workers", 1, "--json"
    assert cli(*sweep).json["failed"] == 0
    alone = cli("run", "cell.toml", "--plugin", plugin, "--json").json
    assert pq.read_table("out/results.parquet")["sum_se"][0].as_py() == alone["sum_se"]
    assert cli(*sweep, "--dry-run").json["new"] == 0
    assert cli("report", "out").code == 0
    assert "study.toml --plugin code/mine.py --out" in Path("out/report.html").read_text("utf-8")
    plugin.write_text(PLUGIN + "UNUSED = 1\n")
    assert cli(*sweep, "--dry-run").json["new"] == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("def encode(h):", "def encode(h)", "mine.py, line 10, is not Python: expected ':'"),
        ("import threading", "import absent", "mine.py, line 2: ModuleNotFoundError: No module"),
        ("real > 0", "real > 1 // 0", "ZeroDivisionError"),
        ("csi.estimates.conj()", "csi.beams", "mine.py, line 19: AttributeError"),
        ('"signs"', '"type1"', "mine.py, line 18: 'type1' is a built-in scheme"),
        ('print("loading")', "raise SystemExit(3)", "line 8: SystemExit: 3"),
        ('print("loading")', 'fddsim.sweep("snr", "x")', "must not start a sweep"),
        ("import threading", "\0", "is not Python"),
    ],
)
def test_an_error_in_the_file_is_one_message(cli, plugin, old, new, message):
    plugin.write_text(PLUGIN.replace(old, new))
    said = cli("run", "cell.toml", "--plugin", plugin).refusal
    assert message in said
    assert "Traceback" not in said


def test_a_file_that_cannot_serve_is_named(cli, plugin):
    assert "does not end in .py" in cli("schemes", "--plugin", "cell.toml").refusal
    assert "absent.py" in cli("schemes", "--plugin", "absent.py").refusal
    empty = cli("schemes", "--plugin", "code/plugin_helper.py")
    assert "warning: code/plugin_helper.py registers nothing" in empty.err
    Path("copy.py").write_text(PLUGIN)
    both = cli("schemes", "--plugin", plugin, "--plugin", "copy.py")
    assert "'signs' already names a scheme from code/mine.py" in both.refusal


def test_every_built_in_scheme_was_in_release_0_2_or_may_be_replaced():
    built_in = set(filter(SCHEMES.is_built_in, SCHEMES.names()))
    assert built_in - RELEASED <= set(LATER_NAMES[SCHEMES.group])


def test_a_user_keeps_a_name_that_is_now_built_in(cli, plugin, monkeypatch):
    plugin.write_text(PLUGIN.replace('"signs"', '"etype2-ps"'))
    ran = cli(
        "run", "cell.toml", "--set", "feedback.scheme=etype2-ps", "--plugin", plugin, "--json"
    )
    assert ran.json["bits_per_report"] == 4
    assert ran.err.count("warning: fddsim now has a scheme 'etype2-ps' of its own") == 1
    assert SCHEMES.is_built_in("etype2-ps")
    monkeypatch.setattr(SCHEMES, "_registered", {})
    with pytest.warns(InputWarning, match="Yours is used"):
        fddsim.register_functions("etype2-ps", lambda h: h[:, 0].real > 0, lambda bits: None)
    assert not SCHEMES.is_built_in("etype2-ps")


def test_an_installed_package_keeps_such_a_name_too(tmp_path, monkeypatch):
    (info := tmp_path / "theirs-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[fddsim.schemes]\netype2-ps = theirs_ps:register\n")
    (tmp_path / "theirs_ps.py").write_text(
        "import fddsim\ndef register():\n"
        "    fddsim.register_scheme('etype2-ps', codebook=print, encoder=print, about='theirs')"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(SCHEMES, "_registered", {})
    with pytest.warns(InputWarning, match="Yours is used"):
        assert SCHEMES.get("etype2-ps").about == "theirs"
