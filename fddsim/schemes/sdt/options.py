"""The `sdt` scheme: space-delay tracking."""

from pydantic import Field

from fddsim.schemes.definition import Definition, RankOptions
from fddsim.schemes.sdt.codebook.report import SdtCodebook
from fddsim.schemes.sdt.encoder.search import SdtEncoder


class SdtOptions(RankOptions):
    bits: int = Field(
        64, ge=24, le=1024, description="The bits in every report, for all its layers together."
    )


DEFINITIONS = {
    "sdt": Definition(
        "space-delay tracking: both ends follow moving atoms, and a report only corrects them",
        SdtOptions,
        lambda options, panel, subbands: SdtCodebook(panel, subbands, options.bits, options.ranks),
        lambda options, codebook: SdtEncoder(codebook),
    )
}
