"""The charts of a sweep's page.

A chart shows one or two varied keys. It has traces for every value of the other keys, and the
page's selectors choose among them, so that nothing is averaged over unlike cells.
"""

import math
import textwrap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

from fddsim.reporting.page.charts import (
    FAINT,
    Chart,
    Trace,
    axis,
    chart,
    figure_text,
    label,
    numbers,
)
from fddsim.reporting.page.looks import Look, folded, line_looks, looks
from fddsim.reporting.palette import family_colours, scheme_colour
from fddsim.sweeps.analysis import FAMILY
from fddsim.sweeps.curves import Curves, Line
from fddsim.sweeps.metrics import UPLINK, Metric
from fddsim.sweeps.results import Mean, Point, Results
from fddsim.sweeps.varied import CASE, RATE, SCHEME, TARGET

_UNITS = {
    "_db": "dB",
    "_dbm": "dBm",
    "_kmh": "km/h",
    "_ghz": "GHz",
    "_mhz": "MHz",
    "_ms": "ms",
    "_ns": "ns",
    "_m": "m",
    "_deg": "degrees",
    "_bits": "bits per slot",
    "_bytes": "bytes",
    "_per_second": "files/s",
    **dict.fromkeys(("_period", "delay", "expiry", "window", "_slots"), "slots"),
    **dict.fromkeys(("loss", "indoor", "_rate", "_target"), "share"),
}
_TITLES = {FAMILY: "scheme", CASE: "case", SCHEME: "scheme", TARGET: "the baseline's utilisation"}
_STUDENT_AT_TWO = 12.706
"""The 95% interval of two runs is this many times as long as the distance between them."""
_MOST_LABELS = 40
_WIDE_SPREAD = 8
"""Positive values whose largest is this many times their least get a logarithmic axis."""


class Series(NamedTuple):
    """What a chart shows: the means, the title of their axis, and the values they can take."""

    means: Mapping[Point, Mean]
    scale: str
    lowest: float = 0.0
    highest: float = math.inf
    caption: str = ""
    """What a saved plot must say besides."""

    @classmethod
    def of(cls, results: Results, metric: Metric) -> "Series":
        return cls(results.means(metric), metric.title, metric.lowest, metric.highest)


def held_keys(results: Results, shown: Collection[str | None]) -> list[str]:
    """The keys that selectors hold while a chart shows the series and `shown`."""
    return [key for key in results.keys if key not in shown and key != results.series]


def against(results: Results, key: str | None, shown: Series, title: str) -> Chart:
    """`shown` against `key`, with a line for each value of the series."""
    if key is None or (key == results.series and not results.is_numeric(key)):
        return _ranking(results, shown, title)
    place, values, numeric = results.keys.index(key), results.values[key], results.is_numeric(key)
    at = values if numeric else list(range(len(values)))
    styles, traces = looks(results), []
    alone = Look(results.rows[0]["scheme"], "", "", scheme_colour(results.rows[0]["scheme"]))
    for points in _lines(results, key):
        points.sort(key=lambda point: at[point[place]])
        look = alone if key == results.series else styles[results.position(points[0])]
        trace = _trace(results, points, shown, look, held_keys(results, [key]), "y")
        trace |= {"x": [at[point[place]] for point in points]}
        traces.append(trace | {"mode": "lines+markers" if numeric else "markers"})
    spread: dict[str, Any] = {} if numeric else {"scattermode": "group", "scattergap": 0.5}
    return chart(
        title,
        traces if shown.means else [],
        _key_axis(results, key),
        axis(_broken(shown.scale, 34), **_scale(shown.means)),
        caption=_caption(results, shown),
        legend={
            "title": {"text": label(key_title(results.series or "")) * (key != results.series)}
        },
        **spread,
    )


def rate_key(results: Results) -> str | None:
    """The key, other than the series, that moves the uplink bit rate most, if one does by 25%."""
    rates, spreads = results.means(UPLINK), {}
    for key in held_keys(results, [TARGET, RATE]):
        lines = [[rates[p].value for p in line if p in rates] for line in _lines(results, key)]
        spreads[key] = max((1 - min(r) / max(r) for r in lines if any(r)), default=0.0)
    return max(
        (key for key in spreads if spreads[key] > 0.25), key=spreads.__getitem__, default=None
    )


