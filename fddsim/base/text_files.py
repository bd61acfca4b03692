"""Reading files that people type and save: any Unicode encoding, any line ending."""

import codecs
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LONGEST_LINE = 1 << 25  # Above the hex of the largest report that the size limits allow.


def user_path(path: str | Path) -> Path:
    """A path as a user typed it, with a leading `~` or `~NAME` expanded to that home folder.

    Where no such user exists, the name is an ordinary one, as it is to a shell.

    >>> user_path("~no-such-user/h.npy").as_posix()
    '~no-such-user/h.npy'
    """
    try:
        return Path(path).expanduser()
    except (RuntimeError, ValueError):
        return Path(path)


def check_file(path: Path) -> None:
    """Refuse a path that is not an existing file."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a file.")
    if not path.is_file():
        raise InputError(f"there is no file {path}. Check the path.")


def read_lines(path: Path, errors: str = "strict") -> Iterator[str]:
    """The lines of a text file, each ending in a plain newline. `errors` is as for `open`."""
    check_file(path)
    try:
        with path.open(encoding=_encoding(path), errors=errors) as file:
            while line := file.readline(_LONGEST_LINE):
                yield line
    except UnicodeError:
        raise _not_unicode(path) from None


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file's content. A syntax error shows the line and, where it is known, the cure."""
    check_file(path)
    check_limit("bytes of typed text", path.stat().st_size, f"Is {path} the right file?")
    # A comment in a legacy code page does no harm. Anywhere else, its meaning would be a guess.
    text = "".join(read_lines(path, errors="replace"))
    if re.search(r"^[^#\n]*[\0\ufffd]", text, re.MULTILINE):
        raise _not_unicode(path)
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {_explain(str(error), text.splitlines())}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} holds a value too long or too deep to read.") from None
    for number, line in enumerate(text.splitlines(), 1):
        # In "data\new.npy" the \n is valid TOML, and silently not what was meant.
        if re.match(r'[^#\']*=\s*"[^"\\]*\\[bfnrt]', line):
            raise InputError(f"{path}: line {number}: {_cure(line)}")
    return content


def _not_unicode(path: Path) -> InputError:
    return InputError(
        f"{path} is not Unicode text. Check that it is the right file, and save it as UTF-8."
    )


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(4)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if len(start) == 4 and start.count(0) == 2:  # ASCII in UTF-16 without a mark.
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _explain(problem: str, lines: list[str]) -> str:
    place = re.search(r" \(at line (\d+), column \d+\)", problem)
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1]
    fallback = f"{problem.split(' (at ')[0]}, in `{line.strip()[:80]}`. Correct the TOML there."
    return f"line {number}: {_cure(line) or fallback}"


def _cure(line: str) -> str | None:
    key, _, value = (part.strip() for part in line.partition("="))
    if "\u00a0" in line.partition("#")[0]:
        return "it holds a no-break space, as text copied from a page may. Type a plain space"
    if path := re.match(r'"([^"]*\\[^"]*)"', value):
        forward = path[1].replace("\\\\", "\\").replace("\\", "/")
        return f'a backslash in double quotes starts an escape. Write {key} = "{forward}"'
    if number := re.match(r"([-+]?\d+),(\d+(?:[eE][-+]?\d+)?)\s*(#|$)", value):
        return f"a number takes a decimal point, not a comma. Write {key} = {number[1]}.{number[2]}"
    if text := re.match("[\u201c\u201e\u2018](.*)[\u201c\u201d\u2019]", value):
        return f'text takes straight quotes. Write {key} = "{text[1]}"'
    if word := re.match(r"([A-Za-z][^#\"']*?)\s*(#|$)", value):
        if word[1].lower() in ("true", "false"):
            return f"true and false are lower case. Write {key} = {word[1].lower()}"
        return f'text needs quotes. Write {key} = "{word[1]}"'
    return None


def check_format(document: Any, name: str, newest: int, path: Path, cure: str) -> None:
    """Refuse a stored document that is not of the format `name` in a version up to `newest`."""
    if not isinstance(document, dict) or document.get("format") != name:
        raise InputError(f'{path} does not start with "format": "{name}". {cure}')
    version = document.get("version")
    if not isinstance(version, int | float) or not version >= 1:
        raise InputError(
            f'{path}: expected a number from 1 under "version", got {version!r}. {cure}'
        )
    if version > newest:
        raise InputError(
            f"{path} has format version {version!r}, and this fddsim reads up to {newest}. "
            "Upgrade fddsim."
        )
