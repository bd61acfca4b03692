"""The layout of a space-delay tracking report, and what it does to the state."""

from collections.abc import Iterator, Mapping
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.base.errors import InputError, ReportError
from fddsim.messages.fields import CodedField, Field, Item, Section, Values, bits_for
from fddsim.messages.layout import Layout
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Bool, Complex, Int, Real
from fddsim.schemes.layered.codebook import HIGHEST_RANK, RI, check_ranks
from fddsim.schemes.sdp.codebook.atoms import AXES, Lattice
from fddsim.schemes.sdt.codebook import motion
from fddsim.schemes.sdt.codebook.coder import WORD, fit_classes, read_corrections
from fddsim.schemes.sdt.codebook.estimate import channels, forecast_gains
from fddsim.schemes.sdt.codebook.motion import (
    AGE,
    COLUMNS,
    GAIN_COLUMNS,
    MOST_ATOMS,
    PAST,
    STEPS,
    STRIDE,
    WAYS,
    Tracks,
)
from fddsim.schemes.tracker import LINK_BITS, Tracker

END, ADD, MOVE = range(3)
"""The values of `event`."""

SAME_STEP = 15
"""The value of `step` that keeps the step's index. Each one more is 3 dB finer."""

STEP = CodedField(
    "step",
    tuple((1, 3, 4, 5, 9)[min(abs(value - SAME_STEP), 4)] for value in range(2 * SAME_STEP + 1)),
    f"the quantiser's step: {SAME_STEP} keeps it, and each one more is 3 dB finer",
)
EVENT_BITS = (1, 2, 2)

_FIRST_STEP = 5
"""A step of 0.18, at which a first report resolves its few strongest atoms."""

_HEADER_BITS = 9  # The link of a fresh start, a small change of step, and the end of the events.


_CORRECTIONS = Section("corrections")


class State(NamedTuple):
    """What both ends hold of one user."""

    tracks: Tracks
    step: int
    """The place in STEPS of the last report's step."""
    rank: int
    periods: int
    """Since the last report."""
    ages: tuple[int, ...] = ()
    """[past gain]: the periods from it to the last report."""


