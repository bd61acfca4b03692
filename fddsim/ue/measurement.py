"""What UEs know of their channels and their interference when a report is due."""

from dataclasses import dataclass, replace

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.base.threads import share
from fddsim.messages.reference_signals import CsiRsSamples
from fddsim.phy.estimators import Pilots, estimate
from fddsim.phy.panel import Panel
from fddsim.phy.sinr import cholesky
from fddsim.phy.vectors import Bool, Complex, Int, Real, anywhere, squared
from fddsim.ue.prediction.measurements import GainCheck, Measurements
from fddsim.ue.prediction.predictor import History, predict

_NEWEST_WEIGHT = 0.5  # Of an interference measurement, against the average of the earlier ones.
_UES_IN_A_PIECE = 16  # Of the predictions that cores share.


@dataclass(frozen=True)
class CsiMeasurement:
    """What some UEs base their reports on."""

    channel: Complex
    """[ue, moment, rx, frequency, port]: each interval, and then each of the `cqi_slots`."""
    valid: Bool
    """[ue]: whether it has measured anything."""
    noise: Real | None
    """[ue]: the variance of the noise in each entry, if there is any."""
    whitened_noise: Real | None
    """[ue]: the same after the `whitener`."""
    second: Complex | None
    """The same channel with independent noise, so that the CQI can be unbiased."""
    whitener: Complex | None
    """[ue, subband, rx, rx]: makes noise and interference white, at the thermal noise's power."""

    def __getitem__(self, rows: Int | slice) -> "CsiMeasurement":
        parts = {name: part[rows] for name, part in vars(self).items() if part is not None}
        return replace(self, **parts)


@dataclass(frozen=True)
class ChannelEstimator:
    """Runs the estimator `name` on samples at `prbs`, for the channel at `wanted_prbs`."""

    name: str
    prbs: Real
    wanted_prbs: Real
    panel: Panel
    rsrp: Real
    """[ue]: a port's long-term power."""

    def __call__(self, csi_rs: CsiRsSamples) -> CsiRsSamples:
        """The unbiased estimates, and the variance of the noise in them."""
        assert csi_rs.noise is not None
        rsrp = np.where(self.rsrp[csi_rs.ues] > 0, self.rsrp[csi_rs.ues], 1)
        samples, level = csi_rs.samples, (csi_rs.noise / rsrp).reshape(-1, 1, 1, 1)
        samples *= _by_ue(1 / np.sqrt(rsrp))
        channel, gain, noise = estimate(
            self.name, Pilots(samples, level, self.prbs, self.wanted_prbs, self.panel)
        )
        channel = channel * _by_ue(np.sqrt(rsrp) / gain * csi_rs.received)
        return CsiRsSamples(csi_rs.ues, channel, noise * rsrp, csi_rs.received, gain=gain)


def _by_ue(factors: Real) -> Real:
    return factors.astype(np.float32).reshape(-1, 1, 1, 1)


