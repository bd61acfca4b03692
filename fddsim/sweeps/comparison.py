"""A sweep's answer, laid out as the table of a 3GPP RAN1 contribution.

Each block holds the compared cases or schemes at one setting of the other keys, such as one
utilisation. A row gives the bits, the SGCS, and the mean and 5th-percentile throughput with their
gains over the baseline.
"""

import math
import re
from html import escape
from typing import Any, NamedTuple

from fddsim.base.tabular import Tabular
from fddsim.base.text_tables import Row, lay_out, wrap
from fddsim.sweeps.curves import curve_members, gains_at_equal_overhead
from fddsim.sweeps.metrics import (
    BITS,
    FIRST_LAYER,
    REPORTED_SGCS,
    SGCS,
    UPLINK,
    UTILISATION,
    Metric,
    metric_of,
)
from fddsim.sweeps.results import Mean, Point, Results
from fddsim.sweeps.varied import CASE, RATE, SCHEME, TARGET

GAIN = "_gain_percent"
EQUAL_GAIN = "_equal_overhead_gain_percent"
_FILE_COUNTS = ("upt_files", "upt_unfinished_files")
_WARNED = "*"
_WIDTH = 100


class Column(NamedTuple):
    """A metric's means, or its percentage gains of the kind GAIN or EQUAL_GAIN."""

    metric: Metric
    means: dict[Point, Mean]
    gain: str = ""

    @property
    def name(self) -> str:
        """The column's name in comparison.csv."""
        return self.metric.column + self.gain


class Block(NamedTuple):
    """The rows at one setting, which `title` names if there are several."""

    title: str
    points: list[Point]


