"""What the simulator needs from any origin of true channels."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np

from fddsim.channel.topology import SiteMap
from fddsim.phy.vectors import Bool, Complex, Int, Real

Resampler: TypeAlias = Callable[[int, Int, Complex], Complex]
"""From a slot, some users and their serving links [user, rx, frequency, port] in it, to the same
links at other frequencies. Several threads may call it at once."""


class ChannelSource(Protocol):
    """One cell's channels, made or read a block of slots at a time."""

    @property
    def mean_power(self) -> Real:
        """[user]: the mean of |h|^2, summed over ports, per subband and receive antenna."""

    @property
    def path_gain_db(self) -> Real | None:
        """[user]: the large-scale gain, which `block` leaves out. None without such a model."""

    def block(self, first_slot: int, count: int) -> Complex:
        """The channel [slot, user, rx, subband, antenna], in single precision.

        A slot's channel is the same, up to rounding, whichever block it is asked for in.
        """

    def resampler(self, offsets_hz: Real) -> Resampler | None:
        """For `offsets_hz` from the carrier. None if only the source's own frequencies exist."""


class Channel(Protocol):
    """The true links of each user: to its serving sector, and to the strongest few others.

    One cell is the smallest network. Every gain is relative to the path gain of the user's serving
    link, and every sector transmits with the same power.
    """

    @property
    def sectors(self) -> int:
        """The sectors of all sites. Some may serve nobody."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of [user, link, rx, frequency, port]."""

    @property
    def links(self) -> Int:
        """[user, link]: the sector at the other end. Link 0 is the serving one."""

    @property
    def port_power(self) -> Real:
        """[user, sector]: the mean |h|^2 of one port at one antenna."""

    @property
    def mean_power(self) -> Real:
        """[user]: the serving link's mean |h|^2, summed over ports, at one receive antenna."""

    @property
    def path_gain_db(self) -> Real | None:
        """[user]: the serving link's large-scale gain. None without such a model."""

    @property
    def layout(self) -> SiteMap | None:
        """Where the sites and users stand, if that is known."""

    @property
    def is_trace(self) -> bool:
        """Whether it plays a file of several time steps, whose mean tells of the future."""

    def at(self, slot: int, needed: Bool) -> Complex:
        """The channel [user, link, rx, frequency, port] in single precision, until the next call.

        Only the `needed` [user, link] entries are up to date. They do not depend on what else is
        or was needed. Slots do not go back, and one may be asked for more than once.
        """

    def resampler(self, offsets_hz: Real) -> Resampler | None:
        """For `offsets_hz` from the carrier. None if only the channel's own frequencies exist."""


def serving_links(channel: Channel, slot: int, users: Int) -> Complex:
    """[each of `users`, rx, frequency, port]: a copy of their serving links in `slot`."""
    needed = np.zeros(channel.shape[:2], bool)
    needed[users, 0] = True
    links: Complex = channel.at(slot, needed)[users, 0]
    return links


def subband_offsets_hz(subbands: int, bandwidth_hz: float) -> Real:
    """Each subband's centre relative to the carrier: ((s + 0.5)/S - 0.5) * bandwidth."""
    return ((np.arange(subbands) + 0.5) / subbands - 0.5) * bandwidth_hz
