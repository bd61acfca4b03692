"""Sharing the work of one run among cores, with the same result for any number of them."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

# A pool's own threads see the default, so they do not share their work again.
_POOL: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Cores:
    """So many threads, the caller's included, for `share` to use within `in_use`."""

    def __init__(self, cores: int) -> None:
        # The pool's threads start on first use, and end when it is collected.
        self._spare = (ThreadPoolExecutor(cores - 1, "fddsim"), cores - 1) if cores > 1 else None

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Outside this block, `share` uses one thread."""
        token = _POOL.set(self._spare)
        try:
            yield
        finally:
            _POOL.reset(token)


def using_cores(cores: int) -> AbstractContextManager[None]:
    """Let `share` use so many threads within the block."""
    return Cores(cores).in_use()


def share(work: Callable[[T], R], pieces: Sequence[T]) -> list[R]:
    """The result of `work` on each piece, which the caller and spare cores take in turn.

    Pieces must not depend on each other or on the number of cores. Only kernels and large NumPy
    calls run side by side. If pieces fail, the first one's error is raised, as on one core.

    >>> with using_cores(2):
    ...     share(abs, [-1, 2, -3])
    [1, 2, 3]
    """
    spare = _POOL.get()
    if spare is None or len(pieces) < 2:
        return list(map(work, pieces))
    waiting = deque(enumerate(pieces))
    done: dict[int, R] = {}
    failed: dict[int, BaseException] = {}

    def drain() -> None:
        while not failed:
            try:
                index, piece = waiting.popleft()
            except IndexError:
                return
            try:
                done[index] = work(piece)
            except BaseException as error:
                failed[index] = error

    pool, threads = spare
    others = [pool.submit(drain) for _ in range(min(threads, len(pieces) - 1))]
    drain()
    for other in others:
        if not other.cancel():
            other.result()
    if failed:
        raise failed[min(failed)]
    return [done[index] for index in range(len(done))]


def split_evenly(count: int, most: int) -> list[slice]:
    """`count` items as pieces of at most `most`. Several pieces come in an even number.

    >>> split_evenly(5, 8), len(split_evenly(50, 20))
    ([slice(0, 5, None)], 4)
    """
    if count <= most:
        return [slice(0, count)]
    pieces = 2 * -(-count // (2 * most))
    return [slice(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]
