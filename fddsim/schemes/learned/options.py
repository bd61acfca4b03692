"""The `onnx` scheme: an encoder and a decoder that were exported from a learning framework."""

import math

import numpy as np
from pydantic import Field

from fddsim.base.errors import InputError
from fddsim.base.text_files import user_path
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, Int, Real, power
from fddsim.schemes.definition import Definition, SchemeOptions
from fddsim.schemes.learned.codebook import LearnedCodebook
from fddsim.schemes.learned.encoder import LearnedEncoder
from fddsim.schemes.learned.network import MODEL_FILES, Network
from fddsim.schemes.learned.tensors import USUAL_LAYOUT, Quantiser, TensorForm


class OnnxOptions(SchemeOptions):
    model: str = Field(description="The folder that holds `encoder.onnx` and `decoder.onnx`.")
    layout: str = Field(
        USUAL_LAYOUT,
        description="The axes after the users', in order: subband or delay, antenna or angle, "
        "and complex. The model may join neighbouring ones.",
    )
    gains: bool = Field(
        False, description="Scale each user as a whole to unit norm, and not each subband."
    )
    scale: float = Field(1.0, gt=0, description="The encoder is given `offset + scale * h`.")
    offset: float = Field(0.0, description="Added to real and imaginary parts; CsiNet has 0.5.")
    conjugate: bool = Field(False, description="The model works on precoders, not channels.")
    latent_bits: int | None = Field(
        None,
        ge=1,
        le=16,
        description="The encoder gives real values: quantise each to so many bits.",
    )
    latent_min: float = Field(-1.0, description="The lower end of that uniform quantiser.")
    latent_max: float = Field(1.0, description="Its upper end.")
    bits: int | None = Field(
        None, ge=1, description="Send only the first so many bits, if the decoder takes any number."
    )


class _End:
    """What either end knows of the model's tensors."""

    def __init__(self, options: OnnxOptions, panel: Panel, subbands: int, file: str) -> None:
        if options.latent_min >= options.latent_max:
            raise InputError("expected latent_min below latent_max. Exchange them.")
        self.network = Network(user_path(options.model) / file)
        self.form = TensorForm(
            subbands, panel.ports, options.layout, options.scale, options.offset, options.conjugate
        )
        width, low, high = options.latent_bits, options.latent_min, options.latent_max
        self.quantiser = None if width is None else Quantiser(width, low, high)


class _Sender(_End):
    def __init__(self, options: OnnxOptions, panel: Panel, subbands: int) -> None:
        super().__init__(options, panel, subbands, MODEL_FILES[0])
        self._shape = self.form.folded_as(self.network.shape, "the input of encoder.onnx")
        self._kept = options.bits

    def __call__(self, channel: Complex) -> Real | Int:
        tensor = self.form.tensor(channel).reshape(len(channel), *self._shape)
        latent = self.network(tensor).reshape(len(channel), -1)
        holed = power(channel).min(axis=1) == 0  # A model may divide by a subband's zero norm.
        latent[holed] = np.nan_to_num(latent[holed])
        if self.quantiser is None or not np.isfinite(latent).all():
            return latent[:, : self._kept]
        return self.quantiser.bits(latent)[:, : self._kept]


class _Receiver(_End):
    def __init__(self, options: OnnxOptions, panel: Panel, subbands: int, bits: int) -> None:
        super().__init__(options, panel, subbands, MODEL_FILES[1])
        values, spare = divmod(bits, options.latent_bits or 1)
        declared = self.network.shape
        fixed = math.prod(filter(None, declared))
        if (
            spare
            or declared.count(None) > 1
            or (values % fixed if None in declared else values != fixed)
        ):
            raise InputError(
                f"decoder.onnx takes {[size or 'any' for size in declared]} values for each user, "
                f"and a report holds {bits / (options.latent_bits or 1):g}. Use an encoder, a "
                "decoder and options that belong together."
            )
        self._shape = [size or values // fixed for size in declared]

    def __call__(self, bits: Int) -> Complex:
        latent = bits if self.quantiser is None else self.quantiser.values(bits)
        tensor = self.network(latent.reshape(len(bits), *self._shape))
        self.form.folded_as(tensor.shape[1:], "the output of decoder.onnx")
        with np.errstate(invalid="ignore"):
            return self.form.channel(tensor)


def _codebook(options: OnnxOptions, panel: Panel, subbands: int) -> LearnedCodebook:
    """Both networks are tried out here, so that a fault shows before any work."""
    sender = _Sender(options, panel, subbands)
    bits = LearnedEncoder(sender, MODEL_FILES[0], options.gains).try_out(panel, subbands)
    if options.bits not in (None, size := bits.shape[1]):
        raise InputError(f"encoder.onnx gives {size} bits, and bits={options.bits}. Lower it.")
    receiver = _Receiver(options, panel, subbands, size)
    if not np.isfinite(receiver(bits)).all():
        raise InputError("decoder.onnx gives values that are not finite. Check its weights.")
    codebook = LearnedCodebook(panel, subbands, size, receiver)
    codebook.checksums = {end.network.name: end.network.checksum for end in (sender, receiver)}
    return codebook


def _encoder(options: OnnxOptions, codebook: LearnedCodebook) -> LearnedEncoder:
    sender = _Sender(options, codebook.panel, codebook.subbands)
    encoder = LearnedEncoder(sender, MODEL_FILES[0], options.gains)
    encoder.size = codebook.bits
    return encoder


DEFINITIONS = {
    "onnx": Definition(
        "a learned encoder and decoder, from two ONNX files", OnnxOptions, _codebook, _encoder
    )
}
