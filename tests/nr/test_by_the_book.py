"""Every NR codebook against reports that are worked out from the specification, apart from it."""

from itertools import accumulate, product

import nr_by_the_book as book
import numpy as np
import pytest
from bitarray import bitarray

from fddsim import InputError, parse_scheme
from fddsim.schemes.nr.codebook.subbands import count_subbands
from fddsim.schemes.uci_parts import uci_parts

pytestmark = pytest.mark.conformance

ARRAYS = [(2, 1), (2, 2), (4, 1), (3, 2), (6, 1), (4, 2), (8, 1), (4, 3), (6, 2), (12, 1)]
ARRAYS += [(4, 4), (8, 2), (16, 1)]
LARGE_ARRAYS = [(8, 3), (6, 4), (16, 2), (8, 4), (16, 4), (8, 8)]
BANDS = [(7, 1), (19, 1), (20, 2), (37, 2)]
"""PMI subbands and R. The delay window begins above 19."""


def codebook_of(text, array, subbands):
    return parse_scheme(text, "{}x{}".format(*array), subbands).codebook


def check(codebook, report):
    bits = bitarray("".join(report.sections))
    values = codebook.layout.parse(bits)
    precoder = codebook.precoder(values).reshape(report.precoder.shape)
    np.testing.assert_allclose(precoder, report.precoder, rtol=0, atol=1e-9)
    assert codebook.layout.pack(values) == bits
    assert getattr(codebook, "k0", None) == report.k0

    # The CQI goes after the RI, and part 1 alone tells where each level of part 2 ends.
    part1, *levels = report.sections
    (parts,) = uci_parts(codebook, codebook.cqi_format(per_subband=False)).values()
    sent, _ = parts.split(bits, bitarray("1001"), report.precoder.shape[-1])
    ri_bits = len(book.field(0, codebook.max_rank))
    assert sent.to01() == part1[:ri_bits] + "1001" + part1[ri_bits:]
    assert list(parts.part2_sizes(sent)) == sorted(set(accumulate(map(len, levels))) - {0})


@pytest.mark.parametrize("array", [(1, 1), *ARRAYS], ids=str)
@pytest.mark.parametrize("mode", [1, 2])
def test_type1(array, mode):
    rng, highest = np.random.default_rng(array), min(8, 2 * array[0] * array[1])
    codebook = codebook_of(f"type1:mode={mode},max_rank={highest}", array, 5)
    for rank, i13 in product(range(1, highest + 1), range(4)):
        check(codebook, book.type1(rng, *array, mode, rank, highest, 5, i13))


@pytest.mark.parametrize("array", LARGE_ARRAYS, ids=str)
@pytest.mark.parametrize("mode", ["a", "b"])
def test_type1_on_large_arrays(array, mode):
    rng, codebook = (
        np.random.default_rng(array),
        codebook_of(f"type1:mode={mode},max_rank=8", array, 3),
    )
    draw = book.type1_mode_a if mode == "a" else book.type1_mode_b
    for rank, i13 in product(range(1, 9), range(4)):
        check(codebook, draw(rng, *array, rank, 8, 3, i13))


@pytest.mark.parametrize(("count", "psk", "amplitude"), list(product([2, 3, 4], [4, 8], [0, 1])))
def test_type2(count, psk, amplitude):
    rng = np.random.default_rng([count, psk, amplitude])
    text = f"type2:l={count},psk={psk},subband_amplitude={amplitude},max_rank=2"
    for array in ARRAYS[count > 2 :: 2]:
        codebook = codebook_of(text, array, 3)
        for rank in 1, 2:
            check(codebook, book.type2(rng, *array, count, psk, amplitude, rank, 3))


def check_enhanced(text, row, arrays, select, intervals=1):
    """Every band and rank, on each of `arrays` in turn."""
    rng, highest = np.random.default_rng(list(text.encode())), 2 if row[2] is None else 4
    for index, (subbands, r) in enumerate(BANDS if highest == 4 else [(7, 1), (18, 1), (19, 1)]):
        array = arrays[index % len(arrays)]
        for max_rank, ranks in (1, [1]), (highest, range(1, highest + 1)):
            codebook = codebook_of(f"{text},r={r},max_rank={max_rank}", array, subbands)
            for rank, full in product(ranks, (True, False)):
                if rank <= 2 * codebook.k0:
                    band = r, subbands, intervals
                    selection = select(rng, *array, int(row[0]))
                    check(codebook, book.etype2(rng, selection, row, *band, rank, max_rank, full))


