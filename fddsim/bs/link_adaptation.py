"""Link adaptation: the SINR that beams are expected to give, and the transport blocks for it."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.bs.csi_store import Csi
from fddsim.bs.harq import Buffers, Harq
from fddsim.bs.outer_loop import FORECAST, MOST_LAYERS, OuterLoop
from fddsim.messages.control import BLOCK, NOBODY, HarqFeedback
from fddsim.phy.link_tables import LinkModel, ShannonLink, decibels, supported_mcs
from fddsim.phy.transport_block import transport_block_size
from fddsim.phy.vectors import Bool, Complex, Int, Real, Records

PREDICTION = np.dtype(
    [
        ("sinr", float),  # Over the link's gap.
        ("leaked", float),  # The share of leakage in its noise and interference.
        ("crossed", float),  # The share of the interference that the estimates show.
    ]
)
"""What the base station expects of one stream."""


def predict_sinr(
    streams: Int, estimates: Complex, beams: Complex, csi: Csi, corrections: Records
) -> Records:
    """[..., subband, stream] PREDICTION, for any `beams`, by the model of `outer_loop`.

    `streams` [row, subband, stream] names the UEs. `estimates` and `beams` have a port axis too.
    """
    predictions = np.zeros(streams.shape, PREDICTION)
    work = np.empty((streams.shape[2], 2, 2 * beams.shape[3])), np.empty(streams.shape[2])
    parts = estimates.view(np.float64), beams.view(np.float32)
    _predict_sinr(streams, *parts, csi, corrections, *work, predictions)
    return predictions


@compiled
def _predict_sinr(
    streams: Int,
    estimates: Real,
    beams: Real,
    csi: Csi,
    corrections: Records,
    weights: Real,
    powers: Real,
    predictions: Records,
) -> None:
    """Estimates and beams come as real and imaginary parts, since only real sums vectorise."""
    for row in range(streams.shape[0]):
        for subband in range(streams.shape[1]):
            ues, count = streams[row, subband], 0
            while count < len(ues) and ues[count] != NOBODY:
                powers[count] = _as_weights(beams[row, subband, count], weights[count])
                count += 1
            for i in range(count):
                ue, correction = ues[i], corrections[ues[i]]
                signal, cross, exposure, layers = 0.0, 0.0, 0.0, 0
                for j in range(count):
                    real = imaginary = 0.0
                    for part in range(estimates.shape[3]):
                        real += estimates[row, subband, i, part] * weights[j, 0, part]
                        imaginary += estimates[row, subband, i, part] * weights[j, 1, part]
                    if j == i:
                        signal = real**2 + imaginary**2
                    else:
                        cross += (real**2 + imaginary**2) * correction["cross"]
                    if ues[j] == ue:
                        layers += 1
                    else:
                        exposure += csi.coupling[ue, csi.in_sector[ues[j]]] * powers[j]
                leaked = correction["leakage"][layers - 1] * exposure
                noise = 1 / (csi.snr[ue, subband] * correction["gain"][layers - 1])
                total = noise + leaked + cross
                prediction = predictions[row, subband, i]
                prediction["sinr"] = signal / total
                prediction["leaked"], prediction["crossed"] = leaked / total, cross / total


@compiled
def _as_weights(beam: Real, weights: Real) -> float:
    """Set the two real `weights` that give the parts of h^T `beam`, and return the beam's power."""
    total = 0.0
    for port in range(len(beam) // 2):
        real, imaginary = float(beam[2 * port]), float(beam[2 * port + 1])
        weights[0, 2 * port], weights[0, 2 * port + 1] = real, -imaginary
        weights[1, 2 * port], weights[1, 2 * port + 1] = imaginary, real
        total += real**2 + imaginary**2
    return total


class Assignment(NamedTuple):
    """One slot's transport blocks, and what is expected of them."""

    blocks: Records
    """[ue] BLOCK"""
    forecasts: Records
    """[ue] FORECAST"""
    held: Bool
    """[ue, subband]"""


class LinkAdapter(ABC):
    """Sizes transport blocks, and passes their answers on to the outer loop and the queues."""

    def __init__(
        self, link: LinkModel, outer_loop: OuterLoop, buffers: Buffers, harq: Harq
    ) -> None:
        self.link, self.outer_loop, self.buffers, self.harq = link, outer_loop, buffers, harq
        self._sent: dict[int, tuple[Assignment, Any]] = {}

    def assign(
        self, slot: int, streams: Int, predictions: Records, symbols: Real, rank: Int
    ) -> Assignment:
        """The blocks for `streams` [row, subband, stream], on `symbols` [row, subband] each."""
        link, users, subbands = self.link, len(rank), streams.shape[1]
        assignment = Assignment(
            np.zeros(users, BLOCK), np.zeros(users, FORECAST), np.zeros((users, subbands), bool)
        )
        sinrs = np.empty((users, subbands * MOST_LAYERS))
        outputs = assignment.forecasts, assignment.held, sinrs
        _gather(streams, predictions, symbols, link.gap, link.top_rate, *outputs)
        _choose_mcs(sinrs, link.mcs, self.outer_loop.corrections, assignment.forecasts)
        self._size(assignment)
        if len(streams):
            self._sent[slot] = assignment, self.outer_loop.note(assignment.forecasts, rank)
        return assignment

    def acknowledge(self, feedback: HarqFeedback) -> None:
        """Learn from the answer, and queue, repeat or give up what did not arrive."""
        self._learn(feedback, *self._sent.pop(feedback.slot))

    @abstractmethod
    def accounts(self, unacknowledged: float) -> tuple[float, float]:
        """The bits that have left the queues, and those in flight, where so many more have been
        received than acknowledged."""

    @abstractmethod
    def _size(self, assignment: Assignment) -> None:
        """Fill in the blocks from the forecasts."""

    @abstractmethod
    def _learn(self, feedback: HarqFeedback, assignment: Assignment, noted: Any) -> None: ...


class McsAdapter(LinkAdapter):
    """NR's link: a block has an MCS, and HARQ repeats it until it is decoded."""

    def accounts(self, unacknowledged: float) -> tuple[float, float]:
        return 0.0, self.harq.bits_in_flight - unacknowledged

    def _size(self, assignment: Assignment) -> None:
        blocks, forecasts, held = assignment
        waiting = self.buffers.waiting
        self.buffers.taken += _size(self.harq.upcoming, self.link.mcs, forecasts, waiting, blocks)
        self.harq.send(blocks, held)

    def _learn(self, feedback: HarqFeedback, assignment: Assignment, noted: Any) -> None:
        decoded = feedback.bits == assignment.blocks["bits"]
        self.outer_loop.learn_outcomes(noted, assignment.forecasts, decoded)
        if (lost := self.harq.answer(feedback.slot, assignment.blocks, feedback.bits)) is not None:
            self.buffers.give_up(lost)


class ShannonAdapter(LinkAdapter):
    """A block carries whatever its SINR allows, and the answer says how much that was."""

    def accounts(self, unacknowledged: float) -> tuple[float, float]:
        return unacknowledged, 0.0

    def _size(self, assignment: Assignment) -> None:
        blocks, forecasts, _ = assignment
        forecasts["first"] = blocks["attempt"] = served = forecasts["streams"] > 0
        blocks["layers"], forecasts["level_db"] = forecasts["layers"], forecasts["sinr_db"]
        blocks["bits"] = np.where(served, self.buffers.waiting, 0)

    def _learn(self, feedback: HarqFeedback, assignment: Assignment, noted: Any) -> None:
        blocks, forecasts, _ = assignment
        # A block that emptied its queue might have carried more, and teaches nothing.
        symbols = np.where(feedback.bits < blocks["bits"], forecasts["symbols"], np.nan)
        sinr_db = 10 * np.log10(np.maximum(np.exp2(feedback.bits / symbols) - 1, 1e-10))
        self.outer_loop.learn_sinrs(noted, forecasts, sinr_db)
        self.buffers.take(feedback.bits)


LINK_ADAPTERS: dict[type[LinkModel], type[LinkAdapter]] = {
    LinkModel: McsAdapter,
    ShannonLink: ShannonAdapter,
}


@compiled
def _gather(
    streams: Int,
    predictions: Records,
    symbols: Real,
    gap: float,
    top_rate: float,
    forecasts: Records,
    held: Bool,
    sinrs: Real,
) -> None:
    """Sum the streams into `forecasts` [ue] and `held`, and list each UE's SINRs in `sinrs`."""
    weights = np.zeros(len(forecasts))
    for row in range(streams.shape[0]):
        for subband in range(streams.shape[1]):
            layers = 0
            for stream in range(streams.shape[2]):
                ue, prediction = streams[row, subband, stream], predictions[row, subband, stream]
                if ue == NOBODY:
                    break
                forecast, sinr = forecasts[ue], prediction["sinr"]
                layers = layers + 1 if held[ue, subband] else 1
                sinrs[ue, forecast["streams"]], held[ue, subband] = sinr * gap, True
                forecast["streams"] += 1
                forecast["layers"] = max(forecast["layers"], layers)
                forecast["symbols"] += symbols[row, subband]
                forecast["rate"] += min(math.log2(1 + sinr), top_rate)
                forecast["capacity"] += math.log2(1 + sinr * gap)
                # One MCS serves the whole block, so its weak streams decide its fate.
                weight = 1 / (1 + sinr) if top_rate < math.inf else 1.0
                forecast["leaked"] += weight * prediction["leaked"]
                forecast["crossed"] += weight * prediction["crossed"]
                weights[ue] += weight
    for ue in range(len(forecasts)):
        if weights[ue] > 0:
            forecasts[ue]["capacity"] /= forecasts[ue]["streams"]
            forecasts[ue]["leaked"] /= weights[ue]
            forecasts[ue]["crossed"] /= weights[ue]


@compiled
def _choose_mcs(sinrs: Real, table: Records, corrections: Records, forecasts: Records) -> None:
    """Give each forecast its effective SINR, and the highest MCS that this supports."""
    for ue in range(len(forecasts)):
        forecast = forecasts[ue]
        if forecast["streams"]:
            own = sinrs[ue, : forecast["streams"]]
            forecast["mcs"], flat = supported_mcs(own, table, corrections[ue]["margin"])
            forecast["sinr_db"] = decibels(flat)


@compiled
def _size(
    upcoming: Records, table: Records, forecasts: Records, waiting: Real, blocks: Records
) -> float:
    """Fill `blocks` [ue], take their new data from `waiting`, and give its sum."""
    fresh = 0.0
    for ue in range(len(blocks)):
        forecast = forecasts[ue]
        if not forecast["streams"]:
            continue
        blocks[ue] = upcoming[ue]
        block = blocks[ue]
        block["layers"] = forecast["layers"]
        if block["attempt"] == 1:
            mcs, size = _safest_mcs(table, forecast["mcs"], forecast["symbols"], waiting[ue])
            block["mcs"], block["size"], block["bits"] = mcs, size, min(size, waiting[ue])
            waiting[ue] -= block["bits"]
            fresh += block["bits"]
            forecast["first"] = True
            forecast["free"] = 0 < mcs < len(table) - 1 and mcs == forecast["mcs"]
            forecast["level_db"] = forecast["sinr_db"] - decibels(table[mcs]["threshold"])
    return fresh


@compiled
def _safest_mcs(table: Records, highest: int, symbols: float, bits: float) -> tuple[int, int]:
    """The lowest MCS whose block holds `bits`, or else the `highest`, and that block's size."""
    mcs, size = highest, 0
    for lower in range(highest, -1, -1):
        smaller = transport_block_size(symbols, table[lower]["order"], table[lower]["rate"])
        if lower < highest and smaller < bits:
            break
        mcs, size = lower, smaller
        if size <= bits:
            break
    return mcs, size
