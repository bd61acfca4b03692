"""A report's layout: declared once, and the source of its packer, parser and audit."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

from bitarray import bitarray

from fddsim.base.errors import ReportError
from fddsim.messages.batch import FixedLayout
from fddsim.messages.fields import Field, Item, Section, Span, Values


@dataclass(frozen=True)
class PlacedSpan:
    """A span with its place in the payload."""

    section: str
    offset: int
    span: Span


class Layout:
    """The fields of one kind of report, in the order that they are sent.

    `items` is a list, or a generator function for a report whose widths depend on earlier
    fields. The function receives the report's values and may read any field that it has already
    yielded, and those of the wideband report. `check` sees the values last, and raises
    ReportError if they contradict each other. `max_bits` bounds a report of varying length.

    >>> from fddsim.messages.fields import Field
    >>> def items(values):
    ...     yield Field("count", 2)
    ...     yield Field("entries", 3, count=values["count"])
    >>> Layout(items).pack({"count": 2, "entries": [1, 6]}).to01()
    '10001110'
    """

    def __init__(
        self,
        items: Sequence[Item] | Callable[[Values], Iterable[Item | FixedLayout]],
        *,
        check: Callable[[Values], None] | None = None,
        max_bits: int | None = None,
    ) -> None:
        self._items = items
        self._check = check
        self.max_bits = max_bits

    def pack(self, values: Values) -> bitarray:
        """The payload. It ends before an optional section whose first field has no value."""
        bits = bitarray(endian="big")
        _write(self._runs(values), bits, values, False)
        return self._of_allowed_length(bits)

    def parse(self, bits: bitarray, wideband: Mapping[str, Any] | None = None) -> Values:
        """The values in `bits`, added to those of the `wideband` report that it builds on.

        Raises ReportError unless the payload is consumed exactly and every value has a meaning.
        """
        values = dict(wideband or {})
        position = self.read(self._of_allowed_length(bits), 0, values)
        if position != len(bits):
            raise ReportError(
                f"the payload is overlong: it has {len(bits)} bits, and its fields take {position}"
            )
        return values

    def pack_many(self, reports: Sequence[Values]) -> list[bitarray]:
        """Each report's payload, in one batch if the layout is fixed."""
        table = self._fixed.tabulate(reports) if self._fixed and len(reports) > 1 else None
        if self._fixed is None or table is None:
            return [self.pack(values) for values in reports]
        return self._fixed.pack(table)

    def parse_many(
        self, payloads: Sequence[bitarray], widebands: Sequence[Values]
    ) -> list[Values | None]:
        """What `parse` gives for each payload, or None where it would raise ReportError."""
        fixed = self._fixed
        if fixed and len(payloads) > 1 and all(map(fixed.is_whole, payloads)):
            table = fixed.parse(payloads)
            rows = zip(widebands, fixed.values(table), fixed.meaningful(table), strict=True)
            with suppress(ReportError):  # Parsing them one by one finds which it was.
                return [self._checked(base | own) if good else None for base, own, good in rows]
        parsed: list[Values | None] = [None] * len(payloads)
        for index, (bits, wideband) in enumerate(zip(payloads, widebands, strict=True)):
            try:
                parsed[index] = self.parse(bits, wideband)
            except ReportError:
                continue
        return parsed

    def read(self, bits: bitarray, position: int, values: Values) -> int:
        """Put the report that starts at `position` into `values`, and say where it ends."""
        position = _read(self._runs(values), bits, position, values)[0]
        self._checked(values)
        return position

    def may_end_early(self, values: Values) -> bool:
        """Whether this report has an optional section, so that only its length shows its end."""
        return any(isinstance(item, Section) and item.optional for item in self._present(values))

    def complete(self, values: Mapping[str, Any]) -> Values:
        """`values` with every missing field at its lowest value, for measuring a report's size."""
        filled = dict(values)
        size, kept = 0, filled
        for item in self._declared(filled):
            if isinstance(item, Section):
                kept = dict(filled) if item.optional else kept
                continue
            item.fill(filled)
            size += item.size(filled)
            if self.max_bits is not None and size > self.max_bits:
                return kept
        return filled

    def describe(self, values: Values) -> list[PlacedSpan]:
        """Every field of non-zero width with its section, offset, width and value."""
        placed, section, offset = [], "", 0
        for item in self._present(values):
            if isinstance(item, Section):
                section = item.name
                continue
            for span in item.spans(values):
                if span.width:
                    placed.append(PlacedSpan(section, offset, span))
                    offset += span.width
        return placed

    def lengths(self, values: Values) -> list[int]:
        """The rising lengths at which this report still parses. The last is the whole report."""
        lengths, size = set(), 0
        for item in self._present(values):
            if not isinstance(item, Section):
                size += item.size(values)
            elif item.optional:
                lengths.add(size)
        return sorted(lengths | {size})

    @cached_property
    def _fixed(self) -> FixedLayout | None:
        return None if callable(self._items) or self.max_bits else FixedLayout.of(self._items)

    def _checked(self, values: Values) -> Values:
        if self._check is not None:
            self._check(values)
        return values

    def _runs(self, values: Values) -> Iterable[Item | FixedLayout]:
        if callable(self._items):
            return self._items(values)
        return self._items if self._fixed is None else (self._fixed,)

    def _declared(self, values: Values) -> Iterator[Item]:
        for run in self._runs(values):
            if isinstance(run, FixedLayout):
                yield from run.items
            else:
                yield run

    def _present(self, values: Values) -> Iterator[Item]:
        may_end = False
        for item in self._declared(values):
            if isinstance(item, Section):
                may_end = may_end or item.optional
            elif may_end and item.key not in values:
                return
            else:
                may_end = False
            yield item

    def _of_allowed_length(self, bits: bitarray) -> bitarray:
        if self.max_bits is not None and len(bits) > self.max_bits:
            raise ReportError(
                f"the payload is overlong: it has {len(bits)} bits, and {self.max_bits} is the most"
            )
        return bits


