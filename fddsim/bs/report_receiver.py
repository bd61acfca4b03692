"""From received reports to the CSI store: check, parse, decode, and keep the CSI current."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from bitarray import bitarray

from fddsim.base.compiled import compiled
from fddsim.base.errors import ReportError
from fddsim.base.threads import share, split_evenly
from fddsim.bs.csi_store import CsiStore
from fddsim.bs.references import StationReferences
from fddsim.bs.sounding import SrsAid
from fddsim.messages.control import NO_SLOT, UplinkGrant
from fddsim.messages.fields import Values
from fddsim.messages.reference_signals import PortPrecoder
from fddsim.messages.report_config import ReportConfig
from fddsim.messages.report_file import Message
from fddsim.messages.uci import Failure, Transmission
from fddsim.phy.link_tables import LinkModel
from fddsim.phy.vectors import Bool, Complex, Int, Real, unit
from fddsim.schemes.codec import Codec, Reference
from fddsim.schemes.uci_parts import uci_parts
from fddsim.schemes.uplink import Decoded, UplinkInput

_REPORTS_IN_A_PIECE = 150  # Of the decoding that cores share.
_LEAST_SGCS = 0.01


class NewCsi(NamedTuple):
    """The CSI that one group's reports of one slot gave."""

    slot: int
    """When they were measured."""
    ues: Int
    estimates: Complex
    """[ue, interval, layer, subband, port]"""
    rank: Int
    cqi: Int
    """[ue, subband]"""


class Received(NamedTuple):
    """What became of one group's reports of one slot."""

    failures: dict[tuple[int, str], Failure]
    """By UE and kind, why a report was rejected. The others were used."""
    csi: NewCsi | None


class _Parsed(NamedTuple):
    ue: int
    values: Values
    cqi: bitarray
    arrived: Transmission


class _PartOne(NamedTuple):
    """What is left of a report whose part 2 failed."""

    rank: int
    cqi: bitarray


