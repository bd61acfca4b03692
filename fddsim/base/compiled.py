"""Kernels: the loops that NumPy cannot batch, compiled by numba and run without the GIL.

A kernel that Python calls is compiled on first use and cached on disk. Of several processes that
need it at once, one compiles it and the others load it. A kernel that another kernel calls is
compiled into its caller. NUMBA_DISABLE_JIT=1 runs all kernels as plain Python.

Every user waits for compilation once, about 4 ms for each line of a kernel. To keep that short:

- Allocate in Python, and pass results and work space in. A function that makes, copies or returns
  no array counts no references, so it compiles sooner, and its views such as `a[i]` are free. Each
  type and rank of `np.empty` or `np.zeros` costs 50 to 100 ms, and `np.dot` 500 ms.
- Write loops, not array expressions, slice assignments, `.sum()` or `np.linalg`. numba compiles
  each of those from Python source of its own, for each set of types.
- Pass contiguous arrays, always of one type, and index them by integers. Any other type, layout
  or read-only flag compiles the whole kernel again. So does an `int` in place of a `float`.
- Split freely into small kernels. A callee is compiled once for each set of types.
- Pass a callee the arrays that it needs. A named tuple is passed as 7 or more numbers for each
  array in it.
- Call each large callee from one kernel that Python calls. Its machine code is made anew for each.
- Use `base.lanes` where the inner loops are short. They compile to little code, whereas a loop that
  the compiler vectorises is compiled three times over.
"""

import gc
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import wraps
from pathlib import Path
from traceback import walk_tb
from types import CodeType, FunctionType, ModuleType
from typing import Any, Generic, TypeVar, cast

import numpy as np

from fddsim.base.progress import compilation_notice

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_COMPILER_FILES = ("compiler.py", "lowering.py", "lanes.py")

_LONGEST_WAIT = 60.0
"""Seconds to wait for another process's compilation. None takes so long unless it is suspended."""

_POLL = 0.02
"""Seconds between looks at that process's lock."""

INTERPRETED = False
"""While this is set, kernels run as plain Python. Tests use it, since Python checks indices."""

_LOCK = threading.RLock()
_SOURCES: dict[Callable[..., Any], FunctionType] = {}
"""The Python function behind each kernel."""
_INTRODUCED: set[Callable[..., Any]] = set()
"""The kernels that numba knows how to call from other kernels."""
_DISPATCHERS: list[Any] = []
"""Those of the kernels that Python has called."""


def compiled(function: F) -> F:
    """`function` as machine code that any thread may call, and that runs without the GIL.

    numba is slow to import, so that waits for the first call.
    """
    source = cast(FunctionType, function)
    machine_code: Any = None

    @wraps(function)
    def kernel(*arguments: Any, **keywords: Any) -> Any:
        nonlocal machine_code
        if INTERPRETED:
            with np.errstate(all="ignore"):  # Machine code gives no warnings either.
                return function(*arguments, **keywords)
        if machine_code is None:
            with _LOCK:
                machine_code = machine_code or _dispatcher(source, cached=True)
                _DISPATCHERS.append(machine_code)
        try:
            return machine_code(*arguments, **keywords)
        except Exception as error:
            if not _is_cache_fault(error):
                raise
        with _LOCK:
            with suppress(Exception):
                _dispatcher(source, cached=True).recompile()  # This empties a damaged cache.
            machine_code = _dispatcher(source, cached=False)
        return machine_code(*arguments, **keywords)

    _SOURCES[kernel] = source
    return cast(F, kernel)


def kernels_loaded() -> int:
    """How many kernels this process has compiled or read from the cache, by their types."""
    return sum(len(getattr(one, "signatures", ())) for one in _DISPATCHERS)


