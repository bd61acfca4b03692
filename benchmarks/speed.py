"""fddsim's speed, as ratios measured side by side in one run: `python benchmarks/speed.py`.

Times are CPU time on one thread, with start-up and compilation apart. The unit is a step: plain
NumPy zero-forcing by `pinv`, plus SINR, for 4 users, 25 subbands and 32 ports. Each job alternates
with its yardstick, and the median ratio is printed. Sionna takes part if it is installed.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
from threadpoolctl import threadpool_limits

import fddsim
from fddsim.ue.prediction.predictor import predict

ROUNDS = 7
SLOTS = 1000
BATCH = 200
STEPS = 500
Job = tuple[Callable[[], object], int]
"""A call, and the units of work that it does."""

_CHANNEL = np.random.default_rng(0).standard_normal((25, 4, 64)).view(complex)


def steps(count: int = STEPS) -> None:
    """The yardstick."""
    for _ in range(count):
        beams = np.linalg.pinv(_CHANNEL)
        beams /= np.linalg.norm(beams, axis=1, keepdims=True)
        gains = np.abs(_CHANNEL @ beams) ** 2
        wanted = np.einsum("sii->si", gains)
        _ = wanted / (gains.sum(axis=2) - wanted + 0.04)


def seconds(job: Job) -> float:
    """The CPU time of one unit of the job."""
    began = time.process_time()
    job[0]()
    return (time.process_time() - began) / job[1]


def compare(label: str, job: Job, yardstick: Job = (steps, STEPS), unit: str = "steps") -> None:
    """Print the job's time, and its ratio to the yardstick's."""
    seconds(job), seconds(yardstick)
    pairs = [(seconds(job), seconds(yardstick)) for _ in range(ROUNDS)]
    ratio = statistics.median(ours / theirs for ours, theirs in pairs)
    milliseconds = 1e3 * statistics.median(ours for ours, _ in pairs)
    print(f"{label:48} {milliseconds:9.3f} ms {ratio:7.2f} {unit}", flush=True)


def slots() -> None:
    """The default cell with link adaptation and logs."""
    scenario = fddsim.load_scenario("default", {"slots": SLOTS, "link.rate": "mcs"})
    with tempfile.TemporaryDirectory() as folder:
        fddsim.run(scenario, out=folder)


def snapshot(users: int = 1000) -> np.ndarray:
    """A new drop and its channels."""
    return fddsim.generate_channels(fddsim.load_scenario("default", {"channel.users": users}))


def round_trip(name: str, channels: np.ndarray) -> Job:
    """Encode, pack, parse and decode a batch."""
    scheme = fddsim.parse_scheme(name)
    return lambda: scheme.decode(scheme.encode(channels)), len(channels)


def predictions(name: str) -> Job:
    """The default cell's users, each predicted for one report from a full history."""
    keys = {"slots": 76, "channel.speed_kmh": 30, "channel.drift": True}
    trace = fddsim.generate_channels(fddsim.load_scenario("default", keys), time=True)
    history = fddsim.History(trace[:, ::5, None], np.arange(0, 76, 5), np.zeros(len(trace)))
    return lambda: [predict(name, history, np.array([81, 80])) for _ in range(4)], 4 * len(trace)


def start_up(*arguments: str) -> None:
    """Print the wall time of a command."""
    times = []
    for _ in range(ROUNDS):
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "fddsim", *arguments], capture_output=True, check=True
        )
        times.append(time.perf_counter() - began)
    print(f"{'fddsim ' + ' '.join(arguments):48} {statistics.median(times):9.3f} s, wall time")


def against_sionna() -> None:
    """Sionna's time over ours, for a snapshot and for a slot."""
    import sionna_peer

    unit = "times fddsim's"
    compare("Sionna: 1000 UMa users", (sionna_peer.snapshot(1000), 1), (snapshot, 1), unit)
    for cells in (1, 256):
        slot = sionna_peer.slot_loop(cells=cells)
        job = (lambda slot=slot: [slot() for _ in range(20)], 20 * cells)
        compare(f"Sionna: a slot of one cell, {cells} in the batch", job, (slots, SLOTS), unit)


def main() -> None:
    """Print every figure."""
    compare("A step", (steps, STEPS))
    compare("A slot", (slots, SLOTS))
    compare("1000 UMa users", (snapshot, 1))
    channels = snapshot(BATCH)
    scalar = [f"{w}-{s}" for w in ("ind", "indpi", "owp", "swp") for s in ("ext2", "int5")]
    for name in [*scalar, "swp-pcb", "swp-int5:search=refined", "type1", "type2", "etype2", "sdp"]:
        compare(f"A report of {name}", round_trip(name, channels))
    for name in ("autoregressive", "doppler"):
        compare(f"A prediction by {name}", predictions(name))
    start_up("--help")
    start_up("audit", "swp-int5")
    if find_spec("sionna"):
        against_sionna()
    else:
        print("Sionna is absent. To compare with it: pip install '.[benchmark]'")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
