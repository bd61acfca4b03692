"""Chains of reports: how a `Tracker`'s report names the one that it builds on.

docs/reference/memory-format.md states the format.
"""

import binascii
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np
from bitarray import bitarray

from fddsim.base.errors import InputError, ReportError
from fddsim.messages.fields import CodedField, Field, Item, Section, Values
from fddsim.messages.layout import Layout, Nested
from fddsim.phy.vectors import Complex, Real
from fddsim.schemes.codebook import Codebook, WrappingCodebook
from fddsim.schemes.layered.codebook import RI, LayeredCodebook, layer_key
from fddsim.schemes.tracker import LINK_BITS, STATE, Tracker

FRESH = 0
"""The `link` of a report that starts a chain."""

_LINK = CodedField(
    "link",
    (4, 1, 2, 3, *[8] * 8, *[15] * 1024),
    "how many periods ago the report that this one builds on was sent, or 0 for a fresh start",
)
_CHECK = Field("check", 1, about="a bit of the digest of the reports that this one builds on")

LONGEST_LINK = len(_LINK.lengths) - 1
LINK_SIZES = sorted({length + 1 for length in _LINK.lengths})
"""The bits that `link` and `check` may take together."""
MOST_LINK_BITS = LINK_SIZES[-1]

BASIS, OWN, _AFTER = "basis", "tracker", "states after"
_FEEDBACK = 0x1002D  # x^16 + x^5 + x^3 + x^2 + 1, which is primitive.


class TrackerReference(NamedTuple):
    """What an end keeps of one report, for later ones to build on."""

    slot: int
    states: tuple[Any, ...]
    """One for each layer of a layered report, and otherwise one."""
    rank: int
    digest: int
    """Of all payloads since the fresh start."""
    started: int
    """The slot of that start."""


def next_digest(digest: int, payload: bitarray) -> int:
    """One step of a 16-bit shift register, plus the CRC of the payload.

    If two ends' digests differ and they take in the same payloads from then on, their top bits
    differ within 16 steps.

    >>> hex(next_digest(0x8000, bitarray("1")))
    '0x91a5'
    """
    shifted = digest << 1 ^ (_FEEDBACK if digest >> 15 else 0)
    return shifted ^ binascii.crc_hqx(payload.tobytes(), 0)


def is_tracker(codebook: Codebook) -> bool:
    """Whether `codebook`, or each of its layers, has memory."""
    return isinstance(
        codebook.inner if isinstance(codebook, LayeredCodebook) else codebook, Tracker
    )


