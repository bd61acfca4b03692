"""Predictors and schemes on a trace: the SGCS of a report against how far ahead it is used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.progress import Progress, silent
from fddsim.base.tabular import Tabular
from fddsim.channel.files import ChannelSet
from fddsim.messages.reference_signals import CsiRs
from fddsim.offline.chains import Ends, has_memory
from fddsim.offline.encoding import Channels, as_channel_set, as_layers, as_window, bind
from fddsim.offline.scores import UserMeans
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int, Real, chordal, power, reciprocal
from fddsim.schemes.chain.codebook import ChainCodebook
from fddsim.schemes.codebook import read_estimates
from fddsim.schemes.scheme import Scheme
from fddsim.ue.prediction.predictor import PREDICTORS, History, predict
from fddsim.ue.prediction.timing import HISTORY, middle_slots

_OWN = "its own"  # The predictor of a scheme with memory.
_MOST_STARTS = 8
_LONGEST_HORIZON = 1000


@dataclass(frozen=True)
class HorizonCurve(Tabular):
    """One scheme behind one predictor: means over users, layers and the moments of prediction."""

    scheme: str
    predictor: str
    bits: float | None
    """The mean payload of a report. None for ideal feedback."""
    horizons: list[int]
    """Time steps after the last measurement."""
    sgcs: list[float | None]
    """The SGCS at each horizon, or None if every channel there is zero."""

    def table_rows(self) -> Sequence[Mapping[str, Any]]:
        """A row for each horizon."""
        names = {"scheme": self.scheme, "predictor": self.predictor, "bits": self.bits}
        points = zip(self.horizons, self.sgcs, strict=True)
        return [names | {"horizon": horizon, "sgcs": sgcs} for horizon, sgcs in points]


class HorizonCurves(Tabular, list[HorizonCurve]):
    """A list with a HorizonCurve for each scheme and predictor, shown as a table in a notebook."""

    def table_rows(self) -> Sequence[Mapping[str, Any]]:
        """A row for each curve and horizon."""
        return [row for curve in self for row in curve.table_rows()]


def evaluate_prediction(
    trace: Channels,
    schemes: str | Scheme | Sequence[str | Scheme] = "perfect",
    predictors: str | Sequence[str] = ("hold", "autoregressive", "doppler"),
    *,
    horizon: int = 10,
    period: int = 5,
    burst: int = 1,
    measurement_snr_db: float | None = None,
    array: str | Panel | None = None,
    progress: Progress = silent,
) -> HorizonCurves:
    """The SGCS of each scheme behind each predictor, 1 to `horizon` time steps ahead.

    `trace` is [user, time, (rx,) subband, antenna] or a file. It is measured every `period` steps,
    in bursts of `burst` steps. Each horizon gets a report of its own, except that a report of
    several intervals serves as many horizons as it spans. A scheme with memory takes no predictor:
    it follows the trace from its start, and moves its own estimate.

    >>> trace = np.exp(0.1j * np.outer(np.arange(40), np.arange(4))).reshape(1, 40, 1, 4)
    >>> held, predicted = evaluate_prediction(trace, "perfect", ["hold", "doppler"], array="2x1")
    >>> round(held.sgcs[-1], 2), predicted.sgcs[-1] > 0.95
    (0.22, True)
    """
    listed = [schemes] if isinstance(schemes, str | Scheme) else list(schemes)
    names = list(dict.fromkeys([predictors] if isinstance(predictors, str) else predictors))
    if not listed or not names:
        raise InputError("there is nothing to evaluate. Name a scheme and a predictor.")
    for name in names:
        PREDICTORS.get(name)
    if not 1 <= horizon <= _LONGEST_HORIZON:
        raise InputError(f"expected a horizon of 1 to {_LONGEST_HORIZON} steps, got {horizon}.")
    if measurement_snr_db is not None and not -100 <= measurement_snr_db <= 150:
        raise InputError(f"expected an SNR from -100 to 150 dB, got {measurement_snr_db}.")
    opened = as_channel_set(trace, array, listed)
    csi_rs = CsiRs(period, burst)
    starts = _starts(opened, csi_rs, horizon)
    bound = [bind(scheme, opened, windows=False) for scheme in listed]
    tallies = [
        _Tally(scheme, name, horizon, opened.users)
        for scheme in bound
        for name in ([_OWN] if has_memory(scheme) else names)
    ]
    names = [name for name in names if any(tally.predictor == name for tally in tallies)]
    reach = max(int(tally.aims.max()) for tally in tallies)
    opened.check_finite()
    first = done = 0
    for chunk in opened.chunks():
        users = first + np.arange(len(chunk))
        chunk, measured, noise = _measure(chunk, users, measurement_snr_db)
        for tally in tallies:
            if tally.predictor == _OWN:
                tally.follow(users, (measured, noise, chunk), starts, period)
        for start in starts:
            slots = csi_rs.latest(start, HISTORY)
            history = History(measured[:, slots], slots, noise, opened.panel)
            ahead = {name: predict(name, history, start + np.arange(reach + 1)) for name in names}
            for tally in tallies:
                if tally.predictor != _OWN:
                    tally.add(users, ahead[tally.predictor], chunk[:, start:])
            done += len(chunk)
            progress(done, opened.users * len(starts))
        first += len(chunk)
    curves = HorizonCurves(tally.result() for tally in tallies)
    if all(sgcs is None for sgcs in curves[0].sgcs):
        raise InputError(f"{opened.reading.source} is zero in the steps that would be scored.")
    return curves


def _starts(trace: ChannelSet, csi_rs: CsiRs, horizon: int) -> list[int]:
    """The steps to predict from: those with a full history, or else the later half."""
    last = (trace.times - 1 - horizon) // csi_rs.period
    if last < 1:
        raise InputError(
            f"prediction needs a trace of at least {csi_rs.period + horizon + 1} time steps for "
            f"this period and horizon, and {trace.reading.source} has {trace.times}. "
            "Shorten them, or use a longer trace."
        )
    first = min(-(-(HISTORY - 1) // csi_rs.burst), (last + 1) // 2)
    chosen = np.linspace(first, last, min(last - first + 1, _MOST_STARTS)).round().astype(int)
    return [csi_rs.period * number for number in chosen.tolist()]


def _measure(chunk: Complex, users: Int, snr_db: float | None) -> tuple[Complex, Complex, Real]:
    """The trace at a peak of 1, its measurements, and each user's noise variance."""
    peaks = np.abs(chunk).max(axis=(1, 2, 3, 4), keepdims=True).astype(np.float64)
    scaled = (chunk * reciprocal(peaks)).astype(np.complex64)
    if snr_db is None:
        return scaled, scaled, np.zeros(len(chunk))
    levels = power(scaled).mean(axis=(1, 2, 3), dtype=np.float64) / chunk.shape[-1]
    noise, measured = levels * 10 ** (-snr_db / 10), scaled.copy()
    for own, user, variance in zip(measured, users.tolist(), noise.tolist(), strict=True):
        draws = np.random.default_rng(user).standard_normal(2 * own.size, np.float32)
        own += (variance / 2) ** 0.5 * draws.view(np.complex64).reshape(own.shape)
    return scaled, measured, noise


