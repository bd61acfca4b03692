"""Trying an ONNX model on the user's own channels, to find options that do not fit it.

A wrong layout, scale, phase or quantiser range raises no error: it only lowers the score. So the
model is scored on a few users under other options as well. Options are advised only if they were
tried, are clearly better, and give a score that a working model could have.
"""

import itertools
import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fddsim.base.errors import InputError, InputWarning
from fddsim.base.settings import validate
from fddsim.base.text_files import user_path
from fddsim.phy.eigenvectors import directions
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Real, chordal, squared
from fddsim.schemes.learned.latents import FLOAT_BITS, Floats, LatentCode, Quantiser, are_indices
from fddsim.schemes.learned.network import Model, open_model
from fddsim.schemes.learned.options import Autoencoder, OnnxOptions
from fddsim.schemes.learned.tensors import PHASES, TensorForm
from fddsim.schemes.scheme import Scheme, parse_scheme
from fddsim.schemes.spec import join_spec, split_spec
from fddsim.schemes.uplink import uplink_codebook

TRIAL_USERS = 64
_SEARCH_USERS = 12
_SCREENING_USERS = 3
"""Every combination of options is first tried on so few, and the best few on more."""
_FINALISTS = 6
_GOOD_ENOUGH = 0.99
_CLEAR_GAIN = 0.02
_CLEAR_LOSS_BY_CLIPPING = 0.003
_COST_OF_A_CHANGE = 1.05
"""The factor by which each changed option must lower the distortion."""
_CENTRED = 0.5
"""The offset of images from 0 to 1, as in CsiNet."""
_RANGE_FACTORS = (1.25, 1.0, 0.7, 0.5, 0.35, 0.25, 0.15)


class _Finding(NamedTuple):
    causes: list[str]
    better: OnnxOptions | None
    score: float
    """The SGCS under the `better` options."""


def is_onnx(scheme: str | Scheme) -> bool:
    """Whether `scheme` is the built-in scheme onnx."""
    if isinstance(scheme, str):
        return split_spec(scheme)[0] == "onnx"
    return isinstance(scheme.options, OnnxOptions)


def warn_of_model(scheme: Scheme, channels: Complex) -> None:
    """Warn if other options serve `channels` [user, subband, antenna] clearly better."""
    options, channels = scheme.options, channels[channels.any(axis=(1, 2))]
    if (
        not isinstance(options, OnnxOptions)
        or uplink_codebook(scheme.codebook)
        or not len(channels)
    ):
        return
    coder = Autoencoder(options, *channels.shape[1:])
    trial = _Trial(coder.model, options, channels)
    given = trial.scores(coder.form, coder.code).mean()
    found = trial.examine(coder.form, coder.code)
    start = f"{scheme} has an SGCS of {given:.3f} on {len(channels)} of these users"
    if found.better is not None:
        text = _spelled(str(scheme), options, found.better)
        message = f"{start}: {'; '.join(found.causes)}. It reaches {found.score:.3f} with: {text}"
    elif given < trial.floor:
        message = (
            f"{start}, where a random direction has {1 / channels.shape[2]:.3f}. No other layout, "
            "offset, scale or phase mends that. Check that it was trained for this array, port "
            "order and kind of channel, and how its input was prepared."
        )
    else:
        return
    warnings.warn(message, InputWarning, stacklevel=2)


def working_scheme(text: str, channels: Complex) -> str | None:
    """For a scheme that was refused, a sentence with options that work on `channels`, if any do."""
    channels = channels[channels.any(axis=(1, 2))]
    with suppress(InputError):
        given = {key: value for key, value in split_spec(text)[1].items() if "rank" not in key}
        options = validate(OnnxOptions, given, "option")
        model = open_model(user_path(options.model), options.split)
        is_plain = not options.analog and not model.further_inputs
        if (
            is_plain
            and len(channels)
            and (found := _Trial(model, options, channels).from_scratch())
        ):
            assert found.better is not None
            spelled = _spelled(text, options, found.better)
            parse_scheme(spelled, Panel(channels.shape[2], 1, 1), channels.shape[1])
            return (
                f"On {len(channels)} of these users, its SGCS is {found.score:.3f} with: {spelled}"
            )
    return None


