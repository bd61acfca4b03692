"""Granting reports: who sends what and when, under which rank limit and CQI offset."""

import math
from collections import defaultdict

import numpy as np

from fddsim.messages.control import ReportAck, ServingCells, UplinkGrant
from fddsim.messages.report_config import ReportConfig
from fddsim.phy.vectors import Bool, Int, Real

CQI_STEP_DB = 12.0
_HIGH_CQI, _LOW_CQI = 13.5, 3.0  # Mean CQIs so near an end of the table that the offset moves.
_LONG_AGO = -(1 << 40)


def first_cqi_offset_db(sinr: Real, top: float) -> Real:
    """[ue]: the offsets that put `sinr` [ue] at least 3 dB under `top`, the highest CQI's."""
    excess_db = 10 * np.log10(np.maximum(2 * sinr / top, 1))
    offsets: Real = CQI_STEP_DB * np.ceil(excess_db / CQI_STEP_DB)
    return offsets


class RankOffset:
    """The power offset under which UEs choose their rank, from the load of their sector.

    A UE that chose as if it were served alone would ask for layers that carry little. Among n UEs
    it has 1/n of the power. Leakage, and the stream that its layer takes from another UE, cost it
    more than as much again. n counts the UEs with data, up to `max_users`.
    """

    db_per_decade = 20.0
    """tools/tune_rank_offset.py compares values of this."""

    def __init__(self, cells: ServingCells, max_users: int) -> None:
        self._sector, self._max_users = cells.sector, max_users

    def __call__(self, has_data: Bool) -> Real:
        """[ue]: the offset in dB, given who `has_data` [ue]."""
        sharing = np.minimum(np.maximum(np.bincount(self._sector, has_data), 1), self._max_users)
        offsets: Real = self.db_per_decade * np.log10(sharing)[self._sector]
        return offsets


class PeriodicTiming:
    """Reports on the configuration's schedule, from the UEs that have data or report idly."""

    def __init__(self, config: ReportConfig) -> None:
        self._config = config

    def due(self, slot: int, reporting: Bool) -> tuple[Int, Int]:
        """The UEs with a CSI report, and with a wideband one, in `slot`.

        They count within the configuration, as `reporting` does.
        """
        schedule = self._config.schedule
        csi, wideband = schedule.csi_ues(slot), schedule.wideband_ues(slot)
        if not len(csi) and not len(wideband):
            return csi, wideband
        return csi[reporting[csi]], wideband[reporting[wideband]]

    def missed(self, ue: int, slot: int | None) -> None:
        """The report of `slot` gave no CSI. With None, the UE is a new one."""


class AperiodicTiming(PeriodicTiming):
    """Triggers a UE that has data once its CSI is a period old, or its last report has failed."""

    def __init__(self, config: ReportConfig) -> None:
        super().__init__(config)
        self._last, self._last_wideband = np.full((2, len(config.ues)), _LONG_AGO)

    def due(self, slot: int, reporting: Bool) -> tuple[Int, Int]:
        schedule, allowed = self._config.schedule, self._config.trigger_slots
        assert allowed is not None
        stale = reporting & (slot - self._last >= schedule.period)
        csi = np.flatnonzero(stale & (slot % allowed.period == 0))
        wideband = csi[slot - self._last_wideband[csi] >= (schedule.wideband_period or math.inf)]
        self._last[csi] = self._last_wideband[wideband] = slot
        return csi, wideband

    def missed(self, ue: int, slot: int | None) -> None:
        own = self._config.ues == ue
        self._last[own if slot is None else own & (self._last == slot)] = _LONG_AGO


