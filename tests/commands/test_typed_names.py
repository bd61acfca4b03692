"""Keys and paths as users type them."""

from pathlib import Path

import numpy as np
import pydantic
import pytest

import fddsim
from support import gaussian


@pytest.mark.parametrize(
    ("word", "key"),
    [("snr", "link.snr_db"), ("link.snr", "link.snr_db"), ("speed", "channel.speed_kmh")],
)
def test_a_word_of_a_key_suggests_the_key(cli, word, key):
    assert f"Did you mean '{key}'" in cli("run", "--set", f"{word}=10").refusal


@pytest.mark.parametrize("caught", [pydantic.ValidationError, fddsim.InputError, ValueError])
def test_the_constructor_of_a_scenario_suggests_a_key(caught):
    with pytest.raises(caught, match="Did you mean 'feedback.scheme'") as error:
        fddsim.Scenario(feedback={"shceme": "type1"}, slots=0)
    assert {(fault["type"], fault["loc"]) for fault in error.value.errors()} == {
        ("extra_forbidden", ("feedback", "shceme")),
        ("greater_than_equal", ("slots",)),
    }


@pytest.mark.parametrize(
    "command",
    [
        "run --set channel.model=file --set channel.path=~data/x.npy",
        "run --set feedback.scheme=swp-int5:codebook=~data/x.json",
        "run ~data/x.toml",
        "audit onnx:model=~data/x",
        "inspect ~data/x.npy",
        "sweep study.toml",
    ],
)
def test_a_tilde_before_an_unknown_user_is_an_ordinary_name(cli, command):
    Path("study.toml").write_text('scenario = "~data/x.toml"')
    assert "~data/x" in cli(*command.split()).refusal


def test_a_folder_whose_name_starts_with_a_tilde_is_read(cli):
    Path("~data").mkdir()
    np.save("~data/x.npy", gaussian(1, 2, 25, 32))
    scenario = fddsim.load_scenario(
        overrides={"channel.model": "file", "channel.path": "~data/x.npy"}
    )
    assert fddsim.generate_channels(scenario).shape == (2, 25, 32)


def test_a_tilde_is_the_home_folder_where_no_shell_expands_it(cli, monkeypatch, tmp_path):
    (home := tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(home))
    np.save(home / "h.npy", gaussian(1, 2, 3, 32))
    assert fddsim.load_channels("~/h.npy").shape == (2, 3, 32)
    fddsim.encode("~/h.npy", "perfect").save("~/r.jsonl")
    assert cli("decode", "~/r.jsonl", "--out=~/g.npy").code == 0
    assert np.array_equal(np.load(home / "g.npy"), fddsim.decode("~/r.jsonl"))
    assert not Path("~").exists()
