"""A digest of what a user's own code does, the same in every process that defines it alike.

A pickle will not serve: it holds line numbers, a notebook cell's name, and random class ids.
"""

import dis
import hashlib
import pickle
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from pydantic import BaseModel

_PLAIN = (type(None), bool, int, float, complex, str, bytes, type(Ellipsis), range)
_BOOKKEEPING = (
    *("__pydantic", "__dataclass", "_abc_", "__doc__", "__firstlineno__", "__signature__"),
    *("__dict__", "__weakref__", "__module__", "__slotnames__", "__annotat"),
)
"""How the names start that Python and pydantic add to a class, some only once it is used."""


class Fingerprint:
    """The `digest` of a value, with the functions, classes and global values that it reaches.

    Code of an installed library counts by its name and version, and a user's own by its content.
    """

    def __init__(self, value: Any) -> None:
        self.modules: set[str] = set()
        """The user's own modules that were met."""
        self._hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, Any]] = {}
        self._add(value)
        self.digest = self._hash.hexdigest()

    def _add(self, value: Any) -> None:
        if type(value) in _PLAIN:
            self._hash.update(f"{value!r};".encode())
        elif type(value) is not tuple and id(value) in self._seen:
            self._hash.update(f"@{self._seen[id(value)][0]};".encode())
        else:
            if type(value) is not tuple:  # Equal tuples are shared or not, as Python pleases.
                self._seen[id(value)] = len(self._seen), value
            self._hash.update(f"{type(value).__name__}(".encode())
            for part in self._parts(value):
                self._add(part)
            self._hash.update(b")")

    def _parts(self, value: Any) -> Iterator[Any]:
        if type(value) in (tuple, list):
            yield from value
        elif type(value) is dict:
            yield from value.items()
        elif isinstance(value, set | frozenset):
            yield from sorted(Fingerprint(member).digest for member in value)
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).digest()
        elif isinstance(value, CodeType):
            yield value.co_code, value.co_consts, value.co_names, value.co_varnames
        elif isinstance(value, ModuleType):
            yield from self._module_parts(value)
        elif isinstance(value, FunctionType):
            yield from self._function_parts(value)
        elif isinstance(value, type):
            yield from self._class_parts(value)
        else:
            yield from _object_parts(value)

    def _module_parts(self, module: ModuleType) -> Iterator[Any]:
        yield self._origin(module.__name__)
        if is_users(module.__name__):
            yield {name: value for name, value in vars(module).items() if name[:2] != "__"}

    def _function_parts(self, function: FunctionType) -> Iterator[Any]:
        home = function.__globals__.get("__name__", "__main__")
        yield self._origin(home), function.__qualname__
        if is_users(home) or "<locals>" in function.__code__.co_qualname:
            yield function.__defaults__, function.__kwdefaults__
            for cell in function.__closure__ or ():
                with suppress(ValueError):  # The cell is still empty.
                    yield cell.cell_contents
        if is_users(home):
            yield function.__code__, vars(function)
            for step in _instructions(function.__code__):
                if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                    yield function.__globals__.get(step.argval)
                elif step.opname == "IMPORT_NAME":
                    yield _users_source(step.argval)

    def _class_parts(self, kind: type) -> Iterator[Any]:
        yield self._origin(kind.__module__), kind.__qualname__
        if is_users(kind.__module__):
            yield kind.__bases__
            yield {k: v for k, v in vars(kind).items() if not k.startswith(_BOOKKEEPING)}
            if issubclass(kind, BaseModel):
                for name, field in kind.model_fields.items():
                    yield name, str(field.annotation), field.default, field.default_factory

    def _origin(self, module: str) -> str:
        if is_users(module):
            self.modules.add(module)
            return ""
        package = sys.modules.get(module.partition(".")[0])
        return f"{module} {getattr(package, '__dict__', {}).get('__version__', '')}"


def is_users(module: str) -> bool:
    """Whether a module is a script, a notebook or a file beside one, and no installed library."""
    package = module.partition(".")[0]
    if package == "fddsim" or package in sys.stdlib_module_names:
        return False
    if module == "__main__" or module not in sys.modules:
        return True
    return _is_users_file(getattr(sys.modules[module], "__file__", None))


@cache
def _is_users_file(file: str | None) -> bool:
    libraries = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]
    if not file or not file.endswith(".py") or file.startswith(tuple(libraries)):
        return False
    # Another environment's libraries may be on the path too, as a cluster's modules are.
    return not {"site-packages", "dist-packages"} & set(Path(file).parts)


def _users_source(module: str) -> bytes | None:
    """The source of a user's module that a function imports only when it is called."""
    with suppress(ImportError, ValueError, OSError):
        spec = None if module.partition(".")[0] == "fddsim" else find_spec(module)
        if spec and spec.origin and _is_users_file(spec.origin):
            return Path(spec.origin).read_bytes()
    return None


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _object_parts(value: Any) -> Iterator[Any]:
    if isinstance(value, property):
        yield value.fget, value.fset
    elif isinstance(value, MethodType):
        yield value.__func__, value.__self__
    elif isinstance(value, cached_property):
        yield value.func
    elif hasattr(type(value), "detach") and hasattr(type(value), "numpy"):
        yield value.detach().cpu().numpy()  # A PyTorch tensor's pickle holds an address.
    elif isinstance(value, classmethod) or (
        callable(value) and not is_users(type(value).__module__)
    ):
        # A cached or compiled function, or a static or class method.
        wrapped = getattr(value, "__wrapped__", None)
        yield from _reduced(value) if wrapped is None else [wrapped]
    else:
        yield from _reduced(value)


def _reduced(value: Any) -> Iterator[Any]:
    """The parts from which pickle would build `value` again."""
    try:
        reduced = value.__reduce_ex__(4)
    except (TypeError, pickle.PicklingError):
        yield dict(value) if isinstance(value, Mapping) else type(value)
        return
    for part in [reduced] if isinstance(reduced, str) else reduced:
        yield list(part) if isinstance(part, Iterator) else part
