"""The schemes' share of a network's slot, and their cost on large arrays, in the steps of speed.py.

`python benchmarks/reports.py` does for each UE what a run does: it searches at ranks 1 and 2 and
decodes each candidate, and then packs, parses and decodes one of them. The channels are the
eigenvectors of `dense-urban`. A wideband report goes with every fourth subband report.
"""

import numpy as np
from speed import Job, compare
from threadpoolctl import threadpool_limits

import fddsim
from fddsim.phy.eigenvectors import combine
from fddsim.schemes.codec import new_codec
from fddsim.schemes.layered.codebook import LayeredCodebook

SCHEMES = (
    "type1",
    "type2",
    *(f"etype2:combination={combination}" for combination in (1, 6, 8)),
    "swp-int5:search=refined",
    "sdp:bits=56",
    "sdt:bits=110",
)
BATCHES = (3, 21)
REPORTS, PERIOD, DELAY = 24, 5, 4


def eigenvectors(users: int) -> np.ndarray:
    """[report, user, layer, subband, port]"""
    keys = {"network.sites": 1, "channel.users": -(-users // 3), "carrier.points": 1}
    keys |= {"slots": REPORTS * PERIOD, "warmup_slots": 0}
    trace = fddsim.generate_channels(fddsim.load_scenario("dense-urban", keys), time=True)
    slots = trace[:users, ::PERIOD].swapaxes(0, 1).reshape(REPORTS, users, -1, 13, 32)
    return np.array([combine(channel, 2) for channel in slots])


def reporting(name: str, trace: np.ndarray) -> Job:
    """Every UE's reports along `trace`."""
    schemes = [fddsim.parse_scheme(name, subbands=13).at_rank(rank, 2) for rank in (1, 2)]
    encoders = {rank: one.new_encoder(one.new_codebook()) for rank, one in enumerate(schemes, 1)}
    codec = new_codec(schemes[1].new_codebook(), first_use=DELAY)
    if isinstance(codec.codebook, LayeredCodebook):  # Its first layer is the report at rank 1.
        del encoders[1]

    def job() -> None:
        kept: list = [None] * trace.shape[1]
        for slot, channels in enumerate(trace):
            if codec.has_memory:
                # Each end moves its own state on.
                bases, _ = ([codec.basis(one, slot) for one in kept] for _ in range(2))
            elif slot % 4 == 0:
                bases = encoders[2].encode_wideband(encoders[2].prepare(channels))
                if layout := codec.codebook.wideband_layout:
                    bases = layout.parse_many(layout.pack_many(bases), [{}] * len(bases))
            for rank, encoder in encoders.items():
                prepared = encoder.prepare(channels if rank == 2 else channels[:, 0])
                own = encoder.encode_measured(prepared, bases, None)
                reports = [basis | report for basis, report in zip(bases, own, strict=True)]
                codec.decode(reports)
            payloads = codec.codebook.layout.pack_many(reports)
            codec.decode(codec.codebook.layout.parse_many(payloads, bases))
            if codec.has_memory:
                sent = zip(kept, reports, payloads, strict=True)
                kept = [codec.reference(base, slot, *report) for base, *report in sent]

    return job, trace.shape[0] * trace.shape[1]


def main() -> None:
    """Print the steps for one UE's report."""
    trace = eigenvectors(114)
    for users in BATCHES:
        for name in SCHEMES:
            compare(f"{name}, rank 2, {users} UEs", reporting(name, trace[:, :users]))
    compare("etype2:combination=6, rank 2, 114 UEs", reporting("etype2", trace[:4]))
    for columns, rows in (8, 2), (16, 4), (16, 8):
        keys = {"array.columns": columns, "array.rows": rows, "carrier.subbands": 18}
        channels = fddsim.generate_channels(fddsim.load_scenario("default", keys))
        names = ["swp-int5", "swp-int5:search=refined", "sdp", "sdt:bits=276"]
        for name in names if rows == 8 else ["type1", "etype2", *names]:
            scheme = fddsim.parse_scheme(name, f"{columns}x{rows}", 18)
            job = (
                (lambda scheme=scheme, own=channels: scheme.decode(scheme.encode(own))),
                len(channels),
            )
            compare(f"{name}, rank 1, {scheme.panel.ports} ports", job)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
