"""Results from Python: a sweep's comparison, and the plots and the page of a sweep or a run."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from fddsim.base.errors import InputError, unknown
from fddsim.base.text_files import user_path
from fddsim.reporting.page.charts import Chart
from fddsim.reporting.page.run_page import run_charts_of
from fddsim.reporting.page.sweep_page import chart_sections
from fddsim.reporting.page.writing import is_sweep_folder, write_page
from fddsim.sweeps.comparison import Comparison
from fddsim.sweeps.results import METADATA, Results
from fddsim.sweeps.table import read_table
from fddsim.sweeps.varied import position_of, value_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def compare(sweep: pa.Table | str | Path, baseline: str | float | None = None) -> Comparison:
    """The table of means and gains that `fddsim sweep` prints.

    `sweep` is the table that `fddsim.sweep` returned, or a sweep's folder. Gains are over
    `baseline`, by default the study's. The result prints as a table, and shows as one in a
    notebook. `table_rows()` and `to_frame()` have every digit, under the names of comparison.csv.
    `to_latex()` and `to_markdown()` give text to paste.

    >>> import fddsim
    >>> cell = {"slots": 10, "feedback.scheme": "perfect", "scheduler.policy": "round-robin"}
    >>> table = fddsim.sweep({"set": cell, "vary": {"link.snr_db": [0, 20]}}, "snr", workers=1)
    >>> [row["throughput_mbps_gain_percent"] > 0 for row in fddsim.compare(table).table_rows()]
    [False, True]
    """
    if isinstance(sweep, str | Path):
        if not is_sweep_folder(folder := user_path(sweep)):
            raise InputError(f"{folder} is one run, which compares nothing. Give a sweep's folder.")
        sweep = read_table(folder)[0]
    needed = {"seed", "scheme", "error", "throughput_mbps", "files_arrived"}
    is_table = isinstance(sweep, pa.Table) and METADATA in (sweep.schema.metadata or {})
    if not is_table or not len(sweep) or not needed <= set(sweep.column_names):
        raise InputError("expected a sweep's folder, or the table that fddsim.sweep returned.")
    return Comparison(Results(sweep), None if baseline is None else value_text(baseline))


def report(folder: str | Path, baseline: str | float | None = None) -> Path:
    """Write the page of a run's or a sweep's folder, as `fddsim report` does, and give its path.

    >>> import fddsim
    >>> _ = fddsim.run(fddsim.Scenario(slots=10, feedback={"scheme": "type1"}), out="paged")
    >>> fddsim.report("paged").name
    'report.html'
    """
    return write_page(user_path(folder), None if baseline is None else value_text(baseline))


def plots(
    source: pa.Table | str | Path,
    baseline: str | float | None = None,
    at: Mapping[str, Any] | None = None,
) -> Mapping[str, "Figure"]:
    """Each plot of a report page as a Matplotlib figure, by its title.

    `source` is a run's or a sweep's folder, or the table that `fddsim.sweep` returned. A sweep's
    plot holds the varied keys that it does not show at one value, which `at` gives by key, as the
    page's selectors do. A figure is drawn anew each time that it is looked up.

    >>> import fddsim
    >>> _ = fddsim.run(fddsim.Scenario(slots=10, feedback={"scheme": "type1"}), out="plotted")
    >>> fddsim.plots("plotted")["Distribution of SINR"].savefig("sinr.pdf")
    """
    if isinstance(source, str | Path) and not is_sweep_folder(folder := user_path(source)):
        if baseline is not None or at:
            raise InputError(f"`baseline` and `at` are for a sweep, and {folder} is one run.")
        return Plots(run_charts_of(folder))
    comparison = compare(source, baseline)
    charts = [chart for section in chart_sections(comparison) for chart in section["charts"]]
    return Plots(charts, comparison.results, at)


class Plots(Mapping[str, "Figure"]):
    """Figures by title. The `charts` of one title are the panels of one figure."""

    def __init__(
        self,
        charts: Sequence[Chart],
        results: Results | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> None:
        self._panels: dict[str, list[Chart]] = {}
        for chart in charts:
            self._panels.setdefault(chart.title, []).append(chart)
        values = results.every_value if results else {}
        self._chosen = {key: len(listed) // 2 for key, listed in values.items()}
        for key, value in (at or {}).items():
            if key not in values:
                raise unknown("varied key", key, values)
            self._chosen[key] = position_of(values, key, value_text(value))
        self._texts = {key: results.text(key, n) for key, n in self._chosen.items() if results}

    def __getitem__(self, title: str) -> "Figure":
        from fddsim.reporting.figures.from_page import as_figure

        if title not in self._panels:
            raise KeyError(f"there is no plot {title}. The titles are: {'; '.join(self)}")
        traces = [trace for chart in self._panels[title] for trace in chart.figure["data"]]
        held = dict.fromkeys(key for trace in traces for key in trace.get("when", {}))
        setting = ", ".join(f"{key} = {self._texts[key]}" for key in held)
        return as_figure(self._panels[title], self._chosen, setting and f"At {setting}")

    def __contains__(self, title: object) -> bool:
        return title in self._panels

    def __iter__(self) -> Iterator[str]:
        return iter(self._panels)

    def __len__(self) -> int:
        return len(self._panels)

    def __repr__(self) -> str:
        return "\n".join(["Matplotlib figures by title:", *(f"  {title!r}" for title in self)])
