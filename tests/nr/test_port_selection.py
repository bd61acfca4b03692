import numpy as np
import pytest
from precoded_ports import port_precoder

import fddsim
from fddsim import InputError, parse_scheme
from fddsim.base.errors import InputWarning
from fddsim.phy.vectors import chordal, unit
from support import gaussian, multipath


@pytest.mark.conformance
@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        ("release=16", [268, 528, 516, 556]),
        ("combination=6,n=4", [232, 451, 502, 553]),
        # With all coefficients ranks 1 and 2 have 226 and 452. One fewer needs the bitmap.
        ("combination=4", [226 - 7 + 32, 452 - 7 + 64, 550, 584]),
    ],
)
def test_the_largest_pmi_of_each_rank(options, sizes):
    audit = fddsim.audit(f"etype2-ps:{options},max_rank=4", subbands=13)
    assert [case["pmi_bits"] for case in audit["sizes"] if "largest" in case["case"]] == sizes


@pytest.mark.parametrize(
    ("options", "array", "ports", "window"),
    [
        ("", "8x2", 32, 2),
        ("", "16x4", 32, 2),
        ("", "5x1", 8, 2),
        ("", "3x2", 12, 1),
        ("ports=64,n=4", "4x2", 64, 4),
        ("release=16", "2x1", 4, None),
    ],
)
def test_the_codebook_tells_the_base_station_its_ports_and_window(options, array, ports, window):
    codebook = parse_scheme(f"etype2-ps:{options}", array, 6).codebook
    assert (codebook.csi_rs_ports, codebook.delay_window) == (ports, window)
    assert codebook.estimate_shape == (6, ports)


@pytest.mark.conformance
@pytest.mark.parametrize(("combination", "subbands", "r"), [(4, 25, 1), (6, 19, 1), (6, 20, 2)])
def test_r_is_2_by_default_where_the_band_needs_it_and_m_allows_it(combination, subbands, r):
    scheme = parse_scheme(f"etype2-ps:combination={combination}", subbands=subbands)
    assert scheme.codebook.subbands_per_cqi == r


@pytest.mark.conformance
@pytest.mark.parametrize(
    ("options", "array", "words"),
    [
        ("ports=20", "8x2", "expected 4, 8"),
        ("release=18", "8x2", "expected 16 or 17"),
        ("release=16,ports=48", "8x4", "up to 32 ports"),
        ("release=16,combination=7", "8x2", "combinations 1 to 6"),
        ("release=16,combination=3", "2x1", "with 4 ports"),
        ("release=16,combination=1,d=3", "8x2", "d <= L = 2"),
        ("release=16,ports=32", "4x2", "only 16"),
        ("release=16,n=2", "8x2", "belongs to Release 17"),
        ("d=1", "8x2", "belongs to Release 16"),
        ("combination=4,r=2", "8x2", "only r=1"),
        ("combination=2,n=2", "8x2", "no window"),
        ("combination=5,ports=4,max_rank=3", "8x2", "Keep to rank 2"),
        ("r=1,half_first=on", "8x2", "Set r=2"),
        ("", "8x2x1", "dual-polarised"),
        ("", "1x1", "4 antennas or more"),
    ],
)
def test_what_the_standard_rules_out_is_refused(options, array, words):
    with pytest.raises(InputError, match=words):
        parse_scheme(f"etype2-ps:{options}", array, 13)


@pytest.mark.parametrize(
    "options", ["combination=1", "combination=6,n=4,rank=2", "ports=48,combination=5,rank=4"]
)
def test_the_encoder_finds_a_precoder_of_its_own_codebook_behind_any_phases(options):
    scheme = parse_scheme(f"etype2-ps:{options}", "8x2", 13)
    exact = scheme.decode(scheme.encode(gaussian(0, 6, *scheme.codebook.estimate_shape)))
    turned = exact * unit(gaussian(1, *exact.shape[:-1], 1))
    assert chordal(exact, scheme.decode(scheme.encode(turned))).mean() < 0.01


def test_release_16_takes_the_run_of_ports_that_wraps_around():
    channel = gaussian(0, 3, 1, 32) * np.isin(np.arange(32) % 16, [15, 0, 1, 2])
    scheme = parse_scheme("etype2-ps:release=16,d=3", "8x2", 13)
    reports = scheme.encode(channel.repeat(13, axis=1))
    assert [scheme.codebook.explain(scheme.parse(r))["ports"] for r in reports] == [
        [15, 0, 1, 2]
    ] * 3


def test_on_precoded_ports_it_matches_etype2_and_beats_the_wideband_eigenvector():
    keys = {"channel.users": 12, "carrier.subbands": 13, "slots": 24, "channel.speed_kmh": 120}
    channels = fddsim.generate_channels(fddsim.load_scenario("default", keys), time=True)
    now, etype2 = channels[:, 0], parse_scheme("etype2", "8x2", 13)
    reference = chordal(now, etype2.decode(etype2.encode(now))).mean()
    for options in "release=16", "combination=6", "combination=4":
        scheme = parse_scheme(f"etype2-ps:{options}", "8x2", 13)
        ports = np.array([port_precoder(user[8::2], scheme.codebook) for user in channels])
        measured = np.einsum("usa,usap->usp", now, ports)

        def distortion(estimate, ports=ports):
            return chordal(now, np.einsum("usap,usp->usa", ports.conj(), estimate)).mean()

        found = distortion(scheme.decode(scheme.encode(measured)))
        assert found < reference + 0.07
    assert found < distortion(np.linalg.svd(measured)[2][:, :1].repeat(13, axis=1))


def test_plain_channels_serve_as_ports_with_a_warning_or_are_refused(cli):
    np.save("h.npy", channels := multipath(0, 4, 13))
    with pytest.warns(InputWarning, match="merely picks elements"):
        fddsim.encode(channels, "etype2-ps:release=16").save("r.jsonl")
    assert cli("audit", "r.jsonl", "--json").json["messages"] == 4
    assert "--uplink" in cli("evaluate", "h.npy", "--scheme", "etype2-ps").refusal
    refusal = cli("encode", "h.npy", "--scheme", "etype2-ps:ports=16", "-o", "x.jsonl").refusal
    assert "16 precoded CSI-RS ports" in refusal
    fddsim.check_scheme("etype2-ps:ports=16,rank=2", subbands=5, payloads=40)
