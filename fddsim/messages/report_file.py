"""The report file: JSON Lines, with the agreed configuration first and then one message a line."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from bitarray import bitarray
from bitarray.util import hex2ba

from fddsim.base.errors import InputError, ReportError
from fddsim.base.text_files import check_format, read_lines
from fddsim.phy.vectors import Complex

FORMAT = "fddsim-reports"
VERSION = 2
_LARGEST = 1e12  # Of a symbol's part or a noise variance: squares must fit single precision.
_CURE = "Make a report file with `fddsim encode` or `fddsim run`."


@dataclass(frozen=True)
class Header:
    """What both ends agreed. Nothing in it depends on a user's channel."""

    scheme: str
    array: str
    subbands: int
    checksums: Mapping[str, str]
    period: int | None = None
    """The slots between reports, for a scheme with memory."""
    symbols: int | None = None
    """The analog symbols of each layer, for a scheme that sends any."""

    def line(self) -> str:
        """The first line of a file of this one scheme. Without symbols, version 1 is enough."""
        version = 1 if self.symbols is None else VERSION
        return json.dumps({"format": FORMAT, "version": version, **self.entries()}) + "\n"

    def entries(self) -> dict[str, Any]:
        """What a file says of it."""
        return {key: value for key, value in asdict(self).items() if value is not None}


class GroupHeader(NamedTuple):
    """The configuration of one group of UEs."""

    name: str
    header: Header
    ues: list[int] | None
    """None stands for all."""


def header_line(groups: Sequence[GroupHeader]) -> str:
    """The first line of a file of the reports of `groups`."""
    if len(groups) == 1:
        return groups[0].header.line()
    entries = [{"name": name, **header.entries(), "ues": ues} for name, header, ues in groups]
    return json.dumps({"format": FORMAT, "version": VERSION, "groups": entries}) + "\n"


class Message(NamedTuple):
    """One payload, without CQI or CRC."""

    ue: int
    slot: int
    kind: str
    payload: bitarray

    def line(self) -> str:
        return (
            f'{{"ue": {self.ue}, "slot": {self.slot}, "kind": "{self.kind}", '
            f'"bits": {len(self.payload)}, "hex": "{self.payload.tobytes().hex()}"}}\n'
        )


class AnalogMessage(Message):
    """A payload with analog symbols beside it. As a tuple it is still a Message."""

    symbols: Complex
    """[layer, symbol]"""
    noise: float
    """The variance of the noise that they hold. As a UE sends them, they hold none."""

    @classmethod
    def of(cls, message: Message, symbols: Complex, noise: float = 0.0) -> "AnalogMessage":
        """`message` with `symbols`."""
        analog = cls(*message)
        analog.symbols, analog.noise = symbols, noise
        return analog

    def line(self) -> str:
        parts = np.ascontiguousarray(self.symbols, np.complex64).view(np.float32)
        layers = ", ".join(f"[{', '.join(map(str, layer))}]" for layer in parts)
        return f'{super().line()[:-2]}, "noise": {float(self.noise)}, "symbols": [{layers}]}}\n'


def read_hex(text: str) -> bitarray:
    """The bits of hex in either case, which may hold spaces, colons, underscores and 0x.

    >>> read_hex("0xA5 0F").to01()
    '1010010100001111'
    """
    digits = re.sub(r"\b0[xX]|[\s_:,]", "", text)
    if stray := re.search(r"[^0-9a-fA-F]", digits):
        raise ReportError(f"the hex holds {stray[0]!r}, where only 0-9 and a-f belong")
    return hex2ba(digits, "big")


