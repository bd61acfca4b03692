import json

import numpy as np
import pytest

import fddsim
from fddsim.phy.uci.link import error_rate
from support import multipath

BAND = "--prbs", 52, "--subband-size", 4


def rows(scheme, resource, **options):
    audit = fddsim.audit(scheme, resource=resource, **{"subbands": 13} | options)
    return json.loads(json.dumps(audit["uplink"]["reports"], allow_nan=False))


def test_pusch_gets_the_fewest_prbs_that_hold_each_rank_and_one_fewer_omits():
    # At MCS 4 an RE holds 0.535 bits. Part 1's 48 take 90 REs, and 290 or 550 take 543 or 1029.
    first, second = rows("etype2:max_rank=2", "pusch:mcs=4")
    assert (first["part1_bits"], first["part2_bits"], second["part2_bits"]) == (37, 279, 539)
    assert (first["prbs"], second["prbs"], second["omitted"]) == (5, 8, [])
    assert second["part1_code_rate"] == pytest.approx(48 / 180)
    # With 2124 coded bits, part 2 has two blocks and two CRCs.
    assert second["part2_code_rate"] == pytest.approx((539 + 22) / 2124)
    cut = rows("etype2:max_rank=2", "pusch:mcs=4,prbs=7")[1]
    assert (cut["omitted"], cut["omitted_bits"], cut["forbidden"]) == (["group 2"], 224, [])


def test_the_sinr_needed_loses_one_report_in_ten_on_the_real_link():
    (row,) = rows("type1", "pucch3:max_code_rate=0.35")
    assert (row["prbs"], row["part1_bits"], row["part2_bits"]) == (1, 30, 34)
    rng, snr = np.random.default_rng(0), 10 ** (row["sinr_db"] / 10)
    arrives = [1 - error_rate(*code, 2, snr, 2000, rng) for code in ((30, 118), (34, 170))]
    assert 1 - np.prod(arrives) == pytest.approx(0.1, abs=0.03)


def test_the_coupling_loss_follows_the_link_budget():
    def reach(link, **options):
        options |= {"subbands": 25, "subband_cqi": False, "link": link}
        return rows("swp-int5", "pucch3:max_code_rate=0.25", **options)[1]

    quiet = reach("interference_db=0")
    # 604 bits on 9 PRBs need about -2.5 dB, which is -0.2 dB before channel estimation.
    assert (quiet["prbs"], quiet["sinr_db"]) == (9, pytest.approx(-2.5, abs=0.3))
    expected = 23 - 9.54 + 116.45 + 15.05 + 0.2
    assert quiet["coupling_loss_db"] == pytest.approx(expected, abs=0.3)
    changed = reach("power_dbm=26,noise_figure_db=6", slot_ms=0.5)["coupling_loss_db"]
    assert changed - quiet["coupling_loss_db"] == pytest.approx(3 - 1 - 10 - 3.01, abs=0.01)
    assert reach("interference_db=0,bler=0.001")["coupling_loss_db"] < expected - 0.4


def test_data_on_the_pusch_leaves_the_report_only_its_share():
    (row,) = rows("etype2", "pusch:prbs=20,mcs=4,data=on,beta1=2,beta2=1.25")
    # 2880 REs carry 1760 bits of data with their CRC and filler.
    assert row["resource_elements"] == -(-46 * 2 * 2880 // 1760) + -(-290 * 3600 // 1760)


def test_wideband_type1_is_one_padded_part_on_pucch_and_high_ranks_have_a_second_cqi():
    found = rows("type1:pmi=wideband,max_rank=2", "pucch2", subband_cqi=False)
    assert [(r["part1_bits"], r["part2_bits"], r["forbidden"]) for r in found] == [(16, 0, [])] * 2
    assert rows("type1:max_rank=5", "pusch")[4]["part2_bits"] == 21 + 4 + 26


def test_a_scheme_that_nr_does_not_define_pays_for_its_size_field():
    first, second = rows("sdp:bits=280,max_rank=2", "pusch:prbs=4")
    assert (first["part1_bits"], first["part2_bits"], second["part2_bits"]) == (41, 281, 570)
    assert fddsim.audit("sdp:bits=280,max_rank=2")["bits"] == 1 + 9 + 2 * 280
    assert first["omitted_bits"] == 0 < second["omitted_bits"] < 570


@pytest.mark.parametrize(
    ("scheme", "resource", "rule"),
    [
        ("type2", "pucch3", "only on PUSCH"),
        ("etype2-ps", "pucch4", "only on PUSCH"),
        ("type1", "pucch2", "one part"),
        ("sdp:bits=2000", "pusch", "part 2 is above 1706"),
        ("perfect", "pusch", "part 1 is above 1706"),
        ("type1", "pusch:prbs=100", "8192 coded bits"),
    ],
)
def test_the_audit_says_what_nr_forbids(scheme, resource, rule, cli):
    (reason,) = rows(scheme, resource)[0]["forbidden"]
    assert rule in reason
    assert "[1] NR forbids this" in cli("audit", scheme, "--resource", resource).out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--resource", "pucch1"], "Did you mean"),
        (["--resource", "pusch:prb=4"], "Did you mean 'prbs'"),
        (["--resource", "pusch:8"], "in the resource"),
        (["--resource", "pusch:mcs=29"], "ends at mcs=28"),
        (["--resource", "pusch:prbs=1000000000"], "from 1 to 275"),
        (["--resource", "pucch3:max_code_rate=0.3"], "0.08, 0.15"),
        (["--resource", "pusch", "--link", "bler=2"], "link: option 'bler'"),
        (["--link", "bler=0.01"], "Give one"),
        (["--resource", "pusch", "--hex", "00"], "without a report file or --hex"),
    ],
)
def test_a_resource_that_cannot_be_read_is_refused(arguments, words, cli):
    assert words in cli("audit", "type1", *arguments).refusal


def test_a_budget_shows_the_bits_on_the_air_and_warns_when_they_exceed_it(cli):
    def verdict(budget, *more):
        return cli("audit", "etype2:combination=6,max_rank=2", *BAND, "--budget", budget, *more)

    tight = verdict(560, "--json")
    assert (tight.code, tight.json[0]["bits"], tight.json[0]["on_air_bits"]) == (0, 546, 598)
    assert all(words in tight.err for words in ("546 bits", "598 bits", "warning", "by 38 bits"))
    assert "warning" not in verdict(598).err
    assert verdict(545).code == 1


def test_a_file_and_a_pasted_payload_are_counted_on_the_air_too(cli):
    fddsim.encode(multipath(0, 3, 13), "type1").save("r.jsonl")
    found = cli("audit", "r.jsonl", "--budget", 40, "--json")
    keys = "largest_bits", "over_budget", "largest_on_air_bits", "over_budget_on_air"
    assert [found.json[key] for key in keys] == [34, 0, 34 + 30 + 22, 3]
    assert "warning" in found.err
    pasted = "type1:pmi=wideband", "--hex", "9ac0", "--no-subband-cqi", "--budget", 12
    assert "by 2 bits" in cli("audit", *pasted).err
