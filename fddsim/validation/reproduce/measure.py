"""The paper's measures of one scheme, user by user, through its bits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fddsim.offline.encoding import as_measured
from fddsim.offline.rates import GroupRates
from fddsim.offline.scores import subband_mean
from fddsim.phy.beams import orthonormalise
from fddsim.phy.eigenvectors import directions
from fddsim.phy.vectors import Complex, Real, chordal, power_outside
from fddsim.schemes.codebook import stack
from fddsim.schemes.modular.codebook.report import ModularCodebook
from fddsim.schemes.scheme import Scheme

_USERS_AT_ONCE = 100  # Whole groups of four.


@dataclass(frozen=True)
class Distortions:
    """Each user's means over the subbands that are not zero."""

    overall: Real
    """D_H: the squared chordal distance from the channel h to its estimate."""
    projection: Real
    """d_p: the power of h outside the span of the wideband beams V."""
    subband: Real
    """D_B: the squared chordal distance from the coordinates pinv(V) h to the reported ones."""

    def of_first(self, users: int) -> "Distortions":
        """The figures of the first `users`."""
        return Distortions(self.overall[:users], self.projection[:users], self.subband[:users])


def subband_bits(scheme: Scheme) -> int:
    """The bits that a modular scheme sends for each subband."""
    payloads = scheme.encode(np.zeros((1, scheme.subbands, scheme.panel.ports), complex))
    return len(payloads[0]["subband"]) // scheme.subbands


def distortions(scheme: Scheme, users: Complex) -> Distortions:
    """A modular scheme on `users` [user, rx, subband, antenna]."""
    codebook = scheme.codebook
    assert isinstance(codebook, ModularCodebook)
    parts = []
    for snapshot in _chunks(users):
        channel = directions(as_measured(snapshot, scheme))
        reports = [scheme.parse(user) for user in scheme.encode(channel)]
        basis = codebook.wideband.expand(reports)
        fields = {field.key: stack(reports, field.key) for field in codebook.quantiser.fields}
        reported = codebook.quantiser.coordinates(fields, basis)
        figures = [
            chordal(channel, codebook.decode(reports)),
            power_outside(channel, orthonormalise(basis.vectors)),
            chordal(channel @ np.linalg.pinv(basis.vectors, rcond=1e-8), reported),
        ]
        parts.append(subband_mean(np.array(figures), channel))
    return Distortions(*np.concatenate(parts, axis=1))


def rates(scheme: Scheme, users: Complex, snr_db: Sequence[float]) -> GroupRates:
    """Zero-forcing to consecutive groups of four of `users` [user, rx, subband, antenna]."""
    result = GroupRates(snr_db)
    for snapshot in _chunks(users):
        result.add(snapshot, scheme.decode(scheme.encode(as_measured(snapshot, scheme))))
    return result


def _chunks(users: Complex) -> Iterator[Complex]:
    return (users[i : i + _USERS_AT_ONCE] for i in range(0, len(users), _USERS_AT_ONCE))
