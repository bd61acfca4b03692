"""What the channel generators share: the sampling's values, their checks, and random streams."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fddsim.base.errors import InputError, unknown
from fddsim.base.limits import check_limit
from fddsim.channel.source import subband_offsets_hz
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Real

LIGHT_SPEED = 299_792_458.0
_FASTEST_FADING = 1e4  # Cycles per slot. Beyond it, late slots' phases would be lost to rounding.


@dataclass(frozen=True)
class Sampling:
    """The sizes and carrier of a generated channel, and its fastest user's speed."""

    panel: Panel
    users: int
    subbands: int
    """The frequencies, each at the centre of an equal part of the band."""
    rx: int
    frequency_ghz: float
    bandwidth_mhz: float
    speed_kmh: float
    slot_ms: float

    def __post_init__(self) -> None:
        counts = {"users": self.users, "subbands": self.subbands, "receive antennas": self.rx}
        for what, count in counts.items():
            if count < 1:
                raise InputError(f"expected 1 or more {what}, got {count}. Use at least 1.")
            check_limit(what, count)
        check_range("frequency_ghz", self.frequency_ghz, 1e-6, 1e4)
        # A wider band would reach below 0 Hz.
        check_range("bandwidth_mhz", self.bandwidth_mhz, 1e-6, 2e3 * self.frequency_ghz)
        check_range("speed_kmh", self.speed_kmh, 0, 1e5)
        check_range("slot_ms", self.slot_ms, 1e-6, 1e6)
        if self.doppler > _FASTEST_FADING:
            raise InputError(
                f"expected at most {_FASTEST_FADING:g} Doppler cycles in a slot, got "
                f"{self.doppler:g}. Lower speed_kmh or slot_ms."
            )
        self.check_memory(1)

    @property
    def wavelength_m(self) -> float:
        """The carrier's wavelength."""
        return LIGHT_SPEED / (self.frequency_ghz * 1e9)

    @property
    def doppler(self) -> float:
        """The largest Doppler shift, in cycles per slot."""
        return self.speed_kmh / 3.6 / self.wavelength_m * self.slot_ms * 1e-3

    @property
    def offsets_hz(self) -> Real:
        """[frequency]: relative to the carrier."""
        return subband_offsets_hz(self.subbands, self.bandwidth_mhz * 1e6)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """One slot's [user, rx, subband, antenna]."""
        return self.users, self.rx, self.subbands, self.panel.ports

    def check_memory(self, slots: int) -> None:
        """Refuse to hold `slots` slots of this channel if they pass the memory limit."""
        size = 8 * slots * math.prod(self.shape)
        check_limit("bytes in memory", size, "Use fewer users, subbands or antennas.")

    def empty_block(self, first_slot: int, count: int) -> Complex:
        """Room for [slot, user, rx, subband, antenna]."""
        if first_slot < 0 or count < 0:
            raise InputError(
                f"expected a first slot and a count of 0 or more, got {first_slot} and {count}. "
                "Slots count from 0."
            )
        self.check_memory(count)
        return np.empty((count, *self.shape), np.complex64)


@dataclass(frozen=True)
class UplinkBand:
    """Where the uplink of a generated channel is sampled, and what it shares with the downlink."""

    ratio: float
    """The uplink's carrier over the downlink's. At 1 the two have the same phases."""
    frequencies: int
    """Each lies at the centre of an equal part of a band as wide as the downlink's."""
    antennas: int
    """The UE's first so many."""
    redraw_powers: bool = False

    def sampling(self, downlink: Sampling) -> Sampling:
        """The uplink's own."""
        carrier_ghz = downlink.frequency_ghz * self.ratio
        return replace(
            downlink, subbands=self.frequencies, rx=self.antennas, frequency_ghz=carrier_ghz
        )


def check_range(name: str, value: float, least: float, most: float, why: str = "") -> None:
    """Refuse a value outside [least, most], or NaN. `why` says where the range comes from."""
    if not least <= value <= most:
        raise InputError(
            f"expected {name} from {least:g} to {most:g}{why and f' ({why})'}, got {value}. "
            "Give a value in that range."
        )


def check_name(what: str, name: str, known: tuple[str, ...]) -> None:
    """Refuse a name that is not `known`."""
    if name not in known:
        raise unknown(what, str(name), known)


def stream(seed: np.random.SeedSequence, *purpose: int) -> np.random.Generator:
    """The generator of one purpose. Unlike `seed.spawn`, this leaves `seed` as it is."""
    key = (*seed.spawn_key, *purpose)
    return np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=key))
