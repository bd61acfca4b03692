"""The summary's figures against the logs and against worked cases."""

import numpy as np
import pytest

import fddsim
from fddsim.sim.traffic import FileTraffic
from runs import BUDGET, INSTANT, QUIET, at_snr, column, on_file, run, table

pytestmark = pytest.mark.filterwarnings(QUIET)
FTP = {"traffic.model": "ftp", "traffic.file_bytes": 60_000, "traffic.files_per_second": 50}


def test_users_figures_follow_from_their_snrs(tmp_path):
    snr_db = np.arange(21) * 1.5
    keys = INSTANT | BUDGET | {"slots": 21, "carrier.channel_mhz": 20}
    keys |= {"scheduler.policy": "round-robin", "scheduler.max_users": 1}
    s = run(keys | on_file(tmp_path, at_snr(*snr_db)), tmp_path / "run")
    mbps = 18 / 21 * np.log2(1 + 10 ** (snr_db / 10))
    assert s.user_throughput_mbps == pytest.approx(mbps)
    assert (s.p5_throughput_mbps, s.p5_se) == pytest.approx((mbps[1], mbps[1] / 20))
    assert s.sum_se == pytest.approx(mbps.sum() / 20)
    assert s.jain_index == pytest.approx(mbps.mean() ** 2 / np.mean(mbps**2))
    users = table(tmp_path / "run", "users")
    assert users["snr_db"] == pytest.approx(snr_db, abs=1e-4)
    assert users["geometry_db"] == pytest.approx(snr_db - 10 * np.log10(32), abs=1e-4)
    assert users["upt_mbps"] == users["x_m"] == [None] * 21


def test_the_warm_up_leaves_rates_and_means_and_not_counts(tmp_path):
    keys = {"link.rate": "mcs", "channel.ue_antennas": 2, "feedback.max_rank": 2}
    whole, warm = run(keys), run(keys | {"warmup_slots": 20}, tmp_path)
    log = {
        name: column(tmp_path, name, 6)[20:]
        for name in table(tmp_path, "slots")
        if name != "subband_mask"
    }
    streams = np.nan_to_num(log["subbands"] * log["rank"])
    assert warm.user_throughput_mbps == pytest.approx(log["rate_mbps"].mean(axis=0))
    assert warm.streams_per_subband == pytest.approx(streams.sum() / 40 / 6)
    assert warm.sgcs == pytest.approx(np.nansum(log["sgcs"] * streams) / streams.sum())
    assert warm.csi_age == pytest.approx(np.nansum(log["csi_age"] * streams) / streams.sum())
    assert warm.bler == pytest.approx(1 - log["decoded"][log["attempt"] == 1].mean())
    assert warm.rank == pytest.approx(np.nanmean(log["rank"]))
    assert (warm.utilisation, whole.utilisation) == (1, 56 / 60)
    reports = {name: np.array(values) for name, values in table(tmp_path, "reports").items()}
    late = reports["slot"] >= 20
    bits = sum(reports[f"{name}_bits"][late].sum() for name in ("payload", "cqi", "crc"))
    assert warm.uplink_kbps == pytest.approx(bits / 40)
    assert warm.bits_per_report == pytest.approx(reports["payload_bits"][late].sum() / 6 / 8)
    for name in ("reports_sent", "feedback_bits", "bytes_delivered", "protocol_bits"):
        assert getattr(warm, name) == getattr(whole, name)


def test_the_table_of_users_has_their_los_state_speed_and_coupling_loss():
    keys = {"link.snr_db": None, "channel.users": 40, "channel.outdoor_speed_kmh": 30, "slots": 5}
    users = run(keys, logs=True).logs.users.to_pydict()
    assert users["speed_kmh"] == [3 if indoor else 30 for indoor in users["indoor"]]
    assert set(users["los"]) == {True, False}
    # 49 dBm, against -92.45 dBm of noise, and 15.05 dB from 32 ports.
    expected = 49 + 92.45 + 15.05 - np.array(users["snr_db"])
    assert users["coupling_loss_db"] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"link.power_dbm": 30}, "link.power_dbm has no effect while link.snr_db"),
        ({"link.noise_figure_db": 3}, "link.noise_figure_db has no effect"),
        ({"link.power_dbm": 30, "link.snr_db": None, "channel.model": "cdl-a"}, "no path loss"),
    ],
)
def test_a_link_budget_that_is_not_used_is_warned_of(keys, words):
    with pytest.warns(UserWarning, match=words):
        run(keys | {"slots": 5})


def test_a_warm_up_as_long_as_the_run_is_refused():
    with pytest.raises(fddsim.InputError, match="Raise slots, or lower warmup_slots"):
        run({"warmup_slots": 60})


def test_an_unfinished_file_counts_with_the_bits_served_so_far():
    class Arrivals:
        counts = iter([[1, 0], [0, 0], [2, 1]])

        def poisson(self, *_):
            return np.array(next(self.counts))

    traffic = FileTraffic(2, 1000, 1.0, 0.5, Arrivals())
    for slot in range(3):
        traffic.arrivals(slot)
    assert traffic.deliver(3, np.array([10_000.0, 0])) == [(0, 0, 2, 4, 8000, True)]
    assert traffic.unfinished(6) == [
        (0, 2, 2, 1, 2000, False),
        (0, 2, 2, 0, 0, False),
        (1, 2, 2, 0, 0, False),
    ]


def test_user_perceived_throughput_is_over_users_of_the_mean_over_their_files(tmp_path):
    s = run(FTP | {"slots": 100, "warmup_slots": 30, "link.snr_db": 10}, tmp_path)
    files = {name: np.array(values) for name, values in table(tmp_path, "files").items()}
    assert (len(files["ue"]), files["finished"].sum()) == (s.files_arrived, s.files_completed)
    assert s.files_completed < s.files_arrived
    late = files["arrival_slot"] >= 30
    mbps, owners = (files["bits"] / files["delay_ms"] / 1e3)[late], files["ue"][late]
    upt = [mbps[owners == ue].mean() for ue in np.unique(owners)]
    expected = np.mean(upt), *np.percentile(upt, [5, 50]), mbps.mean()
    figures = s.upt_mean_mbps, s.upt_p5_mbps, s.upt_p50_mbps, s.file_throughput_mbps
    assert figures == pytest.approx(expected)
    assert s.file_delay_ms == pytest.approx(files["delay_ms"][late & files["finished"]].mean())


def test_utilisation_is_the_offered_load_over_the_rate(tmp_path):
    keys = INSTANT | FTP | {"slots": 600} | on_file(tmp_path, at_snr(0, subbands=20))
    s = run(keys)
    needed = s.throughput_mbps / (18 * np.log2(101))
    assert needed < s.utilisation < 1.05 * needed


def test_rates_and_arrivals_follow_the_length_of_a_slot(tmp_path):
    keys = INSTANT | on_file(tmp_path, at_snr(0)) | {"carrier.slot_ms": 0.25}
    s = run(keys)
    assert s.throughput_mbps == pytest.approx(18 * np.log2(101))
    assert s.uplink_kbps == pytest.approx((s.feedback_bits + s.cqi_bits + s.crc_bits) / 15)
    files = run(keys | FTP | {"traffic.files_per_second": 10_000}).files_arrived
    assert files == pytest.approx(150, abs=35)
