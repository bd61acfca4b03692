"""The NR encoders' and decoders' kernels, against plain NumPy.

The kernels run as plain Python here, which checks their indices and spares compiling each alone.
The last test shows that the compiled searches give the same reports.
"""

from itertools import combinations, product

import numpy as np
import pytest

from fddsim.base.lanes import complex_lanes, from_complex_lanes, real_lanes, to_lanes, zero_lanes
from fddsim.phy.vectors import hermitian, squared, unit
from fddsim.schemes.nr.codebook import coefficients as tables
from fddsim.schemes.nr.codebook.type2 import SUBBAND_AMPLITUDES, WIDEBAND_AMPLITUDES
from fddsim.schemes.nr.encoder import base, etype2, tap_levels, taps, type1, type1_beams, type2
from fddsim.schemes.nr.encoder.shortlist import BeamPowers, Shortlist
from fddsim.schemes.scheme import parse_scheme
from support import gaussian

close = np.testing.assert_allclose
pytestmark = pytest.mark.usefixtures("interpreted")


def blocks(values):
    """[..., interval, subband] as complex lanes [..., block]."""
    return to_lanes(values).reshape(*values.shape[:-2], -1, 2, 16)


def unblocked(lanes, intervals, subbands):
    return from_complex_lanes(lanes.reshape(*lanes.shape[:-3], intervals, -1, 2, 16), subbands)


def test_targets_are_conjugates_in_blocks_with_zeros_for_what_is_not_finite():
    channel, target = gaussian(0, 2, 3, 2, 19, 4), zero_lanes(2, 2, 4, 6, 2)
    channel[1, 2, 0, 17, 3] = np.nan
    base.load_targets(channel, target)
    expected = np.nan_to_num(channel).conj().transpose(0, 2, 4, 1, 3)
    close(target, blocks(expected), atol=1e-6)


def test_ranking_is_a_stable_sort_that_ignores_rounding():
    scores = np.float32([1, 2, 1 + 2e-7, 0, 1, 3])
    alive, ranked = np.arange(10, 16), np.zeros(4, int)
    base.rank_highest(scores.copy(), ranked)
    assert ranked.tolist() == [5, 1, 0, 2]
    base.keep_best(scores, alive, ranked)
    assert alive[:4].tolist() == [15, 11, 10, 12]


@pytest.mark.parametrize("array", ["2x1", "4x3", "8x4"])
def test_the_shortlist_holds_the_sets_that_capture_most(array):
    codebook = parse_scheme("etype2:combination=2", array, 17).codebook
    shortlist, bases = Shortlist(codebook.selection), codebook.selection.bases
    target = gaussian(4, 3, 2, codebook.panel.ports, 17)
    projected = np.einsum("rbe,ulpes->urblps", bases.conj(), target.reshape(3, 2, 2, -1, 17))
    powers = squared(projected).sum(axis=(3, 4, 5))
    close(
        BeamPowers(codebook.grid).of(to_lanes(target))[..., : len(bases)],
        powers.swapaxes(1, 2),
        rtol=1e-4,
    )

    sets = shortlist.best_sets(to_lanes(target), 4)
    found = from_complex_lanes(shortlist.project(to_lanes(target), sets), 17)
    for user, own in enumerate(powers):
        offers = []
        for rotation, order in enumerate(np.argsort(-own)):
            for beams in (sorted([order[0], last]) for last in order[1:3]):
                held = own[rotation, beams]
                offers.append((-0.9 * held.sum() - 0.1 * held @ held / held.sum(), rotation, beams))
        for place, (_, rotation, beams) in enumerate(sorted(offers)[:4]):
            assert (sets.rotations[user, place], sets.beams[user, place].tolist()) == (
                rotation,
                beams,
            )
            expected = projected[user, rotation, beams].transpose(1, 2, 0, 3).reshape(2, 4, 17)
            close(found[user, place], expected, atol=1e-4)


@pytest.mark.parametrize(("intervals", "subbands"), [(1, 13), (4, 19)])
def test_the_transform_is_a_dft_over_intervals_and_subbands(intervals, subbands):
    values = gaussian(0, 2, 4, intervals, subbands)
    in_time, in_frequency = taps.dft_matrices(intervals, subbands)
    for way, twin in enumerate((np.fft.fft2, np.fft.ifft2)):
        taps.transform(blocks(values), in_time[way], in_frequency[way], result := blocks(values))
        close(unblocked(result, intervals, subbands), twin(values, norm="forward"), atol=1e-4)


