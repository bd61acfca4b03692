"""The layout of a space-delay tracking report, and what it does to the state."""

from collections.abc import Iterator, Mapping
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from fddsim.base.errors import InputError, ReportError
from fddsim.messages.fields import CodedField, Field, Item, Section, Values, bits_for
from fddsim.messages.layout import Layout
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int, Real
from fddsim.schemes.layered.codebook import HIGHEST_RANK, RI, check_ranks
from fddsim.schemes.sdp.codebook.atoms import AXES, Lattice
from fddsim.schemes.sdt.codebook import motion
from fddsim.schemes.sdt.codebook.coder import WORD, fit_classes, read_corrections
from fddsim.schemes.sdt.codebook.motion import (
    COLUMNS,
    GAIN_COLUMNS,
    MOST_ATOMS,
    PAST,
    STEPS,
    Tracks,
)
from fddsim.schemes.sdt.codebook.spectrum import is_fast, spectral_gains
from fddsim.schemes.sdt.codebook.synthesis import channels, smooth_gains
from fddsim.schemes.tracker import LINK_BITS, Tracker

END, BIRTH, MOVE = range(3)
"""The values of `event`."""

SAME_STEP = 15
"""The value of `step` that keeps the step's index. Each one more is 3 dB finer."""

STEP = CodedField(
    "step",
    tuple((1, 3, 4, 5, 9)[min(abs(value - SAME_STEP), 4)] for value in range(2 * SAME_STEP + 1)),
    f"the quantiser's step: {SAME_STEP} keeps it, and each one more is 3 dB finer",
)
EVENT_BITS = (1, 2, 2)
WAYS = 2 * len(AXES)
STRIDE = 2
"""The lattice points that a move spans."""