def _write(
    items: Iterable[Item | FixedLayout], bits: bitarray, values: Values, may_end: bool
) -> bool:
    """Append `items` to `bits`, and say whether the report goes on after them."""
    for item in items:
        if isinstance(item, Section):
            may_end = may_end or item.optional
            continue
        if isinstance(item, FixedLayout):
            # A table that fails is written item by item, which finds the end or names the fault.
            if not item.write_whole(bits, values) and not _write(item.items, bits, values, may_end):
                return False
        elif may_end and item.key not in values:
            return False
        else:
            item.write(bits, values)
        may_end = False
    return True


def _read(
    items: Iterable[Item | FixedLayout], bits: bitarray, position: int, values: Values
) -> tuple[int, bool]:
    """Put `items` into `values`. Say where they end, and whether the report goes on after them."""
    for item in items:
        if isinstance(item, Section):
            if item.optional and position == len(bits):
                return position, False
        elif not isinstance(item, FixedLayout):
            position = item.read(bits, position, values)
        elif item.read_whole(bits, position, values):
            position += item.bits
        else:
            position, goes_on = _read(item.items, bits, position, values)
            if not goes_on:
                return position, False
    return position, True


@dataclass(frozen=True)
class Nested:
    """A whole report of `layout` inside another, with its values as a dictionary under `key`.

    Its length goes first, in `length_bits`. With 0 its own fields show where it ends, and with
    None it takes the rest of the payload. `builds_on` is the key of its wideband report.
    """

    key: str
    layout: Layout
    builds_on: str | None
    length_bits: int | None

    @property
    def _length(self) -> Field:
        return _length_field(self.length_bits or 0)

    def size(self, values: Values) -> int:
        return (self.length_bits or 0) + self.layout.lengths(values[self.key])[-1]

    def write(self, bits: bitarray, values: Values) -> None:
        payload = self.layout.pack(values[self.key])
        if self.length_bits:
            self._length.write(bits, {"length": len(payload)})
        bits.extend(payload)

    def read(self, bits: bitarray, start: int, values: Values) -> int:
        base = values.get(self.builds_on or "", {})
        if self.length_bits == 0:
            values[self.key] = own = dict(base)
            return self.layout.read(bits, start, own)
        end = len(bits)
        if self.length_bits is not None:
            stated: Values = {}
            start = self._length.read(bits, start, stated)
            end = start + stated["length"]
        if end > len(bits):
            raise ReportError(f"the payload is cut: it has {len(bits)} bits, and needs {end}")
        values[self.key] = self.layout.parse(bits[start:end], base)
        return end

    def fill(self, values: Values) -> None:
        if self.key not in values:
            values[self.key] = self.layout.complete(values.get(self.builds_on or "", {}))

    def spans(self, values: Values) -> Iterator[Span]:
        own = [placed.span for placed in self.layout.describe(values[self.key])]
        yield from self._length.spans({"length": sum(span.width for span in own)})
        yield from own


@cache
def _length_field(width: int) -> Field:
    return Field("length", width, about="the bits of this layer's report")
