"""An uplink with no protocol, for `evaluate`: noisy SRS and noisy analog symbols."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.randomness import KeyedDraws, Purpose
from fddsim.bs.srs_store import SrsStore
from fddsim.channel.files import ChannelSet
from fddsim.messages.fields import Values
from fddsim.phy.angle_delay import Duplex, SrsInfo
from fddsim.phy.eigenvectors import directions
from fddsim.phy.vectors import Complex, Int
from fddsim.schemes.codec import new_codec
from fddsim.schemes.scheme import Payloads, Scheme
from fddsim.schemes.uplink import UplinkInput, needs_uplink_channel

USUAL_SNR_DB = 10.0
BASIS_PERIOD = 20
"""The time steps between the base station's messages that name a basis."""
_SEED = 0


@dataclass(frozen=True)
class UplinkSetting:
    """The uplink of the users that are evaluated."""

    channels: ChannelSet | None
    snr_db: float
    """Of a report's symbols."""
    srs_snr_db: float
    """Of each entry of `channels`, against the mean power of its sounding."""
    duplex: Duplex

    def check(self, downlink: ChannelSet, schemes: Sequence[Scheme]) -> None:
        """Refuse an uplink that does not go with `downlink`, or that `schemes` miss."""
        for snr_db in self.snr_db, self.srs_snr_db:
            if not -100 <= snr_db <= 150:
                raise InputError(f"expected uplink SNRs from -100 to 150 dB, got {snr_db:g}.")
        uplink = self.channels
        if uplink is None:
            for scheme in filter(lambda one: needs_uplink_channel(one.codebook), schemes):
                raise InputError(
                    f"{scheme} needs the uplink channel, and {downlink.reading.source} gives only "
                    "the downlink. Give the same users' uplink channels with --uplink FILE. "
                    "`fddsim channels --uplink` writes such a pair."
                )
            return
        fits = uplink.users == downlink.users and not uplink.subbands % downlink.subbands
        if not fits or uplink.times < downlink.times:
            raise InputError(
                f"expected uplink channels of the same {downlink.users:,} users, with "
                f"{downlink.times} or more time steps and a multiple of {downlink.subbands} "
                f"subbands, got {list(uplink.shape)} in {uplink.reading.source}. Save such a file."
            )
        uplink.check_finite()


class Soundings:
    """A base station that hears SRS from `count` users, from the user `first` on.

    Each time step of the uplink is a sounding. The two directions' last steps go together, so any
    further steps of the uplink are soundings from before the first report.
    """

    def __init__(self, setting: UplinkSetting, downlink: ChannelSet, first: int, count: int):
        assert setting.channels is not None
        self._uplink = uplink = setting.channels
        self._first, self._count = first, count
        self._lead, self._heard = uplink.times - downlink.times, 0
        self._noise = 10 ** (-setting.srs_snr_db / 10)
        self._draws = KeyedDraws(_SEED, Purpose.SRS_NOISE)
        sizes = downlink.subbands, uplink.subbands, uplink.rx
        self._store = SrsStore(count, uplink.panel, *sizes, setting.duplex)

    def at(self, step: int, users: Int) -> SrsInfo:
        """What is known of `users` at the downlink's time `step`. Steps do not go back."""
        rows = slice(self._first, self._first + self._count)
        for time in range(self._heard, self._lead + step + 1):
            channel = self._uplink.read(rows, slice(time, time + 1))[:, 0]
            flat = channel.reshape(self._count, -1)
            live, shape = np.flatnonzero(flat.any(axis=1)), channel.shape[1:]
            samples = directions(flat[live]).reshape(-1, *shape) * flat.shape[1] ** 0.5
            noise = self._draws.noise(time, (self._first + live).tolist(), shape)
            variance = np.full(len(live), self._noise)
            self._store.add(live, samples + self._noise**0.5 * noise, variance)
            self._heard = time + 1
        return self._store.info(users - self._first)


class Trip(NamedTuple):
    """What some users sent, and what the base station made of it."""

    payloads: list[Payloads]
    symbols: Complex
    """[user, layer, symbol], before the noise."""
    estimates: Complex
    """[user, interval, layer, subband, antenna]"""


class UplinkEnds:
    """The two ends of a scheme without memory. Bits arrive whole, and symbols in noise."""

    def __init__(self, scheme: Scheme, snr_db: float) -> None:
        self._scheme, self._noise = scheme, 10 ** (-snr_db / 10)
        self._codec = new_codec(scheme.codebook)
        self._draws = KeyedDraws(_SEED, Purpose.ANALOG_NOISE)
        self._bases: dict[int, Values] = {}
        self.basis_bits: int | None = None
        """The size of the longest message that has named a basis."""

    def send(self, users: Int, step: int, channel: Complex, srs: SrsInfo | None) -> Trip:
        """The reports of `users` about `channel` [user, *estimate_shape] in a time `step`."""
        codec, ues = self._codec, users.tolist()
        if srs is not None and codec.names_basis:
            if not step % BASIS_PERIOD:
                self._bases = {}
            rows = [row for row, ue in enumerate(ues) if ue not in self._bases]
            for row, message in zip(rows, codec.name_basis(srs[rows]), strict=True):
                if message is not None:
                    self._bases[ues[row]] = codec.read_basis(message)
                    self.basis_bits = max(self.basis_bits or 0, len(message))
        bases = [self._bases.get(ue, {}) for ue in ues]
        payloads, symbols = self._scheme.encode_with_symbols(channel, bases)
        noise = self._noise**0.5 * self._draws.noise(step, ues, symbols.shape[1:])
        heard = UplinkInput(symbols + noise, np.full(len(ues), self._noise), srs)
        reports = list(map(self._scheme.parse, payloads, bases))
        return Trip(payloads, symbols, codec.estimate(reports, heard).estimates)
