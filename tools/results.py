"""Keep the outputs of studies in results/, and write the manual's results pages from them.

    python tools/results.py store NAME SWEEP_FOLDER   keep a finished sweep as results/NAME.json
    python tools/results.py record NAME COMMAND...    run a command, and keep the JSON it prints
    python tools/results.py write                     turn each results/PAGE.md.jinja into its page
    python tools/results.py check                     fail if `write` would change anything

results/README.md says what a template can use.
"""

import argparse
import hashlib
import json
import shlex
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pyarrow as pa
from jinja2 import Environment, FileSystemLoader, StrictUndefined, TemplateError
from PIL import Image

import fddsim
from fddsim.base.errors import InputError, unknown
from fddsim.base.outputs import atomic_file
from fddsim.base.settings import validate
from fddsim.reporting.library import Plots
from fddsim.reporting.page.sweep_charts import study_plot
from fddsim.reporting.page.sweep_page import chart_sections, sweep_command
from fddsim.sweeps.analysis import Plot, check_plot
from fddsim.sweeps.comparison import (
    EQUAL_GAIN,
    GAIN,
    Comparison,
    figure_text,
    gain_text,
    markdown_text,
    unbroken,
)
from fddsim.sweeps.curves import Curves
from fddsim.sweeps.metrics import OF_ANY_TRAFFIC, OF_FILES, metric_of
from fddsim.sweeps.results import METADATA, Mean, Point
from fddsim.sweeps.table import read_table
from fddsim.sweeps.varied import RATE, position_of, value_text

NOTICE = "<!-- Written by `make results` from results/{}. Edit that file, not this page. -->\n"
DIGEST = "fddsim-data"
"""A plot's file names the data that it shows, since its pixels vary with Matplotlib's version."""
DIGITS = 6


def store(root: Path, name: str, folder: Path) -> None:
    """Keep each run's figures, to DIGITS, and leave out the counts that no table or plot uses."""
    table, description = read_table(folder)
    if table["error"].null_count < len(table):
        raise InputError(f"runs of {folder} failed. Mend the cause, and repeat the sweep.")
    varied, asked = [*description["varied"], RATE], json.dumps(description.get("analysis"))
    needed = {*varied, "seed", "scheme", "sectors", "files_arrived", "warning", "error"}
    needed |= {name for m in OF_FILES + OF_ANY_TRAFFIC for name in (m.column, m.per)}
    columns = {
        column: [
            float(f"{value:.{DIGITS}g}") if type(value) is float and column not in varied else value
            for value in table[column].to_pylist()
        ]
        for column in table.column_names
        if column in needed or f'"{column}"' in asked or pa.types.is_floating(table[column].type)
    }
    # A path on this machine would mean nothing to a reader.
    for path in [description["source"], *description.get("plugins", [])]:
        if Path(path).is_absolute():
            raise InputError(f"the sweep names {path}. Repeat it with a relative path or a name.")
    del description["scenario"]
    heading = {"fddsim": description["fddsim"], "command": sweep_command(description)}
    _keep(root, name, heading | {"description": description}, "columns", columns)


def record(root: Path, name: str, command: list[str]) -> None:
    """Keep the one JSON document that `command` prints."""
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode:
        raise InputError(f"the command ended with status {done.returncode}, so nothing is kept.")
    try:
        data = json.loads(done.stdout)
    except ValueError:
        raise InputError("the command printed no single JSON document. Give it --json.") from None
    heading = {"fddsim": fddsim.__version__, "command": shlex.join(command)}
    _keep(root, name, heading, "output", {"data": data})


def _keep(root: Path, name: str, heading: dict[str, Any], key: str, parts: dict[str, Any]) -> None:
    """Write JSON with a line for each of `parts`, so that a change reads well as a diff."""

    def lines(entries: dict[str, Any]) -> str:
        return ",\n".join(
            f'"{k}":{json.dumps(v, separators=(",", ":"))}' for k, v in entries.items()
        )

    with atomic_file(path := root / "results" / f"{name}.json") as draft:
        draft.write_text(f'{{\n{lines(heading)},\n"{key}":{{\n{lines(parts)}\n}}}}\n', "utf-8")
    print(f"Wrote {path}, {path.stat().st_size / 1000:.0f} kB. Now run `make results`.")


