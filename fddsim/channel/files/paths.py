"""Path lists: h(f) = sum over paths of coefficient * exp(-2j*pi*f*delay)."""

import itertools

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit
from fddsim.channel.files.axes import LINK, SPACE, UNUSED, Axes, Names
from fddsim.channel.files.labelled import Labelled
from fddsim.channel.files.stored import Stored
from fddsim.phy.vectors import Complex, Real

_LONGEST_DELAY = 0.5
"""Seconds: above even a satellite link's, and below a delay given in microseconds, as a rule."""
_SAME_PHASE = 0.02
"""Radians. Two random phases are so close in 0.6% of cases."""
_AGREEING_SHARE = 0.35
"""On a dual-polarised array, half of all pairs of ports share a polarisation."""


class PathList:
    """The coefficients and delays of a file's paths, for one cell or for every link."""

    def __init__(self, coefficients: Labelled, delays: Stored) -> None:
        if delays.is_complex:
            raise InputError("expected real delays in seconds, got complex ones.")
        stored, names = coefficients.stored, coefficients.axes.names
        if len(names) > len(stored.shape):
            raise InputError("a list of paths cannot have flattened axes. Save it with its own.")
        self._coefficients, self._delays = coefficients, delays
        outer, inner = names[: stored.cell_axes], names[stored.cell_axes :]
        # In a cell array or a folder, each link may have its own number of paths.
        by_link = stored.cell and outer and set(outer) <= set(LINK) and "user" not in inner
        self._whole = None if by_link else _aligned(delays, coefficients)
        grid = stored.shape[: stored.cell_axes]
        if by_link and delays.cell and delays.shape[: delays.cell_axes] != grid:
            raise InputError(
                f"expected delays for each of {list(grid)} users, got "
                f"{list(delays.shape[: delays.cell_axes])}."
            )

    def response(self, users: slice, times: slice, frequencies_hz: Real) -> Complex:
        """[user, time, rx, frequency, antenna] at `frequencies_hz`."""
        parts = [_response(*part, frequencies_hz) for part in self.read(users, times)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def read(self, users: slice, times: slice) -> list[tuple[Complex, Real]]:
        """Coefficients [user, time, rx, path, antenna] and delays, in runs of consecutive users."""
        if self._whole is not None:
            return [(self._coefficients.read(users, times), self._whole.read(users, times))]
        return [self._one_user(user, times) for user in range(users.start, users.stop)]

    def _one_user(self, user: int, times: slice) -> tuple[Complex, Real]:
        array = self._coefficients
        count = array.stored.cell_axes
        names, grid = array.axes.names[:count], array.stored.shape[:count]
        sizes = [size for name, size in zip(names, grid, strict=True) if name == "user"]
        of_user = iter(np.unravel_index(user, sizes or [1]))
        place = tuple(int(next(of_user)) if name == "user" else array.cell or 0 for name in names)
        gains = _like_first(_entry(array.stored, place), array, user)
        delays = _entry(self._delays, place) if self._delays.cell else self._delays
        only = slice(0, 1)
        return gains.read(only, times), _aligned(delays, gains).read(only, times)


def has_carrier_phase(paths: PathList, users: int, carrier_hz: float) -> bool:
    """Whether the coefficients hold the phase exp(-2j*pi*carrier_hz*delay) across the antennas.

    It can be told only where each antenna has its own delays, and is False elsewhere. With a
    carrier of 0, it says that the delays differ between antennas while the phases do not.
    """
    gaps, errors = [], []
    for user in np.unique(np.linspace(0, users - 1, 32).astype(int)).tolist():
        ((gains, delays),) = paths.read(slice(user, user + 1), slice(0, 1))
        if delays.shape[-1] == 1:
            return False
        gains = gains[0, 0, 0, :64, :64].astype(np.complex128)
        seconds = delays[0, 0, 0, :64, :64].astype(np.float64)
        first, second = np.triu_indices(gains.shape[-1], 1)
        with np.errstate(all="ignore"):
            product = gains[:, second] * gains[:, first].conj()
            gap = seconds[:, second] - seconds[:, first]
        used = np.isfinite(product) & np.isfinite(gap) & (product != 0) & (gap != 0)
        gaps.append(np.abs(gap[used]))
        errors.append(np.angle(product[used] * np.exp(2j * np.pi * carrier_hz * gap[used])))
    gap, error = np.concatenate(gaps), np.concatenate(errors)
    if not len(gap):
        return False
    # Where the delays nearly agree, so do the phases at any carrier.
    far = gap >= np.median(gap)
    return bool(np.mean(np.abs(error[far]) < _SAME_PHASE) > _AGREEING_SHARE)


def _entry(cells: Stored, place: tuple[int, ...]) -> Stored:
    """The array at `place` of a cell array, which may hold further cell arrays."""
    while place and cells.cell is not None:
        own = cells.cell_axes - cells.cell(0).cell_axes
        number = np.ravel_multi_index(place[:own], cells.shape[:own], order="F")
        cells, place = cells.cell(int(number)), place[own:]
    return cells


def _like_first(entry: Stored, coefficients: Labelled, user: int) -> Labelled:
    """One user's coefficients, which may differ from the first user's only in their paths."""
    outer = coefficients.stored.cell_axes
    names, first = coefficients.axes.names[outer:], coefficients.stored.shape[outer:]
    # MATLAB drops the trailing axis of a user with a single path.
    shape = entry.shape + (1,) * (len(names) - len(entry.shape))
    sizes = zip(names, shape, first, strict=False)
    if len(shape) > len(names) or any(a != b for name, a, b in sizes if name != "path"):
        raise InputError(
            f"entry {user + 1} has coefficients {list(entry.shape)}, but another has "
            f"{list(first)}. Only the number of paths may differ between users: cut them to match."
        )
    return Labelled(entry, Axes.plain(entry.shape, names[: len(entry.shape)]), coefficients.cell)


def _aligned(delays: Stored, coefficients: Labelled) -> Labelled:
    """The delays under the names of those axes of the coefficients along which they vary."""
    shape, names = coefficients.stored.shape, coefficients.axes.names
    check_limit("paths", coefficients.axes.size("path"), "Are the axes right?")
    own = [axis for axis, size in enumerate(delays.shape) if size > 1]
    needed = {axis for axis, name in enumerate(names) if name == "path" and shape[axis] > 1}
    matches = [
        axes
        for axes in itertools.combinations(range(len(shape)), len(own))
        if needed <= set(axes) and [shape[a] for a in axes] == [delays.shape[a] for a in own]
    ]
    # Where sizes coincide, axes in the same place win, and then delays common to all antennas.
    common = [axes for axes in matches if not {names[a] for a in axes} & {"rx", *SPACE}]
    matches = [tuple(own)] if tuple(own) in matches else common or matches
    labels: set[Names] = set()
    for axes in matches:
        rest = iter(axes)
        labels.add(tuple(names[next(rest)] if size > 1 else UNUSED for size in delays.shape))
    if len(labels) == 1:
        aligned = Labelled(delays, Axes.plain(delays.shape, labels.pop()), coefficients.cell)
        groups = ("user",), SPACE
        if all(
            aligned.axes.size(*group) in (1, coefficients.axes.size(*group)) for group in groups
        ):
            return aligned
    raise InputError(
        f"cannot match the delays {list(delays.shape)} to the coefficients {list(shape)}, read as "
        f"[{', '.join(names)}]. Check --axes, or save the delays in the coefficients' shape."
    )


def _response(gains: Complex, delays: Real, frequencies_hz: Real) -> Complex:
    """`gains` is [user, time, rx, path, antenna], and `delays` broadcasts to that."""
    # Ray tracers pad the list with paths of no gain, whose delays mean nothing.
    used = gains != 0
    if delays.shape[-1] == 1:
        used = used.any(axis=-1, keepdims=True)
    seconds = np.where(used, delays.astype(np.float64), 0)
    if (longest := np.abs(seconds[np.isfinite(seconds)]).max(initial=0)) > _LONGEST_DELAY:
        raise InputError(f"expected delays in seconds, got one of {longest:g}. Save them so.")
    if (seconds == seconds[..., :1]).all():
        phases = np.exp(-2j * np.pi * frequencies_hz[:, None] * seconds[..., None, :, 0])
        common: Complex = phases @ gains
        return common
    return np.stack(
        [(gains * np.exp(-2j * np.pi * f * seconds)).sum(axis=-2) for f in frequencies_hz],
        axis=-2,
    )
