"""One independent random stream for each purpose, so that two schemes meet the same draws."""

from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fddsim.base.compiled import compiled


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
    CSI_RS = 30
    CSI_IM = 31
    DMRS = 32
    UPLINK_SINR = 33
    UCI_ERRORS = 34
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


class DrawPool:
    """A stock of `draws` [count, ...], of which each UE reads a random stretch in each slot.

    Pilots need millions of draws in a slot, and reading them is ten times as fast as making them.
    Any thread may use it.
    """

    def __init__(self, draws: NDArray[Any], seed: int, purpose: Purpose) -> None:
        self.draws = draws
        self._key = seed_for(seed, purpose, 0).generate_state(1, np.uint64)[0]

    def starts(self, slot: int, ues: NDArray[np.int64], length: int) -> NDArray[np.int64]:
        """[ue]: where each one's stretch of `length` begins, by the hash SplitMix64."""
        starts = np.empty(len(ues), np.int64)
        _split_mix(self._key, ues + (slot << 24), len(self.draws) - length + 1, starts)
        return starts

    def read(self, slot: int, ues: NDArray[np.int64], length: int) -> NDArray[Any]:
        """[ue, length, ...]: a copy of each one's stretch."""
        starts = self.starts(slot, ues, length).tolist()
        return np.array([self.draws[start : start + length] for start in starts])


@compiled
def _split_mix(
    key: np.uint64, numbers: NDArray[np.int64], count: int, out: NDArray[np.int64]
) -> None:
    """Hash each of `numbers` to one of `count` values."""
    for i in range(len(numbers)):
        mixed = key + np.uint64(numbers[i]) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        out[i] = np.int64(mixed >> np.uint64(32)) % count


def complex_normal(rng: np.random.Generator, *shape: int) -> NDArray[np.complex64]:
    """Independent complex Gaussian entries of unit power."""
    parts = rng.standard_normal((*shape, 2), np.float32) * np.float32(np.sqrt(0.5))
    return parts.view(np.complex64)[..., 0]
