"""The base station's cost of a `projections` report, against an `sdp:bits=280` report.

`python benchmarks/reciprocity.py` counts one sounding of one antenna with each report, a new basis
with every twentieth, and the decoding. It also gives the memory that SRS takes for each UE.
"""

import numpy as np
from speed import Job, compare
from threadpoolctl import threadpool_limits

import fddsim
from fddsim.bs.srs_store import MEMORY, SrsStore
from fddsim.phy.eigenvectors import combine
from fddsim.schemes.codec import new_codec
from fddsim.sim.uplink_channel import duplex_of

REPORTS = 20


def station(scheme, scenario, channels: np.ndarray, uplink: np.ndarray) -> Job:
    """A base station that has long heard its UEs."""
    codec, (users, _, frequencies, _) = new_codec(scheme.codebook), uplink.shape
    ues, noise = np.arange(users), np.full(users, 0.05)
    store = SrsStore(users, scheme.panel, frequencies, frequencies, 1, duplex_of(scenario))
    for _ in range(MEMORY):
        store.add(ues, uplink, noise)
    bases = [*map(codec.read_basis, codec.name_basis(store.info(ues)))]
    sent, symbols = scheme.encode_with_symbols(channels, bases)
    held = sum(one.nbytes for one in vars(store).values() if isinstance(one, np.ndarray))
    print(f"{scheme}, {scheme.panel.ports} ports, {users} UEs: {held / users / 1e3:.0f} kB a UE")

    def job() -> None:
        bases = [*map(codec.read_basis, codec.name_basis(store.info(ues)))]
        for _ in range(REPORTS):
            store.add(ues, uplink, noise)
            reports = codec.layouts["csi"].parse_many([one["csi"] for one in sent], bases)
            codec.estimate(reports, fddsim.UplinkInput(symbols, noise, store.info(ues)))

    return job, REPORTS * users


def main() -> None:
    """Print the ratios for batches of UEs, and for a large array."""
    for keys, users, rank, names in (
        ({}, 21, 1, ["symbols=24", "symbols=48", "symbols=48,basis=fixed"]),
        ({}, 21, 2, ["symbols=24", "symbols=48"]),
        ({}, 3, 2, ["symbols=48"]),
        ({"array.columns": 16, "array.rows": 4, "carrier.subbands": 52}, 6, 2, ["symbols=48"]),
    ):
        small = {"network.sites": 1, "channel.users": users // 3, "carrier.points": 1}
        scenario = fddsim.load_scenario("dense-urban", small | keys)
        down, up = (fddsim.generate_channels(scenario, uplink=way)[:, 0] for way in (False, True))
        up = up[:, :1] / np.sqrt((abs(up) ** 2).mean(axis=(1, 2, 3), keepdims=True))
        channels = combine(down, rank).squeeze()
        sizes = scenario.array.panel, scenario.carrier.subbands
        sdp = fddsim.parse_scheme(f"sdp:bits=280,rank={rank}", *sizes)
        sent = sdp.encode(channels)
        whole = (lambda sdp=sdp, own=channels: sdp.decode(sdp.encode(own))), users
        decoding = (lambda sdp=sdp, own=sent: sdp.decode(own)), users
        for name in names:
            scheme = fddsim.parse_scheme(f"projections:{name},rank={rank}", *sizes)
            job = station(scheme, scenario, channels, up)
            compare("    against sdp's search and decoding", job, whole, "times")
            compare("    against its decoding alone", job, decoding, "times")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
