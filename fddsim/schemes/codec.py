"""One end's view of a scheme, with fixed axes and one notion of what a report builds on.

A report builds on a reference, or on nothing. A wideband report is a reference for the subband
reports after it, and the state after a tracker's report is a reference for a later one.

Analog symbols and SRS reach a run through the same class, and every scheme takes the same steps:

1. The base station grants `symbols(rank)` beside the bits. With `names_basis`, it now and then
   sends a UE the bits of `name_basis`, and both ends keep their `read_basis`.
2. The UE gives that basis to `RankSearch.candidates`, and sends the `pack` of its choice.
3. The air adds noise to the symbols.
4. The base station parses the bits against that basis, and calls `estimate`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from bitarray import bitarray

from fddsim.base.errors import ReportError
from fddsim.messages.fields import Values
from fddsim.messages.report_config import Recovery
from fddsim.messages.report_file import Message
from fddsim.phy.angle_delay import SrsInfo
from fddsim.phy.eigenvectors import directions
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.chain.codebook import FRESH, LONGEST_LINK, ChainCodebook, TrackerReference
from fddsim.schemes.codebook import Codebook, read_estimates
from fddsim.schemes.layered.codebook import layer_key
from fddsim.schemes.uplink import (
    Decoded,
    UplinkInput,
    limited_symbols,
    read_uplink,
    uplink_codebook,
)


class Reference(Protocol):
    """What an end keeps of a report, for later ones to build on."""

    @property
    def slot(self) -> int:
        """When the report was sent."""


class WidebandReference(NamedTuple):
    """A wideband report."""

    slot: int
    values: Values


class ReferenceStore:
    """The last `depth` references that an end holds of one UE, and one older that is in use."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._recent: dict[int, Reference] = {}
        self.newest: Reference | None = None
        self.pinned: Reference | None = None
        """An older one that reports still build on."""

    def add(self, reference: Reference) -> None:
        """Keep the newest, and drop the oldest."""
        self._recent[reference.slot] = self.newest = reference
        if len(self._recent) > self._depth:
            del self._recent[next(iter(self._recent))]

    def at(self, slot: int) -> Reference | None:
        """The reference of `slot`, if it is still held."""
        if self.pinned is not None and self.pinned.slot == slot:
            return self.pinned
        return self._recent.get(slot)

    def clear(self) -> None:
        """Drop them all."""
        self._recent, self.newest, self.pinned = {}, None, None


class OutOfStepError(ReportError):
    """A report builds on a reference that is not held, or on one that was damaged."""


class Packed(NamedTuple):
    """The CSI reports of some UEs as they are sent, without CQI and CRC."""

    payloads: list[bitarray]
    symbols: Complex
    """[ue, layer, symbol], with a mean power of 1 in each layer up to the rank, and zero above."""
    rank: Int


class Codec:
    """A scheme whose reports stand alone. Estimates are [ue, interval, layer, subband, port]."""

    reference_kind: str | None = None
    """The kind of report that later ones build on."""

    has_memory = False
    """Whether each report builds on the one before, so that an estimate moves on with time."""

    def __init__(self, codebook: Codebook) -> None:
        self.codebook = codebook
        self.layouts = codebook.layouts
        self.csi_kind = list(self.layouts)[-1]
        """The kind of report that gives an estimate, and that the CQI goes with."""
        self._uplink = own = uplink_codebook(codebook)
        self.needs_srs = own is not None and own.needs_srs
        """Whether `estimate` needs SRS. Port selection needs it for its CSI-RS instead."""
        self._basis_layout = None if own is None else own.basis_layout
        self.names_basis = self._basis_layout is not None
        """Whether reports gain from a basis that the base station names to the UE."""

    def symbols(self, rank: int) -> int:
        """The analog symbols of a CSI report of this rank. Each takes one resource element."""
        return 0 if self._uplink is None else rank * self._uplink.symbols

    def pack(self, reports: Sequence[Values], rank: Int) -> Packed:
        """UE: the bits and symbols of an encoder's CSI `reports`, whose ranks are `rank` [ue]."""
        payloads = self.layouts[self.csi_kind].pack_many(reports)
        return Packed(payloads, limited_symbols(self.codebook, reports), rank)

    def assumed(self, reports: Sequence[Values], channel: Complex) -> Complex:
        """UE: the estimates that its RI and CQI assume, for the `channel` that it encoded.

        They are what the base station will decode. Where that depends on the uplink's noise or on
        SRS, which a UE cannot know, they are the channel's own directions.
        """
        if self._uplink is None:
            return self.decode(reports)[:, :, : channel.shape[2]]
        return directions(channel)

    def estimate(self, reports: Sequence[Values], uplink: UplinkInput) -> Decoded:
        """Base station: `decode` for any scheme, given what came with the parsed `reports`."""
        if self._uplink is None:
            return Decoded(self.decode(reports))
        return read_uplink(self.codebook, reports, uplink)

    def name_basis(self, srs: SrsInfo) -> list[bitarray | None]:
        """Base station: the downlink message for each UE, or None where there is none to send."""
        messages: list[bitarray | None] = [None] * len(srs.soundings)
        heard = np.flatnonzero(srs.soundings)
        if self._uplink is not None and self._basis_layout is not None and len(heard):
            payloads = self._basis_layout.pack_many(self._uplink.choose_basis(srs[heard]))
            for row, payload in zip(heard.tolist(), payloads, strict=True):
                messages[row] = payload
        return messages

    def read_basis(self, message: bitarray | None) -> Values:
        """Either end: the values that reports start from under a `message` of `name_basis`."""
        if message is None or self._basis_layout is None:
            return {}
        values = self._basis_layout.parse(message)
        if self._uplink is self.codebook:
            return values
        return {layer_key(layer, True): values for layer in range(self.codebook.layers)}

    def decode(self, reports: Sequence[Values]) -> Complex:
        """The estimates of parsed reports, at unit norm or zero, from their bits alone."""
        return read_estimates(self.codebook, reports)

    def new_store(self, recovery: Recovery) -> ReferenceStore:
        """An empty store for one UE's references."""
        return ReferenceStore(1)

    def may_build_on(self, reference: Any, slot: int, recovery: Recovery) -> bool:
        """UE: whether the report of `slot` may still build on `reference`."""
        return True

    def basis(self, reference: Any, slot: int) -> Values | None:
        """UE: the values that the report of `slot` starts from, or None for a new wideband one."""
        return {}

    def find_basis(
        self, store: ReferenceStore, message: Message, wideband_slot: int, stale: bool
    ) -> tuple[Reference | None, Values]:
        """Base station: the reference of a CSI report, and the values to read it against.

        `wideband_slot` is that of the last wideband report granted. With `stale`, the newest
        reference serves for any other. Raises OutOfStepError if there is none.
        """
        return None, {}

    def reference(self, base: Any, slot: int, report: Values, payload: bitarray) -> Reference:
        """What to keep of a `report` of the `reference_kind`, which itself built on `base`."""
        raise NotImplementedError("these reports stand alone")

    def extrapolate(self, reference: Any, periods: int) -> Complex:
        """With `has_memory`: [interval, layer, subband, port], so many `periods` later."""
        raise NotImplementedError("these estimates stand still")


