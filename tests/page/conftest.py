import json
import os
from contextlib import chdir, closing
from dataclasses import asdict
from html.parser import HTMLParser

import pytest

import fddsim
from browser import BROWSER, Browser
from fddsim.sweeps.plan import make_plan
from fddsim.sweeps.store import Store
from fddsim.sweeps.study_file import load_study
from fddsim.sweeps.table import build_table, write_table

SMALL = {
    "slots": 30,
    "channel.model": "rayleigh",
    "channel.users": 6,
    "carrier.subbands": 10,
    "scheduler.policy": "round-robin",
}


class Page(HTMLParser):
    """A page's tags, its visible text, and each plot's figure with its title."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.figures = [], "", []
        self._inside = self._title = None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self._inside = dict(attributes).get("type", tag)

    def handle_endtag(self, tag):
        self._inside = None

    def handle_data(self, data):
        if self._inside == "application/json":
            self.figures.append((self._title, json.loads(data)))
        elif self._inside not in ("script", "style"):
            self.text += data
            self._title = data if self._inside == "h3" else self._title

    def traces(self, title):
        """Those of the first plot with that title."""
        return next(figure["data"] for name, figure in self.figures if name == title)

    def count(self, css_class):
        return sum(css_class in (found.get("class") or "").split() for _, found in self.tags)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    """A page's security policy blocks any request, and the browser then logs the attempt.

    So a silent console also shows that the page asked the network for nothing.
    """
    if BROWSER is None or os.name != "posix":
        pytest.skip("there is no chromium on PATH; install Debian's package to test the page")
    with closing(Browser(tmp_path_factory.mktemp("profile"))) as started:
        yield started


@pytest.fixture
def parse():
    return Page


@pytest.fixture
def report(cli):
    """Makes a folder's page with the command, and reads it."""

    def make(folder, *flags):
        outcome = cli("report", folder, *flags)
        assert outcome.code == 0, outcome.err
        return Page((folder / "report.html").read_text(encoding="utf-8"))

    return make


@pytest.fixture
def run_folder(tmp_path):
    """Runs a small cell, and returns its folder and its summary."""

    def make(changes=None, name="run"):
        scenario = fddsim.load_scenario("default", SMALL | (changes or {}))
        return tmp_path / name, fddsim.run(scenario, out=tmp_path / name)

    return make


@pytest.fixture
def sweep_folder(tmp_path):
    """A sweep folder with made-up figures: `figures(values, seed)` gives some, or an error."""
    usual = asdict(fddsim.run(fddsim.load_scenario("default", SMALL)))

    def make(text, figures=lambda values, seed: {"throughput_mbps": 10.0 + seed}, name="sweep"):
        (tmp_path / "study.toml").write_text(text, encoding="utf-8")
        with chdir(tmp_path):
            plan = make_plan(load_study("study.toml"))
        outcomes = {run.key: figures(run.combination.values, run.seed) for run in plan.runs}
        errors = {key: found for key, found in outcomes.items() if isinstance(found, str)}
        summaries = {key: usual | found for key, found in outcomes.items() if key not in errors}
        Store(tmp_path / name).claim()
        write_table(tmp_path / name, build_table(plan, summaries, errors))
        return tmp_path / name

    return make
