"""What the base stations believe of each UE's channel: the latest usable CSI."""

from typing import NamedTuple

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.messages.control import NO_SLOT, NOBODY, ServingCells
from fddsim.phy.matrix_product import matrix_product
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Bool, Complex, Int, Real, Records

CSI_STATE = np.dtype(
    [
        ("rank", np.int64),  # The RI.
        ("cqi", float),  # The mean CQI over the subbands.
        ("measured", np.int64),  # The slot of its measurement, or NO_SLOT if there is no live CSI.
        ("reachable", bool),  # Whether the CSI is live, and its CQI allows any transmission.
    ]
)
"""What a base station holds of one UE, in brief."""

LEAST_COUPLING = 0.25
"""Between UEs whose reports share no angle."""

_OVERSAMPLING = 2
_COUPLING_SUBBANDS = 7  # At most so many are looked at. Angles hardly change over the band.
_NEVER = 1 << 62


class Csi(NamedTuple):
    """The arrays of a CsiStore that scheduling and precoding read."""

    estimates: Complex
    """[ue, layer, subband, port]: unit-norm channel directions, or zero where there is none."""
    snr: Real
    """[ue, subband]: a layer's SNR by the CQI, over the link's gap. It is 0 where a UE cannot be
    served."""
    coupling: Real
    """[ue, index of another UE in its sector]: 1 where either one's power is spread evenly over
    the angles, and more for angles that they share."""
    in_sector: Int
    """[ue]: its number within its sector."""


class CsiStore:
    """The CSI in force for every UE of a network. CSI expires `lifetime` [ue] slots after its
    measurement, and a UE whose best CQI is under `least_cqi` cannot be served."""

    def __init__(
        self,
        cells: ServingCells,
        shape: tuple[int, int],
        panel: Panel,
        lifetime: Int,
        least_cqi: int,
    ) -> None:
        """`shape` is the layers and the subbands."""
        users, subbands = len(cells.sector), shape[1]
        self._cells, self._lifetime, self._least_cqi = cells, lifetime, least_cqi
        self.csi = Csi(
            np.zeros((users, *shape, panel.ports), complex),
            np.zeros((users, subbands)),
            np.ones((users, cells.members.shape[1])),
            cells.in_sector,
        )
        self.state: Records = np.zeros(users, CSI_STATE)
        """[ue] CSI_STATE. A change makes a new array, so that a slot's can be kept."""
        self.state["rank"], self.state["measured"] = 1, NO_SLOT
        self._usable = np.zeros((users, subbands), bool)
        self._next_expiry = _NEVER
        sizes = panel.columns, panel.rows
        beams = np.kron(*(np.fft.fft(np.eye(size), _OVERSAMPLING * size) for size in sizes))
        turned = np.stack([beams, 1j * beams], axis=1).reshape(2 * len(beams), -1)
        self._beams = np.hstack([turned.real, turned.imag]).astype(np.float32)
        """[2 x element, real or imaginary x angle], for an estimate's real and imaginary parts."""
        self._spectra = np.ones((users, beams.shape[1]))

    def set_precoders(self, ues: Int, measured: Int, estimates: Complex, described: Bool) -> None:
        """Take in `estimates` [ue, layer, subband, port] from the slots `measured` [ue].

        `described` [ue, subband] says where every layer has one. `set_quality` must follow.
        """
        self.state = self.state.copy()
        self.state["measured"][ues] = measured
        self.csi.estimates[ues, : estimates.shape[1]] = estimates
        self._usable[ues] = described
        self._next_expiry = min(self._next_expiry, *(measured + self._lifetime[ues]).tolist())
        self._update_coupling(ues, estimates)

    def set_quality(self, ues: Int, rank: Int, cqi: Int, snr: Real) -> None:
        """Take in the `rank` [ue], and the `cqi` [ue, subband] with the `snr` that it means."""
        self.state = state = self.state.copy()
        reachable = (cqi.max(axis=1) >= self._least_cqi) & (state["measured"][ues] != NO_SLOT)
        state["rank"][ues], state["reachable"][ues] = rank, reachable
        state["cqi"][ues] = cqi.sum(axis=1) / cqi.shape[1]
        self.set_snr(ues, snr)

    def set_snr(self, ues: Int, snr: Real) -> None:
        """Change the SNR [ue, subband] alone, as a report's second CQI does."""
        self.csi.snr[ues] = snr * (self._usable[ues] & self.state["reachable"][ues, None])

    def expire(self, slot: int) -> None:
        """Drop the CSI whose lifetime has ended by `slot`."""
        if slot >= self._next_expiry:
            measured = self.state["measured"]
            ends = np.where(measured == NO_SLOT, _NEVER, measured + self._lifetime)
            self.drop(np.flatnonzero(ends <= slot))
            self._next_expiry = int(ends.min(initial=_NEVER, where=ends > slot))

    def drop(self, ues: Int) -> None:
        """Forget the CSI of `ues`."""
        self.state = self.state.copy()
        self.state["measured"][ues], self.state["reachable"][ues] = NO_SLOT, False
        self.csi.snr[ues] = 0

    def _update_coupling(self, ues: Int, estimates: Complex) -> None:
        sample = estimates[:, :, :: -(-estimates.shape[2] // _COUPLING_SUBBANDS)]
        parts = sample.astype(np.complex64, order="C").view(np.float32)
        parts = parts.reshape(len(ues), -1, len(self._beams))
        work = np.empty((parts.shape[1], self._beams.shape[1]), np.float32)
        _find_spectra(ues, parts, self._beams, work, self._spectra)
        _couple(ues, self._spectra, self._cells, self.csi.coupling)


@compiled
def _find_spectra(ues: Int, samples: Real, beams: Real, products: Real, spectra: Real) -> None:
    """Set `spectra` [each of `ues`, angle] to the power of `samples` [n, sample, 2 x element] in
    each of the `beams`, scaled to a mean of 1."""
    angles = spectra.shape[1]
    for n in range(len(ues)):
        spectrum, total = spectra[ues[n]], 0.0
        matrix_product(samples[n], beams, products)
        for angle in range(angles):
            spectrum[angle] = 1e-12
        for sample in range(len(products)):
            for angle in range(angles):
                spectrum[angle] += (
                    products[sample, angle] ** 2 + products[sample, angles + angle] ** 2
                )
        for angle in range(angles):
            total += spectrum[angle]
        for angle in range(angles):
            spectrum[angle] *= angles / total


@compiled
def _couple(ues: Int, spectra: Real, cells: ServingCells, coupling: Real) -> None:
    """Renew the `coupling` of `ues` with their sectors' UEs, from `spectra` [ue, angle]."""
    for ue in ues:
        for other in cells.members[cells.sector[ue]]:
            if other != NOBODY:
                overlap = 0.0
                for angle in range(spectra.shape[1]):
                    overlap += spectra[ue, angle] * spectra[other, angle]
                value = LEAST_COUPLING + overlap * ((1 - LEAST_COUPLING) / spectra.shape[1])
                coupling[ue, cells.in_sector[other]] = coupling[other, cells.in_sector[ue]] = value
