"""A sweep's input files and folders, known by their content."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from fddsim.base.errors import InputError
from fddsim.base.text_files import check_file
from fddsim.channel.files.folders import files_in
from fddsim.schemes.learned.network import MODEL_FILES


@dataclass(frozen=True)
class InputFile:
    """A file, or a folder of a model or of users' channels, as it was when the sweep began."""

    path: Path
    digest: str
    stamps: dict[Path, tuple[int, int]]

    @classmethod
    def read(cls, path: Path) -> "InputFile":
        stamps = {member: _stamp(member) for member in _members(path)}
        if not path.is_dir():
            return cls(path, _digest(path), stamps)
        listing = "".join(f"{member.name}\0{_digest(member)}" for member in stamps)
        return cls(path, hashlib.sha256(listing.encode(errors="replace")).hexdigest(), stamps)

    @property
    def copies(self) -> dict[str, Path]:
        """Each file by the name of its copy on a worker, where the digest stands for `path`."""
        inside = self.path not in self.stamps
        return {self.digest + f"/{member.name}" * inside: member for member in self.stamps}

    def check_unchanged(self) -> None:
        """Refuse to go on if the digest may no longer describe the file."""
        try:
            unchanged = {member: _stamp(member) for member in _members(self.path)} == self.stamps
        except (InputError, OSError):
            unchanged = False
        if not unchanged:
            raise InputError(f"{self.path} changed during the sweep. Run the sweep again.")


def _members(path: Path) -> list[Path]:
    if not path.is_dir():
        check_file(path)
        return [path]
    model = [path / name for name in MODEL_FILES]
    return model if all(file.is_file() for file in model) else files_in(path)


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns
