"""What the two ends of a scheme with memory agree on."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex, Real
from fddsim.schemes.codebook import Codebook

STATE = "state"
"""Where an encoder, and a layout, find the state that a report corrects."""

LINK_BITS = "link_bits"
"""Where they find the bits of the payload that fddsim takes to keep the two ends in step."""


class Tracker(Codebook):
    """A codebook whose reports correct a state that both ends keep.

    A subclass sets `layout`, and writes `start`, `correct` and `estimate`. fddsim owns each user's
    states and knows which one a report builds on. It keeps old states for going back after a loss,
    so a method must return a new state and leave the one given as it is. Keep states in integers:
    two machines may round floats differently.

    The encoder is a plain `Encoder`. Its second argument holds each user's state under "state".

    >>> from fddsim import Field, Layout
    >>> from fddsim.phy.panel import Panel
    >>> class Counter(Tracker):
    ...     layout = Layout([Field("turn", 1)])
    ...     def start(self):
    ...         return 0
    ...     def correct(self, state, report):
    ...         return (state + 2 * report["turn"] - 1) % 16
    ...     def estimate(self, state, ahead):
    ...         return np.exp(2j * np.pi * state / 16 * np.arange(2))
    >>> Counter(Panel(1, 1), 1).correct(15, {"turn": 1})
    0
    """

    @abstractmethod
    def start(self) -> Any:
        """The state before a chain's first report."""

    def advance(self, state: Any, periods: int) -> Any:
        """`state` moved on by so many report periods, 1 or more. By default it stands still."""
        return state

    @abstractmethod
    def correct(self, state: Any, report: Values) -> Any:
        """`state` once `report` is applied. Any report that parses must give a bounded state."""

    @abstractmethod
    def estimate(self, state: Any, ahead: Real) -> Complex:
        """The channel directions [moment, subband, antenna], `ahead` [moment] periods later.

        An estimate that does not move may be [subband, antenna]. With `layers`, that axis goes
        before the subband.
        """

    def decode(self, reports: Sequence[Values]) -> Complex:
        """The estimates at the moment of the reports, each from its own state or from the start."""
        estimates = np.empty((len(reports), 1, *self.estimate_shape), complex)
        for estimate, report in zip(estimates, reports, strict=True):
            state = report[STATE] if STATE in report else self.start()
            estimate[:] = self.estimate(self.correct(state, report), np.zeros(1))
        return estimates[:, 0]
