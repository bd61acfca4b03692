"""A scheme with its options, panel and subbands settled, and the trip through its bits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

from bitarray import bitarray

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit
from fddsim.base.settings import validate
from fddsim.messages.fields import Values
from fddsim.messages.report_file import Header
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Real
from fddsim.schemes.chain.codebook import ChainCodebook, is_tracker
from fddsim.schemes.chain.encoder import ChainEncoder
from fddsim.schemes.codebook import Codebook, read_estimates
from fddsim.schemes.codec import new_codec
from fddsim.schemes.definition import SCHEMES, Definition, RankOptions, SchemeOptions
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.layered.codebook import LayeredCodebook
from fddsim.schemes.layered.encoder import LayeredEncoder
from fddsim.schemes.rank_search import RankSearch
from fddsim.schemes.spec import join_spec, split_spec
from fddsim.schemes.uplink import UplinkCodebook, limited_symbols, uplink_codebook

Payloads: TypeAlias = dict[str, bitarray]
"""One user's payloads by kind: "wideband" then "subband", or "csi" alone."""


@dataclass(frozen=True)
class Scheme:
    """A feedback scheme for one panel and number of subbands. `parse_scheme` makes one."""

    name: str
    options: SchemeOptions
    panel: Panel
    subbands: int
    _definition: Definition
    _layering: RankOptions | None = None
    period: int = 1
    """The slots between the reports of a scheme with memory."""

    def __str__(self) -> str:
        return self._text(self.options.model_dump(exclude_unset=True, by_alias=True))

    def __repr__(self) -> str:
        return f"<Scheme {self} for {self.panel}, {self.subbands} subbands>"

    def header(self) -> Header:
        """The agreed configuration, with the defaults spelled out so that a file keeps them."""
        text = self._text(self.options.model_dump(exclude_none=True, by_alias=True))
        period = self.period if isinstance(self.codebook, ChainCodebook) else None
        own, checksums = uplink_codebook(self.codebook), dict(self.codebook.checksums)
        symbols = own.symbols if own is not None and own.symbols else None
        return Header(text, str(self.panel), self.subbands, checksums, period, symbols)

    def at_rank(self, rank: int, max_rank: int) -> "Scheme":
        """The scheme that reports `rank` layers, in a layout that allows up to `max_rank`."""
        ranks = {"rank": rank, "max_rank": max_rank}
        if _has_ranks(self._definition):
            given = self.options.model_dump(exclude_unset=True, by_alias=True) | ranks
            return replace(self, options=validate(self._definition.options, given, "option"))
        return replace(self, _layering=validate(RankOptions, ranks, "option"))

    def new_codebook(self) -> Codebook:
        """A codebook that shares no state with any other end's."""
        codebook = self._layered_codebook()
        return ChainCodebook(codebook, self.period) if is_tracker(codebook) else codebook

    def _layered_codebook(self) -> Codebook:
        codebook = self._definition.codebook(self.options, self.panel, self.subbands)
        codebook.scheme_name = self.name
        if isinstance(codebook, UplinkCodebook):
            codebook._settle()
        if self._layering is None:
            return codebook
        rank, max_rank = self._layering.rank, self._layering.max_rank
        # A scheme that has a `rank` of another meaning reports all the layers that it may.
        rank = rank or (max_rank if "rank" in self._definition.options.model_fields else 1) or 1
        if (rank, max_rank or rank) == (1, 1):
            return codebook
        return LayeredCodebook(codebook, rank, max_rank or rank)

    def new_encoder(self, codebook: Codebook) -> Encoder:
        """An encoder for the UE that holds `codebook`."""
        if isinstance(codebook, ChainCodebook):
            return ChainEncoder(codebook, self.new_encoder(codebook.inner))
        if self._layering is not None and isinstance(codebook, LayeredCodebook):
            return LayeredEncoder(codebook, self._definition.encoder(self.options, codebook.inner))
        return self._definition.encoder(self.options, codebook)

    def new_rank_search(self) -> RankSearch:
        """A UE's encoders for every rank up to the scheme's own, around a new codebook."""
        codebook, encoders = self.new_codebook(), {}
        widest = getattr(codebook, "max_rank", codebook.layers)
        for rank in () if self.has_fixed_layers else range(1, codebook.layers):
            lower = self.at_rank(rank, widest)
            encoders[rank] = lower.new_encoder(lower.new_codebook())
        encoders[codebook.layers] = self.new_encoder(codebook)
        return RankSearch(new_codec(codebook), encoders)

    @property
    def has_fixed_layers(self) -> bool:
        """Whether the codebook always describes several layers, and has no option for the rank."""
        adapts = _has_ranks(self._definition) or self._layering is not None
        return self.codebook.layers > 1 and not adapts

    @property
    def thread_safe(self) -> bool:
        """Whether several threads may encode or decode at once."""
        return SCHEMES.is_built_in(self.name) or self.codebook.thread_safe

    def _text(self, options: dict[str, object]) -> str:
        ranks = {} if self._layering is None else self._layering.model_dump(exclude_none=True)
        declared = self._definition.options.model_fields
        return join_spec(self.name, options | {k: v for k, v in ranks.items() if k not in declared})

    @cached_property
    def codebook(self) -> Codebook:
        """The receiving end's codebook."""
        return self.new_codebook()

    @cached_property
    def _sender(self) -> tuple[Codebook, Encoder]:
        codebook = self.new_codebook()
        return codebook, self.new_encoder(codebook)

    def search(
        self, channel: Complex, noise: Real | None = None, bases: Sequence[Values] = ()
    ) -> list[Values]:
        """The field values that each user of `channel` [user, subband, antenna] reports.

        `noise` [user, layer] is the share of the channel's power that is noise. `bases` hold what
        the base station has named to each user, if anything.
        """
        encoder = self._sender[1]
        measured = encoder.prepare(channel)
        wideband = bases if any(bases) else encoder.encode_wideband(measured)
        reports = encoder.encode_measured(measured, wideband, noise)
        return [first | second for first, second in zip(wideband, reports, strict=True)]

    def encode(self, channel: Complex, noise: Real | None = None) -> list[Payloads]:
        """The payloads that each user of `channel` [user, subband, antenna] sends."""
        return self._pack(self.search(channel, noise))

    def encode_with_symbols(
        self, channel: Complex, bases: Sequence[Values] = ()
    ) -> tuple[list[Payloads], Complex]:
        """`encode`, and any analog symbols [user, layer, symbol] at a mean power of 1."""
        reports = self.search(channel, None, bases)
        return self._pack(reports), limited_symbols(self._sender[0], reports)

    def _pack(self, reports: Sequence[Values]) -> list[Payloads]:
        layouts = self._sender[0].layouts
        by_kind = [layout.pack_many(reports) for layout in layouts.values()]
        return [dict(zip(layouts, user, strict=True)) for user in zip(*by_kind, strict=True)]

    def parse(self, payloads: Payloads, basis: Values | None = None) -> Values:
        """One user's field values. Raises ReportError if a payload has no meaning."""
        values: Values = basis or {}
        for kind, layout in self.codebook.layouts.items():
            values = layout.parse(payloads[kind], values)
        return values

    def decode(self, payloads: Sequence[Payloads]) -> Complex:
        """The estimates [user, subband, antenna], from the bits alone."""
        return self.estimates([self.parse(user) for user in payloads])

    def estimates(self, reports: Sequence[Values]) -> Complex:
        """The estimates [user, subband, antenna] of parsed reports, at unit norm or zero."""
        estimates = read_estimates(self.codebook, reports)
        return estimates.reshape(len(reports), *self.codebook.estimate_shape)


def _has_ranks(definition: Definition) -> bool:
    return RankOptions.model_fields.keys() <= definition.options.model_fields.keys()


def parse_scheme(text: str, array: str | Panel = "8x2", subbands: int = 25) -> Scheme:
    """The scheme written `name[:key=value,...]`, for a panel and a number of subbands.

    >>> parse_scheme("SWP-INT5:m=6")
    <Scheme swp-int5:m=6 for 8x2, 25 subbands>
    """
    name, given = split_spec(text)
    definition = SCHEMES.get(name)
    panel = Panel.parse(array)
    if subbands < 1:
        raise InputError(f"expected at least 1 subband, got {subbands}.")
    check_limit("subbands", subbands)
    try:
        free = RankOptions.model_fields.keys() - definition.options.model_fields.keys()
        ranks = {key: given.pop(key) for key in free & given.keys()}
        layering = validate(RankOptions, ranks, "option") if ranks else None
        options = validate(definition.options, given, "option")
        scheme = Scheme(name, options, panel, subbands, definition, layering)
        _ = scheme.codebook  # Building it refuses an impossible combination before any work.
    except InputError as error:
        raise InputError(f"scheme {name}: {error}") from None
    return scheme
