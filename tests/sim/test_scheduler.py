"""The choice of users and layers."""

from itertools import combinations

import numpy as np
import pytest

import fddsim
from fddsim.bs.csi_store import Csi, CsiStore
from fddsim.bs.greedy import WeightedSumRate
from fddsim.bs.outer_loop import CORRECTION
from fddsim.bs.scheduler import SchedulerInput
from fddsim.messages.control import ServingCells
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import power, unit
from runs import (
    BUDGET,
    INSTANT,
    QUIET,
    at_snr,
    column,
    csi_in_use,
    on_file,
    run,
)
from support import gaussian

pytestmark = pytest.mark.filterwarnings(QUIET)
ORTHOGONAL = np.eye(8, dtype=complex).reshape(4, 2, 8)


def select(
    estimates,
    snr,
    reserved=(),
    most=(4, 4),
    subbands=1,
    top_rate=np.inf,
    coupling=1,
    symbols=None,
    **fields,
):
    """The streams for `estimates` [user, layer, antenna] and the `most` users and layers."""
    count, cells = len(snr), ServingCells.of(np.zeros(len(snr), int), 1)
    fields = {"weight": 1.0, "leakage": 0, "layers": 0, "demand": np.inf} | fields
    each = {name: np.broadcast_to(value, count).copy() for name, value in fields.items()}
    corrections = np.zeros(count, CORRECTION)
    corrections["gain"], corrections["leakage"] = 1, each["leakage"][:, None]
    held = np.full((1, subbands, most[0]), -1)
    held[0, 0, : len(reserved)] = reserved
    snr = np.broadcast_to(np.reshape(snr, (count, -1)), (count, subbands)).astype(float).copy()
    repeated = np.repeat(estimates[:, :, None], subbands, axis=2)
    state = SchedulerInput(
        slot=0,
        sectors=np.zeros(1, int),
        csi=Csi(repeated, snr, np.ones((count, count)) * coupling, cells.in_sector),
        corrections=corrections,
        rank=np.full(count, estimates.shape[1]),
        eligible=np.ones(count, bool),
        average_rate=1 / each["weight"],
        demand=each["demand"] / 1.25,
        reserved=held,
        reserved_layers=each["layers"],
        symbols=np.array([symbols or [1.0] * (most[1] + 1)]),
        max_layers=most[1],
        top_rate=top_rate,
    )
    (streams,) = WeightedSumRate(cells, fair=True)(state)
    chosen = [row[row >= 0].tolist() for row in streams]
    return chosen if subbands > 1 else chosen[0]


def rate(estimates, snr, weight, leakage, coupling, chosen):
    users, n = np.array(chosen), len(chosen)
    layers = [chosen[:i].count(user) for i, user in enumerate(chosen)]
    others = (coupling[np.ix_(users, users)] * (users != users[:, None])).sum(axis=1)
    kept = 1 / power(np.linalg.pinv(estimates[users, layers]).T)
    return weight[users] @ np.log2(
        1 + snr[users] * kept / (n + snr[users] * leakage[users] * others)
    )


@pytest.mark.parametrize("rank", [1, 2])
def test_greedy_selection_equals_a_plain_version_and_is_near_exhaustive_search(rank):
    rng, shares = np.random.default_rng(4), []
    for _ in range(30):
        estimates, snr = unit(gaussian(rng, 5, rank, 6)), 10 ** rng.uniform(0, 3, 5)
        weight, leakage = rng.uniform(0.5, 2, 5), 10 ** rng.uniform(-4, -1, 5)
        coupling = rng.uniform(0.125, 1, (5, 5))
        coupling += coupling.T
        case, plain, totals = (estimates, snr, weight, leakage, coupling), [], [0]
        while len(plain) < 4:
            free = [user for user in range(5) if plain.count(user) < rank]
            total, user = max((rate(*case, [*plain, user]), user) for user in free)
            plain, totals = [*plain, user], [*totals, total]
            if total <= totals[-2] and len(set(plain)) != 2:
                break
        expected = plain[: np.argmax(totals)]
        chosen = select(estimates, snr, weight=weight, leakage=leakage, coupling=coupling)
        assert sorted(chosen) == sorted(expected)
        groups = {g for size in range(1, 5) for g in combinations([*range(5)] * rank, size)}
        shares.append(
            max(totals) / max(rate(*case, list(g)) for g in {tuple(sorted(g)) for g in groups})
        )
    assert min(shares) > 0.8
    assert np.mean(shares) > 0.97


def test_nearly_parallel_users_are_not_paired_and_a_reservation_is_kept():
    estimates = unit(np.array([[[1, 0, 0]], [[1, 0.05, 0]], [[0, 0, 1]]], complex))
    assert select(estimates, [100, 90, 80]) == [0, 2]
    assert select(estimates, [100, 90, 80], reserved=[1], layers=[0, 1, 0]) == [1, 2]
    assert select(estimates, [90, 100, 80], [1], subbands=2, layers=[0, 1, 0]) == [[1, 2], [0, 2]]


