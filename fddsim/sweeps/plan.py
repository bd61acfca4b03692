"""A study's runs: each one checked, and given the key under which its result is stored."""

import hashlib
import json
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import product
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

from fddsim.base.errors import InputError
from fddsim.base.progress import Progress, silent
from fddsim.schemes.learned.trial import is_onnx
from fddsim.sim.scenario import Scenario
from fddsim.sim.setup import check_scenario, prepare
from fddsim.sweeps.analysis import check_analysis
from fddsim.sweeps.inputs import InputFile
from fddsim.sweeps.plugins import Plugin, find_plugin, plugins_of
from fddsim.sweeps.study_file import Study
from fddsim.sweeps.varied import (
    CASE,
    RATE,
    TARGET,
    baseline_position,
    describe_values,
    series_key,
    value_text,
)
from fddsim.version import __version__

# These are shown as typed: the scenario holds them with absolute paths.
_AS_TYPED = ("feedback.scheme", "channel.path", "channel.uplink_path")
_CHANNEL_SET_UP: dict[str, Any] = {
    **dict.fromkeys(("slots", "array", "carrier", "channel"), True),
    "link": {"power_dbm", "noise_figure_db"},
}


@dataclass(frozen=True)
class Combination:
    """One value of each varied key."""

    values: dict[str, Any]
    scenario: Scenario
    scheme: str
    portable: dict[str, Any]
    """The scenario's keys, with the digest of each input file in place of its path."""

    def at_rate(self, files_per_second: float) -> "Combination":
        """The same with another arrival rate."""
        scenario = self.scenario.replace({RATE: files_per_second})
        portable = self.portable | {"traffic": scenario.traffic.model_dump(exclude_none=True)}
        return replace(self, scenario=scenario, portable=portable)


class Run(NamedTuple):
    """A combination with a seed."""

    combination: Combination
    seed: int
    key: str
    trial: bool = False
    """Whether the search for a utilisation waits for it."""


@dataclass
class Plan:
    """A study's runs in the order of the table: by each varied key in turn, then by seed."""

    study: Study
    runs: list[Run] = field(default_factory=list)
    files: dict[Path, InputFile] = field(default_factory=dict)
    plugins: dict[str, Plugin] = field(default_factory=dict)
    """What is in use and not built in, by GROUP/NAME."""
    series: str | None = None
    baseline: Any = None
    """The varied key whose values are compared, and the value that the others are compared with."""

    def runs_of(self, combination: Combination, seeds: list[int] | None = None) -> list[Run]:
        """The combination's runs, by default for all the study's seeds."""
        releases = [self.plugins[plugin].release for plugin in plugins_of(combination.scenario)]
        shared = json.dumps([__version__, releases, combination.portable | {"seed": None}])
        return [
            Run(combination, seed, hashlib.sha256(f"{shared}{seed}".encode()).hexdigest()[:32])
            for seed in seeds or self.study.seeds
        ]

    def add_seeds(self, rows: Collection[int], count: int) -> list[Run]:
        """Give the combinations that end in `rows` so many further seeds, and return those runs."""
        first = max(run.seed for run in self.runs) + 1
        seeds = list(range(first, first + count))
        added = {row: self.runs_of(self.runs[row].combination, seeds) for row in sorted(rows)}
        self.runs = [one for row, run in enumerate(self.runs) for one in (run, *added.get(row, []))]
        return [run for runs in added.values() for run in runs]


def make_plan(study: Study, progress: Progress = silent) -> Plan:
    """Check every combination of `study`. `progress` counts the combinations."""
    plan = Plan(study)
    opened: set[tuple[str, bool]] = set()
    seen: set[tuple[Any, ...]] = set()
    choices = list(product(*study.vary.values()))
    for done, choice in enumerate(choices, 1):
        typed = dict(zip(study.vary, choice, strict=True))
        try:
            combination = _combination(plan, typed, opened)
            if tuple(combination.values.values()) in seen:
                raise InputError("an earlier combination is the same. List each value once.")
        except InputError as error:
            place = f", with {describe_values(typed)}" if typed else ""
            raise InputError(f"{study.name}{place}: {error}") from None
        seen.add(tuple(combination.values.values()))
        plan.runs += plan.runs_of(combination)
        progress(done, len(choices))
    try:
        _check_comparison(plan)
    except InputError as error:
        raise InputError(f"{study.name}: {error}") from None
    return plan


def _check_comparison(plan: Plan) -> None:
    """Choose the series and its baseline, and check what the study asks of them."""
    study, combinations = plan.study, [run.combination for run in plan.runs]
    values = {key: list(dict.fromkeys(c.values[key] for c in combinations)) for key in study.vary}
    plan.series = series_key(values)
    if plan.series is not None:
        plan.baseline = values[plan.series][baseline_position(values, study.baseline)]
    groups = {name for one in combinations for name in one.scenario.groups}
    check_analysis(study.analysis, values, len(study.seeds), groups and groups | {"default"})
    models = {one.scenario.traffic.model for one in combinations}
    sets_model = plan.series == "traffic.model" or "traffic.model" not in values
    if TARGET in values and len(models) > 1 and sets_model:
        raise InputError(
            "the compared runs share the baseline's arrival rate, which is a user's under ftp and "
            "a sector's under ftp1. Give them one traffic.model, or leave out utilisations."
        )


def _shown(key: str, typed: Any, scenario: Scenario) -> Any:
    if key in (CASE, TARGET) or key.startswith("groups."):
        return typed
    return value_text(typed) if key in _AS_TYPED and typed else attrgetter(key)(scenario)


def _combination(plan: Plan, typed: dict[str, Any], opened: set[tuple[str, bool]]) -> Combination:
    scenario = plan.study.scenario(typed)
    scheme = check_scenario(scenario)
    if TARGET in typed and scenario.traffic.model == "full-buffer":
        raise InputError('utilisations need files. Set "traffic.model" to "ftp" or "ftp1".')
    for plugin in set(plugins_of(scenario)) - set(plan.plugins):
        plan.plugins[plugin] = find_plugin(plugin)
    for path in set(scenario.input_files()) - set(plan.files):
        is_channels = scenario.channel.model == "file" and path == Path(scenario.channel.path or "")
        is_model = not is_channels and (path.is_dir() or is_onnx(scheme))
        plan.files[path] = InputFile.read(path, is_model)
    set_up = scenario.model_dump_json(include=_CHANNEL_SET_UP), scenario.link.snr_db is None
    if set_up not in opened:
        prepare(scenario)  # Opening the channels refuses a bad file, and warns of a doubtful one.
        opened.add(set_up)
    values = {key: _shown(key, value, scenario) for key, value in typed.items()}
    portable = scenario.with_files_moved(lambda path: Path(plan.files[path].digest))
    return Combination(values, scenario, str(scheme), portable.model_dump(exclude_none=True))
