"""How one CSI report is fitted to a PUCCH or a PUSCH, with omission by code rate.

The UE and the base station apply the same rule to the same integers, so omission is not signalled.
Rates and offsets are exact fractions, because floats round some of the ceilings wrongly. No
HARQ-ACK, scheduling request or PT-RS shares the channel.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from math import ceil
from typing import NamedTuple

from fddsim.base.errors import InputError
from fddsim.phy.uci.coding import MAX_PAYLOAD_BITS, MODULATION_ORDERS, coded_bits_range
from fddsim.phy.uci.crc import crc_length

MAX_CODE_RATES = (0.08, 0.15, 0.25, 0.35, 0.45, 0.6, 0.8)
"""PUCCH's `maxCodeRate` (TS 38.213 Table 9.2.5.2-1)."""
BETA_OFFSETS = (1.125, 1.25, 1.375, 1.625, 1.75, 2, 2.25, 2.5, 2.875, 3.125, 3.5, 4, 5, 6.25, 8,
                10, 12.625, 15.875, 20)  # fmt: skip
"""How many times better than data a part of CSI is protected (TS 38.213 Table 9.3-2)."""
ALPHAS = (0.5, 0.65, 0.8, 1)
"""`scaling`: the most of a PUSCH that UCI may take from data."""
MAX_PRBS = 275

_PUCCH_PRBS = {2: tuple(range(1, 17)), 3: (1, 2, 3, 4, 5, 6, 8, 9, 10, 12, 15, 16), 4: (1,)}
_RESERVED_ACK_BITS = 2


class Allocation(NamedTuple):
    """Where a report goes. Resource elements (REs) are modulation symbols of one layer."""

    prbs: int
    qm: int
    layers: int
    part2_bits: int
    """What is left of part 2 after omission, without its CRC."""
    part1_res: int
    part2_res: int

    @property
    def coded_bits(self) -> tuple[int, int]:
        """E of part 1 and of part 2."""
        per_re = self.qm * self.layers
        return self.part1_res * per_re, self.part2_res * per_re


@dataclass(frozen=True)
class Pucch:
    """A PUCCH resource of format 2, 3 or 4 (TS 38.211 6.3.2, TS 38.213 9.2.5.2).

    >>> Pucch(3, symbols=14, max_code_rate=0.25).allocate(31, [9, 37, 61])
    Allocation(prbs=2, qm=2, layers=1, part2_bits=61, part1_res=84, part2_res=204)
    """

    format: int
    symbols: int
    """With those of DMRS."""
    max_code_rate: float
    max_prbs: int = 16
    """`nrofPRBs`. Format 4 has one PRB."""
    hopping: bool = False
    additional_dmrs: bool = False
    pi2_bpsk: bool = False
    spreading: int | None = None
    """The UEs that share the PRB in format 4."""

    def __post_init__(self) -> None:
        _check("format", self.format, (2, 3, 4))
        _check("symbols", self.symbols, (1, 2) if self.format == 2 else range(4, 15))
        _check("max_code_rate", self.max_code_rate, MAX_CODE_RATES)
        _check("max_prbs", self.max_prbs, range(1, 17))
        if self.format == 4:
            _check("spreading", self.spreading, (2, 4))
        elif self.spreading is not None:
            raise InputError("only PUCCH format 4 is spread. Leave out spreading.")
        if self.format == 2 and (self.pi2_bpsk or self.additional_dmrs):
            raise InputError("PUCCH format 2 has no pi2_bpsk or additional_dmrs. Leave them out.")

    @property
    def qm(self) -> int:
        return 1 if self.pi2_bpsk else 2

    @property
    def dmrs_res_per_prb(self) -> int:
        """A third of format 2, or whole symbols (TS 38.211 Table 6.4.1.3.3.2-1)."""
        if self.format == 2:
            return 4 * self.symbols
        if self.symbols == 4 and not self.hopping:
            return 12
        return 48 if self.symbols >= 10 and self.additional_dmrs else 24

    @property
    def uci_res_per_prb(self) -> int:
        """This UE's modulation symbols in one PRB."""
        return (12 * self.symbols - self.dmrs_res_per_prb) // (self.spreading or 1)

    def allocate(self, part1_bits: int, part2_sizes: Sequence[int] = ()) -> Allocation | None:
        """The fewest PRBs that hold the whole report, or else all PRBs and omission.

        `part2_sizes` are the rising sizes that part 2 may have, ending with its whole size. The
        result is None if even part 1 does not fit (TS 38.212 6.3.1.4, TS 38.214 5.2.4).
        """
        bits_per_re, per_prb = _exact(self.max_code_rate) * self.qm, self.uci_res_per_prb
        first, sizes = _with_crc(part1_bits), _codable(part2_sizes)
        whole = first + _with_crc(max(sizes, default=0))
        counts = [count for count in _PUCCH_PRBS[self.format] if count <= self.max_prbs]
        fitting = [count for count in counts if whole <= count * per_prb * bits_per_re]
        prbs = min(fitting, default=counts[-1])
        total, part1_res = prbs * per_prb, ceil(first / bits_per_re)
        if part1_res > total:
            return None
        if not fitting:
            sizes = [size for size in sizes if _with_crc(size) <= (total - part1_res) * bits_per_re]
        # A whole report that fits can still lose its last RE to the rounding of part 1.
        sizes = [size for size in sizes if _has_code(size, (total - part1_res) * self.qm)]
        if not sizes:
            part1_res = total
        sent = Allocation(prbs, self.qm, 1, max(sizes, default=0), part1_res, total - part1_res)
        return sent if _has_code(part1_bits, sent.coded_bits[0]) else None


