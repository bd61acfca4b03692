"""Sionna's side of the speed comparison. Needs `pip install '.[benchmark]'`.

Each function does its set-up and returns the call to time. Sionna runs on one CPU thread, in
single precision and without gradients. `python benchmarks/sionna_peer.py` times the batch sizes.
"""

import math
import time
from collections.abc import Callable

import sionna.phy
import torch
from sionna.phy.channel import cir_to_ofdm_channel, gen_single_sector_topology
from sionna.phy.channel.tr38901 import PanelArray, UMa
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LMMSEPostEqualizationSINR, ResourceGrid, RZFPrecodedChannel
from sionna.sys import EESM, OuterLoopLinkAdaptation, PFSchedulerSUMIMO, PHYAbstraction

CARRIER_HZ = 1.84e9
BANDWIDTH_HZ = 18e6
SUBBANDS = 25
SNR_DB = 20
ELEMENTS_PER_SUBBAND = 4 * 12 * 12  # Resource blocks, subcarriers, data symbols.
SNAPSHOT_BATCH = 100  # The fastest of the sizes that this script times.


def snapshot(users: int, batch: int = SNAPSHOT_BATCH) -> Callable[[], torch.Tensor]:
    """A call that drops `users` new UMa users and returns their channel [user, subband, port].

    It computes the drop, LOS states, path loss, large-scale parameters, rays, one time sample of
    the impulse response, and its transform to 25 subbands: TR 38.901 V16.1, an 8x2x2 omni panel,
    one vertical UE antenna, 80% indoors. Users go on Sionna's batch axis, `batch` at a time,
    which spares it the correlation between users that fddsim does not compute either.
    """
    _configure()
    model = _uma()
    calls = math.ceil(users / batch)
    size = math.ceil(users / calls)

    @torch.inference_mode()
    def run() -> torch.Tensor:
        return torch.cat([_drop(model, size) for _ in range(calls)])[:users]

    return run


def slot_loop(
    users: int = 16, cells: int = 1, compiled: bool = False
) -> Callable[[], torch.Tensor]:
    """A call that runs one slot of Sionna's system-level loop and returns the bits [cell, user].

    The slot is proportional-fair scheduling, RZF precoding, post-equalisation SINR, outer-loop
    link adaptation, and the PHY abstraction that draws block errors. The channel is one static
    UMa drop at 20 dB, known exactly: there is no fading, feedback or logging. Sionna's scheduler
    gives each subband to one user, so only that user is precoded, and the grid has one point
    per subband. Both keep its work small.

    `cells` independent cells go on the batch axis. Divide the time by `cells` for one cell's slot.
    A single cell is mostly call overhead, so Sionna's cost per cell falls steeply with `cells`.
    `compiled` applies `torch.compile`, which needs a C++ compiler and a minute or two of set-up.
    """
    _configure()
    channel = _drop(_uma(), cells * users).reshape(cells, users, SUBBANDS, -1)
    channel = channel / channel.abs().square().sum(3, keepdim=True).mean(2, keepdim=True).sqrt()
    noise = torch.tensor(10 ** (-SNR_DB / 10))
    achievable = torch.log2(1 + channel.abs().square().sum(3) / noise).mT[:, None]
    channel = channel.permute(0, 1, 3, 2).contiguous()  # [cell, user, port, subband]

    grid = ResourceGrid(
        num_ofdm_symbols=1, fft_size=SUBBANDS, subcarrier_spacing=BANDWIDTH_HZ / SUBBANDS
    )
    streams = StreamManagement(torch.ones(1, 1, dtype=torch.int32).numpy(), 1)
    scheduler = PFSchedulerSUMIMO(users, SUBBANDS, 1, batch_size=cells)
    precode = RZFPrecodedChannel(grid, streams)
    equalise = LMMSEPostEqualizationSINR(grid, streams)
    eesm = EESM()
    phy = PHYAbstraction()
    adapt = OuterLoopLinkAdaptation(phy, users, batch_size=cells)
    power = torch.ones(cells, 1, 1)
    bits = torch.zeros(cells, users, dtype=torch.int32)
    harq = -torch.ones(cells, users, dtype=torch.int32)
    effective = torch.ones(cells, users)

    def run() -> torch.Tensor:
        nonlocal bits, harq, effective
        held = scheduler(bits, achievable)  # [cell, symbol, subband, user, stream]
        elements = held.sum((1, 2, 4), dtype=torch.int32) * ELEMENTS_PER_SUBBAND
        holder = held[:, 0, :, :, 0].int().argmax(2)[:, None, None]
        served = torch.take_along_dim(channel, holder, 1)[:, :, None, None, :, None]
        sinr = equalise(precode(served, power, alpha=noise), noise, interference_whitening=False)
        mcs = adapt(elements, harq, effective, mcs_table_index=1, mcs_category=1)
        # The effective SINR comes from the grid, and the block size from the real allocation.
        measured = eesm(sinr * held, mcs_index=mcs, mcs_table_index=1, mcs_category=1)
        bits, harq, effective, _, _ = phy(
            mcs, sinr_eff=measured, num_allocated_re=elements, mcs_table_index=1, mcs_category=1
        )
        return bits

    slot = torch.no_grad()(torch.compile(run)) if compiled else torch.inference_mode()(run)
    for _ in range(4):  # Compilation and Sionna's lazy building belong to the set-up.
        slot()
    return slot


def _configure() -> None:
    torch.set_num_threads(1)
    sionna.phy.config.device = "cpu"
    sionna.phy.config.seed = 1


def _uma() -> UMa:
    def array(rows: int, columns: int, polarisation: str, kind: str) -> PanelArray:
        return PanelArray(
            num_rows_per_panel=rows,
            num_cols_per_panel=columns,
            polarization=polarisation,
            polarization_type=kind,
            antenna_pattern="omni",
            carrier_frequency=CARRIER_HZ,
        )

    return UMa(
        carrier_frequency=CARRIER_HZ,
        o2i_model="low",
        ut_array=array(1, 1, "single", "V"),
        bs_array=array(2, 8, "dual", "cross"),
        direction="downlink",
        spec_version="16.1",
    )


def _drop(model: UMa, users: int) -> torch.Tensor:
    """New users' channels, [user, subband, port]."""
    model.set_topology(*gen_single_sector_topology(users, 1, "uma"))
    gains, delays = model(num_time_samples=1, sampling_frequency=1e3)
    offsets = ((torch.arange(SUBBANDS) + 0.5) / SUBBANDS - 0.5) * BANDWIDTH_HZ
    return cir_to_ofdm_channel(offsets, gains, delays).reshape(users, -1, SUBBANDS).mT


def _seconds(call: Callable[[], object], repeats: int) -> float:
    call()
    start = time.process_time()
    for _ in range(repeats):
        call()
    return (time.process_time() - start) / repeats


if __name__ == "__main__":
    for batch in (25, 50, 100, 250, 1000):
        print(f"1000 users, {batch} at a time: {_seconds(snapshot(1000, batch), 1):.2f} s")
    for cells in (1, 4, 16, 64, 256):
        each = _seconds(slot_loop(16, cells), 20) / cells
        print(f"a slot, {cells} cells at a time: {each * 1e3:.2f} ms per cell")
