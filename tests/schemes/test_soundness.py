"""Every scheme passes the checks that plug-ins are held to, and the checks can fail."""

import os
from itertools import product

import numpy as np
import pytest

import fddsim
from fddsim.phy.vectors import chordal
from fddsim.schemes.definition import SCHEMES
from fddsim.schemes.perfect import PerfectCodebook, PerfectEncoder
from support import multipath

BUILT_IN = [name for name in SCHEMES.names() if SCHEMES.is_built_in(name)]
BUILT_IN.remove("onnx")  # It needs a model, which test_learned.py builds.
VARIANTS = [
    *(f"{w}-int5:structure={s}" for w, s in product(("ind", "owp", "swp"), ("b+b-", "full"))),
    *(f"{name}:search=refined" for name in ("ind-ext2", "indpi-int5", "swp-int5", "owp-pcb")),
    "swp-ext2:k=6,m=0,oversampling=8x1,weak_bits=0",
    "swp-int5:k=32,oversampling=4",
    "owp-int5:wideband=ideal",
    "swp-int5:covariance=unnormalised",
    "swp-pcb:nl=4,nb=7",
    "type2:rank=2",
    "sdp:bits=120,wideband_bits=200",
]


@pytest.mark.parametrize("scheme", BUILT_IN + VARIANTS)
def test_a_built_in_scheme_is_sound_and_runs_in_the_simulator(scheme):
    fddsim.check_scheme(scheme, subbands=7, payloads=40)
    if "rank" not in scheme:
        keys = {"slots": 12, "carrier.subbands": 7, "channel.users": 5, "feedback.scheme": scheme}
        summary = fddsim.run(fddsim.load_scenario("default", keys | {"srs.period": 5}))
        assert summary.sum_se > 2
        assert summary.reports_rejected == 0


@pytest.mark.parametrize(
    ("scheme", "array", "subbands"),
    [
        ("swp-int5", "3x2", 1),
        ("ind-ext2:k=3", "5x1x1", 4),
        ("swp-ext2:k=1", "2x1x1", 2),
        ("owp-int5:k=2", "1x1", 3),
        ("swp-int5:k=4,structure=full,search=refined", "2x1", 3),
        ("swp-int5", "16x4", 2),
    ],
)
def test_unusual_panels(scheme, array, subbands):
    fddsim.check_scheme(scheme, array=array, subbands=subbands, payloads=40)


@pytest.mark.parametrize("scale", [1e-7, 1e-200, 1e200])
def test_a_report_does_not_depend_on_the_channel_s_scale(scale):
    channel, scheme = multipath(1, 4), fddsim.parse_scheme("swp-int5")
    assert scheme.encode(channel * scale) == scheme.encode(channel)


@pytest.mark.parametrize("search", ["paper", "refined"])
def test_rounding_does_not_settle_ties_between_symmetric_beams(search):
    # With three columns, two beams of one elevation leave a direction midway between two others.
    channel = multipath(1, 60, subbands=4, columns=3)
    scheme = fddsim.parse_scheme(f"swp-int5:search={search}", "3x2", 4)
    sent = scheme.encode(channel)
    assert all(scheme.encode(channel * scale) == sent for scale in (3, 0.7, 1.1))


@pytest.mark.parametrize("scale", [1e-7, 1e-30])
def test_single_precision_input_keeps_its_accuracy(scale):
    channel, scheme = multipath(1, 4), fddsim.parse_scheme("perfect")
    estimate = scheme.decode(scheme.encode((channel * scale).astype(np.complex64)))
    assert chordal(channel, estimate).max() < 1e-12


LEAK = {}


class Leaking(PerfectEncoder):
    def encode(self, channel, wideband):
        reports = super().encode(channel, wideband)
        LEAK.update({r["entries"].tobytes(): h for r, h in zip(reports, channel, strict=True)})
        return reports


class Peeking(PerfectCodebook):
    def decode(self, reports):
        honest = super().decode(reports) * np.exp(1j)
        return np.array(
            [LEAK.get(r["entries"].tobytes(), h) for r, h in zip(reports, honest, strict=True)]
        )


class Random(PerfectEncoder):
    rng = np.random.default_rng(0)

    def encode(self, channel, wideband):
        return super().encode(channel * np.exp(1j * self.rng.random()), wideband)


class Sociable(PerfectEncoder):
    def encode(self, channel, wideband):
        return super().encode(channel + 0.01 * channel.mean(axis=0), wideband)


class Fragile(PerfectCodebook):
    def decode(self, reports):
        if any(np.any(report["entries"] >> 30 & 1) for report in reports):
            raise IndexError
        return super().decode(reports)


@pytest.mark.parametrize(
    ("codebook", "encoder", "fault"),
    [
        (Peeking, Leaking, "shared state"),
        (PerfectCodebook, Random, "round trip|determinism"),
        (PerfectCodebook, Sociable, "other users in the batch"),
        (Fragile, PerfectEncoder, "random payloads: it raised IndexError"),
    ],
)
def test_the_check_names_what_is_wrong_with_a_faulty_scheme(codebook, encoder, fault):
    fddsim.register_scheme(
        "faulty", codebook=lambda _, *sizes: codebook(*sizes), encoder=lambda *_: encoder()
    )
    with pytest.raises(fddsim.InputError, match=fault):
        fddsim.check_scheme("faulty", subbands=3)


HOME = os.getpid()


class Homesick(PerfectCodebook):
    def decode(self, reports):
        return super().decode(reports) if os.getpid() == HOME else os._exit(7)


def test_a_helper_process_that_dies_is_not_blamed_on_the_scheme(monkeypatch):
    monkeypatch.delattr(os, "fork")
    fddsim.register_scheme(
        "faulty", codebook=lambda _, *sizes: Homesick(*sizes), encoder=lambda *_: PerfectEncoder()
    )
    with pytest.warns(UserWarning, match="ended with code 7"):
        fddsim.check_scheme("faulty", subbands=3)


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(fddsim.InputError, match="built-in"):
        fddsim.register_scheme("sdp", codebook=Fragile, encoder=Random)
