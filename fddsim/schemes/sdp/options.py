"""The `sdp` scheme: space-delay pursuit."""

from typing import Self

from pydantic import Field, model_validator

from fddsim.phy.panel import Panel
from fddsim.schemes.codebook import Codebook
from fddsim.schemes.definition import Definition, RankOptions
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.layered.codebook import LayeredCodebook
from fddsim.schemes.layered.encoder import LayeredEncoder
from fddsim.schemes.sdp.codebook.joint import JointCodebook
from fddsim.schemes.sdp.codebook.report import SdpCodebook
from fddsim.schemes.sdp.encoder.search import SdpEncoder

FEWEST_BITS = 32
MOST_BITS = 4096


class SdpOptions(RankOptions):
    bits: int = Field(
        280,
        ge=FEWEST_BITS,
        le=MOST_BITS,
        description="The most bits in a report: of each layer in format 1, and of all layers in "
        "format 2. With `wideband_bits`, in the subband report.",
    )
    wideband_bits: int | None = Field(
        None,
        ge=FEWEST_BITS,
        le=MOST_BITS,
        description="Send the atoms apart from their gains, in a wideband report of at most "
        "this many bits.",
    )
    format: int = Field(
        1,
        ge=1,
        le=2,
        description="1 sends a report for each layer. 2 codes the layers together, and also suits "
        "ports that are several wavelengths apart.",
    )

    @model_validator(mode="after")
    def _format_fits(self) -> Self:
        if self.format == 2 and self.wideband_bits is not None:
            raise ValueError("format 2 has no modular mode. Leave out wideband_bits or format.")
        if self.format == 2 and self.bits < (fewest := 16 + 16 * self.ranks[1]):
            raise ValueError(
                f"format 2 needs at least {fewest} bits for rank {self.ranks[1]}. Raise bits."
            )
        return self


def _codebook(options: SdpOptions, panel: Panel, subbands: int) -> Codebook:
    if options.format == 2:
        return JointCodebook(panel, subbands, options.bits, options.ranks)
    codebook = SdpCodebook(panel, subbands, options.bits, options.wideband_bits)
    return codebook if options.ranks == (1, 1) else LayeredCodebook(codebook, *options.ranks)


def _encoder(options: SdpOptions, codebook: SdpCodebook | LayeredCodebook) -> Encoder:
    if isinstance(codebook, SdpCodebook):
        return SdpEncoder(codebook)
    assert isinstance(codebook.inner, SdpCodebook)
    return LayeredEncoder(codebook, SdpEncoder(codebook.inner))


DEFINITIONS = {
    "sdp": Definition(
        "space-delay pursuit: a few orthonormalised angle-delay atoms, in any budget of bits",
        SdpOptions,
        _codebook,
        _encoder,
    )
}
