"""Fits the weights of sdp's prefix codes on the built-in channel generator."""

import json
from pathlib import Path

import numpy as np

from fddsim.codebooks.sdp.codes import BALANCES, MOVES, PRECISIONS
from fddsim.codebooks.sdp.points import LEVELS

WEIGHTS = Path(__file__).resolve().parents[1] / "fddsim/codebooks/sdp/weights.json"


def prior():
    """Smooth weights to start from, by row."""
    buckets, levels = np.arange(22), np.arange(LEVELS)
    distances = np.where(buckets < 4, buckets, 2 ** (buckets / 2))
    rows = {"balance": np.ones(BALANCES)}
    for budget in range(6, 12):
        rows[f"precision {budget}"] = np.ones(PRECISIONS)
        rows[f"lead {budget}"] = 0.6 ** np.abs(levels - budget + 2)
    for age in range(1, 7):
        moves = np.arange(MOVES)
        rows[f"move {age}"] = np.where(moves & 4, 0.3, 1) * np.where(moves & 9 == 8, 0.1, 1)
        rows[f"parent {age}"] = 1 / (distances + 4)
    for kind, reach in (("near", 15), ("far", 150)):
        for side in ("", " back"):
            rows[f"delay {kind}{side}"] = 1 / (1 + (distances / reach) ** 2)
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


def integers(rows):
    """Each row scaled to a largest weight of 4096, with none below 4."""
    return {
        name: np.maximum(np.rint(4096 * row / row.max()), 4).astype(int).tolist()
        for name, row in rows.items()
    }


def save(weights, path):
    lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(row)}" for name, row in weights.items())
    path.write_text(
        f'{{"format": "fddsim-sdp-weights", "version": 1, "weights": {{\n{lines}\n}}}}\n'
    )


if __name__ == "__main__":
    save(integers(prior()), WEIGHTS)
