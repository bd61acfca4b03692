"""Finding the arrival rate at which a baseline reaches each utilisation."""

import math
from dataclasses import replace

import pytest

import fddsim
from fddsim.sweeps import remote
from fddsim.sweeps.loads import search
from fddsim.sweeps.varied import RATE, TARGET

TARGETS = [0.2, 0.5, 0.7]
CURVES = {
    "one queue": lambda load: min(load, 1),
    "interference": lambda load: min(load / max(2 - load, 0.1), 1),
    "pairing": lambda load: 1 - math.exp(-load),
}


def solve(curve, targets=TARGETS):
    measured = {}
    while (step := search(targets, [1.0], measured.get))[1]:
        measured |= {rate: curve(rate) for rate in step[1]}
    return step[0], measured


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize(("scale", "most_runs"), [(0.25, 7), (0.5, 7), (0.003, 10), (30, 10)])
def test_each_target_is_reached_in_few_runs(name, scale, most_runs):
    rates, measured = solve(lambda rate: CURVES[name](scale * rate))
    assert [measured[rate] for rate in rates] == pytest.approx(TARGETS, abs=0.02)
    assert len(measured) <= most_runs


def test_a_target_that_is_added_keeps_the_earlier_rates():
    assert solve(CURVES["pairing"], TARGETS[:2])[0] == solve(CURVES["pairing"])[0][:2]


@pytest.mark.parametrize("curve", [lambda rate: 0, lambda rate: min(rate, 0.3), lambda rate: 1])
def test_a_target_out_of_reach_ends_the_search(curve):
    rates, measured = solve(curve, [0.7])
    assert len(rates) == 1
    assert len(measured) <= 8


STUDY = """seeds = {seeds}
baseline = "slow"
utilisations = [0.2, 0.5]
[set]
slots = 200
traffic = {{ model = "ftp", file_bytes = 10_000, files_per_second = 30 }}
[cases]
fast.link.snr_db = 20
slow.link.snr_db = 5
"""


@pytest.fixture
def ran(monkeypatch):
    """The SNR, rate and seed of each run, whose utilisation is that of one queue."""
    runs = []

    def run(scenario, **_):
        snr, rate = scenario.link.snr_db, scenario.traffic.files_per_second
        runs.append((snr, rate, scenario.seed))
        load = 1 - math.exp(-rate * scenario.seed / (40 * snr))
        figures = {"utilisation": load, "upt_mean_mbps": snr, "upt_p5_mbps": 1 + snr / 5}
        return replace(usual, **figures, files_arrived=1, upt_files=3)

    usual = fddsim.run(fddsim.Scenario(slots=1, feedback={"scheme": "perfect"}))
    monkeypatch.setattr(remote, "run", run)
    return runs


@pytest.mark.parametrize(("model", "owner"), [("ftp", "user"), ("ftp1", "sector")])
def test_a_real_baseline_reaches_its_utilisations(study, client, tmp_path, model, owner):
    text = STUDY.format(seeds=1).replace('"ftp"', f'"{model}"')
    text = text.replace("[cases]", "channel.users = 8\n[cases]") if model == "ftp1" else text
    table = fddsim.sweep(study(text), tmp_path / "out", client=client)
    assert f"files/s per {owner}" in str(fddsim.compare(table))
    rows = table.to_pylist()
    assert list(rows[0])[:6] == ["case", TARGET, RATE, "seed", "scheme", "upt_mean_mbps"]
    fast, slow = rows[:2], rows[2:]
    assert [row["utilisation"] for row in slow] == pytest.approx([0.2, 0.5], abs=0.02)
    for one, base in zip(fast, slow, strict=True):
        assert (one[RATE], one["files_arrived"]) == (base[RATE], base["files_arrived"])
        assert one["utilisation"] < base["utilisation"]


def test_trials_are_the_baseline_s_results_and_a_stopped_search_resumes(
    cli, study, client, ran, monkeypatch
):
    def stop(done, total):
        if done == 3:
            raise KeyboardInterrupt

    path = study(STUDY.format(seeds=2))
    whole = fddsim.sweep(path, "whole", client=client)
    assert len(ran) == len(set(ran)) <= 12
    assert sum(snr == 20 for snr, *_ in ran) == 4
    with pytest.raises(KeyboardInterrupt):
        fddsim.sweep(path, "out", client=client, progress=stop)
    assert fddsim.sweep(path, "out", client=client).equals(whole)
    ran.clear()
    monkeypatch.setenv("COLUMNS", "80")
    printed = cli("sweep", path, "--out", "out").out.splitlines()
    assert (ran, [line for line in printed if len(line) > 80]) == ([], [])
    lines = [" ".join(line.split()) for line in printed]
    assert lines[0] == "fast has the highest mean UPT at every setting: +300% over slow."
    block = lines.index(f"50% utilisation, {whole[RATE][-1].as_py():g} files/s per user")
    assert lines[block + 1].endswith("20.0 +300 ± 0 5.00 +150 ± 0 6")


def test_each_value_of_another_key_has_its_own_search(study, client, tmp_path, ran):
    text = STUDY.format(seeds=1).partition("[cases]")[0]
    text += "[vary]\nlink.snr_db = [5, 20]\n[cases]\nslow = {}\nother.feedback.delay = 1"
    rows = fddsim.sweep(study(text), tmp_path / "out", client=client).to_pylist()
    assert [row["utilisation"] for row in rows] == pytest.approx([0.2, 0.5] * 4, abs=0.02)


def test_a_missed_target_and_a_failed_trial_are_named(study, client, tmp_path, monkeypatch, ran):
    path, run = study(STUDY.format(seeds=1)), remote.run
    monkeypatch.setattr(remote, "run", lambda *_, **__: 1 / 0)
    with pytest.raises(fddsim.InputError, match=r"baseline \(case = slow\) failed .*ZeroDivision"):
        fddsim.sweep(path, tmp_path / "out", client=client)
    monkeypatch.setattr(remote, "run", lambda *a, **k: replace(run(*a, **k), utilisation=0.2))
    with pytest.warns(UserWarning, match="no nearer to a utilisation of 50% than 20.0%"):
        fddsim.sweep(path, tmp_path / "out", client=client)


def test_added_seeds_keep_the_rates_and_warn_if_the_load_has_moved(
    study, client, tmp_path, ran, monkeypatch
):
    def noisy(scenario, **options):
        summary = run(scenario, **options)
        return replace(summary, upt_mean_mbps=scenario.link.snr_db + scenario.seed % 2)

    run = remote.run
    monkeypatch.setattr(remote, "run", noisy)
    text = STUDY.format(seeds=3) + "[precision]\npoints = 1\nmax_seeds = 6\n"
    with pytest.warns(UserWarning, match="at the cap|over all 6 seeds") as said:
        table = fddsim.sweep(
            study(text + "at.target_utilisation = 0.5"), tmp_path / "o", client=client
        )
    rows = fddsim.compare(table).table_rows()
    assert [(row[TARGET], row["seeds"]) for row in rows] == [(0.2, 3)] * 2 + [(0.5, 6)] * 2
    assert len(set(table[RATE].to_pylist())) == 2
    assert f"utilisation is {rows[3]['utilisation']:.0%}, not 50%" in str(said[-1].message)


def test_the_two_ftp_models_cannot_share_a_rate(study, tmp_path):
    text = STUDY.format(seeds=1) + 'fast.traffic.model = "ftp1"'
    with pytest.raises(fddsim.InputError, match="a user's under ftp and a sector's under ftp1"):
        fddsim.sweep(study(text), tmp_path / "out")
