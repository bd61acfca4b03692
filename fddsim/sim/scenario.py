"""A scenario: loading it, changing its keys, and writing it out again."""

import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from fddsim.base.bundled import SCENARIOS, bundled_names, find_toml
from fddsim.base.errors import InputError
from fddsim.base.settings import dotted_fields, validate
from fddsim.base.text_files import read_toml, user_path
from fddsim.schemes.spec import move_spec_file, spec_file
from fddsim.sim.keys.channel import ArraySection, CarrierSection, ChannelSection, NetworkSection
from fddsim.sim.keys.downlink import (
    LinkSection,
    PilotsSection,
    SchedulerSection,
    TrafficSection,
    loss_beyond_dmrs_db,
)
from fddsim.sim.keys.feedback import FeedbackSection, GroupSection
from fddsim.sim.keys.table import KeyTable, Slots
from fddsim.sim.keys.uplink import SrsSection, UplinkSection

_SHARE_ROUNDING = 1e-9
_CHANNEL_FILES = "path", "uplink_path"


class Scenario(KeyTable):
    """Everything that decides a run. Every key has a default, and a scenario never changes.

    >>> Scenario(slots=100, link={"snr_db": 10}).replace({"link.rate": "mcs"}).link.rate
    'mcs'
    """

    seed: int = Field(1, ge=0, lt=1 << 63, description="Every random draw derives from it.")
    slots: Slots = Field(1000, ge=1, description="The length of the run.")
    warmup_slots: Slots = Field(
        0, ge=0, description="The first so many of `slots` are left out of rates and means."
    )
    array: ArraySection = Field(default_factory=ArraySection)
    carrier: CarrierSection = Field(default_factory=CarrierSection)
    channel: ChannelSection = Field(default_factory=ChannelSection)
    network: NetworkSection = Field(default_factory=NetworkSection)
    link: LinkSection = Field(default_factory=LinkSection)
    pilots: PilotsSection = Field(default_factory=PilotsSection)
    feedback: FeedbackSection = Field(default_factory=FeedbackSection)
    uplink: UplinkSection = Field(default_factory=UplinkSection)
    srs: SrsSection = Field(default_factory=SrsSection)
    scheduler: SchedulerSection = Field(default_factory=SchedulerSection)
    traffic: TrafficSection = Field(default_factory=TrafficSection)
    groups: dict[str, GroupSection] = Field(
        default_factory=dict, description="Shares of the UEs with reports of their own, by name."
    )

    @model_validator(mode="after")
    def _groups_are_sound(self) -> Self:
        for name, group in self.groups.items():
            if not re.fullmatch(r"[\w-]{1,40}", name):
                raise ValueError(
                    f"cannot name a group {name[:60]!r}. Use letters, digits, - and _."
                )
            if "budget_bits" in group.feedback:
                raise ValueError(
                    f"groups.{name}.feedback.budget_bits: all of a sector's UEs share one budget. "
                    "Set feedback.budget_bits."
                )
        if (total := sum(group.share for group in self.groups.values())) > 1 + _SHARE_ROUNDING:
            raise ValueError(f"the groups' shares add up to {total:g}. Lower them to 1 in all.")
        self.feedback_by_group()
        return self

    @model_validator(mode="after")
    def _loss_follows_receiver(self) -> Self:
        if self.pilots.receiver == "dmrs" and "receiver_loss_db" not in self.link.model_fields_set:
            # The key stays unset, so that it follows the receiver through `replace` too.
            vars(self)["link"] = link = self.link.model_copy()
            vars(link)["receiver_loss_db"] = loss_beyond_dmrs_db(self.channel.ue_antennas or 1)
        return self

    def __hash__(self) -> int:
        sections = (value for name, value in vars(self).items() if name != "groups")
        return hash((*sections, frozenset(self.groups)))

    @property
    def has_real_pilots(self) -> bool:
        """Whether CSI-RS is estimated from, or paid for."""
        return self.pilots.estimator != "ideal" or self.link.overhead == "signals"

    def feedback_by_group(self) -> dict[str, tuple[float, FeedbackSection]]:
        """Each group's share and whole feedback section. The other UEs are the group `default`."""
        common, groups = self.feedback.model_dump(exclude_unset=True), {}
        for name, group in self.groups.items():
            try:
                keys = validate(FeedbackSection, common | group.feedback)
            except InputError as error:
                raise InputError(f"in [groups.{name}.feedback]: {error}") from None
            if group.share > 0:
                groups[name] = group.share, keys
        if (rest := 1 - sum(share for share, _ in groups.values())) > _SHARE_ROUNDING:
            groups["other UEs" if "default" in self.groups else "default"] = rest, self.feedback
        return groups

    def replace(self, changes: Mapping[str, Any]) -> "Scenario":
        """A copy with other values under dotted keys. None puts a key back to its default."""
        return validate(Scenario, _changed(self.model_dump(exclude_unset=True), changes))

    def input_files(self) -> list[Path]:
        """The files that a run reads: the channels and trained codebooks, if there are any."""
        channels = self._channel_files().values()
        codebooks = map(spec_file, _scheme_keys(self.model_dump()).values())
        return list(dict.fromkeys(Path(path) for path in (*channels, *codebooks) if path))

    def with_files_moved(self, move: Callable[[Path], Path]) -> "Scenario":
        """A copy with `move` applied to each of the `input_files`."""
        schemes = _scheme_keys(self.model_dump())
        changes = {key: move_spec_file(scheme, move) for key, scheme in schemes.items()}
        changes |= {key: str(move(Path(path))) for key, path in self._channel_files().items()}
        return self.replace(changes)

    def _channel_files(self) -> dict[str, str]:
        paths = {f"channel.{key}": getattr(self.channel, key) for key in _CHANNEL_FILES}
        return {key: path for key, path in paths.items() if path and self.channel.model == "file"}

    def to_toml(self) -> str:
        """Every key that has a value, as a scenario file."""
        import tomli_w

        keys = self.model_dump(exclude_none=True)
        return tomli_w.dumps({key: value for key, value in keys.items() if value != {}})


