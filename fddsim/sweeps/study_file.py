"""The study: a scenario, the keys to fix and to vary, its cases, its loads and its seeds."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from fddsim.base.bundled import SCENARIOS, find_toml
from fddsim.base.errors import InputError, unknown
from fddsim.base.limits import check_limit
from fddsim.base.settings import dotted_fields
from fddsim.base.text_files import read_lines, read_toml
from fddsim.sim.scenario import Scenario, anchor_paths, load_scenario
from fddsim.sweeps.analysis import Analysis, read_analysis
from fddsim.sweeps.varied import CASE, RATE, TARGET, value_text

STUDIES = SCENARIOS / "studies"

StudySource: TypeAlias = str | Path | Mapping[str, Any]

_TOP_KEYS = ("scenario", "seeds", "baseline", "utilisations")
_KEYS = (*_TOP_KEYS, "set", "vary", "cases", "precision", "equal_overhead", "plots")
_SEEDS_CURE = "Write seeds = 4, or seeds = [1, 5, 9], above the first [section]."


@dataclass(frozen=True)
class Study:
    """A study, read and checked for its form."""

    source: str
    """The file or bundled name, as it was given."""
    name: str
    """What a message calls it."""
    folder: Path
    """What its paths are relative to."""
    text: str
    firsts: dict[str | None, Scenario]
    """Each case's scenario with the first value of each varied key. No case is the case None."""
    vary: dict[str, list[Any]]
    """The values as typed, by dotted key, with None for a key's default. CASE and TARGET too."""
    seeds: list[int]
    baseline: str | None
    """The value of `series` that gains are measured over, if the study names one."""
    analysis: Analysis

    @property
    def first(self) -> Scenario:
        """The scenario of the first combination."""
        return next(iter(self.firsts.values()))

    def scenario(self, values: Mapping[str, Any]) -> Scenario:
        """The scenario with one of the values of each varied key."""
        keys = {key: value for key, value in values.items() if key not in (CASE, TARGET)}
        return self.firsts[values.get(CASE)].replace(anchor_paths(keys, self.folder))


def load_study(source: StudySource) -> Study:
    """A study file, a bundled study, or a study file's content as a dictionary."""
    if isinstance(source, Mapping):
        content, text = _from_dictionary(source)
        given, name, folder = "study.toml", "the study", Path()
    elif isinstance(source, str | Path):
        path = find_toml(source, STUDIES, "study")
        content, text = read_toml(path), "".join(read_lines(path))
        given, name, folder = str(source), str(path), path.parent
    else:
        raise InputError(
            f"expected a study as a file, a bundled name or a dictionary, got {source!r:.60}."
        )
    try:
        _check_keys(content)
        fixed = _fixed(content.get("set", {}), "set")
        listed = _section(content.get("vary", {}), "vary")
        vary = {key: _values(key, values) for key, values in listed.items()}
        cases, targets = _cases(content), _utilisations(content)
        for section, keys in {
            "set": fixed,
            **{f'cases."{c}"': k for c, k in cases.items()},
        }.items():
            if both := sorted(set(keys) & set(vary)):
                raise InputError(f"'{both[0]}' is in both [{section}] and [vary]. Keep one.")
        if targets and any(RATE in keys for keys in (vary, *cases.values())):
            raise InputError(f"utilisations set {RATE}. Give only a first guess, under [set].")
        shared = fixed | {key: values[0] for key, values in vary.items()}
        firsts = _firsts(_scenario_file(content, folder), shared, cases, folder)
        vary = (
            ({CASE: list(cases)} if cases else {}) | vary | ({TARGET: targets} if targets else {})
        )
        combinations = math.prod(map(len, vary.values()))
        seeds = _seeds(content.get("seeds", 1), next(iter(firsts.values())), combinations)
        analysis = read_analysis(content)
        if analysis.precision:
            most = combinations * analysis.precision.max_seeds
            check_limit("runs", most, "Vary fewer values, or lower max_seeds.")
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    baseline = value_text(content["baseline"]) if "baseline" in content else None
    return Study(given, name, folder, text, firsts, vary, seeds, baseline, analysis)


def _from_dictionary(study: Mapping[str, Any]) -> tuple[dict[str, Any], str]:
    """The content and the text of the study file that says the same."""
    import tomli_w

    content: dict[str, Any] = _as_toml(study)
    if isinstance(study.get("scenario"), Scenario):
        raise InputError(
            'a study names its scenario, as in {"scenario": "cell.toml"}. Give the changes under '
            '"set", or write scenario.to_toml() to a file.'
        )
    try:
        return content, tomli_w.dumps(content)
    except TypeError as error:
        raise InputError(f"the study: {error}. Use numbers, text, lists and dicts.") from None


