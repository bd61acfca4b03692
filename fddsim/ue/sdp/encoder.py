"""The UE's search: atoms, subband scales and gains, each improved in turn."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fddsim.codebooks.sdp.atoms import AXES, Basis
from fddsim.codebooks.sdp.codebook import SdpCodebook
from fddsim.codebooks.sdp.codes import FAR, PRECISIONS
from fddsim.codebooks.sdp.points import ROTATIONS
from fddsim.messages.fields import Values
from fddsim.ue.encoder import Encoder
from fddsim.ue.sdp import pursuit
from fddsim.ue.sdp.prices import COARSE, gain_prices, geometry, place_prices
from fddsim.ue.sdp.pursuit import BITS, COLUMNS, MOVE, PARENT, PLACE
from fddsim.ue.sdp.rounding import Rounded, round_gains
from fddsim.ue.sdp.span import empty_span
from fddsim.ue.sdp.target import aligned, refit
from fddsim.vectors import Complex, Int, power

T: dict[str, Any] = {
    "k0": 18,
    "peaks": 3,
    "climbs": 4,
    "links": 4,
    "snaps": 2,
    "rdoq": 0.16,
    "variants": 1,
    "vr": 1.5,
    "passes": 2,
    "lam": 0.14,
    "refits": 2,
    "p0": -3.0,
    "ps": 0.7,
    "pinit": 2,
    "spare": 1,
    "per": 17,
    "align": 1,
}


class SdpEncoder(Encoder):
    """Searches for one user at a time, so memory does not grow with the batch."""

    def __init__(self, codebook: SdpCodebook) -> None:
        self._codebook = codebook
        self._lattice = lattice = codebook.lattice
        self._most = min(codebook.most_atoms, codebook.bits // 6)
        self._geometry = geometry(lattice)
        self._places = place_prices(codebook, self._most)
        self._gains = gain_prices(codebook)
        delays, columns, rows = (
            lattice.ramps(axis, np.arange(0, period, COARSE)).conj().astype(np.complex64)
            for axis, period in enumerate(lattice.periods)
        )
        self._delays, self._beams = delays, np.kron(columns, rows).T.copy()
        self._knobs = np.array(
            [T[k] for k in ("k0", "peaks", "climbs", "links", "snaps", "rdoq", "variants", "vr")],
            float,
        )

    def encode_wideband(self, channel: Complex) -> list[Values]:
        if self._codebook.wideband_bits is None:
            return super().encode_wideband(channel)
        return [self._place_fields(*self._search(user)[:2]) for user in self._split(channel)]

    def encode(self, channel: Complex, wideband: Sequence[Values]) -> list[Values]:
        if self._codebook.wideband_bits is not None:
            return list(map(self._gains_alone, self._split(channel), wideband))
        reports = []
        for user in self._split(channel):
            precision, choices, rotation, rounded = self._search(user)
            places = self._place_fields(precision, choices[: len(rounded.levels)])
            reports.append(places | self._gain_fields(rotation, rounded))
        return reports

    def _split(self, channel: Complex) -> Complex:
        panel = self._codebook.panel
        return channel.reshape(*channel.shape[:2], panel.polarisations, panel.elements)

    def _search(self, channel: Complex) -> tuple[int, Int, int, Rounded]:
        bits, wideband_bits = self._codebook.bits, self._codebook.wideband_bits
        target = aligned(channel, self._delays, self._beams) if T["align"] else channel
        choices = np.zeros((0, COLUMNS), np.int64)
        count = bits // T["per"] + 1 if wideband_bits is None else min(bits, wideband_bits) // 8
        precision, worth, step, spread = T["pinit"], 0.0, 0.0, 4.0
        best = None
        for _ in range(1 + T["passes"]):
            choices, target = self._sweep(target, choices, min(count, self._most), precision, worth)
            extra = choices[:, BITS].copy()
            extra[0] += self._places.precisions[precision]
            if wideband_bits is not None:
                choices = choices[: max(np.count_nonzero(extra.cumsum() <= wideband_bits), 1)]
                extra = np.zeros(len(choices), np.int64)
            basis = Basis(self._lattice, choices[:, PLACE:])
            target, gains = refit(channel, target, basis, T["refits"])
            step = step or math.sqrt(power(gains[-3:]).mean() / 4) + 1e-9
            rotation, rounded = self._round(gains, extra, step, spread)
            best = precision, choices, rotation, rounded
            step, spread = rounded.step, 1.5
            worth = T["lam"] * step**2
            sent = len(rounded.levels)
            count = sent + T["spare"] + (sent == len(choices)) * (sent // 8)
            strength = math.log2(power(gains[0]) / step**2 + 1)
            precision = min(max(round(T["p0"] + T["ps"] * strength), 0), PRECISIONS - 1)
        assert best is not None
        return best

    def _sweep(
        self, target: Complex, old: Int, count: int, precision: int, worth: float
    ) -> tuple[Int, Complex]:
        coarse = self._delays @ target.astype(np.complex64).swapaxes(0, 1) @ self._beams
        span = empty_span(target, coarse, count)
        choices = np.zeros((count, COLUMNS), np.int64)
        known = min(len(old), count)
        choices[:known] = old[:known]
        work = pursuit.workspace(span, self._knobs)
        pursuit.sweep(span, self._geometry, self._places, work, choices, known, precision, worth)
        shift = self._lattice.ramps(0, choices[:1, PLACE])[0].conj() * math.sqrt(len(target))
        choices[:, PLACE] = (choices[:, PLACE] - choices[0, PLACE]) % self._lattice.periods[0]
        return choices, target * shift[:, None, None]

    def _gains_alone(self, channel: Complex, wideband: Values) -> Values:
        basis = Basis(self._lattice, self._codebook.positions(wideband))
        target = aligned(channel, self._delays, self._beams)
        start = target
        best = -1.0
        for delay in self._delays:
            moved = target * (delay * math.sqrt(len(target)))[:, None, None]
            if (energy := float(power(basis.gains(moved).ravel()))) > best:
                best, start = energy, moved
        _, gains = refit(channel, start, basis, 6)
        step = math.sqrt(power(gains[-3:]).mean() / 4) + 1e-9
        return self._gain_fields(*self._round(gains, np.zeros(len(gains), np.int64), step, 30.0))

    def _round(self, gains: Complex, extra: Int, step: float, spread: float) -> tuple[int, Rounded]:
        if gains.shape[1] == 1:
            rotation, pairs = 0, np.pad(gains, ((0, 0), (0, 1)))
        else:
            turned = gains @ ROTATIONS.swapaxes(1, 2)
            sizes = np.log(np.abs(turned) ** 2 + step**2).sum(axis=1)
            rotation = int(np.argmax(sizes[:, 0] - sizes[:, 1]))
            pairs = turned[rotation]
        bits = self._codebook.bits
        return rotation, round_gains(pairs, extra, bits, self._gains, step, spread, self._knobs)

    def _place_fields(self, precision: int, choices: Int) -> Values:
        values: Values = {"precision": precision}
        for atom, choice in enumerate(choices.tolist()):
            if atom:
                values[f"move_{atom}"] = choice[MOVE]
            if atom > 1 and not choice[MOVE] & FAR:
                values[f"parent_{atom}"] = choice[PARENT]
            for axis, name in enumerate(AXES):
                if choice[axis] if atom else axis and self._lattice.sizes[axis] > 1:
                    values[f"{name}_{atom}"] = choice[axis]
        return values

    def _gain_fields(self, rotation: int, rounded: Rounded) -> Values:
        dual = self._codebook.panel.polarisations == 2
        values: Values = {"rotation": rotation, "balance": rounded.balance} if dual else {}
        fields = zip(rounded.levels.tolist(), rounded.points.tolist(), strict=True)
        for atom, ((first, second), points) in enumerate(fields):
            values[f"level_{atom}"] = level = max(first, second)
            if dual and level:
                values[f"split_{atom}"] = level + first - second
            values[f"first_{atom}"] = points[0]
            if dual:
                values[f"second_{atom}"] = points[1]
        return values
