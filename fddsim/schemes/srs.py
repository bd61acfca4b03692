"""The `srs` scheme: the UE sends only RI and CQI, and the beams come from its SRS."""

from collections.abc import Sequence

import numpy as np

from fddsim.messages.fields import Values
from fddsim.phy.angle_delay import SrsInfo, angle_delay_grid
from fddsim.phy.eigenvectors import strongest_rows
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Real, anywhere, power, reciprocal, squared
from fddsim.schemes.definition import Definition, RankOptions
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.layered.codebook import RI
from fddsim.schemes.uplink import RankedUplinkCodebook, UplinkInput

_FILLER = 1e-4  # The amplitude of beams that only stand in for layers which were not sounded.


class SrsCodebook(RankedUplinkCodebook):
    """Each subband's eigenvectors on equal carriers, and the covariance's across a duplex gap.

    A UE that has not sounded has no estimate.
    """

    needs_srs = True
    notes = ("The beams come from SRS, whose resources are not counted here.",)

    def __init__(self, options: RankOptions, panel: Panel, subbands: int) -> None:
        super().__init__(panel, subbands, *options.ranks)
        self._grid = angle_delay_grid(panel, subbands)

    def estimate(self, reports: Sequence[Values], uplink: UplinkInput) -> tuple[Complex, Real]:
        srs = uplink.srs
        assert srs is not None
        beams, error = self._eigenbeams(srs)
        estimates = beams[:, None].repeat(self.subbands, axis=1)
        if srs.reciprocal:
            rows, noise_share = self._filtered(srs)
            rows = np.concatenate([rows, _FILLER * estimates], axis=2)
            estimates = strongest_rows(rows, self.layers)
            antennas = anywhere(srs.channel, (2, 3)).sum(axis=1, keepdims=True)
            error = np.where(np.arange(self.layers) < antennas, noise_share[:, None], error)
        estimates *= (srs.soundings > 0)[:, None, None, None]
        return estimates.swapaxes(1, 2).reshape(len(reports), *self.estimate_shape), error

    def _eigenbeams(self, srs: SrsInfo) -> tuple[Complex, Real]:
        """[ue, layer, port], scaled by their gains, and the error [ue, layer] of each.

        The covariance is that of the polarisations times that of the places. A layer's error is
        the power outside all stronger layers that its own beam misses.
        """
        gains, places = np.linalg.eigh(self._grid.spatial_covariance(self._grid.flat(srs.power)))
        shares, polarisations = np.linalg.eigh(srs.polarisation)
        both = (shares[:, :, None] * gains[:, None]).reshape(len(gains), -1).clip(0)
        order, ues = np.argsort(-both, kind="stable"), np.arange(len(both))[:, None]
        both = both[ues, order] / both.sum(axis=1, keepdims=True)
        share, place = np.divmod(order[:, : self.layers], self.panel.elements)
        beams = polarisations[ues, :, share][..., None] * places[ues, :, place][:, :, None]
        weights = np.sqrt(both[:, : self.layers, None] + _FILLER)
        caught = both * reciprocal(both[:, ::-1].cumsum(axis=1)[:, ::-1])
        return weights * beams.reshape(*share.shape, -1), 1 - caught[:, : self.layers]

    def _filtered(self, srs: SrsInfo) -> tuple[Complex, Real]:
        """[ue, subband, row, port] after a Wiener filter in each cell, and the error's share [ue].

        A subband's rows are its frequencies at each UE antenna. Their entries have a power of 1.
        """
        grid, (users, antennas, _, ports) = self._grid, srs.channel.shape
        rows = srs.channel.reshape(users, antennas, self.subbands, -1, ports).swapaxes(2, 3)
        sounded = anywhere(rows, 4)
        heard = power(rows).sum(axis=(1, 2, 3)) / np.maximum(ports * sounded.sum(axis=(1, 2, 3)), 1)
        signal = np.maximum(heard - srs.noise, heard / 100)
        noise = (srs.noise * reciprocal(signal))[:, None, None]
        delays, angles = map(squared, grid.overlaps)
        spectrum = delays @ grid.flat(srs.power) @ angles * (self.subbands * self.panel.elements)
        gain = spectrum / (spectrum + noise)
        scale = (gain * np.sqrt(reciprocal(signal))[:, None, None] / grid.cells).astype(np.float32)
        cells = grid.analyse(grid.split(rows)) * scale[:, None, None, None]
        filtered = grid.join(grid.synthesise(cells)) * sounded[..., None]
        by_subband = filtered.reshape(users, -1, self.subbands, ports).swapaxes(1, 2)
        return by_subband, (gain * noise).mean(axis=(1, 2))


class SrsEncoder(Encoder):
    """Reports the codebook's rank, and nothing of the channel."""

    def __init__(self, options: RankOptions, codebook: SrsCodebook) -> None:
        self._rank = codebook.layers

    def encode(self, channel: Complex, wideband: Sequence[Values]) -> list[Values]:
        return [{RI: self._rank - 1} for _ in channel]


DEFINITIONS = {
    "srs": Definition(
        "no precoder: the base station forms beams from SRS", RankOptions, SrsCodebook, SrsEncoder
    )
}
