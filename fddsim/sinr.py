"""The SINR that beams give on a channel, true or estimated."""

import numpy as np

from fddsim.vectors import Complex, Real, hermitian, squared


def stream_sinr(channel: Complex, beams: Complex, snr: Real | float = 1.0) -> Real:
    """The SINR [..., stream] of each stream at its own user.

    `channel` is [..., stream, rx, antenna], the channel of each stream's user, and `beams` is
    [..., stream, antenna]. `snr` is the transmit power over the noise power, and broadcasts
    against the result. Several receive antennas are combined by MMSE, against the other streams.
    """
    *batch, streams, rx, antennas = channel.shape
    received = channel.reshape(*batch, streams * rx, antennas) @ beams.swapaxes(-1, -2)
    others = 1 - np.eye(streams)
    if rx == 1:
        powers = squared(received)
        wanted = powers.diagonal(axis1=-2, axis2=-1)
        sinr: Real = snr * wanted / (1 + snr * np.vecdot(powers, others))
        return sinr
    received = received.reshape(*batch, streams, rx, streams) * np.sqrt(snr)[..., None, None]
    signature = np.einsum("...iri->...ir", received)
    covariance = (received * others[:, None]) @ hermitian(received) + np.eye(rx)
    combiner = np.linalg.solve(covariance, signature[..., None])[..., 0]
    combined: Real = np.maximum(np.vecdot(signature, combiner).real, 0)
    return combined
