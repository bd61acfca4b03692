"""The free phase of each subband of each layer, chosen so that few atoms hold the channel.

Channels are [user, subband, layer, antenna], or in lanes as in `fitting`. Phases are
[user, subband, layer].
"""

from functools import partial

import numpy as np

from fddsim.base import lanes
from fddsim.base.compiled import PerThread, compiled
from fddsim.base.errors import InputError
from fddsim.base.lanes import Lanes, complex_lanes, real_lanes, splat, zero_lanes
from fddsim.phy.vectors import Bool, Complex, Int, Real
from fddsim.schemes.sdp.codebook.atoms import Lattice, invert_factor, multiply
from fddsim.schemes.sdp.encoder.fitting import (
    TINY,
    Atoms,
    AtomTables,
    Fitter,
    inner_product,
    load_atoms,
)
from fddsim.schemes.sdp.encoder.grid import (
    GridMatrices,
    from_grid,
    grid_energies,
    grid_matrices,
    grid_space,
    to_grid,
)

_PHASE_ROUNDS = 6
"""Of each alternating search for the phases. It trades time against distortion."""

_DOUBT = (1.08, 1.6)
"""Between these gains in concentration from chaining, both given and found phases are tried."""

_DELAY_OVERSAMPLING = 4
"""Over the coarse grid, for the delay between two layers."""


def check_input(channels: Complex, shape: tuple[int, ...]) -> None:
    """Refuse all but finite [user, *shape]: kernels compute indices from them, and check none."""
    if channels.shape[1:] != shape:
        raise InputError(
            f"expected channels [user, {', '.join(map(str, shape))}], got "
            f"{list(channels.shape)}. Make the scheme for this rank, subbands and array."
        )
    if not np.isfinite(channels).all():
        raise InputError("expected a finite channel, got NaN or infinity. Remove those users.")


class PhaseAligner:
    """Finds phases for a batch of channels that have so many `gains`."""

    def __init__(self, lattice: Lattice, fitter: Fitter, gains: int) -> None:
        self._fitter = fitter
        self.grid, self._adjoint = grid_matrices(lattice, False), grid_matrices(lattice, True)
        self.grid_space = PerThread(partial(grid_space, self.grid, gains))

    def sparse_phases(self, channels: Complex, in_lanes: Real) -> tuple[Complex, Bool, Bool]:
        """Phases under which few atoms hold `channels`, and whether to try the given, and those.

        Phases that already follow the paths are kept. Others, such as eigenvectors', are chained
        from neighbour to neighbour, and turned to raise the grid's sum of cubed magnitudes.
        """
        given: Complex = np.ones(channels.shape[:3], complex)
        phases = given.copy()
        phases[:, 1:] = np.cumprod(_unit(np.vecdot(channels[:, 1:], channels[:, :-1])), axis=1)
        if phases.shape[2] > 1:
            phases *= _common_delays(self._energies(in_lanes, phases), phases.shape[1])
        chained, before = (self._concentration(in_lanes, one) for one in (phases, given))
        ratios = chained / (before + TINY)
        found = ratios >= _DOUBT[0]
        self._energies(in_lanes, phases, _PHASE_ROUNDS * found)
        return phases, ratios < _DOUBT[1], found

    def matched_phases(self, channels: Real, positions: Int, counts: Int) -> Complex:
        """The phases under which given atoms hold most of one layer's `channels`, in lanes.

        The common delay must be found again. The search starts from the two likeliest delays, and
        from the phases that suit each of the first two gains alone.
        """
        (users, subbands), fitter = channels.shape[:2], self._fitter
        gains = channels.shape[2] // fitter.tables.columns.shape[1]
        shares = np.zeros((2, positions.shape[1] + 1, subbands * 2 * gains))
        held = np.zeros((users, subbands, subbands), complex)
        firsts = np.zeros((users, 2, subbands), complex)
        subband_covariances(
            channels, fitter.tables, positions, counts, fitter.work(), shares, held, firsts
        )
        delays = self.grid.spectral.astype(complex)
        likely = np.argsort(-np.vecdot(delays, delays @ held).real, axis=1, kind="stable")
        phases = _unit(np.concatenate([delays[likely[:, :2]], firsts.conj()], axis=1))
        for _ in range(_PHASE_ROUNDS):
            phases = _unit(phases @ held)
        best = np.vecdot(phases, phases @ held).real.argmax(axis=1)
        return phases[np.arange(users), best, :, None]

    def _concentration(self, channels: Real, phases: Complex) -> Real:
        """[user]: the sum over the grid of the squared energies."""
        energies = self._energies(channels, phases).sum(axis=1).reshape(len(channels), -1)
        concentration: Real = np.vecdot(energies, energies).astype(float)
        return concentration

    def _energies(self, channels: Real, phases: Complex, rounds: Int | None = None) -> Real:
        """Lanes [user, layer, delay, block]. With `rounds`, the phases improve instead."""
        on_beams, spectrum = self.grid_space()
        shape = phases.shape[2], len(spectrum), self.grid.spatial.shape[1]
        energies = zero_lanes(len(channels) if rounds is None else 1, *shape)
        turned = zero_lanes(*channels.shape[1:4])
        rounds = np.full(len(channels), -1) if rounds is None else rounds
        sharpen(
            channels, phases, rounds, self.grid, self._adjoint, turned, on_beams, spectrum, energies
        )
        return energies


