"""Zero-forcing and regularised zero-forcing."""

import numpy as np

from fddsim.vectors import Complex, Real, hermitian, power, reciprocal

_RIDGE = 1e-10
"""Makes the inverse a pseudo-inverse, so that two users with one estimate share a beam."""


def precode(estimates: Complex, regularisation: Real | float = 0.0) -> Complex:
    """Beams [..., stream, antenna] for unit-norm or zero `estimates` [..., stream, antenna].

    A user receives h^T z. With the estimates as the rows of H, the beams are the columns of
    H^H (H H^H + diag(regularisation))^-1, scaled so that n streams each have power 1/n.
    A zero estimate gets a zero beam and takes no power.

    >>> precode(np.array([[1, 0], [0.6, 0.8]])).round(3).tolist()
    [[0.566, -0.424], [0.0, 0.707]]
    """
    gram = estimates @ hermitian(estimates)
    np.einsum("...ii->...i", gram)[...] += _RIDGE + regularisation
    beams = (np.linalg.inv(gram) @ estimates).conj()
    powers = power(beams)
    streams = np.count_nonzero(powers, axis=-1, keepdims=True)
    scaled: Complex = beams * np.sqrt(reciprocal(powers * streams))[..., None]
    return scaled
