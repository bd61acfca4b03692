"""The figures of one scheme, estimate or estimator, gathered a few users at a time."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fddsim.base.errors import InputError, InputWarning
from fddsim.bs.port_precoder import port_precoder
from fddsim.channel.files import ChannelSet
from fddsim.offline.chains import Ends
from fddsim.offline.encoding import (
    are_eigenvectors,
    as_layers,
    as_measured,
    as_window,
)
from fddsim.offline.pilots import OfflinePilots
from fddsim.offline.rates import GROUP, GroupRates
from fddsim.offline.results import Evaluation
from fddsim.offline.scores import Similarity, UserMeans, normalised_error
from fddsim.offline.uplink import Soundings, UplinkEnds, UplinkSetting
from fddsim.phy.eigenvectors import directions
from fddsim.phy.vectors import Bool, Complex, Int, power, power_outside
from fddsim.schemes.learned.codebook import LearnedCodebook
from fddsim.schemes.scheme import Scheme
from fddsim.schemes.uplink import needs_uplink_channel, peak_to_average
from fddsim.ue.reporter import noise_share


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
    """The figures of a scheme, whose estimates are decoded from its payloads.

    Its encoder is given the true channels, or what `pilots` make of them.
    """

    def __init__(
        self,
        scheme: Scheme,
        channels: ChannelSet,
        snr_db: Sequence[float],
        pilots: OfflinePilots | None = None,
    ) -> None:
        super().__init__(str(scheme), scheme.codebook.layers, channels, snr_db)
        self.scheme, self._pilots = scheme, pilots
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
            measured = self._measured_window(first + users, start, window)
            payloads = self.scheme.encode(
                layers if measured is window else as_window(measured, self.scheme)
            )
            shape = len(users), steps, self.layers, *window.shape[-2:]
            both = directions(layers).reshape(shape), self.scheme.decode(payloads).reshape(shape)
            for step in range(steps):
                if len(kept := np.flatnonzero(alive[users, start + step])):
                    own = (part[kept, step] for part in (window, *both))
                    self.score(first + users[kept], start + step, *own)
            if self.scheme.codebook.finite:
                sizes = [sum(map(len, user.values())) for user in payloads]
                self.bits.add(first + users, np.array(sizes, float))

    def _measured_window(self, users: Int, start: int, window: Complex) -> Complex:
        if self._pilots is None:
            return window
        measured = np.zeros(window.shape, complex)
        for step in range(window.shape[1]):
            if len(kept := np.flatnonzero(window[:, step].any(axis=(1, 2, 3)))):
                own = self._pilots(users[kept], start + step, window[kept, step])
                measured[kept, step] = own.unbiased
        return measured

    def add(self, users: Int, step: int, snapshot: Complex) -> None:
        codebook = self.scheme.codebook
        layers = measured = as_layers(snapshot, self.layers)
        noise = None
        if self._pilots is not None:
            estimated = self._pilots(users, step, snapshot)
            measured = as_layers(estimated.unbiased, self.layers)
            noise = noise_share(estimated.noise, measured[:, None])
        payloads = self._ends.encode(
            users.tolist(), step, measured[:, 0] if self.layers == 1 else measured, noise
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
        self,
        scheme: Scheme,
        channels: ChannelSet,
        snr_db: Sequence[float],
        uplink: UplinkSetting,
        pilots: OfflinePilots | None,
    ) -> None:
        super().__init__(str(scheme), scheme.codebook.layers, channels, snr_db)
        if scheme.codebook.intervals > 1:
            raise InputError(f"{scheme} spans time and needs the uplink. Compare it in a run.")
        self._scheme, self._channels, self._uplink = scheme, channels, uplink
        self._ends = UplinkEnds(scheme, uplink.snr_db)
        self._pilots = pilots
        self._soundings: Soundings | None = None
        self._papr_db, self._symbols = UserMeans(channels.users), 0

    def add_steps(self, first: int, chunk: Complex, alive: Bool) -> None:
        if needs_uplink_channel(self._scheme.codebook):
            self._soundings = Soundings(self._uplink, self._channels, first, len(chunk))
        super().add_steps(first, chunk, alive)

    def add(self, users: Int, step: int, snapshot: Complex) -> None:
        scheme = self._scheme
        srs = None if self._soundings is None else self._soundings.at(step, users)
        precoder = None
        if srs is not None and scheme.codebook.csi_rs_ports is not None:
            precoder = port_precoder(srs, scheme.codebook, scheme.panel)
        measured = snapshot if precoder is None else precoder.to_ports(snapshot)
        if self._pilots is not None:
            measured = self._pilots(users, step, measured).unbiased
        trip = self._ends.send(users, step, as_measured(measured, scheme), srs)
        if precoder is not None:
            trip = trip._replace(estimates=precoder.to_antennas(trip.estimates))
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


class EstimatorTally(Tally):
    """An estimator's own output, before any report."""

    def __init__(self, pilots: OfflinePilots, channels: ChannelSet, snr: Sequence[float]) -> None:
        super().__init__(f"estimator:{pilots.estimator}", 1, channels, snr)
        self._pilots = pilots

    def add(self, users: Int, step: int, snapshot: Complex) -> None:
        output = self._pilots(users, step, snapshot).output
        truth, found = (directions(as_layers(one, 1)) for one in (snapshot, output))
        self.score(users, step, snapshot, truth, found)
        self.nmse.add(users, normalised_error(snapshot, output))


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