class InterferenceFilter:
    """Each UE's running average of the covariance that it measures on CSI-IM.

    An average is forgotten after `memory` slots without a measurement.
    """

    def __init__(self, users: int, memory: int) -> None:
        self._memory = memory
        self._last = np.full(users, -memory - 1)
        self._average: Complex | None = None
        self.whiteners: Complex | None = None
        """[ue, subband, rx, rx]: what `whitener` last gave for each UE."""

    def reset(self, ues: Int) -> None:
        """Forget the averages of `ues`."""
        self._last[ues] = -self._memory - 1

    def whitener(self, slot: int, ues: Int, covariance: Complex) -> Complex:
        """[ue, subband, rx, rx]: L^-1, where L L^H is the average with `covariance` in it."""
        if self._average is None or self.whiteners is None:
            shape = len(self._last), *covariance.shape[1:]
            self._average, self.whiteners = np.zeros(shape, complex), np.zeros(shape, np.complex64)
        weight = np.where(slot - self._last[ues] > self._memory, 1.0, _NEWEST_WEIGHT)
        self._last[ues] = slot
        average = self._average[ues]
        average += weight[:, None, None, None] * (covariance - average)
        self._average[ues] = average
        inverse = np.zeros(average.shape, np.complex64)
        _invert_factors(*(x.reshape(-1, *x.shape[2:]) for x in (average, inverse)))
        self.whiteners[ues] = inverse
        return inverse

    def noise_gain(self, ues: Int, whitener: Complex, coloured: bool) -> Real:
        """[ue]: the factor by which `whitener` scales the power of a measurement's noise.

        That noise is white, or `coloured` like the interference, averaged over the band.
        """
        if not coloured or self._average is None:
            white: Real = squared(whitener).sum(axis=3).mean(axis=(1, 2))
            return white
        colour, rows = (
            self._average[ues].mean(axis=1),
            whitener.reshape(len(ues), -1, whitener.shape[3]),
        )
        passed = np.vecdot(rows, rows @ colour).real.sum(axis=1) / whitener.shape[1]
        gain: Real = passed / np.einsum("uii->u", colour).real
        return gain


@compiled
def _invert_factors(covariances: Complex, inverses: Complex) -> None:
    """Put L^-1 of each of `covariances` [n, rx, rx] into `inverses`. They are overwritten by L."""
    size = covariances.shape[1]
    for n in range(len(covariances)):
        lower = covariances[n]
        cholesky(lower, size)
        for column in range(size):
            for i in range(column, size):
                entry = 1 + 0j if i == column else 0j
                for k in range(column, i):
                    entry -= lower[i, k] * inverses[n, k, column]
                inverses[n, i, column] = entry * (1 / lower[i, i].real)


class CsiMeasurer:
    """Measures when a report is due, and holds that channel for every moment of the report.

    `horizons` [moment] says how far those moments lie after the slot of the report. The noise of
    a measurement is `coloured` if it holds the other sectors' interference.
    """

    def __init__(self, interference: InterferenceFilter, horizons: Int, coloured: bool) -> None:
        self.interference, self._horizons, self._coloured = interference, horizons, coloured
        self._latest: CsiRsSamples | None = None

    def reset(self, ues: Int) -> None:
        """Forget all that `ues` have measured."""
        self.interference.reset(ues)

    def listeners(self, slot: int, reporting: Int) -> Int:
        """The UEs that measure a CSI-RS in `slot`, given those that report in it."""
        return reporting

    def measure(self, slot: int, csi_rs: CsiRsSamples) -> None:
        """Take in what the `listeners` have received."""
        self._latest = csi_rs

    def for_reports(self, slot: int, ues: Int, csi_im: Complex | None) -> CsiMeasurement:
        """What `ues` know in `slot`, once they have measured the covariance `csi_im`."""
        latest, self._latest = self._latest, None
        assert latest is not None
        second = None if latest.second is None else self._held(latest.second)
        known = self._held(latest.samples), latest.received, latest.noise, latest.noise, second
        return self._with_whitener(CsiMeasurement(*known, None), slot, ues, csi_im)

    def _held(self, channel: Complex) -> Complex:
        moments = len(self._horizons)
        return channel[:, None] if moments == 1 else channel[:, None].repeat(moments, axis=1)

    def _with_whitener(
        self, known: CsiMeasurement, slot: int, ues: Int, csi_im: Complex | None
    ) -> CsiMeasurement:
        if csi_im is None:
            return known
        whitener, noise = self.interference.whitener(slot, ues, csi_im), known.noise
        if noise is not None:
            noise = noise * self.interference.noise_gain(ues, whitener, self._coloured)
        return replace(known, whitener=whitener, whitened_noise=noise)


