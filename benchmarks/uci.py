"""What UCI coding costs for one report: `python benchmarks/uci.py`.

Times are CPU time, at the Es/N0 where a report is lost one time in ten. The aim is to decode 300
bits with 8 paths in under 2 ms.
"""

import time
from collections.abc import Callable

import numpy as np
from bitarray import bitarray

from fddsim import uci_decode, uci_encode
from fddsim.phy.uci.curves import block_error, required_snr
from fddsim.phy.uci.link import send_uci

CODES = [(11, 32), (40, 204), (300, 520), (300, 890), (300, 3888), (1706, 4906)]
"""Payload bits and coded bits."""
REPORTS = 200


def microseconds(work: Callable[[int], object]) -> float:
    """The mean CPU time of `work`, once it is compiled and its tables are built."""
    work(0)
    began = time.process_time()
    for index in range(REPORTS):
        work(index)
    return (time.process_time() - began) / REPORTS * 1e6


def measure(size: int, coded_bits: int) -> list[float]:
    """The times to encode, to decode, to send through noise, and to read the curve instead."""
    rng, snr = np.random.default_rng(0), float(required_snr(size, coded_bits, 2))
    payload = bitarray(rng.integers(0, 2, size).tolist())
    signs = 1 - 2 * np.array(uci_encode(payload, coded_bits).tolist())
    llr = rng.normal(2 * snr * signs, np.sqrt(4 * snr), (REPORTS, coded_bits))
    batch = [np.full(32, value) for value in (size, coded_bits, 2, snr)]
    return [
        microseconds(lambda index: uci_encode(payload, coded_bits)),
        microseconds(lambda index: uci_decode(llr[index], size)),
        microseconds(lambda index: send_uci(payload, coded_bits, 2, snr, rng)),
        microseconds(lambda index: block_error(*batch)) / 32,
    ]


if __name__ == "__main__":
    print("  bits  coded   encode   decode     link    curve  (µs a report; curves 32 at a time)")
    for size, coded_bits in CODES:
        print(f"{size:6} {coded_bits:6}", *(f"{one:8.1f}" for one in measure(size, coded_bits)))
