"""Every command in a terminal of 80 columns: nothing spills over, and no word is split."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fddsim.base.text_tables import lay_out
from fddsim.cli.main import COMMANDS
from support import GOLDEN, multipath

SMALL = "--set slots=30 --set channel.users=4 --set carrier.subbands=2 --set channel.model=rayleigh"
SCHEMES = "swp-int5 type2 etype2:combination=6 type1:mode=1,pmi=wideband"
LINES = [
    f"run {SMALL} --set feedback.scheme=perfect --set link.rate=mcs --set traffic.model=ftp",
    f"evaluate h.npy --scheme {SCHEMES} --snr 0 10 20 30 40",
    f"audit {SCHEMES} sdp:bits=280",
    "audit etype2",
    f"audit {GOLDEN / 'reports-v1/type2.jsonl'}",
    "encode h.npy --scheme perfect -o r.jsonl",
    f"decode {GOLDEN / 'reports-v1/perfect.jsonl'} -o e.npy",
    f"channels {SMALL} -o c.npy",
    "inspect h.npy",
    "train h.npy --bits 2 -o book.json",
    "report old",
    "schemes",
    "schemes etype2",
]
SLOW = {"reproduce", "calibrate", "sweep"}
"""The tests that run these anyway hold them to 80 columns."""


@pytest.mark.parametrize("line", LINES, ids=lambda line: line[:20])
def test_a_command_fits_and_keeps_its_words_whole(cli, monkeypatch, line):
    def output(columns):
        Path(str(columns)).mkdir()
        with monkeypatch.context() as patch:
            patch.chdir(str(columns))
            patch.setenv("COLUMNS", str(columns))
            np.save("h.npy", multipath(1, 20, subbands=5))
            shutil.copytree(GOLDEN / "run-v1", "old")
            outcome = cli(*line.split())
        assert outcome.code == 0, outcome.err
        return outcome.out.replace(str(GOLDEN), "")

    narrow, wide = output(80), output(1000)
    assert [text for text in narrow.splitlines() if len(text) > 80] == []
    assert set(narrow.replace("─", "").split()) == set(wide.replace("─", "").split())


def test_redirected_output_is_that_of_80_columns(cli, monkeypatch):
    monkeypatch.delenv("COLUMNS", raising=False)
    redirected = cli("schemes").out
    monkeypatch.setenv("COLUMNS", "80")
    assert cli("schemes").out == redirected


def test_every_command_is_tried():
    assert {line.split()[0] for line in LINES} | SLOW == set(COMMANDS)


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_the_help_fits(cli, monkeypatch, command):
    monkeypatch.setenv("COLUMNS", "80")
    assert max(map(len, cli(*command.split(), "--help").out.splitlines())) <= 80


CELL = st.sampled_from(["7", "+12 ± 3", "swp-int5:m=6", "a cell of prose that has to be wrapped"])


@given(st.lists(st.lists(CELL, min_size=7, max_size=7), min_size=2, max_size=4))
def test_any_table_of_short_words_fits_and_loses_none(rows):
    lines = lay_out(rows[0], rows[1:], "", 60)
    assert max(map(len, lines)) <= 60
    assert set(" ".join(lines).replace("─", "").split()) == set(
        " ".join(map(" ".join, rows)).split()
    )


def test_a_long_scheme_breaks_between_its_options():
    name = "swp-int5:k=8,search=refined,structure=full,oversampling=16"
    assert lay_out([], [[name, 704]], "lr", 40) == [
        "swp-int5:k=8,search=refined,         704",
        "structure=full,oversampling=16",
    ]
