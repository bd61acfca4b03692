"""Payloads written out bit by bit from the specification, with what they mean."""

import numpy as np
import pytest
from bitarray import bitarray

from fddsim.base.errors import ReportError
from fddsim.schemes.nr.codebook.beams import subset, subset_index
from fddsim.schemes.nr.codebook.etype2_parameters import DelayBasis
from fddsim.schemes.scheme import parse_scheme

pytestmark = pytest.mark.conformance

# On a 2x1 panel at rotation 0 the two beams are these.
FLAT, ALTERNATING = np.array([1, 1]), np.array([1, -1])


class Example:
    """A payload as named stretches of bits, any of which a test may replace."""

    def __init__(self, spec, array, subbands, **fields):
        self.codebook = parse_scheme(spec, array, subbands).codebook
        self.fields = fields

    def parse(self, **changes):
        return self.codebook.layout.parse(bitarray("".join((self.fields | changes).values())))

    def precoder(self, **changes):
        return self.codebook.precoder(self.parse(**changes))


def column(*x):
    w = np.concatenate([x[0] * FLAT + x[1] * ALTERNATING, x[2] * FLAT + x[3] * ALTERNATING])
    return w / np.linalg.norm(w)


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-12)


def turn(share):
    return np.exp(2j * np.pi * share)


TYPE1 = Example("type1:rank=2", "2x1", 3, ri="1", i11="010", i13="1", even="0 1", odd="1")

TYPE2 = Example(
    "type2:l=2,max_rank=2",
    "2x1",
    3,
    ri="0",
    m1="10",
    m2="00",
    i11="00",
    i13="01",
    i14="101 000 111",
    even="001 010 1 0  100 000 1 1",
    odd="111 011 0 1",
)

# Mv = 3 and K0 = 6. The delays 0, 2 and 8 of 9 are sent in the order 0, 8, 2.
ETYPE2 = Example(
    "etype2:combination=2",
    "2x1",
    9,
    knz="100",
    i11="00",
    i18="001",
    i23="1011",
    i16="01111",
    i24="101 111",
    i25="0100 0001",
    i17="1010 0100 10",
    group2="011 110  1000 0010  01",
)

# Mv = 1 and K0 = 2, so the bitmap alternates between the layers.
ETYPE2_RANK2 = Example(
    "etype2:combination=2,rank=2",
    "2x1",
    2,
    ri="1",
    knz="10",
    i11="00",
    i18="00 11",
    group1="1111 1101  10 00 01 0",
    group2="101 0100 1",
)


# Release 16 on 12 ports: d = 2 gives three starts, and the last takes ports 4, 5, 0 and 1.
PORTS_16 = Example(
    "etype2-ps:release=16,ports=12,combination=3,d=2",
    "8x2",
    2,
    knz="1",
    i11="10",
    i18="0",
    i23="1011",
    i17="0010 010",
    group2="111 0100  0",
)

# Release 17 on 8 ports: K1 = 4, M = 2 and K0 = 4. Index 1 is ports 1 and 3, and n3 = [0, 3].
PORTS_17 = Example(
    "etype2-ps:ports=8,combination=5,n=4",
    "8x2",
    4,
    knz="10",
    i12="001",
    i16="10",
    i18="110",
    i23="1101",
    group1="101 0100  1000 011",
    group2="111 1000  0",
)

# Combination 4 with all K1 = 4 coefficients sends no bitmap.
ALL_PORTS = Example(
    "etype2-ps:ports=4,combination=4",
    "2x1",
    2,
    knz="11",
    i18="01",
    group1="1111  101 0100",
    group2="111 011  1000 0000",
)


def unit(*entries):
    return np.array(entries) / np.linalg.norm(entries)


def test_release_16_port_selection_wraps_around_the_ports():
    close(PORTS_16.precoder()[..., 0], [unit(1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0.5j)] * 2)


def test_release_17_port_selection_may_have_its_strongest_coefficient_at_the_second_delay():
    weak = np.sqrt(0.5)
    for t, found in enumerate(PORTS_17.precoder()[..., 0]):
        late = turn(3 * t / 4)
        close(found, unit(0, weak * 0.5j, 0, -weak * late, 0, late, 0, 0))
    close(PORTS_17.precoder(group2="")[0, :, 0], unit(0, weak * 0.5j, 0, 0, 0, 1, 0, 0))
    close(PORTS_17.precoder(i23="", group1="", group2="")[0, :, 0], np.eye(8)[5])


def test_release_17_port_selection_leaves_out_a_bitmap_of_ones():
    close(ALL_PORTS.precoder()[..., 0], [unit(0.5j, 1, -1, 0.25)] * 2)
    close(ALL_PORTS.precoder(group2="")[0, :, 0], unit(0.5j, 1, 0, 0))


def test_subset_index_counts_down_through_the_subsets():
    assert subset_index([0, 3, 8, 13], 16) == 1608
    subsets = [subset(index, 6, 3) for index in range(20)]
    assert subsets == sorted(set(subsets), reverse=True)
    assert [subset_index(members, 6) for members in subsets] == list(range(20))


