"""What every model of the uplink does with reports, and the simplest one: a pipe for bits."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple, Protocol

import numpy as np
from bitarray import bitarray

from fddsim.air.uplink_sinr import UplinkSinr
from fddsim.base.randomness import KeyedDraws, Purpose, generator_for
from fddsim.messages.report_file import Message
from fddsim.messages.uci import Failure, Report, Transmission, UciFormat
from fddsim.messages.uci_grant import prbs_for
from fddsim.phy.vectors import Bool, Complex, Int, Real

_GOLDEN_RATIO = 0.6180339887  # Its multiples never fall into step with the report periods.


class SentReport(NamedTuple):
    """One report, and what the uplink did to it."""

    message: Message
    """As sent, after any omission. A report that found no room is whole."""
    rank: int
    payload_bits: int = 0
    cqi_bits: int = 0
    crc_bits: int = 0
    omitted_bits: int = 0
    flipped_bits: int = 0
    arriving: Transmission | None = None
    loss: Failure | None = None
    """Why nothing arrives, if so."""
    failed: bool = False
    """Whether it was transmitted, and any of it was lost or arrived wrong."""
    resource_elements: int | None = None
    sinr: float | None = None
    """On a physical uplink, or for analog symbols: the linear Es/N0 that it met."""
    symbols: Complex | None = None
    """[layer, symbol]: those of an analog report, as sent."""


class UplinkModel(Protocol):
    """Decides what arrives of each report. The delay is the simulation's to apply."""

    def carry(self, slot: int, reports: Iterable[Report]) -> list[SentReport]:
        """The reports of `slot`, sector by sector and with wideband ones first."""


class ReportChannel:
    """The SINR that reports meet: `fixed_snr_db` for all, or else draws of `link`."""

    def __init__(self, link: UplinkSinr, fixed_snr_db: float | None, seed: int) -> None:
        self._link, self._draws = link, KeyedDraws(seed, Purpose.ANALOG_NOISE)
        self._fixed = None if fixed_snr_db is None else 10 ** (fixed_snr_db / 10)

    def sinr(self, slot: int, ues: list[int], prbs: list[int]) -> list[float]:
        """The linear Es/N0 of each of `ues` on its `prbs`."""
        if self._fixed is not None:
            return [self._fixed] * len(ues)
        sinrs: list[float] = self._link.of_reports(slot, np.array(ues), np.array(prbs)).tolist()
        return sinrs

    def with_symbols(self, arriving: Transmission, symbols: Complex, sinr: float) -> Transmission:
        """Add what arrives of analog `symbols`. The noise does not depend on what was sent."""
        noise = self._draws.noise(arriving.slot, [arriving.ue], symbols.shape)[0]
        return arriving._replace(symbols=symbols + noise * sinr**-0.5, noise=1 / sinr)


class LossProcess:
    """Loses the share `loss` [ue] of each UE's reports.

    Where `burst_slots` [ue] is not 0, a UE's uplink is a two-state Markov chain (Gilbert's model)
    that loses everything in outages of that mean length. Draws are made for every slot and UE,
    whether or not anything is sent, so that two schemes meet the same losses.
    """

    def __init__(self, loss: Real, burst_slots: Real, rng: np.random.Generator) -> None:
        self._loss, self._rng, self._slot = loss[:, None], rng, -1
        self._bursty = ((burst_slots > 0) & (loss > 0) & (loss < 1))[:, None]
        self._ends = 1 / np.where(self._bursty, burst_slots[:, None], 1)
        self._begins = self._ends * self._loss / np.where(self._bursty, 1 - self._loss, 1)
        self._lost = np.zeros((len(loss), 2), bool)
        if self._bursty.any():
            self._lost[:] = rng.random((len(loss), 1)) < self._loss
        self._lossless = not loss.any()

    def lost(self, slot: int) -> Bool:
        """[ue, 2]: whether a wideband report, and any other, is lost. Slots must not go back."""
        while not self._lossless and self._slot < slot:
            self._slot += 1
            draws = self._rng.random(self._lost.shape)
            in_outage = draws[:, :1] < np.where(self._lost, 1 - self._ends, self._begins)
            self._lost = np.where(self._bursty, in_outage, draws < self._loss)
        return self._lost


