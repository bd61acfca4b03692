"""Precoders: from the estimates of a subband's streams to their beams."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.base.errors import InputError
from fddsim.base.registry import Registry
from fddsim.bs.csi_store import Csi
from fddsim.messages.control import NOBODY
from fddsim.phy.vectors import Complex, Int, Real, Records, hermitian, power, reciprocal, unit

_RIDGE = 1e-10
"""Makes the inverse a pseudo-inverse, so that two UEs with one estimate share a beam."""


@dataclass(frozen=True)
class ScheduledCsi:
    """What the base stations know of the streams that they have scheduled in one slot.

    The leading axes are [sector, subband], over the sectors that transmit.
    """

    estimates: Complex
    """[..., stream, port]: unit-norm channel rows h, and zero for unused streams. A UE receives
    h^T z from the beam z, so the conjugate of an estimate is the beam that matches it."""
    ues: Int
    """[..., stream]: each stream's UE, and then -1. A UE's layers follow each other."""
    noise: Real
    """[..., stream]: the expected noise and leakage over the stream's signal, with equal powers
    and an ideal beam. Regularised zero-forcing adds this to the Gram matrix."""


Precoder: TypeAlias = Callable[[ScheduledCsi], Complex]
"""Gives the beams [..., stream, port]."""

PRECODERS: Registry[Precoder] = Registry(
    "precoder", "fddsim.precoders", dict.fromkeys(("zf", "rzf"), __name__), "BUILT_IN"
)


def register_precoder(name: str, precoder: Precoder) -> None:
    """Make `name` a value of `scheduler.precoder`.

    `precoder(csi)` is called once a slot with a ScheduledCsi, and returns beams shaped like
    `csi.estimates`. fddsim scales a subband's beams together to the sector's power, so their
    relative powers are kept. Link adaptation predicts the SINR from whatever beams it gets.

    >>> register_precoder("matched", lambda csi: csi.estimates.conj())
    """
    if not callable(precoder):
        raise InputError(f"the precoder '{name}' must be a function from the CSI to beams.")
    PRECODERS.add(name, partial(_checked, name, precoder))


def _checked(name: str, precoder: Precoder, csi: ScheduledCsi) -> Complex:
    """A plug-in's beams, scaled. It gets copies, so that it may work in place."""
    given = precoder(replace(csi, estimates=csi.estimates.copy(), ues=csi.ues.copy()))
    beams, shape = np.asarray(given), csi.estimates.shape
    if beams.shape != shape or beams.dtype.kind not in "biufc":
        got = f"the shape {beams.shape}" if beams.dtype.kind in "biufc" else type(given).__name__
        raise InputError(
            f"the precoder '{name}' gave {got}, where beams of the shape {shape} are expected: "
            "[..., stream, port], like csi.estimates. Mend it."
        )
    # Unused streams send nothing, whatever dividing by their zero estimates has made of them.
    beams = np.where((csi.ues != NOBODY)[..., None], beams, 0).astype(complex)
    if not np.isfinite(beams).all():
        raise InputError(f"the precoder '{name}' gave a beam with NaN or infinity. Mend it.")
    beams *= reciprocal(np.abs(beams).max(axis=(-2, -1), keepdims=True))
    beams *= np.sqrt(reciprocal(power(beams).sum(axis=-1)))[..., None, None]
    return np.ascontiguousarray(beams, np.complex64)


def scheduled_csi(streams: Int, csi: Csi, corrections: Records) -> ScheduledCsi:
    """The CSI of `streams` [sector, subband, stream], under an outer loop's `corrections`."""
    estimates = np.empty((*streams.shape, csi.estimates.shape[3]), complex)
    noise = np.zeros(streams.shape)
    _gather(streams, csi, corrections, estimates, noise)
    return ScheduledCsi(estimates, streams, noise)


@compiled
def _gather(streams: Int, csi: Csi, corrections: Records, estimates: Complex, noise: Real) -> None:
    for row in range(streams.shape[0]):
        for subband in range(streams.shape[1]):
            ues, layer = streams[row, subband], 0
            for i in range(len(ues)):
                ue, out = ues[i], estimates[row, subband, i]
                if ue == NOBODY:
                    for port in range(len(out)):
                        out[port] = 0
                    continue
                layer = layer + 1 if i > 0 and ues[i - 1] == ue else 0
                for port in range(len(out)):
                    out[port] = csi.estimates[ue, layer, subband, port]
                count, layers, exposure = 0, 0, 0.0
                for other in ues:
                    count += other != NOBODY
                    layers += other == ue
                    if other != NOBODY and other != ue:
                        exposure += csi.coupling[ue, csi.in_sector[other]]
                snr = csi.snr[ue, subband] * corrections[ue]["gain"][layers - 1]
                leaked = corrections[ue]["leakage"][layers - 1] * exposure
                noise[row, subband, i] = leaked + count / snr


