"""A channel file played to the simulator, slot by slot."""

import math

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit
from fddsim.channel.files.channel_set import CHUNK_BYTES, ChannelSet, log2_energy, shifted
from fddsim.phy.vectors import Complex, Int, Real

_SAFE_OCTAVES = 30
"""Amplitudes within 2^-30 to 2^30 keep even their fourth powers in single precision."""

_ROUNDING = 1e-9
"""Keeps a quotient such as 3 / (3 * 0.1 / 0.1) from falling short of its whole step."""


class FileChannel:
    """A ChannelSource over the first `users` of a file. Slot t has step floor(t / slots_per_step).

    A file of one time step is static. `mean_power` is taken over the whole trace, so a short run
    is the beginning of a long one. `path_gain_db` is 0 unless the file's scale is too extreme for
    single precision; then it holds the power of two that `block` leaves out.
    """

    def __init__(
        self,
        channels: ChannelSet,
        *,
        users: int | None,
        slots: int,
        slots_per_step: float = 1.0,
        loop: bool = False,
    ) -> None:
        source = channels.reading.source
        self.users = channels.users if users is None else users
        if not 1 <= self.users <= channels.users:
            raise InputError(
                f"{source} holds {channels.users:,} users, but channel.users is {users}. "
                f"Set it from 1 to {channels.users}, or leave it out to take all."
            )
        check_limit("users in a cell", self.users, "Set channel.users to take the first so many.")
        if not 1e-6 <= slots_per_step < math.inf:
            raise InputError(
                f"expected a time step of at least 1e-6 slots, got {slots_per_step:g}. "
                "Give channel.step_ms in milliseconds."
            )
        self._channels, self._slots_per_step = channels, slots_per_step
        needed = int(self._steps(np.array(slots - 1))) + 1
        if 1 < channels.times < needed and not loop:
            lasts = math.ceil((channels.times - _ROUNDING) * slots_per_step)
            raise InputError(
                f"the trace in {source} is shorter than the run: its {channels.times:,} time "
                f"steps last {lasts:,} slots, and the run has {slots:,}. Set slots={lasts}, repeat "
                "the trace with channel.loop=true, or give the time between steps as "
                "channel.step_ms."
            )
        octaves = _log2_power(channels, self.users) / 2
        self._exponent = _exponents(octaves)
        self.mean_power: Real = np.exp2(2 * (octaves - self._exponent))
        self.path_gain_db: Real | None = 20 * np.log10(2) * self._exponent
        snapshot = self.users * channels.rx * channels.subbands * channels.panel.ports * 8
        self._window_steps = max(1, CHUNK_BYTES // 2 // snapshot)
        self._window: tuple[int, Complex] | None = None

    def block(self, first_slot: int, count: int) -> Complex:
        """The channel [slot, user, rx, subband, antenna], in single precision."""
        channels = self._channels
        steps = self._steps(np.arange(first_slot, first_slot + count)) % channels.times
        windows, offsets = np.divmod(steps.astype(np.int64), self._window_steps)
        shape = (count, self.users, channels.rx, channels.subbands, channels.panel.ports)
        result = np.empty(shape, np.complex64)
        for window in dict.fromkeys(windows.tolist()):
            inside = windows == window
            result[inside] = self._load(window)[offsets[inside]]
        return result

    def resampler(self, offsets_hz: Real) -> None:
        """A file has only its own frequencies."""

    def _steps(self, slots: Int) -> Real:
        steps: Real = np.floor(slots / self._slots_per_step + _ROUNDING)
        return steps

    def _load(self, window: int) -> Complex:
        """The time steps [time, user, rx, subband, antenna] of one window. The last is kept."""
        if self._window is None or self._window[0] != window:
            first = window * self._window_steps
            stored = self._channels.read(
                slice(self.users), slice(first, first + self._window_steps)
            )
            scaled = shifted(stored, -self._exponent).swapaxes(0, 1)
            self._window = window, np.ascontiguousarray(scaled, np.complex64)
        return self._window[1]


def _log2_power(channels: ChannelSet, users: int) -> Real:
    """log2 of each user's mean power, from one pass that also refuses NaN and infinity."""
    total = np.full(users, -np.inf)
    for who, when, piece in channels.pieces(slice(users)):
        channels.check_piece(who, when, piece)
        rows = slice(who.start, who.stop)
        total[rows] = np.logaddexp2(total[rows], log2_energy(piece))
    mean: Real = total - math.log2(channels.times * channels.rx * channels.subbands)
    return mean


def _exponents(octaves: Real) -> Int:
    """The power of two to take out of each user, whose amplitude is 2^octaves."""
    live = np.isfinite(octaves)
    exponent = np.zeros(len(octaves), np.int32)
    if (np.abs(octaves[live]) > _SAFE_OCTAVES).any():
        exponent[:] = round(float(np.median(octaves[live])))
        # Users too far apart to share one factor get their own.
        apart = live & (np.abs(octaves - exponent) > _SAFE_OCTAVES)
        exponent[apart] = np.round(octaves[apart])
    return exponent
