"""Audits: what a scheme's reports cost, and what real payloads hold."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from bitarray import bitarray

from fddsim.base.errors import InputError, ReportError
from fddsim.base.tabular import Tabular
from fddsim.messages.audit import list_fields, section_sizes
from fddsim.messages.crc import crc_bits
from fddsim.messages.fields import Values
from fddsim.messages.layout import Layout
from fddsim.messages.report_file import read_hex, trim_padding
from fddsim.offline.chains import has_memory
from fddsim.offline.reports import Reports, parse_reports
from fddsim.phy.panel import Panel
from fddsim.schemes.codebook import Codebook
from fddsim.schemes.layered.codebook import LayeredCodebook
from fddsim.schemes.nr.codebook.base import BesidePmi, NrCodebook
from fddsim.schemes.scheme import Scheme, parse_scheme
from fddsim.schemes.uci_parts import uci_parts
from fddsim.schemes.uplink import uplink_codebook

Document: TypeAlias = dict[str, Any]

_OVER_BUDGET_LISTED = 100


class SchemeAudit(Tabular, dict[str, Any]):
    """What `audit` returns: a dictionary that a notebook shows as a table of sizes."""

    def table_rows(self) -> Sequence[Mapping[str, Any]]:
        """A row for each kind of report and each of its sizes, or on a resource for each rank."""
        if "uplink" in self:
            return [{"scheme": self["scheme"]} | row for row in self["uplink"]["reports"]]
        rows = []
        for report in self["reports"]:
            cases = [case for case in self["sizes"] if case["kind"] == report["kind"]]
            for case in cases or [report]:
                row = {"scheme": self["scheme"], "kind": report["kind"]}
                keys = "case", "bits", "pmi_bits", "cqi_bits", "crc_bits"
                row |= {key: case[key] for key in keys if case.get(key) is not None}
                rows.append(row | {"period": report["period"]})
        return rows


class ReportAudit(Tabular, dict[str, Any]):
    """What `audit_reports` returns: a dictionary that a notebook shows as a table of sizes."""

    def table_rows(self) -> Sequence[Mapping[str, Any]]:
        """A row for each kind of report."""
        named = {"scheme": self["scheme"]}
        return [named | {"kind": kind} | sizes for kind, sizes in self["kinds"].items()]


def audit(
    scheme: str | Scheme,
    *,
    array: str | Panel = "8x2",
    subbands: int = 25,
    wideband_period: int = 20,
    subband_period: int = 5,
    slot_ms: float = 1.0,
    subband_cqi: bool = True,
    resource: str | None = None,
    link: str = "",
) -> SchemeAudit:
    """A scheme's sizes field by field, and one UE's uplink bit rate at its largest reports.

    The result is what `fddsim audit SCHEME --json` prints for the scheme. `bits` is the largest
    payload of all its reports together; CQI and CRC bits stand apart from it, and `on_air_bits`
    includes them.

    With a `resource` such as "pucch3:max_code_rate=0.25" or "pusch:mcs=5,prbs=8", the entry
    `uplink` says what the largest report of each rank takes of it, what is omitted, and how far
    the report reaches. `link` changes the link budget, as in "interference_db=0,bler=0.01".

    >>> [(row["kind"], row["bits"]) for row in audit("swp-int5").table_rows()]
    [('wideband', 56), ('subband', 600)]
    >>> [row["prbs"] for row in audit("etype2:max_rank=2", resource="pusch:mcs=5").table_rows()]
    [4, 7]
    """
    if min(wideband_period, subband_period) < 1 or not 0 < slot_ms < float("inf"):
        raise InputError("expected periods of at least 1 slot, and a slot longer than 0 ms.")
    if link and resource is None:
        raise InputError("the link budget applies to a resource. Give one, such as pusch.")
    if isinstance(scheme, str):
        scheme = parse_scheme(scheme, array, subbands)
    codebook = scheme.codebook
    cases = _size_cases(codebook, subband_cqi)
    cqi = codebook.cqi_format(subband_cqi)
    frames = codebook.frames(cqi)
    reports = []
    for kind, layout in codebook.layouts.items():
        of_kind = [case for case in cases if case["kind"] == kind]
        largest = max(of_kind, key=lambda case: case["bits"])
        bits = largest["bits"] if layout.max_bits is None else layout.max_bits
        if isinstance(codebook, LayeredCodebook):  # Each layer may have a `max_bits` of its own.
            bits = max(bits, uci_parts(codebook, cqi)[kind].largest_part2)
        reports.append(
            {
                "kind": kind,
                "bits": bits,
                "cqi_bits": max(case["cqi_bits"] for case in of_kind),
                "crc_bits": max(
                    sum(frames[kind].crc_bits(bits)), *(case["crc_bits"] for case in of_kind)
                ),
                "period": wideband_period if kind == "wideband" else subband_period,
                "fields": largest["fields"],
                "fields_are_example": layout.max_bits is not None or bits > largest["bits"],
            }
        )
    rates = {
        name: sum(report[key] / (report["period"] * slot_ms) for report in reports)
        for name, key in (("payload", "bits"), ("cqi", "cqi_bits"), ("crc", "crc_bits"))
    }
    on_air = sum(report[key] for report in reports for key in ("bits", "cqi_bits", "crc_bits"))
    widest = codebook.with_all_ranks()
    all_ranks = [] if widest is codebook else _size_cases(widest, subband_cqi)
    document = {
        **_configuration(scheme),
        "bits": sum(report["bits"] for report in reports) if codebook.finite else None,
        "on_air_bits": on_air if codebook.finite else None,
        "reports": reports,
        "sizes": [_without_fields(case) for case in cases if case["case"]],
        "sizes_with_all_ranks": [_without_fields(case) for case in all_ranks],
        "uplink_kbps": rates | {"total": sum(rates.values())},
        "notes": list(codebook.notes),
    }
    if resource is not None:
        from fddsim.offline.uplink_audit import audit_uplink

        document["uplink"] = audit_uplink(scheme, cqi, resource, link, slot_ms)
    return SchemeAudit(document)


def audit_reports(
    reports: Reports | str | Path,
    *,
    budget: int | None = None,
    ue: int | None = None,
    slot: int | None = None,
    codebook: str | Path | None = None,
    subband_cqi: bool = True,
) -> ReportAudit:
    """Parse every payload, and hold what each UE sends in one slot against `budget` bits.

    The payloads of one UE in one slot are listed field by field: the first that match `ue` and
    `slot`. The budget counts payloads. `largest_on_air_bits` and `over_budget_on_air` add the CRCs
    and a CQI, which has subband values if `subband_cqi` is set.

    >>> from fddsim import encode
    >>> reports = encode(np.ones((3, 13, 32), complex), "type1:pmi=wideband")
    >>> audit_reports(reports, budget=8)["over_budget"]
    3
    """
    schemes, parsed = parse_reports(reports, codebook)
    sizes: dict[str, list[int]] = {"wideband": [], "subband": [], "csi": []}
    totals: dict[tuple[int, int], int] = {}
    on_air: dict[tuple[int, int], int] = {}
    books = {name: scheme.codebook for name, scheme in schemes.by_group.items()}
    frames = {name: book.frames(book.cqi_format(subband_cqi)) for name, book in books.items()}
    shown, chosen = [], None
    for message, values in parsed:
        sender = (message.ue, message.slot)
        sizes[message.kind].append(len(message.payload))
        totals[sender] = totals.get(sender, 0) + len(message.payload)
        frame = frames[schemes.name_of(message.ue)][message.kind]
        on_air[sender] = on_air.get(sender, 0) + frame.size(len(message.payload))
        if chosen is None and ue in (None, message.ue) and slot in (None, message.slot):
            chosen = sender
        if sender == chosen:
            scheme = schemes.of(message.ue)
            payload = _payload(scheme.codebook, message.kind, message.payload, values)
            shown.append({"ue": message.ue, "slot": message.slot, **payload})
    if not totals:
        raise InputError(f"{reports} holds no report. Is the file cut?")
    if not shown:
        raise InputError(f"{reports} holds no report of that UE and slot. Change --ue or --slot.")
    over = [
        {"ue": sender[0], "slot": sender[1], "bits": bits}
        for sender, bits in totals.items()
        if budget is not None and bits > budget
    ]
    document = {
        **_configuration(scheme),
        "users": len({sender[0] for sender in totals}),
        "messages": sum(map(len, sizes.values())),
        "total_bits": sum(totals.values()),
        "largest_bits": max(totals.values()),
        "largest_on_air_bits": max(on_air.values()),
        "kinds": {
            kind: {"count": len(s), "smallest": min(s), "mean": sum(s) / len(s), "largest": max(s)}
            for kind, s in sizes.items()
            if s
        },
        "budget": budget,
        "over_budget": len(over),
        "over_budget_on_air": sum(budget is not None and bits > budget for bits in on_air.values()),
        "first_over_budget": over[:_OVER_BUDGET_LISTED],
        "payloads": shown,
    }
    return ReportAudit(document)


def audit_hex(
    scheme: Scheme, texts: Sequence[str], lengths: Sequence[int] = (), subband_cqi: bool = True
) -> Document:
    """Payloads given as hex, in the order sent, as named fields and the precoder that they mean."""
    codebook = scheme.codebook
    if len(texts) > len(codebook.layouts) or len(lengths) not in (0, len(texts)):
        raise InputError(
            f"{scheme} takes one --hex for each of its reports ({', '.join(codebook.layouts)}), "
            "and either no --bits or one for each."
        )
    values: Values = {}
    payloads = []
    for index, (text, (kind, layout)) in enumerate(
        zip(texts, codebook.layouts.items(), strict=False)
    ):
        try:
            padded = read_hex(text)
            bits = _length(layout, padded, values, lengths[index] if lengths else None)
            values = layout.parse(padded[:bits], values)
        except ReportError as error:
            raise ReportError(
                f"the {kind} report: {error}. Check the hex, the scheme's options, "
                "--array and --subbands."
            ) from None
        payloads.append(_payload(codebook, kind, padded[:bits], values))
    precoder = None
    # A report that builds on an earlier one has no meaning of its own.
    alone = not (has_memory(scheme) and values["link"]) and uplink_codebook(codebook) is None
    if len(texts) == len(codebook.layouts) and alone:
        matrix = codebook.precoder(values)
        axes = ["interval", "subband", "port", "layer"][-matrix.ndim :]
        precoder = {"axes": axes, "real": matrix.real.tolist(), "imag": matrix.imag.tolist()}
    frames = codebook.frames(codebook.cqi_format(subband_cqi))
    on_air = sum(frames[payload["kind"]].size(payload["bits"]) for payload in payloads)
    found = {"payloads": payloads, "on_air_bits": on_air, "precoder": precoder}
    return _configuration(scheme) | found


def _length(layout: Layout, padded: bitarray, wideband: Values, stated: int | None) -> int:
    """The payload's length: the one at which the hex parses, or `stated`, which may omit a part."""
    fitting, errors = {}, []
    for bits in range(max(len(padded) - 7, 0), len(padded) + 1):
        if not padded[bits:].any():
            try:
                fitting[bits] = layout.lengths(layout.parse(padded[:bits], wideband))
            except ReportError as error:
                errors.append(error)
    if stated is not None:
        omits = any(stated in lengths for lengths in fitting.values())
        return stated if omits else len(trim_padding(padded, stated))
    if len(fitting) > 1:
        raise InputError(f"the hex parses at each of {list(fitting)} bits. Say which with --bits.")
    if not fitting:
        # The most telling fault is one that the unknown padding does not explain.
        raise next((error for error in errors if "payload" not in str(error)), errors[-1])
    return next(iter(fitting))


