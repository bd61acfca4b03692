"""The charts of a run's page."""

from typing import Any

import numpy as np

from fddsim.phy.vectors import Int
from fddsim.reporting.page.charts import (
    GRID,
    SHARE,
    Chart,
    Trace,
    axis,
    chart,
    distribution,
    label,
    numbers,
)
from fddsim.reporting.page.run_logs import (
    FATES,
    LOWEST_SINR_DB,
    SINR_STEP_DB,
    Downlink,
    Extent,
    Uplink,
)

_FATE_COLOURS = dict(zip(FATES, ("#7fb8a4", "#d1352b", "#eda02c", "#9aa5b1"), strict=True))


def throughput_over_time(
    log: Downlink, extent: Extent, slot_ms: float, mean: float, colour: str
) -> Chart:
    """A sector's mean delivered rate, as steps."""
    edges = np.append(log.bins.starts, log.bins.slots) * slot_ms
    steps = {
        "x": edges.tolist(),
        "y": numbers([*log.mbps, log.mbps[-1]]),
        "mode": "lines",
        "line": {"color": colour, "width": 1.5, "shape": "hv"},
        "fill": "tozeroy",
        "fillcolor": f"{colour}18",
        "hovertemplate": "%{x} ms: %{y:.1f} Mbit/s<extra></extra>",
    }
    level = {
        "x": [extent.warmup * slot_ms, edges[-1]],
        "y": numbers([mean, mean]),
        "mode": "lines",
        "line": {"color": colour, "width": 1, "dash": "dot"},
        "name": "mean of the run",
        "hoverinfo": "skip",
    }
    warmup = {"type": "rect", "x0": 0, "x1": extent.warmup * slot_ms, "yref": "paper", "y0": 0}
    warmup |= {"y1": 1, "fillcolor": GRID, "line": {"width": 0}, "layer": "below"}
    note = f"Each step is the mean over {_slots(log.bins.width)}"
    note += f" and {extent.sectors} sectors" * (extent.sectors > 1)
    note += ". The dotted line is the run's mean" + ", without the grey warm-up" * (
        extent.warmup > 0
    )
    return chart(
        "Cell throughput over time",
        [steps, level],
        axis("Time (ms)"),
        axis("Throughput (Mbit/s)", rangemode="nonnegative"),
        note=f"{note}.",
        wide=extent.has_ranks,  # Otherwise one chart is left to stand beside it.
        shapes=[warmup] * (extent.warmup > 0),
    )


def sinr_distribution(log: Downlink, colour: str) -> Chart:
    """The distribution of SINR over the slots in which a user was served."""
    seen, traces = np.flatnonzero(log.sinr), []
    if len(seen):
        counts = np.append(0, log.sinr[seen[0] : seen[-1] + 1].cumsum())
        edges = LOWEST_SINR_DB + SINR_STEP_DB * np.arange(seen[0], seen[-1] + 2)
        traces.append(distribution(edges, counts / counts[-1], colour, "linear"))
    return chart(
        "Distribution of SINR",
        traces,
        axis("SINR (dB)"),
        axis("Share of transmissions at or below", **SHARE),
        note="The SINR that gives a served user's mean Shannon rate over its subbands in a slot.",
    )


def rank_shares(downlink: Downlink, uplink: Uplink, highest: int, colour: str) -> Chart:
    """How often each rank was asked for, and how often it was sent."""
    ranks = list(range(1, highest + 1))
    counted = (
        ("asked for in reports", uplink.ranks, f"{colour}55"),
        ("sent", downlink.ranks, colour),
    )
    bars = [
        {
            "type": "bar",
            "x": ranks,
            "y": numbers(counts[rank] / counts.total() for rank in ranks),
            "name": name,
            "marker": {"color": fill},
            "hovertemplate": "rank %{x}: %{y:.1%}<extra></extra>",
        }
        for name, counts, fill in counted
        if counts
    ]
    return chart(
        "Ranks",
        bars,
        axis("Layers", dtick=1),
        axis("Share of reports or of blocks", **SHARE),
        note="The base station may send fewer layers than a UE asks for, to pair it with others.",
        showlegend=True,
    )


