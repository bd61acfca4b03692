import csv
import shutil

import pyarrow.parquet as pq
import pytest

import fddsim
from fddsim.reporting.figures.style import Look
from fddsim.reporting.palette import scheme_colour
from fddsim.schemes.definition import SCHEMES
from fddsim.sweeps.table import read_table
from support import GOLDEN

GRID = 'seeds = 3\n[vary]\nfeedback.scheme = ["type1", "swp-int5"]\nlink.snr_db = [20, 0]\n'
T_2 = 4.3027  # Student's 97.5% point for two degrees of freedom, from the tables.


def doubled(values, seed):
    """type1 gives 10, 20 and 30 plus the SNR, and any other scheme twice that."""
    factor = 1 if values["feedback.scheme"] == "type1" else 2
    return {"throughput_mbps": factor * (10.0 * seed + values["link.snr_db"])}


def test_means_have_students_intervals(sweep_folder, report):
    type1, swp = report(sweep_folder(GRID, doubled)).traces("Cell throughput")
    assert (type1["x"], type1["y"], swp["y"]) == ([0, 20], [20, 40], [40, 80])
    assert type1["error_y"]["array"] == pytest.approx([T_2 * 10 / 3**0.5] * 2, rel=1e-4)


def test_gains_are_paired_so_the_drops_spread_cancels(sweep_folder, report):
    folder = sweep_folder(GRID, doubled)
    type1, swp = report(folder).traces("Cell throughput: gain over type1")
    assert (type1["y"], swp["y"], swp["error_y"]["array"]) == ([0, 0], [100, 100], [0, 0])
    type1, swp = report(folder, "--baseline", "SWP-INT5").traces(
        "Cell throughput: gain over swp-int5"
    )
    assert (type1["y"], swp["y"]) == ([-50, -50], [0, 0])


def test_a_failed_run_leaves_its_mean_and_its_pair(sweep_folder, report):
    def figures(values, seed):
        lost = values["feedback.scheme"] == "swp-int5" and (seed == 3 or values["link.snr_db"])
        return "it broke" if lost else doubled(values, seed)

    page = report(sweep_folder(GRID, figures))
    assert page.traces("Cell throughput")[1]["y"] == [30, None]
    assert page.traces("Cell throughput: gain over type1")[1]["y"] == [100, None]
    assert page.text.count("it broke") == 4


def test_a_figure_that_some_runs_lack_is_a_gap(sweep_folder, report):
    def figures(values, seed):
        return {"bler": 0.1 if values["link.rate"] == "mcs" else None, "throughput_mbps": 0.0}

    page = report(sweep_folder('seeds = 2\nvary.link.rate = ["shannon", "mcs"]', figures))
    assert [(t["name"], t["x"]) for t in page.traces("Block errors")] == [("mcs", [10])]
    assert "File throughput" not in page.text
    assert (
        "gain over" not in page.text.partition("5th-percentile user: gain")[0]
    )  # There is no gain over nothing.


def test_a_load_too_light_for_any_file_leaves_the_others_judged_by_upt(sweep_folder, report):
    def figures(values, seed):
        if values["traffic.files_per_second"] < 1:
            return {"throughput_mbps": 0.0}
        return {"files_arrived": 3, "upt_mean_mbps": 2.0 + (values["feedback.scheme"] != "type1")}

    text = GRID + 'traffic.files_per_second = [0.01, 9]\n[set]\ntraffic.model = "ftp"'
    page = report(sweep_folder(text, figures))
    assert "swp-int5 has the highest mean UPT" in page.text
    assert "5th-percentile user" not in page.text


def test_one_seed_has_no_interval(sweep_folder, report):
    page = report(sweep_folder(GRID.replace("seeds = 3", ""), doubled))
    assert page.traces("Cell throughput")[0]["error_y"]["array"] == [None, None]
    assert "no confidence intervals" in page.text


def test_a_sweep_of_seeds_alone(sweep_folder, report, cli):
    folder = sweep_folder("seeds = 3")
    (mean,) = report(folder).traces("Cell throughput")
    assert (mean["name"], mean["x"]) == ("swp-int5", [12])
    assert "varies nothing" in cli("report", folder, "--baseline", "type1").refusal


