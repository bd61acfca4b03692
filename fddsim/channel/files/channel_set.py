"""An opened channel file, read a piece at a time in our own order."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fddsim.base.errors import InputError, InputWarning
from fddsim.base.limits import check_limit
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int, Real, squared

CHUNK_USERS = 1000
CHUNK_BYTES = 32 << 20
_GROUP = 4  # Spectral efficiency is evaluated on consecutive groups of four users.


@dataclass(frozen=True)
class Reading:
    """How a file was understood, for `fddsim inspect` and for messages."""

    source: str = "the channel array"
    container: str = "array in memory"
    variable: str = ""
    shape: tuple[int, ...] = ()
    axes: tuple[str, ...] = ()
    port_order: str = "nr"

    @property
    def is_file(self) -> bool:
        return self.container != Reading.container

    @property
    def array(self) -> str:
        return f"{self.variable or 'the array'} {list(self.shape)}"

    @property
    def subject(self) -> str:
        """What a message about the values begins with."""
        return (
            f"{self.source}: {self.array}" if self.is_file else f"{self.source} {list(self.shape)}"
        )


@dataclass(frozen=True)
class Advice:
    """Why a reading does not look like a channel, and the flags that give a better one."""

    reasons: tuple[str, ...]
    flags: str
    """Empty if no flags would mend it."""
    axes: tuple[str, ...]
    """The axes of the better reading."""
    port_order: str | None = None
    """The better port order among them."""
    is_tie: bool = False
    """Whether the antennas move to another axis of the same size."""

    @property
    def because(self) -> str:
        return "; ".join(self.reasons)

    def __str__(self) -> str:
        return f"{self.because}." + (f" Read it with: {self.flags}" if self.flags else "")


@dataclass(eq=False)
class ChannelSet:
    """Channels [user, time, rx, subband, antenna] in NR port order, read on demand."""

    users: int
    times: int
    rx: int
    subbands: int
    panel: Panel
    dtype: np.dtype[Any]
    fetch: Callable[[slice, slice], Complex] = field(repr=False)
    """Reads consecutive users and time steps. The slices are not empty and lie in range."""
    reading: Reading = field(default_factory=Reading)
    notes: list[str] = field(default_factory=list)
    """What was inferred or reduced."""
    _known_finite: bool = field(default=False, init=False, repr=False)
    stored_bytes: int = 0
    """What `fetch` handles for one user at one time, where that is more than it returns."""

    advice: Advice | None = None
    """What the check against physics found."""

    @property
    def cells(self) -> int:
        """The base stations along the file's axis `cell`, or 1 without that axis."""
        return 1

    def of_cell(self, index: int) -> "ChannelSet":
        """Every user's link to one cell, with the file's absolute gains. A link may be zero."""
        return [self][index]

    @property
    def doubt(self) -> str | None:
        """The text of the warning about this reading, if there is one."""
        if self.advice is None:
            return None
        text = str(self.advice)
        if not self.reading.is_file:
            text = text.replace("Read it with", "Mend it, or save it and read the file with")
        return f"{self.reading.source} seems to be misread: {text}"

    def warn(self) -> None:
        """Warn of any `doubt`."""
        if self.doubt is not None:
            warnings.warn(self.doubt, InputWarning, stacklevel=3)

    def warn_of_cells(self) -> None:
        """For work without a network: warn that each user's other links are left out."""
        if self.cells > 1:
            warnings.warn(
                f"{self.reading.source} has {self.cells} cells. Only each user's link to its "
                "strongest cell is used; `fddsim run` simulates them all.",
                InputWarning,
                stacklevel=3,
            )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shortest of our own orders that holds these channels."""
        middle = (self.times, self.rx) if self.rx > 1 else (self.times,) if self.times > 1 else ()
        return (self.users, *middle, self.subbands, self.panel.ports)

    def read(self, users: slice = slice(None), times: slice = slice(None)) -> Complex:
        """A new array [user, time, rx, subband, antenna], as precise as the file."""
        who, when = range(self.users)[users], range(self.times)[times]
        shape = (len(who), len(when), self.rx, self.subbands, self.panel.ports)
        check_limit(
            "bytes in memory",
            math.prod(shape) * self.dtype.itemsize,
            f"Use fewer users or time steps of {self.reading.source} at once.",
        )
        result = np.empty(shape, self.dtype)
        for rows, columns in self._tiles(who, when):
            # NaN and infinity pass through quietly, so that `check_finite` can say where they are.
            with np.errstate(all="ignore"):
                result[rows, columns] = self.fetch(_span(who[rows]), _span(when[columns]))
        return result

    def chunks(self, times: slice = slice(None)) -> Iterator[Complex]:
        """`read` in rising users: a multiple of four of them in each chunk but the last."""
        each = max(1, len(range(self.times)[times])) * self._snapshot_bytes
        count = max(_GROUP, min(CHUNK_USERS, CHUNK_BYTES // each) // _GROUP * _GROUP)
        for first in range(0, self.users, count):
            yield self.read(slice(first, first + count), times)

    def pieces(self, users: slice = slice(None)) -> Iterator[tuple[range, range, Complex]]:
        """Every time step of `users` as (users, times, channels), small even for a long trace."""
        who, when = range(self.users)[users], range(self.times)
        for rows, columns in self._tiles(who, when):
            part = who[rows]
            chosen = _span(part)
            yield part, when[columns], self.read(chosen, columns)

    def check_finite(self) -> None:
        """Refuse NaN or infinity, saying where the first one is. The values are read only once."""
        if not self._known_finite:
            for who, when, piece in self.pieces():
                self.check_piece(who, when, piece)
            self._known_finite = True

    def check_piece(self, who: range, when: range, piece: Complex) -> None:
        """`check_finite` for one item of `pieces`."""
        finite = np.isfinite(piece)
        if finite.all():
            return
        index = np.unravel_index(np.argmin(finite), piece.shape)
        user, time, rx, subband, antenna = map(int, index)
        place = [f"user {who[user]}"]
        place += [f"time step {when[time]}"] * (self.times > 1)
        place += [f"receive antenna {rx}"] * (self.rx > 1)
        place += [f"subband {subband}", f"antenna {antenna}"]
        cure = "Expected finite values: remove or repair that user. `fddsim inspect` lists them."
        if self.advice is not None and "--nulls" in self.advice.flags:
            cure = f"It seems that {self.advice}"
        raise InputError(
            f"{self.reading.source} holds {'NaN' if np.isnan(piece[index]) else 'infinity'} at "
            f"{', '.join(place)} (counting from 0). {cure}"
        )

    @property
    def _snapshot_bytes(self) -> int:
        return self.rx * self.subbands * self.panel.ports * self.dtype.itemsize

    def _tiles(self, who: range, when: range) -> Iterator[tuple[slice, slice]]:
        """Positions in `who` and `when` that cover both, user by user, in runs that fit a chunk."""
        snapshots = max(1, CHUNK_BYTES // max(self.stored_bytes, self._snapshot_bytes))
        steps = max(1, min(len(when), snapshots)) if when.step == 1 else 1
        count = min(CHUNK_USERS, snapshots // steps) if who.step == 1 else 1
        for user in range(0, len(who), count):
            for time in range(0, len(when), steps):
                yield slice(user, user + count), slice(time, time + steps)


class SeveralCells(ChannelSet):
    """The channels of a file with an axis `cell`. Read as a whole, each user has its serving cell.

    `each` holds the links to each cell.
    """

    def __init__(self, each: list[ChannelSet]) -> None:
        first = each[0]
        sizes = first.users, first.times, first.rx, first.subbands
        super().__init__(*sizes, first.panel, first.dtype, self._fetch_served, first.reading)
        self.notes, self.stored_bytes = list(first.notes), first.stored_bytes
        self._each = [
            replace(one, reading=replace(one.reading, source=f"{one.reading.source} (cell {n})"))
            for n, one in enumerate(each)
        ]

    @property
    def cells(self) -> int:
        return len(self._each)

    def of_cell(self, index: int) -> ChannelSet:
        return self._each[index]

    @cached_property
    def serving(self) -> Int:
        """[user]: the cell of the highest mean power. A link that is not finite counts as that."""
        strongest, serving = np.full(self.users, -np.inf), np.zeros(self.users, np.int64)
        for cell, links in enumerate(self._each):
            energy = np.full(self.users, -np.inf)
            for who, _, piece in links.pieces():
                finite = np.isfinite(piece).all(axis=(1, 2, 3, 4))
                piece[~finite] = 0
                own = np.where(finite, log2_energy(piece), np.inf)
                energy[_span(who)] = np.logaddexp2(energy[_span(who)], own)
            serving[energy > strongest] = cell
            strongest = np.maximum(strongest, energy)
        return serving

    def check_finite(self) -> None:
        for links in self._each:
            links.check_finite()

    def _fetch_served(self, who: slice, when: slice) -> Complex:
        serving = self.serving[who]
        shape = (len(serving), when.stop - when.start, self.rx, self.subbands, self.panel.ports)
        result = np.empty(shape, self.dtype)
        for cell in np.unique(serving):
            result[serving == cell] = self._each[cell].fetch(who, when)[serving == cell]
        return result


def shifted(channels: Complex, exponent: Int) -> Complex:
    """Each user of `channels` [user, ...] times 2^exponent [user], which rounds nothing."""
    if not exponent.any():
        return channels
    parts = np.ascontiguousarray(channels).view(channels.real.dtype)
    scaled: Complex = np.ldexp(parts, exponent.reshape(-1, *[1] * (channels.ndim - 1)))
    return scaled.view(channels.dtype)


def levelled(channels: Complex) -> tuple[Complex, Int]:
    """Finite `channels` [user, ...] with each user's peak near 1, and the exponents taken out."""
    flat = channels.reshape(len(channels), -1)
    peak = np.maximum(np.abs(flat.real).max(axis=1), np.abs(flat.imag).max(axis=1))
    exponent = np.frexp(peak)[1]
    return shifted(channels, -exponent), exponent


def log2_energy(channels: Complex) -> Real:
    """log2 of each user's sum of |h|^2, at any scale. A zero user has minus infinity."""
    level, exponent = levelled(channels)
    energy = squared(level).reshape(len(level), -1).sum(axis=1, dtype=np.float64)
    with np.errstate(divide="ignore"):
        result: Real = np.log2(energy) + 2 * exponent
    return result


def _span(run: range) -> slice:
    return slice(run[0], run[-1] + 1)
