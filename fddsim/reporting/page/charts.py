"""A chart as plain data for plotly.js, in the page's style."""

import html
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

Trace: TypeAlias = dict[str, Any]
"""A plotly trace. One with `when`, {selector: option}, is drawn only while those are chosen."""

INK = "#1f2933"
GRID = "#e8ecf0"
FAINT = "#9aa5b1"
SHARE = {"range": [0, 1.02], "tickformat": ".0%"}
"""The settings of an axis from 0 to 100%."""


@dataclass(frozen=True)
class Chart:
    """`figure` holds plotly's `data` and `layout`."""

    title: str
    note: str
    figure: dict[str, Any]
    wide: bool
    tall: bool
    caption: str = ""
    """What a saved copy says above the plot, since it lacks the page's text."""
    panel: str = ""
    """What tells it from the other charts of its title, with which it makes one figure."""


def chart(
    title: str,
    traces: list[Trace],
    x: dict[str, Any],
    y: dict[str, Any],
    *,
    note: str = "",
    wide: bool = False,
    tall: bool = False,
    caption: str = "",
    **layout: Any,
) -> Chart:
    """A chart with the axes `x` and `y`. `layout` overrides the page's style."""
    style = {
        "xaxis": x,
        "yaxis": y,
        "height": 320,
        "margin": {"l": 56, "r": 16, "t": 26, "b": 48},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "hovermode": "closest",
        "showlegend": False,
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
    }
    return Chart(title, note, {"data": traces, "layout": style | layout}, wide, tall, caption)


def axis(title: str, **settings: Any) -> dict[str, Any]:
    """An axis. Its title names the figure and its unit, and breaks where it has a newline."""
    style = {"gridcolor": GRID, "linecolor": FAINT, "showline": True, "zeroline": False}
    return (
        {"title": {"text": label(title).replace("\n", "<br>"), "standoff": 8}, "automargin": True}
        | style
        | settings
    )


def distribution(x: Iterable[float], shares: Iterable[float], colour: str, shape: str) -> Trace:
    """A cumulative distribution. `shape` is "hv" for steps, or "linear"."""
    line = {"color": colour, "width": 2, "shape": shape}
    return {
        "x": numbers(x),
        "y": numbers(shares),
        "mode": "lines",
        "line": line,
        "hoverinfo": "x+y",
    }


def label(text: str) -> str:
    """Text that plotly shows as it is. It would read tags such as <a> and <b> otherwise."""
    return html.escape(text, quote=False)


def numbers(values: Iterable[float | None]) -> list[float | None]:
    """Values to five digits, which keeps the page small. What is not finite becomes a gap."""
    return [None if v is None or not math.isfinite(v) else float(f"{v:.5g}") for v in values]


def figure_text(value: float | None) -> str:
    """A figure to read: four digits, or a whole number from 1000.

    >>> figure_text(0.123456), figure_text(21460.4), figure_text(None)
    ('0.1235', '21,460', '-')
    """
    if value is None:
        return "-"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
