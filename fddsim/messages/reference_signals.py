"""The reference signals that UEs measure: when they are sent, and what arrives of them."""

from typing import NamedTuple

from fddsim.phy.vectors import Bool, Complex, Int, Real


class Listeners(NamedTuple):
    """The UEs of one group that measure in a slot, each in rising order."""

    csi_rs: Int
    csi_im: Int


class CsiRsSamples(NamedTuple):
    """What some UEs receive of one CSI-RS."""

    ues: Int
    samples: Complex
    """[ue, rx, frequency, port]: the channel, plus noise."""
    noise: Real | None
    """[ue]: the variance of the noise on each sample, if there is any."""
    received: Bool
    """[ue]: False where a channel file has no channel, so that nothing was measured."""
    second: Complex | None = None
    """A second measurement with independent noise, so that the CQI can be unbiased."""


class ReceivedSignals(NamedTuple):
    """What the `Listeners` of one group receive."""

    csi_rs: CsiRsSamples | None
    csi_im: Complex | None
    """[ue, subband, rx, rx]: the covariance of noise and interference, over the thermal noise.
    It is None where there is thermal noise alone."""