class WidebandCodec(Codec):
    """A scheme whose subband reports build on the last wideband report."""

    reference_kind = "wideband"

    def basis(self, reference: WidebandReference | None, slot: int) -> Values | None:
        return None if reference is None else reference.values

    def find_basis(
        self, store: ReferenceStore, message: Message, wideband_slot: int, stale: bool
    ) -> tuple[Reference | None, Values]:
        newest = store.newest
        if not isinstance(newest, WidebandReference) or (newest.slot < wideband_slot and not stale):
            raise OutOfStepError(f"no wideband report of UE {message.ue} comes before this one")
        return newest, newest.values

    def reference(self, base: Any, slot: int, report: Values, payload: bitarray) -> Reference:
        return WidebandReference(slot, report)


class TrackerCodec(Codec):
    """A scheme with memory. A report's `link` field names the report that it builds on."""

    reference_kind = "csi"
    has_memory = True
    codebook: ChainCodebook

    def new_store(self, recovery: Recovery) -> ReferenceStore:
        return ReferenceStore(recovery.depth(self.codebook.period))

    def may_build_on(self, reference: TrackerReference, slot: int, recovery: Recovery) -> bool:
        if recovery.refresh is not None and slot - reference.started >= recovery.refresh:
            return False
        return slot - reference.slot <= LONGEST_LINK * self.codebook.period

    def basis(self, reference: TrackerReference | None, slot: int) -> Values:
        return self.codebook.basis(reference, slot)

    def find_basis(
        self, store: ReferenceStore, message: Message, wideband_slot: int, stale: bool
    ) -> tuple[Reference | None, Values]:
        ue, slot = message.ue, message.slot
        link, check = self.codebook.link_of(message.payload)
        if link == FRESH:
            return None, self.codebook.basis(None, slot)
        wanted = slot - link * self.codebook.period
        base = store.newest if stale else store.at(wanted)
        if not isinstance(base, TrackerReference):
            raise OutOfStepError(
                f"the report of UE {ue} in slot {slot} builds on that of slot {wanted}, which is "
                "missing"
            )
        if check != base.digest >> 15 and not stale:
            store.clear()  # Nothing says which report was damaged.
            raise OutOfStepError(
                f"the check of UE {ue} in slot {slot} fails, so one of its reports since slot "
                f"{base.started} is damaged"
            )
        if link > 1:
            store.pinned = base
        return base, self.codebook.basis(base, slot, link)

    def reference(
        self, base: TrackerReference | None, slot: int, report: Values, payload: bitarray
    ) -> Reference:
        return self.codebook.reference(base, slot, report, payload)

    def extrapolate(self, reference: TrackerReference, periods: int) -> Complex:
        ahead = self.codebook.ahead + periods
        return self.codebook.estimates(reference.states, reference.rank, ahead)


_MOST_INTERVALS = 5  # In a period. A tracker's estimate hardly moves within a fifth of one.


def new_codec(codebook: Codebook, first_use: int | None = None) -> Codec:
    """The codec around `codebook`.

    A tracker's estimates are for the slot that its report describes. With `first_use` they cover
    one period of use instead, which starts so many slots after that one.
    """
    if not isinstance(codebook, ChainCodebook):
        return Codec(codebook) if codebook.wideband_layout is None else WidebandCodec(codebook)
    if first_use is None:
        return TrackerCodec(codebook)
    period = codebook.period
    length = -(-period // _MOST_INTERVALS)
    starts = np.arange(0, period, length)
    middles: Real = (starts + np.minimum(starts + length, period) - 1) / 2
    return TrackerCodec(codebook.with_intervals((first_use + middles) / period, length))
