"""Telling a file's format from its content."""

import codecs
import gzip
import re
from pathlib import Path

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit
from fddsim.channel.files.csv_table import open_csv
from fddsim.channel.files.folders import open_folder, with_quadrigas_users_joined
from fddsim.channel.files.matlab import open_mat
from fddsim.channel.files.numpy_files import MAGIC, PICKLE_CURE, open_npy, open_npz
from fddsim.channel.files.octave import is_octave_text, open_octave_text
from fddsim.channel.files.raw import OpenFile, blocks_of
from fddsim.channel.files.stored import Container, cut_short, reading

_START_BYTES = 1 << 14
_HDF5 = b"\x89HDF\r\n\x1a\n"
_FORMATS = "Expected .npy, .npz, a MAT-file (v5 to v7.3), Octave's text format, HDF5 or CSV."
_STRANGERS = (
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
    for pattern, message in _STRANGERS:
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
