"""The running totals of a run, for each UE. Their size does not grow with the run."""

import math
from collections import defaultdict
from collections.abc import Sequence
from copy import copy, deepcopy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fddsim.air.uplink import SentReport
from fddsim.messages.control import NOBODY
from fddsim.messages.uci import Failure
from fddsim.phy.vectors import Bool, Complex, Int, Real, Records
from fddsim.schemes.uplink import peak_to_average
from fddsim.sim.setup import Setup
from fddsim.sim.slot_result import Fate, SlotResult
from fddsim.sim.traffic import File

_ENTRIES_AT_ONCE, _REPORTS_AT_ONCE = 1 << 17, 256
_OF_A_REPORT = "payload_bits", "cqi_bits", "crc_bits", "omitted_bits", "failed"


class SlotBatch(NamedTuple):
    """What the totals and the logs need of some slots, each field [slot, ...]."""

    slot: Int
    blocks: Records
    held: Bool
    bits: Real
    capacity: Real
    csi: Records
    sgcs: Real


class SlotBuffer:
    """Gathers slots, since NumPy takes hardly longer over a hundred of them than over one."""

    def __init__(self, setup: Setup) -> None:
        subbands = setup.scenario.carrier.subbands
        self._length = max(_ENTRIES_AT_ONCE // (subbands * setup.users), 1)
        self._slots: list[int] = []
        self._arrays: list[tuple[NDArray[Any], ...]] = []

    def add(self, result: SlotResult) -> bool:
        """Keep one slot, and say whether the buffer is full."""
        decisions, reception = result.decisions, result.reception
        blocks, _, held = decisions.assignment
        self._slots.append(result.slot)
        self._arrays.append(
            (blocks, held, reception.bits, reception.capacity, decisions.csi, result.sgcs.in_use)
        )
        return len(self._slots) == self._length

    def take(self) -> SlotBatch | None:
        """The slots that have gathered, if there are any."""
        slots, arrays, self._slots, self._arrays = self._slots, self._arrays, [], []
        return (
            SlotBatch(np.array(slots), *map(_stack, zip(*arrays, strict=True))) if slots else None
        )


def _stack(arrays: Sequence[Any]) -> NDArray[Any]:
    """`np.stack` for contiguous arrays of one type, without its slow comparison of records."""
    return np.frombuffer(b"".join(arrays), arrays[0].dtype).reshape(-1, *arrays[0].shape)


class Totals:
    """Sums over slots, by name and each [ue]."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._warmup = setup.scenario.warmup_slots
        self.counts: dict[str, Real] = defaultdict(lambda: np.zeros(setup.users))
        """Over the whole run, so that reports and bytes can be accounted for."""
        self.sums: dict[str, Real] = defaultdict(lambda: np.zeros(setup.users))
        """After the warm-up."""
        self.subbands_in_use = 0
        """After the warm-up, over all sectors."""
        self.data_symbols = 0.0
        """The resource elements that those leave for a layer's data."""
        self.srs_symbols = 0
        """After the warm-up, over all sectors."""
        self.files: list[File] = []
        """Those completed."""
        self._buffer = SlotBuffer(setup)
        self._sent: list[SentReport] = []
        self._subbands: list[tuple[Int, Real]] = []
        """For each slot in the buffer, each subband's first UE and its data symbols."""

    def add(self, result: SlotResult) -> None:
        """Take in one slot."""
        if result.slot >= self._warmup:
            pdsch = result.decisions.pdsch
            self._subbands.append((pdsch.streams[:, :, 0], pdsch.symbols))
            self.srs_symbols += result.srs.symbols if result.srs else 0
            for ues, error, level in result.sgcs.estimated:
                self.sums["estimation_error"][ues] += error
                self.sums["estimated_power"][ues] += level
            for ues, sgcs in result.sgcs.reported:
                self.sums["eigenvector_sgcs"][ues] += sgcs
                self.sums["eigenvector_reports"][ues] += 1
        self._sent += result.sent
        if len(self._sent) >= _REPORTS_AT_ONCE:
            self._add_sent()
        if result.settled:
            self._add_settled(result)
        self.files += result.files
        if self._buffer.add(result):
            self._add_slots()

    def so_far(self) -> "Totals":
        """A copy that is complete up to the last slot. Taking one changes no later rounding."""
        totals = copy(self)
        totals.counts, totals.sums = deepcopy(self.counts), deepcopy(self.sums)
        totals._buffer = copy(self._buffer)
        totals._add_slots()
        if totals._sent:
            totals._add_sent()
        return totals

    def without_csi(self) -> list[int]:
        """The UEs that had a report lost or received, and none that gave CSI."""
        settled = sum(self.counts[fate] for fate in Fate)
        ues: list[int] = np.flatnonzero((settled > 0) & (self.counts["csi"] == 0)).tolist()
        return ues

    def _add_slots(self) -> None:
        if self._subbands:
            ues, symbols = map(np.concatenate, zip(*self._subbands, strict=True))
            self.subbands_in_use += int(np.count_nonzero(ues != NOBODY))
            self.data_symbols += float(symbols.sum(where=ues != NOBODY))
            self._subbands = []
        if (slots := self._buffer.take()) is None:
            return
        self.counts["bits"] += slots.bits.sum(axis=0)
        self.counts["blocks"] += np.count_nonzero(slots.blocks["attempt"], axis=0)
        skipped = max(self._warmup - int(slots.slot[0]), 0)
        slots = SlotBatch._make(field[skipped:] for field in slots)
        subbands, layers = slots.held.sum(axis=2), slots.blocks["layers"]
        first, weights = slots.blocks["attempt"] == 1, subbands[..., None] * np.isfinite(slots.sgcs)
        sgcs = weights * np.nan_to_num(slots.sgcs)
        by_slot = {
            "bits": slots.bits,
            "streams": subbands * layers,
            "age": subbands * layers * (slots.slot[:, None] - slots.csi["measured"]),
            "blocks": layers > 0,
            "layers": layers,
            "first_blocks": first,
            "first_failures": first & (slots.bits == 0),
            "sgcs": sgcs.sum(axis=2),
            "sgcs_streams": weights.sum(axis=2),
            "first_layer_sgcs": sgcs[:, :, 0],
            "first_layer_streams": weights[:, :, 0],
        }
        for name, values in by_slot.items():
            self.sums[name] += values.sum(axis=0)

    def _add_sent(self) -> None:
        sent, self._sent = self._sent, []
        ues = np.array([report.message.ue for report in sent])
        counted = np.array([report.message.slot for report in sent]) >= self._warmup
        sizes: dict[str, Any] = {
            name: [getattr(one, name) for one in sent] for name in _OF_A_REPORT
        }
        with_cqi = np.array(sizes["cqi_bits"]) > 0
        sizes |= {"sent": np.ones(len(sent)), "reports": with_cqi}
        sizes["reported_rank"] = with_cqi * [report.rank for report in sent]
        sizes["transmitted"] = [report.loss != Failure.NO_ROOM for report in sent]
        if sent[0].resource_elements is not None:
            sizes["resource_elements"] = [report.resource_elements for report in sent]
        if any(sinrs := [report.sinr or 0 for report in sent]):
            sizes["uplink_sinrs"] = known = np.array(sinrs) > 0
            sizes["uplink_sinr_db"] = 10 * np.log10(np.where(known, sinrs, 1))
            sizes["analog_reports"] = [report.symbols is not None for report in sent]
            sizes["papr_db"] = [_papr_db(report.symbols) for report in sent]
        for name, values in sizes.items():
            self.counts[name] += np.bincount(ues, values, self.setup.users)
            self.sums[name] += np.bincount(ues, counted * values, self.setup.users)

    def _add_settled(self, result: SlotResult) -> None:
        for report, fate, _ in result.settled:
            self.counts[fate][report.message.ue] += 1
            if fate == Fate.USED and report.flipped_bits:
                self.counts["corrupted"][report.message.ue] += 1
        for received in result.decisions.received.values():
            if received.csi is not None:
                self.counts["csi"][received.csi.ues] += 1


def _papr_db(symbols: Complex | None) -> float:
    return 0.0 if symbols is None else 10 * math.log10(max(peak_to_average(symbols[None])[0], 1))