def trade_off(results: Results, along: str | None, metric: Metric) -> Chart:
    """`metric` against uplink bit rate, joined `along` a key or else over a family of schemes."""
    rates, shown, styles = results.means(UPLINK), Series.of(results, metric), looks(results)
    held = held_keys(results, [along])
    by_family = along is None and results.series in (SCHEME, CASE)
    lines: dict[tuple[Any, ...], list[Point]] = {}
    for point in sorted(rates, key=results.position):
        look = styles[results.position(point)]
        line = (look.family if by_family else look.name, *_when(results, point, held).values())
        lines.setdefault(line, []).append(point)
    traces: list[Trace] = []
    colours = family_colours(look.family for look in styles)
    for (name, *_), points in lines.items():
        look = styles[results.position(points[0])]._replace(name=name)
        if by_family:
            look = look._replace(colour=colours[name], dash="solid")
        points.sort(key=lambda point: rates[point].value)
        trace = _trace(results, points, shown, look, held, "y")
        trace["marker"]["symbol"] = [styles[results.position(point)].symbol for point in points]
        trace |= {"x": numbers(rates[p].value for p in points), "mode": "lines+markers"}
        if along is None and len(styles) <= _MOST_LABELS:
            texts = [styles[results.position(point)].variant for point in points]
            trace |= _point_labels(texts, look.colour)
        elif along and len(styles) * len(points) <= _MOST_LABELS:
            texts = [results.text(along, point[results.keys.index(along)]) for point in points]
            trace |= _point_labels(texts, look.colour)
        traces.append(trace)
    joined = f"the values of {along}" if along else "the variants of one scheme"
    joins = f" A line joins {joined}." if any(len(line) > 1 for line in lines.values()) else ""
    return chart(
        f"{metric.name} against uplink bit rate",
        traces,
        _figure_axis(UPLINK, [rate.value for rate in rates.values()]),
        axis(metric.title),
        note=f"A cell's payload, CQI and CRC bits.{joins} Up and left is better.",
        wide=True,
        caption=_caption(results, shown),
        height=480,
        showlegend=True,
        legend={
            "title": {"text": label("scheme" if by_family else key_title(results.series or ""))}
        },
    )


def study_plot(curves: Curves) -> list[Chart]:
    """A plot that the study asks for: a chart for each of its panels, all on the same axes."""
    results, plot, shown = curves.results, curves.plot, Series.of(curves.results, curves.y)
    lines = [line for line in curves.lines if line.points]
    points = [point for line in lines for point in line.points]
    styles = line_looks({line.name: results.family(line.points[0]) for line in lines})
    if curves.line_keys == [results.series]:
        styles = {look.name: look for look in looks(results)}
    traces = [_study_trace(curves, line, shown, styles) for line in lines]
    if curves.x is None:
        x, x_name = _key_axis(results, plot.x), key_title(plot.x).partition(" (")[0]
    else:
        x, x_name = _figure_axis(curves.x, [curves.xs[p].value for p in points]), curves.x.phrase
    y = axis(_broken(shown.scale, 34), **_common_range(traces))
    chosen = f"Each point is at its best {' and '.join(plot.best)}" if plot.best else ""
    front = "A line has only the points that beat all those to their left" * plot.front
    said = [*filter(None, [chosen, front])]
    keys = _label_keys(curves)
    if any("text" in trace for trace in traces) and keys not in ([CASE], [SCHEME]):
        said.append(f"Labels give {', '.join(map(key_title, keys))}")
    said = said if plot.caption is None else [*filter(None, [plot.caption.rstrip(".")])]
    legend = ", ".join(map(key_title, curves.line_keys))
    charts = []
    for panel in dict.fromkeys(line.panel for line in lines) or [0]:
        one = chart(
            plot.title or f"{curves.y.name} against {x_name}",
            [trace for trace, line in zip(traces, lines, strict=True) if line.panel == panel],
            x,
            y,
            note="".join(f"{sentence}. " for sentence in said).strip(),
            wide=not plot.panels,
            caption="\n".join(filter(None, [*said, _caption(results, shown) * plot.bars])),
            height=440,
            showlegend=True,
            legend={"title": {"text": label(legend)}},
        )
        if key := plot.panels:
            text = results.text(key, panel)
            form = plot.panel_title or ("{}" if key in (CASE, SCHEME) else f"{key} = {{}}")
            one = replace(one, panel=form.replace("{}", text))
        charts.append(one)
    return charts


