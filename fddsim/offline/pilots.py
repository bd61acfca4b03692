"""A file's channels as a UE would estimate them from CSI-RS, with no cell."""

import math
from typing import NamedTuple

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.randomness import KeyedDraws, Purpose
from fddsim.channel.files import ChannelSet
from fddsim.channel.source import subband_offsets_hz
from fddsim.phy.estimators import ESTIMATORS, Pilots, estimate
from fddsim.phy.vectors import Complex, Int, Real, squared


class Estimated(NamedTuple):
    """Some users' estimates, at the scale of their channels."""

    output: Complex
    """[user, rx, subband, antenna]: as the estimator gave it."""
    unbiased: Complex
    """The same, scaled to be the channel plus noise."""
    noise: Real
    """[user]: the variance of that noise."""


class OfflinePilots:
    """Pilots at `snr_db` on a share `density` of the `channels`' frequencies, from the first on.

    The SNR is that of one pilot, for each user and time step. The noise is the same on every call.
    """

    def __init__(self, channels: ChannelSet, estimator: str, snr_db: float, density: float) -> None:
        if not -100 <= snr_db <= 150:
            raise InputError(f"expected a pilot SNR from -100 to 150 dB, got {snr_db:g}.")
        self._step = round(1 / density) if 1e-6 < density <= 1 else 0
        if not math.isclose(self._step * density, 1, rel_tol=0.02):
            raise InputError(
                f"expected a pilot density of 1 over a whole number, got {density:g}. It is the "
                "share of the file's frequencies that carry a pilot, such as 1, 0.5 or 0.25."
            )
        ESTIMATORS.get(estimator)
        self.estimator, self._noise, self._panel = estimator, 10 ** (-snr_db / 10), channels.panel
        self._points = subband_offsets_hz(channels.subbands, channels.subbands)
        self._draws = KeyedDraws(0, Purpose.CSI_RS)

    def __call__(self, users: Int, step: int, snapshot: Complex) -> Estimated:
        """The estimates of `snapshot` [user, rx, subband, antenna], of which none is zero."""
        peak = np.abs(snapshot).max(axis=(1, 2, 3), keepdims=True).astype(float)
        scale = peak * np.sqrt(squared(snapshot / peak).mean(axis=(1, 2, 3), keepdims=True))
        samples = (snapshot[:, :, :: self._step] / scale).astype(np.complex64)
        noise = self._draws.noise(step, users.tolist(), samples.shape[1:])
        samples += np.float32(math.sqrt(self._noise)) * noise
        variance, prbs = np.full(scale.shape, self._noise), self._points[:: self._step]
        found = estimate(self.estimator, Pilots(samples, variance, prbs, self._points, self._panel))
        output = found.channel * scale
        unbiased = output / found.gain.reshape(scale.shape)
        return Estimated(output, unbiased, found.noise * scale.ravel() ** 2)
