"""The checks of a scheme with memory: sequences of reports, with losses and with damage."""

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from bitarray import bitarray

from fddsim.base.errors import ReportError
from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex
from fddsim.schemes.chain.codebook import ChainCodebook, TrackerReference
from fddsim.schemes.codebook import read_estimates
from fddsim.schemes.scheme import Scheme

_REPORTS = 10
_LOST = (3, 6, 7)
_PAUSE = 40
_LARGEST = 2**60


def check_sequences(fresh: Callable[[], Scheme], channel: Complex, other: Complex) -> str | None:
    """Follow users that turn from `channel` to `other`. After a loss, the UE goes back."""
    sender, own, station = fresh(), *_codebooks(fresh)
    encoder = sender.new_encoder(own)
    ends: list[tuple[TrackerReference | None, TrackerReference | None]] = [(None, None)] * len(
        channel
    )
    for index in range(_REPORTS):
        slot, angle = index + _PAUSE * (index == _REPORTS - 1), 0.1 * index
        measured = encoder.prepare(np.cos(angle) * channel + np.sin(angle) * other)
        before = copy.deepcopy([base and base.states for base, _ in ends])
        reports, again = (
            encoder.encode(measured, [own.basis(base, slot) for base, _ in ends]) for _ in range(2)
        )
        for user, (report, (base, held)) in enumerate(zip(reports, ends, strict=True)):
            payload = own.layout.pack(report)
            sent = own.reference(base, slot, report, payload)
            if not _same(before[user], base and base.states):
                return "it changes a state in place, which must stay as it is for going back to"
            if payload != own.layout.pack(again[user]):
                return "the same state and channel give different payloads"
            if any(np.asarray(part).dtype.kind in "fc" for part in _leaves(sent.states)):
                return "its state holds floats, which two machines may round apart. Use integers"
            if index not in _LOST:
                received, values = _receive(station, held, slot, payload)
                if not _same(sent.states, received.states):
                    return f"the two ends hold different states after report {index + 1}"
                read_estimates(station.with_intervals(np.array([0.0, 1.5]), 1), [values])
                ends[user] = sent, received
    return None


def check_damage(
    fresh: Callable[[], Scheme], channel: Complex, count: int, rng: np.random.Generator
) -> str | None:
    """Feed `count` payloads with damaged bits to one state. It must stay finite and bounded."""
    scheme, (station, _) = fresh(), _codebooks(fresh)
    real = [user["csi"] for user in scheme.encode(channel)]
    held = None
    for slot in range(count):
        bits = np.frombuffer(real[slot % len(real)].unpack(), bool)
        payload = bitarray((bits ^ (rng.random(len(bits)) < 0.2)).tolist(), "big")
        with suppress(ReportError):
            held, _ = _receive(station, held, slot, payload)
        if held is not None:
            leaves = [np.asarray(part) for part in _leaves(held.states)]
            numbers = [part for part in leaves if part.dtype.kind in "iu" and part.size]
            largest = max((int(np.abs(part).max()) for part in numbers), default=0)
            if largest > _LARGEST or any(part.dtype == object for part in leaves):
                return "its state grows without bound under damaged reports"
            if not np.isfinite(station.estimates(held.states, held.rank, np.ones(1))).all():
                return "an estimate is not finite after damaged reports"
    return None


def _codebooks(fresh: Callable[[], Scheme]) -> tuple[ChainCodebook, ChainCodebook]:
    one, two = fresh().codebook, fresh().codebook
    assert isinstance(one, ChainCodebook)
    assert isinstance(two, ChainCodebook)
    return one, two


def _receive(
    station: ChainCodebook, base: TrackerReference | None, slot: int, payload: bitarray
) -> tuple[TrackerReference, Values]:
    values = station.layout.parse(payload, station.basis(base, slot, station.link_of(payload)[0]))
    return station.reference(base, slot, values, payload), values


def _leaves(state: Any) -> Iterator[Any]:
    """The numbers and arrays in a state, however it nests them."""
    if isinstance(state, dict):
        state = list(state.values())
    elif hasattr(state, "__dict__"):
        state = list(vars(state).values())
    elif hasattr(state, "__slots__") and not isinstance(state, tuple):
        state = [getattr(state, name) for name in state.__slots__]
    if isinstance(state, tuple | list):
        for part in state:
            yield from _leaves(part)
    elif state is not None:
        yield state


def _same(one: Any, two: Any) -> bool:
    first, second = list(_leaves(one)), list(_leaves(two))
    return len(first) == len(second) and all(map(np.array_equal, first, second))