def _configuration(scheme: Scheme) -> Document:
    return {"scheme": str(scheme), "array": str(scheme.panel), "subbands": scheme.subbands}


def _payload(codebook: Codebook, kind: str, payload: bitarray, values: Values) -> Document:
    fields = list_fields(codebook.layouts[kind], values)
    for field in fields:
        field["binary"] = payload[field["offset"] : field["offset"] + field["width"]].to01()
    return {
        "kind": kind,
        "bits": len(payload),
        "hex": payload.tobytes().hex(),
        "fields": fields,
        "meaning": {} if kind == "wideband" else codebook.explain(values),
        "may_end_at": codebook.layouts[kind].lengths(values)[:-1],
    }


def _size_cases(codebook: Codebook, subband_cqi: bool) -> list[Document]:
    cqi = codebook.cqi_format(subband_cqi)
    frames, cases = codebook.frames(cqi), []
    for label, values in codebook.size_cases().items():
        for kind, layout in codebook.layouts.items():
            values = layout.complete(values)
            fields = list_fields(layout, values, with_values=False)
            bits = sum(field["width"] for field in fields)
            case = {"case": label, "kind": kind, "bits": bits, "sections": section_sizes(fields)}
            extras = (
                codebook.beside_pmi(values, cqi)
                if isinstance(codebook, NrCodebook)
                else BesidePmi()
            )
            crcs, pmi_bits = frames[kind].crc_bits(bits), None
            if codebook.part1_bits is not None:
                pmi_bits = bits - codebook.part1_bits - extras.in_payload
                crcs[1] = crc_bits(pmi_bits + extras.in_payload + extras.outside_payload)
                case |= {"li_bits": extras.li, "second_cqi_bits": dict(extras.second_cqi)}
            case |= {
                "pmi_bits": pmi_bits,
                "cqi_bits": frames[kind].cqi_bits + extras.outside_payload,
            }
            cases.append(case | {"crc_bits": sum(crcs), "crc_bits_by_part": crcs, "fields": fields})
    return cases


def _without_fields(case: Document) -> Document:
    return {key: value for key, value in case.items() if key != "fields"}
