"""A report as uplink control information (UCI): its payload and CQI, in one or two parts."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from bitarray import bitarray

from fddsim.messages.crc import attach_crc, crc_bits, strip_crc
from fddsim.messages.report_file import Message
from fddsim.messages.uci_grant import Code, UciGrant
from fddsim.phy.vectors import Complex


class Failure(StrEnum):
    """Why a report was lost on the uplink, or rejected by the base station."""

    NO_ROOM = "no room"
    UPLINK_LOSS = "uplink loss"
    CRC = "CRC failed"
    PART_2 = "part 2 failed"
    OUT_OF_STEP = "out of step"
    INVALID = "invalid"
    EMPTY = "empty"


class CodedParts(NamedTuple):
    """A report that a UE has fitted to its `grant` on a physical uplink."""

    grant: UciGrant
    parts: tuple[bitarray, ...]
    codes: tuple[Code, ...]
    omitted_bits: int


class Report(NamedTuple):
    """What a UE hands to the uplink."""

    message: Message
    cqi: bitarray
    lengths: list[int]
    """The rising lengths to which the payload may be cut, ending with its own."""
    rank: int = 1
    """What its RI says, for the log."""
    symbols: Complex | None = None
    """[layer, symbol]: those of an analog report."""
    coded: CodedParts | None = None


class Transmission(NamedTuple):
    """What a base station receives. The grant that it answers gives the UE, slot and kind."""

    ue: int
    slot: int
    kind: str
    blocks: tuple[bitarray, ...]
    """From a pipe, each part with its CRC. From a physical uplink, the parts that the channel
    decoder gave, up to the first whose CRC failed."""
    symbols: Complex | None = None
    """[layer, symbol], with noise."""
    noise: float = 0.0
    """The variance of that noise."""


@dataclass(frozen=True)
class UciFormat:
    """A report on a pipe: where `cqi_bits` go in its payload, and where its first part ends.

    None means at the payload's end.
    """

    cqi_bits: int = 0
    cqi_offset: int | None = None
    part1_bits: int | None = None

    def wrap(self, payload: bitarray, cqi: bitarray) -> tuple[bitarray, ...]:
        """The blocks to send."""
        if self.part1_bits is None and self.cqi_offset is None and (whole := payload + cqi):
            return (attach_crc(whole),)
        first = payload[: self.part1_bits]
        offset = len(first) if self.cqi_offset is None else self.cqi_offset
        parts = first[:offset] + cqi + first[offset:], payload[len(first) :]
        return tuple(attach_crc(part) for part in parts if part)

    def unwrap(self, blocks: tuple[bitarray, ...]) -> tuple[bitarray, bitarray] | None:
        """The payload and the CQI, or None if a CRC fails."""
        bits = bitarray(endian="big")
        for block in blocks:
            part = strip_crc(block)
            if part is None:
                return None
            bits += part
        start = self.part1_bits if self.cqi_offset is None else self.cqi_offset
        if start is None:
            start = max(len(bits) - self.cqi_bits, 0)
        end = start + self.cqi_bits
        return bits[:start] + bits[end:], bits[start:end]

    def crc_bits(self, payload_bits: int) -> list[int]:
        """The CRC bits of each part of a payload of this size."""
        if self.part1_bits is None:
            return [crc_bits(payload_bits + self.cqi_bits)]
        return [crc_bits(self.part1_bits + self.cqi_bits), crc_bits(payload_bits - self.part1_bits)]

    def size(self, payload_bits: int) -> int:
        """All the bits that a payload of this size takes on the uplink."""
        return payload_bits + self.cqi_bits + sum(self.crc_bits(payload_bits))
