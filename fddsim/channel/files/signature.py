"""Statistics that tell a radio channel from a misread array, measured user by user.

A sample is [user, snapshot, frequency, antenna]. Most measures are coding gains in nats per entry:
how much more predictable the values are than white noise, which scores 0. Gains along different
axes add, so two readings of one file can be compared by their sums.
"""

import math
from functools import cache

import numpy as np

from fddsim.channel.files.ports import Arrangement
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int, Real, hermitian, power, reciprocal, squared, unit

_FLOOR = 0.02
"""Power below this share of the mean counts as that much, which bounds a gain at about 4."""

_PRIOR_SPREAD = 0.15
_OFFSET_POWER = 0.01


def lower_bound(gains: Real, spread: float = _PRIOR_SPREAD) -> float:
    """The mean of the users' `gains`, less 2.5 standard errors.

    The variance has a prior of `spread`, worth two users, since a few users may agree by chance.
    """
    count = len(gains)
    variance = (count * gains.var() + 2 * spread**2) / (count + 1)
    return float(gains.mean() - 2.5 * math.sqrt(variance / count))


def sparsity(powers: Real) -> Real:
    """The gain of `powers` [..., bin]: the log of their arithmetic over their geometric mean.

    >>> sparsity(np.array([[1.0, 1, 1, 1], [4, 0, 0, 0]])).round(2).tolist()
    [0.0, 2.61]
    """
    shares = powers * reciprocal(powers.mean(axis=-1, keepdims=True))
    gain: Real = np.log((1 + _FLOOR) / (shares + _FLOOR)).mean(axis=-1)
    return gain * powers.any(axis=-1)


def covariances(sample: Complex, axis: int) -> Complex:
    """[user, n, n]: the covariance along the frequency or antenna `axis`, over all others."""
    rows = np.moveaxis(sample, axis, 1).reshape(len(sample), sample.shape[axis], -1)
    return rows @ hermitian(rows)


def beam_powers(covariance: Complex, panel: Panel, ports: Int | None = None) -> Real:
    """[user, beam]: the power in the DFT beams of `panel`, whose ports are stored at `ports`."""
    groups = (np.arange(panel.ports) if ports is None else ports).reshape(panel.polarisations, -1)
    shared = covariance[:, groups[:, :, None], groups[:, None, :]].sum(axis=1)
    beams = _dft(panel.columns, panel.rows)
    powers: Real = np.vecdot(beams, beams @ shared).real.clip(0)
    return powers


def beam_gains(covariance: Complex, rivals: list[Arrangement]) -> list[Real]:
    """For each of `rivals`, every user's gain from being sparse in its beams."""
    return [sparsity(beam_powers(covariance, rival.panel, rival.ports)) for rival in rivals]


def array_fit(covariance: Complex, arrangement: Arrangement) -> Real:
    """[user]: how well the ports behave as a uniform array in this `arrangement`.

    On a uniform array, the covariance of two ports stays the same when both move by one column or
    one row. That holds however wide the spread of angles is, so it tells more than sparsity does.
    """
    panel, ports = arrangement.panel, arrangement.ports
    sizes = (panel.polarisations, panel.columns, panel.rows)
    grid = covariance[:, ports[:, None], ports].reshape(-1, *sizes, *sizes)
    steadiness = []
    for axis in (axis for axis in (2, 3) if grid.shape[axis] > 1):
        pairs = np.moveaxis(grid, (axis, axis + 3), (1, 2))
        change = squared(pairs[:, 1:, 1:] - pairs[:, :-1, :-1]).reshape(len(grid), -1).mean(axis=1)
        steadiness.append(
            -np.log(change * reciprocal(squared(covariance).mean(axis=(1, 2))) + 1e-3)
        )
    beams = 2 * sparsity(beam_powers(covariance, panel, ports))
    # Nothing tells a square panel's rows from its columns, so they weigh the same there.
    first = 0.65 if panel.columns == panel.rows else 1.0
    return beams + first * steadiness[0] + (1.3 - first) * steadiness[-1] if steadiness else beams


def row_turn(covariance: Complex, arrangement: Arrangement) -> Real:
    """[user]: how far the phase turns between two rows, less how far between polarisations.

    A wave from above or below turns it between rows. The two slants of one element share a phase.
    """
    if (arrangement.panel.polarisations, arrangement.panel.rows) != (2, 2):
        return np.zeros(len(covariance))
    grid = arrangement.ports.reshape(2, -1, 2)
    pairs = (grid[..., 0], grid[..., 1]), (grid[0], grid[1])
    rows, slants = (np.abs(covariance[:, a, b].imag.sum(axis=(1, 2))) for a, b in pairs)
    turn: Real = (rows - slants) * reciprocal(np.einsum("uaa->u", covariance).real / 2)
    return turn


def halves_continue(covariance: Complex, panel: Panel) -> bool:
    """Whether the waves on the first half of a dual-polarised `panel` run on into the second."""
    steps = covariance.diagonal(panel.rows, 1, 2).reshape(len(covariance), -1, panel.rows).mean(2)
    seam = steps[:, panel.columns - 1]
    within = (steps.sum(axis=1) - seam) / max(steps.shape[1] - 1, 1)
    agreement = 2 * (seam * within.conj()).real * reciprocal(squared(seam) + squared(within))
    return lower_bound(agreement, 0.5) > 0.5


