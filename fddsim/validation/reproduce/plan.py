"""How much work a run does, and which users each figure gets."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from fddsim.base.errors import InputError, InputWarning
from fddsim.channel.files import ChannelSet
from fddsim.offline.rates import GROUP
from fddsim.offline.training.source import scenario_channels
from fddsim.phy.vectors import Complex
from fddsim.schemes.modular.codebook.trained import fingerprints
from fddsim.sim.scenario import load_scenario

K = 8
FEWEST_USERS = 2 * GROUP
_MOST_PORTS = 256
_USUAL_ENTRIES = 30 * 32 * 2


@dataclass(frozen=True)
class Plan:
    """The users behind each figure, and the effort spent on data-driven codebooks.

    A figure's points all share its users, so that its curves are smooth and comparisons paired.
    """

    wideband_users: int
    subband_users: int
    overall_users: int
    rate_users: int
    training_users: int
    most_trained_bits: int
    lloyd_steps: int

    def for_channels(self, channels: ChannelSet) -> "Plan":
        """The plan with fewer users where each is much larger than the paper's."""
        share = min(1, _USUAL_ENTRIES / (channels.subbands * channels.panel.ports))
        counts = {name: n for name, n in vars(self).items() if name.endswith("_users")}
        return replace(self, **{k: max(FEWEST_USERS, int(n * share)) for k, n in counts.items()})


FULL = Plan(500, 300, 400, 1000, 16_000, most_trained_bits=12, lloyd_steps=12)
QUICK = Plan(40, 16, 24, 200, 2600, most_trained_bits=10, lloyd_steps=6)


@dataclass(frozen=True)
class Users:
    """Snapshots [user, rx, subband, antenna] for each purpose."""

    wideband: Complex
    training: Complex
    """These share no user with `wideband`, which alone meets the trained codebooks."""
    distortion: Complex
    rates: Complex


def paper_channels(users: int, subbands: int, seed: int) -> ChannelSet:
    """The paper's set-up from the built-in generator."""
    overrides = {"seed": seed, "channel.users": users, "carrier.subbands": subbands}
    return scenario_channels(load_scenario("paper", overrides))


def check_panel(channels: ChannelSet) -> None:
    """Refuse a panel on which the paper's comparisons have no meaning, or take too long."""
    panel = channels.panel
    if panel.polarisations != 2 or not K < panel.ports <= _MOST_PORTS:
        raise InputError(
            f"expected a dual-polarised array of {K + 2} to {_MOST_PORTS} ports, got {panel} with "
            f"{panel.ports}. The paper compares polarisation structures with {K} beams; "
            "`fddsim evaluate` takes any array."
        )


def pick_users(channels: ChannelSet, rate_channels: ChannelSet, plan: Plan) -> Users:
    """Share out the first users. The wideband figures leave at least half for training."""
    most = max(plan.subband_users, plan.overall_users)
    users = _first_users(channels, max(most, plan.wideband_users + plan.training_users), True)
    count = min(plan.wideband_users, len(users) // 2)
    rates = _first_users(rate_channels, plan.rate_users)
    return Users(users[:count], users[count:], users[:most], rates[: len(rates) // GROUP * GROUP])


def _first_users(channels: ChannelSet, most: int, tell: bool = False) -> Complex:
    """The first time step of up to `most` users, without repeats and zero channels."""
    shape = (min(most, channels.users), channels.rx, channels.subbands, channels.panel.ports)
    users = np.empty(shape, channels.dtype)
    seen: set[str] = set()
    zero = 0
    for chunk in channels.chunks(slice(1)):
        for user, mark in zip(chunk[:, 0], fingerprints(chunk[:, 0]), strict=True):
            zero += len(seen) < most and not user.any()
            if mark not in seen and user.any() and len(seen) < most:
                users[len(seen)] = user
                seen.add(mark)
        if len(seen) == most:
            break
    if len(seen) < FEWEST_USERS:
        raise InputError(
            f"expected {FEWEST_USERS} or more different users whose channels are not zero, got "
            f"{len(seen)}. A confidence interval needs two groups of {GROUP}: use more users."
        )
    if zero and tell:
        warnings.warn(f"left out {zero:,} users whose channels are zero.", InputWarning, 2)
    return users[: len(seen)]
