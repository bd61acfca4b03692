"""The `perfect` scheme."""

from fddsim.codebooks.perfect import PerfectCodebook
from fddsim.schemes.definition import Definition, SchemeOptions
from fddsim.ue.perfect import PerfectEncoder

DEFINITIONS = {
    "perfect": Definition(
        "the channel direction as 32-bit floats",
        SchemeOptions,
        lambda options, panel, subbands: PerfectCodebook(panel, subbands),
        lambda options, codebook: PerfectEncoder(),
    )
}
