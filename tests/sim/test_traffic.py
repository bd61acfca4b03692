"""FTP model 1, and the warnings about runs whose files cannot carry their figures."""

import warnings

import numpy as np
import pytest

from runs import INSTANT, QUIET, at_snr, on_file, run, simulate

pytestmark = pytest.mark.filterwarnings(QUIET)
FTP1 = {"traffic.model": "ftp1", "traffic.file_bytes": 50_000, "traffic.files_per_second": 60}
SITE = {"network.sites": 1, "channel.users": 5, "link.snr_db": None, "array.element": "sector"}


def warnings_of(keys):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run(keys)
    return " ".join(str(one.message) for one in caught)


def test_each_sector_gets_the_rate_of_files_whatever_its_users():
    keys = FTP1 | SITE | {"slots": 400, "traffic.files_per_second": 250, "traffic.file_bytes": 100}
    logs = run(keys | {"feedback.scheme": "type1"}, logs=True).logs
    assert len(set(np.bincount(logs.users["cell"]))) > 1
    assert np.bincount(logs.files["cell"]) == pytest.approx([100] * 3, abs=30)


@pytest.mark.parametrize(
    "keys",
    [{}, {"feedback.scheme": "sdt"}, {"feedback.scheme": "type1", "feedback.predictor": "doppler"}],
)
def test_a_new_user_has_no_csi_and_no_link_history(keys):
    keys = keys | FTP1 | {"slots": 300, "channel.users": 2, "traffic.files_per_second": 25}
    simulation = simulate(keys | {"link.rate": "mcs", "feedback.expiry": 1000})
    loop, connections = simulation.stations.outer_loop, 0
    prior = loop.states["mean"][0].copy()
    for result in simulation:
        for ue in (ue for data in result.inbox.data for ue in data.new_ues):
            assert result.trace(ue)["not_served"] == "no CSI"
            assert np.array_equal(loop.states["mean"][ue], prior)
            assert simulation.ues.agents[ue].references.store.newest is None
            connections += 1
    summary = simulation.summary()
    assert connections > 4
    assert (summary.reports_rejected, summary.files_completed >= connections - 2) == (0, True)


def test_upt_is_over_files_and_two_schemes_meet_the_same_users():
    keys = FTP1 | {"slots": 300, "warmup_slots": 50, "channel.users": 12}
    fine, coarse = (run(keys | {"feedback.scheme": s}, logs=True) for s in ("perfect", "type1"))
    files, others = (s.logs.files.to_pandas().sort_values("arrival_slot") for s in (fine, coarse))
    assert files["ue"].tolist() == others["ue"].tolist()
    late = files[files["arrival_slot"] >= 50]
    assert (fine.upt_files, fine.upt_unfinished_files) == (len(late), sum(~late["finished"]))
    expected = late["throughput_mbps"].mean(), late["throughput_mbps"].quantile(0.05)
    assert (fine.upt_mean_mbps, fine.upt_p5_mbps) == pytest.approx(expected)


def test_files_wait_for_a_free_place_and_every_byte_is_accounted_for():
    keys = FTP1 | {"channel.users": 1, "traffic.files_per_second": 300, "link.rate": "mcs"}
    s = run(keys)
    assert s.files_arrived > s.files_completed + 5 > 5
    places = s.bytes_delivered + s.bytes_in_flight + s.bytes_queued
    assert s.bytes_offered == 50_000 * s.files_arrived == pytest.approx(places, abs=1)
    assert "Raise channel.users" in warnings_of(keys)


@pytest.mark.parametrize(
    ("slots", "per_second", "expected"),
    [(40, 50, ["too few"]), (600, 150, []), (600, 600, ["still growing"])],
)
def test_few_files_and_a_growing_backlog_are_warned_of(slots, per_second, expected, tmp_path):
    # The link carries 300 of these files a second.
    keys = INSTANT | FTP1 | on_file(tmp_path, at_snr(0)) | {"traffic.model": "ftp", "slots": slots}
    said = warnings_of(keys | {"traffic.files_per_second": per_second})
    assert [words for words in ("too few", "still growing") if words in said] == expected
