"""The report format: a second decoder written from the manual, golden payloads and bad ones."""

import cmath
import json
import math
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from atoms import Basis
from bitarray import bitarray
from hypothesis import given
from hypothesis import strategies as st

from fddsim.base.errors import InputError, ReportError
from fddsim.phy.beams import orthonormalise
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import power
from fddsim.schemes.scheme import parse_scheme
from fddsim.schemes.sdp.codebook.atoms import Lattice
from fddsim.schemes.sdp.codebook.codes import huffman, shipped_weights
from fddsim.schemes.sdp.codebook.points import points
from support import GOLDEN, gaussian

CASES = json.loads((GOLDEN / "sdp" / "payloads.json").read_text())
STEPS = [(8, 8, 6, 4, 3, 2, 1, 1), (12, 8, 6, 4, 3, 2, 2, 1), (8, 6, 4, 3, 2, 2, 1, 1)]


def bucket(distance):
    edges = [1, 2, 3] + [base * 2**octave for octave in range(9) for base in (4, 6)]
    return sum(distance >= edge for edge in edges)


class Reader:
    """Reads `text`, or makes up valid bits as it goes if it has an `rng`."""

    def __init__(self, text="", rng=None):
        self.text, self.at, self.rng = text, 0, rng

    def more(self):
        return self.at < len(self.text)

    def take(self, width):
        if self.rng is not None:
            self.text += "".join(self.rng.choice(["0", "1"], width))
        self.at += width
        return int(self.text[self.at - width : self.at] or "0", 2)

    def coded(self, row, entries):
        weights = shipped_weights()[0][row]
        nodes = [(weights[entry], [v]) for v, entry in enumerate(entries) if entry is not None]
        lengths = {values[0]: 0 for _, values in nodes}
        while len(nodes) > 1:
            nodes.sort(key=lambda node: node[0])
            (one, left), (two, right), *nodes = nodes
            nodes.append((one + two, left + right))
            for value in left + right:
                lengths[value] += 1
        word = expected = length = 0
        for value in sorted(lengths, key=lambda v: (lengths[v], v)):
            grown, length = lengths[value] - length, lengths[value]
            word, expected = (word << grown) + self.take(grown), expected << grown
            if word == expected:
                return value
            expected += 1
        raise AssertionError("a Huffman code is complete")


def read_place(reader, sizes, precision, placed):
    atom, age = len(placed), min(len(placed).bit_length(), 6)
    fixed = sum(1 << axis for axis in range(3) if sizes[axis] == 1)
    move, kind, place = 6 & ~fixed, "first", [0, 0, 0]
    if atom:
        allowed = [m if m % 8 and not m & fixed else None for m in range(16)]
        move, parent = reader.coded(f"move {age}", allowed), 0
        if move < 8 and atom > 1:
            parent = reader.coded(f"parent {age}", [bucket(j) for j in range(atom)])
        kind, place = "far" if move >= 8 else "near" if move % 2 else "same", list(placed[parent])
    tier = min(max(precision + 4 - (atom + 1).bit_length(), 0), 7)
    for axis, name in enumerate(("delay", "column", "row")):
        if move >> axis & 1:
            period, step, entries = 24 * sizes[axis], STEPS[axis][tier], []
            for x in range(0, period, step):
                distance = min(x, period - x)
                if axis and kind in ("first", "far"):
                    distance = 8 * distance // sizes[axis]
                entry = bucket(distance) + (22 if not axis and x > period / 2 else 0)
                entries.append(entry if x or not atom else None)
            place[axis] = (place[axis] + step * reader.coded(f"{name} {kind}", entries)) % period
    return place


