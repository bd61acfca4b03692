import json
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest

from fddsim.channel.topology import Topology
from fddsim.reporting.page import run_logs
from fddsim.reporting.palette import scheme_colour
from support import GOLDEN

EARLIER = "<!DOCTYPE html><title>an earlier fddsim run</title>"


def test_the_plots_agree_with_the_summary_and_the_logs(run_folder, report, monkeypatch):
    monkeypatch.setattr(run_logs, "_ROWS_AT_ONCE", 100)  # Batches then end within a slot.
    changes = {"slots": 503, "carrier.slot_ms": 0.5, "feedback.loss": 0.3}
    folder, summary = run_folder(changes)
    page = report(folder)
    steps = page.traces("Cell throughput over time")[0]
    assert (len(steps["x"]), steps["x"][-1]) == (169, 251.5)
    mean = np.average(steps["y"][:-1], weights=np.diff(steps["x"]))
    assert mean == pytest.approx(summary.throughput_mbps, rel=1e-4)
    assert steps["line"]["color"] == scheme_colour("swp-int5")

    (users,) = page.traces("Distribution of user throughput")
    assert users["x"][1:] == pytest.approx(sorted(summary.user_throughput_mbps), rel=1e-4)
    (sinr,) = page.traces("Distribution of SINR")
    logged = pq.read_table(folder / "slots.parquet")["sinr_db"].drop_null().to_numpy()
    assert sinr["y"] == pytest.approx([np.mean(logged < x) for x in sinr["x"]], abs=1e-3)

    (shares,) = page.traces("Subbands held over the whole run")
    streams = np.sum(shares["z"], axis=0) / 100
    assert streams == pytest.approx([summary.streams_per_subband] * 10, abs=0.01)
    fates = {t["name"]: sum(t["y"]) for t in page.traces("Fates of reports over the whole run")}
    for fate in ("used", "lost", "rejected"):
        assert fates[fate] == getattr(summary, f"reports_{fate}")
    marks = {t["name"]: t["text"] for t in page.traces("Timeline of reports")}
    assert all(text.endswith("rejected (out of step)") for text in marks["subband, rejected"])


def test_the_map_of_service_shows_round_robin_after_the_warm_up(run_folder, report):
    folder, _ = run_folder({"channel.users": 8, "feedback.delay": 0, "slots": 4, "warmup_slots": 1})
    (cells,) = report(folder).traces("Who was served when")
    assert (cells["x0"], cells["z"]) == (1, [[0, 10, 0]] * 4 + [[10, 0, 10]] * 4)


def test_a_network_with_files_and_ranks_agrees_with_its_summary(run_folder, report):
    network = {"network.sites": 1, "channel.model": "uma", "channel.users": 3, "link.snr_db": None}
    network |= {"array.columns": 2, "array.rows": 1, "carrier.subbands": 2, "warmup_slots": 10}
    ranks = {"channel.ue_antennas": 2, "feedback.max_rank": 2, "feedback.scheme": "perfect"}
    files = {"traffic.model": "ftp", "traffic.files_per_second": 90, "traffic.file_bytes": 20_000}
    folder, summary = run_folder(network | ranks | files | {"scheduler.max_users": 1})
    page, users = report(folder), pq.read_table(folder / "users.parquet").to_pydict()
    assert (
        page.text.index("Mean UPT") < page.text.index("Utilisation") < page.text.index("Cell thr")
    )
    rated = [ue for ue, upt in enumerate(users["upt_mbps"]) if upt is not None]
    dots = page.traces("Sectors and users")[-1]
    for drawn, column in (dots["x"], "x_m"), (dots["marker"]["color"], "upt_mbps"):
        assert drawn == pytest.approx([users[column][ue] for ue in rated], rel=1e-4)
    (geometry,) = page.traces("Distribution of geometry SINR")
    assert geometry["x"][1:] == pytest.approx(sorted(users["geometry_db"]), rel=1e-4)
    (upt,) = page.traces("Distribution of user-perceived throughput")
    assert np.mean(upt["x"][1:]) == pytest.approx(summary.upt_mean_mbps, rel=1e-4)
    asked, sent = (np.dot(bars["x"], bars["y"]) for bars in page.traces("Ranks"))
    assert (asked, sent) == pytest.approx((summary.reported_rank, summary.rank), rel=1e-4)
    steps = page.traces("Cell throughput over time")[0]["y"]
    assert np.mean(steps[10:-1]) == pytest.approx(summary.throughput_mbps, rel=1e-4)
    rows = page.traces("Who was served when")[0]["y"]
    assert len({users["cell"][ue] for ue in rows}) == 1


def test_the_map_shows_the_poorest_users_idle_ones_and_empty_sectors(run_folder, report):
    network = {"network.sites": 7, "channel.model": "uma", "channel.users": 1, "link.snr_db": None}
    network |= {"array.columns": 2, "array.rows": 1, "carrier.subbands": 2}
    files = {"traffic.model": "ftp", "traffic.files_per_second": 30, "traffic.file_bytes": 9000}
    folder, _ = run_folder(network | files | {"feedback.scheme": "perfect"})
    page, users = report(folder), pq.read_table(folder / "users.parquet").to_pylist()
    *fans, idle, rings, _ = page.traces("Sectors and users")
    sites = np.array([(fan["x"][0], fan["y"][0]) for fan in fans])
    assert np.allclose(sites, np.repeat(Topology(7, sites[6, 1]).places_m, 3, axis=0), atol=0.1)
    empty = {cell for cell, fan in enumerate(fans) if fan["line"]["dash"] == "dot"}
    assert set() != empty == set(range(21)) - {user["cell"] for user in users}
    assert len(idle["x"]) == sum(user["upt_mbps"] is None for user in users) > 0
    ranked = sorted((u["upt_mbps"], u["ue"]) for u in users if u["upt_mbps"] is not None)
    assert rings["text"] == [str(ue) for _, ue in ranked[: len(rings["text"])]]
    assert f"{ranked[0][1]}{ranked[0][0]:.4g}" in page.text.partition("with the lowest")[2]