def load_scenario(
    source: str | Path = "default", overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """A scenario file or a bundled scenario, with `overrides` under dotted keys.

    Paths in the file are relative to it, and those in `overrides` to the working directory.

    >>> load_scenario("paper", {"link.snr_db": 10}).link.snr_db
    10.0
    """
    path = find_toml(source, SCENARIOS, "scenario")
    content = read_toml(path)
    if "vary" in content:
        raise InputError(f"{path} is a study, not a scenario. Run it with `fddsim sweep`.")
    content = _changed(content, anchor_paths(_path_keys(content), path.parent))
    overrides = anchor_paths(overrides or {}, Path())
    try:
        return validate(Scenario, _changed(content, overrides))
    except InputError as error:
        raise InputError(str(error) if overrides else f"{path}: {error}") from None


def bundled_scenarios() -> list[str]:
    """The names that `load_scenario` finds without a file."""
    return bundled_names(SCENARIOS)


def parse_overrides(settings: Iterable[str]) -> dict[str, Any]:
    """`--set KEY=VALUE` texts by key. A value is TOML, bare text, or `none` for the default."""
    overrides: dict[str, Any] = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals and text):
            raise InputError(f"cannot read --set '{setting}'. Write KEY=VALUE, such as slots=100.")
        try:
            overrides[key] = None if text.lower() == "none" else tomllib.loads(f"v = {text}")["v"]
        except (ValueError, RecursionError):
            overrides[key] = text
    return overrides


def anchor_paths(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """`values`, by dotted key, with the paths in them made absolute from `folder`."""

    def anchor(path: Path) -> Path:
        found = folder / user_path(path)
        if not found.exists():  # A scenario may have been written on Windows.
            forward = folder / str(path).replace("\\", "/")
            found = forward if forward.exists() else found
        return found.absolute()

    anchored = dict(values)
    for name in _CHANNEL_FILES:
        if isinstance(path := values.get(f"channel.{name}"), str | Path):
            anchored[f"channel.{name}"] = str(anchor(Path(path)))
    for key, scheme in values.items():
        if re.fullmatch(r"(groups\.[^.]+\.)?feedback\.scheme", key) and isinstance(scheme, str):
            anchored[key] = move_spec_file(scheme, anchor)
    return anchored


def _path_keys(content: Mapping[str, Any]) -> dict[str, Any]:
    channel = content.get("channel")
    given = channel if isinstance(channel, dict) else {}
    return _scheme_keys(content) | {f"channel.{k}": given[k] for k in _CHANNEL_FILES if k in given}


def _scheme_keys(content: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The schemes in nested `content`, by dotted key."""
    feedback, groups, found = content.get("feedback"), content.get("groups"), {}
    if isinstance(feedback, dict) and "scheme" in feedback:
        found[f"{prefix}feedback.scheme"] = feedback["scheme"]
    for name, group in groups.items() if isinstance(groups, dict) else ():
        if isinstance(group, dict) and "." not in name:
            found |= _scheme_keys(group, f"groups.{name}.")
    return found


def _changed(content: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Nested `content` with the dotted `changes` applied."""
    result = dict(content)
    for key, value in changes.items():
        section, dot, rest = key.partition(".")
        if dot or isinstance(value, Mapping):
            inner = result.get(section)
            inner_changes = {rest: value} if dot else value
            result[section] = _changed(inner if isinstance(inner, dict) else {}, inner_changes)
        elif value is None and (key in result or key in _KNOWN):
            result.pop(key, None)
        else:
            result[key] = str(value) if isinstance(value, Path) else value
    return result


_KNOWN = {name.rpartition(".")[2] for name in dotted_fields(Scenario)}
