"""Schemes whose decoder gets more of the uplink than bits: analog symbols, or what SRS shows."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fddsim.base.errors import InputError
from fddsim.messages.fields import Field, Values, bits_for
from fddsim.messages.layout import Layout
from fddsim.phy.angle_delay import SrsInfo
from fddsim.phy.eigenvectors import directions
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Real, reciprocal, squared
from fddsim.schemes.codebook import Codebook, checked_estimates
from fddsim.schemes.layered.codebook import RI, LayeredCodebook, check_ranks, layer_key

SYMBOLS = "symbols"
MOST_SYMBOLS = 1 << 16


class UplinkInput(NamedTuple):
    """What a decoder gets beside the bits of some users' reports.

    >>> UplinkInput(np.ones((5, 1, 48), complex), noise=np.full(5, 0.1)).srs is None
    True
    """

    symbols: Complex
    """[user, layer, symbol]: what was sent, at a mean power of 1 in each layer, plus noise. Layers
    that were not sent are zero."""
    noise: Real
    """[user]: the variance of that complex noise, which depends on the uplink alone."""
    srs: SrsInfo | None = None
    """For a codebook with `needs_srs`."""


class UplinkCodebook(Codebook):
    """A codebook whose decoder takes analog symbols, the base station's SRS, or both.

    A subclass sets `symbols` or `needs_srs`, and writes `estimate` in place of `decode`. Its
    encoder puts the symbols under the key "symbols" of each report, beside the values of any
    `layout`. fddsim scales each layer's symbols to a mean power of 1, and tells nobody the factor.

    A UE cannot know what such a decoder will give, so it chooses RI and CQI as if the base station
    had the UE's own eigenvectors.

    >>> import fddsim
    >>> class FirstSubband(fddsim.UplinkCodebook):
    ...     symbols = 32
    ...     def estimate(self, reports, uplink):
    ...         return uplink.symbols.repeat(self.subbands, axis=1)
    >>> class Forward(fddsim.Encoder):
    ...     def encode(self, channel, wideband):
    ...         return [{"symbols": user[0]} for user in channel]
    >>> fddsim.register_scheme(
    ...     "first-subband",
    ...     codebook=lambda options, panel, subbands: FirstSubband(panel, subbands),
    ...     encoder=lambda options, codebook: Forward(),
    ... )
    >>> fddsim.check_scheme("first-subband")
    """

    layout = Layout([])

    symbols: int = 0
    """The complex symbols of each layer. A codebook with `layers` of its own takes them as
    [layer, symbol], and has a field "RI", the rank less 1, unless all layers are always sent."""

    needs_srs: bool = False
    """Whether `estimate` gets `uplink.srs`. It must also cope with a UE that has not sounded."""

    basis_layout: Layout | None = None
    """The fields of a message that the base station sends to a UE now and then, from its SRS. The
    encoder finds the last one's values in `wideband`, and the decoder in the report. Both must work
    without them too, and they must not change the size of a report."""

    @abstractmethod
    def estimate(
        self, reports: Sequence[Values], uplink: UplinkInput
    ) -> Complex | tuple[Complex, Real]:
        """The channel directions [user, subband, antenna], as `Codebook.decode` gives them.

        They may come in a pair with the expected error [user] or [user, layer], which is 1 - SGCS.
        """

    def choose_basis(self, srs: SrsInfo) -> list[Values]:
        """With a `basis_layout`: its values for each user, all of whom have sounded."""
        raise InputError(f"{self.scheme_name} has a basis_layout. Give it a `choose_basis` too.")

    def _settle(self) -> None:
        """fddsim calls this once: it refuses what does not go together, and notes the symbols."""
        if not (isinstance(self.symbols, int | np.integer) and 0 <= self.symbols <= MOST_SYMBOLS):
            raise InputError(f"expected 0 to {MOST_SYMBOLS:,} symbols, got {self.symbols!r:.40}.")
        if self.basis_layout is not None and (self.wideband_layout or not self.needs_srs):
            raise InputError("a basis_layout needs SRS and no wideband_layout. Set needs_srs.")
        if self.symbols:
            note = (
                f"Each layer also sends {self.symbols} analog symbols, which are not counted here."
            )
            self.notes = [*self.notes, note]

    def decode(self, reports: Sequence[Values]) -> Complex:
        needs = "the base station's SRS" if self.needs_srs else "analog symbols"
        raise InputError(
            f"decoding {self.scheme_name} takes {needs}, which this command does not have. Try it "
            "in a run, or with `fddsim evaluate` and no prediction."
        )


class RankedUplinkCodebook(UplinkCodebook):
    """One that decodes its `rank` layers together, and whose only bits are RI."""

    def __init__(self, panel: Panel, subbands: int, rank: int, max_rank: int) -> None:
        super().__init__(panel, subbands)
        check_ranks(panel, rank, max_rank)
        self.layers, self.max_rank = rank, max_rank
        self.layout = Layout([Field(RI, bits_for(max_rank), limit=max_rank, about="rank less 1")])

    def size_cases(self) -> Mapping[str, Values]:
        """Each rank."""
        return {f"rank {rank + 1}": {RI: rank} for rank in range(self.max_rank)}


class Decoded(NamedTuple):
    """What a base station makes of some UEs' reports."""

    estimates: Complex
    """[ue, interval, layer, subband, port], at unit norm or zero."""
    error: Real | None = None
    """[ue, layer]: the decoder's own expectation of 1 - SGCS, if it gives one. The UE's CQI does
    not allow for it."""


