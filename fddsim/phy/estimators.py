"""Channel estimators: from noisy pilots to the channel between them, and its error variance.

Frequencies are counted in PRBs from the centre of the band.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.registry import Registry
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int, Real, hermitian, power, squared

IDEAL = "ideal"
"""In place of an estimator's name: there are no pilots, and the channel is known."""

# The rms delay spreads that `lmmse` chooses from, times the pilots' spacing in Hz. Steps of this
# size cost under 0.1 dB, and beyond the last one neighbouring pilots are all but independent.
_SPREADS = 0.0, *(2 ** (-step / 2) for step in range(22, 0, -1)), math.inf
_PILOTS_IN_A_BLOCK = 32  # The likelihood treats blocks of so many as independent, to save time.
_LEAST_NOISE = 1e-6  # Of the channel's power: what single precision leaves of a covariance.
_POWER_SCATTER = 0.25  # Fading moves the power over a whole array and band by about 1 dB.
_LEAST_GAIN = 1e-3
_LARGEST = 1e15  # Its square still fits single precision.


@dataclass(frozen=True)
class Pilots:
    """What some UEs have received of one CSI-RS. It is all that an estimator knows.

    >>> def band_mean(pilots: Pilots):
    ...     mean = pilots.samples.mean(axis=2, keepdims=True)
    ...     return mean.repeat(len(pilots.wanted_prbs), axis=2), pilots.noise / len(pilots.prbs)
    >>> register_estimator("band-mean", band_mean)
    """

    samples: Complex
    """[ue, rx, frequency, port]: the channel at each pilot, plus noise and interference. They are
    scaled so that the channel's long-term power is 1."""
    noise: Real
    """[ue, 1, 1, 1]: the variance of that noise and interference."""
    prbs: Real
    """[frequency]: where the pilots lie. They are equally spaced."""
    wanted_prbs: Real
    """[point]: where the channel is wanted."""
    panel: Panel
    """The array that the ports form."""


class ChannelEstimate(NamedTuple):
    """What an estimator makes of some UEs' pilots."""

    channel: Complex
    """[ue, rx, point, port]"""
    gain: Real
    """[ue]: `channel` over this is the true channel plus independent noise. It is 1 for least
    squares, and 1 - NMSE for an estimator with the least mean square error."""
    noise: Real
    """[ue]: the variance of that noise."""


Estimator: TypeAlias = Callable[[Pilots], Any]

ESTIMATORS: Registry[Estimator] = Registry(
    "estimator", "fddsim.estimators", {"ls": __name__, "lmmse": __name__}, "BUILT_IN"
)


def register_estimator(name: str, estimator: Estimator) -> None:
    """Make `name` a value of `pilots.estimator` and of `evaluate --estimator`.

    `estimator(pilots)` returns estimates shaped like `pilots.samples`, which are then interpolated
    linearly. It may instead give them at `pilots.wanted_prbs`. It may also return a pair of the
    estimates and their error variance, as a number or for each UE. Otherwise that variance is
    judged from how much was taken off the samples. It keeps no state, since several threads call it
    on different UEs.

    >>> register_estimator("wiener", lambda pilots: pilots.samples / (1 + pilots.noise))
    """
    if not callable(estimator):
        raise InputError(f"the estimator '{name}' must be a function of the pilots.")
    if name == IDEAL:
        raise InputError(f"'{IDEAL}' stands for exact channel knowledge. Choose another name.")
    ESTIMATORS.add(name, estimator)


def estimate(name: str, pilots: Pilots) -> ChannelEstimate:
    """What the estimator `name` makes of `pilots`, at the wanted frequencies."""
    level = _channel_power(pilots)
    result = ESTIMATORS.get(name)(pilots)
    channel, error = result if ESTIMATORS.is_built_in(name) else _checked(name, result, pilots)
    # The error e of an estimate g (h + n) of a channel of power p is (1 - g)^2 p + g^2 var(n).
    gain = (level + mean_power(channel) - error) / (2 * level)
    gain = np.clip(gain, np.clip(1 - error / level, _LEAST_GAIN, 1), 1)
    return ChannelEstimate(channel, gain, np.maximum(error - (1 - gain) ** 2 * level, 0) / gain**2)


def least_squares(pilots: Pilots) -> tuple[Complex, Real]:
    """The samples themselves, interpolated linearly, and the noise that is left in them."""
    weights = _interpolation(pilots.prbs, pilots.wanted_prbs)
    passed = (weights**2).sum(axis=1).mean()
    return _filtered(weights, pilots.samples), pilots.noise.ravel() * passed