class Comparison(Tabular):
    """The table of `results`, with gains over `baseline` or else over the study's own."""

    def __init__(self, results: Results, baseline: str | None = None) -> None:
        self.results, self.baseline = results, results.find_baseline(baseline)
        precision, equal = results.analysis.precision, results.analysis.equal_overhead
        known = results.metrics
        self._members = curve_members(results, equal, self.baseline) if equal else []
        # The mean over all layers would also follow the mix of ranks.
        in_use = FIRST_LAYER if FIRST_LAYER in known else SGCS
        self._sgcs = REPORTED_SGCS if REPORTED_SGCS in known else in_use
        means = [BITS if BITS in known else UPLINK, self._sgcs, in_use]
        means = [m for m in means + [UTILISATION] * results.has_files if m in known]
        means[1:1] = [metric_of(equal.overhead)] if equal else []
        self.columns = [Column(m, results.means(m)) for m in dict.fromkeys(means)]
        self._unprinted = [] if in_use is self._sgcs else [in_use]
        self._judged = [metric_of(name) for name in precision.figures] if precision else []
        self._judged = self._judged or results.leading[:1]
        for metric in dict.fromkeys(results.leading + self._judged):
            self.columns += self._with_gains(metric)
        self._has_counts = results.has_files and _FILE_COUNTS[0] in results.rows[0]
        groups: dict[Point, list[Point]] = {}
        for point in results.points:
            held = results.positions(point, [results.series])
            groups.setdefault(tuple(held.values()), []).append(point)
        self.blocks = [Block(self._title(points[0]), points) for points in groups.values()]

    @property
    def headings(self) -> list[str]:
        """Those of the labels and of each column."""
        series = self.results.series
        first = {CASE: "Case", SCHEME: "Scheme", None: "Scheme"}.get(series) or str(series)
        return [first, *map(self._heading, self._printed)] + ["Files"] * self._has_counts

    def cells(self, point: Point) -> list[str]:
        """A row as text. A gain comes with the half-width of its interval."""
        results = self.results
        cells = [results.label(point) + f" {_WARNED}" * bool(results.warned_at(point))]
        references = {GAIN: [self.baseline], EQUAL_GAIN: self._members}
        for column in self._printed:
            mean = column.means.get(point)
            if not column.gain:
                cells.append("-" if mean is None else figure_text(mean.value, column.metric))
            else:
                is_reference = results.position(point) in references[column.gain]
                cells.append("" if is_reference else gain_text(mean))
        return cells + [f"{results.total(_FILE_COUNTS[0], point):,}"] * self._has_counts

    def table_rows(self) -> list[dict[str, Any]]:
        """The rows with every digit, in the units of the results table's columns."""
        results, records = self.results, []
        for point in (point for block in self.blocks for point in block.points):
            record = results.setting(point) | {"seeds": results.seeds_at(point)}
            for column in self.columns:
                mean, scale = column.means.get(point), 1 if column.gain else column.metric.scale
                record[column.name] = mean and mean.value / scale
                record[f"{column.name}_ci95"] = mean and mean.half_width and mean.half_width / scale
            if any(column.gain for column in self.columns):
                record["baseline"] = results.text(results.series or "", self.baseline)
            if self._has_counts:
                record |= {f"{name}_total": results.total(name, point) for name in _FILE_COUNTS}
            records.append(record | {"warned_runs": results.warned_at(point)})
        return records

    @property
    def note(self) -> str:
        """How to read the table."""
        results = self.results
        parts = [self._note_on_seeds()]
        if any(column.gain for column in self.columns):
            interval = " on the same seeds, with 95% intervals" * (results.seeds > 1)
            parts.append(f"Gains are over {self.named(self.baseline)}{interval}.")
        if self.baseline == results.find_baseline(None):  # The precision is of those gains.
            parts.append(self.precision_note)
        parts.append(self._note_on_overhead())
        if self._sgcs in results.metrics:
            what = {
                REPORTED_SGCS: "a report's first layer, against the channel when it was measured",
                FIRST_LAYER: "the first layer in use",
                SGCS: "the CSI in use",
            }
            parts.append(f"Bits are a report's mean payload. SGCS is that of {what[self._sgcs]}.")
        if results.has_files:
            parts.append("UPT is user-perceived throughput, and RU resource utilisation.")
        elif any((row.get("sectors") or 1) > 1 for row in results.rows):
            parts.append("A cell is one sector of the network.")
        if self._has_counts:
            parts.append("Files are those that the UPT figures rest on, over all seeds.")
        if any(map(results.warned_at, results.points)):
            parts.append(f"A row with {_WARNED} has runs that gave a warning.")
        return " ".join(filter(None, parts))

    @property
    def widest(self) -> float:
        """The largest half-width among the gains that the study's precision judges."""
        widths = [
            math.inf if mean.half_width is None else mean.half_width
            for column in self.columns
            if column.gain and column.metric in self._judged
            for point, mean in column.means.items()
            if self.results.is_judged(point)
        ]
        return max(widths, default=math.nan)

    @property
    def is_precise(self) -> bool:
        """Whether the gains are as precise as the study asks, if it does."""
        precision = self.results.analysis.precision
        return precision is None or self.widest <= precision.points

    @property
    def precision_note(self) -> str:
        """Whether the study reached its precision, or else why it stopped."""
        results = self.results
        if (precision := results.analysis.precision) is None:
            return ""
        at = ", ".join(f"{key} = {' or '.join(names)}" for key, names in precision.at.items())
        what = f"gains in {_listed([m.phrase for m in self._judged])}{at and f' at {at}'}"
        aim = f"the precision of ±{precision.points:g} points"
        if self.is_precise:
            return f"The {what} reached {aim} with {results.seeds} seeds."
        if math.isnan(self.widest):
            return f"There are no {what}, so no seeds were added for {aim}."
        cause = f"at the cap of {precision.max_seeds} seeds"
        if any(row["error"] for row in results.rows):
            cause = f"with {results.seeds} seeds, and none are added while runs fail"
        return f"The {what} missed {aim}: the widest interval is ±{self.widest:.3g} {cause}."

    def text_rows(self) -> list[Row]:
        """Each block's title, if it has one, and then its rows."""
        rows: list[Row] = []
        for block in self.blocks:
            rows += [block.title] * bool(block.title) + [self.cells(p) for p in block.points]
        return rows

    def __repr__(self) -> str:
        table = lay_out(self.headings, self.text_rows(), "l".ljust(len(self.headings), "r"), _WIDTH)
        return "\n".join([*table, "", *wrap(self.note, _WIDTH)])

    def _repr_html_(self) -> str:
        def row(cells: Row, tag: str = "td") -> str:
            if isinstance(cells, str):
                start = f'<th colspan="{len(self.headings)}" style="text-align: left">'
                return f"<tr>{start}{escape(cells)}</th></tr>"
            inner = (f"<{tag}>{escape(unbroken(cell))}</{tag}>" for cell in cells)
            return f"<tr>{''.join(inner)}</tr>"

        rows = [row(self.headings, "th"), *map(row, self.text_rows())]
        return f"<table>{''.join(rows)}</table><p>{escape(self.note)}</p>"

    def to_latex(self) -> str:
        """The table as a tabular for the package booktabs."""

        def row(cells: list[str]) -> str:
            return " & ".join(map(_latex, cells)) + r" \\"

        count = len(self.headings)
        lines = [rf"\begin{{tabular}}{{l{'r' * (count - 1)}}}", r"\toprule", row(self.headings)]
        for block in self.blocks:
            lines.append(r"\midrule")
            if block.title:
                lines.append(rf"\multicolumn{{{count}}}{{l}}{{\emph{{{_latex(block.title)}}}}} \\")
            lines += [row(self.cells(point)) for point in block.points]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])

    def to_markdown(self) -> str:
        """The table as a pipe table."""
        count = len(self.headings)
        rows = [list(map(markdown_text, self.headings)), ["---", *["---:"] * (count - 1)]]
        for block in self.blocks:
            if block.title:
                rows.append([f"**{markdown_text(block.title)}**", *[""] * (count - 1)])
            rows += [list(map(markdown_text, self.cells(point))) for point in block.points]
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)

    def finding(self) -> str:
        """Which value of the series does best, and by how much, in a sentence or two."""
        results, metric = self.results, self.results.leading[0]
        gains = results.gains(metric, self.baseline)
        # Perfect CSI is the bound, and no candidate.
        real = {p for p in gains if results.family(p) != "perfect"}
        rivals = [[p for p in block.points if p in real] for block in self.blocks]
        if not any(len(points) > 1 for points in rivals):
            rivals = [[p for p in block.points if p in gains] for block in self.blocks]
        best = [max(points, key=lambda p: gains[p].value) for points in rivals if len(points) > 1]
        if not best:
            return ""
        names = list(dict.fromkeys(self.named(results.position(point)) for point in best))
        base, what = self.named(self.baseline), metric.phrase
        if names == [base]:
            return f"Nothing beats the baseline, {base}, in {what}."
        low, high = (f"{pick(gains[p].value for p in best):+.0f}%" for pick in (min, max))
        span = low if low == high else f"{low} to {high}"
        bound = ", short of perfect CSI" if len(real) < len(gains) and real >= set(best) else ""
        if len(names) == 1:
            where = " at every setting" * (len(best) > 1)
            text = f"{names[0]} has the highest {what}{where}{bound}: {span} over {base}."
        else:
            listed = ", ".join(names[:3]) + " and others" * (len(names) > 3)
            text = f"The highest {what} depends on the setting ({listed}): {span} over {base}."
        return text + _caution([gains[p] for p in best if results.position(p) != self.baseline])

    def named(self, position: int) -> str:
        """A value of the series, as a sentence names it."""
        series = self.results.series or ""
        text = self.results.text(series, position)
        return text if series in (CASE, SCHEME) else f"{series} = {text}"

    @property
    def _printed(self) -> list[Column]:
        return [column for column in self.columns if column.metric not in self._unprinted]

    def _heading(self, column: Column) -> str:
        if not column.gain:
            return column.metric.heading
        text = {GAIN: "Gain", EQUAL_GAIN: "At equal overhead"}[column.gain]
        # A terminal splits so wide a table, and may part a gain from its figure.
        if self._members and column.metric != self.results.leading[0]:
            text += f", {column.metric.heading.partition(' (')[0]}"
        return f"{text} (%)"

    def _with_gains(self, metric: Metric) -> list[Column]:
        results, columns = self.results, [Column(metric, self.results.means(metric))]
        if gains := results.gains(metric, self.baseline):
            columns.append(Column(metric, gains, GAIN))
            if equal := results.analysis.equal_overhead:
                gains = gains_at_equal_overhead(results, metric, equal, self.baseline)
                columns.append(Column(metric, gains, EQUAL_GAIN))
        return columns

    def _title(self, point: Point) -> str:
        results, setting = self.results, self.results.setting(point)
        held = results.positions(point, [results.series, TARGET])
        parts = [f"{key} = {results.text(key, n)}" for key, n in held.items()]
        if TARGET in setting:
            rate = f"{setting[RATE]:g} {results.rate_unit(point)}"
            parts.insert(0, f"{100 * setting[TARGET]:g}% utilisation, {rate}")
        return ", ".join(parts)

    def _note_on_seeds(self) -> str:
        results = self.results
        if results.seeds == 1:
            return "One seed."
        text = f"Means over {results.seeds} seeds"
        fixed = [p for p in results.points if not results.has_added_seeds(p)]
        if (first := max(map(results.seeds_at, fixed), default=0)) and results.analysis.precision:
            text += f" where a precision is asked, and {first} elsewhere" * (first < results.seeds)
        has_failures = any(row["error"] is not None for row in results.rows)
        return text + ", or fewer where runs failed" * has_failures + "."

    def _note_on_overhead(self) -> str:
        if (equal := self.results.analysis.equal_overhead) is None:
            return ""
        along = f", at each {_listed(equal.along)}" if equal.along else ""
        names = _listed([self.named(position) for position in self._members])
        return (
            f"Gains at equal overhead are over the best of {names}"
            f"{along}, interpolated to the row's {metric_of(equal.overhead).phrase}. "
            "A dash lies outside their range."
        )


