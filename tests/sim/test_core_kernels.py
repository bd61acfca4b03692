"""The core's kernels against plain NumPy, compiled and as plain Python, which checks indices.

Those of the receiver, the scheduler and the precoder are in their own files.
"""

from itertools import permutations

import numpy as np
import pytest
from scipy import special, stats

from fddsim.air.decoder import BlockSinrs, McsDecoder
from fddsim.base.randomness import DrawPool, Purpose, seed_for
from fddsim.bs import agent, outer_loop
from fddsim.bs.csi_store import CSI_STATE, CsiStore
from fddsim.bs.harq import Buffers, Harq
from fddsim.bs.link_adaptation import PREDICTION, McsAdapter
from fddsim.bs.report_receiver import _rank_and_extent
from fddsim.messages.control import BLOCK, ServingCells
from fddsim.phy import transport_block
from fddsim.phy.link_tables import BLOCK_BITS, LinkModel
from fddsim.phy.norms import normalise
from fddsim.phy.panel import Panel
from fddsim.phy.sinr import cholesky_factors
from fddsim.phy.vectors import hermitian, power, squared, unit
from fddsim.sim import accuracy
from fddsim.ue.cqi import effective_sinr_of_groups
from support import gaussian

LINK = LinkModel(2)
close, equal = np.testing.assert_allclose, np.testing.assert_array_equal


@pytest.fixture(autouse=True, params=["compiled", "interpreted"])
def either_way(request):
    if request.param == "interpreted":
        request.getfixturevalue("interpreted")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def parts(values):
    return np.ascontiguousarray(values).view(values.real.dtype)


def records(dtype, **fields):
    made = np.zeros(len(next(iter(fields.values()))), dtype)
    for name, values in fields.items():
        made[name] = values
    return made


def some_streams(rng):
    """[2 sectors, 5 subbands, 5 streams] for UEs 0 to 7. The odd ones have two layers."""
    streams = np.full((2, 5, 5), -1)
    for sector, subband in np.ndindex(2, 5):
        ues = 4 * sector + rng.permutation(3)[: rng.integers(4)]
        streams[sector, subband, : len(ues) + sum(ues % 2)] = ues.repeat(1 + ues % 2)
    return streams


def eesm(sinr, beta):
    return -beta * special.logsumexp(-sinr / np.expand_dims(beta, -1), -1, 1 / len(sinr))


def best_mcs(sinr, margin=1.0):
    flat = eesm(sinr, LINK.mcs["beta"])
    index = np.flatnonzero(flat >= margin * LINK.mcs["threshold"]).max(initial=0)
    return index, flat[index]


