"""Where a sweep runs: on a cluster of its own on loopback, or on one at an address.

Dask's own worker processes import the caller's script again, and leak settings into the caller's
environment. So only the scheduler is Dask's LocalCluster, and the workers are plain subprocesses.
They start before Dask is imported here, and do their own imports meanwhile.
"""

# Much of distributed has no annotations.
# mypy: allow-untyped-calls

import json
import logging
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from fddsim.base.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, Security

LEAN = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.scheduler.active-memory-manager.start": False,
}
"""Dask's settings for the local cluster: no web pages, and no monitors to take processor time."""

LOOPBACK = "127.0.0.1"
CREDENTIALS = "tls.json"
_CONNECT_SECONDS = 15
_FAILED_STARTS = 3
_ONE_THREAD = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


@contextmanager
def joined_cluster(address: str) -> Iterator["Client"]:
    """A client of the scheduler at `address`."""
    from distributed import Client

    with _quiet():
        try:
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"cannot reach a Dask scheduler at '{address}': {_cause(error)}. "
                "Give the address that `dask scheduler` prints, such as tcp://HOST:8786, or "
                "tls://HOST:8786 if Dask's configuration requires encryption."
            ) from None
        with client:
            yield client


@contextmanager
def local_cluster(workers: int) -> Iterator[tuple["Client", Callable[[], None]]]:
    """A client of `workers` new processes, and a check that raises if they cannot start."""
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="fddsim-", ignore_cleanup_errors=True)
        )
        keepers = [_Keeper(Path(scratch)) for _ in range(workers)]
        for keeper in keepers:
            stack.callback(keeper.stop)
            keeper.start()
        import dask
        from distributed import Client, LocalCluster

        try:
            security = _own_security(Path(scratch))
            with dask.config.set(LEAN):
                cluster = LocalCluster(
                    n_workers=0,
                    host=LOOPBACK,
                    protocol="tls://" if security else "tcp://",
                    security=security,
                    dashboard_address=f"{LOOPBACK}:0",
                    silence_logs=logging.CRITICAL,
                    scheduler_kwargs={"dashboard": False, "allowed_failures": 1},
                )
            stack.enter_context(cluster)
            client = stack.enter_context(Client(cluster, set_as_default=False))
        except Exception as error:  # Dask's settings can make it fail in any way.
            raise InputError(
                f"Dask cannot start a local cluster: {_cause(error)}. Check its configuration, in "
                "~/.config/dask and in the variables DASK_*, or use a cluster with --scheduler."
            ) from None
        for keeper in keepers:
            stack.callback(keeper.stop)  # Before the scheduler closes, which would wait for them.
            keeper.send_to(cluster.scheduler_address)

        def watch() -> None:
            if not any(keeper.is_alive() for keeper in keepers):
                raise InputError(
                    "the workers stop as soon as they start. See their messages above, "
                    "or try fewer with --workers."
                )

        yield client, watch


def _own_security(scratch: Path) -> "Security | None":
    """If Dask's configuration requires encryption: TLS with a certificate for this sweep alone.

    The workers read it from `scratch`, which only this user can open.
    """
    import dask
    from distributed import Security

    if not dask.config.get("distributed.comm.require-encryption", None):
        return None
    try:
        security: Security = Security.temporary()
    except ImportError:
        raise InputError(
            "its configuration requires encryption, which needs `pip install cryptography`"
        ) from None
    names = "tls_ca_file", "tls_worker_key", "tls_worker_cert"
    (scratch / CREDENTIALS).write_text(json.dumps({n: getattr(security, n) for n in names}))
    return security


def _cause(error: Exception) -> str:
    return " ".join(str(error).split()).rstrip(".")[:300] or type(error).__name__


class _Keeper(threading.Thread):
    """Keeps one worker process alive, starting another whenever it dies."""

    def __init__(self, scratch: Path) -> None:
        super().__init__(daemon=True)
        self._address, self._scratch = "", scratch
        self._has_address = threading.Event()
        self._guard = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None
        self._wanted = True

    def run(self) -> None:
        failed_starts = 0
        while failed_starts < _FAILED_STARTS:
            with self._guard:
                if not self._wanted:
                    return
                self._process = process = self._spawn()
            with process:
                assert process.stdin is not None
                assert process.stdout is not None
                self._has_address.wait()
                with suppress(OSError), process.stdin:  # The worker may have ended by now.
                    process.stdin.write(self._address.encode())
                joined = process.stdout.read()  # The worker writes here once it has joined.
                process.wait()
            failed_starts = 0 if joined else failed_starts + 1

    def send_to(self, address: str) -> None:
        """Tell this worker and each later one where the scheduler is."""
        self._address = address
        self._has_address.set()

    def stop(self) -> None:
        with self._guard:
            self._wanted = False
            process = self._process
        if process is not None:
            process.kill()
            process.wait()
        self._has_address.set()

    def _spawn(self) -> subprocess.Popen[bytes]:
        module = "fddsim.sweeps.local_worker"
        settings = dict.fromkeys(_ONE_THREAD, "1")
        settings["PYTHONPATH"] = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        return subprocess.Popen(
            [sys.executable, "-P", "-m", module, str(self._scratch), str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | settings,
            start_new_session=True,  # Ctrl-C then reaches the sweep alone, which stops its workers.
        )


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Dask's log. The sweep retries those faults, or reports them itself."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