def test_a_sweep_in_which_every_run_failed(sweep_folder, report):
    page = report(sweep_folder(GRID, lambda values, seed: "it broke"))
    assert (page.figures, page.text.count("it broke")) == ([], 12)


def test_further_keys_are_held_and_never_averaged(sweep_folder, report):
    def figures(values, seed):
        period = values["feedback.subband_period"]
        mbps = doubled(values, seed)["throughput_mbps"] + 1000 * period
        return {"throughput_mbps": mbps, "uplink_kbps": 100 / period}

    page = report(sweep_folder(GRID + '"feedback.subband_period" = [1, 2]', figures))
    lines = {
        (trace["name"], trace["when"]["feedback.subband_period"]): trace["y"]
        for trace in page.traces("Cell throughput against link.snr_db")
    }
    assert (len(lines), lines["type1", 0], lines["swp-int5", 1]) == (4, [1020, 1040], [2040, 2080])
    first = page.traces("Cell throughput against uplink bit rate")[0]
    assert (first["when"], first["x"], first["y"]) == ({"link.snr_db": 0}, [50, 100], [2040, 1040])
    assert len({title for title, _ in page.figures}) == len(page.figures)
    titles = {figure["layout"]["xaxis"]["title"]["text"] for _, figure in page.figures}
    assert {"link.snr_db (dB)", "feedback.subband_period (slots)"} < titles


def test_a_scheme_keeps_its_colour_and_its_variants_differ(sweep_folder, report):
    page = report(sweep_folder(GRID.replace('"type1"', '"type1", "swp-int5:k=4"')))
    first, one, other = page.traces("Cell throughput")
    assert first["marker"]["color"] == scheme_colour("type1")
    assert one["marker"]["color"] == scheme_colour("swp-int5") != other["marker"]["color"]
    assert one["marker"]["symbol"] != other["marker"]["symbol"]
    assert one["line"]["dash"] != other["line"]["dash"]
    joined = page.traces("Cell throughput against uplink bit rate")
    assert {(trace["name"], len(trace["x"])) for trace in joined} == {("type1", 1), ("swp-int5", 2)}


def test_variants_alone_get_their_own_colours_and_labels(sweep_folder, report):
    schemes = [f"etype2:combination={n}" for n in range(1, 9)]
    page = report(sweep_folder(f"vary.feedback.scheme = {schemes}"))
    assert len({trace["marker"]["color"] for trace in page.traces("Cell throughput")}) == 8
    (line,) = page.traces("Cell throughput against uplink bit rate")
    assert line["text"] == [f"combination={n}" for n in range(1, 9)]


@pytest.mark.parametrize(
    ("jain", "below", "above"), [([0.5, 0.9], 0.2, 0.2), ([0.2, 0.9, 1], 0.7, 0.3)]
)
def test_bars_stay_within_what_is_possible(sweep_folder, report, jain, below, above):
    folder = sweep_folder(f"seeds = {len(jain)}", lambda _, seed: {"jain_index": jain[seed - 1]})
    bars = report(folder).traces("Jain's index")[0]["error_x"]
    assert [*bars["arrayminus"], *bars["array"]] == pytest.approx([below, above], rel=1e-4)


def test_the_page_opens_with_the_finding_and_a_table_to_paste(sweep_folder, report):
    def figures(values, seed):
        mbps = {"A_1 & 5%": 1, "B|": 1.5, "ideal": 3}[values["case"]] * seed
        return {"throughput_mbps": mbps}

    text = 'seeds = 3\n[cases]\n"A_1 & 5%" = {}\n"B|".slots = 9\nideal.feedback.scheme = "perfect"'
    page = report(sweep_folder(text, figures))
    finding = "B| has the highest cell throughput, short of perfect CSI: +50% over A_1 & 5%."
    assert page.text.index(finding) < page.text.index("+50.0 ± 0.0") < page.text.index("uplink bit")
    for pasted in (r"A\_1 \& 5\% & ", r"& 3.00 & +50.0 $\pm$ 0.0 &", r"| B\| |"):
        assert pasted in page.text


