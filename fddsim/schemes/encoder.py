"""The UE's half of a feedback scheme."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from fddsim.messages.fields import Values
from fddsim.phy.eigenvectors import directions
from fddsim.phy.vectors import Complex, Real


class Encoder(ABC):
    """Searches for the report that best describes a channel.

    `channel` is complex128 [user, subband, antenna] with each subband at unit norm, or zero.
    A user's report must depend on that user's channel alone.

    >>> import numpy as np
    >>> class BestPort(Encoder):
    ...     def encode(self, channel, wideband):
    ...         return [{"port": int(abs(user).sum(axis=0).argmax())} for user in channel]
    >>> BestPort().encode(np.array([[[0.6, 0.8j]]]), [{}])
    [{'port': 1}]
    """

    needs_gains: bool = False
    """If True, subbands keep their relative gains, and each user as a whole has unit norm."""

    def prepare(self, channel: Complex) -> Complex:
        """A measured channel, of any scale and precision, as the other methods expect it."""
        if self.needs_gains:
            return directions(channel.reshape(len(channel), -1)).reshape(channel.shape)
        return directions(channel)

    @abstractmethod
    def encode(self, channel: Complex, wideband: Sequence[Values]) -> list[Values]:
        """Each user's values for the codebook's `layout`.

        `wideband` holds the wideband report that each user sent last. Its entries are empty for
        a scheme with one report.
        """

    def encode_noisy(
        self, channel: Complex, wideband: Sequence[Values], noise: Real
    ) -> list[Values]:
        """`encode` for a noisy measurement. Override it to spend no bits on describing noise.

        `noise` [user, layer] is the share of the channel's power that is white noise, from 0 to 1.
        """
        return self.encode(channel, wideband)

    def encode_measured(
        self, channel: Complex, wideband: Sequence[Values], noise: Real | None
    ) -> list[Values]:
        """`encode_noisy` if there is any `noise`, and otherwise `encode`."""
        if noise is None or not noise.any():
            return self.encode(channel, wideband)
        return self.encode_noisy(channel, wideband, noise)

    def encode_wideband(self, channel: Complex) -> list[Values]:
        """Each user's values for the codebook's `wideband_layout`, if it has one."""
        return [{} for _ in channel]
