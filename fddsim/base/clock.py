"""Simulated time for SimPy: slots with a fixed order of phases, and mailboxes with a delay."""

from collections.abc import Generator
from enum import IntEnum
from typing import Any, Generic, TypeAlias, TypeVar

import simpy

T = TypeVar("T")
Process: TypeAlias = Generator[simpy.Event, Any, None]


class Phase(IntEnum):
    """The order of events within a slot."""

    MEASURE = 0
    """UEs wake for the reports that they were granted."""
    REPORT = 1
    """Those reports are made and sent."""
    DELIVER = 2
    """Reports, acknowledgements and traffic reach the base stations."""
    SCHEDULE = 3


_PHASES = len(Phase)


class Clock(simpy.Environment):
    """A SimPy environment whose time counts phases."""

    def __init__(self) -> None:
        super().__init__()
        self._coming: dict[int, simpy.Event] = {}

    def at(self, slot: int, phase: Phase) -> simpy.Event:
        """The event of `phase` in `slot`. All who wait for it share it, and go on in their turn."""
        time = slot * _PHASES + phase
        if (event := self._coming.get(time)) is None:
            self._coming[time] = event = self.timeout(time - self.now, time)
            event.callbacks.append(self._forget)
        return event

    def run_until(self, slot: int, phase: Phase) -> None:
        """Run every process up to the start of `phase` in `slot`."""
        end = slot * _PHASES + phase
        while self.peek() < end:
            self.step()

    def _forget(self, event: simpy.Event) -> None:
        del self._coming[event.value]  # type: ignore[arg-type]


class Mailbox(simpy.Store, Generic[T]):
    """A store without a limit. No sender waits for it, so sending needs no event of its own."""

    def __init__(self, clock: Clock) -> None:
        super().__init__(clock)
        self._clock = clock

    def deliver(self, item: T) -> None:
        """Have `item` arrive now."""
        if self.get_queue:
            self.get_queue.pop(0).succeed(item)
        else:
            self.items.append(item)

    def send(self, item: T, arrival: int) -> None:
        """Have `item` arrive in the DELIVER phase of the slot `arrival`."""
        self._clock.at(arrival, Phase.DELIVER).callbacks.append(lambda _: self.deliver(item))

    def take_all(self) -> list[T]:
        """All that has arrived, without waiting."""
        items, self.items = self.items, []
        return items
