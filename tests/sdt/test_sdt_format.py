"""The integers of `sdt`: its code, its rules of motion, and its golden reports."""

import json
from fractions import Fraction

import numpy as np
import pytest
from atoms import code_bits
from bitarray import bitarray
from chains import read, read_uncompiled
from hypothesis import given
from hypothesis import strategies as st

import fddsim
from fddsim.base.errors import InputError, ReportError
from fddsim.phy.vectors import chordal
from fddsim.schemes.sdt.codebook import coder, motion
from fddsim.schemes.sdt.codebook.report import ADD, END, MOVE, SAME_STEP
from support import GOLDEN


@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(0, 20))
def test_corrections_survive_in_as_many_bits_as_their_information(seed, groups, spare):
    rng = np.random.default_rng(seed)
    classes = rng.integers(coder.CLASSES, size=groups)
    corrections = np.rint(rng.laplace(0, 2 ** (classes[:, None] / 4 - 8), (groups, 4))).astype(int)
    bits = int(code_bits(corrections, classes) + 1.02) + spare
    words, back = np.zeros(-(-bits // 16), int), np.empty_like(corrections)
    coder.write_corrections(corrections, classes, bits, np.zeros(bits + 64, int), words)
    coder.read_corrections(words, bits, classes, back)
    assert (back == corrections).all()


def test_a_code_word_is_a_point_in_its_decisions_interval():
    # "Yes" takes the top of an interval. With these chances, 0.1111b lies in that of -1.
    moved, further = (Fraction(int(chance), coder.ONE) for chance in coder.CHANCES[32])
    low = 1 - moved / 2
    assert low <= Fraction(14, 16) < low + moved / 2 * (1 - further) < Fraction(63, 64)
    found = np.empty((1, 1), int)
    for word, bits, expected in ((14, 4, -1), (63, 6, -2), (0, 4, 0), (11, 4, 1)):
        coder.read_corrections(np.array([word]), bits, np.array([32]), found)
        assert found.item() == expected


def test_classes_keep_their_ratios_and_fill_the_bits():
    classes = np.array([1000, 4012, 4012, 16060])
    coder.fit_classes(classes, 4, 4, 30)
    assert np.diff(classes).tolist() == [8, 0, 8]
    assert 4 * coder.ENTROPIES[classes].sum() <= 30 * 256 < 4 * coder.ENTROPIES[classes + 1].sum()


def test_no_table_is_near_a_tie_that_another_machine_could_round_apart():
    exact = np.concatenate(
        [2**14 * np.cos(np.arange(4096) * np.pi / 2048), coder.exact_entropies()]
    )
    assert np.abs(exact % 1 - 0.5).min() > 1e-6


@given(st.integers(-(2**22), 2**22), st.integers(-(2**22), 2**22), st.integers(-(2**20), 2**20))
def test_integer_turns_and_angles_match_numpy(real, imaginary, phase):
    value = complex(real, imaginary)
    turned = complex(*motion.turned.__wrapped__(real, imaginary, phase))
    assert abs(turned - value * np.exp(2j * np.pi * phase / motion.TURN)) < 1e-3 * abs(value) + 1
    angle = motion.phase_of.__wrapped__(real, imaginary) * 2 * np.pi / motion.TURN
    assert abs(np.angle(value * np.exp(-1j * angle))) < np.radians(0.25) or not value


def report(codebook, *events, fill=0):
    values = {"RI": 0, "step": SAME_STEP, f"event_{len(events)}": END}
    for index, (event, fields) in enumerate(events):
        values |= {f"event_{index}": event} | {f"{k}_{index}": v for k, v in fields.items()}
    values = codebook.layout.complete(values)
    return values | {"corrections": values["corrections"] + fill}


def test_an_atom_is_added_where_its_fields_say_and_keeps_its_sign_when_it_moves_past_the_end():
    codebook = fddsim.parse_scheme("sdt").codebook.tracker
    added = report(codebook, (ADD, {"delay": 64, "column": 0, "row": 2}), fill=40000)
    state = codebook.correct(codebook.start(), added | {"corrections": np.array([60000, 0, 0])})
    assert state.tracks.atoms[0, :3].tolist() == [300, 0, 12]
    moved = codebook.correct(state, report(codebook, (MOVE, {"move": 2})))
    assert moved.tracks.atoms[0, :3].tolist() == [300, 190, 12]
    before, after = (codebook.estimate(one, np.zeros(1)).ravel() for one in (state, moved))
    assert np.vdot(before, after).real > 0.98 * np.vdot(before, before).real > 0


def test_the_state_stays_bounded_under_any_bits():
    codebook = fddsim.parse_scheme("sdt:bits=200,rank=2").codebook.tracker
    state, rng, read_reports = codebook.start(), np.random.default_rng(0), 0
    for trial in range(600):
        bits = rng.random(200) < (0.5, 0.95, 0.2)[trial // 200]
        bits[1:3] &= rng.random(2) < 0.5
        try:
            values = codebook.layout.parse(bitarray(bits.tolist()))
        except ReportError:
            continue
        state = codebook.correct(codebook.advance(state, int(rng.choice([1, 1, 7, 999]))), values)
        read_reports += 1
        assert len(state.tracks.atoms) <= motion.MOST_ATOMS
        assert np.abs(state.tracks.gains).max(initial=0) <= motion.LIMIT
        assert np.abs(state.tracks.atoms).max(initial=0) < 2**41
    assert read_reports > 300
    assert np.isfinite(codebook.estimate(state, np.array([0.0, 9.0]))).all()


def test_golden_reports_give_the_same_integers_with_and_without_compilation():
    path, expected = GOLDEN / "sdt" / "reports.jsonl", GOLDEN / "sdt" / "expected.json"
    expected = json.loads(expected.read_text())
    assert read(path) == read_uncompiled(path) == expected["states"]
    estimate = fddsim.decode(path)[0]
    assert (
        chordal(
            np.array(expected["estimate"]).view(complex).reshape(estimate.shape), estimate
        ).max()
        < 1e-6
    )


def test_every_report_takes_its_bits_and_a_panel_too_large_for_them_is_refused():
    assert [fddsim.audit(f"sdt:bits={bits}")["bits"] for bits in (24, 64, 600)] == [24, 64, 600]
    with pytest.raises(InputError, match="needs a report of 25 bits"):
        fddsim.parse_scheme("sdt:bits=24", "16x8", 100)
