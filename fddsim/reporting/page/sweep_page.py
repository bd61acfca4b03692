"""The content of a sweep's page, with its comparison as LaTeX and Markdown to paste."""

import re
import shlex
import warnings
from itertools import takewhile
from pathlib import Path
from typing import Any

from fddsim.base.errors import InputWarning
from fddsim.reporting.page import sweep_charts
from fddsim.reporting.page.charts import Chart
from fddsim.reporting.page.looks import looks
from fddsim.reporting.page.sweep_charts import Series, key_title
from fddsim.sweeps.comparison import Comparison
from fddsim.sweeps.results import Metric, Results
from fddsim.sweeps.study_file import describe_values
from fddsim.sweeps.table import COMPARISON, compare, read_table

_FAILURES_SHOWN = 50
_ROWS_SHOWN = 500
_LONGEST_ON_AXIS = 28


def sweep_content(folder: Path, baseline: str | None) -> dict[str, Any]:
    """The variables of the template sweep.html."""
    table, description = read_table(folder)
    results, comparison = compare(table, baseline)
    along = sweep_charts.rate_key(results)
    trade_off = sweep_charts.trade_off(results, along, results.leading[0])
    sections = [_section(results, "Throughput and uplink bits", along, [trade_off])]
    keys: list[str | None] = [*sweep_charts.held_keys(results, [])]
    if not keys or (results.series and results.is_numeric(results.series)):
        keys.append(results.series)
    others = [metric for metric in results.metrics if metric not in results.leading]
    for heading, metrics in (("Throughput", results.leading), ("Other figures", others)):
        for key in keys:
            against = f" against {key_title(key).partition(' (')[0]}" if key else ""
            charts = _charts(results, comparison, key, metrics, against * (len(keys) > 1))
            section = _section(results, heading + against, key, charts)
            section["looks"] = looks(results) if key != results.series else []
            sections.append(section | {"small": metrics is others})
    failed = [row for row in results.rows if row["error"] is not None]
    if mismatch := _other_baseline(comparison, compare(table)[1]):
        warnings.warn(mismatch, InputWarning, stacklevel=3)
    source, out = shlex.quote(description["source"]), shlex.quote(str(folder))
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
        "sections": sections,
        "table": _table(results),
        "failed": len(failed),
        "failures": [
            (describe_values({key: row[key] for key in [*results.keys, "seed"]}), row["error"])
            for row in failed[:_FAILURES_SHOWN]
        ],
        "study": description["study"],
        "scenario": description["scenario"],
        "command": f"fddsim sweep {source} --out {out}\nfddsim report {out}"
        + ("" if baseline is None else f" --baseline {shlex.quote(baseline)}"),
    }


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
        "latex": as_latex(comparison),
        "markdown": as_markdown(comparison),
    }


def _charts(
    results: Results, comparison: Comparison, key: str | None, metrics: list[Metric], suffix: str
) -> list[Chart]:
    """Each metric against `key`, with its gain beside it if it has one."""
    gains = {column.metric: column.means for column in comparison.columns if column.is_gain}
    charts = []
    for metric in metrics:
        shown = {metric.name: Series.of(results, metric)}
        if metric in gains:
            over = f"over {comparison.named(comparison.baseline)}"
            # A long name would not fit along an axis, so a saved plot gives it above.
            is_short = len(over) <= _LONGEST_ON_AXIS
            scale = f"Gain in {metric.phrase}{f' {over}' * is_short} (%)"
            caption = "" if is_short else f"Gains are {over}"
            shown[f"{metric.name}: gain {over}"] = Series(
                gains[metric], scale, -100.0, caption=caption
            )
        charts += [sweep_charts.against(results, key, s, t + suffix) for t, s in shown.items()]
    return charts


def _section(results: Results, title: str, key: str | None, charts: list[Chart]) -> dict[str, Any]:
    selectors = {
        held: (key_title(held), [results.text(held, n) for n in range(len(results.values[held]))])
        for held in sweep_charts.held_keys(results, [key])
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


_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"},
    **{"[": "{[}", "*": "{*}"},  # At the start of a row, the line break before would take these.
}


def as_latex(comparison: Comparison) -> str:
    """A tabular for the package booktabs."""

    def row(cells: list[str]) -> str:
        return " & ".join(map(_latex, cells)) + r" \\"

    count = len(comparison.headings)
    lines = [rf"\begin{{tabular}}{{l{'r' * (count - 1)}}}", r"\toprule", row(comparison.headings)]
    for block in comparison.blocks:
        lines.append(r"\midrule")
        if block.title:
            lines.append(rf"\multicolumn{{{count}}}{{l}}{{\emph{{{_latex(block.title)}}}}} \\")
        lines += [row(comparison.cells(point)) for point in block.points]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def as_markdown(comparison: Comparison) -> str:
    """A pipe table."""
    count = len(comparison.headings)
    rows = [list(map(_markdown, comparison.headings)), ["---", *["---:"] * (count - 1)]]
    for block in comparison.blocks:
        if block.title:
            rows.append([f"**{_markdown(block.title)}**", *[""] * (count - 1)])
        rows += [list(map(_markdown, comparison.cells(point))) for point in block.points]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _latex(text: str) -> str:
    return re.sub(r"^-(?=\d)", "$-$", "".join(_LATEX.get(letter, letter) for letter in text))


def _markdown(text: str) -> str:
    return re.sub(r"([\\|*`<\[])", r"\\\1", text)
