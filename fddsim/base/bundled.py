"""The scenarios and studies that ship with the package."""

from pathlib import Path

from fddsim.base.errors import InputError, unknown
from fddsim.base.text_files import user_path

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the folder inside the package, and a checkout beside it.
SCENARIOS = (_PACKAGE if (_PACKAGE / "scenarios").is_dir() else _PACKAGE.parent) / "scenarios"


def bundled_names(folder: Path) -> list[str]:
    """The names of the TOML files in one of the bundled folders."""
    return sorted(path.stem for path in folder.glob("*.toml"))


def find_toml(name: str | Path, folder: Path, noun: str, beside: Path = Path()) -> Path:
    """The file `name`, relative to `beside`, or else the bundled one of that name in `folder`."""
    path = beside / user_path(name)
    if path.is_file():
        return path
    if str(name).lower() in bundled_names(folder):
        return folder / f"{str(name).lower()}.toml"
    if path.is_dir() or path.suffix or len(Path(name).parts) > 1:
        raise InputError(
            f"there is no {noun} file {path}. Check the path, or name a bundled {noun}: "
            f"{', '.join(bundled_names(folder))}."
        )
    raise unknown(noun, str(name), bundled_names(folder))
