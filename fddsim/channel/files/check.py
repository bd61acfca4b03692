"""The check of a reading against physics, and the flags of a better one where there is one."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fddsim.base.errors import InputError
from fddsim.channel.files import signature
from fddsim.channel.files.assembly import SAMPLED_USERS, assemble, offset_in_use, without_offset
from fddsim.channel.files.axes import FREQUENCY, PARTS, SPACE, Axes
from fddsim.channel.files.channel_set import Advice, ChannelSet, Reading
from fddsim.channel.files.evidence import kind_of_parts
from fddsim.channel.files.frequency import FEWEST_SUBCARRIERS
from fddsim.channel.files.labelled import (
    Labelled,
    at_unit_peak,
    live_carriers,
    sample_of,
    spread_users,
)
from fddsim.channel.files.options import PER_USER, ReadOptions, parse_offset
from fddsim.channel.files.paths import PathList, has_carrier_phase
from fddsim.channel.files.ports import NR, Arrangement, arrangements
from fddsim.channel.files.search import best_axes, path_axes
from fddsim.channel.files.shapes import Source
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int, Real, squared

_DOMAIN_MARGIN = 0.1
_SEAM_MARGIN = 0.1
_PORTS_MARGIN = 0.3
_MOST_CELLS = 57  # The sectors of 3GPP's layout of 19 sites.
_UNRELATED = 0.15
_SMOOTH = 0.6
_PLAIN = {"subcarrier_order": "rising", "nulls": "keep"}


@dataclass
class _Proposal:
    """A reading that is being improved, with the reason for each change."""

    axes: Axes
    options: ReadOptions
    reasons: list[str] = field(default_factory=list)

    def change(self, reason: str, names: dict[int, str] | None = None, **options: object) -> None:
        self.reasons.append(reason)
        self.axes = self.axes.renamed(names or {})
        self.options = replace(self.options, **options)  # type: ignore[arg-type]


def advise(source: Source, options: ReadOptions, current: Axes | None) -> Advice | None:
    """What is wrong with reading `source` by `options` and the `current` axes, if anything is.

    Without `current` axes it is the likeliest reading. The flags are tried before they are given.
    """
    try:
        proposal = _for_paths if source.delays is not None else _for_response
        found = proposal(source, options, current)
        if found is None or (current is not None and not found.reasons):
            return None
        better = _made_to_work(source, found, current)
    except InputError:
        return None
    moved = (
        current is not None
        and (current.factors, current.places(*PARTS))
        == (found.axes.factors, found.axes.places(*PARTS))
        and current.places(*SPACE) != found.axes.places(*SPACE)
    )
    order = better.port_order if better.port_order != options.port_order else None
    return Advice(
        tuple(found.reasons),
        better.flags_beyond(options),
        found.axes.spelled(),
        order,
        moved and better.panel == options.panel,
    )


def holds_plane_waves(source: Source, axes: Axes) -> bool:
    """Whether each entry of a user's delay axis has one magnitude at all antennas, as paths do."""
    sample = np.abs(at_unit_peak(sample_of(Labelled(source.values, axes), 16)))
    highest, lowest = sample.max(axis=-1), sample.min(axis=-1)
    return bool(sample.size and (highest - lowest <= 1e-3 * highest).all())


def is_smooth_along_paths(source: Source, names: tuple[str, ...]) -> bool:
    """Whether the axis that `names` call path varies slowly, as a frequency response does."""
    axes = Axes.plain(source.values.shape, names)
    try:
        sample = at_unit_peak(sample_of(Labelled(source.values, axes), 32))
    except InputError:
        return False  # Its users differ in their number of paths.
    if not len(sample) or sample.shape[2] < 2:
        return True
    return bool(np.abs(signature.correlation_at(sample, 1)).mean() > _SMOOTH)


def has_unrelated_steps(channels: ChannelSet) -> bool:
    """Whether each user's directions change completely from one of a few time steps to the next."""
    if not 1 < channels.times <= _MOST_CELLS or channels.panel.ports < 4:
        return False
    values = channels.read(slice(16), slice(4))[:, :, 0, :32].astype(np.complex128)
    sample = at_unit_peak(np.where(np.isfinite(values), values, 0))
    if not len(sample) or channels.subbands < 2:
        return False
    in_time = signature.likeness(sample[:, 1:], sample[:, :-1]).clip(0).mean()
    return bool(in_time < _UNRELATED)


