"""What a user may say about a channel file."""

import cmath
from dataclasses import dataclass, field, fields

from fddsim.base.errors import InputError, unknown
from fddsim.base.limits import check_limit
from fddsim.phy.panel import Panel

PER_USER = "per-user"
_WIDEST_MHZ = 100_000
_HIGHEST_GHZ = 1_000
_CHOICES = {"subcarrier_order": ("rising", "fft"), "nulls": ("keep", "drop")}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a channel file. Each field is the command-line flag of its name."""

    panel: Panel = field(default_factory=Panel)
    variable: str | None = None
    axes: str | None = None
    port_order: str | None = None
    subbands: int | None = None
    bandwidth_mhz: float | None = None
    offset: float | str | None = None
    subcarrier_order: str = "rising"
    nulls: str = "keep"
    carrier_ghz: float | None = None

    def __post_init__(self) -> None:
        if self.subbands is not None:
            if self.subbands < 1:
                raise InputError(f"expected --subbands of 1 or more, got {self.subbands}.")
            check_limit("subbands", self.subbands, "Give a smaller --subbands.")
        if self.bandwidth_mhz is not None and not 0 < self.bandwidth_mhz <= _WIDEST_MHZ:
            raise InputError(
                f"expected --bandwidth-mhz above 0 and at most {_WIDEST_MHZ:,}, "
                f"got {self.bandwidth_mhz:g}. Give it in MHz, such as 18."
            )
        if self.carrier_ghz is not None and not 0 < self.carrier_ghz <= _HIGHEST_GHZ:
            raise InputError(
                f"expected --carrier-ghz above 0 and at most {_HIGHEST_GHZ:,}, "
                f"got {self.carrier_ghz:g}. Give it in GHz, such as 3.5."
            )
        for name, choices in _CHOICES.items():
            if (word := str(getattr(self, name)).strip().lower()) not in choices:
                raise unknown(_flag(name), word, choices)
            object.__setattr__(self, name, word)
        if self.offset is not None:
            parse_offset(self.offset)

    def flags_beyond(self, given: "ReadOptions") -> str:
        """The flags that turn `given` into these options, quoted for any shell.

        >>> ReadOptions(Panel(4, 2), axes="user,rx*antenna").flags_beyond(ReadOptions())
        '--array 4x2 --axes "user,rx*antenna"'
        """
        values = {f.name: getattr(self, f.name) for f in fields(self)}
        return " ".join(
            f'{_flag(name)} "{value}"' if "*" in str(value) else f"{_flag(name)} {value}"
            for name, value in values.items()
            if value != getattr(given, name)
        )


def parse_offset(offset: float | str) -> complex | str:
    """What `--offset` takes from each complex value, or PER_USER. A real number is in both parts.

    >>> parse_offset("0.5"), parse_offset("0.5+0j")
    ((0.5+0.5j), (0.5+0j))
    """
    text = str(offset).strip().lower().replace(" ", "")
    if text == PER_USER:
        return text
    try:
        value = complex(text[:-1] + "j") if text.endswith(("i", "j")) else float(text) * (1 + 1j)
    except ValueError:
        value = complex("nan")
    if not cmath.isfinite(value):
        raise InputError(
            f"expected --offset as a number such as 0.5 or 0.5+0.4j, or {PER_USER}, got '{offset}'."
        )
    return value


def _flag(name: str) -> str:
    return "--array" if name == "panel" else "--" + name.replace("_", "-")
