"""Fits the UCI error curves to what `tools/measure_uci.py` has measured.

    python tools/fit_uci_curves.py MEASUREMENTS.jsonl fddsim/phy/uci/curves.json

It prints the polar codes' errors with each code left out of the fit in turn.
`tests/validate/test_uci.py` checks the result on sizes that were not measured.
"""

import json
import sys
from itertools import combinations_with_replacement, groupby
from pathlib import Path

import numpy as np
from measure_uci import read

from fddsim.phy.uci.coding import coded_bits_range
from fddsim.phy.uci.curves import VARIABLES, polar_start
from fddsim.phy.uci.link import send_batch

RIDGE = 1e-3

Measured = dict[tuple[int, int, int], list[float]]


def polar_correction(measured: Measured) -> dict[str, list[float]]:
    """A polynomial of degree 4, by term. The few sizes with CRC6 add one of degree 2."""
    codes = np.array([code for code in measured if code[0] > 11])
    start, variables = polar_start(*codes.T)
    wanted = np.array([measured[tuple(code)] for code in codes]) - start
    terms = [
        *combinations_with_replacement(VARIABLES[:-1], 4),
        *(("1", *pair, "crc6") for pair in combinations_with_replacement(VARIABLES[:-1], 2)),
    ]
    design = variables[:, [list(map(VARIABLES.index, term)) for term in terms]].prod(axis=-1)
    solver = np.linalg.solve(design.T @ design + RIDGE * np.eye(len(terms)), design.T)
    weights = solver @ wanted
    errors = abs(wanted - design @ weights) / (1 - np.vecdot(design, solver.T))[:, None]
    for qm in np.unique(codes[:, 2]):
        own = errors[codes[:, 2] == qm]
        print(
            f"Qm {qm}: {len(own)} codes, {np.sqrt(np.mean(own**2)):.2f} dB rms, {own.max():.2f} dB "
            f"at worst, {np.count_nonzero(own.max(axis=1) > 0.5)} past 0.5 dB"
        )
    return dict(zip(map("*".join, terms), weights.round(4).tolist(), strict=True))


def small_blocks(measured: Measured) -> list[dict[str, object]]:
    """The measured points, continued in a straight line to the longest code."""
    entries = []
    codes = sorted((size, qm, coded) for size, coded, qm in measured if size <= 11)
    for (size, qm), group in groupby(codes, key=lambda code: code[:2]):
        lengths = [coded for *_, coded in group]
        snr_db = np.array([measured[size, coded, qm] for coded in lengths])
        longest = coded_bits_range(size)[1]
        reach = np.log(longest / lengths[-1]) / np.log(lengths[-1] / lengths[-2])
        snr_db = np.vstack([snr_db, snr_db[-1] + reach * (snr_db[-1] - snr_db[-2])])
        entry = {"payload_bits": size, "qm": qm, "coded_bits": [*lengths, longest]}
        entries.append(entry | {"snr_db": snr_db.T.round(2).tolist()})
    return entries


def undetected_share(measured: Measured, sizes: range, reports: int) -> float:
    """The share of wrong payloads that pass the CRC, over 40 codes at their 10% points."""
    rng, wrong, passed = np.random.default_rng(0), 0, 0
    codes = [code for code in measured if code[0] in sizes and code[1] < 600]
    for size, coded, qm in codes[:40]:
        payloads = rng.integers(0, 2, (reports, size), np.uint8)
        snr = 10 ** (measured[size, coded, qm][0] / 10)
        decoded, sound = send_batch(payloads, coded, qm, snr, rng)
        failed = (decoded != payloads).any(axis=1) | ~sound
        wrong, passed = wrong + int(failed.sum()), passed + int((failed & sound).sum())
    return float(f"{passed / wrong:.2g}")


if __name__ == "__main__":
    measured = {code: snr_db for code, snr_db in read(Path(sys.argv[1])).items() if snr_db}
    fitted = {
        "undetected_share": [
            undetected_share(measured, range(12, 20), 2000),
            undetected_share(measured, range(20, 200), 20_000),
        ],
        "polar_correction_db": polar_correction(measured),
        "small_blocks": small_blocks(measured),
    }
    text = json.dumps(fitted).replace('], "', '],\n"').replace("}, ", "},\n")
    Path(sys.argv[2]).write_text(text + "\n")