def _made_to_work(source: Source, found: _Proposal, current: Axes | None) -> ReadOptions:
    options = (
        found.options if found.axes == current else replace(found.options, axes=str(found.axes))
    )
    if source.delays is not None:
        return options
    try:
        assemble(source, found.axes, options, Reading())
    except InputError as error:
        count = str(error).rpartition("--subbands ")[2].rstrip(".")
        if not count.isdigit():
            raise
        options = replace(options, subbands=int(count))
        assemble(source, found.axes, options, Reading())
    return options


def _for_paths(source: Source, options: ReadOptions, current: Axes | None) -> _Proposal | None:
    assert source.delays is not None
    for axes in [current] if current else path_axes(source, options):
        with suppress(InputError):
            found = _Proposal(axes, options)
            paths = PathList(Labelled(source.values, axes, cell=0), source.delays)
            if _check_carrier(found, paths, source.carrier_ghz):
                _check_ports(found, _sample_of_paths(source, found))
            return found
    return None


def _check_carrier(found: _Proposal, paths: PathList, stated_ghz: float | None) -> bool:
    """Whether each path gets the carrier's phase once, after any change to `found`."""
    users, given = found.axes.size("user"), found.options.carrier_ghz
    if given is not None:
        if not has_carrier_phase(paths, users, given * 1e9):
            return True
        found.reasons.append(
            "its coefficients hold the carrier's phase already. Leave out --carrier-ghz"
        )
        return False
    if not has_carrier_phase(paths, users, 0):
        return True
    reason = (
        "each antenna has its own delays, but the coefficients lack the carrier's phase, so every "
        "user seems to lie at broadside"
    )
    if stated_ghz is None:
        found.reasons.append(f"{reason}. Give the frequency that was traced, with --carrier-ghz")
        return False
    found.change(reason, carrier_ghz=stated_ghz)
    return True


