"""How well the base stations' CSI fits the true channels: its SGCS.

The squared generalised cosine similarity of an estimate w and an eigenvector v is |v^H w|^2 at
unit norms.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from fddsim.air.downlink import Reception
from fddsim.base.compiled import compiled
from fddsim.base.threads import share, split_evenly
from fddsim.bs.agent import Decisions
from fddsim.bs.outer_loop import MOST_LAYERS
from fddsim.bs.report_receiver import NewCsi
from fddsim.messages.reference_signals import CsiRsSamples, Listeners
from fddsim.phy.eigenvectors import strongest_eigenvectors
from fddsim.phy.estimators import mean_power
from fddsim.phy.norms import normalise
from fddsim.phy.vectors import (
    Bool,
    Complex,
    Int,
    Real,
    Records,
    batches,
    hermitian,
)
from fddsim.sim.setup import Setup
from fddsim.ue.measurement import InterferenceFilter

_MOST_ROWS_ON_ALL_SUBBANDS = 4
_SUBBANDS_OF_A_REPORT = 4
_ROWS_IN_A_PIECE = 2048  # So that they stay in the cache, and cores can share them.
_PAIRINGS = np.array([*permutations(range(MOST_LAYERS))])
_GOLDEN_RATIO = 0.6180339887  # Its multiples never fall into step with the report periods.


class Accuracy(NamedTuple):
    """The SGCS and the estimation errors of one slot."""

    in_use: Real
    """[ue, layer]: of the CSI in use against this slot's whitened channel, or NaN."""
    reported: list[tuple[Int, Real]]
    """The UEs whose reports were taken in, and each one's SGCS as RAN1 defines it: against the
    strongest eigenvector of the plain channel, when that was measured."""
    estimated: list[tuple[Int, Real, Real]]
    """The UEs that measured a noisy CSI-RS, and the mean power of each one's estimation error and
    of its channel."""


class _SentReports(NamedTuple):
    """The truth behind one group's reports of one slot."""

    ues: Int
    subbands: Int
    eigenvectors: Complex
    """[ue, each of `subbands`, port]"""
    whiteners: Complex | None