def test_a_gain_within_its_interval_is_marked_as_possible_chance(sweep_folder, report):
    def figures(values, seed):
        return {"throughput_mbps": 10.0 if values["feedback.scheme"] == "type1" else 7.0 + 2 * seed}

    assert "may be chance in 2 of 2 settings" in report(sweep_folder(GRID, figures)).text


def test_without_schemes_another_key_is_compared(sweep_folder, report, cli):
    words = 'vary.feedback = { loss = [0, 0.1], recovery = ["hold", "stale"] }'
    assert report(sweep_folder(words)).traces("Cell throughput: gain over feedback.recovery = hold")
    folder = sweep_folder("vary.feedback.loss = [0, 0.1]", name="numbers")
    assert report(folder, "--baseline", "0.10").traces(
        "Cell throughput: gain over feedback.loss = 0.1"
    )
    assert "Known: 0, 0.1" in cli("report", folder, "--baseline", "type1").refusal


def test_a_key_left_to_its_default_is_a_category(sweep_folder, report):
    page = report(sweep_folder(GRID.replace("[20, 0]", '[20, "none"]')))
    assert page.figures[1][1]["layout"]["xaxis"]["ticktext"] == ["20", "none"]


def test_an_unfinished_or_rewritten_table_is_refused(sweep_folder, cli):
    path = sweep_folder(GRID) / "results.parquet"
    pq.write_table(pq.read_table(path).replace_schema_metadata(), path)
    assert "another program rewrote it" in cli("report", path.parent).refusal
    path.unlink()
    assert "has not finished" in cli("report", path.parent).refusal
    (path.parent / "sweep.json").write_text('{"format": "fddsim-sweep", "version": 99}')
    assert "Upgrade fddsim" in cli("report", path.parent).refusal


def test_a_version_1_sweep_folder_still_opens_and_reports(report, tmp_path, cli):
    folder = shutil.copytree(GOLDEN / "sweep-v1", tmp_path / "sweep")
    with (folder / "results.csv").open(newline="") as file:
        mbps = [float(row["throughput_mbps"]) for row in csv.DictReader(file)]
    assert read_table(folder)[0]["throughput_mbps"].to_pylist() == mbps
    page = report(folder)
    means = [trace["x"][0] for trace in page.traces("Cell throughput")]
    assert means == pytest.approx([sum(mbps[:2]) / 2, sum(mbps[2:]) / 2], rel=1e-4)
    assert (folder / "study.toml").read_text() in page.text
    assert "fddsim sweep study.toml --out" in page.text
    assert cli("sweep", folder / "study.toml", "--out", folder, "--dry-run").code == 0


def test_a_version_2_sweep_folder_gives_the_table_that_it_stored(report, tmp_path):
    folder = shutil.copytree(GOLDEN / "sweep-v2", tmp_path / "sweep")
    with (folder / "comparison.csv").open(newline="") as file:
        ideal, type1 = csv.DictReader(file)
    page = report(folder)
    gains = [trace["x"][0] for trace in page.traces("Mean UPT: gain over Type I")]
    assert gains == pytest.approx([float(ideal["upt_mean_mbps_gain_percent"]), 0], rel=1e-4)
    lines = page.traces("Mean UPT against uplink bit rate")
    assert [(line["name"], line["text"]) for line in lines] == [
        ("perfect", ["Ideal, at once"]),
        ("type1", ["Type I"]),
    ]
    assert lines[1]["y"] == pytest.approx([float(type1["upt_mean_mbps"])], rel=1e-4)
    assert "50% utilisation" in page.text


def test_a_point_that_lost_one_of_three_runs_keeps_its_whole_interval(sweep_folder, report):
    outcomes = {1: {"throughput_mbps": 100.0}, 2: "it broke", 3: {"throughput_mbps": 102.0}}
    page = report(sweep_folder("seeds = 3", lambda values, seed: outcomes[seed]))
    assert page.traces("Cell throughput")[0]["error_x"]["array"] == pytest.approx([12.706], 1e-4)