class ReportReceiver:
    """Takes the reports of one configuration into `store`. One that fails changes nothing."""

    def __init__(
        self,
        config: ReportConfig,
        codec: Codec,
        link: LinkModel,
        store: CsiStore,
        shared: bool,
        aid: SrsAid | None = None,
    ) -> None:
        """With `shared`, several threads may decode at once. A scheme that uses SRS needs `aid`."""
        self._config, self._codec, self._link, self._store = config, codec, link, store
        self._aid, self._parts = aid, uci_parts(codec.codebook, config.cqi) if config.sizes else {}
        self._shared = shared
        self._frames = codec.codebook.frames(config.cqi)
        self.references = StationReferences(codec, config.recovery)
        codebook = codec.codebook
        changes = codebook.intervals > 1 or len(codebook.cqi_slots) > 1 or codec.has_memory
        self._timeline = _Timeline(config, codec, store) if changes else None

    def receive(
        self, grants: Mapping[int, UplinkGrant], arrived: Sequence[Transmission]
    ) -> Received:
        """Take in what has `arrived` in answer to one slot's `grants`, which are keyed by UE."""
        for grant in grants.values():
            if grant.with_wideband:
                self.references.expect_wideband(grant.ue, grant.slot)
        failures: dict[tuple[int, str], Failure] = {}
        for kind in self._codec.layouts:  # Wideband reports come first, and the CSI ones last.
            own = [one for one in arrived if one.kind == kind]
            parsed = self._parse(own, grants, failures) if own else []
        weights = self._aid.take_precoders(grant.slot) if self._aid else None
        return Received(failures, self._take(parsed, grants, weights, failures) if parsed else None)

    def advance(self, slot: int) -> None:
        """Bring CSI that changes with time up to `slot`."""
        if self._timeline is not None:
            self._timeline.advance(slot)

    def _parse(
        self,
        arrived: list[Transmission],
        grants: Mapping[int, UplinkGrant],
        failures: dict[tuple[int, str], Failure],
    ) -> list[_Parsed]:
        """The reports of one kind that pass their CRC and have a meaning."""
        messages, whole, parsed = [], [], []
        for one in arrived:
            content = self._unwrap(one, grants[one.ue])
            if isinstance(content, Failure):
                failures[one.ue, one.kind] = content
            elif isinstance(content, _PartOne):
                failures[one.ue, one.kind] = Failure.PART_2
                self._keep_part_one(grants[one.ue], content)
            else:
                messages.append(Message(one.ue, one.slot, one.kind, content[0]))
                whole.append((content[1], one))
        named = {ue: self._codec.read_basis(g.basis) for ue, g in grants.items() if g.basis}
        outcomes = self.references.read_many(messages, named)
        for (cqi, one), outcome in zip(whole, outcomes, strict=True):
            if isinstance(outcome, Failure):
                failures[one.ue, one.kind] = outcome
            else:
                parsed.append(_Parsed(one.ue, outcome, cqi, one))
        return parsed

    def _unwrap(
        self, arrived: Transmission, grant: UplinkGrant
    ) -> tuple[bitarray, bitarray] | _PartOne | Failure:
        """The payload and the CQI, or as much as there is of them."""
        kind, blocks = arrived.kind, arrived.blocks
        if grant.resources is None:
            content = self._frames[kind].unwrap(blocks)
            if content is None:
                return Failure.CRC
            return content if len(content[1]) == self._frames[kind].cqi_bits else Failure.INVALID
        if not blocks:
            return Failure.CRC
        parts, part1, part2 = self._parts[kind], blocks[0], blocks[1] if blocks[1:] else bitarray()
        try:
            rank, cqi = parts.rank_and_cqi(part1)
            symbols = 0 if kind == "wideband" else self._codec.symbols(rank)
            # Part 2 is decoded at the size that part 1 and the grant give, and at no other.
            codes = grant.resources[kind].allocate(
                len(part1), tuple(parts.part2_sizes(part1)), symbols
            )
            if len(part2) != sum(code.bits for code in codes[1:]):
                return _PartOne(rank, cqi)
            return parts.join(part1, part2)
        except ReportError:
            return Failure.INVALID

    def _keep_part_one(self, grant: UplinkGrant, part: _PartOne) -> None:
        """Apply a new RI and CQI to the precoder that is held, as far as that has the layers."""
        state = self._store.state[grant.ue]
        if part.cqi and state["measured"] != NO_SLOT:
            rank, cqi = min(part.rank, state["rank"]), self._config.cqi.parse([part.cqi])
            snr = self._snr(cqi, np.array([grant.cqi_offset_db])) * (part.rank / rank)
            self._store.set_quality(np.array([grant.ue]), np.array([rank]), cqi, snr)

    def _take(
        self,
        parsed: list[_Parsed],
        grants: Mapping[int, UplinkGrant],
        weights: Mapping[int, Complex] | None,
        failures: dict[tuple[int, str], Failure],
    ) -> NewCsi | None:
        """Decode the CSI reports, and store those that describe a channel.

        `weights` has, by UE, the precoder of the ports that they describe, if there is one.
        """
        (estimates, error), refused = self._decode(parsed)
        if weights:
            precoder = PortPrecoder(np.stack([weights[one.ue] for one in parsed]))
            estimates = precoder.to_antennas(estimates)
        rank, described = _rank_and_extent(estimates)
        if not rank.all():
            for row in np.flatnonzero(rank == 0).tolist():
                failure = Failure.INVALID if row in refused else Failure.EMPTY
                failures[parsed[row].ue, self._codec.csi_kind] = failure
            kept = np.flatnonzero(rank)
            parsed = [parsed[row] for row in kept]
            estimates, described, rank = estimates[kept], described[kept], rank[kept]
            error = None if error is None else error[kept]
            if not parsed:
                return None
        ues, slot = np.array([one.ue for one in parsed]), grants[parsed[0].ue].slot
        offset_db = np.array([grants[one.ue].cqi_offset_db for one in parsed])
        cqi = self._config.cqi.parse([one.cqi for one in parsed])
        if error is not None:  # The UE's CQI assumes that its own eigenvectors arrive.
            sgcs = ((1 - error) * (np.arange(error.shape[1]) < rank[:, None])).sum(axis=1) / rank
            offset_db = offset_db + 10 * np.log10(np.maximum(sgcs, _LEAST_SGCS))
        self._store.set_precoders(ues, np.full(len(ues), slot), estimates[:, 0], described)
        self._store.set_quality(ues, rank, cqi, self._snr(cqi, offset_db))
        if self._timeline is not None:
            second_snr = None
            if (fields := self._codec.codebook.second_cqi) is not None:
                second = fields.format.parse([fields.bits(one.values) for one in parsed])
                second_snr = self._snr(second, offset_db)
            newest = [self.references.stores[one.ue].newest for one in parsed]
            self._timeline.start(ues, estimates, second_snr, newest)
        return NewCsi(slot, ues, estimates, rank, cqi)

    def _snr(self, cqi: Int, offset_db: Real) -> Real:
        """[ue, subband]: what a CQI made under `offset_db` [ue] stands for, over the gap."""
        snr: Real = self._link.cqi_sinr[cqi] * (10 ** (offset_db / 10) / self._link.gap)[:, None]
        return snr

    def _decode(self, reports: list[_Parsed]) -> tuple[Decoded, set[int]]:
        """The estimates, and the rows that are zero because a plug-in's decoder refused them."""
        try:
            pieces = split_evenly(len(reports), _REPORTS_IN_A_PIECE if self._shared else 1 << 30)
            parts = share(lambda rows: self._estimate(reports[rows]), pieces)
            if len(parts) == 1:
                return parts[0], set()
            errors = [part.error for part in parts if part.error is not None]
            estimates = np.concatenate([part.estimates for part in parts])
            return Decoded(estimates, np.concatenate(errors) if errors else None), set()
        except ReportError:
            book, refused = self._codec.codebook, set()
            shape = len(reports), book.intervals, book.layers, book.subbands, book.panel.ports
            estimates = np.zeros(shape, complex)
            for row, report in enumerate(reports):
                try:
                    estimates[row] = self._estimate([report]).estimates[0]
                except ReportError:
                    refused.add(row)
            return Decoded(estimates), refused

    def _estimate(self, reports: list[_Parsed]) -> Decoded:
        codec, values = self._codec, [one.values for one in reports]
        if not codec.needs_srs and not codec.symbols(1):
            return Decoded(codec.decode(values))
        symbols = np.zeros((len(reports), codec.codebook.layers, codec.symbols(1)), complex)
        for row, one in enumerate(reports):
            if one.arrived.symbols is not None:
                symbols[row, : len(one.arrived.symbols)] = one.arrived.symbols
        noise = np.array([one.arrived.noise for one in reports])
        srs = self._aid.store.info(np.array([one.ue for one in reports])) if self._aid else None
        return codec.estimate(values, UplinkInput(symbols, noise, srs))


