"""`fddsim audit`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from fddsim.base.errors import InputError
from fddsim.cli import options
from fddsim.cli.audit_tables import print_hex, print_reports, print_schemes
from fddsim.cli.console import print_json, remark


def command(
    targets: Annotated[
        list[str],
        Argument(metavar="SCHEME... | REPORTS.jsonl", help="Schemes, or one report file."),
    ],
    array: options.Array = "8x2",
    subbands: Annotated[int | None, Option(help="The PMI subbands.  [default: 25]")] = None,
    prbs: Annotated[int | None, Option(help="Count the subbands from this many PRBs.")] = None,
    subband_size: Annotated[int | None, Option(help="PRBs per subband, with --prbs.")] = None,
    first_prb: Annotated[int, Option(help="Where the bandwidth part starts, with --prbs.")] = 0,
    wideband_period: Annotated[int, Option(help="Slots between wideband reports.")] = 20,
    subband_period: Annotated[int, Option(help="Slots between the other reports.")] = 5,
    slot_ms: Annotated[float, Option(help="The length of a slot.")] = 1.0,
    subband_cqi: Annotated[bool, Option(help="Whether CQI is sent for each subband.")] = True,
    budget: Annotated[
        int | None,
        Option(metavar="BITS", min=0, help="Exit 1 if one UE's payloads in a slot exceed this."),
    ] = None,
    resource: Annotated[
        str | None,
        Option(
            metavar="NAME[:KEY=VALUE,...]",
            help="Fit each rank's largest report to pucch2, pucch3, pucch4 or pusch.",
        ),
    ] = None,
    link: Annotated[
        str,
        Option(
            metavar="KEY=VALUE,...",
            help="The link budget of --resource: bler, power_dbm, noise_figure_db, "
            "interference_db, spacing_khz.",
            show_default=False,
        ),
    ] = "",
    hexes: Annotated[
        list[str] | None,
        Option("--hex", metavar="HEX", help="A payload to parse; wideband first if there are two."),
    ] = None,
    bits: Annotated[list[int] | None, Option(min=0, help="The length of each --hex.")] = None,
    ue: Annotated[int | None, Option(help="The UE of a report file to show.")] = None,
    slot: Annotated[int | None, Option(help="The slot of a report file to show.")] = None,
    fields: Annotated[
        bool, Option("--fields", help="List every field, also when schemes are compared.")
    ] = False,
    codebook: options.Codebook = None,
    json: options.Json = False,
) -> None:
    """Count a report's bits: compare schemes, check a file's payloads, or read pasted hex."""
    from fddsim.offline import auditing
    from fddsim.schemes.grid import parse_on_grid

    document: Any
    printer: Callable[[Any], None]
    of_file = any(map(_is_file, targets))
    if (resource is not None or link) and (of_file or hexes):
        raise InputError(
            "--resource and --link apply to a scheme's largest reports. Name the scheme, without "
            "a report file or --hex."
        )
    if of_file:
        if len(targets) > 1 or hexes:
            raise InputError("a report file is audited alone. Leave out the schemes and --hex.")
        document = auditing.audit_reports(
            Path(targets[0]),
            budget=budget,
            ue=ue,
            slot=slot,
            codebook=codebook,
            subband_cqi=subband_cqi,
        )
        printer = print_reports
        largest, on_air = document["largest_bits"], document["largest_on_air_bits"]
    else:
        schemes = [
            parse_on_grid(text, array, subbands, prbs, subband_size, first_prb) for text in targets
        ]
        if hexes:
            if len(schemes) > 1:
                raise InputError("--hex is parsed under one scheme. Name only that one.")
            document = auditing.audit_hex(schemes[0], hexes, bits or (), subband_cqi)
            printer, largest = print_hex, sum(p["bits"] for p in document["payloads"])
            on_air = document["on_air_bits"]
        else:
            document = [
                auditing.audit(
                    scheme,
                    wideband_period=wideband_period,
                    subband_period=subband_period,
                    slot_ms=slot_ms,
                    subband_cqi=subband_cqi,
                    resource=resource,
                    link=link,
                )
                for scheme in schemes
            ]
            printer = partial(print_schemes, fields=fields)
            largest = max(sum(report["bits"] for report in one["reports"]) for one in document)
            on_air = max(map(_most_on_air, document))
    (print_json if json else printer)(document)
    if budget is not None:
        verdict = "Over" if largest > budget else "Within"
        remark(
            f"{verdict} budget: the largest payload is {largest} bits, against {budget}. "
            f"With CQI and CRC, up to {on_air} bits go on the air."
        )
        if largest <= budget < on_air:
            remark(
                f"warning: CQI and CRC exceed the budget by {on_air - budget} bits. The exit code "
                "follows the payload alone, and a run's feedback.budget_bits counts them all."
            )
        raise Exit(int(largest > budget))


def _most_on_air(audit: Any) -> int:
    """What one UE sends in a slot. On a resource, a part 1 may add an RI and a size field."""
    from fddsim.messages.crc import crc_bits

    most = {r["kind"]: r["bits"] + r["cqi_bits"] + r["crc_bits"] for r in audit["reports"]}
    for row in audit.get("uplink", {}).get("reports", ()):
        whole = sum(bits + crc_bits(bits) for bits in (row["part1_bits"], row["part2_bits"]))
        most[row["kind"]] = max(most[row["kind"]], whole)
    return int(sum(most.values()))


def _is_file(target: str) -> bool:
    """A scheme's name has no dot or slash, and a built-in one wins over a file of that name."""
    from fddsim.schemes.definition import SCHEMES

    name = target.partition(":")[0]
    if SCHEMES.is_built_in(name.strip().lower()):
        return False
    return any(mark in name for mark in "./\\") or Path(target).is_file()
