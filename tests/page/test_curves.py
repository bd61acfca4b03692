"""Gains at equal overhead, and the plots that a study asks for, on made-up figures."""

import csv
import math

import numpy as np
import pyarrow as pa
import pytest

import fddsim
from fddsim.sweeps.table import read_table

CASES = """seeds = 3
[cases]
e1.feedback.scheme = "etype2:combination=1"
e2.feedback.scheme = "etype2:combination=2"
e3.feedback.scheme = "etype2:combination=3"
e4.feedback.scheme = "etype2:combination=4"
ours.feedback.scheme = "type1"
"""
CURVE = {"e1": (50, 100), "e2": (100, 90), "e3": (200, 140), "e4": (400, 130)}
"""Bits and throughput. The second and the fourth are beaten by a cheaper one."""
GAIN = "throughput_mbps_equal_overhead_gain_percent"


def on_curve(ours, column="bits_per_report"):
    def figures(values, seed):
        cost, mbps = CURVE.get(values["case"], ours)
        return {column: float(cost), "throughput_mbps": float(mbps * seed)}

    return figures


@pytest.mark.parametrize(
    ("bits", "baseline"), [(49, None), (50, 100), (100, 120), (200, 140), (400, 140), (401, None)]
)
def test_the_baseline_is_read_between_its_best_points_and_never_beyond(
    sweep_folder, bits, baseline
):
    folder = sweep_folder(CASES + "[equal_overhead]", on_curve((bits, 150)))
    *own, ours = fddsim.compare(folder).table_rows()
    assert [row[GAIN] for row in own] == [None] * 4
    assert ours[GAIN] == (baseline and pytest.approx(100 * (150 / baseline - 1)))
    assert ours[f"{GAIN}_ci95"] == (baseline and pytest.approx(0, abs=1e-9))  # Seeds are paired.


def test_any_figure_can_be_the_overhead_and_any_cases_the_curve(sweep_folder, report):
    text = CASES + '[equal_overhead]\noverhead = "cqi_bits"\nbaselines = ["e2", "e4"]'
    whole = on_curve((200, 121), "cqi_bits")
    folder = sweep_folder(text, lambda *run: {k: int(v) for k, v in whole(*run).items()})
    with (folder / "comparison.csv").open(newline="") as file:
        assert float([*csv.DictReader(file)][-1][GAIN]) == pytest.approx(10)
    page = report(folder)
    assert "over the best of e2 and e4, interpolated to the row's cqi_bits" in page.text
    assert [t["x"] for t in page.traces("Cell throughput: gain at equal overhead")] == [
        [27.273],
        [10],
    ]


def test_the_interval_covers_although_overheads_differ_between_seeds(sweep_folder):
    """Of 400 sweeps of 6 seeds, 95% less three standard errors, and not nearly all."""
    text = CASES.replace("seeds = 3", "seeds = 6") + "[equal_overhead]"
    table = read_table(sweep_folder(text, on_curve((100, 150))))[0]
    rng, covered = np.random.default_rng(1), 0
    means = np.array([*CURVE.values(), (100, 150)], float)
    for _ in range(400):
        bits = means[:, :1] * (1 + 0.15 * rng.standard_normal((5, 6)))
        mbps = means[:, 1:] * rng.uniform(0.7, 1.3, 6) * (1 + 0.01 * rng.standard_normal((5, 6)))
        drawn = table
        for name, values in ("bits_per_report", bits), ("throughput_mbps", mbps):
            drawn = drawn.set_column(table.column_names.index(name), name, pa.array(values.ravel()))
        ours = fddsim.compare(drawn).table_rows()[-1]
        covered += abs(ours[GAIN] - 25) <= ours[f"{GAIN}_ci95"]
    assert 0.917 <= covered / 400 <= 0.985


UPLINK = """seeds = 2
[vary]
feedback.subband_period = [5, 10, 20]
feedback.recovery = ["hold", "request"]
link.snr_db = [0, 10]
[cases]
small.feedback.scheme = "etype2:combination=1"
large.feedback.scheme = "etype2:combination=4"
ours.feedback.scheme = "type1"
"""


def uplink(values, seed):
    """Requests help at 0 dB and harm at 10. A period of 5 costs more than 10, and carries less."""
    period, snr = values["feedback.subband_period"], values["link.snr_db"]
    size, mbps = {"small": (100, 50), "large": (300, 80), "ours": (150, 70)}[values["case"]]
    mbps += {5: 3, 10: 4, 20: 0}[period] + snr
    mbps += (values["feedback.recovery"] == "request") * (1 if snr == 0 else -1)
    return {"uplink_kbps": size / period, "throughput_mbps": float(mbps)}


