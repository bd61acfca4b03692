"""Schemes on a set of channels, with no protocol: bits, SGCS and spectral efficiency."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fddsim.base.errors import InputError, InputWarning
from fddsim.base.progress import Progress, silent
from fddsim.channel.files import ChannelSet
from fddsim.offline.encoding import (
    Channels,
    as_channel_set,
    bind,
)
from fddsim.offline.pilots import OfflinePilots
from fddsim.offline.results import Evaluation, Evaluations
from fddsim.offline.tallies import EstimateTally, EstimatorTally, SchemeTally, Tally, UplinkTally
from fddsim.offline.uplink import USUAL_SNR_DB, UplinkSetting
from fddsim.phy.angle_delay import Duplex
from fddsim.phy.panel import Panel
from fddsim.phy.uci.curves import fewest_resource_elements
from fddsim.phy.vectors import Int, anywhere
from fddsim.schemes.scheme import Scheme
from fddsim.schemes.uplink import needs_uplink_channel, uplink_codebook

__all__ = ["SNR_DB", "Evaluation", "Evaluations", "evaluate"]

SNR_DB = (10.0, 20.0, 30.0, 40.0)


def evaluate(
    channels: Channels,
    schemes: str | Scheme | Sequence[str | Scheme] = (),
    *,
    snr_db: float | Sequence[float] = SNR_DB,
    array: str | Panel | None = None,
    estimate: Channels | None = None,
    bits: float | None = None,
    uplink: Channels | None = None,
    uplink_snr_db: float | None = None,
    srs_snr_db: float = USUAL_SNR_DB,
    duplex: Duplex | None = None,
    pilot_snr_db: float | None = None,
    pilot_density: float | None = None,
    estimator: str | None = None,
    progress: Progress = silent,
) -> Evaluations:
    """Send `channels`, an array [user, subband, antenna] or a file, through each scheme's bits.

    `estimate` is a reconstruction of the channels that was made elsewhere from `bits` bits per
    user. It is scored in the same way, and comes first. Zero channels are left out, with a warning.

    Analog symbols meet noise at `uplink_snr_db`, by default 10 dB. `uplink` holds the same users'
    uplink channels, for schemes that need SRS. The base station hears each of its time steps at
    `srs_snr_db`, and corrects for the gap that `duplex` describes.

    With a `pilot_snr_db`, the schemes are given what `estimator`, by default `lmmse`, makes of
    pilots on the share `pilot_density` of the subbands. The estimator's own figures come first.

    >>> h = np.exp(0.3j * np.arange(4 * 2 * 32).reshape(4, 2, 32))
    >>> mine, perfect = evaluate(h, "perfect", estimate=0.9 * h, bits=100)
    >>> round(mine.sgcs, 6), round(mine.nmse_db, 3), perfect.per_user["sgcs"].shape
    (1.0, -20.0, (4,))
    """
    listed = [schemes] if isinstance(schemes, str | Scheme) else list(schemes)
    snrs = [float(snr) for snr in np.atleast_1d(snr_db)]
    if not snrs or not all(-100 <= snr <= 150 for snr in snrs):
        raise InputError(f"expected SNRs from -100 to 150 dB, got {snrs}.")
    if bits is not None and estimate is None:
        raise InputError("--bits is the size of an estimate, and none is given. Add --estimate.")
    if bits is not None and not 0 < bits < 1e12:
        raise InputError(f"expected --bits above 0, got {bits:g}. Give one user's payload.")
    opened = as_channel_set(channels, array, listed)
    bound = [bind(scheme, opened, precoded=True) for scheme in listed]
    heard = None if uplink is None else as_channel_set(uplink, opened.panel, [], checked=False)
    report_snr_db = USUAL_SNR_DB if uplink_snr_db is None else uplink_snr_db
    setting = UplinkSetting(heard, report_snr_db, srs_snr_db, duplex or Duplex())
    setting.check(opened, bound)
    pilots, tallies = None, list[Tally]()
    if pilot_snr_db is not None:
        density = 1.0 if pilot_density is None else pilot_density
        pilots = OfflinePilots(opened, estimator or "lmmse", pilot_snr_db, density)
        tallies.append(EstimatorTally(pilots, opened, snrs))
    elif pilot_density is not None or estimator is not None:
        raise InputError("an estimator and a pilot density need the pilots' SNR. Add --pilot-snr.")
    tallies += [
        UplinkTally(scheme, opened, snrs, setting, pilots)
        if uplink_codebook(scheme.codebook) or needs_uplink_channel(scheme.codebook)
        else SchemeTally(scheme, opened, snrs, pilots)
        for scheme in bound
    ]
    if estimate is not None:
        own = as_channel_set(estimate, opened.panel, [], checked=False)
        tallies.insert(0, EstimateTally(own, bits, opened, snrs))
    opened.check_finite()
    live = np.zeros(opened.users, np.int64)
    first = done = 0
    for chunk in opened.chunks():
        alive = chunk.any(axis=(2, 4))
        live[first : first + len(chunk)] = alive.sum(axis=(1, 2))
        for tally in tallies:
            tally.add_steps(first, chunk, anywhere(chunk, (2, 3, 4)))
            done += len(chunk)
            progress(done, opened.users * len(tallies))
        first += len(chunk)
    _tell_of_zeros(opened, live)
    results = Evaluations(tally.result() for tally in tallies)
    if uplink_snr_db is not None or any(result.symbols for result in results):
        return Evaluations(_with_resource_elements(one, report_snr_db) for one in results)
    return results


def _with_resource_elements(result: Evaluation, snr_db: float) -> Evaluation:
    if result.bits is None:
        return result
    bits = np.rint(result.per_user["bits"]).astype(np.int64)
    coded = fewest_resource_elements(bits[bits > 0], 10 ** (snr_db / 10))[0]
    mean = float(coded.sum() / len(bits) + (result.symbols or 0)) if coded.all() else None
    return replace(result, resource_elements=mean, columns=result.per_user)


def _tell_of_zeros(channels: ChannelSet, live: Int) -> None:
    """`live` [user] counts the subbands that are not zero, over all time steps."""
    source, users = channels.reading.source, np.count_nonzero(live)
    if not users:
        raise InputError(f"every channel in {source} is zero, so there is nothing to evaluate.")
    vectors = users * channels.times * channels.subbands
    parts = []
    if users < channels.users:
        parts.append(f"{channels.users - users:,} of {channels.users:,} users")
    if live.sum() < vectors:
        whose = "the other" if parts else "the"
        parts.append(f"{vectors - live.sum():,} of {whose} users' {vectors:,} subband snapshots")
    if parts:
        message = f"{source}: left out {' and '.join(parts)}, whose channels are zero."
        warnings.warn(message, InputWarning, stacklevel=3)
