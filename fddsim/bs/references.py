"""The base station's references: reading each report against the one that it builds on."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from fddsim.base.errors import ReportError
from fddsim.messages.control import NO_SLOT, ReportAck
from fddsim.messages.fields import Values
from fddsim.messages.report_config import Recovery
from fddsim.messages.report_file import Message
from fddsim.messages.uci import Failure
from fddsim.schemes.codec import Codec, OutOfStepError, Reference, ReferenceStore


class StationReferences:
    """Each UE's references, for the reports of one `codec`."""

    def __init__(self, codec: Codec, recovery: Recovery) -> None:
        self._codec, self._stale = codec, recovery.mode == "stale"
        self.stores: dict[int, ReferenceStore] = defaultdict(lambda: codec.new_store(recovery))
        self._wideband_slots: dict[int, int] = {}

    def reset(self, ues: Sequence[int]) -> None:
        """Drop the references of `ues`."""
        for ue in ues:
            self.stores.pop(ue, None)

    def expect_wideband(self, ue: int, slot: int) -> None:
        """`ue` was granted a wideband report in `slot`, so its later reports build on that."""
        self._wideband_slots[ue] = slot

    def ack(self, ue: int, slot: int) -> ReportAck:
        """What to tell `ue` about the reference that it was to send in `slot`."""
        newest = self.stores[ue].newest
        return ReportAck(slot, NO_SLOT if newest is None else newest.slot)

    def read(self, message: Message) -> Values:
        """The values of one report. Raises ReportError if it cannot be read."""
        base, basis = self._basis(message)
        values = self._codec.layouts[message.kind].parse(message.payload, basis)
        self._keep(message, base, values)
        return values

    def read_many(
        self, messages: Sequence[Message], named: Mapping[int, Values] | None = None
    ) -> list[Values | Failure]:
        """`read` for reports of one kind from different UEs, with a Failure for each error.

        `named` has, by UE, any basis that the base station has named to it.
        """
        outcomes: list[Values | Failure] = [Failure.INVALID] * len(messages)
        found: dict[int, tuple[Reference | None, Values]] = {}
        for index, message in enumerate(messages):
            try:
                basis = named and named.get(message.ue)
                found[index] = (None, basis) if basis else self._basis(message)
            except OutOfStepError:
                outcomes[index] = Failure.OUT_OF_STEP
            except ReportError:
                continue
        if not found:
            return outcomes
        payloads, bases = [messages[i].payload for i in found], [b for _, b in found.values()]
        parsed = self._codec.layouts[messages[0].kind].parse_many(payloads, bases)
        for (index, (base, _)), values in zip(found.items(), parsed, strict=True):
            if values is not None:
                try:
                    self._keep(messages[index], base, values)
                except ReportError:  # A plug-in's tracker refuses it.
                    continue
                outcomes[index] = values
        return outcomes

    def _basis(self, message: Message) -> tuple[Reference | None, Values]:
        if self._codec.reference_kind is None or message.kind != self._codec.csi_kind:
            return None, {}
        store, expected = self.stores[message.ue], self._wideband_slots.get(message.ue, NO_SLOT)
        return self._codec.find_basis(store, message, expected, self._stale)

    def _keep(self, message: Message, base: Reference | None, values: Values) -> None:
        if message.kind == self._codec.reference_kind:
            reference = self._codec.reference(base, message.slot, values, message.payload)
            self.stores[message.ue].add(reference)
