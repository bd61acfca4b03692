"""Stopping a command on Ctrl-C or SIGTERM, so that it unwinds and removes its drafts.

A signal handler's exception is raised wherever the main thread happens to be. Python ignores it
in a `__del__` method or a ctypes callback, and numba's compiler runs many of both. So after the
first signal the exception is raised again at short intervals, until it is seen to propagate.
"""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any

_RETRY_SECONDS = 0.1


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Within the block, Ctrl-C raises KeyboardInterrupt and SIGTERM raises SystemExit(143)."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    stopper = _Stopper()
    with ExitStack() as stack:
        numbers = [signal.SIGTERM]
        # A shell starts a background job with Ctrl-C ignored, and it must stay so.
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            numbers.append(signal.SIGINT)
        for number in numbers:
            stack.callback(signal.signal, number, signal.signal(number, stopper.handle))
        stack.callback(setattr, sys, "unraisablehook", sys.unraisablehook)
        sys.unraisablehook = stopper.report_unraisable
        stack.callback(stopper.close)
        try:
            yield
        except Exception:
            if stopper.number is None:
                raise
            # A library that was interrupted halfway may fail with an error of its own.
            raise SystemExit(128 + stopper.number) from None


class _Stopper:
    """The signal handler, and the thread that repeats a signal whose exception was ignored."""

    def __init__(self) -> None:
        self.number: int | None = None
        """The first signal that arrived."""
        self._is_repeat = False
        self._closed = threading.Event()
        self._other_hook = sys.unraisablehook
        self._thread = threading.Thread(target=self._repeat, daemon=True)
        self._thread.start()

    def handle(self, number: int, frame: FrameType | None) -> None:
        is_repeat, self._is_repeat = self._is_repeat, False
        if is_repeat and (self._closed.is_set() or _is_unwinding()):
            return
        self.number = self.number or number
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    def report_unraisable(self, unraisable: Any) -> None:
        """Print what Python ignores, as usual, unless the command is being stopped."""
        if self.number is None:
            self._other_hook(unraisable)

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def _repeat(self) -> None:
        while not self._closed.wait(_RETRY_SECONDS):
            if self.number is not None:
                self._is_repeat = True
                _thread.interrupt_main(signal.Signals(self.number))


def _is_unwinding() -> bool:
    """Whether the interrupted code is cleaning up after a KeyboardInterrupt or a SystemExit."""
    error = sys.exception()
    while error is not None and not isinstance(error, KeyboardInterrupt | SystemExit):
        error = error.__context__
    return error is not None