def test_users_schemes_never_look_alike(sweep_folder, report, monkeypatch):
    monkeypatch.setattr(SCHEMES, "_registered", {})
    names = ["mine", "transformer", *(f"net{n}" for n in range(10))]
    for name in names:
        fddsim.register_functions(name, lambda h: h.real[:, 0] > 0, lambda bits: None)
    page = report(sweep_folder(f"vary.feedback.scheme = {names}"))
    for title in "Cell throughput", "Cell throughput against uplink bit rate":
        mine, transformer, *_ = traces = page.traces(title)
        assert len({trace["marker"]["color"] for trace in traces}) == len(names)
        assert mine["marker"]["symbol"] != transformer["marker"]["symbol"]
    assert len({Look(name).keywords(names)["color"] for name in names}) == len(names)


def test_another_baseline_is_marked_on_the_page_and_in_the_csv(sweep_folder, report, cli):
    folder = sweep_folder(GRID, doubled)
    marked = "gains are over swp-int5, and those in comparison.csv stay over type1"
    assert marked in cli("report", folder, "--baseline", "swp-int5").err
    assert marked in report(folder, "--baseline", "swp-int5").text
    assert "comparison.csv" not in report(folder, "--baseline", "type1").text
    with (folder / "comparison.csv").open(newline="") as file:
        assert {row["baseline"] for row in csv.DictReader(file)} == {"type1"}


def test_a_version_3_sweep_folder_gives_the_table_that_it_stored(report, tmp_path):
    folder = shutil.copytree(GOLDEN / "sweep-v3", tmp_path / "sweep")
    with (folder / "comparison.csv").open(newline="") as file:
        stored = list(csv.DictReader(file))
    for old, new in zip(stored, fddsim.compare(folder).table_rows(), strict=True):
        for name, text in old.items():
            assert text == str(new[name] or "") or float(text) == pytest.approx(new[name])
    assert stored[2]["upt_mean_mbps_equal_overhead_gain_percent_ci95"]
    page = report(folder)
    (line,) = page.traces("SGCS as reported against report size")
    assert line["y"] == pytest.approx(sorted(float(r["eigenvector_sgcs"]) for r in stored), 1e-4)
    for said in ("at the cap of 4 seeds", "files/s per sector", "found every UE"):
        assert said in page.text


def test_the_table_leads_with_ran1_s_sgcs_and_counts_its_files(sweep_folder):
    def figures(values, seed):
        sgcs = {"eigenvector_sgcs": 0.8, "sgcs": 0.6, "upt_mean_mbps": 9.0}
        return sgcs | {"files_arrived": 90, "upt_files": 50 + seed, "upt_unfinished_files": 2}

    comparison = fddsim.compare(sweep_folder('seeds = 2\nset.traffic.model = "ftp1"', figures))
    shown = dict(zip(comparison.headings, comparison.cells(()), strict=True))
    assert (shown["SGCS"], shown["Files"]) == ("0.800", "103")
    (row,) = comparison.table_rows()
    assert (row["sgcs"], row["upt_files_total"], row["upt_unfinished_files_total"]) == (0.6, 103, 4)


def test_each_kind_of_warning_is_given_once_and_its_rows_are_marked(sweep_folder, report):
    def figures(values, seed):
        few, growing = f"only {7 * seed} files.", f"the backlog grew to {1000 * seed:,}."
        said = {("type1", 0): few, ("swp-int5", 0): f"{few} | {growing}"}
        return {"warning": said.get(tuple(values.values()))}

    page = report(sweep_folder(GRID, figures))
    assert "seed = 1, and likewise in 5 more of the 12 runs: only 7 files." in page.text
    assert "seed = 1, and likewise in 2 more of the 12 runs: the backlog grew" in page.text
    assert (page.text.count("files."), page.text.count(r"type1 \*")) == (1, 1)


def test_a_key_may_take_both_numbers_and_words(sweep_folder, report):
    folder = sweep_folder('baseline = 0.25\nvary.link.overhead = ["signals", 0.25, 0]')
    assert read_table(folder)[0]["link.overhead"].to_pylist() == ["signals", "0.25", "0"]
    assert report(folder).traces("Cell throughput: gain over link.overhead = 0.25")
