"""The base station's copy of each UE's chain of reports, for a scheme with memory."""

from collections import defaultdict
from collections.abc import Iterable

from bitarray import bitarray

from fddsim.base.errors import ReportError
from fddsim.messages.fields import Values
from fddsim.messages.recovery import NOTHING, Receipt, Recovery
from fddsim.schemes.chain.codebook import FRESH, ChainCodebook, Held, Trail


class OutOfStepError(ReportError):
    """A report builds on one that is not held, or on one that was damaged."""


class StationChains:
    """Reads each report against the state that it was made for, or refuses it."""

    def __init__(self, codebook: ChainCodebook, recovery: Recovery) -> None:
        self._codebook = codebook
        self._way = recovery.way
        depth = recovery.depth(codebook.period)
        self._trails: dict[int, Trail] = defaultdict(lambda: Trail(depth))

    def newest(self, ue: int) -> Held | None:
        """The last report of `ue` that was read."""
        return self._trails[ue].newest

    def receive(self, ue: int, slot: int, payload: bitarray) -> Values:
        """Read and keep the report that `ue` sent in `slot`. Raises ReportError if it cannot."""
        codebook, trail = self._codebook, self._trails[ue]
        link, check = codebook.link_of(payload)
        wanted = slot - link * codebook.period
        base = None if link == FRESH else trail.newest if self._way == "stale" else trail.at(wanted)
        if link != FRESH and base is None:
            raise OutOfStepError(
                f"the report of UE {ue} in slot {slot} builds on that of slot {wanted}, which is "
                "missing"
            )
        if base and check != base.digest >> 15 and self._way != "stale":
            # Nothing says which report was damaged, so all of them go.
            del self._trails[ue]
            raise OutOfStepError(
                f"the check of UE {ue} in slot {slot} fails, so one of its reports since slot "
                f"{base.started} is damaged"
            )
        report = codebook.layout.parse(payload, codebook.basis(base, slot, link))
        trail.keep(codebook.held(base, slot, report, payload))
        trail.pinned = base if link > 1 else trail.pinned
        return report

    def receipts(self, ues: Iterable[int], slot: int) -> dict[int, Receipt]:
        """What to tell `ues`, each of which had a report due in `slot` that should be in by now."""
        if self._way not in ("request", "ack"):
            return {}
        newest = {ue: self.newest(ue) for ue in ues}
        receipts = {
            ue: Receipt(slot, held.slot if held else NOTHING) for ue, held in newest.items()
        }
        return {ue: one for ue, one in receipts.items() if self._way == "ack" or one.is_request}
