"""The UE's search: atoms, subband scales and gains, each improved in turn.

A channel here is [subband, layer, antenna], and a target is [subband, gain, element].
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from fddsim.messages.fields import Values
from fddsim.phy.vectors import Complex, Int, Real, power
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.sdp.codebook.codes import PRECISIONS
from fddsim.schemes.sdp.codebook.joint import layer_weights
from fddsim.schemes.sdp.codebook.report import SdpCodebook
from fddsim.schemes.sdp.encoder.fitting import (
    Atoms,
    channel_of,
    distortion,
    gains_of,
    orthonormalised,
    refit,
)
from fddsim.schemes.sdp.encoder.grid import Grid
from fddsim.schemes.sdp.encoder.layer_mixing import mixed_distortion, mixed_target
from fddsim.schemes.sdp.encoder.polish import Polisher
from fddsim.schemes.sdp.encoder.prices import gain_prices, geometry, place_prices
from fddsim.schemes.sdp.encoder.pursuit import (
    BITS,
    COLUMNS,
    PLACE,
    Terms,
    price_choices,
    sweep,
    workspace,
)
from fddsim.schemes.sdp.encoder.report_fields import gain_fields, place_fields
from fddsim.schemes.sdp.encoder.rounding import Rounded, round_gains
from fddsim.schemes.sdp.encoder.span import empty_span, whole_residual
from fddsim.schemes.sdp.encoder.target import alignments, check_input, matched

_BIT_WORTH = 0.15
"""The energy that a bit should buy, in squared steps. Theory gives ln(2)/6 for fine steps."""

_DECAYS = (0, 1, 1, 1, 2, 2, 2, 3)
"""With several layers, the `decay` of each sweep. Each starts from where the last one ended."""

# These three are in units of the noise on one gain.
_FINEST_STEP = 0.7
"""No quantiser step is finer."""

_ERROR = 1.5
"""The power of a fitted gain's error, that of its atom's place included. Gains shrink by it."""

_SIGNIFICANCE = 3.0
"""The energy on each gain that a new atom must add, beyond what the best of many takes by luck."""


class _Plan(NamedTuple):
    """What a sweep starts from. A worth or a step of 0 is not known yet."""

    target: Complex
    known: Int  # [atom, axis]: positions to choose again
    atoms: int
    precision: int
    header: int  # The place of the codes in the codebook's `headers`.
    bit_worth: float = 0.0
    step: float = 0.0
    decay: int = 0
    saturated: bool = False  # Noise ends the list of atoms, and the budget does not.


class _Draft(NamedTuple):
    """A whole report, as the search holds it."""

    distortion: float
    target: Complex
    gains: Complex
    rounded: Rounded
    atoms: Atoms
    choices: Int
    precision: int
    header: int
    decay: int
    saturated: bool


_Fit: TypeAlias = tuple[float, Complex, Complex, Rounded]
"""The first fields of a draft."""


class SdpEncoder(Encoder):
    """Searches for one user at a time, so memory does not grow with the batch.

    A sweep chooses the atoms. Then the subbands are rescaled to suit them, the gains are rounded
    to fill the budget, and all atoms are nudged together for the next sweep. The best draft wins.
    """

    def __init__(self, codebook: SdpCodebook) -> None:
        self._codebook = codebook
        self._lattice = codebook.lattice
        bits, wideband_bits, layers = codebook.bits, codebook.wideband_bits, codebook.layers
        self._most = min(codebook.most_atoms, bits // 6)
        # An atom takes about 12 bits to place and as many for one layer's gains.
        self._first_count = 1 + (
            min(bits // 8, wideband_bits // 12) if wideband_bits else bits // (18 + 7 * layers)
        )
        placing = wideband_bits or bits // (1 + layers)
        self._first_precision = min(round(math.log2(max(placing / 32, 1))), 4)
        # Long reports have more close atoms, which take longer to settle.
        sweeps, self._refits = (3, 2) if self._first_count < 16 else (5, 4)
        self._decays = _DECAYS if layers > 1 else (0,) * sweeps
        self._grid = Grid(self._lattice)
        self._polisher = Polisher(self._lattice)
        self._geometry = geometry(self._lattice)
        self._places = [place_prices(codebook, self._most, own) for own in codebook.headers]
        self._gains = gain_prices(codebook)

    def encode_wideband(self, channel: Complex) -> list[Values]:
        if self._codebook.wideband_bits is None:
            return super().encode_wideband(channel)
        return [self._report(user, 0.0, with_gains=False) for user in self._users(channel)]

    def encode(self, channel: Complex, wideband: Sequence[Values]) -> list[Values]:
        return self.encode_noisy(channel, wideband, np.zeros((len(channel), 1)))

    def encode_noisy(
        self, channel: Complex, wideband: Sequence[Values], noise: Real
    ) -> list[Values]:
        """Atoms that noise alone could explain are left out, so a report may fall short."""
        # A subband has unit norm, so this is the noise's power on the gain of any atom.
        floors = (noise.mean(axis=1) / self._codebook.panel.ports).tolist()
        users = zip(self._users(channel), floors, wideband, strict=True)
        if self._codebook.wideband_bits is None:
            return [self._report(user, floor, with_gains=True) for user, floor, _ in users]
        return [self._gains_alone(*user) for user in users]

    def _users(self, channel: Complex) -> Complex:
        """`channel` as [user, subband, layer, antenna]."""
        shape = self._codebook.estimate_shape
        check_input(channel, shape)
        layers = channel.reshape(len(channel), self._codebook.layers, *shape[-2:])
        return np.array(layers.swapaxes(1, 2), np.complex128, order="C")

    def _as_target(self, channel: Complex) -> Complex:
        return channel.reshape(len(channel), -1, self._codebook.panel.elements)

    def _report(self, channel: Complex, noise: float, with_gains: bool) -> Values:
        codebook, draft = self._codebook, self._search(channel, noise)
        if draft is None:
            return codebook.shortest_report(gains=with_gains)
        if not with_gains:
            return place_fields(codebook, draft.precision, draft.choices)
        places = place_fields(codebook, draft.precision, draft.choices[: len(draft.rounded.values)])
        decay = {"decay": draft.decay} if codebook.layers > 1 else {}
        return (
            codebook.headers[draft.header] | decay | places | gain_fields(codebook, draft.rounded)
        )

    def _search(self, channel: Complex, noise: float) -> _Draft | None:
        """The best draft, or None if the budget has no room for the first atom found."""
        start = np.zeros((0, 3), np.int64), self._first_count, self._first_precision, 0
        drafts = [
            self._draft(channel, noise, _Plan(target, *start))
            for target in alignments(self._as_target(channel), channel.shape[1], self._grid)
        ]
        best = draft = min(filter(None, drafts), key=lambda d: d.distortion, default=None)
        for done, decay in enumerate(self._decays[1:], 1):
            if best is None or draft is None or (draft.saturated and done >= 3):
                break
            draft = self._draft(channel, noise, self._next_plan(draft, decay))
            if draft is not None and draft.distortion < best.distortion:
                best = draft
        return best

    def _draft(self, channel: Complex, noise: float, plan: _Plan) -> _Draft | None:
        choices, target = self._sweep(plan, noise)
        if len(choices) < min(plan.atoms, self._most):
            plan = plan._replace(saturated=True)
        header = self._cheapest_header(choices, plan)
        extra = choices[:, BITS].copy()
        extra[0] += self._places[header].precisions[plan.precision]
        if self._codebook.wideband_bits:
            choices = choices[extra.cumsum() <= self._codebook.wideband_bits]
            extra = np.zeros(len(choices), np.int64)
            if not len(choices):
                return None
        atoms = orthonormalised(self._geometry, choices[:, PLACE:])
        fits = (self._fit_layers if channel.shape[1] > 1 else self._fit_one)(
            channel, noise, plan._replace(target=target), atoms, extra
        )
        rest = atoms, choices, plan.precision, header, plan.decay, plan.saturated
        drafts = (_Draft._make(fit + rest) for fit in fits)
        return min(drafts, key=lambda draft: draft.distortion, default=None)

    def _fit_one(
        self, channel: Complex, noise: float, plan: _Plan, atoms: Atoms, extra: Int
    ) -> Iterator[_Fit]:
        # A refit would fit the subbands' scales to the noise.
        rounds = 0 if plan.saturated else self._refits
        target, gains = refit(channel[:, 0], plan.target, atoms, rounds)
        if rounded := self._round(gains, extra, noise, plan.step):
            yield distortion(channel[:, 0], atoms, rounded.values), target, gains, rounded

    def _fit_layers(
        self, channel: Complex, noise: float, plan: _Plan, atoms: Atoms, extra: Int
    ) -> Iterator[_Fit]:
        """The second fit starts from the rounded first, and so makes up for some rounding."""
        weights, step = layer_weights(plan.decay, channel.shape[1]), plan.step
        fit = channel_of(atoms, gains_of(atoms, plan.target)).reshape(channel.shape)
        for _ in range(2):
            target = self._as_target(mixed_target(channel, fit, weights))
            gains = gains_of(atoms, target)
            if not (rounded := self._round(gains, extra, noise, step)):
                return
            fit, step = channel_of(atoms, rounded.values).reshape(channel.shape), rounded.step
            yield mixed_distortion(channel, fit, weights), target, gains, rounded

    def _round(self, gains: Complex, extra: Int, noise: float, step: float) -> Rounded | None:
        gains = gains.reshape(len(gains), self._codebook.layers, -1)
        if noise:
            energies = power(gains)[..., None]
            gains = gains * energies / (energies + _ERROR * gains.shape[2] * noise)
        steps = float(step), _FINEST_STEP * math.sqrt(noise)
        return round_gains(gains, extra, self._codebook.bits, self._gains, steps)

    def _cheapest_header(self, choices: Int, plan: _Plan) -> int:
        """The codes that place `choices` in the fewest bits, by which their BITS are set."""
        if len(self._places) == 1:
            return 0
        bits = [price_choices(prices, choices, plan.precision) for prices in self._places]
        header = min(range(len(bits)), key=lambda index: bits[index].sum())
        choices[:, BITS] = bits[header]
        return header

    def _next_plan(self, draft: _Draft, decay: int) -> _Plan:
        """The atoms that were sent, nudged, with room for more and the bits priced anew."""
        step, sent = draft.rounded.step, len(draft.rounded.values)
        known = self._polisher.moved(draft.choices[:sent, PLACE:], draft.atoms, draft.target, step)
        count = sent + 1 + (sent // 8 if sent == len(draft.choices) else 0)
        worth = _BIT_WORTH * step**2
        if self._codebook.wideband_bits:
            # The weakest atoms set the worth of a wideband bit, unless bits are left over.
            used = draft.choices[:, BITS].sum() / self._codebook.wideband_bits
            worth = float(0.07 * power(draft.gains[-2:]).mean() * used**4) + 1e-18
            count += 2  # Atoms in reserve may matter once the others have faded.
        # Each 3 dB of the first atom over the worth of a bit pays for slightly finer places.
        strength = math.log2(1 + _BIT_WORTH * power(draft.gains[0]) / worth)
        precision = min(max(round(0.7 * strength - 2.8), 0), PRECISIONS - 1)
        return _Plan(draft.target, known, count, precision, draft.header, worth, step, decay)

    def _sweep(self, plan: _Plan, noise: float) -> tuple[Int, Complex]:
        """The atoms [atom, COLUMNS], and the target moved in delay to suit them."""
        target, known = plan.target, plan.known
        choices = np.zeros((min(plan.atoms, self._most), COLUMNS), np.int64)
        choices[: len(known), PLACE:] = known
        span = empty_span(target, len(choices))
        residual = whole_residual(self._grid.correlate(target), len(choices))
        least = noise * (math.log(len(residual.outside)) + _SIGNIFICANCE * target.shape[1])
        terms = Terms(len(known), plan.precision, plan.bit_worth, least)
        prices, work = self._places[plan.header], workspace(residual)
        choices = choices[: sweep(span, residual, self._geometry, prices, work, choices, terms)]
        # A report measures delays from its first atom's.
        shift = self._lattice.ramps(0, choices[:1, PLACE])[0].conj() * math.sqrt(len(target))
        choices[:, PLACE] = (choices[:, PLACE] - choices[0, PLACE]) % self._lattice.periods[0]
        return choices, target * shift[:, None, None]

    def _gains_alone(self, channel: Complex, noise: float, wideband: Values) -> Values:
        atoms = orthonormalised(self._geometry, self._codebook.positions(wideband))
        target = matched(self._as_target(channel), atoms, self._lattice, self._grid)
        gains = refit(channel[:, 0], target, atoms, self._refits)[1]
        rounded = self._round(gains, np.zeros(len(gains), np.int64), noise, 0.0)
        assert rounded is not None, "the smallest budget holds the first gains at level 1"
        return gain_fields(self._codebook, rounded)
