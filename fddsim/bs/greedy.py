"""Greedy user selection under zero-forcing.

With unit-norm estimates and Gram matrix G, stream i of n keeps the share 1/(n G^-1[i, i]) of
its single-user SNR. Seating a user updates G^-1 by its Schur complement, so that trying a
candidate costs O(n) and needs no inverse.
"""

import math

import numpy as np

from fddsim.compiled import compiled
from fddsim.vectors import Complex, Int, Real

_PARALLEL = 1e-9
"""A user with less of its power than this outside the seated users' span cannot join them."""


@compiled
def select_users(
    estimates: Complex, snr: Real, weights: Real, top_rate: float, streams: Int
) -> None:
    """Fill the empty seats of `streams` [subband, seat] while that raises the weighted sum rate.

    Users who hold a seat on entry keep it and get no other. A user of weight 0 gets none.
    """
    users, subbands, antennas = estimates.shape
    seats = streams.shape[1]
    top = 2.0**top_rate
    free = np.empty(users, np.bool_)
    for user in range(users):
        free[user] = weights[user] > 0
    for subband in range(subbands):
        for seat in range(seats):
            if streams[subband, seat] >= 0:
                free[streams[subband, seat]] = False
    outside = np.empty(users)  # Each user's power outside the span of those seated.
    overlap = np.empty((users, seats), np.complex128)  # Its inner products with them.
    share = np.empty((users, seats), np.complex128)  # G^-1 times those inner products.
    diagonal = np.empty(seats)  # The diagonal of G^-1.
    # Real sums vectorise and complex ones do not, so x^H y is found as x.y + j (jx).y.
    parts, turned = estimates.view(np.float64), np.empty(2 * antennas)
    for subband in range(subbands):
        seated = streams[subband]
        for user in range(users):
            outside[user] = 1.0 if snr[user, subband] > 0 else 0.0
        achieved = 0.0
        for seat in range(seats):
            streams_now = seat + 1
            forced = seated[seat]
            best, best_total = forced, achieved
            at_most = 0.0  # What those seated would get beside an orthogonal newcomer.
            for i in range(seat):
                theirs = 1 + snr[seated[i], subband] / (streams_now * diagonal[i])
                at_most += weights[seated[i]] * math.log(min(theirs, top))
            for user in range(users):
                if user != forced and (forced >= 0 or not free[user] or outside[user] < _PARALLEL):
                    continue
                rest = max(outside[user], _PARALLEL)
                own = 1 + snr[user, subband] * rest / streams_now
                total = weights[user] * math.log(min(own, top))
                if total + at_most <= best_total and user != forced:
                    continue
                for i in range(seat):
                    loss = (
                        diagonal[i] + (share[user, i].real ** 2 + share[user, i].imag ** 2) / rest
                    )
                    theirs = 1 + snr[seated[i], subband] / (streams_now * loss)
                    total += weights[seated[i]] * math.log(min(theirs, top))
                if total > best_total or user == forced:
                    best, best_total = user, total
            if best < 0:
                break
            seated[seat], achieved = best, best_total
            if streams_now == seats:
                break
            rest = max(outside[best], _PARALLEL)
            for i in range(seat):
                diagonal[i] += (share[best, i].real ** 2 + share[best, i].imag ** 2) / rest
            diagonal[seat] = 1 / rest
            outside[best] = 0.0
            for antenna in range(antennas):
                turned[2 * antenna] = -parts[best, subband, 2 * antenna + 1]
                turned[2 * antenna + 1] = parts[best, subband, 2 * antenna]
            for user in range(users):
                if user == best or weights[user] <= 0:
                    continue
                real = imaginary = 0.0
                for part in range(2 * antennas):
                    real += parts[best, subband, part] * parts[user, subband, part]
                    imaginary += turned[part] * parts[user, subband, part]
                overlap[user, seat] = product = complex(real, imaginary)
                for i in range(seat):
                    product -= share[best, i].conjugate() * overlap[user, i]
                share[user, seat] = product * (1 / rest)
                for i in range(seat):
                    share[user, i] -= share[best, i] * share[user, seat]
                outside[user] -= (product.real**2 + product.imag**2) / rest
