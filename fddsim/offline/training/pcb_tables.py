"""Makes the product codebook's tables: `python -m fddsim.offline.training.pcb_tables --out DIR`.

Another BLAS or NumPy may round differently and so end at other, equally good tables. That is why
the package ships the tables as data.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fddsim.base.errors import InputError, unknown
from fddsim.base.outputs import atomic_file, check_new_file
from fddsim.offline.training.gaussian import gaussian_codebook
from fddsim.phy.vectors import Int
from fddsim.schemes.modular.codebook.quantisers import SCALE, SIZES, table_name

_TABLES = {table_name(nl, nb): (nl, nb) for nl, sizes in SIZES.items() for nb in sizes}


def make_table(length: int, bits: int) -> Int:
    """The stored form of one table, from a seed of its own: [codeword, entry, 2] in int16."""
    words = gaussian_codebook(length, bits, np.random.default_rng([length, bits]))
    integers: Int = np.rint(SCALE * np.stack([words.real, words.imag], axis=-1)).astype("<i2")
    return integers


def write_tables(folder: Path, names: Sequence[str], force: bool = False) -> None:
    """Make the named tables in `folder`, printing each path once it is written."""
    for name in names:
        if name not in _TABLES:
            raise unknown("table", name, _TABLES)
        check_new_file(folder / f"{name}.npy", force)
    for name in names:
        with atomic_file(folder / f"{name}.npy") as draft:
            np.save(draft, make_table(*_TABLES[name]))
        print(folder / f"{name}.npy", flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the table maker's command line."""
    parser = argparse.ArgumentParser(description="Make the product codebook's component tables.")
    parser.add_argument("names", nargs="*", help="tables such as pcb-nl2-nb6 (default: all)")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to fill")
    parser.add_argument("--force", action="store_true", help="replace tables that exist")
    given = parser.parse_args(arguments)
    try:
        write_tables(given.out, given.names or list(_TABLES), given.force)
    except (InputError, OSError) as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()
