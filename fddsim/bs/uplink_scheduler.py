"""Gives each granted report its room on a physical uplink, at a code rate that suits its UE."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from fddsim.messages.control import UplinkGrant
from fddsim.messages.report_config import ReportConfig, ReportSizes
from fddsim.messages.uci_grant import RES_IN_A_PRB, UciGrant, prbs_for
from fddsim.phy.vectors import Int, Real

_SNR_STEP_DB = 0.5  # About that of an MCS table with its beta offsets.
_SHORTER = 0.85  # From each size that is tried for a report to the next.
_MOST_PRBS_IN_VAIN = 4  # For a UE whose shortest report reaches the target on no grant.


def grant_sizes(prbs: int) -> Int:
    """The rising resource elements that a grant may have, in a band of so many `prbs`.

    >>> (grant_sizes(8) / RES_IN_A_PRB).tolist()
    [0.125, 0.25, 0.375, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0]
    """
    steps = np.outer(2.0 ** np.arange(-2, 9), [1, 1.5]).ravel()
    return np.array([RES_IN_A_PRB * size for size in (1 / 8, *steps[steps < prbs], prbs)], np.int64)


@dataclass(frozen=True)
class UplinkConfig:
    """What the base stations know of the uplink."""

    prbs: int
    sizes: Int
    """[option]: the rising resource elements that a grant may have."""
    snr_db: Real
    """[ue, option]: the SINR that a UE can be relied on for, from its power headroom and the
    history of its fading and interference."""
    usual_snr_db: Real
    """The same for three reports in four, which is used where the other allows no useful report."""
    exclusive: bool
    """Whether a report fills its grant."""
    bler_target: float
    max_share: float
    """Of a sector's resource elements, over a report period."""


class _Room(NamedTuple):
    """The grant for one report, and the highest rank that it is for."""

    grant: UciGrant
    max_rank: int


