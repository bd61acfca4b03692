"""Admitting the workers of someone else's cluster: the same code, and a copy of each input file."""

# Much of distributed has no annotations.
# mypy: allow-untyped-calls

import sys
import uuid
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

from distributed import Client

from fddsim.base.errors import InputError
from fddsim.sweeps.inputs import InputFile
from fddsim.version import __version__

_CHUNK_BYTES = 16 << 20
_RESUME = "Then run the sweep again; it keeps the finished runs."


def _on_worker(name: str) -> Callable[..., dict[str, Any]]:
    """The function `name` of `remote`. A worker of another version gives its `version` instead."""
    expected = __version__

    # A nested function travels whole, so it also runs where fddsim is absent or different. It
    # travels as bytecode, so only a worker of this version of Python may be sent it.
    def fddsim_run(*arguments: Any, dask_worker: Any) -> dict[str, Any]:
        from importlib import import_module

        try:
            version = import_module("fddsim").__version__
        except (ImportError, AttributeError):
            version = None
        if version != expected:
            return {"version": version}
        function = getattr(import_module("fddsim.sweeps.remote"), name)
        result: dict[str, Any] = function(dask_worker, *arguments)
        return result

    return fddsim_run


class Admission:
    """Checks a remote cluster's workers as they join, and sends them the sweep's input files."""

    def __init__(
        self, client: Client, files: Collection[InputFile], plugins: Mapping[str, str]
    ) -> None:
        self.token = uuid.uuid4().hex
        self._client = client
        self._files = {file.digest: file for file in files}
        self._plugins = plugins
        self._same_python: list[str] = []

    def admit_newcomers(self) -> None:
        """Check each worker that is new, and send it the input files."""
        self._check_python()
        described = self._call("describe", self._same_python, list(self._plugins))
        for address, worker in described.items():
            self._check(address, worker)
        new = [address for address, worker in described.items() if not worker["admitted"]]
        for file in self._files.values():
            new = new and self._send(file, new)
        if new:
            self._call("admit", new)

    def close(self) -> None:
        """Remove the copies. A worker that cannot be reached drops its own when it stops."""
        if self._client.status == "running":
            with suppress(OSError, InputError):
                self._call("discard", self._same_python)

    def _check_python(self) -> None:
        """Ask through Dask's own message, which carries no code."""
        ours = "{}.{}".format(*sys.version_info)
        workers: Any = self._client.get_versions()["workers"]  # type: ignore[index]
        found = {
            address: ".".join(versions["host"]["python"].split(".")[:2])
            for address, versions in workers.items()
        }
        self._same_python = [address for address, python in found.items() if python == ours]
        for address, python in found.items():
            if python != ours:
                raise InputError(
                    f"the worker {address} runs Python {python}, and this sweep runs {ours}. "
                    f"Start the worker with Python {ours}, or stop it. {_RESUME}"
                )

    def _send(self, file: InputFile, workers: list[str]) -> list[str]:
        """Send a file in parts, and return the workers that got them all."""
        file.check_unchanged()
        for name, path in file.copies.items():
            with path.open("rb") as stream:
                while workers and (chunk := stream.read(_CHUNK_BYTES)):
                    offset = stream.tell() - len(chunk)
                    workers = list(self._call("receive", workers, name, offset, chunk))
        file.check_unchanged()
        return workers

    def _call(self, name: str, workers: list[str], *arguments: Any) -> dict[str, Any]:
        """The answers by address, without the workers that have gone meanwhile."""
        workers = [address for address in self._client.nthreads() if address in workers]
        if not workers:
            return {}
        answers = self._client.run(
            _on_worker(name), self.token, *arguments, workers=workers, on_error="return"
        )
        reached = {
            key: answer for key, answer in answers.items() if not isinstance(answer, OSError)
        }
        for address, answer in reached.items():
            if fault := repr(answer) if isinstance(answer, Exception) else answer.get("error"):
                raise InputError(
                    f"the worker {address} cannot be set up: {fault}. Check its installation "
                    f"and its scratch space, or stop it. {_RESUME}"
                )
        return reached

    def _check(self, address: str, worker: Mapping[str, Any]) -> None:
        if "version" in worker:
            found = f"fddsim {worker['version']}" if worker["version"] else "no fddsim"
            raise InputError(
                f"the worker {address} has {found}, and this sweep needs fddsim {__version__}. "
                f"Install that version there, or stop the worker. {_RESUME}"
            )
        for plugin, release in self._plugins.items():
            if (found := worker["plugins"][plugin]) != release:
                raise InputError(
                    f"the worker {address} has {found or 'nothing'} for the plug-in "
                    f"'{plugin.partition('/')[2]}', and this sweep needs {release}. "
                    f"Install that there, and restart the worker. {_RESUME}"
                )
