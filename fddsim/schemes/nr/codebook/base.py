"""What the NR codebooks share: ranks, the two parts of a report, and precoders as estimates."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from functools import cache
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
from bitarray import bitarray

from fddsim.base.errors import InputError
from fddsim.messages.batch import FixedLayout
from fddsim.messages.cqi import CqiFormat
from fddsim.messages.fields import Field, Item, Section, Values, bits_for, choice
from fddsim.messages.layout import Layout
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex
from fddsim.schemes.codebook import Codebook
from fddsim.schemes.nr.codebook.beams import PANELS, BeamGrid
from fddsim.schemes.nr.codebook.subbands import subband_notes

_PART_1 = Section("part 1")


def rank_of(report: Values) -> int:
    """The rank of a report. The allowed ranks start at 1, so RI is the rank less 1."""
    return int(report["RI"]) + 1


class BesidePmi(NamedTuple):
    """Sizes in bits of what part 2 holds besides the PMI."""

    li: int = 0
    """LI, whether or not it is configured."""
    second_cqi: Mapping[str, int] = MappingProxyType({})
    """A second CQI, by section."""
    in_payload: int = 0
    outside_payload: int = 0


class NrCodebook(Codebook):
    """A report of CSI part 1 without its CQI, followed by CSI part 2.

    The encoder reports `rank`, and the layout allows every rank up to `max_rank`. A subclass sets
    its own attributes before it calls this constructor.
    """

    highest_rank = 2
    """The highest rank that the configuration could allow."""

    _RI_TABLE: str
    _PANELS = PANELS

    def __init__(self, panel: Panel, subbands: int, rank: int, max_rank: int | None) -> None:
        super().__init__(panel, subbands)
        self.grid = BeamGrid(panel, self._PANELS)
        max_rank = rank if max_rank is None else max_rank
        if not 1 <= rank <= max_rank <= self.highest_rank:
            raise InputError(
                f"expected 1 <= rank <= max_rank <= {self.highest_rank}, got rank={rank} and "
                f"max_rank={max_rank}. Lower the rank, or leave max_rank out."
            )
        self.layers = rank
        self.notes = subband_notes(subbands, self.subbands_per_cqi)
        self._allow_ranks(max_rank)

    def with_all_ranks(self) -> Self:
        """The same configuration with every rank allowed, which can widen part 1."""
        widened = copy(self)
        widened._allow_ranks(self.highest_rank)
        return widened

    def decode(self, reports: Sequence[Values]) -> Complex:
        """The conjugates of the first `layers` columns. Layers past a report's rank are zero."""
        shape = len(reports), self.intervals, self.layers, self.subbands, self.panel.ports
        ranks = [rank_of(report) for report in reports]
        if set(ranks) == {self.layers}:
            estimate = self._columns(reports, self.layers).reshape(shape)
        else:
            estimate = np.zeros(shape, complex)
            for rank in set(ranks):
                users = [user for user, own in enumerate(ranks) if own == rank]
                columns = self._columns([reports[user] for user in users], rank)
                columns = columns.reshape(len(users), self.intervals, rank, *shape[3:])
                estimate[users, :, :rank] = columns[:, :, : self.layers]
        np.conjugate(estimate, out=estimate)
        return estimate.squeeze(tuple(axis for axis in (1, 2) if shape[axis] == 1))

    def precoder(self, report: Values) -> Complex:
        """The specification's W [subband, port, layer], at the rank that `report` gives.

        A report of several intervals gives [interval, subband, port, layer].
        """
        rank = rank_of(report)
        columns = self._columns([report], rank).reshape(self.intervals, rank, self.subbands, -1)
        precoder: Complex = np.moveaxis(columns, 1, -1) / np.sqrt(rank)
        return precoder if self.intervals > 1 else precoder[0]

    def explain(self, report: Values) -> dict[str, Any]:
        """What the packed indices of a report stand for, as integers and lists of them."""
        return {"rank": rank_of(report)}

    def read_part1(self, bits: bitarray) -> Values:
        """The values in a payload's first `part1_bits`. Raises ReportError if they mean nothing."""
        values: Values = {}
        position = self._ri.read(bits, 0, values)
        for field in self._indicators_at(rank_of(values)):
            position = field.read(bits, position, values)
        return values

    def lengths_given(self, part1: Values) -> list[int]:
        """The rising lengths, after omission, of every payload that has this `part1`."""
        return self.layout.lengths(self.layout.complete(part1))

    def beside_pmi(self, report: Values, cqi: CqiFormat) -> BesidePmi:
        """What part 2 of `report` holds that is not PMI, for the audit."""
        return BesidePmi()

    @abstractmethod
    def size_cases(self) -> Mapping[str, Values]:
        """The smallest and the largest report of every allowed rank."""

    @abstractmethod
    def _columns(self, reports: Sequence[Values], rank: int) -> Complex:
        """The columns [user, (interval,) layer, subband, port] of W, at unit norm or zero.

        All `reports` have this `rank`.
        """

    @abstractmethod
    def _part2(self, values: Values) -> Iterable[Item | FixedLayout]:
        """The sections and fields of CSI part 2."""

    def _indicators(self, rank: int) -> Sequence[Field]:
        """The fields of part 1 that follow the CQI. Their widths are the same at every rank."""
        return ()

    def _check(self, values: Values) -> None:
        """Raise ReportError if the fields of a parsed report contradict each other."""

    def _allow_ranks(self, max_rank: int) -> None:
        self.max_rank = max_rank
        self._ri = choice("RI", max_rank, f"rank less 1 (TS 38.212 Table {self._RI_TABLE})")
        self.cqi_offset = bits_for(max_rank)
        self._indicators_at = cache(self._indicators)
        self.part1_bits = self.cqi_offset + sum(field.size({}) for field in self._indicators(1))
        self.layout = Layout(self._items, check=self._check)

    def _items(self, values: Values) -> Iterator[Item | FixedLayout]:
        yield _PART_1
        yield self._ri
        yield from self._indicators_at(rank_of(values))
        yield from self._part2(values)