def _study_trace(curves: Curves, line: Line, shown: Series, styles: dict[str, Look]) -> Trace:
    results, look = curves.results, styles[line.name]
    trace = _trace(results, line.points, shown, look, curves.held, "y")
    trace["error_y"]["visible"] = curves.plot.bars
    is_joined = curves.x is not None or results.is_numeric(curves.plot.x)
    trace["x"] = numbers(curves.xs[point].value for point in line.points)
    trace["mode"] = "lines+markers" if is_joined else "markers"
    beside = [one for one in curves.lines if (one.panel, one.held) == (line.panel, line.held)]
    keys = _label_keys(curves)
    if keys and sum(len(one.points) for one in beside) <= _MOST_LABELS:
        variants = [one.variant for one in looks(results)]
        texts = [
            ", ".join(
                variants[results.position(p)]
                if key == results.series
                else curves.value_text(p, key)
                for key in keys
            )
            for p in line.points
        ]
        trace |= _point_labels(texts, look.colour) | {"mode": f"{trace['mode']}+text"}
    return trace


def _label_keys(curves: Curves) -> list[str]:
    """The keys whose values label the points: by default those that move a point along a line."""
    plot, results = curves.plot, curves.results
    if plot.labels is not None:
        return plot.labels
    shown = [plot.x, plot.panels, *curves.line_keys, *curves.held]
    return plot.along or [key for key in results.keys if key not in shown]


def _key_axis(results: Results, key: str) -> dict[str, Any]:
    """The axis of a varied key. Values that are not numbers stand at 0, 1 and so on."""
    values, numeric = results.every_value[key], results.is_numeric(key)
    at = values if numeric else list(range(len(values)))
    uneven = len({round(b - a, 9) for a, b in pairwise(sorted(at))}) > 1
    ticks: dict[str, Any] = {"type": "log"} if numeric and _is_wide(values) and uneven else {}
    if len(values) <= 12 or not numeric:
        texts = [folded(results.text(key, n)) for n in range(len(values))]
        ticks |= {"tickvals": at, "ticktext": texts}
    if not numeric:
        ticks["range"] = [-0.5, len(values) - 0.5]
    return axis(key_title(key), **ticks)


def _figure_axis(metric: Metric, values: list[float]) -> dict[str, Any]:
    """A horizontal axis for a metric's `values`, with room for the outermost labels."""
    ticks = [digit * 10.0**power for power in range(-3, 9) for digit in (1, 2, 5)]
    wide: dict[str, Any] = {"type": "log", "tickvals": ticks} if values and _is_wide(values) else {}
    if values and max(values) > min(values):
        low, high = (math.log10(end) if wide else end for end in (min(values), max(values)))
        wide["range"] = [low - (high - low) / 7, high + (high - low) / 7]
    return axis(metric.title, **wide)


def _common_range(traces: list[Trace]) -> dict[str, Any]:
    """Axis settings that hold the points and bars of all `traces`."""
    ends = [
        y + sign * (reach or 0) * trace["error_y"]["visible"]
        for trace in traces
        for sign, side in ((-1, "arrayminus"), (1, "array"))
        for y, reach in zip(trace["y"], trace["error_y"][side], strict=True)
    ]
    room = (max(ends) - min(ends)) / 12 if ends else 0
    return {"range": [min(ends) - room, max(ends) + room]} if room else {}


def key_title(key: str) -> str:
    """A scenario key with its unit.

    >>> key_title("feedback.subband_period")
    'feedback.subband_period (slots)'
    """
    if key in _TITLES:
        return _TITLES[key]
    return next((f"{key} ({unit})" for end, unit in _UNITS.items() if key.endswith(end)), key)


def mean_text(mean: Mean | None) -> str:
    """A mean with its interval."""
    if mean is None or mean.half_width is None:
        return figure_text(mean.value if mean else None)
    return f"{figure_text(mean.value)} ± {figure_text(float(f'{mean.half_width:.2g}'))}"


def _point_labels(texts: list[str], colour: str) -> Trace:
    """The page's script places them, once it knows the plot's size."""
    return {
        "mode": "lines+markers+text",
        "text": [folded(text) for text in texts],
        "textfont": {"color": colour, "size": 11},
        "cliponaxis": False,
    }


