"""A page's chart as a Matplotlib figure, so that each plot is described only once.

It reads the part of plotly's format that the pages use: lines, markers, bars and heat maps.
"""

import html
import io
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colors, style, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox

from fddsim.reporting.figures.style import SETTINGS
from fddsim.reporting.page.charts import Chart, Trace

_MARKERS = {"circle": "o", "square": "s", "diamond": "D", "cross": "P", "x": "X", "star": "*"}
_MARKERS |= {"triangle-up": "^", "triangle-down": "v", "x-thin": "x"}
_MARKERS |= {"triangle-left": "<", "triangle-right": ">", "pentagon": "p", "hexagon": "h"}
_DASHES: dict[str, Any] = {"dash": "--", "dot": ":", "dashdot": "-.", "longdash": (0, (8, 3))}
_POINTS_PER_PIXEL = 0.72
_PANELS_IN_A_ROW = 3
_SIDES = ((1, -1), (-1, 1), (1, 1), (-1, -1), (0, 1), (0, -1), (1, 0), (-1, 0))
_LETTERS_PER_INCH = 13


class ShownFigure(Figure):
    """A figure that a notebook shows even if pyplot is not in use."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=110)
        return image.getvalue()


def as_figure(panels: Sequence[Chart], chosen: Mapping[str, int], setting: str = "") -> Figure:
    """Charts side by side over one legend, with the traces of the `chosen` value of each key.

    `setting` says what those values are.
    """
    traces = [
        [t for t in chart.figure["data"] if t.get("when", {}).items() <= chosen.items()]
        for chart in panels
    ]
    columns = min(len(panels), _PANELS_IN_A_ROW)
    rows, first = -(-len(panels) // columns), panels[0]
    width = max(6.4, 3.9 * columns)
    height = rows * min(max(first.figure["layout"]["height"] / 110, 3.2), 6.0) + 0.9
    with style.context(["default", SETTINGS]):
        figure = ShownFigure(figsize=(width, height), layout="constrained")
        FigureCanvasAgg(figure)
        body = figure.add_subfigure(figure.add_gridspec()[0])  # It has a title of its own.
        grid = list(body.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flat)
        for unused in grid[len(panels) :]:
            unused.remove()
        handles: dict[str, Any] = {}
        for axes, chart, own in zip(grid, panels, traces, strict=False):
            handles |= _draw_panel(axes, chart.figure["layout"], own)
            axes.set_title(chart.panel)
        for number, (axes, chart) in enumerate(zip(grid, panels, strict=False)):
            _set_axes(axes, chart.figure["layout"])
            axes.yaxis.label.set_visible(number % columns == 0)
            axes.xaxis.label.set_visible(is_lowest := number + columns >= len(panels))
            axes.tick_params(labelbottom=is_lowest)
        figure.suptitle(_wrapped(first.title, width), fontsize=10)
        if caption := ". ".join(filter(None, [setting, *first.caption.split("\n")])):
            body.suptitle(_wrapped(caption, 1.25 * width), fontsize=7.5, color="#555555")
        _add_legend(figure, handles, first.figure["layout"], width)
        figure.draw_without_rendering()
        for axes, own in zip(grid, traces, strict=False):
            _label_points(axes, own)
    return figure


def _wrapped(text: str, inches: float) -> str:
    return textwrap.fill(text, int(inches * _LETTERS_PER_INCH))


def _draw_panel(axes: Axes, layout: dict[str, Any], traces: list[Trace]) -> dict[str, Any]:
    """Draw `traces`, and give the legend's entries."""
    handles, bars = {}, [trace for trace in traces if trace.get("type") == "bar"]
    stacked = 0.0
    for number, trace in enumerate(traces):
        if trace.get("type") == "heatmap":
            _heat_map(axes, trace)
            continue
        x, y = (_places(trace[name], layout[f"{name}axis"]) for name in "xy")
        if trace.get("type") != "bar":
            if layout.get("scattermode") == "group":
                x = x + 0.5 * ((number + 0.5) / len(traces) - 0.5)
            handle = _scatter(axes, trace, x, y)
        elif layout.get("barmode") == "stack":
            handle = axes.bar(x, y, trace["width"], stacked, color=trace["marker"]["color"])
            stacked = stacked + y
        else:
            width = 0.8 / len(bars)
            x = x + width * (bars.index(trace) - (len(bars) - 1) / 2)
            handle = axes.bar(x, y, width, color=trace["marker"]["color"])
        if trace.get("name") and trace.get("showlegend", True):
            handles[_text(trace["name"])] = handle
    for shape in layout.get("shapes", []):
        axes.axvspan(shape["x0"], shape["x1"], color=shape["fillcolor"], zorder=0)
    return handles


