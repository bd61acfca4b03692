"""The tables that `fddsim audit` prints."""

from typing import Any

from fddsim.cli.console import print_table, print_text, shown

_LONGEST_VALUE = 19
_MOST_SECTIONS = 6
_LONGEST_HEX = 72


def print_schemes(audits: Any, fields: bool = False) -> None:
    """The schemes side by side. Then a lone scheme's sizes and layouts, or all with `fields`.

    On a resource, what each rank takes of it stands in for those of a lone scheme.
    """
    _print_totals(audits)
    if on_resource := "uplink" in audits[0]:
        _print_uplink(audits)
    if (len(audits) > 1 or on_resource) and not fields:
        for audit in audits:
            if audit["notes"]:
                print_text(f"{audit['scheme']}: {' '.join(audit['notes'])}")
        way = "Add --fields" if on_resource else "Audit one scheme alone, or add --fields,"
        print_text(f"\n{way} for sizes by rank and every field.")
        return
    for audit in audits:
        print()
        _print_title(audit)
        for note in audit["notes"]:
            print_text(f"Note: {note}\n")
        _print_sizes("Sizes as configured", audit["sizes"])
        if audit["sizes_with_all_ranks"] != audit["sizes"]:
            _print_sizes("Sizes with every rank allowed", audit["sizes_with_all_ranks"])
        for report in audit["reports"]:
            _print_layout(report, varies=bool(audit["sizes"]))


