"""The CSI reporter: from what UEs have measured to the RI, PMI and CQI that they send."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from bitarray import bitarray

from fddsim.messages.control import NO_SLOT, ReportAck, UplinkGrant
from fddsim.messages.fields import Values
from fddsim.messages.report_config import Recovery
from fddsim.messages.report_file import Message
from fddsim.messages.uci import Report
from fddsim.phy.eigenvectors import strongest_rows
from fddsim.phy.vectors import Complex, Real, power, reciprocal
from fddsim.schemes.codec import Codec, Reference, WidebandReference
from fddsim.schemes.rank_search import RankSearch
from fddsim.schemes.uci_parts import UciParts
from fddsim.ue.cqi import CqiCalculator, denoised
from fddsim.ue.measurement import CsiMeasurement


class UeReferences:
    """One UE's references, and its choice of the one that its next report builds on."""

    def __init__(self, codec: Codec, recovery: Recovery) -> None:
        self._codec, self._recovery = codec, recovery
        self.store = codec.new_store(recovery)
        self._base: Reference | None = None
        self._since = NO_SLOT
        """The first report since the UE last went back. All later ones build on it."""

    def reset(self) -> None:
        """Drop them all."""
        self.store.clear()
        self._base, self._since = None, NO_SLOT

    def select(self, slot: int, fresh: bool = False, acks: Iterable[ReportAck] = ()) -> None:
        """Choose for the report of `slot`, after `acks`. A `fresh` one builds on nothing."""
        for ack in acks:
            # A request about a report from before the UE went back has been answered already.
            if self._recovery.mode == "ack" or NO_SLOT < self._since <= ack.slot:
                self._base = self.store.pinned = self.store.at(ack.newest)
                self._since = NO_SLOT
        base = self._base
        if fresh or (base is not None and not self._codec.may_build_on(base, slot, self._recovery)):
            self._base = None
        if self._base is None or self._since == NO_SLOT:
            self._since = slot

    def basis(self, slot: int) -> Values | None:
        """The values that the report of `slot` starts from, or None for a new wideband report."""
        return self._codec.basis(self._base, slot)

    def keep(self, slot: int, report: Values, payload: bitarray) -> None:
        """The UE sends this report, which later ones may build on."""
        self.store.add(reference := self._codec.reference(self._base, slot, report, payload))
        if self._recovery.mode != "ack":
            self._base = reference


class DueReport(NamedTuple):
    """A grant whose slot has come, and the references of its UE."""

    grant: UplinkGrant
    references: UeReferences

    @property
    def has_room_for_basis(self) -> bool:
        """Whether the UE has a wideband report to build on, or a resource for a new one."""
        has_basis = self.references.basis(self.grant.slot) is not None
        return has_basis or "wideband" in (self.grant.resources or ())


class _Choice(NamedTuple):
    """What one UE has decided to report."""

    values: Values
    rank: int
    cqi: bitarray


