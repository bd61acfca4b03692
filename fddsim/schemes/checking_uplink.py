"""The checks of a scheme whose decoder takes analog symbols or SRS."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from bitarray import bitarray

from fddsim.base.errors import ReportError
from fddsim.phy.angle_delay import Duplex, SpectrumEstimator, SrsInfo, angle_delay_grid
from fddsim.phy.vectors import Complex, chordal
from fddsim.schemes.codec import new_codec
from fddsim.schemes.isolation import decode_apart
from fddsim.schemes.scheme import Payloads, Scheme
from fddsim.schemes.uplink import UplinkInput

_CLEAN = 1e-3
_TOLERANCE = 1e-4  # A decoder may work in single precision.


@dataclass(frozen=True)
class Sent:
    """All that a base station has of some users' reports."""

    payloads: list[Payloads]
    uplink: UplinkInput
    named: list[bitarray | None]

    @classmethod
    def of(cls, scheme: Scheme, channel: Complex, srs: SrsInfo) -> "Sent":
        """The reports about `channel`, which meet no noise."""
        codec = new_codec(scheme.codebook)
        named = codec.name_basis(srs)
        payloads, symbols = scheme.encode_with_symbols(channel, [*map(codec.read_basis, named)])
        return cls(payloads, UplinkInput(symbols, np.full(len(channel), _CLEAN), srs), named)

    def decode(self, scheme: Scheme) -> Complex:
        """[user, subband, antenna], with any intervals and layers."""
        codec = new_codec(scheme.codebook)
        reports = list(map(scheme.parse, self.payloads, map(codec.read_basis, self.named)))
        estimates = codec.estimate(reports, self.uplink).estimates
        return estimates.reshape(len(reports), *scheme.codebook.estimate_shape)


def uplink_checks(
    fresh: Callable[[], Scheme],
    channel: Complex,
    other: Complex,
    garbled: Callable[[list[Payloads]], Iterable[Payloads]],
) -> dict[str, Callable[[], str | None]]:
    """Each check by name. It gives the fault, if any. A result that is not finite raises."""
    scheme = fresh()
    srs = _sounded(scheme, channel)

    def shared_state() -> str | None:
        with decode_apart(fresh, Sent.decode) as apart:
            sent = Sent.of(scheme, channel, srs)
            estimate, elsewhere = sent.decode(scheme), apart(sent)
        Sent.of(scheme, other, _sounded(scheme, other)).decode(scheme)
        if not all(_same(again, estimate) for again in (elsewhere, sent.decode(scheme))):
            return "the same report decodes differently depending on what the encoder has seen"
        return None

    def round_trip() -> str | None:
        estimate = Sent.of(scheme, channel, srs).decode(scheme)
        own, others = (chordal(channel, np.roll(estimate, n, 0)).mean() for n in (0, 1))
        return (
            "its estimates fit other users better than their own" if own > others + 1e-6 else None
        )

    def determinism() -> str | None:
        sent, twin = Sent.of(scheme, channel, srs), fresh()
        alone = [Sent.of(twin, channel[[user]], srs[[user]]) for user in range(len(channel))]
        symbols = np.concatenate([one.uplink.symbols for one in alone])
        payloads = [one.payloads[0] for one in alone]
        if payloads != sent.payloads or not _same(symbols, sent.uplink.symbols):
            return "a user's report depends on the other users in the batch, or on chance"
        if not _same(np.concatenate([one.decode(twin) for one in alone]), sent.decode(scheme)):
            return "a user's estimate depends on the other users in the batch, or on chance"
        return None

    def zero_channels() -> None:
        holed = channel.copy()
        holed[0] = holed[1, ..., 0, :] = 0
        Sent.of(scheme, holed, srs).decode(scheme)

    def no_srs() -> None:
        unsounded = angle_delay_grid(scheme.panel, scheme.subbands).without_srs(len(channel))
        Sent.of(scheme, channel, unsounded).decode(scheme)

    def noise() -> None:
        sent, rng = Sent.of(scheme, channel, srs), np.random.default_rng(0)
        symbols = sent.uplink.symbols
        variance = np.resize([0, 1e-9, 1, 1e6], len(symbols))
        draws = rng.standard_normal((*symbols.shape, 2)) @ [1, 1j]
        noisy = symbols + np.sqrt(variance / 2)[:, None, None] * draws
        replace(sent, uplink=UplinkInput(noisy, variance, srs)).decode(scheme)

    def random_payloads() -> None:
        sent = Sent.of(scheme, channel[:1], srs[:1])
        for payloads in garbled(sent.payloads):
            with suppress(ReportError):
                replace(sent, payloads=[payloads]).decode(scheme)

    return {
        "shared state": shared_state,
        "round trip": round_trip,
        "determinism": determinism,
        "zero channels": zero_channels,
        "users without SRS": no_srs,
        "noisy symbols": noise,
        "random payloads": random_payloads,
    }


def _same(one: Complex | None, other: Complex) -> bool:
    return one is not None and np.allclose(one, other, atol=_TOLERANCE)


def _sounded(scheme: Scheme, channel: Complex) -> SrsInfo:
    """What one sounding of `channel` shows, with each layer as a UE antenna."""
    grid, users = angle_delay_grid(scheme.panel, scheme.subbands), len(channel)
    rows = channel.reshape(users, -1, *channel.shape[-2:]).astype(np.complex64)
    estimator, noise = SpectrumEstimator(grid, Duplex(1)), np.full(users, _CLEAN)
    snapshots = grid.split(rows).reshape(users, -1, grid.subbands, grid.panel.elements)
    seen = estimator.periodogram(snapshots, np.ones((users, grid.subbands)))
    power = estimator.deconvolve(*seen, noise).reshape(users, *grid.shape)
    heard = {"channel": rows, "noise": noise, "soundings": np.ones(users, np.int64)}
    return replace(grid.without_srs(users), power=power, **heard)  # type: ignore[arg-type]
