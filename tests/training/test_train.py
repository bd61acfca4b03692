import json
from pathlib import Path

import numpy as np
import pytest

from fddsim.base.errors import InputError, InputWarning
from fddsim.channel.files import wrap_channels
from fddsim.offline.training.train import train
from fddsim.phy.panel import Panel
from fddsim.schemes.modular.codebook.trained import TrainedCodebook, fingerprints
from fddsim.schemes.scheme import parse_scheme
from support import GOLDEN, gaussian, multipath


@pytest.fixture
def channels(cli):
    np.save("channels.npy", multipath(1, 100))
    return "channels.npy"


def test_a_trained_codebook_beats_a_random_one_on_unseen_users(cli, channels):
    outcome = cli("train", channels, "--bits", 5, "-o", "book.json", "--json")
    summary = outcome.json
    assert "warning" not in outcome.err
    assert (summary["training_users"], summary["held_out_users"]) == (80, 20)
    assert np.all(np.diff(summary["training_distortion"]) < 0)
    trained, tsodft, random = summary["held_out"]
    assert [s["codewords"] for s in (trained, tsodft, random)] == [32] * 3
    assert summary["training_distortion"][-1] < trained["distortion"] < 0.7 * random["distortion"]
    assert trained["projection_distortion"] < 0.5 * random["projection_distortion"]
    assert TrainedCodebook.load(Path("book.json")).checksum == summary["checksum"]


def test_evaluate_warns_of_training_users_only_and_agrees_on_the_others(cli, channels):
    score = cli("train", channels, "--bits", 5, "-o", "book.json", "--json").json["held_out"][0]
    scheme = ("--scheme", "swp-int5:codebook=book.json", "--json")
    assert "trained on at least 80 of" in cli("evaluate", channels, *scheme).err
    users, seen = np.load(channels), TrainedCodebook.load(Path("book.json")).users
    np.save("unseen.npy", users[[mark not in seen for mark in fingerprints(users)]])
    outcome = cli("evaluate", "unseen.npy", *scheme)
    assert "trained on" not in outcome.err
    assert outcome.json[0]["bits"] == 656 - 4 * 3
    assert outcome.json[0]["projection_distortion"] == pytest.approx(score["projection_distortion"])


def test_the_seed_decides_the_codebook_and_reports_refuse_another(cli, channels):
    for name, seed in ("a", 1), ("b", 1), ("c", 2):
        assert "held-out" in cli("train", channels, "--bits", 4, "-o", name, "--seed", seed).out
    assert Path("a").read_bytes() == Path("b").read_bytes()
    assert cli("encode", channels, "--scheme", "swp-int5:codebook=a", "-o", "r.jsonl").code == 0
    assert cli("decode", "r.jsonl", "-o", "b.npy", "--codebook", "b").code == 0
    assert "codebook" in cli("decode", "r.jsonl", "-o", "c.npy", "--codebook", "c").refusal


def test_a_scenario_trains_like_the_file_of_its_channels(cli):
    Path("cell.toml").write_text("[channel]\nusers = 40\n")
    assert cli("channels", "cell.toml", "-o", "cell.npy").code == 0
    sources = ["cell.npy"], ["cell.toml"], ["default", "--set", "channel.users=40"]
    flags = ("--bits", 3, "-o", "book.json", "--force", "--json")
    first, second, third = (cli("train", *source, *flags).json for source in sources)
    assert first == second
    assert third["training_users"] == 32


@pytest.mark.parametrize(("structure", "each", "length"), [("b+b-", 4, 8), ("full", 4, 16)])
def test_other_structures_and_panels(cli, structure, each, length):
    np.save("small.npy", multipath(2, 50, columns=4))
    flags = ("--bits", 4, "--array", "4x2", "--structure", structure, "--k", 4, "--json")
    assert cli("train", "small.npy", "-o", "book", *flags).json["training_vectors"] == 40 * each
    scheme = parse_scheme(f"owp-ext2:codebook=book,structure={structure}", "4x2")
    assert scheme.codebook.wideband.table.codewords().shape == (16, length)


