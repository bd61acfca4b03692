"""How a sweep scales: two workers against one, and the overhead of each run.

Run `python benchmarks/sweep_scaling.py` on an idle machine with two cores or more. It takes under
five minutes. The study mixes cheap and costly schemes, with the costly one last, as that leaves a
worker idle longest. `--cold` gives each sweep an empty cache of kernels.
"""

import argparse
import json
import os
import tempfile
import time
from pathlib import Path
from statistics import fmean

import fddsim

SEEDS = 4
SCHEMES = ["type1", "swp-int5", "etype2", "sdp:bits=280"]
LONG = """
seeds = {seeds}
set.slots = {slots}
vary.feedback.scheme = {schemes}
vary.link.snr_db = [10, 20]
"""
LONG_RUNS = 2 * len(SCHEMES) * SEEDS
TINY = """
slots = 1
array = { columns = 2, rows = 1 }
carrier.subbands = 1
channel = { model = "rayleigh", users = 2 }
feedback = { scheme = "perfect", delay = 0 }
scheduler = { policy = "round-robin", max_users = 2 }
"""


def seconds_in_a_loop(scenario: fddsim.Scenario, runs: int) -> float:
    """The mean wall time of a run without a sweep, once imports and compilation are done."""
    fddsim.run(scenario)
    scenarios = [scenario.replace({"seed": seed}) for seed in range(runs)]
    began = time.perf_counter()
    for one in scenarios:
        fddsim.run(one)
    return (time.perf_counter() - began) / runs


def speed_up(folder: Path, seconds: float, cold: bool) -> None:
    """Time one study, sized to about `seconds` on one core, from the call to the table."""
    cells = [fddsim.load_scenario("default", {"slots": 200, "feedback.scheme": s}) for s in SCHEMES]
    per_slot = fmean(seconds_in_a_loop(cell, 1) for cell in cells) / 200
    slots = max(round(seconds / LONG_RUNS / per_slot), 1)
    study = folder / "long.toml"
    study.write_text(LONG.format(seeds=SEEDS, slots=slots, schemes=json.dumps(SCHEMES)))
    print(f"Study: {LONG_RUNS} runs of {slots} slots")
    walls, tables = [], []
    for workers in (1, 2):
        if cold:
            os.environ["NUMBA_CACHE_DIR"] = str(folder / f"cache-{workers}")
        began, own, out = time.perf_counter(), time.process_time(), folder / f"long-{workers}"
        tables.append(fddsim.sweep(study, out, workers=workers))
        walls.append(wall := time.perf_counter() - began)
        running = sum(json.loads(run.read_text())["seconds"] for run in out.glob("runs/*.json"))
        print(
            f"With {workers}: {wall:.1f} s. A worker spends {wall - running / workers:.1f} s "
            f"outside runs, and the sweep's own process takes {time.process_time() - own:.1f} s."
        )
    if not tables[0].equals(tables[1]):
        raise SystemExit("The tables of one worker and of two differ.")
    print(f"Speed-up: {walls[0] / walls[1]:.2f}")


def overhead(folder: Path, runs: int) -> None:
    """Time tiny runs on one worker, from the first result to the last."""
    (folder / "cell.toml").write_text(TINY)
    (folder / "tiny.toml").write_text(f'scenario = "cell.toml"\nseeds = {runs}')
    alone = seconds_in_a_loop(fddsim.load_scenario(folder / "cell.toml"), runs // 4 + 1)
    marks = {}

    def mark(done: int, total: int) -> None:
        marks[done] = time.perf_counter(), time.process_time()

    began = time.perf_counter()
    fddsim.sweep(folder / "tiny.toml", folder / "tiny", workers=1, progress=mark)
    wall, own = (
        (last - first) / (runs - 1) for first, last in zip(marks[1], marks[runs], strict=True)
    )
    print(f"Start-up, to the first result: {marks[1][0] - began:.1f} s")
    print(f"Each of {runs:,} tiny runs: {1e3 * wall:.1f} ms swept, {1e3 * alone:.1f} ms in a loop")
    print(f"Overhead per run on a worker: {1e3 * (wall - alone):.1f} ms")
    # This process is the client, the scheduler and the store: the part that no worker shares.
    print(f"Processor time per run in the sweep's own process: {1e3 * own:.1f} ms")
    print(f"Workers that it keeps busy, for each second that a run lasts: {1 / own:.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=130, help="the study's time on one core")
    parser.add_argument("--runs", type=int, default=2000, help="the number of tiny runs")
    parser.add_argument("--cold", action="store_true", help="let the workers compile their kernels")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        overhead(Path(folder), max(arguments.runs, 2))
        speed_up(Path(folder), arguments.seconds, arguments.cold)


if __name__ == "__main__":
    main()
