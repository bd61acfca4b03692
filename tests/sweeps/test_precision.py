"""Adding seeds until the gains are precise enough."""

from dataclasses import replace

import numpy as np
import pytest

import fddsim
from fddsim.base.errors import InputWarning
from fddsim.offline import intervals
from fddsim.sweeps import precision, remote

STUDIES = 4000
LEAST_COVERAGE = 0.94
"""95%, less three standard errors of a share of STUDIES."""
STUDY = """seeds = 3
[vary]
feedback.delay = [0, 1, 2]
link.snr_db = [0, 10]
[precision]
points = {points}
max_seeds = {cap}
"""


def coverage(spread, points):
    """Of a gain of 20%, where drops differ by 30% and a scheme's own luck has that `spread`."""
    rng, covered = np.random.default_rng(1), 0
    for _ in range(STUDIES):
        drop = rng.lognormal(0, 0.3, 60)
        base, ours = drop * rng.lognormal(0, spread, (2, 60)) * [[1], [1.2]]
        seeds, wanted = 0, 4
        while wanted > seeds:
            seeds = wanted
            gain = intervals.mean(intervals.gain(ours[:seeds], base[:seeds]))
            half_width = (gain.high - gain.value) * precision.widening(seeds)
            wanted = precision.next_count(seeds, half_width, points, 60)
        covered += abs(gain.value - 20) <= half_width
    return covered / STUDIES


@pytest.mark.parametrize("spread", [0.02, 0.05, 0.1])
def test_the_intervals_cover_95_percent_although_the_results_decide_when_to_stop(spread):
    assert coverage(spread, points=4) >= LEAST_COVERAGE


def test_students_own_intervals_would_not(monkeypatch):
    monkeypatch.setattr(precision, "WIDENING", 0)
    monkeypatch.setattr(precision, "reach", precision.reach.__wrapped__)
    assert coverage(0.05, points=4) < LEAST_COVERAGE


@pytest.fixture
def ran(monkeypatch):
    """The delay, SNR and seed of each run. Only a delay of 2 at 10 dB has an uncertain gain."""
    runs = []

    def run(scenario, **_):
        runs.append(one := (scenario.feedback.delay, scenario.link.snr_db, scenario.seed))
        luck = 5 * (-1) ** scenario.seed if one[:2] == (2, 10) else 0
        return replace(usual, throughput_mbps=100.0 + 10 * one[0] + luck)

    usual = fddsim.run(fddsim.Scenario(slots=1, feedback={"scheme": "perfect", "delay": 0}))
    monkeypatch.setattr(remote, "run", run)
    return runs


def test_seeds_are_added_until_the_widest_interval_is_narrow_enough(study, client, tmp_path, ran):
    path = study(STUDY.format(points=5, cap=40))
    comparison = fddsim.compare(table := fddsim.sweep(path, tmp_path / "out", client=client))
    rows = comparison.table_rows()
    (seeds,) = {row["seeds"] for row in rows}
    assert table["seed"].to_pylist() == [*range(1, seeds + 1)] * 6
    # With 10 seeds the interval is 2.262 x 5.27 / sqrt(10) x 1.3 = 4.9, and with 9 it is 5.4.
    assert (seeds, len(ran)) == (10, 60)
    assert rows[-1]["throughput_mbps_gain_percent_ci95"] == pytest.approx(4.901, abs=0.002)
    assert "reached the precision of ±5 points with 10 seeds" in comparison.note


def test_a_sweep_that_meets_its_cap_says_so_and_goes_on_under_a_higher_one(cli, study, client, ran):
    arguments = "--out", "out", "--scheduler", client.scheduler.address, "--json"
    capped = cli("sweep", study(STUDY.format(points=5, cap=7)), *arguments)
    assert (capped.json["runs"], capped.json["new"]) == (42, 42)
    assert "warning: the gains in cell throughput missed the precision of ±5" in capped.err
    assert "at the cap of 7 seeds" in fddsim.compare("out").note
    further = cli("sweep", study(STUDY.format(points=5, cap=40)), *arguments)
    assert (further.json["stored"], len(ran), "warning" in further.err) == (42, 60, False)


def test_a_stopped_sweep_resumes_to_the_same_table(study, client, tmp_path, ran):
    def stop(done, total):
        if done == 25:
            raise KeyboardInterrupt

    path = study(STUDY.format(points=5, cap=40))
    whole = fddsim.sweep(path, tmp_path / "whole", client=client)
    with pytest.raises(KeyboardInterrupt):
        fddsim.sweep(path, tmp_path / "out", client=client, progress=stop)
    assert fddsim.sweep(path, tmp_path / "out", client=client).equals(whole)
    ran.clear()
    assert fddsim.sweep(path, tmp_path / "out", client=client).equals(whole)
    assert (ran, fddsim.dry_run(path, tmp_path / "out").cpu_seconds) == ([], 0)


@pytest.mark.parametrize(
    ("at", "seeds"),
    [
        ("link.snr_db = 10", [3] * 3 + [10] * 3),
        ("link.snr_db = [0]", [3] * 6),
        ('"feedback.delay" = 1', [3] * 6),
    ],
)
def test_only_the_gains_at_the_named_values_are_judged(study, client, tmp_path, ran, at, seeds):
    path = study(STUDY.format(points=5, cap=40) + f"at = {{ {at} }}")
    rows = fddsim.compare(fddsim.sweep(path, tmp_path / "out", client=client)).table_rows()
    assert [row["seeds"] for row in rows] == seeds


def test_no_seeds_are_added_while_runs_fail(study, client, tmp_path, ran, monkeypatch):
    run = remote.run
    monkeypatch.setattr(remote, "run", lambda s, **_: run(s) if s.feedback.delay != 1 else 1 / 0)
    path = study(STUDY.format(points=5, cap=40))
    with (
        pytest.warns(UserWarning, match="6 of the runs failed"),
        pytest.warns(InputWarning, match="none are added while runs fail"),
    ):
        assert len(fddsim.sweep(path, tmp_path / "out", client=client)) == 18


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds = 3", "seeds = 2", "starts from 3 seeds"),
        ("max_seeds = 9", "max_seeds = 2", "max_seeds is below"),
        ("max_seeds = 9", "", "'max_seeds' is missing"),
        ("max_seeds = 9", "max_seeds = 1_000_000", "past the limit"),
        ("points = 5", "points = 0", "expected greater than 0"),
        ("points = 5", "point = 5", "Did you mean 'points'"),
        ("points = 5", 'points = 5\nfigures = "upt_mean"', "Did you mean 'upt_mean_mbps'"),
        ("points = 5", "points = 5\nat.link.snr_db = 7", "unknown value of link.snr_db '7'"),
        ("points = 5", "points = 5\nat.slots = 7", "unknown varied key 'slots'"),
        ("feedback.delay = [0, 1, 2]\nlink.snr_db = [0, 10]", "", "compares nothing"),
    ],
)
def test_a_precision_that_cannot_work_is_refused(cli, study, old, new, message):
    path = study(STUDY.format(points=5, cap=9).replace(old, new))
    assert message in cli("sweep", path).refusal
