import csv
from pathlib import Path

import numpy as np
import pytest

from fddsim.channel.files import wrap_channels
from fddsim.offline.evaluation import evaluate
from fddsim.phy.panel import Panel
from fddsim.schemes.modular.codebook.trained import fingerprints
from fddsim.schemes.scheme import parse_scheme
from fddsim.validation.reproduce import run
from fddsim.validation.reproduce.measure import distortions
from fddsim.validation.reproduce.plan import FULL, Plan, pick_users
from support import multipath

FIGURES = [
    *(f"{part}-distortion" for part in ("vector", "projection", "subband", "overall")),
    *("bound-gap", "spectral-efficiency"),
]


@pytest.fixture(scope="module")
def generated():
    return run.reproduce(None, Plan(8, 3, 8, 40, 700, most_trained_bits=8, lloyd_steps=3))


def rows(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def points(reproduction, name, panel, curve):
    chart = next(chart for chart in reproduction.charts if chart.name == name)
    return {row[3]: row[4] for row in chart.rows if row[:2] == [panel, curve]}


def test_the_points_lie_at_the_papers_sizes(generated):
    assert [chart.name for chart in generated.charts] == FIGURES
    for panel, bits in (
        ("B00B", range(24, 53, 4)),
        ("B+B-", range(48, 105, 8)),
        ("Fully occupied", range(64, 121, 8)),
    ):
        assert list(points(generated, "projection-distortion", panel, "SWP, TSODFT")) == list(bits)
    assert list(points(generated, "vector-distortion", "B00B", "DD")) == [6, 7, 8]
    for scheme in "indpi-ext2", "swp-int5":
        assert list(points(generated, "overall-distortion", "", scheme)) == [24, 26, 28, 35, 42, 49]
    subband = points(generated, "subband-distortion", "OWP", "PCB")
    assert (min(subband), max(subband)) == (10, 48)
    assert np.all(np.diff(list(subband.values())) < 0)


def test_the_bounds_hold_where_they_are_theorems(generated):
    for quantiser in "ext2", "int5", "pcb":
        assert max(points(generated, "bound-gap", "", f"owp-{quantiser}").values()) < 0
    floor = points(generated, "overall-distortion", "", "SWP projection")[None]
    assert min(points(generated, "overall-distortion", "", "swp-pcb").values()) > floor
    simulated, bound = (
        points(generated, "spectral-efficiency", panel, "swp-int5, 24 bits")
        for panel in ("Simulated", "The paper's lower bound")
    )
    assert all(bound[snr] < rate for snr, rate in simulated.items())
    assert bound[40] > 0


def test_verdicts_follow_the_measurements(generated):
    claims = {record["claim"]: record for record in generated.records()}
    assert claims["OWP stays under the bound of Corollary 1"]["verdict"] == "holds"
    assert claims["SWP's projection distortion is 0.01 (read as within 10%)"]["low"] > 0.011
    assert claims["PCB beats INT5 (read as: from 24 bits up)"]["measured"] > 0
    assert claims["SWP beats OWP"]["measured"] > 0
    rate = {
        name: points(generated, "spectral-efficiency", "Simulated", f"{name}, 24 bits")[40]
        for name in ("ind-ext2", "owp-int5")
    }
    margin = claims["OWP gains over 25% on IND"]
    assert (margin["case"], margin["samples"]) == ("24 bits", 10)
    assert margin["measured"] == pytest.approx(100 * (rate["owp-int5"] / rate["ind-ext2"] - 1))


def test_a_small_file_of_another_panel(cli):
    channels = multipath(1, 9, subbands=4, columns=3)
    np.save("few.npy", channels)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("COLUMNS", "80")
        outcome = cli("reproduce", "--channels", "few.npy", "--array", "3x2", "--out", "out")
    assert max(map(len, outcome.out.splitlines())) <= 80
    assert outcome.code == 0
    assert "20 training vectors are under 10 a codeword" in outcome.err
    files = {f"{name}.{kind}" for name in FIGURES for kind in ("png", "pdf", "csv")}
    assert {path.name for path in Path("out").iterdir()} == files | {"claims.csv", "claims.md"}
    assert Path("out/bound-gap.png").read_bytes().startswith(b"\x89PNG")
    assert Path("out/bound-gap.pdf").read_bytes().startswith(b"%PDF")

    claims = rows("out/claims.csv")
    assert (claims[0]["measured"], claims[0]["verdict"]) == ("", "inconclusive")
    assert all(
        set(c["claim"].split()) <= set(outcome.out.split())
        and c["claim"] in Path("out/claims.md").read_text()
        for c in claims
    )
    point = rows("out/overall-distortion.csv")[-3]
    (result,) = evaluate(channels, point["setting"], array="3x2")
    assert (float(point["distortion"]), point["users"]) == (
        pytest.approx(result.distortion, 1e-5),
        "9",
    )
    point = next(
        r
        for r in rows("out/spectral-efficiency.csv")
        if r["snr_db"] == "30" and "m=" in r["setting"]
    )
    (result,) = evaluate(channels, point["setting"], array="3x2")
    assert (float(point["se"]), point["users"]) == (pytest.approx(result.se["30"], 1e-5), "8")


def test_the_parts_of_one_subband_obey_proposition_1():
    users = multipath(2, 6, subbands=1)[:, None]
    parts = distortions(parse_scheme("owp-int5", subbands=1), users)
    assert parts.overall == pytest.approx(parts.projection + (1 - parts.projection) * parts.subband)
    assert parts.subband.min() > 1e-3


def test_training_shares_no_user_with_evaluation_even_if_the_file_repeats_them():
    distinct = multipath(1, 21, subbands=2)
    channels = wrap_channels(np.concatenate([0 * distinct, distinct, distinct]), Panel())
    users = pick_users(channels, channels, FULL)
    assert [len(part) for part in vars(users).values()] == [10, 11, 21, 20]
    assert not set(fingerprints(users.wideband)) & set(fingerprints(users.training))


def test_a_failure_while_writing_leaves_nothing(generated, tmp_path, monkeypatch):
    def full_disk(plots, paths):
        paths[0].write_text("half")
        raise OSError("no space")

    monkeypatch.setattr(run, "save_chart", full_disk)
    with pytest.raises(OSError, match="no space"):
        generated.write(tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--channels seven.npy --out out", "8 or more different users"),
        ("--channels seven.npy --array 16x2x1 --out out", "dual-polarised"),
        ("--channels narrow.npy --array 2x1 --out out", "10 to 256 ports"),
        ("--array 4x2 --out out", "Add --channels"),
        ("--seed -1 --out out", "--seed of 0 or more"),
        ("--out .", "--force"),
    ],
)
def test_mistakes_are_refused(cli, arguments, message):
    np.save("seven.npy", multipath(1, 7))
    np.save("narrow.npy", multipath(1, 8, columns=2, rows=1))
    assert message in cli("reproduce", *arguments.split()).refusal
    assert not Path("out").exists()
