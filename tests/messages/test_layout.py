import numpy as np
import pytest
from bitarray import bitarray
from hypothesis import given
from hypothesis import strategies as st

from fddsim import Field, Layout, Repeat, ReportError, Section
from fddsim.messages.audit import fold_repeats, list_fields, section_sizes
from fddsim.messages.batch import FixedLayout
from fddsim.messages.fields import CodedField


def dependent(values):
    yield Section("head")
    yield Field("count", 2, limit=3)
    yield Field("size", 2, lowest=1)
    yield Section("body")
    yield Field("entries", values["size"], count=values["count"])
    yield Section("tail", optional=True)
    yield Repeat("subband", [1, 3], [Field("flag", 1), Field("pair", (3, 0, 2))])


DEPENDENT = Layout(dependent)
VALUES = {"count": 2, "size": 3, "entries": [5, 1], "flag": [1, 0], "pair": [[4, 0, 1], [3, 0, 2]]}
BITS = bitarray("10 11  101 001  1 100 01  0 011 10")


def test_fields_go_in_order_most_significant_bit_first():
    assert DEPENDENT.pack(VALUES) == BITS
    assert {k: np.asarray(v).tolist() for k, v in DEPENDENT.parse(BITS).items()} == VALUES


def test_the_audit_comes_from_the_same_declaration():
    fields = list_fields(DEPENDENT, DEPENDENT.parse(BITS))
    assert [f["offset"] for f in fields] == [0, 2, 4, 10, 11, 16, 17]
    assert fields[-1]["repeat"] == {"name": "subband", "index": 3}
    assert section_sizes(fields) == {"head": 4, "body": 6, "tail": 12}
    assert [(f["name"], f["times"]) for f in fold_repeats(fields)][-2:] == [
        ("flag", 2),
        ("pair", 2),
    ]


def test_a_report_may_end_only_before_an_optional_section():
    assert DEPENDENT.lengths(VALUES) == [10, 22]
    assert DEPENDENT.pack(DEPENDENT.parse(BITS[:10])) == BITS[:10]
    for length in set(range(22)) - {10}:
        with pytest.raises(ReportError, match="cut"):
            DEPENDENT.parse(BITS[:length])
    with pytest.raises(ReportError, match="overlong"):
        DEPENDENT.parse(BITS + bitarray("0"))


@pytest.mark.parametrize(("bits", "field"), [("11 01 000", "count"), ("00 00", "size")])
def test_a_value_with_no_meaning_is_named(bits, field):
    with pytest.raises(ReportError, match=f"field {field} "):
        DEPENDENT.parse(bitarray(bits))


@pytest.mark.parametrize(
    "change",
    [{"count": 4}, {"count": -1}, {"entries": [8, 0]}, {"entries": [-1, 0]}, {"entries": [1]}],
)
def test_a_value_that_does_not_fit_is_never_packed(change):
    with pytest.raises(ReportError):
        DEPENDENT.pack(VALUES | change)


def test_a_prefix_code_is_canonical():
    # The example of RFC 1951, section 3.2.2.
    layout = Layout([CodedField("x", (3, 3, 3, 3, 3, 2, 4, 4))])
    words = [layout.pack({"x": value}).to01() for value in range(8)]
    assert words == ["010", "011", "100", "101", "110", "00", "1110", "1111"]
    assert [layout.parse(bitarray(word))["x"] for word in words] == list(range(8))


@given(st.lists(st.integers(0, 40), max_size=12), st.integers(1, 5), st.randoms())
def test_packing_matches_plain_string_formatting(widths, repeats, random):
    rows = [[random.getrandbits(width) for width in widths] for _ in range(repeats)]
    layout = Layout([Repeat("row", range(repeats), [Field("x", tuple(widths))])])
    text = "".join(f"{v:0{w}b}" for row in rows for v, w in zip(row, widths, strict=True) if w)
    assert layout.pack({"x": rows}).to01() == text
    assert layout.parse(bitarray(text))["x"].tolist() == rows


@given(st.lists(st.booleans(), max_size=24))
def test_any_bit_string_is_rejected_or_packs_back_to_itself(flags):
    for length in range(len(flags) + 1):
        bits = bitarray(flags[:length])
        try:
            values = DEPENDENT.parse(bits)
        except ReportError:
            continue
        assert DEPENDENT.pack(values) == bits


FIXED = Layout(
    [
        Field("one", 3, limit=6),
        Section("rest"),
        Field("none", 0),
        Field("mixed", (1, 0, 9)),
        Repeat("row", range(3), [Field("single", 2, lowest=1), Field("pair", 40, count=2)]),
    ]
)


@given(st.lists(st.binary(min_size=33, max_size=33), min_size=2, max_size=6))
def test_a_batch_is_packed_and_parsed_as_its_reports_are_one_by_one(chunks):
    payloads, expected = [bitarray(buffer=chunk, endian="big")[:259] for chunk in chunks], []
    for payload in payloads:
        try:
            expected.append(FIXED.parse(payload, {"base": 1}))
        except ReportError:
            expected.append(None)
    np.testing.assert_equal(FIXED.parse_many(payloads, [{"base": 1}] * len(chunks)), expected)
    good = [values for values in expected if values]
    assert FIXED.pack_many(good) == [p for p, v in zip(payloads, expected, strict=True) if v]


def test_a_batch_refuses_what_one_report_would():
    values = FIXED.complete({})
    payload = FIXED.pack(values)
    assert [v is None for v in FIXED.parse_many([payload, payload[1:]], [{}] * 2)] == [False, True]
    with pytest.raises(ReportError, match="field one holds 7"):
        FIXED.pack_many([values, values | {"one": 7}])


def in_fixed_runs(values):
    """`dependent`, with its items in two tables."""
    items = dependent(values)
    yield FixedLayout([next(items) for _ in range(3)])
    yield FixedLayout(list(items))


def outcome(action, *arguments):
    try:
        return action(*arguments)
    except ReportError as error:
        return str(error)


@given(st.lists(st.booleans(), min_size=24, max_size=24), st.integers(-1, 8))
def test_fixed_runs_change_no_payload_value_or_message(flags, entry):
    runs = Layout(in_fixed_runs)
    for length in range(len(flags) + 1):
        bits = bitarray(flags[:length])
        values = outcome(DEPENDENT.parse, bits)
        np.testing.assert_equal(outcome(runs.parse, bits), values)
        if isinstance(values, dict):
            assert runs.describe(values) == DEPENDENT.describe(values)
            for changed in values, values | {"entries": values["entries"] * 0 + entry}:
                assert outcome(runs.pack, changed) == outcome(DEPENDENT.pack, changed)
