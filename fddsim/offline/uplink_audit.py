"""What a scheme's largest reports take of a PUCCH or a PUSCH, and how far they reach."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

from pydantic import Field

from fddsim.base.errors import InputError, unknown
from fddsim.base.settings import Settings, validate
from fddsim.messages import resources
from fddsim.messages.cqi import CqiFormat
from fddsim.messages.resources import Allocation, Pucch, Pusch
from fddsim.phy import uplink_budget as budget
from fddsim.phy.link_tables import LinkModel
from fddsim.phy.transport_block import filled_block_bits, transport_block_size
from fddsim.phy.uci.coding import MAX_PAYLOAD_BITS, code_blocks, coded_bits_range
from fddsim.phy.uci.crc import crc_length
from fddsim.phy.uci.curves import block_error, required_snr
from fddsim.schemes.codebook import Codebook
from fddsim.schemes.nr.codebook.base import NrCodebook
from fddsim.schemes.nr.codebook.type1 import Type1Base
from fddsim.schemes.scheme import Scheme
from fddsim.schemes.spec import join_spec, split_spec
from fddsim.schemes.uci_parts import UciParts, uci_parts

_CHANNELS = ("pucch2", "pucch3", "pucch4", "pusch")
_ESTIMATED_PRBS = 2
"""The PRBs over which the base station averages DMRS."""


class PucchOptions(Settings):
    """The options of `pucch2`, `pucch3` and `pucch4`. `Pucch` explains and checks them."""

    symbols: int = 14
    max_code_rate: float = 0.35
    max_prbs: int = 16
    hopping: bool = False
    additional_dmrs: bool = False
    pi2_bpsk: bool = False
    spreading: int | None = None


class PuschOptions(Settings):
    """The options of `pusch`. Without `prbs`, a report gets the fewest that hold all of it."""

    prbs: int | None = None
    mcs: int = Field(5, ge=0)
    mcs_table: int = Field(1, ge=1, le=2)
    symbols: int = 14
    dmrs_symbols: int = 2
    layers: int = 1
    beta1: float = resources.BETA_OFFSETS[0]
    beta2: float = resources.BETA_OFFSETS[0]
    data: bool = False
    alpha: float = 1

    def grant(self, prbs: int) -> Pusch:
        """The grant of so many PRBs, with a transport block that fills it if it has data."""
        table = LinkModel(self.mcs_table).mcs
        if self.mcs >= len(table):
            raise InputError(f"MCS table {self.mcs_table} ends at mcs={len(table) - 1}.")
        qm, rate = int(table[self.mcs]["order"]), float(table[self.mcs]["rate"])
        shared = self.model_dump(exclude={"prbs", "mcs", "mcs_table", "data"})
        alone = Pusch(prbs, qm, rate, **shared)
        if not self.data:
            return alone
        size = transport_block_size(float(alone.uci_res * self.layers), qm, rate)
        return Pusch(prbs, qm, rate, data_bits=filled_block_bits(size, rate), **shared)


class LinkOptions(Settings):
    """The link budget, and the share of reports that may be lost."""

    bler: float = Field(0.1, ge=1e-5, le=0.5)
    power_dbm: float = Field(budget.MAX_POWER_DBM, ge=-50, le=60)
    noise_figure_db: float = Field(budget.NOISE_FIGURE_DB, ge=0, le=50)
    interference_db: float = Field(budget.INTERFERENCE_DB, ge=0, le=60)
    spacing_khz: float = Field(15, gt=0, le=960)


def audit_uplink(
    scheme: Scheme, cqi: CqiFormat, resource: str, link: str, slot_ms: float
) -> dict[str, Any]:
    """The `uplink` entry of an audit: the settings, and a row for each kind of report and rank."""
    name, offered = _read_resource(resource)
    try:
        given = {"spacing_khz": 15 / slot_ms, **split_spec(f"link:{link}", "link")[1]}
        options = validate(LinkOptions, given, "option")
    except InputError as error:
        raise InputError(f"link: {error}") from None
    rows, notes = [], []
    for kind, parts in uci_parts(scheme.codebook, cqi).items():
        for rank in range(1, parts.max_rank + 1):
            if parts.largest_example(rank) is not None:
                report = _Report(scheme.codebook, kind, parts, cqi, rank, offered[0])
                rows.append(report.row(offered, options, scheme.panel.ports))
        if not parts.bounded:
            notes = ["Its layout declares no largest size, so these rows rest on random reports."]
    return {"resource": name, "link": options.model_dump(), "reports": rows, "notes": notes}


def _read_resource(text: str) -> tuple[str, Sequence[Pucch | Pusch]]:
    """The resource with its defaults spelled out, and its grants from the smallest up."""
    name, given = split_spec(text, "resource")
    if name not in _CHANNELS:
        raise unknown("resource", name, _CHANNELS)
    try:
        if name == "pusch":
            pusch = validate(PuschOptions, given, "option")
            counts = range(1, resources.MAX_PRBS + 1) if pusch.prbs is None else [pusch.prbs]
            grants = [pusch.grant(count) for count in counts]
            unused = set() if pusch.data else {"alpha"}
            return join_spec(name, pusch.model_dump(exclude_none=True, exclude=unused)), grants
        usual = {"pucch2": {"symbols": 2}, "pucch4": {"spreading": 2, "max_prbs": 1}}.get(name, {})
        pucch = validate(PucchOptions, {**usual, **given}, "option").model_dump()
        shown = {key: value for key, value in pucch.items() if value}
        return join_spec(name, shown), [Pucch(int(name[-1]), **pucch)]
    except InputError as error:
        raise InputError(f"resource {name}: {error}") from None


class _Report:
    """The largest report of one kind and rank, in the parts that it has on a `channel`."""

    def __init__(
        self,
        codebook: Codebook,
        kind: str,
        parts: UciParts,
        cqi: CqiFormat,
        rank: int,
        channel: Pucch | Pusch,
    ) -> None:
        self._codebook, self._kind, self._rank, self._channel = codebook, kind, rank, channel
        self._part1, self._sizes = parts.part1_bits, parts.largest_sizes(rank)
        self._levels: dict[str, int] = {}
        """For an NR report, the bits of part 2 up to the end of each section."""
        if isinstance(codebook, NrCodebook):
            self._levels = _levels(codebook, parts, cqi, rank)
            self._sizes = sorted(set(self._levels.values()) - {0})
        wideband = isinstance(codebook, Type1Base) and codebook.wideband and not cqi.groups
        if isinstance(channel, Pucch) and wideband:
            # One part, padded to the largest rank's size (TS 38.212 Table 6.3.1.1.2-7).
            assert isinstance(codebook, NrCodebook)
            every = (_levels(codebook, parts, cqi, v + 1) for v in range(parts.max_rank))
            self._part1 += max(max(levels.values(), default=0) for levels in every)
            self._sizes, self._levels = [], {}

    def row(
        self, offered: Sequence[Pucch | Pusch], link: LinkOptions, ports: int
    ) -> dict[str, Any]:
        """The report on the first of the `offered` resources that holds it all, or on the last."""
        whole, sent = max(self._sizes, default=0), self._allocate(offered)
        row: dict[str, Any] = {"kind": self._kind, "rank": self._rank, "sent": sent is not None}
        row |= {"part1_bits": self._part1, "part2_bits": whole}
        if sent is None:
            keys = "crc_bits prbs resource_elements part1_code_rate part2_code_rate omitted_bits"
            row |= dict.fromkeys([*keys.split(), "omitted", "sinr_db", "coupling_loss_db"])
            return row | {"forbidden": list(self._forbidden([]))}
        sizes = zip((self._part1, sent.part2_bits), sent.coded_bits, strict=True)
        codes = [(bits, coded) for bits, coded in sizes if bits]
        crcs = [crc_length(bits) * int(code_blocks(bits, coded)) for bits, coded in codes]
        rates = [(bits + crc) / coded for (bits, coded), crc in zip(codes, crcs, strict=True)]
        snr = _snr_for_both(codes, sent.qm, link.bler)
        reached = math.isfinite(snr)
        return row | {
            "crc_bits": sum(crcs),
            "prbs": sent.prbs,
            "resource_elements": sent.part1_res + sent.part2_res,
            "part1_code_rate": rates[0],
            "part2_code_rate": rates[1] if sent.part2_bits else None,
            "omitted_bits": whole - sent.part2_bits,
            "omitted": [name for name, end in self._levels.items() if end > sent.part2_bits],
            "sinr_db": 10 * math.log10(snr) if reached else None,
            "coupling_loss_db": self._reach_db(snr, sent, link, ports) if reached else None,
            "forbidden": list(self._forbidden(codes)),
        }

    def _allocate(self, offered: Sequence[Pucch | Pusch]) -> Allocation | None:
        most = max((size for size in self._sizes if size <= MAX_PAYLOAD_BITS), default=0)
        for resource in offered:
            sent = resource.allocate(self._part1, self._sizes)
            if sent is None or sent.part2_bits < most:
                continue
            # A PUSCH that is too small sends part 1 all the same, at a higher rate than it asks.
            if isinstance(resource, Pucch) or sent.part1_res >= resource.part1_res(self._part1):
                break
        return sent

    def _reach_db(self, snr: float, sent: Allocation, link: LinkOptions, ports: int) -> float:
        """The coupling loss at which a UE at full power has the Es/N0 `snr`."""
        spreading = (self._channel.spreading or 1) if isinstance(self._channel, Pucch) else 1
        pilots = self._channel.dmrs_res_per_prb * min(sent.prbs, _ESTIMATED_PRBS) / spreading
        per_re = budget.before_estimation(snr, ports, pilots) * sent.layers / spreading
        noise = budget.prb_noise_dbm(link.spacing_khz, link.noise_figure_db)
        limits = link.interference_db, link.power_dbm
        return float(budget.max_coupling_loss_db(per_re, sent.prbs, ports, noise, *limits))

    def _forbidden(self, codes: Sequence[tuple[int, int]]) -> Iterator[str]:
        """Each rule of NR that the report breaks, for the (bits, coded bits) of the parts sent."""
        if isinstance(self._channel, Pucch):
            if isinstance(self._codebook, NrCodebook) and not isinstance(self._codebook, Type1Base):
                yield "a Type II precoder goes only on PUSCH (TS 38.214 5.2.4)"
            elif self._channel.format == 2 and self._sizes:
                yield (
                    "PUCCH format 2 takes only a report of one part, which in NR is Type I with "
                    "wideband PMI and CQI (TS 38.214 5.2.4)"
                )
        for number, bits in enumerate((self._part1, max(self._sizes, default=0)), 1):
            if bits > MAX_PAYLOAD_BITS:
                yield f"part {number} is above {MAX_PAYLOAD_BITS} bits (TS 38.212 5.2.1)"
        if any(bits > 11 and coded > coded_bits_range(bits)[1] for bits, coded in codes):
            yield "a code block has more than 8192 coded bits (TS 38.212 5.4.1.3)"


def _levels(codebook: NrCodebook, parts: UciParts, cqi: CqiFormat, rank: int) -> dict[str, int]:
    """Part 2's bits up to the end of each section, with the second CQI of ranks 5 to 8."""
    example = parts.largest_example(rank) or {}
    sections: dict[str, int] = {}
    for placed in codebook.layout.describe(example):
        sections[placed.section] = sections.get(placed.section, 0) + placed.span.width
    if (extras := codebook.beside_pmi(example, cqi)).outside_payload:
        sections = {name: sections.get(name, 0) + bits for name, bits in extras.second_cqi.items()}
    own = {name: bits for name, bits in sections.items() if bits and name != "part 1"}
    names = (name.removeprefix("part 2 ") for name in own)
    return dict(zip(names, accumulate(own.values()), strict=True))


def _snr_for_both(codes: Sequence[tuple[int, int]], qm: int, target: float) -> float:
    """The Es/N0 at which a report loses one of its parts with the chance `target`."""
    low, high = (
        max(float(required_snr(*code, qm, share)) for code in codes)
        for share in (target, target / len(codes))
    )
    while high > low * 1.0001:
        middle = (low + high) / 2
        arrives = math.prod(1 - float(block_error(*code, qm, middle)) for code in codes)
        low, high = (middle, high) if 1 - arrives > target else (low, middle)
    return max(high, 1e-10)
