"""Size limits. They lie far above real use, so that a slip is refused before any work."""

import os

from fddsim.base.errors import InputError

MEMORY_VARIABLE = "FDDSIM_MEMORY_GIB"
"""The environment variable that replaces the limit on bytes in memory."""

_LARGEST_MACHINE = 4 << 40

LIMITS = {
    "users": 10_000_000,
    "users in a cell": 2_000,
    "users in a network": 20_000,
    "links in a network": 100_000,
    "cells in a file": 1_024,
    "subbands": 1_024,
    "subcarriers": 65_536,
    "paths": 65_536,
    "ports": 1_024,
    "receive antennas": 64,
    "slots": 100_000_000,
    "runs": 1_000_000,
    "variables": 20_000,
    "unpacked bytes": 256 << 30,
    "bytes in memory": 4 << 30,
    "bytes in a written file": 64 << 30,
    "bytes of typed text": 1 << 20,
}


def check_limit(what: str, amount: int, cure: str = "Use fewer.") -> None:
    """Refuse an `amount` above the entry `what` of LIMITS."""
    limit = _memory_limit() if what == "bytes in memory" else LIMITS[what]
    if amount > limit:
        if what == "bytes in memory" and amount < _LARGEST_MACHINE:
            cure += f" On a larger machine, set {MEMORY_VARIABLE}={-(-amount >> 30)} or more."
        raise InputError(f"{amount:,} {what} is past the limit of {limit:,}. {cure}")


def _memory_limit() -> int:
    if not (text := os.environ.get(MEMORY_VARIABLE, "").strip()):
        return LIMITS["bytes in memory"]
    try:
        if (limit := int(float(text) * 2**30)) > 0:
            return limit
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{MEMORY_VARIABLE} is '{text[:60]}'. Set it to a number of GiB, such as 16.")