def _rank_and_extent(estimates: Complex) -> tuple[Int, Bool]:
    """[ue]: the leading layers that have any estimate, and [ue, subband]: where all of them do."""
    users, _, _, subbands, _ = estimates.shape
    rank, described = np.empty(users, np.int64), np.empty((users, subbands), bool)
    _find_extent(np.ascontiguousarray(estimates, complex), rank, described)
    return rank, described


@compiled
def _find_extent(estimates: Complex, rank: Int, described: Bool) -> None:
    for ue in range(len(estimates)):
        rank[ue] = 0
        for layer in range(estimates.shape[2]):
            for subband in range(estimates.shape[3]):
                if _is_present(estimates[ue], layer, subband):
                    rank[ue] = layer + 1
            if rank[ue] == layer:
                break
        for subband in range(estimates.shape[3]):
            described[ue, subband] = True
            for layer in range(rank[ue]):
                described[ue, subband] &= _is_present(estimates[ue], layer, subband)


@compiled
def _is_present(estimates: Complex, layer: int, subband: int) -> bool:
    """Whether one UE's `estimates` are anything but zero there, in every interval."""
    for interval in range(len(estimates)):
        port = 0
        while estimates[interval, layer, subband, port] == 0:
            port += 1
            if port == estimates.shape[3]:
                return False
    return True


class _Timeline:
    """Feeds the store with CSI that changes while it is used.

    A report's intervals follow each other, and the last one is held. A second CQI takes over from
    its own slot. A tracker's estimates move on by whole periods while its next report is missing.
    """

    def __init__(self, config: ReportConfig, codec: Codec, store: CsiStore) -> None:
        self._config, self._codec, self._store = config, codec, store
        book, users = codec.codebook, len(store.state)
        shape = book.intervals, book.layers, book.subbands, book.panel.ports
        self._estimates = np.zeros((users, *shape), complex)
        self._second_snr = np.zeros((users, book.subbands))
        self._references: dict[int, Reference | None] = {}

    def start(
        self, ues: Int, estimates: Complex, second_snr: Real | None, newest: list[Reference | None]
    ) -> None:
        """`ues` have new reports, which left these `newest` references."""
        self._estimates[ues] = estimates
        self._references.update(zip(ues.tolist(), newest, strict=True))
        if second_snr is not None:
            self._second_snr[ues] = second_snr

    def advance(self, slot: int) -> None:
        book, config = self._codec.codebook, self._config
        measured = self._store.state["measured"][config.ues]
        ues = config.ues[measured != NO_SLOT]
        elapsed = slot - config.delay - measured[measured != NO_SLOT]
        if len(book.cqi_slots) > 1:
            later = ues[elapsed == book.cqi_slots[1][0]]
            self._store.set_snr(later, self._second_snr[later])
        if self._codec.has_memory:
            periods, elapsed = np.divmod(elapsed, config.schedule.period)
            for row in np.flatnonzero((periods > 0) & (elapsed == 0)).tolist():
                moved = self._codec.extrapolate(self._references[ues[row]], periods[row])
                # An estimate that has faded to nothing is held where it was.
                lasting = moved.any(axis=-1, keepdims=True)
                np.copyto(self._estimates[ues[row]], unit(moved), where=lasting)
        interval, within = np.divmod(elapsed, book.interval_slots)
        starting = (within == 0) & (interval < book.intervals)
        ues, interval = ues[starting], interval[starting]
        self._store.csi.estimates[ues, : book.layers] = self._estimates[ues, interval]
