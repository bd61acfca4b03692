"""The interference kernel against matrix multiplication: `python benchmarks/interference.py`.

It has the sizes of `imt2020`, with ten streams on every subband and every user measuring.
"""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from fddsim.air.receiver import OnAir, Workspace, measure_interference

USERS, SECTORS, LINKS, RX, SUBBANDS, POINTS, PORTS, STREAMS = 570, 57, 9, 4, 13, 2, 32, 10


def rate(work, flops: float) -> float:
    """GFLOP/s, at best of five."""
    times = []
    for _ in range(6):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return flops / min(times[1:]) / 1e9


def main() -> None:
    """Print both rates."""
    rng = np.random.default_rng(0)
    channel = rng.random((USERS, LINKS, SUBBANDS, POINTS * RX, 2 * PORTS), np.float32)
    air = OnAir(
        counts=np.full((SECTORS, SUBBANDS), STREAMS),
        weights=rng.random((SECTORS, SUBBANDS, 2 * PORTS, 2 * STREAMS), np.float32),
        symbols=np.ones((SECTORS, SUBBANDS)),
        first=np.zeros((USERS, SUBBANDS), np.int64),
        layers=np.ones(USERS, np.int64),
        links=rng.integers(SECTORS, size=(USERS, LINKS)),
        snr=np.ones(USERS),
        distant=np.zeros((USERS, SECTORS)),
    )
    out, users = np.zeros((USERS, SUBBANDS, RX, RX), complex), np.arange(USERS)
    work = Workspace.of(air, POINTS, RX)
    products = USERS * (LINKS - 1) * SUBBANDS * POINTS * STREAMS
    ours = rate(
        lambda: measure_interference(air, channel, users, work, out),
        8 * products * (RX * PORTS + RX * (RX + 1) / 2),
    )
    matrix = rng.random((512, 1024), np.float32).view(np.complex64)
    peak = rate(lambda: matrix @ matrix, 8 * 512**3)
    print(f"Interference {ours:.1f} GFLOP/s: {ours / peak:.0%} of a matrix product's {peak:.0f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