class Output:
    """A stored output, as a template sees it. `data` is what a recorded command printed."""

    def __init__(self, stored: dict[str, Any]) -> None:
        self.version, self.command = stored["fddsim"], stored["command"]
        self.source = f"Measured with fddsim {self.version}, by `{self.command}`."
        self.data = stored.get("output", {}).get("data")


class Study(Output):
    """A stored sweep. `at` gives values of varied keys, and `baseline` replaces the study's."""

    def __init__(self, stored: dict[str, Any], figures: dict[str, tuple[Plots, str]]) -> None:
        super().__init__(stored)
        metadata = {METADATA: json.dumps(stored["description"])}
        self._table, self._figures = pa.table(stored["columns"], metadata=metadata), figures
        self._comparison = fddsim.compare(self._table)
        self._results = self._comparison.results
        self.note, self.finding = markdown_text(self._comparison.note), self._comparison.finding()
        self.seeds, self.warnings = self._results.seeds, self._results.warnings()

    def table(
        self,
        at: Mapping[str, Any] | None = None,
        baseline: str | None = None,
        without: tuple[str, ...] = (),
    ) -> str:
        """The comparison's rows `at` some values, `without` the columns of some figures."""
        comparison, points = fddsim.compare(self._table, baseline), self._points(at or {})
        blocks = [
            b._replace(points=[p for p in b.points if p in points]) for b in comparison.blocks
        ]
        comparison.blocks = [block for block in blocks if block.points]
        comparison.columns = [c for c in comparison.columns if c.metric.column not in without]
        return unbroken(comparison.to_markdown())

    def mean(self, name: str, figure: str = "", at: Mapping[str, Any] | None = None) -> str:
        """The mean of a `figure`, by default the leading throughput, for one compared value."""
        metric = metric_of(figure) if figure else self._results.leading[0]
        return figure_text(self._one(self._results.means(metric), name, at).value, metric)

    def gain(
        self,
        name: str,
        figure: str = "",
        at: Mapping[str, Any] | None = None,
        baseline: str | None = None,
        equal_overhead: bool = False,
    ) -> str:
        """A gain of the comparison, such as +12.3 ± 0.5%."""
        comparison: Comparison = fddsim.compare(self._table, baseline)
        wanted = (figure or self._results.leading[0].column) + (
            EQUAL_GAIN if equal_overhead else GAIN
        )
        columns = {column.name: column.means for column in comparison.columns if column.gain}
        if wanted not in columns:
            raise unknown("gain", wanted, columns)
        return unbroken(gain_text(self._one(columns[wanted], name, at))) + "%"

    def plot(
        self, file: str, title: str = "", at: Mapping[str, Any] | None = None, **keys: Any
    ) -> str:
        """Draw docs/figures/FILE.png: the page's plot `title`, or one with `keys` of [[plots]]."""
        results = self._results
        if keys:
            charts = study_plot(self._curves(keys | {"title": title}))
        else:
            every = [one for part in chart_sections(self._comparison) for one in part["charts"]]
            if not (charts := [one for one in every if one.title == (title or every[0].title)]):
                raise unknown("plot", title, {one.title for one in every})
        content = json.dumps([[asdict(chart) for chart in charts], at])
        # The last digits of an interval may differ between processors.
        rounded = json.loads(content, parse_float=lambda text: f"{float(text):.4g}")
        digest = hashlib.sha256(json.dumps(rounded).encode()).hexdigest()[:16]
        self._figures[f"figures/{file}.png"] = Plots(charts, results, at), digest
        return f"![{markdown_text(charts[0].title)}](../figures/{file}.png)"

    def points(self, **keys: Any) -> str:
        """A table of the points of a plot with `keys` of [[plots]], or of the study's first."""
        results, curves = self._results, self._curves(keys)
        figures = [(curves.x, curves.xs)] * bool(curves.x) + [(curves.y, curves.ys)]
        rows = [
            [curves.value_text(point, key) for key in results.keys]
            + [figure_text(means[point].value, metric) for metric, means in figures]
            for line in sorted(curves.lines, key=lambda line: (*line.held.values(), line.panel))
            for point in line.points
        ]
        headings = [*results.keys, *(metric.title for metric, _ in figures)]
        rule = ["---"] * len(results.keys) + ["---:"] * len(figures)
        return "\n".join(
            f"| {' | '.join(map(markdown_text, r))} |" for r in [headings, rule, *rows]
        )

    def _curves(self, keys: dict[str, Any]) -> Curves:
        own = self._results.analysis.plots
        plot = own[0] if own and not keys else validate(Plot, keys)
        groups = {c.split(".")[1] for c in self._table.column_names if c.startswith("groups.")}
        check_plot(plot, self._results.every_value, groups)
        return Curves(self._results, plot)

    def _points(self, at: Mapping[str, Any]) -> list[Point]:
        results, points = self._results, self._results.points
        for key, values in at.items():
            if key not in results.every_value:
                raise unknown("varied key", key, results.every_value)
            listed = values if isinstance(values, list) else [values]
            wanted = [position_of(results.every_value, key, value_text(one)) for one in listed]
            points = [point for point in points if results.position(point, key) in wanted]
        return points

    def _one(self, means: Mapping[Point, Mean], name: str, at: Mapping[str, Any] | None) -> Mean:
        series = self._results.series
        points = self._points({**({series: name} if series else {}), **(at or {})})
        if len(points) != 1:
            others = [key for key in self._results.keys if key != series]
            raise InputError(f"'{name}' has {len(points)} rows. Give `at` a value of {others}.")
        if points[0] not in means:
            raise InputError(f"'{name}' has no such figure at {at or 'any setting'}.")
        return means[points[0]]


