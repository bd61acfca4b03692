"""How a sweep scales: two workers against one, and the overhead of each run.

Run `python benchmarks/sweep_scaling.py` on an idle machine with two cores or more. It takes under
five minutes. The figures are those of docs/guides/studies.md.
"""

import argparse
import tempfile
import time
from pathlib import Path

import fddsim

SEEDS = 8
LONG = """
seeds = {seeds}
set.slots = {slots}
vary.feedback.scheme = ["swp-int5", "ind-ext2"]
vary.link.snr_db = [0, 10, 20, 30]
"""
LONG_RUNS = 8 * SEEDS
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


def speed_up(folder: Path, seconds: float) -> None:
    """Time one study, sized to about `seconds` on one core, from the call to the table."""
    per_slot = seconds_in_a_loop(fddsim.load_scenario("default", {"slots": 500}), 2) / 500
    slots = max(round(seconds / LONG_RUNS / per_slot), 1)
    study = folder / "long.toml"
    study.write_text(LONG.format(seeds=SEEDS, slots=slots))
    walls, tables = [], []
    for workers in (1, 2):
        began = time.perf_counter()
        tables.append(fddsim.sweep(study, folder / f"long-{workers}", workers=workers))
        walls.append(time.perf_counter() - began)
    if not tables[0].equals(tables[1]):
        raise SystemExit("The tables of one worker and of two differ.")
    print(f"Study: {LONG_RUNS} runs of {slots} slots")
    print(f"One worker: {walls[0]:.1f} s")
    print(f"Two workers: {walls[1]:.1f} s")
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
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        overhead(Path(folder), max(arguments.runs, 2))
        speed_up(Path(folder), arguments.seconds)


if __name__ == "__main__":
    main()
