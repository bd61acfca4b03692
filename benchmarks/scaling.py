"""How a run's time and memory grow with its size: `python benchmarks/scaling.py`.

Each case runs in a process of its own, after a short run that loads the compiled code. Time is
CPU time against the first case, and memory is the peak resident size.
"""

import multiprocessing
import resource
import tempfile
import time
from typing import Any

import fddsim

CASES: dict[str, dict[str, Any]] = {
    "1000 slots, 16 users, 25 subbands, 32 ports": {},
    "10,000 slots": {"slots": 10_000},
    "160 users": {"channel.users": 160},
    "250 subbands": {"carrier.subbands": 250},
    "128 ports": {"array.columns": 16, "array.rows": 4},
}


def measure(changes: dict[str, Any]) -> tuple[float, float]:
    """The CPU seconds of one run with logs, and the peak MiB of the process."""
    scenario = fddsim.load_scenario("default", {"link.rate": "mcs", **changes})
    with tempfile.TemporaryDirectory() as folder:
        fddsim.run(scenario.replace({"slots": 30}), out=folder)
        began = time.process_time()
        fddsim.run(scenario, out=folder, force=True)
        spent = time.process_time() - began
    return spent, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        pool.apply(measure, [{"slots": 30}])  # Compiles, if that is still to do.
        results = pool.map(measure, CASES.values(), chunksize=1)
    for label, (spent, memory) in zip(CASES, results, strict=True):
        print(f"{label:46} {spent / results[0][0]:5.1f} times the time {memory:6.0f} MiB")
