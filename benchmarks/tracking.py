"""Measure sdt and the recovery policies: `python benchmarks/tracking.py [TABLE ...]`.

The tables are cell, uplink, recovery, lock_on and cost. `trace FILE` runs a recorded trace.
A run is the default cell with `mcs`, 600 slots of which 200 warm up, with seed 1. The table of
recovery has three seeds.
"""

import sys
from typing import Any

import numpy as np
from speed import compare
from threadpoolctl import threadpool_limits

import fddsim
from fddsim.offline.chains import Ends
from fddsim.phy.vectors import chordal
from fddsim.schemes.codebook import read_estimates

SEEDS = (1, 2, 3)
CELL = {"slots": 600, "warmup_slots": 200, "link.rate": "mcs"}
IN_TURN = {"scheduler.policy": "round-robin"}
PREDICTED = {"feedback.predictor": "doppler"}
NOISY = {"feedback.measurement_snr_db": 10}
WIDEBAND_CQI = {"feedback.subband_cqi": False}


def row(scheme: str, keys: dict[str, Any], seeds: tuple[int, ...] = (1,)) -> None:
    """Print the means over the seeds."""
    scenario = fddsim.load_scenario("default", CELL | keys | {"feedback.scheme": scheme})
    runs = [fddsim.run(scenario.replace({"seed": seed})) for seed in seeds]
    rate, distortion, uplink = np.mean(
        [(run.throughput_mbps, run.distortion, run.uplink_kbps / run.users) for run in runs], axis=0
    )
    changes = ", ".join(f"{key.split('.')[-1]}={value}" for key, value in keys.items())
    figures = f"{rate:.0f} Mbit/s | distortion {distortion:.3f} | {uplink:.1f} kbit/s"
    print(f"| {scheme} | {changes} | {figures} |", flush=True)


def cell() -> None:
    """Against the other schemes: walking, with noise, and driving."""
    for scheme in ("sdt:bits=64", "sdp:bits=276"):
        row(scheme, IN_TURN)
    for scheme in ("sdt:bits=276", "sdp:bits=276", "etype2", "sdt:bits=64", "sdp:bits=64"):
        row(scheme, NOISY)
    row("etype2:combination=1", NOISY)
    for speed in (30, 60):
        outdoors = {"channel.drift": True, "channel.speed_kmh": speed, "channel.indoor": 0}
        row("sdt:bits=276", outdoors)
        row("sdp:bits=276", outdoors | PREDICTED)


def uplink() -> None:
    """What the CQI's bits buy, beside the payload's."""
    for bits, keys in ((64, {}), (64, WIDEBAND_CQI), (114, WIDEBAND_CQI), (24, WIDEBAND_CQI)):
        row(f"sdt:bits={bits}", keys)


def recovery() -> None:
    """Each way back in step."""
    lossy = {"feedback.loss": 0.1}
    request, ack = ({"feedback.recovery": way} for way in ("request", "ack"))
    for keys in (
        {},
        ack,
        lossy | request,
        lossy | ack,
        lossy,
        lossy | {"feedback.recovery": "stale"},
        lossy | request | {"feedback.request_loss": 0.3},
        lossy | ack | {"feedback.request_loss": 0.3},
        lossy | request | {"feedback.request_delay": 20},
        lossy | request | {"feedback.burst_slots": 50},
    ):
        row("sdt:bits=64", keys, SEEDS)


def walking(seed: int, slots: int, speed: float = 3) -> np.ndarray:
    """[user, report, subband, antenna]: drifting paths, every 5 ms."""
    keys = {"seed": seed, "slots": slots, "channel.drift": True, "channel.speed_kmh": speed}
    return fddsim.generate_channels(fddsim.load_scenario("default", keys), time=True)[:, ::5]


def lock_on() -> None:
    """The distortion after each report: from a fresh start, and once all paths have changed."""
    trace = np.concatenate([walking(1, 300), walking(2, 300)], axis=1)
    ues, counts = list(range(len(trace))), np.array([1, 2, 4, 8, 16, 32, 60])
    print("reports:", *counts)
    for bits in (24, 64, 276):
        scheme = fddsim.parse_scheme(f"sdt:bits={bits}")
        ends, missed = Ends(scheme), []
        for step in range(trace.shape[1]):
            reports = ends.parse(ues, step, ends.encode(ues, step, trace[:, step]))
            missed.append(chordal(trace[:, step], scheme.estimates(reports)).mean())
        for label, first in (("fresh", 0), ("changed", 60)):
            print(f"| {scheme} | {label} |", *np.round(missed, 3)[first + counts - 1], flush=True)


def cost() -> None:
    """A report there and back, with the UE's own estimate and the base station's five."""
    ues = list(range(8))
    for bits, speed in ((64, 3), (276, 3), (276, 30), (600, 30)):
        trace = walking(1, 150, speed)[ues]
        scheme = fddsim.parse_scheme(f"sdt:bits={bits}")
        moving = scheme.codebook.with_intervals(np.arange(4, 9) / 5, 1)

        def follow(scheme: Any = scheme, moving: Any = moving, trace: Any = trace) -> None:
            ends = Ends(scheme)
            for step in range(trace.shape[1]):
                reports = ends.parse(ues, step, ends.encode(ues, step, trace[:, step]))
                scheme.estimates(reports)
                read_estimates(moving, reports)

        compare(f"A report of {scheme} at {speed} km/h", (follow, trace.shape[0] * trace.shape[1]))


def recorded(path: str) -> None:
    """A trace [user, millisecond, subband, antenna] of the 8x2 panel, after 55 slots."""
    _, slots, subbands, _ = np.load(path, mmap_mode="r").shape
    keys = {"channel.model": "file", "channel.path": path, "carrier.subbands": subbands}
    keys |= {"channel.users": None, "slots": slots, "warmup_slots": 55}
    for policy in ({}, IN_TURN):
        for scheme, own in (
            ("sdt:bits=276", {}),
            ("sdp:bits=276", PREDICTED),
            ("sdp:bits=276", {}),
        ):
            row(scheme, keys | policy | own)


if __name__ == "__main__":
    with threadpool_limits(1):
        if sys.argv[1:2] == ["trace"]:
            recorded(sys.argv[2])
        for table in (cost, lock_on, recovery, cell, uplink):
            if table.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                table()
