"""A scheme's report as the two parts of UCI, for a base station that is told no length.

Part 1 has a fixed size. It holds the RI and the CQI, and it settles the size of part 2.

| Report | Part 1 | Part 2 |
| --- | --- | --- |
| NR | RI, CQI and indicators, as in TS 38.212 | the rest of the payload |
| any other, of varying size | RI, CQI, and which size the payload has | the payload |
| any other, of one size | RI, CQI and the payload | none |

A UE cuts its payload to the longest of the layout's `lengths` that its grant holds, or else to the
shortest, and then splits it. Both ends pass `part2_sizes` to the grant's `allocate`, which says
how much of part 2 is sent.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from bitarray import bitarray, frozenbitarray

from fddsim.base.errors import InputError, ReportError
from fddsim.messages.cqi import CqiFormat
from fddsim.messages.fields import Field, Values, bits_for
from fddsim.messages.layout import Layout
from fddsim.messages.uci import CodedParts
from fddsim.messages.uci_grant import UciGrant
from fddsim.phy.uci.coding import MAX_PAYLOAD_BITS
from fddsim.schemes.chain.codebook import LINK_SIZES, OWN, ChainCodebook
from fddsim.schemes.codebook import Codebook
from fddsim.schemes.layered.codebook import RI, LayeredCodebook
from fddsim.schemes.nr.codebook.base import NrCodebook, rank_of

_FEW_SUMS = 4096
_PROBES, _PROBE_BITS = 32, 1 << 14


def uci_parts(codebook: Codebook, cqi: CqiFormat) -> dict[str, "UciParts"]:
    """How each kind of report of `codebook` is sent. A wideband report has no RI or CQI.

    >>> from fddsim import parse_scheme
    >>> codebook = parse_scheme("sdp:bits=280,max_rank=2", subbands=13).codebook
    >>> parts = uci_parts(codebook, codebook.cqi_format(per_subband=True))["csi"]
    >>> parts.part1_bits, parts.largest_part2
    (41, 570)
    """
    if isinstance(codebook, NrCodebook):
        return {"csi": NrParts(codebook, cqi.bits)}
    return {kind: SizedParts(codebook, kind, cqi.bits) for kind in codebook.layouts}


class UciParts(ABC):
    """The parts of one kind of report. Sizes are in bits, without CRCs."""

    part1_bits: int
    head_bits: int
    """How many of the payload's first bits go in part 1."""
    max_rank: int
    bounded = True
    """False for a plug-in that declares no largest size, so that `largest_part2` is a guess."""

    def __init__(self, codebook: Codebook, kind: str, cqi_bits: int) -> None:
        self._codebook, self._kind, self._cqi_bits = codebook, kind, cqi_bits
        self.max_rank = getattr(codebook, "max_rank", codebook.layers)

    @property
    def largest_part2(self) -> int:
        """The largest part 2 of any rank, or 0 for a report of one part."""
        ranks = range(1, self.max_rank + 1)
        return max((size for rank in ranks for size in self.largest_sizes(rank)), default=0)

    def largest_sizes(self, rank: int) -> list[int]:
        """The rising sizes that omission may leave of the largest part 2 of a `rank`.

        Where the places of the cuts depend on the channel, they are those of a typical report.
        """
        example = self.largest_example(rank)
        lengths = [] if example is None else self._codebook.layouts[self._kind].lengths(example)
        return [length - self.head_bits for length in lengths if length > self.head_bits]

    def largest_example(self, rank: int) -> Values | None:
        """The largest of the codebook's `size_cases` at a `rank`, or None if there is none."""
        cases = _whole_cases(self._codebook, {})
        own = [case for case in cases if case.get(OWN, case).get(RI) == rank - 1]
        if not own and isinstance(self._codebook, NrCodebook):
            return None
        layout = self._codebook.layouts[self._kind]
        return max(own or cases, key=lambda case: layout.lengths(case)[-1])

    @abstractmethod
    def split(self, payload: bitarray, cqi: bitarray, rank: int) -> tuple[bitarray, bitarray]:
        """Part 1 and part 2 of a report of `rank` layers. Part 2 may be empty."""

    @abstractmethod
    def part2_sizes(self, part1: bitarray) -> Sequence[int]:
        """The rising sizes that part 2 may have after omission, and none if it is empty.

        Raises ReportError, as the methods below do, if `part1` has no meaning.
        """

    @abstractmethod
    def rank_and_cqi(self, part1: bitarray) -> tuple[int, bitarray]:
        """What the base station keeps of a report whose part 2 is lost."""

    def fit(
        self,
        grant: UciGrant,
        payload: bitarray,
        lengths: Sequence[int],
        cqi: bitarray,
        rank: int,
        symbols: int,
    ) -> CodedParts:
        """UE: the parts to send on `grant` beside so many `symbols`, if `payload` may be cut to
        these rising `lengths`."""
        part1, part2 = self.split(self._cut(grant, payload, lengths, symbols), cqi, rank)
        codes = grant.allocate(len(part1), tuple(self.part2_sizes(part1)), symbols)
        parts = (part1, part2[: codes[-1].bits]) if part2 else (part1,)
        omitted = len(payload) - self.head_bits - sum(map(len, parts[1:]))
        return CodedParts(grant, parts, codes, omitted)

    def _cut(
        self, grant: UciGrant, payload: bitarray, lengths: Sequence[int], symbols: int
    ) -> bitarray:
        """NR's part 1 describes the whole report, however much of part 2 is omitted."""
        return payload

    def join(self, part1: bitarray, part2: bitarray) -> tuple[bitarray, bitarray]:
        """The payload and the CQI. `part2` must have one of its sizes."""
        sizes = self.part2_sizes(part1) or [0]
        if len(part2) not in sizes:
            raise ReportError(f"part 2 has {len(part2)} bits, and part 1 announces {sizes[-1]}")
        return self._head(part1) + part2, self.rank_and_cqi(part1)[1]

    @abstractmethod
    def _head(self, part1: bitarray) -> bitarray:
        """The payload's bits in `part1`."""

    def _check_size(self, part1: bitarray) -> None:
        if len(part1) != self.part1_bits:
            raise ReportError(f"part 1 has {len(part1)} bits, and must have {self.part1_bits}")