def read_gains(reader, atom, trend, mode, size, balance):
    if atom:
        row = trend if trend < 16 else 14 + trend % 2
        entries = [max(v - (trend - row) // 2, 0) for v in range(18)]
        level = reader.coded(f"level {mode} {row}", entries)
    else:
        level = reader.coded(f"lead {size}", [None, *range(1, 18)])
    levels = [level] if balance is None else [0, 0]
    if balance is not None and level:
        row = min(level, 6)
        entries = [row + min(max(v - level, -row), row) for v in range(2 * level + 1)]
        split = reader.coded(f"split {balance} {row}", entries)
        levels = [min(level, split), min(level, 2 * level - split)]
    gains = []
    for side, own in enumerate(levels):
        if not atom and side == levels.index(level):
            gains.append(math.sqrt(2 ** (own + 1.25 + reader.take(1) / 2) / math.pi))
        elif own == 0:
            gains.append(0)
        elif own < 4:
            turns = (reader.take(own + 1) + 0.5) / 2 ** (own + 1)
            gains.append(cmath.rect((1, 1.75, 2.6)[own - 1], 2 * math.pi * turns))
        else:
            n = 2 ** (own + 1) - 3 + reader.take(own + 1)
            gains.append(cmath.rect(math.sqrt((n + 0.5) / math.pi), math.pi * n * (3 - 5**0.5)))
    return gains, trend // 2 + level if atom else 2 * level


def plain_decode(scheme, readers, atoms=None):
    """The estimate [subband, antenna]. Made-up payloads stop after `atoms` atoms."""
    panel, bits, wideband_bits = scheme.panel, scheme.options.bits, scheme.options.wideband_bits
    sizes, placing, gaining = (scheme.subbands, panel.columns, panel.rows), readers[0], readers[-1]
    budgets = (2 * wideband_bits, 2 * bits) if wideband_bits else (bits, bits)
    classes = [min(budget.bit_length(), 11) for budget in budgets]
    precision, rotation, balance = placing.coded(f"precision {classes[0]}", range(8)), 0, None
    if panel.polarisations == 2:
        rotation, balance = gaining.take(2), gaining.coded("balance", range(4))
    placed, rows, trend, mode = [], [], 0, "modular" if wideband_bits else "single"
    while len(placed) < atoms if atoms else placing.more() and gaining.more():
        placed.append(read_place(placing, sizes, precision, placed))
        gains, trend = read_gains(gaining, len(rows), trend, mode, classes[1], balance)
        if balance is not None:
            x, y = gains
            gains = [(x, y), (x + y, x - y), (y, x), (x + y, y - x)][rotation]
        rows.append(gains)
    vectors = []
    for place in placed:
        vector = np.ones(1)
        for sign, x, n in zip((-1, 1, 1), place, sizes, strict=True):
            phases = sign * np.pi * x * (2 * np.arange(n) - n + 1) / (24 * n)
            vector = np.kron(vector, np.exp(1j * phases) / math.sqrt(n))
        vectors.append(vector)
    # The ridge is Gram-Schmidt on atoms that each have a small dimension of their own.
    basis = orthonormalise(np.hstack([vectors, 0.01 * np.eye(len(vectors))]))[:, : -len(vectors)]
    channel = np.einsum("kp,kse->spe", rows, basis.reshape(len(basis), scheme.subbands, -1))
    channel = channel.reshape(scheme.subbands, -1)
    return channel / np.linalg.norm(channel, axis=1, keepdims=True)


def golden(case):
    scheme = parse_scheme(case["scheme"], case["array"], case["subbands"])
    return scheme, {kind: bitarray(text) for kind, text in case["payloads"].items()}


@pytest.mark.parametrize("case", CASES["reports"], ids=lambda case: case["scheme"])
def test_golden_payloads_keep_their_meaning(case):
    scheme, payloads = golden(case)
    estimate = scheme.decode([payloads])[0]
    assert scheme.codebook.checksums == {"sdp weights": CASES["weights"]}
    stored = np.array(case["last subband"]).view(complex)
    np.testing.assert_allclose(estimate[-1, : len(stored)], stored, atol=1e-7)
    readers = [Reader(text) for text in case["payloads"].values()]
    np.testing.assert_allclose(estimate, plain_decode(scheme, readers), atol=1e-8)
    values = scheme.parse(payloads)
    assert {kind: own.pack(values) for kind, own in scheme.codebook.layouts.items()} == payloads


@given(
    st.sampled_from(["8x2", "1x1", "3x1x1", "1x4", "2x3x1"]),
    st.integers(1, 7),
    st.sampled_from(["sdp:bits=1000", "sdp:bits=4096", "sdp:bits=700,wideband_bits=500"]),
    st.integers(0, 2**32),
)
def test_any_valid_payload_decodes_as_the_manual_says(array, subbands, name, seed):
    scheme, rng = parse_scheme(name, array, subbands), np.random.default_rng(seed)
    readers = {kind: Reader(rng=rng) for kind in scheme.codebook.layouts}
    atoms = min(int(rng.integers(1, 13)), subbands * scheme.panel.elements)
    expected = plain_decode(scheme, list(readers.values()), atoms)
    payloads = {kind: bitarray(reader.text) for kind, reader in readers.items()}
    np.testing.assert_allclose(scheme.decode([payloads])[0], expected, atol=1e-7)


@pytest.mark.parametrize("case", CASES["reports"], ids=lambda case: case["scheme"])
def test_a_payload_parses_when_cut_after_an_atom_and_nowhere_else(case):
    scheme, payloads = golden(case)
    whole = scheme.parse(payloads)
    for kind, layout in scheme.codebook.layouts.items():
        ends, parsed = layout.lengths(whole), []
        for length in range(len(payloads[kind]) + 1)[:300]:
            try:
                estimate = scheme.decode([payloads | {kind: payloads[kind][:length]}])
            except ReportError:
                continue
            parsed.append(length)
            np.testing.assert_allclose(power(estimate), 1)
        assert parsed == [end for end in ends if end < 300]
        assert len(ends) == len(
            scheme.codebook.positions(whole) if kind == "wideband" else scheme.codebook.gains(whole)
        )


def test_a_payload_over_the_budget_is_rejected():
    scheme, payloads = golden(CASES["reports"][0])
    assert len(payloads["csi"]) > 260
    with pytest.raises(ReportError, match="overlong"):
        parse_scheme("sdp:bits=260", scheme.panel, scheme.subbands).parse(payloads)


def test_the_basis_is_gram_schmidt_for_distinct_atoms():
    positions = np.array([[0, 10, 3], [590, 20, 3], [100, 180, 40], [0, 30, 3]])
    lattice = Lattice(Panel(), 25)
    vectors = lattice.channels([positions], [np.eye(4, dtype=complex)])[0].swapaxes(0, 1)
    expected = orthonormalise(Basis(lattice, positions).flat)
    np.testing.assert_allclose(vectors.reshape(4, -1), expected, atol=1e-4)


def test_repeated_atoms_add_next_to_nothing_and_rounding_changes_nothing():
    positions = np.array([[0, 10, 3], [1, 10, 3]] * 128)
    lattice, gains = Lattice(Panel(), 25), gaussian(0, 256, 2)
    atoms = (basis := Basis(lattice, positions)).flat
    assert power((basis.mixing @ atoms)[2:]).max() < 0.02
    # The same vectors by another route, as another machine's library might take.
    other = orthonormalise(np.hstack([atoms, 0.01 * np.eye(256)]))[:, :400]
    expected = np.einsum("kp,kse->spe", gains, other.reshape(256, 25, 16))
    np.testing.assert_allclose(lattice.channels([positions], [gains])[0], expected, atol=1e-7)


def test_the_points_cover_the_plane_about_as_well_as_a_square_grid():
    rng = np.random.default_rng(0)
    values = 12 * np.sqrt(rng.random(2000)) * np.exp(2j * np.pi * rng.random(2000))
    errors = np.abs(values[:, None] - points()[:600]).min(axis=1) ** 2
    assert errors.mean() == pytest.approx(1 / 6, rel=0.05)


@given(st.lists(st.integers(1, 4096), min_size=2, max_size=40))
def test_a_code_is_complete_and_within_a_bit_of_the_entropy(weights):
    lengths, shares = huffman(tuple(weights)), np.array(weights) / sum(weights)
    assert sum(Fraction(1, 2**length) for length in lengths) == 1
    assert shares @ lengths < 1 - shares @ np.log2(shares)


@pytest.mark.parametrize("array", ["8x2", "1x1x1", "32x16", "32x32x1", "1024x1x1", "1x512"])
@pytest.mark.parametrize("name", ["sdp:bits=32", "sdp:bits=63", "sdp:bits=32,wideband_bits=32"])
def test_one_atom_fits_the_smallest_budget(name, array):
    codebook = parse_scheme(name, array, 3).codebook
    report = codebook.shortest_report(gains=True)
    for layout in codebook.layouts.values():
        assert 0 < len(layout.pack(report)) <= layout.max_bits


@pytest.mark.parametrize("name", ["sdp", "sdp:bits=2000", "sdp:bits=140,wideband_bits=160"])
def test_the_audits_example_fills_the_budget_at_a_usual_cost_per_atom(name):
    codebook = parse_scheme(name).codebook
    (values,) = codebook.size_cases().values()
    size = 0
    for layout in codebook.layouts.values():
        values = layout.complete(values)
        assert layout.max_bits - 30 < len(layout.pack(values)) <= layout.max_bits
        size += len(layout.pack(values))
    assert 16 < size / len(codebook.gains(values)) < 32


@pytest.mark.parametrize("options", ["bits=31", "bits=4097", "wideband_bits=8", "bits=1e2x"])
def test_a_budget_out_of_range_is_refused(options):
    with pytest.raises(InputError, match="bits"):
        parse_scheme(f"sdp:{options}")


def test_an_audit_does_without_numba():
    program = (
        "import sys, fddsim;"
        "[fddsim.audit(name) for name in ('sdp', 'sdt', 'type1', 'type2', 'etype2', 'swp-int5')];"
        "sys.exit('numba' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