class SdtCodebook(Tracker):
    """Reports of exactly `bits`, link included, that add, move and correct space-delay atoms."""

    highest_rank = HIGHEST_RANK

    def __init__(self, panel: Panel, subbands: int, bits: int, ranks: tuple[int, int]) -> None:
        """`ranks` holds the rank that is encoded or decoded, and the highest that is allowed."""
        super().__init__(panel, subbands)
        check_ranks(panel, *ranks)
        self.bits, (self.layers, self.max_rank) = bits, ranks
        self.exact_bits = bits
        self.lattice = Lattice(panel, subbands)
        self.most_atoms = min(MOST_ATOMS, subbands * panel.elements)
        self._periods: list[int] = self.lattice.periods.tolist()
        self.ri_bits = bits_for(self.max_rank)
        self.place_bits = self._place_bits(bits - self.ri_bits - _HEADER_BITS - EVENT_BITS[ADD])
        """[axis]: the widths of a new atom's fields."""
        self.addition_bits = EVENT_BITS[ADD] + sum(self.place_bits)
        self.move_bits = EVENT_BITS[MOVE] + bits_for(self.most_atoms * WAYS)
        self._ri = Field(RI, self.ri_bits, limit=self.max_rank, about="rank less 1")
        self.layout = Layout(self._items)

    def start(self) -> State:
        return State(self._empty(0), _FIRST_STEP, 1, 1)

    def advance(self, state: State, periods: int) -> State:
        old = state.tracks
        tracks = Tracks(old.atoms, old.gains.copy(), old.activity.copy(), old.past)
        motion.advance(tracks, periods)
        idle = min(state.periods + periods, motion.PAUSE)
        return State(tracks, state.step, state.rank, idle, state.ages)

    def correct(self, state: State, report: Values) -> State:
        additions, moves = self.events(report)
        old, rank = len(state.tracks.atoms), report[RI] + 1
        if additions and old < self.most_atoms:
            tracks = self._empty(min(old + len(additions), self.most_atoms))
            for part, known in zip(tracks, state.tracks, strict=True):
                part[:old] = known
            tracks.atoms[old:, :3] = additions[: self.most_atoms - old]
        else:
            tracks = Tracks(*map(np.ndarray.copy, state.tracks))
        index = min(max(state.step + report["step"] - SAME_STEP, 0), motion.FINEST)
        atoms, shape = len(tracks.atoms), self.lattice.geometry
        moved = np.array([move for move in moves if move // WAYS < old], np.int64)
        code = (
            np.array(report["corrections"], np.int64),
            self.room(report, len(additions), len(moves)),
        )
        corrections = np.empty((atoms, rank, self.panel.polarisations, 2), np.int64)
        by_group = corrections.reshape(atoms * rank, 2 * self.panel.polarisations)
        work = (
            np.empty(atoms * rank, np.int64),
            corrections,
            by_group,
            (kept := np.empty(atoms, bool)),
        )
        if (
            apply_report(
                tracks, moved, shape.sizes, shape.periods, *code, index, state.periods, *work
            )
            < atoms
        ):
            tracks = Tracks(*(part[kept] for part in tracks))
        earlier = state.ages[: PAST - 1] if state.periods < motion.PAUSE else ()
        return State(tracks, index, rank, 0, (0, *[age + state.periods for age in earlier]))

    def estimate(self, state: State, ahead: Real) -> Complex:
        rank, step = min(state.rank, self.layers), int(STEPS[state.step])
        gains = forecast_gains(state.tracks, state.ages, rank, step, ahead)
        layers = channels(self.lattice, state.tracks.atoms, gains, self.layers)
        return layers.reshape(len(ahead), *self.estimate_shape)

    def events(self, report: Values) -> tuple[list[list[int]], list[int]]:
        """The positions [atom, axis] that a report adds, and the values of its moves."""
        additions, moves = [], []
        for index in count():
            event, move, *axes = event_keys(index)
            if report[event] == END:
                break
            if report[event] == MOVE:
                moves.append(report[move])
            else:
                named = zip(axes, self._periods, self.place_bits, strict=True)
                additions.append([report[key] * period >> bits for key, period, bits in named])
        return additions, moves

    def room(self, header: Values, additions: int, moves: int) -> int:
        """The bits left for the corrections, after `header` and so many events."""
        events = additions * self.addition_bits + moves * self.move_bits + EVENT_BITS[END]
        spent: int = header.get(LINK_BITS, 0) + self.ri_bits + STEP.lengths[header["step"]]
        return self.bits - spent - events

    def size_cases(self) -> Mapping[str, Values]:
        """Every report has the same size. This one has a move, and a new atom if there is room."""
        events = [MOVE, ADD] if self.bits >= 2 * self.addition_bits + self.move_bits else [ADD]
        named = {f"event_{index}": event for index, event in enumerate([*events, END])}
        return {"": {RI: self.max_rank - 1, "step": SAME_STEP} | named}

    def explain(self, report: Values) -> dict[str, Any]:
        """The rank, each new atom's lattice position, and each move's atom, axis and stride."""
        additions, moves = self.events(report)
        ways = [[move // WAYS, move % WAYS // 2, STRIDE * (2 * (move % 2) - 1)] for move in moves]
        return {"rank": report[RI] + 1, "births": additions, "moves": ways}

    def _empty(self, atoms: int) -> Tracks:
        shape = atoms, self.max_rank, self.panel.polarisations
        return Tracks(
            np.zeros((atoms, COLUMNS), np.int64),
            np.zeros((*shape, GAIN_COLUMNS), np.int64),
            np.zeros(shape[:2], np.int64),
            np.zeros((*shape, PAST, 2), np.int32),
        )

    def _place_bits(self, room: int) -> list[int]:
        """At least four places to a DFT bin, or fewer, axis by axis, until they fit `room`."""
        sizes = self.lattice.sizes
        widths = [bits_for(size) + 2 if size > 1 else 0 for size in sizes]
        for axis in (2, 1, 0, 2, 1, 0):
            widths[axis] -= sum(widths) > room and sizes[axis] > 1
        if sum(widths) > room:
            raise InputError(
                f"a new atom on this array and {sizes[0]} subbands needs a report of "
                f"{self.bits + sum(widths) - room} bits. Raise bits."
            )
        return widths

    def _items(self, values: Values) -> Iterator[Item]:
        yield self._ri
        yield STEP
        events = [0, 0, 0]
        for index in count():
            yield (field := _event_field(index))
            events[event := values[field.name]] += 1
            if (room := self.room(values, events[ADD], events[MOVE])) < 0:
                raise ReportError(f"the events take more than the report's {self.bits} bits")
            if event == END:
                break
            if event == MOVE:
                yield _move_field(index, self.most_atoms)
            else:
                yield from _position_fields(index, *self.place_bits)
        yield _CORRECTIONS
        yield _corrections_field(room)


@compiled
def apply_report(
    tracks: Tracks,
    moves: Int,
    sizes: Int,
    periods: Int,
    words: Int,
    bits: int,
    step_index: int,
    elapsed: int,
    classes: Int,
    corrections: Int,
    by_group: Int,
    kept: Bool,
) -> int:
    """Apply a report's `moves` and the corrections in `words`. Return how many atoms are `kept`.

    `classes` and `corrections` [atom, layer, polarisation, 2] are work space, and `by_group` is the
    second as [atom * layer, part].
    """
    step, rank = STEPS[step_index], corrections.shape[1]
    for move in moves:
        motion.apply_move(tracks, move // WAYS, move % WAYS, sizes, periods)
    for group in range(len(classes)):
        atom, layer = group // rank, group % rank
        classes[group] = motion.expected_size(
            tracks.activity[atom, layer], tracks.atoms[atom, AGE], step
        )
    fit_classes(classes, len(classes), by_group.shape[1], bits)
    read_corrections(words, bits, classes, by_group)
    motion.correct(tracks, corrections, step, elapsed)
    motion.remember(tracks.gains, tracks.past)
    return motion.mark_kept(tracks.atoms, step, kept)


@cache
def event_keys(index: int) -> tuple[str, ...]:
    """The keys of an event, of its move, and of its position on each axis."""
    return tuple(f"{name}_{index}" for name in ("event", "move", *AXES))


@cache
def _event_field(index: int) -> CodedField:
    return CodedField(
        f"event_{index}", EVENT_BITS, "0 ends the events, 1 adds an atom, 2 moves one"
    )


@cache
def _move_field(index: int, atoms: int) -> Field:
    about = "6 times the atom, plus 2 times the axis, plus 1 for upwards"
    return Field(f"move_{index}", bits_for(atoms * WAYS), limit=atoms * WAYS, about=about)


@cache
def _position_fields(index: int, *widths: int) -> list[Field]:
    return [
        Field(f"{axis}_{index}", width, about=f"the new atom's {axis}")
        for axis, width in zip(AXES, widths, strict=True)
    ]


@cache
def _corrections_field(bits: int) -> Field:
    widths = tuple(min(WORD, bits - start) for start in range(0, bits, WORD))
    return Field("corrections", widths, about="the arithmetic code of every gain's correction")
