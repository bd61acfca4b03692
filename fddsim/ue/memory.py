"""The UEs' copy of what their next reports build on: a wideband report, or a tracker's state."""

from collections.abc import Iterable
from dataclasses import dataclass

from bitarray import bitarray

from fddsim.messages.fields import Values
from fddsim.messages.recovery import NOTHING, Receipt, Recovery
from fddsim.schemes.chain.codebook import LONGEST_LINK, ChainCodebook, Held, Trail


class UeMemory:
    """Each UE's last wideband report. Both ends read its subband reports against that."""

    def __init__(self) -> None:
        self._sent: dict[int, Values] = {}

    def keep(self, ue: int, wideband: Values) -> None:
        """`ue` sends this wideband report."""
        self._sent[ue] = wideband

    def basis(self, ue: int) -> Values | None:
        """What the next report of `ue` builds on, or None before its first wideband report."""
        return self._sent.get(ue)


@dataclass
class _Chain:
    trail: Trail
    base: Held | None = None
    """What the next report builds on."""
    since: int = NOTHING
    """The first report since the UE last went back. All later ones build on it."""


class UeChains:
    """Each UE's chain of reports. Different UEs may be served from different threads."""

    def __init__(self, codebook: ChainCodebook, recovery: Recovery) -> None:
        self._codebook = codebook
        self._recovery = recovery
        self._chains: dict[int, _Chain] = {}

    def basis(self, ue: int, slot: int, receipts: Iterable[Receipt] = ()) -> Values:
        """What the report of `ue` in `slot` builds on, after the `receipts` since its last one."""
        period, refresh = self._codebook.period, self._recovery.refresh
        if ue not in self._chains:
            self._chains[ue] = _Chain(Trail(self._recovery.depth(period)))
        chain = self._chains[ue]
        for receipt in receipts:
            # A request about a report from before the UE went back has been answered already.
            if self._recovery.way == "ack" or NOTHING < chain.since <= receipt.slot:
                chain.base = chain.trail.pinned = chain.trail.at(receipt.newest)
                chain.since = NOTHING
        base = chain.base
        if base and (
            slot - base.slot > LONGEST_LINK * period or (refresh and slot - base.started >= refresh)
        ):
            chain.base = None
        if chain.base is None or chain.since == NOTHING:
            chain.since = slot
        return self._codebook.basis(chain.base, slot)

    def keep(self, ue: int, slot: int, report: Values, payload: bitarray) -> Held:
        """`ue` sends this report, which builds on its last `basis`."""
        chain = self._chains[ue]
        chain.trail.keep(held := self._codebook.held(chain.base, slot, report, payload))
        if self._recovery.way != "ack":
            chain.base = held
        return held