@pytest.mark.parametrize(
    ("spec", "subbands"),
    [
        ("etype2:combination=2", 9),
        ("etype2:combination=2", 21),
        ("etype2-doppler:combination=2", 9),
    ],
)
def test_the_kept_taps_are_the_strongest_on_the_best_support(spec, subbands):
    codebook = parse_scheme(spec, "2x1", subbands).codebook
    basis, n4 = codebook.bases[1], codebook.intervals
    for spectrum in gaussian(0, 5, 4, n4, subbands):
        taps.keep_taps(
            kept := blocks(spectrum[None]), taps.tap_rules(codebook), taps.empty_support(codebook)
        )
        _, shift, delay = np.unravel_index(abs(spectrum).argmax(), spectrum.shape)
        supports = [
            np.ix_(range(4), list({shift, second}), (delay + np.array([0, *others])) % subbands)
            for second in set(range(n4)) - {shift} or {0}
            for i15 in range(basis.windows)
            for others in combinations(basis.window(i15), basis.count - 1)
        ]
        best = max(supports, key=lambda support: squared(spectrum[support]).sum())
        expected = np.zeros_like(spectrum)
        expected[best] = spectrum[best]
        expected[abs(expected) < np.sort(abs(expected), axis=None)[-codebook.k0]] = 0
        close(unblocked(kept, n4, subbands)[0], expected, atol=1e-5)


def test_four_layers_share_their_budget_and_equal_taps_fill_it():
    codebook = parse_scheme("etype2:rank=4", subbands=13).codebook
    spectrum = blocks(
        np.ones((4, 8, 1, 13), complex) * np.array([1, 0.5, 0.1, 0.1])[:, None, None, None]
    )
    taps.keep_taps(spectrum, taps.tap_rules(codebook), taps.empty_support(codebook))
    assert np.count_nonzero(spectrum, axis=(1, 2, 3, 4)).tolist() == [28, 26, 1, 1]


def test_sorting_puts_the_earlier_of_equal_values_first():
    values = np.random.default_rng(0).integers(0, 6, 21).astype(float)
    taps.sort_falling(to_lanes(values), order := np.zeros(21, int))
    assert order.tolist() == np.argsort(-values, kind="stable").tolist()


@pytest.mark.parametrize("seed", range(6))
def test_quantised_taps_are_the_nearest_on_the_best_shifted_grids(seed):
    given = gaussian(seed, 3, 8) * np.repeat([1, 0.3], 4) * (gaussian(seed + 9, 3, 8).real > -0.5)
    given[0, 2] = 3j
    found, (k2, c) = given.astype(np.complex64), np.zeros((2, 3, 8), int)
    k1 = tap_levels.quantise(found, 2, k2, c)

    sizes, steps = abs(given / 3j), np.angle(given / 3j) * 8 / np.pi
    shift = min(
        [0, -0.15, 0.15, -0.3, 0.3, -0.45, 0.45],
        key=lambda s: np.sum((sizes * (steps + s - np.rint(steps + s))) ** 2),
    )
    trials = []
    for gain, above in product(2 ** (np.array([0, -0.2, 0.2, -0.4, 0.4]) / 2), (0, 1)):
        level = np.clip(np.floor(4 * np.log2(gain * sizes[:, 4:].max())) + above, -14, 0)
        p1 = np.repeat([1, 2 ** (level / 4)], 4)
        sent = p1 * 2 ** (np.clip(np.rint(2 * np.log2(gain * sizes / p1 + 1e-9)), -7, 0) / 2)
        sent *= 2 * gain * sizes > sent
        trials.append((np.sum((sent / gain - sizes) ** 2), level + 15, sent))
    _, expected_k1, sent = min(trials, key=lambda trial: trial[0])
    assert k1 == expected_k1
    close(found, sent * np.exp(1j * np.pi / 8 * np.rint(steps + shift)), atol=1e-6)
    assert ((k2 == tables.ABSENT) == (sent == 0)).all()


def test_guessed_phases_follow_strong_coefficients_or_their_neighbours():
    codebook = parse_scheme("etype2-doppler:n4=2", subbands=18).codebook
    schedule, own = etype2._schedule(codebook), gaussian(0, 8, 2, 18)
    guesses = zero_lanes(16, 1, 4, 2)
    etype2.guess_phases(
        blocks(own[None]), 18, schedule, np.zeros(8, np.float32), np.zeros(8, int), guesses
    )
    along = np.append(0, np.angle(np.sum(own[:, 0, :-1].conj() * own[:, 0, 1:], axis=0))).cumsum()
    chain = np.array([along, along + np.angle(np.sum(own[:, 0].conj() * own[:, 1], axis=0))])
    followed = np.angle(own[np.argsort(-squared(own).sum(axis=(1, 2)))[:5]])
    first = np.array(
        [*followed, *(chain + 2 * np.pi * k / 3 * np.arange(18) / 18 for k in range(3))]
    )
    expected = np.exp(1j * np.concatenate([first, first + np.array([[0], [np.pi / 2]])]))
    found = unblocked(guesses, 2, 18)[:, 0]
    close(found / abs(found), expected, atol=1e-4)


