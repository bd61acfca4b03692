"""A figure as data, and drawing it: panels side by side over one legend."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fddsim.reporting.figures.style import SETTINGS, Look

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_UNDATED: dict[str, dict[str, Any]] = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}
_LONGEST_LABEL = 70
_CROWDED = 20  # So many markers on one line would touch.


@dataclass(frozen=True)
class Line:
    """Points to join. With no `x`, a horizontal line at the one value in `y`."""

    label: str
    look: Look
    x: Sequence[float]
    y: Sequence[float]


@dataclass(frozen=True)
class Plot:
    """One panel. Lines with one label share a legend entry across panels."""

    title: str
    x_label: str
    y_label: str
    lines: Sequence[Line]
    log_x: bool = False
    from_zero: bool = True
    top: float | None = None
    """Where to cut the y axis, for a line without markers that would squeeze the others."""


def save_chart(plots: Sequence[Plot], paths: Sequence[Path]) -> None:
    """Draw `plots` into each of `paths`, in the format of its suffix."""
    from matplotlib import style

    with style.context(["default", SETTINGS]):
        figure = draw(plots)
        for path in paths:
            figure.savefig(path, metadata=_UNDATED.get(path.suffix.lower()))


def draw(plots: Sequence[Plot]) -> "Figure":
    """The figure. Panels that show one quantity share its axis."""
    from matplotlib.figure import Figure

    labels = list(dict.fromkeys(line.label for plot in plots for line in plot.lines))
    names = [_shortened(label) for label in labels]
    width = 7.2 if len(plots) > 1 else 5.4
    # An entry takes its handle and about a sixteenth of an inch for each letter.
    fitting = max(1, int(width / (0.65 + 0.062 * max(map(len, names), default=0))))
    rows = max(1, -(-len(names) // fitting))
    figure = Figure(figsize=(width, 3.5 + 0.18 * rows), layout="constrained")
    shared = len({plot.y_label for plot in plots}) == 1
    panels = figure.subplots(1, len(plots), sharey=shared, squeeze=False)[0]
    handles: dict[str, Any] = {}
    schemes = {line.look.name for plot in plots for line in plot.lines}
    for axes, plot in zip(panels, plots, strict=True):
        handles = _draw_plot(axes, plot, schemes) | handles
    for axes, plot in zip(panels, plots, strict=True):
        if plot.from_zero:
            axes.set_ylim(0, plot.top)
        if not shared or plot is plots[0]:
            axes.set_ylabel(plot.y_label)
    if names:
        entries = [handles[label] for label in labels]
        figure.legend(entries, names, loc="outside lower center", ncols=-(-len(names) // rows))
    return figure


def _draw_plot(axes: "Axes", plot: Plot, schemes: set[str]) -> dict[str, Any]:
    from matplotlib import ticker

    handles = {}
    for line in plot.lines:
        style = line.look.keywords(schemes)
        if line.x:
            every = 1 + len(line.x) // _CROWDED
            options = {"clip_on": not line.look.marked, "markevery": every, **style}
            (handle,) = axes.plot(line.x, line.y, **options)
        else:
            handle = axes.axhline(line.y[0], linewidth=1, zorder=1.8, **style)
        # A lone point has no line to show in the legend.
        if len(line.x) == 1:
            handle.set_linestyle("none")
        handles[line.label] = handle
    axes.set(title=plot.title, xlabel=plot.x_label)
    if plot.from_zero:
        axes.update_datalim([(1, 0)], updatex=False)
    xs = [x for line in plot.lines for x in line.x]
    if plot.log_x and xs and 0 < 4 * min(xs) <= max(xs):
        axes.set_xscale("log")
        steps = (1, 2, 5) if max(xs) < 200 * min(xs) else (1,)
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=steps))
        axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.0f}"))
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        whole = max(xs, default=0) > 1
        axes.xaxis.set_major_locator(ticker.MaxNLocator(7, integer=whole, steps=[1, 2, 5, 10]))
    axes.autoscale_view()
    return handles


def _shortened(label: str) -> str:
    half = _LONGEST_LABEL // 2
    return label if len(label) <= _LONGEST_LABEL else f"{label[:half]}\u2026{label[1 - half :]}"
