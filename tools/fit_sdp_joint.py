"""Fits the weights of the prefix codes of sdp's format 2 on the built-in channel generator.

    python tools/fit_sdp_joint.py joint_weights.json

The method is that of fit_sdp.py. The shipped fddsim/schemes/sdp/codebook/joint_weights.json is
part of the report format: a report written with one set of weights cannot be read with another.
"""

import argparse
import runpy
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

import fddsim
from fddsim.schemes.sdp.codebook.codes import MOVES, shipped_weights
from fddsim.schemes.sdp.codebook.joint import JointCodebook
from fddsim.schemes.sdp.codebook.points import LEVELS
from fddsim.schemes.sdp.encoder.search import SdpEncoder

SINGLE = runpy.run_path(str(Path(__file__).with_name("fit_sdp.py")))
FIRST_SEED = 38901

ENVIRONMENTS = [
    # A scenario, its changes, and the share of the users.
    ("dense-urban", {}, 2),
    ("dense-urban", {"channel.model": "umi", "array.electrical_tilt_deg": 8}, 1),
    ("dense-urban", {"carrier.frequency_ghz": 4, "network.spacing_m": 500}, 1),
    ("dense-urban", {"array.columns": 4, "array.rows": 4, "array.port_rows": 2}, 0.5),
    ("dense-urban", {"array.column_spacing": 2, "array.columns": 4}, 0.5),
    ("default", {"channel.ue_antennas": 4}, 1),
    ("default", {"channel.ue_antennas": 4, "channel.model": "umi", "array.column_spacing": 4}, 0.3),
]

BUDGETS = [
    # Rank, bits, and the share of the users.
    (1, 60, 0.7),
    (1, 120, 0.7),
    (1, 280, 0.5),
    (1, 700, 0.1),
    (2, 110, 1.0),
    (2, 220, 1.0),
    (2, 500, 0.4),
    (2, 1500, 0.04),
    (3, 280, 0.3),
    (4, 250, 0.3),
    (4, 600, 0.2),
]


class Recorder(JointCodebook, SINGLE["Recorder"]):
    """A codebook of format 2 that counts the values sent with each code."""


def eigenvectors(name, changes, users, seed):
    """[user, layer, subband, antenna] of a scenario, over each subband's points."""
    if name == "dense-urban":
        changes = changes | {"network.sites": 7, "channel.users": -(-users // 21)}
    else:
        changes = changes | {"channel.users": users}
    scenario = fddsim.load_scenario(name, changes | {"seed": seed})
    channel = fddsim.generate_channels(scenario)[:users, 0]
    subbands, ports = scenario.carrier.subbands, channel.shape[-1]
    rows = channel.reshape(len(channel), 4, subbands, -1).swapaxes(1, 2).astype(complex)
    rows = rows.reshape(len(channel), subbands, -1, ports)
    return np.linalg.svd(rows, full_matrices=False)[2][:, :, :4].swapaxes(1, 2)


def prior():
    """Weights to start from, by row: those of format 1, flattened where ports are far apart."""
    single = {name: np.array(row) / max(row) for name, row in shipped_weights()[0].items()}
    rows = {name: row for name, row in single.items() if not name.startswith(("level", "move"))}
    moves, levels = np.arange(MOVES), np.arange(LEVELS)
    for age in range(1, 7):
        narrow = single[f"move {age}"]
        wide = (narrow[moves & 11] + narrow[moves | 4]) * np.where(moves & 4, 1, 0.5)
        for spread in range(4):
            rows[f"move {age} spread {spread}"] = wide if spread & 2 else narrow
    for axis in ("column", "row"):
        for kind in ("first", "same", "near", "far"):
            rows[f"{axis} {kind} wide"] = np.ones_like(single[f"{axis} {kind}"])
    for budget in range(6, 12):
        rows[f"lead {budget}"] = single[f"lead {budget}"] + 0.02 * (levels < 7)
    for trend in range(16):
        strong = single[f"level single {trend}"]
        rows[f"level one first {trend}"] = strong
        for family in ("pair", "many"):
            any_level = np.maximum(strong, 0.6 * 0.7 ** np.abs(levels - trend / 2))
            any_level = np.where(levels > trend / 2, strong, any_level)
            rows[f"level {family} first {trend}"] = any_level
            rows[f"level {family} opening {trend}"] = 0.6 ** np.abs(levels - trend / 2)
            for place in ("last", "later")[: 1 + (family == "many")]:
                for top in range(-2, 2):
                    rows[f"level {family} {place} {top} {trend}"] = any_level
    return rows


def observe(weights, users, seed):
    """How often each value was sent, by the cells of its code."""
    seen = defaultdict(Counter)
    for index, (name, changes, part) in enumerate(ENVIRONMENTS):
        counts = [max(round(users * part * share), 1) for *_, share in BUDGETS]
        channel = eigenvectors(name, changes, sum(counts), seed + index)
        panel = fddsim.load_scenario(name, changes).array.panel
        groups = np.split(np.random.default_rng(seed).permutation(channel), np.cumsum(counts))
        for (rank, bits, _), group in zip(BUDGETS, groups, strict=False):
            codebook = Recorder(panel, channel.shape[2], bits, (rank, rank), weights)
            layers = group[:, :rank].reshape(len(group), *codebook.estimate_shape)
            uses = defaultdict(Counter)
            for report in SdpEncoder(codebook).encode(layers, [{}] * len(group)):
                for code, value in codebook.count(report):
                    uses[code][value] += 1
            for code, values in uses.items():
                seen[tuple(codebook.codes.cells(*code))].update(values)
    return seen


def fit(users, rounds):
    """The weights after `rounds` rounds, the last of which takes four times the users."""
    weights = SINGLE["integers"](prior())
    for index in range(1, rounds + 1):
        seen = observe(weights, users * (4 if index == rounds else 1), FIRST_SEED + 100 * index)
        weights = SINGLE["integers"](SINGLE["most_likely"](seen, prior()))
        print(f"round {index}: {sum(counts.total() for counts in seen.values()):,} fields")
    return weights


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path, help="a new file for the weights")
    parser.add_argument("--users", type=int, default=30, help="per environment and budget")
    parser.add_argument("--rounds", type=int, default=4)
    arguments = parser.parse_args()
    if arguments.output.exists():
        parser.error(f"{arguments.output} exists. Give a new path.")
    arguments.output.write_text(SINGLE["as_text"](fit(arguments.users, arguments.rounds)))
