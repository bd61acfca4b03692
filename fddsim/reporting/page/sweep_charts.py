"""The charts of a sweep's page.

A chart shows one or two varied keys. It has traces for every value of the other keys, and the
page's selectors choose among them, so that nothing is averaged over unlike cells.
"""

import math
import textwrap
from collections.abc import Collection, Mapping, Sequence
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
from fddsim.reporting.page.looks import Look, folded, looks
from fddsim.reporting.palette import family_colours, scheme_colour
from fddsim.sweeps.results import UPLINK, Mean, Metric, Point, Results
from fddsim.sweeps.study_file import CASE, RATE, SCHEME, TARGET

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
    "_per_second": "per user",
    **dict.fromkeys(("_period", "delay", "expiry", "window", "_slots"), "slots"),
    **dict.fromkeys(("loss", "indoor", "_rate", "_target"), "share"),
}
_TITLES = {CASE: "case", SCHEME: "scheme", TARGET: "the baseline's utilisation"}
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
        return cls(results.means(metric), metric.title, 0.0, metric.highest)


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
    uneven = len({round(b - a, 9) for a, b in pairwise(sorted(at))}) > 1
    ticks: dict[str, Any] = {"type": "log"} if numeric and _is_wide(values) and uneven else {}
    if len(values) <= 12 or not numeric:
        texts = [folded(results.text(key, n)) for n in range(len(values))]
        ticks |= {"tickvals": at, "ticktext": texts}
    if not numeric:
        ticks["range"] = [-0.5, len(values) - 0.5]
    spread: dict[str, Any] = {} if numeric else {"scattermode": "group", "scattergap": 0.5}
    return chart(
        title,
        traces if shown.means else [],
        axis(key_title(key), **ticks),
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
    kbps = [rate.value for rate in rates.values()]
    ticks = [digit * 10.0**power for power in range(-3, 9) for digit in (1, 2, 5)]
    wide: dict[str, Any] = {"type": "log", "tickvals": ticks} if kbps and _is_wide(kbps) else {}
    if kbps and max(kbps) > min(kbps) > 0:  # Leave room for the outermost labels.
        low, high = (math.log10(end) if wide else end for end in (min(kbps), max(kbps)))
        wide["range"] = [low - (high - low) / 7, high + (high - low) / 7]
    joined = f"the values of {along}" if along else "the variants of one scheme"
    joins = f" A line joins {joined}." if any(len(line) > 1 for line in lines.values()) else ""
    return chart(
        f"{metric.name} against uplink bit rate",
        traces,
        axis(UPLINK.title, **wide),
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
