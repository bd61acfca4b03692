"""Compares values of RankOffset.db_per_decade: `python tools/tune_rank_offset.py [VALUE ...]`.

Each line gives the throughput at up to two layers, and its 5th percentile, in percent of those at
one layer. Under FTP they are UPTs. The seeds are not those of any bundled study or check.
"""

import sys
import warnings

import numpy as np

import fddsim
from fddsim.bs.report_grants import RankOffset

CELL = {"channel.ue_antennas": 4, "link.rate": "mcs", "carrier.subbands": 8, "warmup_slots": 100}
CASES = {
    "16 users": ("default", CELL | {"slots": 400}, 4),
    "4 users at 30 dB": (
        "default",
        CELL | {"slots": 400, "channel.users": 4, "link.snr_db": 30},
        4,
    ),
    "2 users": ("default", CELL | {"slots": 400, "channel.users": 2}, 4),
    "network": ("imt2020", {"network.sites": 7, "slots": 190, "warmup_slots": 100}, 2),
    "FTP": ("dense-urban", {"slots": 1500, "traffic.files_per_second": 0.8}, 1),
}


def figures(case: str, scheme: str, rank: int) -> np.ndarray:
    """The mean and the 5th percentile, as means over the seeds."""
    name, keys, seeds = CASES[case]
    keys = keys | {"feedback.scheme": scheme, "feedback.max_rank": rank}
    runs = [fddsim.run(fddsim.load_scenario(name, keys | {"seed": 101 + n})) for n in range(seeds)]
    means = [run.upt_mean_mbps or run.throughput_mbps for run in runs]
    return np.mean([means, [run.upt_p5_mbps or run.p5_throughput_mbps for run in runs]], axis=1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for case in CASES:
        for scheme in "type1", "etype2:combination=6":
            one_layer = figures(case, scheme, 1)
            for value in map(float, sys.argv[1:] or [0, 10, 20, 30]):
                RankOffset.db_per_decade = value
                mean, edge = 100 * figures(case, scheme, 2) / one_layer
                print(f"{case:18}{scheme:22}{value:4g} dB: {mean:6.1f} {edge:6.1f}", flush=True)
