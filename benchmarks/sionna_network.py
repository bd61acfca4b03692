"""fddsim against Sionna at 57 sectors: `python benchmarks/sionna_network.py`.

Needs `pip install '.[benchmark]'`. Times are CPU time on one thread. Each pair of jobs alternates,
and the medians are printed. sionna_peer.py says what Sionna's side does.
"""

import json
import statistics
from collections.abc import Callable

import numpy as np
import sionna_peer
from speed import seconds
from threadpoolctl import threadpool_limits

import fddsim
from fddsim.sim.channels import open_network

ROUNDS = 3
SHORT, LONG = 10, 50
# The default cell in every sector of a network, with no fading interferers.
SIMPLE = {"network.sites": 19, "network.interferers": 0, "array.element": "sector"}


def all_links() -> float:
    """The time to drop one user of imt2020, and give its channels to all 57 sectors."""
    scenario = fddsim.load_scenario("imt2020", {"channel.users": 1, "network.interferers": "all"})
    return seconds((lambda: open_network(scenario).at(0, np.ones((57, 57), bool)), 57))


def slot(name: str, changes: dict) -> float:
    """The time of one slot, as a long run's less a short one's, which leaves set-up out."""

    def run(slots: int) -> float:
        scenario = fddsim.load_scenario(name, changes | {"slots": slots, "warmup_slots": 0})
        return seconds((lambda: fddsim.run(scenario, cores=1), 1))

    return (run(LONG) - run(SHORT)) / (LONG - SHORT)


def compare(theirs: Callable[[], float], ours: Callable[[], float]) -> dict[str, float]:
    """Both times in seconds, and Sionna's over ours."""
    theirs(), ours()
    pairs = [(theirs(), ours()) for _ in range(ROUNDS)]
    sionna, own = np.median(pairs, axis=0).tolist()
    return {"sionna": sionna, "fddsim": own, "ratio": statistics.median(a / b for a, b in pairs)}


def main() -> None:
    """Print every figure, as JSON."""
    users = sionna_peer.network_snapshot(), sionna_peer.NETWORK_BATCH
    network = sionna_peer.network_slot_loop(), 1
    cells, keys = (sionna_peer.slot_loop(cells=57), 1), SIMPLE | {"link.rate": "mcs"}
    figures = {
        "A UE's channels to 57 sectors": compare(lambda: seconds(users), all_links),
        "A slot of `imt2020`": compare(lambda: seconds(network), lambda: slot("imt2020", {})),
        "A slot of 57 default cells": compare(
            lambda: seconds(cells), lambda: slot("default", keys)
        ),
    }
    print(json.dumps(figures, indent=1))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
