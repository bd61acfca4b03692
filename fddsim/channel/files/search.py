"""Finding the naming of an array's axes under which its values look most like a channel."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress

from fddsim.base.errors import InputError
from fddsim.channel.files import signature
from fddsim.channel.files.axes import FREQUENCY, PARTS, SPACE, Axes, sized_axes
from fddsim.channel.files.candidates import (
    FREE,
    frame_of,
    frames,
    is_flattened,
    suggested_axes,
)
from fddsim.channel.files.evidence import Fit, fit_of, kind_of_parts, sample_along
from fddsim.channel.files.labelled import Labelled, at_unit_peak, sample_of
from fddsim.channel.files.options import ReadOptions
from fddsim.channel.files.shapes import FEW_RX, Source
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Real

_FEWEST_USERS = 4
_MOST_FRAMES = 48
_MARGIN = {True: 0.2, False: 0.05}
"""The least gain, in nats, for another naming to replace one in use (True) or a first guess."""
_UNUSUAL = {True: 0.3, False: 0.1}
"""The further gain for a naming with another array, a flattened axis or real values."""


def best_axes(source: Source, options: ReadOptions, current: Axes | None) -> Axes | None:
    """`current`, unless another naming fits clearly better. None if there is no naming at all.

    Whether an axis holds angles or delays is left open.
    """
    if stated := _stated(source, options):
        return stated
    known = ([current] if current else []) + suggested_axes(source, options)
    ports = options.panel.ports
    listed = [*map(frame_of, known), *frames(source, ports, current)]
    if current is not None and current.size("user") < _FEWEST_USERS:
        listed = [frame for frame in listed if frame.factors == current.factors]
    fits: list[Fit] = []
    for frame in list(dict.fromkeys(listed))[:_MOST_FRAMES]:
        for variant in _variants(source, frame, options, keep=current is not None and not fits):
            with suppress(InputError):
                is_current = current is not None and variant == frame_of(current)
                fits.append(_best_user(source, variant, options, known, is_current))
        if current is not None and not fits:
            return current  # Reading it fails, and will say why.
    if not fits:
        return None
    first = fits[0]
    joined = current is None and bool(options.axes and known) and is_flattened(first.frame)
    settled = joined or current is not None
    if settled and is_flattened(first.frame):  # A user who unfolds an axis has set the array.
        fits = [fit for fit in fits if fit.frame.size(*SPACE) == ports]
    is_real = _is_real(first.frame, source)
    if current is None and ports in source.values.shape and options.panel != Panel():
        # A few paths look alike along frequency and along a linear array. So an array that the
        # user has given stands, if an axis has its size.
        fits = [
            fit for fit in fits if fit is first or fit.frame.size(*SPACE) in (ports, ports // 2)
        ]

    def advantage(fit: Fit) -> float:
        unusual = (fit.frame.size(*SPACE) != ports) + 1.8 * is_flattened(fit.frame)
        unusual += 4 * (fit.frame.size(*SPACE) < min(ports, 8))
        unusual += 2 * _has_spare_pair(fit.frame, source)
        cost = _UNUSUAL[settled and not is_real] * (unusual + 3 * _is_real(fit.frame, source))
        polar = bool(fit.frame.places("polar", "polar_deg"))
        return polar - cost

    def lead(fit: Fit) -> float:
        paired = (fit.frame.factors, fit.user) == (first.frame.factors, first.user)
        return _lead(fit.total, first.total, settled, paired) + advantage(fit) - advantage(first)

    fits = [fit for fit in fits if is_real or not settled or not _is_real(fit.frame, source)]
    best = max(fits, key=lambda fit: fit.total.mean() + advantage(fit))
    if best is not first and lead(best) < _MARGIN[settled] / (1 + (best.user == first.user)):
        best = first
    return _named(best, known, options, source.values.cell_axes)


def _stated(source: Source, options: ReadOptions) -> Axes | None:
    """The axes that the file names, for an array of any size, unless the user names others."""
    if options.axes is not None or source.stated_axes is None:
        return None
    return sized_axes(source.stated_axes, source.values.shape)


def _lead(rival: Real, holder: Real, cautious: bool, paired: bool = False) -> float:
    """By how much `rival` is ahead, less its uncertainty, which counts more when `cautious`."""
    if cautious and paired and len(rival) == len(holder):
        return signature.lower_bound(rival - holder)
    errors = [gains.mean() - signature.lower_bound(gains) for gains in (rival, holder)]
    return float(rival.mean() - holder.mean() - (0.6 if cautious else 0.15) * math.hypot(*errors))


def _is_real(frame: Axes, source: Source) -> bool:
    return not source.values.is_complex and not frame.places(*PARTS)


def _has_spare_pair(frame: Axes, source: Source) -> bool:
    """Whether a real array has an axis of two, and yet its two parts are sought elsewhere."""
    pairs = [frame.names[place] for place, size in enumerate(frame.shape) if size == 2]
    shared = any(len(sizes) > 1 for sizes in frame.factors)
    return not source.values.is_complex and shared and FREE in pairs


def _variants(source: Source, frame: Axes, options: ReadOptions, keep: bool) -> Iterator[Axes]:
    """`frame`, and what else its values suggest: magnitude and phase, or users stacked in rows."""
    yield frame
    free = frame.places(FREE)
    with suppress(InputError):
        if parts := frame.places(*PARTS):
            as_complex = frame.renamed({parts[0]: "complex"})
            sample = sample_along(
                source, as_complex, free[0] if free else None, (*free, None, None)[1]
            )
            kind = kind_of_parts(sample)
            if kind != frame.names[parts[0]]:
                yield frame.renamed({parts[0]: kind})
        if len(free) == 1 and not keep and (split := _stacked(source, frame, options)):
            yield split


def _stacked(source: Source, frame: Axes, options: ReadOptions) -> Axes | None:
    """The frame with its one free axis cut into users, if the rows change at a steady period."""
    (place,) = frame.places(FREE)
    length = frame.shape[place]
    array = Labelled(source.values, frame.renamed({place: "subband"}))
    rows = sample_of(array, 1, range(min(length, 2048)))
    if not len(rows) or (place, length) not in enumerate(map(math.prod, frame.factors)):
        return None
    rows = at_unit_peak(rows)[0, 0]
    steps = signature.likeness(rows[:-1], rows[1:])
    periods = [n for n in range(2, min(len(rows), length // 2 + 1)) if length % n == 0]
    drops = {n: (steps.mean() - steps[n - 1 :: n].mean()) for n in periods}
    clear = [n for n in periods if drops[n] > max(0.1, 0.75 * max(drops.values()))]
    if not clear:
        return None
    period = options.subbands if options.subbands in clear else clear[0]
    factors = (*frame.factors[:place], (length // period, period), *frame.factors[place + 1 :])
    return Axes(factors, (*frame.names[:place], FREE, *frame.names[place:]))


def _best_user(
    source: Source, frame: Axes, options: ReadOptions, known: list[Axes], is_current: bool
) -> Fit:
    free = frame.places(FREE)
    usual: list[int | None] = [_user_of(axes) for axes in known if _shares(axes, frame)]
    usual = usual[:1] + [user for user in usual if user is not None]
    last_first = source.matlab and not source.values.cell_axes and not is_flattened(frame)
    others: list[int | None] = [None] if len(free) < 2 else []
    slowest = set(itertools.accumulate(map(len, frame.factors), initial=0))
    others += [place for place in (free[::-1] if last_first else free) if place in slowest]
    others = others or [None]
    first, *rivals = (
        fit_of(source, frame, user, options) for user in dict.fromkeys(usual + others)
    )
    if is_current and not first.drifting:  # Users of one cluster model are alike, but not smooth.
        rivals = [rival for rival in rivals if rival.unrelated and len(rival.spatial) >= 8]
    best = max([first, *rivals], key=lambda fit: fit.as_users.mean())
    return best if _lead(best.as_users, first.as_users, is_current) > _MARGIN[is_current] else first


def _shares(axes: Axes, frame: Axes) -> bool:
    own = frame_of(axes)
    return own.factors == frame.factors and all(
        own.places(*names) == frame.places(*names) for names in (SPACE, PARTS)
    )


def _user_of(axes: Axes) -> int | None:
    """The longest user axis. In a file of one user, it is the axis of receive antennas."""
    for name in "user", "rx":
        if axes.size(name) > 1:
            return max(axes.places(name), key=lambda place: axes.shape[place])
    return None


def _named(fit: Fit, known: list[Axes], options: ReadOptions, cell_axes: int) -> Axes:
    """The frame's free axes named as in a `known` naming that agrees, or else by their sizes."""
    frame, shape = fit.frame, fit.frame.shape
    kin = [axes for axes in known if _shares(axes, frame)]
    agreeing = [axes for axes in kin if _user_of(axes) == fit.user]
    others = [place for place in frame.places(FREE) if place != fit.user]

    def as_frequency(place: int) -> tuple[float, ...]:
        trend = fit.trends.get(place)
        evidence = 3 * trend.is_delay + 2 * trend.is_causal if trend else 0
        named = any(axes.names[place] in FREQUENCY for axes in (agreeing or kin)[:1])
        return evidence + named + 0.5 * (shape[place] == options.subbands), shape[place], place

    frequency = max(others, key=as_frequency, default=None)
    if frequency is not None and agreeing and as_frequency(frequency)[0] < 1:
        frequency = None  # A time axis stays one, even if no axis holds frequency.
    parts = {place: frame.names[place] for place in frame.places(*PARTS)}
    for axes in agreeing:
        if frequency is None or axes.names[frequency] in FREQUENCY:
            return axes.renamed(parts)
    spare = sorted((p for p in others if p != frequency), key=lambda place: shape[place])
    # A mere exchange of two axes keeps the names that the file was read with.
    left = [n for n in ("rx", "time") if kin and kin[0].size(n) > 1]
    if len(left) != len(spare):
        left = (
            ["rx", "time"]
            if len(spare) > 1 or all(shape[p] <= FEW_RX and p >= cell_axes for p in spare)
            else ["time"]
        )
    elif len(spare) == 2 and kin[0].names[spare[1]] == "rx":
        left.reverse()
    names = dict(zip(spare, itertools.chain(left, itertools.repeat("user")), strict=False))
    names |= {p: name for p, name in ((fit.user, "user"), (frequency, "subband")) if p is not None}
    return frame.renamed(names)


def path_axes(source: Source, options: ReadOptions) -> Iterator[Axes]:
    """Namings of a path list's coefficients, likeliest first. Its delays must confirm one."""
    if stated := _stated(source, options):
        yield stated
    yield from suggested_axes(source, options)
    for frame in frames(source, options.panel.ports):
        free = frame.places(FREE)
        if not is_flattened(frame) and len(free) <= 4:
            free = free[::-1] if source.matlab and not source.values.cell_axes else free
            roles = ("path", "user", "time", "rx")[: len(free)]
            for names in sorted(itertools.permutations(roles), key=lambda n: n[:1] != ("user",)):
                yield frame.renamed(dict(zip(free, names, strict=True)))
