"""The code of a run that is not fddsim's: installed, in a plug-in file, or from a script."""

import hashlib
import pickle
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from fddsim.base.errors import InputError
from fddsim.base.fingerprint import Fingerprint
from fddsim.base.pickling import pickle_whole
from fddsim.base.plugin_files import PluginFile, files_behind, naming_faults, things_of
from fddsim.base.registry import REGISTRIES, Registry
from fddsim.bs.precoder import PRECODERS
from fddsim.bs.scheduler import SCHEDULERS
from fddsim.phy.estimators import ESTIMATORS, IDEAL
from fddsim.schemes.definition import SCHEMES
from fddsim.schemes.spec import split_spec
from fddsim.sim.scenario import Scenario
from fddsim.ue.prediction.predictor import PREDICTORS


class Plugin(NamedTuple):
    """A scheme, a scheduler or the like that is not built in."""

    release: str
    """It changes whenever the code does."""
    pickled: bytes | None
    """The thing itself if a script registered it, or else its plug-in files. Workers load an
    installed one on their own."""
    files: tuple[str, ...] = ()
    """The names of those files."""


class _Files(NamedTuple):
    files: tuple[PluginFile, ...]


def plugins_of(scenario: Scenario) -> list[str]:
    """The things that a scenario needs and that are not built in, each written GROUP/NAME."""
    named: list[tuple[Registry[Any], str]] = []
    for _, feedback in scenario.feedback_by_group().values():
        named += [(SCHEMES, split_spec(feedback.scheme)[0]), (PREDICTORS, feedback.predictor)]
    named += [(SCHEDULERS, scenario.scheduler.policy), (PRECODERS, scenario.scheduler.precoder)]
    if scenario.pilots.estimator != IDEAL:
        named.append((ESTIMATORS, scenario.pilots.estimator))
    return [
        f"{registry.group}/{name}" for registry, name in named if not registry.is_built_in(name)
    ]


def find_plugin(plugin: str) -> Plugin:
    """What the workers need to know of GROUP/NAME."""
    if (release := installed_release(plugin)) is not None:
        return Plugin(release, None)
    group, _, name = plugin.partition("/")
    thing = REGISTRIES[group].get(name)
    if files := files_behind(group, name):
        # The fingerprint adds the modules and the data that the files have read.
        release = " ".join([*(file.digest for file in files), Fingerprint(thing).digest])
        return Plugin(release, pickle.dumps(_Files(files)), tuple(file.name for file in files))
    try:
        return Plugin(Fingerprint(thing).digest, pickle_whole(thing))
    except Exception as error:
        raise InputError(
            f"the {REGISTRIES[group].noun} '{name}' cannot be sent to the sweep's workers: "
            f"{error}. Make open files, sessions and locks inside its class or factory, not "
            "in a global variable."
        ) from error


def installed_release(plugin: str) -> str | None:
    """The distribution and version behind GROUP/NAME, or None if it is not installed.

    A plug-in is edited far more often than it is released, so its module's content counts too.
    """
    group, _, name = plugin.partition("/")
    entry = next(iter(entry_points(group=group, name=name)), None)
    if entry is None or entry.dist is None:
        return None
    spec = find_spec(entry.module)
    source = Path(spec.origin) if spec and spec.origin else None
    content = ""
    if source and source.is_file():
        content = f" ({hashlib.sha256(source.read_bytes()).hexdigest()[:12]})"
    return f"{entry.dist.name} {entry.dist.version}{content}"


@contextmanager
def borrowing(pickled: Mapping[str, bytes]) -> Iterator[None]:
    """On a worker, make the things that a sweep sent known by GROUP/NAME for one run."""
    with ExitStack() as stack:
        for plugin, content in pickled.items():
            group, _, name = plugin.partition("/")
            sent = pickle.loads(content)
            things = {(group, name): sent}
            if isinstance(sent, _Files):
                stack.enter_context(naming_faults(sent.files))
                things = things_of(sent.files)
            for (group, name), thing in things.items():
                stack.enter_context(REGISTRIES[group].lending(name, thing))
        yield
