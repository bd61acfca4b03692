"""`encode`, `decode`, `audit` and `evaluate`, and the report files between them."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fddsim
from fddsim.phy.vectors import chordal
from support import GOLDEN, gaussian, multipath

CHANNEL = multipath(0, 5, subbands=4)


@pytest.fixture
def lines(cli):
    np.save("h.npy", CHANNEL)
    assert cli("encode", "h.npy", "--scheme", "swp-int5", "-o", "r.jsonl").code == 0
    return Path("r.jsonl").read_text().splitlines()


def test_another_process_decodes_to_the_ue_s_own_estimate(lines):
    subprocess.run([sys.executable, "-m", "fddsim", "decode", "r.jsonl", "-o", "e.npy"], check=True)
    scheme = fddsim.parse_scheme("swp-int5", subbands=4)
    assert np.array_equal(np.load("e.npy"), scheme.codebook.decode(scheme.search(CHANNEL)))
    header, first = map(json.loads, lines[:2])
    assert list(header) == ["format", "version", "scheme", "array", "subbands", "checksums"]
    assert first | {"hex": len(first["hex"])} == {
        "ue": 0,
        "slot": 0,
        "kind": "wideband",
        "bits": 56,
        "hex": 14,
    }


def test_users_are_decoded_in_rising_order_whoever_is_present(lines):
    Path("some.jsonl").write_text("\n".join([lines[0], *lines[7:9], *lines[3:5]]))
    assert np.array_equal(fddsim.decode("some.jsonl"), fddsim.decode("r.jsonl")[[1, 3]])


def test_a_trace_is_encoded_step_by_step(tmp_path):
    trace = gaussian(0, 2, 3, 4, 32)
    fddsim.encode(trace, "perfect").save(tmp_path / "r.jsonl")
    assert chordal(trace[:, 2], fddsim.decode(tmp_path / "r.jsonl")).max() < 1e-12
    assert chordal(trace[:, 1], fddsim.decode(tmp_path / "r.jsonl", slot=1)).max() < 1e-12


def test_a_higher_rank_takes_a_layer_from_each_receive_antenna(cli):
    np.save("h.npy", multipath(1, 8, subbands=4).reshape(4, 1, 2, 4, 32))
    (result,) = cli("evaluate", "h.npy", "--scheme", "type2:rank=2", "--json").json
    assert (result["se"], result["distortion"] < 0.4) == ({}, True)
    assert (
        "needs 3 receive antennas" in cli("evaluate", "h.npy", "--scheme", "etype2:rank=3").refusal
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
def test_a_report_file_reads_the_same_however_it_was_saved(lines, encoding):
    entries = [json.loads(line) for line in lines]
    entries[0]["scheme"] = entries[0]["scheme"].upper()
    for entry in entries[1:]:
        entry["hex"] = "0x" + bytes.fromhex(entry["hex"]).hex(" ").upper()
    Path("saved.jsonl").write_bytes("\r\n\r\n".join(map(json.dumps, entries)).encode(encoding))
    assert np.array_equal(fddsim.decode("saved.jsonl"), fddsim.decode("r.jsonl"))


@pytest.mark.parametrize(
    ("number", "change", "message"),
    [
        (3, {"hex": "00" * 11}, "line 3: the payload is cut"),
        (3, {"hex": "00" * 11, "bits": 88}, "line 3: the payload is cut"),
        (3, {"hex": "00" * 13}, "line 3: the payload is overlong"),
        (3, {"hex": "00" * 13, "bits": 104}, "line 3: the payload is overlong"),
        (4, {"hex": "zz"}, "line 4: the hex holds 'z'"),
        (4, {"bits": "56"}, 'line 4: expected a whole number from 0 under "bits"'),
        (4, {"ue": -1}, 'line 4: expected a whole number from 0 under "ue"'),
        (4, {"kind": "csi"}, 'line 4: expected the kind "wideband" or "subband"'),
        (3, {"ue": 9}, "line 3: no wideband report of UE 9"),
        (1, {"version": 3}, "Upgrade fddsim"),
        (1, {"version": "1"}, 'expected a number from 1 under "version"'),
        (1, {"format": "other"}, "fddsim-reports"),
        (1, {"subbands": 10**9}, "past the limit"),
        (1, {"scheme": "swp-int6"}, "Did you mean 'swp-int5'"),
        (1, {"checksums": {"pcb-nl2-nb6": "0"}}, "another table"),
    ],
)
@pytest.mark.parametrize("command", [["audit"], ["decode", "-o", "e.npy"]])
def test_a_damaged_report_file_is_refused_with_its_line(
    cli, lines, number, change, message, command
):
    lines[number - 1] = json.dumps(json.loads(lines[number - 1]) | change)
    Path("bad.jsonl").write_text("\n".join(lines))
    assert message in cli(*command, "bad.jsonl").refusal
    assert not Path("e.npy").exists()


def test_a_file_cut_anywhere_is_refused_or_holds_whole_users(cli, lines):
    text, whole = "\n".join(lines[:5]), fddsim.decode("r.jsonl")
    readable = []
    for length in range(len(text) + 1):
        Path("cut.jsonl").write_text(text[:length])
        try:
            estimate = fddsim.decode("cut.jsonl")
        except fddsim.InputError:
            continue
        assert np.array_equal(estimate, whole[: len(estimate)])
        readable.append(len(estimate))
    assert readable == [1, 1, 2]


def test_outputs_are_never_replaced_unasked(cli, lines):
    again = ("encode", "h.npy", "--scheme", "type1", "-o")
    assert "--force" in cli(*again, "r.jsonl").refusal
    assert "is the input file" in cli(*again, "h.npy", "--force").refusal
    assert Path("r.jsonl").read_text().splitlines() == lines
    assert cli(*again, "r.jsonl", "--force").code == 0
    assert sorted(path.name for path in Path().iterdir()) == ["h.npy", "r.jsonl"]


def test_a_file_is_held_against_a_budget(cli, lines):
    assert cli("audit", "r.jsonl", "--budget", 152).code == 0
    over = cli("audit", "r.jsonl", "--budget", 151, "--ue", 2, "--json")
    audit = json.loads(over.out)
    assert (over.code, audit["over_budget"], audit["total_bits"]) == (1, 5, 5 * 152)
    wideband = audit["payloads"][0]
    assert int("".join(f["binary"] for f in wideband["fields"]), 2) == int(
        json.loads(lines[5])["hex"], 16
    )
    assert "phases (subband 3)" in cli("audit", "r.jsonl").out


def test_the_audit_of_a_scheme_gives_offsets_totals_and_the_bit_rate(cli):
    (audit,) = cli(
        "audit", "SWP-Int5", "--wideband-period", 40, "--subband-period", 10, "--json"
    ).json
    wideband, subband = audit["reports"]
    assert [(f["offset"], f["width"]) for f in wideband["fields"]] == [(0, 32), (32, 3), (35, 21)]
    assert (audit["bits"], subband["bits"], subband["cqi_bits"], subband["crc_bits"]) == (
        656,
        600,
        54,
        11,
    )
    assert audit["uplink_kbps"]["payload"] == pytest.approx(56 / 40 + 600 / 10)
    assert audit["uplink_kbps"]["total"] == pytest.approx(67 / 40 + 665 / 10)


def test_the_audit_of_an_nr_scheme_covers_ranks_groups_and_prbs(cli):
    (audit,) = cli("audit", "etype2:r=2", "--prbs", 100, "--subband-size", 8, "--json").json
    case = next(c for c in audit["sizes_with_all_ranks"] if c["case"] == "rank 2 largest")
    assert (audit["subbands"], case["pmi_bits"], case["crc_bits_by_part"]) == (25, 545, [11, 11])
    assert list(case["sections"].values()) == [38 - case["cqi_bits"], 21, 300, 224]
    assert "outside the standard" in cli("audit", "type2", "etype2").out


def test_pasted_hex_gives_fields_and_the_precoder(cli):
    scheme = fddsim.parse_scheme("type2", subbands=4)
    (sent,) = scheme.encode(CHANNEL[:1])
    command = ("audit", "type2", "--subbands", 4, "--hex", "0x" + sent["csi"].tobytes().hex(" "))
    audit = cli(*command, "--json").json
    precoder = np.array(audit["precoder"]["real"]) + 1j * np.array(audit["precoder"]["imag"])
    assert np.allclose(precoder[..., 0].conj(), scheme.decode([sent])[0])
    cut = audit["payloads"][0]["may_end_at"][-1]
    assert "odd subbands" in cli(*command).out
    assert "odd subbands" not in cli(*command, "--bits", cut).out
    assert "overlong" in cli(*command, "--bits", cut + 1).refusal


def test_evaluate_takes_several_values_after_one_flag(cli, lines):
    results = cli(
        "evaluate", "--scheme", "perfect", "type1", "--snr", -5, 7.5, "h.npy", "--json"
    ).json
    assert [(r["scheme"], list(r["se"])) for r in results] == [
        (s, ["-5", "7.5"]) for s in ("perfect", "type1")
    ]


@pytest.mark.parametrize(
    ("scheme", "message"),
    [
        ("swp-int", "Did you mean 'swp-int5'"),
        ("swp-int5:strongbits=4", "Did you mean 'strong_bits'"),
        ("swp-int5:m", "name:key=value"),
        ("swp-int5:m=two", "expected a valid integer, got 'two'"),
        ("swp-int5:m=8", "Use m=7 or less"),
        ("swp-int5:k=34", "more beams than"),
        ("swp-int5:k=7", "even k"),
        ("swp-int5:oversampling=0", "expected a product"),
        ("swp-pcb:nb=20", "no table"),
        ("perfect:m=2", "unknown option 'm'"),
    ],
)
def test_a_bad_scheme_is_refused(cli, scheme, message):
    assert message in cli("audit", scheme).refusal


def test_golden_report_files_of_version_1_decode_as_they_did():
    with np.load(GOLDEN / "reports-v1" / "estimates.npz") as estimates:
        assert len(estimates) >= 5
        for name, expected in estimates.items():
            assert np.allclose(
                fddsim.decode(GOLDEN / "reports-v1" / f"{name}.jsonl"), expected, atol=1e-6
            )


def test_python_warns_of_a_file_in_another_port_order(tmp_path):
    channel = multipath(2, 64, subbands=4, paths=3).reshape(64, 4, 2, 16)
    np.save(tmp_path / "h.npy", channel.swapaxes(2, 3).reshape(64, 4, 32))
    with pytest.warns(UserWarning, match="quadriga"):
        fddsim.load_channels(tmp_path / "h.npy")
    with pytest.warns(UserWarning, match="quadriga"):
        fddsim.evaluate(tmp_path / "h.npy", "type1")
