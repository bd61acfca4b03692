"""A scenario made ready to run: checked as a whole, with its defaults worked out."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fddsim.air.csi_rs import PilotGrid
from fddsim.air.downlink import budget_snr_db
from fddsim.air.uplink_sinr import UplinkSinr
from fddsim.base.errors import InputError, InputWarning
from fddsim.base.limits import check_limit
from fddsim.bs.precoder import PRECODERS
from fddsim.bs.scheduler import SCHEDULERS
from fddsim.bs.sounding import SrsConfig
from fddsim.channel.files import ChannelSet
from fddsim.channel.source import Channel
from fddsim.messages.control import ServingCells
from fddsim.phy.link_tables import LinkModel, ShannonLink
from fddsim.phy.vectors import Int, Real, reciprocal
from fddsim.schemes.scheme import Scheme
from fddsim.sim.channel_file import open_channel_file
from fddsim.sim.channels import USUAL_USERS, check_channels, open_network
from fddsim.sim.groups import Group, assign_groups, groups_of, naming_group
from fddsim.sim.model_trial import try_model
from fddsim.sim.pilots import PilotPlan
from fddsim.sim.scenario import Scenario
from fddsim.sim.uplink import check_resources, srs_config, uplink_sinr, warn_of_uplink

_USUAL_SNR_DB = 20.0
_POWER_DBM = {"uma": 49.0, "umi": 44.0}
_HIGHEST_SNR_DB = 200.0
_LINKS = {"mcs": LinkModel, "shannon": ShannonLink}


@dataclass(frozen=True)
class Setup:
    """What the agents and links of a run are built from."""

    scenario: Scenario
    groups: list[Group]
    """Those that have UEs."""
    group: Int
    """[ue]: an index into `groups`."""
    channel: Channel
    file: ChannelSet | None
    """The channel file, if the channels come from one."""
    snr: Real
    """[ue]: the factor from |h^T z|^2, as `channel` gives it, to SNR."""
    snr_source: str

    @property
    def users(self) -> int:
        """The UEs of all sectors."""
        return len(self.snr)

    @cached_property
    def cells(self) -> ServingCells:
        """Which sector serves which UE."""
        return ServingCells.of(self.channel.links[:, 0], self.channel.sectors)

    @cached_property
    def link(self) -> LinkModel:
        """The tables and block errors that both ends assume."""
        keys = self.scenario.link
        return _LINKS[keys.rate](keys.mcs_table, keys.receiver_loss_db)

    @cached_property
    def interference(self) -> Real:
        """[ue]: the other sectors' mean power from one port, over the thermal noise."""
        others = self.cells.sector[:, None] != np.arange(self.channel.sectors)
        total: Real = self.snr * self.channel.port_power.sum(axis=1, where=others)
        return total

    @property
    def harq_delay(self) -> int:
        """The slots from a block to its answer. With Shannon rates that comes at once."""
        return self.scenario.link.harq_delay if self.scenario.link.rate == "mcs" else 1

    @property
    def max_rank(self) -> int:
        """The most layers of any UE."""
        return max(group.keys.max_rank for group in self.groups)

    @cached_property
    def pilots(self) -> PilotPlan:
        """The reference signals, and the layers and data symbols that they leave."""
        return PilotPlan(self.scenario, self.groups)

    @cached_property
    def pilot_grids(self) -> list[PilotGrid | None]:
        """The samples of each group's CSI-RS, if UEs estimate their channels."""
        plan = self.pilots
        return [plan.grid(self.channel, one) if plan.is_estimated else None for one in self.groups]

    @cached_property
    def uplink_sinr(self) -> UplinkSinr:
        """The uplink's link budget."""
        return uplink_sinr(self.scenario, self.channel, self.cells, self.snr)

    @cached_property
    def srs(self) -> SrsConfig | None:
        """How UEs sound, if they do."""
        return srs_config(self.scenario, self.groups, self.channel.shape[2])

    def ues_of(self, group: int) -> Int:
        """The UEs of one of `groups`."""
        return np.flatnonzero(self.group == group)

    def by_ue(self, key: str) -> Real:
        """[ue]: a numeric feedback key, with 0 for None."""
        return np.array([getattr(one.keys, key) or 0 for one in self.groups], float)[self.group]


def check_scenario(scenario: Scenario) -> Scheme:
    """Refuse a scenario whose keys do not fit together, without touching its channels.

    Gives the scheme of `[feedback]` as it is written, or the first group's if none follows it.
    """
    groups = _checked_groups(scenario)
    return next((one for one in groups if one.name not in scenario.groups), groups[0]).written