def trim_padding(padded: bitarray, bits: int) -> bitarray:
    """The first `bits` of a payload that was padded with zeros to a whole digit or byte."""
    if len(padded) < bits:
        raise ReportError(f"the payload is cut: {bits} bits are stated, the hex has {len(padded)}")
    if len(padded) > -(-bits // 8) * 8 or padded[bits:].any():
        raise ReportError(
            f"the payload is overlong: {bits} bits are stated, and the hex goes on after them"
        )
    return padded[:bits]


def read_report_file(path: Path) -> tuple[list[GroupHeader], Iterator[tuple[str, Message]]]:
    """The groups, and each message with its place in the file, read as they are asked for."""
    lines = ((n, line) for n, line in enumerate(read_lines(path), 1) if line.strip())
    number, line = next(lines, (0, ""))
    if not number:
        raise InputError(f"{path} is empty. {_CURE}")
    place = f"{path}, line {number}"
    entry = _entry(place, line)
    check_format(entry, FORMAT, VERSION, path, _CURE)
    groups = [GroupHeader("default", _header(place, entry), None)] if "groups" not in entry else []
    for group in _get(place, entry, "groups", list) if "groups" in entry else ():
        group = group if isinstance(group, dict) else {}
        ues = [_get(place, {"ues": ue}, "ues", int) for ue in _get(place, group, "ues", list)]
        groups.append(GroupHeader(_get(place, group, "name", str), _header(place, group), ues))
    if not groups:
        raise damaged(place, "expected at least one group")
    return groups, (_message(f"{path}, line {number}", line) for number, line in lines)


def _header(place: str, entry: dict[str, Any]) -> Header:
    kinds = {"scheme": str, "array": str, "subbands": int, "checksums": dict}
    kinds |= {key: int for key in ("period", "symbols") if key in entry}
    header = Header(**{key: _get(place, entry, key, kind) for key, kind in kinds.items()})
    if header.period == 0:
        raise damaged(place, "expected a period of at least 1 slot, got 0")
    return header


def damaged(place: str, cause: object) -> ReportError:
    """The error for a fault at `place` in a report file."""
    return ReportError(f"{place}: {cause}. Correct that line, or encode again.")


def _message(place: str, line: str) -> tuple[str, Message]:
    entry = _entry(place, line)
    if "format" in entry:
        raise damaged(place, "this is a second header, and a file has only one")
    ue, slot, bits = (_get(place, entry, key, int) for key in ("ue", "slot", "bits"))
    kind, digits = (_get(place, entry, key, str) for key in ("kind", "hex"))
    try:
        message = Message(ue, slot, kind.strip().lower(), trim_padding(read_hex(digits), bits))
        return place, _with_symbols(message, entry) if "symbols" in entry else message
    except ReportError as error:
        raise damaged(place, error) from None


def _with_symbols(message: Message, entry: dict[str, Any]) -> AnalogMessage:
    try:
        parts, noise = np.array(entry["symbols"], float), float(entry.get("noise", 0))
    except (TypeError, ValueError, OverflowError):
        parts, noise = np.zeros(0), 0.0
    if parts.ndim != 2 or parts.shape[1] % 2 or not (np.abs(parts) < _LARGEST).all():
        raise ReportError(
            'expected a list of real and imaginary parts for each layer under "symbols", and a '
            'number under "noise"'
        )
    if not 0 <= noise < _LARGEST:
        raise ReportError(f'expected a variance of 0 or more under "noise", got {noise:g}')
    return AnalogMessage.of(message, parts.view(complex), noise)


def _entry(place: str, line: str) -> dict[str, Any]:
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        entry = None
    if not isinstance(entry, dict):
        raise InputError(f"{place} is not one whole JSON object; is the file cut? {_CURE}")
    return entry


def _get(place: str, entry: dict[str, Any], key: str, kind: type) -> Any:
    value = entry.get(key)
    if kind is int and isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is not kind or (isinstance(value, int) and value < 0):
        wanted = {int: "a whole number from 0", str: "text", dict: "an object", list: "a list"}[
            kind
        ]
        got = json.dumps(entry[key])[:40] if key in entry else "nothing"
        raise damaged(place, f'expected {wanted} under "{key}", got {got}')
    return value
