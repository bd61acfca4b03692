"""Fits the weights of sdp's prefix codes on the built-in channel generator.

    python tools/fit_sdp.py weights.json

Each round encodes fresh users with the codes so far, and sets the weights that make those
reports most likely. The shipped fddsim/schemes/sdp/codebook/weights.json is part of the
report format: a report written with one set of weights cannot be read with another.
"""

import argparse
import json
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from fddsim.channel.tr38901 import UrbanChannel
from fddsim.phy.eigenvectors import combine, directions
from fddsim.phy.panel import Panel
from fddsim.schemes.sdp.codebook.codes import BALANCES, BUCKETS, MOVES, PRECISIONS
from fddsim.schemes.sdp.codebook.points import LEVELS
from fddsim.schemes.sdp.codebook.report import SdpCodebook
from fddsim.schemes.sdp.encoder.search import SdpEncoder

SEED = 38901

ENVIRONMENTS = [
    # Array, subbands, and the generator's settings.
    ("8x2", 25, {"model": "uma", "condition": "nlos"}),
    ("8x2", 25, {"model": "uma", "condition": "nlos", "clusters": 8}),
    ("8x2", 32, {"model": "uma", "clusters": 12, "indoor": 0.5}),
    ("8x2", 13, {"model": "uma", "bandwidth_mhz": 9, "rx": 2}),
    ("8x2", 25, {"model": "umi", "condition": "nlos", "indoor": 0.5}),
    ("8x2", 19, {"model": "umi", "clusters": 6}),
    ("8x2", 25, {"model": "uma", "condition": "los", "indoor": 0.3}),
    ("4x4", 52, {"model": "umi", "frequency_ghz": 3.5, "bandwidth_mhz": 50}),
    ("8x2", 34, {"model": "uma", "frequency_ghz": 3.5, "bandwidth_mhz": 50, "element": "sector"}),
    ("16x4", 18, {"model": "uma", "element": "sector", "tilt_deg": 10}),
    ("16x1x1", 8, {"model": "uma", "clusters": 16}),
]

BUDGETS = [
    # Bits, wideband bits, and the share of the users.
    (56, None, 0.5),
    (110, None, 1.0),
    (200, None, 1.0),
    (330, None, 1.0),
    (700, None, 0.5),
    (1500, None, 0.1),
    (60, 80, 0.3),
    (160, 160, 0.3),
    (400, 350, 0.15),
]

STALE_SLOTS = 10
"""The age of the wideband report in the modular mode, at speeds of 3 and 30 km/h in turn."""

PRIOR_COUNT = 3.0
"""How many observations the smooth starting weight of a cell is worth."""


class Recorder(SdpCodebook):
    """A codebook that counts the values sent with each code."""

    def count(self, report):
        self.codes_used = {}
        for remembered in (self.coded_field, self.move_field, self.place_fields):
            remembered.cache_clear()
        for layout in self.layouts.values():
            layout.pack(report)
        return [(code, report[key]) for key, code in self.codes_used.items() if key in report]

    def _coded_field(self, name, atom, *code):
        field = super()._coded_field(name, atom, *code)
        self.codes_used[field.key] = code
        return field


def prior():
    """Smooth weights to start from, by row."""
    buckets, levels = np.arange(BUCKETS), np.arange(LEVELS)
    distances = np.where(buckets < 4, buckets, 2 ** (buckets / 2))
    rows = {"balance": np.ones(BALANCES)}
    for budget in range(6, 12):
        rows[f"precision {budget}"] = np.ones(PRECISIONS)
        rows[f"lead {budget}"] = 0.7 ** np.abs(levels - 2 * budget + 9)
    for age in range(1, 7):
        moves = np.arange(MOVES)
        rows[f"move {age}"] = np.where(moves & 4, 0.3, 1) * np.where(moves & 9 == 8, 0.1, 1)
        rows[f"parent {age}"] = 1 / (distances + 4)
    for kind, reach in (("near", 15), ("far", 150)):
        rows[f"delay {kind}"] = np.tile(1 / (1 + (distances / reach) ** 2), 2)
    for axis, scale in (("column", 1), ("row", 0.6)):
        for kind, reach in (("first", 100), ("same", 12), ("near", 15), ("far", 25)):
            rows[f"{axis} {kind}"] = 1 / (1 + (distances / reach / scale) ** 3)
    for trend in range(16):
        rows[f"level single {trend}"] = 0.35 ** np.abs(levels - max(trend / 2, 2))
        rows[f"level modular {trend}"] = 0.5 ** np.abs(levels - trend / 2)
    for balance in range(BALANCES):
        for level in range(1, 7):
            splits = np.arange(-level, level + 1)
            rows[f"split {balance} {level}"] = 0.55 ** np.abs(splits - min(1.5 * balance, level))
    return rows


