"""Format 2 of space-delay pursuit: all layers of a report share one list of atoms."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from fddsim.messages.fields import Field, Item, Section, Values, bits_for
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Real, hermitian, power, reciprocal
from fddsim.schemes.layered.codebook import HIGHEST_RANK, RI, check_ranks
from fddsim.schemes.sdp.codebook.atoms import Lattice
from fddsim.schemes.sdp.codebook.codes import TRENDS, Cell, Codes, next_trend, shipped_weights
from fddsim.schemes.sdp.codebook.points import LEVELS
from fddsim.schemes.sdp.codebook.report import ABOUT, SdpCodebook, point_fields

OPENING = TRENDS
"""Stands for the trend in atom 0."""


def level_code(rank: int, layer: int, trend: int, top: int) -> tuple[str, int]:
    """The kind of code of a layer's level, and the trend that it is centred on.

    `top` is the highest level among the atom's earlier layers.

    >>> level_code(2, 1, trend=9, top=1)
    ('pair last -2', 9)
    """
    family = ("one", "pair", "many")[min(rank, 3) - 1]
    if trend == OPENING:
        return (f"{family} opening", 2 * top) if layer else ("lead", rank)
    if not layer:
        return f"{family} first", trend
    place = "last" if layer == rank - 1 else "later"
    return f"{family} {place} {min(max(top - trend // 2, -2), 1)}", trend


class JointCodes(Codes):
    """Codes of places follow the `spread`, and those of levels the rank.

    Bit 0 of a spread says that the columns are far apart, and bit 1 that the rows are.
    """

    def __init__(self, lattice: Lattice, bits: int, weights: Mapping[str, Sequence[int]]) -> None:
        super().__init__(lattice, bits, None, weights)

    def _spread_move(self, atom: int, spread: int) -> list[Cell | None]:
        return _renamed(self._move(atom), f"spread {spread}")

    def _spread_offset(self, kind: int, axis: int, step: int, spread: int) -> list[Cell | None]:
        cells = self._offset(kind, axis, step)
        return _renamed(cells, "wide") if axis and spread >> (axis - 1) & 1 else cells

    def _layer_level(self, kind: str, trend: int) -> list[Cell]:
        if kind == "lead":
            row = f"lead {max(self._gaining - (trend > 1) - (trend > 2), 6)}"
            return [(row, level) for level in range(LEVELS)]
        return [(row.replace("single", kind), place) for row, place in self._level(trend)]


def _renamed(cells: Sequence[Cell | None], suffix: str) -> list[Cell | None]:
    return [cell and (f"{cell[0]} {suffix}", cell[1]) for cell in cells]


DECAYS = (0.1, 0.25, 0.42, 0.6)
"""[decay]: the power of each layer over that of the one before, when their mixture is formed.
They are about 10, 6, 4 and 2 dB, which spans the ratios of a UE's eigenvalues."""

DECAY_BITS = 2

_LEAST_POWER = 1e-10
"""Layers have a power of about 1, so an eigenvalue below this is rounding error."""


def spread_of(header: Values) -> int:
    """Which codes a report's places use."""
    return int(header.get("wide_columns", 0) + 2 * header.get("wide_rows", 0))


def layer_weights(decay: int, rank: int) -> Real:
    """[layer]: the power that each layer is given."""
    weights: Real = DECAYS[decay] ** np.arange(rank)
    return weights


def levelled(layers: Complex) -> Complex:
    """`layers` [..., subband, layer, antenna], each at a mean power of 1 over the subbands."""
    scaled: Complex = layers * np.sqrt(reciprocal(subband_mean(power(layers))))[..., None]
    return scaled


def subband_mean(values: Real) -> Real:
    """The mean [..., 1, layer] of `values` [..., subband, layer], summed in one order always."""
    mean: Real = values.cumsum(axis=-2)[..., -1:, :] / values.shape[-2]
    return mean


def singular_vectors(layers: Complex, weights: Real) -> tuple[Complex, Real, Complex]:
    """The SVD of `layers` [..., layer, antenna] with their powers `weights` [..., layer].

    It is U [..., layer, vector], the values [..., vector] and the right vectors
    [..., vector, antenna], strongest first. A vector whose value is next to nothing is zero.
    """
    rows = layers * np.sqrt(weights)[..., None]
    powers, combiners = np.linalg.eigh(rows @ hermitian(rows))
    values, combiners = np.sqrt(powers * (powers > _LEAST_POWER))[..., ::-1], combiners[..., ::-1]
    return combiners, values, hermitian(combiners * reciprocal(values)[..., None, :]) @ rows


