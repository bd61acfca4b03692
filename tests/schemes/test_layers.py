"""Any scheme at any rank, and the one boundary that estimates cross."""

import numpy as np
import pytest
from bitarray import bitarray

import fddsim
from fddsim.schemes.perfect import PerfectCodebook, PerfectEncoder
from support import multipath

LAYERS = multipath(0, 9, subbands=5).reshape(3, 3, 5, 32)


@pytest.mark.parametrize(
    ("name", "between"), [("swp-int5:", 0), ("perfect:", 0), ("sdp:bits=90,", 7)]
)
def test_each_layer_is_the_scheme_s_own_report_behind_an_ri_field(name, between):
    alone = fddsim.parse_scheme(name, subbands=5)
    layered = fddsim.parse_scheme(f"{name}rank=3,max_rank=4", subbands=5)
    own, sent = alone.encode(LAYERS[0]), layered.encode(LAYERS)
    for kind, payload in sent[0].items():
        expected = bitarray("10")
        for layer, payloads in enumerate(own):
            if between and layer < 2:
                expected.extend(f"{len(payloads[kind]):0{between}b}")
            expected += payloads[kind]
        assert payload == expected
    assert np.allclose(layered.decode(sent)[0], alone.decode(own))
    wider = fddsim.parse_scheme(f"{name}rank=4", subbands=5).decode(sent)
    assert np.allclose(wider[:, :3], layered.decode(sent))
    assert not wider[:, 3].any()


@pytest.mark.parametrize("name", ["owp-ext2:rank=2,max_rank=3", "sdp:bits=64,rank=2"])
def test_random_payloads_are_harmless_at_higher_ranks(name):
    fddsim.check_scheme(name, subbands=4, payloads=100)


def test_the_audit_gives_each_rank_s_size():
    sizes = fddsim.audit("swp-int5:max_rank=2")["sizes"]
    assert [case["bits"] for case in sizes] == [56 + 1, 600 + 1, 2 * 56 + 1, 2 * 600 + 1]


def test_a_rank_past_the_limit_is_refused():
    with pytest.raises(fddsim.InputError, match="less than or equal to 4"):
        fddsim.parse_scheme("perfect:rank=5")
    with pytest.raises(fddsim.InputError, match="max_rank <= 2"):
        fddsim.parse_scheme("perfect:rank=3", "1x1")


def register(name, change):
    class Changed(PerfectCodebook):
        def decode(self, reports):
            return change(super().decode(reports))

    fddsim.register_scheme(
        name, codebook=lambda _, *sizes: Changed(*sizes), encoder=lambda *_: PerfectEncoder()
    )


def throughput(scheme):
    keys = {"slots": 20, "carrier.subbands": 3, "link.rate": "mcs", "feedback.scheme": scheme}
    return fddsim.run(fddsim.load_scenario("default", keys)).throughput_mbps


@pytest.mark.parametrize("scale", [0.1, 30])
def test_a_decoder_s_scale_changes_nothing(scale):
    register(f"scaled-{scale > 1:d}", lambda estimates: scale * estimates)
    assert throughput(f"scaled-{scale > 1:d}") == pytest.approx(throughput("perfect"))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("swapped", lambda estimates: estimates.swapaxes(1, 2), "shape"),
        ("not-a-number", lambda estimates: estimates * np.nan, "not finite"),
    ],
)
def test_a_faulty_decoder_is_named(name, change, message):
    register(name, change)
    with pytest.raises(fddsim.InputError, match=f"decoder of {name} .*{message}"):
        throughput(name)
    with pytest.raises(fddsim.InputError, match=f"decoder of {name} .*{message}"):
        fddsim.evaluate(LAYERS[0], name)
