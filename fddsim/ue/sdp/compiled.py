"""How the search's inner loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """`function` in machine code, cached on disk. It must not allocate: callers pass the space.

    Without allocation there is no reference counting, which would cost more than these short
    loops do, and compiling takes half as long.
    """
    options = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "_nrt": False}
    return cast(F, numba.njit(cache=True, **options)(function))