class NrParts(UciParts):
    """CSI part 1 and part 2 of TS 38.212 6.3.2.1.2. The rank is the one in the payload."""

    def __init__(self, codebook: NrCodebook, cqi_bits: int) -> None:
        super().__init__(codebook, "csi", cqi_bits)
        self.head_bits, self._ri_bits = codebook.part1_bits or 0, codebook.cqi_offset or 0
        self.part1_bits = self.head_bits + cqi_bits

        @cache
        def meaning(head: frozenbitarray) -> tuple[int, tuple[int, ...]]:
            values = codebook.read_part1(head)
            sizes = (length - len(head) for length in codebook.lengths_given(values))
            return rank_of(values), tuple(size for size in sizes if size)

        self._meaning = meaning

    def split(self, payload: bitarray, cqi: bitarray, rank: int) -> tuple[bitarray, bitarray]:
        part1 = payload[: self._ri_bits] + cqi + payload[self._ri_bits : self.head_bits]
        return part1, payload[self.head_bits :]

    def part2_sizes(self, part1: bitarray) -> Sequence[int]:
        return self._meaning(frozenbitarray(self._head(part1)))[1]

    def rank_and_cqi(self, part1: bitarray) -> tuple[int, bitarray]:
        rank = self._meaning(frozenbitarray(self._head(part1)))[0]
        return rank, part1[self._ri_bits : self._ri_bits + self._cqi_bits]

    def _head(self, part1: bitarray) -> bitarray:
        self._check_size(part1)
        return part1[: self._ri_bits] + part1[self._ri_bits + self._cqi_bits :]


class SizedParts(UciParts):
    """A report that NR does not define. Its size field is an index into the possible sizes."""

    def __init__(self, codebook: Codebook, kind: str, cqi_bits: int) -> None:
        wideband = kind == "wideband"
        super().__init__(codebook, kind, 0 if wideband else cqi_bits)
        by_rank = [_sizes(codebook, kind, rank, {}) for rank in range(1, self.max_rank + 1)]
        self._largest = [sizes.values[-1] for sizes in by_rank]
        self._sizes, self.bounded = by_rank[-1]
        if not self.bounded:
            self._sizes = range(max(self._largest[-1], MAX_PAYLOAD_BITS) + 1)
        ranks, count = 1 if wideband else self.max_rank, len(self._sizes)
        self._ri = Field(RI, bits_for(ranks), limit=ranks)
        self._size = Field("size", bits_for(count), limit=count)
        self.head_bits = self._sizes[0] if count == 1 else 0
        self._head_start = bits_for(ranks) + self._cqi_bits + bits_for(count)
        self.part1_bits = self._head_start + self.head_bits
        self._cqi_place = bits_for(ranks), bits_for(ranks) + self._cqi_bits
        self._fields, self._meaning = cache(self._write_fields), cache(self._rank_and_size)

    def largest_sizes(self, rank: int) -> list[int]:
        whole = self._largest[rank - 1] - self.head_bits
        return [*super().largest_sizes(rank)[:-1], whole] if whole else []

    def split(self, payload: bitarray, cqi: bitarray, rank: int) -> tuple[bitarray, bitarray]:
        if len(payload) not in self._sizes:
            raise InputError(
                f"{self._codebook.scheme_name or 'the scheme'} made a report of {len(payload)} "
                f"bits, a size that it does not declare. Its largest is {self._sizes[-1]}. Give "
                "its Layout a max_bits, or mend its `size_cases`."
            )
        ri, size = self._fields(rank, len(payload))
        return ri + cqi + size + payload[: self.head_bits], payload[self.head_bits :]

    def _write_fields(self, rank: int, size: int) -> tuple[bitarray, bitarray]:
        """The bits of the RI and of the size field."""
        values = {RI: rank - 1 if self._ri.width else 0, "size": self._sizes.index(size)}
        self._ri.write(ri := bitarray(endian="big"), values)
        self._size.write(index := bitarray(endian="big"), values)
        return ri, index

    def _cut(
        self, grant: UciGrant, payload: bitarray, lengths: Sequence[int], symbols: int
    ) -> bitarray:
        if self.head_bits:
            return payload
        for length in reversed(lengths[1:]):
            if grant.needs(self.part1_bits, length, symbols) <= grant.resource_elements:
                return payload[:length]
        return payload[: lengths[0]]

    def part2_sizes(self, part1: bitarray) -> Sequence[int]:
        size = self._read(part1)[2] - self.head_bits
        return (size,) if size else ()

    def rank_and_cqi(self, part1: bitarray) -> tuple[int, bitarray]:
        return self._read(part1)[:2]

    def _head(self, part1: bitarray) -> bitarray:
        return part1[self._head_start :]

    def _read(self, part1: bitarray) -> tuple[int, bitarray, int]:
        """The rank, the CQI and the payload's size."""
        self._check_size(part1)
        start, end = self._cqi_place
        rank, size = self._meaning((part1[:start] + part1[end : self._head_start]).to01())
        return rank, part1[start:end], size

    def _rank_and_size(self, fields: str) -> tuple[int, int]:
        """What the bits of the RI and of the size field stand for."""
        values: Values = {}
        self._size.read(bits := bitarray(fields, "big"), self._ri.read(bits, 0, values), values)
        return values[RI] + 1, self._sizes[values["size"]]


