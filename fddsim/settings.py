"""The base of everything a user configures, and one-line messages for pydantic's findings."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from fddsim.errors import InputError, unknown


class Settings(BaseModel):
    """Immutable, finite values under known names."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


S = TypeVar("S", bound=Settings)


def validate(model: type[S], data: Mapping[str, Any], noun: str = "key") -> S:
    """Build `model` from `data`, or raise an InputError about the first fault.

    `noun` is what the user calls a name in `data`, such as "key" or "option".
    """
    try:
        return model.model_validate(data)
    except ValidationError as error:
        faults = error.errors()
    # A misspelt name explains a missing one, so it is reported first.
    fault = next((f for f in faults if f["type"] == "extra_forbidden"), faults[0])
    place = [str(part) for part in fault["loc"]]
    name = ".".join(place)
    if fault["type"] == "extra_forbidden":
        raise _unknown_name(model, place, noun)
    if fault["type"] == "missing":
        raise InputError(f"the {noun} '{name}' is missing. Give it a value.")
    if fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
        raise InputError(f"{name}: {cause}" if name else cause)
    if fault["type"] == "model_type":
        raise InputError(f"'{name}' is a section, not a value. Write [{name}] above its keys.")
    expected = fault["msg"].replace("Input should be", "expected", 1).split(", unable")[0]
    raise InputError(f"{noun} '{name}': {expected}, got {repr(fault['input'])[:60]}.")


def dotted_names(model: type[BaseModel]) -> list[str]:
    """Every name that `model` takes, with sections joined by dots."""
    names = []
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            names += [f"{name}.{inner}" for inner in dotted_names(field.annotation)]
        else:
            names.append(field.alias or name)
    return names


def _unknown_name(model: type[BaseModel], place: list[str], noun: str) -> InputError:
    names = dotted_names(model)
    word = ".".join(place)
    elsewhere = [name for name in names if name.rpartition(".")[2] == place[-1]]
    if elsewhere:
        return InputError(f"unknown {noun} '{word}'. Did you mean '{elsewhere[0]}'?")
    depth = len(place)
    siblings = {
        ".".join(n.split(".")[:depth]) for n in names if n.split(".")[: depth - 1] == place[:-1]
    }
    return unknown(noun, word, siblings)