def _places(values: list[Any], axis: dict[str, Any]) -> Any:
    if "categoryarray" in axis:
        values = [axis["categoryarray"].index(value) for value in values]
    return np.array(values, float)  # None becomes NaN, which leaves a gap.


def _scatter(axes: Axes, trace: Trace, x: Any, y: Any) -> Any:
    line, marker, mode = trace.get("line", {}), trace.get("marker", {}), trace["mode"]
    if trace.get("fill") == "toself":
        axes.fill(x, y, color=trace["fillcolor"], linewidth=0)
    elif trace.get("fill") == "tozeroy":
        axes.fill_between(x, y, step="post", color=trace["fillcolor"], linewidth=0)
    for name in "xy":
        if (bars := trace.get(f"error_{name}")) and bars.get("visible", True):
            reach = np.nan_to_num(np.array([bars["arrayminus"], bars["array"]], float))
            reaches: dict[str, Any] = {f"{name}err": reach.clip(0)}
            axes.errorbar(x, y, fmt="none", ecolor=bars["color"], elinewidth=0.8, **reaches)
    look: dict[str, Any] = {"linestyle": "none"}
    if "lines" in mode:
        look = {
            "color": line["color"],
            "linestyle": _DASHES.get(line.get("dash", ""), "-"),
            "linewidth": _POINTS_PER_PIXEL * line["width"],
            "drawstyle": "steps-post" if line.get("shape") == "hv" else "default",
        }
    if "markers" not in mode:
        return axes.plot(x, y, **look)[0]
    symbols = np.broadcast_to(marker.get("symbol", "circle"), len(x))
    size = _POINTS_PER_PIXEL * marker["size"]
    if "colorscale" in marker:
        scale = colors.Normalize(marker["cmin"], marker["cmax"])
        for symbol in dict.fromkeys(symbols):
            own = symbols == symbol
            shades = np.array(marker["color"], float)[own]
            dots = axes.scatter(
                x[own], y[own], size**2, shades, marker=_MARKERS[symbol], norm=scale
            )
        axes.figure.colorbar(dots, ax=axes, label=marker["colorbar"]["title"]["text"])
        return dots
    look |= {"color": marker["color"], "markersize": size}
    if len(set(symbols)) == 1:
        return axes.plot(x, y, **look, **_marker(symbols[0]))[0]
    for at, level, symbol in zip(x, y, symbols, strict=True):
        axes.plot(at, level, **look, **_marker(symbol))
    return axes.plot(x, y, **look)[0]


def _marker(symbol: str) -> dict[str, Any]:
    fill = "none" if symbol.endswith("-open") else "full"
    return {"marker": _MARKERS[symbol.removesuffix("-open")], "fillstyle": fill}


def _heat_map(axes: Axes, trace: Trace) -> None:
    cells, start = np.array(trace["z"], float), trace.get("x0", 0)
    image = axes.imshow(
        cells,
        colors.LinearSegmentedColormap.from_list("page", [*map(tuple, trace["colorscale"])]),
        aspect="auto",
        interpolation="nearest",
        vmin=trace["zmin"],
        vmax=trace.get("zmax"),
        origin="lower",
        extent=(start - 0.5, start + cells.shape[1] - 0.5, -0.5, len(cells) - 0.5),
    )
    every = 1 + len(cells) // 24
    axes.set_yticks(range(0, len(cells), every), map(str, trace["y"][::every]))
    axes.grid(False)
    axes.figure.colorbar(image, ax=axes, label=trace["colorbar"]["title"]["text"])


