"""SRS at the base stations: who sounds when, and what one group's reports gain from it."""

from dataclasses import dataclass

import numpy as np
from bitarray import bitarray

from fddsim.bs.port_precoder import port_precoder
from fddsim.bs.srs_store import SrsStore
from fddsim.messages.control import ServingCells, UplinkGrant
from fddsim.messages.reference_signals import (
    SRS_PORTS_IN_A_SYMBOL,
    PortPrecoder,
    SrsGrant,
    SrsSamples,
)
from fddsim.phy.angle_delay import Duplex
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Bool, Complex, Int
from fddsim.schemes.codec import Codec
from fddsim.schemes.uplink import needs_uplink_channel

# A basis or a precoder is renewed once the soundings behind it have doubled, or grown by so many.
_RENEWAL_SOUNDINGS = 16


@dataclass(frozen=True)
class SrsConfig:
    """How UEs sound. The scenario's `[srs]` keys explain the fields."""

    period: int
    symbols: int
    hops: int
    antennas: int
    frequencies: int
    """The points of the whole band."""
    duplex: Duplex
    grant_delay: int
    first_period: int
    """A newly active UE sounds on the next multiple of this, for its first report."""

    @property
    def width(self) -> int:
        """The points of one hop."""
        return -(-self.frequencies // self.hops)

    @property
    def ports_in_a_symbol(self) -> int:
        """UEs on different hops share a symbol."""
        return SRS_PORTS_IN_A_SYMBOL * self.hops


class SrsAid:
    """Names a basis to the UEs of one `codec`, or precodes their CSI-RS, from their SRS."""

    def __init__(self, codec: Codec, store: SrsStore, panel: Panel) -> None:
        self.store, self._codec, self._panel = store, codec, panel
        self._precodes = codec.codebook.csi_rs_ports is not None
        self._soundings: dict[int, int] = {}
        """By UE, how many its basis or its precoder rests on."""
        self._bases: dict[int, bitarray | None] = {}
        self._weights: dict[int, Complex] = {}
        self._sent: dict[int, dict[int, Complex]] = {}
        """By slot and UE, the weights of the CSI-RS whose report is still to come."""
        self.basis_bits = 0
        """Those sent on the downlink."""

    def reset(self, ues: Int) -> None:
        """`ues` are new users."""
        for ue in ues.tolist():
            self._soundings.pop(ue, None)

    def prepare(self, grants: list[UplinkGrant]) -> tuple[list[UplinkGrant], PortPrecoder | None]:
        """One slot's `grants` with their bases, and the precoder of their CSI-RS."""
        if not grants or not (self._precodes or self._codec.names_basis):
            return grants, None
        self._renew([grant.ue for grant in grants])
        if not self._precodes:
            return [grant._replace(basis=self._bases[grant.ue]) for grant in grants], None
        self._sent[grants[0].slot] = sent = {grant.ue: self._weights[grant.ue] for grant in grants}
        return grants, PortPrecoder(np.stack([*sent.values()]))

    def take_precoders(self, slot: int) -> dict[int, Complex] | None:
        """By UE, the weights of the CSI-RS that the reports of `slot` describe."""
        return self._sent.pop(slot, None)

    def _renew(self, ues: list[int]) -> None:
        due = []
        for ue, count in zip(ues, self.store.soundings[ues].tolist(), strict=True):
            before = self._soundings.get(ue)
            if before is None or count - before >= min(max(before, 1), _RENEWAL_SOUNDINGS):
                self._soundings[ue] = count
                due.append(ue)
        if not due:
            return
        srs = self.store.info(np.array(due))
        if self._precodes:
            precoder = port_precoder(srs, self._codec.codebook, self._panel)
            self._weights.update(zip(due, precoder.weights, strict=True))
        else:
            messages = self._codec.name_basis(srs)
            self._bases.update(zip(due, messages, strict=True))
            self.basis_bits += sum(len(message) for message in messages if message)


class Sounding:
    """Lets each active UE sound once a period, and keeps what is heard.

    UEs that find no room go in the next slots, so an overfull sector's period grows.
    """

    def __init__(self, config: SrsConfig, cells: ServingCells, panel: Panel, subbands: int) -> None:
        self._config, self._cells, self._panel, users = config, cells, panel, len(cells.sector)
        sizes = subbands, config.frequencies, config.antennas
        self._store, self._aids = SrsStore(users, panel, *sizes, config.duplex), list[SrsAid]()
        self._waiting, self._known = np.zeros((2, users), bool)
        self._last, self._count = np.zeros((2, users), np.int64)

    def aid_for(self, codec: Codec) -> SrsAid | None:
        """What SRS gives the reports of `codec`, if they use it."""
        if not needs_uplink_channel(codec.codebook):
            return None
        self._aids.append(SrsAid(codec, self._store, self._panel))
        return self._aids[-1]

    def receive(self, heard: list[SrsSamples]) -> None:
        """Take in soundings."""
        for srs in heard:
            self._store.add(srs.grant.ues, srs.samples, srs.noise, srs.grant.first)

    def reset(self, ues: Int) -> None:
        """`ues` are new users."""
        self._known[ues] = False
        self._store.forget(ues)
        for aid in self._aids:
            aid.reset(ues)

    def grant(self, now: int, active: Bool) -> SrsGrant | None:
        """The soundings to order in the slot `now`, among the UEs that are `active` [ue]."""
        config, cells = self._config, self._cells
        if (slot := now + config.grant_delay) < 0:
            return None
        self._known &= active
        if slot % config.period == 0:
            self._waiting |= active
        if slot % config.first_period == 0:
            self._waiting |= ~self._known
        self._waiting &= active
        if not self._waiting.any():
            return None
        ues = np.flatnonzero(self._waiting)
        ues = ues[np.lexsort((self._count[ues], self._last[ues], cells.sector[ues]))]
        place = np.arange(len(ues)) - np.searchsorted(cells.sector[ues], cells.sector[ues])
        ues = np.sort(ues[place < config.symbols * config.ports_in_a_symbol // config.antennas])
        hop = (self._count[ues] + cells.in_sector[ues]) % config.hops
        self._waiting[ues], self._known[ues], self._last[ues] = False, True, slot + 1
        self._count[ues] += 1
        symbols = -(-np.bincount(cells.sector[ues]) * config.antennas // config.ports_in_a_symbol)
        first = np.minimum(hop * config.width, config.frequencies - config.width)
        return SrsGrant(slot, ues, first, int(symbols.sum()))
