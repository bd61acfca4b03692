"""The PUSCH resource of one report, and the rule by which both ends fit the report into it.

A grant names the SINR that its code rate is chosen for, in place of an MCS and beta offsets. Each
part then takes the fewest resource elements (REs) that reach the target error at that SINR.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fddsim.phy.uci.coding import MAX_PAYLOAD_BITS, code_blocks
from fddsim.phy.uci.crc import crc_length
from fddsim.phy.uci.curves import fewest_resource_elements, required_snr

RES_IN_A_PRB = 144
"""The REs that UCI may use in a slot: 14 symbols, less two of DMRS."""
NO_CODE = 1 << 40
"""The REs of a part that no code can carry at some SINR."""

_ORDERS = np.array([2, 4, 6, 8])
_EXACT_UP_TO = 40  # Bits. A larger part takes the code rate of a size at most 2% above its own.
_SIZE_STEP = 1.02


def prbs_for(resource_elements: int) -> int:
    """The fewest PRBs that hold so many REs.

    >>> prbs_for(144), prbs_for(145)
    (1, 2)
    """
    return -(-resource_elements // RES_IN_A_PRB)


class Code(NamedTuple):
    """How one part is sent. Above NR's 1706 bits, it goes as equal segments with a code each."""

    bits: int
    resource_elements: int
    qm: int

    @property
    def segments(self) -> int:
        """1 for any part that NR allows."""
        return -(-self.bits // MAX_PAYLOAD_BITS)

    @property
    @lru_cache(maxsize=1 << 14)  # noqa: B019
    def segment(self) -> tuple[int, int, int]:
        """The payload bits, the coded bits and the Qm of each segment."""
        count = self.segments
        return -(-self.bits // count), self.resource_elements // count * self.qm, self.qm

    @lru_cache(maxsize=1 << 14)  # noqa: B019
    def crc_bits(self) -> int:
        """Of all its code blocks."""
        bits, coded_bits, _ = self.segment
        return self.segments * int(code_blocks(bits, coded_bits)) * crc_length(bits)


class UciGrant(NamedTuple):
    """Room for one report. It is granted before the base station knows the report's rank."""

    prbs: int
    """Those that the UE spreads its power over."""
    resource_elements: int
    """The most that the report may take."""
    snr_db: float
    """What the code rate is chosen for."""
    bler_target: float
    exclusive: bool = False
    """Whether the report fills the grant. Otherwise uplink data has the rest."""

    @lru_cache(maxsize=1 << 14)  # noqa: B019
    def needs(self, part1_bits: int, part2_bits: int, symbols: int) -> int:
        """The REs of a report with these parts, and so many analog `symbols`."""
        parts = (
            _least_code(bits, self.snr_db, self.bler_target) for bits in (part1_bits, part2_bits)
        )
        return symbols + sum(code.resource_elements for code in parts)

    @lru_cache(maxsize=1 << 14)  # noqa: B019
    def allocate(
        self, part1_bits: int, part2_sizes: tuple[int, ...], symbols: int
    ) -> tuple[Code, ...]:
        """The code of each part. Part 2 has the largest of its rising `part2_sizes` that fits.

        If none does, the smallest is sent all the same, at a higher code rate.

        >>> [code.bits for code in UciGrant(1, 144, 8.0, 0.01).allocate(37, (20, 167, 279), 0)]
        [37, 167]
        """
        fitting = [
            size
            for size in part2_sizes or (0,)
            if self.needs(part1_bits, size, symbols) <= self.resource_elements
        ]
        sizes = part1_bits, max(fitting, default=min(part2_sizes, default=0))
        codes = [_least_code(bits, self.snr_db, self.bler_target) for bits in sizes if bits]
        if fitting and not self.exclusive:
            return tuple(codes)
        weights = [c.resource_elements if fitting else c.bits + crc_length(c.bits) for c in codes]
        room = max(self.resource_elements - symbols, 0)
        shares = [room * weight // sum(weights) for weight in weights]
        return tuple(map(_best_code, (code.bits for code in codes), shares))


@lru_cache(maxsize=1 << 16)
def _least_code(bits: int, snr_db: float, target: float) -> Code:
    """The fewest REs that carry `bits` with the error `target` at `snr_db`."""
    if not bits:
        return Code(0, 0, 2)
    segments = Code(bits, 0, 2).segments
    size = tabled = -(-bits // segments)
    if size > _EXACT_UP_TO:
        steps = math.ceil(math.log(size / _EXACT_UP_TO, _SIZE_STEP))
        tabled = min(math.ceil(_EXACT_UP_TO * _SIZE_STEP**steps), MAX_PAYLOAD_BITS)
    count, qm = map(int, fewest_resource_elements(tabled, 10 ** (snr_db / 10), target / segments))
    count = -(-count * (size + crc_length(size)) // (tabled + crc_length(tabled)))
    return Code(bits, segments * count or NO_CODE, qm or 2)


@lru_cache(maxsize=1 << 14)
def _best_code(bits: int, resource_elements: int) -> Code:
    """The modulation that needs the least SINR for `bits` on so many REs."""
    size, per_order, _ = Code(bits, resource_elements, 1).segment
    needed = required_snr(size, per_order * _ORDERS, _ORDERS)
    return Code(bits, resource_elements, int(_ORDERS[needed.argmin()]))
