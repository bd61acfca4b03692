"""The tables that `fddsim audit` prints."""

from typing import Any

from fddsim.cli.console import print_table, shown

_LONGEST_VALUE = 60
_MOST_SECTIONS = 6


def print_schemes(audits: Any) -> None:
    """Each scheme's layouts and sizes, then all of them side by side."""
    for audit in audits:
        _print_title(audit)
        for report in audit["reports"]:
            _print_layout(report, varies=bool(audit["sizes"]))
        _print_sizes("Sizes as configured", audit["sizes"])
        if audit["sizes_with_all_ranks"] != audit["sizes"]:
            _print_sizes("Sizes with every rank allowed", audit["sizes_with_all_ranks"])
        for note in audit["notes"]:
            print(f"Note: {note}\n")
    rows = [
        [
            audit["scheme"],
            "no finite size" if audit["bits"] is None else audit["bits"],
            sum(report["cqi_bits"] for report in audit["reports"]),
            sum(report["crc_bits"] for report in audit["reports"]),
            " and ".join(str(report["period"]) for report in audit["reports"]),
            *(
                "-" if audit["bits"] is None else f"{audit['uplink_kbps'][part]:.1f}"
                for part in ("payload", "total")
            ),
        ]
        for audit in audits
    ]
    headings = ["Scheme", "Payload bits", "CQI", "CRC", "Period, slots"]
    print("Totals for one UE, at the largest reports. They need no tag or other protocol bits.")
    print_table([*headings, "Payload kbit/s", "In all kbit/s"], rows, "lrrrrrr")


def print_reports(audit: Any) -> None:
    """One UE's payloads, the sizes of all of them, and those over the budget."""
    _print_title(audit)
    for payload in audit["payloads"]:
        _print_payload(f"UE {payload['ue']}, slot {payload['slot']}, ", payload)
    print(f"{audit['messages']} messages from {audit['users']} UEs, {audit['total_bits']} bits")
    rows = [
        [kind, sizes["count"], sizes["smallest"], f"{sizes['mean']:.1f}", sizes["largest"]]
        for kind, sizes in audit["kinds"].items()
    ]
    print_table(["Kind", "Messages", "Smallest", "Mean", "Largest"], rows, "lrrrr")
    if audit["over_budget"]:
        print(f"\n{audit['over_budget']} reports exceed {audit['budget']} bits, first of all:")
        rows = [[over["ue"], over["slot"], over["bits"]] for over in audit["first_over_budget"]]
        print_table(["UE", "Slot", "Bits"], rows[:10], "rrr")


def print_hex(audit: Any) -> None:
    """Pasted payloads as fields, and the first subband's precoder."""
    _print_title(audit)
    for payload in audit["payloads"]:
        _print_payload("", payload)
    precoder = audit["precoder"]
    if precoder is None:
        print("Give the subband report as a second --hex to see the precoder.")
        return
    ports = zip(precoder["real"][0], precoder["imag"][0], strict=True)
    rows = [
        [port, *(f"{complex(x, y):+z.6f}" for x, y in zip(real, imag, strict=True))]
        for port, (real, imag) in enumerate(ports)
    ]
    print("Precoder W of subband 0 (--json has every subband)")
    print_table(["Port", *(f"Layer {n}" for n in range(1, len(rows[0])))], rows, "rrrrr")


def _print_title(audit: Any) -> None:
    print(f"== {audit['scheme']}: array {audit['array']}, {audit['subbands']} subbands\n")


def _print_layout(report: Any, varies: bool) -> None:
    from fddsim.messages.audit import fold_repeats

    bound = "at most " if varies or report["fields_are_example"] else ""
    example = ", laid out as in this example" if report["fields_are_example"] else ""
    print(f"{report['kind']} report: {bound}{report['bits']} bits{example}")
    rows = [
        [f["section"], f["name"], f["offset"], f["width"], f["times"], f["about"]]
        for f in fold_repeats(report["fields"])
    ]
    _print_fields(["Section", "Field", "Offset", "Width", "Times", "Meaning"], rows, "llrrrl")


def _print_payload(sender: str, payload: Any) -> None:
    print(f"{sender}{payload['kind']} report: {payload['bits']} bits, {_brief(payload['hex'])}")
    rows = [
        [
            f["section"],
            f["name"] + (" ({name} {index})".format(**f["repeat"]) if "repeat" in f else ""),
            f["offset"],
            f["width"],
            _brief(f["binary"]),
            _brief(str(f["value"]).strip("[]").replace(",", "")),
        ]
        for f in payload["fields"]
    ]
    _print_fields(["Section", "Field", "Offset", "Width", "Bits", "Value"], rows, "llrrll")
    notes = [[name, str(value)] for name, value in payload["meaning"].items()]
    if payload["may_end_at"]:
        notes.append(["may be cut to", ", ".join(map(str, payload["may_end_at"])) + " bits"])
    if notes:
        print_table([], notes)
        print()


def _print_fields(headings: list[str], rows: list[list[Any]], align: str) -> None:
    """A table whose first column names each section once, or is left out if there are none."""
    sections = [row[0] for row in rows]
    for row, previous in zip(rows[1:], sections, strict=False):
        row[0] = "" if row[0] == previous else row[0]
    first = 0 if any(sections) else 1
    print_table(headings[first:], [row[first:] for row in rows], align[first:])
    print()


def _print_sizes(title: str, cases: Any) -> None:
    sections = list(dict.fromkeys(name for case in cases for name in case["sections"]))
    if not cases or len(sections) > _MOST_SECTIONS:
        return
    rows = [
        [
            case["case"],
            *(case["sections"].get(name, 0) for name in sections),
            shown(case["pmi_bits"], "d"),
            case["bits"],
            case["cqi_bits"],
            "+".join(map(str, case["crc_bits_by_part"])),
        ]
        for case in cases
    ]
    headings = [name.removeprefix("part 2 ") for name in sections]
    print(f"{title}, in bits")
    print_table(["Case", *headings, "PMI", "Payload", "CQI", "CRC"], rows, "l" + "r" * len(rows[0]))
    print()


def _brief(text: str) -> str:
    return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 3] + "..."