def outdated(root: Path, write: bool) -> list[Path]:
    """The pages and plots that are not what the stored outputs give. `write` replaces them."""
    folder, figures, stale = root / "results", {}, []

    def stored(name: str) -> Output:
        if not (path := folder / f"{name}.json").is_file():
            raise unknown("stored output", name, [path.stem for path in folder.glob("*.json")])
        content = json.loads(path.read_text("utf-8"))
        return Study(content, figures) if "columns" in content else Output(content)

    templates = Environment(
        loader=FileSystemLoader(folder),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    for template in sorted(folder.glob("*.md.jinja")):
        try:
            text = templates.get_template(template.name).render(stored=stored)
        except (InputError, TemplateError) as error:
            raise InputError(f"{template}: {error}") from None
        text, page = NOTICE.format(template.name) + text, root / "docs/results" / template.stem
        if not page.exists() or page.read_text("utf-8") != text:
            stale.append(page)
            if write:
                with atomic_file(page) as draft:
                    draft.write_text(text, "utf-8")
    for name, (plots, digest) in figures.items():
        if _digest_of(path := root / "docs" / name) != digest:
            stale.append(path)
            if write:
                (figure,) = plots.values()
                with atomic_file(path) as draft:
                    figure.savefig(draft, format="png", dpi=200, metadata={DIGEST: digest})
    return stale


def _digest_of(path: Path) -> str | None:
    if not path.exists():
        return None
    with Image.open(path) as image:
        return image.info.get(DIGEST)


def main(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--root", type=Path, default=Path(__file__).resolve().parents[1])
    actions = parser.add_subparsers(dest="action", required=True)
    storing, recording = actions.add_parser("store"), actions.add_parser("record")
    storing.add_argument("name")
    storing.add_argument("folder", type=Path)
    recording.add_argument("name")
    recording.add_argument("command", nargs=argparse.PARSER)
    actions.add_parser("write")
    actions.add_parser("check")
    given = parser.parse_args(words)
    try:
        if given.action == "store":
            store(given.root, given.name, given.folder)
        elif given.action == "record":
            record(given.root, given.name, given.command)
        else:
            write = given.action == "write"
            for path in (stale := outdated(given.root, write)):
                print(f"Wrote {path}" if write else f"{path} is outdated. Run `make results`.")
            return int(bool(stale) and not write)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
