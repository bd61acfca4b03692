"""The two ends alone: channels to a report file, and a report file to estimates."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fddsim.base.errors import InputError, ReportError
from fddsim.base.limits import check_limit
from fddsim.base.outputs import REPORT_FILE, atomic_file, check_new_file
from fddsim.base.text_files import user_path
from fddsim.messages.fields import Values
from fddsim.messages.report_file import Header, Message, damaged, read_report_file
from fddsim.offline.chains import parse_chains
from fddsim.phy.vectors import Complex
from fddsim.schemes.chain.codebook import ChainCodebook
from fddsim.schemes.scheme import Scheme, parse_scheme
from fddsim.schemes.spec import move_spec_file

_USERS_AT_ONCE = 500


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


def parse_reports(
    reports: Reports | str | Path, codebook: str | Path | None = None
) -> tuple[Scheme, Iterator[tuple[Message, Values]]]:
    """The scheme, and each message with its values, parsed as they are asked for.

    A subband report is read against the same UE's latest wideband report before it, and that of a
    scheme with memory against the report that it names.
    """
    placed: Iterable[tuple[str, Message]]
    if isinstance(reports, Reports):
        scheme = reports.scheme
        placed = ((f"message {n}", message) for n, message in enumerate(reports.messages))
    else:
        header, placed = read_report_file(user_path(reports))
        scheme = _agreed_scheme(header, user_path(reports), codebook)
    if isinstance(scheme.codebook, ChainCodebook):
        return scheme, parse_chains(scheme.codebook, placed)
    return scheme, _parsed(scheme, placed)


def decode(
    reports: Reports | str | Path, *, slot: int | None = None, codebook: str | Path | None = None
) -> Complex:
    """The base station alone: unit-norm estimates [user, subband, antenna], in rising `ue`.

    `reports` is what `encode` returned, or a report file. Each user's latest report counts, or
    the latest up to `slot`. `codebook` says where a trained codebook is, if it has moved.

    >>> from fddsim import encode
    >>> decode(encode(np.ones((3, 13, 32), complex), "type1")).shape
    (3, 13, 32)
    """
    scheme, parsed = parse_reports(reports, codebook)
    latest: dict[int, tuple[int, Values]] = {}
    present = set()
    for message, values in parsed:
        if slot is None or message.slot <= slot:
            present.add(message.ue)
            newer = message.ue not in latest or message.slot >= latest[message.ue][0]
            if newer and message.kind != "wideband":
                latest[message.ue] = message.slot, values
    if not present:
        until = "" if slot is None else f" up to slot {slot}"
        raise InputError(f"{reports} holds no report{until}. Is the file cut?")
    if missing := present - set(latest):
        raise InputError(
            f"{reports}: UE {min(missing)} has a wideband report and no subband report. "
            "Is the file cut?"
        )
    entries = len(latest) * int(np.prod(scheme.codebook.estimate_shape))
    check_limit("bytes in memory", 16 * entries, "Split the file by users.")
    ordered = [latest[ue][1] for ue in sorted(latest)]
    starts = range(0, len(ordered), _USERS_AT_ONCE)
    return np.concatenate([scheme.estimates(ordered[s : s + _USERS_AT_ONCE]) for s in starts])


def _parsed(
    scheme: Scheme, placed: Iterable[tuple[str, Message]]
) -> Iterator[tuple[Message, Values]]:
    layouts = scheme.codebook.layouts
    wideband: dict[int, Values] = {}
    for place, message in placed:
        if message.kind not in layouts:
            kinds = " or ".join(f'"{kind}"' for kind in layouts)
            raise damaged(place, f'expected the kind {kinds}, got "{message.kind[:40]}"')
        if message.kind == "subband" and message.ue not in wideband:
            raise damaged(place, f"no wideband report of UE {message.ue} comes before this one")
        builds_on = wideband[message.ue] if message.kind == "subband" else None
        try:
            values = layouts[message.kind].parse(message.payload, builds_on)
        except ReportError as error:
            raise damaged(place, error) from None
        if message.kind == "wideband":
            wideband[message.ue] = values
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
