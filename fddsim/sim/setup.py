"""A scenario made ready to run: checked as a whole, with its defaults worked out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fddsim.air.downlink import budget_snr_db
from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit
from fddsim.bs.scheduler import SCHEDULERS
from fddsim.channel.files import ChannelSet
from fddsim.channel.tr38901.network import UrbanNetwork
from fddsim.messages.cqi import CqiFormat
from fddsim.phy.link_tables import LinkModel
from fddsim.phy.vectors import Real, reciprocal
from fddsim.schemes.scheme import Scheme, parse_scheme
from fddsim.sim.channels import USUAL_USERS, SingleSector, check_channels, open_network
from fddsim.sim.model_trial import try_model
from fddsim.sim.prediction import check_prediction, timed_scheme
from fddsim.sim.recovery import check_recovery
from fddsim.sim.scenario import Scenario

_USUAL_SNR_DB = 20.0
_POWER_DBM = {"uma": 49.0, "umi": 44.0}
_HIGHEST_SNR_DB = 200.0


@dataclass(frozen=True)
class Setup:
    """What the agents and links of a run are built from."""

    scenario: Scenario
    scheme_name: str
    """As the scenario has it."""
    scheme: Scheme
    """At the highest rank that a UE may ask for."""
    channels: SingleSector | UrbanNetwork
    snr: Real
    """[user]: the factor from |h^T z|^2, as `channels` gives it, to SNR."""
    snr_source: str

    @property
    def users(self) -> int:
        """The users of all sectors."""
        return len(self.snr)

    @property
    def file(self) -> ChannelSet | None:
        """The channel file, if the channels come from one."""
        return self.channels.file if isinstance(self.channels, SingleSector) else None

    @cached_property
    def cqi(self) -> CqiFormat:
        """The CQI fields of a report."""
        return _cqi_format(self.scenario, self.scheme)

    @cached_property
    def model(self) -> LinkModel:
        """The tables and block errors that both ends assume."""
        link = self.scenario.link
        return LinkModel(link.mcs_table, link.receiver_loss_db, link.rate == "shannon")

    @property
    def symbols(self) -> float:
        """The data symbols of one layer on one subband in one slot."""
        return self.scenario.carrier.symbols * (1 - self.scenario.link.overhead)

    @property
    def max_layers(self) -> int:
        """The most streams on a subband."""
        scheduler, ports = self.scenario.scheduler, self.scheme.panel.ports
        most = scheduler.max_users * self.scenario.feedback.max_rank
        return min(most, scheduler.max_layers or most, ports)


def check_scenario(scenario: Scenario) -> Scheme:
    """Refuse a scenario whose keys do not fit together, without touching its channels.

    Gives its scheme as it is written.
    """
    panel, feedback = scenario.array.panel, scenario.feedback
    cure = "Lower channel.users; `fddsim evaluate` takes more."
    check_limit("users in a cell", scenario.channel.users or USUAL_USERS, cure)
    check_channels(scenario)
    if scenario.warmup_slots >= scenario.slots:
        raise InputError(
            f"warmup_slots is {scenario.warmup_slots}, which leaves none of the {scenario.slots} "
            "slots to measure. Raise slots, or lower warmup_slots."
        )
    if scenario.channel.model != "file":
        _check_antennas(scenario, scenario.channel.ue_antennas or 1)
    written = parse_scheme(feedback.scheme, panel, scenario.carrier.subbands)
    scheme = _at_max_rank(timed_scheme(written, feedback), feedback.max_rank)
    SCHEDULERS.get(scenario.scheduler.policy)
    check_prediction(feedback)
    check_recovery(feedback, scheme)
    if scenario.scheduler.max_users > panel.ports:
        raise InputError(
            f"zero-forcing {scenario.scheduler.max_users} users needs as many antennas, and the "
            f"array has {panel.ports}. Lower scheduler.max_users."
        )
    cqi = _cqi_format(scenario, scheme)
    if feedback.budget_bits is not None:
        least = _shortest_report(scheme, cqi)
        if feedback.budget_bits < least:
            raise InputError(
                f"feedback.budget_bits is {feedback.budget_bits}, and a report of {scheme} takes "
                f"at least {least} with its CQI and CRC. Raise it, or use a smaller scheme."
            )
    return written


def prepare(scenario: Scenario) -> Setup:
    """Check `scenario`, and open its channels."""
    written = check_scenario(scenario)
    scheme = _at_max_rank(timed_scheme(written, scenario.feedback), scenario.feedback.max_rank)
    channels = open_network(scenario)
    _check_antennas(scenario, channels.shape[2])
    try_model(scenario, written)
    resolved = scenario.replace({"channel.users": channels.shape[0] // channels.sectors})
    return Setup(resolved, str(written), scheme, channels, *_snr(scenario, channels))


def _check_antennas(scenario: Scenario, antennas: int) -> None:
    if scenario.feedback.max_rank > antennas:
        raise InputError(
            f"feedback.max_rank is {scenario.feedback.max_rank}, and each layer needs a receive "
            f"antenna, of which a UE has {antennas}. Lower it, or raise channel.ue_antennas."
        )


def _at_max_rank(scheme: Scheme, rank: int) -> Scheme:
    if scheme.codebook.layers > rank:
        raise InputError(
            f"in a run each UE chooses its rank, from rank 1 up to feedback.max_rank. Set that key "
            f"to {scheme.codebook.layers}, and leave the rank out of {scheme}."
        )
    if rank == 1:
        return scheme
    try:
        ranked = scheme.at_rank(rank, max(rank, getattr(scheme.codebook, "max_rank", 1)))
        _ = ranked.codebook
    except InputError as error:
        raise InputError(
            f"feedback.max_rank is {rank}, past the limit of {scheme}, so lower it. {error}"
        ) from None
    return ranked


def _cqi_format(scenario: Scenario, scheme: Scheme) -> CqiFormat:
    feedback, own = scenario.feedback, scheme.codebook.cqi_format(scenario.feedback.subband_cqi)
    if not feedback.subband_cqi or feedback.cqi_subbands in (None, own.groups):
        return own
    if (groups := feedback.cqi_subbands or 0) > scheme.subbands:
        raise InputError(
            f"feedback.cqi_subbands is {groups}, and the carrier has {scheme.subbands} subbands. "
            "Lower it."
        )
    return CqiFormat.in_groups(scheme.subbands, groups)


def _shortest_report(scheme: Scheme, cqi: CqiFormat) -> int:
    """The uplink bits below which one of the scheme's kinds of report can never be sent."""
    codebook = scheme.codebook
    frames = codebook.frames(cqi)
    shortest: dict[str, list[int]] = {kind: [] for kind in frames}
    for values in codebook.size_cases().values():
        for kind, layout in codebook.layouts.items():
            values = layout.complete(values)
            shortest[kind].append(frames[kind].size(layout.lengths(values)[0]))
    return max(map(min, shortest.values()))


def _snr(scenario: Scenario, channels: SingleSector | UrbanNetwork) -> tuple[Real, str]:
    link, path_gain_db = scenario.link, channels.path_gain_db
    power_dbm = _POWER_DBM.get(scenario.channel.model) if link.power_dbm is None else link.power_dbm
    if link.snr_db is not None or power_dbm is None or path_gain_db is None:
        snr_db = _USUAL_SNR_DB if link.snr_db is None else link.snr_db
        return 10 ** (snr_db / 10) * reciprocal(channels.mean_power.astype(np.float64)), "fixed"
    bandwidth_hz = scenario.carrier.bandwidth_mhz * 1e6
    gain_db = budget_snr_db(power_dbm, bandwidth_hz, link.noise_figure_db) + path_gain_db
    if gain_db.max() > _HIGHEST_SNR_DB:
        raise InputError("the link budget gives an SNR above 200 dB. Set link.snr_db instead.")
    return 10 ** (gain_db.astype(np.float64) / 10), "link budget"