def gain_text(gain: Mean | None) -> str:
    """A percentage, to the digits that its interval supports.

    >>> gain_text(Mean(12.34, 0.46, 4)), gain_text(Mean(-3.2, 17.0, 2))
    ('+12.3 ± 0.5', '-3 ± 17')
    """
    if gain is None:
        return "-"
    if gain.half_width is None:
        return f"{gain.value:+z.1f}"
    digits = 1 if gain.half_width < 2.95 and abs(gain.value) < 99.95 else 0
    return f"{gain.value:+z.{digits}f} ± {gain.half_width:.{digits}f}"


def figure_text(value: float, metric: Metric) -> str:
    """A mean, to three digits or as a whole number."""
    if metric in (BITS, UTILISATION):
        return f"{value:.0f}"
    digits = 2 - math.floor(math.log10(abs(value))) if value else 0
    return f"{value:.{min(max(digits, 0), 4)}f}"


def _caution(gains: list[Mean]) -> str:
    if any(gain.half_width is None for gain in gains):
        return " One seed cannot tell a gain from chance."
    unsure = sum(gain.value <= (gain.half_width or 0) for gain in gains)
    where = f" in {unsure} of {len(gains)} settings" * (len(gains) > 1)
    return f" That may be chance{where}: the 95% interval includes zero." * bool(unsure)


def unbroken(text: str) -> str:
    """`text` with spaces that do not break around each ±."""
    return text.replace(" ± ", "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}")


def markdown_text(text: str) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"([\\|*`<\[])", r"\\\1", text)


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"},
    **{"[": "{[}", "*": "{*}"},  # At the start of a row, the line break before would take these.
}


def _latex(text: str) -> str:
    return re.sub(r"^-(?=\d)", "$-$", "".join(_LATEX.get(letter, letter) for letter in text))
