"""What the base station knows of each UE's channel: the latest usable reports, decoded."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from bitarray import bitarray

from fddsim.base.errors import ReportError
from fddsim.bs.memory import StationMemory
from fddsim.messages.cqi import CqiFormat
from fddsim.messages.fields import Values
from fddsim.messages.frame import Transmission
from fddsim.messages.recovery import Receipt
from fddsim.phy.vectors import Bool, Complex, Int, anywhere, power
from fddsim.schemes.codebook import Codebook, read_estimates

USED = ""
"""The verdict on a report that was not rejected. Any other verdict is the reason."""


class Arrival(NamedTuple):
    """A report that has passed its CRC and is worth parsing."""

    position: int
    ue: int
    slot: int
    payload: bitarray
    cqi: bitarray
    basis: Values


class CsiStore:
    """Each UE's estimates, rank and CQI. A rejected, late or empty report changes nothing."""

    def __init__(
        self, codebook: Codebook, cqi: CqiFormat, users: int, memory: StationMemory
    ) -> None:
        self._codebook = codebook
        self._layouts = codebook.layouts
        self._cqi_format = cqi
        self._frames = codebook.frames(cqi)
        self._memory = memory
        sizes = codebook.intervals, codebook.layers, codebook.subbands, codebook.panel.ports
        self.estimates: Complex = np.zeros((users, *sizes), complex)
        """[user, interval, layer, subband, antenna], at unit norm or zero."""
        self.described = np.zeros((users, codebook.subbands), bool)
        """[user, subband]: where no layer within the rank has a zero estimate."""
        self.rank = np.ones(users, np.int64)
        """[user]"""
        self.cqi = np.zeros((users, codebook.subbands), np.int64)
        """[user, subband]"""
        self.second_cqi = np.zeros_like(self.cqi)
        """[user, subband]: for the later slots of a report that has two."""
        self.measured = np.full(users, -1)
        """[user]: the slot in which the CSI was measured, or -1 before the first report."""

    def receive(self, transmissions: Sequence[Transmission]) -> list[str]:
        """Take in one slot's arrivals, wideband ones first, and give a verdict on each."""
        verdicts = [USED] * len(transmissions)
        for kind, layout in self._layouts.items():
            arrivals = []
            for position, transmission in enumerate(transmissions):
                if transmission.kind == kind:
                    outcome = self._check(position, transmission)
                    if isinstance(outcome, str):
                        verdicts[position] = outcome
                    else:
                        arrivals.append(outcome)
            parsed = []
            reports = layout.parse_many([a.payload for a in arrivals], [a.basis for a in arrivals])
            for arrival, values in zip(arrivals, reports, strict=True):
                if values is None:
                    verdicts[arrival.position] = "invalid"
                elif kind == "wideband":
                    self._memory.keep(arrival.ue, arrival.slot, values)
                else:
                    parsed.append((arrival, values))
            if parsed:
                self._update(parsed, verdicts)
        return verdicts

    def receipts(self, slot: int, reporting: Bool) -> dict[int, Receipt]:
        """What to tell those `reporting` [user] about their reports of `slot`: here nothing."""
        return {}

    def at(self, elapsed: Int) -> Complex:
        """[user, layer, subband, antenna], `elapsed` [user] slots after each report's first use."""
        intervals = self._codebook.intervals
        if intervals == 1:
            return self.estimates[:, 0]
        interval = np.clip(elapsed // self._codebook.interval_slots, 0, intervals - 1)
        current: Complex = self.estimates[np.arange(len(interval)), interval]
        return current

    def on_second_cqi(self, elapsed: Int) -> Bool | None:
        """[user]: who has reached the slots of a second CQI, or None if reports have only one."""
        slots = self._codebook.cqi_slots
        return elapsed >= slots[1][0] if len(slots) > 1 else None

    def _check(self, position: int, transmission: Transmission) -> Arrival | str:
        """The report's content, or the reason to reject it unread."""
        ue, slot, kind, blocks = transmission
        content = self._frames[kind].unwrap(blocks)
        if content is None:
            return "CRC failed"
        if slot <= (self._memory.held_since(ue) if kind == "wideband" else self.measured[ue]):
            return "late"
        basis = self._memory.basis(ue) if kind == "subband" else {}
        if basis is None:
            return "out of step"
        if len(content[1]) != self._frames[kind].cqi_bits:
            return "invalid"
        return Arrival(position, ue, slot, *content, basis)

    def _update(self, parsed: list[tuple[Arrival, Values]], verdicts: list[str]) -> None:
        try:
            estimates = read_estimates(self._codebook, [values for _, values in parsed])
        except ReportError:  # A plug-in's decoder refuses one of them.
            if len(parsed) == 1:
                verdicts[parsed[0][0].position] = "invalid"
                return
            for one in parsed:
                self._update([one], verdicts)
            return
        described = ~anywhere(power(estimates) == 0, 1)
        ranks = anywhere(described, 2).cumprod(axis=1).sum(axis=1)
        described = described.cumprod(axis=1).sum(axis=1) >= ranks[:, None]
        arrivals = [arrival for arrival, _ in parsed]
        if not ranks.all():
            for row in np.flatnonzero(ranks == 0):
                verdicts[arrivals[row].position] = "empty"
            kept = np.flatnonzero(ranks)
            arrivals = [arrivals[row] for row in kept]
            estimates, described, ranks = estimates[kept], described[kept], ranks[kept]
        ues = np.array([arrival.ue for arrival in arrivals], np.int64)
        self.estimates[ues], self.described[ues], self.rank[ues] = estimates, described, ranks
        self.cqi[ues] = self._cqi_format.parse([arrival.cqi for arrival in arrivals])
        if (fields := self._codebook.second_cqi) is not None and len(ues):
            bits = [fields.bits(v) for one, v in parsed if verdicts[one.position] == USED]
            self.second_cqi[ues] = fields.format.parse(bits)
        self.measured[ues] = [arrival.slot for arrival in arrivals]
