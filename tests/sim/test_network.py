"""Several sectors: their interference, their logs and their cores."""

import threading

import numpy as np
import pytest

import fddsim
from fddsim.phy.vectors import chordal
from fddsim.schemes.perfect import PerfectCodebook, PerfectEncoder
from runs import (
    INSTANT,
    QUIET,
    at_snr,
    csi_in_use,
    on_file,
    run,
    simulate,
    summary_of,
    table,
)
from support import gaussian

pytestmark = pytest.mark.filterwarnings(QUIET)
SITE = {"network.sites": 1, "channel.users": 3, "link.snr_db": None, "array.element": "sector"}


def on_cells(folder, h):
    """The keys of a file of several cells, with `h` [user, cell, rx, subband, port]."""
    return on_file(folder, h, "user,cell,rx,")


@pytest.mark.parametrize("cross_gain", [0, 1e-6])
def test_cells_that_do_not_hear_each_other_equal_single_cell_runs(cross_gain, tmp_path):
    cells, serving = gaussian(0, 7, 2, 6, 32), np.array([2, 0, 0, 2, 0, 2, 2])
    keys = {"feedback.max_rank": 2, "link.snr_db": 35, "feedback.scheme": "etype2"}
    h = (
        cells[:, None]
        * np.where(serving[:, None] == range(3), 1, cross_gain)[..., None, None, None]
    )
    together = run(keys | on_cells(tmp_path, h), logs=True)
    assert together.logs.users["cell"].to_pylist() == serving.tolist()
    assert (together.users, together.sectors) == (7, 3)  # Cell 1 serves nobody.
    alone = [run(keys | on_file(tmp_path, cells[serving == n], "user,rx,")) for n in (0, 2)]
    for cell, one in zip((0, 2), alone, strict=True):
        mbps = np.array(together.user_throughput_mbps)[serving == cell]
        assert mbps == pytest.approx(one.user_throughput_mbps, rel=1e-4)
    for name in ("throughput_mbps", "sum_se", "uplink_kbps", "streams_per_subband", "utilisation"):
        assert getattr(together, name) == pytest.approx(sum(getattr(s, name) for s in alone) / 3)


@pytest.mark.parametrize("scale", [1, 1e-25])
def test_a_file_s_cells_interfere_by_their_own_gains(scale, tmp_path):
    # Each user hears the other cell's beam at a tenth of its own cell's power.
    first, second = scale * at_snr(0, 0)[:, None]
    h = np.array([[first, 0.1**0.5 * second], [0.1**0.5 * first, second]])
    summary = run(INSTANT | on_cells(tmp_path, h) | {"slots": 3}, trace=0)
    row = summary.logs.trace.to_pylist()[-1]
    assert (row["signal_db"], row["other_cells_db"]) == pytest.approx((20, 10), abs=1e-3)
    assert summary.user_throughput_mbps == pytest.approx([18 * np.log2(1 + 100 / 11)] * 2)


def test_a_ue_turns_its_report_away_from_interference_once_it_has_met_it(tmp_path):
    # User 0's first antenna is the stronger, and the only one that hears sector 1.
    h, beams = np.zeros((2, 2, 2, 6, 32), complex), at_snr(0, 0, 0)
    beams /= np.linalg.norm(beams[0, 0])
    h[0, 0], h[0, 1, 0], h[1, 1, 0] = [beams[0], 0.5 * beams[1]], beams[2], beams[2]
    keys = INSTANT | {"slots": 20, "warmup_slots": 5} | on_cells(tmp_path, h)
    own, summary = csi_in_use(keys), run(keys)
    assert chordal(own[4].estimates[0], beams[0]).max() < 1e-6
    assert chordal(own[5].estimates[0], beams[1]).max() < 1e-6
    # 20 dB is for the mean of the two antennas' powers, 1 and 1/4.
    assert summary.user_throughput_mbps[0] == pytest.approx(18 * np.log2(1 + 160 / 4))
    assert summary.sgcs == pytest.approx(1)


def test_the_result_is_the_same_on_any_number_of_cores(tmp_path):
    keys = SITE | {"network.sites": 7, "slots": 12, "link.rate": "mcs", "feedback.loss": 0.1}
    keys |= {"channel.ue_antennas": 2, "feedback.max_rank": 2}
    for cores in (1, 3):
        run(keys | {"feedback.bit_error_rate": 1e-4}, tmp_path / str(cores), cores=cores)
    for name in ("slots.parquet", "reports.parquet", "reports.jsonl", "summary.json"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "3" / name).read_bytes()
    with pytest.raises(fddsim.InputError, match="1 or more cores"):
        run(keys, cores=0)


@pytest.mark.parametrize("thread_safe", [False, True])
def test_a_plug_in_is_shared_among_cores_only_if_it_says_that_it_may_be(thread_safe):
    batches = []

    class Counting(PerfectEncoder):
        def encode(self, channel, wideband):
            batches.append((len(channel), threading.current_thread() is threading.main_thread()))
            return super().encode(channel, wideband)

    def codebook(options, panel, subbands):
        made = PerfectCodebook(panel, subbands)
        made.thread_safe = thread_safe
        return made

    fddsim.register_scheme("counting", codebook=codebook, encoder=lambda *_: Counting())
    run(SITE | {"channel.users": 30, "slots": 5, "feedback.scheme": "counting"}, cores=2)
    assert [size for size, _ in batches] == [45, 45] if thread_safe else batches == [(90, True)]


def test_logs_name_each_user_s_sector_and_each_sector_has_its_own_budget(tmp_path):
    summary = run(SITE | {"feedback.budget_bits": 250}, tmp_path)
    users = table(tmp_path, "users")
    assert sorted(set(users["cell"])) == [0, 1, 2]
    assert users["bearing_deg"] == [[30, 150, 270][cell] for cell in users["cell"]]
    for name in ("slots", "reports"):
        log = table(tmp_path, name)
        assert log["cell"] == [users["cell"][ue] for ue in log["ue"]]
    bits = np.zeros((60, 3))
    sizes = np.sum([log[f"{name}_bits"] for name in ("payload", "cqi", "crc")], axis=0)
    np.add.at(bits, (log["slot"], log["cell"]), sizes)
    assert bits.max() <= 250 < bits.sum(axis=1).max()
    assert summary.throughput_mbps == pytest.approx(sum(users["throughput_mbps"]) / 3)


def test_interference_costs_throughput_and_counting_it_as_noise_costs_more():
    keys = SITE | {"channel.ue_antennas": 4, "scheduler.max_users": 1, "network.interferers": 0}
    real, white = run(keys | {"network.interferers": 2}).sum_se, run(keys).sum_se
    channel = simulate(keys).setup.channel
    channel.port_power *= channel.links == range(3)
    assert 1.2 * white < real < summary_of(simulate(keys, channel)).sum_se


def test_geometry_is_one_port_s_power_over_noise_and_every_other_sector(tmp_path):
    keys = SITE | {"slots": 5, "network.interferers": 0, "link.power_dbm": 20}
    run(keys, tmp_path)
    setup, users = simulate(keys).setup, table(tmp_path, "users")
    own = setup.channel.port_power[range(9), users["cell"]]
    expected = own / (1 / setup.snr + setup.channel.port_power.sum(axis=1) - own)
    assert users["geometry_db"] == pytest.approx(10 * np.log10(expected))
    assert max(users["geometry_db"]) > 0
