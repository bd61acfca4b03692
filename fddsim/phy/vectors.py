"""Array types, and the geometry of complex vectors that every package shares."""

from collections.abc import Iterator
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

# The precision is left open: channels are often single and reports double.
Complex: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Real: TypeAlias = NDArray[np.floating[Any]]
Int: TypeAlias = NDArray[np.signedinteger[Any]]
Bool: TypeAlias = NDArray[np.bool_]
Bits: TypeAlias = NDArray[np.uint8]
Records: TypeAlias = NDArray[np.void]
Numbers: TypeAlias = Real | Int | float
"""What a function that broadcasts takes."""
Number = TypeVar("Number", bound=np.number[Any])

_ENTRIES_AT_ONCE = 1 << 17


def anywhere(values: NDArray[Any], axis: int | tuple[int, ...]) -> Bool:
    """`values.any(axis)` where an array is left, which NumPy's own types cannot promise."""
    result: Bool = np.logical_or.reduce(values, axis)
    return result


def squared(x: Complex) -> Real:
    """|x|^2 entry by entry, without the square root that `abs` takes."""
    result: Real = x.real**2 + x.imag**2
    return result


def power(x: Complex) -> Real:
    """The squared norm along the last axis."""
    result: Real = np.vecdot(x, x).real
    return result


def reciprocal(x: Real) -> Real:
    """1/x where x is positive, and 0 elsewhere."""
    result: Real = np.divide(1.0, x, out=np.zeros(np.shape(x), np.result_type(x, 1.0)), where=x > 0)
    return result


def unit(x: Complex) -> Complex:
    """Scale the last axis to unit norm. A zero vector stays zero."""
    factor = reciprocal(np.sqrt(power(x)))
    if x.dtype == np.complex128 and x.flags.c_contiguous:
        # NumPy would make the factor complex first, which takes three times as long.
        result: Complex = (x.view(np.float64) * factor[..., None]).view(np.complex128)
        return result
    product: Complex = x * factor[..., None]
    return product


def hermitian(x: Complex) -> Complex:
    """The conjugate transpose of the last two axes."""
    return x.conj().swapaxes(-1, -2)


def chordal(channel: Complex, estimate: Complex) -> Real:
    """The squared chordal distance 1 - |h^H g|^2 / (|h|^2 |g|^2) along the last axis.

    A zero channel has no direction to miss and scores 0. A zero estimate of a real channel
    scores 1.

    >>> chordal(np.array([1, 0j]), np.array([1j, 1])).round(3).item()
    0.5
    """
    channel_power = power(channel).astype(np.float64)
    overlap = squared(np.vecdot(channel, estimate).astype(np.complex128))
    cosine = overlap * reciprocal(channel_power * power(estimate))
    result: Real = np.where(channel_power > 0, np.maximum(1 - cosine, 0), 0)
    return result


def power_outside(channel: Complex, basis: Complex) -> Real:
    """[..., subband]: the power of `channel` [..., subband, antenna] that `basis` does not span.

    `basis` is [..., vector, antenna], and its vectors are orthonormal or zero.
    """
    outside: Real = np.maximum(power(channel) - power(channel @ hermitian(basis)), 0)
    return outside


def batches(users: int, entries_per_user: int) -> Iterator[slice]:
    """Slices of the users whose working arrays stay near the size of the cache."""
    step = max(1, _ENTRIES_AT_ONCE // entries_per_user)
    return (slice(start, start + step) for start in range(0, users, step))