class _Sizes(NamedTuple):
    values: Sequence[int]
    """Rising. They may include sizes that never occur."""
    bounded: bool = True


def _sizes(codebook: Codebook, kind: str, rank: int, basis: Values) -> _Sizes:
    """The sizes of the payloads of up to `rank` layers. `basis` is what a tracker starts from."""
    if isinstance(codebook, ChainCodebook):
        if codebook.inner.exact_bits is not None:
            return _Sizes([codebook.inner.exact_bits])
        own = _sizes(codebook.inner, kind, rank, codebook.track(codebook.tracker.start(), link=1))
        return _Sizes(_sums(LINK_SIZES, own.values), own.bounded)
    if isinstance(codebook, LayeredCodebook):
        layer = _sizes(codebook.inner, kind, 1, basis)
        return _Sizes(_layered_sizes(codebook, kind, rank, layer.values), layer.bounded)
    layout = codebook.layouts[kind]
    if codebook.exact_bits is not None and kind != "wideband":
        return _Sizes([codebook.exact_bits])
    if layout.max_bits is not None:
        return _Sizes(range(layout.max_bits + 1))
    cases = _whole_cases(codebook, basis)
    watched = _WatchedValues(cases[0])
    lengths = layout.lengths(watched)  # type: ignore[arg-type]
    if not watched.read:
        return _Sizes(lengths)
    largest = max(layout.lengths(case)[-1] for case in cases)
    if type(codebook).size_cases is not Codebook.size_cases:
        return _Sizes(range(largest + 1))
    return _Sizes(range(max([largest, *_random_sizes(layout, cases[0])]) + 1), bounded=False)


def _layered_sizes(
    codebook: LayeredCodebook, kind: str, rank: int, layer: Sequence[int]
) -> Sequence[int]:
    """A payload ends with its last layer, or is cut after an earlier one, which has a length."""
    with_length = _sums([codebook.length_bits[kind]], layer)
    before: Sequence[int] = [bits_for(codebook.max_rank)]
    sizes: set[int] = set()
    for count in range(1, rank + 1):
        sizes.update(_sums(before, layer))
        before = _sums(before, with_length)
        if count < rank and kind != "wideband":
            sizes.update(before)
    return range(max(sizes) + 1) if isinstance(layer, range) else sorted(sizes)


def _sums(first: Sequence[int], second: Sequence[int]) -> Sequence[int]:
    if isinstance(second, range) or len(first) * len(second) > _FEW_SUMS:
        return range(first[-1] + second[-1] + 1)
    return sorted({one + other for one in first for other in second})


def _whole_cases(codebook: Codebook, basis: Values) -> list[Values]:
    cases = [basis | values for values in codebook.size_cases().values()]
    for layout in codebook.layouts.values():
        cases = [layout.complete(values) for values in cases]
    return cases


def _random_sizes(layout: Layout, given: Values) -> Iterator[int]:
    """Where the report ends in a string of ones, and in some strings of random bits."""
    rng = np.random.default_rng(0)
    for share in (1, *[0.5, 0.9] * (_PROBES // 2)):
        with suppress(ReportError):
            bits = bitarray((rng.random(_PROBE_BITS) < share).tolist(), "big")
            yield layout.read(bits, 0, dict(given))


class _WatchedValues(Mapping[str, Any]):
    """A report that notes whether any value is read. If none is, no size can depend on one."""

    def __init__(self, values: Values) -> None:
        self._values, self.read = values, False

    def __getitem__(self, key: str) -> Any:
        self.read = True
        return self._values[key]

    def __contains__(self, key: object) -> bool:
        return key in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)
