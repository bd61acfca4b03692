"""Rank adaptation, and several frequency points in a subband."""

import numpy as np
import pytest

import fddsim
from fddsim.phy.vectors import unit
from fddsim.schemes.perfect import PerfectCodebook, PerfectEncoder
from runs import BUDGET, INSTANT, QUIET, SMALL, at_snr, column, on_file, run, table
from support import gaussian

pytestmark = pytest.mark.filterwarnings(QUIET)
ALONE = {"scheduler.max_users": 1, "channel.ue_antennas": 4, "channel.users": 4}


@pytest.mark.parametrize(
    ("modes_db", "rank"),
    [
        ([30, -10, -20, -30], 1),
        ([30, 24, -10, -20], 2),
        ([40, 36, 30, -10], 3),
        ([40, 38, 35, 30], 4),
    ],
)
def test_perfect_csi_carries_what_the_singular_values_allow(modes_db, rank, tmp_path):
    mixing = np.linalg.qr(gaussian(0, 4, 4))[0]
    channel = np.einsum("rl,lsp->rsp", mixing, at_snr(*modes_db))[None]
    keys = INSTANT | BUDGET | {"slots": 2, "feedback.max_rank": 4}
    summary = run(keys | on_file(tmp_path, channel, "user,rx,"), tmp_path / "run")
    gains = 10 ** (np.array(modes_db[:rank]) / 10)
    assert summary.sum_se == pytest.approx(np.log2(1 + gains / rank).sum(), rel=1e-5)
    assert (summary.rank, summary.reported_rank, summary.streams_per_subband) == (rank,) * 3
    assert summary.sgcs == pytest.approx(1)
    assert table(tmp_path / "run", "reports")["rank"] == [rank]
    assert summary.feedback_bits == 2 + rank * 6 * 32 * 64
    decoded = fddsim.decode(tmp_path / "run" / "reports.jsonl")
    assert decoded.any(axis=(0, 2, 3)).tolist() == [layer < rank for layer in range(4)]


@pytest.mark.parametrize("scheme", ["type1", "etype2", "swp-int5"])
def test_a_second_layer_gains_at_a_high_snr_and_costs_nothing_at_a_low_one(scheme):
    def gain(snr_db):
        keys = ALONE | {"feedback.scheme": scheme, "link.snr_db": snr_db, "link.rate": "mcs"}
        keys |= {"slots": 160, "warmup_slots": 40}
        return run(keys | {"feedback.max_rank": 2}).sum_se / run(keys).sum_se

    assert gain(30) > 1.25
    assert gain(0) > 0.95


def test_a_report_s_rank_never_passes_that_of_its_wideband_report(tmp_path):
    trace = np.stack([at_snr(30, -20), at_snr(30, 30)])[None].repeat([5, 35], axis=1)
    keys = BUDGET | {"slots": 40, "feedback.max_rank": 2}
    run(keys | on_file(tmp_path, trace, "user,time,rx,"), tmp_path / "run")
    reports = table(tmp_path / "run", "reports")
    assert reports["rank"] == [1] * 5 + [2] * 5
    assert reports["payload_bits"] == [57, *[145] * 4, 113, *[289] * 4]


def test_a_budget_leaves_out_a_report_s_last_layers(tmp_path):
    keys = BUDGET | {"slots": 10, "feedback.max_rank": 2, "feedback.budget_bits": 320}
    summary = run(keys | on_file(tmp_path, at_snr(30, 30)[None], "user,rx,"), tmp_path / "run")
    assert table(tmp_path / "run", "reports")["omitted_bits"] == [0, 144, 0]
    assert column(tmp_path / "run", "rank", 1)[4:, 0].tolist() == [1] * 5 + [2]
    assert summary.reports_rejected == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"feedback.max_rank": 2}, "a UE has 1. Lower it, or raise channel.ue_antennas"),
        (ALONE | {"feedback.max_rank": 3, "feedback.scheme": "type2"}, "past the limit of type2"),
        (
            ALONE | {"feedback.max_rank": 3, "feedback.scheme": "etype2:combination=7"},
            "past the limit of etype2",
        ),
        (ALONE | {"feedback.scheme": "perfect:rank=2"}, "Set that key to 2"),
    ],
)
def test_an_impossible_rank_is_refused_before_any_work(keys, message):
    with pytest.raises(fddsim.InputError, match=message):
        run(keys | {"slots": 10**8})


def test_a_subband_s_beam_is_its_covariance_s_eigenvector_and_each_point_has_its_sinr(tmp_path):
    points = unit(gaussian(1, 6, 32))
    keys = INSTANT | on_file(tmp_path, points[None]) | {"carrier.subbands": 2, "carrier.points": 3}
    summary = run(keys | {"slots": 1})
    groups = points.reshape(2, 3, 32)
    beams = np.linalg.svd(groups)[2][:, :1].conj()
    gains = np.abs((groups * beams).sum(axis=2)) ** 2
    assert summary.sum_se == pytest.approx(np.log2(1 + 100 * gains).mean(), rel=1e-5)
    assert summary.sgcs == pytest.approx(1)


def test_each_layer_has_its_own_sgcs(tmp_path):
    # After the report, the second layer turns 60 degrees away.
    first, second, third = at_snr(40, 30, 30)
    trace = np.array([[[first, second], [first, 0.5 * second + 0.75**0.5 * third]]])
    keys = BUDGET | INSTANT | {"slots": 2, "warmup_slots": 1, "feedback.max_rank": 2}
    summary = run(keys | on_file(tmp_path, trace, "user,time,rx,"))
    assert (summary.first_layer_sgcs, summary.sgcs) == pytest.approx((1, (1 + 0.25) / 2))