@pytest.mark.parametrize("combination", book.RELEASE_16)
def test_etype2(combination):
    arrays = [(8, 2), LARGE_ARRAYS[combination % 6], *ARRAYS[combination:7][:2]]
    row = book.RELEASE_16[combination]
    check_enhanced(f"etype2:combination={combination}", row, arrays, book.draw_beams)


@pytest.mark.parametrize("combination", book.DOPPLER)
def test_etype2_doppler(combination):
    arrays = [(4, 4), LARGE_ARRAYS[combination % 6], *ARRAYS[combination:8][:2]]
    for n4 in (1, 4) if combination % 2 else (2, 8):
        text = f"etype2-doppler:combination={combination},n4={n4}"
        check_enhanced(text, book.DOPPLER[combination], arrays, book.draw_beams, n4)


@pytest.mark.parametrize(
    ("combination", "ports", "d"),
    [(1, 4, 1), (2, 12, 2), (3, 8, 3), (4, 32, 3), (5, 24, 4), (6, 16, 1), (6, 12, 4)],
)
def test_release_16_port_selection(combination, ports, d):
    def select(rng, n1, n2, count):
        return book.draw_neighbours(rng, ports, count, d)

    text = f"etype2-ps:release=16,combination={combination},ports={ports},d={d}"
    check_enhanced(text, book.RELEASE_16[combination], [(8, 2)], select)


@pytest.mark.parametrize("combination", book.RELEASE_17)
@pytest.mark.parametrize("ports", [4, 8, 12, 16, 24, 32, 48, 64])
def test_release_17_and_19_port_selection(combination, ports):
    text = f"etype2-ps:combination={combination},ports={ports}"
    barred = [ports in (4, 12) and combination in (1, 6), ports == 32 and combination >= 7]
    if any(barred) or (ports > 32 and combination == 8):
        with pytest.raises(InputError, match=f"forbids combination {combination}"):
            parse_scheme(text)
        return
    rng, highest = np.random.default_rng(ports), 2 if (ports, combination) == (4, 5) else 4
    for window, subbands in [(None, 5)] if combination <= 4 else [(2, 5), (4, 2), (4, 22)]:
        options = f"{text},max_rank={highest}" + (f",n={window}" if window else "")
        codebook = codebook_of(options, (8, 2), subbands)
        for rank, full in product(range(1, highest + 1), (True, False)):
            drawn = book.release17(rng, ports, combination, window, subbands, rank, highest, full)
            check(codebook, drawn)


@pytest.mark.parametrize("rank", range(1, 9))
def test_li_goes_before_x1_and_names_a_layer_of_one_codeword(rank):
    (part1, *rest), precoder, _ = book.type1(np.random.default_rng(rank), 4, 2, 1, rank, 8, 3, 0)
    codebook = codebook_of("type1:li=on,max_rank=8", (4, 2), 3)
    layers, values = {5: 3, 6: 3, 7: 4, 8: 4}.get(rank, rank), {1: 1, 2: 2}.get(rank, 4)
    for li in range(values):
        report = book.Report([part1, book.field(li, values) + rest[0], *rest[1:]], precoder)
        if li < layers:
            check(codebook, report)
        else:
            with pytest.raises(InputError, match="field LI"):
                check(codebook, report)


def test_the_doppler_codebooks_second_cqi_ends_each_group():
    rng = np.random.default_rng(0)
    beams = book.draw_beams(rng, 4, 2, 2)
    report = book.etype2(rng, beams, book.DOPPLER[2], 1, 5, 4, 1, 1, True)
    second = "", "1011", "01 10 11", "00 01"
    sections = [
        pmi + cqi.replace(" ", "") for pmi, cqi in zip(report.sections, second, strict=True)
    ]
    text = "etype2-doppler:combination=2,n4=4,d=3,td_cqi="
    codebook = codebook_of(text + "2", (4, 2), 5)
    check(codebook, report._replace(sections=sections))
    values = codebook.layout.parse(bitarray("".join(sections)))
    assert codebook.second_cqi.bits(values) == bitarray("1011 01 00 10 01 11")
    slots = [codebook_of(text + option, (4, 2), 5).cqi_slots for option in ("1-1", "1-2", "2")]
    assert slots == [[[0]], [[0, 11]], [[0], [6]]]


@pytest.mark.parametrize(
    ("prbs", "sizes"), [((24, 72), (4, 8)), ((73, 144), (8, 16)), ((145, 275), (16, 32))]
)
def test_each_bandwidth_part_has_the_two_subband_sizes_of_its_row(prbs, sizes):
    for count, size in product(prbs, (4, 8, 16, 32)):
        if size in sizes:
            assert count_subbands(count, size) == -(-count // size)
        else:
            with pytest.raises(InputError, match="forbids subbands"):
                count_subbands(count, size)
