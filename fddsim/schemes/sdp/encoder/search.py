"""The UE's search: atoms, subband scales and gains, each improved in turn.

Each stage is one kernel over a batch of users. Channels and targets are in lanes, as in `fitting`.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fddsim.base.compiled import PerThread
from fddsim.messages.fields import Values
from fddsim.phy.vectors import Bool, Complex, Int, Real, batches, power
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.sdp.codebook.codes import FAR, PRECISIONS
from fddsim.schemes.sdp.codebook.joint import JointCodebook, layer_weights
from fddsim.schemes.sdp.codebook.report import SdpCodebook, gain_keys, place_keys
from fddsim.schemes.sdp.encoder.alignment import PhaseAligner, check_input, turned
from fddsim.schemes.sdp.encoder.costs import place_costs
from fddsim.schemes.sdp.encoder.fitting import Fitter, distortions
from fddsim.schemes.sdp.encoder.layer_mixing import mixed_distortion, mixed_target
from fddsim.schemes.sdp.encoder.least_squares import LeastSquares, Residual, fit_space
from fddsim.schemes.sdp.encoder.polish import Polisher
from fddsim.schemes.sdp.encoder.pursuit import (
    BITS,
    COLUMNS,
    MOVE,
    PARENT,
    AtomCandidates,
    Requests,
    candidate_space,
    placement_bits,
    pursue,
)
from fddsim.schemes.sdp.encoder.rounding import GainRounder, Rounded

Rows = TypeVar("Rows", bound=tuple[Any, ...])
"""A named tuple of arrays [user, ...], or of such tuples."""

_BIT_WORTH = 0.15
"""The energy that a bit should buy, in squared steps. Theory gives ln(2)/6 for fine steps."""

_WIDEBAND_BIT_WORTH = 0.07
"""The same for a wideband report, as a share of its weakest atoms' energy. Each takes 14 bits."""

_DECAYS = (0, 1, 1, 1, 2, 2, 2, 3)
"""With several layers, the `decay` of each pass. Each starts from where the last one ended."""

_NOISY_PASSES = 3
"""Where noise ends the list of atoms, later passes would only fit it better."""

# These three are in units of the noise on one gain.
_FINEST_STEP = 0.7
"""No quantiser step is finer."""

_ERROR = 1.5
"""The power of a fitted gain's error, that of its atom's place included. Gains shrink by it."""

_SIGNIFICANCE = 3.0
"""The energy on each gain that a new atom must add, beyond what the best of many takes by luck."""


class _Inputs(NamedTuple):
    """The users that a pass works on."""

    users: Int  # Their places in the batch.
    channels: Complex  # [user, subband, layer, antenna]
    in_lanes: Real
    noise: Real  # The noise's power on the gain of any atom.


class _Fit(NamedTuple):
    """Rounded gains for given atoms."""

    distortion: Real  # Infinite where the budget has no room for the first atom.
    targets: Real
    gains: Complex  # [user, atom, gain], before rounding
    rounded: Rounded


class _Solution(NamedTuple):
    """Whole reports, as the search holds them."""

    fit: _Fit
    counts: Int
    positions: Int  # [user, atom, axis]
    placements: Int  # [user, atom, COLUMNS]
    precision: Int
    header: Int
    decay: Int
    noise_limited: Bool  # Noise ends the list of atoms, and the budget does not.


