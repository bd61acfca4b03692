"""Writing results: whole or not at all, and never over an input or someone else's file."""

import os
import re
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from fddsim.base.drafts import is_draft, new_draft, remove_abandoned
from fddsim.base.errors import InputError


class FileKind(NamedTuple):
    """A kind of file that fddsim writes, recognised by its content."""

    noun: str
    start: bytes
    """A pattern that the first bytes match."""
    confirm: Callable[[Path], bool] | None = None
    """A further test, for a format whose first bytes do not tell who wrote the file."""

    def matches(self, path: Path) -> bool:
        """Whether `path` is a file of this kind. An empty file is of every kind."""
        if not path.is_file():
            return False
        with path.open("rb") as file:
            head = file.read(4096)
        if not head:
            return True
        if re.match(self.start, head, re.DOTALL) is None:
            return False
        return self.confirm is None or self.confirm(path)


def json_kind(noun: str, format_name: str) -> FileKind:
    """The kind of the JSON files that start with `"format": format_name`."""
    return FileKind(noun, rb'\s*\{\s*"format":\s*"%s"' % format_name.encode())


NPY = FileKind("a .npy file", rb"\x93NUMPY")
PARQUET = FileKind("a Parquet file", rb"PAR1")
REPORT_FILE = json_kind("a report file", "fddsim-reports")
CODEBOOK_FILE = json_kind("a trained codebook", "fddsim-codebook")
PLOT = FileKind("a plot", rb"\x89PNG.*Matplotlib|%PDF-1.4\n%\xac\xdc \xab\xba|<\?xml.*Matplotlib")

_BY_SUFFIX = {".npy": NPY, ".parquet": PARQUET, ".png": PLOT, ".pdf": PLOT, ".svg": PLOT}
_SIGNED = json_kind("a result", "fddsim-[a-z]+")


def check_new_file(
    path: Path, force: bool = False, source: Path | None = None, kind: FileKind | None = None
) -> None:
    """Refuse, before any work, a file that must not or cannot be written.

    `force` replaces only a file of the `kind` that is to be written, which by default follows from
    the suffix, and never the input `source`.
    """
    _check_not_input(path, [source] if source else [], "Give the output another name.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not an ordinary file. Give the name of a file to write.")
    if path.exists() and not force:
        raise InputError(f"{path} exists. Choose another name, or add --force to replace it.")
    kind = kind or _BY_SUFFIX.get(path.suffix.lower(), _SIGNED)
    if path.exists() and not kind.matches(path):
        raise InputError(
            f"{path} exists and is not {kind.noun} from fddsim, so it is never replaced. "
            "Move it away, or write elsewhere."
        )
    _check_writable(path.parent)


def check_new_folder(path: Path, force: bool = False) -> None:
    """Refuse, before any work, a folder that holds something or cannot be written."""
    if path.is_dir() and not force and any(not is_draft(entry) for entry in path.iterdir()):
        raise InputError(
            f"the folder {path} is not empty. Choose another with --out, "
            "or add --force to replace the results in it."
        )
    _check_writable(path)


def check_replaceable(
    folder: Path, kinds: Mapping[str, FileKind | None], inputs: Collection[Path] = ()
) -> None:
    """Refuse to write the files named in `kinds` over an input, or over one of another kind.

    None stands for a name under which nothing in this folder can be fddsim's.
    """
    cure = "Move it away, or choose another folder with --out."
    for name, kind in kinds.items():
        path = folder / name
        _check_not_input(path, inputs, cure)
        if path.exists() and not (kind and kind.matches(path)):
            raise InputError(
                f"{path} is in the way, and fddsim did not write it as it stands, so not even "
                f"--force replaces it. {cure}"
            )


@contextmanager
def atomic_file(path: Path, *, tidy: bool = True) -> Iterator[Path]:
    """Yield a draft's path, with the same suffix. It becomes `path` if the block succeeds.

    `tidy` first clears the folder of abandoned drafts, which takes a listing of it.
    """
    with _naming(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        if tidy:
            remove_abandoned(path.parent)
        draft = new_draft(path.parent, path.suffix)
        try:
            yield draft
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: Path, outdated: Mapping[str, FileKind] | None = None) -> Iterator[Path]:
    """Yield a draft folder whose files move into `path` if the block succeeds.

    The files in `outdated` are removed then, if they are of their kind. Any other is left alone.
    """
    existed = path.exists()
    remove_abandoned(path)
    draft = new_draft(path)
    with _naming(path):
        draft.mkdir(parents=True)
        try:
            yield draft
            for name, kind in (outdated or {}).items():
                if kind.matches(path / name):
                    (path / name).unlink()
            for entry in sorted(draft.iterdir()):
                entry.replace(path / entry.name)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
            if not existed and not any(path.iterdir()):
                path.rmdir()


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Put the result's name into an OSError that names no file, or only a draft."""
    try:
        yield
    except OSError as error:
        if error.filename is not None and ".draft-" not in str(error.filename):
            raise
        cause = os.strerror(error.errno) if error.errno else f"a write failed ({error})"
        raise OSError(error.errno, cause, str(path)) from error


def _check_not_input(path: Path, inputs: Iterable[Path], cure: str) -> None:
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"{path} is the input file. {cure}")


def _check_writable(folder: Path) -> None:
    existing = next(p for p in (folder.absolute(), *folder.absolute().parents) if p.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, where a folder is needed. Choose another path.")
    if not os.access(existing, os.W_OK):
        raise InputError(f"the folder {existing} is not writable. Choose another path.")