@pytest.mark.parametrize("scheme", ["swp-int5", "etype2", "type1"])
def test_the_payload_is_the_first_one_sent_bit_for_bit(run_folder, report, scheme):
    folder, _ = run_folder({"feedback.scheme": scheme, "slots": 6})
    report(folder)
    html = (folder / "report.html").read_text(encoding="utf-8").split("</main>")[0]
    drawn = "".join(part.split("</code>")[0] for part in html.split('"><code>')[1:])
    messages = map(json.loads, (folder / "reports.jsonl").read_text().splitlines()[1:])
    first = [m for m in messages if (m["ue"], m["slot"]) == (0, 0)]
    bits = [f"{int(m['hex'], 16):0{4 * len(m['hex'])}b}"[: m["bits"]] for m in first]
    assert drawn == "".join(bits)


def test_a_long_run_of_many_users_makes_a_small_page(run_folder, report):
    changes = {"slots": 1500, "channel.users": 100, "feedback.subband_period": 500}
    folder, _ = run_folder(changes | {"feedback.scheme": "perfect"})
    page = report(folder)
    assert "20,480 bits" in page.text
    assert "The first 64 of 100 users" in page.text
    assert (folder / "report.html").read_text(encoding="utf-8").index("</main>") < 100_000


def test_the_timeline_is_bounded_whichever_report_is_frequent(run_folder, report, monkeypatch):
    monkeypatch.setattr(run_logs, "_TIMELINE_REPORTS", 40)
    folder, _ = run_folder({"feedback.wideband_period": 1, "feedback.subband_period": 30})
    traces = report(folder).traces("Timeline of reports")
    assert sum(len(trace["x"]) for trace in traces) == 6 * 5 + 6  # Five whole slots of six users.


def test_a_payload_of_very_many_fields_is_cut_short(run_folder, report):
    folder, _ = run_folder({"slots": 1, "carrier.subbands": 100})
    assert "and 40 more fields" in report(folder).text  # Two for each subband, of which 160 show.


@pytest.mark.parametrize(
    "changes",
    [
        {"feedback.loss": 1},
        {"slots": 1},
        {"traffic.model": "ftp", "traffic.files_per_second": 0, "link.rate": "mcs"},
    ],
)
def test_a_run_that_delivers_nothing(run_folder, report, changes):
    folder, _ = run_folder(changes)
    page = report(folder)
    assert set(page.traces("Cell throughput over time")[0]["y"]) == {0}
    assert page.text.count("There is nothing to show.") == 3


def test_the_page_says_how_to_run_it_again(run_folder, report, cli):
    folder, summary = run_folder()
    page = report(folder)
    assert (folder / "scenario.toml").read_text() in page.text
    assert f"fddsim run {folder / 'scenario.toml'}" in page.text
    assert cli("run", folder / "scenario.toml", "--json").json["sum_se"] == summary.sum_se


def test_a_scheme_that_is_no_longer_installed_costs_only_the_payload(run_folder, report):
    folder, _ = run_folder()
    payloads = folder / "reports.jsonl"
    payloads.write_text(payloads.read_text().replace("swp-int5", "gone"))
    page = report(folder)
    assert "unknown scheme 'gone'" in page.text
    assert len(page.figures) == 7


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("slots.parquet", lambda old: old[:-20], "damaged or cut"),
        ("reports.parquet", lambda old: b"", "damaged or cut"),
        ("summary.json", lambda old: old.replace(b'"users"', b'"others"'), "Was one edited?"),
        ("summary.json", lambda old: old.replace(b'"version": 3', b'"version": 9'), "Upgrade"),
        ("scenario.toml", lambda old: old.replace(b"slots = 30", b"slots = 31"), "Was one edited?"),
    ],
)
def test_a_damaged_folder_is_refused_and_keeps_its_page(run_folder, cli, name, change, message):
    folder, _ = run_folder()
    (folder / name).write_bytes(change((folder / name).read_bytes()))
    (folder / "report.html").write_text(EARLIER)
    assert message in cli("report", folder).refusal
    assert (folder / "report.html").read_text() == EARLIER


def test_what_is_not_a_run_or_a_sweep_is_refused(run_folder, cli, tmp_path):
    assert "there is no folder" in cli("report", "absent").refusal
    assert "holds neither" in cli("report", tmp_path).refusal
    assert "is one run" in cli("report", run_folder()[0], "--baseline", "type1").refusal


def test_a_version_1_run_folder_still_reports(report, tmp_path):
    folder = shutil.copytree(GOLDEN / "run-v1", tmp_path / "run")
    (folder / "report.html").write_text(EARLIER)
    page = report(folder)
    level = page.traces("Cell throughput over time")[1]["y"][0]
    summary = json.loads((folder / "summary.json").read_text())
    assert level == pytest.approx(summary["throughput_mbps"], rel=1e-4)
    assert (len(page.figures), page.count("payload") > 0) == (7, True)