class _Tally:
    """The figures of one curve."""

    def __init__(self, scheme: Scheme, predictor: str, horizon: int, users: int) -> None:
        self.scheme, self.predictor = scheme, predictor
        intervals, self._length = scheme.codebook.intervals, scheme.codebook.interval_slots
        reports = -(-horizon // (intervals * self._length))
        self.aims = middle_slots(1, reports * intervals, self._length).reshape(reports, intervals)
        """[report, interval]: the horizon that each interval is predicted for."""
        self._bits, self._sgcs = UserMeans(users), [UserMeans(users) for _ in range(horizon)]

    def add(self, users: Int, predicted: Complex, truth: Complex) -> None:
        """Add one moment. Both arrays are [user, horizon from 0, rx, subband, antenna]."""
        codebook, estimates = self.scheme.codebook, []
        for aims in self.aims:
            payloads = self.scheme.encode(as_window(predicted[:, aims], self.scheme))
            shape = len(users), codebook.intervals, codebook.layers, *truth.shape[-2:]
            estimates += list(self.scheme.decode(payloads).reshape(shape).swapaxes(0, 1))
            if codebook.finite:
                sizes = np.array([sum(map(len, user.values())) for user in payloads], float)
                self._bits.add(users, sizes, truth.any(axis=(1, 2, 3, 4)))
        self._score(users, estimates, truth)

    def follow(
        self, users: Int, trace: tuple[Complex, Real, Complex], starts: list[int], period: int
    ) -> None:
        """Add a scheme with memory. `trace` holds the measurements, their noise and the truth."""
        (measured, noise, truth), codebook = trace, self.scheme.codebook
        assert isinstance(codebook, ChainCodebook)
        ends, ues = Ends(self.scheme, period), users.tolist()
        moving = codebook.with_intervals(np.arange(1, len(self._sgcs) + 1) / period, 1)
        for slot in range(0, starts[-1] + 1, period):
            layers = as_layers(measured[:, slot], codebook.layers)
            share = noise[:, None] * layers.shape[-1] * reciprocal(power(layers).mean(axis=2))
            channel = layers.reshape(len(ues), *codebook.estimate_shape)
            payloads = ends.encode(ues, slot, channel, np.minimum(share, 1))
            reports = ends.parse(ues, slot, payloads)
            if slot in starts:
                self._score(
                    users, list(read_estimates(moving, reports).swapaxes(0, 1)), truth[:, slot:]
                )
                self._bits.add(users, np.array([len(user["csi"]) for user in payloads], float))

    def _score(self, users: Int, estimates: list[Complex], truth: Complex) -> None:
        for step, means in enumerate(self._sgcs):
            layers = as_layers(truth[:, step + 1], self.scheme.codebook.layers)
            sgcs = 1 - chordal(layers, estimates[step // self._length])
            means.add(users, sgcs, layers.any(axis=-1))

    def result(self) -> HorizonCurve:
        """The means over all that was added."""
        horizons, sgcs = list(range(1, len(self._sgcs) + 1)), [means.mean for means in self._sgcs]
        return HorizonCurve(str(self.scheme), self.predictor, self._bits.mean, horizons, sgcs)
