import numpy as np
import pytest
from bitarray import bitarray

import fddsim
from fddsim.messages.control import UplinkGrant
from fddsim.messages.uci import Transmission
from runs import simulate
from support import multipath

OLD, NEW = multipath(0, 2, subbands=3)[:, None]


class Link:
    """One UE's reports, handed straight to its base station's receiver."""

    def __init__(self, name="swp-int5", recovery="hold"):
        keys = {"feedback.scheme": name, "feedback.recovery": recovery, "channel.users": 1}
        stations = simulate(keys | {"carrier.subbands": 3, "feedback.subband_cqi": False}).stations
        self.scheme = fddsim.parse_scheme(name, subbands=3)
        self.frames = self.scheme.codebook.frames(stations.config.reports[0].cqi)
        self.receiver, self.store = stations.receivers[0], stations.store

    def send(self, slot, payloads, lose=(), flip=None):
        """Why each report that is sent is rejected, or "" where it is used."""
        grant, sent = UplinkGrant(0, slot, True, "wideband" in payloads, False, 1, 0.0), []
        for kind, payload in payloads.items():
            blocks = self.frames[kind].wrap(payload, bitarray("" if kind == "wideband" else "1010"))
            if kind == flip:
                blocks[0].invert(3)
            sent += [] if kind in lose else [Transmission(0, slot, kind, blocks)]
        failures = self.receiver.receive({0: grant}, sent).failures
        return [failures.get((0, one.kind), "") for one in sent]

    def holds(self, payloads):
        return np.allclose(self.store.csi.estimates[0], self.scheme.decode([payloads])[0])


@pytest.mark.parametrize(
    ("fault", "verdicts"),
    [
        ({"lose": ["wideband"]}, ["out of step"]),
        ({"flip": "wideband"}, ["CRC failed", "out of step"]),
        ({"flip": "subband"}, ["", "CRC failed"]),
    ],
)
def test_good_csi_outlasts_a_lost_or_damaged_report(fault, verdicts):
    link = Link()
    (old,), (new,) = link.scheme.encode(OLD), link.scheme.encode(NEW)
    assert link.send(0, old) == ["", ""]
    assert link.send(20, new, **fault) == verdicts
    assert link.holds(old)
    assert link.store.state["cqi"].tolist() == [10]
    assert link.send(40, new) == ["", ""]
    assert link.holds(new)


def test_stale_decodes_against_the_old_basis():
    link = Link(recovery="stale")
    (old,), (new,) = link.scheme.encode(OLD), link.scheme.encode(NEW)
    assert link.send(0, old, lose=["wideband"]) == ["out of step"]
    link.send(20, old)
    assert link.send(40, new, lose=["wideband"]) == [""]
    assert link.holds({"wideband": old["wideband"], "subband": new["subband"]})


def test_an_empty_or_meaningless_report_changes_nothing():
    link = Link("perfect")
    (old,) = link.scheme.encode(OLD)
    link.send(10, old)
    assert link.send(15, link.scheme.encode(0 * NEW)[0]) == ["empty"]
    assert link.send(20, {"csi": ~bitarray(len(old["csi"]))}) == ["invalid"]
    assert link.holds(old)
    assert link.store.state["measured"].tolist() == [10]