class CsiAccuracy:
    """Compares reports, and the layers in use, with eigenvectors of the true channels.

    Eigenvectors take long where a subband has more than four rows of antennas and points. There a
    block is checked on one of its subbands, and a report on four, in rotation.
    """

    def __init__(self, setup: Setup, filters: Sequence[InterferenceFilter]) -> None:
        """`filters` has each group's."""
        self._channel, self._filters, self._sector = setup.channel, filters, setup.cells.sector
        self._layers, self._subbands = setup.max_rank, setup.scenario.carrier.subbands
        self._rows = setup.channel.shape[2] * setup.scenario.carrier.points
        self._delays = [group.keys.delay for group in setup.groups]
        self._nothing = np.zeros(setup.channel.shape[:2], bool)
        self._sampled = self._rows > _MOST_ROWS_ON_ALL_SUBBANDS
        self._measured = np.zeros((setup.users, *setup.channel.shape[2:]), np.complex64)
        self._sent: dict[tuple[int, int], _SentReports] = {}
        """By group and slot of arrival."""
        self._whiteners: Complex | None = None
        self._precoded = [bool(group.scheme.codebook.csi_rs_ports) for group in setup.groups]
        self._whitens = [group.keys.whiten for group in setup.groups]

    def observe(
        self,
        slot: int,
        listeners: Mapping[int, Listeners],
        estimates: Mapping[int, CsiRsSamples],
        decisions: Decisions,
        got: Reception,
    ) -> Accuracy:
        """The SGCS of `slot`, in which the `listeners` of each group have measured."""
        channel = self._channel.at(slot, self._nothing)  # The air has made current what is needed.
        for group, who in listeners.items():
            measured = channel[:, 0]
            if who.csi_rs is not who.csi_im:  # A later report will be made of it.
                self._measured[who.csi_rs], measured = measured[who.csi_rs], self._measured
            if len(who.csi_im):
                truth = self._truth(group, slot, who.csi_im, measured)
                self._sent[group, slot + self._delays[group]] = truth
        reported = []
        for group, received in decisions.received.items():
            sent = self._sent.pop((group, slot), None)
            if sent is not None and received.csi is not None:
                reported.append(self._as_reported(sent, received.csi))
        estimated = [
            _errors(one, channel[:, 0])
            for group, one in estimates.items()
            if one.noise is not None and not self._precoded[group]
        ]
        return Accuracy(self._in_use(slot, channel, decisions, got), reported, estimated)

    def _truth(self, group: int, slot: int, ues: Int, measured: Complex) -> _SentReports:
        subbands = np.arange(self._subbands)
        if self._sampled and self._subbands > _SUBBANDS_OF_A_REPORT:
            spread = np.arange(_SUBBANDS_OF_A_REPORT) * self._subbands // _SUBBANDS_OF_A_REPORT
            subbands = (spread + int(slot * _GOLDEN_RATIO)) % self._subbands
        places = ues.repeat(len(subbands)), subbands[None].repeat(len(ues), 0).ravel()
        vectors = self._eigenvectors(measured, *places, None, 1).reshape(
            len(ues), len(subbands), -1
        )
        whiteners = self._filters[group].whiteners if self._whitens[group] else None
        whiteners = None if whiteners is None else whiteners[ues]
        return _SentReports(ues, subbands, vectors, whiteners)

    def _as_reported(self, sent: _SentReports, csi: NewCsi) -> tuple[Int, Real]:
        """A codebook need not order its layers by strength, so the best over the band counts."""
        rows = np.searchsorted(sent.ues, csi.ues)
        if sent.whiteners is not None:
            if self._whiteners is None:
                identity = np.eye(sent.whiteners.shape[3], dtype=np.complex64)
                self._whiteners = np.tile(identity, (len(self._sector), self._subbands, 1, 1))
            self._whiteners[csi.ues] = sent.whiteners[rows]
        sgcs, estimates = np.empty(len(rows)), np.ascontiguousarray(csi.estimates, complex)
        parts = sent.eigenvectors.view(np.float64), estimates.view(np.float64)
        _sgcs_of_best_layers(rows, sent.subbands, *parts, sgcs)
        return csi.ues, sgcs

    def _in_use(self, slot: int, channel: Complex, decisions: Decisions, got: Reception) -> Real:
        sgcs = np.full((len(got.bits), self._layers), np.nan)
        if not len(decisions.pdsch.sectors):
            return sgcs
        blocks, in_use = decisions.pdsch.blocks, decisions.scheduled.estimates.view(np.float64)
        if self._rows == 1:
            parts = np.ascontiguousarray(channel).view(np.float32)
            _sgcs_of_rows(parts, decisions.pdsch.streams, in_use, np.zeros(len(sgcs)), sgcs)
            return sgcs
        ues, subbands = _one_in_turn(got.held, slot) if self._sampled else np.nonzero(got.held)
        vectors = self._eigenvectors(channel[:, 0], ues, subbands, self._whiteners, self._layers)
        rows = decisions.pdsch.sectors.searchsorted(self._sector[ues])
        places = np.array([ues, rows, subbands, got.first_stream[ues, subbands]])
        overlaps, counts = np.zeros((*sgcs.shape, self._layers)), np.zeros(sgcs.shape)
        _add_overlaps(places, blocks, vectors.view(np.float64), in_use, overlaps, counts)
        _match_layers(overlaps, counts, blocks, sgcs)
        return sgcs

    def _eigenvectors(
        self, channel: Complex, ues: Int, subbands: Int, whiteners: Complex | None, count: int
    ) -> Complex:
        """[n, count, port]: of `channel` [ue, rx, frequency, port], at `ues` and `subbands` [n]."""
        users, rx, _, ports = channel.shape
        by_subband = channel.reshape(users, rx, self._subbands, -1, ports)

        def of_piece(rows: slice) -> Complex:
            matrices = by_subband[ues[rows], :, subbands[rows]]
            if whiteners is not None:
                matrices = whiteners[ues[rows], subbands[rows]] @ matrices.reshape(
                    len(matrices), rx, -1
                )
            return eigenvectors(matrices.reshape(len(matrices), -1, ports), count)

        parts = share(of_piece, split_evenly(len(ues), _ROWS_IN_A_PIECE // self._rows + 1))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def eigenvectors(matrices: Complex, count: int) -> Complex:
    """[..., count, port]: the strongest unit directions of `matrices` [..., row, port], or zero."""
    vectors = matrices = matrices.astype(np.complex128, order="C")
    if matrices.shape[-2] > 1:
        vectors = strongest_eigenvectors(matrices @ hermitian(matrices), count).conj() @ matrices
    normalise(vectors)
    return vectors


def _errors(estimates: CsiRsSamples, channel: Complex) -> tuple[Int, Real, Real]:
    """The UEs, and the mean power of each one's estimation error and of its `channel`."""
    errors, levels, gain = (
        np.empty(len(estimates.ues)),
        np.empty(len(estimates.ues)),
        estimates.gain,
    )
    for rows in batches(len(errors), channel[0].size):
        truth, output = channel[estimates.ues[rows]], estimates.samples[rows]
        if gain is not None:
            output = output * gain[rows, None, None, None].astype(np.float32)
        errors[rows], levels[rows] = mean_power(output - truth), mean_power(truth)
    return estimates.ues, errors, levels


def _one_in_turn(held: Bool, slot: int) -> tuple[Int, Int]:
    """The UEs that hold subbands, and one of each one's."""
    ues, subbands = held.nonzero()
    counts = np.bincount(ues)
    counts = counts[counts > 0]
    chosen = counts.cumsum() - counts + slot % counts
    return ues[chosen], subbands[chosen]


@compiled
def _overlap(x: Real, y: Real) -> float:
    """|x^H y|^2, from real and imaginary parts."""
    real = imaginary = 0.0
    for port in range(len(x) // 2):
        real += x[2 * port] * y[2 * port] + x[2 * port + 1] * y[2 * port + 1]
        imaginary += x[2 * port] * y[2 * port + 1] - x[2 * port + 1] * y[2 * port]
    return real**2 + imaginary**2


@compiled
def _is_zero(x: Real) -> bool:
    for part in x:  # noqa: SIM110
        if part:
            return False
    return True


@compiled
def _sgcs_of_best_layers(
    rows: Int, subbands: Int, vectors: Real, estimates: Real, sgcs: Real
) -> None:
    """Fill `sgcs` [n]: the best mean overlap of any layer of `estimates` [n, interval, layer,
    subband, part], in the first interval, with `vectors` [each of `rows`, each of `subbands`]."""
    for n in range(len(rows)):
        own, best, count = vectors[rows[n]], 0.0, 0
        for layer in range(estimates.shape[2]):
            total = 0.0
            for i in range(len(subbands)):
                total += _overlap(own[i], estimates[n, 0, layer, subbands[i]])
            best = max(best, total)
        for i in range(len(subbands)):
            count += not _is_zero(own[i])
        sgcs[n] = min(best / max(count, 1), 1.0)


@compiled
def _add_overlaps(
    places: Int, blocks: Records, vectors: Real, estimates: Real, overlaps: Real, counts: Real
) -> None:
    """Add to `overlaps` [ue, eigenvector, layer], and count each of `vectors` [n, eigenvector].

    `places` [4, n] has each one's UE, and the row, subband and stream of its first estimate.
    """
    for n in range(len(vectors)):
        ue, own, first = places[0, n], estimates[places[1, n], places[2, n]], places[3, n]
        for i in range(blocks[ue]["layers"]):
            counts[ue, i] += not _is_zero(vectors[n, i])
            for layer in range(blocks[ue]["layers"]):
                overlaps[ue, i, layer] += _overlap(vectors[n, i], own[first + layer])


@compiled
def _match_layers(overlaps: Real, counts: Real, blocks: Records, sgcs: Real) -> None:
    """Put the mean overlaps into `sgcs` [ue, eigenvector], where there are any.

    A codebook need not order its layers by strength, so they are paired with the eigenvectors for
    the largest sum.
    """
    for ue in range(len(blocks)):
        layers, best, most = blocks[ue]["layers"], 0, -1.0
        for pairing in range(len(_PAIRINGS) if layers > 1 else 0):
            total = 0.0
            for i in range(layers):
                layer = _PAIRINGS[pairing, i]
                total += overlaps[ue, i, layer] if layer < layers else -math.inf
            if total > most:
                best, most = pairing, total
        for i in range(layers):
            if counts[ue, i]:
                sgcs[ue, i] = min(overlaps[ue, i, _PAIRINGS[best, i]] / counts[ue, i], 1.0)


@compiled
def _sgcs_of_rows(channel: Real, streams: Int, estimates: Real, counts: Real, sgcs: Real) -> None:
    """The same for one antenna and one point, where the channel is its own eigenvector.

    `channel` and the streams' `estimates` come as real and imaginary parts.
    """
    for row in range(streams.shape[0]):
        for subband in range(streams.shape[1]):
            for stream in range(streams.shape[2]):
                ue = streams[row, subband, stream]
                if ue < 0:
                    break
                h, w = channel[ue, 0, 0, subband], estimates[row, subband, stream]
                real = imaginary = total = 0.0
                for port in range(len(h) // 2):
                    a, b = np.float64(h[2 * port]), np.float64(h[2 * port + 1])
                    real += a * w[2 * port] + b * w[2 * port + 1]
                    imaginary += b * w[2 * port] - a * w[2 * port + 1]
                    total += a * a + b * b
                if total > 0:
                    counts[ue] += 1
                    mean = sgcs[ue, 0] if counts[ue] > 1 else 0.0
                    newest = min((real**2 + imaginary**2) / total, 1.0)
                    sgcs[ue, 0] = mean + (newest - mean) / counts[ue]
