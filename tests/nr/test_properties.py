"""What holds for every configuration, on real reports and on damaged ones."""

import json

import numpy as np
from bitarray import bitarray
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from fddsim.base.errors import InputError, ReportError
from fddsim.schemes.nr.codebook.beams import LARGE_PANELS, PANELS, TWO_PORTS
from fddsim.schemes.scheme import parse_scheme
from support import gaussian

PMI = {"pmi": ["subband", "wideband"]}
OPTIONS = {
    "type1": {"mode": [1, 2], "li": ["on", "off"], **PMI},
    "type2": {"l": [2, 3, 4], "psk": [4, 8], "subband_amplitude": ["on", "off"], **PMI},
    "etype2": {"combination": range(1, 9), "r": [1, 2]},
    "etype2-doppler": {"combination": range(1, 10), "r": [1, 2], "n4": [1, 2, 4, 8]},
    "etype2-ps": {"release": [16, 17], "combination": range(1, 9), "ports": [4, 8, 12, 32, 48]},
}


@st.composite
def schemes(draw):
    name = draw(st.sampled_from(list(OPTIONS)))
    panel = draw(st.sampled_from([*PANELS, *LARGE_PANELS, TWO_PORTS]))
    options = {key: draw(st.sampled_from(values)) for key, values in OPTIONS[name].items()}
    if options.get("n4", 1) > 1:
        options["td_cqi"] = draw(st.sampled_from(["1-1", "2"]))
    if name == "etype2-ps" and (options["release"], options["combination"] > 4) == (17, True):
        options["n"] = draw(st.sampled_from([2, 4]))
    if name == "type1" and panel in LARGE_PANELS:
        options["mode"] = " ab"[options["mode"]]
    options["max_rank"] = draw(st.integers(1, {"type1": 8, "type2": 2}.get(name, 4)))
    options["rank"] = draw(st.integers(1, options["max_rank"]))
    text = name + ":" + ",".join(f"{key}={value}" for key, value in options.items())
    try:
        return parse_scheme(text, panel, draw(st.integers(1, 40)))
    except InputError:
        return assume(False)


def awkward_channel(scheme, seed):
    """A plain user, a silent one, one with silent subbands, a flat one and one on a single port."""
    channel = gaussian(seed, 5, *scheme.codebook.estimate_shape)
    channel[1] = 0
    channel[2, ..., ::2, :] = 0
    channel[3] = 1
    channel[4, ..., :-1] = 0
    return channel


def check_precoder(codebook, values):
    precoder, rank = codebook.precoder(values), values["RI"] + 1
    assert precoder.shape[-3:] == (codebook.subbands, codebook.panel.ports, rank)
    powers = rank * np.linalg.norm(precoder, axis=-2) ** 2
    assert np.all(np.isclose(powers, 1) | (powers == 0))
    assert np.isfinite(codebook.decode([values])).all()
    assert json.loads(json.dumps(codebook.explain(values)))["rank"] == rank


@settings(max_examples=80)
@given(schemes(), st.integers(0, 1000))
def test_both_ends_agree_on_every_part_and_what_omission_leaves_decodes(scheme, seed):
    codebook, channel = scheme.codebook, awkward_channel(scheme, seed)
    layout, sender = codebook.layout, scheme.new_codebook().layout
    sizes = [
        layout.lengths(layout.complete(case))[-1]
        for label, case in codebook.size_cases().items()
        if label.startswith(f"rank {codebook.layers}")
    ]
    for sent in scheme.search(channel):
        bits = sender.pack(sent)
        values = layout.parse(bits)
        placed = layout.describe(values)
        assert placed == sender.describe(sent)
        assert sum(p.span.width for p in placed if p.section == "part 1") == codebook.part1_bits
        assert sizes[0] <= len(bits) <= sizes[-1]
        for length in layout.lengths(values):
            left = layout.parse(bits[:length])
            assert layout.pack(left) == bits[:length]
            check_precoder(codebook, left)


@settings(max_examples=60)
@given(schemes(), st.integers(0, 1000))
def test_a_damaged_payload_decodes_or_names_its_fault_and_part_1_fixes_the_size(scheme, seed):
    codebook, rng = scheme.codebook, np.random.default_rng(seed)
    layout = codebook.layout
    bits = scheme.encode(awkward_channel(scheme, seed)[:1])[0]["csi"]
    lengths = layout.lengths(layout.parse(bits))
    for trial in range(20):
        damaged = bits[: rng.choice(lengths)]
        if trial < 4:
            damaged = bitarray(rng.integers(0, 2, len(damaged)).tolist())
        for place in rng.integers(0, len(damaged), 2):
            damaged.invert(int(place))
        try:
            values = layout.parse(damaged)
        except ReportError as error:
            fault = str(error)
        else:
            check_precoder(codebook, values)
            if damaged[: codebook.part1_bits] == bits[: codebook.part1_bits]:
                assert set(layout.lengths(values)) <= set(lengths)
            continue
        assert "field " in fault or "overlong" in fault


@given(schemes())
def test_the_size_cases_are_valid_reports(scheme):
    codebook = scheme.codebook.with_all_ranks()
    for case in codebook.size_cases().values():
        bits = codebook.layout.pack(codebook.layout.complete(case))
        check_precoder(codebook, codebook.layout.parse(bits))


@given(schemes(), st.integers(0, 1000))
def test_a_report_does_not_depend_on_the_batch(scheme, seed):
    channel = awkward_channel(scheme, seed)
    assert scheme.encode(channel) == [scheme.encode(user[None])[0] for user in channel]