class JointCodebook(SdpCodebook):
    """Atoms with a gain for each polarisation of each layer, in at most `bits` at any rank."""

    highest_rank = HIGHEST_RANK

    def __init__(
        self,
        panel: Panel,
        subbands: int,
        bits: int,
        ranks: tuple[int, int] = (1, 1),
        weights: Mapping[str, Sequence[int]] | None = None,
    ) -> None:
        """`ranks` holds the rank that is encoded or decoded, and the highest that is allowed."""
        super().__init__(panel, subbands, bits)
        self.layers, self.max_rank = ranks
        check_ranks(panel, *ranks)
        shipped, checksum = shipped_weights("joint_weights.json")
        self.codes = JointCodes(self.lattice, bits, weights or shipped)
        self.checksums = {"sdp joint weights": checksum}
        self._ri = Field(RI, bits_for(self.max_rank), limit=self.max_rank, about="rank less 1")
        self.header_bits = bits_for(self.max_rank) + (panel.columns > 1) + (panel.rows > 1)
        self.header_bits += DECAY_BITS * (self.layers > 1)
        self.headers = [
            {RI: self.layers - 1, "wide_columns": columns, "wide_rows": rows}
            for columns in range(min(panel.columns, 2))
            for rows in reversed(range(min(panel.rows, 2)))
        ]

    def decode(self, reports: Sequence[Values]) -> Complex:
        """The first `layers` layers, and zero for those that a report does not have."""
        shape = (self.subbands, self.layers, self.panel.ports)
        estimates = np.zeros((len(reports), *shape), np.complex128)
        for rank in {report[RI] + 1 for report in reports}:
            users = [user for user, report in enumerate(reports) if report[RI] + 1 == rank]
            own = [reports[user] for user in users]
            gains = [
                self.gains(report).reshape(-1, rank * self.panel.polarisations) for report in own
            ]
            channels = self.lattice.channels([*map(self.positions, own)], gains)
            layers = levelled(channels.reshape(len(own), self.subbands, rank, -1))
            weights = np.array([[layer_weights(report.get("decay", 0), rank)] for report in own])
            estimates[users, :, :rank] = singular_vectors(layers, weights)[2][:, :, : self.layers]
        return estimates.swapaxes(1, 2).reshape(len(reports), *self.estimate_shape)

    def gains(self, report: Values) -> Complex:
        """A report's gains [atom, layer, polarisation] on the orthonormalised atoms."""
        atoms = 1
        while f"move_{atoms}" in report:
            atoms += 1
        gains = np.zeros((atoms, report[RI] + 1, self.panel.polarisations), complex)
        for layer in range(gains.shape[1]):
            entries = (f"{atom}_{layer}" for atom in range(atoms))
            own = self._layer_gains(report, entries, report.get(f"rotation_{layer}", 0))
            gains[: len(own), layer] = own
        return gains

    def size_cases(self) -> Mapping[str, Values]:
        """A typical report of each rank."""
        return {
            f"rank {rank}" if self.max_rank > 1 else "": self._typical(
                True, True, self.bits, {RI: rank - 1}
            )
            for rank in range(1, self.max_rank + 1)
        }

    def explain(self, report: Values) -> dict[str, Any]:
        """The rank."""
        return {"rank": report[RI] + 1}

    def place_code(self, spread: int, name: str, *context: int) -> tuple[str | int, ...]:
        return (f"spread_{name}", *context, spread)

    def _items(self, values: Values, places: bool, gains: bool) -> Iterator[Item]:
        yield Section("header")
        yield self._ri
        rank, dual = values[RI] + 1, self.panel.polarisations == 2
        yield Field("wide_columns", int(self.panel.columns > 1), about=ABOUT["wide_columns"])
        yield Field("wide_rows", int(self.panel.rows > 1), about=ABOUT["wide_rows"])
        if rank > 1:
            yield Field("decay", DECAY_BITS, about=ABOUT["decay"])
        yield self.coded_field("precision", None, "precision")
        if dual:
            for layer in range(rank):
                yield Field(f"rotation_{layer}", 2, about=ABOUT["rotation"])
            yield self.coded_field("balance", None, "balance")
        trend, led, spread = OPENING, [False] * rank, spread_of(values)
        for atom in range(self.most_atoms):
            top = 0
            for layer in range(rank):
                yield _section(atom, layer)
                if not layer:
                    if atom:
                        yield self.move_field(atom, spread)
                    move = values.get(f"move_{atom}", 0)
                    yield from self.place_fields(atom, spread, move, values["precision"])
                key = f"{atom}_{layer}"
                code = level_code(rank, layer, trend, top)
                yield self.coded_field("level", key, "layer_level", *code)
                level = values[f"level_{key}"]
                if level and dual:
                    yield self.coded_field("split", key, "split", values["balance"], level)
                split = values.get(f"split_{key}", 0) if dual else None
                yield from point_fields(key, level, split, level > 0 and not led[layer])
                led[layer] |= level > 0
                top = max(top, level)
            trend = next_trend(trend if atom else 2 * top, top)


@cache
def _section(atom: int, layer: int) -> Section:
    return Section(f"atom {atom}", optional=atom + layer > 0)
