import numpy as np
import pytest

import fddsim
from fddsim.base.bundled import bundled_names
from fddsim.sweeps import estimate, plan
from fddsim.sweeps.plan import make_plan
from fddsim.sweeps.study_file import STUDIES, load_study
from support import ROOT, gaussian


def keys(path):
    return [run.key for run in make_plan(load_study(path)).runs]


@pytest.mark.parametrize(
    "spelling",
    [
        "[vary]\nlink.snr_db = [0, 10]",
        "[vary.link]\nsnr_db = [0.0, 10.0]",
        "vary = { link = { snr_db = [0, 10] } }",
    ],
)
def test_keys_may_be_quoted_dotted_or_nested(study, spelling):
    assert keys(study(spelling)) == keys(study('[vary]\n"link.snr_db" = [0, 10]'))


def test_a_count_of_seeds_starts_at_the_scenarios(study):
    assert load_study(study("seeds = 3\n[set]\nseed = 7")).seeds == [7, 8, 9]
    assert load_study(study("seeds = [9, 2]")).seeds == [9, 2]
    assert load_study(study('seeds = "2"')).seeds == [1, 2]
    assert load_study(study("")).seeds == [1]


def test_a_study_as_windows_saves_it(study, tmp_path):
    plain = study("seeds = 2\n[vary]\nlink.snr_db = [0, 10]")
    text = plain.read_text().replace('"cell.toml"', "'..\\cell.toml'").replace("\n", "\r\n")
    (tmp_path / "studies").mkdir()
    (tmp_path / "studies/saved.toml").write_bytes(text.encode("utf-16"))
    assert keys(tmp_path / "studies/saved.toml") == keys(plain)


def test_an_empty_file_is_not_a_study(cli, tmp_path):
    (tmp_path / "empty.toml").touch()
    assert "the study is empty" in cli("sweep", "empty.toml").refusal


def test_none_puts_a_key_back_to_its_default(study):
    text = '[set]\nslots = "none"\n[vary]\nfeedback.delay = [1, "None"]\nlink.snr_db = ["none"]'
    first, second = (run.combination for run in make_plan(load_study(study(text))).runs)
    assert first.values == {"feedback.delay": 1, "link.snr_db": None}
    assert second.values == {"feedback.delay": 4, "link.snr_db": None}
    assert second.scenario.slots == 1000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[vary]\nseed = [1, 2]", "Write seeds = 4"),
        ("[vary]\nslots = [1, 2]\nseeds = 4", "Move it above"),
        ("seeds = 0", "count from 1"),
        ("seeds = true", "count from 1"),
        ("seeds = [1, 1]", "twice"),
        ("seeds = [1, -1]", "greater than or equal to 0"),
        ("seeds = 1_000_000_000_000", "past the limit"),
        ("cases = 3", "each case is a section"),
        ("[cases]\nslots = 3", "each case is a section"),
        ("cases.a.seed = 3", "share their seeds"),
        ("cases.a = {}\ncases.b.slot = 3", "in the case 'b'"),
        ("cases.a.slots = 3\nvary.slots = [1]", 'both [cases."a"] and [vary]'),
        ('baseline = "c"\ncases = { a = {}, b.slots = 3 }', "unknown baseline"),
        ("utilisations = [20, 50]", "write utilisations = [0.2, 0.5]"),
        ("utilisations = [0.2]", "need files"),
        ("utilization = [0.2]", "Did you mean 'utilisations'"),
        ("[vary]\nutilisation = [0.2]", "above the first"),
        ("utilisations = [0.2]\nvary.traffic.files_per_second = [1]", "only a first guess"),
        ("slots = 4", "under [set]"),
        ("[very]", "Did you mean 'vary'"),
        ("vary = 3", "is a section"),
        ("[vary]\nlink.snr = [1]", "Did you mean 'link.snr_db'"),
        ("[vary]\nlink.snr_db = 10", "expected a list"),
        ("[vary]\nlink.snr_db = []", "expected a list"),
        ("[vary]\narray = [{ columns = 2 }]", "is a section"),
        ("[vary]\nlink.snr_db = [10, 10.0]", "List each value once"),
        ("[vary]\nlink.snr_db = [10, [1]]", "expected a valid number"),
        ('[vary]\nlink.snr_db = [1]\n"link.snr_db" = [2]', "twice"),
        ("[set]\nslots = 1\n[vary]\nslots = [2]", "both [set] and [vary]"),
        ('[vary]\nfeedback.scheme = ["perfect", "tpye1"]', "with feedback.scheme = tpye1"),
        ("[vary]\narray.columns = [4, 1]\nscheduler.max_users = [2, 3]", "zero-forcing 3 users"),
        ('[set]\nchannel.model = "uma"\n[vary]\nchannel.min_distance_m = [35, 1]', "= 1:"),
        ('[set]\nchannel.model = "file"\n[vary]\nchannel.path = ["no.npy"]', "there is no file"),
    ],
)
def test_a_mistake_is_refused_before_any_work(cli, study, tmp_path, text, message):
    assert message in cli("sweep", study(text), "--out", "out").refusal
    assert not (tmp_path / "out").exists()