@dataclass
class CsiReporter:
    """Makes the reports of one configuration. Batching saves time and changes no UE's report."""

    search: RankSearch
    calculator: CqiCalculator
    may_omit: bool
    """Whether the uplink may cut reports, and so needs to know where."""
    whiten: bool
    """Whether the PMI describes the channel after whitening, or the plain one."""
    parts: Mapping[str, UciParts] | None = None
    """On a physical uplink, how each kind of report is split."""
    least_bits: int = 0
    """The shortest that a CSI report is cut to there."""

    @property
    def codec(self) -> Codec:
        """The UEs' own, which shares no state with a base station's."""
        return self.search.codec

    def reports(self, due: Sequence[DueReport], measurement: CsiMeasurement) -> list[Report]:
        """The reports that are `due`, given each of those UEs' `measurement`."""
        able = measurement.valid
        if self.parts and "wideband" in self.parts:  # A first wideband report needs its own grant.
            able = able & [one.has_room_for_basis for one in due]
        if able.all():
            return self._new_reports(due, measurement)
        rows = np.flatnonzero(able)
        reports = self._new_reports([due[row] for row in rows.tolist()], measurement[rows])
        # Without a measurement there is no new CSI. A wideband report is repeated to stay in step.
        for one, valid in zip(due, measurement.valid, strict=True):
            newest = one.references.store.newest
            if one.grant.with_wideband and not valid and isinstance(newest, WidebandReference):
                reports += self._wideband_reports([one], [_Choice(newest.values, 0, bitarray())])
        return reports

    def _new_reports(self, due: Sequence[DueReport], measurement: CsiMeasurement) -> list[Report]:
        if not due:
            return []
        bases = [
            self.codec.read_basis(grant.basis) if grant.basis else references.basis(grant.slot)
            for grant, references in due
        ]
        choices = self._choose([one.grant for one in due], measurement, bases)
        fresh = [row for row, basis in enumerate(bases) if basis is None]
        reports = self._wideband_reports([due[i] for i in fresh], [choices[i] for i in fresh])
        granted = [row for row, one in enumerate(due) if one.grant.csi]
        return reports + self._csi_reports([due[i] for i in granted], [choices[i] for i in granted])

    def _choose(
        self, grants: list[UplinkGrant], measured: CsiMeasurement, bases: Sequence[Values | None]
    ) -> list[_Choice]:
        """Whiten, take eigenvectors, encode at each rank, and keep the rank that carries most."""
        codebook, calculator = self.codec.codebook, self.calculator
        ues = np.array([grant.ue for grant in grants])
        max_rank = np.array([grant.max_rank for grant in grants])
        offset_db = np.array([grant.cqi_offset_db for grant in grants])
        load_db = np.array([grant.rank_offset_db for grant in grants])
        channel = whitened(measured.channel, measured.whitener, codebook.subbands)
        second = measured.second
        second = None if second is None else whitened(second, measured.whitener, codebook.subbands)
        described = channel if self.whiten else whitened(measured.channel, None, codebook.subbands)
        rows = eigen_rows(described[:, : codebook.intervals], codebook.layers)
        noise = noise_share(measured.whitened_noise if self.whiten else measured.noise, rows)
        candidates = self.search.candidates(rows, bases, noise, max_rank)
        if second is None and measured.whitened_noise is not None:
            channel = denoised(channel, measured.whitened_noise, codebook.panel)

        sinrs, rates = [], np.full((len(candidates), len(ues)), -1.0)
        for index, candidate in enumerate(candidates):
            own = candidate.rows if len(candidate.rows) < len(ues) else slice(None)
            own_second = None if second is None else second[own]
            sinrs.append(calculator.sinr(ues[own], candidate.estimates, channel[own], own_second))
            alone = len(candidates) == 1
            rates[index, own] = (
                0 if alone else calculator.rate(sinrs[-1], candidate.rank, load_db[own])
            )
        best, choices = rates.argmax(axis=0), {}

        for index, (candidate, sinr) in enumerate(zip(candidates, sinrs, strict=True)):
            if len(chosen := np.flatnonzero(best[candidate.rows] == index)):
                own, reports = candidate.rows[chosen], [candidate.reports[i] for i in chosen]
                cqis = calculator.cqi(sinr[chosen], offset_db[own], reports)
                for row, report, cqi in zip(own.tolist(), reports, cqis, strict=True):
                    choices[row] = _Choice(report, candidate.rank, cqi)
        return [choices[row] for row in range(len(ues))]

    def _wideband_reports(self, due: list[DueReport], choices: list[_Choice]) -> list[Report]:
        """These carry no CQI, and are never cut."""
        if not due:
            return []
        layout, reports = self.codec.layouts["wideband"], []
        payloads = layout.pack_many([choice.values for choice in choices])
        # Parsing leaves only the wideband values, exactly as the base station will hold them.
        parsed = layout.parse_many(payloads, [{}] * len(payloads))
        for one, choice, payload, values in zip(due, choices, payloads, parsed, strict=True):
            one.references.keep(one.grant.slot, values or layout.parse(payload), payload)
            message = Message(one.grant.ue, one.grant.slot, "wideband", payload)
            report = Report(message, bitarray(), [len(payload)], choice.rank)
            reports.append(self._fitted(report, one.grant) if self.parts else report)
        return reports

    def _csi_reports(self, due: list[DueReport], choices: list[_Choice]) -> list[Report]:
        codec, reports = self.codec, []
        layout, ranks = codec.layouts[codec.csi_kind], np.array([one.rank for one in choices])
        payloads, symbols, _ = codec.pack([choice.values for choice in choices], ranks)
        for row, (one, choice, payload) in enumerate(zip(due, choices, payloads, strict=True)):
            (grant, references), values = one, choice.values
            cuts = [size for size in layout.lengths(values) if size] if self.may_omit else []
            report = Report(
                Message(grant.ue, grant.slot, codec.csi_kind, payload),
                choice.cqi,
                cuts or [len(payload)],
                choice.rank,
                symbols[row, : choice.rank] if symbols.size else None,
            )
            reports.append(self._fitted(report, grant, values) if self.parts else report)
            if codec.has_memory:
                # Both ends must build on what was sent.
                if len(kept := reports[-1].message.payload) < len(payload):
                    values = layout.parse(kept, references.basis(grant.slot))
                references.keep(grant.slot, values, kept)
        return reports

    def _fitted(self, report: Report, grant: UplinkGrant, values: Values | None = None) -> Report:
        """`report` in the parts that its resource holds. Given its `values`, it may be cut."""
        assert self.parts is not None
        assert grant.resources is not None
        message, symbols = report.message, 0 if report.symbols is None else report.symbols.size
        parts, resource = self.parts[message.kind], grant.resources[message.kind]
        whole, lengths = len(message.payload), [len(message.payload)]
        needs = resource.needs(parts.part1_bits, whole - parts.head_bits, symbols)
        if values is not None and needs > resource.resource_elements:
            cuts = self.codec.layouts[message.kind].lengths(values)
            lengths = [size for size in cuts if size >= min(self.least_bits, whole)]
        coded = parts.fit(resource, message.payload, lengths, report.cqi, report.rank, symbols)
        if coded.omitted_bits:
            message = message._replace(payload=message.payload[: whole - coded.omitted_bits])
        return Report(message, report.cqi, lengths, report.rank, report.symbols, coded)


