"""The control messages of a slot: grants of reports, downlink assignments and acknowledgements."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from bitarray import bitarray

from fddsim.messages.uci_grant import UciGrant
from fddsim.phy.vectors import Complex, Int, Real, Records

NOBODY = -1
"""The UE of a stream that is not in use."""

NO_SLOT = -1
"""The slot of a report that does not exist."""

HARQ_PROCESSES = 16


class ServingCells(NamedTuple):
    """Which sector serves which UE. UE numbers are those of the whole network."""

    sector: Int
    """[ue]"""
    in_sector: Int
    """[ue]: its number within its sector."""
    members: Int
    """[sector, index]: the UEs in rising order, and then NOBODY."""

    @classmethod
    def of(cls, sector: Int, sectors: int) -> "ServingCells":
        """From each UE's serving `sector`.

        >>> ServingCells.of(np.array([1, 0, 1]), 3).members.tolist()
        [[1, -1], [0, 2], [-1, -1]]
        """
        order = np.argsort(sector, kind="stable")
        index = np.empty(len(sector), np.int64)
        index[order] = np.arange(len(sector)) - np.searchsorted(sector[order], sector[order])
        members = np.full((sectors, index.max() + 1), NOBODY)
        members[sector, index] = np.arange(len(sector))
        return cls(np.array(sector, np.int64), index, members)

    def ues_of(self, sector: int) -> Int:
        """The UEs of one sector."""
        ues: Int = self.members[sector][self.members[sector] != NOBODY]
        return ues


class ReportAck(NamedTuple):
    """What a base station tells a UE about the report that it had granted for `slot`."""

    slot: int
    newest: int
    """The slot of the newest reference that the base station holds, or NO_SLOT."""

    @property
    def is_request(self) -> bool:
        """Whether that report is missing."""
        return self.newest != self.slot


class UplinkGrant(NamedTuple):
    """Tells one UE what to report in `slot`. A periodic report has one for each occasion."""

    ue: int
    slot: int
    csi: bool
    """Whether to send the subband report, or a scheme's single report, with its CQI."""
    wideband: bool
    """Whether the periodic wideband report is due."""
    wideband_request: bool
    """Whether the base station asks for a wideband report out of turn."""
    max_rank: int
    """The RI restriction."""
    cqi_offset_db: float
    """What to take off the SINR before it becomes a CQI."""
    rank_offset_db: float = 0.0
    """What to take off the SINR before the rank is chosen: the cost of sharing the subbands."""
    acks: tuple[ReportAck, ...] = ()
    """For a scheme with memory, those since the UE's last grant."""
    resources: Mapping[str, UciGrant] | None = None
    """On a physical uplink, the room for each kind of report."""
    basis: bitarray | None = None
    """For a scheme whose base station names a basis, the last message that did."""

    @property
    def with_wideband(self) -> bool:
        """Whether a wideband report is expected, for either reason."""
        return self.wideband or self.wideband_request


BLOCK = np.dtype(
    [
        ("bits", float),  # Its data. With Shannon rates, the most that there is to send.
        ("size", np.int64),  # The transport block size, padding included.
        ("mcs", np.int64),
        ("layers", np.int64),
        ("attempt", np.int64),  # 1 for a first transmission, and 0 where there is no block.
        ("process", np.int64),  # Its HARQ process.
    ]
)
"""A transport block. It spans all the subbands and layers that its UE has in a slot."""


class Pdsch(NamedTuple):
    """What the base stations transmit in one slot. Only the busy sectors have a row."""

    sectors: Int
    """[row]"""
    streams: Int
    """[row, subband, stream]: each stream's UE, then NOBODY. A UE's layers follow each other."""
    beams: Complex
    """[row, subband, stream, port], with a total power of 1 on each subband in use."""
    symbols: Real
    """[row, subband]: the resource elements that carry one layer's data."""
    blocks: Records
    """[ue] BLOCK"""


class HarqFeedback(NamedTuple):
    """The UEs' answer to the blocks of `slot`."""

    slot: int
    bits: Real
    """[ue]: the data received. With an MCS this is the whole block or nothing."""


class NewData(NamedTuple):
    """The traffic that reaches the base stations in one slot."""

    bits: Real
    """[ue]"""
    new_ues: Int = np.zeros(0, np.int64)
    """The UEs that have just connected, so that nothing is known of them."""
