from contextlib import suppress

import numpy as np
import pytest
from bitarray import bitarray

from fddsim import Codebook, Field, InputError, Layout, ReportError, Section, Tracker, parse_scheme
from fddsim.phy.panel import Panel
from fddsim.schemes.chain.codebook import ChainCodebook
from fddsim.schemes.layered.codebook import LayeredCodebook
from fddsim.schemes.uci_parts import uci_parts
from support import multipath

CQI = bitarray("1001 00 01 10 11 01")


def parts_of(codebook):
    return uci_parts(codebook, codebook.cqi_format(True))


@pytest.mark.parametrize(
    ("text", "max_rank"),
    [
        ("type1:mode=2", 4),
        ("type1:pmi=wideband", 1),
        ("type2:l=4", 2),
        ("type2:l=3,subband_amplitude=off", 2),
        ("etype2:combination=4", 4),
        ("etype2-doppler:n4=2,td_cqi=2", 2),
        ("swp-int5", 1),
        ("swp-int5", 3),
        ("sdp:bits=100", 2),
        ("sdp:bits=100,format=2", 2),
        ("sdp:bits=60,wideband_bits=90", 2),
        ("sdt:bits=80", 2),
    ],
)
def test_the_base_station_rebuilds_any_cut_of_a_report_from_its_parts_alone(text, max_rank):
    base = parse_scheme(text, "4x2", 5)
    station = parts_of(base.at_rank(max_rank, max_rank).codebook)
    for rank in range(1, max_rank + 1):
        scheme = base.at_rank(rank, max_rank)
        codebook, shape = scheme.codebook, (3, *scheme.codebook.estimate_shape)
        channel = multipath(rank, int(np.prod(shape[:-2])), 5, 4, 2, paths=3).reshape(shape)
        for payloads in scheme.encode(channel):
            for kind, ue in parts_of(codebook).items():
                parts, cqi = station[kind], CQI if kind != "wideband" else bitarray()
                lengths = codebook.layouts[kind].lengths(scheme.parse(payloads))
                for length in lengths:
                    part1, part2 = ue.split(payloads[kind][:length], cqi, rank)
                    assert len(part1) == parts.part1_bits
                    assert len(part2) in (parts.part2_sizes(part1) or [0])
                    assert parts.join(part1, part2) == (payloads[kind][:length], cqi)
                    assert parts.rank_and_cqi(part1) == (rank if cqi else 1, cqi)
                assert len(part2) <= max(parts.largest_sizes(rank), default=0)
                if text.startswith(("type", "etype")):
                    assert [n + parts.head_bits for n in parts.part2_sizes(part1)] == lengths


@pytest.mark.parametrize(
    ("text", "subbands", "part1", "largest"),
    [
        ("etype2:combination=6,max_rank=2", 13, 1 + 30 + 6, [21, 21 + 294, 21 + 294 + 224]),
        ("type1", 13, 30, [8, 8 + 14, 8 + 26]),
        ("sdp:bits=280", 13, 30 + 9, [280]),
        ("sdt:bits=120,max_rank=2", 13, 1 + 30 + 120, []),
        ("swp-int5", 25, 54 + 600, []),
        ("swp-int5:max_rank=2", 25, 1 + 54 + 1, [601, 1201]),
    ],
)
def test_the_parts_have_the_sizes_that_their_fields_add_up_to(text, subbands, part1, largest):
    *_, parts = parts_of(parse_scheme(text, "8x2", subbands).codebook).values()
    assert parts.part1_bits == part1
    assert parts.largest_sizes(parts.max_rank)[-max(len(largest), 1) :] == largest
    assert parts.largest_part2 == max(largest, default=0)


@pytest.mark.parametrize("text", ["type2:max_rank=2", "etype2:max_rank=3", "sdp:max_rank=3"])
def test_any_part_1_has_a_meaning_or_is_rejected(text):
    (parts,) = parts_of(parse_scheme(text, "4x2", 5).codebook).values()
    rng, understood = np.random.default_rng(0), 0
    for _ in range(100):
        part1 = bitarray(rng.integers(0, 2, parts.part1_bits).tolist())
        with suppress(ReportError):
            size = parts.part2_sizes(part1)[-1]
            assert size <= parts.largest_part2
            understood += 1
            sound = part1, size
    assert 0 < understood < 100
    with pytest.raises(ReportError, match="part 1 announces"):
        parts.join(sound[0], bitarray(sound[1] + 1))
    with pytest.raises(ReportError, match="must have"):
        parts.part2_sizes(sound[0][1:])


def plug_in(layout, kind=Codebook, **members):
    members |= dict.fromkeys(kind.__abstractmethods__, lambda *arguments: 0)
    return type("PlugIn", (kind,), members | {"layout": layout})(Panel(2, 1), 5)


def counted(values):
    yield Field("count", 3)
    yield Field("entries", 5, count=values["count"])


TWO_SIZES = Layout([Field("coarse", 6), Section("detail", optional=True), Field("fine", 10)])


@pytest.mark.parametrize(
    ("codebook", "size_bits", "sizes"),
    [
        (plug_in(TWO_SIZES), 1, [6, 16]),
        (plug_in(Layout(counted, max_bits=40)), 6, [3, 40]),
        (plug_in(Layout(counted), size_cases=lambda self: {"": {"count": 5}}), 5, [3, 28]),
        (plug_in(Layout(counted)), 11, [3, 38]),
        # A link and its check take 2, 3, 4, 5, 9 or 16 bits.
        (ChainCodebook(plug_in(Layout([Field("turn", 20)]), Tracker), 5), 3, [22, 25, 29, 36]),
        # An RI, then one layer, or a layer behind a 16-bit length and perhaps a second.
        (LayeredCodebook(plug_in(TWO_SIZES), 2, 2), 1 + 3, [7, 17, 23, 33, 29, 39, 49]),
    ],
)
def test_a_plug_ins_size_field_is_just_wide_enough(codebook, size_bits, sizes):
    (parts,) = parts_of(codebook).values()
    assert (parts.part1_bits, parts.largest_part2) == (len(CQI) + size_bits, sizes[-1])
    assert parts.bounded == (size_bits < 11)
    for size in sizes:
        payload = bitarray("10" * size)[:size]
        assert parts.join(*parts.split(payload, CQI, 1)) == (payload, CQI)
    with pytest.raises(InputError, match="does not declare"):
        parts.split(bitarray(2000), CQI, 1)


def test_a_generator_that_reads_no_value_makes_a_report_of_one_part():
    (parts,) = parts_of(plug_in(Layout(lambda values: iter([Field("beam", 7)])))).values()
    assert parts.split(bitarray("1110001"), CQI, 1) == (CQI + bitarray("1110001"), bitarray())
