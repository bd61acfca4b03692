"""Size limits. They lie far above real use, so that a slip is refused before any work."""

from fddsim.base.errors import InputError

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
    if amount > LIMITS[what]:
        raise InputError(f"{amount:,} {what} is past the limit of {LIMITS[what]:,}. {cure}")
