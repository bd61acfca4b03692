"""Eight small runs against their stored figures. tools/store_whole_runs.py defines them."""

import json
import runpy

import pytest

from support import GOLDEN, ROOT

STORED = json.loads((GOLDEN / "whole-runs.json").read_text())
figures = runpy.run_path(str(ROOT / "tools" / "store_whole_runs.py"))["figures"]


@pytest.mark.parametrize("case", STORED)
def test_a_run_gives_its_stored_figures(case):
    # Another processor rounds differently, which can tip a decision and so move later ones.
    assert figures(case) == pytest.approx(STORED[case], rel=0.03, abs=0.02)
