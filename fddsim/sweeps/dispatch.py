"""Keeping a cluster's workers busy, and collecting what they finish."""

# Much of distributed has no annotations.
# mypy: allow-untyped-calls

import time
import warnings
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from importlib import import_module
from operator import methodcaller
from typing import Any

from dask.base import annotate
from distributed import Client, KilledWorker
from distributed.comm.core import CommClosedError
from toolz import compose

from fddsim.base.errors import InputError, InputWarning
from fddsim.sweeps.admission import Admission
from fddsim.sweeps.plan import Plan, Run
from fddsim.sweeps.plugins import plugins_of
from fddsim.version import __version__

_RUNS_PER_THREAD = 8
"""Submitted at once: enough to hide the round trips, and few enough for any size of study."""
_QUEUED_SECONDS = 0.5
"""The most work that waits at a local worker, so that none has much left when another is idle."""
_LOOK_SECONDS = 1.0
_FIRST_LOOK_SECONDS = 0.05
"""While local workers are joining."""
_PATIENCE_SECONDS = 10.0
_KILLED = "the run's worker died each time that it was tried. It may be out of memory."


def dispatch(
    client: Client,
    plan: Plan,
    waiting: deque[Run],
    watch_local: Callable[[], None] | None,
    local_workers: int = 0,
) -> Generator[tuple[Run, dict[str, Any]], None, None]:
    """Each of the `waiting` runs as it ends, with its outcome as `remote.perform` gives it.

    The caller may add to `waiting` whenever it is handed a run.
    `watch_local` is given for the sweep's own `local_workers`, which have its code and its files.
    It is called now and then, and raises if they cannot start.
    """
    installed = {name: one.release for name, one in plan.plugins.items() if one.pickled is None}
    admission = None if watch_local else Admission(client, plan.files.values(), installed)
    executor = client.get_executor(pure=False)
    threads = _Threads(client, watch_local, local_workers)
    suspects, refused = deque[Run](), set[str]()
    running: dict[Future[Any], Run] = {}

    def submit(run: Run) -> None:
        task = _task(plan, run, admission.token if admission else None)
        with annotate(priority=int(run.trial)):  # Other runs wait for a trial's outcome.
            running[executor.submit(task, "fddsim.sweeps.remote")] = run

    try:
        unadmitted, alone = True, False
        # Someone else's cluster may grow with its backlog, and is further away.
        depth = 1 if watch_local else _RUNS_PER_THREAD
        while waiting or running or suspects:
            room = depth * max(threads.count(), 1) - len(running)
            if admission and unadmitted:
                admission.admit_newcomers()
            unadmitted = False
            for _ in range(min(room, len(waiting))):
                alone = False
                submit(waiting.popleft())
            if not running:
                # Dask fails every run that a dead worker held. Retried singly, only one fails.
                alone = True
                submit(suspects.popleft())
            for future in wait(running, threads.look_seconds, FIRST_COMPLETED).done:
                run, outcome = running.pop(future), _outcome(future)
                if outcome.get("error") == _KILLED and not alone:
                    suspects.append(run)
                elif admission and future.exception() and not alone and run.key not in refused:
                    # `perform` raises nothing, so the worker may lack it. Admission says so.
                    refused.add(run.key)
                    waiting.appendleft(run)
                    unadmitted = True
                elif "summary" in outcome or "error" in outcome:
                    for path in run.combination.scenario.input_files() if watch_local else ():
                        plan.files[path].check_unchanged()
                    if watch_local and "seconds" in outcome:
                        fitting = int(_QUEUED_SECONDS / max(outcome["seconds"], 1e-3))
                        depth = min(1 + fitting, 2 * depth, _RUNS_PER_THREAD)
                    yield run, outcome
                elif admission:
                    waiting.appendleft(run)
                    unadmitted = True
                else:
                    raise InputError("fddsim was replaced during the sweep. Run the sweep again.")
    except Exception as error:
        # How a lost connection shows depends on the call that meets it.
        if client.status != "running" or isinstance(error, CommClosedError):
            raise _lost() from None
        raise
    finally:
        if client.status == "running":
            executor.shutdown(wait=False)
        if admission:
            admission.close()


def _task(plan: Plan, run: Run, token: str | None) -> Any:
    """A call of `perform` in the module of a given name.

    It holds no bytecode, which would crash another version of Python, and a scheduler can unpack
    it without fddsim.
    """
    scenario = run.combination.scenario
    paths = {plan.files[path].digest: str(path) for path in scenario.input_files()}
    plugins = {name: code for name in plugins_of(scenario) if (code := plan.plugins[name].pickled)}
    keys = run.combination.portable | {"seed": run.seed}
    return compose(methodcaller("perform", __version__, token, keys, paths, plugins), import_module)


class _Threads:
    """The cluster's threads, counted afresh at most once in `look_seconds`."""

    def __init__(
        self, client: Client, watch_local: Callable[[], None] | None, awaited: int
    ) -> None:
        self._awaited = awaited
        self._client = client
        self._watch_local = watch_local
        self._count = 0
        self._counted = -float("inf")
        self._warn_at = time.monotonic() + _PATIENCE_SECONDS

    @property
    def look_seconds(self) -> float:
        return _FIRST_LOOK_SECONDS if self._count < self._awaited else _LOOK_SECONDS

    def count(self) -> int:
        now = time.monotonic()
        if now < self._counted + self.look_seconds:
            return self._count
        if self._client.status != "running":
            raise _lost()
        try:
            self._count, self._counted = sum(self._client.nthreads().values()), now
        except OSError:
            raise _lost() from None
        if self._watch_local:
            self._watch_local()
        elif self._count:
            self._warn_at = now + _PATIENCE_SECONDS
        elif now > self._warn_at:
            message = "the scheduler has no workers. The sweep waits until one joins."
            warnings.warn(message, InputWarning, stacklevel=2)
            self._warn_at = float("inf")
        return self._count


def _outcome(future: Future[Any]) -> dict[str, Any]:
    if future.cancelled():
        raise _lost()
    error = future.exception()
    if error is None:
        outcome: dict[str, Any] = future.result()
        return outcome
    return {"error": _KILLED if isinstance(error, KilledWorker) else repr(error)}


def _lost() -> InputError:
    return InputError(
        "the Dask scheduler has gone, or has cancelled the sweep's runs. "
        "Start it again and repeat the sweep; it keeps the finished runs."
    )
