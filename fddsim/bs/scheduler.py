"""What a scheduler sees and returns, and the registry of scheduling policies."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.registry import Registry
from fddsim.bs.csi_store import Csi
from fddsim.messages.control import NOBODY, ServingCells
from fddsim.phy.vectors import Bool, Complex, Int, Real, Records


class SchedulerInput(NamedTuple):
    """All that the base stations know when they schedule a slot. CellState explains the fields."""

    slot: int
    sectors: Int
    """Those to schedule."""
    csi: Csi
    corrections: Records
    """[ue] CORRECTION, from the outer loop."""
    rank: Int
    eligible: Bool
    average_rate: Real
    demand: Real
    reserved: Int
    """[sector, subband, max_users]"""
    reserved_layers: Int
    symbols: Real
    """[sector, streams]: the data resource elements of a layer, by the streams on its subband."""
    max_layers: int
    top_rate: float


class Scheduler(ABC):
    """Chooses the UEs and layers on every subband of a network's sectors."""

    every_slot = False
    """Whether it is to be called for sectors in which nobody is eligible, too."""

    def __init__(self, cells: ServingCells) -> None:
        self.cells = cells

    @abstractmethod
    def __call__(self, state: SchedulerInput) -> Int:
        """[each of `state.sectors`, subband, max_layers]: each stream's UE, and then NOBODY."""


@dataclass(frozen=True)
class CellState:
    """All that the base station knows when it schedules a slot. Read it; do not change it."""

    slot: int
    estimates: Complex
    """[user, subband, antenna]: unit-norm channel directions, or zero where there is none."""
    snr: Real
    """[user, subband]: alone on a subband, a user is expected to get log2(1 + snr) bit/s/Hz."""
    eligible: Bool
    """[user]: who has live CSI and something to receive."""
    average_rate: Real
    """[user]: the moving average of the rate granted, summed over subbands."""
    reserved: Int
    """[subband, max_users]: the users whose retransmissions ask for each subband, then -1."""
    top_rate: float
    """The most bit/s/Hz that one stream can carry."""
    rank: Int
    """[user]: the layers that it reported. `estimates` and `snr` are for the first alone."""
    layer_estimates: Complex
    """[user, layer, subband, antenna], and zero past the rank."""
    reported_snr: Real
    """[user, subband]: `snr` by the CQI alone."""
    layer_gain: Real
    """[user, 4]: with 1 to 4 layers, a layer with all the power has `reported_snr` times this."""
    leakage: Real
    """[user]: the interference from another user's stream, over the power of its own."""
    coupling: Real
    """[user, user]: a factor on `leakage` for each pair, from how much their angles overlap."""
    max_layers: int
    """The most streams on a subband."""
    reserved_layers: Int
    """[user]: the layers of its due retransmission, or 0."""
    demand: Real
    """[user]: the bit/s/Hz, summed over subbands, that would empty its queue in this slot."""


CellScheduler: TypeAlias = Callable[[CellState], Int]
"""Schedules one sector, whose users count from 0."""


class EachSector(Scheduler):
    """Gives each sector its own scheduler from `factory`, which returns [subband, max_layers]."""

    every_slot = True

    def __init__(self, factory: Callable[[], CellScheduler], cells: ServingCells) -> None:
        super().__init__(cells)
        self._schedulers = {sector: factory() for sector in np.unique(cells.sector).tolist()}

    def __call__(self, state: SchedulerInput) -> Int:
        streams = np.empty((len(state.sectors), state.reserved.shape[1], state.max_layers), int)
        for row, sector in enumerate(state.sectors.tolist()):
            ues = self.cells.ues_of(sector)
            chosen = self._schedulers[sector](self._cell_state(state, sector, ues))
            streams[row] = np.where(chosen == NOBODY, NOBODY, ues[chosen])
        return streams

    def _cell_state(self, state: SchedulerInput, sector: int, ues: Int) -> CellState:
        csi, reserved, corrections = state.csi, state.reserved[sector], state.corrections[ues]
        estimates, snr, rank = csi.estimates[ues], csi.snr[ues], state.rank[ues]
        return CellState(
            slot=state.slot,
            estimates=estimates[:, 0],
            snr=snr * corrections["gain"][:, :1],
            eligible=state.eligible[ues],
            average_rate=state.average_rate[ues],
            reserved=np.where(reserved == NOBODY, NOBODY, csi.in_sector[reserved]),
            top_rate=state.top_rate,
            rank=rank,
            layer_estimates=estimates,
            reported_snr=snr,
            layer_gain=corrections["gain"],
            leakage=corrections["leakage"][np.arange(len(ues)), rank - 1],
            coupling=csi.coupling[ues, : len(ues)],
            max_layers=state.max_layers,
            reserved_layers=state.reserved_layers[ues],
            demand=state.demand[ues],
        )


