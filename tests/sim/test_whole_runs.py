"""Eight small runs against their stored figures. tools/store_whole_runs.py defines them."""

import json
import runpy

import pytest

from support import GOLDEN, ROOT

STORED = json.loads((GOLDEN / "whole-runs.json").read_text())
TOOL = runpy.run_path(str(ROOT / "tools" / "store_whole_runs.py"))


@pytest.mark.parametrize("case", STORED["cases"])
def test_a_run_gives_its_stored_figures(case):
    # Other rounding can tip one decision, and the run then differs as if by a small change of seed.
    alike = TOOL["arithmetic"]() == STORED["arithmetic"]
    bounds = {"rel": 0.01, "abs": 0.005} if alike else {"rel": 0.15, "abs": 0.06}
    assert TOOL["figures"](case) == pytest.approx(STORED["cases"][case], **bounds)
