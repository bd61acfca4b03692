"""How near `--dry-run` comes to a sweep's processor time, with full buffers and both FTP models.

Run `python benchmarks/dry_run.py`, or name some of the studies. It takes about ten minutes. Each
sweep runs on one worker, whose start-up counts. The aim is a factor of two.
"""

import resource
import sys
import tempfile
import time
import warnings

import fddsim

SCHEMES = {"feedback.scheme": ["etype2:combination=6", "type1", "sdp:bits=56"]}
NETWORK = {"scenario": "dense-urban", "vary": SCHEMES}
LONG = {"slots": 1500, "warmup_slots": 300}
MODEL_1 = LONG | {"traffic.model": "ftp1", "channel.users": 20}
STUDIES = {
    "cell": {
        "seeds": 2,
        "set": {"slots": 600, "link.rate": "mcs"},
        "vary": SCHEMES | {"array.columns": [4, 16], "feedback.subband_period": [2, 5, 20]},
    },
    "network": {"scenario": "imt2020", "set": {"slots": 270, "network.sites": 7}, "vary": SCHEMES},
    "ftp-cell": {"scenario": "ftp", "seeds": 4, "vary": SCHEMES},
    "ftp": NETWORK | {"set": LONG | {"traffic.files_per_second": 0.9}},
    "ftp1": NETWORK | {"set": MODEL_1 | {"traffic.files_per_second": 9}},
    "ftp-loads": NETWORK | {"set": LONG, "utilisations": [0.2, 0.7]},
    "ftp1-loads": NETWORK | {"set": MODEL_1, "utilisations": [0.2, 0.7]},
}


def workers_seconds(study: dict) -> float:
    """The processor time of the worker of a sweep into a new folder."""
    with tempfile.TemporaryDirectory() as folder:
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        fddsim.sweep(study, folder, workers=1)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    warnings.simplefilter("ignore")
    print(f"{'Study':12}{'Dry run takes':>15}{'Estimate':>10}{'Sweep':>10}{'Ratio':>7}")
    for name in sys.argv[1:] or STUDIES:
        began = time.process_time()
        estimate = fddsim.dry_run(STUDIES[name]).cpu_seconds  # This also fills numba's cache.
        took, real = time.process_time() - began, workers_seconds(STUDIES[name])
        print(
            f"{name:12}{took:13.0f} s{estimate:8.0f} s{real:8.0f} s{estimate / real:7.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