def lmmse(pilots: Pilots) -> tuple[Complex, Real]:
    """The Wiener filter over frequency, C (R + I / SNR)^-1, and its error variance.

    R is the channel's correlation between the pilots, and C between the wanted frequencies and the
    pilots. They are those of the exponential delay profile that is likeliest for this CSI-RS, over
    all of a UE's antennas and ports. So the UE needs to know nothing but the noise's power.
    """
    bank = _profiles(tuple(pilots.prbs), tuple(pilots.wanted_prbs))
    level = _channel_power(pilots)
    ridge = np.maximum(pilots.noise.ravel() / level, _LEAST_NOISE)
    chosen = bank.likeliest(pilots.samples, level, ridge)
    weights = np.empty((len(level), len(pilots.wanted_prbs), len(pilots.prbs)), np.complex64)
    error = np.empty(len(level))
    for index in np.unique(chosen).tolist():
        ues, (values, outputs, inputs, passed) = chosen == index, bank.wiener(index)
        inverse = 1 / (values + ridge[ues, None])
        weights[ues] = (outputs * inverse[:, None].astype(np.float32)) @ inputs
        error[ues] = 1 - inverse @ passed
    return _filtered(weights, pilots.samples), level * np.maximum(error, 0)


def lmmse_error(pilot_hz: Real, spread_s: float, snr: float) -> float:
    """The NMSE at the pilots of the Wiener filter for an exponential delay profile.

    >>> round(lmmse_error(np.arange(4) * 15e3, 0.0, 1.0), 6)  # A flat channel has 1 / (1 + n SNR).
    0.2
    """
    values = np.linalg.eigvalsh(_correlation(pilot_hz, pilot_hz, spread_s))
    return float(np.mean(values / (1 + snr * values)))


def pilot_prbs(prbs: float, density: float, wanted_prbs: Real) -> Real:
    """Where pilots of this `density` lie in a band of so many `prbs`: one on the first point.

    >>> pilot_prbs(8, 0.5, np.array([-2.0, 2.0])).tolist()
    [-4.0, -2.0, 0.0, 2.0]
    """
    first = wanted_prbs[0] - math.floor((wanted_prbs[0] + prbs / 2) * density + 1e-9) / density
    places: Real = first + np.arange(math.ceil((prbs / 2 - first) * density - 1e-9)) / density
    return places


def mean_power(channel: Complex) -> Real:
    """[ue]: the mean of |h|^2 over `channel` [ue, rx, frequency, port]."""
    rows = channel.swapaxes(1, 2) if channel.strides[1] < channel.strides[2] else channel
    total: Real = power(rows.reshape(len(rows), -1)).astype(float)
    return total / math.prod(channel.shape[1:])


