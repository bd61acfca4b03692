"""The `perfect` scheme, a benchmark without quantisation: each entry as two 32-bit floats."""

from collections.abc import Sequence

from fddsim.messages.fields import Field, Repeat, Values, check_words, from_words, to_words
from fddsim.messages.layout import Layout
from fddsim.phy.panel import Panel
from fddsim.phy.vectors import Complex, unit
from fddsim.schemes.codebook import Codebook, stack, unstack
from fddsim.schemes.definition import Definition, SchemeOptions
from fddsim.schemes.encoder import Encoder


class PerfectCodebook(Codebook):
    """Sends the channel direction itself, so that even the benchmark crosses the uplink."""

    def __init__(self, panel: Panel, subbands: int) -> None:
        super().__init__(panel, subbands)
        about = "real and imaginary part of each antenna, IEEE 754 single precision"
        entries = Field("entries", 32, count=2 * panel.ports, about=about)
        self.layout = Layout(
            [Repeat("subband", range(subbands), [entries])],
            check=lambda values: check_words(values, "entries"),
        )

    def decode(self, reports: Sequence[Values]) -> Complex:
        return unit(from_words(stack(reports, "entries")))


class PerfectEncoder(Encoder):
    """Rounds the channel direction to single precision."""

    def encode(self, channel: Complex, wideband: Sequence[Values]) -> list[Values]:
        return unstack({"entries": to_words(channel)})


DEFINITIONS = {
    "perfect": Definition(
        "the channel direction as 32-bit floats",
        SchemeOptions,
        lambda options, panel, subbands: PerfectCodebook(panel, subbands),
        lambda options, codebook: PerfectEncoder(),
    )
}
