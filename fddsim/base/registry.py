"""Named things that are built in, registered from Python, or found through entry points."""

import inspect
import re
import sys
import warnings
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from typing import Any, Generic, TypeAlias, TypeVar, cast

from fddsim.base.errors import InputError, InputWarning, unknown

T = TypeVar("T")

Things: TypeAlias = dict[tuple[str, str], Any]
"""By the group of their registry, and their name."""

REGISTRIES: dict[str, "Registry[Any]"] = {}
"""Those that have been imported, by group."""

LATER_NAMES = {"fddsim.schemes": ("etype2-ps", "srs", "projections")}
"""The built-in names that an earlier release left free. A user who has taken one keeps it."""

_LENT: ContextVar[Mapping[tuple[str, str], Any]] = ContextVar("lent")
_COLLECTED: ContextVar[Things] = ContextVar("collected")
_LOADING: ContextVar[str] = ContextVar("loading")
"""The module of the entry point that is registering its things."""


class Registry(Generic[T]):
    """Things by name, each imported only when it is asked for.

    `built_in` maps a name to a module whose dictionary `attribute` holds it. An entry point in
    `group` names a function that registers the thing of the entry point's name.
    """

    def __init__(self, noun: str, group: str, built_in: Mapping[str, str], attribute: str) -> None:
        self.noun = noun
        self.group = group
        self._built_in = built_in
        self._attribute = attribute
        self._registered: dict[str, T] = {}
        self._owners: dict[str, str] = {}
        self._installed: dict[tuple[str, ...], set[str]] = {}
        """The entry points' names by the search path, since finding them takes milliseconds."""
        REGISTRIES[group] = self

    def add(self, name: str, thing: T) -> None:
        """Register `thing`. Only the script or package that has a name may register it again."""
        if not re.fullmatch(r"[a-z][a-z0-9_-]*", name):
            raise InputError(
                f"'{name}' cannot name a {self.noun}. Use lower-case letters, digits, - and _."
            )
        if name in self._built_in:
            if name not in LATER_NAMES.get(self.group, ()):
                raise InputError(f"'{name}' is a built-in {self.noun}. Choose another name.")
            warnings.warn(
                f"fddsim now has a {self.noun} '{name}' of its own. Yours is used in its place; "
                "rename it to have both.",
                InputWarning,
                stacklevel=3,
            )
        if is_collecting():
            _COLLECTED.get()[self.group, name] = thing
            return
        owner = _LOADING.get(None) or _calling_module()
        if (rival := self._owner(name)) and not _is_same_source(owner, rival):
            raise self._taken(name, rival)
        self._registered[name], self._owners[name] = thing, owner

    @contextmanager
    def holding(self, name: str, thing: T, file: str) -> Iterator[None]:
        """Let `name` mean what a plug-in `file` registered, within the block and in any thread."""
        if rival := self._owner(name):
            raise self._taken(name, rival)
        self._registered[name], self._owners[name] = thing, file
        try:
            yield
        finally:
            del self._registered[name]

    @contextmanager
    def lending(self, name: str, thing: T) -> Iterator[None]:
        """Let `name` mean `thing` within the block, in this thread alone."""
        token = _LENT.set({**_LENT.get({}), (self.group, name): thing})
        try:
            yield
        finally:
            _LENT.reset(token)

    def get(self, name: str) -> T:
        """The thing called `name`."""
        if self.is_built_in(name):
            thing: T = getattr(import_module(self._built_in[name]), self._attribute)[name]
            return thing
        if (self.group, name) in _LENT.get({}):
            return cast(T, _LENT.get()[self.group, name])
        if name not in self._registered:
            self._load_plugin(name)
        return self._registered[name]

    def is_built_in(self, name: str) -> bool:
        """Whether fddsim itself provides `name`."""
        if name not in LATER_NAMES.get(self.group, ()):
            return name in self._built_in
        is_users = name in self._registered or (self.group, name) in _LENT.get({})
        return name in self._built_in and not is_users and not self._is_installed(name)

    def names(self) -> list[str]:
        """Every name, the built-in ones first."""
        from importlib.metadata import entry_points

        plugins = entry_points(group=self.group).names | set(self._registered)
        plugins |= {name for group, name in _LENT.get({}) if group == self.group}
        return [*self._built_in, *sorted(plugins - set(self._built_in))]

    def _is_installed(self, name: str) -> bool:
        from importlib.metadata import entry_points

        if (path := tuple(sys.path)) not in self._installed:
            self._installed[path] = entry_points(group=self.group).names
        return name in self._installed[path]

    def _owner(self, name: str) -> str | None:
        """The package, script or file that has `name`."""
        if entries := self._entries(name):
            return str(entries[0].module)
        return self._owners[name] if name in self._registered else None

    def _taken(self, name: str, owner: str) -> InputError:
        return InputError(
            f"'{name}' already names a {self.noun} from {owner}. Choose another name."
        )

    def _entries(self, name: str) -> list[Any]:
        """The entry point of that name, if there is one."""
        from importlib.metadata import entry_points

        entries = {entry.value: entry for entry in entry_points(group=self.group, name=name)}
        if len(entries) > 1:
            raise InputError(
                f"the plug-ins {' and '.join(sorted(entries))} both offer the {self.noun} "
                f"'{name}'. Uninstall or rename one."
            )
        return list(entries.values())

    def _load_plugin(self, name: str) -> None:
        entry = next(iter(self._entries(name)), None)
        if entry is None:
            hint = "For one of your own, register it, or name its file with --plugin."
            raise InputError(f"{unknown(self.noun, name, self.names())} {hint}")
        plugin = f"the plug-in {entry.value}"
        token = _LOADING.set(entry.module)
        try:
            entry.load()()
        except Exception as error:
            raise InputError(
                f"{plugin} failed to load: {error!r}. Mend or reinstall it."
            ) from error
        finally:
            _LOADING.reset(token)
        if name not in self._registered:
            raise InputError(f"{plugin} did not register '{name}'. Make the two names agree.")


@contextmanager
def collecting(known: Things) -> Iterator[Things]:
    """Gather what the block registers. It can use those things and `known`, and no one else can."""
    things: Things = {}
    collected, lent = _COLLECTED.set(things), _LENT.set(ChainMap(things, known))
    try:
        yield things
    finally:
        _COLLECTED.reset(collected)
        _LENT.reset(lent)


def is_collecting() -> bool:
    """Whether this thread is running a plug-in file."""
    return _COLLECTED.get(None) is not None


def _calling_module() -> str:
    """The nearest module outside fddsim on the call stack. A script goes by its file's name."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "fddsim":
        frame = frame.f_back
    names = frame.f_globals if frame else {}
    module: str = names.get("__name__", "__main__")
    if module == "__main__" and names.get("__file__"):
        return f"__main__ ({Path(names['__file__']).stem})"
    return module


def _is_same_source(one: str, other: str) -> bool:
    """Whether two modules are of one package. A plug-in's file may also be run as a script."""
    packages = [re.split(r"[. ]", module)[0] for module in (one, other)]
    return packages[0] == packages[1] or one == f"__main__ ({other.rpartition('.')[2]})"
