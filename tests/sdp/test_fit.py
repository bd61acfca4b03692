"""The script that fits the codes' weights."""

import json
import runpy
from collections import Counter

import numpy as np
import pytest

from fddsim.schemes.sdp.codebook.codes import shipped_weights
from support import ROOT

TOOL = runpy.run_path(str(ROOT / "tools" / "fit_sdp.py"))


def test_weights_that_codes_share_are_recovered():
    # Weights 4, 2 and 1 explain both codes exactly, though neither offers all three.
    seen = {
        (("row", 0), ("row", 1), None): Counter({0: 20_000, 1: 10_000}),
        (("row", 1), ("row", 2), ("row", 2)): Counter({0: 20_000, 1: 10_000, 2: 10_000}),
    }
    row = TOOL["most_likely"](seen, {"row": np.ones(3)})["row"]
    assert row / row[2] == pytest.approx([4, 2, 1], rel=0.01)


def test_a_round_gives_a_file_with_the_shipped_rows(monkeypatch):
    settings = TOOL["fit"].__globals__
    monkeypatch.setitem(settings, "ENVIRONMENTS", TOOL["ENVIRONMENTS"][1:2])
    monkeypatch.setitem(settings, "BUDGETS", [(200, None, 1), (60, 80, 1)])
    weights = json.loads(TOOL["as_text"](TOOL["fit"](users=2, rounds=1)))["weights"]
    shipped, start = shipped_weights()[0], TOOL["integers"](TOOL["prior"]())
    assert {name: len(row) for name, row in weights.items()} == {
        name: len(row) for name, row in shipped.items()
    }
    assert weights["delay far"] != start["delay far"]
    assert weights["lead 11"] == start["lead 11"]
