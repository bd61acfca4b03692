"""The arrival rates at which a study's baseline reaches its utilisations, found in few runs.

Utilisation is proportional to the rate at first, rises faster as cells disturb each other, and
levels off towards 1. Each measurement is noisy. The search is a secant method on axes that keep
this curve nearly straight. It depends on the measurements alone, so a resumed sweep retraces it.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, TypeAlias

from fddsim.base.errors import InputError
from fddsim.sweeps.comparison import Comparison
from fddsim.sweeps.metrics import UTILISATION
from fddsim.sweeps.plan import Combination, Plan, Run
from fddsim.sweeps.varied import RATE, TARGET, describe_values

TOLERANCE = 0.02
"""How near the target a utilisation must come. Below 20%, it is a tenth of the target."""

_MOST_TRIES = 7
_LARGEST_STEP = 8.0
_RATES = (1e-4, 1e4)


def is_reached(target: float, utilisation: float) -> bool:
    """Whether `utilisation` is near enough to `target`."""
    return abs(utilisation - target) <= min(TOLERANCE, target / 10)


def search(
    targets: Sequence[float], openings: Sequence[float], measured: Callable[[float], float | None]
) -> tuple[list[float], list[float]]:
    """The rates found so far for the first of `targets`, and those to measure next.

    `measured(rate)` gives the utilisation, or None if it is not known yet. The search starts from
    the rates in `openings`, and each target starts from all that the earlier ones measured.

    >>> search([0.2, 0.5], [1.0], {1.0: 0.2}.get)
    ([1.0], [2.28])
    """
    if missing := [rate for rate in openings if measured(rate) is None]:
        return [], missing
    curve = {rate: measured(rate) or 0.0 for rate in openings}
    found: list[float] = []
    for target in targets:
        for rate in _tries(target, curve):
            if (utilisation := measured(rate)) is None:
                return found, [rate]
            curve[rate] = utilisation
        found.append(_by_nearness(target, curve)[0])
    return found, []


def _tries(target: float, curve: Mapping[float, float]) -> Iterator[float]:
    """The rates to try in turn. The caller adds each to `curve`."""
    for _ in range(_MOST_TRIES):
        if any(is_reached(target, utilisation) for utilisation in curve.values()):
            return
        rate = _rounded(_next_rate(target, curve))
        if rate in curve:  # Noise has closed the bracket.
            rate = _rounded(rate * (1.03 if curve[rate] < target else 0.97))
        if rate in curve:
            return
        yield rate


def _next_rate(target: float, curve: Mapping[float, float]) -> float:
    ordered = _by_nearness(target, curve)
    near = ordered[0]
    if curve[near] == 0:
        return max(curve) * _LARGEST_STEP
    beyond = [rate for rate in ordered if (curve[rate] > target) != (curve[near] > target)]
    beyond = [rate for rate in beyond if curve[rate] > 0]
    gap = _straightened(target) - _straightened(curve[near])
    if beyond:
        share = gap / (_straightened(curve[beyond[0]]) - _straightened(curve[near]))
        return float(near * (beyond[0] / near) ** share)
    if curve[near] > 0.97:  # Overload says only that the rate is too high.
        return min(curve) * min(target, 0.5) / 2 if gap < 0 else max(curve) * 1.5
    # Rates that lie close together would give the slope of their noise.
    apart = [rate for rate in ordered if abs(math.log(rate / near)) > 0.2 and curve[rate] > 0]
    slope = 1.25
    if apart:
        rise = _straightened(curve[apart[0]]) - _straightened(curve[near])
        slope = min(max(rise / math.log(apart[0] / near), 0.6), 3.0)
    return near * min(max(math.exp(gap / slope), 1 / _LARGEST_STEP), _LARGEST_STEP)


def _rounded(rate: float) -> float:
    return float(f"{min(max(rate, _RATES[0]), _RATES[1]):.3g}")


def _by_nearness(target: float, curve: Mapping[float, float]) -> list[float]:
    return sorted(curve, key=lambda rate: (abs(curve[rate] - target), rate))


def _straightened(utilisation: float) -> float:
    """The logarithm at low load, which opens out the flat top of the curve."""
    return math.log(utilisation) - 0.25 * math.log(1.01 - min(utilisation, 1))


Lookup: TypeAlias = Callable[[Run], Mapping[str, Any] | None]
"""A run's summary, if it has finished."""


@dataclass
class _Group:
    """The rows that differ only in the series and the target, and so share one search."""

    baseline: Combination | None = None
    rows: dict[float, list[int]] = field(default_factory=dict)
    """By target: the positions in the plan whose rate is still open."""


