"""A run's first real payloads, cut into their fields for drawing."""

from pathlib import Path
from typing import Any

from fddsim.messages.report_file import Message
from fddsim.offline.auditing import audit_reports
from fddsim.offline.reports import Reports, parse_reports

_FIELDS_SHOWN = 160
_TINTS = (
    "#cfe3f5",
    "#fbdcb8",
    "#cde9d6",
    "#f6d0da",
    "#ddd5f0",
    "#f5ecb4",
    "#c8e9ec",
    "#e5d8cc",
    "#dfe3e8",
)


def first_payloads(path: Path) -> list[dict[str, Any]]:
    """What the first UE in a report file sent in its first slot, as `audit_reports` lists it.

    Each payload also has a `legend` with one entry for each name of field, and the number of
    fields that are `hidden` to keep the page small.
    """
    schemes, parsed = parse_reports(path)
    messages: list[Message] = []
    for message, _ in parsed:
        if messages and message.slot > messages[0].slot:
            break
        if not messages or message.ue == messages[0].ue:
            messages.append(message)
        if len(messages) == len(schemes.of(messages[0].ue).codebook.layouts):
            break
    if not messages:
        return []
    scheme = schemes.of(messages[0].ue)
    return [_drawn(payload) for payload in audit_reports(Reports(scheme, messages))["payloads"]]


def _drawn(payload: dict[str, Any]) -> dict[str, Any]:
    fields = [field for field in payload["fields"] if field["width"]]
    legend: dict[str, dict[str, Any]] = {}
    for field in fields:
        new = {"tint": _TINTS[len(legend) % len(_TINTS)], "times": 0, "bits": 0}
        entry = legend.setdefault(field["name"], new | {"about": field["about"]})
        entry["times"] += 1
        entry["bits"] += field["width"]
    hidden = max(len(fields) - _FIELDS_SHOWN, 0)
    return payload | {"fields": fields[:_FIELDS_SHOWN], "legend": legend, "hidden": hidden}
