"""The notebooks in examples/, at a small size, and the citation file."""

import json
import os
import re
import subprocess
import sys

import pytest

import fddsim
from support import ROOT


def run_notebook(name, parameters, check, folder):
    """Run the code cells as one script, with `parameters` after the cell that has that tag."""
    cells = json.loads((ROOT / "examples" / name).read_text("utf-8"))["cells"]
    script = []
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        assert not cell["outputs"], "stored outputs would go stale; clear them"
        script += ["".join(cell["source"])]
        script += [parameters] * ("parameters" in cell["metadata"].get("tags", []))
    (folder / "notebook.py").write_text("\n".join([*script, check]), "utf-8")
    environment = os.environ | {"MPLBACKEND": "agg"}
    done = subprocess.run(
        [sys.executable, "notebook.py"], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(done.stdout.splitlines()[-1])


def test_the_scheme_notebook_ends_with_gains_and_their_intervals(tmp_path):
    small = "SLOTS, BINS, POINTS, MAX_SEEDS = 16, [8, 16], 100, 4"
    check = "import json; print(json.dumps(comparison.table_rows()[-2:]))"
    few, more = run_notebook("scheme-to-gains.ipynb", small, check, tmp_path)
    assert (few["bits_per_report"], more["bits_per_report"]) == (8 * 14, 16 * 14)
    assert 0.3 < few["eigenvector_sgcs"] < more["eigenvector_sgcs"]
    assert more["throughput_mbps_equal_overhead_gain_percent_ci95"] > 0
    assert (tmp_path / "runs/bins/report.html").exists()


def test_the_poor_ue_notebook_traces_the_ue_that_it_found(tmp_path):
    pytest.importorskip("pandas")
    check = """import json
traced = trace["bits"].sum() / len(trace) / 1e3
print(json.dumps([traced, outcome.iloc[0, 0], users["throughput_mbps"].min(), shares.sum()]))"""
    *mbps, shares = run_notebook("poor-ue.ipynb", "SITES, SLOTS = 1, 45", check, tmp_path)
    assert mbps == pytest.approx([mbps[0]] * 3)
    assert (mbps[0] > 0, shares) == (True, pytest.approx(1))


def test_the_citation_names_this_version():
    text = (ROOT / "CITATION.cff").read_text("utf-8")
    assert re.findall(r"^version: (.*)", text, re.MULTILINE) == [fddsim.__version__]
