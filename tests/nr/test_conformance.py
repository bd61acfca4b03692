"""Every case of the outside vectors: precoders to 1e-8, sizes and bit strings exactly."""

import json

import numpy as np
import pytest
from bitarray import bitarray

from fddsim.schemes.nr.codebook.beams import subset
from fddsim.schemes.nr.codebook.coefficients import ABSENT, Coefficients
from fddsim.schemes.nr.codebook.type2 import Type2Indices
from fddsim.schemes.scheme import parse_scheme
from support import shared

pytestmark = pytest.mark.conformance

SECTIONS = {
    "wideband": "part 2 wideband",
    "even": "part 2 even subbands",
    "odd": "part 2 odd subbands",
    **{f"group{n}": f"part 2 group {n}" for n in range(3)},
}


def cases(name):
    folder = "vectors-later" if "-" in name else "vectors"
    return json.loads(shared(f"nr/{folder}/{name}.json").read_text(encoding="utf-8"))["cases"]


def each_case(name):
    """Parametrises over a file's cases, or over one skipped case where the file is absent."""
    try:
        found = [pytest.param(case, id=case["id"]) for case in cases(name)]
    except pytest.skip.Exception as skipped:
        found = [pytest.param(None, marks=pytest.mark.skip(reason=str(skipped)))]
    return pytest.mark.parametrize("case", found)


@pytest.fixture(scope="module")
def reports_by_id():
    return {case["id"]: case for name in ("type2", "etype2") for case in cases(name)}


def codebook_for(name, case):
    config = case["config"]
    subbands = config.get("subbands", config.get("N3"))
    if name == "etype2-ps":
        options = f"release={16 if 'd' in config else 17},ports={config['ports']}"
        options += f",combination={config['paramCombination']},r={config['R']}"
        options += "".join(f",{key}={config[key]}" for key in "dN" if config.get(key))
        scheme = parse_scheme(f"{name}:{options},rank={case['rank']}", "8x4", subbands)
        return scheme.codebook.with_all_ranks()
    if name.startswith("etype2"):
        options = f"combination={config['paramCombination']},r={config['R']}"
        options += f",n4={config['N4']}" if "N4" in config else ""
    elif name == "type2":
        options = (
            f"l={config['L']},psk={config['phaseAlphabetSize']},"
            f"subband_amplitude={config['subbandAmplitude']}"
        )
    else:
        options = f"mode={config['codebookMode'] or 1}"
    if "subbands" in config and subbands == 1:
        options += ",pmi=wideband"
    array = f"{config['N1']}x{config['N2']}"
    codebook = parse_scheme(f"{name}:{options},rank={case['rank']}", array, subbands).codebook
    assert (codebook.grid.o1, codebook.grid.o2) == (config["O1"], config["O2"])
    return codebook.with_all_ranks()


