"""Measures the schemes that use SRS: `python tools/compare_reciprocity.py TABLE...`.

The tables are `uplink`, `losses`, `ports`, `fades` and `constants`, and each takes a minute or two.
A cell holds a report's resource elements, the SGCS of each layer, and the rate.

A UE sounds one antenna every 10 ms for 200 ms, with calibration errors, and then reports the
eigenvectors of a channel that it knows exactly. SRS has 6 dB less SNR at each frequency than a
report's symbols: it lacks the array's 15 dB, and its filter gains 9. A report's resource elements
hold RI and CQI. Bits take the fewest that give 10% of errors, and are then taken to arrive. The
rate is a user's bit/s/Hz under regularised zero-forcing to random groups of six UEs at rank 1 and
four at rank 2, with MMSE receivers, at 10 dB on a port. SRS and CSI-RS are not charged.
"""

import sys
from dataclasses import dataclass
from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

import fddsim
from fddsim.bs import srs_store
from fddsim.bs.port_precoder import port_precoder
from fddsim.offline.uplink import UplinkEnds
from fddsim.phy import angle_delay
from fddsim.phy.uci.curves import fewest_resource_elements
from fddsim.phy.vectors import chordal, hermitian, unit
from fddsim.schemes.projections import codebook as projections
from fddsim.sim.channels import CellChannels
from fddsim.sim.uplink_channel import duplex_of, open_uplink
from fddsim.ue.reporter import eigen_rows, whitened

SUBBANDS, CQI_BITS = 13, 30
ETYPE2 = "etype2:combination=6"
MEDIAN_DB, SRS_LOSS_DB = 18, 6
FITTING_SEED = 11  # The constants were chosen on this drop, and the other tables use seed 1.