def _set_axes(axes: Axes, layout: dict[str, Any]) -> None:
    for name, axis in ("x", axes.xaxis), ("y", axes.yaxis):
        settings = layout[f"{name}axis"]
        title = _text(settings["title"]["text"])
        axis.set_label_text(title.replace("\n", " ") if name == "x" else title)
        is_log = settings.get("type") == "log"
        if is_log:
            axes.set(**{f"{name}scale": "log"})
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            axis.set_minor_locator(ticker.NullLocator())
        if "ticktext" in settings:
            axis.set_ticks(settings["tickvals"], map(_text, settings["ticktext"]))
        elif "categoryarray" in settings:
            axis.set_ticks(range(len(names := settings["categoryarray"])), map(str, names))
        elif settings.get("tickformat") == ".0%":
            axis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
        elif "dtick" in settings:
            axis.set_major_locator(ticker.MultipleLocator(settings["dtick"]))
        if "range" in settings:
            axes.set(**{f"{name}lim": [10**end if is_log else end for end in settings["range"]]})
        elif "rangemode" in settings:
            axes.set(**{f"{name}lim": (0, None)})
        if settings.get("showgrid") is False:
            axis.grid(False)
    axes.set_axisbelow(True)
    if layout["yaxis"].get("scaleanchor"):
        axes.set_aspect("equal")


def _add_legend(
    figure: Figure, handles: dict[str, Any], layout: dict[str, Any], width: float
) -> None:
    """Under the plot, unless its axis already has the names."""
    if not handles or "ticktext" in layout["yaxis"]:
        return
    fitting = max(1, int(width / (0.65 + 0.062 * max(map(len, handles)))))
    rows = -(-len(handles) // fitting)
    figure.set_figheight(figure.get_figheight() + 0.18 * rows)
    figure.legend(
        list(handles.values()),
        [f" {name}" if name.startswith("_") else name for name in handles],  # Or it is left out.
        loc="outside lower center",
        ncols=-(-len(handles) // rows),
        title=_text(layout["legend"].get("title", {}).get("text", "")) or None,
        title_fontsize=8,
    )


def _label_points(axes: Axes, traces: list[Trace]) -> None:
    """Put each point's label where it covers no marker or other label, or else leave it out."""
    points = [
        (x, y, text, trace["textfont"]["color"])
        for trace in traces
        if "text" in trace.get("mode", "")
        for x, y, text in zip(trace["x"], trace["y"], trace["text"], strict=True)
        if x is not None and y is not None
    ]
    pixels = axes.transData.transform([point[:2] for point in points] or np.zeros((0, 2)))
    taken = [Bbox.from_bounds(x - 3, y - 3, 6, 6) for x, y in pixels]
    for x, y, text, colour in points:
        for gap, (right, up) in ((gap, side) for gap in (4, 14, 26) for side in _SIDES):
            label = axes.annotate(
                _text(text),
                (x, y),
                (gap * right, gap * up),
                textcoords="offset points",
                ha=("right", "center", "left")[right + 1],
                va=("top", "center", "bottom")[up + 1],
                color=colour,
                fontsize=7,
                arrowprops={"arrowstyle": "-", "color": colour, "lw": 0.4} if gap > 4 else None,
                in_layout=False,
            )
            box = _text_box(label)
            if axes.bbox.count_contains(box.corners()) == 4 and not box.count_overlaps(taken):
                taken.append(box)
                break
            label.remove()


def _text_box(label: Annotation) -> Bbox:
    """The extent of a label without its leader line."""
    label.get_window_extent()  # This places it.
    return super(Annotation, label).get_window_extent()


def _text(marked_up: str) -> str:
    return html.unescape(marked_up.replace("<br>", "\n"))