class ReportGranter:
    """Grants the reports of one configuration, and remembers each grant until its answer is due.

    The CQI table spans about 30 dB. So a strong UE gets an offset, and reports for a weaker
    signal than it receives. `cqi_offset_db` [ue] holds the first offsets.
    """

    def __init__(self, config: ReportConfig, cqi_offset_db: Real, rank_offset: RankOffset) -> None:
        self._config, self._rank_offset = config, rank_offset
        self._first_offset_db, self._offset_db = cqi_offset_db, cqi_offset_db.copy()
        self.timing = (AperiodicTiming if config.trigger_slots else PeriodicTiming)(config)
        self._reporting = np.full(len(config.ues), config.idle_reports)
        """[UE of the configuration]"""
        self._wideband_requests: set[int] = set()
        self._acks: dict[int, list[ReportAck]] = defaultdict(list)
        self._outstanding: dict[int, dict[int, UplinkGrant]] = {}
        self.requests = 0
        """How often a UE has been asked for a new reference, or told that one is missing."""

    def reset(self, ues: Int) -> None:
        """Forget what was learnt of `ues`, and what they were still to be told."""
        self._offset_db[ues] = self._first_offset_db[ues]
        for ue in ues.tolist():
            self._acks.pop(ue, None)
            self.timing.missed(ue, None)

    def propose(self, slot: int, has_data: Bool) -> list[UplinkGrant]:
        """The reports to ask for in `slot`, given who `has_data` [ue] that is not yet delivered.

        They are for `grant_delay` slots later. Before slot 0 they are those set up on connection.
        """
        config = self._config
        if slot + config.grant_delay < 0:
            return []
        if not config.idle_reports:
            reporting = has_data[config.ues]
            if config.schedule.wideband_period is not None and slot >= 0:
                self._request_wideband(config.ues[reporting & ~self._reporting].tolist())
            self._reporting = reporting
        return self._grants(slot + config.grant_delay, has_data)

    def issue(self, grants: list[UplinkGrant]) -> None:
        """These grants, which are for one slot, are sent."""
        if grants:
            self._outstanding[grants[0].slot] = {grant.ue: grant for grant in grants}

    def postpone(self, grant: UplinkGrant) -> None:
        """The uplink has no room for a proposed `grant`, so the next one takes over its orders."""
        self._acks[grant.ue][:0] = grant.acks
        self.timing.missed(grant.ue, grant.slot)
        if grant.with_wideband:
            self._wideband_requests.add(grant.ue)

    def answers_due(self, slot: int) -> dict[int, UplinkGrant]:
        """By UE, the grants whose reports must arrive in `slot`."""
        return self._outstanding.pop(slot - self._config.delay, {})

    def acknowledge(self, ue: int, ack: ReportAck) -> None:
        """Act on whether a reference of `ue` has arrived, as the recovery mode says."""
        mode = self._config.recovery.mode
        if mode == "ack" or (mode == "request" and ack.is_request):
            if self._config.schedule.wideband_period is not None:
                self._request_wideband([ue])
            else:
                self._acks[ue].append(ack)
                self.requests += ack.is_request

    def review_cqi(self, ues: Int, cqi: Int, grants: dict[int, UplinkGrant]) -> None:
        """Move the offsets of those `ues` whose `cqi` [ue, subband] is near an end of the table."""
        mean = cqi.sum(axis=1) / cqi.shape[1]
        extreme = (mean >= _HIGH_CQI) | (mean <= _LOW_CQI)
        for ue, level in zip(ues[extreme].tolist(), mean[extreme].tolist(), strict=True):
            # A report from before the last step must not cause another.
            if (offset_db := grants[ue].cqi_offset_db) == self._offset_db[ue]:
                step = CQI_STEP_DB if level >= _HIGH_CQI else -CQI_STEP_DB
                self._offset_db[ue] = max(offset_db + step, 0)

    def _request_wideband(self, ues: list[int]) -> None:
        self._wideband_requests.update(ues)
        self.requests += len(ues)

    def _grants(self, slot: int, has_data: Bool) -> list[UplinkGrant]:
        config = self._config
        csi, wideband = self.timing.due(slot, self._reporting)
        if not len(csi) and not len(wideband):
            return []
        with_csi, with_wideband = (set(config.ues[due].tolist()) for due in (csi, wideband))
        requested = self._wideband_requests & with_csi
        self._wideband_requests -= requested
        rank_offset_db = self._rank_offset(has_data)
        return [
            UplinkGrant(
                ue=ue,
                slot=slot,
                csi=ue in with_csi,
                wideband=ue in with_wideband,
                wideband_request=ue in requested,
                max_rank=config.max_rank,
                cqi_offset_db=self._offset_db.item(ue),
                rank_offset_db=rank_offset_db.item(ue),
                acks=tuple(self._acks.pop(ue, ())),
            )
            for ue in sorted(with_csi | with_wideband)
        ]
