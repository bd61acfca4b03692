"""What a slot costs, in one cell and in networks: `python benchmarks/network.py [--json]`.

Every run writes its logs, and is timed once it is under way, so set-up and compilation are left
out. A machine's speed drifts, so the things compared take short turns, and their sums are divided.
Times are CPU time on one thread, but for the gain on all cores. It takes about two minutes.
"""

import argparse
import json
import resource
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from speed import steps
from threadpoolctl import threadpool_limits

import fddsim
from fddsim.base.threads import usable_cores
from fddsim.sim.logs import Logs
from fddsim.sweeps.plan import make_plan
from fddsim.sweeps.study_file import load_study

STUDY = Path(__file__).parents[1] / "scenarios" / "studies" / "ran1.toml"
PILOTS = {"pilots.estimator": "lmmse", "pilots.receiver": "dmrs", "link.overhead": "signals"}
NR_UPLINK = {"uplink.model": "nr"}
STEPS = 100
"""Of the yardstick, in each turn."""

Figures = dict[str, Any]


class Run:
    """A scenario with logs, taken through `settling` slots and ready for so many `timed` ones."""

    def __init__(
        self, stack: ExitStack, scenario: fddsim.Scenario, settling: int, timed: int, cores: int = 1
    ) -> None:
        keys = {"slots": settling + timed, "warmup_slots": 0}
        self._simulation = fddsim.Simulation(scenario.replace(keys), cores=cores)
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self._logs = Logs(self._simulation, stack, folder, keep=False, traced=[])
        self.cpu = self.wall = 0.0
        """The seconds that it has taken since it settled."""
        self.advance(settling)
        self.cpu = self.wall = 0.0

    def advance(self, slots: int) -> None:
        """Simulate and log the next `slots`."""
        with self._simulation.using_cores():
            cpu, wall = time.process_time(), time.perf_counter()
            for _ in range(slots):
                self._logs.add(self._simulation.step())
            self.cpu += time.process_time() - cpu
            self.wall += time.perf_counter() - wall


def take_turns(runs: list[Run], turns: int, slots: int) -> Figures:
    """Let `runs` and the yardstick take `turns`, and give what a slot of the first one costs."""
    yardstick = 0.0
    for turn in range(turns):
        for run in runs[::-1] if turn % 2 else runs:
            run.advance(slots)
        began = time.process_time()
        steps(STEPS)
        yardstick += time.process_time() - began
    slot = runs[0].cpu / (turns * slots)
    return {"ms": 1e3 * slot, "steps": slot / (yardstick / (turns * STEPS))}


def with_variants(scenario: fddsim.Scenario, settling: int, turns: int, slots: int) -> Figures:
    """A slot of `scenario`, and the same with all pilots and with NR's uplink."""
    with ExitStack() as stack:
        plain, pilots, uplink = runs = [
            Run(stack, scenario.replace(keys), settling, turns * slots)
            for keys in ({}, PILOTS, NR_UPLINK)
        ]
        return take_turns(runs, turns, slots) | {
            "pilots_ms": 1e3 * pilots.cpu / (turns * slots),
            "pilots_over_ideal": pilots.cpu / plain.cpu,
            "nr_ms": 1e3 * uplink.cpu / (turns * slots),
            "nr_over_pipe": uplink.cpu / plain.cpu,
        }


def imt2020() -> Figures:
    """It must come first, since the process's peak memory is taken as its own."""
    scenario, cores, turns, slots = fddsim.load_scenario("imt2020"), usable_cores(), 8, 5
    with ExitStack() as stack:
        many = Run(stack, scenario, 20, turns * slots, cores)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        one = Run(stack, scenario, 20, turns * slots)
        return take_turns([one, many], turns, slots) | {
            "cores": cores,
            "all_cores_ms": 1e3 * many.wall / (turns * slots),
            "gain_on_all_cores": one.wall / many.wall,
            "peak_gib": peak / 2 ** (30 if sys.platform == "darwin" else 20),
        }


def default_cell() -> Figures:
    """With link adaptation, as in speed.py."""
    return with_variants(fddsim.load_scenario("default", {"link.rate": "mcs"}), 200, 30, 100)


def dense_urban() -> Figures:
    """At 0.9 files a second."""
    scenario = fddsim.load_scenario("dense-urban", {"traffic.files_per_second": 0.9})
    return with_variants(scenario, 300, 20, 20)


def ran1() -> Figures:
    """The study's cases, each at the arrival rate of its first run."""
    scenarios, cases, turns, slots = {}, {}, 15, 20
    for run in make_plan(load_study(STUDY)).runs:
        scenarios.setdefault(run.combination.values["case"], run.combination.scenario)
    for name, scenario in scenarios.items():
        with ExitStack() as stack:
            cases[name] = take_turns([Run(stack, scenario, 300, turns * slots)], turns, slots)
    means = {key: statistics.mean(one[key] for one in cases.values()) for key in ("ms", "steps")}
    return means | {"files_per_second": scenario.traffic.files_per_second, "cases": cases}


BENCHMARKS: dict[str, Callable[[], Figures]] = {
    "imt2020": imt2020,
    "default": default_cell,
    "dense_urban": dense_urban,
    "ran1": ran1,
}


def describe(name: str, found: Figures) -> None:
    """Print one benchmark's figures."""
    print(f"{name:28}{found['ms']:8.2f} ms {found['steps']:7.2f} steps", flush=True)
    for label, time_key, ratio_key, meaning in (
        ("all pilots", "pilots_ms", "pilots_over_ideal", "times an ideal slot"),
        ("NR's uplink", "nr_ms", "nr_over_pipe", "times the pipe's"),
        (f"on {found.get('cores')} cores", "all_cores_ms", "gain_on_all_cores", "times as fast"),
    ):
        if time_key in found:
            print(f"  {label:26}{found[time_key]:8.2f} ms {found[ratio_key]:7.2f} {meaning}")
    if "peak_gib" in found:
        print(f"  {'peak memory':26}{found['peak_gib']:8.2f} GiB")
    for case, figures in found.get("cases", {}).items():
        describe(f"  {case}", figures)


def main() -> None:
    """Run the benchmarks that are named, or all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=list(BENCHMARKS))
    parser.add_argument("--json", action="store_true", help="print one JSON document")
    arguments, results = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for name in filter(arguments.only.__contains__, BENCHMARKS):
        results[name] = BENCHMARKS[name]()
        if not arguments.json:
            describe(name, results[name])
    if arguments.json:
        print(json.dumps(results, indent=1))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
