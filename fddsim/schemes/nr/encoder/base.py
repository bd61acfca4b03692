"""What the NR encoders share: their aim, their input and their batching."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from fddsim.base.errors import InputError
from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.nr.codebook.base import NrCodebook


class NrEncoder(Encoder):
    """Fits the columns w of a precoder to the target t, the conjugate of the channel.

    The conjugate is wanted because a user receives h^T w.
    """

    _BLOCK = 1600
    """Precoders searched at once: enough to hide NumPy's overhead, and still in cache."""

    def __init__(self, codebook: NrCodebook) -> None:
        self._shape = codebook.intervals, codebook.layers, codebook.subbands, codebook.panel.ports

    def encode(self, channel: Complex, wideband: Sequence[Values]) -> list[Values]:
        """Each user's report, for `channel` [user, (interval,) (layer,) subband, antenna]."""
        intervals, layers, subbands, ports = self._shape
        axes = {name: n for name, n in (("interval", intervals), ("layer", layers)) if n > 1}
        if tuple(n for n in channel.shape[1:] if n != 1) != tuple(n for n in self._shape if n != 1):
            raise InputError(
                f"this scheme takes one channel row per {' and '.join(axes) or 'user'}: expected "
                f"[{', '.join(['user', *axes])}, subband, antenna] of shape "
                f"{(len(channel), *axes.values(), subbands, ports)}, got {channel.shape}. "
                "Give such a channel, or set the scheme's options to match it."
            )
        rows = channel.reshape(len(channel), *self._shape).swapaxes(1, 2)
        step = max(1, self._BLOCK // (intervals * layers * subbands))
        reports = []
        for start in range(0, len(rows), step):
            target = rows[start : start + step].astype(np.complex64, order="C")
            np.conjugate(target, out=target)
            reports += self._search(target.reshape(len(target), layers, -1, ports))
        return reports

    @abstractmethod
    def _search(self, target: Complex) -> list[Values]:
        """The reports for `target` [user, layer, interval and subband, port], single precision."""
