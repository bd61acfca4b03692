"""The `onnx` scheme: an encoder and a decoder that were exported from a learning framework."""

from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from fddsim.base.errors import InputError
from fddsim.base.text_files import user_path
from fddsim.messages.fields import Values
from fddsim.phy.angle_delay import angle_delay_grid
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int, Real, power
from fddsim.schemes.codebook import Codebook, stack
from fddsim.schemes.definition import Definition, SchemeOptions
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.learned.codebook import BITS, LearnedCodebook, bit_layout
from fddsim.schemes.learned.encoder import AnalogEncoder, LearnedEncoder, probe_channels
from fddsim.schemes.learned.latents import (
    FLOAT_BITS,
    Floats,
    Indices,
    LatentCode,
    Quantiser,
    are_indices,
)
from fddsim.schemes.learned.network import open_model
from fddsim.schemes.learned.tensors import USUAL_LAYOUT, Phase, TensorForm
from fddsim.schemes.uplink import UplinkCodebook, UplinkInput

_MOST_QUANTISER_BITS = 16
_USUAL_RANGE = (-1.0, 1.0)


class OnnxOptions(SchemeOptions):
    model: str = Field(
        description="The folder that holds `encoder.onnx` and `decoder.onnx`, or one file to split."
    )
    split: str | None = Field(
        None, description="`model` is one graph from channel to channel: cut it at this tensor."
    )
    layout: str = Field(
        USUAL_LAYOUT,
        description="The axes after the users', in order: subband or delay, antenna or angle, "
        "and complex. The model may join neighbouring ones.",
    )
    delays: int | None = Field(None, ge=1, description="The model takes only the first so many.")
    angle_dft: Literal["inverse", "forward"] = Field(
        "inverse", description="The DFT that turns ports into angles."
    )
    gains: bool = Field(
        False, description="Scale each user as a whole to unit norm, and not each subband."
    )
    scale: float = Field(
        1.0, gt=0, description="The factor on the normalised channel, after any DFT."
    )
    offset: float = Field(
        0.0, description="Added to real and imaginary parts after `scale`; CsiNet has 0.5."
    )
    conjugate: bool = Field(False, description="The model works on precoders, not channels.")
    phase: Phase = Field(
        "keep",
        description="Turn each subband so that this port is real and positive, or with "
        "`first-entry` the user as a whole.",
    )
    latent_bits: int | None = Field(
        None,
        ge=1,
        description="The bits of each latent value: up to 16 for an index or a quantised real "
        "value, or 32 for a float.",
    )
    latent_min: float = Field(_USUAL_RANGE[0], description="The lower end of the quantiser.")
    latent_max: float = Field(_USUAL_RANGE[1], description="Its upper end.")
    bits: int | None = Field(
        None, ge=1, description="Send only the first so many bits, if the decoder takes any number."
    )

    analog: bool = Field(
        False, description="Send each pair of latent values as one analog symbol, and no bits."
    )

    @model_validator(mode="after")
    def _check_latents(self) -> Self:
        if self.analog and (self.latent_bits or self.bits):
            raise ValueError("an analog report has no bits. Leave out latent_bits and bits.")
        width = self.latent_bits or 1
        if width > _MOST_QUANTISER_BITS and width != FLOAT_BITS:
            raise ValueError(
                f"expected latent_bits of 1 to {_MOST_QUANTISER_BITS}, or {FLOAT_BITS} for values "
                f"that are not quantised, got {width}."
            )
        if self.latent_min >= self.latent_max:
            raise ValueError("expected latent_min below latent_max. Exchange them.")
        if (self.bits or 0) % width:
            raise ValueError(f"expected bits to be a multiple of latent_bits, {width}.")
        return self

    @property
    def values_sent(self) -> int | None:
        """How many latent values a report holds, or None for all."""
        return self.bits and self.bits // (self.latent_bits or 1)

    def form(self, subbands: int, ports: int) -> TensorForm:
        """The options that describe the model's input and output."""
        names = self.model_dump().keys() & TensorForm.__dataclass_fields__.keys()
        return TensorForm(subbands, ports, **{name: getattr(self, name) for name in names})


