"""The channel that the atoms are fitted to. Each subband of each layer has a free phase.

A channel here is [subband, gain, element]: an atom has a gain for each polarisation of each layer.
"""

import numpy as np

from fddsim.base.errors import InputError
from fddsim.phy.vectors import Complex, Real, power
from fddsim.schemes.sdp.codebook.atoms import Lattice
from fddsim.schemes.sdp.encoder.fitting import Atoms
from fddsim.schemes.sdp.encoder.grid import COARSE, Grid

_TINY = 1e-30
_PHASE_ROUNDS = 6

_DOUBT = (1.08, 1.6)
"""Between these gains in concentration from chaining, both given and found phases are tried."""


def check_input(channels: Complex, shape: tuple[int, ...]) -> None:
    """Refuse all but finite [user, *shape]: kernels compute indices from them, and check none."""
    if channels.shape[1:] != shape:
        raise InputError(
            f"expected channels [user, {', '.join(map(str, shape))}], got "
            f"{list(channels.shape)}. Make the scheme for this rank, subbands and array."
        )
    if not np.isfinite(channels).all():
        raise InputError("expected a finite channel, got NaN or infinity. Remove those users.")


def alignments(channel: Complex, layers: int, grid: Grid) -> list[Complex]:
    """One or two copies of `channel`, with the subbands turned so that few atoms hold its energy.

    Phases that already follow the paths are kept. Others, such as eigenvectors', are chained
    from neighbour to neighbour, and then turned to raise the sum of cubed magnitudes on `grid`.
    """
    rows = channel.reshape(len(channel), layers, -1)
    phases = np.ones(rows.shape[:2], np.complex64)
    phases[1:] = np.cumprod(_phases(np.vecdot(rows[1:], rows[:-1])), axis=0)
    seen = rows.astype(np.complex64)

    def spectrum(turned: Complex) -> tuple[Complex, Real]:
        inner = grid.correlate(turned.reshape(channel.shape))
        return inner, energies(inner, 1)[:, 0]

    inner, energy = spectrum(seen * phases[..., None])
    if layers > 1:
        phases *= _common_delays(energies(inner, layers), len(channel))
        inner, energy = spectrum(seen * phases[..., None])
    given = spectrum(seen)[1]
    concentration = float(np.vdot(energy, energy)) / (float(np.vdot(given, given)) + _TINY)
    if concentration < _DOUBT[0]:
        return [channel]
    for index in range(_PHASE_ROUNDS):
        if index:
            inner, energy = spectrum(seen * phases[..., None])
        sharpened = grid.combine(inner * np.sqrt(energy)[:, None])
        phases = _phases(np.vecdot(seen, sharpened.reshape(seen.shape)))
    turned = (rows * phases[..., None]).reshape(channel.shape)
    return [channel, turned] if concentration < _DOUBT[1] else [turned]


def matched(channel: Complex, atoms: Atoms, lattice: Lattice, grid: Grid) -> Complex:
    """One layer's `channel` with its subbands turned so that `atoms` hold most of it.

    The common delay must be found again. The search starts from the two likeliest delays, and from
    the phases that suit each of the first two gains alone.
    """
    seen = (channel @ atoms.beams.T) * atoms.delays.T[:, None, :]
    shares = (seen @ atoms.mixing.T).swapaxes(1, 2).reshape(len(channel), -1)
    likely = np.argsort(-power(grid.to_delays(shares)), kind="stable")[:2]
    phases = _phases(np.concatenate([lattice.ramps(0, COARSE * likely), shares.T[:2]]).conj())
    for _ in range(_PHASE_ROUNDS):
        phases = _phases(phases @ shares @ shares.conj().T)
    turned: Complex = channel * phases[np.argmax(power(phases @ shares)), :, None, None]
    return turned


def energies(inner: Complex, groups: int) -> Real:
    """[delay, group, beam]: the energy of `inner` [delay, gain, beam] in equal groups of gains."""
    parts = np.square(inner.view(np.float32)).reshape(len(inner), groups, -1, 2 * inner.shape[2])
    total = parts[:, :, 0]
    for gain in range(1, parts.shape[2]):
        total = total + parts[:, :, gain]
    result: Real = total[..., ::2] + total[..., 1::2]
    return result


def _common_delays(maps: Real, subbands: int) -> Complex:
    """[subband, layer]: ramps that lay all `maps` [delay, layer, beam] on the first layer's."""
    spectra = np.fft.fft(maps, axis=0)
    fine = 4 * len(maps)
    cross = np.vecdot(spectra[:, :1], spectra)[: (len(maps) + 1) // 2]
    shifts = np.argmax(np.fft.irfft(cross, fine, axis=0), axis=0)
    ramps: Complex = np.exp(2j * np.pi * np.arange(subbands)[:, None] * shifts / fine)
    return ramps


def _phases(values: Complex) -> Complex:
    phases: Complex = np.exp(1j * np.angle(values))
    return phases
