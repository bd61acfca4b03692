"""The progress bar of `fddsim.run` and `fddsim.sweep`."""

import io
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

import fddsim
from fddsim.base import progress

CELL = {"slots": 50, "feedback.scheme": "perfect", "scheduler.policy": "round-robin"}


def run(**options):
    fddsim.run(fddsim.load_scenario("default", CELL), **options)


@pytest.fixture(autouse=True)
def _every_run_is_long(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", -1)
    monkeypatch.setattr(progress, "_NOTEBOOK_SECONDS", -1)
    monkeypatch.setenv("TERM", "xterm")


def drawn_on_a_terminal(work):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stderr", terminal := Terminal())
        work()
    return terminal.getvalue()


def test_a_terminal_gets_a_bar_and_a_log_gets_nothing(capsys, tmp_path):
    assert "50/50" in drawn_on_a_terminal(run)
    study = {"seeds": 2, "set": CELL}
    assert "2/2" in drawn_on_a_terminal(lambda: fddsim.sweep(study, tmp_path, workers=1))
    run()
    assert tuple(capsys.readouterr()) == ("", "")


def test_a_callback_takes_the_place_of_the_bar_and_other_threads_draw_none():
    calls = []
    assert drawn_on_a_terminal(lambda: run(progress=lambda *call: calls.append(call))) == ""
    assert calls[-1] == (50, 50)
    with ThreadPoolExecutor() as pool:
        assert drawn_on_a_terminal(lambda: pool.submit(run).result()) == ""


def test_a_notebook_gets_one_output_that_is_redrawn_and_then_emptied(monkeypatch):
    shown = []

    def show(picture, raw=False, display_id=False):
        bundle = picture if raw else picture._repr_mimebundle_([], [])
        shown.append((display_id, bundle["text/plain"]))
        return SimpleNamespace(update=show)

    shell = SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=show))
    run()
    assert [is_new for is_new, _ in shown] == [True] + [False] * (len(shown) - 1)
    assert ("50/50" in shown[-2][1], shown[-1][1]) == (True, "")
