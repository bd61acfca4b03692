"""Reference signals: their patterns, what they cost, and what arrives of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from fddsim.base.errors import InputError
from fddsim.phy.estimators import lmmse_error
from fddsim.phy.vectors import Bool, Complex, Int, Real, hermitian, unit

SUBCARRIERS, SYMBOLS = 12, 14
"""Of a PRB in a slot."""
CSI_IM_RES = 4
"""In each PRB (TS 38.214 5.2.2.4)."""
TRACKING_AND_SYNC_RES = 2.6
"""In each PRB and slot, on average: what the usual 9 leave after 32 CSI-RS ports every 5 slots."""
SRS_PORTS_IN_A_SYMBOL = 16
"""Comb 2 with 8 cyclic shifts, which are 4.2 us apart at 15 kHz (TS 38.211 6.4.1.4)."""

_NR_PORTS = 1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 128
_FULL_DENSITY_PORTS = 4, 8, 12
# A DMRS filter is designed for a typical urban channel: this delay spread, at this SNR.
_DMRS_SPREAD_S, _DMRS_SNR = 300e-9, 10.0


@dataclass(frozen=True)
class CsiRs:
    """Bursts of `burst` measurements, `gap` slots apart, that end every `period` slots from 0.

    >>> CsiRs(period=20, burst=4, gap=2).latest(45, count=6).tolist()
    [18, 20, 34, 36, 38, 40]
    """

    period: int
    burst: int = 1
    gap: int = 1

    def __post_init__(self) -> None:
        if min(self.period, self.burst, self.gap) < 1:
            raise InputError("expected a CSI-RS period, burst and gap of at least 1 each.")
        if (self.burst - 1) * self.gap >= self.period:
            raise InputError(
                f"a burst of {self.burst} measurements {self.gap} slots apart does not fit in a "
                f"CSI-RS period of {self.period} slots. Lengthen the period, or shorten the burst."
            )

    def occurs(self, slots: Int) -> Int:
        """The places in `slots` of those that hold a measurement."""
        before_end = -slots % self.period
        return np.flatnonzero((before_end % self.gap == 0) & (before_end < self.burst * self.gap))

    def number(self, slots: Int) -> Int:
        """A count that rises by 1 from each measurement to the next, for those in `slots`."""
        numbers: Int = -(-slots // self.period) * self.burst - (-slots % self.period) // self.gap
        return numbers

    def latest(self, slot: int, count: int) -> Int:
        """The slots of the last `count` measurements up to `slot`, or of all if there are fewer."""
        last = slot // self.period + 1
        ends = self.period * np.arange(max(last - count, 0), last + 1)
        slots = np.subtract.outer(ends, self.gap * np.arange(self.burst)[::-1]).ravel()
        return slots[(slots >= 0) & (slots <= slot)][-count:]


@dataclass(frozen=True)
class CsiRsPattern:
    """`ports` that each have `density` pilots in a PRB (TS 38.211 7.4.1.5)."""

    ports: int
    density: float = 1.0
    boost_db: float = 6.0
    """How far a port's amplifier may pass its share of the power on a pilot."""
    cdm_length: int | None = None
    """The ports that share resource elements by codes. By default the most that NR allows."""

    @property
    def resource_elements(self) -> float:
        """In each PRB."""
        return self.ports * self.density

    @property
    def energy(self) -> float:
        """Of one despread pilot, over that of a data resource element of the whole sector.

        >>> CsiRsPattern(32, boost_db=6.03).energy, CsiRsPattern(128, boost_db=0).energy
        (1.0, 0.0625)
        """
        longest = 8 if self.ports >= 24 else 4 if self.ports >= 8 else min(self.ports, 2)
        return min(1.0, (self.cdm_length or longest) * 10 ** (self.boost_db / 10) / self.ports)

    def beyond_nr(self) -> str | None:
        """What Release 19 lacks of this pattern, if anything."""
        if self.ports not in _NR_PORTS:
            return f"CSI-RS of {self.ports} ports"
        if self.density != 1 and (self.density != 0.5 or self.ports in _FULL_DENSITY_PORTS):
            return f"CSI-RS of density {self.density:g} for {self.ports} ports"
        return None