class RoundRobin:
    """The next eligible users in turn, on all subbands. A retransmission waits for its turn."""

    def __init__(self) -> None:
        self._next = 0

    def __call__(self, state: CellState) -> Int:
        waiting = np.flatnonzero(state.eligible)
        chosen = np.roll(waiting, -np.searchsorted(waiting, self._next))
        chosen = chosen[: min(state.reserved.shape[1], state.max_layers)]
        if len(chosen):
            self._next = int(chosen[-1]) + 1
        return give_layers(np.tile(chosen, (len(state.reserved), 1)), state)


class _RoundRobinInEachSector(EachSector):
    every_slot = False


POLICIES = {"round-robin": partial(_RoundRobinInEachSector, RoundRobin)}

SCHEDULERS: Registry[Callable[[ServingCells], Scheduler]] = Registry(
    "scheduler",
    "fddsim.schedulers",
    {
        **dict.fromkeys(("proportional-fair", "max-rate"), "fddsim.bs.greedy"),
        "round-robin": __name__,
    },
    "POLICIES",
)


def register_scheduler(name: str, factory: Callable[[], CellScheduler]) -> None:
    """Make `name` a value of `scheduler.policy`.

    `factory()` is called once a sector; a class with a `__call__` method serves. What it returns
    is called each slot with a CellState, and gives integers shaped like `state.reserved`: the
    eligible users to serve on each subband, padded with -1. Each gets the layers that it
    reported, or fewer where `scheduler.max_layers` requires it.

    >>> class FirstCome:
    ...     def __call__(self, state):
    ...         users = np.full_like(state.reserved, -1)
    ...         if state.eligible.any():
    ...             users[:, 0] = state.eligible.argmax()
    ...         return users
    >>> register_scheduler("first-come", FirstCome)
    """
    SCHEDULERS.add(name, partial(EachSector, lambda: _checked(name, factory())))


def give_layers(users: Int, state: CellState) -> Int:
    """The streams [subband, max_layers] of `users` [subband, any], where they have CSI.

    On a subband that cannot hold all their layers, the user with the most gives one up everywhere.
    """
    subbands = np.arange(len(users))[:, None]
    served = (users != NOBODY) & (state.reported_snr[users, subbands] > 0)
    layers = np.where(state.reserved_layers, state.reserved_layers, state.rank)
    while True:
        counts = layers[users] * served
        crowded = np.flatnonzero(counts.sum(axis=1) > state.max_layers)
        if not len(crowded):
            break
        layers[users[crowded[0], ::-1][counts[crowded[0], ::-1].argmax()]] -= 1
    turns = (counts.cumsum(axis=1)[:, :, None] <= np.arange(state.max_layers)).sum(axis=1)
    streams: Int = np.column_stack([users, np.full(len(users), NOBODY)])[subbands, turns]
    return streams


def _checked(name: str, scheduler: CellScheduler) -> CellScheduler:
    def allocate(state: CellState) -> Int:
        streams = np.asarray(scheduler(state))
        fault = _fault(streams, state)
        if fault:
            raise InputError(f"the scheduler '{name}' in slot {state.slot}: {fault}. Mend it.")
        return give_layers(streams.astype(np.int64), state)

    return allocate


def _fault(streams: Int, state: CellState) -> str:
    if streams.shape != state.reserved.shape or streams.dtype.kind != "i":
        return f"expected integers {state.reserved.shape}, got {streams.dtype} {streams.shape}"
    if not np.isin(streams, [NOBODY, *np.flatnonzero(state.eligible)]).all():
        return "it chose a user that is not eligible"
    ordered = np.sort(streams, axis=1)
    if np.any((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] != NOBODY)):
        return "it named one user twice on a subband"
    return ""