def service_map(log: Downlink, whose: str) -> Chart:
    """How many subbands each user held, slot by slot."""
    slots, subbands = log.held.shape[1], log.share.shape[1]
    cells = _heatmap(log.held.tolist(), log.users, "Subbands") | {
        "x0": log.first_served or 0,
        "zmax": subbands,
        "ygap": 2,
        "hovertemplate": "UE %{y}, slot %{x}: %{z} subbands<extra></extra>",
    }
    return chart(
        "Who was served when",
        [cells] if log.first_served is not None else [],
        axis("Slot", showgrid=False, **_whole_ticks(slots)),
        axis("UE", showgrid=False, type="category"),
        note=f"{_slots(slots)} from the first transmission that counts. {whose}",
        wide=True,
        height=_height(len(log.users)),
    )


def share_map(log: Downlink, whose: str) -> Chart:
    """How often each user held each subband."""
    cells = _heatmap(np.round(100 * log.share, 1).tolist(), log.users, "% of slots")
    cells["hovertemplate"] = "UE %{y}, subband %{x}: %{z}% of slots<extra></extra>"
    return chart(
        "Subbands held over the whole run",
        [cells] if log.first_served is not None else [],
        axis("Subband", showgrid=False, **_whole_ticks(log.share.shape[1])),
        axis("UE", showgrid=False, type="category"),
        note=whose,
        wide=True,
        height=_height(len(log.users)),
    )


def _heatmap(rows: list[list[float]], users: Int, scale: str) -> Trace:
    return {
        "type": "heatmap",
        "z": rows,
        "y": users.tolist(),
        "zmin": 0,
        "colorscale": [[0, "#f7fafc"], [0.5, "#6ea8d0"], [1, "#0b3c68"]],
        "colorbar": {"title": {"text": scale, "side": "right"}, "thickness": 10},
    }


def _height(users: int) -> int:
    return min(max(18 * users + 90, 220), 520)


def report_timeline(log: Uplink, whose: str) -> Chart:
    """Each of the first reports, where it was sent, in the colour of its fate."""
    groups: dict[tuple[int, str], list[dict[str, Any]]] = {}
    for report in log.first:
        groups.setdefault((FATES.index(report["fate"]), report["kind"]), []).append(report)
    traces = []
    for (number, kind), reports in sorted(groups.items()):
        fate, wideband = FATES[number], kind == "wideband"
        traces.append(
            {
                "x": [report["slot"] for report in reports],
                "y": [report["ue"] for report in reports],
                "text": [label(_hover_text(report)) for report in reports],
                "hoverinfo": "text",
                "name": label(f"{kind}, {fate}"),
                "mode": "markers",
                "marker": {
                    "color": _FATE_COLOURS[fate],
                    "symbol": "square-open" if wideband else "circle",
                    "size": 13 if wideband else 7,
                    "line": {"width": 1.8 if wideband else 0},
                },
            }
        )
    return chart(
        "Timeline of reports",
        traces,
        axis("Slot in which the report was sent", showgrid=False, **_whole_ticks(log.until)),
        axis("UE", type="category", categoryarray=log.users.tolist()),
        note=f"Up to slot {log.until:,}. {whose} Point at a report for its details.",
        wide=True,
        height=max(22 * len(log.users) + 90, 220),
        showlegend=True,
    )


def fates_over_time(log: Uplink, slot_ms: float) -> Chart:
    """The reports of the whole run, stacked by fate."""
    bars = [
        {
            "type": "bar",
            "x": ((log.bins.starts + log.bins.lengths / 2) * slot_ms).tolist(),
            "width": (0.9 * log.bins.lengths * slot_ms).tolist(),
            "y": counts.tolist(),
            "name": fate,
            "marker": {"color": _FATE_COLOURS[fate], "line": {"color": GRID, "width": 0}},
            "hoverinfo": "y+name",
        }
        for fate, counts in zip(FATES, log.fates, strict=True)
        if counts.any()
    ]
    return chart(
        "Fates of reports over the whole run",
        bars,
        axis("Time at which the report was sent (ms)"),
        axis(f"Reports in {_slots(log.bins.width)}"),
        wide=True,
        height=260,
        barmode="stack",
        showlegend=True,
    )


def _hover_text(report: dict[str, Any]) -> str:
    cause = f" ({report['reason']})" if report["reason"] else ""
    cause += f", rank {report['rank']}" if (report.get("rank") or 0) > 1 else ""
    return "UE {ue}, slot {slot}: {kind}, {payload_bits} bits, {fate}".format(**report) + cause


def _whole_ticks(count: int) -> dict[str, int]:
    return {"dtick": 1} if count <= 10 else {}


def _slots(count: int) -> str:
    return f"{count:,} slot{'s' * (count != 1)}"
