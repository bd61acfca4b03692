"""The product codebook's component tables, which ship with the package as integers."""

import hashlib
from functools import cache
from pathlib import Path

import numpy as np

from fddsim.base.errors import InputError
from fddsim.phy.vectors import Complex

FOLDER = Path(__file__).with_name("tables")
SCALE = 4096
"""A file holds round(SCALE * x) as little-endian int16 [codeword, entry, real and imaginary]."""
SIZES = {1: range(2, 8), 2: range(3, 13), 4: range(5, 13)}
"""The bits per block that exist for each block length."""


def table_name(length: int, bits: int) -> str:
    """The name of a table, and the stem of its file."""
    return f"pcb-nl{length}-nb{bits}"


@cache
def component_table(length: int, bits: int) -> tuple[Complex, str]:
    """The Lloyd codebook [2^bits, length] for CN(0, I), and its SHA-256."""
    if bits not in SIZES.get(length, ()):
        known = "; ".join(f"nl={n} with nb={r[0]} to {r[-1]}" for n, r in SIZES.items())
        raise InputError(f"there is no table for nl={length}, nb={bits}. Use {known}.")
    integers = np.load(FOLDER / f"{table_name(length, bits)}.npy", allow_pickle=False)
    table = (integers[..., 0] + 1j * integers[..., 1]) / SCALE
    table.flags.writeable = False
    return table, hashlib.sha256(integers.tobytes()).hexdigest()
