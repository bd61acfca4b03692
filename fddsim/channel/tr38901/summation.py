"""The compiled sum of rays into taps, and of taps into frequencies.

Complex products are written as real ones on (real, imaginary) pairs, for `matrix_product`.
"""

import math

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.matrix_product import matrix_product
from fddsim.phy.vectors import Int, Real

# Taylor's series of sin and cos to single precision within a quarter of a cycle, highest first.
_SINE = tuple(np.float32((-1) ** k / math.factorial(2 * k + 1)) for k in range(5, -1, -1))
_COSINE = tuple(np.float32((-1) ** k / math.factorial(2 * k)) for k in range(6, -1, -1))


def sum_rays(
    out: Real,
    places: Int,
    links: Int,
    cycles: Real,
    gains: Real,
    steering: Real,
    edges: Int,
    response: Real,
    response_rows: Int,
) -> None:
    """Write n channels, each of one link at one time, into `out` [place, frequency, 2 rx port].

    `places`, `links` and `response_rows` are [n]. `cycles` [n, pair of UE antennas or 1, ray] is
    the phase that time has brought. `gains` is [link, real or imaginary, rx x polarisation, ray],
    `steering` is [link, ray, 2 x place on the panel], and `edges` [tap + 1] has each tap's first
    ray. `response` [row, frequency, 2 x tap] is what each tap's delay makes of each frequency.
    """
    _, _, count, rays = gains.shape
    phasors, turned = np.empty((2, rays), np.float32), np.empty((2 * count, rays), np.float32)
    sums = np.empty((len(edges) - 1, 2 * count, steering.shape[2]), np.float32)
    work = phasors, turned, sums, sums.reshape(2 * len(sums), -1)
    _sum_links(out, places, links, cycles, gains, steering, edges, response, response_rows, *work)


@compiled
def _sum_links(
    out: Real,
    places: Int,
    links: Int,
    cycles: Real,
    gains: Real,
    steering: Real,
    edges: Int,
    response: Real,
    response_rows: Int,
    phasors: Real,
    turned: Real,
    sums: Real,
    taps: Real,
) -> None:
    """`sums` and `taps` are the same working memory, each in the shape that its step needs."""
    count = gains.shape[2]
    for n in range(len(links)):
        link, each = links[n], count // cycles.shape[1]
        for pair in range(cycles.shape[1]):
            _phasors(cycles[n, pair], phasors[0], phasors[1])
            for k in range(pair * each, (pair + 1) * each):
                _turn(gains[link, 0, k], gains[link, 1, k], phasors, turned[k], turned[count + k])
        for tap in range(len(edges) - 1):
            first, stop = edges[tap], edges[tap + 1]
            matrix_product(turned[:, first:stop], steering[link, first:stop], sums[tap])
            _join(taps[2 * tap], taps[2 * tap + 1])
        matrix_product(response[response_rows[n]], taps, out[places[n]])


@compiled
def _phasors(cycles: Real, cosines: Real, sines: Real) -> None:
    """exp(2j pi `cycles`) in single precision. The library's sin and cos do not vectorise."""
    for ray in range(len(cycles)):
        half = np.float32(math.pi * (cycles[ray] - np.rint(cycles[ray])))
        square, sine, cosine = half * half, np.float32(0), np.float32(0)
        for term in _SINE:
            sine = sine * square + term
        for term in _COSINE:
            cosine = cosine * square + term
        sine *= half
        cosines[ray], sines[ray] = cosine * cosine - sine * sine, (sine + sine) * cosine


@compiled
def _turn(real: Real, imaginary: Real, phasors: Real, out_real: Real, out_imaginary: Real) -> None:
    """Multiply one gain of each ray by the ray's phasor."""
    for ray in range(len(real)):
        cosine, sine = phasors[0, ray], phasors[1, ray]
        out_real[ray] = real[ray] * cosine - imaginary[ray] * sine
        out_imaginary[ray] = real[ray] * sine + imaginary[ray] * cosine


@compiled
def _join(a: Real, b: Real) -> None:
    """Make the complex vectors a and b into h = a + j b and j h, in place.

    a and b are what the gains' real and imaginary parts gave. h and j h are what the response's
    real and imaginary parts multiply.
    """
    for entry in range(len(a) // 2):
        real, imaginary = a[2 * entry] - b[2 * entry + 1], a[2 * entry + 1] + b[2 * entry]
        a[2 * entry], a[2 * entry + 1] = real, imaginary
        b[2 * entry], b[2 * entry + 1] = -imaginary, real
