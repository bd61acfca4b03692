"""The evidence that an array's values give for one way of naming its axes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fddsim.channel.files import signature
from fddsim.channel.files.axes import SPACE, Axes
from fddsim.channel.files.candidates import FREE
from fddsim.channel.files.labelled import Labelled, at_unit_peak, sample_of
from fddsim.channel.files.options import ReadOptions
from fddsim.channel.files.ports import NR, arrangements
from fddsim.channel.files.shapes import Source
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Real, anywhere, squared

_USERS = 32
_WINDOW = 32
_MOST_BONUS = 1.5
_UNRELATED_BONUS = 0.4


class Trend(NamedTuple):
    """How the values behave along one axis that is neither the users' nor the antennas'."""

    gains: Real
    """[user]: the gain of predicting them along it."""
    common: float
    """The gain from what all users share: slow change, or power that starts strong and decays."""
    is_delay: bool
    is_causal: bool
    """Whether the phase turns one way for all users, as delays make it do over frequency."""


@dataclass(frozen=True)
class Fit:
    """A frame with one of its free axes, or none, taken for the users."""

    frame: Axes
    user: int | None
    spatial: Real
    trends: dict[int, Trend]
    unrelated: bool
    """Whether its users have little in common with their neighbours."""
    drifting: bool = False
    """Whether they are more like their neighbours than like the others, as frequencies are."""

    @property
    def as_users(self) -> Real:
        """[user]: the evidence that this axis counts users, to compare within a frame."""
        common = sum(trend.common for trend in self.trends.values())
        return self.spatial + common + _UNRELATED_BONUS * self.unrelated

    @property
    def total(self) -> Real:
        """[user]: the evidence for the whole frame."""
        # A short axis shows a gain by chance, or where it holds the parts of a complex value.
        long = [t for place, t in self.trends.items() if self.frame.shape[place] > 4]
        return self.spatial + sum(trend.gains + trend.common for trend in long)


def kind_of_parts(sample: Complex) -> str:
    """`polar` or `polar_deg` if the real parts look like magnitudes beside phases, or `complex`."""
    first, second = sample.real.ravel(), sample.imag.ravel()
    if not first.size or first.min() < 0 or not 3 < np.ptp(second) < 1e4:
        return "complex"
    if np.abs(
        np.subtract(*np.quantile([first, second], [0.1, 0.5, 0.9], axis=1).T)
    ).max() < 0.1 * np.ptp(second):
        return "complex"  # Two parts with an offset are alike.
    return "polar_deg" if np.ptp(second) > 180 and np.abs(second).max() <= 360 else "polar"


def fit_of(source: Source, frame: Axes, user: int | None, options: ReadOptions) -> Fit:
    others = [place for place in frame.places(FREE) if place != user]
    alongs: list[int | None] = [*others] or [None]
    samples = {place: _centred(sample_along(source, frame, user, place)) for place in alongs}
    sample = max(samples.values(), key=lambda one: one.shape[2])
    if min(map(len, samples.values())) == 0:
        return Fit(frame, user, np.zeros(1), {}, False)
    count = min(map(len, samples.values()))
    trends = {p: _trend(_equalised(one[:count])) for p, one in samples.items() if p is not None}
    near, far = (signature.likeness(sample, np.roll(sample, n, 0))[n:] for n in (1, count // 2))
    near_gain, far_gain = (
        signature.likeness_gain(np.array(x.mean() if count > 1 else 0.0)) for x in (near, far)
    )
    spatial = _spatial(sample[:count], frame, options)
    return Fit(
        frame, user, spatial, trends, bool(near_gain < 0.16), bool(near_gain > far_gain + 0.15)
    )


def sample_along(source: Source, frame: Axes, user: int | None, along: int | None) -> Complex:
    """A sample whose frequency axis is a window of the axis `along`."""
    rest = [place for place in frame.places(FREE) if place not in (user, along)]
    names = dict(zip(rest, ("time", "rx"), strict=False)) | dict.fromkeys(rest[2:], "user")
    names |= {p: name for p, name in ((user, "user"), (along, "subband")) if p is not None}
    array = Labelled(source.values, frame.renamed(names))
    length = array.axes.size("subband")
    users = max(4, min(_USERS, (1 << 18) // array.axes.size(*SPACE) ** 2))
    sample = sample_of(array, users, range(min(length, _WINDOW)))
    if length >= 2 * _WINDOW and not sample[:, :, 0].any():  # A guard band, perhaps.
        inner = sample_of(array, users, range(length // 4, length // 4 + _WINDOW))
        return inner if inner.any(axis=(0, 1, 3)).all() else sample
    return sample


def _centred(sample: Complex) -> Complex:
    """`sample` without any offset, and with each user at unit peak."""
    if (live := anywhere(sample, (0, 1, 3))).mean() > 0.4:  # Null carriers, and not a few taps.
        sample = sample[:, :, live]
    used = anywhere(sample, (3,))[..., None]
    real = not sample.imag.any()
    if signature.has_offset(sample * (1 + 1j) if real else sample):
        sample = (sample - sample.mean(axis=(1, 2, 3), keepdims=True)) * used
    return at_unit_peak(sample)


def _equalised(sample: Complex) -> Complex:
    """`sample` with equal mean power at each antenna, so that one strong entry cannot dominate."""
    powers = squared(sample).sum(axis=(1, 2))
    shared = (powers / powers.sum(axis=1, keepdims=True)).mean(axis=0)
    equalised: Complex = sample / np.sqrt(shared + 1e-4 * shared.mean())
    return equalised


def _spatial(sample: Complex, frame: Axes, options: ReadOptions) -> Real:
    """[user]: the gain across the antennas, in the best port order or as angles."""
    covariance = signature.covariances(sample, 3)
    rivals = arrangements(sample.shape[-1], options.panel, options.port_order)
    gains = signature.beam_gains(covariance, rivals[: 1 if frame.places(*NR) else None])
    gains.append(_own_sparsity(np.einsum("uaa->ua", covariance).real))
    chance = 0.45 / (sample.shape[1] * sample.shape[2])  # What noise gains from so few vectors.
    best: Real = max(gains, key=lambda gain: float(gain.mean()))
    gain: Real = best - chance
    return gain


def _own_sparsity(powers: Real) -> Real:
    """[user]: the sparsity of `powers` [user, bin] beyond that which all users share.

    Users who differ in path loss look sparse when their axis is taken for another.
    """
    shared = (powers / powers.sum(axis=1, keepdims=True)).mean(axis=0)
    return signature.sparsity(powers) - signature.sparsity(shared)


def _trend(sample: Complex) -> Trend:
    length = sample.shape[2]
    if length < 2:
        return Trend(np.zeros(len(sample)), 0, False, False)
    covariance = signature.covariances(sample, 2)
    smooth = signature.sparsity(signature.beam_powers(covariance, Panel(length, 1, 1)))
    correlation = signature.correlation_at(sample, 1)
    alike = signature.likeness(sample[:, :, 1:], sample[:, :, :-1]).mean(axis=(1, 2))
    if squared(correlation).mean() < 0.4 * alike.mean():  # Eigenvectors' phases are arbitrary.
        smooth = np.maximum(smooth, signature.likeness_gain(alike).clip(max=1))
    powers = np.einsum("uff->uf", covariance).real
    decay = _decay((powers / powers.sum(axis=1, keepdims=True)).mean(axis=0))
    if decay > 0.3 and signature.sparsity(powers).mean() > smooth.mean():
        return Trend(_own_sparsity(powers) + decay, min(decay, _MOST_BONUS), True, False)
    gains = max(smooth, _own_sparsity(powers), key=lambda gain: float(gain.mean()))
    mean = correlation.mean()
    common = float(signature.likeness_gain(np.array(abs(mean) ** 2))) * (mean.real > 0)
    far = abs(signature.correlation_at(sample, length - 1 if length < 8 else length // 2).mean())
    if length > 2 and 0.95 * abs(mean) < far and abs(mean) < 0.98:
        common = 0  # Users who share a direct path are alike at any distance, and not smooth.
    turn = correlation.imag * np.sign(mean.imag)
    causal = (
        length >= 8 and len(sample) >= 8 and turn.mean() > 6 * turn.std() / math.sqrt(len(turn))
    )
    return Trend(gains, min(common, _MOST_BONUS), False, bool(causal))


def _decay(profile: Real) -> float:
    """The sparsity of a power `profile` [bin] that is smooth and peaks early, or else 0."""
    levels = np.log(profile + 1e-3 * profile.mean())
    steady = np.var(np.diff(levels)) < 0.8 * np.var(levels)
    early = np.argmax(profile) < len(profile) / 2 or np.argmax(profile) == len(profile) - 1
    return float(signature.sparsity(profile)) if len(profile) >= 6 and steady and early else 0.0