def test_other_keys_can_give_the_baseline_s_curve_further_points(sweep_folder):
    along = '["feedback.subband_period", "feedback.recovery"]'
    folder = sweep_folder(
        f'{UPLINK}[equal_overhead]\noverhead = "uplink_kbps"\nalong = {along}', uplink
    )
    gains = {
        (row["feedback.subband_period"], row["feedback.recovery"]): row[GAIN]
        for row in fddsim.compare(folder).table_rows()
        if (row["case"], row["link.snr_db"]) == ("ours", 0)
    }
    assert gains[10, "request"] == pytest.approx(100 * (75 / 81 - 1))
    assert gains[20, "hold"] == pytest.approx(100 * (70 / (51 + 4 * math.log2(1.5)) - 1))


def test_a_plot_has_each_scheme_s_best_points_in_each_panel(sweep_folder, report):
    plot = """[[plots]]
    x = "uplink_kbps"
    along = "feedback.subband_period"
    best = "feedback.recovery"
    panels = "link.snr_db"
    panel_title = "At {} dB"
    labels = ["feedback.recovery"]
    front = true"""
    page = report(folder := sweep_folder(UPLINK + plot, uplink))
    (etype2, ours), (_, high) = page.traces("At 0 dB"), page.traces("At 10 dB")
    assert (etype2["name"], etype2["x"], etype2["y"]) == (
        "etype2",
        [5, 10, 15, 30],
        [51, 55, 81, 85],
    )
    assert (ours["y"], ours["text"]) == ([71, 75], ["request"] * 2)
    assert (high["y"], high["text"]) == ([80, 84], ["hold"] * 2)
    left, right = fddsim.plots(folder)["Cell throughput against uplink bit rate"].axes
    assert (left.get_title(), left.get_ylim()) == ("At 0 dB", right.get_ylim())
    assert [[7.5, 80], [15, 84]] in [line.get_xydata().tolist() for line in right.lines]


def test_a_plot_against_a_key_holds_the_keys_that_it_does_not_show(sweep_folder, report):
    plots = """[[plots]]
    title = "By period"
    x = "feedback.subband_period"
    lines = "link.snr_db"
    panels = "case"
    [[plots]]
    title = "By period"
    x = "feedback.subband_period"
    y = "uplink_kbps"
    lines = { "<b>NR" = ["small", "large"] }"""
    page = report(folder := sweep_folder(UPLINK + plots, uplink))
    lines = {(t["name"], t["when"]["feedback.recovery"]): t["y"] for t in page.traces("small")}
    assert (len(lines), lines["10", 0], lines["0", 1]) == (4, [63, 64, 60], [54, 55, 51])
    assert {(t["name"], *t["y"]) for t in page.traces("By period (2)")} == {
        ("&lt;b&gt;NR", 60, 30, 15)
    }
    figure = fddsim.plots(folder, at={"feedback.recovery": "hold"})["By period"]
    assert "At feedback.recovery = hold" in figure.subfigs[0].get_suptitle()
    assert [63, 64, 60] in [list(line.get_ydata()) for line in figure.axes[0].lines]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[plots]\nx = "sgcs"', "Write [[plots]]"),
        ("[[plots]]", "'x' is missing"),
        ('[[plots]]\nx = "uplink_kbs"', "Did you mean 'uplink_kbps'"),
        ('[[plots]]\nx = "sgcs"\ny = "scheme"', "unknown figure 'scheme'"),
        ('[[plots]]\nx = "sgcs"\nbest = "slots"', "unknown varied key 'slots'"),
        ('[[plots]]\nx = "link.snr_db"\npanels = "link.snr_db"', "is in two of"),
        ('[[plots]]\nx = "link.snr_db"\nfront = true', "need a figure as x"),
        ('[[plots]]\nx = "sgcs"\nlines.A = "tiny"', "unknown value of case 'tiny'"),
        ('[equal_overhead]\noverhead = "bits"', "unknown figure 'bits'"),
        ('[equal_overhead]\nbaselines = ["smal"]', "Did you mean 'small'"),
        ('[equal_overhead]\nalong = "case"', "unknown varied key 'case'"),
    ],
)
def test_a_plot_or_an_overhead_that_cannot_work_is_refused(cli, tmp_path, text, message):
    (tmp_path / "study.toml").write_text(UPLINK + text)
    assert message in cli("sweep", "study.toml").refusal
