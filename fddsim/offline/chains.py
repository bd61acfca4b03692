"""A scheme with memory and no protocol: each user's reports along a trace form one chain."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from fddsim.base.errors import InputWarning
from fddsim.bs.references import StationReferences
from fddsim.channel.files import ChannelSet
from fddsim.messages.fields import Values
from fddsim.messages.report_config import Recovery
from fddsim.messages.report_file import Message
from fddsim.phy.vectors import Complex, Real
from fddsim.schemes.codec import new_codec
from fddsim.schemes.scheme import Payloads, Scheme
from fddsim.ue.reporter import UeReferences


def has_memory(scheme: Scheme) -> bool:
    """Whether the scheme's reports build on each other."""
    return new_codec(scheme.codebook).has_memory


def warn_of_snapshot(scheme: Scheme, channels: ChannelSet) -> None:
    """Warn where a scheme with memory has nothing to remember."""
    if has_memory(scheme) and channels.times == 1:
        warnings.warn(
            f"{scheme} builds each report on the last, and {channels.reading.source} has one time "
            "step, so it only gets to make a fresh start. Use channels with a time axis.",
            InputWarning,
            stacklevel=4,
        )


class Ends:
    """The two ends of any scheme, joined by an uplink that loses nothing.

    A scheme with memory reports every `period` slots, and the ends keep each user's chain.
    """

    def __init__(self, scheme: Scheme, period: int = 1) -> None:
        self._has_memory = has_memory(scheme)
        if self._has_memory and scheme.period != period:
            scheme = replace(scheme, period=period)
        self._scheme = scheme
        if self._has_memory:
            own = new_codec(scheme.new_codebook())
            self._layout, self._encoder = own.codebook.layout, scheme.new_encoder(own.codebook)
            self._ues: dict[int, UeReferences] = defaultdict(lambda: UeReferences(own, Recovery()))
            self._station = StationReferences(new_codec(scheme.codebook), Recovery())

    def encode(
        self, ues: Sequence[int], slot: int, channel: Complex, noise: Real | None = None
    ) -> list[Payloads]:
        """What `ues` send in `slot` about `channel` [user, (layer,) subband, antenna]."""
        if not self._has_memory:
            return self._scheme.encode(channel, noise)
        for ue in ues:
            self._ues[ue].select(slot)
        bases = [self._ues[ue].basis(slot) or {} for ue in ues]
        reports = self._encoder.encode_measured(self._encoder.prepare(channel), bases, noise)
        payloads = self._layout.pack_many(reports)
        for ue, report, payload in zip(ues, reports, payloads, strict=True):
            self._ues[ue].keep(slot, report, payload)
        return [{"csi": payload} for payload in payloads]

    def parse(self, ues: Sequence[int], slot: int, payloads: Sequence[Payloads]) -> list[Values]:
        """The values of what `ues` sent in `slot`. Each user's slots must come in order."""
        if not self._has_memory:
            return [self._scheme.parse(user) for user in payloads]
        sent = zip(ues, payloads, strict=True)
        return [self._station.read(Message(ue, slot, "csi", user["csi"])) for ue, user in sent]