@pytest.mark.parametrize(("rate", "rank"), [("shannon", 1), ("mcs", 2)])
def test_a_ue_knows_that_one_layer_carries_no_more_than_the_top_mcs(rate, rank, tmp_path):
    # Unbounded, one layer gives 19.9 bits. With an MCS it gives 7.4, and two give about 9.
    modes_db = (60, -3) if rate == "shannon" else (60, 18)
    keys = BUDGET | INSTANT | {"slots": 1, "feedback.max_rank": 2, "link.rate": rate}
    assert run(keys | on_file(tmp_path, at_snr(*modes_db)[None], "user,rx,")).reported_rank == rank


def test_a_retransmission_keeps_its_layers_under_round_robin(tmp_path):
    trace = np.stack([at_snr(20, -30), at_snr(-30, -30), at_snr(30, 30)]).repeat([1, 1, 4], axis=0)
    keys = BUDGET | INSTANT | {"slots": 6, "feedback.max_rank": 2, "link.rate": "mcs"}
    keys |= {"feedback.subband_period": 2, "scheduler.policy": "round-robin"}
    run(keys | on_file(tmp_path, trace[None], "user,time,rx,"), tmp_path / "run")
    assert column(tmp_path / "run", "attempt", 1)[:, 0].tolist() == [1, 1, 1, 1, 1, 2]
    assert column(tmp_path / "run", "rank", 1)[:, 0].tolist() == [1, 1, 2, 2, 2, 1]


def test_a_plug_in_that_always_describes_two_layers_runs_at_that_rank(tmp_path):
    class TwoLayers(fddsim.Codebook):
        layers, layout = 2, fddsim.Layout([fddsim.Field("beams", 5, count=2)])

        def decode(self, reports):
            beams = np.fft.fft(np.eye(32))[[report["beams"] for report in reports]]
            return beams[:, :, None].repeat(self.subbands, axis=2)

    class Strongest(fddsim.Encoder):
        def encode(self, channel, wideband):
            return [
                {"beams": abs(np.fft.ifft(user)).sum(axis=1).argmax(axis=1)} for user in channel
            ]

    fddsim.register_scheme(
        "two-layers", codebook=lambda _, *sizes: TwoLayers(*sizes), encoder=lambda *_: Strongest()
    )
    keys = BUDGET | on_file(tmp_path, at_snr(30, 27)[None], "user,rx,")
    keys |= {"feedback.scheme": "two-layers"}
    summary = run(keys | {"feedback.max_rank": 2})
    assert (summary.rank, summary.sgcs) == pytest.approx((2, 1))
    for rank in 1, 3:
        with pytest.raises(
            fddsim.InputError, match="always describes 2 layers.* Set that key to 2"
        ):
            run(keys | {"feedback.max_rank": rank})


def test_layers_are_paired_with_eigenvectors_whatever_their_order(tmp_path):
    class Reversed(PerfectCodebook):
        layers = 2

        def __init__(self, panel, subbands):
            super().__init__(panel, 2 * subbands)
            self.subbands = subbands

        def decode(self, reports):
            return super().decode(reports).reshape(len(reports), 2, self.subbands, -1)[:, ::-1]

    class Flat(PerfectEncoder):
        def encode(self, channel, wideband):
            return super().encode(channel.reshape(len(channel), -1, 32), wideband)

    fddsim.register_scheme(
        "reversed", codebook=lambda _, *sizes: Reversed(*sizes), encoder=lambda *_: Flat()
    )
    keys = BUDGET | on_file(tmp_path, at_snr(30, 27)[None], "user,rx,")
    summary = run(keys | {"feedback.scheme": "reversed", "feedback.max_rank": 2})
    assert (summary.rank, summary.first_layer_sgcs, summary.eigenvector_sgcs) == pytest.approx(
        (2, 1, 1)
    )


def test_a_ue_chooses_its_rank_for_the_load_that_it_will_meet(tmp_path):
    # Alone, two layers at 21 and 9 dB carry 10.1 bits, and one layer 8. At 12 dB less they
    # carry 3.7, and one layer 4.1.
    modes = at_snr(*[24, 12] * 4).reshape(4, 2, 6, 32)
    keys = BUDGET | INSTANT | {"slots": 1, "feedback.max_rank": 2}
    keys |= on_file(tmp_path, modes, "user,rx,")
    assert run(keys).reported_rank == 1
    for alone in (
        {"channel.users": 1},
        {"scheduler.max_users": 1},
        {"scheduler.rank_for_load": False},
    ):
        assert run(keys | alone).reported_rank == 2


def test_ran1_s_sgcs_is_against_the_plain_channel_when_it_was_measured():
    keys = {"channel.speed_kmh": 90, "channel.ue_antennas": 2, "slots": 5}
    channel = fddsim.generate_channels(fddsim.load_scenario("default", SMALL | keys))
    summary = run(keys | {"feedback.scheme": "etype2"})
    assert summary.eigenvector_sgcs == pytest.approx(
        fddsim.evaluate(channel, "etype2")[0].sgcs, abs=1e-3
    )
    assert summary.sgcs < summary.eigenvector_sgcs - 0.1


def test_without_whitening_a_perfect_report_is_the_plain_eigenvector():
    keys = {"network.sites": 1, "array.element": "sector", "link.snr_db": None, "slots": 20}
    keys |= INSTANT | {"channel.ue_antennas": 4, "carrier.points": 2, "warmup_slots": 5}
    assert run(keys).eigenvector_sgcs < 0.95
    assert run(keys | {"feedback.whiten": False}).eigenvector_sgcs == pytest.approx(1)