def test_eight_users_train_with_a_warning(cli):
    np.save("few.npy", multipath(2, 8))
    outcome = cli("train", "few.npy", "--bits", 3, "-o", "book.json", "--json")
    assert [score["codebook"] for score in outcome.json["held_out"]] == ["trained", "random"]
    assert "24 training vectors are few for 8 codewords" in outcome.err
    assert "Use 25 users" in outcome.err


def test_repeated_and_silent_users_count_once_or_never():
    users = multipath(2, 10)
    channels = wrap_channels(np.concatenate([users, users, np.zeros_like(users)]), Panel())
    record = train(channels, 1).codebook.training
    assert (record["training_users"], record["held_out_users"]) == (8, 2)


def test_receive_antennas_and_time_steps_are_fingerprinted_as_evaluate_does():
    channels = gaussian(1, 10, 3, 2, 6, 32)
    codebook = train(wrap_channels(channels, Panel()), 1).codebook
    assert len(codebook.users & set(fingerprints(channels[:, 0]))) == 8


def test_too_few_directions_are_explained():
    one_direction = np.eye(32)[0] * gaussian(1, 100, 5, 1)
    with pytest.warns(InputWarning, match="3 of 4 codewords are nearest to no training vector"):
        train(wrap_channels(one_direction, Panel()), 2)
    with pytest.raises(InputError, match="2 or more different users"):
        train(wrap_channels(np.ones((9, 5, 32), complex), Panel()), 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("channels.npy --bits 9", "too little training data"),
        ("channels.npy --bits 0", "--bits from 1 to 16"),
        ("paper --bits 99", "--bits from 1 to 16"),
        ("channels.npy --bits 4 --k 0", "--k of 1 or more"),
        ("channels.npy --bits 4 --k 3", "even k"),
        ("channels.npy --bits 4 --seed -1", "--seed of 0 or more"),
        ("channels.npy --bits 4 --structure boob", "Did you mean 'b00b'"),
        ("channels.npy --bits 4 --set seed=2", "--set changes a scenario"),
        ("paper --bits 4 --array 4x2", "--set array.columns"),
        ("papre --bits 4", "neither a file nor a bundled scenario"),
        ("absent.npy --bits 4", "absent.npy"),
    ],
)
def test_mistakes_are_refused_and_write_nothing(cli, channels, arguments, message):
    assert message in cli("train", *arguments.split(), "-o", "book.json").refusal
    assert [path.name for path in Path().iterdir()] == [channels]


def test_nothing_is_overwritten_unasked(cli, channels):
    Path("book.json").write_text("mine")
    assert "--force" in cli("train", channels, "--bits", 2, "-o", "book.json").refusal
    assert "input file" in cli("train", channels, "--bits", 2, "-o", channels, "--force").refusal
    assert Path("book.json").read_text() == "mine"


def test_a_version_1_file_opens():
    codebook = TrainedCodebook.load(GOLDEN / "codebook-v1.json")
    assert (codebook.panel, codebook.table.shape, len(codebook.users)) == (Panel(), (16, 16), 51)
    assert codebook.table[0, 1] == pytest.approx(-0.09171034 - 0.21947373j, abs=1e-6)
    assert codebook.training["structure"] == "b00b"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"vectors": "AAAA" + d["vectors"][4:]}, "damaged"),
        (lambda d: {"vectors": d["vectors"][:-40]}, "damaged"),
        (lambda d: {"codewords": 8}, "damaged"),
        (lambda d: {"codewords": -1}, "damaged"),
        (lambda d: {"users": None}, "damaged"),
        (lambda d: {"version": 2}, "Upgrade"),
        (lambda d: {"format": "other"}, "fddsim train"),
    ],
)
def test_a_changed_file_is_refused(tmp_path, change, message):
    document = json.loads((GOLDEN / "codebook-v1.json").read_text())
    (tmp_path / "book.json").write_text(json.dumps(document | change(document)))
    with pytest.raises(InputError, match=message):
        TrainedCodebook.load(tmp_path / "book.json")
