"""Opening a file by its content, or a folder that has a file for each user or cell."""

import codecs
import gzip
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit
from fddsim.channel.files.csv_table import open_csv
from fddsim.channel.files.matlab import open_mat
from fddsim.channel.files.numpy_files import MAGIC, PICKLE_CURE, open_npy, open_npz
from fddsim.channel.files.octave import is_octave_text, open_octave_text
from fddsim.channel.files.raw import OpenFile, blocks_of
from fddsim.channel.files.stored import (
    EMPTY,
    Cells,
    Container,
    Node,
    cut_short,
    natural_key,
    reading,
)

_START_BYTES = 1 << 14
_HDF5 = b"\x89HDF\r\n\x1a\n"
_FORMATS = "Expected .npy, .npz, a MAT-file (v5 to v7.3), Octave's text format, HDF5 or CSV."
_OTHER_FORMATS = (
    (
        rb"version https://git-lfs",
        "this is a Git LFS pointer, not the data. Fetch the data with `git lfs pull`.",
    ),
    (
        rb"(\.\./)*(\.git)?/annex/objects/",
        "this is a git-annex pointer, not the data. Fetch the data with `git annex get`.",
    ),
    (
        rb"(?i)\s*<(!doctype html|html)",
        "this is a web page, not the data. Download the raw file itself.",
    ),
    (
        rb"Octave-1-[LB]",
        "this is Octave's binary format, which fddsim does not read. Save with -v7 or -hdf5.",
    ),
    (
        rb'\s*\{.{0,40}"fddsim-reports"',
        "this is a report file, not channels. `fddsim decode` turns it into channel estimates.",
    ),
    (
        rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|(?s:.{257})ustar",
        "this is an archive. Unpack it and give the channel file in it.",
    ),
)


def open_container(path: Path) -> Container:
    """Open a folder, or a file of any format that fddsim reads, gzip-compressed or not."""
    if path.is_dir():
        return open_folder(path, _open_file)
    if not path.is_file():
        raise InputError("this is not an ordinary file. Save the channels in one.")
    return with_quadrigas_users_joined(_open_file(path))


def _open_file(path: Path) -> Container:
    source = OpenFile(path.open("rb"))
    start = source.bytes_at(0, _START_BYTES)
    if start.startswith(b"\x1f\x8b"):
        source.file.seek(0)
        with reading("gzip"), gzip.open(source.file) as stream:
            start = stream.read(_START_BYTES)
            limit = "bytes in memory" if _format(start) in ("text", "csv") else "unpacked bytes"
            stream.seek(0)
            source = OpenFile.unpacked(blocks_of(stream), limit)
    kind = _format(start)
    if kind == "hdf5":
        from fddsim.channel.files.hdf5 import open_hdf5

        return open_hdf5(source)
    if kind == "text":
        check_limit("bytes in memory", source.size, "Save it with -hdf5, which is read in chunks.")
        return open_octave_text(_plain(source.bytes_at(0)))
    if kind == "csv":
        check_limit("bytes in memory", 4 * source.size, "Save it as .npy, which is read in chunks.")
        return open_csv(_plain(source.bytes_at(0)))
    return {"npy": open_npy, "npz": open_npz, "mat": open_mat}[kind](source)


def _format(start: bytes) -> str:
    if not start.strip():
        raise InputError("the file is empty. Copy or save it again.")
    if start.startswith(MAGIC):
        return "npy"
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    # HDF5 begins at 0 or at a power of two from 512 on, which leaves room for MATLAB's header.
    if any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096, 8192)):
        return "hdf5"
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "mat"
    text = _plain(start)
    if is_octave_text(text):
        return "text"
    if start.startswith(b"MATLAB") or MAGIC.startswith(start) or _HDF5.startswith(start):
        raise cut_short("it ends within its header")
    if re.match(rb"\x80[\x02-\x05]", start):
        raise InputError(f"the file holds pickled Python objects. {PICKLE_CURE}")
    for pattern, message in _OTHER_FORMATS:
        if re.match(pattern, text) or re.match(pattern, start):
            raise InputError(message)
    if not re.search(rb"[\0-\x08\x0e-\x19]", text):
        return "csv"
    raise InputError(f"this is no format that fddsim reads. {_FORMATS}")


def _plain(text: bytes) -> bytes:
    """Text as an editor or another system may have saved it, as UTF-8 with plain newlines."""
    if text.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = text.decode("utf-32", "replace").encode()
    elif text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = text.decode("utf-16", "replace").encode()
    elif re.match(rb"([^\0]\0){2}|(\0[^\0]){2}", text):
        text = text.decode("utf-16-le" if text[0] else "utf-16-be", "replace").encode()
    text = text.removeprefix(codecs.BOM_UTF8)
    return re.sub(rb"\r+\n|\r", b"\n", text) if b"\r" in text else text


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
