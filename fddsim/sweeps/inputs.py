"""A sweep's input files and folders, known by their content."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from fddsim.base.errors import InputError
from fddsim.base.text_files import check_file
from fddsim.channel.files.containers import files_in
from fddsim.schemes.learned.model_files import model_members


@dataclass(frozen=True)
class InputFile:
    """A file, or a folder of a model or of users' channels, as it was when the sweep began."""

    path: Path
    is_model: bool
    digest: str
    stamps: dict[Path, tuple[int, int]]
    copies: dict[str, Path]
    """Each file by the name of its copy on a worker, where the digest stands for `path`."""

    @classmethod
    def read(cls, path: Path, is_model: bool = False) -> "InputFile":
        members = _members(path, is_model)
        stamps = {member: _stamp(member) for member in members.values()}
        if "" in members:
            digest = _digest(path)
            return cls(path, is_model, digest, stamps, {digest: path})
        listing = "".join(f"{name}\0{_digest(member)}" for name, member in members.items())
        digest = hashlib.sha256(listing.encode(errors="replace")).hexdigest()
        copies = {f"{digest}/{name}": member for name, member in members.items()}
        return cls(path, is_model, digest, stamps, copies)

    def check_unchanged(self) -> None:
        """Refuse to go on if the digest may no longer describe the file."""
        try:
            unchanged = {member: _stamp(member) for member in self.stamps} == self.stamps
            if self.path.is_dir() and not self.is_model:
                unchanged &= files_in(self.path) == list(self.stamps)
        except (InputError, OSError):
            unchanged = False
        if not unchanged:
            raise InputError(f"{self.path} changed during the sweep. Run the sweep again.")


def _members(path: Path, is_model: bool) -> dict[str, Path]:
    """The files by their names in the input's folder. A single file has the empty name."""
    if is_model:
        return model_members(path)
    if path.is_dir():
        return {file.name: file for file in files_in(path)}
    check_file(path)
    return {"": path}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns
