"""Report sizes worked out from TS 38.212 6.3.2.1.2, and the subbands of TS 38.214 5.2.1.4."""

from collections import Counter
from itertools import product

import numpy as np
import pytest

from fddsim.base.errors import InputError
from fddsim.schemes.grid import parse_on_grid
from fddsim.schemes.nr.codebook.subbands import MOST_SUBBANDS, count_subbands
from fddsim.schemes.scheme import parse_scheme

pytestmark = pytest.mark.conformance

CQI_BITS = 4 + 2 * 13


def all_ranks(spec, subbands=13, array="8x2"):
    return parse_scheme(spec, array, subbands).codebook.with_all_ranks()


def pmi_sizes(codebook, ending=""):
    return [
        len(codebook.layout.pack(codebook.layout.complete(case))) - codebook.part1_bits
        for label, case in codebook.size_cases().items()
        if label.endswith(ending)
    ]


@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        ("mode=1", [34, 23]),
        ("mode=2", [58, 47]),
        ("mode=1,pmi=wideband", [10, 11]),
        ("mode=2,pmi=wideband", [10, 11]),
    ],
)
def test_type1(options, sizes):
    codebook = parse_scheme(f"type1:{options},max_rank=2", "8x2", 13).codebook
    assert pmi_sizes(codebook) == sizes
    assert codebook.part1_bits + CQI_BITS == 31


@pytest.mark.parametrize(
    ("beams", "part1", "sizes"),
    [
        (2, 35, [[100, 189], [139, 267], [139, 267], [178, 345]]),
        (3, 37, [[162, 310], [201, 388], [227, 440], [240, 466]]),
        (4, 37, [[221, 427], [286, 557], [312, 609], [351, 687]]),
    ],
)
def test_type2(beams, part1, sizes):
    codebooks = [
        all_ranks(f"type2:l={beams},psk={psk},subband_amplitude={switch}")
        for psk in (4, 8)
        for switch in ("off", "on")
    ]
    assert [pmi_sizes(codebook, "largest") for codebook in codebooks] == sizes
    assert {codebook.part1_bits + CQI_BITS for codebook in codebooks} == {part1}


@pytest.mark.parametrize(
    ("combination", "k0", "at_13", "at_25", "part1"),
    [
        (1, 4, [62, 113, 100, 111], [63, 112, 96, 105], 35),
        (2, 8, [91, 169, 156, 167], [92, 168, 152, 161], 36),
        (3, 8, [111, 207, 187, 207], [112, 206, 183, 201], 36),
        (4, 16, [168, 319, 299, 319], [169, 318, 295, 313], 37),
        (5, 24, [225, 431, 471, 511], [226, 430, 468, 506], 38),
        (6, 28, [279, 539, 527, 567], [284, 545, 524, 562], 38),
        (7, 24, [243, 467], None, 37),
        (8, 36, [328, 635], None, 38),
    ],
)
def test_etype2(combination, k0, at_13, at_25, part1):
    for subbands, sizes in (13, at_13), (25, at_25):
        if sizes:
            codebook = all_ranks(f"etype2:combination={combination}", subbands)
            assert pmi_sizes(codebook, "largest") == sizes
            assert (codebook.k0, codebook.part1_bits + CQI_BITS) == (k0, part1)


@pytest.mark.parametrize(("subbands", "groups"), [(13, [21, 294, 224]), (25, [21, 300, 224])])
def test_etype2_groups(subbands, groups):
    codebook = all_ranks("etype2", subbands)
    widths = Counter()
    for placed in codebook.layout.describe(codebook.size_cases()["rank 2 largest"]):
        widths[placed.section] += placed.span.width
    assert [widths[f"part 2 group {n}"] for n in range(3)] == groups


@pytest.mark.parametrize(
    ("spec", "array", "sizes"),
    [
        ("type1", "8x2", [34, 23, 22, 22, 21, 21, 20, 20]),
        ("type1", "1x1", [26, 13]),
        ("type1:mode=a", "16x4", [36, 25, 25, 25, 40, 40, 48, 48]),
        ("type1:mode=b", "16x4", [36, 68, 100, 132, 72, 59, 89, 76]),
        ("etype2", "16x4", [288, 548, 536, 576]),
    ],
)
def test_every_rank_and_the_large_arrays(spec, array, sizes):
    assert pmi_sizes(all_ranks(spec, array=array), "largest" * (spec == "etype2")) == sizes


@pytest.mark.parametrize(
    ("combination", "k0", "sizes"),
    [
        (1, 4, [60, 111, 97, 107]),
        (2, 16, [166, 319, 301, 323]),
        (3, 16, [202, 389, 356, 395]),
        (5, 32, [315, 613, 688, 763]),
        (7, 56, [534, 1049, 1024, 1099]),
        (9, 72, [631, 1241]),
    ],
)
def test_etype2_doppler(combination, k0, sizes):
    for n4, more in (2, -2), (4, 0), (8, 1):
        codebook = all_ranks(f"etype2-doppler:combination={combination},n4={n4}")
        assert codebook.k0 == k0
        assert pmi_sizes(codebook, "largest") == [n + more * v for v, n in enumerate(sizes, 1)]