def _ranking(results: Results, shown: Series, title: str) -> Chart:
    """One row for each value of the series."""
    styles, held = looks(results), held_keys(results, [])
    traces = []
    for point in shown.means:
        row = results.position(point)
        trace = _trace(results, [point], shown, styles[row], held, "x")
        traces.append(trace | {"y": [row], "mode": "markers"})
    ticks = [folded(look.name) for look in styles]
    rows = {"tickvals": list(range(len(styles))), "ticktext": ticks}
    y = axis("", range=[len(styles) - 0.5, -0.5], **rows)
    lines = [tick.count("<br>") + 1 for tick in ticks]
    pitch = 8 + 7 * max((one + next_one for one, next_one in pairwise(lines)), default=2)
    scale = _broken(shown.scale, 26)  # Beside long names, little width is left.
    height = max(pitch * len(styles) + 70, 170) + 16 * scale.count("\n")
    x = axis(scale, **_scale(shown.means))
    return chart(title, traces, x, y, caption=_caption(results, shown), height=height)


def _broken(title: str, letters: int) -> str:
    """An axis title in lines of about equal length, none much longer than `letters`."""
    lines = math.ceil(len(title) / letters)
    return "\n".join(textwrap.wrap(title, len(title) // lines + 6, break_on_hyphens=False))


def _caption(results: Results, shown: Series) -> str:
    """The series' own caption, and what its error bars show."""
    bars = {1: "", 2: "Bars span the two seeds"}.get(
        results.seeds, "Bars are 95% intervals over seeds"
    )
    return "\n".join(filter(None, [shown.caption, bars]))


def _bars(found: list[Mean | None], shown: Series, seeds: int) -> dict[str, Any]:
    """The 95% intervals, cut to what is possible. In a study of two `seeds`, the runs' span."""
    above: list[float | None] = []
    below: list[float | None] = []
    for mean in found:
        if mean is None or mean.half_width is None:
            above.append(None)
            below.append(None)
            continue
        reach = mean.half_width / _STUDENT_AT_TWO if seeds == 2 else mean.half_width
        above.append(min(reach, shown.highest - mean.value))
        below.append(min(reach, mean.value - shown.lowest))
    return {"symmetric": False, "array": numbers(above), "arrayminus": numbers(below)}


def _trace(
    results: Results,
    points: Sequence[Point],
    shown: Series,
    look: Look,
    held: list[str],
    direction: str,
) -> Trace:
    """The means of `points` along the axis `direction`. A point without one is a gap."""
    found = [shown.means.get(point) for point in points]
    bars = _bars(found, shown, results.seeds) | {"color": look.colour, "thickness": 1, "width": 3}
    return {
        direction: numbers(mean.value if mean else None for mean in found),
        f"error_{direction}": bars,
        "name": label(look.name),
        "line": {"color": look.colour, "dash": look.dash, "width": 1.8},
        "marker": {"color": look.colour, "symbol": look.symbol, "size": 7},
        "hovertext": [
            _hover_text(results, point, held, shown.means.get(point)) for point in points
        ],
        "hoverinfo": "text",
        "when": _when(results, points[0], held),
    }


def _hover_text(results: Results, point: Point, held: list[str], mean: Mean | None) -> str:
    pairs = zip(results.keys, point, strict=True)
    lines = [results.text(key, n) for key, n in pairs if key not in held]
    lines.append(f"{mean_text(mean)} (n = {mean.seeds})" if mean else "")
    return "<br>".join(map(label, lines))


def _lines(results: Results, key: str) -> list[list[Point]]:
    """The groups of points that differ only in `key`."""
    place = results.keys.index(key)
    lines: dict[Point, list[Point]] = {}
    for point in results.points:
        lines.setdefault(point[:place] + point[place + 1 :], []).append(point)
    return list(lines.values())


def _when(results: Results, point: Point, held: list[str]) -> dict[str, int]:
    return {key: point[results.keys.index(key)] for key in held}


def _scale(means: Mapping[Point, Mean]) -> dict[str, Any]:
    """Axis settings. A constant figure starts at zero, or plotly would magnify its rounding."""
    values = numbers(mean.value for mean in means.values())
    flat = {"rangemode": "tozero"} if len(set(values)) == 1 else {}
    return {"zeroline": True, "zerolinecolor": FAINT} | flat


def _is_wide(values: Sequence[float]) -> bool:
    return min(values) > 0 and max(values) >= _WIDE_SPREAD * min(values)