class SdpEncoder(Encoder):
    """Makes several passes, and sends each user's best.

    A pass chooses the atoms. Then the subbands are rescaled to suit them, the gains are rounded to
    fill the budget, and all atoms are nudged together for the next pass.
    """

    def __init__(self, codebook: SdpCodebook) -> None:
        self._codebook, lattice = codebook, codebook.lattice
        bits, wideband_bits, layers = codebook.bits, codebook.wideband_bits, codebook.layers
        # No atom takes fewer than 6 bits. Most take about 12 to place, and 7 to 12 for a layer.
        self._most = min(codebook.most_atoms, bits // 6)
        self._first_count = 1 + (
            min(bits // 8, wideband_bits // 12) if wideband_bits else bits // (18 + 7 * layers)
        )
        # Each doubling of the bits for places, from 32 on, pays for one more step of precision.
        placing = wideband_bits or bits // (1 + layers)
        self._first_precision = min(round(math.log2(max(placing / 32, 1))), 4)
        # Long reports have more close atoms, which take longer to settle.
        passes, self._refits = (3, 2) if self._first_count < 16 else (5, 4)
        self._decays = _DECAYS if layers > 1 else (0,) * passes
        gains = layers * codebook.panel.polarisations
        self._fitter = Fitter(lattice, self._most, gains)
        self._aligner = PhaseAligner(lattice, self._fitter, gains)
        self._polisher = Polisher(lattice, self._fitter, self._most)
        self._rounder = GainRounder(codebook, self._most)
        self._costs = place_costs(codebook, self._most)
        self._work = PerThread(self._work_space)
        coarse = math.prod(2 * size if size > 1 else 1 for size in lattice.sizes)
        self._significance = math.log(coarse) + _SIGNIFICANCE * gains

    def _work_space(self) -> tuple[Real, LeastSquares, Residual, AtomCandidates]:
        on_beams, spectrum = self._aligner.grid_space()
        fit, residual = fit_space(self._fitter.tables, self._aligner.grid, spectrum, self._most)
        return on_beams, fit, residual, candidate_space(residual)

    def encode_wideband(self, channel: Complex) -> list[Values]:
        if self._codebook.wideband_bits is None:
            return super().encode_wideband(channel)
        parts = self._batches(channel, np.zeros((len(channel), 1)))
        return [one for _, inputs in parts for one in self._reports(inputs, with_gains=False)]

    def encode(self, channel: Complex, wideband: Sequence[Values]) -> list[Values]:
        return self.encode_noisy(channel, wideband, np.zeros((len(channel), 1)))

    def encode_noisy(
        self, channel: Complex, wideband: Sequence[Values], noise: Real
    ) -> list[Values]:
        """Atoms that noise alone could explain are left out, so a report may fall short."""
        reports = []
        for users, inputs in self._batches(channel, noise):
            if self._codebook.wideband_bits is None:
                reports += self._reports(inputs, with_gains=True)
            else:
                reports += self._gains_alone(inputs, wideband[users])
        return reports

    def _batches(self, channel: Complex, noise: Real) -> Iterator[tuple[slice, _Inputs]]:
        """A few users at a time, so that memory does not grow with the batch."""
        shape = self._codebook.estimate_shape
        check_input(channel, shape)
        layers = channel.reshape(len(channel), self._codebook.layers, *shape[-2:]).swapaxes(1, 2)
        for users in batches(len(channel), 4 * math.prod(shape)):
            own = np.ascontiguousarray(layers[users], complex)
            # A subband has unit norm, so a gain has this share of its noise.
            floors = noise[users].mean(axis=1, dtype=float) / shape[-1]
            yield users, _Inputs(np.arange(len(own)), own, self._fitter.to_lanes(own), floors)

    def _reports(self, inputs: _Inputs, with_gains: bool) -> list[Values]:
        codebook, best = self._codebook, self._search(inputs)
        rounded = best.fit.rounded
        counts = -(-rounded.entries // codebook.layers) if with_gains else best.counts
        gains = gain_fields(codebook, rounded) if with_gains else [{}] * len(counts)
        columns = rounded.entries, counts, best.precision, best.header, best.decay
        reports = []
        for user, (sent, count, precision, header, decay) in enumerate(
            np.array(columns).T.tolist()
        ):
            if not sent:
                reports.append(codebook.shortest_report(gains=with_gains))
                continue
            places = place_fields(codebook, precision, best.placements[user, :count])
            decays = {"decay": decay} if codebook.layers > 1 else {}
            reports.append({**codebook.headers[header], **decays, **places, **gains[user]})
        return reports

    def _search(self, inputs: _Inputs) -> _Solution:
        """Each user's best solution."""
        latest = self._first_pass(inputs)
        best = _take(latest, inputs.users)
        for done, decay in enumerate(self._decays[1:], 1):
            going = np.isfinite(latest.fit.distortion) & ~(
                latest.noise_limited & (done >= _NOISY_PASSES)
            )
            if not going.any():
                break
            if not going.all():
                inputs, latest = _take(inputs, going), _take(latest, going)
            latest = self._next_pass(inputs, latest, decay)
            better = latest.fit.distortion < best.fit.distortion[inputs.users]
            _put(best, inputs.users[better], latest, better)
        return best

    def _first_pass(self, inputs: _Inputs) -> _Solution:
        """A pass under the given phases or under found ones, or in doubt the better of both."""
        phases, given, found = self._aligner.sparse_phases(inputs.channels, inputs.in_lanes)
        kept = np.count_nonzero(given)
        users = np.concatenate([inputs.users[given], inputs.users[found]])
        tried, phases = _take(inputs, users), phases[users]
        phases[:kept] = 1
        zeros = np.zeros(len(users), np.int64)
        positions = np.zeros((len(users), self._most, 3), np.int64)
        wanted = zeros, zeros + self._first_count, zeros + self._first_precision, zeros, 0.0 * zeros
        solution = self._pass(
            tried, turned(tried.in_lanes, phases), positions, wanted, 0.0 * zeros, 0
        )
        by_user = np.lexsort((solution.fit.distortion, users))
        return _take(solution, by_user[np.searchsorted(users[by_user], inputs.users)])

    def _next_pass(self, inputs: _Inputs, last: _Solution, decay: int) -> _Solution:
        """A pass from the atoms that were sent, nudged, with room for more and bits valued anew."""
        codebook, fit = self._codebook, last.fit
        steps, sent = fit.rounded.step, -(-fit.rounded.entries // codebook.layers)
        self._polisher.move(last.positions, sent, fit.targets, steps)
        atoms = sent + 1 + sent // 8 * (sent == last.counts)
        energies, worth = power(fit.gains), _BIT_WORTH * steps**2
        if codebook.wideband_bits:
            # The weakest atoms set the worth of a wideband bit, unless bits are left over.
            listed = np.arange(self._most) < last.counts[:, None]
            used = (last.placements[..., BITS] * listed).sum(axis=1) / codebook.wideband_bits
            weakest = np.take_along_axis(energies, np.maximum(last.counts[:, None] - [1, 2], 0), 1)
            worth = _WIDEBAND_BIT_WORTH * weakest.mean(axis=1) * used**4 + 1e-18
            atoms += 2  # Atoms in reserve may matter once the others have faded.
        # From 12 dB on, each 3 dB of the first atom over the worth of a bit pays for finer places.
        strength = np.log2(1 + _BIT_WORTH * energies[:, 0] / worth)
        precision = np.clip(np.rint(0.7 * (strength - 4)), 0, PRECISIONS - 1).astype(np.int64)
        wanted = sent, atoms, precision, last.header, worth
        return self._pass(inputs, fit.targets, last.positions, wanted, steps, decay)

    def _pass(
        self,
        inputs: _Inputs,
        targets: Real,
        positions: Int,
        wanted: tuple[Int, Int, Int, Int, Real],
        steps: Real,
        decay: int,
    ) -> _Solution:
        """Choose atoms and round their gains. `targets` and `positions` are used up.

        `wanted` holds the first fields of `Requests`. A step of 0 is not known yet.
        """
        known, atoms, precision, header, worth = wanted
        atoms = np.minimum(atoms, self._most)
        requests = Requests(
            known, atoms, precision, header, worth, inputs.noise * self._significance
        )
        placements = np.zeros((*positions.shape[:2], COLUMNS), np.int64)
        counts = np.empty_like(atoms)
        tables, grid, work = self._fitter.tables, self._aligner.grid, self._work()
        pursue(targets, requests, tables, grid, self._costs, *work, positions, placements, counts)
        noise_limited = counts < atoms
        if len(self._codebook.headers) > 1:
            bits = placement_bits(self._costs, placements, precision)
            header = (bits * (np.arange(self._most) < counts[:, None])).sum(axis=2).argmin(axis=0)
            placements[..., BITS] = bits[header, np.arange(len(header))]
        extra = placements[..., BITS].copy()
        extra[:, 0] += self._costs.precisions[precision]
        if self._codebook.wideband_bits:
            counts = np.minimum(
                counts, (extra.cumsum(axis=1) <= self._codebook.wideband_bits).sum(axis=1)
            )
            extra[:] = 0
        if self._codebook.layers > 1:
            fit = self._fit_layers(inputs, targets, (positions, counts), extra, steps, decay)
        else:
            # A refit would fit the subbands' scales to the noise.
            gains = self._fitter.refit(
                inputs.in_lanes, targets, positions, counts, self._refits * ~noise_limited
            )
            rounded = self._round(gains, counts, extra, inputs.noise, steps)
            distortions(
                inputs.in_lanes, self._decoded(positions, rounded), missed := np.empty(len(counts))
            )
            fit = _Fit(
                np.where(rounded.entries, missed, np.inf), targets, gains.view(complex), rounded
            )
        decays = np.full(len(counts), decay)
        return _Solution(
            fit, counts, positions, placements, precision, header, decays, noise_limited
        )

    def _fit_layers(
        self,
        inputs: _Inputs,
        targets: Real,
        atoms: tuple[Int, Int],
        extra: Int,
        steps: Real,
        decay: int,
    ) -> _Fit:
        """The better of two fits. The second starts from the rounded first, and makes up for it."""
        fitter, layers, (positions, counts) = self._fitter, self._codebook.layers, atoms
        weights, fits = layer_weights(decay, layers), []
        gains = fitter.refit(targets, targets, positions, counts, 0 * counts)
        estimates = fitter.from_lanes(fitter.channels(positions, counts, gains, True), layers)
        for _ in range(2):
            targets = fitter.to_lanes(mixed_target(inputs.channels, estimates, weights))
            gains = fitter.refit(targets, targets, positions, counts, 0 * counts)
            rounded = self._round(gains, counts, extra, inputs.noise, steps)
            estimates = fitter.from_lanes(self._decoded(positions, rounded), layers)
            steps = rounded.step
            missed = np.where(
                rounded.entries, mixed_distortion(inputs.channels, estimates, weights), np.inf
            )
            fits.append(_Fit(missed, targets, gains.view(complex), rounded))
            counts = counts * (rounded.entries > 0)
        better = fits[1].distortion < fits[0].distortion
        _put(fits[0], better, fits[1], better)
        return fits[0]

    def _decoded(self, positions: Int, rounded: Rounded) -> Real:
        values = rounded.values.view(float).reshape(*positions.shape[:2], -1)
        return self._fitter.channels(
            positions, -(-rounded.entries // self._codebook.layers), values, True
        )

    def _round(self, parts: Real, counts: Int, extra: Int, noise: Real, steps: Real) -> Rounded:
        gains = parts.view(complex).reshape(*parts.shape[:2], self._codebook.layers, -1)
        if noise.any():
            energies, errors = power(gains), _ERROR * gains.shape[3] * noise[:, None, None]
            shares = np.divide(
                energies, energies + errors, out=np.ones_like(energies), where=errors > 0
            )
            gains = gains * shares[..., None]
        return self._rounder.round(gains, counts, extra, steps, _FINEST_STEP * np.sqrt(noise))

    def _gains_alone(self, inputs: _Inputs, widebands: Sequence[Values]) -> list[Values]:
        """The subband reports on the atoms of `widebands`."""
        positions = np.zeros((len(widebands), self._most, 3), np.int64)
        counts = np.zeros(len(widebands), np.int64)
        for user, wideband in enumerate(widebands):
            own = self._codebook.positions(wideband)[: self._most]
            positions[user, : len(own)], counts[user] = own, len(own)
        targets = turned(
            inputs.in_lanes, self._aligner.matched_phases(inputs.in_lanes, positions, counts)
        )
        gains = self._fitter.refit(
            inputs.in_lanes, targets, positions, counts, 0 * counts + self._refits
        )
        rounded = self._round(gains, counts, 0 * positions[..., 0], inputs.noise, 0.0 * counts)
        assert rounded.entries.all(), "the smallest budget holds the first gains at level 1"
        return gain_fields(self._codebook, rounded)


def _take(rows: Rows, index: Int | Bool) -> Rows:
    """A copy of each array's rows at `index`."""
    return type(rows)(
        *(_take(one, index) if isinstance(one, tuple) else one[index] for one in rows)
    )


def _put(rows: Rows, index: Int | Bool, source: Rows, chosen: Bool) -> None:
    """Replace each array's rows at `index` by the `chosen` ones of `source`."""
    for one, other in zip(rows, source, strict=True):
        if isinstance(one, tuple):
            _put(one, index, other, chosen)
        else:
            one[index] = other[chosen]


def place_fields(codebook: SdpCodebook, precision: int, placements: Int) -> Values:
    """The fields that send one user's `placements` [atom, COLUMNS]."""
    values: Values = {"precision": precision}
    for atom, placement in enumerate(placements.tolist()):
        move_key, parent_key, *offset_keys = place_keys(atom)
        move = placement[MOVE] if atom else codebook.first_move
        if atom:
            values[move_key] = move
        if atom > 1 and not move & FAR:
            values[parent_key] = placement[PARENT]
        for axis, key in enumerate(offset_keys):
            if move >> axis & 1:
                values[key] = placement[axis]
    return values


def gain_fields(codebook: SdpCodebook, rounded: Rounded) -> list[Values]:
    """The fields that send each user's gains."""
    dual, joint = codebook.panel.polarisations == 2, isinstance(codebook, JointCodebook)
    layers, reports = codebook.layers, []
    each = rounded.entries.tolist(), rounded.rotations.tolist(), rounded.balance.tolist()
    for user, (entries, rotations, balance) in enumerate(zip(*each, strict=True)):
        values: Values = {}
        if dual:
            for layer, rotation in enumerate(rotations):
                values[f"rotation_{layer}" if joint else "rotation"] = rotation
            values["balance"] = balance
        for entry, (first, second, *points) in enumerate(rounded.fields[user, :entries].tolist()):
            keys = gain_keys(f"{entry // layers}_{entry % layers}" if joint else entry)
            values[keys[0]] = level = max(first, second)
            if dual and level:
                values[keys[1]] = level + first - second
            values[keys[2]] = points[0]
            if dual:
                values[keys[3]] = points[1]
        reports.append(values)
    return reports
