"""Defaults, notes, and the configurations that the standard forbids."""

import pytest

from fddsim.base.errors import InputError
from fddsim.schemes.scheme import parse_scheme
from support import gaussian

pytestmark = pytest.mark.conformance


@pytest.mark.parametrize(
    ("spec", "subbands", "r", "outside"),
    [
        ("type1", 19, 1, False),
        ("type1", 20, 1, True),
        ("type2", 25, 1, True),
        ("etype2", 19, 1, False),
        ("etype2", 20, 2, False),
        ("etype2", 37, 2, False),
        ("etype2", 38, 2, True),
        ("etype2:r=1", 25, 1, True),
        ("etype2:r=2", 8, 2, False),
        ("etype2:combination=7", 25, 1, True),
    ],
)
def test_r_and_the_note_on_too_many_subbands(spec, subbands, r, outside):
    codebook = parse_scheme(spec, subbands=subbands).codebook
    assert codebook.subbands_per_cqi == r
    assert any("outside the standard" in note for note in codebook.notes) == outside


@pytest.mark.parametrize(
    ("spec", "array", "subbands", "words"),
    [
        ("type1", "2x4", 13, "Table 5.2.2.2.1-2"),
        ("type2", "8x4", 13, "Table 5.2.2.2.1-2"),
        ("etype2", "8x2x1", 13, "dual-polarised"),
        ("type1:mode=3", "8x2", 13, "expected 1 or 2"),
        ("type1:rank=9", "8x2", 13, "7 or 8"),
        ("type1:rank=3", "1x1", 13, "2 ports carry at most 2 layers"),
        ("type1:max_rank=5", "2x1", 13, "4 ports carry at most 4 layers"),
        ("type1:mode=2", "16x4", 13, "mode=a or mode=b"),
        ("type1:mode=b", "8x2", 13, "arrays 8x3, 6x4"),
        ("etype2", "1x1", 13, "4 ports|4 to 128 ports"),
        ("etype2:half_first=on", "8x2", 13, "Set r=2"),
        ("etype2-doppler:n4=3", "8x2", 13, "1, 2, 4 or 8"),
        ("etype2-doppler:combination=3", "2x1", 13, "combination 3 with 4 ports"),
        ("etype2-doppler:combination=8", "4x2", 13, "fewer than 32 ports.*up to 7"),
        ("etype2-doppler:combination=9,rank=3", "16x4", 13, "rank 3 or 4"),
        ("etype2-doppler:n4=1,td_cqi=2", "8x2", 13, "only td_cqi=1-1"),
        ("type1:rank=2,max_rank=1", "8x2", 13, "rank <= max_rank"),
        ("type2:l=5", "8x2", 13, "expected 2, 3 or 4"),
        ("type2:psk=16", "8x2", 13, "expected 4 or 8"),
        ("type2:max_rank=3", "8x2", 13, "5.2.2.2.3"),
        ("type2", "2x1", 13, "only L = 2 with 4 ports"),
        ("etype2", "2x1", 13, "combination 6 with 4 ports"),
        ("etype2:combination=9", "8x2", 13, "Table 5.2.2.2.5-1"),
        ("etype2:combination=7", "6x2", 13, "fewer than 32 ports"),
        ("etype2:combination=8,r=2", "8x2", 25, "combination 8 with r=2"),
        ("etype2:combination=7,max_rank=3", "8x2", 13, "rank 3 or 4"),
        ("etype2:combination=1,rank=3", "8x2", 4, "2\\*K0 = 2"),
        ("etype2:r=3", "8x2", 13, "expected 1 or 2"),
        ("etype2:pmi=wideband", "8x2", 13, "unknown option 'pmi'"),
    ],
)
def test_refusals_name_the_rule(spec, array, subbands, words):
    with pytest.raises(InputError, match=words):
        parse_scheme(spec, array, subbands)


@pytest.mark.parametrize("name", ["type1", "type2", "etype2"])
def test_rank_2_needs_a_channel_row_per_layer(name):
    with pytest.raises(InputError, match="one channel row per layer"):
        parse_scheme(f"{name}:rank=2").encode(gaussian(0, 2, 25, 32))
