"""The text form of a scheme: name[:key=value,...]."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fddsim.base.errors import InputError
from fddsim.base.text_files import user_path


def file_option(name: str) -> str:
    """The option with which the scheme `name` names a file or folder. Its value keeps its case."""
    return "model" if name == "onnx" else "codebook"


def split_spec(text: str, noun: str = "scheme") -> tuple[str, dict[str, str]]:
    """The name and the options, in lower case. `noun` is what messages call the text.

    >>> split_spec("EType2: combination=6, R=2")
    ('etype2', {'combination': '6', 'r': '2'})
    """
    name, _, rest = text.partition(":")
    name = name.strip().lower()
    options: dict[str, str] = {}
    for pair in filter(str.strip, rest.split(",")):
        key, equals, value = (part.strip() for part in pair.partition("="))
        key = key.lower().replace("-", "_")
        if not (key and equals and value):
            raise InputError(
                f"cannot read '{pair.strip()}' in the {noun} '{text}'. "
                "Write options as name:key=value,key=value."
            )
        if key in options:
            raise InputError(f"the {noun} '{text}' gives '{key}' twice. Keep one.")
        keeps_case = key == file_option(name) or (name, key) == ("onnx", "split")
        options[key] = value if keeps_case else value.lower()
    return name, options


def join_spec(name: str, options: Mapping[str, Any]) -> str:
    """The text that `split_spec` reads back."""
    pairs = [f"{k}={str(v).lower() if isinstance(v, bool) else v}" for k, v in options.items()]
    return f"{name}:{','.join(pairs)}" if pairs else name


def spec_file(text: str) -> Path | None:
    """The file or folder that a scheme names, if any."""
    name, options = split_spec(text)
    path = options.get(file_option(name))
    return None if path is None else user_path(path)


def move_spec_file(text: str, move: Callable[[Path], Path]) -> str:
    """The scheme with `move` applied to the file that it names."""
    name, options = split_spec(text)
    if (key := file_option(name)) in options:
        options[key] = str(move(user_path(options[key])))
    return join_spec(name, options)
