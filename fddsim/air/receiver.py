"""The kernels of the downlink: what a UE's antennas receive, its combiner, and the SINR.

Channels come as float32 [ue, link, subband, point x rx, 2 x port], in real and imaginary parts.
"""

import math
from typing import NamedTuple

import numpy as np

from fddsim.air.decoder import BlockSinrs
from fddsim.base.compiled import compiled
from fddsim.messages.control import NOBODY
from fddsim.phy.matrix_product import matrix_product, prefetch
from fddsim.phy.sinr import cholesky, cholesky_solve
from fddsim.phy.vectors import Complex, Int, Real

IMPAIRMENTS = "own_layers", "co_scheduled", "other_cells", "noise"
"""What a combiner passes besides the wanted layer."""


class OnAir(NamedTuple):
    """What all sectors transmit in one slot, and how it reaches each UE."""

    counts: Int
    """[sector, subband]: the streams."""
    weights: Real
    """[sector, subband, 2 x port, 2 x stream]: for each beam z, the two real columns whose products
    with a channel's real and imaginary parts give the real and the imaginary part of h^T z."""
    symbols: Real
    """[sector, subband]: the data resource elements of one layer."""
    first: Int
    """[ue, subband]: the UE's first stream, or -1."""
    layers: Int
    """[ue]"""
    links: Int
    """[ue, link]: the sectors whose channels are kept, the serving one first."""
    snr: Real
    """[ue]: the factor from |h^T z|^2 to SNR."""
    distant: Real
    """[ue, sector]: the power, over the thermal noise, of a busy sector that has no link."""


class DmrsErrors(NamedTuple):
    """The draws that make the errors of DMRS estimation. Without any, receivers are ideal."""

    deviation: Real
    """[streams]: the error of a layer's channel over the amplitude of noise and other sectors."""
    kind: Int
    """[streams]: which `wishart` factors apply."""
    wishart: Complex
    """[draw, kind, rx, rx]: see `wishart_factors`."""
    noise: Complex
    """[draw, layer, rx], of unit power."""
    first: Int
    """[ue]: its first draw in this slot."""

    @classmethod
    def none(cls) -> "DmrsErrors":
        """For ideal receivers."""
        index = np.zeros(0, np.int64)
        return cls(
            np.zeros(0), index, np.zeros((0,) * 4, complex), np.zeros((0,) * 3, complex), index
        )