def _sample_of_paths(source: Source, found: _Proposal) -> Complex:
    """[user, snapshot, frequency, antenna] of the first few cells, in the file's port order."""
    ports, options = found.axes.size(*SPACE), found.options
    options = replace(
        options,
        panel=options.panel if ports == options.panel.ports else Panel(ports, 1, 1),
        subbands=16,
        bandwidth_mhz=options.bandwidth_mhz or 18.0,
        port_order=None,
    )
    channels = assemble(source, found.axes, options, Reading())
    cells = [channels.of_cell(cell) for cell in range(min(channels.cells, 4))]
    samples = [
        spread_users(partial(cell.read, times=slice(1)), cell.users, 64 // len(cells))
        for cell in cells
    ]
    return at_unit_peak(np.concatenate(samples))


def _for_response(source: Source, options: ReadOptions, current: Axes | None) -> _Proposal | None:
    axes = best_axes(source, options, current)
    if axes is None:
        return None
    found = _Proposal(axes, options)
    if current is not None and axes != current:
        found.reasons.append(_exchange(current, axes))
    sample = sample_of(Labelled(source.values, axes), SAMPLED_USERS, steps=4)
    if len(sample) and not sample.imag.any() and not source.values.is_complex:
        found.reasons.append(
            "its values are real, and a channel has a phase. If they are real and imaginary "
            "parts, name that axis complex"
        )
    elif source.values.is_complex and kind_of_parts(sample) != "complex":
        found.reasons.append("it seems to hold magnitude + j phase. Save magnitude * exp(j phase)")
    else:
        sample = _check_offset(found, source, sample)
    sample = at_unit_peak(sample[: max(2, (1 << 20) // sample.shape[-1] ** 2)])
    if len(sample):
        _check_frequency(found, sample)
        sample = _check_angles(found, sample)
    _check_ports(found, sample)
    return found


def _exchange(current: Axes, better: Axes) -> str:
    """Why `better` is better, by the first thing in which it differs."""
    if current.name_among(PARTS) != better.name_among(PARTS):
        polar = better.name_among(PARTS) != "complex"
        return f"it holds {'magnitudes and phases' if polar else 'real and imaginary parts'}"
    if current.factors != better.factors or current.places(*PARTS) != better.places(*PARTS):
        return "its values fit a channel better when they are grouped in another way"
    if current.places(*SPACE) != better.places(*SPACE):
        return "another axis behaves like the antennas"
    if current.places("user") != better.places("user"):
        return "its users vary like the frequencies or time steps of one user"
    return "another axis behaves like frequency"


def _check_offset(found: _Proposal, source: Source, sample: Complex) -> Complex:
    """The sample without its offset."""
    in_use = offset_in_use(source, found.axes, found.options)
    centred = without_offset(sample, in_use)
    live = centred.any(axis=(0, 1, 3))
    if not signature.has_offset(centred[:, :, live]):
        if in_use and found.options.offset is None and found.reasons:
            found.options = replace(found.options, offset=str(complex(in_use).real))
        return centred
    live = sample.any(axis=(0, 1, 3))
    text = _offset_text(sample[:, :, live]) if signature.has_offset(sample[:, :, live]) else "0"
    if not in_use and not _is_usual_offset(parse_offset(text), sample[:, :, live]):
        return sample
    if parse_offset(text) != in_use:
        found.change("its values are not centred on zero", offset=text)
    return without_offset(sample, parse_offset(text))


def _is_usual_offset(offset: complex | str, sample: Complex) -> bool:
    """Whether scaling would give `offset`. A direct path from broadside has a mean of any phase."""
    if isinstance(offset, str) or sample.real.min() >= 0:
        return True
    scale = float(np.abs(sample).max())
    spread = scale * float(np.median((sample / scale).std(axis=(1, 2, 3))))
    return abs(offset) > 0.1 * spread and abs(offset.real - offset.imag) < 0.3 * abs(offset)


def _offset_text(sample: Complex) -> str:
    """The offset with the digits that count, or a round number that lies within its error."""
    offset = signature.measure_offset(sample)
    if offset is None:
        return PER_USER
    scale = float(np.abs(sample).max())
    spread = scale * float(np.median((sample / scale).std(axis=(1, 2, 3)))) or scale
    digits = int(np.clip(np.ceil(np.log10(max(abs(offset), spread) / spread)) + 5, 5, 17))
    common = (offset.real + offset.imag) / 2
    if abs(offset.real - offset.imag) > 0.1 * spread:
        return f"{offset.real:.{digits}g}{offset.imag:+.{digits}g}j"
    for usual in 0.5, 1.0, 127.5, 128.0:
        if abs(common - usual) < 0.02 * spread:
            return f"{usual:g}"
    return f"{common:.{digits}g}"


def _check_frequency(found: _Proposal, sample: Complex) -> None:
    """Check whether the axis holds taps or subcarriers, and then their order and nulls."""
    if sample.shape[2] < 4:
        return
    (place,) = found.axes.places(*FREQUENCY)
    live, is_delay = live_carriers(sample), found.axes.names[place] == "delay"
    exact = sample.any(axis=(0, 1, 3))
    powers = squared(sample).sum(axis=(1, 3))
    # Guard bands leave most carriers strong, while taps decay, or are few among zeros.
    kept = live if live.mean() > 0.6 else exact if exact.mean() > 0.4 else slice(None)
    as_taps = signature.sparsity(powers[:, kept]) - signature.sparsity(
        signature.delay_powers(sample)
    )
    if signature.lower_bound(-as_taps if is_delay else as_taps) > _DOMAIN_MARGIN:
        is_delay = not is_delay
        plain = "subcarrier" if len(live) >= FEWEST_SUBCARRIERS else "subband"
        reason = "delay taps, whose power lies in a few" if is_delay else "frequencies, not delays"
        found.change(f"one axis holds {reason}", {place: "delay" if is_delay else plain})
    if is_delay:
        found.options = replace(found.options, **_PLAIN)  # type: ignore[arg-type]
        return
    if not live.all() and found.options.nulls == "keep":
        nulls = f"{np.count_nonzero(~live)} of its {len(live)} carriers are null or not finite"
        found.change(nulls, nulls="drop")
    order = _subcarrier_order(sample, np.flatnonzero(live), found.options.subcarrier_order)
    if order != found.options.subcarrier_order:
        words = "FFT order" if order == "fft" else "rising order"
        found.change(f"its subcarriers are in {words}", subcarrier_order=order)


def _subcarrier_order(sample: Complex, used: Int, given: str) -> str:
    """The likelier order. The band's edges are at the axis's ends, or in FFT order its middle."""
    size = sample.shape[2]
    above = int(np.searchsorted(used, (size + 1) // 2))
    if not 0 < above < len(used):
        return given
    seams = {"rising": (used[above - 1], used[above]), "fft": (used[-1], used[0])}
    other = "fft" if given == "rising" else "rising"
    gaps = {order: (last - first) % size for order, (first, last) in seams.items()}
    if abs(gaps["fft"] - gaps["rising"]) > 3:
        return min(gaps, key=gaps.__getitem__)

    def smoothness(order: str) -> Real:
        first, last = (sample[:, :, place] for place in seams[order])
        gain: Real = -np.log(1.0001 - signature.likeness(first, last).mean(axis=1))
        return gain

    lead = signature.lower_bound(smoothness(other) - smoothness(given), 0.5)
    return other if lead > _SEAM_MARGIN else given


def _check_angles(found: _Proposal, sample: Complex) -> Complex:
    """Check whether the axis holds angles or antennas. Returns the sample over antennas."""
    places = found.axes.places("antenna", "angle")
    ports = sample.shape[-1]
    if found.axes.places(*NR) or ports < 4:
        return sample
    is_angle = "angle" in found.axes.names
    covariance = signature.covariances(sample, 3)
    powers = np.einsum("uaa->ua", covariance).real
    rivals = arrangements(ports, found.options.panel, found.options.port_order)
    beams = signature.beam_gains(covariance, rivals)
    # One polarisation may be far weaker than the other, in whichever order the ports are.
    sparse = [signature.sparsity(powers)]
    if ports % 2 == 0 and not is_angle:
        sparse += [signature.sparsity(powers.reshape(-1, 2, ports // 2).sum(axis=1))]
        sparse += [signature.sparsity(powers.reshape(-1, ports // 2, 2).sum(axis=2))]
    as_angles = min(sparse, key=np.mean) - max(beams, key=np.mean)
    if signature.lower_bound(-as_angles if is_angle else as_angles) > _DOMAIN_MARGIN:
        is_angle = not is_angle
        reason = "angles, whose power lies in a few" if is_angle else "antennas, not angles"
        found.change(f"one axis holds {reason}", {places[0]: "angle" if is_angle else "antenna"})
    if is_angle and found.options.port_order is not None:
        found.options = replace(found.options, port_order="nr")
    return np.fft.fft(sample) if is_angle else sample


def _check_ports(found: _Proposal, sample: Complex) -> None:
    """Check the array and port order: only the right ones put the power into a few beams."""
    if found.axes.places(*NR):
        return
    options, ports = found.options, found.axes.size(*SPACE)
    is_angle, settled = "angle" in found.axes.names, ports == options.panel.ports
    rivals = arrangements(ports, options.panel, options.port_order)
    rivals = [rival for rival in rivals if not is_angle or rival.order in (None, "nr")]
    best = first = rivals[0]
    if len(sample):
        covariance = signature.covariances(sample, 3)
        gains = [
            signature.array_fit(covariance, rival)
            + 0.7 * signature.row_turn(covariance, rival if rival.panel == first.panel else first)
            for rival in rivals
        ]
        margins = [
            _PORTS_MARGIN * (rival is not first) * (1 if settled else 0.3) for rival in rivals
        ]
        # On a square panel two orders fit equally well; rounding lets the preset come first.
        top = int(np.argmax([round(g.mean() - m, 3) for g, m in zip(gains, margins, strict=True)]))
        if settled and _is_scrambled(covariance, rivals[top]):
            found.reasons.append(
                f"its ports are correlated, but not as those of the array {options.panel} are in "
                "any usual order. Check the array, or give the port order as a list of numbers"
            )
            return
        if signature.lower_bound(gains[top] - gains[0], 0.5) > margins[top]:
            best = rivals[top]
    panel, in_order = best.panel, best.order in (None, "nr")
    if panel != options.panel:
        if is_angle and not settled:
            panel = Panel(ports, 1, 1)
        elif (
            len(sample)
            and panel.polarisations == 2
            and in_order
            and signature.halves_continue(covariance, panel)
        ):
            panel = Panel(2 * panel.columns, panel.rows, 1)
        order = None if options.port_order is None and in_order else best.order or "nr"
        found.change(f"it fits the array {panel}", panel=panel, port_order=order)
    elif best is not first:
        found.change(f"its ports fit better in the order {best.order}", port_order=best.order)


def _is_scrambled(covariance: Complex, best: Arrangement) -> bool:
    """Whether some pairs of ports are close for all users, while beams explain none of it."""
    panel = best.panel
    if len(covariance) < 8 or panel.ports < 16:
        return False
    scale = np.sqrt(np.einsum("uaa->ua", covariance).real) + 1e-100
    closeness = squared(covariance / scale[:, :, None] / scale[:, None, :])
    pairs = closeness[(slice(None), *np.triu_indices(panel.ports, 1))]
    halves = [part.mean(axis=0) for part in (pairs[::2], pairs[1::2])]
    if min(map(np.std, halves)) < 0.02 or np.corrcoef(halves)[0, 1] < 0.5:
        return False
    shuffled = np.random.default_rng(0).permutation(panel.ports)
    chance = signature.sparsity(signature.beam_powers(covariance, panel, shuffled))
    return bool(signature.beam_gains(covariance, [best])[0].mean() < 2 * chance.mean())