def test_flags_that_cannot_work_are_refused(cli, study):
    assert "1 to 1024 workers" in cli("sweep", study(""), "--workers", 0).refusal
    assert "not both" in cli("sweep", study(""), "--workers", 1, "--scheduler", "x").refusal
    assert "Did you mean 'speed'" in cli("sweep", "sped").refusal


def test_a_folder_of_something_else_is_refused(cli, study, tmp_path):
    assert cli("run", study("").with_name("cell.toml"), "--out", "run").code == 0
    before = sorted((tmp_path / "run").iterdir())
    assert "something other than a sweep" in cli("sweep", study(""), "--out", "run").refusal
    assert "is a file" in cli("sweep", study(""), "--out", "cell.toml").refusal
    assert sorted((tmp_path / "run").iterdir()) == before


def test_the_key_follows_a_files_content_and_not_its_name(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path.parent)  # Paths are relative to the study.
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        np.save(tmp_path / f"{name}.npy", gaussian(seed, 3, 2, 4))
    path = study('set.channel.model = "file"\nvary.channel.path = ["a.npy", "b.npy", "c.npy"]')
    a, b, c = keys(path)
    assert a == b != c
    np.save(tmp_path / "b.npy", gaussian(2, 3, 2, 4))
    assert keys(path) == [a, c, c]


def test_the_key_follows_every_version(study, gate, monkeypatch):
    path = study('[set]\nscheduler.policy = "gated"')
    seen = keys(path)
    assert keys(path) == seen
    gate.release("1.1")
    seen += keys(path)
    with (gate.folder / "gated_policy.py").open("a") as source:
        source.write("EDITED = True\n")
    seen += keys(path)
    monkeypatch.setattr(plan, "__version__", "99.0")
    seen += keys(path)
    assert len(set(seen)) == 4


def test_channels_are_opened_once_for_each_set_up(study, monkeypatch):
    opened, prepare = [], plan.prepare
    monkeypatch.setattr(plan, "prepare", lambda s: opened.append(s) or prepare(s))
    keys(study("seeds = 3\n[vary]\nlink.snr_db = [0, 5, 9]\nchannel.speed_kmh = [3, 30]"))
    assert [scenario.channel.speed_kmh for scenario in opened] == [3, 30]


def test_a_dry_run_counts_and_estimates_and_writes_nothing(cli, study, tmp_path, monkeypatch):
    def timed(short, slots):
        return estimate._Sample(0.2 + 0.01 * slots, 1, 0)

    monkeypatch.setattr(estimate, "_timed", timed)
    path = study("seeds = 5\n[vary]\nslots = [100, 1000]")
    found = cli("sweep", path, "--dry-run", "--workers", 2, "--json").json
    expected = pytest.approx(5 * (1.2 + 10.2))
    assert found == {"runs": 10, "stored": 0, "new": 10, "cpu_seconds": expected, "workers": 2}
    assert "57 s on one core" in cli("sweep", path, "--dry-run").out
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize("traffic", ["full-buffer", "ftp", "ftp1"])
def test_a_dry_run_times_a_study_with_a_warm_up_in_silence(cli, study, traffic):
    keys = f'slots = 200\nwarmup_slots = 100\nfeedback.delay = 4\ntraffic.model = "{traffic}"'
    outcome = cli("sweep", study(f"[set]\n{keys}"), "--dry-run")
    assert "Time   about " in outcome.out
    assert outcome.err == ""


def test_a_bundled_name_of_the_other_kind_gets_its_command(cli):
    assert "fddsim run imt2020" in cli("sweep", "imt2020").refusal
    assert "fddsim sweep ran1" in cli("run", "ran1").refusal


@pytest.mark.parametrize("name", bundled_names(STUDIES))
def test_a_bundled_study_warms_up_holds_the_cqi_equal_and_is_named(cli, name, monkeypatch):
    def cqis(cell):
        scheme = fddsim.parse_scheme(cell.feedback.scheme, cell.array.panel, cell.carrier.subbands)
        return cell.feedback.cqi_subbands or scheme.codebook.cqi_format(True).groups

    monkeypatch.setattr(plan, "prepare", lambda scenario: None)
    cells = {run.combination.scenario for run in make_plan(load_study(name)).runs}
    least = 90 if name in ("uplink", "reciprocity") else 100  # As their results were measured.
    assert min(cell.warmup_slots for cell in cells) >= least
    assert len(set(map(cqis, cells))) == 1
    assert name in cli("sweep", "--help").out
    assert f"| `{name}` |" in (ROOT / "docs/guides/studies.md").read_text(encoding="utf-8")
