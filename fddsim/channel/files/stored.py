"""What a container holds, whatever its format: arrays that are read late, cells and records."""

import errno
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fddsim.base.errors import InputError

Index: TypeAlias = tuple[slice, ...]
Values: TypeAlias = NDArray[Any]

PART_NAMES = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))
POLAR_NAMES = tuple(
    (magnitude, phase)
    for magnitude in ("magnitude", "amplitude", "mag", "amp", "abs")
    for phase in ("phase", "angle", "pha", "arg")
)
DEEPEST = 24
"""How far cells and records may nest. Deeper ones are in practice a link to themselves."""


@dataclass(frozen=True)
class Stored:
    """A numeric array, with the shape that the tool that wrote it shows."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Index], Values]
    """Takes one slice per axis, with its start and stop in range and no step."""
    cell_axes: int = 0
    """How many leading axes are those of a MATLAB cell array, or count a folder's files."""
    cell: "Callable[[int], Stored] | None" = None
    """One entry of that cell array. Unlike `read`, it allows entries of different shapes."""

    @property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    def corner(self, most: int | None = None) -> Values:
        """The first `most` entries along every axis, or the whole array."""
        return self.read(tuple(slice(0, min(size, most or size)) for size in self.shape))


@dataclass(frozen=True)
class Cells:
    """A cell array. `item` counts with the first axis fastest, as MATLAB does."""

    shape: tuple[int, ...]
    item: "Callable[[int], Node]"
    label: Callable[[int], str] = field(default=lambda index: f"cell {index + 1}")
    """What a message calls one item."""


@dataclass(frozen=True)
class Unusable:
    """A variable that is not an array of numbers."""

    what: str
    cure: str = ""
    """How to save it readably. Given only if the variable is likely to be the channel."""


@dataclass(frozen=True)
class Deferred:
    """A variable that is loaded only when it is needed."""

    load: "Callable[[], Node]"


Node: TypeAlias = "Stored | Cells | Unusable | Deferred | dict[str, Node]"
EMPTY = Unusable("an empty array")
TEXT = Unusable("text")
MATLAB_OBJECT = Unusable(
    "a MATLAB object",
    "Save its numbers as an array or a struct, such as struct('coeff', c.coeff, 'delay', c.delay).",
)


@dataclass(frozen=True)
class Container:
    """An opened file."""

    name: str
    content: Node
    matlab: bool = False
    """MATLAB and Octave drop trailing axes of size one, and their users put the user last."""
    notes: tuple[str, ...] = ()
    axes: tuple[str, ...] | None = None
    """The axes as `--axes` writes them, if the file names them itself."""


def numeric(shape: tuple[int, ...], dtype: np.dtype[Any], read: Callable[[Index], Values]) -> Node:
    """The node for an array of any type. A compound of two parts is complex."""
    if 0 in shape:
        cure = "Save at least one user and subband." if len(shape) > 2 else ""
        return Unusable(f"an empty array {list(shape)}", cure)
    if dtype.kind in "iufc":
        return Stored(shape, dtype, read)
    fields = {name.lower(): name for name in dtype.names or ()}
    for first, second in PART_NAMES:
        if set(fields) == {first, second} and all(dtype[n].kind in "iuf" for n in fields.values()):

            def joined(index: Index, re: str = fields[first], im: str = fields[second]) -> Values:
                values = read(index)
                return join_parts(values[re], values[im])

            return Stored(shape, complex_type(dtype[0], dtype[1]), joined)
    return TEXT if dtype.kind in "SU" else Unusable(f"values of type {str(dtype)[:60]}")


def natural_key(name: str) -> list[str | int]:
    """A key that sorts names as people do, with ue2 before ue10."""
    return [int(s) if n % 2 else s for n, s in enumerate(re.split(r"([0-9]{1,18})", name))]


def in_memory(values: Values) -> Node:
    """The node for an array that is already loaded."""
    return numeric(values.shape, values.dtype, lambda index: values[index])


def loaded_late(shape: tuple[int, ...], dtype: Any, load: Callable[[], Values]) -> Node:
    """The node for an array that can only be loaded whole, which happens at its first use."""
    once = cache(load)
    return numeric(shape, np.dtype(dtype), lambda index: once()[index])


def transposed(node: Node) -> Node:
    """An array with its axes reversed, as a file that stores the first axis fastest needs."""
    if not isinstance(node, Stored):
        return node
    return Stored(node.shape[::-1], node.dtype, lambda index: node.read(index[::-1]).T)


def complex_type(*dtypes: np.dtype[Any]) -> np.dtype[Any]:
    """Single precision where it holds all of `dtypes`, and double precision otherwise."""
    single = np.result_type(np.complex64, *dtypes).itemsize == 8
    return np.dtype(np.complex64 if single else np.complex128)


def join_parts(real: Values, imaginary: Values) -> Values:
    """real + j*imaginary, without the NaN that multiplying an infinity by j would give."""
    values = np.empty(real.shape, complex_type(real.dtype, imaginary.dtype))
    values.real, values.imag = real, imaginary
    return values


def join_polar(magnitude: Values, phase: Values, degrees: bool = False) -> Values:
    """magnitude * exp(j*phase)."""
    radians = phase * (math.pi / 180 if degrees else 1.0)
    return join_parts(magnitude * np.cos(radians), magnitude * np.sin(radians))


def size_in_bytes(stored: Stored) -> int:
    return math.prod(stored.shape) * stored.dtype.itemsize


def cut_short(detail: str) -> InputError:
    """The error for a file that ends early."""
    return InputError(f"the file is cut short: {detail}. Copy or save it again.")


@contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a broken file into one message."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The libraries raise a dozen unrelated types on broken input.
        if isinstance(error, OSError) and error.errno == errno.ENOSPC:
            raise InputError(
                "there is no room to unpack the file. Point TMPDIR at a folder with more space."
            ) from None
        detail = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(
            f"this {kind} file is cut short or damaged ({detail}). Copy or save it again."
        ) from None