def _spelled(text: str, given: OnnxOptions, better: OnnxOptions) -> str:
    """The scheme `text` with the options in which `better` differs from `given`."""
    name, options = split_spec(text)
    changed: dict[str, object] = dict(options)
    for key, value in better.model_dump().items():
        if value != getattr(given, key):
            changed[key] = f"{value:g}" if isinstance(value, float) else value
            if value == OnnxOptions.model_fields[key].default:
                del changed[key]
    return join_spec(name, changed)


class _Trial:
    """One model on one sample of `channels` [user, subband, antenna]."""

    def __init__(self, model: Model, options: OnnxOptions, channels: Complex) -> None:
        self._model, self._options, self._channels = model, options, channels
        self._truth = directions(channels)
        self._latents: dict[tuple[TensorForm, int], Real] = {}
        self._scores: dict[tuple[TensorForm, LatentCode | None, int], Real] = {}
        ports = channels.shape[2]
        beams = squared(np.fft.fft(self._truth, 4 * ports)).mean(axis=1) / ports
        self.floor = min(max(1.5 / ports, 0.5 * float(beams.max(axis=1).mean())), 0.5 + 0.5 / ports)
        """Below this SGCS a model does not work: it is near chance, or half of one DFT beam's."""

    def scores(self, form: TensorForm, code: LatentCode | None, users: int = TRIAL_USERS) -> Real:
        """[user]: the SGCS of the first `users`. With no `code`, the latent values are exact."""
        users = min(users, len(self._channels))
        if (key := (form, code, users)) not in self._scores:
            self._scores[key] = np.zeros(users)
            with suppress(InputError), np.errstate(all="ignore"):
                latent = self._latent(form, users)
                latent = latent if code is None else code.values(code.numbers(latent))
                output = self._model.decode(latent, form.folded_as(self._model.input_shape))
                form.folded_as(output.shape[1:])
                estimate = directions(np.nan_to_num(form.channel(output), posinf=0, neginf=0))
                truth = self._truth[:users]
                live = truth.any(axis=2)
                self._scores[key] = ((1 - chordal(truth, estimate)) * live).sum(1) / live.sum(1)
        return self._scores[key]

    def examine(self, form: TensorForm, code: LatentCode) -> _Finding:
        """What is wrong with options that can be used."""
        causes, best = [], form
        given = self.scores(form, None)
        if given.mean() < _GOOD_ENOUGH:
            best = self._search(form)
            scores = self.scores(best, None)
            is_credible = given.mean() > self.floor or self._works(scores)
            if is_credible and _lead(scores, given) > _CLEAR_GAIN:
                causes.append(_cause(form, best))
            else:
                best = form
        if isinstance(code, Quantiser) and (fitted := self._better_range(best, code)):
            causes.append(fitted[1])
            code = fitted[0]
        if not causes or self.scores(best, code).mean() < self.floor:
            return _Finding([], None, 0.0)
        return _Finding(causes, self._with(best, code), float(self.scores(best, code).mean()))

    def from_scratch(self) -> _Finding | None:
        """Options that work, where the given ones do not even fit the model's tensors."""
        start = TensorForm(*self._channels.shape[1:])
        with suppress(InputError):
            start = self._options.form(*self._channels.shape[1:])
        best = self._search(start)
        if not self._works(self.scores(best, None)):
            return None
        latent, width = self._latent(best, len(self._channels)), self._options.latent_bits
        code: LatentCode = Floats()
        if are_indices(latent):
            needed = int(latent.max()).bit_length()
            better = self._with(best, None)
            if needed > (width or 1):
                better = better.model_copy(update={"latent_bits": needed})
            return _Finding([], better, float(self.scores(best, None).mean()))
        if width is None:
            code = _own_quantiser(latent) or code
        elif width != FLOAT_BITS:
            code = Quantiser(width, self._options.latent_min, self._options.latent_max)
            code = (self._better_range(best, code) or (code,))[0]
        return _Finding([], self._with(best, code), float(self.scores(best, code).mean()))

    def _works(self, scores: Real) -> bool:
        """Whether `scores` show that a failing model is mended, and not just less bad."""
        return bool(scores.mean() > min(2 * self.floor, (1 + self.floor) / 2))

    def _with(self, form: TensorForm, code: LatentCode | None) -> OnnxOptions:
        changes = {k: v for k, v in vars(form).items() if k in OnnxOptions.model_fields}
        if isinstance(code, Quantiser):
            changes |= {"latent_min": code.low, "latent_max": code.high}
        if isinstance(code, Quantiser | Floats):
            changes["latent_bits"] = code.width
        return self._options.model_copy(update=changes)

    def _latent(self, form: TensorForm, users: int) -> Real:
        if (form, users) not in self._latents:
            tensors = form.tensor(self._channels[:users])
            shape = form.folded_as(self._model.input_shape)
            latent = self._model.encode(tensors.reshape(users, *shape)).astype(np.float64)
            self._latents[form, users] = np.nan_to_num(latent[:, : self._options.values_sent])
        return self._latents[form, users]

    def _search(self, start: TensorForm) -> TensorForm:
        """The best form that is found, with as few changes to `start` as its score allows."""

        def score(form: TensorForm, users: int = _SEARCH_USERS) -> float:
            return float(self.scores(form, None, users).mean())

        def merit(form: TensorForm) -> float:
            distortion = 1.001 - score(form)  # Gains below 0.001 are not worth a change.
            cost = _COST_OF_A_CHANGE ** len(_changes(start, form))
            return 1 - distortion * cost if score(form) > self.floor else score(form) - 1

        def climb(form: TensorForm) -> TensorForm:
            while merit(best := max(self._neighbours(form), key=merit)) > merit(form) + 1e-4:
                form = best
            return form

        best = climb(start)
        # Several wrong options hide each other, so that no single change gains anything.
        if best != start or not self._works(self.scores(best, None, _SEARCH_USERS)):
            screened = sorted(self._combinations(start), key=lambda f: -score(f, _SCREENING_USERS))
            finalists = sorted(screened[:_FINALISTS], key=score, reverse=True)[:2]
            rivals = [climb(form) for form in finalists if score(form) > self.floor / 2]
            best = max([best, *rivals], key=score)
        # Among so many forms, some win on a few users by chance. All users judge each change.
        for name in _changes(start, best):
            with suppress(InputError):
                plainer = replace(best, **{name: getattr(start, name)})
                if _lead(self.scores(best, None), self.scores(plainer, None)) <= 0:
                    best = plainer
        return best

    def _fitting(self, form: TensorForm) -> Iterator[TensorForm]:
        """`form` in each layout, and with each number of delays, that fits the model's input."""
        for other in form.fitting(self._model.input_shape, all_domains=True):
            yield other
            if "angle" in other.layout:
                flipped = "forward" if other.angle_dft == "inverse" else "inverse"
                yield replace(other, angle_dft=flipped)

    def _neighbours(self, form: TensorForm) -> Iterator[TensorForm]:
        """The forms that differ from `form` in one respect."""
        for other in self._fitting(form):
            if other.same_order(form) or other.same_domains(form):
                yield other
        yield replace(form, conjugate=not form.conjugate)
        yield replace(form, offset=0.0 if form.offset else _CENTRED)
        yield from (replace(form, phase=phase) for phase in PHASES)
        # The other normalisation, at the same mean power first.
        factor = math.sqrt(form.subbands) ** (-1 if form.gains else 1)
        other = replace(form, gains=not form.gains)
        for scale in form.scale * factor, form.scale, *other.usual_scales():
            yield replace(other, scale=_rounded(scale))
        scales = [*form.usual_scales(), *(form.scale * factor for factor in (0.25, 0.5, 2, 4))]
        yield from (replace(form, scale=_rounded(scale)) for scale in scales)

    def _combinations(self, start: TensorForm) -> Iterator[TensorForm]:
        """Every fitting layout, with each offset and sign, and two normalisations."""
        choices = self._fitting(start), (False, True), {0.0, _CENTRED, start.offset}
        for form, conjugate, offset in itertools.product(*choices):
            form = replace(form, conjugate=conjugate, offset=offset)
            yield form
            # An image of norm 1, or of 0.5 around that offset.
            scale = math.sqrt(form.subbands if "delay" in form.layout else 1)
            yield replace(form, gains=True, scale=_rounded(scale * (_CENTRED if offset else 1)))

    def _better_range(self, form: TensorForm, code: Quantiser) -> tuple[Quantiser, str] | None:
        """A quantiser of the same width whose range is clearly better, and what was wrong."""
        scores = self.scores(form, code)
        if self.scores(form, None).mean() - scores.mean() < _CLEAR_LOSS_BY_CLIPPING:
            return None
        latent = self._latent(form, len(self._channels))
        low, high = float(latent.min()), float(latent.max())
        if low == high:
            return None
        # First the range whose outermost cells are centred on the extremes, as for signs.
        half_cell = (high - low) / (2 * ((1 << code.width) - 1))
        ranges = [(_rounded(low - half_cell), _rounded(high + half_cell))]
        centre = 0.0 if low < 0 < high else (low + high) / 2
        reach = max(high - centre, centre - low)
        for factor in _RANGE_FACTORS:
            ranges.append((_rounded(centre - factor * reach), _rounded(centre + factor * reach)))
        if len(np.unique(latent)) > 1 << code.width:  # Other users' values may reach further.
            ranges[:2] = ranges[1::-1]
        rivals = [Quantiser(code.width, *ends) for ends in ranges if ends[0] < ends[1]]
        means = [float(self.scores(form, rival).mean()) for rival in rivals]
        best = next((r for r, m in zip(rivals, means, strict=True) if m > max(means) - 5e-4), code)
        clipped = float(np.mean((latent < code.low) | (latent > code.high)))
        margin = _CLEAR_LOSS_BY_CLIPPING if clipped else _CLEAR_GAIN
        if _lead(self.scores(form, best), scores) <= margin:
            return None
        cause = f"its latent values run from {low:.3g} to {high:.3g}"
        ends = f"{code.low:g} to {code.high:g}"
        if clipped:
            return best, f"{cause}, so {clipped:.1%} of them are clipped to the range {ends}"
        return best, f"{cause}, which fits the quantiser's range of {ends} poorly"