def test_a_step_of_descent_and_the_removal_of_phases():
    own, model, phases = gaussian(1, 2, 4, 2, 5), gaussian(2, 2, 4, 2, 5), gaussian(3, 2, 2, 5)
    aim, scales = blocks(model), blocks(phases)
    etype2.remove_phases(*map(complex_lanes, (blocks(own), scales, aim)))
    close(unblocked(aim, 2, 5), own * np.exp(-1j * np.angle(phases))[:, None], atol=1e-5)

    given = complex_lanes(blocks(own)), complex_lanes(blocks(model))
    captured = etype2.descend(*given, 10, complex_lanes(scales), complex_lanes(aim))
    powers = squared(model).sum(axis=1, keepdims=True)
    scale = (model.conj() * own).sum(axis=1, keepdims=True) / powers
    typical = squared(scale).mean(axis=(2, 3), keepdims=True)
    step = 1 / np.maximum(typical / 1.15, squared(scale) / 1.7)
    moved = np.sqrt(typical) * (model + step * scale.conj() * (own - scale * model))
    close(unblocked(aim, 2, 5), moved, atol=1e-5)
    close(captured, (squared(scale) * powers).sum(), rtol=1e-5)


@pytest.mark.parametrize("spec", ["etype2:rank=3", "etype2-doppler:rank=2"])
def test_coefficients_are_listed_by_priority_and_synthesised(spec, interpreted):
    interpreted.undo()
    scheme = parse_scheme(spec, subbands=21)
    codebook, rank = scheme.codebook, scheme.codebook.layers
    (report,) = scheme.search(gaussian(0, 1, *codebook.estimate_shape))
    chosen = codebook.coefficients([report])
    k2, c, n3 = chosen.k2[0], chosen.c[0], np.tile(chosen.delays[0], codebook.vectors)
    layer, row, i = np.indices(k2.shape)
    level = row if codebook.vectors > 1 else np.minimum(2 * n3, 2 * (21 - n3) - 1)[..., None]
    order = np.argsort(8 * rank * level + rank * i + layer, axis=None)  # TS 38.214 5.2.3
    sent = (k2 != tables.ABSENT) & ((row > 0) | (i != chosen.strongest[0, :, None, None]))
    listed = order[sent.ravel()[order]]
    for name, expected in {
        "i17": (k2 >= 0).ravel()[order],
        "i24": k2.ravel()[listed],
        "i25": c.ravel()[listed],
    }.items():
        close(np.concatenate([report[f"{name} group {group}"] for group in (1, 2)]), expected)

    weak = i // 4 != chosen.strongest[0, :, None, None] // 4
    p1 = np.where(weak, 2 ** ((chosen.weak_k1[0, :, None, None] - 15) / 4), 1)
    values = (k2 >= 0) * p1 * 2 ** ((k2 - 7) / 2) * np.exp(1j * np.pi / 8 * c)
    shifts = chosen.shifts[0, :, None] * (row[..., 0] >= chosen.delays.shape[2])
    in_time = np.exp(
        2j * np.pi * shifts[..., None] * np.arange(codebook.intervals) / codebook.intervals
    )
    weights = np.einsum(
        "lri,lrn,lrs->nlsi",
        values,
        in_time,
        np.exp(2j * np.pi * n3[..., None] * np.arange(21) / 21),
    )
    beams = codebook.selection.bases[report["i11"], list(codebook.selection.beams(report))]
    close(
        codebook.decode([report])[0],
        unit(weights @ np.kron(np.eye(2), beams)).conj().squeeze(),
        atol=1e-12,
    )