def block_sizes(symbols, order, rate):
    bits = np.maximum(symbols * order * rate, 1)
    step = 2 ** np.maximum(np.floor(np.log2(bits)) - 6, 3)
    table = transport_block._SMALL_SIZES
    small = table.take(np.searchsorted(table, bits // step * step), mode="clip")
    step = 2 ** (np.floor(np.log2(np.maximum(bits - 24, 1))) - 5)
    large = np.maximum(np.floor((bits - 24) / step + 0.5) * step, 3840)
    count = np.ceil((large + 24) / np.where(rate <= 0.25, 3816, np.where(large > 8424, 8424, 1e9)))
    return np.where(bits <= 3824, small, 8 * count * np.ceil((large + 24) / (8 * count)) - 24)


def code_blocks(size, rate):
    second = (size <= 292) | (rate <= 0.25) | ((size <= 3824) & (rate <= 0.67))
    bits, largest = size + np.where(size > 3824, 24, 16), np.where(second, 3840, 8448)
    count = np.where(bits <= largest, 1, np.ceil(bits / (largest - 24)))
    return count, bits / count + 24 * (count > 1), second


def test_vectors_are_normalised_and_covariances_factorised():
    vectors = gaussian(0, 3, 4, 6) * np.array([0, 1e-9, 1e9])[:, None, None]
    expected = unit(vectors)
    assert normalise(vectors)
    close(vectors, expected)
    assert not normalise(np.array([[1, np.inf + 0j]]))
    covariances = (rows := gaussian(1, 2, 3, 4, 6)) @ hermitian(rows)
    close(cholesky_factors(covariances), np.linalg.cholesky(covariances), atol=1e-6)


def test_a_ue_s_draws_start_where_split_mix_says():
    ues, (key,) = np.arange(50), seed_for(3, Purpose.DMRS, 0).generate_state(1, np.uint64)
    mixed = key + (ues + (7 << 24)).astype(np.uint64) * 0x9E3779B97F4A7C15
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        mixed = (mixed ^ mixed >> shift) * factor
    read = DrawPool(np.arange(1000), 3, Purpose.DMRS).read(7, ues, 10)
    equal(read, (mixed[:, None] >> 32) % 991 + np.arange(10))


def test_block_sizes_and_their_code_blocks(rng):
    mcs, symbols = rng.choice(LINK.mcs, 300), 10 ** rng.uniform(0, 5, 300)
    order, rate = mcs["order"].tolist(), mcs["rate"].tolist()
    sizes = [*map(transport_block.transport_block_size, symbols.tolist(), order, rate)]
    equal(sizes, block_sizes(symbols, mcs["order"], mcs["rate"]))
    count, bits, second = code_blocks(np.array(sizes), mcs["rate"])
    close([*map(transport_block.code_blocks, sizes, rate)], np.transpose([count, bits]))
    equal([*map(transport_block._uses_second_graph, sizes, rate)], second)


def test_a_cqi_s_sinr_is_the_eesm_at_the_highest_mcs_that_it_supports(rng):
    sinr, edges = rng.exponential(10 ** rng.uniform(-1, 3, (9, 1)), (9, 8)), np.array([0, 1, 4, 8])
    effective_sinr_of_groups(sinr, edges, LINK.mcs, flat := np.empty((9, 4)))
    close(flat, [[best_mcs(x)[1] for x in (row, *np.split(row, [1, 4]))] for row in sinr])


def test_a_block_is_decoded_by_the_information_of_its_attempts(rng):
    users, symbols = 200, 900.0
    index = rng.integers(len(LINK.mcs), size=users)
    mcs, decoder = LINK.mcs[index], McsDecoder(LINK, users, np.random.default_rng(1))
    sizes = block_sizes(symbols, mcs["order"], mcs["rate"])
    gap = mcs["threshold"] / (2 ** (mcs["order"] * mcs["rate"]) - 1)
    count, bits, _ = code_blocks(sizes, mcs["rate"])
    knots = np.where(mcs["rate"][:, None] <= 0.25, [*BLOCK_BITS[:2], 3840], BLOCK_BITS) ** -0.5
    low, ues, information = 1 * (bits >= BLOCK_BITS[1]), np.arange(users), 0
    along = (bits**-0.5 - knots[ues, low]) / (knots[ues, low + 1] - knots[ues, low])
    tenth, spread = (
        mcs[key][ues, low] * (1 - along) + mcs[key][ues, low + 1] * along
        for key in ("tenth_db", "spread_db")
    )
    for attempt, draws in enumerate(np.random.default_rng(1).random((2, users)), 1):
        # The second attempt brings little, so that it too leaves some blocks to chance.
        values = mcs["threshold"][:, None] * rng.uniform(0.6, 1.2, (users, 3)) / attempt**8
        flat = np.array([*map(eesm, values, mcs["beta"])])
        information += np.minimum(np.log2(1 + flat / gap), mcs["order"])
        level_db = 10 * np.log10(gap * (2**information - 1))
        passes = stats.norm.cdf((level_db - tenth) / spread + stats.norm.ppf(0.9)) ** count
        blocks = records(BLOCK, mcs=index, size=sizes, bits=sizes, attempt=attempt)
        sinrs = BlockSinrs(values, np.full(users, 3), np.full(users, symbols), np.zeros(users))
        equal(decoder.decode(blocks, sinrs), sizes * (draws >= 1 - passes))
        assert 0.1 < passes.mean() < 0.9


def test_a_report_s_rank_is_its_leading_layers_that_have_any_estimate(rng):
    estimates = gaussian(0, 60, 2, 3, 2, 2) * (rng.random((60, 2, 3, 2, 2)) < 0.5)
    present = (power(estimates) > 0).all(axis=1)
    rank = present.any(axis=2).cumprod(axis=1).sum(axis=1)
    found = _rank_and_extent(estimates)
    equal(found[0], rank)
    equal(found[1], present.cumprod(axis=1).sum(axis=1) >= rank[:, None])
    assert set(rank) == {0, 1, 2, 3}


def test_coupling_is_the_overlap_of_two_ues_angle_spectra():
    sector, ues = np.array([0, 1, 0, 0, 1]), np.arange(5)
    store = CsiStore(cells := ServingCells.of(sector, 2), (2, 3), Panel(4, 2), ues, 0)
    estimates = unit(gaussian(0, 5, 2, 3, 16))
    store.set_precoders(ues, 0 * ues, estimates, np.ones((5, 3), bool))
    spectra = squared(np.fft.fft2(estimates.reshape(5, -1, 4, 2), (8, 4))).sum(1).reshape(5, -1)
    spectra /= spectra.mean(axis=1, keepdims=True)
    first, second = np.nonzero(sector == sector[:, None])
    expected = 0.25 + 0.75 * (spectra[first] * spectra[second]).mean(axis=1)
    close(store.csi.coupling[first, cells.in_sector[second]], expected, rtol=1e-5)


def test_readiness_names_the_first_reason_not_to_serve(rng):
    measured, reachable, attempt, waiting = rng.integers([2, 2, 3, 2], size=(80, 4)).T.copy()
    state, sector = (
        records(CSI_STATE, measured=measured - 1, reachable=reachable),
        np.arange(80) // 2,
    )
    readiness, busy, upcoming = (
        np.empty(80, np.int8),
        np.zeros(40, bool),
        records(BLOCK, attempt=attempt),
    )
    agent._check_readiness(state, upcoming, 1.0 * waiting, sector, readiness, busy)
    reasons = [(waiting == 0) & (attempt < 2), measured == 0, reachable == 0, attempt == 0]
    equal(readiness, np.select(reasons, [*agent.Readiness][1:], agent.Readiness.ELIGIBLE))
    equal(busy, np.bincount(sector, readiness == agent.Readiness.ELIGIBLE) > 0)


def test_a_subband_s_data_symbols_follow_from_its_streams(rng):
    streams = np.concatenate([some_streams(rng), np.full((1, 5, 5), -1)])
    sectors, table, symbols = np.array([0, 2, 3]), rng.random((4, 6)), np.empty((3, 5))
    counts = (streams >= 0).sum(axis=2)
    assert agent._data_symbols(sectors, streams, table, symbols) == (1, counts.max())
    equal(symbols, table[sectors[:, None], counts])


def test_a_block_sums_its_streams_and_takes_the_safest_mcs_that_empties_its_queue(rng):
    streams, sector, symbols = some_streams(rng), np.arange(8) // 4, rng.uniform(300, 700, (2, 5))
    buffers, loop = Buffers(8, full=False), outer_loop.TextbookLoop(sector, 0.1)
    buffers.waiting[:] = waiting = np.array([1e6, 3001, 501, 1, 1e6, 1e6, 2001, 1])
    loop.corrections["margin"] = 0.9
    predictions = np.zeros(streams.shape, PREDICTION)
    predictions["sinr"] = rng.exponential(300, streams.shape)
    predictions["leaked"], predictions["crossed"] = rng.random((2, *streams.shape))
    adapter = McsAdapter(LINK, loop, buffers, Harq(sector, 5, 4))
    blocks, forecasts, held = adapter.assign(0, streams, predictions, symbols, 1 + np.arange(8) % 2)
    assert blocks["attempt"].tolist() == [1, 1, 1, 0] * 2
    for ue in np.flatnonzero(blocks["attempt"]):
        own, forecast, block = streams == ue, forecasts[ue], blocks[ue]
        sinr, total = predictions["sinr"][own], (symbols * own.sum(axis=2)).sum()
        equal(held[ue], own.any(axis=(0, 2)))
        close(forecast["rate"], np.minimum(np.log2(1 + sinr), LINK.top_rate).sum())
        close(forecast["capacity"], np.log2(1 + sinr * LINK.gap).mean())
        for share in "leaked", "crossed":
            close(forecast[share], np.average(predictions[share][own], weights=1 / (1 + sinr)))
        highest, flat = best_mcs(sinr * LINK.gap, 0.9)
        close(forecast[["mcs", "sinr_db"]].item(), (highest, 10 * np.log10(flat)))
        sizes = block_sizes(total, LINK.mcs["order"], LINK.mcs["rate"])
        mcs = np.flatnonzero(sizes >= waiting[ue]).min(initial=highest)
        assert block[["mcs", "size", "layers"]].item() == (mcs, sizes[mcs], 1 + ue % 2)
    equal(buffers.waiting, np.maximum(waiting - blocks["size"], 0))


def test_harq_repeats_the_block_that_has_been_due_longest_on_its_subbands(rng):
    sector, ues, rank = np.array([0, 0, 0, 1]), np.arange(4), np.array([2, 2, 1, 2])
    harq, unanswered, given_up = Harq(sector, 3, 2), {}, 0
    kept, subbands = np.zeros((4, 16), BLOCK), np.zeros((4, 16, 3), bool)
    in_use, due_since = np.zeros((4, 16), bool), np.full((4, 16), np.inf)
    for slot in range(120):
        due = np.isfinite(due_since).any(axis=1)
        process = np.where(due, due_since.argmin(axis=1), in_use.argmin(axis=1))
        attempt = np.where(due, kept["attempt"][ues, process] + 1, ~in_use.all(axis=1))
        equal(harq.upcoming["attempt"], attempt)
        equal(harq.upcoming["process"][attempt > 0], process[attempt > 0])
        equal(harq.busy, in_use.any(axis=1))

        snr, reserved = 1.0 * (rng.random((4, 3)) < 0.8), np.full((2, 3, 2), -1)
        layers, expected = due * np.minimum(kept["layers"][ues, process], rank), reserved.copy()
        equal(harq.reserve(snr, rank, 3, reserved), layers)
        for ue, subband in np.argwhere(due[:, None] & subbands[ues, process] & (snr > 0)):
            places = expected[sector[ue], subband]
            if places[-1] < 0 and layers[places[places >= 0]].sum() + layers[ue] <= 3:
                places[places.argmin()] = ue
        equal(reserved, expected)

        blocks, held = harq.upcoming.copy(), rng.random((4, 3)) < 0.7
        blocks["attempt"] *= rng.random(4) < [1, 0.9, 0.6, 0.1]
        blocks["layers"], blocks["bits"] = rng.integers(1, 3, 4), rng.integers(1, 99, 4)
        harq.send(blocks, held)
        sent = np.flatnonzero(blocks["attempt"])
        place, unanswered[slot] = (sent, process[sent]), blocks
        kept[place], subbands[place] = blocks[sent], held[sent]
        in_use[place], due_since[place] = True, np.inf

        if (blocks := unanswered.pop(slot - 17, None)) is not None:
            failed, sent = rng.random(4) < 0.5, np.flatnonzero(blocks["attempt"])
            lost = harq.answer(slot - 17, blocks, blocks["bits"] * ~failed)
            equal(0 if lost is None else lost, blocks["bits"] * (failed & (blocks["attempt"] == 2)))
            place, given_up = (sent, blocks["process"][sent]), given_up + (lost is not None)
            in_use[place] = again = (failed & (blocks["attempt"] == 1))[sent]
            due_since[place] = np.where(again, slot, np.inf)
    assert given_up


@pytest.fixture
def loop(rng):
    loop = outer_loop.BayesianLoop(np.arange(40) % 2, 0.1)
    loop.states["mean"] += rng.normal(0, 0.2, (40, 7))
    factors = rng.normal(0, 0.1, (40, 7, 7))
    loop.states["covariance"] = factors @ factors.swapaxes(1, 2)
    return loop


def test_corrections_are_the_model_at_the_filter_s_mean(loop, rng):
    rank, age, before = rng.integers(1, 5, 40), 10 ** rng.uniform(-1, 2, 40), loop.states.copy()
    loop.predict(np.array([True, False]), rank, age)
    equal(loop.states[1::2], before[1::2])
    variance = np.einsum("uii->ui", before["covariance"])
    drift = np.eye(7) * (outer_loop._DRIFT * (variance < outer_loop._PRIOR_VARIANCE))[:, None]
    close(loop.states["covariance"][::2], (before["covariance"] + drift)[::2])
    offset, fewer, ageing, leakage, leakage_ageing, cross, more = before["mean"].T[:, ::2, None]
    rank, age_db = rank[::2, None], 10 * np.log10(age[::2, None].clip(0.25, 10))
    found, layers = loop.corrections[::2], np.arange(1, 5)
    gain = rank * 10 ** ((offset - ageing * age_db + fewer * np.log2(rank / layers)) / 10)
    leaked = 10 ** ((leakage + leakage_ageing * age_db + more * np.log2(layers)) / 10)
    close([found["gain"], found["leakage"]], (layers <= rank) * np.array([gain, leaked]))
    close(found["cross"], 10 ** (cross[:, 0] / 10))
    close(found["margin"], 10 ** (loop.trim_db[0] / 10))


def test_a_seen_sinr_makes_a_kalman_step(loop, rng):
    gradient, anchor_db = rng.normal(0, 1, (40, 7)), rng.normal(0, 1, 40)
    mean, covariance = loop.states["mean"].copy(), loop.states["covariance"].copy()
    spread, seen = np.einsum("uij,uj->ui", covariance, gradient), np.arange(40) > 3
    variance, surprise = 1.5**2 + np.vecdot(spread, gradient), rng.normal(0, 3, 40)
    sinr_db = np.where(seen, anchor_db + np.vecdot(gradient, mean) + surprise, np.nan)
    noted = records(outer_loop.OBSERVATION, anchor_db=anchor_db, gradient=gradient)
    loop.learn_sinrs(noted, None, sinr_db)
    gain, surprise = (
        spread * (seen / variance)[:, None],
        surprise.clip(*[[-3], [3]] * variance**0.5),
    )
    close(loop.states["mean"], mean + gain * surprise[:, None])
    close(loop.states["covariance"], covariance - gain[:, :, None] * spread[:, None])


def test_a_sector_s_margin_moves_with_its_first_block_errors(loop, rng):
    first, free, decoded = rng.random((3, 40)) < 0.7
    forecasts, loop.trim_db[:] = records(outer_loop.FORECAST, first=first, free=free), [0, 2.999]
    loop.learn_outcomes(np.zeros(40, outer_loop.OBSERVATION), forecasts, decoded)
    steps = 0.01 * np.bincount(np.arange(40) % 2, first * free * (~decoded - 0.1))
    close(loop.trim_db, np.add([0, 2.999], steps).clip(-3, 3))


def test_a_ue_long_served_alone_is_tried_in_pairs_at_doubling_intervals(loop, rng):
    states, (paired, first) = loop.states, rng.random((2, 40)) < [[0.4], [0.8]]
    states["alone"], states["trials"] = rng.choice([-9, -2, 1, 3], 40), rng.integers(2, size=40)
    states["mean"][:, outer_loop.LEAKAGE] = leakage = rng.uniform(-18, -12, 40)
    run, trials, alone = states["alone"].copy(), states["trials"].copy(), first & ~paired
    forecasts = records(outer_loop.FORECAST, leaked=paired / 2, first=first)
    outer_loop._retry_pairing(states, forecasts, 2, 2.0)
    run = np.select([paired, alone], [run.clip(None, 0) - 1, run.clip(0) + 1], run)
    retried = alone & (run >= 2 << trials)
    equal(states["alone"], run * ~retried)
    equal(states["trials"], trials * ~(paired & (run < -8)) + retried)
    close(states["mean"][:, outer_loop.LEAKAGE], leakage - retried * (leakage + 16).clip(0, 2))


def test_a_report_s_sgcs_is_that_of_its_best_layer(rng):
    vectors = unit(gaussian(0, 5, 3, 8) * (rng.random((5, 3, 1)) < 0.7))
    rows, subbands = np.array([0, 2, 3]), np.array([4, 0, 2])
    estimates, sgcs = unit(gaussian(1, 3, 2, 2, 5, 8)), np.empty(3)
    accuracy._sgcs_of_best_layers(rows, subbands, parts(vectors), parts(estimates), sgcs)
    overlaps = squared(np.vecdot(vectors[rows, None], estimates[:, 0][:, :, subbands]))
    close(sgcs, overlaps.sum(axis=2).max(axis=1) / power(vectors[rows]).sum(axis=1))


def test_one_antenna_s_sgcs_is_the_mean_over_its_streams(rng):
    streams, estimates = some_streams(rng), unit(gaussian(0, 2, 5, 5, 8))
    channel, sgcs = gaussian(1, 8, 1, 1, 5, 8).astype(np.complex64), np.full((8, 1), np.nan)
    accuracy._sgcs_of_rows(parts(channel), streams, parts(estimates), np.zeros(8), sgcs)
    each = squared(np.vecdot(unit(channel[streams, 0, 0, np.arange(5)[:, None]]), estimates))
    expected = [each[streams == ue].mean() if ue in streams else np.nan for ue in range(8)]
    close(sgcs[:, 0], expected, rtol=1e-5)


def test_layers_in_use_are_paired_with_eigenvectors_for_the_largest_sum():
    layers, first = np.array([1, 2, 3, 4, 0]), np.array([3, 1, 0, 1])
    ues, subbands = np.divmod(np.arange(8), 2)
    vectors, estimates = unit(gaussian(0, 8, 4, 6)), unit(gaussian(1, 4, 2, 5, 6))
    vectors[2, 1] = 0
    blocks, places = records(BLOCK, layers=layers), np.array([ues, ues, subbands, first[ues]])
    overlaps, counts, sgcs = np.zeros((5, 4, 4)), np.zeros((5, 4)), np.full((5, 4), np.nan)
    accuracy._add_overlaps(places, blocks, parts(vectors), parts(estimates), overlaps, counts)
    accuracy._match_layers(overlaps, counts, blocks, sgcs)
    equal(np.isfinite(sgcs), np.arange(4) < layers[:, None])
    for ue, count in enumerate(layers[:4]):
        own, sent = vectors[ues == ue, :count], estimates[ue, :, first[ue] : first[ue] + count]
        sums = squared(own @ hermitian(sent)).sum(axis=0)
        best = max((sums[range(count), order] for order in permutations(range(count))), key=sum)
        close(sgcs[ue, :count], best / power(own).sum(axis=0))
