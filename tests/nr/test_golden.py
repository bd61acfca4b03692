"""Stored payloads keep their fields and their precoders."""

import json

import numpy as np
import pytest
from bitarray.util import hex2ba

from fddsim.schemes.scheme import parse_scheme
from support import GOLDEN

pytestmark = pytest.mark.conformance

LINES = (GOLDEN / "nr" / "reports.jsonl").read_text(encoding="utf-8").splitlines()
CASES = [json.loads(line) for line in LINES]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["scheme"])
def test_stored_payload(case):
    codebook = parse_scheme(case["scheme"], case["array"], case["subbands"]).codebook
    bits = hex2ba(case["hex"], "big")[: case["bits"]]
    values = codebook.layout.parse(bits)
    assert codebook.layout.pack(values) == bits
    assert codebook.layout.lengths(values) == case["lengths"]
    expected = np.array(case["real"]) + 1j * np.array(case["imag"])
    precoder = codebook.precoder(values)
    actual = (precoder[case["interval"]] if "interval" in case else precoder)[case["subband"]]
    np.testing.assert_allclose(actual[case.get("ports", slice(None))], expected, rtol=0, atol=1e-8)
