"""The content of a sweep's page, with its comparison as LaTeX and Markdown to paste."""

import shlex
import warnings
from collections import Counter
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from fddsim.base.errors import InputWarning
from fddsim.reporting.page import sweep_charts
from fddsim.reporting.page.charts import Chart
from fddsim.reporting.page.looks import looks
from fddsim.reporting.page.sweep_charts import Series, key_title
from fddsim.sweeps.comparison import EQUAL_GAIN, Comparison
from fddsim.sweeps.curves import Curves
from fddsim.sweeps.metrics import Metric
from fddsim.sweeps.results import Results
from fddsim.sweeps.table import COMPARISON, read_table
from fddsim.sweeps.varied import describe_values

_FAILURES_SHOWN = 50
_ROWS_SHOWN = 500
_LONGEST_ON_AXIS = 28


def sweep_content(folder: Path, baseline: str | None) -> dict[str, Any]:
    """The variables of the template sweep.html."""
    table, description = read_table(folder)
    comparison = Comparison(results := Results(table), baseline)
    failed = [row for row in results.rows if row["error"] is not None]
    if mismatch := _other_baseline(comparison, Comparison(results)):
        warnings.warn(mismatch, InputWarning, stacklevel=3)
    out = shlex.quote(str(folder))
    return {
        "version": description["fddsim"],
        "colour": "#1f2933",
        "about": _opening_comment(description["study"]),
        "finding": comparison.finding(),
        "tiles": [],
        "counts": f"{len(results.rows):,} runs of {len(results.points):,} combinations",
        "seeds": results.seeds,
        "other_baseline": mismatch,
        "series_title": key_title(results.series or ""),
        "comparison": _comparison(comparison, results),
        "sections": chart_sections(comparison),
        "warnings": results.warnings()[:_FAILURES_SHOWN],
        "has_precision": results.analysis.precision is not None,
        "table": _table(results),
        "failed": len(failed),
        "failures": [
            (describe_values({key: row[key] for key in [*results.keys, "seed"]}), row["error"])
            for row in failed[:_FAILURES_SHOWN]
        ],
        "study": description["study"],
        "scenario": description["scenario"],
        "command": f"{sweep_command(description)} --out {out}\nfddsim report {out}"
        + ("" if baseline is None else f" --baseline {shlex.quote(baseline)}"),
    }


def sweep_command(description: dict[str, Any]) -> str:
    """The command that gave the sweep of that `description`, without its folder."""
    flags = [word for path in description.get("plugins", []) for word in ("--plugin", path)]
    return shlex.join(["fddsim", "sweep", description["source"], *flags])


def chart_sections(comparison: Comparison) -> list[dict[str, Any]]:
    """The page's charts, in sections that share their selectors. The study's own come first."""
    results, sections = comparison.results, []
    for plot in results.analysis.plots:
        charts = sweep_charts.study_plot(curves := Curves(results, plot))
        sections.append(_section(results, charts[0].title, curves.held, charts))
    along = sweep_charts.rate_key(results)
    trade_off = sweep_charts.trade_off(results, along, results.leading[0])
    held = sweep_charts.held_keys(results, [along])
    sections.append(_section(results, "Throughput and uplink bits", held, [trade_off]))
    keys: list[str | None] = [*sweep_charts.held_keys(results, [])]
    if not keys or (results.series and results.is_numeric(results.series)):
        keys.append(results.series)
    others = [metric for metric in results.metrics if metric not in results.leading]
    for heading, metrics in (("Throughput", results.leading), ("Other figures", others)):
        for key in keys:
            against = f" against {key_title(key).partition(' (')[0]}" if key else ""
            charts = _charts(results, comparison, key, metrics, against * (len(keys) > 1))
            section = _section(
                results, heading + against, sweep_charts.held_keys(results, [key]), charts
            )
            section["looks"] = looks(results) if key != results.series else []
            sections.append(section | {"small": metrics is others})
    _number_repeated_titles(sections)
    return sections


def _number_repeated_titles(sections: list[dict[str, Any]]) -> None:
    """A title names a figure in Python, and a saved plot's file."""
    seen = Counter[str]()
    for section in sections:
        seen.update({chart.title for chart in section["charts"]})
        section["charts"] = [
            replace(chart, title=f"{chart.title} ({turn})")
            if (turn := seen[chart.title]) > 1
            else chart
            for chart in section["charts"]
        ]


def _other_baseline(shown: Comparison, stored: Comparison) -> str:
    """A sentence if the page's gains are not those of the folder's CSV file."""
    if shown.baseline == stored.baseline:
        return ""
    return (
        f"the page's gains are over {shown.named(shown.baseline)}, and those in {COMPARISON} stay "
        f"over {stored.named(stored.baseline)}. To change both, set `baseline` in the study and "
        "repeat the sweep, which reuses its runs."
    )


def _comparison(comparison: Comparison, results: Results) -> dict[str, Any] | None:
    if len(results.points) > _ROWS_SHOWN:
        return None
    return {
        "headings": comparison.headings,
        "blocks": [(b.title, [comparison.cells(p) for p in b.points]) for b in comparison.blocks],
        "note": comparison.note,
        "latex": comparison.to_latex(),
        "markdown": comparison.to_markdown(),
    }


def _charts(
    results: Results, comparison: Comparison, key: str | None, metrics: list[Metric], suffix: str
) -> list[Chart]:
    """Each metric against `key`, with its gain beside it if it has one."""
    charts = []
    for metric in metrics:
        shown = {metric.name: Series.of(results, metric)}
        for column in comparison.columns:
            if column.metric != metric or not column.gain:
                continue
            over = f"over {comparison.named(comparison.baseline)}"
            over = "at equal overhead" if column.gain == EQUAL_GAIN else over
            # A long name would not fit along an axis, so a saved plot gives it above.
            is_short = len(over) <= _LONGEST_ON_AXIS
            scale = f"Gain in {metric.phrase}{f' {over}' * is_short} (%)"
            caption = "" if is_short else f"Gains are {over}"
            shown[f"{metric.name}: gain {over}"] = Series(
                column.means, scale, -100.0, caption=caption
            )
        charts += [sweep_charts.against(results, key, s, t + suffix) for t, s in shown.items()]
    return charts


def _section(results: Results, title: str, held: list[str], charts: list[Chart]) -> dict[str, Any]:
    selectors = {
        key: (key_title(key), [results.text(key, n) for n in range(len(results.values[key]))])
        for key in held
    }
    return {"title": title, "selectors": selectors, "charts": charts, "looks": [], "small": False}


def _table(results: Results) -> dict[str, Any]:
    columns = {metric.title: results.means(metric) for metric in results.metrics}
    rows = [
        (
            [results.text(key, n) for key, n in zip(results.keys, point, strict=True)],
            results.seeds_at(point),
            [sweep_charts.mean_text(found.get(point)) for found in columns.values()],
        )
        for point in results.points[:_ROWS_SHOWN]
    ]
    hidden = len(results.points) - len(rows)
    return {"varied": results.keys, "metrics": list(columns), "rows": rows, "hidden": hidden}


def _opening_comment(text: str) -> str:
    lines = takewhile(lambda line: line.startswith("#"), text.strip().splitlines())
    words = [line.lstrip("# ") for line in lines]
    return " ".join(line for line in words if not line.endswith(".toml"))