_FIRST_STEP = 5
_HEADER_BITS = 9  # The link of a fresh start, a small change of step, and the end of the events.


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
        self.ri_bits = bits_for(self.max_rank)
        self.place_bits = self._place_bits(bits - self.ri_bits - _HEADER_BITS - EVENT_BITS[BIRTH])
        """[axis]: the widths of a birth's fields."""
        self.birth_bits = EVENT_BITS[BIRTH] + sum(self.place_bits)
        self.move_bits = EVENT_BITS[MOVE] + bits_for(self.most_atoms * WAYS)
        self._ri = Field(RI, self.ri_bits, limit=self.max_rank, about="rank less 1")
        self.layout = Layout(self._items)

    def start(self) -> State:
        return State(self._newborn(np.zeros((0, 3), np.int64)), _FIRST_STEP, 1, 1)

    def advance(self, state: State, periods: int) -> State:
        old = state.tracks
        tracks = old._replace(gains=old.gains.copy(), activity=old.activity.copy())
        motion.advance(tracks, periods)
        return state._replace(tracks=tracks, periods=min(state.periods + periods, motion.PAUSE))

    def correct(self, state: State, report: Values) -> State:
        births, moves = self.events(report)
        tracks, rank = self.changed(state.tracks, births, moves), report[RI] + 1
        index = min(max(state.step + report["step"] - SAME_STEP, 0), motion.FINEST)
        step, bits = int(STEPS[index]), self.room(report, len(births), len(moves))
        corrections = np.empty((len(tracks.atoms), rank, self.panel.polarisations, 2), np.int64)
        read_corrections(
            np.array(report["corrections"], np.int64),
            bits,
            self.classes(tracks, rank, step, bits),
            corrections.reshape(-1, 2 * self.panel.polarisations),
        )
        motion.correct(tracks, corrections, step, state.periods)
        motion.remember(tracks.gains.reshape(-1, GAIN_COLUMNS), tracks.past.reshape(-1, 2 * PAST))
        earlier = state.ages[: PAST - 1] if state.periods < motion.PAUSE else ()
        ages = (0, *(age + state.periods for age in earlier))
        return State(motion.survivors(tracks, step), index, rank, 0, ages)

    def estimate(self, state: State, ahead: Real) -> Complex:
        rank = min(state.rank, self.layers)
        if ahead.any() and is_fast(state.tracks, state.ages):
            gains = spectral_gains(state.tracks, state.ages, rank, int(STEPS[state.step]), ahead)
        else:
            gains = smooth_gains(state.tracks, rank, ahead)
        layers = channels(self.lattice, state.tracks.atoms, gains)
        if rank < self.layers:
            layers = np.pad(layers, ((0, 0), (0, self.layers - rank), (0, 0), (0, 0)))
        return layers.reshape(len(ahead), *self.estimate_shape)

    def events(self, report: Values) -> tuple[list[list[int]], list[int]]:
        """The positions [birth, axis] of a report's births, and the values of its moves."""
        births, moves = [], []
        for index in count():
            if report[f"event_{index}"] == END:
                break
            if report[f"event_{index}"] == MOVE:
                moves.append(report[f"move_{index}"])
            else:
                named = zip(AXES, self.lattice.periods.tolist(), self.place_bits, strict=True)
                births.append([report[f"{a}_{index}"] * size >> bits for a, size, bits in named])
        return births, moves

    def changed(self, tracks: Tracks, births: Any, moves: list[int]) -> Tracks:
        """A copy of `tracks` after `moves` and with the `births` [atom, axis] that have room."""
        positions = np.reshape(births, (-1, 3))[: self.most_atoms - len(tracks.atoms)]
        if len(positions):
            parts = zip(tracks, self._newborn(positions), strict=True)
            result = Tracks(*(np.concatenate(both) for both in parts))
        else:
            result = Tracks(*(part.copy() for part in tracks))
        for move in moves:
            atom, way = divmod(move, WAYS)
            if atom < len(tracks.atoms):
                axis = way // 2
                place = result.atoms[atom, axis] + STRIDE * (2 * (way % 2) - 1)
                laps, result.atoms[atom, axis] = divmod(place, self.lattice.periods[axis])
                # A ramp of even length changes its sign with each lap.
                if laps and self.lattice.sizes[axis] % 2 == 0:
                    result.gains[atom, ..., : motion.IDLE] *= -1
                    result.past[atom] *= -1
        return result

    def classes(self, tracks: Tracks, rank: int, step: int, bits: int) -> Int:
        """[atom * layer]: the codes of corrections of `step` that have so many `bits`."""
        sizes = np.empty((len(tracks.atoms), rank), np.int64)
        motion.expected_sizes(tracks, step, sizes)
        fit_classes(flat := sizes.reshape(-1), 2 * self.panel.polarisations, bits)
        return flat

    def room(self, header: Values, births: int, moves: int) -> int:
        """The bits left for the corrections, after `header` and so many events."""
        events = births * self.birth_bits + moves * self.move_bits + EVENT_BITS[END]
        spent: int = header.get(LINK_BITS, 0) + self.ri_bits + STEP.lengths[header["step"]]
        return self.bits - spent - events

    def size_cases(self) -> Mapping[str, Values]:
        """Every report has the same size. This one has a move, and a birth if there is room."""
        events = [MOVE, BIRTH] if self.bits >= 2 * self.birth_bits + self.move_bits else [BIRTH]
        named = {f"event_{index}": event for index, event in enumerate([*events, END])}
        return {"": {RI: self.max_rank - 1, "step": SAME_STEP} | named}

    def explain(self, report: Values) -> dict[str, Any]:
        """The rank, each birth's lattice position, and each move's atom, axis and stride."""
        births, moves = self.events(report)
        ways = [[move // WAYS, move % WAYS // 2, STRIDE * (2 * (move % 2) - 1)] for move in moves]
        return {"rank": report[RI] + 1, "births": births, "moves": ways}

    def _newborn(self, positions: Int) -> Tracks:
        shape = (len(positions), self.max_rank)
        atoms = np.zeros((len(positions), COLUMNS), np.int64)
        atoms[:, :3] = positions
        gains = np.zeros((*shape, self.panel.polarisations, GAIN_COLUMNS), np.int64)
        past = np.zeros((*gains.shape[:3], PAST, 2), np.int32)
        return Tracks(atoms, gains, np.zeros(shape, np.int64), past)

    def _place_bits(self, room: int) -> list[int]:
        """At least four places to a DFT bin, or fewer, axis by axis, until a birth fits `room`."""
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
            yield _event_field(index)
            events[event := values[f"event_{index}"]] += 1
            if (room := self.room(values, events[BIRTH], events[MOVE])) < 0:
                raise ReportError(f"the events take more than the report's {self.bits} bits")
            if event == END:
                break
            if event == MOVE:
                yield _move_field(index, self.most_atoms)
            else:
                yield from _birth_fields(index, *self.place_bits)
        yield Section("corrections")
        yield _corrections_field(room)


@cache
def _event_field(index: int) -> CodedField:
    return CodedField(f"event_{index}", EVENT_BITS, "0 ends the events, 1 is a birth, 2 a move")


@cache
def _move_field(index: int, atoms: int) -> Field:
    about = "6 times the atom, plus 2 times the axis, plus 1 for upwards"
    return Field(f"move_{index}", bits_for(atoms * WAYS), limit=atoms * WAYS, about=about)


@cache
def _birth_fields(index: int, *widths: int) -> list[Field]:
    return [
        Field(f"{axis}_{index}", width, about=f"the new atom's {axis}")
        for axis, width in zip(AXES, widths, strict=True)
    ]


@cache
def _corrections_field(bits: int) -> Field:
    widths = tuple(min(WORD, bits - start) for start in range(0, bits, WORD))
    return Field("corrections", widths, about="the arithmetic code of every gain's correction")
