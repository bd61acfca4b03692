"""The measurements that UEs keep, and how well their predictions have come true."""

from collections.abc import Sequence

import numpy as np

from fddsim.messages.reference_signals import CsiRs
from fddsim.phy.vectors import Bool, Complex, Int, Real, power, reciprocal, squared

_FORGETTING = 0.75  # For each check, of the evidence on the gain of a predicted beam.
_LIMITS = 1e-3, 1e6


class Measurements:
    """The last `depth` measurements of each of `ues`, whose `shape` is [rx, frequency, port].

    UE u's CSI-RS is `offsets`[u] slots late, and it measures only while it is `connected`[u].
    """

    def __init__(
        self,
        csi_rs: CsiRs,
        ues: Int,
        offsets: Int,
        depth: int,
        connected: Bool,
        shape: Sequence[int],
    ) -> None:
        self.csi_rs, self.offsets, self._ues, self._connected = csi_rs, offsets, ues, connected
        self._depth = depth
        self._ring: Complex = np.zeros((len(offsets), depth, *shape), np.complex64)

    def due(self, slot: int) -> Int:
        """The UEs that measure in `slot`."""
        ues = self._ues[self.csi_rs.occurs(slot - self.offsets[self._ues])]
        return ues[(self.offsets[ues] <= slot) & self._connected[ues]]

    def keep(self, slot: int, ues: Int, channel: Complex) -> None:
        """Add `channel` [user, rx, frequency, port], and drop the oldest."""
        self._ring[ues, self.csi_rs.number(slot - self.offsets[ues]) % self._depth] = channel

    def reset(self, ues: Int) -> None:
        """Empty the history of `ues`. A predictor is not shown an empty measurement."""
        self._ring[ues] = 0

    def newest(self, ues: Int) -> Complex:
        """[user, rx, frequency, port], of a history that is one measurement deep."""
        newest: Complex = self._ring[ues, 0]
        return newest

    def recall(self, slot: int, ues: Int) -> tuple[Complex, Int]:
        """The channels [user, measurement, ...] and their slots, for `ues` of one offset."""
        offset = int(self.offsets[ues[0]])
        slots = self.csi_rs.latest(slot - offset, self._depth)
        return self._ring[ues[:, None], self.csi_rs.number(slots) % self._depth], slots + offset


class GainCheck:
    """How much gain predicted beams have proved to have, over what was predicted.

    A CQI computed on a prediction would be too high if that is partly wrong, and too low if it has
    shrunk for want of certainty. So each is also made for a coming CSI-RS, and compared with it.
    """

    def __init__(self, noise: Real) -> None:
        self._noise = noise
        self._evidence = np.zeros((len(noise), 2))
        self._waiting: dict[int, list[tuple[Int, Complex]]] = {}

    def reset(self, ues: Int) -> None:
        """Forget the evidence of `ues`."""
        self._evidence[ues] = 0

    def expect(self, slot: int, ues: Int, predicted: Complex) -> None:
        """`ues` expect to measure `predicted` [user, rx, frequency, port] in `slot`."""
        self._waiting.setdefault(slot, []).append((ues, predicted))

    def compare(self, slot: int, measuring: Int, channel: Complex) -> None:
        """Take in what the rising UEs `measuring` have measured in `slot`."""
        self._waiting = {due: one for due, one in self._waiting.items() if due >= slot}
        for ues, predicted in self._waiting.pop(slot, ()):
            present = np.isin(ues, measuring)
            ues, predicted = ues[present], predicted[present]
            measured = channel[np.searchsorted(measuring, ues)].astype(complex)
            expected = power(predicted.astype(complex)) * (power(measured) > 0)
            found = squared(np.vecdot(predicted, measured)) * reciprocal(expected)
            found -= self._noise[ues, None, None] * (expected > 0)
            newest = np.column_stack([found.sum(axis=(1, 2)), expected.sum(axis=(1, 2))])
            self._evidence[ues] = _FORGETTING * self._evidence[ues] + newest

    def amplitudes(self, ues: Int) -> Real:
        """[user]: the factor that brings a prediction to the gain that its beam will have."""
        found, expected = self._evidence[ues].T
        ratios = np.clip(found * reciprocal(expected), *_LIMITS)
        factors: Real = np.sqrt(np.where(expected > 0, ratios, 1))
        return factors