def whitened(channel: Complex, whitener: Complex | None, subbands: int) -> Complex:
    """[ue, moment, subband, point, rx, port] from [ue, moment, rx, frequency, port].

    `whitener` [ue, subband, rx, rx] is applied to the receive antennas.
    """
    users, moments, rx, _, ports = channel.shape
    split = channel.reshape(users, moments, rx, subbands, -1, ports).transpose(0, 1, 3, 4, 2, 5)
    return np.ascontiguousarray(split) if whitener is None else whitener[:, None, :, None] @ split


def eigen_rows(channel: Complex, layers: int) -> Complex:
    """[ue, interval, layer, subband, port]: the strongest eigenvectors of each subband's
    covariance over its points, scaled by their gains, for a `whitened` channel."""
    users, intervals, subbands, points, rx, ports = channel.shape
    rows = strongest_rows(channel.reshape(users, intervals * subbands, points * rx, ports), layers)
    return rows.reshape(users, intervals, subbands, layers, ports).swapaxes(2, 3)


def noise_share(noise: Real | None, rows: Complex) -> Real | None:
    """[ue, layer]: the share of the power of `rows` that is `noise` [ue] on each entry."""
    if noise is None:
        return None
    total = noise[:, None] * rows.shape[-1]
    share: Real = np.minimum(total * reciprocal(power(rows).mean(axis=(1, 3))), 1)
    return share
