"""The CQI calculator: the SINR that a report's precoder would give, and the CQI for that SINR."""

from functools import lru_cache
from itertools import chain

import numpy as np
from bitarray import bitarray

from fddsim.base.compiled import compiled
from fddsim.messages.cqi import CqiFormat
from fddsim.messages.fields import Values
from fddsim.phy.beams import dft_beams
from fddsim.phy.link_tables import LinkModel, supported_mcs
from fddsim.phy.panel import Panel
from fddsim.phy.sinr import effective_channel, layer_sinr
from fddsim.phy.vectors import Complex, Int, Real, Records, hermitian, power, reciprocal, squared
from fddsim.schemes.codebook import Codebook

_FORGETTING = 0.75  # For each report, of the evidence on how much of a beam's gain is real.
_LEAST_GAIN = 1e-3  # A UE that sees only noise still has a CQI, however low.


class CqiCalculator:
    """Scores the reports of one `codebook`. `snr` [ue] is the factor from |h|^2 to SNR.

    An SINR array is [ue, subband, moment, value], with a value for each point and layer. The
    moments are the report's intervals, and then the slots that its CQIs refer to, if it names any
    (TS 38.214 5.2.1.4.2).
    """

    def __init__(self, codebook: Codebook, cqi: CqiFormat, link: LinkModel, snr: Real) -> None:
        self._format, self._second_cqi = cqi, codebook.second_cqi
        self._link, self._snr = link, snr
        self._intervals = codebook.intervals
        cqi_intervals = [slot // codebook.interval_slots for slot in chain(*codebook.cqi_slots)]
        self._interval_of_moment = np.array([*range(codebook.intervals), *cqi_intervals])
        ends = np.cumsum([codebook.intervals, *map(len, codebook.cqi_slots)]).tolist()
        self._cqi_moments = [*map(slice, ends, ends[1:])] or [slice(codebook.intervals)]
        self._evidence = np.zeros((len(snr), codebook.layers, 3))

    def reset(self, ues: Int) -> None:
        """Forget what was learnt of the beams of `ues`."""
        self._evidence[ues] = 0

    def sinr(self, ues: Int, estimates: Complex, channel: Complex, second: Complex | None) -> Real:
        """Each layer's SINR after an MMSE receiver, if its UE were served alone.

        `estimates` are [ue, interval, layer, subband, port], and `channel` is whitened, as
        [ue, moment, subband, point, rx, port]. A beam fitted to a noisy channel seems stronger
        on it than it is, so its gain is scaled to agree with a `second` measurement.
        """
        users, moments, subbands = channel.shape[:3]
        if moments > self._intervals:
            estimates = estimates[:, self._interval_of_moment]
        effective = effective_channel(channel, estimates)
        scale = self._snr[ues] / estimates.shape[2]
        if second is not None:
            noise = power((channel - second).reshape(users, -1)) / (2 * second[0].size)
            checked = effective_channel(second, estimates)
            scale = scale * self._real_share(ues, effective, checked, noise)
        effective *= np.sqrt(scale).reshape(-1, 1, 1, 1, 1, 1)
        return layer_sinr(effective).reshape(users, moments, subbands, -1).swapaxes(1, 2)

    def rate(self, sinr: Real, rank: int, offset_db: Real) -> Real:
        """[ue]: the bit/s/Hz, summed over subbands, of `rank` layers at `sinr` less `offset_db`."""
        each_subband = np.arange(sinr.shape[1] + 1)
        sinr = sinr * (10 ** (-offset_db / 10))[:, None, None, None]
        flat = self._effective_sinr(sinr[:, :, : self._intervals], each_subband)[:, 1:]
        rates: Real = rank * self._link.rate(flat).sum(axis=1)
        return rates

    def cqi(self, sinr: Real, offset_db: Real, reports: list[Values]) -> list[bitarray]:
        """The fields for the highest CQI that `sinr` less `offset_db` [ue] supports.

        A second CQI, for a report's later slots, goes into the `reports` themselves.
        """
        lowered = sinr * (10 ** (-offset_db / 10))[:, None, None, None]
        if (fields := self._second_cqi) is not None:
            seconds = self._pack(lowered[:, :, self._cqi_moments[1]], fields.format)
            for report, bits in zip(reports, seconds, strict=True):
                report.update(fields.values(bits))
        return self._pack(lowered[:, :, self._cqi_moments[0]], self._format)

    def _pack(self, sinr: Real, cqi: CqiFormat) -> list[bitarray]:
        flat = self._effective_sinr(sinr, cqi.edges)
        indices = np.searchsorted(self._link.cqi_sinr[1:], flat, side="right")
        return cqi.pack(indices[:, 0], indices[:, 1:])

    def _effective_sinr(self, sinr: Real, edges: Int) -> Real:
        """[ue, 1 + group]: over the whole band, and between each pair of `edges`."""
        users, subbands = sinr.shape[:2]
        rows, flat = np.ascontiguousarray(sinr).reshape(users, -1), np.empty((users, len(edges)))
        effective_sinr_of_groups(rows, edges * (rows.shape[1] // subbands), self._link.mcs, flat)
        return flat

    def _real_share(self, ues: Int, seeming: Complex, checked: Complex, noise: Real) -> Real:
        """[ue]: how much of the power of the effective channel `seeming` is really there.

        That is the power of `checked` less its `noise` per entry. The estimate is rough where the
        noise is strong, so it is kept above the part that is coherent between the two.
        """
        first, second = seeming.reshape(len(ues), -1), checked.reshape(len(ues), -1)
        signal = power(second) - noise * second.shape[1]
        newest = np.column_stack([power(first), signal, np.vecdot(first, second).real])
        place = ues, seeming.shape[-2] - 1
        self._evidence[place] = evidence = _FORGETTING * self._evidence[place] + newest
        _, real, coherent = evidence.T * reciprocal(evidence[:, 0])
        share: Real = np.minimum(np.maximum(real, coherent**2), 1)
        return share


def denoised(channel: Complex, noise: Real, panel: Panel) -> Complex:
    """The expected true channel, given `channel` [ue, ..., port] with `noise` [ue] on each entry.

    A precoder that was fitted to a noisy estimate seems stronger on it than it is. On the expected
    channel it does not, so the CQI is found there. Each DFT beam gets the Wiener gain that its
    power over all frequencies and antennas calls for.
    """
    beams = _port_beams(panel)
    spectrum = channel.reshape(len(channel), -1, panel.ports) @ beams
    found = squared(spectrum).mean(axis=1, keepdims=True)
    spectrum *= np.maximum(1 - noise[:, None, None] * reciprocal(found), _LEAST_GAIN).astype(
        np.float32
    )
    return (spectrum @ hermitian(beams)).reshape(channel.shape)


@lru_cache(maxsize=8)
def _port_beams(panel: Panel) -> Complex:
    return np.kron(np.eye(panel.polarisations), dft_beams(panel, 1, 1)).astype(np.complex64)


@compiled
def effective_sinr_of_groups(sinr: Real, edges: Int, table: Records, flat: Real) -> None:
    """Fill `flat` [ue, 1 + group] from `sinr` [ue, value]: for all values, and between `edges`."""
    for ue in range(len(sinr)):
        for group in range(len(edges)):
            start, stop = (edges[group - 1], edges[group]) if group else (0, sinr.shape[1])
            own = sinr[ue, start:stop]
            flat[ue, group] = supported_mcs(own, table, 1.0)[1] if len(own) > 1 else own[0]
