"""Small runs for the simulator's tests, and ways to look into them."""

from types import SimpleNamespace

import numpy as np
import pyarrow.parquet as pq

import fddsim
from fddsim.sim.setup import prepare

SMALL = {"slots": 60, "carrier.subbands": 6, "channel.users": 6}
INSTANT = {"feedback.scheme": "perfect", "feedback.delay": 0}
QUIET = "ignore::fddsim.base.errors.InputWarning"


def run(keys, out=None, base=SMALL, **options):
    return fddsim.run(fddsim.load_scenario("default", base | keys), out=out, **options)


def on_file(folder, channel, axes=None):
    """The keys that make `channel` the scenario's. Its last axes are subband and antenna."""
    np.save(folder / "h.npy", channel)
    keys = {"channel.model": "file", "channel.path": folder / "h.npy", "channel.users": None}
    axes = axes or {3: "user,", 4: "user,time,"}[channel.ndim]
    return keys | {"carrier.subbands": channel.shape[-2], "channel.axes": axes + "subband,antenna"}


def at_snr(*snr_db, subbands=6):
    """Orthogonal users whose SNRs under BUDGET are `snr_db`."""
    beams = np.fft.fft(np.eye(32))[: len(snr_db), None] / np.sqrt(32)
    gains = 10 ** ((np.reshape(snr_db, (-1, 1, 1)) - 174 + 10 * np.log10(18e6)) / 20)
    return np.repeat(beams * gains, subbands, axis=1)


BUDGET = {"link.snr_db": None, "link.power_dbm": 0, "link.noise_figure_db": 0}


def table(folder, name):
    return pq.read_table(folder / f"{name}.parquet").to_pydict()


def column(folder, name, users):
    """[slot, user] of the log of slots, with NaN for null."""
    return np.array(table(folder, "slots")[name], float).reshape(-1, users)


def simulate(keys, channel=None, base=SMALL, **options):
    """A Simulation of `keys`, on a made-up `channel` if one is given."""
    return fddsim.Simulation(
        prepare(fddsim.load_scenario("default", base | keys), channel), **options
    )


def summary_of(simulation):
    for _ in simulation:
        pass
    return simulation.summary()


def csi_in_use(keys, channel=None):
    """What the base stations hold in each slot in which they transmit."""
    simulation = simulate(keys, channel)
    stations = simulation.stations
    return [
        SimpleNamespace(
            slot=result.slot,
            estimates=stations.store.csi.estimates[:, 0].copy(),
            reported_snr=stations.store.csi.snr.copy(),
            coupling=stations.store.csi.coupling.copy(),
            leakage=stations.outer_loop.corrections["leakage"][:, 0].copy(),
            average_rate=stations.average_rate.copy(),
        )
        for result in simulation
        if len(result.decisions.pdsch.sectors)
    ]
