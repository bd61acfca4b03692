"""The compiled sum of rays into taps, and of taps into frequencies.

Complex products are written as real ones on (real, imaginary) pairs, for `matrix_product`.
"""

import math

import numpy as np

from fddsim.base.compiled import compiled
from fddsim.phy.matrix_product import matrix_product, prefetch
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
    ray. The frequencies mirror each other about the band's centre, so that `response` [row, real or
    imaginary, frequency, tap], which is what each tap's delay makes of them, has the lower half.
    """
    _, _, count, rays = gains.shape
    taps, width = len(edges) - 1, out.shape[2]
    _sum_links(
        out,
        places,
        links,
        cycles,
        gains,
        steering,
        edges,
        response.reshape(len(response), -1, taps),
        response_rows,
        np.empty((2, rays), np.float32),
        np.empty((2 * count, rays), np.float32),
        np.empty((2 * count, steering.shape[2]), np.float32),
        np.empty((taps, width), np.float32),
        np.empty((2 * response.shape[2], width), np.float32),
    )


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
    halves: Real,
) -> None:
    """The last five arrays are working memory.

    A link's rays take longer to come from memory than to add up, so the next link's are fetched,
    a little with each step, while this one's are worked on.
    """
    count, parts = gains.shape[2], sums.reshape(2, -1)
    for n in range(len(links)):
        link, following = links[n], links[min(n + 1, len(links) - 1)]
        each, channel = count // cycles.shape[1], out[places[n]]
        for pair in range(cycles.shape[1]):
            _phasors(cycles[n, pair], phasors[0], phasors[1])
            for k in range(pair * each, (pair + 1) * each):
                _turn(gains[link, 0, k], gains[link, 1, k], phasors, turned[k], turned[count + k])
                prefetch(gains[following, 0, k])
                prefetch(gains[following, 1, k])
        for tap in range(len(taps)):
            first, stop = edges[tap], edges[tap + 1]
            prefetch(steering[following, first:stop])
            prefetch(
                channel[tap * len(channel) // len(taps) : (tap + 1) * len(channel) // len(taps)]
            )
            matrix_product(turned[:, first:stop], steering[link, first:stop], sums)
            _add_turned(parts[0], parts[1], 1.0, taps[tap])
        matrix_product(response[response_rows[n]], taps, halves)
        half = len(halves) // 2
        for low in range(half):
            _add_turned(halves[low], halves[half + low], 1.0, channel[low])
            _add_turned(halves[low], halves[half + low], -1.0, channel[len(channel) - 1 - low])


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
def _add_turned(a: Real, b: Real, sign: float, out: Real) -> None:
    """Set the complex vector `out` to a + j `sign` b.

    A complex weight times a complex vector is this sum of what its real and imaginary parts give.
    """
    factor = np.float32(sign)
    for entry in range(len(out) // 2):
        out[2 * entry] = a[2 * entry] - factor * b[2 * entry + 1]
        out[2 * entry + 1] = a[2 * entry + 1] + factor * b[2 * entry]
