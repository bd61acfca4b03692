"""The charts of a run's page that show its users: where they are, and what they get."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fddsim.reporting.page.charts import (
    FAINT,
    SHARE,
    Chart,
    Trace,
    axis,
    chart,
    distribution,
    figure_text,
    numbers,
)

User: TypeAlias = dict[str, Any]
"""A row of users.parquet."""

_MOST_STEPS = 600
_MOST_ON_MAP = 3000
_SECTOR_DEGREES = 120
_MOST_POOREST = 10
_POOREST = "#d1352b"


def user_distribution(
    title: str, scale: str, values: Iterable[float | None], colour: str, note: str
) -> Chart:
    """The empirical distribution of a figure, over the users that have it."""
    ordered = np.sort([value for value in values if value is not None])
    traces = []
    if len(ordered):
        steps = np.unique(np.linspace(0, len(ordered) - 1, _MOST_STEPS).round().astype(int))
        shares = [0, *(steps + 1) / len(ordered)]
        traces.append(distribution([ordered[0], *ordered[steps]], shares, colour, "hv"))
    y = axis("Share of users at or below", **SHARE)
    return chart(title, traces, axis(scale), y, note=note)


def uplink_charts(users: Sequence[User], colour: str) -> list[Chart]:
    """What each user's reports took, and how often they failed, against its coupling loss."""
    users = [user for user in users if user["uplink_res_per_report"] is not None]
    users = users[:: -(-len(users) // _MOST_ON_MAP) or 1]
    dots = {
        "x": numbers(user["coupling_loss_db"] for user in users),
        "mode": "markers",
        "marker": {"color": colour, "size": 8 if len(users) < 100 else 5, "opacity": 0.7},
        "hovertext": [
            f"UE {u['ue']}, uplink SINR {_tenths(u['uplink_sinr_db'])} dB" for u in users
        ],
        "hoverinfo": "text+y",
    }
    loss = axis("Coupling loss (dB)")
    return [
        chart(
            "Resource elements of a report",
            [dots | {"y": numbers(user["uplink_res_per_report"] for user in users)}],
            loss,
            axis("Resource elements", rangemode="tozero"),
            note="Each user's mean, with CQI, CRC and its share of the wideband reports.",
        ),
        chart(
            "Report errors",
            [dots | {"y": numbers(user["report_bler"] for user in users), "cliponaxis": False}],
            loss,
            axis("Share of reports that failed", rangemode="nonnegative", tickformat=".1~%"),
            note="Each user's reports of which any part was lost or arrived wrong.",
        ),
    ]


class Sector(NamedTuple):
    """Where a sector stands, as x + jy in metres, and which way it points."""

    site: complex
    bearing_deg: float


class Rate(NamedTuple):
    """The column of users.parquet by which users are ranked, and its names."""

    column: str
    phrase: str
    title: str


THROUGHPUT = Rate("throughput_mbps", "throughput", "Throughput (Mbit/s)")
UPT = Rate("upt_mbps", "user-perceived throughput", "UPT (Mbit/s)")
"""With FTP traffic, throughput mostly counts the files that came. A user with none has no UPT."""


def poorest(users: Sequence[User], rate: Rate) -> list[User]:
    """The few users of the lowest `rate`, lowest first."""
    rated = [user for user in users if user[rate.column] is not None]
    count = min(_MOST_POOREST, max(3, len(rated) // 3))
    return sorted(rated, key=lambda user: user[rate.column])[:count]


def poorest_table(users: Sequence[User], rate: Rate, sectors: int) -> dict[str, Any]:
    """The `poorest` users with what may explain their rate. A column without values is left out."""
    rows = []
    for user in poorest(users, rate):
        row = {"UE": str(user["ue"]), rate.title: figure_text(user[rate.column])}
        if sectors > 1:
            row |= {"Sector": str(user["cell"]), "Geometry (dB)": _tenths(user["geometry_db"])}
        row["SNR (dB)"] = _tenths(user["snr_db"])
        if user["x_m"] is not None:
            row |= {"x (m)": f"{user['x_m']:z.0f}", "y (m)": f"{user['y_m']:z.0f}"}
            row["Indoors"] = "yes" if user["indoor"] else "no"
        rows.append(row)
    idle = sum(user[rate.column] is None for user in users)
    note = (
        f"{idle:,} of {len(users):,} users had no file after the warm-up, and are not ranked."
        * bool(idle)
    )
    return {"what": rate.phrase, "rows": rows, "note": note}


def users_map(users: Sequence[User], sectors: Sequence[Sector], rate: Rate) -> Chart:
    """Each sector as a fan at its site, and each user in the colour of its `rate`."""
    lowest = poorest(users, rate)
    kept = {user["ue"] for user in [*users[:: -(-len(users) // _MOST_ON_MAP)], *lowest]}
    shown = [user for user in users if user["ue"] in kept]
    places = np.array([(user["x_m"], user["y_m"]) for user in users])
    radius = max(np.ptp(places, axis=0).max(), 100) / (4 + 2 * len(sectors) ** 0.5)
    counts = Counter(user["cell"] for user in users)
    traces = [_fan(cell, sector, radius, counts[cell]) for cell, sector in enumerate(sectors)]
    size = 9 if len(shown) < 300 else 6
    if idle := [user for user in shown if user[rate.column] is None]:
        marker = {"symbol": "x-thin-open", "color": FAINT, "size": size - 2}
        traces.append(_dots(idle, marker) | {"name": "no file", "showlegend": True})
    if rated := [user for user in shown if user[rate.column] is not None]:
        ring = {"symbol": "circle-open", "color": _POOREST, "size": size + 8, "line": {"width": 2}}
        traces.append(
            _dots(lowest, ring)
            | {"name": f"the {len(lowest)} lowest, by UE number", "showlegend": True}
            | {"mode": "markers+text", "text": [str(user["ue"]) for user in lowest]}
            | {"textfont": {"color": _POOREST, "size": 11}, "cliponaxis": False}
        )
        rates = [user[rate.column] for user in rated]
        coloured = {
            "color": numbers(rates),
            "colorscale": "Viridis",
            "cmin": min(rates),
            # A few users near a site would otherwise leave all the others in one colour.
            "cmax": max(float(np.quantile(rates, 0.95, method="higher")), min(rates) + 0.01),
            "colorbar": {"title": {"text": rate.title, "side": "right"}, "thickness": 10},
            "symbol": ["diamond" if user["indoor"] is False else "circle" for user in rated],
            "size": size,
        }
        traces.append(_dots(rated, coloured))
    note = f"Darker users have a lower {rate.phrase}. Diamonds are outdoors."
    note += " A sector with a dotted outline serves nobody." * (len(counts) < len(sectors))
    note += " With wrap-around, a sector also serves the opposite edge." * (len(sectors) > 3)
    note += f" {len(shown):,} of {len(users):,} users are shown." * (len(shown) < len(users))
    return chart(
        "Sectors and users",
        traces,
        axis("x (m)"),
        axis("y (m)", scaleanchor="x"),
        note=note,
        tall=len(sectors) > 1,
        caption="Circles are indoors, and diamonds outdoors",
        height=740 if len(sectors) > 1 else 320,
        showlegend=True,
    )


def _fan(cell: int, sector: Sector, radius: float, users: int) -> Trace:
    turns = np.radians(sector.bearing_deg + _SECTOR_DEGREES * np.linspace(-0.46, 0.46, 9))
    outline = sector.site + radius * np.r_[0, np.exp(1j * turns), 0]
    return {
        "x": numbers(outline.real),
        "y": numbers(outline.imag),
        "mode": "lines",
        "fill": "toself",
        "fillcolor": FAINT + ("44" if users else "00"),
        "line": {"color": FAINT, "width": 1, "dash": "solid" if users else "dot"},
        "text": f"Sector {cell}: {users:,} user{'s' * (users != 1)}",
        "hoverinfo": "text",
        "showlegend": False,
    }


def _dots(users: Sequence[User], marker: dict[str, Any]) -> Trace:
    return {
        "x": numbers(user["x_m"] for user in users),
        "y": numbers(user["y_m"] for user in users),
        "mode": "markers",
        "marker": marker,
        "hovertext": list(map(_hover_text, users)),
        "hoverinfo": "text",
        "showlegend": False,
    }


def _tenths(value: float | None) -> str:
    return "-" if value is None else f"{value:z.1f}"


def _hover_text(user: User) -> str:
    figures = {
        "geometry_db": "geometry {:.1f} dB",
        "upt_mbps": "UPT {:.1f} Mbit/s",
        "throughput_mbps": "{:.2f} Mbit/s over the run",
    }
    known = [text.format(user[name]) for name, text in figures.items() if user[name] is not None]
    return "<br>".join([f"UE {user['ue']}, sector {user['cell']}", *known])