class Budget:
    """Shares a sector's `bits` in each slot among its reports. `frames` is by UE and kind.

    Reports are admitted at their shortest, and then each in turn grows by an omissible section.
    The UE that has waited longest for room goes first, so that none starves. Then come the
    wideband reports, which others build on, and then the rest by how long their UEs have waited.
    A report is not admitted if the wideband report behind it was not.
    """

    def __init__(self, bits: int, frames: Sequence[Mapping[str, UciFormat]]) -> None:
        self._bits = bits
        self._frames = frames
        self._turn = 0
        self._last_served: dict[int, int] = {}
        self._without_wideband: set[int] = set()

    def fit(self, reports: Sequence[Report]) -> list[int | None]:
        """The payload bits that each of a slot's reports may send, or None if there is no room."""
        self._turn += 1
        sizes = [
            [self._frames[one.message.ue][one.message.kind].size(size) for size in one.lengths]
            for one in reports
        ]
        levels, left = {}, self._bits
        for index in self._order(reports):
            ue, kind = reports[index].message.ue, reports[index].message.kind
            if kind == "wideband":
                self._without_wideband.discard(ue)
            if sizes[index][0] <= left and ue not in self._without_wideband:
                levels[index], left = 0, left - sizes[index][0]
                if kind != "wideband":
                    self._last_served[ue] = self._turn
            elif kind == "wideband":
                self._without_wideband.add(ue)
        growing = list(levels)
        while growing:
            index = growing.pop(0)
            here, *more = sizes[index][levels[index] :]
            if more and more[0] - here <= left:
                left -= more[0] - here
                levels[index] += 1
                growing.append(index)
        return [r.lengths[levels[i]] if i in levels else None for i, r in enumerate(reports)]

    def _order(self, reports: Sequence[Report]) -> list[int]:
        messages = [report.message for report in reports]
        ues = sorted({message.ue for message in messages})
        first = int(self._turn * _GOLDEN_RATIO % 1 * len(ues))
        ues = sorted(ues[first:] + ues[:first], key=lambda ue: self._last_served.get(ue, 0))
        renewing = {message.ue for message in messages if message.kind == "wideband"}
        head = next((ue for ue in ues if ue in renewing or ue not in self._without_wideband), None)
        place = {ue: index for index, ue in enumerate(ues)}
        keys = [(m.ue != head, m.kind != "wideband", place[m.ue]) for m in messages]
        return sorted(range(len(keys)), key=keys.__getitem__)


class PipeUplink:
    """Loss and bit errors that depend neither on a report's size nor on its UE's channel.

    `sector`, `frames` and `bit_error_rate` are by UE. `budget_bits` is for each sector. Analog
    symbols need a `channel`.
    """

    def __init__(
        self,
        sector: Int,
        frames: Sequence[Mapping[str, UciFormat]],
        budget_bits: int | None,
        losses: LossProcess,
        bit_error_rate: Real,
        seed: int,
        channel: ReportChannel | None = None,
    ) -> None:
        self._channel = channel
        self._sector, self._frames, self._losses = sector.tolist(), frames, losses
        self._budgets = {s: Budget(budget_bits, frames) for s in self._sector if budget_bits}
        self._bit_error_rate = bit_error_rate.tolist()
        self._rng = generator_for(seed, Purpose.BIT_ERRORS)

    def carry(self, slot: int, reports: Iterable[Report]) -> list[SentReport]:
        sent, lost = [], self._losses.lost(slot)
        for sector, own in by_sector(reports, self._sector):
            whole: list[int | None] = [len(report.message.payload) for report in own]
            lengths = self._budgets[sector].fit(own) if self._budgets else whole
            for report, length in zip(own, lengths, strict=True):
                sent.append(self._carry(report, length, is_lost(report.message, lost)))
        return sent

    def _carry(self, report: Report, length: int | None, lost: bool) -> SentReport:
        message, whole = report.message, len(report.message.payload)
        if length is None:
            return SentReport(message, report.rank, omitted_bits=whole, loss=Failure.NO_ROOM)
        if length < whole:
            message = message._replace(payload=message.payload[:length])
        blocks = self._frames[message.ue][message.kind].wrap(message.payload, report.cqi)
        error_rate = 0 if lost else self._bit_error_rate[message.ue]
        flipped = sum(self._corrupt(block, error_rate) for block in blocks) if error_rate else 0
        arriving, sinr = Transmission(message.ue, message.slot, message.kind, blocks), None
        if report.symbols is not None and self._channel is not None:
            prbs = prbs_for(report.symbols.size)
            (sinr,) = self._channel.sinr(message.slot, [message.ue], [prbs])
            arriving = self._channel.with_symbols(arriving, report.symbols, sinr)
        return SentReport(
            message,
            report.rank,
            payload_bits=length,
            cqi_bits=len(report.cqi),
            crc_bits=sum(map(len, blocks)) - length - len(report.cqi),
            omitted_bits=whole - length,
            flipped_bits=flipped,
            arriving=None if lost else arriving,
            loss=Failure.UPLINK_LOSS if lost else None,
            failed=bool(lost or flipped),
            sinr=sinr,
            symbols=report.symbols,
        )

    def _corrupt(self, block: bitarray, error_rate: float) -> int:
        """Flip each bit independently, and count the flips."""
        flips = int(self._rng.binomial(len(block), error_rate))
        if flips:
            for position in self._rng.choice(len(block), flips, replace=False).tolist():
                block.invert(position)
        return flips


def is_lost(message: Message, lost: Bool) -> bool:
    """Whether `message` is among a slot's losses, as `LossProcess.lost` gives them."""
    return bool(lost[message.ue, 0 if message.kind == "wideband" else 1])


def by_sector(reports: Iterable[Report], sector: list[int]) -> list[tuple[int, list[Report]]]:
    """Each sector that has reports, and those in the order of the uplink: wideband ones first."""

    def place(report: Report) -> tuple[int, bool, int]:
        return sector[report.message.ue], report.message.kind != "wideband", report.message.ue

    grouped = groupby(sorted(reports, key=place), lambda report: sector[report.message.ue])
    return [(number, list(own)) for number, own in grouped]
