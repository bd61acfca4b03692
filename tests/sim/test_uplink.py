import numpy as np
import pytest
from bitarray import bitarray

from fddsim.air.budget import fit_budget
from fddsim.air.loss import LossProcess
from fddsim.air.uplink import Uplink
from fddsim.messages.frame import Frame, Outgoing
from fddsim.messages.report_file import Message

FRAMES = {"wideband": Frame(), "csi": Frame()}


def history(loss, burst_slots):
    process = LossProcess(50, loss, burst_slots, np.random.default_rng(0))
    return np.array([process.lost(slot)[:, 1] for slot in range(3000)])


def report(lengths, kind="csi"):
    return Outgoing(Message(0, 0, kind, bitarray(lengths[-1])), bitarray(), lengths)


@pytest.mark.parametrize(("burst_slots", "mean_outage"), [(None, 1 / 0.8), (1, 1), (12, 12)])
def test_loss_and_outage_statistics(burst_slots, mean_outage):
    lost = history(0.2, burst_slots)
    assert lost.mean() == pytest.approx(0.2, abs=0.015)
    assert lost.sum() / (lost[1:] & ~lost[:-1]).sum() == pytest.approx(mean_outage, rel=0.06)


def test_losses_do_not_depend_on_which_slots_carry_reports():
    sparse = LossProcess(50, 0.2, 12, np.random.default_rng(0))
    assert np.array_equal(sparse.lost(700)[:, 1], history(0.2, 12)[700])


def carry(size, bit_error_rate, count):
    rng = np.random.default_rng(1)
    uplink = Uplink(FRAMES, None, LossProcess(1, 0, None, rng), bit_error_rate, rng)
    return uplink.carry(0, [report([size])] * count)


def test_bit_errors_hit_payload_and_crc_at_their_rate():
    passages = carry(89, 0.01, 3000)
    flips = [passage.arriving.blocks[0].count() for passage in passages]
    assert flips == [passage.flipped_bits for passage in passages]
    assert np.mean(flips) == pytest.approx(1, rel=0.05)
    assert not any(passage.message.payload.any() for passage in passages)


def test_noise_passes_a_six_bit_crc_one_time_in_64():
    passed = [Frame().unwrap(p.arriving.blocks) is not None for p in carry(16, 0.5, 6400)]
    assert sum(passed) == pytest.approx(100, abs=30)


def test_a_budget_drops_last_sections_first_and_wideband_reports_last():
    # With its CRC, each length takes 11 bits more.
    reports = [report([20, 120, 220]), report([20, 120, 220]), report([50], "wideband")]
    assert fit_budget(reports, FRAMES, 523, 0) == [220, 220, 50]
    assert fit_budget(reports, FRAMES, 522, 0) == [220, 120, 50]
    assert fit_budget(reports, FRAMES, 522, 1) == [120, 220, 50]
    assert fit_budget(reports, FRAMES, 200, 0) == [20, 20, 50]
    assert fit_budget(reports, FRAMES, 100, 0) == [20, None, 50]