def beam_set(codebook, indices):
    if codebook.csi_rs_ports:
        count = codebook.size // 2
        offered = count if "i11" in indices else codebook.panel.elements
        return indices.get("i11", 0), subset(indices.get("i12") or 0, offered, count)
    q1, q2 = indices["i11"]
    beams = subset(indices["i12"], codebook.panel.elements, codebook.size // 2)
    return q1 * codebook.grid.o2 + q2, beams


def type1_report(codebook, case):
    i, rank = case["indices"], case["rank"]
    i2 = np.array(i["i2"])
    if case["config"]["codebookMode"] != "B":
        x1 = [i["i11"], i["i12"], i["i13"] or 0, *np.ravel(i.get("pairs") or [])]
        return codebook.report(rank, x1, i2)
    sizes = {5: [2, 2, 4], 6: [2] * 3, 7: [2, 4, 2, 2], 8: [2] * 4}.get(rank, [4] * rank)
    x1 = [4 * i["i11"][0] + i["i11"][1], *np.ravel(i["i12"])]
    return codebook.report(rank, x1, np.ravel_multi_index(i2.T, sizes))


def type2_report(codebook, case):
    i = case["indices"]
    c = np.array(i["i21"])
    k2 = np.ones_like(c) if i["i22"] is None else np.array(i["i22"])
    strongest, k1 = np.array([i["i13"]]), np.array([i["i14"]])
    eighths = c.swapaxes(0, 1) << 3 - codebook.resolution(strongest, k1)[0][:, :, None]
    rotation, beams = beam_set(codebook, i)
    chosen = Type2Indices(strongest, k1, eighths, k2.swapaxes(0, 1)[None])
    return codebook.reports(np.array([rotation]), np.array([beams]), chosen)[0]


def etype2_report(codebook, case):
    i, rank = case["indices"], case["rank"]
    i15, kept = i["i15"] or 0, np.array(i["i17"], bool).reshape(rank, -1, codebook.size)
    delays = np.array([codebook.bases[rank].delays(i15, i16) for i16 in i["i16"]])
    at_delay_0 = np.flatnonzero(kept[0, :: delays.shape[1]])
    strongest = at_delay_0[i["i18"]] if rank == 1 else np.array(i["i18"])
    weak_k1 = np.array(i["i23"])[range(rank), 1 - 2 * strongest // codebook.size % 2]
    k2, c = (np.reshape(i[name], kept.shape) for name in ("i24", "i25"))
    shifts = np.array(i.get("i110") or [-1] * rank) + 1
    fields = i15, delays, shifts, strongest, weak_k1, np.where(kept, k2, ABSENT), c
    rotation, beams = beam_set(codebook, i)
    chosen = Coefficients(*(np.array([field]) for field in fields))
    return codebook.reports(np.array([rotation]), np.array([beams]), chosen)[0]


def port_selection_report(codebook, case):
    i, rank = case["indices"], case["rank"]
    if "d" in case["config"]:
        return etype2_report(codebook, case)
    strongest = np.array(i["i18"])
    weak_k1 = np.array(i["i23"])[range(rank), 1 - 2 * strongest // codebook.size % 2]
    seconds = [(i["i16"] or 0) + len(i["i17"][0]) - 1] * rank
    k2 = np.where(i["i17"], i["i24"], ABSENT)
    fields = 0, [[0]] * rank, seconds, strongest, weak_k1, k2, i["i25"]
    chosen = Coefficients(*(np.array([field]) for field in fields))
    return codebook.reports(np.array([0]), np.array([beam_set(codebook, i)[1]]), chosen)[0]


REPORTS = {"type1": type1_report, "type2": type2_report, "etype2": etype2_report}
REPORTS |= {"etype2-doppler": etype2_report, "etype2-ps": port_selection_report}


def check_precoders(name, case):
    codebook = codebook_for(name, case)
    bits = codebook.layout.pack(REPORTS[name](codebook, case))
    assert len(bits) - codebook.part1_bits == case["pmi_bits"]
    values = codebook.layout.parse(bits)
    precoder = codebook.precoder(values)
    assert case["precoders"]
    for expected in case["precoders"]:
        matrix = np.array(expected["real"]) + 1j * np.array(expected["imag"])
        in_time = precoder if codebook.intervals > 1 else precoder[None]
        found = in_time[expected.get("interval", 0), expected["subband"]]
        assert found.shape == matrix.shape
        np.testing.assert_allclose(found, matrix, rtol=0, atol=1e-8)
    if "bits" in case:
        assert bits[codebook.part1_bits :].to01() == case["bits"]
        ends = np.cumsum([codebook.part1_bits, *case["sections"].values()])[1:]
        whole = getattr(codebook, "wideband", False)
        assert codebook.layout.lengths(values) == sorted(set(ends[-1:] if whole else ends))
    return codebook, values


@each_case("type1")
def test_type1(case):
    check_precoders("type1", case)


@each_case("type2")
def test_type2(case):
    check_precoders("type2", case)


@each_case("etype2")
def test_etype2(case):
    codebook, values = check_precoders("etype2", case)
    if derived := case.get("derived"):
        chosen = codebook.coefficients([values])
        assert chosen.delays[0].tolist() == derived["n3"]
        assert chosen.strongest[0].tolist() == derived["strongest"]
        assert (codebook.k0, values["KNZ-1"] + 1) == (derived["K0"], derived["KNZ"])


@each_case("type1-high-rank")
def test_type1_on_2_ports_and_at_ranks_3_to_8(case):
    check_precoders("type1", case)


@each_case("etype2-doppler")
def test_etype2_doppler(case):
    codebook, values = check_precoders("etype2-doppler", case)
    derived, meaning = case["derived"], codebook.explain(values)
    assert (codebook.k0, meaning["KNZ"]) == (derived["K0"], derived["KNZ"])
    for number, (tau, i) in enumerate(derived["strongest"], 1):
        assert meaning[f"layer {number} strongest i*"] == i
        assert meaning.get(f"layer {number} strongest tau*", 0) == tau
        assert meaning.get(f"layer {number} shifts n4", [0]) == derived["n4"][number - 1]


@each_case("large-arrays")
def test_release_19(case):
    check_precoders(case["codebook"].removesuffix("-r19"), case)


@each_case("port-selection")
def test_port_selection(case):
    codebook, values = check_precoders("etype2-ps", case)
    derived, meaning = case["derived"], codebook.explain(values)
    assert (codebook.k0, meaning["KNZ"]) == (derived["K0"], derived["KNZ"])
    if "selected" in derived:
        assert (meaning["ports"], meaning["delays n3"]) == (derived["selected"], derived["n3"])


@each_case("bitfields")
def test_bit_string(case, reports_by_id):
    name, rank = case["codebook"], case["rank"]
    codebook = codebook_for(name, case)
    indicators = [case["KNZ"]] if name == "etype2" else [*case["M"], 1][:2]
    width = (codebook.part1_bits - codebook.cqi_offset) // len(indicators)
    part1 = f"{rank - 1:0{codebook.cqi_offset}b}" + "".join(
        f"{n - 1:0{width}b}" for n in indicators
    )
    bits = bitarray(part1 + case["bits"])
    assert len(case["bits"]) == case["total_pmi_bits"]

    values = codebook.layout.parse(bits)
    assert [
        (placed.span.name, placed.section, placed.span.width, placed.span.index)
        for placed in codebook.layout.describe(values)
        if placed.section != "part 1"
    ] == [(f["name"], SECTIONS[f["section"]], f["width"], f.get("subband")) for f in case["fields"]]
    assert codebook.layout.pack(values) == bits
    if same := reports_by_id.get(case["id"]):
        assert codebook.layout.pack(REPORTS[name](codebook, same)) == bits