def _print_totals(audits: Any) -> None:
    rows = [
        [
            audit["scheme"],
            "ideal" if audit["bits"] is None else audit["bits"],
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
    headings = ["Scheme", "Payload\nbits", "CQI\nbits", "CRC\nbits", "Period,\nslots"]
    print_table([*headings, "Payload\nkbit/s", "In all\nkbit/s"], rows, "lrrrrrr")
    bands = {f"{audit['subbands']} subbands" for audit in audits}
    setting = ", ".join([f"array {audits[0]['array']}", *(bands if len(bands) == 1 else ())])
    print_text(f"\nOne UE at its largest reports, {setting}.")


def _print_uplink(audits: Any) -> None:
    """A row for each scheme, kind of report and rank, and below them the rules that they break."""
    resource, link = (audits[0]["uplink"][key] for key in ("resource", "link"))
    print_text(f"\nOn {resource.replace(',', ', ')}:\n")
    rules: dict[str, int] = {}
    rows: list[Any] = []
    for audit in audits:
        title = None
        for row in audit["uplink"]["reports"]:
            own = audit["scheme"] + ("" if row["kind"] == "csi" else f", {row['kind']} report")
            if own != title:
                rows.append(title := own)
            marks = "".join(f" [{rules.setdefault(r, len(rules) + 1)}]" for r in row["forbidden"])
            rows.append([f"  {row['rank']}{marks}", *_uplink_cells(row)])
    headings = ["Rank", "Bits by\npart", "PRBs", "REs", "Code\nrates", "Omitted"]
    print_table([*headings, "SINR,\ndB", "Coupling\nloss, dB"], rows, "lrrrrlrr")
    print()
    for rule, number in rules.items():
        print_text(f"[{number}] NR forbids this: {rule}.")
    for audit in audits:
        for note in audit["uplink"]["notes"]:
            print_text(f"{audit['scheme']}: {note}")
    print_text(
        f"The SINR, after combining and channel estimation, loses {100 * link['bler']:g}% of "
        f"reports. A UE at {link['power_dbm']:g} dBm reaches it up to that coupling loss, with "
        f"interference {link['interference_db']:g} dB over thermal noise."
    )


def _uplink_cells(row: Any) -> list[Any]:
    bits = "+".join(str(size) for size in (row["part1_bits"], row["part2_bits"]) if size)
    if not row["sent"]:
        return [bits, "-", "-", "-", "all: it does not fit", "-", "-"]
    rates = (row[f"part{number}_code_rate"] for number in (1, 2))
    omitted = ", ".join(name.removesuffix(" subbands") for name in row["omitted"])
    if row["omitted_bits"]:
        whole = row["omitted_bits"] == row["part2_bits"]
        omitted = "part 2" if whole else omitted or f"{row['omitted_bits']} bits"
    return [
        bits,
        row["prbs"],
        row["resource_elements"],
        " ".join(f"{rate:.2f}" for rate in rates if rate),
        omitted or "none",
        shown(row["sinr_db"], "z.1f"),
        shown(row["coupling_loss_db"], ".1f"),
    ]


def print_reports(audit: Any) -> None:
    """The sizes of all payloads, those over the budget, and then one UE's field by field."""
    print_text(
        f"{audit['messages']} messages from {audit['users']} UEs, {audit['total_bits']} bits\n"
    )
    rows = [
        [kind, sizes["count"], sizes["smallest"], f"{sizes['mean']:.1f}", sizes["largest"]]
        for kind, sizes in audit["kinds"].items()
    ]
    print_table(["Kind", "Messages", "Smallest", "Mean", "Largest"], rows, "lrrrr")
    if audit["over_budget"]:
        print(f"\n{audit['over_budget']} reports exceed {audit['budget']} bits, first of all:")
        rows = [[over["ue"], over["slot"], over["bits"]] for over in audit["first_over_budget"]]
        print_table(["UE", "Slot", "Bits"], rows[:10], "rrr")
    print()
    _print_title(audit)
    for payload in audit["payloads"]:
        _print_payload(f"UE {payload['ue']}, slot {payload['slot']}, ", payload)


def print_hex(audit: Any) -> None:
    """Pasted payloads as fields, and the first subband's precoder."""
    _print_title(audit)
    for payload in audit["payloads"]:
        _print_payload("", payload)
    precoder = audit["precoder"]
    if precoder is None:
        print("Give the subband report as a second --hex to see the precoder.")
        return
    in_time = "interval" in precoder["axes"]
    parts = (precoder[part][0][0] if in_time else precoder[part][0] for part in ("real", "imag"))
    ports = zip(*parts, strict=True)
    rows = [
        [port, *(f"{complex(x, y):+z.6f}" for x, y in zip(real, imag, strict=True))]
        for port, (real, imag) in enumerate(ports)
    ]
    print(f"Precoder W of subband 0{', interval 0' * in_time} (--json has them all)")
    print_table(["Port", *(f"Layer {n}" for n in range(1, len(rows[0])))], rows, "r" * 9)


def _print_title(audit: Any) -> None:
    scheme = (
        audit["scheme"]
        if len(audit["scheme"]) < _LONGEST_HEX
        else audit["scheme"].replace(",", ", ")
    )
    print_text(f"== {scheme}: array {audit['array']}, {audit['subbands']} subbands\n")


def _print_layout(report: Any, varies: bool) -> None:
    from fddsim.messages.audit import fold_repeats

    bound = "at most " if varies or report["fields_are_example"] else ""
    example = ", laid out as in this example" if report["fields_are_example"] else ""
    print(f"{report['kind']} report: {bound}{report['bits']} bits{example}")
    rows = [
        [f["section"], f["name"], f["offset"], f["width"], f["times"], f["about"]]
        for f in fold_repeats(report["fields"])
    ]
    _print_fields(["Field", "Offset", "Width", "Times", "Meaning"], rows, "lrrrl")


def _print_payload(sender: str, payload: Any) -> None:
    digits = _brief(payload["hex"], _LONGEST_HEX)
    print_text(f"{sender}{payload['kind']} report: {payload['bits']} bits, {digits}")
    rows = [
        [
            f["section"],
            f["name"] + (" ({name} {index})".format(**f["repeat"]) if "repeat" in f else ""),
            f["offset"],
            f["width"],
            _brief(f["binary"]),
            _brief(str(f["value"]).strip("[]").replace(",", ""), 3 * _LONGEST_VALUE),
        ]
        for f in payload["fields"]
    ]
    _print_fields(["Field", "Offset", "Width", "Bits", "Value"], rows, "lrrll")
    notes = [[name, str(value)] for name, value in payload["meaning"].items()]
    if payload["may_end_at"]:
        notes.append(["may be cut to", ", ".join(map(str, payload["may_end_at"])) + " bits"])
    if notes:
        print_table([], notes)
        print()


def _print_fields(headings: list[str], rows: list[list[Any]], align: str) -> None:
    """A table of `rows` that start with their section, which becomes a title across it."""
    titled: list[Any] = []
    section = ""
    for own, *row in rows:
        if own != section:
            titled.append(section := own)
        titled.append([f"  {row[0]}" if own else row[0], *row[1:]])
    print_table(headings, titled, align)
    print()


def _print_sizes(title: str, cases: Any) -> None:
    if not cases:
        return
    sections = list(dict.fromkeys(name for case in cases for name in case["sections"]))
    columns: dict[str, list[Any]] = {"Case": [case["case"] for case in cases]}
    if len({case["kind"] for case in cases}) > 1:
        columns["Report"] = [case["kind"] for case in cases]
    texts = len(columns)
    for name in sections if len(sections) <= _MOST_SECTIONS else ():
        heading = name.removeprefix("part 2 ").removesuffix(" subbands").capitalize()
        columns[heading] = [case["sections"].get(name, 0) for case in cases]
    if any(case["pmi_bits"] is not None for case in cases):
        columns["PMI"] = [shown(case["pmi_bits"], "d") for case in cases]
    columns["Payload"] = [case["bits"] for case in cases]
    columns["CQI"] = [case["cqi_bits"] for case in cases]
    columns["CRC"] = ["+".join(map(str, case["crc_bits_by_part"])) for case in cases]
    if any(case.get("li_bits") for case in cases):
        columns["LI"] = [case["li_bits"] for case in cases]
    print(f"{title}, in bits")
    rows = list(zip(*columns.values(), strict=True))
    print_table(list(columns), rows, "l" * texts + "r" * len(columns))
    if "LI" in columns:
        print_text("LI is sent, as part of the payload, only with li=on.")
    if second := [case for case in cases if case.get("second_cqi_bits")]:
        parts = [
            f"{n} ({name.removeprefix('part 2 ')})"
            for name, n in second[0]["second_cqi_bits"].items()
        ]
        start = "" if second[0] is cases[0] else f" from {second[0]['case']} on"
        where = "CQI" if second[0]["cqi_bits"] > cases[0]["cqi_bits"] else "Payload"
        print_text(f"{where} includes a second CQI{start}: {' + '.join(parts)}.")
    print()


def _brief(text: str, longest: int = _LONGEST_VALUE) -> str:
    return text if len(text) <= longest else text[: longest - 3] + "..."