def _own_quantiser(latent: Real) -> Quantiser | None:
    """The quantiser whose centres are the few, evenly spaced values that an encoder gives."""
    levels = np.unique(latent.round(5))
    if not 1 < len(levels) <= latent.size // 8:
        return None
    step = float(np.diff(levels).min())
    places = (levels - levels[0]) / step
    if np.abs(places - places.round()).max() > 0.01 or places[-1] > 255.5:
        return None
    width, low = round(places[-1]).bit_length(), levels[0] - step / 2
    return Quantiser(width, _rounded(low), _rounded(low + step * (1 << width)))


def _lead(rival: Real, holder: Real) -> float:
    """The mean gain of `rival` over the same users, less 2.5 standard errors."""
    gains = rival - holder
    if len(gains) == 1:
        return float(gains[0]) - 0.2
    return float(gains.mean() - 2.5 * gains.std(ddof=1) / math.sqrt(len(gains)))


def _rounded(value: float) -> float:
    return float(f"{value:.5g}")


def _changes(given: TensorForm, other: TensorForm) -> list[str]:
    return [name for name, value in vars(given).items() if getattr(other, name) != value]


def _cause(given: TensorForm, better: TensorForm) -> str:
    changes = _changes(given, better)
    if changes == ["phase"]:
        return "the model depends on the phase of its input, and seems trained with a fixed one"
    return f"the model seems to expect another {' and '.join(changes)}"
