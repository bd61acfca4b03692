"""The checks that any scheme must pass for its results to mean something."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from bitarray import bitarray

from fddsim.base.errors import InputError, ReportError
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, chordal, unit
from fddsim.schemes.chain.codebook import ChainCodebook
from fddsim.schemes.checking_chains import check_damage, check_sequences
from fddsim.schemes.checking_uplink import uplink_checks
from fddsim.schemes.isolation import decode_apart
from fddsim.schemes.scheme import Payloads, Scheme, parse_scheme
from fddsim.schemes.uplink import uplink_codebook

_USERS = 8
_PATHS = 4


def check_scheme(
    scheme: str, *, array: str | Panel = "8x2", subbands: int = 25, payloads: int = 200
) -> None:
    """Raise InputError, naming the fault, unless `scheme` is sound.

    It must survive a round trip through bits, give a user the same report every time and in any
    batch, cope with zero channels, decode or reject `payloads` random payloads, and keep no
    state that carries a channel from its encoder to its decoder. A scheme with memory must also
    keep both ends in step through a sequence with losses, and survive one with damaged bits.
    One with analog symbols or SRS must also decode in any noise, and before any SRS.

    >>> check_scheme("type1", array="2x1", subbands=3, payloads=20)
    """
    rng = np.random.default_rng(0)

    def fresh() -> Scheme:
        return parse_scheme(scheme, array, subbands)

    first = fresh()
    channel, other = _channels(first, rng), _channels(first, rng)
    checks: dict[str, Callable[[], str | None]] = {
        "shared state": lambda: _shares_state(fresh, channel, other),
        "round trip": lambda: _round_trip(first, channel),
        "determinism": lambda: _determinism(first, fresh(), channel),
        "zero channels": lambda: _zero_channels(first, channel),
        "random payloads": lambda: _random_payloads(first, channel, payloads, rng),
    }
    if uplink_codebook(first.codebook) is not None:
        checks = uplink_checks(fresh, channel, other, lambda sent: _garbled(sent, payloads, rng))
    if isinstance(first.codebook, ChainCodebook):
        checks["sequences"] = lambda: check_sequences(fresh, channel[:3], other[:3])
        checks["damaged sequences"] = lambda: check_damage(fresh, channel, payloads, rng)
    for name, check in checks.items():
        try:
            fault = check()
        except Exception as error:
            raise InputError(f"{scheme} fails the check of {name}: it raised {error!r}.") from error
        if fault:
            raise InputError(f"{scheme} fails the check of {name}: {fault}.")


def _channels(scheme: Scheme, rng: np.random.Generator) -> Complex:
    """A few plane waves for each user and layer, so that structured schemes have a fair input."""
    codebook, panel = scheme.codebook, scheme.codebook.panel
    shape = (_USERS * codebook.intervals * codebook.layers, _PATHS)
    gains = rng.standard_normal((*shape, 2 * panel.polarisations)).view(complex)
    ramps = [
        np.exp(1j * rng.uniform(-reach, reach, (*shape, 1)) * np.arange(size))
        for size, reach in ((scheme.subbands, 0.5), (panel.columns, 2.5), (panel.rows, 0.5))
    ]
    channel: Complex = np.einsum("ulp,uls,ulc,ulr->uspcr", gains, *ramps)
    return channel.reshape(_USERS, *codebook.estimate_shape)


def _estimate_fault(estimate: Complex, shape: tuple[int, ...]) -> str | None:
    if np.shape(estimate) != shape:
        return f"expected estimates of shape {shape}, got {np.shape(estimate)}"
    if not np.isfinite(estimate).all():
        return "an estimate is not finite"
    return None


def _round_trip(scheme: Scheme, channel: Complex) -> str | None:
    sent = scheme.encode(channel)
    estimate = scheme.decode(sent)
    if fault := _estimate_fault(estimate, channel.shape):
        return fault
    if not np.allclose(scheme.estimates(scheme.search(channel)), estimate, atol=1e-6):
        return "the encoder's values decode differently once they have been through the layout"
    for user in sent:
        values = scheme.parse(user)
        if any(layout.pack(values) != user[k] for k, layout in scheme.codebook.layouts.items()):
            return "parsing a payload and packing it again changes it"
    if chordal(channel, estimate).mean() > chordal(channel, np.roll(estimate, 1, 0)).mean() + 1e-6:
        return "its estimates fit other users better than their own"
    return None


def _determinism(scheme: Scheme, twin: Scheme, channel: Complex) -> str | None:
    sent = scheme.encode(channel)
    if scheme.encode(channel) != sent or twin.encode(channel) != sent:
        return "the same channel gives different payloads"
    if [twin.encode(user[None])[0] for user in channel] != sent:
        return "a user's payload depends on the other users in the batch"
    alone = np.concatenate([twin.decode([user]) for user in sent])
    if not np.allclose(alone, scheme.decode(sent), atol=1e-6):
        return "a user's estimate depends on the other users in the batch"
    return None


def _zero_channels(scheme: Scheme, channel: Complex) -> str | None:
    holed = channel.copy()
    holed[0] = 0
    holed[1, ..., 0, :] = 0
    return _estimate_fault(scheme.decode(scheme.encode(holed)), channel.shape)


def _random_payloads(
    scheme: Scheme, channel: Complex, count: int, rng: np.random.Generator
) -> str | None:
    for payloads in _garbled(scheme.encode(channel), count, rng):
        with suppress(ReportError):
            if fault := _estimate_fault(scheme.decode([payloads]), channel[:1].shape):
                return fault
    return None


def _garbled(sent: list[Payloads], count: int, rng: np.random.Generator) -> Iterator[Payloads]:
    """Real payloads with some or all bits flipped, all zeros or ones, and at other lengths."""
    for trial in range(count):
        garbled = {}
        for kind, bits in sent[trial % len(sent)].items():
            size = len(bits) if rng.random() < 0.8 else int(rng.integers(len(bits) + 9))
            real = np.resize(np.frombuffer(bits.unpack(), bool), size)
            flips = rng.random(size) < rng.choice([2 / (size + 2), 0.5])
            pattern = np.full(size, trial == 1) if trial < 2 else real ^ flips
            garbled[kind] = bitarray(pattern.tolist(), "big")
        yield garbled


def _shares_state(fresh: Callable[[], Scheme], channel: Complex, other: Complex) -> str | None:
    """Decode in a copy of this process that has never seen the channel, and here."""
    with decode_apart(fresh) as apart:
        scheme = fresh()
        sent = scheme.encode(channel)
        estimate = scheme.decode(sent)
        elsewhere = apart(sent)
    scheme.decode(scheme.encode(other))
    for again in (elsewhere, scheme.decode(sent)):
        if again is None or not np.allclose(unit(again), unit(estimate), atol=1e-6):
            return "the same bits decode differently depending on what the encoder has seen"
    return None
