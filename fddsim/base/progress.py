"""How long work tells its caller how far it is, and the bar that shows it."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias

Progress: TypeAlias = Callable[[int, int], None]
"""Called with the steps done so far and the steps in all."""

_QUIET_SECONDS = 1.0
_NOTEBOOK_SECONDS = 0.25
_BARS: list["_Bar"] = []
"""Those that are open. A terminal can show only one live display."""
_ANNOUNCING: list[bool] = []


def silent(done: int, total: int) -> None:
    """The progress callback of a caller that shows none."""


@contextmanager
def progress_bar(label: str, instead: Progress | None = None) -> Iterator[Progress]:
    """A callback that draws a bar in a terminal or a notebook, once the work has proved long.

    Work in other threads and processes, and within another bar's, would garble the display, and
    gets none. A callback of the caller's own is used `instead`.
    """
    if instead is not None or _BARS or not _is_in_front():
        yield instead or silent
        return
    with _shown(label) as bar:
        yield bar.advance


@contextmanager
def showing_compilation() -> Iterator[None]:
    """Within the block, announce each compilation even while no bar is open."""
    _ANNOUNCING.append(True)
    try:
        yield
    finally:
        _ANNOUNCING.pop()


@contextmanager
def compilation_notice(kernel: str) -> Iterator[None]:
    """The block in which `kernel` is compiled, in whichever thread. An open bar says so."""
    text = f"Compiling {kernel.strip('_')} (first use only)"
    with ExitStack() as stack:
        if _ANNOUNCING and not _BARS and _is_terminal():
            stack.enter_context(_shown(text))
        for bar in _BARS[-1:]:
            stack.callback(bar.describe, bar.label)
            bar.describe(text)
        yield


class _Bar:
    """rich's bar. In a notebook it is redrawn as an output of the cell, which needs no widgets."""

    def __init__(self, label: str) -> None:
        from rich import progress
        from rich.console import Console

        self.label, self._in_notebook = label, _is_notebook()
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn("{task.completed:,.0f}/{task.total:,.0f}"),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task(label, total=None)
        self._due = time.monotonic() + _QUIET_SECONDS
        self._output: Any = None

    def advance(self, done: int, total: int) -> None:
        self._bar.update(self._task, completed=done, total=total)
        if time.monotonic() > self._due:
            self._draw()

    def describe(self, text: str) -> None:
        self._bar.update(self._task, description=text)
        self._draw()

    def close(self) -> None:
        if self._output is not None:
            self._output.update({"text/plain": ""}, raw=True)
        elif self._bar.live.is_started:
            self._bar.stop()

    def _draw(self) -> None:
        if not self._in_notebook:
            self._bar.start()  # From here on it redraws itself.
            return
        self._due = time.monotonic() + _NOTEBOOK_SECONDS
        picture = self._bar.make_tasks_table(self._bar.tasks)
        if self._output is None:
            self._output = sys.modules["IPython.display"].display(picture, display_id=True)
        else:
            self._output.update(picture)


@contextmanager
def _shown(label: str) -> Iterator[_Bar]:
    _BARS.append(bar := _Bar(label))
    try:
        yield bar
    finally:
        _BARS.remove(bar)
        bar.close()


def _is_in_front() -> bool:
    processes = sys.modules.get("multiprocessing")
    is_main = not (processes and processes.parent_process())
    is_main &= threading.current_thread() is threading.main_thread()
    return is_main and (_is_terminal() or _is_notebook())


def _is_terminal() -> bool:
    return bool(getattr(sys.stderr, "isatty", bool)())  # A program with a window has no stderr.


def _is_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    return hasattr(shell, "kernel")
