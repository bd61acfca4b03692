"""What the page of a run says."""

import shlex
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.settings import validate
from fddsim.base.text_files import read_lines, read_toml
from fddsim.channel.topology import SECTORS_DEG
from fddsim.phy.vectors import Int
from fddsim.reporting.page import run_charts, user_charts
from fddsim.reporting.page.charts import Chart, figure_text, label
from fddsim.reporting.page.payloads import first_payloads
from fddsim.reporting.page.run_logs import Extent, read_downlink, read_uplink, read_users
from fddsim.reporting.page.user_charts import Sector, user_distribution, users_map
from fddsim.reporting.palette import scheme_colour
from fddsim.sim.channel_setting import topology_of
from fddsim.sim.folder import PAYLOADS, SCENARIO, read_summary
from fddsim.sim.outcome import FEWEST_FILES
from fddsim.sim.scenario import Scenario
from fddsim.sweeps.metrics import (
    BLER,
    DISTORTION,
    EDGE,
    FILES,
    RANK,
    REPORTED_SGCS,
    SGCS,
    SPECTRAL_EFFICIENCY,
    THROUGHPUT,
    UPLINK,
    UPT,
    UPT_EDGE,
    UTILISATION,
    Metric,
    metric_of,
)

_USED = Metric("reports_used", "Reports used", "%", 100, "reports_sent")
_UPLINK_SHARE = replace(metric_of("uplink_share"), name="Share of the uplink")
_RESOURCE_ELEMENTS = Metric("uplink_res_per_report", "A report takes", "REs")
_REPORT_ERRORS = Metric("report_bler", "Report errors", "%", 100)
_NMSE = Metric("csi_rs_nmse_db", "CSI-RS NMSE", "dB")
_OVERHEAD = Metric("overhead", "Overhead", "%", 100)


def run_charts_of(folder: Path) -> list[Chart]:
    """The charts of a run's page."""
    content = _checked_figures(folder)
    parts = "users", "throughput", "scheduling", "reports"
    return [chart for part in parts for chart in content[part]]


def _checked_figures(folder: Path) -> dict[str, Any]:
    summary = read_summary(folder)
    keys = read_toml(folder / SCENARIO)
    try:
        scenario = validate(Scenario, keys)
    except InputError as error:
        raise InputError(f"{folder / SCENARIO}: {error}") from None
    try:
        return _figures(folder, scenario, summary)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ZeroDivisionError):
        raise InputError(
            f"the files in {folder} do not describe one run. Was one edited? Repeat the run."
        ) from None


def run_content(folder: Path) -> dict[str, Any]:
    """The variables of the template run.html."""
    content = _checked_figures(folder)
    try:
        payloads, problem = first_payloads(folder / PAYLOADS), "No report was sent."
    except InputError as error:  # A plug-in or a trained codebook may be missing by now.
        payloads, problem = [], f"The payloads cannot be read here: {error}"
    return content | {
        "payloads": payloads,
        "payload_problem": problem,
        "scenario": "".join(read_lines(folder / SCENARIO)),
        "command": f"fddsim run {shlex.quote(str(folder / SCENARIO))}",
    }


def _figures(folder: Path, scenario: Scenario, summary: dict[str, Any]) -> dict[str, Any]:
    slot_ms, colour = scenario.carrier.slot_ms, scheme_colour(summary["scheme"])
    on_pusch = scenario.uplink.model != "pipe"
    users = read_users(folder, on_pusch) if summary["version"] > 1 else []
    if (summary["slots"], summary["users"]) != (scenario.slots, len(users) or summary["users"]):
        raise ValueError
    sector, members = _shown_sector(users, summary["users"])
    extent = Extent(
        summary["slots"],
        scenario.warmup_slots,
        scenario.carrier.subbands,
        summary.get("sectors", 1),
        members,
        has_ranks=scenario.feedback.max_rank > 1,
    )
    downlink = read_downlink(folder, extent)
    uplink = read_uplink(folder, extent, scenario.feedback.subband_period)
    mean = summary["throughput_mbps"]
    links = [run_charts.sinr_distribution(downlink, colour)]
    if extent.has_ranks:
        links.append(run_charts.rank_shares(downlink, uplink, scenario.feedback.max_rank, colour))

    rate = user_charts.UPT if scenario.traffic.model != "full-buffer" else user_charts.THROUGHPUT
    has_places = users and users[0]["x_m"] is not None
    on_map = [users_map(users, _sectors(scenario, users[0]), rate)] if has_places else []

    def whose(shown: Int) -> str:
        where = f" of sector {sector}" * (extent.sectors > 1)
        if len(shown) < len(members):
            return f"The first {len(shown)} of {len(members):,} users{where}."
        return where and f"The users{where}."

    return {
        "version": summary["fddsim"],
        "colour": colour,
        "about": _about(scenario, summary),
        "tiles": _tiles(scenario, summary),
        "files": _files(summary),
        "users": [*on_map, *_named(_user_charts(users, summary, colour), summary["scheme"])],
        "poorest": user_charts.poorest_table(users, rate, extent.sectors),
        "throughput": _named(
            [run_charts.throughput_over_time(downlink, extent, slot_ms, mean, colour), *links],
            summary["scheme"],
        ),
        "scheduling": [
            run_charts.service_map(downlink, whose(downlink.users)),
            run_charts.share_map(downlink, whose(downlink.users)),
        ],
        "reports": [
            run_charts.report_timeline(uplink, whose(uplink.users)),
            run_charts.fates_over_time(uplink, slot_ms),
            *_named(
                user_charts.uplink_charts(users, colour) if on_pusch else [], summary["scheme"]
            ),
        ],
    }


