"""A physical uplink for reports: each part has a code, and meets its UE's own SINR."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
from bitarray import bitarray
from bitarray.util import count_xor

from fddsim.air.uplink import LossProcess, ReportChannel, SentReport, by_sector, is_lost
from fddsim.base.randomness import Purpose, generator_for
from fddsim.messages.uci import Failure, Report, Transmission
from fddsim.messages.uci_grant import Code
from fddsim.phy.uci.coding import coded_bits_range, to_bitarray
from fddsim.phy.uci.curves import block_error, undetected_share
from fddsim.phy.uci.link import send_uci
from fddsim.phy.vectors import Int

PartDecoder: TypeAlias = Callable[
    [Sequence[bitarray], Sequence[Code], Sequence[float], np.random.Generator],
    list[bitarray | None],
]
"""From parts, their codes and their SINRs, to what is decoded of each, or None for a failed CRC."""


class PuschUplink:
    """Carries the reports that UEs have fitted to their grants. `sector` is by UE."""

    def __init__(
        self,
        sector: Int,
        channel: ReportChannel,
        decode: PartDecoder,
        losses: LossProcess,
        seed: int,
    ) -> None:
        self._sector, self._channel = sector.tolist(), channel
        self._decode, self._losses = decode, losses
        self._rng = generator_for(seed, Purpose.UCI_ERRORS)

    def carry(self, slot: int, reports: Iterable[Report]) -> list[SentReport]:
        reports = [one for _, own in by_sector(reports, self._sector) for one in own]
        coded = [one.coded for one in reports if one.coded is not None]
        ues, lost = [one.message.ue for one in reports], self._losses.lost(slot)
        sinrs = self._channel.sinr(slot, ues, [one.grant.prbs for one in coded])
        decoded = iter(
            self._decode(
                [part for one in coded for part in one.parts],
                [code for one in coded for code in one.codes],
                [sinr for one, sinr in zip(coded, sinrs, strict=True) for _ in one.parts],
                self._rng,
            )
        )
        return [
            self._outcome(
                report,
                [next(decoded) for _ in one.parts],
                sinr,
                is_lost(report.message, lost),
            )
            for report, one, sinr in zip(reports, coded, sinrs, strict=True)
        ]

    def _outcome(
        self, report: Report, decoded: list[bitarray | None], sinr: float, lost: bool
    ) -> SentReport:
        message, coded, symbols = report.message, report.coded, report.symbols
        assert coded is not None
        # Part 1 says how long part 2 is, so without it part 2 cannot be decoded.
        blocks = tuple(part for part in decoded if part is not None and decoded[0] is not None)
        arriving = Transmission(message.ue, message.slot, message.kind, blocks)
        used = sum(code.resource_elements for code in coded.codes)
        if symbols is not None:
            arriving, used = (
                self._channel.with_symbols(arriving, symbols, sinr),
                used + symbols.size,
            )
        failed = blocks != coded.parts
        return SentReport(
            message,
            report.rank,
            payload_bits=len(message.payload),
            cqi_bits=len(report.cqi),
            crc_bits=sum(code.crc_bits() for code in coded.codes),
            omitted_bits=coded.omitted_bits,
            flipped_bits=sum(map(count_xor, blocks, coded.parts)) if failed else 0,
            arriving=None if lost else arriving,
            loss=Failure.UPLINK_LOSS if lost else None,
            failed=bool(lost or failed),
            resource_elements=coded.grant.resource_elements if coded.grant.exclusive else used,
            sinr=sinr,
            symbols=symbols,
        )


def decode_by_curves(
    parts: Sequence[bitarray],
    codes: Sequence[Code],
    sinrs: Sequence[float],
    rng: np.random.Generator,
) -> list[bitarray | None]:
    """Draw each part's failure from its code's curve. A few wrong parts pass their CRC."""
    bits, coded_bits, qm = np.array([code.segment for code in codes]).T
    segments = np.array([code.segments for code in codes])
    errors = 1 - (1 - block_error(bits, coded_bits, qm, np.array(sinrs))) ** segments
    decoded: list[bitarray | None] = list(parts)
    for index in np.flatnonzero(rng.random(len(parts)) < errors).tolist():
        decoded[index] = None
        if rng.random() < undetected_share(bits[index]):
            flips = rng.integers(2, size=len(parts[index]), dtype=np.uint8)
            flips[rng.integers(len(flips))] = 1
            decoded[index] = parts[index] ^ to_bitarray(flips)
    return decoded


def decode_by_code(
    parts: Sequence[bitarray],
    codes: Sequence[Code],
    sinrs: Sequence[float],
    rng: np.random.Generator,
) -> list[bitarray | None]:
    """Send each part through its real code, white noise and the list decoder."""
    return [_send(*one, rng) for one in zip(parts, codes, sinrs, strict=True)]


def _send(part: bitarray, code: Code, sinr: float, rng: np.random.Generator) -> bitarray | None:
    size, coded_bits, qm = code.segment
    if coded_bits < coded_bits_range(size)[0]:
        return None
    padded, decoded = part + bitarray(code.segments * size - len(part), "big"), bitarray(0, "big")
    for start in range(0, len(padded), size):
        bits, passed = send_uci(padded[start : start + size], coded_bits, qm, sinr, rng)
        if not passed:
            return None
        decoded += bits
    return decoded[: len(part)]


PART_DECODERS: dict[str, PartDecoder] = {"nr": decode_by_curves, "coded": decode_by_code}