def test_the_search_goes_on_past_the_loss_that_a_second_user_brings():
    # One user has 10 bits, two have 9.7 between them, and four 13.3.
    alone = ORTHOGONAL[:, :1]
    assert select(alone, [1023] * 4, leakage=0.034) == [0, 1, 2, 3]
    assert select(alone, [1023] * 4, leakage=0.034, most=(2, 2)) == [0]
    assert select(alone, [1023] * 4, leakage=0.1) == [0]


def test_users_are_coupled_by_the_angles_that_they_share():
    # One beam on either polarisation, the opposite beam, and a single antenna.
    beams = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [1, -1, 0, 0], [1, 0, 0, 0]], complex)
    store = CsiStore(ServingCells.of(np.zeros(4, int), 1), (1, 1), Panel(2, 1), np.ones(4, int), 0)
    for ues in np.array([[0, 3], [1, 2]]):
        store.set_precoders(ues, 0 * ues, beams[ues, None, None], np.ones((2, 1), bool))
    # The beam's power over four angles is 2, 1, 0 and 1.
    assert store.csi.coupling[0] == pytest.approx(0.25 + 0.75 * np.array([1.5, 1.5, 0.5, 1]))
    assert np.array_equal(store.csi.coupling, store.csi.coupling.T)


def test_a_layer_is_added_only_if_it_pays_for_its_dmrs():
    # With 1 to 4 users the rates are 10, 18, 25.3 and 32 bits.
    alone = ORTHOGONAL[:, :1]
    assert select(alone, [1023] * 4, symbols=[1, 1, 1, 0.5, 0.5]) == [0, 1]
    assert select(alone, [1023] * 4, symbols=[1, 1, 1, 0.6, 0.6]) == [0, 1, 2, 3]


def test_the_limits_on_users_and_layers_both_hold():
    assert select(ORTHOGONAL, [900, 800, 700, 600], most=(2, 8)) == [0, 0, 1, 1]
    assert select(ORTHOGONAL, [900, 800, 700, 600], most=(4, 3)) == [0, 0, 1]


def test_a_user_has_the_same_layers_on_all_its_subbands():
    snr = [[900, 10], [10, 900]]
    assert select(ORTHOGONAL[:2], snr, most=(2, 3), subbands=2) == [[0, 0, 1], [1, 0, 0]]


def test_power_past_the_top_rate_goes_to_another_user():
    assert select(ORTHOGONAL[:2, :1], [1e4, 1]) == [0]
    assert select(ORTHOGONAL[:2, :1], [1e4, 1], top_rate=7.4) == [0, 1]


def test_a_short_queue_takes_only_the_subbands_that_it_needs():
    assert select(ORTHOGONAL[:1, :1], [15], subbands=4, demand=7.9) == [[0], [0], [], []]


def test_a_retransmission_that_lost_its_subbands_competes_for_others():
    assert select(ORTHOGONAL[:1], [15], demand=0, layers=2) == [0, 0]


def test_a_plug_in_s_users_get_their_layers_within_the_limit(tmp_path):
    fddsim.register_scheduler("all-three", lambda: lambda s: 0 * s.reserved + [2, -1, 0, 1])
    keys = INSTANT | {"scheduler.policy": "all-three", "feedback.max_rank": 2, "link.snr_db": 40}
    keys |= {"slots": 2, "channel.users": 3, "channel.ue_antennas": 2, "channel.model": "rayleigh"}
    run(keys | {"scheduler.max_layers": 5}, tmp_path)
    assert column(tmp_path, "rank", 3).tolist() == [[2, 1, 2]] * 2


@pytest.mark.parametrize("window", [2, 10])
def test_proportional_fair_averages_over_its_window(window, tmp_path):
    keys = INSTANT | {"slots": 4, "link.rate": "mcs", "link.snr_db": 40, "scheduler.window": window}
    states = csi_in_use(keys | on_file(tmp_path, at_snr(0)))
    # Each slot grants the top rate on six subbands.
    keep = 1 - 1 / window
    expected = [6 * 948 / 128 * (1 - keep**slots) for slots in range(1, 5)]
    assert [state.average_rate[0] for state in states] == pytest.approx(expected)


def test_proportional_fair_gives_still_users_equal_time_whatever_their_rates(tmp_path):
    keys = INSTANT | BUDGET | {"slots": 400, "warmup_slots": 200, "scheduler.max_users": 1}
    mbps = run(keys | on_file(tmp_path, at_snr(0, 30))).user_throughput_mbps
    assert mbps == pytest.approx(9 * np.log2([2, 1001]), rel=0.03)


def test_max_rate_tells_users_apart_far_above_the_highest_cqi(tmp_path):
    keys = INSTANT | BUDGET | {"scheduler.policy": "max-rate", "scheduler.max_users": 1}
    mbps = run(keys | on_file(tmp_path, at_snr(37, 73))).user_throughput_mbps
    assert mbps == pytest.approx([0, 18 * np.log2(10**7.3)])


def test_regularising_costs_nothing_at_a_high_snr():
    keys = INSTANT | {"link.snr_db": 50, "scheduler.max_users": 8, "channel.users": 8}
    keys |= {"channel.speed_kmh": 0, "warmup_slots": 30}
    assert run(keys | {"scheduler.precoder": "rzf"}).sum_se > 0.98 * run(keys).sum_se
