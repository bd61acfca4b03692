"""Compares settings of how the outer loop retries pairing: `python tools/tune_outer_loop.py`.

Retrying lets a small cell pair its users again after a bad moment. It also makes a cell in which
pairing never pays try it now and then. Each line gives Mbit/s as means over eight seeds.
"""

import numpy as np

import fddsim
from fddsim.bs.outer_loop import BayesianLoop

CELL = {"channel.users": 3, "carrier.subbands": 4, "link.rate": "mcs", "link.snr_db": 26}
CASES = {
    "pairing pays": CELL,
    "Type I": CELL | {"feedback.scheme": "type1"},
    "30 km/h": CELL | {"channel.speed_kmh": 30},
}

if __name__ == "__main__":
    for patience, step_db in (40, 0.0), (20, 2.0), (20, 3.0), (40, 3.0), (40, 5.0):
        BayesianLoop.patience, BayesianLoop.trial_step_db = patience, step_db
        line = f"patience {patience}, step {step_db} dB:"
        for name, keys in CASES.items():
            seeds = (keys | {"slots": 600, "seed": seed} for seed in range(1, 9))
            runs = [fddsim.run(fddsim.load_scenario("default", one)) for one in seeds]
            line += f"  {name} {np.mean([run.throughput_mbps for run in runs]):.1f}"
        print(line, flush=True)