@dataclass
class Drop:
    """Each UE's two channels, whose entries have a mean power of about 1."""

    downlink: np.ndarray
    uplink: np.ndarray
    duplex: fddsim.Duplex

    def srs(self, snr_db, soundings=20, antennas=1, hops=1, age=0):
        """What the last `soundings` show, of those that are at least `age` soundings old."""
        users, count, _, frequencies, _ = self.uplink.shape
        sizes = SUBBANDS, frequencies, antennas
        store = srs_store.SrsStore(users, fddsim.Scenario().array.panel, *sizes, self.duplex)
        width = -(-SUBBANDS // hops) * frequencies // SUBBANDS
        noise, rng = np.full(users, 10 ** (-snr_db / 10) / hops), np.random.default_rng(0)
        for step in range(max(count - age - soundings, 0), count - age):
            first = step % hops * width
            part = self.uplink[:, step, :antennas, first : first + width]
            draws = rng.standard_normal((*part.shape, 2)) @ [1, 1j]
            store.add(np.arange(users), part + np.sqrt(noise[0] / 2) * draws, noise, first)
        return store.info(np.arange(users))

    def score(self, text, rank, snr_db, srs):
        """A report's resource elements, each layer's SGCS, and the rate."""
        scheme = fddsim.parse_scheme(text, subbands=SUBBANDS).at_rank(rank, rank)
        ports = scheme.codebook.csi_rs_ports and port_precoder(srs, scheme.codebook, scheme.panel)
        rows = layers(ports.to_ports(self.downlink) if ports else self.downlink, rank)
        rows = rows.reshape(len(rows), *scheme.codebook.estimate_shape)
        trip = UplinkEnds(scheme, snr_db).send(np.arange(len(rows)), 0, rows, srs)
        estimates = (ports.to_antennas(trip.estimates) if ports else trip.estimates)[:, 0]
        bits = np.array([len(one["csi"]) for one in trip.payloads])
        size = coded(bits, snr_db).mean() + trip.symbols[0].size
        sgcs = 1 - chordal(layers(self.downlink, rank), estimates).mean(axis=(0, 2))
        return size, sgcs, self._rate(estimates)

    def _rate(self, estimates):
        users, rank = estimates.shape[:2]
        size, rng = (6 if rank == 1 else 4), np.random.default_rng(0)
        orders = [rng.permutation(users)[: users // size * size] for _ in range(3)]
        groups, streams = np.concatenate(orders).reshape(-1, size), size * rank
        rows = (
            estimates[groups].transpose(0, 3, 1, 2, 4).reshape(len(groups), SUBBANDS, streams, -1)
        )
        beams = unit(np.linalg.solve(rows @ hermitian(rows) + 0.03 * np.eye(streams), rows))
        channel = whitened(self.downlink[:, None], None, SUBBANDS)[groups, 0]
        heard = channel @ hermitian(beams)[:, None, :, None] * (10 / streams) ** 0.5
        covariance = heard @ hermitian(heard) + np.eye(heard.shape[-2])
        explained = np.vecdot(heard, np.linalg.solve(covariance, heard), axis=-2).real
        own = np.stack([explained[:, k, ..., k * rank : (k + 1) * rank] for k in range(size)])
        return np.minimum(-np.log2(1 - own), 7.4).sum(axis=-1).mean()


@cache
def drop(name="dense-urban", seed=1, slots=200, step=10, **keys):
    """Keys have two underscores for a dot."""
    keys = {key.replace("__", "."): value for key, value in keys.items()}
    one_cell = {"channel.users": 200} if name == "default" else {}
    scenario = fddsim.load_scenario(name, {"seed": seed, "carrier.subbands": 13} | one_cell | keys)
    cell = CellChannels(scenario, slots + 1)
    uplink, scale = open_uplink(scenario, cell), (cell.source.mean_power / 32) ** -0.5
    soundings = np.stack([uplink.block(slot, 1)[0] for slot in range(0, slots, step)], axis=1)
    soundings *= (scale * scenario.carrier.ratio)[:, None, None, None, None]
    return Drop(cell.at(slots) * scale[:, None, None, None], soundings, duplex_of(scenario))


def layers(channel, rank):
    """[ue, layer, subband, port]"""
    return eigen_rows(whitened(channel[:, None], None, SUBBANDS), rank)[:, 0]


def coded(bits, snr_db):
    """The resource elements of so many bits and the CQI."""
    return fewest_resource_elements(bits + CQI_BITS, 10 ** (snr_db / 10))[0]


def cell_text(score):
    """Resource elements, SGCS by layer, and the rate."""
    size, sgcs, rate = score
    return f"{f'{size:.0f}' if size else '-'}, {'/'.join(f'{one:.3f}' for one in sgcs)}, {rate:.2f}"


def row(*cells):
    """Print a row of a Markdown table."""
    print(
        "|", " | ".join(c if isinstance(c, str) else cell_text(c) for c in cells), "|", flush=True
    )


def within(size, rank, snr_db):
    """The `projections` and the `sdp` of at most `size` resource elements."""
    symbols = int(size - coded(rank - 1, snr_db)) // rank // 2 * 2
    bits = max(b for b in range(40, 600, 4) if coded(rank * (b + 5), snr_db) <= size)
    return f"projections:symbols={min(symbols, 416)}", f"sdp:bits={bits}"


def uplink():
    """eType II 6 against other schemes on half of its resource elements."""
    row("Channel", "Rank", "dB", "eType II 6", "projections", "Fixed basis", "sdp")
    for name, rank in ("dense-urban", 1), ("dense-urban", 2), ("default", 1):
        for snr_db in -5, 0, 5, 10, 18, 25:
            one = drop(name)
            srs = one.srs(snr_db - SRS_LOSS_DB)
            etype2 = one.score(ETYPE2, rank, snr_db, srs)
            named, sdp = within(etype2[0] / 2, rank, snr_db)
            rivals = (one.score(s, rank, snr_db, srs) for s in (named, f"{named},basis=fixed", sdp))
            row(name, str(rank), str(snr_db), etype2, *rivals)


def losses():
    """What each impairment costs at rank 2 and the median SNR."""
    usual, snr_db = drop(), MEDIAN_DB - SRS_LOSS_DB
    cases = {
        "As in `uplink`": (usual, {}),
        "No calibration errors": (drop(array__calibration_db=0, array__calibration_deg=0), {}),
        "0.7 dB and 15 degrees": (drop(array__calibration_db=0.7, array__calibration_deg=15), {}),
        "Redrawn powers": (drop(channel__redraw_powers=True), {}),
        "SRS at -10 dB": (usual, {"snr_db": -10}),
        "Four antennas sound": (usual, {"antennas": 4}),
        "One sounding": (usual, {"soundings": 1}),
        "One sounding, 200 ms old": (usual, {"soundings": 1, "age": 19}),
        "No SRS": (usual, {"soundings": 0}),
        "4 hops": (usual, {"hops": 4}),
        "13 hops": (usual, {"hops": 13}),
        "500 m between sites": (drop(network__spacing_m=500), {}),
    }
    schemes = ETYPE2, "projections:symbols=24", "projections:symbols=48", "etype2-ps:combination=3"
    row("Case", *schemes)
    for label, (one, keys) in cases.items():
        srs = one.srs(**{"snr_db": snr_db} | keys)
        row(label, *(one.score(scheme, 2, MEDIAN_DB, srs) for scheme in schemes))


def ports():
    """The settings of port selection, and `srs`, at rank 2 and the median SNR."""
    options = [f"combination={n}" for n in range(1, 7)]
    options += ["combination=6,n=4", "combination=4,ports=16", "release=16", "release=16,ports=8"]
    srs = drop().srs(MEDIAN_DB - SRS_LOSS_DB)
    for scheme in "perfect", "type1", ETYPE2, *(f"etype2-ps:{one}" for one in options):
        row(scheme, drop().score(scheme, 2, MEDIAN_DB, srs))
    equal = drop(carrier__uplink_ghz=2, slots=201)  # The last sounding is 1 ms old.
    for label, one in ("srs, across the gap", drop()), ("srs, equal carriers", equal):
        row(label, one.score("srs", 2, MEDIAN_DB, one.srs(MEDIAN_DB - SRS_LOSS_DB, antennas=4)))


def fades():
    """The default cell at 10 dB, with independent fades of the downlink's own rays as SRS."""
    one = drop("default", slots=4, step=1, carrier__uplink_ghz=1.84, carrier__slot_ms=1000)
    row(ETYPE2, one.score(ETYPE2, 1, 10, None))
    row("SRS", "Basis", *(f"{symbols} symbols" for symbols in (24, 48, 64, 96)))
    for soundings, snr_db in (4, 10), (1, 10), (4, -5):
        srs = one.srs(snr_db, soundings)
        for basis in "fixed", "named":
            schemes = (f"projections:basis={basis},symbols={n}" for n in (24, 48, 64, 96))
            row(f"{soundings} at {snr_db} dB", basis, *(one.score(s, 1, 10, srs) for s in schemes))


def constants():
    """The SGCS of 32 symbols at rank 1 around each constant: with good, poor and no SRS."""
    for module, name, values in (
        (angle_delay, "OVERSAMPLING", (2, 3, 4)),
        (angle_delay, "DECONVOLUTION_STEPS", (4, 8, 16)),
        (angle_delay, "FLOOR", (0.001, 0.01, 0.1)),
        (angle_delay, "USUAL_DELAY", (0.08, 0.15, 0.3)),
        (srs_store, "NOISE_MARGIN", (0, 0.5, 1)),
        (projections, "LEARNING_STEPS", (2, 4, 8)),
    ):
        usual = getattr(module, name)
        for value in values:
            setattr(module, name, value)
            angle_delay.angle_delay_grid.cache_clear()
            scores = [
                one.score("projections:symbols=32", 1, MEDIAN_DB, one.srs(*srs))[1][0]
                for one in (drop("dense-urban", FITTING_SEED), drop("default", FITTING_SEED))
                for srs in ((12, 20), (-10, 20), (0, 0))
            ]
            row(f"{name} = {value}{' (in use)' * (value == usual)}", *map("{:.3f}".format, scores))
        setattr(module, name, usual)


if __name__ == "__main__":
    tables = {one.__name__: one for one in (uplink, losses, ports, fades, constants)}
    with threadpool_limits(1):
        for table in sys.argv[1:] or tables:
            print(f"\n{tables[table].__doc__}\n")
            tables[table]()