class Autoencoder:
    """A model under its options: channel, tensor, latent values, bits, and back.

    Both networks are run once here, so that a fault shows before any work.
    """

    def __init__(self, options: OnnxOptions, subbands: int, ports: int) -> None:
        self.model = model = open_model(user_path(options.model), options.split)
        self.form = options.form(subbands, ports)
        self._shape = self.form.folded_as(model.input_shape, f"the input of {model.encoder_name}")
        self._values_sent = options.values_sent
        channels = probe_channels(subbands, ports)
        latent = self._latent(channels)
        self.code = Floats() if options.analog else _latent_code(options, latent)
        self.values: int = latent.shape[1]
        bits = self.to_bits(channels)
        self.bits: int = bits.shape[1]
        if options.bits not in (None, self.bits):
            raise InputError(
                f"{model.encoder_name} gives {self.bits} bits, and bits={options.bits}. Lower it."
            )
        if model.further_inputs:
            return  # Its codebook tries the decoder.
        if not np.isfinite(self.channel(self.code.from_bits(bits))).all():
            raise InputError(
                f"{model.decoder_name} gives values that are not finite. Check its weights, and "
                "the range from latent_min to latent_max."
            )

    def to_bits(self, channel: Complex) -> Int:
        """[user, bit] of `channel` [user, subband, antenna]."""
        return self.code.to_bits(self.latent(channel))

    def latent(self, channel: Complex) -> Real:
        """The finite values [user, value] of `channel` [user, subband, antenna]."""
        latent = self._latent(channel).astype(np.float64)
        holed = power(channel).min(axis=1) == 0  # A model may divide by a subband's zero norm.
        latent[holed] = np.nan_to_num(latent[holed], posinf=0, neginf=0)
        if not np.isfinite(latent).all():
            raise InputError(
                f"{self.model.encoder_name} gives values that are not finite. Check its weights, "
                "and the options scale and offset."
            )
        return latent

    def from_bits(self, bits: Int) -> Complex:
        """[user, subband, antenna] of `bits` [user, bit], on the scale of `form.normalised`."""
        latent = self.code.from_bits(bits)
        if isinstance(self.code, Quantiser) or self.code.width == 1:
            return self.channel(latent)
        return np.array([self.channel_or_zero(user) for user in latent])

    def input_tensor(self, channel: Complex) -> Real:
        """`channel` [user, subband, antenna] as the encoder takes it."""
        return self.form.tensor(channel).reshape(len(channel), *self._shape)

    def _latent(self, channel: Complex) -> Real:
        latent = self.model.encode(self.input_tensor(channel))[:, : self._values_sent]
        if latent.dtype.kind not in "biuf":
            raise InputError(f"expected {self.model.encoder_name} to give numbers. Export it so.")
        return latent

    def channel(self, latent: Real, *further: Real) -> Complex:
        """[user, subband, antenna] of `latent` [user, value] and the decoder's further inputs."""
        tensors = self.model.decode(latent, self._shape, *further)
        self.form.folded_as(tensors.shape[1:], f"the output of {self.model.decoder_name}")
        with np.errstate(invalid="ignore", over="ignore"):
            return self.form.channel(tensors)

    def channel_or_zero(self, latent: Real, *further: Real) -> Complex:
        """Bit errors can make a float NaN, or an index pass the codebook. That gives no channel."""
        nothing = np.zeros((self.form.subbands, self.form.ports), np.complex128)
        try:
            channel: Complex = self.channel(latent[None], *(one[None] for one in further))[0]
        except InputError:
            return nothing
        return channel if np.isfinite(channel).all() else nothing


def _latent_code(options: OnnxOptions, example: Real) -> LatentCode:
    """The code that `options` ask for, given an `example` of the encoder's output."""
    width, ends = options.latent_bits, (options.latent_min, options.latent_max)
    if width == FLOAT_BITS:
        return Floats()
    if width is None:
        return Indices(1)
    is_integer = example.dtype.kind in "biu"
    example = np.nan_to_num(example.astype(np.float64))
    if ends == _USUAL_RANGE and are_indices(example) and (is_integer or example.max() > 1):
        return Indices(width)
    return Quantiser(width, *ends)


class OnnxUplinkCodebook(UplinkCodebook):
    """A model whose latent values are analog symbols, or whose decoder takes SRS."""

    def __init__(self, coder: Autoencoder, analog: bool, panel: Panel, subbands: int) -> None:
        super().__init__(panel, subbands)
        self._coder, self._wanted = coder, coder.model.further_inputs
        self.checksums = coder.model.checksums
        self.needs_srs = any(name.startswith("srs") for name in self._wanted)
        if analog and coder.values % 2:
            raise InputError(
                f"a symbol takes two latent values, and {coder.model.encoder_name} gives "
                f"{coder.values}. Export it with an even number."
            )
        if analog:
            self.symbols = coder.values // 2
        else:
            self.layout = bit_layout(coder.bits)
        srs = angle_delay_grid(panel, subbands).without_srs(1)
        probe = UplinkInput(np.zeros((1, 1, 0), complex), np.ones(1), srs)
        coder.channel(np.zeros((1, coder.values)), *self._further(probe))

    def estimate(
        self, reports: Sequence[Values], uplink: UplinkInput
    ) -> Complex | tuple[Complex, Real]:
        coder, further = self._coder, self._further(uplink)
        if self.symbols:
            latent: Real = np.ascontiguousarray(uplink.symbols[:, 0], complex).view(np.float64)
        else:
            latent = coder.code.from_bits(stack(reports, BITS).reshape(len(reports), -1))
        users = zip(latent, *further, strict=True)
        estimates = np.array([coder.channel_or_zero(*user) for user in users])
        error = coder.model.expected_error(latent, *further)
        return estimates if error is None else (estimates, np.nan_to_num(error, nan=1))

    def _further(self, uplink: UplinkInput) -> list[Real]:
        inputs = {"noise": uplink.noise}
        if (srs := uplink.srs) is not None:
            inputs["srs_power"] = srs.power
            by_subband = srs.channel[:, 0].reshape(
                len(srs.power), self.subbands, -1, self.panel.ports
            )
            inputs["srs_channel"] = self._coder.input_tensor(by_subband.mean(axis=2))
        return [inputs[name] for name in self._wanted]


def _codebook(options: OnnxOptions, panel: Panel, subbands: int) -> Codebook:
    coder = Autoencoder(options, subbands, panel.ports)
    if options.analog or coder.model.further_inputs:
        return OnnxUplinkCodebook(coder, options.analog, panel, subbands)
    codebook = LearnedCodebook(panel, subbands, coder.bits, coder.from_bits)
    codebook.checksums = coder.model.checksums
    codebook.reference = coder.form.normalised if options.gains else None
    return codebook


def _encoder(options: OnnxOptions, codebook: Codebook) -> Encoder:
    coder = Autoencoder(options, codebook.subbands, codebook.panel.ports)
    if options.analog:
        return AnalogEncoder(coder.latent, coder.values, options.gains)
    encoder = LearnedEncoder(coder.to_bits, coder.model.encoder_name, options.gains)
    encoder.size = coder.bits
    return encoder


DEFINITIONS = {
    "onnx": Definition(
        "a learned encoder and decoder, from ONNX files", OnnxOptions, _codebook, _encoder
    )
}
