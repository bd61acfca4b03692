"""A study's varied keys: which one is compared, and how their values are spelled."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from fddsim.base.errors import InputError, unknown
from fddsim.schemes.spec import split_spec

CASE = "case"
TARGET = "target_utilisation"
"""These two are varied like scenario keys, and are columns of the table beside them."""
SCHEME = "feedback.scheme"
RATE = "traffic.files_per_second"

Values: TypeAlias = Mapping[str, list[Any]]
"""The values of each varied key, in the study's order."""


def series_key(values: Values) -> str | None:
    """The key whose values are compared: the case, the scheme, a key of words, or else any."""
    keys = [key for key, listed in values.items() if len(listed) > 1 and key != TARGET]
    worded = [key for key in keys if not all(type(v) in (int, float) for v in values[key])]
    return next(iter([key for key in (CASE, SCHEME) if key in keys] + worded + keys), None)


def baseline_position(values: Values, name: str | None) -> int:
    """The position of `name` among the values of the `series_key`. By default it is the first."""
    key = series_key(values)
    if name is None:
        return 0
    if key is None:
        raise InputError("this sweep varies nothing, so it has no baseline. Leave it out.")
    return position_of(values, key, name, f"baseline (a value of {key})")


def position_of(values: Values, key: str, name: str, noun: str = "") -> int:
    """The position of `name` among the values of `key`, however it is spelled.

    >>> position_of({"feedback.loss": [0, 0.1]}, "feedback.loss", "0.10")
    1
    """
    texts = [value_text(value) for value in values[key]]
    if name in texts:
        return texts.index(name)
    spelling = split_spec if key == SCHEME else _plain
    for position, text in enumerate(texts):
        if spelling(text) == spelling(name):
            return position
    raise unknown(noun or f"value of {key}", name, texts)


def describe_values(values: Mapping[str, Any]) -> str:
    """Keys and values for a message.

    >>> describe_values({"link.snr_db": None, "seed": 2})
    'link.snr_db = none, seed = 2'
    """
    return ", ".join(f"{key} = {value_text(value)}" for key, value in values.items())


def value_text(value: Any) -> str:
    """A key's value, spelled as in a study file."""
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _plain(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.strip().lower()
