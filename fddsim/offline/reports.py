"""The two ends alone: channels to a report file, and a report file to estimates."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fddsim.base.errors import InputError, ReportError
from fddsim.base.limits import check_limit
from fddsim.base.outputs import REPORT_FILE, atomic_file, check_new_file
from fddsim.base.text_files import user_path
from fddsim.bs.references import StationReferences
from fddsim.messages.fields import Values
from fddsim.messages.report_config import Recovery
from fddsim.messages.report_file import AnalogMessage, Header, Message, damaged, read_report_file
from fddsim.phy.vectors import Complex
from fddsim.schemes.codec import Codec, OutOfStepError, new_codec
from fddsim.schemes.scheme import Scheme, parse_scheme
from fddsim.schemes.spec import move_spec_file
from fddsim.schemes.uplink import UplinkInput, rank_of_report

_USERS_AT_ONCE = 500
_LONGEST_ROUND_TRIP = 128
"""A file does not say how many slots an acknowledgement took, so a reader allows for so many."""


@dataclass(frozen=True)
class Reports:
    """Payloads, and the scheme that both ends agreed on."""

    scheme: Scheme
    messages: list[Message]

    def __repr__(self) -> str:
        return f"<Reports: {len(self.messages)} messages of {self.scheme}>"

    def save(self, path: str | Path, *, force: bool = False) -> None:
        """Write a report file. An existing one is replaced only with `force`."""
        check_new_file(user_path(path), force, kind=REPORT_FILE)
        write_reports(user_path(path), self.scheme, self.messages)


def write_reports(path: Path, scheme: Scheme, messages: Iterable[Message]) -> None:
    """Stream `messages` into a report file, which appears only once it is whole."""
    with atomic_file(path) as draft, draft.open("w", encoding="utf-8", newline="\n") as file:
        file.write(scheme.header().line())
        file.writelines(message.line() for message in messages)


@dataclass(frozen=True)
class GroupSchemes:
    """The schemes of a report file."""

    by_group: dict[str, Scheme]
    group_of: dict[int, str] | None = None
    """Each UE's group, where there are several."""

    def name_of(self, ue: int) -> str:
        """The group of `ue`."""
        if self.group_of is None:
            return next(iter(self.by_group))
        if ue not in self.group_of:
            raise ReportError(f"UE {ue} is in none of the header's groups")
        return self.group_of[ue]

    def of(self, ue: int) -> Scheme:
        """The scheme of `ue`."""
        return self.by_group[self.name_of(ue)]


def parse_reports(
    reports: Reports | str | Path, codebook: str | Path | None = None
) -> tuple[GroupSchemes, Iterator[tuple[Message, Values]]]:
    """The schemes, and each message with its values, parsed as they are asked for.

    A subband report is read against the same UE's latest wideband report before it, and that of a
    scheme with memory against the report that it names.
    """
    placed: Iterable[tuple[str, Message]]
    if isinstance(reports, Reports):
        schemes = GroupSchemes({"default": reports.scheme})
        placed = ((f"message {n}", message) for n, message in enumerate(reports.messages))
    else:
        path = user_path(reports)
        groups, placed = read_report_file(path)
        schemes = GroupSchemes(
            {group.name: _agreed_scheme(group.header, path, codebook) for group in groups},
            {ue: group.name for group in groups for ue in group.ues or ()} or None,
        )
    return schemes, _parsed(schemes, placed)


