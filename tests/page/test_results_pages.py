"""tools/results.py: the manual's results pages, from stored outputs."""

import importlib.util
import json
import sys

import pytest

import fddsim
from support import ROOT

spec = importlib.util.spec_from_file_location("results_tool", ROOT / "tools" / "results.py")
spec.loader.exec_module(tool := importlib.util.module_from_spec(spec))

STUDY = """seeds = 3
[vary]
feedback.scheme = ["type1", "swp-int5"]
link.snr_db = [20, 0]
[[plots]]
x = "link.snr_db"
"""
TEMPLATE = """{% set s = stored("trial") %}
{% set at = {"link.snr_db": 0} %}
It gains {{ s.gain("swp-int5", at=at) }} on {{ s.mean("type1", at=at) }}.
{{ s.table(at={"link.snr_db": 20}, without=["p5_throughput_mbps"]) }}
{{ s.points() }}
{{ s.plot("one") }} {{ s.plot("two", x="uplink_kbps", panels="link.snr_db") }}
{{ s.source }} {{ stored("other").data.answer }}
"""


def test_the_manual_s_pages_and_plots_are_what_the_stored_outputs_give():
    if not any((ROOT / "results").glob("*.md.jinja")):
        pytest.skip("results/ has no template")
    assert tool.outdated(ROOT, write=False) == [], "run `make results`"


@pytest.fixture
def command(tmp_path, capsys):
    def run(*words):
        code = tool.main(["--root", str(tmp_path), *map(str, words)])
        return code, "".join(capsys.readouterr())

    return run


@pytest.fixture
def stored(tmp_path, sweep_folder, command):
    """Stores a sweep in which swp-int5 carries so many times as much, and writes a template."""

    def store(factor, template=TEMPLATE):
        def figures(values, seed):
            mbps = 10.0 * seed + values["link.snr_db"]
            return {
                "throughput_mbps": mbps * (1 if values["feedback.scheme"] == "type1" else factor)
            }

        assert command("store", "trial", sweep_folder(STUDY, figures))[0] == 0
        assert command("record", "other", sys.executable, "-c", "print('{\"answer\": 42}')")[0] == 0
        (tmp_path / "results" / "page.md.jinja").write_text(template)

    return store


def test_a_page_has_the_stored_figures_with_their_version_and_command(tmp_path, stored, command):
    stored(1.5)
    assert command("write")[0] == 0
    text = (tmp_path / "docs/results/page.md").read_text("utf-8")
    assert "It gains +50.0\xa0±\xa00.0% on 20.0." in text
    assert ("link.snr_db = 20" in text, "link.snr_db = 0" in text, "5%" in text) == (
        True,
        False,
        False,
    )
    assert "| swp-int5 | 20 | 60.0 |" in text
    assert "![Cell throughput against link.snr_db](../figures/one.png)" in text
    assert f"fddsim {fddsim.__version__}, by `fddsim sweep study.toml`. 42" in text
    kept = (tmp_path / "results/trial.json").read_text()
    assert str(tmp_path) not in kept
    assert len(json.loads(kept)["columns"]["seed"]) == 12
    assert len(kept) < 10_000


def test_the_check_notices_an_edited_page_and_a_plot_of_other_data(tmp_path, stored, command):
    stored(1.5)
    command("write")
    assert command("check") == (0, "")
    with (tmp_path / "docs/results/page.md").open("a") as page:
        page.write("Edited.")
    assert command("check") == (1, f"{page.name} is outdated. Run `make results`.\n")
    stored(1.6)
    assert [path.name for path in tool.outdated(tmp_path, False)] == [
        "page.md",
        "one.png",
        "two.png",
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ('stored("trail")', "Did you mean 'trial'"),
        ('stored("trial").gain("swp-int5")', "'swp-int5' has 2 rows"),
        ('stored("trial").gain("type1", equal_overhead=true)', "unknown gain"),
        ('stored("trial").plot("a", "Cell thruput")', "Did you mean 'Cell throughput'"),
        ('stored("trial").tabel', "has no attribute 'tabel'"),
    ],
)
def test_a_slip_in_a_template_is_named(stored, command, call, message):
    stored(2, f"{{{{ {call} }}}}")
    code, said = command("write")
    assert (code, "page.md.jinja" in said, message in said) == (2, True, True)


def test_a_sweep_with_failed_runs_is_not_stored(sweep_folder, command):
    assert command("store", "trial", sweep_folder(STUDY, lambda *_: "it broke"))[0] == 2