def delay_powers(sample: Complex) -> Real:
    """[user, delay]: the power at each delay, oversampled by two as beams are."""
    powers: Real = squared(np.fft.ifft(sample, 2 * sample.shape[2], axis=2)).sum(axis=(1, 3))
    return powers


def likeness(first: Complex, second: Complex) -> Real:
    """The squared cosine between vectors [..., antenna], less what unrelated ones have."""
    ports = first.shape[-1]
    cosine = squared(np.vecdot(unit(first), unit(second)))
    excess: Real = (ports * cosine - 1) / max(ports - 1, 1)
    return excess


def likeness_gain(excess: Real) -> Real:
    """The gain of predicting a vector from one with this `likeness`."""
    gain: Real = np.log((1 + _FLOOR) / (1 + _FLOOR - excess.clip(0, 1)))
    return gain


def correlation_at(sample: Complex, lag: int) -> Complex:
    """[user]: the complex correlation between points `lag` apart on the frequency axis."""
    before, after = (x.reshape(len(sample), -1) for x in (sample[:, :, :-lag], sample[:, :, lag:]))
    scale = reciprocal(np.sqrt(power(before) * power(after)))
    correlation: Complex = np.vecdot(before, after) * scale
    return correlation


def has_offset(sample: Complex) -> bool:
    """Whether a constant was added to every entry.

    A channel's mean is small and has a different phase for each user. An offset is alike for all
    users and on both halves of the array, which an eigenvector's fixed first entry is not.
    """
    if not sample.any() or sample[0].size < 8 or sample.shape[-1] < 2:
        return False
    sample = _scaled(sample)[0]
    middle = sample.shape[-1] // 2
    halves = [half.mean(axis=(1, 2, 3)) for half in (sample[..., :middle], sample[..., middle:])]
    means, spreads = sample.mean(axis=(1, 2, 3)), sample.var(axis=(1, 2, 3))
    centre, count = _median(means), len(means)
    if abs(centre) ** 2 < _OFFSET_POWER * np.median(spreads) or not spreads.any():
        return False
    if abs(_median(halves[0]) - _median(halves[1])) > abs(centre):
        return False
    if min(sample.real.min(), sample.imag.min()) >= 0 and sample[0].size >= 64:
        return True
    scatter = 1.5 * np.median(np.abs(means - centre))
    return bool(count >= 8 and abs(centre) > 4 * scatter / math.sqrt(count))


def measure_offset(sample: Complex) -> complex | None:
    """The offset of a sample that has one, or None if each user has its own."""
    sample, scale = _scaled(sample)
    offsets, weights = _offsets(sample)
    if len(sample) >= 4 and _each_has_its_own(offsets, sample.var(axis=(1, 2, 3))):
        return None
    return scale * _weighted_median(offsets, weights)


def _scaled(sample: Complex) -> tuple[Complex, float]:
    """`sample` with its peak near 1, so that squares neither overflow nor vanish, and that peak."""
    peak = max(float(np.abs(sample.real).max()), float(np.abs(sample.imag).max()), 1e-300)
    return sample * (1 / peak), peak


def _offsets(sample: Complex) -> tuple[Complex, Real]:
    """Each user's offset, measured in the directions that its channel avoids, and its weight."""
    rows = sample.reshape(len(sample), -1, sample.shape[-1])[..., :64]
    mean, ports = rows.mean(axis=1), rows.shape[-1]
    varying = rows - mean[:, None]
    covariance = varying.swapaxes(1, 2) @ varying.conj() / rows.shape[1]
    # The few rows of a short band do not span all that the channel holds.
    loading = (1e-4 if rows.shape[1] > ports else 0.05) * varying.var(axis=(1, 2))
    loading += 1e-6 * mean.var(axis=1) + 1e-30
    inverse = np.linalg.inv(covariance + loading[:, None, None] * np.eye(ports))
    beams = inverse.sum(axis=2)
    precision = beams.sum(axis=1).real
    offsets = np.vecdot(beams, mean) / precision
    # What is left of the mean shows how far this least-squares fit can be trusted.
    left = mean - offsets[:, None]
    return offsets, precision / (np.vecdot(left, (inverse @ left[..., None])[..., 0]).real + 1e-3)


def _each_has_its_own(offsets: Complex, spreads: Real) -> bool:
    """Whether the offsets differ along the diagonal, where scaling both parts alike puts them."""
    turned = (offsets - _median(offsets)) * (1 - 1j) / math.sqrt(2)
    along, across = np.median(np.abs(turned.real)), np.median(np.abs(turned.imag))
    return bool(along > 3 * across and along**2 > 0.2 * _OFFSET_POWER * np.median(spreads))


def _median(values: Complex) -> complex:
    return complex(np.median(values.real), np.median(values.imag))


def _weighted_median(values: Complex, weights: Real) -> complex:
    parts = np.quantile(
        [values.real, values.imag], 0.5, axis=1, weights=weights, method="inverted_cdf"
    )
    return complex(*parts)


@cache
def _dft(columns: int, rows: int) -> Complex:
    """[beam, element]. Oversampling by two makes it matter little where a wave falls."""
    factor = 2 if columns * rows <= 128 else 1

    def line(size: int) -> Complex:
        steps = np.arange(factor * size if size > 1 else 1) / (factor * size)
        return np.exp(-2j * np.pi * np.outer(steps, np.arange(size)))

    return np.kron(line(columns), line(rows))