def decode(
    reports: Reports | str | Path, *, slot: int | None = None, codebook: str | Path | None = None
) -> Complex:
    """The base station alone: unit-norm estimates [user, subband, antenna], in rising `ue`.

    `reports` is what `encode` returned, or a report file. Each user's latest report counts, or
    the latest up to `slot`. `codebook` says where a trained codebook is, if it has moved.
    Where a run's groups differ in layers or intervals, the smaller ones are padded with zeros.

    >>> from fddsim import encode
    >>> decode(encode(np.ones((3, 13, 32), complex), "type1")).shape
    (3, 13, 32)
    """
    schemes, parsed = parse_reports(reports, codebook)
    latest: dict[int, tuple[Message, Values]] = {}
    present = set()
    for message, values in parsed:
        if slot is None or message.slot <= slot:
            present.add(message.ue)
            newer = message.ue not in latest or message.slot >= latest[message.ue][0].slot
            if newer and message.kind != "wideband":
                latest[message.ue] = message, values
    if not present:
        until = "" if slot is None else f" up to slot {slot}"
        raise InputError(f"{reports} holds no report{until}. Is the file cut?")
    if missing := present - set(latest):
        raise InputError(
            f"{reports}: UE {min(missing)} has a wideband report and no subband report. "
            "Is the file cut?"
        )
    books = [scheme.codebook for scheme in schemes.by_group.values()]
    intervals, layers = max(book.intervals for book in books), max(book.layers for book in books)
    shape = len(latest), intervals, layers, books[0].subbands, books[0].panel.ports
    check_limit("bytes in memory", 16 * math.prod(shape), "Split the file by users.")
    estimates, ues = np.zeros(shape, complex), sorted(latest)
    for name, book in zip(schemes.by_group, books, strict=True):
        rows = [row for row, ue in enumerate(ues) if schemes.name_of(ue) == name]
        for start in range(0, len(rows), _USERS_AT_ONCE):
            own = rows[start : start + _USERS_AT_ONCE]
            decoded = _estimates(new_codec(book), [latest[ues[row]] for row in own])
            estimates[own, : book.intervals, : book.layers] = decoded
    return estimates.squeeze(tuple(axis for axis in (1, 2) if shape[axis] == 1))


def _estimates(codec: Codec, reports: list[tuple[Message, Values]]) -> Complex:
    symbols = np.zeros((len(reports), codec.codebook.layers, codec.symbols(1)), complex)
    noise = np.zeros(len(reports))
    for row, (message, _) in enumerate(reports):
        if isinstance(message, AnalogMessage):
            symbols[row, : len(message.symbols)], noise[row] = message.symbols, message.noise
    return codec.estimate([values for _, values in reports], UplinkInput(symbols, noise)).estimates


def _check_symbols(codec: Codec, message: Message, values: Values) -> None:
    count = codec.symbols(message.kind == codec.csi_kind)
    expected = [rank_of_report(codec.codebook, values), count] if count else "no"
    found = list(message.symbols.shape) if isinstance(message, AnalogMessage) else "no"
    if found != expected:
        raise ReportError(f"expected {expected} symbols by layer, got {found} symbols")


def _parsed(
    schemes: GroupSchemes, placed: Iterable[tuple[str, Message]]
) -> Iterator[tuple[Message, Values]]:
    codecs = {name: new_codec(scheme.codebook) for name, scheme in schemes.by_group.items()}
    recovery = Recovery("ack", round_trip=_LONGEST_ROUND_TRIP)
    stations = {name: StationReferences(codec, recovery) for name, codec in codecs.items()}

    def read(message: Message) -> Values:
        codec, station = codecs[name := schemes.name_of(message.ue)], stations[name]
        if message.kind not in codec.layouts:
            kinds = " or ".join(f'"{kind}"' for kind in codec.layouts)
            raise ReportError(f'expected the kind {kinds}, got "{message.kind[:40]}"')
        if codec.has_memory and (last := station.ack(message.ue, 0).newest) >= message.slot:
            raise ReportError(
                f"the report of UE {message.ue} in slot {message.slot} comes after that of slot "
                f"{last}, and a chain must be in order"
            )
        values = station.read(message)
        _check_symbols(codec, message, values)
        return values

    for place, message in placed:
        try:
            values = read(message)
        except OutOfStepError as error:
            raise ReportError(f"{place}: {error}. Restore that report, or encode again.") from None
        except ReportError as error:
            raise damaged(place, error) from None
        yield message, values


def _agreed_scheme(header: Header, path: Path, codebook: str | Path | None) -> Scheme:
    def locate(named: Path) -> Path:
        places = (named, path.parent / named, path.parent / named.name)
        found = user_path(codebook) if codebook else next((p for p in places if p.exists()), None)
        if found is None:
            raise InputError(f"it needs the codebook {named}. Give its place with --codebook.")
        return found

    try:
        scheme = parse_scheme(move_spec_file(header.scheme, locate), header.array, header.subbands)
    except InputError as error:
        raise InputError(f"{path}, header: {error}") from None
    scheme = scheme if header.period is None else replace(scheme, period=header.period)
    held = scheme.codebook.checksums
    for table in sorted({*held, *header.checksums}):
        if held.get(table) != header.checksums.get(table):
            named = table == "codebook" or scheme.name == "onnx"
            cure = "Give the right one with --codebook." if named else "Encode again."
            raise InputError(
                f"{path} was made with another table '{table}': expected the checksum "
                f"{str(header.checksums.get(table))[:12]}, got {str(held.get(table))[:12]}. {cure}"
            )
    return scheme