@pytest.mark.parametrize(
    ("options", "groups"),
    [
        ("", [23, 334, 256]),
        ("td_cqi=2", [23 + 4, 334 + 14, 256 + 12]),
        ("td_cqi=2,subband_cqi=off", [23 + 4, 334, 256]),
    ],
)
def test_etype2_doppler_groups(options, groups):
    codebook = all_ranks(f"etype2-doppler:combination=5,{options}")
    case = codebook.layout.complete(codebook.size_cases()["rank 2 largest"])
    assert np.diff([codebook.part1_bits, *codebook.layout.lengths(case)]).tolist() == groups
    assert codebook.part1_bits + CQI_BITS == 38


def test_smallest_reports():
    # 4 + 11 bits of beams. Type II adds 3 + 21 a layer and nothing per subband.
    assert pmi_sizes(all_ranks("type2"), "smallest") == [39, 63]
    # At rank 1: no i18, then i23 in 4 bits, i16 in bits(C(12, 6)) = 10, and 8 * 7 bitmap bits.
    assert pmi_sizes(all_ranks("etype2"), "smallest")[0] == 15 + 4 + 10 + 56


@pytest.mark.parametrize(
    ("spec", "ri", "part1"),
    [
        ("type1", 0, 0),
        ("type1:max_rank=2", 1, 1),
        ("type2", 0, 3),
        ("type2:rank=2", 1, 7),
        ("etype2", 0, 5),
        ("etype2:max_rank=2", 1, 7),
        ("etype2:rank=3", 2, 8),
    ],
)
def test_part_1_follows_the_allowed_ranks(spec, ri, part1):
    codebook = parse_scheme(spec).codebook
    widened = codebook.with_all_ranks()
    assert (codebook.cqi_offset, codebook.part1_bits) == (ri, part1)
    assert (widened.layers, widened.max_rank) == (codebook.layers, codebook.highest_rank)


@pytest.mark.parametrize(
    ("prbs", "size", "first", "whole", "halved"),
    [
        (100, 8, 0, 13, 25),
        (101, 8, 0, 13, 26),
        (100, 8, 4, 13, 25),
        (100, 8, 6, 14, 26),
        (24, 8, 0, 3, 6),
        (72, 4, 1, 19, 37),
        (273, 16, 0, 18, 35),
    ],
)
def test_count_subbands(prbs, size, first, whole, halved):
    assert count_subbands(prbs, size, first) == whole
    assert count_subbands(prbs, size, first, r=2) == halved


@pytest.mark.parametrize("spec", ["etype2:r=2", "etype2:r=02", "etype2", "type1"])
def test_each_subband_of_the_prb_grid_has_one_cqi(spec):
    for prbs, first in product(range(93, 101), range(9)):
        cqi = parse_on_grid(spec, "8x2", None, prbs, 8, first).codebook.cqi_format(True)
        step = 4 if "r=" in spec else 8
        starts = sorted({prb - prb % step for prb in range(first, first + prbs)})
        owners = [start // 8 - first // 8 for start in starts]
        assert np.repeat(range(cqi.groups), np.diff(cqi.edges)).tolist() == owners
        assert cqi.bits == 4 + 2 * (owners[-1] + 1)


def test_an_edge_subband_with_one_precoder_has_its_own_cqi():
    cqi = parse_on_grid("etype2:r=2", "8x2", None, 96, 8, 4).codebook.cqi_format(True)
    assert cqi.bits == 30
    sent = cqi.pack(np.array([7]), np.array([[8, 7, *[6] * 10, 9]]))
    assert cqi.parse(sent).tolist() == [[8, 7, 7, *[6] * 20, 9]]


@pytest.mark.parametrize("r", [1, 2])
def test_no_bandwidth_part_has_more_subbands_than_the_note_allows(r):
    widest = (72, 4), (144, 8), (275, 16)
    counts = [count_subbands(*part, first, r) for part in widest for first in range(16)]
    assert max(counts) == MOST_SUBBANDS[r]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((23, 4), "24 to 275"),
        ((276, 16), "24 to 275"),
        ((72, 16), "4 or 8"),
        ((73, 4), "8 or 16"),
        ((145, 8), "16 or 32"),
        ((100, 8, -1), "first PRB"),
        ((100, 8, 0, 3), "r = 1 or 2"),
    ],
)
def test_count_subbands_refuses(arguments, words):
    with pytest.raises(InputError, match=words):
        count_subbands(*arguments)
