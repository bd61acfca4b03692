"""A run's logs, read in batches and reduced to a size that does not grow with the run."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fddsim.base.errors import InputError
from fddsim.base.text_files import check_file
from fddsim.phy.vectors import Int, Real
from fddsim.sim.folder import REPORTS, SLOTS, USERS

FATES = ("used", "lost", "rejected", "in flight")
SINR_STEP_DB = 0.25
LOWEST_SINR_DB = -100.0

_SINR_BINS = 1400
_TIME_BINS = 250
_FATE_BINS = 50
_USERS_SHOWN = 64
_TIMELINE_USERS = 16
_TIMELINE_PERIODS = 40
_TIMELINE_REPORTS = 1500
_SLOTS_SHOWN = 100
_USER_COLUMNS = ["cell", "ue", "x_m", "y_m", "site_x_m", "site_y_m", "bearing_deg", "indoor"]
_USER_COLUMNS += ["snr_db", "geometry_db", "throughput_mbps", "upt_mbps"]
_PUSCH_COLUMNS = ["coupling_loss_db", "uplink_sinr_db", "uplink_res_per_report", "report_bler"]
_ROWS_AT_ONCE = 16_384


@dataclass(frozen=True)
class Bins:
    """Equal stretches of `width` slots. The last may be shorter."""

    slots: int
    width: int

    @classmethod
    def at_most(cls, count: int, slots: int, multiple: int = 1) -> "Bins":
        return cls(slots, -(-slots // (count * multiple)) * multiple)

    @property
    def starts(self) -> Int:
        return np.arange(0, self.slots, self.width)

    @property
    def lengths(self) -> Int:
        return np.diff(self.starts, append=self.slots)


@dataclass(frozen=True)
class Extent:
    """A run's size, and whose details the page shows."""

    slots: int
    warmup: int
    subbands: int
    sectors: int
    members: Int
    """The rising numbers of the UEs in one sector."""
    has_ranks: bool
    """The logs of version 1 have none."""


@dataclass
class Downlink:
    """The totals of slots.parquet."""

    bins: Bins
    mbps: Real
    """[bin]: a sector's mean rate."""
    sinr: Int
    """[step of SINR_STEP_DB from LOWEST_SINR_DB]: how often a served user had that SINR."""
    users: Int
    """The first of the sector's UEs, which are the rows of what follows."""
    share: Real
    """[user, subband]: the share of slots in which the user held the subband."""
    held: Int
    """[user, slot]: the subbands that the user held in each slot from `first_served` on."""
    first_served: int | None = None
    ranks: Counter[int] = field(default_factory=Counter)
    """The transport blocks by their number of layers."""


@dataclass
class Uplink:
    """The totals of reports.parquet."""

    bins: Bins
    fates: Int
    """[fate, bin]: the reports sent in the bin."""
    until: int
    users: Int
    first: list[dict[str, Any]] = field(default_factory=list)
    """The rows of `users` from the first slot in which one reported, and before `until`."""
    ranks: Counter[int] = field(default_factory=Counter)
    """The reports by the rank that they ask for."""


def read_users(folder: Path, on_pusch: bool = False) -> list[dict[str, Any]]:
    """The rows of users.parquet, with the uplink's columns for a run `on_pusch`."""
    columns = _USER_COLUMNS + _PUSCH_COLUMNS * on_pusch
    return [row for batch in _batches(folder / USERS, columns) for row in batch.to_pylist()]


