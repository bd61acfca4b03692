"""What every section of a scenario shares."""

from typing import Annotated, Any

from pydantic import (
    Field,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
)

from fddsim.base.limits import LIMITS
from fddsim.base.settings import Settings

Slots = Annotated[int, Field(le=LIMITS["slots"])]
Decibels = Annotated[float, Field(ge=-100, le=150)]

_KEEP_CASE = {"path", "variable", "uplink_path", "uplink_variable", "scheme"}


def expecting(what: str) -> WrapValidator:
    """One message for a key with several forms, of which pydantic would name only the first."""

    def check(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"expected {what}, got {repr(value)[:60]}.") from None

    return WrapValidator(check)


class KeyTable(Settings):
    """Settings as people type them: words in either case, and no true or false for a number."""

    @field_validator("*", mode="before")
    @classmethod
    def _as_typed(cls, value: Any, info: ValidationInfo) -> Any:
        name = info.field_name or ""
        if isinstance(value, bool) and "bool" not in str(cls.model_fields[name].annotation):
            raise ValueError(f"expected a number or text, got {str(value).lower()}.")
        if isinstance(value, str) and name not in _KEEP_CASE:
            return value.strip().lower()
        return value
