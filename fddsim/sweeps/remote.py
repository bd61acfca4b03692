"""What runs on a worker. Arguments and results are plain data.

A worker of someone else's cluster keeps a sweep's input files in a folder of its own scratch
space, named by the sweep's `token`. The folder also marks that the worker was checked.
"""

import json
import shutil
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

from distributed import Worker, get_worker

from fddsim.base.errors import InputError, InputWarning
from fddsim.base.progress import silent
from fddsim.base.settings import validate
from fddsim.sim.running import run
from fddsim.sim.scenario import Scenario
from fddsim.sweeps.plugins import borrowing, installed_release
from fddsim.version import __version__

_ADMITTED = "admitted"

# A worker keeps the code that it first imported, whatever is installed later.
_loaded_release = cache(installed_release)


def perform(
    version: str,
    token: str | None,
    keys: dict[str, Any],
    paths: dict[str, str],
    plugins: dict[str, bytes],
) -> dict[str, Any]:
    """Run a scenario whose files are named by digest. `paths` has the user's path of each.

    `plugins` holds what the sweep's script has registered. The result holds a `summary` with its
    `seconds` and `warnings`, or an `error`, or nothing if the worker has not been admitted yet.
    Without a `token`, the worker is the sweep's own, and reads the user's own files.
    """
    if version != __version__:
        return {}
    places = paths
    if token is not None:
        folder = _folder(get_worker(), token)
        if not (folder / _ADMITTED).exists():
            return {}
        places = {digest: str(folder / digest) for digest in paths}

    def as_at_home(message: str) -> str:
        for digest, place in places.items():
            message = message.replace(place, paths[digest])
        return message

    began = time.perf_counter()
    try:
        scenario = validate(Scenario, keys).with_files_moved(lambda name: Path(places[str(name)]))
        with borrowing(plugins), _collected_warnings() as said:
            summary = asdict(run(scenario, cores=1, progress=silent))
        json.dumps(summary, allow_nan=False)  # As in `fddsim run`, a NaN is a failure.
    except (Exception, SystemExit) as error:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return {"error": as_at_home(cause)}
    return {
        "summary": summary,
        "seconds": time.perf_counter() - began,
        "warnings": list(map(as_at_home, said)),
    }


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """The texts of the block's warnings. Python's filters are global, so it needs the process."""
    said: list[str] = []
    worker = get_worker()
    if worker.state.nthreads > 1 or worker.thread_id != threading.main_thread().ident:
        yield said
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        yield said
    said += dict.fromkeys(str(one.message) for one in caught if one.category is InputWarning)


def describe(worker: Worker, token: str, plugins: list[str]) -> dict[str, Any]:
    """Whether the worker was admitted, and its release of each plug-in."""
    return {
        "admitted": (_folder(worker, token) / _ADMITTED).exists(),
        "plugins": {plugin: _loaded_release(plugin) for plugin in plugins},
    }


def receive(worker: Worker, token: str, name: str, offset: int, chunk: bytes) -> dict[str, Any]:
    """Write a part of an input file. The result holds an `error` if that failed."""
    path = _folder(worker, token) / name
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("r+b" if offset else "wb") as file:
            file.seek(offset)
            file.write(chunk)
    except OSError as error:
        return {"error": str(error)}
    return {}


def admit(worker: Worker, token: str) -> dict[str, Any]:
    """Let the worker take runs. The result is that of `receive`."""
    return receive(worker, token, _ADMITTED, 0, b"")


def discard(worker: Worker, token: str) -> dict[str, Any]:
    """Remove what the sweep left on the worker."""
    shutil.rmtree(_folder(worker, token), ignore_errors=True)
    return {}


def _folder(worker: Worker, token: str) -> Path:
    return Path(worker.local_directory) / f"fddsim-{token}"