class UplinkScheduler:
    """Shares each sector's uplink among the reports of `configs`. `sector` is by UE.

    A report gets room for its largest size if there is any. Otherwise all of a sector's grants are
    held to one size, so that the weakest UEs first lose layers, and then omit up to half of the
    rest. If that is not enough, the UEs that have waited longest are served.
    """

    def __init__(self, uplink: UplinkConfig, sector: Int, configs: Sequence[ReportConfig]) -> None:
        self._uplink, self._sector = uplink, sector.tolist()
        self._config = {ue: config for config in configs for ue in config.ues.tolist()}
        self._in_a_slot = uplink.prbs * RES_IN_A_PRB
        self._allowance = uplink.max_share * self._in_a_slot
        self._most_credit = self._allowance * max(config.schedule.period for config in configs)
        self._credit = dict.fromkeys(self._sector, (0, self._most_credit))
        """By sector, the last slot with grants and what was left to grant after it."""
        self._taken: dict[int, dict[int, int]] = defaultdict(lambda: defaultdict(int))
        """By slot and sector."""
        self._last_served = dict.fromkeys(self._config, -1)
        self._rooms = cache(self._plan)

    def fit(self, now: int, grants: Sequence[UplinkGrant]) -> list[UplinkGrant | None]:
        """Each of the `grants` made in slot `now` with its resources, or None if it has no room."""
        self._taken.pop(now, None)
        rows = defaultdict(list)
        for row, grant in enumerate(grants):
            rows[grant.slot, self._sector[grant.ue]].append(row)
        fitted: list[UplinkGrant | None] = [None] * len(grants)
        for (slot, sector), own in sorted(rows.items()):
            for row, one in zip(
                own, self._share(slot, sector, [grants[i] for i in own]), strict=True
            ):
                fitted[row] = one
        return fitted

    def _share(self, slot: int, sector: int, grants: list[UplinkGrant]) -> list[UplinkGrant | None]:
        last, credit = self._credit[sector]
        credit = min(credit + self._allowance * max(slot - last, 0), self._most_credit)
        left = min(credit, self._in_a_slot - self._taken[slot][sector])
        plans = [{kind: self._rooms(one.ue, kind) for kind in self._kinds(one)} for one in grants]

        def cost(rows: Sequence[int], option: int) -> int:
            return sum(
                own[option].grant.resource_elements for i in rows for own in plans[i].values()
            )

        admitted, option = list(range(len(grants))), len(self._uplink.sizes) - 1
        if (used := cost(admitted, option)) > left:
            waiting = sorted(admitted, key=lambda row: self._last_served[grants[row].ue])
            admitted, least = [], 0
            for row in waiting:
                if least + cost([row], 0) <= left:
                    admitted.append(row)
                    least += cost([row], 0)
                elif not admitted and cost([row], 0) <= min(self._most_credit, self._in_a_slot):
                    break  # The credit is saved up for it, or cheaper reports would starve it.
            while (used := cost(admitted, option)) > left:
                option -= 1
        self._credit[sector] = max(slot, last), credit - used
        self._taken[slot][sector] += used
        fitted: list[UplinkGrant | None] = [None] * len(grants)
        for row in admitted:
            grant, rooms = grants[row], {kind: own[option] for kind, own in plans[row].items()}
            self._last_served[grant.ue] = slot
            fitted[row] = grant._replace(
                resources={kind: room.grant for kind, room in rooms.items()},
                max_rank=min(grant.max_rank, *(room.max_rank for room in rooms.values())),
            )
        return fitted

    def _kinds(self, grant: UplinkGrant) -> Iterator[str]:
        for kind in self._config[grant.ue].sizes or ():
            if grant.with_wideband if kind == "wideband" else grant.csi:
                yield kind

    def _plan(self, ue: int, kind: str) -> list[_Room]:
        """[option]: the room for a report if grants are held to that option's size.

        It is the smallest that carries most. A size too small for a useful report is passed over.
        """
        uplink, sizes = self._uplink, (self._config[ue].sizes or {})[kind]
        sure, usual = (self._options(one[ue]) for one in (uplink.snr_db, uplink.usual_snr_db))
        in_vain = [one for one in usual if one.prbs <= _MOST_PRBS_IN_VAIN] or usual[:1]
        rooms = (
            _best_rooms(sure, sizes, sizes.useful_part2)
            or _best_rooms(usual, sizes, sizes.useful_part2)
            or _best_rooms(usual, sizes, sizes.least_part2)
            or [_Room(in_vain[-1], 1)]
        )
        return rooms[:1] * (len(sure) - len(rooms)) + rooms

    def _options(self, snr_db: Real) -> list[UciGrant]:
        uplink, steps_db = self._uplink, np.floor(snr_db / _SNR_STEP_DB) * _SNR_STEP_DB
        return [
            UciGrant(prbs_for(size), size, level_db, uplink.bler_target, uplink.exclusive)
            for size, level_db in zip(uplink.sizes.tolist(), steps_db.tolist(), strict=True)
        ]


def _best_rooms(options: list[UciGrant], sizes: ReportSizes, least: int) -> list[_Room]:
    """The best room up to each of the `options`, from the first that holds `least` of part 2."""
    rooms: list[_Room] = []
    best, carried, whole = None, (0, -1), (len(sizes.most_part2), max(sizes.most_part2))
    for grant in options:
        if carried < whole and (found := _capacity(grant, sizes, least)) > carried:
            best, carried = _Room(_trimmed(grant, sizes, *found), found[0]), found
        rooms += [best] if best else []
    return rooms


def _capacity(grant: UciGrant, sizes: ReportSizes, least: int) -> tuple[int, int]:
    """The highest rank that `grant` holds, or 0, and about the longest part 2 that it holds.

    A rank above 1 must fit whole, and rank 1 may be cut down to `least`.
    """
    for rank in range(len(sizes.most_part2), 0, -1):
        size = max(sizes.most_part2[:rank])
        while grant.needs(sizes.part1, size, rank * sizes.symbols) > grant.resource_elements:
            if rank > 1 or size == least:
                break
            size = max(int(size * _SHORTER), least)
        else:
            return rank, size
    return 0, -1


def _trimmed(grant: UciGrant, sizes: ReportSizes, rank: int, part2: int) -> UciGrant:
    """`grant` without what no report up to `rank` would take, if it holds all of those."""
    if grant.exclusive or part2 < sizes.most_part2[0]:
        return grant
    most = max(grant.needs(sizes.part1, n, rank * sizes.symbols) for n in sizes.most_part2[:rank])
    return grant._replace(resource_elements=min(most, grant.resource_elements))