def test_delay_window():
    basis = DelayBasis(subbands=25, count=4)
    assert basis.delays(5, 11) == (0, 2, 22, 24)
    assert basis.i16(5, [0, 2, 22, 24]) == 11
    assert basis.window(0) == (1, 2, 3, 4, 5, 6, 7)
    assert basis.window(1) == (18, 19, 20, 21, 22, 23, 24)


def test_type1():
    a, b = np.array([1, 1j]), np.array([1, -1j])
    expected = [np.array([[*a, *phi * a], [*b, *-phi * b]]).T for phi in (1, 1j, 1j)]
    close(TYPE1.precoder(), np.array(expected) / np.sqrt(8))
    close(TYPE1.precoder(odd=""), np.array(expected)[[0, 0, 2]] / np.sqrt(8))
    close(TYPE1.precoder(even="", odd=""), np.array(expected)[[0, 0, 0]] / np.sqrt(8))


def test_type2():
    low = np.sqrt(0.5)
    expected = np.array(
        [
            column(0.5 * turn(1 / 8), 1, 0, low * turn(2 / 8)),
            column(0.5 * low * turn(7 / 8), 1, 0, turn(3 / 8)),
            column(-0.5, 1, 0, 1),
        ]
    )
    close(TYPE2.precoder()[..., 0], expected)
    close(TYPE2.precoder(odd="")[..., 0], expected[[0, 0, 2]])
    close(TYPE2.precoder(even="", odd="")[..., 0], [column(0, 1, 0, 0)] * 3)


def test_type2_gives_qpsk_to_the_weakest_and_the_lower_index_wins_a_tie():
    codebook = parse_scheme("type2").codebook
    bits, fine = codebook.resolution(np.array(3), np.array([2, 7, 2, 7, 0, 2, 5, 2]))
    assert bits.tolist() == [3, 3, 3, 0, 0, 3, 3, 2]
    assert fine.tolist() == (bits == 3).tolist()


def test_etype2():
    def expected(t, late):
        x0 = 0.5 * (0.5j + late * 0.25 * turn(8 / 16 + 2 * t / 9))
        x3 = late * np.sqrt(0.5) * turn(2 / 16 + 2 * t / 9)
        return column(x0, 0.5 * turn(1 / 16 + 8 * t / 9), 1, x3)

    close(ETYPE2.precoder()[..., 0], [expected(t, 1) for t in range(9)])
    close(ETYPE2.precoder(group2="")[..., 0], [expected(t, 0) for t in range(9)])
    alone = ETYPE2.precoder(i23="", i16="", i24="", i25="", i17="", group2="")
    close(alone[..., 0], [column(0, 1, 0, 0)] * 9)


def test_etype2_keeps_a_strongest_coefficient_whose_bit_was_omitted():
    first = column(1, 0, 0, 0)
    close(ETYPE2_RANK2.precoder()[1].T * np.sqrt(2), [first, column(0, 0, 0.5j, 1)])
    close(ETYPE2_RANK2.precoder(group2="")[1].T * np.sqrt(2), [first, column(0, 0, 0, 1)])


def test_etype2_gives_a_zero_column_where_all_coefficients_cancel():
    # Two equal taps on one beam, at delays 0 and 3 of 6, in opposite phase.
    fields = {"knz": "01", "group0": "00 0", "group1": "1111 010 1000 100", "group2": "111 1000 0"}
    precoder = Example("etype2:combination=2", "2x1", 6, **fields).precoder()
    close(np.linalg.norm(precoder, axis=(1, 2)), [0, 1, 0, 1, 0, 1])


def test_explain_unpacks_the_indices():
    beams = {"rank": 1, "q1, q2": [0, 0], "beams n1, n2": [[0, 0], [1, 0]]}
    assert TYPE2.codebook.explain(TYPE2.parse()) == beams | {
        "layer 1 amplitudes k1": [5, 7, 0, 7],
        "layer 1 phase bits": [3, 0, 0, 3],
    }
    taps = [[0, 0, 5, 4], [0, 2, 7, 0], [1, 0, 3, 8], [1, 3, 6, 2], [2, 1, 7, 1]]
    assert ETYPE2.codebook.explain(ETYPE2.parse()) == beams | {
        "KNZ": 5,
        "layer 1 strongest i*": 2,
        "layer 1 delays n3": [0, 2, 8],
        "layer 1 coefficients f, i, k2, c": taps,
    }
    codebook = parse_scheme("etype2:combination=4").codebook
    indices = {"i11": 9, "i12": 1608, "i15": 5, "i16_1": 11}
    meaning = codebook.explain(codebook.size_cases()["rank 1 largest"] | indices)
    assert meaning["q1, q2"] == [2, 1]
    assert meaning["beams n1, n2"] == [[0, 0], [3, 0], [0, 1], [5, 1]]
    assert (meaning["M_initial"], meaning["layer 1 delays n3"]) == (-3, [0, 2, 22, 24])