class ChainCodebook(WrappingCodebook):
    """The reports of `inner`, a tracker or layers of one, each behind its link.

    Reports go every `period` slots. One that has no basis among its values starts a chain.
    """

    def __init__(self, inner: Codebook, period: int) -> None:
        super().__init__(inner)
        if inner.wideband_layout is not None or inner.intervals > 1:
            raise InputError(
                "a Tracker has one kind of report and one interval. Remove its wideband_layout and "
                "intervals, and let `estimate` move with time."
            )
        tracker = inner.inner if isinstance(inner, LayeredCodebook) else inner
        assert isinstance(tracker, Tracker)
        self.tracker, self.period = tracker, period
        self.layers, self.max_rank = inner.layers, getattr(inner, "max_rank", inner.layers)
        self.scheme_name = tracker.scheme_name
        self.notes = [*inner.notes, "Each report builds on an earlier one, which `link` names."]
        self.ahead: Real = np.zeros(1)
        """[interval]: the periods after a report's measurement that its estimates are for."""
        self._layered = tracker is not inner
        self._own = Nested(OWN, inner.layout, BASIS, None)
        self.layout = Layout(self._items)

    def with_intervals(self, ahead: Real, interval_slots: int) -> Self:
        """The same codebook with estimates for `ahead` [interval] periods after a measurement."""
        moving = copy(self)
        moving.ahead, moving.intervals, moving.interval_slots = ahead, len(ahead), interval_slots
        return moving

    def link_of(self, payload: bitarray) -> tuple[int, int]:
        """The `link` and `check` of a payload. Raises ReportError if it is too short for them."""
        values: Values = {}
        _CHECK.read(payload, _LINK.read(payload, 0, values), values)
        return values["link"], values["check"]

    def basis(self, base: TrackerReference | None, slot: int, link: int | None = None) -> Values:
        """What the report of `slot` starts from if it builds on `base`, or on nothing.

        `link` is what the report says, where that may differ from the truth.
        """
        if base is None:
            periods, check = FRESH, 0
            states = [self.tracker.start() for _ in range(self.max_rank if self._layered else 1)]
        else:
            periods, check = max((slot - base.slot) // self.period, 1), base.digest >> 15
            states = [self.tracker.advance(state, periods) for state in base.states]
        link = periods if link is None else link
        tracks = [self.track(state, link) for state in states]
        layers = {layer_key(layer, True): track for layer, track in enumerate(tracks)}
        return {"link": link, "check": check, BASIS: layers if self._layered else tracks[0]}

    def track(self, state: Any, link: int) -> Values:
        """What the tracker's own layout and encoder are given."""
        return {STATE: state, LINK_BITS: _LINK.lengths[link] + 1}

    def reference(
        self, base: TrackerReference | None, slot: int, report: Values, payload: bitarray
    ) -> TrackerReference:
        """What to keep of the `report` of `slot`, which built on `base`."""
        digest = next_digest(base.digest if base else 0, payload)
        return TrackerReference(slot, *self._after(report), digest, base.started if base else slot)

    def estimates(self, states: Sequence[Any], rank: int, ahead: Real) -> Complex:
        """[interval, layer, subband, antenna], at any scale, for `ahead` [interval] periods on."""
        shape = (len(ahead), self.layers, self.subbands, self.panel.ports)
        estimates = np.zeros(shape, complex)
        for layer, state in enumerate(states[: min(rank, self.layers)]):
            own = estimates if self.tracker.layers > 1 else estimates[:, layer]
            estimate = self.tracker.estimate(state, ahead)
            try:
                own[:] = estimate
            except ValueError:
                raise InputError(
                    f"the tracker of {self.scheme_name} gave an estimate of the shape "
                    f"{np.shape(estimate)}, where {own.shape} is expected. Mend its `estimate`."
                ) from None
        return estimates

    def decode(self, reports: Sequence[Values]) -> Complex:
        estimates = [self.estimates(*self._after(report), self.ahead) for report in reports]
        return np.reshape(estimates, (len(reports), *self.estimate_shape))

    def size_cases(self) -> Mapping[str, Values]:
        """Each of the tracker's own cases, in a report that builds on the one before."""
        basis = self.basis(None, 0, link=1)
        return {
            label: basis | {OWN: self.inner.layout.complete(basis[BASIS] | values)}
            for label, values in self.inner.size_cases().items()
        }

    def explain(self, report: Values) -> dict[str, Any]:
        """What the tracker says of its own fields."""
        return self.inner.explain(report[OWN])

    def _after(self, report: Values) -> tuple[tuple[Any, ...], int]:
        """The states and the rank after `report`. They are worked out once, and kept in it."""
        if report.get("link") and report[BASIS].get("unknown"):
            raise ReportError(
                f"the report builds on one sent {report['link']} periods before. Decode the whole "
                "chain from its report file"
            )
        if _AFTER not in report:
            own, correct = report[OWN], self.tracker.correct
            if self._layered:
                states = [
                    correct(track[STATE], own[layer_key(layer)])
                    if layer_key(layer) in own
                    else track[STATE]
                    for layer, track in enumerate(report[BASIS].values())
                ]
                report[_AFTER] = tuple(states), own[RI] + 1
            else:
                report[_AFTER] = (correct(own[STATE], own),), self.max_rank
        after: tuple[tuple[Any, ...], int] = report[_AFTER]
        return after

    def _items(self, values: Values) -> Iterator[Item]:
        yield Section("link")
        yield _LINK
        yield _CHECK
        if BASIS not in values:
            # A lone payload can be listed, though only a fresh start can be decoded.
            link = values["link"]
            values[BASIS] = self.basis(None, 0, link)[BASIS] | ({"unknown": True} if link else {})
        yield Section("tracker")
        yield self._own
