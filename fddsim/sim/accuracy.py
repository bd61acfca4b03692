"""How well the base stations' CSI fits the true channels: its SGCS.

The squared generalised cosine similarity of an estimate w and an eigenvector v is |v^H w|^2 at
unit norms.
"""

from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from fddsim.air.downlink import Reception
from fddsim.base.compiled import compiled
from fddsim.bs.agent import Decisions
from fddsim.bs.report_receiver import NewCsi
from fddsim.messages.reference_signals import CsiRsSamples, Listeners
from fddsim.phy.eigenvectors import strongest_eigenvectors
from fddsim.phy.estimators import mean_power
from fddsim.phy.vectors import Bool, Complex, Int, Real, hermitian, power, reciprocal, squared, unit
from fddsim.sim.setup import Setup
from fddsim.ue.measurement import InterferenceFilter

_MOST_ROWS_ON_ALL_SUBBANDS = 4
_SUBBANDS_OF_A_REPORT = 4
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
            self._measured[who.csi_rs] = channel[who.csi_rs, 0]
            if len(who.csi_im):
                self._sent[group, slot + self._delays[group]] = self._truth(group, slot, who.csi_im)
        reported = []
        for group, received in decisions.received.items():
            sent = self._sent.pop((group, slot), None)
            if sent is not None and received.csi is not None:
                reported.append(self._as_reported(sent, received.csi))
        estimated = [
            self._errors(one)
            for group, one in estimates.items()
            if one.noise is not None and not self._precoded[group]
        ]
        return Accuracy(self._in_use(slot, channel, decisions, got), reported, estimated)

    def _errors(self, estimates: CsiRsSamples) -> tuple[Int, Real, Real]:
        truth, output = self._measured[estimates.ues], estimates.samples
        if estimates.gain is not None:
            output = output * estimates.gain.astype(np.float32)[:, None, None, None]
        return estimates.ues, mean_power(output - truth), mean_power(truth)

    def _truth(self, group: int, slot: int, ues: Int) -> _SentReports:
        subbands = np.arange(self._subbands)
        if self._sampled and self._subbands > _SUBBANDS_OF_A_REPORT:
            spread = np.arange(_SUBBANDS_OF_A_REPORT) * self._subbands // _SUBBANDS_OF_A_REPORT
            subbands = (spread + int(slot * _GOLDEN_RATIO)) % self._subbands
        users, rx, _, ports = self._measured.shape
        matrices = self._measured.reshape(users, rx, self._subbands, -1, ports)
        matrices = matrices[ues[:, None], :, subbands].reshape(len(ues), len(subbands), -1, ports)
        whiteners = self._filters[group].whiteners if self._whitens[group] else None
        whiteners = None if whiteners is None else whiteners[ues]
        return _SentReports(ues, subbands, eigenvectors(matrices, 1)[:, :, 0], whiteners)

    def _as_reported(self, sent: _SentReports, csi: NewCsi) -> tuple[Int, Real]:
        """A codebook need not order its layers by strength, so the best over the band counts."""
        rows = np.searchsorted(sent.ues, csi.ues)
        if sent.whiteners is not None:
            if self._whiteners is None:
                identity = np.eye(sent.whiteners.shape[3], dtype=np.complex64)
                self._whiteners = np.tile(identity, (len(self._sector), self._subbands, 1, 1))
            self._whiteners[csi.ues] = sent.whiteners[rows]
        truth = sent.eigenvectors[rows, None]
        estimates = csi.estimates[:, 0].take(sent.subbands, axis=2)
        best = squared(np.vecdot(truth, estimates)).sum(axis=2).max(axis=1)
        return csi.ues, np.minimum(best * reciprocal(power(truth[:, 0]).sum(axis=1)), 1)

    def _in_use(self, slot: int, channel: Complex, decisions: Decisions, got: Reception) -> Real:
        sgcs = np.full((len(got.bits), self._layers), np.nan)
        if not len(decisions.pdsch.sectors):
            return sgcs
        if self._rows == 1:
            parts = np.ascontiguousarray(channel).view(np.float32)
            in_use = decisions.scheduled.estimates.view(np.float64)
            _sgcs_of_rows(parts, decisions.pdsch.streams, in_use, np.zeros(len(sgcs)), sgcs)
            return sgcs
        ues, subbands = _one_in_turn(got.held, slot) if self._sampled else np.nonzero(got.held)
        rx, _, ports = channel.shape[2:]
        truth = channel[:, 0].reshape(len(sgcs), rx, self._subbands, -1, ports)[ues, :, subbands]
        if self._whiteners is not None:
            truth = self._whiteners[ues, subbands] @ truth.reshape(len(ues), rx, -1)
        vectors = eigenvectors(truth.reshape(len(ues), -1, ports), self._layers)

        layers = decisions.pdsch.blocks["layers"]
        sent = np.arange(self._layers) < layers[ues, None]
        streams = (got.first_stream[ues, subbands, None] + np.arange(self._layers)) * sent
        rows = np.searchsorted(decisions.pdsch.sectors, self._sector[ues])
        estimates = decisions.scheduled.estimates[rows[:, None], subbands[:, None], streams]
        firsts = np.flatnonzero(np.diff(ues, prepend=-1))
        overlaps = np.add.reduceat(squared(vectors @ hermitian(estimates)), firsts)
        counts = np.add.reduceat(sent & (power(vectors) > 0), firsts, dtype=float)
        matched = match_layers(overlaps, layers[ues[firsts]])
        sgcs[ues[firsts]] = np.where(
            counts > 0, np.minimum(matched * reciprocal(counts), 1), np.nan
        )
        return sgcs


def eigenvectors(matrices: Complex, count: int) -> Complex:
    """[..., count, port]: the strongest unit directions of `matrices` [..., row, port], or zero."""
    matrices = matrices.astype(np.complex128)
    if matrices.shape[-2] == 1:
        return unit(matrices)
    return unit(strongest_eigenvectors(matrices @ hermitian(matrices), count).conj() @ matrices)


def match_layers(overlaps: Real, layers: Int) -> Real:
    """[ue, eigenvector]: from `overlaps` [ue, eigenvector, estimate], for the best pairing.

    A codebook need not order its layers by strength, so each UE's first `layers` [ue] estimates
    are paired with its eigenvectors for the largest sum.

    >>> match_layers(np.array([[[0.1, 0.6], [0.3, 0.2]]]), np.array([2])).tolist()
    [[0.6, 0.3]]
    """
    matched = np.diagonal(overlaps, axis1=1, axis2=2).copy()
    for count in range(2, layers.max(initial=0) + 1):
        if len(ues := np.flatnonzero(layers == count)):
            options = overlaps[ues][:, np.arange(count), np.array([*permutations(range(count))])]
            matched[ues, :count] = options[np.arange(len(ues)), options.sum(axis=2).argmax(axis=1)]
    return matched


def _one_in_turn(held: Bool, slot: int) -> tuple[Int, Int]:
    """The UEs that hold subbands, and one of each one's."""
    ues = np.flatnonzero(held.any(axis=1))
    counted = held[ues].cumsum(axis=1)
    return ues, (counted > slot % counted[:, -1:]).argmax(axis=1)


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
