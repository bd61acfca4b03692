"""The items that a layout is declared with. Each writes, reads and describes its own bits.

All values are unsigned and go most significant bit first.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import accumulate
from typing import Any, Protocol, TypeAlias

import numpy as np
from bitarray import bitarray

from fddsim.base.errors import ReportError
from fddsim.messages.packer import Packer, packer_for
from fddsim.phy.vectors import Complex, Int

Values: TypeAlias = dict[str, Any]
"""One report: each field's integer, or integer array, under its key."""

_EXPONENT = 0x7F800000  # The exponent bits of an IEEE 754 single, all set for infinity and NaN.


def bits_for(count: int) -> int:
    """ceil(log2(count)): the width of a field that takes `count` values.

    >>> bits_for(1), bits_for(8), bits_for(9)
    (0, 3, 4)
    """
    return (int(count) - 1).bit_length()


@dataclass(frozen=True)
class Span:
    """The bits of one field, or of one repetition of it, as an audit lists them."""

    name: str
    width: int
    value: int | list[int]
    about: str
    repeat: str = ""
    index: int | None = None


@dataclass(frozen=True)
class Section:
    """Names the fields that follow. A report may end just before an `optional` section.

    >>> from fddsim import Layout
    >>> layout = Layout([Field("coarse", 2), Section("detail", optional=True), Field("fine", 4)])
    >>> payload = layout.pack({"coarse": 3, "fine": 5})
    >>> layout.parse(payload[:2])
    {'coarse': 3}
    """

    name: str
    optional: bool = False


@dataclass(frozen=True)
class Field:
    """An integer of `width` bits, or an array of them.

    It is an array when `count` is given, or when `width` lists each entry's width (at most 56).
    Values below `lowest`, and from `limit` up, have no meaning. A field of no width is 0.
    `key` is where the value is stored, for a report in which `name` occurs twice.

    >>> from fddsim import Layout
    >>> layout = Layout([Field("beam", 4), Field("phases", 2, count=3)])
    >>> layout.pack({"beam": 9, "phases": [0, 3, 1]}).to01()
    '1001001101'
    """

    name: str
    width: int | tuple[int, ...]
    count: int | None = None
    limit: int | None = None
    lowest: int = 0
    about: str = ""
    key: str = ""

    def __post_init__(self) -> None:
        if not self.key:
            object.__setattr__(self, "key", self.name)

    @cached_property
    def is_array(self) -> bool:
        return self.count is not None or isinstance(self.width, tuple)

    @cached_property
    def widths(self) -> tuple[int, ...]:
        if isinstance(self.width, tuple):
            return self.width
        return (self.width,) * (1 if self.count is None else self.count)

    @cached_property
    def _bits(self) -> int:
        return sum(self.widths)

    @cached_property
    def _bounds(self) -> range:
        """The values of a single integer that have a meaning."""
        return range(self.lowest, min(self.limit or 1 << self._bits, 1 << self._bits))

    @cached_property
    def _packer(self) -> Packer:
        return packer_for(self.widths, 1)

    def size(self, values: Values) -> int:
        return self._bits

    def write(self, bits: bitarray, values: Values) -> None:
        value = values[self.key]
        if self.is_array:
            self.check(value)
            self._packer.write(bits, np.asarray(value), self.name)
            return
        value = int(value)
        if value not in self._bounds:
            if value >> self._bits:
                raise ReportError(
                    f"field {self.name} takes {self.width} bits, and {value} does not fit"
                )
            self.check(value)
        bits.extend(bin(value | 1 << self._bits)[3:])

    def read(self, bits: bitarray, start: int, values: Values) -> int:
        end = _end(bits, start, self._bits, self.name)
        if self.is_array:
            values[self.key] = entries = self._packer.read(bits[start:end])
            self.check(entries)
        else:
            values[self.key] = value = int(bits[start:end].to01() or "0", 2)
            if value not in self._bounds:
                self.check(value)
        return end

    def check(self, value: int | Int) -> None:
        """Raise ReportError if `value` has no meaning."""
        if self.limit is None and not self.lowest:
            return
        if isinstance(value, int):
            least = most = value
        elif np.size(value):
            least, most = int(np.min(value)), int(np.max(value))
        else:
            return
        limit = 1 << max(self.widths) if self.limit is None else self.limit
        if least < self.lowest or most >= limit:
            raise ReportError(
                f"field {self.name} holds {least if least < self.lowest else most}, "
                f"and only {self.lowest} to {limit - 1} have a meaning"
            )

    def fill(self, values: Values) -> None:
        entries = np.full(len(self.widths), self.lowest)
        values.setdefault(self.key, entries if self.is_array else self.lowest)

    def spans(self, values: Values) -> Iterator[Span]:
        yield Span(self.name, sum(self.widths), np.asarray(values[self.key]).tolist(), self.about)


@cache
def choice(name: str, count: int, about: str) -> Field:
    """A field that takes the values 0 to `count` - 1 in the fewest bits."""
    return Field(name, bits_for(count), limit=count, about=about)