def prepare(scenario: Scenario, channel: Channel | None = None) -> Setup:
    """Check `scenario`, and open its channels, unless a `channel` is given in their place."""
    groups, file = _checked_groups(scenario), None
    if channel is None:
        file = open_channel_file(scenario)
        channel = open_network(scenario, file)
    _check_antennas(scenario, groups, channel.shape[2])
    PilotPlan(scenario, groups).warn()
    warn_of_uplink(scenario, groups)
    for one in groups:
        try_model(scenario, one.written)
    group = assign_groups([one.share for one in groups], channel.links[:, 0])
    present = np.unique(group)
    for index in np.setdiff1d(np.arange(len(groups)), present):
        message = (
            f"the group '{groups[index].name}' has a share of {groups[index].share:g}, which comes "
            f"to none of the {len(group)} UEs. Raise its share, or channel.users."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    users = channel.shape[0] // (1 if file else channel.sectors)
    filled = {"channel.users": users}
    if file and scenario.pilots.receiver == "dmrs":  # The receiver's loss follows its antennas.
        filled["channel.ue_antennas"] = channel.shape[2]
    return Setup(
        scenario.replace(filled),
        [groups[index] for index in present],
        np.searchsorted(present, group),
        channel,
        file,
        *_snr(scenario, channel),
    )


def _checked_groups(scenario: Scenario) -> list[Group]:
    panel, scheduler = scenario.array.panel, scenario.scheduler
    cure = "Lower channel.users; `fddsim evaluate` takes more."
    check_limit("users in a cell", scenario.channel.users or USUAL_USERS, cure)
    check_channels(scenario)
    if scenario.warmup_slots >= scenario.slots:
        raise InputError(
            f"warmup_slots is {scenario.warmup_slots}, which leaves none of the {scenario.slots} "
            "slots to measure. Raise slots, or lower warmup_slots."
        )
    groups = groups_of(scenario)
    if scenario.channel.model != "file":
        _check_antennas(scenario, groups, scenario.channel.ue_antennas or 1)
    PilotPlan(scenario, groups).check()
    check_resources(scenario, groups)
    SCHEDULERS.get(scheduler.policy)
    PRECODERS.get(scheduler.precoder)
    if scheduler.max_users > panel.ports:
        raise InputError(
            f"zero-forcing {scheduler.max_users} users needs as many antennas, and the "
            f"array has {panel.ports}. Lower scheduler.max_users."
        )
    return groups


def _check_antennas(scenario: Scenario, groups: list[Group], antennas: int) -> None:
    for group in groups:
        with naming_group(group.name if group.name in scenario.groups else None):
            if group.keys.max_rank > antennas:
                raise InputError(
                    f"feedback.max_rank is {group.keys.max_rank}, and each layer needs a receive "
                    f"antenna, of which a UE has {antennas}. Lower it, or raise "
                    "channel.ue_antennas."
                )


def _snr(scenario: Scenario, channel: Channel) -> tuple[Real, str]:
    link, path_gain_db = scenario.link, channel.path_gain_db
    power_dbm = _POWER_DBM.get(scenario.channel.model) if link.power_dbm is None else link.power_dbm
    if link.snr_db is not None or power_dbm is None or path_gain_db is None:
        _warn_of_unused_budget(scenario)
        snr_db = _USUAL_SNR_DB if link.snr_db is None else link.snr_db
        return 10 ** (snr_db / 10) * reciprocal(channel.mean_power.astype(np.float64)), "fixed"
    bandwidth_hz = scenario.carrier.bandwidth_mhz * 1e6
    gain_db = budget_snr_db(power_dbm, bandwidth_hz, link.noise_figure_db) + path_gain_db
    if gain_db.max() > _HIGHEST_SNR_DB:
        raise InputError("the link budget gives an SNR above 200 dB. Set link.snr_db instead.")
    return 10 ** (gain_db.astype(np.float64) / 10), "link budget"


def _warn_of_unused_budget(scenario: Scenario) -> None:
    link, defaults = scenario.link, Scenario().link
    names = "power_dbm", "noise_figure_db"
    keys = [f"link.{name}" for name in names if getattr(link, name) != getattr(defaults, name)]
    if not keys:
        return
    if link.snr_db is not None:
        cause = "while link.snr_db fixes every user's SNR. For a link budget, set link.snr_db=none"
    elif scenario.channel.model == "file":
        cause = "without link.power_dbm, which puts the file's gains in a link budget"
    else:
        cause = f'with channel.model = "{scenario.channel.model}", which has no path loss'
    message = f"{' and '.join(keys)} {'have' if keys[1:] else 'has'} no effect {cause}."
    warnings.warn(message, InputWarning, stacklevel=4)