class PredictingMeasurer(CsiMeasurer):
    """Measures a periodic CSI-RS whether or not a report is due, and predicts from its history."""

    def __init__(
        self,
        interference: InterferenceFilter,
        horizons: Int,
        coloured: bool,
        history: Measurements,
        predictor: str,
        panel: Panel,
    ) -> None:
        super().__init__(interference, horizons, coloured)
        self._history, self._predictor, self._panel = history, predictor, panel
        self._noise = np.zeros(len(history.offsets))
        self._check = GainCheck(self._noise)
        self._seconds: dict[int, Complex] = {}

    def reset(self, ues: Int) -> None:
        super().reset(ues)
        self._history.reset(ues)
        self._check.reset(ues)

    def listeners(self, slot: int, reporting: Int) -> Int:
        return self._history.due(slot)

    def measure(self, slot: int, csi_rs: CsiRsSamples) -> None:
        if csi_rs.noise is not None:
            self._noise[csi_rs.ues] = csi_rs.noise
        self._history.keep(slot, csi_rs.ues, csi_rs.samples)
        if self._predictor != "hold":
            self._check.compare(slot, csi_rs.ues, csi_rs.samples)
        if csi_rs.second is not None:
            self._seconds.update(zip(csi_rs.ues.tolist(), csi_rs.second, strict=True))

    def for_reports(self, slot: int, ues: Int, csi_im: Complex | None) -> CsiMeasurement:
        """What `ues` expect, in `slot`, of the slots in which their reports will be used."""
        if self._predictor == "hold":
            channel, held = self._held(self._history.newest(ues)), np.ones(len(ues), bool)
        else:
            channel, held = self._predictions(slot, ues)
        # A prediction has filtered the noise out, and a measurement that is just held has not.
        noise, second = self._noise[ues] * held, None
        if noise.any() and self._seconds:
            second = channel.copy()
            for row in np.flatnonzero(held).tolist():
                second[row] = self._seconds.get(ues[row], 0)
        valid, variance = anywhere(channel, (1, 2, 3, 4)), noise if noise.any() else None
        known = CsiMeasurement(channel, valid, variance, variance, second, None)
        return self._with_whitener(known, slot, ues, csi_im)

    def _predictions(self, slot: int, ues: Int) -> tuple[Complex, Bool]:
        """The channels at the horizons, and the UEs for which that is just the last measurement."""
        offsets, pieces = self._history.offsets[ues], []
        for offset in np.unique(offsets):
            rows = np.flatnonzero(offsets == offset)
            pieces += np.array_split(rows, -(-len(rows) // _UES_IN_A_PIECE))
        parts = share(lambda rows: self._predict(slot, ues[rows]), pieces)
        channel = np.empty((len(ues), len(self._horizons), *parts[0][0].shape[2:]), np.complex64)
        held = np.zeros(len(ues), bool)
        for rows, (predicted, same, check_slot) in zip(pieces, parts, strict=True):
            channel[rows], held[rows] = predicted[:, :-1], same
            self._check.expect(check_slot, ues[rows[~same]], predicted[~same, -1])
        amplitudes = np.where(held, 1, self._check.amplitudes(ues)).astype(np.float32)
        channel *= amplitudes[:, None, None, None, None]
        return channel, held

    def _predict(self, slot: int, ues: Int) -> tuple[Complex, Bool, int]:
        """The channels at the horizons and in the slot whose CSI-RS will check them, the UEs for
        which that is just the last measurement, and that slot."""
        channels, slots = self._history.recall(slot, ues)
        offset, csi_rs = int(self._history.offsets[ues[0]]), self._history.csi_rs
        aim = slot + int(self._horizons.mean())
        coming = csi_rs.latest(aim + csi_rs.period - offset, 2 * csi_rs.burst) + offset
        coming = coming[coming > slot]
        check_slot = int(coming[np.abs(coming - aim).argmin()])
        history = History(channels, slots, self._noise[ues], self._panel)
        name = self._predictor if len(slots) > 1 else "hold"
        predicted = predict(name, history, np.append(slot + self._horizons, check_slot))
        return predicted, ~anywhere(predicted != channels[:, -1:], (1, 2, 3, 4)), check_slot
