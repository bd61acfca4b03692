"""A run's logs: streamed to a folder as Parquet and a report file, or kept as tables."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fddsim.air.receiver import IMPAIRMENTS
from fddsim.air.uplink import SentReport
from fddsim.messages.report_file import AnalogMessage, GroupHeader, header_line
from fddsim.phy.vectors import Int
from fddsim.sim.folder import FILES, PAYLOADS, REPORTS, SLOTS, TRACE, USERS
from fddsim.sim.results import user_columns
from fddsim.sim.simulation import Simulation
from fddsim.sim.slot_result import SettledReport, SlotResult
from fddsim.sim.totals import SlotBatch, SlotBuffer

_LOWEST_SINR = 1e-10
_ROWS_AT_ONCE = 4096
_SLOT_COLUMNS = {
    "slot": pa.int32(),
    "ue": pa.int32(),
    "subbands": pa.int16(),
    "subband_mask": pa.binary(),
    "sinr_db": pa.float32(),
    "rate_mbps": pa.float64(),
    "csi_age": pa.int32(),
    "mcs": pa.int8(),
    "attempt": pa.int8(),
    "decoded": pa.bool_(),
    "rank": pa.int8(),
    "sgcs": pa.float32(),
}
_REPORT_COLUMNS = {
    "ue": pa.int32(),
    "slot": pa.int32(),
    "kind": pa.string(),
    "fate": pa.string(),
    "reason": pa.string(),
    "payload_bits": pa.int32(),
    "cqi_bits": pa.int32(),
    "crc_bits": pa.int32(),
    "omitted_bits": pa.int32(),
    "flipped_bits": pa.int32(),
    "rank": pa.int8(),
    "resource_elements": pa.int32(),
    "sinr_db": pa.float32(),
}
_FILE_COLUMNS = {
    "ue": pa.int32(),
    "arrival_slot": pa.int32(),
    "delay_ms": pa.float64(),
    "throughput_mbps": pa.float64(),
    "bits": pa.float64(),
    "finished": pa.bool_(),
}
_USER_COLUMNS = {
    "ue": pa.int32(),
    **dict.fromkeys(("x_m", "y_m", "site_x_m", "site_y_m", "bearing_deg"), pa.float64()),
    "indoor": pa.bool_(),
    **dict.fromkeys(("snr_db", "geometry_db", "throughput_mbps", "upt_mbps"), pa.float64()),
    "los": pa.bool_(),
    **dict.fromkeys(("speed_kmh", "coupling_loss_db"), pa.float64()),
    "group": pa.string(),
    **dict.fromkeys(("csi_rs_nmse_db", "uplink_sinr_db"), pa.float64()),
    **dict.fromkeys(("uplink_res_per_report", "report_bler"), pa.float64()),
}
_TRACE_COLUMNS = {
    **dict.fromkeys(("slot", "ue"), pa.int32()),
    "ri": pa.int8(),
    "cqi": pa.float64(),
    "csi_age": pa.int32(),
    "served": pa.bool_(),
    "not_served": pa.string(),
    "subbands": pa.int16(),
    "layers": pa.int8(),
    **dict.fromkeys(("sgcs", "predicted_sinr_db", "sinr_db", "signal_db"), pa.float64()),
    **dict.fromkeys((f"{name}_db" for name in IMPAIRMENTS), pa.float64()),
    **dict.fromkeys(("mcs", "harq_process", "attempt"), pa.int8()),
    "decoded": pa.bool_(),
    "bits": pa.float64(),
}
_COLUMNS = {
    SLOTS: _SLOT_COLUMNS,
    REPORTS: _REPORT_COLUMNS,
    FILES: _FILE_COLUMNS,
    USERS: _USER_COLUMNS,
    TRACE: _TRACE_COLUMNS,
}


class LogTables(NamedTuple):
    """A run's logs as PyArrow tables, with the columns of the files of the same names.

    `to_pandas()` makes a data frame of one. A log that was not asked for is None.
    """

    slots: pa.Table | None = None
    reports: pa.Table | None = None
    files: pa.Table | None = None
    users: pa.Table | None = None
    trace: pa.Table | None = None


class _Log:
    """One table, which takes whole columns, or rows that it gathers first.

    Each row begins with its UE's serving sector, from `cells` [ue]. The table goes to `path` if
    there is one, and stays in `batches` if it is to be `kept`.
    """

    def __init__(
        self, columns: Mapping[str, Any], cells: Int, path: Path | None, kept: bool
    ) -> None:
        self._columns, self._cells = columns, cells.astype(np.int16)
        self.schema = pa.schema({"cell": pa.int16(), **columns})
        self._writer = path and pq.ParquetWriter(path, self.schema, write_statistics=["slot", "ue"])
        self.batches: list[pa.RecordBatch] | None = [] if kept else None
        self._rows: list[Sequence[Any]] = []

    def add_columns(self, columns: Mapping[str, Any]) -> None:
        """Columns that are not given are null."""
        count = len(columns["ue"])
        arrays = [
            pa.array(columns[name], kind) if name in columns else pa.nulls(count, kind)
            for name, kind in self._columns.items()
        ]
        cell = pa.array(self._cells[np.asarray(columns["ue"])])
        batch = pa.record_batch([cell, *arrays], schema=self.schema)
        if self._writer:
            self._writer.write_batch(batch)
        if self.batches is not None:
            self.batches.append(batch)

    def add_named(self, rows: Iterable[Mapping[str, Any]]) -> None:
        """Entries that are not given are null."""
        self.add_rows(tuple(map(row.get, self._columns)) for row in rows)

    def add_rows(self, rows: Iterable[Sequence[Any]]) -> None:
        """Each row has all the columns, in their order."""
        self._rows += rows
        if len(self._rows) >= _ROWS_AT_ONCE:
            self._flush()

    def close(self) -> None:
        self._flush()
        if self._writer:
            self._writer.close()

    def _flush(self) -> None:
        if self._rows:
            self.add_columns(dict(zip(self._columns, zip(*self._rows, strict=True), strict=True)))
            self._rows.clear()


class Logs:
    """The logs of `simulation`, which are whole once `finish` is called and `stack` is closed.

    They go into `folder`, if there is one, and with `keep` into `tables`. The trace of the UEs
    `traced` always goes into both.
    """

    def __init__(
        self,
        simulation: Simulation,
        stack: ExitStack,
        folder: Path | None,
        keep: bool,
        traced: Sequence[int],
    ) -> None:
        self._simulation, self._traced, setup = simulation, traced, simulation.setup
        self._buffer, self._logs = SlotBuffer(setup), {}
        for name, columns in _COLUMNS.items():
            if bool(traced) if name == TRACE else folder or keep:
                path, kept = folder and folder / name, keep or name == TRACE
                self._logs[name] = log = _Log(columns, setup.cells.sector, path, kept)
                stack.callback(log.close)
        self._payloads = None
        if folder is not None:
            self._payloads = (folder / PAYLOADS).open("w", encoding="utf-8", newline="\n")
            stack.enter_context(self._payloads)
            groups = [
                GroupHeader(group.name, group.scheme.header(), setup.ues_of(index).tolist())
                for index, group in enumerate(setup.groups)
            ]
            self._payloads.write(header_line(groups))

    def add(self, result: SlotResult) -> None:
        """Log one slot."""
        if self._traced:
            self._logs[TRACE].add_named(map(result.trace, self._traced))
        if SLOTS not in self._logs:
            return
        if self._payloads is not None and result.sent:
            self._payloads.write("".join(map(_line, result.sent)))
        if result.settled:
            self._logs[REPORTS].add_rows(map(_report_row, result.settled))
        if result.files:
            self._logs[FILES].add_named(file._asdict() for file in result.files)
        if self._buffer.add(result):
            self._add_slots()

    def finish(self) -> None:
        """Log what is known only at the end."""
        simulation = self._simulation
        if SLOTS in self._logs:
            self._add_slots()
            self._logs[REPORTS].add_rows(map(_report_row, simulation.reports_in_flight()))
            unfinished = simulation.traffic.unfinished(simulation.slot)
            self._logs[FILES].add_named(file._asdict() for file in unfinished)
            files = [*simulation.totals.files, *unfinished]
            self._logs[USERS].add_columns(
                user_columns(simulation.totals.so_far(), simulation.slot, files)
            )

    def tables(self) -> LogTables:
        """The logs that were kept."""
        return LogTables(
            **{
                Path(name).stem: pa.Table.from_batches(log.batches, log.schema)
                for name, log in self._logs.items()
                if log.batches is not None
            }
        )

    def _add_slots(self) -> None:
        if (slots := self._buffer.take()) is None:
            return
        columns = {name: values.ravel() for name, values in self._slot_columns(slots).items()}
        masks = np.packbits(slots.held, axis=2)
        columns["subband_mask"] = pa.FixedSizeBinaryArray.from_buffers(
            pa.binary(masks.shape[2]), slots.bits.size, [None, pa.py_buffer(masks)]
        ).cast(pa.binary())
        self._logs[SLOTS].add_columns(columns)

    def _slot_columns(self, slots: SlotBatch) -> dict[str, Any]:
        """The columns of the log of slots, each [slot, ue]."""
        (count, users), blocks, scenario = slots.bits.shape, slots.blocks, self._simulation.scenario
        idle, fitted = blocks["attempt"] == 0, np.isfinite(slots.sgcs).sum(axis=2)
        measured = slots.csi["measured"]
        no_mcs, sinr = blocks["size"] == 0, np.exp2(slots.capacity) - 1
        return {
            "slot": np.repeat(slots.slot[:, None], users, axis=1),
            "ue": np.tile(np.arange(users), (count, 1)),
            "subbands": slots.held.sum(axis=2),
            "sinr_db": np.ma.array(10 * np.log10(sinr + _LOWEST_SINR), mask=idle),
            "rate_mbps": slots.bits / (1e3 * scenario.carrier.slot_ms),
            "csi_age": np.ma.array(slots.slot[:, None] - measured, mask=measured < 0),
            "mcs": np.ma.array(blocks["mcs"], mask=no_mcs),
            "attempt": np.ma.array(blocks["attempt"], mask=no_mcs),
            "decoded": np.ma.array(slots.bits > 0, mask=no_mcs),
            "rank": np.ma.array(blocks["layers"], mask=idle),
            "sgcs": np.ma.array(np.nansum(slots.sgcs, 2) / np.maximum(fitted, 1), mask=fitted == 0),
        }


def _report_row(settled: SettledReport) -> tuple[Any, ...]:
    """In the order of `_REPORT_COLUMNS`."""
    report, fate, reason = settled
    return (
        report.message.ue,
        report.message.slot,
        report.message.kind,
        str(fate),
        str(reason or ""),
        report.payload_bits,
        report.cqi_bits,
        report.crc_bits,
        report.omitted_bits,
        report.flipped_bits,
        report.rank or None,
        report.resource_elements,
        report.sinr and 10 * math.log10(report.sinr),
    )


def _line(report: SentReport) -> str:
    """A report as it was sent, for the report file."""
    if report.symbols is None:
        return report.message.line()
    return AnalogMessage.of(report.message, report.symbols).line()
