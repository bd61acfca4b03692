"""The running totals of a run, for each UE. Their size does not grow with the run."""

import math
from collections import defaultdict
from copy import copy, deepcopy
from typing import Any, NamedTuple

import numpy as np

from fddsim.messages.control import BLOCK, NOBODY
from fddsim.messages.uci import Failure
from fddsim.phy.vectors import Bool, Complex, Int, Real, Records
from fddsim.schemes.uplink import peak_to_average
from fddsim.sim.setup import Setup
from fddsim.sim.slot_result import Fate, SlotResult
from fddsim.sim.traffic import File

_ENTRIES_AT_ONCE = 1 << 17
_OF_A_REPORT = "payload_bits", "cqi_bits", "crc_bits", "omitted_bits", "failed"


class SlotBatch(NamedTuple):
    """What the totals and the logs need of some slots, each field [slot, ...]."""

    slot: Int
    blocks: Records
    held: Bool
    bits: Real
    capacity: Real
    measured: Int
    sgcs: Real


class SlotBuffer:
    """Gathers slots, since NumPy takes hardly longer over a hundred of them than over one."""

    def __init__(self, setup: Setup) -> None:
        subbands = setup.scenario.carrier.subbands
        shape = max(_ENTRIES_AT_ONCE // (subbands * setup.users), 1), setup.users
        self._count = 0
        self._batch = SlotBatch(
            slot=np.zeros(shape[0], np.int64),
            blocks=np.zeros(shape, BLOCK),
            held=np.zeros((*shape, subbands), bool),
            bits=np.zeros(shape),
            capacity=np.zeros(shape),
            measured=np.zeros(shape, np.int64),
            sgcs=np.zeros((*shape, setup.max_rank)),
        )

    def add(self, result: SlotResult) -> bool:
        """Keep one slot, and say whether the buffer is full."""
        batch, row, decisions = self._batch, self._count, result.decisions
        batch.slot[row], batch.sgcs[row] = result.slot, result.sgcs.in_use
        batch.blocks[row], batch.held[row] = decisions.pdsch.blocks, decisions.assignment.held
        batch.bits[row], batch.capacity[row] = result.bits, result.reception.capacity
        batch.measured[row] = decisions.csi["measured"]
        self._count += 1
        return self._count == len(batch.slot)

    def take(self) -> SlotBatch | None:
        """The slots that have gathered, if there are any."""
        count, self._count = self._count, 0
        return SlotBatch._make(field[:count].copy() for field in self._batch) if count else None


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

    def add(self, result: SlotResult) -> None:
        """Take in one slot."""
        if result.slot >= self._warmup:
            pdsch = result.decisions.pdsch
            in_use = pdsch.symbols[pdsch.streams[:, :, 0] != NOBODY]
            self.subbands_in_use += len(in_use)
            self.data_symbols += float(in_use.sum())
            self.srs_symbols += result.srs.symbols if result.srs else 0
            for ues, error, level in result.sgcs.estimated:
                self.sums["estimation_error"][ues] += error
                self.sums["estimated_power"][ues] += level
            for ues, sgcs in result.sgcs.reported:
                self.sums["eigenvector_sgcs"][ues] += sgcs
                self.sums["eigenvector_reports"][ues] += 1
        if result.sent:
            self._add_sent(result)
        if result.settled:
            self._add_settled(result)
        self.files += result.files
        if self._buffer.add(result):
            self._flush()

    def so_far(self) -> "Totals":
        """A copy that is complete up to the last slot. Taking one changes no later rounding."""
        totals = copy(self)
        totals.counts, totals.sums = deepcopy(self.counts), deepcopy(self.sums)
        totals._buffer = copy(self._buffer)
        totals._flush()
        return totals

    def without_csi(self) -> list[int]:
        """The UEs that had a report lost or received, and none that gave CSI."""
        settled = sum(self.counts[fate] for fate in Fate)
        ues: list[int] = np.flatnonzero((settled > 0) & (self.counts["csi"] == 0)).tolist()
        return ues

    def _flush(self) -> None:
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
            "age": subbands * layers * (slots.slot[:, None] - slots.measured),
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

    def _add_sent(self, result: SlotResult) -> None:
        ues, sent = np.array([report.message.ue for report in result.sent]), result.sent
        sizes: dict[str, Any] = {
            name: [getattr(one, name) for one in sent] for name in _OF_A_REPORT
        }
        with_cqi = np.array(sizes["cqi_bits"]) > 0
        sizes |= {"sent": None, "reports": with_cqi}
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
            self.counts[name] += (total := self._by_ue(ues, values))
            if result.slot >= self._warmup:
                self.sums[name] += total

    def _add_settled(self, result: SlotResult) -> None:
        for report, fate, _ in result.settled:
            self.counts[fate][report.message.ue] += 1
            if fate == Fate.USED and report.flipped_bits:
                self.counts["corrupted"][report.message.ue] += 1
        for received in result.decisions.received.values():
            if received.csi is not None:
                self.counts["csi"][received.csi.ues] += 1

    def _by_ue(self, ues: Int, values: Any = None) -> Any:
        return np.bincount(ues, values, self.setup.users)


def _papr_db(symbols: Complex | None) -> float:
    return 0.0 if symbols is None else 10 * math.log10(max(peak_to_average(symbols[None])[0], 1))
