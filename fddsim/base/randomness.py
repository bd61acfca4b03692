"""One independent random stream for each purpose, so that two schemes meet the same draws."""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray


class Purpose(IntEnum):
    """A stream's number is part of every stored result, so numbers are never reused."""

    CHANNEL = 0
    LOSS = 1
    BIT_ERRORS = 2
    BLOCK_ERRORS = 3
    MEASUREMENT = 4
    TRAFFIC = 5
    SECOND_MEASUREMENT = 6
    CONTROL_LOSS = 18
    SRS_NOISE = 40
    ANALOG_NOISE = 41


def seed_for(seed: int, purpose: Purpose, *more: int) -> np.random.SeedSequence:
    """The child of the scenario's `seed` that serves `purpose`."""
    return np.random.SeedSequence(seed, spawn_key=(purpose, *more))


def generator_for(seed: int, purpose: Purpose, *more: int) -> np.random.Generator:
    """The generator that serves `purpose`."""
    return np.random.default_rng(seed_for(seed, purpose, *more))


class KeyedDraws:
    """Draws that depend on the seed, the purpose, the slot and the UE, and on nothing else.

    Philox is a counter-based generator, so each slot and UE has its own stretch of one stream.
    An instance serves one thread at a time.

    >>> draws = KeyedDraws(1, Purpose.MEASUREMENT)
    >>> np.array_equal(draws.noise(7, [2, 3], (4,))[1], draws.noise(7, [3], (4,))[0])
    True
    """

    def __init__(self, seed: int, purpose: Purpose) -> None:
        self._source = np.random.Philox(seed_for(seed, purpose))
        self._start = self._source.state
        self._generator = np.random.Generator(self._source)

    def generator(self, slot: int, ue: int) -> np.random.Generator:
        """The generator of `ue` in `slot`, which is valid until the next call."""
        self._start["state"]["counter"][2:] = slot, ue
        self._source.state = self._start
        return self._generator

    def noise(self, slot: int, ues: list[int], shape: tuple[int, ...]) -> NDArray[np.complex64]:
        """[ue, *shape]: independent complex Gaussian entries of unit power."""
        noise = np.empty((len(ues), *shape), np.complex64)
        parts = noise.view(np.float32)
        for ue, own in zip(ues, parts, strict=True):
            self.generator(slot, ue).standard_normal(dtype=np.float32, out=own)
        parts *= np.float32(np.sqrt(0.5))
        return noise
