"""The CSI-RS ports that a base station precodes for each UE from its SRS, for port selection."""

import numpy as np

from fddsim.messages.reference_signals import PortPrecoder
from fddsim.phy.angle_delay import OVERSAMPLING, AngleDelayGrid, SrsInfo, angle_delay_grid
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Real, batches, squared
from fddsim.schemes.codebook import Codebook

_POWER_STEPS = 3  # Of subspace iteration, from a start that is already close.


def port_precoder(srs: SrsInfo, codebook: Codebook, panel: Panel) -> PortPrecoder:
    """The ports that suit a `codebook` with `csi_rs_ports`, on the antennas of `panel`.

    A report with one weight for each port gets the eigenvectors of the covariance over subbands and
    places together. Other reports have delays of their own, so their ports are eigenbeams: alone
    in Release 16, and in Release 17 each at the start of a window of delays.
    """
    assert codebook.csi_rs_ports is not None
    grid, count = angle_delay_grid(panel, codebook.subbands), codebook.csi_rs_ports // 2
    power, window = grid.flat(srs.power), codebook.delay_window
    vectors = np.zeros((len(power), count, grid.subbands, panel.elements), np.complex64)
    usable = min(count, grid.subbands // (window or grid.subbands) * panel.elements)
    for own in batches(len(power), usable * grid.cells // 4 + 1):
        if window == 1:
            vectors[own, :usable] = _joint_eigenvectors(grid, power[own], usable)
        else:
            vectors[own, :usable] = _delayed_eigenbeams(grid, power[own], usable, window)
    return PortPrecoder(np.ascontiguousarray(vectors.conj().transpose(0, 2, 3, 1)))


def _joint_eigenvectors(grid: AngleDelayGrid, power: Real, count: int) -> Complex:
    """[ue, count, subband, place], the strongest first."""
    delay, angle = np.divmod(grid.strongest_cells(power, count), len(grid.angles))
    vectors: Complex = grid.delays[delay][..., None] * grid.angles[angle][:, :, None]
    shape = vectors.shape
    for _ in range(_POWER_STEPS):
        rows = np.linalg.qr(vectors.reshape(*shape[:2], -1).swapaxes(1, 2)).Q.swapaxes(1, 2)
        vectors = grid.synthesise(power[:, None] * grid.analyse(rows.reshape(shape)))
    within = np.linalg.eigh(rows.conj() @ vectors.reshape(rows.shape).swapaxes(1, 2))[1]
    strongest: Complex = within[..., ::-1].swapaxes(1, 2) @ rows * grid.subbands**0.5
    return strongest.reshape(shape)


def _delayed_eigenbeams(
    grid: AngleDelayGrid, power: Real, count: int, window: int | None
) -> Complex:
    """[ue, count, subband, place]. The windows of one beam do not overlap."""
    beams = np.linalg.eigh(grid.spatial_covariance(power))[1][..., ::-1].swapaxes(1, 2)
    if window is None:
        return beams[:, :count, None]
    taps = squared(beams.conj() @ grid.angles.T) @ power.swapaxes(1, 2) @ squared(grid.overlaps[0])
    # A report takes the window's first tap, and the best one of the others.
    later = [np.roll(taps, -OVERSAMPLING * tap, axis=2) for tap in range(1, window)]
    held, delays = taps + np.max(later, axis=0), np.arange(taps.shape[2])
    ues, vectors = np.arange(len(power)), []
    for _ in range(count):
        beam, delay = np.divmod(held.reshape(len(ues), -1).argmax(axis=1), len(delays))
        vectors.append(grid.delays[delay, :, None] * beams[ues, beam, None])
        gap = (delays - delay[:, None]) % len(delays)
        apart = np.minimum(gap, len(delays) - gap) >= OVERSAMPLING * window
        held[ues, beam] *= apart & (gap % OVERSAMPLING == 0)
    return np.stack(vectors, axis=1)