class _Profiles:
    """Exponential delay profiles, as they look from pilots at `prbs` and points at `wanted`."""

    def __init__(self, prbs: Real, wanted: Real) -> None:
        spacing = prbs[1] - prbs[0] if len(prbs) > 1 else 1.0
        self._pilots, self._wanted = prbs / spacing, wanted / spacing
        self._blocks = -(-len(prbs) // _PILOTS_IN_A_BLOCK)
        block = self._pilots[: len(prbs) // self._blocks]
        values, vectors = np.linalg.eigh([_correlation(block, block, one) for one in _SPREADS])
        self._values = np.maximum(values, 0)
        """[profile, eigenvector]"""
        outer = np.einsum("kai,kbi->abki", vectors, vectors.conj())
        self._projectors = _as_real(outer).reshape(-1, values.size).astype(np.float32, order="C")
        self.wiener = lru_cache(maxsize=None)(self._wiener)

    def likeliest(self, samples: Complex, level: Real, ridge: Real) -> Int:
        """[ue]: the profile under which Gaussian `samples` are likeliest, for a channel of power
        `level` [ue] and noise of `ridge` [ue] times that."""
        users, size = len(samples), self._values.shape[1]
        rows = samples.swapaxes(1, 2)[:, : self._blocks * size].reshape(
            users, self._blocks, size, -1
        )
        covariance = (rows @ hermitian(rows)).sum(axis=1)
        powers = _as_real(covariance).reshape(users, -1) @ self._projectors
        powers = powers / (level[:, None] * self._blocks * rows.shape[3])
        expected = self._values + ridge[:, None, None]
        costs = (np.log(expected) + powers.reshape(expected.shape) / expected).sum(axis=2)
        chosen: Int = costs.argmin(axis=1)
        return chosen

    def _wiener(self, index: int) -> tuple[Real, Complex, Complex, Real]:
        """With R = U diag(values) U^H: those that matter, C U, U^H, and the mean |C U|^2."""
        spread = _SPREADS[index]
        values, vectors = np.linalg.eigh(_correlation(self._pilots, self._pilots, spread))
        vectors = vectors[:, values > 1e-3 * _LEAST_NOISE]
        if spread < math.inf:
            cross = _correlation(self._wanted, self._pilots, spread)
        else:
            cross = _interpolation(self._pilots, self._wanted).astype(complex)
        outputs = cross @ vectors
        factors = outputs.astype(np.complex64), hermitian(vectors).astype(np.complex64, order="C")
        return values[-vectors.shape[1] :], *factors, squared(outputs).mean(axis=0)


def _as_real(matrices: Complex) -> Real:
    """Hermitian matrices as real ones of half the size, with the same inner products."""
    return matrices.real + matrices.imag


@lru_cache(maxsize=4)
def _profiles(prbs: tuple[float, ...], wanted: tuple[float, ...]) -> _Profiles:
    return _Profiles(np.array(prbs), np.array(wanted))


def _correlation(rows: Real, columns: Real, spread: float) -> Complex:
    """Between frequencies, for an exponential delay profile with this rms `spread`."""
    lags = np.subtract.outer(rows, columns)
    correlation: Complex = (
        (lags == 0) + 0j if spread == math.inf else 1 / (1 + 2j * np.pi * spread * lags)
    )
    return correlation


def _interpolation(known: Real, wanted: Real) -> Real:
    """[wanted, known]: the weights of linear interpolation, which holds the outermost values."""
    return _interpolation_between(tuple(known), tuple(wanted))


@lru_cache(maxsize=8)
def _interpolation_between(known: tuple[float, ...], wanted: tuple[float, ...]) -> Real:
    return np.column_stack([np.interp(wanted, known, unit) for unit in np.eye(len(known))])


def _filtered(weights: Complex | Real, samples: Complex) -> Complex:
    """`weights` [..., point, frequency] applied to `samples` [ue, rx, frequency, port]."""
    users, rx, frequencies, ports = samples.shape
    rows = samples.swapaxes(1, 2).reshape(users, frequencies, rx * ports)
    result: Complex = weights.astype(np.complex64, copy=False) @ rows
    return result.reshape(users, -1, rx, ports).swapaxes(1, 2)


def _channel_power(pilots: Pilots) -> Real:
    """[ue]: the samples' power less the noise's, drawn to the long-term power as far as the noise
    makes it uncertain."""
    noise = pilots.noise.ravel()
    doubt = noise / math.sqrt(pilots.samples[0].size)
    found = mean_power(pilots.samples) - noise
    found += (1 - found) * doubt**2 / (doubt**2 + _POWER_SCATTER**2)
    level: Real = np.maximum(found, np.clip(doubt, 1e-30, _POWER_SCATTER))
    return level


def _checked(name: str, result: Any, pilots: Pilots) -> tuple[Complex, Real]:
    """A registered estimator's `result`, as estimates at the points and their error [ue]."""
    channel, error = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
    users, rx, _, ports = shape = pilots.samples.shape
    at_points = users, rx, len(pilots.wanted_prbs), ports
    channel = np.asarray(channel)
    if channel.shape not in (shape, at_points) or channel.dtype.kind not in "fc":
        raise InputError(
            f"the estimator '{name}' gave {channel.dtype} {channel.shape}, where complex numbers "
            f"{shape} are expected: [ue, rx, frequency, port]. Mend it."
        )
    if not (np.abs(channel) < _LARGEST).all():
        raise InputError(f"the estimator '{name}' gave a channel that is not finite. Mend it.")
    channel = channel.astype(np.complex64)
    if channel.shape == shape:
        channel = _filtered(_interpolation(pilots.prbs, pilots.wanted_prbs), channel)
    if error is None:
        # This is exact for the raw samples, and for a filter with the least mean square error.
        raw, noise = least_squares(pilots)
        return channel, np.abs(noise - mean_power(raw - channel))
    error = np.asarray(error)
    if (
        error.shape[:1] not in ((), (1,), (users,))
        or error.dtype.kind not in "fiu"
        or not ((error >= 0) & (error < _LARGEST)).all()
    ):
        raise InputError(
            f"the estimator '{name}' must give its error variance as a finite number of 0 or "
            f"more, or as {users} of them, one for each UE. Mend it."
        )
    by_ue = error.reshape(len(error) if error.ndim else 1, -1).mean(axis=1)
    return channel, np.broadcast_to(by_ue, users)


BUILT_IN = {"ls": least_squares, "lmmse": lmmse}
