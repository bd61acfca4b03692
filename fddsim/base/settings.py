"""The base of everything a user configures, and one-line messages for pydantic's findings."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import InitErrorDetails, PydanticCustomError

from fddsim.base.errors import InputError, unknown


class Settings(BaseModel):
    """Immutable, finite values under known names."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    if not TYPE_CHECKING:  # Type checkers derive the arguments from the fields.

        def __init__(self, /, **values: Any) -> None:
            try:
                super().__init__(**values)
            except ValidationError as error:
                raise _with_suggestions(type(self), error) from None

        # Without this mark, pydantic would validate every nested section through the method.
        __init__.__pydantic_base_init__ = True


class SettingsError(ValidationError, InputError):
    """pydantic's error for a constructor's arguments, which is also an InputError."""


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


def dotted_fields(model: type[BaseModel]) -> dict[str, FieldInfo]:
    """Every field that `model` takes, by its name with sections joined by dots."""
    fields: dict[str, FieldInfo] = {}
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            fields |= {f"{name}.{key}": f for key, f in dotted_fields(field.annotation).items()}
        else:
            fields[field.alias or name] = field
    return fields


def describe(model: type[BaseModel]) -> list[tuple[str, str, str, str]]:
    """Each field's name, default, choices and meaning, as text for a table."""
    rows = []
    for name, field in dotted_fields(model).items():
        kinds = (field.annotation, *get_args(field.annotation))
        choices = [str(c) for kind in kinds if get_origin(kind) is Literal for c in get_args(kind)]
        default = (
            ""
            if field.default is None or field.default_factory or field.is_required()
            else str(field.default)
        )
        default = default.lower() if isinstance(field.default, bool) else default
        rows.append((name, default, ", ".join(choices), field.description or ""))
    return rows


def _with_suggestions(model: type[BaseModel], error: ValidationError) -> ValidationError:
    """The same faults, with the nearest known name in the message of each unknown one."""
    faults = []
    for fault in error.errors():
        message = fault["msg"]
        if fault["type"] == "extra_forbidden":
            message = str(_unknown_name(model, [str(part) for part in fault["loc"]], "key"))
        cause = PydanticCustomError(fault["type"], message, fault.get("ctx"))
        faults.append(InitErrorDetails(type=cause, loc=fault["loc"], input=fault["input"]))
    return SettingsError.from_exception_data(error.title, faults)


def _unknown_name(model: type[BaseModel], place: list[str], noun: str) -> InputError:
    names = list(dotted_fields(model))
    word = ".".join(place)
    if len(place) > 2 and place[0] in names:  # A key of one of several named tables.
        full = [name for name in names if name.rpartition(".")[2] == place[-1]]
        hint = ".".join([*place[:2], full[0]]) if full else None
        inner = get_args(model.model_fields[place[0]].annotation)[-1]
        return unknown(
            noun,
            word,
            [hint] if hint else (f"{place[0]}.{place[1]}.{n}" for n in inner.model_fields),
        )
    elsewhere = [name for name in names if name.rpartition(".")[2] == place[-1]]
    if elsewhere:
        return InputError(f"unknown {noun} '{word}'. Did you mean '{elsewhere[0]}'?")
    # A word of a key, as `snr` is of `link.snr_db`. The shortest keys are the likeliest.
    typed = place[-1].lower().replace("-", "_")
    akin = [name for name in names if f"_{typed}_" in f"_{name.rpartition('.')[2]}_"]
    if akin:
        akin.sort(key=lambda name: (name.split(".")[:-1] != place[:-1], name.count("_")))
        offered = " or ".join(f"'{name}'" for name in akin[:3])
        return InputError(f"unknown {noun} '{word}'. Did you mean {offered}?")
    depth = len(place)
    siblings = {
        ".".join(n.split(".")[:depth]) for n in names if n.split(".")[: depth - 1] == place[:-1]
    }
    return unknown(noun, word, siblings)
