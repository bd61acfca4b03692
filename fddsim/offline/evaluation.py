"""Schemes on a set of channels, with no protocol: bits, SGCS and spectral efficiency."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fddsim.base.errors import InputError, InputWarning
from fddsim.base.progress import Progress, silent
from fddsim.bs.port_precoder import port_precoder
from fddsim.channel.files import ChannelSet
from fddsim.offline.chains import Ends
from fddsim.offline.encoding import (
    Channels,
    are_eigenvectors,
    as_channel_set,
    as_layers,
    as_measured,
    as_window,
    bind,
)
from fddsim.offline.rates import GROUP, GroupRates
from fddsim.offline.results import Evaluation, Evaluations
from fddsim.offline.scores import Similarity, UserMeans, normalised_error
from fddsim.offline.uplink import USUAL_SNR_DB, Soundings, UplinkEnds, UplinkSetting
from fddsim.phy.angle_delay import Duplex
from fddsim.phy.eigenvectors import directions
from fddsim.phy.panel import Panel
from fddsim.phy.uci.curves import fewest_resource_elements
from fddsim.phy.vectors import Bool, Complex, Int, anywhere, power, power_outside
from fddsim.schemes.learned.codebook import LearnedCodebook
from fddsim.schemes.scheme import Scheme
from fddsim.schemes.uplink import needs_uplink_channel, peak_to_average, uplink_codebook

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
    progress: Progress = silent,
) -> Evaluations:
    """Send `channels`, an array [user, subband, antenna] or a file, through each scheme's bits.

    `estimate` is a reconstruction of the channels that was made elsewhere from `bits` bits per
    user. It is scored in the same way, and comes first. Zero channels are left out, with a warning.

    Analog symbols meet noise at `uplink_snr_db`, by default 10 dB. `uplink` holds the same users'
    uplink channels, for schemes that need SRS. The base station hears each of its time steps at
    `srs_snr_db`, and corrects for the gap that `duplex` describes.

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
    tallies: list[Tally] = [
        UplinkTally(scheme, opened, snrs, setting)
        if uplink_codebook(scheme.codebook) or needs_uplink_channel(scheme.codebook)
        else SchemeTally(scheme, opened, snrs)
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


class Tally:
    """The figures of one scheme or estimate, gathered user by user and a snapshot at a time."""

    def __init__(
        self, name: str, layers: int, channels: ChannelSet, snr_db: Sequence[float]
    ) -> None:
        self.name, self.layers = name, layers
        self.similarity = Similarity(channels.users, layers)
        self.bits, self.projection, self.nmse = (UserMeans(channels.users) for _ in range(3))
        self.rates = GroupRates(snr_db, min(GROUP, channels.panel.ports))
        self._labels = [f"{snr:g}" for snr in snr_db]

    def add_steps(self, first: int, chunk: Complex, alive: Bool) -> None:
        """Add users [user, time, rx, subband, antenna] from `first` on, where they are `alive`."""
        for step in range(chunk.shape[1]):
            if len(kept := np.flatnonzero(alive[:, step])):
                self.add(first + kept, step, chunk[kept, step])

    def add(self, users: Int, step: int, snapshot: Complex) -> None:
        """Add `snapshot` [user, rx, subband, antenna] of rising `users`, none of whom is zero."""
        raise NotImplementedError

    def score(
        self, users: Int, step: int, snapshot: Complex, truth: Complex, estimate: Complex
    ) -> None:
        """Count `estimate` against `truth`, both directions [user, layer, subband, antenna]."""
        self.similarity.add(users, truth, estimate)
        if self.layers == 1:
            self.rates.add(snapshot, estimate[:, 0], step)

    def result(self) -> Evaluation:
        """The means over all that was added."""
        scored = self.similarity.distortion
        distortion, projection, nmse = scored.mean or 0.0, self.projection.mean, self.nmse.mean
        self.rates.finish()
        rates, bound = self.rates.by_group, self.rates.bound
        columns = {"user": np.arange(len(scored.counts)), "bits": self.bits.by_user}
        columns |= self.similarity.columns() | {"nmse": self.nmse.by_user}
        return Evaluation(
            scheme=self.name,
            bits=self.bits.mean,
            distortion=distortion,
            sgcs=1 - distortion,
            projection_distortion=projection,
            subband_distortion=None if projection is None else distortion - projection,
            se=self._by_snr(rates.mean(axis=0).tolist()) if len(rates) else {},
            se_bound=None if bound is None else self._by_snr(bound.tolist()),
            sgcs_by_layer=[layer.mean for layer in self.similarity.sgcs_by_layer],
            cosine=self.similarity.cosine.mean,
            nmse=nmse,
            nmse_db=10 * math.log10(nmse) if nmse else None,
            users=int(np.count_nonzero(scored.counts)),
            zero_users=int(np.count_nonzero(scored.counts == 0)),
            columns={name: values[scored.counts > 0] for name, values in columns.items()},
        )

    def _by_snr(self, values: list[float]) -> dict[str, float]:
        return dict(zip(self._labels, values, strict=True))


class SchemeTally(Tally):
    """The figures of a scheme, whose estimates are decoded from its payloads."""

    def __init__(self, scheme: Scheme, channels: ChannelSet, snr_db: Sequence[float]) -> None:
        super().__init__(str(scheme), scheme.codebook.layers, channels, snr_db)
        self.scheme = scheme
        self._seen_in_training = 0
        self._overlap = self._decoded_power = 0.0

    def add_steps(self, first: int, chunk: Complex, alive: Bool) -> None:
        """A report of several intervals takes one time step for each."""
        steps = self.scheme.codebook.intervals
        if steps == 1:
            self._ends = Ends(self.scheme)
            super().add_steps(first, chunk, alive)
            return
        for start in range(0, chunk.shape[1] - steps + 1, steps):
            users = np.flatnonzero(alive[:, start : start + steps].any(axis=1))
            if not len(users):
                continue
            window = chunk[users, start : start + steps]
            layers = as_window(window, self.scheme)
            payloads = self.scheme.encode(layers)
            shape = len(users), steps, self.layers, *window.shape[-2:]
            both = directions(layers).reshape(shape), self.scheme.decode(payloads).reshape(shape)
            for step in range(steps):
                if len(kept := np.flatnonzero(alive[users, start + step])):
                    own = (part[kept, step] for part in (window, *both))
                    self.score(first + users[kept], start + step, *own)
            if self.scheme.codebook.finite:
                sizes = [sum(map(len, user.values())) for user in payloads]
                self.bits.add(first + users, np.array(sizes, float))

    def add(self, users: Int, step: int, snapshot: Complex) -> None:
        codebook = self.scheme.codebook
        layers = as_layers(snapshot, self.layers)
        payloads = self._ends.encode(
            users.tolist(), step, layers[:, 0] if self.layers == 1 else layers
        )
        truth = directions(layers)
        reports = self._ends.parse(users.tolist(), step, payloads)
        self.score(
            users, step, snapshot, truth, self.scheme.estimates(reports).reshape(truth.shape)
        )
        if codebook.finite:
            self.bits.add(users, np.array([sum(map(len, u.values())) for u in payloads], float))
        if isinstance(codebook, LearnedCodebook) and codebook.reference is not None:
            wanted, decoded = codebook.reference(layers[:, 0]), codebook.decode(reports)
            self.nmse.add(users, normalised_error(wanted, decoded))
            self._overlap += np.vdot(decoded, wanted).real
            self._decoded_power += np.vdot(decoded, decoded).real
        span = codebook.wideband_span(reports)
        if span is not None:
            self.projection.add(users, power_outside(truth[:, 0], span), power(truth[:, 0]) > 0)
        self._seen_in_training += codebook.count_trained_on(snapshot)

    def result(self) -> Evaluation:
        # A decoder that was trained on the cosine has an arbitrary scale and phase. Then the
        # least-squares factor on its output is far from 1, and NMSE would mean nothing.
        if not self._decoded_power / 2 < self._overlap < 2 * self._decoded_power:
            self.nmse = UserMeans(len(self.nmse.counts))
        if self._seen_in_training:
            warnings.warn(
                f"{self.scheme} was trained on at least {self._seen_in_training} of these users, "
                "so its result is too good. Evaluate it on other users.",
                InputWarning,
                stacklevel=3,
            )
        return super().result()


class UplinkTally(Tally):
    """The figures of a scheme with analog symbols, or whose base station needs SRS."""

    def __init__(
        self, scheme: Scheme, channels: ChannelSet, snr_db: Sequence[float], uplink: UplinkSetting
    ) -> None:
        super().__init__(str(scheme), scheme.codebook.layers, channels, snr_db)
        if scheme.codebook.intervals > 1:
            raise InputError(f"{scheme} spans time and needs the uplink. Compare it in a run.")
        self._scheme, self._channels, self._uplink = scheme, channels, uplink
        self._ends = UplinkEnds(scheme, uplink.snr_db)
        self._soundings: Soundings | None = None
        self._papr_db, self._symbols = UserMeans(channels.users), 0

    def add_steps(self, first: int, chunk: Complex, alive: Bool) -> None:
        if needs_uplink_channel(self._scheme.codebook):
            self._soundings = Soundings(self._uplink, self._channels, first, len(chunk))
        super().add_steps(first, chunk, alive)

    def add(self, users: Int, step: int, snapshot: Complex) -> None:
        scheme = self._scheme
        srs = None if self._soundings is None else self._soundings.at(step, users)
        if srs is not None and scheme.codebook.csi_rs_ports is not None:
            precoder = port_precoder(srs, scheme.codebook, scheme.panel)
            trip = self._ends.send(
                users, step, as_measured(precoder.to_ports(snapshot), scheme), srs
            )
            trip = trip._replace(estimates=precoder.to_antennas(trip.estimates))
        else:
            trip = self._ends.send(users, step, as_measured(snapshot, scheme), srs)
        truth = directions(as_layers(snapshot, self.layers))
        self.score(users, step, snapshot, truth, trip.estimates[:, 0])
        self.bits.add(users, np.array([sum(map(len, u.values())) for u in trip.payloads], float))
        self._symbols = trip.symbols[0].size
        if self._symbols:
            ratio = peak_to_average(trip.symbols)
            self._papr_db.add(users, 10 * np.log10(np.maximum(ratio, 1)), ratio > 0)

    def result(self) -> Evaluation:
        plain = super().result()
        return replace(
            plain,
            symbols=self._symbols or None,
            papr_db=self._papr_db.mean,
            basis_bits=self._ends.basis_bits,
            columns=plain.per_user,
        )


class EstimateTally(Tally):
    """A reconstruction from elsewhere: of the whole channel, or of its strongest layers."""

    def __init__(
        self, estimate: ChannelSet, bits: float | None, channels: ChannelSet, snr: Sequence[float]
    ) -> None:
        # `decode` writes [user, layer, subband, antenna], which opens with the layers as time.
        self._layers_as_time = channels.times == estimate.rx == 1 and channels.rx > 1
        layers, times = (
            (estimate.times, 1) if self._layers_as_time else (estimate.rx, estimate.times)
        )
        expected = (channels.users, channels.times, channels.subbands)
        if (estimate.users, times, estimate.subbands) != expected or layers > channels.rx:
            raise InputError(
                f"expected an estimate of the channels' shape {list(channels.shape)}, or with "
                f"fewer layers than they have receive antennas, got {list(estimate.shape)}. Save "
                "the same users and subbands, in the same order."
            )
        estimate.check_finite()
        name = Path(estimate.reading.source).name if estimate.reading.is_file else ""
        super().__init__(f"estimate:{name}" if name else "estimate", layers, channels, snr)
        self._estimate, self._size = estimate, bits
        self._whole, self._has_scale = layers == channels.rx, False

    def add(self, users: Int, step: int, snapshot: Complex) -> None:
        steps = slice(None) if self._layers_as_time else slice(step, step + 1)
        values = self._estimate.read(slice(users[0], users[-1] + 1), steps)[users - users[0]]
        values = values.reshape(len(users), self.layers, *snapshot.shape[2:])
        directions_only = _is_unit_norm(values)
        as_given = directions_only or not self._whole or are_eigenvectors(snapshot).all()
        layers = values if as_given else as_layers(values, self.layers)
        truth = directions(as_layers(snapshot, self.layers))
        self.score(users, step, snapshot, truth, directions(layers))
        if self._size is not None:
            self.bits.add(users, np.full(len(users), self._size))
        if self._whole:
            self.nmse.add(users, normalised_error(snapshot, values))
            self._has_scale |= not directions_only

    def result(self) -> Evaluation:
        if not self._has_scale:
            self.nmse = UserMeans(len(self.nmse.counts))
        return super().result()


def _is_unit_norm(vectors: Complex) -> bool:
    """Whether each of `vectors` [..., antenna] has unit norm, or is zero."""
    if np.abs(vectors).max() > 2:
        return False
    return bool((np.abs(power(vectors[vectors.any(axis=-1)]) - 1) < 1e-2).all())