def turned(channels: Real, phases: Complex) -> Real:
    """`channels` in lanes, times `phases`."""
    split = channels.reshape(*phases.shape, -1, 2, lanes.LANES)
    real, imag = (part.astype(np.float32)[..., None, None] for part in (phases.real, phases.imag))
    result = zero_lanes(*split.shape[:-1])
    result[..., 0, :] = real * split[..., 0, :] - imag * split[..., 1, :]
    result[..., 1, :] = real * split[..., 1, :] + imag * split[..., 0, :]
    return result.reshape(channels.shape)


@compiled
def sharpen(
    channels: Real,
    phases: Complex,
    rounds: Int,
    grid: GridMatrices,
    adjoint: GridMatrices,
    spare: Real,
    on_beams: Real,
    spectrum: Real,
    energies: Real,
) -> None:
    """Improve each user's `phases` in so many `rounds`, or with -1 only fill its `energies`.

    A round weights the spectrum by its magnitudes, and turns each subband towards the result.
    """
    rows, work, values = complex_lanes(channels), complex_lanes(spare), complex_lanes(spectrum)
    (users, subbands, layers), blocks = phases.shape, grid.spatial.shape[1]
    width, per_layer = rows.shape[2] // layers, values.shape[1] // (blocks * layers)
    for user in range(users):
        for _ in range(abs(rounds[user])):
            for subband in range(subbands):
                for block in range(layers * width):
                    work[subband, block] = (
                        phases[user, subband, block // width] * rows[user, subband, block]
                    )
            to_grid(spare, grid, on_beams, spectrum)
            if rounds[user] < 0:
                for layer in range(layers):
                    grid_energies(
                        values, layer * per_layer, per_layer, real_lanes(energies[user, layer])
                    )
                break
            weigh_by_magnitude(values, blocks)
            from_grid(spectrum, adjoint, on_beams, spare)
            for subband in range(subbands):
                for layer in range(layers):
                    start = layer * width
                    inner = inner_product(rows[user, subband], start, work[subband], start, width)
                    power = inner.real**2 + inner.imag**2
                    phases[user, subband, layer] = inner * power**-0.5 if power > 0 else 1


@compiled
def weigh_by_magnitude(spectrum: Lanes, blocks: int) -> None:
    """Multiply each atom's gains in `spectrum` by their norm. Each gain has so many `blocks`."""
    gains = spectrum.shape[1] // blocks
    for delay in range(len(spectrum)):
        for block in range(blocks):
            energy = splat(0.0)
            for gain in range(gains):
                energy += lanes.abs2(spectrum[delay, gain * blocks + block])
            norm = lanes.sqrt(energy)
            for gain in range(gains):
                spectrum[delay, gain * blocks + block] *= norm


@compiled
def subband_covariances(
    channels: Real,
    tables: AtomTables,
    positions: Int,
    counts: Int,
    atoms: Atoms,
    shares: Real,
    covariances: Complex,
    firsts: Complex,
) -> None:
    """Add X X^H to `covariances`, where X[subband, gain] is a subband's share of each gain.

    The gains are those of the orthonormalised atoms, and `firsts` gets X's first two columns.
    """
    rows, beams = complex_lanes(channels), complex_lanes(atoms.beams)
    subbands, blocks = rows.shape[1], beams.shape[1]
    gains = rows.shape[2] // blocks
    for user in range(len(counts)):
        load_atoms(tables, positions[user], counts[user], atoms)
        invert_factor(atoms.matrix, counts[user])
        for atom in range(counts[user]):
            for place in range(gains * subbands):
                products, (gain, subband) = splat(0j), (place // subbands, place % subbands)
                for block in range(blocks):
                    products += beams[atom, block] * rows[user, subband, gain * blocks + block]
                share = lanes.total(products) * atoms.ramps[atom, subband]
                shares[0, atom, 2 * place], shares[0, atom, 2 * place + 1] = share.real, share.imag
        multiply(atoms.matrix, False, counts[user], shares[0], shares[1])
        for column in range(counts[user] * gains):
            parts, start = shares[1, column // gains], 2 * subbands * (column % gains)
            for one in range(subbands):
                share = complex(parts[start + 2 * one], parts[start + 2 * one + 1])
                if column < 2:
                    firsts[user, column, one] = share
                for other in range(subbands):
                    conjugate = complex(parts[start + 2 * other], -parts[start + 2 * other + 1])
                    covariances[user, one, other] += share * conjugate


def _common_delays(energies: Real, subbands: int) -> Complex:
    """Phase ramps that lay each layer's `energies` [user, layer, delay, ...] on the first's."""
    users, layers, delays = energies.shape[:3]
    spectra = np.fft.rfft(energies.reshape(users, layers, delays, -1), axis=2)
    cross = np.vecdot(spectra[:, :1], spectra)[..., : (delays + 1) // 2]
    shifts = np.argmax(np.fft.irfft(cross, _DELAY_OVERSAMPLING * delays), axis=2)
    turns = np.arange(subbands)[:, None] * shifts[:, None] / (_DELAY_OVERSAMPLING * delays)
    ramps: Complex = np.exp(2j * np.pi * turns)
    return ramps


def _unit(values: Complex) -> Complex:
    """`values` at unit magnitude, and 1 where they are zero."""
    sizes = np.abs(values)
    phases: Complex = np.divide(values, sizes, out=np.ones_like(values), where=sizes > 0)
    return phases
