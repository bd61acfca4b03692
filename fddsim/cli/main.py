"""The `fddsim` command: finds the subcommand, and turns a user's mistake into one message."""

import atexit
import errno
import gc
import inspect
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from fddsim.base.errors import InputError, InputWarning
from fddsim.base.plugin_files import using_plugin_files
from fddsim.base.progress import showing_compilation
from fddsim.base.signals import stopping_on_signals
from fddsim.base.text_files import user_path
from fddsim.cli import options
from fddsim.cli.console import remark
from fddsim.version import __version__

COMMANDS = (
    "run",
    "evaluate",
    "audit",
    "encode",
    "decode",
    "channels",
    "inspect",
    "train",
    "reproduce",
    "calibrate",
    "sweep",
    "report",
    "schemes",
)
"""Each is the function `command` in the module of its name, which imports heavy things late."""

_MORE_VALUES = {
    "--scheme": r"[A-Za-z][\w-]*(:.*)?",
    "--snr": r"[-+]?[0-9]+(\.[0-9]*)?",
    "--predictor": r"[a-z][\w-]*",
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. Exits 2 on a user's mistake, with one message and no traceback."""
    if arguments is None:
        arguments = sys.argv[1:]
        atexit.register(gc.freeze)  # Collecting the libraries' objects at exit takes 0.3 s.
    arguments = _command_first([_with_home(word) for word in arguments])
    _set_library_defaults()
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_root)
    for name in [word for word in arguments[:1] if word in COMMANDS] or COMMANDS:
        command = import_module(f"fddsim.cli.{name}").command
        app.command(name, short_help=command.__doc__.partition("\n")[0])(_with_plugins(command))
    try:
        with warnings.catch_warnings(), stopping_on_signals(), showing_compilation():
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = _show_warning
            try:
                app(_repeat_flags(arguments) or ["--help"], prog_name="fddsim")
            finally:
                _flush_output()
    except InputError as error:
        _fail(str(error))
    except MemoryError:
        _fail("out of memory. Use fewer users, subbands or ports.")
    except BrokenPipeError:
        _drop_output()
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        if error.errno == errno.ENOSPC and not place:  # Every result's own error names it.
            place = "standard output or the folder for temporary files: "
        _fail(f"{place}{error.strerror or error}. Check the path, its permissions and free space.")


def _with_plugins(command: Callable[..., None]) -> Callable[..., None]:
    """`command` with the option --plugin, which every command has."""

    @wraps(command)
    def run(plugin: list[Path] | None = None, **arguments: Any) -> None:
        with using_plugin_files(plugin or []):
            command(**arguments)

    signature, keyword = inspect.signature(command), inspect.Parameter.KEYWORD_ONLY
    option = inspect.Parameter("plugin", keyword, default=None, annotation=options.Plugins)
    parameters = [*signature.parameters.values(), option]
    run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = command.__annotations__ | {"plugin": options.Plugins}
    return run


def _command_first(arguments: list[str]) -> list[str]:
    """Take `fddsim --plugin FILE run` for `fddsim run --plugin FILE`."""
    place = 0
    while place < len(arguments) and arguments[place].partition("=")[0] == "--plugin":
        place += 1 if "=" in arguments[place] else 2
    return arguments[place : place + 1] + arguments[:place] + arguments[place + 1 :]


def _flush_output() -> None:
    try:
        sys.stdout.flush()
    except OSError as error:
        _drop_output()
        raise OSError(error.errno, error.strerror, "standard output") from None


def _drop_output() -> None:
    """Discard standard output, or Python would repeat the failed write as it exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _set_library_defaults() -> None:
    """Settings that libraries read when they load. The user's own take precedence."""
    # The matrices are small: threads gain nothing, and on a busy machine they cost up to tenfold.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Arrow's own allocator reserves a gigabyte of address space, which a memory cap may deny.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")


def _with_home(word: str) -> str:
    """Expand `~/` where a shell leaves it: in quotes, after `--out=`, and on Windows."""
    path = re.fullmatch(r"(--[\w-]+=)?(~[/\\].*)", word)
    return f"{path[1] or ''}{user_path(path[2])}" if path else word


def _repeat_flags(arguments: list[str]) -> list[str]:
    """Spell `evaluate --scheme a b --snr 10 20` as the parser needs it: a flag for each value."""
    if arguments[:1] != ["evaluate"]:
        return arguments
    spelled: list[str] = []
    for word in arguments:
        flag = spelled[-2] if len(spelled) > 1 else ""
        pattern = _MORE_VALUES.get(flag)
        if pattern and re.fullmatch(pattern, word) and not Path(word[:255]).is_file():
            spelled.append(flag)
        spelled.append(word)
    return spelled


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"fddsim {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Simulate CSI feedback in FDD massive MIMO, from a UE's bits to cell throughput."""


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    remark(f"warning: {message}")


def _fail(message: str) -> None:
    remark(f"error: {message}")
    raise SystemExit(2)
