"""The figures of `fddsim evaluate`: SGCS against bits, over users and against the horizon."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.outputs import atomic_file, check_new_file
from fddsim.offline.evaluation import Evaluation
from fddsim.offline.horizon import HorizonCurve
from fddsim.reporting.figures.chart import Line, Plot, save_chart
from fddsim.reporting.figures.style import Look
from fddsim.schemes.definition import SCHEMES
from fddsim.schemes.spec import join_spec, split_spec

_SUFFIXES = (".png", ".pdf", ".svg")
_SIZE = re.compile(r"[0-9.x]+|true|false|subband|wideband")
"""The values of options that only spend more or fewer bits."""
_VARIANTS = ("codebook", "format", "rank", "wideband_bits")
"""Options that make another kind of report, whatever their value looks like."""


def check_plot_path(path: Path, force: bool = False) -> None:
    """Refuse, before any work, a plot that must not or cannot be written."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"expected a plot's name to end in .png, .pdf or .svg, got '{path.name}'. "
            "Add one of these."
        )
    check_new_file(path, force)


def plot_tradeoff(results: list[Evaluation], path: Path) -> None:
    """Draw both measures against bits, with a line for each family of schemes."""
    with atomic_file(path) as draft:
        save_chart(tradeoff_plots(results), [draft])


def plot_distribution(results: Sequence[Evaluation], path: Path) -> None:
    """Draw each scheme's cumulative distribution of its users' SGCS."""
    with atomic_file(path) as draft:
        save_chart([distribution_plot(results)], [draft])


def distribution_plot(results: Sequence[Evaluation]) -> Plot:
    """The share of users below each SGCS, at up to 201 quantiles."""
    lines = []
    taken: Counter[str] = Counter()
    for result in results:
        name = result.scheme.partition(":")[0]
        shares = np.linspace(0, 1, min(max(result.users, 2), 201))
        values = np.quantile(result.per_user["sgcs"], shares)
        label = result.scheme + ("" if result.bits is None else f", {result.bits:.0f} bits")
        label += f" and {result.symbols} symbols" if result.symbols else ""
        lines.append(Line(label, Look(name, taken[name]), values.tolist(), shares.tolist()))
        taken[name] += 1
    return Plot("SGCS over users", "A user's SGCS", "Share of users below", lines, top=1)


def tradeoff_plots(results: Sequence[Evaluation]) -> list[Plot]:
    """The panels: SGCS, and spectral efficiency at 30 dB or else at the highest SNR."""
    bits = "Report size (bits per user)"
    if any(result.symbols for result in results):  # Bits and symbols share only this measure.
        bits = "Report size (resource elements per user)"
        results = [replace(result, bits=result.resource_elements) for result in results]
    lines = _lines(results, lambda result: result.sgcs)
    plots = [Plot("Accuracy", bits, "Mean SGCS", lines, log_x=True, from_zero=False)]
    snrs = {snr for result in results for snr in result.se}
    if snrs:
        snr = "30" if "30" in snrs else max(snrs, key=float)
        lines = _lines(results, lambda result: result.se.get(snr))
        title = f"Spectral efficiency of zero-forcing at {snr} dB"
        plots.append(
            Plot(title, bits, "Rate per user (bit/s/Hz)", lines, log_x=True, from_zero=False)
        )
    return plots


def family(scheme: str) -> str:
    """`scheme` without its defaults and the options that only set its size.

    >>> family("swp-int5:m=6,search=refined,structure=b00b"), family("etype2:combination=2,rank=2")
    ('swp-int5:search=refined', 'etype2:rank=2')
    """
    if _is_estimate(scheme):
        return scheme
    name, options = split_spec(scheme)
    fields = SCHEMES.get(name).options.model_fields
    defaults = {field.alias or key: str(field.default).lower() for key, field in fields.items()}
    kept = {
        key: value
        for key, value in sorted(options.items())
        if value != defaults.get(key) and (key in _VARIANTS or not _SIZE.fullmatch(value))
    }
    return join_spec(name, kept)


def _lines(
    results: Sequence[Evaluation], measure: Callable[[Evaluation], float | None]
) -> list[Line]:
    families: dict[str, list[Evaluation]] = defaultdict(list)
    for result in results:
        families[result.scheme if _is_reference(result) else family(result.scheme)].append(result)
    # The plain scheme keeps the solid line wherever it stands in the list.
    variants: dict[str, int] = {}
    taken: Counter[str] = Counter()
    for label in sorted(families, key=lambda label: ":" in label):
        name = label.partition(":")[0]
        variants[label] = taken[name]
        taken[name] += 1

    lines = []
    for label, members in families.items():
        points = sorted((r.bits or 0, y) for r in members if (y := measure(r)) is not None)
        if not points:
            continue
        x, y_values = zip(*points, strict=True)
        if _is_reference(members[0]):
            lines.append(Line(label, Look(label, max(variants[label], 1), False), (), y_values[:1]))
        else:
            lines.append(Line(label, Look(label, variants[label]), x, y_values))
    return lines


def _is_reference(result: Evaluation) -> bool:
    return not result.bits or result.scheme.partition(":")[0] == "perfect"


def _is_estimate(scheme: str) -> bool:
    return scheme.partition(":")[0] == "estimate"


def horizon_plot(curves: Sequence[HorizonCurve]) -> Plot:
    """A line for each curve. Schemes differ in colour, and a scheme's predictors in dashes."""
    lines = []
    for number, curve in enumerate(curves):
        name = curve.scheme.partition(":")[0]
        variant = sum(later.scheme.partition(":")[0] == name for later in curves[number + 1 :])
        points = [(x, y) for x, y in zip(curve.horizons, curve.sgcs, strict=True) if y is not None]
        x, y = zip(*points, strict=True)
        lines.append(Line(f"{curve.scheme}, {curve.predictor}", Look(name, variant), x, y))
    ahead = "Horizon (time steps after the last measurement)"
    return Plot("Accuracy against the prediction horizon", ahead, "Mean SGCS", lines, top=1.02)


def plot_horizon(curves: Sequence[HorizonCurve], path: Path) -> None:
    """Draw `horizon_plot` into `path`."""
    with atomic_file(path) as draft:
        save_chart([horizon_plot(curves)], [draft])
