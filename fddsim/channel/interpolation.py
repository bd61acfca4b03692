"""Fills in the slots of a slowly fading channel from a few exact samples.

A channel holds no frequency above its largest Doppler shift. Over a few Doppler cycles it
therefore equals a polynomial, to single precision, and a slot costs one short real product.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebpts2

from fddsim.phy.vectors import Complex, Int, Real

NODES = 24
# Chebyshev interpolation errs by at most 4 (pi cycles / 2)^n / n!, which is 1e-7 here.
_WINDOW_CYCLES = 3.0
_LONGEST_WINDOW = 2**40
_ORDERS = np.arange(NODES)
_PLACES = chebpts2(NODES)
_TO_SERIES = np.linalg.inv(np.cos(np.outer(np.arccos(_PLACES), _ORDERS)))


class Interpolator:
    """Serves slots from fixed windows of time, holding the samples of the latest one."""

    def __init__(self, exact: Callable[[Real], Complex], doppler: float) -> None:
        """`exact` maps rising times, in slots, to the channel [time, user, ...].

        `doppler` bounds the channel's frequencies, in cycles per slot.
        """
        self._exact = exact
        self._static = doppler == 0
        self._width = int(_WINDOW_CYCLES / max(doppler, _WINDOW_CYCLES / _LONGEST_WINDOW))
        self._window = -1
        self._samples: Complex = np.empty(0, np.complex64)

    def fill(self, block: Complex, first_slot: int, users: Int) -> None:
        """Write the slots from `first_slot` on into `block[:, users]`. `block` is contiguous."""
        count = len(block)
        if self._static:
            block[:, users] = self._exact(np.zeros(1))
        elif count == 1 or self._width <= NODES:  # The samples would outnumber the slots.
            for done in range(0, count, NODES):
                slots = np.arange(done, min(done + NODES, count), dtype=float)
                block[done : done + NODES, users] = self._exact(first_slot + slots)
        else:
            rows = block.reshape(*block.shape[:2], math.prod(block.shape[2:])).view(np.float32)
            while len(rows):
                window, offset = divmod(first_slot + count - len(rows), self._width)
                self._fill_window(rows[: self._width - offset], window, offset, users)
                rows = rows[self._width - offset :]

    def _fill_window(self, rows: Real, window: int, offset: int, users: Int) -> None:
        if window != self._window:
            channel = self._exact((window + (_PLACES + 1) / 2) * self._width).swapaxes(0, 1)
            self._samples = np.ascontiguousarray(channel).reshape(len(users), NODES, -1)
            self._window = window
        places = 2 * (offset + np.arange(len(rows))) / self._width - 1
        weights = (np.cos(np.outer(np.arccos(places), _ORDERS)) @ _TO_SERIES).astype(np.float32)
        # User by user, the product lands in the block without a copy.
        for user, samples in zip(users, self._samples.view(np.float32), strict=True):
            np.matmul(weights, samples, out=rows[:, user])
