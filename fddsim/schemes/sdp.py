"""The `sdp` scheme: space-delay pursuit."""

from pydantic import Field

from fddsim.codebooks.sdp.codebook import SdpCodebook
from fddsim.schemes.definition import Definition, SchemeOptions
from fddsim.ue.encoder import Encoder

FEWEST_BITS = 32
MOST_BITS = 4096


class SdpOptions(SchemeOptions):
    bits: int = Field(
        280,
        ge=FEWEST_BITS,
        le=MOST_BITS,
        description="The most bits in a report. With `wideband_bits`, in the subband report.",
    )
    wideband_bits: int | None = Field(
        None,
        ge=FEWEST_BITS,
        le=MOST_BITS,
        description="Send the atoms apart from their gains, in a wideband report of at most "
        "this many bits.",
    )


def _encoder(options: SdpOptions, codebook: SdpCodebook) -> Encoder:
    # The search needs numba, which the decoder and the audit do without.
    from fddsim.ue.sdp.encoder import SdpEncoder

    return SdpEncoder(codebook)


DEFINITIONS = {
    "sdp": Definition(
        "space-delay pursuit: a few orthonormalised angle-delay atoms, in any budget of bits",
        SdpOptions,
        lambda options, panel, subbands: SdpCodebook(
            panel, subbands, options.bits, options.wideband_bits
        ),
        _encoder,
    )
}
