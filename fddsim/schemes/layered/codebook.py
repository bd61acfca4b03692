"""Several layers from a scheme that describes one: an RI field, and a report for each layer."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from fddsim.base.errors import InputError
from fddsim.messages.fields import Field, Item, Section, Values, bits_for
from fddsim.messages.layout import Layout, Nested
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex
from fddsim.schemes.codebook import Codebook, WrappingCodebook, read_estimates

HIGHEST_RANK = 4
RI, WIDEBAND_RI = "RI", "wideband RI"
_LENGTH_BITS = 16  # For a report that may end early and states no largest size.


def layer_key(layer: int, wideband: bool = False) -> str:
    """Where a report keeps the values of `layer`, which counts from 0."""
    return f"{'wideband ' if wideband else ''}layer {layer + 1}"


def check_ranks(panel: Panel, rank: int, max_rank: int) -> None:
    """Raise InputError unless a report of `rank` layers can allow `max_rank` on `panel`."""
    highest = min(HIGHEST_RANK, panel.ports)
    if not 1 <= rank <= max_rank <= highest:
        raise InputError(
            f"expected 1 <= rank <= max_rank <= {highest}, got rank={rank} and "
            f"max_rank={max_rank}. Lower the rank, or leave max_rank out."
        )


class _LayeredLayout(Layout):
    """The last layer takes the rest of the payload, so it may end wherever `inner` may."""

    def __init__(self, items: Callable[[Values], Iterator[Item]], inner: Layout) -> None:
        super().__init__(items)
        self._inner = inner

    def lengths(self, values: Values) -> list[int]:
        lengths, last = super().lengths(values), values.get(layer_key(values[RI]))
        own = [] if last is None else self._inner.lengths(last)
        return sorted({*lengths, *(lengths[-1] - own[-1] + size for size in own if size)})


class LayeredCodebook(WrappingCodebook):
    """Up to `max_rank` reports of `inner`, of which the first `rank` are decoded.

    A wideband report has an RI of its own, which bounds that of the reports built on it. An
    uplink budget may leave out every layer but the first, or cut the last one where the scheme can.
    """

    highest_rank = HIGHEST_RANK

    def __init__(self, inner: Codebook, rank: int, max_rank: int) -> None:
        super().__init__(inner)
        if inner.layers > 1:
            raise InputError(f"it always describes {inner.layers} layers. Leave out the ranks.")
        check_ranks(inner.panel, rank, max_rank)
        self.layers, self.max_rank = rank, max_rank
        self.notes = [*inner.notes, "Each layer has a report of its own, behind an RI field."]
        self.length_bits = {kind: _length_bits(inner, kind) for kind in inner.layouts}
        self.layout = _LayeredLayout(self._items, inner.layout)
        if inner.wideband_layout is not None:
            self.wideband_layout = Layout(self._wideband_items)

    def decode(self, reports: Sequence[Values]) -> Complex:
        """The estimates [user, layer, subband, antenna], and zero for layers that were not sent."""
        places = [
            (user, layer)
            for user, report in enumerate(reports)
            for layer in range(min(report[RI] + 1, self.layers))
            if layer_key(layer) in report
        ]
        shape = (len(reports), self.layers, self.intervals, self.subbands, self.panel.ports)
        estimates = np.zeros(shape, complex)
        if places:
            parts = [reports[user][layer_key(layer)] for user, layer in places]
            estimates[tuple(np.transpose(places))] = read_estimates(self.inner, parts)[:, :, 0]
        return estimates.swapaxes(1, 2).reshape(len(reports), *self.estimate_shape)

    def size_cases(self) -> Mapping[str, Values]:
        """Each of the scheme's own cases, at each rank."""
        cases = {}
        for rank in range(1, self.max_rank + 1):
            for label, own in _whole_cases(self.inner).items():
                values: Values = {RI: rank - 1, WIDEBAND_RI: rank - 1}
                values |= {layer_key(i, kind): own for i in range(rank) for kind in (False, True)}
                cases[f"rank {rank}, {label}".removesuffix(", ")] = values
        return cases

    def explain(self, report: Values) -> dict[str, Any]:
        """The rank, and what the scheme says of each layer."""
        meaning: dict[str, Any] = {"rank": report[RI] + 1}
        for key in map(layer_key, range(report[RI] + 1)):
            if key in report:
                meaning |= {f"{key}: {k}": v for k, v in self.inner.explain(report[key]).items()}
        return meaning

    def count_trained_on(self, channel: Complex) -> int:
        return self.inner.count_trained_on(channel)

    def _wideband_items(self, values: Values) -> Iterator[Item]:
        yield self._indicator(WIDEBAND_RI, self.max_rank)
        yield from self._layers("wideband", values[WIDEBAND_RI] + 1)

    def _items(self, values: Values) -> Iterator[Item]:
        yield self._indicator(RI, values.get(WIDEBAND_RI, self.max_rank - 1) + 1)
        yield from self._layers(list(self.inner.layouts)[-1], values[RI] + 1)

    def _indicator(self, key: str, ranks: int) -> Field:
        return Field(RI, bits_for(self.max_rank), limit=ranks, about="rank less 1", key=key)

    def _layers(self, kind: str, rank: int) -> Iterator[Item]:
        wideband = kind == "wideband"
        for layer in range(rank):
            yield Section(layer_key(layer), optional=layer > 0 and not wideband)
            yield Nested(
                layer_key(layer, wideband),
                self.inner.layouts[kind],
                builds_on=None if wideband else layer_key(layer, True),
                length_bits=self.length_bits[kind] if layer < rank - 1 else None,
            )


def at_rank(report: Values, rank: int, wideband: bool) -> Values:
    """`report` cut to its first `rank` layers, and with `wideband` its wideband part too."""
    return report | dict.fromkeys((RI, WIDEBAND_RI) if wideband else (RI,), rank - 1)


def _whole_cases(codebook: Codebook) -> dict[str, Values]:
    cases = dict(codebook.size_cases())
    for layout in codebook.layouts.values():
        cases = {label: layout.complete(values) for label, values in cases.items()}
    return cases


def _length_bits(codebook: Codebook, kind: str) -> int:
    """The width of the field that says where a report ends, or 0 if its own fields do."""
    layout = codebook.layouts[kind]
    if not any(layout.may_end_early(values) for values in _whole_cases(codebook).values()):
        return 0
    return _LENGTH_BITS if layout.max_bits is None else bits_for(layout.max_bits + 1)