@pytest.mark.parametrize("psk", [4, 8])
def test_a_type2_fit_rounds_phases_tries_every_k2_and_refits_p1(psk):
    codebook = parse_scheme(f"type2:psk={psk}", subbands=18).codebook
    own = gaussian(psk, 8, 18) * np.array([1, 0.5, 3, 0.05, 1, 2, 0.7, 1])[:, None]
    values, amplitudes = complex_lanes(to_lanes(own)), np.zeros(8)
    assert type2.mean_amplitudes(values, 1.15, amplitudes) == 2
    close(amplitudes, abs(own).sum(axis=1) * np.where(np.arange(8) == 2, 1, 1.15), rtol=1e-5)
    k1 = np.array([type2.nearest_k1(one) for one in amplitudes / amplitudes[2]])
    assert (
        k1.tolist()
        == abs(amplitudes[:, None] / amplitudes[2] - WIDEBAND_AMPLITUDES).argmin(1).tolist()
    )
    (bits, fine), p1 = codebook.resolution(np.array(2), k1), WIDEBAND_AMPLITUDES[k1]
    type2.fine_places(k1, 2, 5, places := np.zeros(8, int))
    assert places[fine].tolist() == [4, 3, 2, 1, 0]
    assert (places[~fine] == -1).all()

    turned, eighths, k2 = zero_lanes(8, 2, 2), zero_lanes(8, 2), zero_lanes(8, 2)
    type2.round_phases(values, 2, k1, places, psk, True, complex_lanes(turned), real_lanes(eighths))
    relative = own * np.exp(-1j * np.angle(own[2]))
    step = 2 * np.pi / 2 ** np.maximum(bits, 2)[:, None]
    offsets = 2 * np.pi / psk * np.array([0, -0.2, 0.2, -0.4, 0.4])[:, None, None]
    phases = step * np.rint((np.angle(relative) + offsets) / step)
    best = abs(p1 @ (relative * np.exp(-1j * phases))).argmax(axis=0)
    phases = np.take_along_axis(phases, best[None, None], 0)[0]
    close(eighths.reshape(8, -1)[:, :18], np.rint(phases * 4 / np.pi) % 8)
    rest = relative * np.exp(-1j * phases)

    captured = type2.choose_k2(complex_lanes(turned), k1, places, real_lanes(k2))
    patterns = np.ones((32, 8), int)
    patterns[:, fine] = list(product((0, 1), repeat=5))
    gains = squared(unit(p1 * SUBBAND_AMPLITUDES[patterns]) @ rest)
    close(captured, gains.max(axis=0).sum(), rtol=1e-5)
    close(k2.reshape(8, -1)[:, :18], patterns[gains.argmax(axis=0)].T)

    type2.refit_amplitudes(complex_lanes(turned), k1, real_lanes(k2), amplitudes)
    p2 = SUBBAND_AMPLITUDES[patterns[gains.argmax(axis=0)].T]
    model = p2 * (p1 @ (p2 * rest)) / (p1**2 @ p2**2)
    close(amplitudes, np.vecdot(model, rest).real / squared(model).sum(axis=1), rtol=1e-4)


@pytest.mark.parametrize("rank", [2, 3])
def test_type1_ranks_values_of_x1_by_the_power_of_their_best_word(rank):
    codebook = parse_scheme(f"type1:rank={rank},mode=2", "4x2", 3).codebook
    target = gaussian(0, 2, rank, 16, 3)
    tried, _, beams = type1_beams.X1Shortlist(codebook).candidates(to_lanes(target))
    powers = squared(codebook.vectors.conj() @ target.reshape(2, -1, 8, 3)).sum(axis=(1, 3))
    scores = powers[:, beams[:, codebook.words(rank).beams]].sum(axis=3).max(axis=2)
    close(np.take_along_axis(scores, tried, 1), -np.sort(-scores)[:, : 24 * (rank - 1)], rtol=1e-5)


def test_a_type1_word_is_judged_by_the_errors_of_an_mmse_receiver():
    projections, beams, turns = gaussian(0, 2, 2, 3, 16), np.array([0, 1, 0]), np.array([1, 1, 3])
    on_beams = complex_lanes(to_lanes(projections)[..., 0, :, :])
    work = complex_lanes(zero_lanes(2, 3, 3, 2))
    g = (projections[beams, 0] + (-1j) ** turns[:, None, None] * projections[beams, 1]).T
    errors = np.linalg.inv(np.eye(3) + 2 * hermitian(g) @ g).diagonal(axis1=1, axis2=2).real
    close(type1.word_merit(on_beams, beams, turns, 2.0, work), errors.prod(axis=1), rtol=1e-3)


@pytest.mark.parametrize("wideband", [False, True])
def test_the_best_words_and_their_merit(wideband):
    merits = abs(gaussian(0, 4, 18))
    judged = merits.sum(axis=1, keepdims=True) if wideband else merits
    close(
        type1.summed_merit(real_lanes(to_lanes(merits)), 18, wideband),
        judged.max(0).sum(),
        rtol=1e-5,
    )
    type1.best_words(to_lanes(merits), 18, chosen := np.zeros(judged.shape[1], int))
    assert chosen.tolist() == judged.argmax(axis=0).tolist()


@pytest.mark.parametrize(
    "spec", ["type1", "type1:rank=2", "type2:rank=2", "etype2:combination=2,rank=2"]
)
def test_compiled_and_interpreted_searches_agree(spec, interpreted):
    scheme = parse_scheme(spec, "2x2", 5)
    channel = gaussian(0, 2, *scheme.codebook.estimate_shape)
    payloads = scheme.encode(channel)
    estimates = scheme.decode(payloads)
    interpreted.undo()
    assert scheme.encode(channel) == payloads
    close(scheme.decode(payloads), estimates, atol=1e-12)
