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

    def at(self, slot: int, phase: Phase, value: object = None) -> simpy.Event:
        """An event in `phase` of `slot`. Events of one phase keep the order they were made in."""
        return self.timeout(slot * _PHASES + phase - self.now, value)

    def run_until(self, slot: int, phase: Phase) -> None:
        """Run every process up to the start of `phase` in `slot`."""
        end = slot * _PHASES + phase
        while self.peek() < end:
            self.step()


class Mailbox(simpy.Store, Generic[T]):
    """A store that each item reaches in the DELIVER phase of a stated slot."""

    def __init__(self, clock: Clock) -> None:
        super().__init__(clock)
        self._clock = clock

    def send(self, item: T, arrival: int) -> None:
        """Have `item` arrive in the slot `arrival`."""
        self._clock.at(arrival, Phase.DELIVER, item).callbacks.append(self._arrive)

    def _arrive(self, event: simpy.Event) -> None:
        self.put(event.value)
