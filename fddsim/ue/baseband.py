"""The UEs' signal processing, batched: whiten, try each rank, and keep what carries most."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
from bitarray import bitarray

from fddsim.messages.fields import Values
from fddsim.messages.frame import Outgoing
from fddsim.messages.report_file import Message
from fddsim.phy.eigenvectors import strongest_rows
from fddsim.phy.vectors import Complex, Real, anywhere, power, reciprocal, squared
from fddsim.ue.agent import Due
from fddsim.ue.cqi_timing import score_in_time
from fddsim.ue.memory import UeChains, UeMemory
from fddsim.ue.quality import Quality
from fddsim.ue.rank_search import RankSearch
from fddsim.ue.sounding import View


@dataclass
class Baseband:
    """Turns what UEs know into reports. Batching saves time and changes no UE's report."""

    search: RankSearch
    quality: Quality
    may_omit: bool
    """Whether the uplink may cut reports, and so needs to know where."""
    memory: UeMemory = field(default_factory=UeMemory)
    chains: UeChains | None = None
    """For a scheme with memory."""

    def reports(self, slot: int, due: Sequence[Due], view: View) -> list[Outgoing]:
        """The reports that are `due`, given each of those UEs' `view`.

        A UE that measured nothing sends no new CSI. It repeats a wideband report that is due, so
        that the two ends stay in step.
        """
        if view.channel[:, 0, 0, 0, 0].all():
            return self._fresh(slot, due, view)
        present = anywhere(view.channel, (1, 2, 3, 4))
        rows = np.flatnonzero(present)
        outgoing = (
            self._fresh(slot, list(compress(due, present)), view.rows(rows)) if len(rows) else []
        )
        for one, measured in zip(due, present, strict=True):
            if one.wideband and not measured and (held := self.memory.basis(one.ue)) is not None:
                outgoing += self._wideband(slot, [(one.ue, held, 0)])
        return outgoing

    def _fresh(self, slot: int, due: Sequence[Due], view: View) -> list[Outgoing]:
        bases: list[Values | None] = [{}] * len(due)
        if self.search.codebook.wideband_layout is not None:
            bases = [None if one.wideband else self.memory.basis(one.ue) for one in due]
        elif self.chains is not None:
            bases = [self.chains.basis(one.ue, slot, one.receipts) for one in due]
        reports, ranks, cqis = self._choose(due, view, bases)
        chosen = list(zip((one.ue for one in due), reports, ranks, strict=True))
        outgoing = self._wideband(
            slot, [c for c, b in zip(chosen, bases, strict=True) if b is None]
        )
        kind, layout = list(self.search.codebook.layouts.items())[-1]
        for row, payload in enumerate(layout.pack_many(reports)):
            if self.chains is not None:
                self.chains.keep(due[row].ue, slot, reports[row], payload)
            if due[row].subband:
                cuts = [n for n in layout.lengths(reports[row]) if n] if self.may_omit else []
                message = Message(due[row].ue, slot, kind, payload)
                outgoing.append(Outgoing(message, cqis[row], cuts or [len(payload)], ranks[row]))
        return outgoing

    def _choose(
        self, due: Sequence[Due], view: View, bases: Sequence[Values | None]
    ) -> tuple[list[Values], list[int], list[bitarray]]:
        """Each user's report, rank and CQI."""
        codebook, quality = self.search.codebook, self.quality
        ues, offset_db = np.array([d.ue for d in due]), np.array([d.cqi_offset_db for d in due])
        channel = whitened(view.channel, view.whitener, codebook.subbands)
        check = view.second_look
        check = None if check is None else whitened(check, view.whitener, codebook.subbands)
        rows = eigen_rows(channel[:, : codebook.intervals], codebook.layers)
        candidates = self.search.candidates(rows, bases, _noise_share(view, rows))
        sinrs, cqis = [], []
        for one in candidates:
            if codebook.cqi_slots:
                sinr, cqi = score_in_time(codebook, quality, one, (ues, channel, check), offset_db)
            else:
                sinr = quality.sinr(ues, one.estimates, channel, check)
                cqi = quality.cqi(sinr, offset_db)
            sinrs.append(sinr)
            cqis.append(cqi)
        if len(candidates) == 1:
            return candidates[0].reports, [1] * len(due), cqis[0]
        rates = [quality.rate(sinrs[i], i + 1) * one.possible for i, one in enumerate(candidates)]
        best = list(enumerate(np.argmax(rates, axis=0).tolist()))
        reports = [candidates[index].reports[row] for row, index in best]
        return reports, [index + 1 for _, index in best], [cqis[index][row] for row, index in best]

    def _wideband(self, slot: int, sending: Sequence[tuple[int, Values, int]]) -> list[Outgoing]:
        """The wideband reports of each UE, its values and its rank. These are never cut."""
        if not sending:
            return []
        layout = self.search.codebook.layouts["wideband"]
        outgoing = []
        payloads = layout.pack_many([values for _, values, _ in sending])
        # Parsing leaves only the wideband values, exactly as the base station will hold them.
        parsed = layout.parse_many(payloads, [{}] * len(payloads))
        for (ue, _, rank), payload, values in zip(sending, payloads, parsed, strict=True):
            self.memory.keep(ue, values or layout.parse(payload))
            message = Message(ue, slot, "wideband", payload)
            outgoing.append(Outgoing(message, bitarray(), [len(payload)], rank))
        return outgoing


def whitened(channel: Complex, whitener: Complex | None, subbands: int) -> Complex:
    """[user, interval, subband, point, rx, port] from [user, interval, rx, frequency, port].

    `whitener` [user, subband, rx, rx] is applied to the receive antennas.
    """
    users, intervals, rx, _, ports = channel.shape
    split = channel.reshape(users, intervals, rx, subbands, -1, ports).transpose(0, 1, 3, 4, 2, 5)
    return split if whitener is None else whitener[:, None, :, None].astype(split.dtype) @ split


def eigen_rows(channel: Complex, layers: int) -> Complex:
    """[user, interval, layer, subband, port]: the strongest eigenvectors of each subband's
    covariance over its points, scaled by their gains, for a `whitened` channel."""
    users, intervals, subbands, points, rx, ports = channel.shape
    rows = strongest_rows(channel.reshape(users, intervals * subbands, points * rx, ports), layers)
    return rows.reshape(users, intervals, subbands, layers, ports).swapaxes(2, 3)


def _noise_share(view: View, rows: Complex) -> Real | None:
    """[user, layer]: the share of the power of `rows` that is measurement noise."""
    if view.noise is None:
        return None
    noise = view.noise * rows.shape[-1]
    if view.whitener is not None:
        noise = noise * squared(view.whitener).sum(axis=3).mean(axis=(1, 2))
    share: Real = np.minimum(noise[:, None] * reciprocal(power(rows).mean(axis=(1, 3))), 1)
    return share