def uplink_codebook(codebook: Codebook) -> UplinkCodebook | None:
    """`codebook`, or the one that it layers, if that is an UplinkCodebook."""
    inner = codebook.inner if isinstance(codebook, LayeredCodebook) else codebook
    return inner if isinstance(inner, UplinkCodebook) else None


def needs_uplink_channel(codebook: Codebook) -> bool:
    """Whether the base station needs SRS, to decode the reports or to precode their CSI-RS."""
    own = uplink_codebook(codebook)
    return codebook.csi_rs_ports is not None or (own is not None and own.needs_srs)


def limited_symbols(codebook: Codebook, reports: Sequence[Values]) -> Complex:
    """[ue, layer, symbol]: the symbols of an encoder's `reports`, at a mean power of 1 or zero."""
    own = uplink_codebook(codebook)
    count = 0 if own is None else own.symbols
    symbols = np.zeros((len(reports), codebook.layers, count), complex)
    for row, report in enumerate(reports if count else ()):
        rank = rank_of_report(codebook, report)
        parts = [report] if own is codebook else [report[layer_key(i)] for i in range(rank)]
        try:
            given = np.array([part[SYMBOLS] for part in parts], complex)
        except (KeyError, TypeError, ValueError):
            given = np.zeros(0, complex)
        if given.size != rank * count or not np.isfinite(given).all():
            raise InputError(
                f"expected the encoder of {own and own.scheme_name} to give {count} finite numbers "
                f'for each layer under the key "{SYMBOLS}". Mend its `encode`.'
            )
        symbols[row, :rank] = given.reshape(rank, count)
    limited: Complex = directions(symbols) * np.sqrt(count) if count else symbols
    return limited


def peak_to_average(symbols: Complex) -> Real:
    """[ue]: the highest power among `symbols` [ue, layer, symbol] over their mean, or 0.

    >>> peak_to_average(np.array([[[2, 0, 0, 0j], [1, 1, 1, 1]]])).tolist()
    [4.0]
    """
    powers = squared(symbols)
    sent = powers.any(axis=2).sum(axis=1) * symbols.shape[2]
    ratio: Real = powers.max(axis=(1, 2)) * sent * reciprocal(powers.sum(axis=(1, 2)))
    return ratio


def read_uplink(codebook: Codebook, reports: Sequence[Values], uplink: UplinkInput) -> Decoded:
    """`estimate` of an UplinkCodebook, or of each layer around one, checked and at unit norm."""
    own = uplink_codebook(codebook)
    assert own is not None
    if own.needs_srs and uplink.srs is None:
        own.decode(reports)  # It says what is missing.
    ranks = np.array([rank_of_report(codebook, report) for report in reports])
    sent = np.arange(codebook.layers) < ranks[:, None]
    srs = uplink.srs if own.needs_srs else None
    if own is codebook:
        symbols = uplink.symbols * sent[..., None]
        whole = _estimate(own, reports, UplinkInput(symbols, uplink.noise, srs))
        np.multiply(whole.estimates, sent[:, None, :, None, None], out=whole.estimates)
        return whole
    # A layer without bits leaves no trace in the payload. One with bits may have been omitted.
    if own.layout.lengths(own.layout.complete(reports[0].get(layer_key(0), {})))[-1]:
        sent &= [[layer_key(i) in report for i in range(codebook.layers)] for report in reports]
    ues, layers = np.nonzero(sent)
    parts = [
        reports[ue].get(layer_key(layer)) or reports[ue].get(layer_key(layer, True), {})
        for ue, layer in zip(ues.tolist(), layers.tolist(), strict=True)
    ]
    heard = UplinkInput(uplink.symbols[ues, layers, None], uplink.noise[ues], srs and srs[ues])
    each = _estimate(own, parts, heard)
    shape = len(reports), codebook.intervals, codebook.layers, *each.estimates.shape[3:]
    estimates, error = np.zeros(shape, complex), np.ones(sent.shape)
    estimates[ues, :, layers] = each.estimates[:, :, 0]
    if each.error is None:
        return Decoded(estimates)
    error[ues, layers] = each.error[:, 0]
    return Decoded(estimates, error)


def rank_of_report(codebook: Codebook, report: Values) -> int:
    """The layers of a report of an UplinkCodebook, or of layers around one."""
    return min(int(report.get(RI, codebook.layers - 1)) + 1, codebook.layers)


def _estimate(codebook: UplinkCodebook, reports: Sequence[Values], uplink: UplinkInput) -> Decoded:
    result = codebook.estimate(reports, uplink)
    estimates, error = result if isinstance(result, tuple) else (result, None)
    estimates = checked_estimates(codebook, estimates, len(reports), "estimate")
    if error is None:
        return Decoded(estimates)
    sizes = len(reports), len(reports) * codebook.layers
    if np.size(error) not in sizes or not np.isfinite(error).all():
        raise InputError(
            f"expected the decoder of {codebook.scheme_name} to give a finite error for each user, "
            "or for each user and layer. Mend its `estimate`."
        )
    by_layer = np.reshape(error, (len(reports), -1)) * np.ones(codebook.layers)
    return Decoded(estimates, by_layer.clip(0, 1))
