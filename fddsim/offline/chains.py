"""A scheme with memory and no protocol: each user's reports along a trace form one chain."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from bitarray import bitarray

from fddsim.base.errors import InputWarning, ReportError
from fddsim.bs.chains import OutOfStepError, StationChains
from fddsim.channel.files import ChannelSet
from fddsim.messages.fields import Values
from fddsim.messages.recovery import Recovery
from fddsim.messages.report_file import Message, damaged
from fddsim.phy.vectors import Complex, Real
from fddsim.schemes.chain.codebook import ChainCodebook
from fddsim.schemes.scheme import Payloads, Scheme
from fddsim.ue.memory import UeChains

_LONGEST_ROUND_TRIP = 128
"""A file does not say how many slots a receipt took, so a reader allows for so many."""


def has_memory(scheme: Scheme) -> bool:
    """Whether the scheme's reports build on each other."""
    return isinstance(scheme.codebook, ChainCodebook)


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
        self._scheme = scheme
        self._chain: tuple[UeChains, StationChains] | None = None
        if has_memory(scheme):
            scheme = scheme if scheme.period == period else replace(scheme, period=period)
            own, other = scheme.new_codebook(), scheme.codebook
            assert isinstance(own, ChainCodebook)
            assert isinstance(other, ChainCodebook)
            self._layout, self._encoder = own.layout, scheme.new_encoder(own)
            self._chain = UeChains(own, Recovery()), StationChains(other, Recovery())

    def encode(
        self, ues: Sequence[int], slot: int, channel: Complex, noise: Real | None = None
    ) -> list[Payloads]:
        """What `ues` send in `slot` about `channel` [user, (layer,) subband, antenna]."""
        if self._chain is None:
            return self._scheme.encode(channel, noise)
        chains = self._chain[0]
        bases = [chains.basis(ue, slot) for ue in ues]
        reports = self._encoder.encode_measured(self._encoder.prepare(channel), bases, noise)
        payloads = self._layout.pack_many(reports)
        for sent in zip(ues, [slot] * len(ues), reports, payloads, strict=True):
            chains.keep(*sent)
        return [{"csi": payload} for payload in payloads]

    def parse(self, ues: Sequence[int], slot: int, payloads: Sequence[Payloads]) -> list[Values]:
        """The values of what `ues` sent in `slot`. Each user's slots must come in order."""
        if self._chain is None:
            return [self._scheme.parse(user) for user in payloads]
        receive = self._chain[1].receive
        return [receive(ue, slot, user["csi"]) for ue, user in zip(ues, payloads, strict=True)]


def parse_chains(
    codebook: ChainCodebook, placed: Iterable[tuple[str, Message]]
) -> Iterator[tuple[Message, Values]]:
    """Each message of a report file with its values. A gap in a chain is an error that names it."""
    chains = StationChains(codebook, Recovery("ack", round_trip=_LONGEST_ROUND_TRIP))

    def read(ue: int, slot: int, kind: str, payload: bitarray) -> Values:
        if kind != "csi":
            raise ReportError(f'expected the kind "csi", got "{kind[:40]}"')
        if (newest := chains.newest(ue)) and newest.slot >= slot:
            raise ReportError(
                f"the report of UE {ue} in slot {slot} comes after that of slot {newest.slot}, "
                "and a chain must be in order"
            )
        return chains.receive(ue, slot, payload)

    for place, message in placed:
        try:
            values = read(*message)
        except OutOfStepError as error:
            raise ReportError(f"{place}: {error}. Restore that report, or encode again.") from None
        except ReportError as error:
            raise damaged(place, error) from None
        yield message, values