class PerThread(Generic[T]):
    """Calls `make` once in each thread: for work space that a kernel reuses from call to call."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make, self._own = make, threading.local()

    def __call__(self) -> T:
        if not hasattr(self._own, "value"):
            self._own.value = self._make()
        return cast(T, self._own.value)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._make,)


def _dispatcher(function: FunctionType, cached: bool) -> Any:
    import numba

    from fddsim.base import compiler

    if numba.config.DISABLE_JIT:
        return function
    _introduce_kernels()
    if cached:
        with suppress(RuntimeError, OSError):  # There is no writable place for the cache.
            dispatcher = compiler.dispatcher(function, cached=True)
            _share_cache(dispatcher, function)
            return dispatcher
    return compiler.dispatcher(function, cached=False)


def _introduce_kernels() -> None:
    from fddsim.base import compiler

    if not _INTRODUCED:
        _announce_compilations()
    for kernel, function in list(_SOURCES.items()):
        if kernel not in _INTRODUCED:
            compiler.let_kernels_call(kernel, function)
            _INTRODUCED.add(kernel)


def _announce_compilations() -> None:
    from numba.core import event

    class Announcer(event.Listener):  # type: ignore[misc]
        """numba compiles one function at a time, and those that it calls meanwhile."""

        def __init__(self) -> None:
            self._notices: list[ExitStack] = []

        def on_start(self, started: Any) -> None:
            self._notices.append(stack := ExitStack())
            if len(self._notices) == 1:
                stack.enter_context(compilation_notice(started.data["dispatcher"].__name__))
                if gc.isenabled():  # Collecting the compiler's objects takes a tenth of its time.
                    gc.disable()
                    stack.callback(gc.enable)

        def on_end(self, ended: Any) -> None:
            if self._notices:
                self._notices.pop().close()

    event.register("numba:compile", Announcer())


def _share_cache(dispatcher: Any, function: FunctionType) -> None:
    """Make the cache follow all that `function` is made of, and let processes take turns at it."""
    # numba watches only a function's own file.
    own = [Path(__file__).with_name(name).stat().st_mtime for name in _COMPILER_FILES]
    digest = zlib.crc32(repr([own, *_ingredients(function, set())]).encode())
    index = dispatcher._cache._cache_file
    index._source_stamp = index._source_stamp, digest
    lock = Path(dispatcher.stats.cache_path) / f"{function.__module__}.{function.__name__}.lock"
    load_or_compile = dispatcher.compile

    def in_turn(signature: Any) -> Any:
        with _holding(lock, function.__name__):
            return load_or_compile(signature)

    dispatcher.compile = in_turn


@contextmanager
def _holding(lock: Path, kernel: str) -> Iterator[None]:
    """Hold the file `lock`, or go on without it where that is impossible or takes too long.

    The system frees the lock of a process that is killed.
    """
    with ExitStack() as held:
        with suppress(ImportError, OSError), ExitStack() as waiting:
            import fcntl

            file = held.enter_context(lock.open("ab"))
            for attempt in range(round(_LONGEST_WAIT / _POLL)):
                with suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    # Closing would not free it if a forked child had the file open too.
                    held.callback(fcntl.flock, file, fcntl.LOCK_UN)
                    break
                if attempt == round(0.5 / _POLL):  # Loading from the cache takes less.
                    waiting.enter_context(compilation_notice(kernel))
                time.sleep(_POLL)
        yield


def _ingredients(function: FunctionType, seen: set[FunctionType]) -> Iterator[object]:
    """The constants and the other kernels that are frozen into a function's machine code."""
    names = list(_names(function.__code__))
    values = [function.__globals__.get(name) for name in names]
    modules = [value for value in values if isinstance(value, ModuleType)]
    values += [vars(module).get(name) for module in modules for name in names]
    for value in values:
        if isinstance(value, FunctionType) and value in _SOURCES and value not in seen:
            seen.add(value)
            yield Path(_SOURCES[value].__code__.co_filename).stat().st_mtime
            yield from _ingredients(_SOURCES[value], seen)
        elif isinstance(value, np.ndarray):
            yield zlib.crc32(value.tobytes())
        elif isinstance(value, int | float | complex | tuple | np.generic):
            yield value


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_cache_fault(error: Exception) -> bool:
    """Whether `error` arose within numba, before the kernel ran, and not over its source."""
    from numba.core.errors import NumbaError

    modules = [frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__)]
    return any(name.startswith("numba.") for name in modules) and not isinstance(error, NumbaError)
