"""Stores the figures of eight small runs: `python tools/store_whole_runs.py FILE`.

tests/sim/test_whole_runs.py compares the simulator with tests/golden/whole-runs.json, so that a
change which should leave results alone is seen to do so. Store them again only together with a
change that is meant to move results, and raise the version with it.
"""

import json
import sys
import tempfile
from pathlib import Path

import numba
import numpy as np
from llvmlite import binding

import fddsim

SMALL = {"slots": 80, "carrier.subbands": 6, "channel.users": 6}
MCS = {"link.rate": "mcs"}
TWO_LAYERS = {"channel.ue_antennas": 2, "feedback.max_rank": 2}
CASES = {
    "cell": {},
    "network": MCS
    | TWO_LAYERS
    | {"network.sites": 1, "channel.users": 3, "link.snr_db": None, "array.element": "sector"}
    | {"feedback.scheme": "etype2", "carrier.points": 2, "scheduler.precoder": "rzf"},
    "lossy": MCS
    | {"feedback.loss": 0.2, "feedback.burst_slots": 5, "feedback.bit_error_rate": 1e-4}
    | {"feedback.recovery": "request"},
    "budget": MCS | TWO_LAYERS | {"feedback.scheme": "etype2", "feedback.budget_bits": 250},
    "ftp": MCS
    | {"traffic.model": "ftp", "traffic.file_bytes": 60_000, "traffic.files_per_second": 25}
    | {"feedback.idle_reports": False, "slots": 160},
    "sdt": {"feedback.scheme": "sdt", "feedback.loss": 0.1, "feedback.recovery": "request"},
    "prediction": {"feedback.scheme": "etype2-doppler:td_cqi=2", "feedback.subband_period": 10}
    | {"feedback.predictor": "doppler", "feedback.csi_rs_period": 5, "channel.speed_kmh": 30},
    "file": {"feedback.scheme": "type1", "scheduler.policy": "round-robin"}
    | {"channel.model": "file", "channel.axes": "user,time,subband,antenna"},
}
FIGURES = """throughput_mbps streams_per_subband sgcs csi_age rank bler feedback_bits reports_sent
    reports_used reports_lost wideband_requests omitted_bits upt_mean_mbps""".split()  # noqa: SIM905


def figures(case: str, seed: int = 1) -> dict[str, float]:
    """The figures of one of the CASES, with 0 for None."""
    keys = SMALL | CASES[case] | {"seed": seed}
    with tempfile.TemporaryDirectory() as folder:
        if case == "file":
            source = fddsim.load_scenario("default", SMALL | {"seed": seed})
            keys["channel.path"] = Path(folder, "trace.npy")
            np.save(keys["channel.path"], fddsim.generate_channels(source, time=True))
        summary = fddsim.run(fddsim.load_scenario("default", keys))
    return {name: getattr(summary, name) or 0 for name in FIGURES}


def arithmetic() -> str:
    """What decides how this installation rounds: its processor and its numerical libraries."""
    return f"{binding.get_host_cpu_name()}, numba {numba.__version__}, NumPy {np.__version__}"


if __name__ == "__main__":
    stored = {"arithmetic": arithmetic(), "cases": {case: figures(case) for case in CASES}}
    Path(sys.argv[1]).write_text(json.dumps(stored, indent=1) + "\n")
