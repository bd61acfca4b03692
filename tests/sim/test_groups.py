"""Groups of UEs with their own reports, served together."""

import json
import shutil

import numpy as np
import pytest

import fddsim
from fddsim.phy.vectors import chordal
from fddsim.sim.groups import assign_groups
from runs import QUIET, SMALL, run
from support import GOLDEN

pytestmark = pytest.mark.filterwarnings(QUIET)
MIXED = {"channel.users": 8, "channel.ue_antennas": 2, "link.snr_db": 30} | {
    "groups.legacy": {"share": 0.25, "feedback": {"scheme": "type1", "subband_period": 10}},
    "groups.tracking.share": 0.5,
    "groups.tracking.feedback": {"scheme": "sdt", "max_rank": 2, "delay": 2},
}


def test_each_group_reports_in_its_own_way_and_has_its_own_figures():
    summary = run(MIXED, logs=True)
    users, reports = summary.logs.users.to_pandas(), summary.logs.reports.to_pandas()
    reports["group"] = users["group"][reports["ue"]].to_numpy()
    assert users["group"].value_counts().to_dict() == {"tracking": 4, "legacy": 2, "default": 2}
    assert reports.groupby("group")["slot"].nunique().tolist() == [12, 6, 12]
    legacy, tracking, others = summary.groups.values()
    assert (legacy.scheme, tracking.bits_per_report, others["scheme"]) == ("type1", 64, "swp-int5")
    assert (legacy.rank, others.rank, tracking.reported_rank > 1) == (1, 1, True)
    assert tracking.csi_age < others.csi_age < legacy.csi_age
    for name in "throughput_mbps", "uplink_kbps":
        assert sum(one[name] for one in summary.groups.values()) == pytest.approx(
            vars(summary)[name]
        )
    means = users.groupby("group")["throughput_mbps"].mean()
    assert legacy.mean_throughput_mbps == pytest.approx(means["legacy"])
    assert summary.table_rows()[0]["groups.legacy.users"] == 2


def test_a_group_that_differs_in_nothing_changes_nothing():
    keys = {"link.rate": "mcs", "feedback.loss": 0.2, "feedback.measurement_snr_db": 10}
    split = run(keys | {"groups.same.share": 0.5})
    assert split.user_throughput_mbps == run(keys).user_throughput_mbps


def test_a_group_has_its_own_losses_and_predictor():
    lossy = {"groups.a.share": 0.5, "groups.a.feedback.loss": 1}
    summary = run(lossy | {"groups.b.share": 0.5, "groups.b.feedback.predictor": "doppler"})
    assert list(summary.groups) == ["a", "b"]
    assert summary.groups["a"].throughput_mbps == 0 < summary.groups["b"].p5_throughput_mbps


def test_every_sector_has_about_the_shares():
    sector = np.random.default_rng(0).integers(7, size=200)
    group = assign_groups([0.1, 0.3, 0.6], sector)
    assert np.bincount(group).tolist() == [20, 60, 120]
    for own in (group[sector == n] for n in range(7)):
        assert np.bincount(own) == pytest.approx(len(own) * np.array([0.1, 0.3, 0.6]), abs=1.5)


def test_the_report_file_holds_every_group_s_scheme(tmp_path, cli):
    summary = run(MIXED | {"channel.speed_kmh": 0, "channel.ue_antennas": 2}, tmp_path / "run")
    path = tmp_path / "run" / "reports.jsonl"
    header = json.loads(path.read_text().partition("\n")[0])
    assert (header["version"], [len(group["ues"]) for group in header["groups"]]) == (2, [2, 4, 2])
    scenario = fddsim.load_scenario(tmp_path / "run" / "scenario.toml")
    truth, decoded = fddsim.generate_channels(scenario, eigenvectors=1), fddsim.decode(path)
    assert decoded.shape == (8, 2, 6, 32)
    assert chordal(truth, decoded[:, 0]).mean(axis=1).max() < 0.75
    assert fddsim.audit_reports(path)["messages"] == summary.reports_sent
    assert fddsim.run(scenario) == summary
    assert cli("report", "run").code == 0


def test_the_golden_report_file_of_version_2_opens():
    decoded = fddsim.decode(GOLDEN / "reports-v2" / "groups.jsonl")
    assert np.allclose(decoded, np.load(GOLDEN / "reports-v2" / "estimates.npz")["groups"])


def test_a_group_s_codebook_file_is_found_beside_its_scenario(tmp_path):
    shutil.copy(GOLDEN / "codebook-v1.json", tmp_path / "book.json")
    text = '[groups.a]\nshare = 0.5\nfeedback.scheme = "swp-pcb:codebook=book.json"\n'
    (tmp_path / "cell.toml").write_text(text)
    assert fddsim.load_scenario(tmp_path / "cell.toml").input_files() == [tmp_path / "book.json"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"groups.a.share": 0.7, "groups.b.share": 0.4}, "shares add up to 1.1"),
        ({"groups.a.share": 1.2}, "groups.a.share.*less than or equal to 1"),
        ({"groups.a.feedback.delay": 1}, "'groups.a.share' is missing"),
        ({"groups.a.share": 1, "groups.a.feedback.shceme": "x"}, "groups.a.*Did you mean 'scheme'"),
        ({"groups.a.share": 1, "groups.a.scheme": "type1"}, "'groups.a.feedback.scheme'"),
        ({"groups.a.share": 1, "groups.a.feedback.scheme": "typ1"}, "groups.a.*Did you mean"),
        ({"groups.a.share": 1, "groups.a.feedback.max_rank": 2}, "groups.a.*receive antenna"),
        ({"groups.a.share": 1, "groups.a.feedback.budget_bits": 900}, "share one budget"),
        ({"groups": {"a<b": {"share": 1}}}, "cannot name a group"),
    ],
)
def test_faulty_groups_are_refused(keys, words):
    with pytest.raises(fddsim.InputError, match=words):
        run(keys)


def test_a_group_too_small_for_one_ue_is_warned_of():
    with pytest.warns(UserWarning, match="the group 'few' .* none of the 6 UEs"):
        assert list(run({"groups.few.share": 0.01}).groups) == ["default"]


def test_a_sweep_varies_a_group_and_tabulates_its_figures(tmp_path):
    study = tmp_path / "study.toml"
    settings = "".join(f'"{key}" = {value}\n' for key, value in SMALL.items())
    study.write_text(
        f'seeds = 1\n[set]\n{settings}groups.old.feedback.scheme = "type1"\n'
        '[vary]\n"groups.old.share" = [0.5, 1.0]\n'
    )
    rows = fddsim.sweep(study, out=tmp_path / "out", workers=1).to_pydict()
    assert rows["groups.old.users"] == [3, 6]
    assert rows["groups.default.users"] == [3, None]
