"""The Python files that `--plugin` names. Nothing else makes fddsim run a user's file."""

import hashlib
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from functools import cache
from pathlib import Path
from traceback import extract_tb
from types import ModuleType
from typing import NamedTuple

from fddsim.base.errors import InputError, InputWarning
from fddsim.base.limits import LIMITS
from fddsim.base.registry import REGISTRIES, Things, collecting
from fddsim.base.text_files import check_file


class PluginFile(NamedTuple):
    """A file as it was when the command began."""

    name: str
    """Its path as it was typed."""
    path: str
    source: bytes

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.source).hexdigest()


_IN_USE: dict[PluginFile, Things] = {}


@contextmanager
def using_plugin_files(paths: Sequence[Path]) -> Iterator[None]:
    """Run each file, and keep what it registers for the length of the block."""
    files = list({file.path: file for file in map(_read, paths)}.values())
    with ExitStack() as stack, naming_faults(files):
        for file in files:
            if (folder := str(Path(file.path).parent)) not in sys.path:
                sys.path.append(folder)  # For the modules beside it, which hide no library.
                stack.callback(sys.path.remove, folder)
            _IN_USE[file] = things = _run(file)
            stack.callback(_IN_USE.pop, file)
            for (group, name), thing in things.items():
                stack.enter_context(REGISTRIES[group].holding(name, thing, file.name))
            if not things:
                message = f"{file.name} registers nothing. Call fddsim.register_scheme or its kin."
                warnings.warn(message, InputWarning, stacklevel=3)
        yield


def files_behind(group: str, name: str) -> tuple[PluginFile, ...]:
    """The file that registered a thing, after the earlier files, on which it may build."""
    files = list(_IN_USE)
    last = next((n for n, file in enumerate(files) if (group, name) in _IN_USE[file]), -1)
    return tuple(files[: last + 1])


@cache
def things_of(files: tuple[PluginFile, ...]) -> Things:
    """On a sweep's worker: what `files` register. They run once, and claim no name."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        earlier = things_of(files[:-1]) if len(files) > 1 else {}
        return earlier | _run(files[-1], earlier)


def _read(path: Path) -> PluginFile:
    if path.suffix != ".py":
        raise InputError(f"--plugin takes a Python file, and {path} does not end in .py.")
    check_file(path)
    if path.stat().st_size > 16 * LIMITS["bytes of typed text"]:
        raise InputError(f"{path} is too large for a plug-in. Keep its data in another file.")
    return PluginFile(str(path), str(path.resolve()), path.read_bytes())


def _run(file: PluginFile, known: Things | None = None) -> Things:
    module = ModuleType(f"plugin_{file.digest[:16]}")
    module.__file__ = file.path
    sys.modules[module.__name__] = module  # Dataclasses and pickles look for it there.
    try:
        code = compile(file.source, file.path, "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        line = f", line {error.lineno}" if isinstance(error, SyntaxError) and error.lineno else ""
        cause = getattr(error, "msg", error)
        raise InputError(
            f"the plug-in {file.name}{line}, is not Python: {cause}. Mend it."
        ) from None
    # Standard output is for the command's result.
    with collecting(known or {}) as things, redirect_stdout(sys.stderr):
        exec(code, vars(module))
    return things


@contextmanager
def naming_faults(files: Sequence[PluginFile]) -> Iterator[None]:
    """Turn an error that arises in one of `files` into a message that names its line."""
    try:
        yield
    except (Exception, SystemExit) as error:
        names = {file.path: file.name for file in files}
        # SimPy raises a copy of a process's error, and gives the original as its cause.
        stacks = [one.__traceback__ for one in (error, error.__cause__) if one is not None]
        frames = [frame for one in stacks for frame in extract_tb(one) if frame.filename in names]
        if not frames or isinstance(error, MemoryError):
            raise
        place = f"the plug-in {names[frames[-1].filename]}, line {frames[-1].lineno}"
        cause = str(error)
        if not isinstance(error, InputError):
            cause = f"{type(error).__name__}: {' '.join(cause.split()).rstrip('.')}. Mend it."
        raise InputError(f"in {place}: {cause}") from None