def precode(estimates: Complex, regularisation: Real | float = 0.0) -> Complex:
    """Beams [..., stream, antenna] for unit-norm or zero `estimates` [..., stream, antenna].

    A user receives h^T z. With the estimates as the rows of H, the beams are the columns of
    H^H (H H^H + diag(regularisation))^-1, scaled so that n streams each have power 1/n.
    A zero estimate gets a zero beam and takes no power.

    >>> precode(np.array([[1, 0], [0.6, 0.8]])).real.round(3).tolist()
    [[0.566, -0.424], [0.0, 0.707]]
    """
    ridge = np.eye(estimates.shape[-2]) * np.expand_dims(_RIDGE + regularisation, -1)
    beams = unit(np.linalg.solve(estimates @ hermitian(estimates) + ridge, estimates).conj())
    scaled: Complex = beams * np.sqrt(reciprocal(power(beams).sum(axis=-1)))[..., None, None]
    return scaled


def zero_forcing(csi: ScheduledCsi, regularised: bool = False) -> Complex:
    """`precode` as a kernel, with `csi.noise` as the regularisation if it is `regularised`."""
    most, ports = csi.estimates.shape[-2:]
    beams = np.zeros(csi.estimates.shape, np.complex64)
    _zero_force(
        csi.estimates.reshape(-1, most, ports).view(np.float64),
        csi.ues.reshape(-1, most),
        csi.noise.reshape(-1, most),
        float(regularised),
        np.empty((most, 2 * ports)),
        np.empty((most, most), complex),
        np.empty(2 * ports),
        beams.reshape(-1, most, ports).view(np.float32),
    )
    return beams


BUILT_IN: dict[str, Precoder] = {"zf": zero_forcing, "rzf": partial(zero_forcing, regularised=True)}


@compiled
def _zero_force(
    rows: Real,
    ues: Int,
    noise: Real,
    weight: float,
    turned: Real,
    inverse: Complex,
    beam: Real,
    beams: Real,
) -> None:
    """Fill `beams` [n, stream, port] from the estimates `rows`, both as real and imaginary parts.

    The regularisation is `weight` times `noise` [n, stream]. Real sums vectorise and complex ones
    do not, so each row h is kept beside j h in `turned`.
    """
    for n in range(len(rows)):
        count = 0
        while count < ues.shape[1] and ues[n, count] != NOBODY:
            for port in range(rows.shape[2] // 2):
                turned[count, 2 * port] = -rows[n, count, 2 * port + 1]
                turned[count, 2 * port + 1] = rows[n, count, 2 * port]
            count += 1
        for i in range(count):
            for j in range(i + 1):
                real = imaginary = 0.0
                for part in range(len(beam)):
                    real += rows[n, i, part] * rows[n, j, part]
                    imaginary += rows[n, i, part] * turned[j, part]
                inverse[j, i], inverse[i, j] = complex(real, -imaginary), complex(real, imaginary)
            inverse[i, i] = inverse[i, i].real + (_RIDGE + weight * noise[n, i])
        _invert(inverse, count)
        for i in range(count):
            for part in range(len(beam)):
                beam[part] = 0.0
            for j in range(count):
                real, imaginary = inverse[i, j].real, inverse[i, j].imag
                for part in range(len(beam)):
                    beam[part] += real * rows[n, j, part] + imaginary * turned[j, part]
            total = 0.0
            for part in range(len(beam)):
                total += beam[part] ** 2
            scale = 1 / math.sqrt(total * count) if total > 0 else 0.0
            for port in range(len(beam) // 2):  # The beam is the conjugate.
                beams[n, i, 2 * port] = beam[2 * port] * scale
                beams[n, i, 2 * port + 1] = beam[2 * port + 1] * -scale


@compiled
def _invert(matrix: Complex, size: int) -> None:
    """Invert `matrix[:size, :size]` in place. It is positive definite, so it needs no pivoting."""
    for pivot in range(size):
        scale, matrix[pivot, pivot] = 1 / matrix[pivot, pivot].real, 1
        for j in range(size):
            matrix[pivot, j] *= scale
        for i in range(size):
            if i != pivot:
                factor, matrix[i, pivot] = matrix[i, pivot], 0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[pivot, j]