@dataclass(frozen=True)
class Repeat:
    """`fields` sent once for each of `indices`, such as once per subband.

    Each field's value gains a leading axis that runs over `indices`.

    >>> from fddsim import Layout
    >>> layout = Layout([Repeat("subband", range(2), [Field("level", 1), Field("phase", 3)])])
    >>> layout.pack({"level": [1, 0], "phase": [0, 7]}).to01()
    '10000111'
    """

    name: str
    indices: Sequence[int]
    fields: Sequence[Field]

    @property
    def key(self) -> str:
        return self.fields[0].key

    @cached_property
    def _widths(self) -> tuple[int, ...]:
        return sum((field.widths for field in self.fields), ())

    @cached_property
    def _columns(self) -> list[tuple[Field, slice | int]]:
        ends = accumulate(len(field.widths) for field in self.fields)
        return [
            (field, slice(end - len(field.widths), end) if field.is_array else end - 1)
            for field, end in zip(self.fields, ends, strict=True)
        ]

    @cached_property
    def _packer(self) -> Packer:
        return packer_for(self._widths, len(self.indices))

    def size(self, values: Values) -> int:
        return self._packer.size

    def write(self, bits: bitarray, values: Values) -> None:
        table = np.empty((len(self.indices), len(self._widths)), np.int64)
        for field, columns in self._columns:
            field.check(values[field.key])
            table[:, columns] = values[field.key]
        self._packer.write(bits, table, self.name)

    def read(self, bits: bitarray, start: int, values: Values) -> int:
        end = _end(bits, start, self.size(values), self.fields[0].name)
        table = self._packer.read(bits[start:end]).reshape(len(self.indices), len(self._widths))
        for field, columns in self._columns:
            values[field.key] = table[:, columns]
            field.check(values[field.key])
        return end

    def fill(self, values: Values) -> None:
        for field in self.fields:
            entries = (len(field.widths),) if field.is_array else ()
            values.setdefault(field.key, np.full((len(self.indices), *entries), field.lowest))

    def spans(self, values: Values) -> Iterator[Span]:
        for row, index in enumerate(self.indices):
            for field in self.fields:
                value = np.asarray(values[field.key][row]).tolist()
                yield Span(field.name, sum(field.widths), value, field.about, self.name, index)


@dataclass(frozen=True)
class CodedField:
    """An integer sent in the canonical prefix code whose word for value v has `lengths[v]` bits.

    Words are numbered upwards by length, then by value. A length of 0 rules a value out.
    """

    name: str
    lengths: tuple[int, ...]
    about: str = ""

    @cached_property
    def key(self) -> str:
        return self.name

    @cached_property
    def _code(self) -> tuple[dict[int, str], dict[str, int], list[int]]:
        return _prefix_code(self.lengths)

    def size(self, values: Values) -> int:
        return self.lengths[values[self.name]]

    def write(self, bits: bitarray, values: Values) -> None:
        word = self._code[0].get(int(values[self.name]))
        if word is None:
            raise ReportError(f"field {self.name} has no code word for {values[self.name]}")
        bits.extend(word)

    def read(self, bits: bitarray, start: int, values: Values) -> int:
        _, meanings, sizes = self._code
        ahead = bits[start : start + (longest := sizes[-1])].to01()
        for size in sizes:
            if (value := meanings.get(ahead[:size])) is not None:
                values[self.name] = value
                return start + size
        if len(ahead) < longest:
            raise ReportError(f"the payload ends inside field {self.name}, at {len(bits)} bits")
        raise ReportError(f"field {self.name} holds {ahead}, which is not one of its code words")

    def fill(self, values: Values) -> None:
        values.setdefault(self.name, self.lengths.index(max(self.lengths)))

    def spans(self, values: Values) -> Iterator[Span]:
        yield Span(self.name, self.size(values), int(values[self.name]), self.about)


class Element(Protocol):
    """What `Field`, `Repeat` and `CodedField` have in common."""

    @property
    def key(self) -> str:
        """Where its value, or its first, is stored."""

    def size(self, values: Values) -> int:
        """Its bits."""

    def write(self, bits: bitarray, values: Values) -> None:
        """Append it to `bits`."""

    def read(self, bits: bitarray, start: int, values: Values) -> int:
        """Put what stands at `start` into `values`, and say where it ends."""

    def fill(self, values: Values) -> None:
        """Give it some value if it has none."""

    def spans(self, values: Values) -> Iterator[Span]:
        """Its rows in an audit."""


Item: TypeAlias = Section | Element


def to_words(vectors: Complex) -> Int:
    """Complex [..., n] as IEEE 754 single-precision words [..., 2n], real part first."""
    return np.ascontiguousarray(vectors, np.complex64).view(np.uint32).astype(np.int64)


def from_words(words: Int) -> Complex:
    """The inverse of `to_words`, in double precision."""
    return np.ascontiguousarray(words, np.uint32).view(np.complex64).astype(np.complex128)


def check_words(values: Values, key: str) -> None:
    """Reject a report whose field `key` holds an infinity or a NaN."""
    if np.any(values[key] & _EXPONENT == _EXPONENT):
        raise ReportError(f"field {key} holds a float that is not finite")


@lru_cache(maxsize=1024)
def _prefix_code(lengths: tuple[int, ...]) -> tuple[dict[int, str], dict[str, int], list[int]]:
    """Each value's word, each word's value, and the rising lengths that occur."""
    words, word, longest = {}, 0, 0
    for length, value in sorted((length, value) for value, length in enumerate(lengths) if length):
        word <<= length - longest
        if word >> length:
            raise ValueError(f"no prefix code has the lengths {lengths}")
        words[value] = format(word, f"0{length}b")
        word, longest = word + 1, length
    return words, {word: value for value, word in words.items()}, sorted({*lengths} - {0}) or [0]


def _end(bits: bitarray, start: int, width: int, name: str) -> int:
    if start + width > len(bits):
        raise ReportError(
            f"the payload is cut: it has {len(bits)} bits, and field {name} needs {start + width}"
        )
    return start + width
