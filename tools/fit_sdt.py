"""Check that `sdt`'s fitted constants are near their best: `python tools/fit_sdt.py [NAME ...]`.

This is one round of the coordinate search that chose them. Each constant is lowered and raised by
a factor of 1.4, with the others held, and the mean distortion is measured on traces from fddsim's
own generator. The script fails if any such step lowers it by more than 3%. It changes no file: the
constants of `motion` are part of the released format.

Kernels hold their constants as machine code, so each trial compiles in a process of its own. A
whole round takes about a quarter of an hour.
"""

import argparse
import importlib
import multiprocessing
import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import fddsim
from fddsim.offline.chains import Ends
from fddsim.phy.eigenvectors import combine
from fddsim.phy.vectors import chordal, power

FACTOR, TOLERANCE = 1.4, 0.03
SEED, USERS, SUBBANDS = 2024, 24, 13
PERIOD, REPORTS, SETTLING, AHEAD = 5, 70, 20, 6
"""In slots, reports, reports and slots. An estimate is used 4 to 8 slots after its report."""

CONSTANTS = {
    "codebook.motion": "DAMPING CURVATURE SLOPE_GAIN YOUNG_SLOPE_GAIN DOPPLER_MEMORY "
    "ACTIVITY_MEMORY POWER_MEMORY FLOOR NEW_ATOM FADED YOUNG",
    "codebook.estimate": "_WIDTH _FLOOR _REACH _ROUNDING _MISFIT _FAST",
    "encoder.alignment": "_RIDGE _WELL_FITTED _WORTH_TURNING _SLOW _JUMPED _FOLLOWING _OVERLAP",
    "encoder.corrections": "NEW_ATOM_WORTH _LASTING _CHEAPEST",
    "encoder.search": "_MOVE_WORTH _LUCK _FOUND",
}
SHARES = {"DAMPING": 256, "_FOLLOWING": 1, "_OVERLAP": 1}
"""These lie just below a whole, so it is their distance from it that is scaled."""

CASES = (
    # The scheme, the model, line of sight, km/h, and the share of the measurement that is noise.
    ("sdt:bits=64", "uma", "nlos", 3, 0.0),
    ("sdt:bits=64", "umi", "los", 10, 0.0),
    ("sdt:bits=140", "umi", "nlos", 3, 0.1),
    ("sdt:bits=140", "uma", "los", 20, 0.0),
    ("sdt:bits=276", "uma", "nlos", 30, 0.0),
    ("sdt:bits=276", "umi", "nlos", 40, 0.0),
    ("sdt:bits=110,rank=2", "dense-urban", "", 0, 0.0),
)


def trace(model, condition, speed):
    """The channels [report, user, ...] at each report, and `AHEAD` slots after it."""
    keys = {"slots": PERIOD * REPORTS + AHEAD, "warmup_slots": 0, "seed": SEED}
    if model == "dense-urban":
        keys |= {"network.sites": 1, "channel.users": USERS // 3, "carrier.points": 1}
    else:
        keys |= {"channel.model": model, "channel.condition": condition, "channel.drift": True}
        keys |= {"channel.speed_kmh": speed, "channel.indoor": 0, "channel.users": USERS}
        keys |= {"carrier.subbands": SUBBANDS}
    scenario = fddsim.load_scenario(model if model == "dense-urban" else "default", keys)
    slots = fddsim.generate_channels(scenario, time=True).swapaxes(0, 1)
    both = slots[: PERIOD * REPORTS : PERIOD], slots[AHEAD::PERIOD]
    if model != "dense-urban":
        return both
    shape = USERS, -1, SUBBANDS, slots.shape[-1]
    return tuple(np.array([combine(one.reshape(shape), 2) for one in part]) for part in both)


def distortions(name, noise, measured, later):
    """[user]: the mean distortion of the estimates in use, once the tracker has settled."""
    scheme, rng = fddsim.parse_scheme(name, subbands=SUBBANDS), np.random.default_rng(SEED)
    ends, users = Ends(scheme), range(measured.shape[1])
    moving, missed = scheme.codebook.with_intervals(np.array([AHEAD / PERIOD]), 1), []
    for slot, (channel, true) in enumerate(zip(measured, later, strict=True)):
        if noise:
            size = np.sqrt(noise / (1 - noise) * power(channel).mean(1) / (2 * channel.shape[2]))
            white = rng.normal(size=(*channel.shape, 2)).view(complex)[..., 0]
            channel = channel + size[:, None, None] * white
        payloads = ends.encode(users, slot, channel, np.full((len(users), 1), noise))
        estimates = moving.decode(ends.parse(users, slot, payloads))
        missed.append(chordal(true, estimates).reshape(len(users), -1).mean(axis=1))
    return np.mean(missed[SETTLING:], axis=0)


def module_of(name):
    (path,) = (path for path, names in CONSTANTS.items() if name in names.split())
    return importlib.import_module(f"fddsim.schemes.sdt.{path}")


def neighbours(name):
    """A constant's value, and the two that are tried in its place."""
    value, whole = getattr(module_of(name), name), SHARES.get(name)
    tried = [whole - (whole - value) / f if whole else value * f for f in (1 / FACTOR, FACTOR)]
    return value, [round(one) if isinstance(value, int) else float(f"{one:.3g}") for one in tried]


def trial(folder, changes, traces):
    """[case, user]: the distortions with `changes`, in a process that has compiled nothing yet."""
    os.environ["NUMBA_CACHE_DIR"] = folder
    modules = [importlib.import_module(f"fddsim.schemes.sdt.{path}") for path in CONSTANTS]
    for name, value in changes.items():
        for module in [module_of(name)] if name.startswith("_") else modules:
            if hasattr(module, name):
                setattr(module, name, value)
    cases = zip(CASES, traces, strict=True)
    return np.array([distortions(case[0], case[-1], *own) for case, own in cases])


def main():
    known = " ".join(CONSTANTS.values()).split()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(known)}")
    names = parser.parse_args().names or known
    if unknown := set(names) - set(known):
        parser.error(f"there is no constant {min(unknown)}. Choose from {', '.join(known)}.")
    traces, best = [trace(*case[1:4]) for case in CASES], 0.0
    pool = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        shipped, changed = (str(Path(folder) / name) for name in ("shipped", "changed"))
        before = pool.apply(trial, (shipped, {}, traces))
        print("Distortion of each case:", *before.mean(axis=1).round(3), flush=True)
        for name in names:
            value, tried = neighbours(name)
            row = f"{name:18}{value:>7}"
            for other in tried:
                shutil.copytree(shipped, changed, dirs_exist_ok=True)
                after = pool.apply(trial, (changed, {name: other}, traces))
                # Each case counts alike, whatever its level of distortion.
                shares = (after - before) / before.mean(axis=1, keepdims=True)
                error = 1.96 * np.sqrt(shares.var(axis=1, ddof=1).mean() / shares.size)
                row += f"  {other:>7}: {shares.mean():+6.1%} ± {error:.1%}"
                best = min(best, shares.mean())
            print(row, flush=True)
    print(f"The best step gains {abs(best):.1%}, and {TOLERANCE:.0%} is allowed.")
    return int(-best > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