class Workspace(NamedTuple):
    """One thread's working memory."""

    arrivals: Real
    """[point x rx, 2 x stream]: h^T z of every stream that reaches a UE, the serving ones first."""
    effective: Complex
    """[stream, rx]: the serving streams at one point, over the thermal noise's amplitude."""
    believed: Complex
    """[stream, rx]: the UE's estimates of its own layers among those."""
    outside: Complex
    """[rx, rx]: the covariance of the other sectors there."""
    covariance: Complex
    """[rx, rx]: that of all but the UE's own layers."""
    square: Complex
    """[rx, rx]"""
    combiner: Complex
    """[rx]"""

    @classmethod
    def of(cls, air: OnAir, points: int, rx: int) -> "Workspace":
        """Room for UEs with `rx` antennas, on subbands of so many `points`."""
        parts = air.weights.shape[3]
        return cls(
            np.zeros((points * rx, air.links.shape[1] * parts), np.float32),
            np.zeros((parts // 2, rx), complex),
            np.zeros((parts // 2, rx), complex),
            np.zeros((rx, rx), complex),
            np.zeros((rx, rx), complex),
            np.zeros((rx, rx), complex),
            np.zeros(rx, complex),
        )


@compiled
def load_beams(sectors: Int, streams: Int, beams: Real, symbols: Real, air: OnAir) -> None:
    """Put a Pdsch on the air. Its `beams` come as real and imaginary parts."""
    for row in range(len(sectors)):
        for subband in range(streams.shape[1]):
            weights = air.weights[sectors[row], subband]
            air.symbols[sectors[row], subband] = symbols[row, subband]
            for stream in range(streams.shape[2]):
                ue, beam = streams[row, subband, stream], beams[row, subband, stream]
                if ue == NOBODY:
                    break
                if air.first[ue, subband] < 0:
                    air.first[ue, subband] = stream
                air.layers[ue] = stream + 1 - air.first[ue, subband]
                air.counts[sectors[row], subband] = stream + 1
                for port in range(len(beam) // 2):
                    real, imaginary = beam[2 * port], beam[2 * port + 1]
                    weights[2 * port, 2 * stream] = weights[2 * port + 1, 2 * stream + 1] = real
                    weights[2 * port, 2 * stream + 1] = imaginary
                    weights[2 * port + 1, 2 * stream] = -imaginary


@compiled
def receive(
    air: OnAir,
    dmrs: DmrsErrors,
    channel: Real,
    ues: Int,
    work: Workspace,
    sinrs: BlockSinrs,
    shares: Real,
) -> None:
    """Fill `sinrs` for `ues`, with an MMSE-IRC combiner for each layer at each frequency point.

    The combiner is built from what the UE believes, and the SINR is its own on the true channel.
    `shares` [ue, impairment] gets the mean share of each of IMPAIRMENTS in their sum.
    """
    rx = len(work.combiner)
    points = channel.shape[3] // rx
    for ue in ues:
        sector, layers, amplitude = air.links[ue, 0], air.layers[ue], math.sqrt(air.snr[ue])
        for subband in range(channel.shape[2]):
            first, serving = air.first[ue, subband], air.counts[sector, subband]
            if first < 0:
                continue
            total = _arrivals(air, channel, ue, subband, 0, work.arrivals)
            distant, symbols = _distant(air, ue, subband), air.symbols[sector, subband] / points
            for point in range(points):
                rows = work.arrivals[point * rx : (point + 1) * rx]
                _covariance(rows, serving, total, air.snr[ue], distant, work.outside)
                for stream in range(serving):
                    for i in range(rx):
                        arrival = complex(rows[i, 2 * stream], rows[i, 2 * stream + 1])
                        work.effective[stream, i] = amplitude * arrival
                _add_co_scheduled(work, first, layers, serving)
                believed, deviation = work.effective, 0.0
                if len(dmrs.first):
                    draw = dmrs.first[ue] + subband * points + point
                    believed, deviation = work.believed, dmrs.deviation[serving]
                    _estimate_layers(work, first, layers, deviation, dmrs.noise[draw])
                    _sample_covariance(
                        work.covariance, dmrs.wishart[draw, dmrs.kind[serving]], work.square
                    )
                for stream in range(first, first + layers):
                    _mmse_combiner(work.covariance, believed, first, layers, stream, work)
                    sinr = _sinr(work, first, layers, serving, stream, deviation, shares[ue])
                    sinrs.values[ue, sinrs.filled[ue]] = sinr
                    sinrs.filled[ue] += 1
                    sinrs.symbols[ue] += symbols
                    sinrs.capacity[ue] += symbols * math.log2(1 + sinr)
        sinrs.capacity[ue] /= sinrs.symbols[ue]
        for impairment in range(shares.shape[1]):
            shares[ue, impairment] /= sinrs.filled[ue]


@compiled
def measure_interference(
    air: OnAir, channel: Real, ues: Int, work: Workspace, out: Complex
) -> None:
    """Put into `out` [each of `ues`, subband, rx, rx] the covariance of noise and other sectors,
    over the thermal noise, as a mean over the subband's points."""
    rx = len(work.combiner)
    points = channel.shape[3] // rx
    for row in range(len(ues)):
        ue = ues[row]
        for subband in range(channel.shape[2]):
            total = _arrivals(air, channel, ue, subband, 1, work.arrivals)
            white = 1 + _distant(air, ue, subband)
            for point in range(points):
                rows = work.arrivals[point * rx : (point + 1) * rx]
                _covariance(rows, 0, total, air.snr[ue], white, work.outside)
                for i in range(rx):
                    for j in range(rx):
                        out[row, subband, i, j] += work.outside[i, j] * (1 / points)


@compiled
def _arrivals(air: OnAir, channel: Real, ue: int, subband: int, first_link: int, out: Real) -> int:
    """Fill `out` with h^T z for the streams of the links from `first_link` on, and count them."""
    total = 0
    for link in range(first_link, channel.shape[1]):
        sector = air.links[ue, link]
        count = air.counts[sector, subband]
        if count > 0:
            prefetch(channel[ue, link, min(subband + 1, channel.shape[2] - 1)])
            columns = out[:, 2 * total : 2 * (total + count)]
            matrix_product(channel[ue, link, subband], air.weights[sector, subband], columns)
            total += count
    return total


@compiled
def _distant(air: OnAir, ue: int, subband: int) -> float:
    """The power of the sectors without a link that are busy on `subband`."""
    total = 0.0
    for sector in range(air.distant.shape[1]):
        total += air.distant[ue, sector] if air.counts[sector, subband] > 0 else 0.0
    return total


@compiled
def _covariance(rows: Real, start: int, stop: int, snr: float, white: float, out: Complex) -> None:
    """Set `out` to `white` I plus `snr` times the sum of g g^H over the streams from `start` to
    `stop`, whose arrivals g are in `rows` [rx, 2 x stream]."""
    for i in range(len(out)):
        for j in range(i + 1):
            x, y = rows[i, 2 * start : 2 * stop], rows[j, 2 * start : 2 * stop]
            real = imaginary = 0.0
            for stream in range(stop - start):
                a, b = np.float64(x[2 * stream]), np.float64(x[2 * stream + 1])
                c, d = np.float64(y[2 * stream]), np.float64(y[2 * stream + 1])
                real += a * c + b * d
                imaginary += b * c - a * d
            out[j, i] = complex(snr * real, -snr * imaginary)
            out[i, j] = complex(snr * real, snr * imaginary)
        out[i, i] = out[i, i].real + white


@compiled
def _add_co_scheduled(work: Workspace, first: int, layers: int, serving: int) -> None:
    """Set the lower triangle of `work.covariance`: noise, other sectors and co-scheduled UEs."""
    for i in range(len(work.covariance)):
        for j in range(i + 1):
            entry = work.outside[i, j] + (1.0 if i == j else 0.0)
            for stream in range(serving):
                if not first <= stream < first + layers:
                    entry += work.effective[stream, i] * work.effective[stream, j].conjugate()
            work.covariance[i, j] = entry


@compiled
def _estimate_layers(
    work: Workspace, first: int, layers: int, deviation: float, noise: Complex
) -> None:
    """Set `work.believed`: each layer's channel, plus what the filter leaves of the noise and other
    sectors. The other streams of the sector are on orthogonal ports."""
    rx, lower = len(work.combiner), work.square
    for i in range(rx):
        for j in range(i + 1):
            lower[i, j] = work.outside[i, j] + (1.0 if i == j else 0.0)
    cholesky(lower, rx)
    for layer in range(layers):
        for i in range(rx):
            error = 0j
            for j in range(i + 1):
                error += lower[i, j] * noise[layer, j]
            work.believed[first + layer, i] = work.effective[first + layer, i] + deviation * error


@compiled
def _sample_covariance(covariance: Complex, wishart: Complex, product: Complex) -> None:
    """Replace the lower triangle of `covariance` = F F^H by that of (F A)(F A)^H, for the factor
    A in `wishart`. `product` is working memory."""
    rx = len(covariance)
    cholesky(covariance, rx)
    for i in range(rx):
        for j in range(i + 1):
            entry = 0j
            for k in range(j, i + 1):
                entry += covariance[i, k] * wishart[k, j]
            product[i, j] = entry
    for i in range(rx):
        for j in range(i + 1):
            entry = 0j
            for k in range(j + 1):
                entry += product[i, k] * product[j, k].conjugate()
            covariance[i, j] = entry


@compiled
def _mmse_combiner(
    covariance: Complex, effective: Complex, first: int, layers: int, stream: int, work: Workspace
) -> None:
    """Set `work.combiner` to Q^-1 g for `stream`. Q is `covariance` plus the UE's other layers."""
    rx = len(work.combiner)
    for i in range(rx):
        work.combiner[i] = effective[stream, i]
        for j in range(i + 1):
            entry = covariance[i, j]
            for other in range(first, first + layers):
                if other != stream:
                    entry += effective[other, i] * effective[other, j].conjugate()
            work.square[i, j] = entry
    cholesky(work.square, rx)
    cholesky_solve(work.square, work.combiner)


@compiled
def _sinr(
    work: Workspace,
    first: int,
    layers: int,
    serving: int,
    stream: int,
    deviation: float,
    shares: Real,
) -> float:
    """The SINR of `stream` after `work.combiner`, whatever that is. Adds to `shares`.

    The demodulator's reference is in error too. That adds `deviation` squared of the noise and of
    the other sectors, and is all that DMRS costs a UE with one antenna.
    """
    combiner = work.combiner
    signal = own = co_scheduled = outside = noise = 0.0
    for other in range(serving):
        passed = 0j
        for i in range(len(combiner)):
            passed += combiner[i].conjugate() * work.effective[other, i]
        level = passed.real**2 + passed.imag**2
        if other == stream:
            signal = level
        elif first <= other < first + layers:
            own += level
        else:
            co_scheduled += level
    for i in range(len(combiner)):
        noise += combiner[i].real ** 2 + combiner[i].imag ** 2
        for j in range(len(combiner)):
            outside += (combiner[i].conjugate() * work.outside[i, j] * combiner[j]).real
    if noise == 0:  # Nothing arrives, so there is no combiner.
        noise = 1.0
    outside, noise = max(outside, 0.0) * (1 + deviation**2), noise * (1 + deviation**2)
    inverse = 1 / (own + co_scheduled + outside + noise)
    shares[0] += own * inverse
    shares[1] += co_scheduled * inverse
    shares[2] += outside * inverse
    shares[3] += noise * inverse
    return signal * inverse
