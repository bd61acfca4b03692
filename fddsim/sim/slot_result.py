"""The record of one slot. The summary, the logs and the traces are all made from it."""

import math
from enum import StrEnum
from typing import Any, NamedTuple

from fddsim.air.downlink import Reception
from fddsim.air.receiver import IMPAIRMENTS
from fddsim.air.uplink import SentReport
from fddsim.bs.agent import Decisions, Inbox, Readiness
from fddsim.messages.control import NO_SLOT
from fddsim.messages.reference_signals import SrsGrant
from fddsim.messages.uci import Failure
from fddsim.phy.vectors import Real
from fddsim.sim.accuracy import Accuracy
from fddsim.sim.traffic import File

_LEAST_POWER = 1e-20  # -200 dB stands for nothing.
_NOT_SERVED = {
    Readiness.ELIGIBLE: "not chosen",
    Readiness.NO_DATA: "no data",
    Readiness.NO_CSI: "no CSI",
    Readiness.CQI_OUT_OF_RANGE: "CQI out of range",
    Readiness.NO_HARQ_PROCESS: "no free HARQ process",
}


class Fate(StrEnum):
    """What became of a report."""

    USED = "used"
    LOST = "lost"
    REJECTED = "rejected"
    IN_FLIGHT = "in flight"


class SettledReport(NamedTuple):
    """A report whose fate is known."""

    report: SentReport
    fate: Fate
    reason: Failure | None = None


class SlotResult(NamedTuple):
    """All that happened in one slot. Later slots leave it as it is."""

    slot: int
    srs: SrsGrant | None
    """The UEs that sounded."""
    sent: list[SentReport]
    """The reports that UEs sent."""
    settled: list[SettledReport]
    """The reports that were lost in this slot, or reached their base station in it."""
    inbox: Inbox
    """All that reached the base stations."""
    decisions: Decisions
    """What they made of it: the CSI held, the streams, beams and blocks, and the next grants."""
    reception: Reception
    """What the UEs received."""
    sgcs: Accuracy
    """How well the CSI in use, and the reports taken in, fit the true channels."""
    files: list[File]
    """The files that were completed."""

    def __repr__(self) -> str:
        served = int((self.decisions.pdsch.blocks["attempt"] > 0).sum())
        return f"<SlotResult {self.slot}: {self.bits.sum():.0f} bits to {served} UEs>"

    @property
    def bits(self) -> Real:
        """[ue]: the data received."""
        return self.reception.bits

    def trace(self, ue: int) -> dict[str, Any]:
        """One UE's row of a trace. What does not apply is left out.

        The parts of the SINR are powers after the combiner, in dB over the thermal noise. Each
        impairment has its mean share over the block, so the signal over their sum is `sinr_db`.
        """
        decisions, row = self.decisions, dict[str, Any](slot=self.slot, ue=ue)
        csi, block = decisions.csi[ue], decisions.pdsch.blocks[ue]
        if csi["measured"] != NO_SLOT:
            row |= {"ri": int(csi["rank"]), "cqi": float(csi["cqi"])}
            row["csi_age"] = self.slot - int(csi["measured"])
        row |= {"served": bool(block["attempt"]), "bits": float(self.bits[ue])}
        if not block["attempt"]:
            return row | {"not_served": _NOT_SERVED[Readiness(decisions.readiness[ue])]}
        sinr = 2 ** float(self.reception.capacity[ue]) - 1
        shares = dict(zip(IMPAIRMENTS, self.reception.shares[ue].tolist(), strict=True))
        noise = max(shares["noise"], _LEAST_POWER)
        forecast = decisions.assignment.forecasts[ue]
        row |= {
            "subbands": int(self.reception.held[ue].sum()),
            "layers": int(block["layers"]),
            "predicted_sinr_db": _decibels(2 ** float(forecast["capacity"]) - 1),
            "sinr_db": _decibels(sinr),
            "signal_db": _decibels(sinr / noise),
            **{f"{name}_db": _decibels(share / noise) for name, share in shares.items()},
        }
        if not math.isnan(self.sgcs.in_use[ue, 0]):
            row["sgcs"] = float(self.sgcs.in_use[ue, 0])
        if block["size"]:  # Shannon rates have no MCS and no HARQ.
            row |= {"mcs": int(block["mcs"]), "harq_process": int(block["process"])}
            row |= {"attempt": int(block["attempt"]), "decoded": bool(self.bits[ue])}
        return row


def _decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, _LEAST_POWER))