def observe(weights, users, seed):
    """How often each value was sent, by the cells of its code."""
    seen = defaultdict(Counter)
    for (array, subbands, settings), own in zip(
        ENVIRONMENTS, seed.spawn(len(ENVIRONMENTS)), strict=True
    ):
        panel = Panel.parse(array)
        for (bits, wideband_bits, share), drop in zip(
            BUDGETS, own.spawn(len(BUDGETS)), strict=True
        ):
            source = UrbanChannel(
                panel=panel,
                users=max(round(users * share), 2),
                subbands=subbands,
                seed=drop,
                speed_kmh=30,
                **settings,
            )
            block = source.block(0, STALE_SLOTS + 1 if wideband_bits else 1)
            then, now = block[0], block[-1].copy()
            if wideband_bits:
                now[::2] = block[STALE_SLOTS // 10, ::2]
            then, now = (directions(combine(channel)[:, 0]) for channel in (then, now))
            codebook = Recorder(panel, subbands, bits, wideband_bits, weights)
            encoder = SdpEncoder(codebook)
            wideband = encoder.encode_wideband(then)
            uses = defaultdict(Counter)
            for first, second in zip(wideband, encoder.encode(now, wideband), strict=True):
                for code, value in codebook.count(first | second):
                    uses[code][value] += 1
            for code, counts in uses.items():
                seen[tuple(codebook.codes.cells(*code))].update(counts)
    return seen


def most_likely(seen, start):
    """The weights by row that best explain `seen`, drawn towards `start` where data are few.

    A value's probability is its cell's weight over the sum in its code, and codes share cells.
    Each pass is one minorise-maximise step for that model, under a gamma prior.
    """
    by_row = defaultdict(list)
    for cells, counts in seen.items():
        (row,) = {cell[0] for cell in cells if cell}
        size = len(start[row])
        offered = np.bincount([cell[1] for cell in cells if cell], minlength=size)
        taken = np.bincount([cells[value][1] for value in counts], list(counts.values()), size)
        by_row[row].append((offered, taken))
    rows = dict(start)
    for row, codes in by_row.items():
        offered, taken = (np.array(part) for part in zip(*codes, strict=True))
        for _ in range(50):
            exposure = taken.sum(axis=1) / (offered @ rows[row]) @ offered
            rows[row] = (taken.sum(axis=0) + PRIOR_COUNT) / (exposure + PRIOR_COUNT / start[row])
    return rows


def integers(rows):
    """Each row scaled to a largest weight of 4096. The floor keeps every word short enough."""
    return {
        name: np.maximum(np.rint(4096 * row / row.max()), 4).astype(int).tolist()
        for name, row in rows.items()
    }


def fit(users, rounds):
    """The weights after `rounds` rounds, the last of which takes four times the users."""
    weights = integers(prior())
    for index, seed in enumerate(np.random.SeedSequence(SEED).spawn(rounds), 1):
        seen = observe(weights, users * (4 if index == rounds else 1), seed)
        weights = integers(most_likely(seen, prior()))
        print(f"round {index}: {sum(counts.total() for counts in seen.values()):,} fields")
    return weights


def as_text(weights):
    """The data file, one row a line."""
    lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(row)}" for name, row in weights.items())
    return f'{{"format": "fddsim-sdp-weights", "version": 1, "weights": {{\n{lines}\n}}}}\n'


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path, help="a new file for the weights")
    parser.add_argument("--users", type=int, default=40, help="per environment and budget")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    if arguments.output.exists():
        parser.error(f"{arguments.output} exists. Give a new path.")
    arguments.output.write_text(as_text(fit(arguments.users, arguments.rounds)))
