"""Where UCI codes reach 10% and 1% error: `python tools/measure_uci.py MEASUREMENTS.jsonl`.

It sends real bits through fddsim's own modulator and decoder, and adds a line for each code. A
stopped run continues where it was. The whole takes about half an hour on one core, and
`tools/fit_uci_curves.py` fits the error curves to it.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtri

from fddsim.phy.uci.coding import coded_bits_range
from fddsim.phy.uci.crc import crc_length
from fddsim.phy.uci.link import error_rate

TARGETS = np.array([0.1, 0.01])
ORDERS = (2, 4, 6, 8)
"""π/2-BPSK is one axis of QPSK, and needs exactly 3 dB less."""
POLAR_CODES = 1600


def small_codes() -> Iterator[tuple[int, int, int]]:
    """(payload bits, coded bits, Qm) on a grid, which is dense while each symbol matters."""
    for size in range(1, 12):
        for qm in ORDERS:
            dense = [*range(1, 40), *range(40, 97, 4)] if qm == 2 else range(qm, 97, qm)
            for coded in [*dense, 120, 144, 192, 384, 1536, 6144]:
                if coded >= size:
                    yield size, coded, qm


def polar_codes() -> Iterator[tuple[int, int, int]]:
    """Random codes of every rate. Their sizes are even, which leaves the odd ones for checks."""
    rng = np.random.default_rng(0)
    for _ in range(POLAR_CODES):
        size = 2 * round(np.exp(rng.uniform(np.log(5.5), np.log(853))))
        fewest, most = coded_bits_range(size)
        protected = size + crc_length(size)
        if rng.random() < 0.75:
            coded = protected / rng.uniform(0.1, 1)
        else:
            coded = np.exp(rng.uniform(np.log(min(5 * protected, most / 2)), np.log(most)))
        qm = int(rng.choice(ORDERS))
        yield size, qm * int(np.clip(coded / qm, -(-fewest // qm), most // qm)), qm


def thresholds(size: int, coded: int, qm: int, seed: int = 0) -> list[float] | None:
    """Es/N0 in dB for `TARGETS`, to about 0.05 dB. None if errors remain without noise."""
    rng = np.random.default_rng([seed, size, coded, qm])

    def errors(snr_db: float, reports: int) -> float:
        return error_rate(size, coded, qm, 10 ** (snr_db / 10), reports, rng)

    if size <= 11 and errors(60, 200) > 0:
        return None
    low, high = -50.0, 40.0
    for step in range(9):
        middle = (low + high) / 2
        too_weak = errors(middle, (10 if step < 4 else 40) * (10 if size <= 11 else 1)) > 0.1
        low, high = (middle, high) if too_weak else (low, middle)
    # Shorter codes have flatter curves, so they need more reports for the same precision.
    effort = np.clip(12 / np.sqrt(size), 0.5, 12) * (3 if size <= 11 and coded < 400 else 1)
    effort /= 2 if coded > 2000 else 1
    estimate = np.array([high, high + 5 / np.sqrt(size) + 0.3])
    points: list[tuple[float, float, float]] = []
    for share in (0.3, 0.7, 1, 2):
        for snr_db, reports in zip(estimate, (250, 1000), strict=True):
            count = round(reports * share * effort)
            points.append((snr_db, count, count * errors(snr_db, count)))
        estimate = _normal_curve_through(np.array(points), estimate)
    return [round(float(one), 2) for one in estimate]


def _normal_curve_through(points: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """The likeliest thresholds for rows of (dB, reports, errors), within 1.5 dB of `guess`."""
    snr_db, reports, errors = points.T
    tenth, hundredth = ndtri(TARGETS)

    def misfit(curve: np.ndarray) -> float:
        score = tenth + (hundredth - tenth) * (snr_db - curve[0]) / curve[1]
        return -float(errors @ log_ndtr(score) + (reports - errors) @ log_ndtr(-score))

    spread = guess[1] - guess[0]
    bounds = [(guess[0] - 1.5, guess[0] + 1.5), (spread / 2, spread * 2)]
    return np.cumsum(minimize(misfit, [guess[0], spread], bounds=bounds, method="Nelder-Mead").x)


def read(path: Path) -> dict[tuple[int, int, int], list[float] | None]:
    """The thresholds in a file of measurements, by (payload bits, coded bits, Qm)."""
    lines = path.read_text().splitlines() if path.exists() else []
    return {tuple(code): snr_db for code, snr_db in map(json.loads, lines)}


if __name__ == "__main__":
    path = Path(sys.argv[1])
    done = set(read(path))
    for code in [*polar_codes(), *small_codes()]:
        if code not in done:
            done.add(code)
            line = json.dumps([code, thresholds(*code)])
            with path.open("a") as file:
                print(line, file=file)