class Loads:
    """The searches of a plan. Its runs have the scenario's own rate until theirs is found."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._groups: dict[tuple[Any, ...], _Group] = {}
        self.misses: list[str] = []
        """A sentence on each target that a baseline did not come near."""
        for position, run in enumerate(plan.runs if TARGET in plan.study.vary else []):
            values = run.combination.values
            group = self._groups.setdefault(self._held(run.combination), _Group())
            group.rows.setdefault(values[TARGET], []).append(position)
            if self._is_baseline(run.combination):
                group.baseline = run.combination

    @property
    def open_rows(self) -> set[int]:
        """The positions in the plan whose rate is not known yet."""
        return {n for group in self._groups.values() for rows in group.rows.values() for n in rows}

    def open_baselines(self) -> list[Combination]:
        """The baseline's combination at each target whose rate is not known yet."""
        rows = [self._plan.runs[position].combination for position in sorted(self.open_rows)]
        return list({id(one): one for one in rows if self._is_baseline(one)}.values())

    def open_baseline(self, combination: Combination) -> Combination | None:
        """The baseline whose search will give `combination` its rate, if that is still open."""
        group = self._groups.get(self._held(combination))
        return group.baseline if group and combination.values[TARGET] in group.rows else None

    def advance(self, lookup: Lookup) -> list[Run]:
        """Give the plan's runs the rates that are known by now, and return what else is needed.

        These are the runs that the searches wait for, and then those that just got their rate.
        """
        trials: list[Run] = []
        settled: list[Run] = []
        for group in self._groups.values():
            if group.rows:
                self._advance(group, lookup, trials, settled)
        return trials + settled

    def _held(self, combination: Combination) -> tuple[Any, ...]:
        shared = (self._plan.series, TARGET)
        return tuple(value for key, value in combination.values.items() if key not in shared)

    def _is_baseline(self, combination: Combination) -> bool:
        series = self._plan.series
        return series is None or bool(combination.values[series] == self._plan.baseline)

    def _advance(
        self, group: _Group, lookup: Lookup, trials: list[Run], settled: list[Run]
    ) -> None:
        plan, baseline = self._plan, group.baseline
        assert baseline is not None
        guess, targets = baseline.scenario.traffic.files_per_second or 1.0, plan.study.vary[TARGET]

        def measured(rate: float) -> float | None:
            summaries = [lookup(run) for run in plan.runs_of(baseline.at_rate(rate))]
            shares = [summary["utilisation"] or 0.0 for summary in summaries if summary]
            return fmean(shares) if len(shares) == len(summaries) else None

        # With one seed a second core would wait, so it measures a second rate.
        openings = [guess] if len(plan.study.seeds) > 1 else [guess, guess / 2]
        found, wanted = search(targets, openings, measured)
        for rate in wanted:
            trials += [run._replace(trial=True) for run in plan.runs_of(baseline.at_rate(rate))]
        for target, rate in zip(targets, found, strict=False):
            if (rows := group.rows.pop(target, None)) is None:
                continue
            for position in rows:
                run = plan.runs[position]
                (plan.runs[position],) = plan.runs_of(run.combination.at_rate(rate), [run.seed])
                settled.append(plan.runs[position])
            if not is_reached(target, reached := measured(rate) or 0.0):
                self.misses.append(
                    f"{_name(baseline)} came no nearer to a utilisation of {target:.0%} than "
                    f"{reached:.1%}, at {RATE} = {rate:g}, and the table uses that rate. More "
                    "slots or seeds steady the utilisation."
                )


def drifted(comparison: Comparison) -> list[str]:
    """A sentence on each utilisation that the seeds added for a precision have moved far."""
    results, found = comparison.results, []
    for point, reached in results.means(UTILISATION).items():
        target = results.setting(point).get(TARGET)
        is_open = results.has_added_seeds(point) and results.position(point) == comparison.baseline
        if target and is_open and abs(reached.value / 100 - target) > 2 * TOLERANCE:
            found.append(
                f"over all {reached.seeds} seeds the baseline's utilisation is "
                f"{reached.value:.0f}%, not {target:.0%}, since its rate was found on the first "
                "ones. Start from more seeds."
            )
    return found


def failed_trial(run: Run, cause: str) -> InputError:
    """The error for a run without which a search cannot go on."""
    return InputError(
        f"{_name(run.combination)} failed at {RATE} = "
        f"{run.combination.scenario.traffic.files_per_second:g}, so its load cannot be found: "
        f"{cause.rstrip('.')}. Mend that and run the sweep again; it keeps the finished runs."
    )


def _name(baseline: Combination) -> str:
    values = {key: value for key, value in baseline.values.items() if key != TARGET}
    return f"the baseline ({describe_values(values)})" if values else "the scenario"
