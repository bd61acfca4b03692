"""A scenario's uplink: its link budget, its resources, its SRS, and what does not fit together."""

import math
import warnings
from collections.abc import Sequence

import numpy as np

from fddsim.air.downlink import budget_snr_db
from fddsim.air.uplink_sinr import PowerControl, UplinkSinr, fading_samples
from fddsim.base.errors import InputError, InputWarning
from fddsim.bs.sounding import SrsConfig
from fddsim.bs.uplink_scheduler import UplinkConfig, grant_sizes
from fddsim.channel.source import Channel, serving_links
from fddsim.channel.tr38901.tables import MODELS
from fddsim.messages.control import ServingCells
from fddsim.messages.uci_grant import RES_IN_A_PRB, UciGrant, prbs_for
from fddsim.phy.uci.coding import MAX_PAYLOAD_BITS
from fddsim.phy.vectors import Real, power
from fddsim.schemes.uplink import needs_uplink_channel
from fddsim.sim.groups import Group, naming_group
from fddsim.sim.scenario import Scenario
from fddsim.sim.uplink_channel import check_uplink, duplex_of

_USUAL_POWER_DBM = 49.0
_BEST_SNR_DB = 60.0
_LINK_BUDGET_KEYS = {"iot_db", "p0_dbm", "alpha", "max_power_dbm", "noise_figure_db"}


def check_resources(scenario: Scenario, groups: Sequence[Group]) -> None:
    """Refuse an uplink that can carry no report, or that lacks the SRS which a scheme needs."""
    for group in groups:
        with naming_group(group.name if group.name in scenario.groups else None):
            if needs_uplink_channel(group.scheme.codebook):
                _check_srs(scenario, group)
            if scenario.uplink.model != "pipe":
                _check_pusch(scenario, group)
    carrier, srs = scenario.carrier, scenario.srs
    if srs.period is not None and srs.hops > min(carrier.frequencies, carrier.prbs):
        raise InputError(
            f"srs.hops is {srs.hops}, and the channel has {carrier.frequencies} frequencies on "
            f"{carrier.prbs} PRBs. Lower it."
        )


def warn_of_uplink(scenario: Scenario, groups: Sequence[Group]) -> None:
    """Say which keys have no effect, and which reports NR could not send."""
    uplink, srs, findings = scenario.uplink, scenario.srs, []
    analog = any(group.codec.symbols(1) for group in groups)
    used = {"snr_db"} if analog else set()
    if analog or srs.period is not None:
        used |= _LINK_BUDGET_KEYS
    names = [f"uplink.{key}" for key in uplink.model_dump(exclude_defaults=True, exclude=used)]
    if uplink.model == "pipe" and names:
        findings.append(f'a pipe ignores {" and ".join(names)}. Set uplink.model = "nr".')
    if srs.period is None and srs.model_dump(exclude_defaults=True):
        findings.append("the keys of [srs] have no effect without srs.period. Set it.")
    budgeted = {
        "uplink.snr_db": (uplink.model != "pipe" or analog) and uplink.snr_db is None,
        "srs.snr_db": srs.period is not None and srs.snr_db is None,
    }
    has_path_loss = scenario.channel.model in MODELS or scenario.link.power_dbm is not None
    if not has_path_loss and (unset := [key for key, needed in budgeted.items() if needed]):
        findings.append(
            "these channels have no path loss, so the uplink gets the loss at which "
            f"{_USUAL_POWER_DBM:g} dBm would give the downlink's SNR. That is often far too weak. "
            f"Set {' and '.join(unset)}."
        )
    for group in groups if uplink.model != "pipe" else ():
        largest = max(max(one.part1, *one.most_part2) for one in group.sizes.values())
        if largest > MAX_PAYLOAD_BITS:
            findings.append(
                f"a part of {group.written} can have {largest:,} bits, and NR allows "
                f"{MAX_PAYLOAD_BITS}. It is sent in segments."
            )
    for message in findings:
        warnings.warn(message, InputWarning, stacklevel=4)


def uplink_sinr(scenario: Scenario, channel: Channel, cells: ServingCells, snr: Real) -> UplinkSinr:
    """The link budget of UEs whose downlink has the factor `snr` [ue] from |h|^2 to SNR.

    A channel with no path loss gets the one at which a base station would give that SNR.
    """
    keys, link, carrier = scenario.uplink, scenario.link, scenario.carrier
    if scenario.channel.model in MODELS and channel.path_gain_db is not None:
        path_gain: Real = 10 ** (channel.path_gain_db / 10)
    else:
        power_dbm = _USUAL_POWER_DBM if link.power_dbm is None else link.power_dbm
        budget_db = budget_snr_db(power_dbm, carrier.bandwidth_mhz * 1e6, link.noise_figure_db)
        path_gain = snr / 10 ** (budget_db / 10)
    control = PowerControl(
        keys.p0_dbm, keys.alpha, keys.max_power_dbm, carrier.spacing_hz / 1e3, keys.noise_figure_db
    )
    first = power(serving_links(channel, 0, np.arange(len(snr)))).astype(float)
    fading, gain = fading_samples(first, carrier.subbands), path_gain[:, None] * channel.port_power
    return UplinkSinr(cells, gain, fading, channel.shape[-1], control, keys.iot_db, scenario.seed)