def test_decode_gives_unit_conjugates_and_zeros_past_the_rank():
    values = TYPE1.parse()
    close(TYPE1.codebook.decode([values])[0], TYPE1.precoder().conj().transpose(2, 0, 1) * 2**0.5)
    estimate = parse_scheme("type2:l=2,rank=2", "2x1", 3).codebook.decode([TYPE2.parse()])[0]
    close(estimate, [TYPE2.precoder()[..., 0].conj(), np.zeros((3, 4))])
    assert TYPE2.codebook.decode([]).shape == (0, 3, 4)


@pytest.mark.parametrize(
    ("example", "changes", "words"),
    [
        (TYPE1, {"even": "0", "odd": ""}, "cut.*field i2"),
        (TYPE1, {"odd": "11"}, "overlong"),
        (Example("type1:pmi=wideband", "6x1", 3), {"all": "11000 00"}, "field i11 holds 24"),
        (TYPE2, {"m1": "11"}, "field i14_1 holds 2 .* M_1-1 of part 1 announces 3"),
        (TYPE2, {"m2": "01"}, "field M_2-1 holds 1"),
        (Example("type2:l=3", "2x2", 3), {"all": "110"}, "field M_1-1 holds 6"),
        (Example("type2:l=3", "2x2", 3), {"all": "000 0000 00 110"}, "field i13_1 holds 6"),
        (Example("type2:l=2", "2x2", 3), {"all": "00 0000 110"}, "field i12 holds 6"),
        (ETYPE2, {"knz": "110"}, "field KNZ-1 holds 6"),
        (ETYPE2, {"i18": "010"}, "field i18_1 holds 2"),
        (ETYPE2, {"i23": "0000"}, "field i23_1 holds 0"),
        (ETYPE2, {"i16": "11100"}, "field i16_1 holds 28"),
        (ETYPE2, {"i17": "1010 0110 10"}, "field i17 marks 6 .* the 5 that field KNZ-1"),
        (ETYPE2, {"i17": "1010 0100 00"}, "field i17 marks 4"),
        (ETYPE2, {"i17": "1010 0000 00", "group2": ""}, "field i17 marks 2"),
        (ETYPE2_RANK2, {"knz": "00"}, "field KNZ-1 holds 0"),
        (ETYPE2_RANK2, {"i18": "01 11"}, "field i18_1 names coefficient 1"),
        (
            ETYPE2_RANK2,
            {"knz": "11", "group1": "1111 1111 10 10 10", "group2": "000 000 0000 0000 01"},
            "field i17 marks 3 non-zero coefficients in one layer",
        ),
        (
            Example("type1:rank=5,pmi=wideband", "8x4", 1),
            {"all": "100 00000 0000 0 001 0000 001 0001 0"},
            "i12_3 name a beam that is not orthogonal to beam 2",
        ),
        (PORTS_16, {"i11": "11"}, "field i11 holds 3"),
        (PORTS_17, {"i12": "110"}, "field i12 holds 6"),
        (PORTS_17, {"i16": "11"}, "field i16 holds 3"),
        (PORTS_17, {"i18": "001"}, "field i18_1 names coefficient 1"),
        (Example("etype2-ps:ports=8,n=4", "8x2", 3), {"all": "000 00 10"}, "field i16 holds 2"),
        (Example("etype2:max_rank=3", "8x2", 13), {"all": "11"}, "field RI holds 3"),
        (Example("etype2:combination=1,max_rank=4", "8x2", 3), {"all": "10 0"}, "field RI gives"),
    ],
)
def test_a_meaningless_payload_is_refused_by_field(example, changes, words):
    with pytest.raises(ReportError, match=words):
        example.parse(**changes)


def test_doppler_i18_counts_through_both_vectors_and_survives_omission():
    """The bitmap's rows 0110 and 1010 with tau* = 1 and i* = 2 give i18 = 3."""
    head = {"knz": "11", "group0": "00 11", "group1": "1111 10 111 0000 0110 10"}
    example = Example(
        "etype2-doppler:combination=2", "2x1", 4, **head, group2="111 111 0000 0000 10"
    )
    meaning = example.codebook.explain(example.parse())
    assert (meaning["layer 1 strongest tau*"], meaning["layer 1 strongest i*"]) == (1, 2)
    expected = [column((-1j) ** s, 1, 1 + (-1j) ** s, 0) for s in range(4)]
    close(example.precoder()[:, 0, :, 0], expected)
    close(example.precoder(group2="")[:, 0, :, 0], [column(0, 1, (-1j) ** s, 0) for s in range(4)])


def test_a_window_wider_than_the_band_cannot_name_a_delay_twice():
    codebook = parse_scheme("etype2:r=1").codebook
    # i16 = 0 takes the top of a window of 26, whose delay 25 is delay 0 again.
    bits = codebook.layout.pack(codebook.size_cases()["rank 1 smallest"] | {"i16_1": 0})
    with pytest.raises(ReportError, match="field i16_1 names one delay twice"):
        codebook.layout.parse(bits)