@dataclass(frozen=True)
class Pusch:
    """A PUSCH grant that carries a report, alone or with data (TS 38.212 6.3.2.4).

    >>> Pusch(prbs=6, qm=2, code_rate=308 / 1024, beta1=2).allocate(40, [24, 324, 560])
    Allocation(prbs=6, qm=2, layers=1, part2_bits=324, part1_res=170, part2_res=694)
    """

    prbs: int
    qm: int
    code_rate: float
    """R, of the grant's MCS."""
    symbols: int = 14
    """With those of DMRS, which carry no UCI."""
    dmrs_symbols: int = 2
    layers: int = 1
    beta1: float = BETA_OFFSETS[0]
    beta2: float = BETA_OFFSETS[0]
    beta_ack: float = 2
    """It sizes the REs that are reserved for two bits of HARQ-ACK."""
    data_bits: int | None = None
    """The sum of the data's LDPC blocks with CRCs and filler bits, or None without data."""
    alpha: float = 1

    def __post_init__(self) -> None:
        _check("prbs", self.prbs, range(1, MAX_PRBS + 1))
        _check("qm", self.qm, MODULATION_ORDERS)
        _check("symbols", self.symbols, range(2, 15))
        _check("dmrs_symbols", self.dmrs_symbols, range(1, min(self.symbols, 5)))
        _check("layers", self.layers, range(1, 5))
        _check("beta1", self.beta1, BETA_OFFSETS)
        _check("beta2", self.beta2, BETA_OFFSETS)
        _check("alpha", self.alpha, ALPHAS)
        if not (0 < self.code_rate < 1 and self.beta_ack > 0):
            raise InputError("expected a code rate between 0 and 1, and a positive beta_ack.")

    @property
    def dmrs_res_per_prb(self) -> int:
        return 12 * self.dmrs_symbols

    @property
    def uci_res(self) -> int:
        """The REs of one layer that UCI may use."""
        return 12 * self.prbs * (self.symbols - self.dmrs_symbols)

    @property
    def _res_per_bit(self) -> Fraction:
        """What a bit of data takes, or would take."""
        if self.data_bits is None:
            return 1 / (_exact(self.code_rate) * self.qm)
        return Fraction(self.uci_res, self.data_bits)

    def part1_res(self, bits: int) -> int:
        """The REs that `beta1` asks for part 1. A grant with less room gives it what there is."""
        return ceil(_with_crc(bits) * _exact(self.beta1) * self._res_per_bit)

    def allocate(self, part1_bits: int, part2_sizes: Sequence[int] = ()) -> Allocation | None:
        """Each part's REs, with the largest of `part2_sizes` that TS 38.214 5.2.3 lets through.

        `part2_sizes` are the rising sizes that part 2 may have, ending with its whole size. The
        result is None if part 1 has too few coded bits for any code.
        """
        rate, beta2, per_re = _exact(self.code_rate), _exact(self.beta2), self.qm * self.layers
        res_per_bit = self._res_per_bit
        room = self.uci_res if self.data_bits is None else ceil(_exact(self.alpha) * self.uci_res)
        # Part 1 keeps clear of the reserve. Part 2 may use it, and HARQ-ACK then punctures it.
        reserve = min(ceil(_RESERVED_ACK_BITS * _exact(self.beta_ack) * res_per_bit), room)
        part1_res = min(self.part1_res(part1_bits), room - reserve)
        left, part2_bits, part2_res = room - part1_res, 0, 0
        for size in _codable(part2_sizes):
            if self.data_bits is None:
                res, fits = left, _with_crc(size) < left * per_re * rate / beta2
            else:
                res = ceil(_with_crc(size) * beta2 * res_per_bit)
                fits = res <= left
            if fits and _has_code(size, res * per_re):
                part2_bits, part2_res = size, res
        if self.data_bits is None and not part2_bits:
            part1_res = room - reserve
        if not _has_code(part1_bits, part1_res * per_re):
            return None
        return Allocation(self.prbs, self.qm, self.layers, part2_bits, part1_res, part2_res)


def _with_crc(bits: int) -> int:
    """These rules count one CRC, even for a part of two code blocks (TS 38.212 6.3.2.4.1)."""
    return bits + crc_length(bits)


def _codable(sizes: Sequence[int]) -> list[int]:
    return [size for size in sizes if 0 < size <= MAX_PAYLOAD_BITS]


def _has_code(bits: int, coded_bits: int) -> bool:
    return 0 < bits <= MAX_PAYLOAD_BITS and coded_bits >= coded_bits_range(bits)[0]


@cache
def _exact(number: float) -> Fraction:
    """The fraction that a table's decimal, or a rate in halves of 1/1024, stands for."""
    return Fraction(number).limit_denominator(10_000)


def _check(name: str, value: float | None, allowed: Sequence[float]) -> None:
    if value not in allowed:
        if isinstance(allowed, range):
            listed = f"from {allowed[0]} to {allowed[-1]}"
        else:
            listed = f"{', '.join(map(str, allowed[:-1]))} or {allowed[-1]}"
        raise InputError(f"{name} must be {listed}, not {value}.")
