"""What a study asks of its results: a precision, gains at equal overhead, and plots of its own."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, TypeAlias

from pydantic import BeforeValidator, Field

from fddsim.base.errors import InputError, unknown
from fddsim.base.settings import Settings, validate
from fddsim.sweeps.metrics import check_figure
from fddsim.sweeps.varied import CASE, SCHEME, Values, position_of, series_key, value_text

FAMILY = "family"
"""As a plot's `lines`: one line for all the cases of a scheme, whatever their options."""
FEWEST_SEEDS = 3
"""Before the first look at the intervals. `precision.WIDENING` holds from here on."""


def _as_texts(value: Any) -> Any:
    if isinstance(value, dict):
        return value
    listed = value if isinstance(value, list | tuple) else [value]
    return [one if isinstance(one, dict | list) else value_text(one) for one in listed]


def _dotted(table: Any, prefix: str = "") -> Any:
    """TOML reads the unquoted key link.snr_db as a table within a table."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_nested = isinstance(value, dict) and prefix.count(".") < 3
        flat |= _dotted(value, f"{prefix}{key}.") if is_nested else {prefix + key: value}
    return flat


Texts: TypeAlias = Annotated[list[str], BeforeValidator(_as_texts)]
"""One name or value, or a list of them, spelled as in a study file."""
TextsByKey: TypeAlias = Annotated[dict[str, Texts], BeforeValidator(_dotted)]


class Precision(Settings):
    """Seeds are added until each judged gain's interval is at most ± `points`."""

    points: float = Field(gt=0, strict=True)
    max_seeds: int = Field(strict=True)
    figures: Texts = []
    """The columns whose gains are judged. By default it is the leading throughput."""
    at: TextsByKey = {}
    """The values of varied keys at which gains are judged. By default all are."""


class EqualOverhead(Settings):
    """Gains over the curve of `baselines`, read at each case's own `overhead`."""

    overhead: str = "bits_per_report"
    baselines: Texts = []
    """By default the values of the series that have the baseline's scheme."""
    along: Texts = []
    """The varied keys whose values give the curve further points."""


class Plot(Settings):
    """A figure `y` against a figure or a varied key `x`. The study-file reference has the rest."""

    x: str
    y: str | None = None
    title: str = ""
    caption: str | None = None
    lines: TextsByKey | Texts = []
    panels: str | None = None
    panel_title: str = ""
    along: Texts = []
    best: Texts = []
    front: bool = False
    labels: Texts | None = None
    bars: bool = True


class Analysis(Settings):
    """The sections of a study that concern its results."""

    precision: Precision | None = None
    equal_overhead: EqualOverhead | None = None
    plots: list[Plot] = []


def read_analysis(content: Mapping[str, Any]) -> Analysis:
    """The analysis in a study file's content, checked for its form."""
    plots = content.get("plots", [])
    if not isinstance(plots, list) or not all(isinstance(plot, dict) for plot in plots):
        raise InputError("each plot is a section. Write [[plots]] above its keys.")
    found: dict[str, Any] = {}
    for name, model in ("precision", Precision), ("equal_overhead", EqualOverhead):
        if name in content:
            if not isinstance(content[name], dict):
                raise InputError(f"'{name}' is a section. Write [{name}] above its keys.")
            with _within(f"[{name}]"):
                found[name] = validate(model, content[name])
    with _within("[[plots]]"):
        return Analysis(**found, plots=[validate(Plot, plot) for plot in plots])


def check_analysis(analysis: Analysis, values: Values, seeds: int, groups: Iterable[str]) -> None:
    """Refuse an analysis that does not fit the study's varied `values` and its `groups` of UEs."""
    groups = list(groups)
    if analysis.precision:
        with _within("[precision]"):
            _check_precision(analysis.precision, values, seeds, groups)
    if equal := analysis.equal_overhead:
        with _within("[equal_overhead]"):
            series = _series(values)
            check_figure(equal.overhead, groups)
            _check_keys(equal.along, [key for key in values if key != series])
            for name in equal.baselines:
                position_of(values, series, name)
    for plot in analysis.plots:
        with _within("[[plots]]"):
            check_plot(plot, values, groups)


def check_plot(plot: Plot, values: Values, groups: Iterable[str]) -> None:
    """Refuse a plot that names an unknown figure or key, or gives one key two roles."""
    check_figure(plot.x, groups, values)
    if plot.y is not None:
        check_figure(plot.y, groups)
    by_keys = [] if isinstance(plot.lines, dict) else [key for key in plot.lines if key != FAMILY]
    roles = [*by_keys, *filter(None, [plot.panels]), *plot.along, *plot.best]
    _check_keys([*roles, *(plot.labels or [])], values)
    roles.append(plot.x)
    if twice := [key for key in roles if roles.count(key) > 1]:
        raise InputError(f"'{twice[0]}' is in two of x, lines, panels, along and best. Keep one.")
    if plot.x in values and (plot.along or plot.front):
        raise InputError("along and front need a figure as x, not a varied key. Use best instead.")
    if isinstance(plot.lines, dict):
        for name in (name for members in plot.lines.values() for name in members):
            position_of(values, _series(values), name)
    elif FAMILY in plot.lines and series_key(values) not in (CASE, SCHEME):
        raise InputError(f'lines = "{FAMILY}" needs several cases or schemes. Name a varied key.')


def _check_precision(precision: Precision, values: Values, seeds: int, groups: list[str]) -> None:
    _series(values)
    if seeds < FEWEST_SEEDS:
        raise InputError(
            f"a precision starts from {FEWEST_SEEDS} seeds or more, and the study has {seeds}. "
            "Write seeds = 4 above the first [section]."
        )
    if precision.max_seeds < seeds:
        raise InputError(f"max_seeds is below the study's {seeds} seeds. Raise it.")
    for figure in precision.figures:
        check_figure(figure, groups)
    _check_keys(precision.at, values)
    for key, names in precision.at.items():
        if not names:
            raise InputError(f"at: '{key}' has no value. Give it one, or leave it out.")
        for name in names:
            position_of(values, key, name)


def _series(values: Values) -> str:
    if (series := series_key(values)) is None:
        raise InputError("the study compares nothing. Give it cases, or a key under [vary].")
    return series


def _check_keys(keys: Iterable[str], known: Iterable[str]) -> None:
    for key in keys:
        if key not in known:
            raise unknown("varied key", key, known)


@contextmanager
def _within(section: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"in {section}: {error}") from None
