"""What the audit says of NR reports, and how it reads."""

import json

import pytest

import fddsim
from support import gaussian


def test_the_second_codewords_cqi_and_li():
    plain, with_li = (fddsim.audit(f"type1:max_rank=8,li={li}", subbands=13) for li in (0, 1))
    assert [case["li_bits"] for case in plain["sizes"]] == [0, 1, 2, 2, 2, 2, 2, 2]
    assert [case["cqi_bits"] for case in plain["sizes"]] == [30] * 4 + [60] * 4
    assert list(plain["sizes"][4]["second_cqi_bits"].values()) == [4, 14, 12]
    for without, sent in zip(plain["sizes"], with_li["sizes"], strict=True):
        assert sent["bits"] == without["bits"] + without["li_bits"]
        assert sent["pmi_bits"] == without["pmi_bits"]


def test_part_2s_crc_covers_the_second_cqi():
    sizes = fddsim.audit("type1:max_rank=5,pmi=wideband", subband_cqi=False)["sizes"]
    # Ranks 4 and 5 have 10 and 9 bits of PMI. Only with 4 more is there a CRC.
    assert [case["crc_bits_by_part"][1] for case in sizes[3:]] == [0, 6]


def test_an_audit_is_a_dictionary_and_a_table():
    audit = fddsim.audit("etype2:max_rank=2", subbands=13)
    assert json.loads(json.dumps(audit)) == audit
    assert audit.to_frame().set_index("case")["pmi_bits"]["rank 2 largest"] == 539
    assert "<td>rank 2 largest</td>" in audit._repr_html_()
    sent = fddsim.audit_reports(fddsim.encode(gaussian(0, 3, 13, 32), "type1"))
    assert sent.to_frame()[["count", "largest"]].to_numpy().tolist() == [[3, 34]]


@pytest.mark.parametrize("more", [[], ["--fields"]])
def test_the_comparison_comes_first_and_fits_80_columns(cli, monkeypatch, more):
    monkeypatch.setenv("COLUMNS", "80")
    schemes = ["swp-int5", "type1:rank=5", "type2", "etype2-doppler:td_cqi=2", "sdp:bits=280"]
    lines = cli("audit", *schemes, *more).out.splitlines()
    assert [line.split()[0] for line in lines[3:8]] == schemes
    assert max(map(len, lines)) <= 80
    assert any("i110_1" in line for line in lines) == bool(more)