@dataclass(frozen=True)
class DmrsPattern:
    """The DMRS of PDSCH (TS 38.211 7.4.1.1), with a port for each layer on a subband."""

    type: Literal[1, 2] = 2
    enhanced: bool = False
    """Release 18's longer codes, which double the ports."""
    occasions: int = 1
    """In a slot."""
    prg_prbs: int = 4
    """The PRBs that share a precoder, over which a UE may filter."""

    @property
    def ports(self) -> int:
        """The most layers."""
        return 2 * self._groups * self._ports_in_group

    def symbols(self, layers: int) -> int:
        """Of one occasion."""
        return 1 if layers <= self._groups * self._ports_in_group else 2

    def resource_elements(self, layers: int) -> int:
        """In a PRB and slot: the fewest CDM groups that hold so many `layers`.

        >>> [DmrsPattern().resource_elements(layers) for layers in (1, 3, 5, 7, 9)]
        [4, 8, 12, 16, 24]
        """
        groups = -(-layers // (self._ports_in_group * self.symbols(layers)))
        return groups * self.samples(layers) // self.prg_prbs

    def samples(self, layers: int) -> int:
        """The resource elements of one CDM group in a PRG, on which a UE sees its interference."""
        return SUBCARRIERS // self._groups * self.symbols(layers) * self.occasions * self.prg_prbs

    def processing_gain(self, layers: int, spacing_hz: float) -> float:
        """The noise on a data resource element over the error of a layer's estimated channel.

        A flat channel would gain all the energy of the layer's pilots in a PRG. A filter must let
        a selective one through, and gains less.
        """
        pilots = SUBCARRIERS // self._groups * self.prg_prbs
        snr = _DMRS_SNR * self.resource_elements(layers) * self.prg_prbs / pilots
        error = lmmse_error(np.arange(pilots) * self._groups * spacing_hz, _DMRS_SPREAD_S, snr)
        return (1 / error - 1) / _DMRS_SNR

    @property
    def _groups(self) -> int:
        return self.type + 1

    @property
    def _ports_in_group(self) -> int:
        """In one symbol."""
        return 4 if self.enhanced else 2


class PortPrecoder(NamedTuple):
    """F(subband) for some UEs. A UE measures h F, and its precoder w is sent as F w."""

    weights: Complex
    """[ue, subband, place, port of one polarisation]. Both polarisations have the same. A port's
    weights have a mean power of 1 over the subbands."""

    def to_ports(self, channel: Complex) -> Complex:
        """[ue, ..., frequency, CSI-RS port] of `channel` [ue, ..., frequency, antenna].

        All frequencies of a subband have its weights.
        """
        users, subbands, places, _ = self.weights.shape
        rows = channel.reshape(users, -1, subbands, channel.shape[-2] // subbands * 2, places)
        ports: Complex = rows @ self.weights[:, None]
        return ports.reshape(*channel.shape[:-1], -1)

    def to_antennas(self, estimates: Complex) -> Complex:
        """[ue, ..., subband, antenna] at unit norm, of decoded `estimates` on the CSI-RS ports."""
        users, subbands, _, ports = self.weights.shape
        rows = estimates.reshape(users, -1, subbands, 2, ports) @ hermitian(self.weights)[:, None]
        return unit(rows.reshape(*estimates.shape[:-1], -1))


class PrecodedCsiRs(NamedTuple):
    """The CSI-RS that the base stations will send in `slot` to some UEs of one `group` alone."""

    slot: int
    group: int
    ues: Int
    precoder: PortPrecoder


class SrsGrant(NamedTuple):
    """The UEs that are to sound in `slot`."""

    slot: int
    ues: Int
    first: Int
    """[ue]: the first frequency point of its hop."""
    symbols: int
    """The OFDM symbols that they take, over all sectors."""


class SrsSamples(NamedTuple):
    """What the base stations hear of the SRS of one `grant`, after filtering."""

    grant: SrsGrant
    samples: Complex
    """[ue, UE antenna, frequency, port]: the uplink channel on each UE's hop, plus white noise."""
    noise: Real
    """[ue]: that noise's variance."""


class Listeners(NamedTuple):
    """The UEs of one group that measure in a slot, each in rising order."""

    csi_rs: Int
    csi_im: Int


class CsiRsSamples(NamedTuple):
    """What some UEs receive of one CSI-RS, or have estimated from it."""

    ues: Int
    samples: Complex
    """[ue, rx, frequency, port]: the channel, plus noise."""
    noise: Real | None
    """[ue]: the variance of the noise on each sample, if there is any."""
    received: Bool
    """[ue]: False where a channel file has no channel, so that nothing was measured."""
    second: Complex | None = None
    """A second measurement with independent noise, so that the CQI can be unbiased."""
    gain: Real | None = None
    """[ue], of an estimate: the estimator's own output was `samples` times this."""


class ReceivedSignals(NamedTuple):
    """What the `Listeners` of one group receive."""

    csi_rs: Sequence[Callable[[], CsiRsSamples]]
    """A few UEs at a time, worked out when called: a network's pilots may not fit in memory."""
    csi_im: Complex | None
    """[ue, subband, rx, rx]: the covariance of noise and interference, over the thermal noise.
    It is None where there is thermal noise alone."""