def uplink_config(scenario: Scenario, link: UplinkSinr) -> UplinkConfig:
    """What the base stations know of a physical uplink."""
    keys, prbs = scenario.uplink, scenario.carrier.prbs
    sizes = grant_sizes(prbs) if keys.prbs is None else np.array([keys.prbs * RES_IN_A_PRB])

    def reached_db(missed: float) -> Real:
        if keys.snr_db is not None:
            return np.full((len(link.coupling_loss_db), len(sizes)), min(keys.snr_db, _BEST_SNR_DB))
        sinr = link.quantile(missed, np.array([*map(prbs_for, sizes.tolist())]))
        level_db: Real = np.minimum(10 * np.log10(sinr), _BEST_SNR_DB)
        return level_db

    sure, usual = reached_db(keys.bler_target), reached_db(max(keys.bler_target, 0.25))
    return UplinkConfig(
        prbs, sizes, sure, usual, keys.prbs is not None, keys.bler_target, keys.max_share
    )


def srs_config(scenario: Scenario, groups: Sequence[Group], rx: int) -> SrsConfig | None:
    """How UEs with `rx` antennas sound, if they do."""
    keys, duplex = scenario.srs, duplex_of(scenario)
    if keys.period is None:
        return None
    if (keys.antennas or 1) > rx:
        raise InputError(f"srs.antennas is {keys.antennas}, and a UE has {rx}. Lower it.")
    periods = (g.trigger_slots.period if g.trigger_slots else g.keys.subband_period for g in groups)
    return SrsConfig(
        period=keys.period,
        symbols=keys.symbols,
        hops=keys.hops,
        antennas=keys.antennas or (rx if duplex.ratio == 1 else 1),
        frequencies=scenario.carrier.frequencies,
        duplex=duplex,
        grant_delay=min(group.keys.request_delay for group in groups),
        first_period=min(periods),
    )


def _check_srs(scenario: Scenario, group: Group) -> None:
    check_uplink(scenario, str(group.written))
    if scenario.srs.period is None:
        raise InputError(f"{group.written} needs SRS. Set srs.period, for example to 10.")


def _check_pusch(scenario: Scenario, group: Group) -> None:
    keys, feedback, band = scenario.uplink, group.keys, scenario.carrier.prbs
    for key, instead in ("budget_bits", "max_share"), ("bit_error_rate", "snr_db"):
        if getattr(feedback, key):
            raise InputError(
                f'feedback.{key} is for a pipe, and uplink.model is "{keys.model}". Leave it out, '
                f"and use uplink.{instead}."
            )
    if (keys.prbs or 0) > band:
        raise InputError(f"uplink.prbs is {keys.prbs}, and the carrier has {band} PRBs. Lower it.")
    best = UciGrant(1, 0, _BEST_SNR_DB, keys.bler_target)
    needs = [best.needs(one.part1, one.least_part2, one.symbols) for one in group.sizes.values()]
    shortest = f"the shortest report of {group.written} takes {max(needs):,} resource elements"
    if (prbs := prbs_for(max(needs))) > (keys.prbs or band):
        key = "uplink.prbs" if prbs <= band else "carrier.bandwidth_mhz"
        raise InputError(
            f"{shortest} at the highest code rate, which is {prbs} PRBs, and it may have "
            f"{keys.prbs or band}. Raise {key} to give it {prbs}, or use a smaller scheme."
        )
    total = len(needs) * keys.prbs * RES_IN_A_PRB if keys.prbs else sum(needs)
    if total > band * RES_IN_A_PRB:
        raise InputError(
            f"a wideband and a subband report of {group.written} take {prbs_for(total)} "
            f"PRBs in one slot, and the carrier has {band}. Lower uplink.prbs, or widen it."
        )
    if (share := total / (band * RES_IN_A_PRB * feedback.subband_period)) > keys.max_share:
        raise InputError(
            f"uplink.max_share is {keys.max_share:g}, and one report of {group.written} takes at "
            f"least {total:,} resource elements. Raise it to {math.ceil(share * 1e5) / 1e5:g} or "
            "more, or lengthen the period."
        )
