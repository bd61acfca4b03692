"""The options of `projections`."""

from typing import Literal

from pydantic import Field

from fddsim.schemes.definition import Definition, RankOptions
from fddsim.schemes.projections.codebook import ProjectionsCodebook
from fddsim.schemes.projections.encoder import ProjectionsEncoder


class ProjectionsOptions(RankOptions):
    """The options of `projections`."""

    symbols: int = Field(
        48, ge=1, le=512, description="The analog symbols of each layer, half for a polarisation."
    )
    basis: Literal["named", "fixed"] = Field(
        "named",
        description="`named`: the base station tells the UE now and then which waves to measure. "
        "`fixed`, as before the first such message: the UE sends fixed samples of its channel.",
    )


DEFINITIONS = {
    "projections": Definition(
        "a few linear measurements as analog symbols, decoded with the SRS covariance",
        ProjectionsOptions,
        lambda options, panel, subbands: ProjectionsCodebook(
            panel, subbands, options.symbols, options.basis == "named", *options.ranks
        ),
        lambda options, codebook: ProjectionsEncoder(codebook),
    )
}
