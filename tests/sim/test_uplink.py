import re

import numpy as np
import pytest
from bitarray import bitarray

from fddsim.air.uplink import Budget, LossProcess, PipeUplink
from fddsim.base.errors import InputError, InputWarning
from fddsim.messages.report_file import Message
from fddsim.messages.uci import Report, UciFormat
from runs import run

FRAMES = [{"wideband": UciFormat(), "csi": UciFormat(), "subband": UciFormat()}] * 4


def losses(loss, burst_slots, users=50):
    rng = np.random.default_rng(0)
    return LossProcess(np.full(users, loss), np.full(users, burst_slots or 0), rng)


def history(loss, burst_slots):
    process = losses(loss, burst_slots)
    return np.array([process.lost(slot)[:, 1] for slot in range(3000)])


def report(lengths, kind="csi", ue=0):
    return Report(Message(ue, 0, kind, bitarray(lengths[-1])), bitarray(), lengths)


@pytest.mark.parametrize(("burst_slots", "mean_outage"), [(None, 1 / 0.8), (1, 1), (12, 12)])
def test_loss_and_outage_statistics(burst_slots, mean_outage):
    lost = history(0.2, burst_slots)
    assert lost.mean() == pytest.approx(0.2, abs=0.015)
    assert lost.sum() / (lost[1:] & ~lost[:-1]).sum() == pytest.approx(mean_outage, rel=0.06)


def test_losses_do_not_depend_on_which_slots_carry_reports():
    sparse = losses(0.2, 12)
    assert np.array_equal(sparse.lost(700)[:, 1], history(0.2, 12)[700])


def carry(size, bit_error_rate, count):
    uplink = PipeUplink(
        np.zeros(1, int), FRAMES, None, losses(0, 0, 1), np.array([bit_error_rate]), 1
    )
    return uplink.carry(0, [report([size])] * count)


def test_bit_errors_hit_payload_and_crc_at_their_rate():
    carried = carry(89, 0.01, 3000)
    flips = [one.arriving.blocks[0].count() for one in carried]
    assert flips == [one.flipped_bits for one in carried]
    assert np.mean(flips) == pytest.approx(1, rel=0.05)
    assert not any(one.message.payload.any() for one in carried)


def test_noise_passes_a_six_bit_crc_one_time_in_64():
    passed = [UciFormat().unwrap(p.arriving.blocks) is not None for p in carry(16, 0.5, 6400)]
    assert sum(passed) == pytest.approx(100, abs=30)


def test_a_budget_drops_last_sections_first():
    # With its CRC, each length takes 11 bits more.
    reports = [report([50], "wideband", 2), *(report([20, 120, 220], ue=ue) for ue in (0, 1))]
    assert Budget(523, FRAMES).fit(reports) == [50, 220, 220]
    assert Budget(522, FRAMES).fit(reports) == [50, 120, 220]
    assert Budget(200, FRAMES).fit(reports) == [50, 20, 20]
    assert Budget(100, FRAMES).fit(reports) == [50, None, 20]


def test_the_ue_that_loses_a_section_or_its_report_changes():
    reports = [report([20, 120], ue=ue) for ue in range(4)]
    budget = Budget(4 * 31 + 100, FRAMES)
    whole = np.equal([budget.fit(reports) for _ in range(40)], 120)
    assert whole.sum(axis=0) == pytest.approx([10] * 4, abs=1)
    budget = Budget(31, FRAMES)
    assert sorted(budget.fit(reports).index(20) for _ in range(4)) == [0, 1, 2, 3]


def test_no_room_goes_to_a_report_whose_wideband_report_found_none():
    budget, subbands = Budget(100, FRAMES), [report([30], "subband", ue) for ue in (0, 1)]
    assert budget.fit([report([95], "wideband", 0), *subbands]) == [None, None, 30]
    assert budget.fit(subbands) == [None, 30]
    assert budget.fit([report([20], "wideband", 0), *subbands]) == [20, 30, None]


@pytest.mark.filterwarnings("error")
def test_a_budget_that_holds_one_report_a_slot_starves_nobody():
    summary = run({"slots": 200, "feedback.budget_bits": 700}, base={})
    assert summary.users_without_csi == 0
    assert min(summary.user_throughput_mbps) > 0.3 * np.mean(summary.user_throughput_mbps)


def test_users_without_csi_are_warned_of():
    with pytest.warns(InputWarning, match=r"\d of 6 users never had CSI") as caught:
        summary = run({"slots": 5, "feedback.loss": 0.3})
    silent = [ue for ue, mbps in enumerate(summary.user_throughput_mbps) if mbps == 0]
    assert 0 < summary.users_without_csi <= len(silent)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"slots": 4}, "it ended before a report arrived"),
        ({"slots": 8, "feedback.loss": 1}, "no report was used"),
        ({"slots": 8, "traffic.model": "ftp", "traffic.files_per_second": 1e-3}, "no file arrived"),
        ({"slots": 8, "link.rate": "mcs", "link.snr_db": -40}, "it needs an SNR"),
    ],
)
def test_an_empty_run_is_warned_of_with_its_cause(keys, cause):
    with pytest.warns(InputWarning) as caught:
        run(keys)
    assert f"carried nothing: {cause}" in str(caught[-1].message)


@pytest.mark.filterwarnings("ignore:.*restricted to rank 1", "error:.*never had CSI")
@pytest.mark.parametrize("scheme", ["sdp", "swp-int5", "etype2", "type2", "sdt"])
@pytest.mark.parametrize("rank", [1, 2])
def test_the_least_budget_that_is_accepted_carries_data(scheme, rank):
    keys = {"feedback.scheme": scheme, "feedback.max_rank": rank, "channel.ue_antennas": 2}
    keys |= {"link.snr_db": 40, "channel.users": 1, "carrier.subbands": 25, "slots": 45}
    with pytest.raises(InputError, match="at least") as refusal:
        run(keys | {"feedback.budget_bits": 1})
    least = int(re.search(r"at least (\d+)", str(refusal.value))[1])
    with pytest.raises(InputError, match=f"at least {least}"):
        run(keys | {"feedback.budget_bits": least - 1})
    assert run(keys | {"feedback.budget_bits": least}).throughput_mbps > 0


def test_a_budget_too_small_for_two_layers_restricts_the_rank():
    keys = {"feedback.max_rank": 2, "channel.ue_antennas": 2, "link.snr_db": 40, "slots": 20}
    with pytest.warns(InputWarning, match="rank 2 needs 3.., so UEs are restricted to rank 1"):
        summary = run(keys | {"feedback.scheme": "sdp", "feedback.budget_bits": 200})
    assert (summary.reported_rank, summary.users_without_csi) == (1, 0)
