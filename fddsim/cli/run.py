"""`fddsim run`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from fddsim.base.bundled import SCENARIOS, bundled_names
from fddsim.base.errors import InputError
from fddsim.cli import options
from fddsim.cli.channel_input import remark_on_file
from fddsim.cli.console import print_json, print_table, progress_bar, remark, shown

if TYPE_CHECKING:
    from fddsim.sim.scenario import Scenario
    from fddsim.sim.summary import Summary


def command(
    scenario: options.ScenarioName = "default",
    overrides: options.Overrides = None,
    out: Annotated[
        Path | None,
        Option("--out", "-o", metavar="DIR", help="The run folder.  [default: runs/NAME-001]"),
    ] = None,
    force: options.Force = False,
    cores: Annotated[
        int | None,
        Option("--cores", metavar="N", min=1, help="Cores for a network.  [default: all]"),
    ] = None,
    trace: Annotated[
        list[int] | None,
        Option("--trace", metavar="UE", help="Write this UE's slots to trace.parquet. Repeatable."),
    ] = None,
    json: options.Json = False,
) -> None:
    """Simulate a cell or a network, print its throughput, and write its logs to a folder."""
    from fddsim.sim.folder import check_run_folder, new_run_folder
    from fddsim.sim.running import run
    from fddsim.sim.scenario import load_scenario, parse_overrides
    from fddsim.sim.setup import prepare

    if scenario in bundled_names(SCENARIOS / "studies") and not Path(scenario).is_file():
        raise InputError(f"{scenario} is a study. Run it with `fddsim sweep {scenario}`.")
    loaded = load_scenario(scenario, parse_overrides(overrides or []))
    if out is not None:
        check_run_folder(out, force, scenario, traced=bool(trace))
    setup = prepare(loaded)
    if setup.file is not None:
        remark_on_file(setup.file)
    with new_run_folder(out, Path(scenario).stem) as folder, progress_bar("Slots") as progress:
        summary = run(
            setup, out=folder, force=force, progress=progress, cores=cores, trace=trace or ()
        )
    if json:
        print_json(asdict(summary))
    else:
        _print_summary(setup.scenario, summary)
    remark(f"Wrote {folder}. To see it: fddsim report {folder}")


def _print_summary(scenario: "Scenario", summary: "Summary") -> None:
    parts = _setting(scenario, summary), _downlink(scenario, summary), _uplink(summary)
    print_table([], [*parts[0], ("", ""), *parts[1], *parts[2]])
    if summary.groups:
        print()
        print_table(*_groups(scenario, summary))


def _groups(scenario: "Scenario", s: "Summary") -> tuple[list[str], list[list[str]]]:
    files = scenario.traffic.model != "full-buffer"
    rate = "Mean UPT, Mbit/s" if files else "Mbit/s a user"
    return ["Group", "Scheme", "Users", rate, "SGCS", "Bits a report"], [
        [
            name,
            group.scheme,
            str(group.users),
            shown(group.upt_mean_mbps if files else group.mean_throughput_mbps, ".2f"),
            shown(group.eigenvector_sgcs, ".3f"),
            shown(group.bits_per_report, ".0f"),
        ]
        for name, group in s.groups.items()
    ]


def _setting(scenario: "Scenario", s: "Summary") -> list[tuple[str, str]]:
    channel, scheduler = scenario.channel, scenario.scheduler
    speeds = dict.fromkeys(
        f"{v:g}" for v in (channel.speed_kmh, channel.outdoor_speed_kmh) if v is not None
    )
    source = f"{channel.model} at {' and '.join(speeds)} km/h"
    source = Path(channel.path or "").name if channel.model == "file" else source
    snrs = [snr for snr in s.user_snr_db if snr is not None]
    if not snrs:
        snr = "none: every channel is zero"
    elif s.snr_source == "fixed":
        snr = f"{snrs[0]:g} dB for every user"
    else:
        snr = f"link budget with path loss, {min(snrs):.1f} to {max(snrs):.1f} dB"
    users = f"{s.users} users, {source}"
    return [
        ("Cell", users) if s.sectors == 1 else ("Network", f"{s.sectors} sectors, {users}"),
        ("Slots", f"{s.slots}" + f", of which {s.warmup_slots} warm up" * bool(s.warmup_slots)),
        ("SNR", snr),
        ("Scheme", s.scheme),
        ("Scheduler", f"{scheduler.policy}, {scheduler.precoder}, {scenario.link.rate} rates"),
    ]


def _downlink(scenario: "Scenario", s: "Summary") -> list[tuple[str, str]]:
    unit = "Cell" if s.sectors == 1 else "Sector"
    total = f"{unit} throughput", f"{s.throughput_mbps:.1f} Mbit/s ({s.sum_se:.2f} bit/s/Hz)"
    if scenario.traffic.model != "full-buffer":
        mean, p50, p5 = (shown(v, ".1f") for v in (s.upt_mean_mbps, s.upt_p50_mbps, s.upt_p5_mbps))
        delay = "" if s.file_delay_ms is None else f", in {s.file_delay_ms:.0f} ms on average"
        rows = [
            ("User-perceived", f"mean {mean}, median {p50}, 5th percentile {p5} Mbit/s"),
            ("Utilisation", f"{shown(s.utilisation, '.1%')} of subbands"),
            ("Files", f"{s.files_completed} of {s.files_arrived} completed{delay}"),
            ("UPT rests on", f"{s.upt_files} files, of which {s.upt_unfinished_files} unfinished"),
            total,
        ]
    else:
        edge = f"{s.p5_throughput_mbps:.2f} Mbit/s ({shown(s.p5_se, '.3f')} bit/s/Hz)"
        fairness = f"Jain's index {shown(s.jain_index, '.3f')}"
        rows = [
            total,
            ("Mean user", f"{s.throughput_mbps * s.sectors / s.users:.2f} Mbit/s; {fairness}"),
            ("5th percentile", edge),
        ]
    layers = f", {shown(s.rank, '.2f')} per user served" * (scenario.feedback.max_rank > 1)
    rows.append(("Streams", f"{s.streams_per_subband:.2f} per subband{layers}"))
    if scenario.link.overhead == "signals":
        rows.append(("Overhead", f"{shown(s.overhead, '.1%')} of symbols, with the cyclic prefix"))
    if s.bler is not None:
        rows.append(("Block errors", f"{s.bler:.1%} of first transmissions"))
    return rows


def _uplink(s: "Summary") -> list[tuple[str, str]]:
    fates = f"{s.reports_used} used, {s.reports_lost} lost, {s.reports_rejected} rejected"
    rate = f"{s.uplink_kbps:.0f} kbit/s{' a sector' * (s.sectors > 1)} with CQI and CRC"
    rows = [
        ("SGCS", f"{shown(s.eigenvector_sgcs, '.3f')} as reported, {shown(s.sgcs, '.3f')} in use"),
        ("Age of the CSI", f"{shown(s.csi_age, '.1f')} slots"),
        ("Reports", f"{s.reports_sent} sent: {fates}, {s.reports_in_flight} in flight"),
        ("Uplink", f"{shown(s.bits_per_report, '.0f')} payload bits a report; {rate}"),
    ]
    if s.report_share is not None:
        taken = f"{shown(s.uplink_res_per_report, '.0f')} resource elements a report"
        failed = f"{shown(s.report_bler, '.1%')} fail"
        rows.append(("PUSCH", f"{taken}, {s.report_share:.2%} of the uplink; {failed}"))
    if s.papr_db is not None:
        rows.append(("Analog symbols", f"peak {s.papr_db:.1f} dB over the mean"))
    if s.srs_share:
        named = f"; {s.basis_bits:,} downlink bits named bases" * (s.basis_bits > 0)
        rows.append(("SRS", f"{s.srs_share:.2%} of the uplink{named}"))
    if s.csi_rs_nmse_db is not None:
        rows.insert(0, ("CSI-RS estimate", f"NMSE {s.csi_rs_nmse_db:.1f} dB"))
    if s.omitted_bits:
        rows.append(("Omitted", f"{s.omitted_bits:,} payload bits found no room"))
    return rows
