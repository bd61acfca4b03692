"""The Release 15 Type II codebook (TS 38.214 5.2.2.2.3)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from fddsim.base.errors import InputError, ReportError
from fddsim.messages.fields import Field, Item, Section, Values, bits_for, choice
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Bool, Complex, Int
from fddsim.schemes.nr.codebook.base import NrCodebook, rank_of
from fddsim.schemes.nr.codebook.beams import BeamSelection
from fddsim.schemes.nr.codebook.subbands import join_x2, split_x2, x2_items

WIDEBAND_AMPLITUDES = np.append(0, np.sqrt(2.0 ** np.arange(-6, 1)))
"""p1 for each k1 (TS 38.214 Table 5.2.2.2.3-2)."""

SUBBAND_AMPLITUDES = np.sqrt([0.5, 1])
"""p2 for each k2 (TS 38.214 Table 5.2.2.2.3-3)."""

_FINE_COEFFICIENTS = {2: 4, 3: 4, 4: 6}  # K(2) for each L, TS 38.214 Table 5.2.2.2.3-4.
_EIGHTHS = np.exp(2j * np.pi * np.arange(8) / 8)
_WIDTHS = "6.3.2.1.2-1"


@dataclass(frozen=True)
class Type2Layer:
    """One layer's indices at full length, with the implied values where nothing is sent.

    `k1` is [2L]. `c` and `k2` are [subband, 2L], and each c is in its coefficient's own alphabet.
    """

    strongest: int
    k1: Int
    c: Int
    k2: Int


class Type2Codebook(NrCodebook):
    """L beams per polarisation, each with a wideband amplitude and a phase per subband."""

    _RI_TABLE = "6.3.1.1.2-5"

    def __init__(
        self,
        panel: Panel,
        subbands: int,
        *,
        beams: int = 4,
        psk: int = 8,
        subband_amplitude: bool = True,
        wideband: bool = False,
        rank: int = 1,
        max_rank: int | None = None,
    ) -> None:
        self.size = 2 * beams
        self.psk = psk
        self.subband_amplitude = subband_amplitude
        self.wideband = wideband
        super().__init__(panel, subbands, rank, max_rank)
        if panel.ports == 4 and beams != 2:
            raise InputError(
                f"TS 38.214 5.2.2.2.3 allows only L = 2 with 4 ports, got l={beams}. Set l=2."
            )
        self.selection = BeamSelection(self.grid, beams, _WIDTHS)
        self._sent = lru_cache(maxsize=1024)(self._resolve)

    def resolution(self, strongest: Int, k1: Int) -> tuple[Int, Bool]:
        """Each coefficient's phase bits per subband, and whether it sends a k2, as [..., 2L].

        `strongest` is [...] and `k1` is [..., 2L]. With subband amplitudes, only the K(2) - 1
        largest after the strongest get a k2 and the full alphabet; the lower index wins a tie.
        """
        others = np.where(np.arange(self.size) == strongest[..., None], 0, k1)
        sent = others > 0
        if not self.subband_amplitude:
            return sent * bits_for(self.psk), np.zeros_like(sent)
        place = np.argsort(-others, axis=-1, kind="stable").argsort(axis=-1)
        fine = sent & (place < _FINE_COEFFICIENTS[self.size // 2] - 1)
        return np.where(fine, bits_for(self.psk), 2 * sent), fine

    def report(self, rotation: int, beams: Sequence[int], layers: Sequence[Type2Layer]) -> Values:
        """The values that send these indices. For a wideband PMI, `c` and `k2` have one row."""
        values = {"RI": len(layers) - 1} | self.selection.values(rotation, beams)
        if self.max_rank > 1:
            values["M_2-1"] = 0
        for number, layer in enumerate(layers, 1):
            k1 = layer.k1.tolist()
            del k1[layer.strongest]
            bits, fine = self._sent(layer.strongest, tuple(k1))[1:]
            values[f"M_{number}-1"] = len(k1) - k1.count(0)
            values[f"i13_{number}"] = layer.strongest
            values[f"i14_{number}"] = np.array(k1)
            values |= split_x2(f"i21_{number}", layer.c[:, bits > 0], self.wideband)
            if self.subband_amplitude:
                values |= split_x2(f"i22_{number}", layer.k2[:, fine], self.wideband)
        return values

    def explain(self, report: Values) -> dict[str, Any]:
        meaning = super().explain(report) | self.selection.explain(report)
        for number in range(1, rank_of(report) + 1):
            k1, bits, _ = self._layer(report, number)
            meaning[f"layer {number} amplitudes k1"] = k1.tolist()
            meaning[f"layer {number} phase bits"] = bits.tolist()
        return meaning

    def size_cases(self) -> Mapping[str, Values]:
        cases = {}
        zeros = np.zeros((self.subbands, self.size), int)
        for rank in range(1, self.max_rank + 1):
            for label, k1 in ("smallest", 0), ("largest", 7):
                layer = Type2Layer(0, np.array([7] + [k1] * (self.size - 1)), zeros, zeros + 1)
                cases[f"rank {rank} {label}"] = self.report(
                    0, range(self.size // 2), [layer] * rank
                )
        return cases

    def lengths_given(self, part1: Values) -> list[int]:
        """The widths depend on how many amplitudes are non-zero, and not on which."""
        amplitudes = {
            f"i14_{number}": 7 * (np.arange(self.size - 1) < part1[f"M_{number}-1"])
            for number in range(1, rank_of(part1) + 1)
        }
        return super().lengths_given(part1 | amplitudes)

    def _indicators(self, rank: int) -> Sequence[Field]:
        return [
            Field(
                f"M_{number}-1",
                bits_for(self.size - 1),
                limit=self.size if number <= rank else 1,
                about=f"non-zero wideband amplitudes of layer {number}, less 1 "
                f"(TS 38.212 Table {self._RI_TABLE})",
            )
            for number in range(1, self.max_rank + 1)
        ]

    def _part2(self, values: Values) -> Iterator[Item]:
        yield Section("part 2 wideband")
        yield from self.selection.fields
        phases, amplitudes = [], []
        for number in range(1, rank_of(values) + 1):
            about = f"strongest coefficient of layer {number} (TS 38.212 Table {_WIDTHS})"
            yield choice(f"i13_{number}", self.size, about)
            about = "wideband amplitudes k1 of the others (TS 38.214 Table 5.2.2.2.3-2)"
            yield Field(f"i14_{number}", 3, count=self.size - 1, about=about)
            _, bits, fine = self._layer(values, number)
            widths = tuple(filter(None, bits.tolist()))
            if len(widths) != values[f"M_{number}-1"]:
                raise ReportError(
                    f"field i14_{number} holds {len(widths)} non-zero amplitudes, and field "
                    f"M_{number}-1 of part 1 announces {values[f'M_{number}-1']}"
                )
            about = f"phases c, by rising coefficient (TS 38.212 Table {_WIDTHS})"
            phases.append(Field(f"i21_{number}", widths, about=about))
            if self.subband_amplitude:
                about = "subband amplitudes k2 (TS 38.214 Table 5.2.2.2.3-3)"
                count = int(np.count_nonzero(fine))
                amplitudes.append(Field(f"i22_{number}", 1, count=count, about=about))
        yield from x2_items((*phases, *amplitudes), self.subbands, self.wideband)

    def _columns(self, reports: Sequence[Values], rank: int) -> Complex:
        shape = len(reports), rank, self.subbands, self.size
        k1, eighths, k2 = np.zeros(shape, int), np.zeros(shape, int), np.ones(shape, int)
        for user, report in enumerate(reports):
            for layer in range(rank):
                number = layer + 1
                c = join_x2(report, f"i21_{number}", self.subbands)
                if c is None:
                    # With no phases, any other coefficient would only take power from this one.
                    k1[user, layer, :, report[f"i13_{number}"]] = 7
                    continue
                k1[user, layer], bits, fine = self._layer(report, number)
                eighths[user, layer][:, bits > 0] = c << (3 - bits[bits > 0])
                if self.subband_amplitude:
                    k2[user, layer][:, fine] = join_x2(report, f"i22_{number}", self.subbands)
        coefficients = WIDEBAND_AMPLITUDES[k1] * SUBBAND_AMPLITUDES[k2] * _EIGHTHS[eighths]
        return self.selection.combine(reports, coefficients)

    def _layer(self, values: Values, number: int) -> tuple[Int, Int, Bool]:
        """One layer's k1 at full length, and its `resolution`."""
        i14 = np.asarray(values[f"i14_{number}"]).tolist()
        return self._sent(int(values[f"i13_{number}"]), tuple(i14))

    def _resolve(self, strongest: int, i14: tuple[int, ...]) -> tuple[Int, Int, Bool]:
        k1 = np.array([*i14[:strongest], 7, *i14[strongest:]])
        return k1, *self.resolution(np.array(strongest), k1)