def _as_toml(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _as_toml(inner) for key, inner in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _as_toml(value.tolist())
    if isinstance(value, list | tuple | range):
        check_limit("runs", len(value), "Vary fewer values, or use fewer seeds.")
        return [_as_toml(inner) for inner in value]
    return "none" if value is None else str(value) if isinstance(value, Path) else value


def _check_keys(content: Mapping[str, Any]) -> None:
    if not content:
        raise InputError("the study is empty. Give it a scenario, seeds or keys under [vary].")
    for key in content:
        if key.partition(".")[0] in Scenario.model_fields:
            raise InputError(
                f"'{key}' belongs to a scenario, not to a study. Put it under [set], or run a "
                "scenario file with `fddsim run`."
            )
        if key not in _KEYS:
            raise unknown("key", key, _KEYS)


def _scenario_file(content: Mapping[str, Any], folder: Path) -> Path:
    name = content.get("scenario", "default")
    if not isinstance(name, str) or not name.strip():
        raise InputError(
            'expected a file or a bundled name, as in scenario = "cell.toml". '
            "Put changes to the scenario under [set]."
        )
    if not (folder / name).exists():  # A study may have been written on Windows.
        name = name.replace("\\", "/")
    return find_toml(name, SCENARIOS, "scenario", folder)


def _firsts(
    file: Path, shared: dict[str, Any], cases: Mapping[str, dict[str, Any]], folder: Path
) -> dict[str | None, Scenario]:
    if not cases:
        return {None: load_scenario(file, anchor_paths(shared, folder))}
    firsts: dict[str | None, Scenario] = {}
    for label, keys in cases.items():
        try:
            firsts[label] = load_scenario(file, anchor_paths(shared | keys, folder))
        except InputError as error:
            raise InputError(f"in the case '{label}': {error}") from None
    return firsts


def _cases(content: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    cases = content.get("cases", {})
    if not isinstance(cases, dict) or not all(isinstance(keys, dict) for keys in cases.values()):
        raise InputError('each case is a section. Write [cases."Its label"] above its keys.')
    if not all(label.strip() and label.isprintable() for label in cases):
        raise InputError("a case's label is empty or not printable. Give it one line of text.")
    found = {label: _fixed(keys, f'cases."{label}"') for label, keys in cases.items()}
    if any("seed" in keys for keys in found.values()):
        raise InputError(f"all cases share their seeds. {_SEEDS_CURE}")
    return found


def _utilisations(content: Mapping[str, Any]) -> list[float]:
    targets = content.get("utilisations", [])
    targets = targets if isinstance(targets, list) else [targets]
    if not all(type(target) in (int, float) and 0.01 <= target <= 0.99 for target in targets):
        raise InputError(
            f"utilisations: expected shares from 0.01 to 0.99, got {targets!r:.60}. "
            "For 20% and 50%, write utilisations = [0.2, 0.5]."
        )
    return targets


def _fixed(section: Any, name: str) -> dict[str, Any]:
    return {key: _value(value) for key, value in _section(section, name).items()}


def _section(section: Any, name: str) -> dict[str, Any]:
    """A section by dotted key, whether its keys were quoted, dotted or nested."""
    if not isinstance(section, dict):
        raise InputError(f"'{name}' is a section, not a value. Write [{name}] above its keys.")
    flat: dict[str, Any] = {}
    for key, value in _flattened(section):
        if key in flat:
            raise InputError(f"[{name}] gives '{key}' twice. Keep one.")
        if key in _TOP_KEYS:
            raise InputError(f"'{key}' stands under [{name}]. Move it above the first [section].")
        if key.rpartition(".")[2].startswith(("utilis", "utiliz")) or key == TARGET:
            raise InputError(
                f"'{key}' is no scenario key. Write utilisations = [0.2, 0.5] above the first "
                "[section]."
            )
        if key in Scenario.model_fields and key not in dotted_fields(Scenario):
            raise InputError(f"'{key}' in [{name}] is a section. Name one of its keys: {key}.KEY.")
        flat[key] = value
    return flat


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        # A key has two parts at most, or four for a group. Anything deeper is left whole, to be
        # refused as a value.
        most = 4 if f"{prefix}{key}".startswith("groups") else 2
        if isinstance(value, dict) and prefix.count(".") + 1 < most:
            yield from _flattened(value, f"{prefix}{key.strip()}.")
        else:
            yield prefix + key.strip(), value


def _value(value: Any) -> Any:
    return None if isinstance(value, str) and value.strip().lower() == "none" else value


def _values(key: str, values: Any) -> list[Any]:
    if key == "seed":
        raise InputError(f"seeds are not varied under [vary]. {_SEEDS_CURE}")
    if not isinstance(values, list) or not values or any(isinstance(v, dict) for v in values):
        raise InputError(
            f"[vary] '{key}': expected a list of values such as [10, 20], got {values!r:.60}. "
            "A key with one value can go under [set]."
        )
    return [_value(value) for value in values]


def _seeds(seeds: Any, first: Scenario, combinations: int) -> list[int]:
    if isinstance(seeds, str) and re.fullmatch(r"\s*[0-9]{1,18}\s*", seeds):
        seeds = int(seeds)  # A scenario takes a quoted number too.
    listed = isinstance(seeds, list) and bool(seeds) and all(type(seed) is int for seed in seeds)
    if not listed and not (type(seeds) is int and seeds >= 1):
        raise InputError(
            f"seeds: expected a count from 1 or a list of whole numbers, got {seeds!r:.60}. "
            + _SEEDS_CURE
        )
    count = len(seeds) if listed else seeds
    check_limit("runs", combinations * count, "Vary fewer values, or use fewer seeds.")
    chosen = list(seeds if listed else range(first.seed, first.seed + count))
    if len(set(chosen)) < count:
        raise InputError("seeds lists a seed twice, which would narrow the intervals. Keep one.")
    for seed in (min(chosen), max(chosen)):
        first.replace({"seed": seed})
    return chosen