def read_downlink(folder: Path, extent: Extent) -> Downlink:
    """Sum up slots.parquet, whose rows rise in slot. Only the rates include the warm-up."""
    bins, users = Bins.at_most(_TIME_BINS, extent.slots), extent.members[:_USERS_SHOWN]
    log = Downlink(
        bins,
        np.zeros(len(bins.starts)),
        np.zeros(_SINR_BINS, np.int64),
        users,
        np.zeros((len(users), extent.subbands)),
        np.zeros((len(users), _SLOTS_SHOWN), np.int64),
    )
    columns = ["slot", "ue", "rate_mbps", "sinr_db", "subband_mask"] + ["rank"] * extent.has_ranks
    for batch in _batches(folder / SLOTS, columns):
        np.add.at(log.mbps, batch["slot"].to_numpy() // bins.width, batch["rate_mbps"].to_numpy())
        served = _after(extent.warmup, batch.filter(batch["sinr_db"].is_valid()))
        steps = (served["sinr_db"].to_numpy() - LOWEST_SINR_DB) / SINR_STEP_DB
        log.sinr += np.bincount(steps.clip(0, _SINR_BINS - 1).astype(int), minlength=_SINR_BINS)
        log.ranks += _ranks(served)
        if len(shown := _of_users(users, served)):
            _add_held(log, shown)
    log.mbps /= bins.lengths * extent.sectors
    log.share /= extent.slots - extent.warmup
    log.held = log.held[:, : extent.slots - (log.first_served or 0)]
    return log


def _add_held(log: Downlink, served: pa.RecordBatch) -> None:
    slot, row = served["slot"].to_numpy(), np.searchsorted(log.users, served["ue"].to_numpy())
    masks = np.frombuffer(b"".join(served["subband_mask"].to_pylist()), np.uint8)
    held = np.unpackbits(masks.reshape(len(served), -1), axis=1, count=log.share.shape[1])
    np.add.at(log.share, row, held)
    if log.first_served is None:
        log.first_served = int(slot[0])
    early = slot < log.first_served + _SLOTS_SHOWN
    log.held[row[early], slot[early] - log.first_served] = held[early].sum(axis=1)


def read_uplink(folder: Path, extent: Extent, period: int) -> Uplink:
    """Sum up reports.parquet in multiples of the report `period`, and keep its first rows."""
    bins = Bins.at_most(_FATE_BINS, extent.slots, period)
    fates = np.zeros((len(FATES), len(bins.starts)), np.int64)
    log = Uplink(bins, fates, extent.slots, extent.members[:_TIMELINE_USERS])
    columns = ["ue", "slot", "kind", "fate", "reason", "payload_bits"] + ["rank"] * extent.has_ranks
    for batch in _batches(folder / REPORTS, columns):
        fate = pc.index_in(batch["fate"], pa.array(FATES)).to_numpy()
        np.add.at(log.fates, (fate, batch["slot"].to_numpy() // bins.width), 1)
        log.ranks += _ranks(_after(extent.warmup, batch))
        if len(shown := _of_users(log.users, batch)):
            log.until = min(log.until, pc.min(shown["slot"]).as_py() + _TIMELINE_PERIODS * period)
            log.first += shown.filter(pc.less(shown["slot"], log.until)).to_pylist()
        if len(log.first) > _TIMELINE_REPORTS:  # Wideband reports can be the more frequent.
            log.until = sorted(row["slot"] for row in log.first)[_TIMELINE_REPORTS]
            log.first = [row for row in log.first if row["slot"] < log.until]
    return log


def _after(slot: int, batch: pa.RecordBatch) -> pa.RecordBatch:
    return batch.filter(pc.greater_equal(batch["slot"], slot))


def _of_users(users: Int, batch: pa.RecordBatch) -> pa.RecordBatch:
    return batch.filter(pa.array(np.isin(batch["ue"].to_numpy(), users)))


def _ranks(batch: pa.RecordBatch) -> Counter[int]:
    return Counter(batch["rank"].drop_null().to_pylist() if "rank" in batch.schema.names else [])


def _batches(path: Path, columns: list[str]) -> Iterator[pa.RecordBatch]:
    check_file(path)
    try:
        with path.open("rb") as stream:
            file = pq.ParquetFile(stream, pre_buffer=False)
            for batch in file.iter_batches(_ROWS_AT_ONCE, columns=columns, use_threads=False):
                yield batch.select(columns)
    except (pa.ArrowException, OSError, KeyError):
        raise InputError(f"{path} is damaged or cut. Repeat the run.") from None
