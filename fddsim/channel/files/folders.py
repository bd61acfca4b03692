"""Users that are kept apart: a file for each in a folder, or variables for each in one file."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit
from fddsim.channel.files.stored import EMPTY, Cells, Container, Node, natural_key

_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".csv", ".gz", ".dat", ".txt")
_KEPT_OPEN = 64
_MAT_SAVE = re.compile(r"channel_(\d+)_Coeffs")


def files_in(folder: Path) -> list[Path]:
    """The folder's channel files, which are those of its commonest kind, with 2 before 10."""
    files = [
        path
        for path in folder.iterdir()
        if path.suffix.lower() in _SUFFIXES and not path.name.startswith(".") and path.is_file()
    ]
    if not files:
        raise InputError(
            "this is a folder without channel files. Give a file, or a folder that has one for "
            "each user."
        )
    check_limit("users", len(files), "Split the folder.")
    counts = Counter(path.suffix.lower() for path in files)
    suffix = max(_SUFFIXES, key=counts.__getitem__)
    chosen = (path for path in files if path.suffix.lower() == suffix)
    return sorted(chosen, key=lambda path: natural_key(path.name))


def open_folder(folder: Path, open_file: Callable[[Path], Container]) -> Container:
    """A folder as a cell array, with one cell for each file."""
    files = files_in(folder)

    @lru_cache(_KEPT_OPEN)
    def opened(index: int) -> Container:
        try:
            return open_file(files[index])
        except InputError as error:
            raise InputError(f"{files[index].name}: {error}") from None

    first = opened(0)

    def content(index: int) -> Node:
        if (own := opened(index)).axes != first.axes:
            raise InputError(
                f"the headings of {files[index].name} give other axes than those of "
                f"{files[0].name}. Give all files the same columns, in one order."
            )
        return own.content

    axes = first.axes and ("user",) * (len(files) > 1) + first.axes
    cells = Cells((len(files),), content, lambda n: f"the file {files[n].name}")
    note = f"read {len(files):,} files by name, from {files[0].name} to {files[-1].name}"
    return Container(f"folder of {first.name}", cells, first.matlab, (note, *first.notes), axes)


def with_quadrigas_users_joined(container: Container) -> Container:
    """QuaDRiGa's `mat_save` writes channel_00001_Coeffs, channel_00001_Delays and so on."""
    content = container.content
    if not isinstance(content, dict) or "ChannelDims" not in content:
        return container
    numbers = sorted((m[1] for m in map(_MAT_SAVE.fullmatch, content) if m), key=int)
    if not numbers:
        return container

    def field(name: str) -> Node:
        return Cells((len(numbers),), lambda n: content.get(f"channel_{numbers[n]}_{name}", EMPTY))

    joined: Node = {"channel": {"coeff": field("Coeffs"), "delay": field("Delays")}}
    note = f"took each of the {len(numbers):,} channels of QuaDRiGa's mat_save for a user"
    return replace(container, content=joined, notes=(*container.notes, note))