def _shown_sector(users: list[dict[str, Any]], count: int) -> tuple[int, Int]:
    """The sector that served the most users, and its UEs."""
    if not users:
        return 0, np.arange(count)
    served = Counter(user["cell"] for user in users if user["throughput_mbps"])
    sector = max(served, key=served.__getitem__, default=users[0]["cell"])
    return sector, np.array(sorted(user["ue"] for user in users if user["cell"] == sector))


def _sectors(scenario: Scenario, user: dict[str, Any]) -> list[Sector]:
    """Every sector, also those that serve nobody. One cell is where any `user`'s row says."""
    topology = topology_of(scenario)
    if topology is None:
        return [Sector(complex(user["site_x_m"], user["site_y_m"]), user["bearing_deg"])]
    return [Sector(complex(x, y), turn) for x, y in topology.places_m for turn in SECTORS_DEG]


def _named(charts: list[Chart], scheme: str) -> list[Chart]:
    """Give each chart's unnamed first curve the scheme's name, for a saved plot's legend."""
    for chart in charts:
        for trace in chart.figure["data"][:1]:
            trace.setdefault("name", label(scheme))
    return charts


def _user_charts(users: list[dict[str, Any]], summary: dict[str, Any], colour: str) -> list[Chart]:
    if summary.get("upt_mean_mbps") is None:
        what, scale = "user throughput", "User throughput (Mbit/s)"
        mbps, note = summary["user_throughput_mbps"], "Each user's mean over the run."
    else:
        what, scale = "user-perceived throughput", "UPT (Mbit/s)"
        mbps = [user["upt_mbps"] for user in users]
        note = "Each user's mean over its files. Users without a file are left out."
    charts = [user_distribution(f"Distribution of {what}", scale, mbps, colour, note)]
    geometry = [user["geometry_db"] for user in users]
    if summary.get("sectors", 1) > 1:
        note = "The serving sector's power over noise and all other sectors, without beams."
        title = "Distribution of geometry SINR"
        charts.append(user_distribution(title, "Geometry SINR (dB)", geometry, colour, note))
    return charts


def _about(scenario: Scenario, summary: dict[str, Any]) -> str:
    channel, snr_db, sectors = scenario.channel, scenario.link.snr_db, summary.get("sectors", 1)
    speeds = dict.fromkeys(
        f"{kmh:g}" for kmh in (channel.speed_kmh, channel.outdoor_speed_kmh) if kmh is not None
    )
    source = f"{channel.model} channels at {' and '.join(speeds)} km/h"
    if channel.model == "file":
        source = f"channels from {Path(channel.path or '').name}"
    snr = f"{summary['snr_source']} SNR" if snr_db is None else f"SNR {snr_db:g} dB"
    where = f" in {sectors} sectors" * (sectors > 1)
    warmup = f", of which {scenario.warmup_slots:,} warm up" * (scenario.warmup_slots > 0)
    return (
        f"{summary['scheme']} feedback from {summary['users']:,} users{where} over "
        f"{summary['slots']:,} slots{warmup}; {source}, {snr}, {scenario.scheduler.policy} "
        f"scheduling with {scenario.link.rate} rates."
    )


def _files(summary: dict[str, Any]) -> str:
    """What the UPT figures rest on. Runs before format version 3 do not say."""
    if not (files := summary.get("upt_files")):
        return ""
    unfinished = summary["upt_unfinished_files"]
    text = f"The UPT figures rest on {files:,} files, of which {unfinished:,} were unfinished."
    if files - unfinished < FEWEST_FILES:
        text += f" That is too few for a percentile, which needs {FEWEST_FILES} finished files."
    return text


def _tiles(scenario: Scenario, summary: dict[str, Any]) -> list[tuple[str, str, str]]:
    """Each headline's name, figure and unit. One that does not apply is left out."""
    if scenario.traffic.model == "full-buffer":
        leading = [THROUGHPUT, SPECTRAL_EFFICIENCY, EDGE]
    elif "upt_mean_mbps" in summary:
        leading = [UPT, UPT_EDGE, UTILISATION, THROUGHPUT]
    else:
        leading = [FILES, THROUGHPUT, SPECTRAL_EFFICIENCY]
    ranks = [RANK] * (scenario.feedback.max_rank > 1)
    accuracy = [REPORTED_SGCS, SGCS if "sgcs" in summary else DISTORTION]
    metrics = [*leading, *accuracy, *ranks, BLER, UPLINK, _UPLINK_SHARE]
    metrics += [_RESOURCE_ELEMENTS, _REPORT_ERRORS] * (scenario.uplink.model != "pipe")
    metrics += [_NMSE] + [_OVERHEAD] * (scenario.link.overhead == "signals")
    metrics += [_USED] * bool(summary["reports_lost"] or summary["reports_rejected"])
    figures = [(metric, metric.of(summary)) for metric in metrics]
    return [
        (m.name.replace("5th-percentile", "5%"), figure_text(x), m.unit.partition(" ")[0])
        for m, x in figures
        if x is not None
    ]
