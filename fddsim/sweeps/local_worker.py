"""The program of a local worker.

Its arguments are a scratch folder and its parent. The scheduler's address is its standard input.
"""

# Much of distributed has no annotations.
# mypy: allow-untyped-calls

import asyncio
import json
import logging
import os
import shutil
import sys
import threading
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import dask
import psutil
from distributed import Security, Worker

from fddsim.sweeps.cluster import CREDENTIALS, LEAN, LOOPBACK

_LOOK_SECONDS = 0.25


def main(scratch: str, parent: str) -> None:
    """Serve the scheduler until it goes, or until the process that started this one ends."""
    threading.Thread(target=_end_with_parent, args=[int(parent), scratch], daemon=True).start()
    # Standard output tells the parent that the worker has joined. A plug-in's prints go elsewhere.
    to_parent = os.dup(1)
    os.dup2(2, 1)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    dask.config.set(LEAN)
    import_module("fddsim.sweeps.remote")  # The parent is starting the scheduler meanwhile.
    if address := sys.stdin.read():
        asyncio.run(_serve(address, scratch, to_parent))
    os._exit(0)  # An ordinary exit would wait for the run in hand.


async def _serve(address: str, scratch: str, to_parent: int) -> None:
    security = None
    if address.startswith("tls://"):
        credentials = json.loads(Path(scratch, CREDENTIALS).read_text())
        security = Security(require_encryption=True, **credentials)
    worker = Worker(
        address,
        nthreads=1,
        host=LOOPBACK,
        memory_limit=0,
        local_directory=scratch,
        security=security,
    )
    await worker
    os.write(to_parent, b"joined")
    os.close(to_parent)
    await worker.finished()


def _end_with_parent(pid: int, scratch: str) -> None:
    """It polls, because on Windows a thread that waits on a pipe can hang the loading of SciPy."""
    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(pid)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_LOOK_SECONDS)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)


if __name__ == "__main__":
    main(*sys.argv[1:])
