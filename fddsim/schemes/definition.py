"""How a scheme is defined, and the registry of definitions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from fddsim.base.registry import Registry
from fddsim.base.settings import Settings
from fddsim.phy.panel import Panel
from fddsim.schemes.codebook import Codebook
from fddsim.schemes.encoder import Encoder
from fddsim.schemes.layered.codebook import HIGHEST_RANK


class SchemeOptions(Settings):
    """The options of a scheme, as a pydantic model. Subclass it and give each one a default.

    >>> class Options(SchemeOptions):
    ...     bits: int = 2
    >>> Options(bits="3").bits
    3
    """


class RankOptions(SchemeOptions):
    """The options that every scheme has. One that declares them codes its layers itself."""

    rank: int | None = Field(
        None, ge=1, le=HIGHEST_RANK, description="The layers that the encoder reports: 1 to 4."
    )
    max_rank: int | None = Field(
        None,
        ge=1,
        le=HIGHEST_RANK,
        description="Ranks 1 to this are allowed, which sizes RI. By default the same as `rank`.",
    )

    @property
    def ranks(self) -> tuple[int, int]:
        """`rank` and `max_rank`, with their defaults."""
        return self.rank or 1, self.max_rank or self.rank or 1


@dataclass(frozen=True)
class Definition:
    """A scheme before its options, panel and subbands are known."""

    about: str
    options: type[SchemeOptions]
    codebook: Callable[[Any, Panel, int], Codebook]
    encoder: Callable[[Any, Any], Encoder]


_PAPER = [f"{w}-{s}" for w in ("ind", "indpi", "owp", "swp") for s in ("ext2", "int5", "pcb")]

SCHEMES: Registry[Definition] = Registry(
    "scheme",
    "fddsim.schemes",
    {
        "perfect": "fddsim.schemes.perfect",
        **dict.fromkeys(_PAPER, "fddsim.schemes.modular.options"),
        **dict.fromkeys(
            ("type1", "type2", "etype2", "etype2-doppler", "etype2-ps"), "fddsim.schemes.nr.options"
        ),
        "sdp": "fddsim.schemes.sdp.options",
        "sdt": "fddsim.schemes.sdt.options",
        "srs": "fddsim.schemes.srs",
        "projections": "fddsim.schemes.projections.options",
        "onnx": "fddsim.schemes.learned.options",
    },
    "DEFINITIONS",
)


def register_scheme(
    name: str,
    *,
    codebook: Callable[[Any, Panel, int], Codebook],
    encoder: Callable[[Any, Any], Encoder],
    options: type[SchemeOptions] = SchemeOptions,
    about: str = "",
) -> None:
    """Make `name` a scheme in commands, scenarios and Python.

    `codebook(options, panel, subbands)` builds what both ends agree on, and is called once for
    each end. `encoder(options, codebook)` builds the UE's search. Classes serve for both.

    >>> import fddsim
    >>> class FirstPort(fddsim.Codebook):
    ...     layout = fddsim.Layout([fddsim.Field("spare", 1)])
    ...     def decode(self, reports):
    ...         return np.tile(np.eye(self.panel.ports)[0], (len(reports), self.subbands, 1))
    >>> class Silent(fddsim.Encoder):
    ...     def encode(self, channel, wideband):
    ...         return [{"spare": 0} for user in channel]
    >>> register_scheme(
    ...     "first-port",
    ...     codebook=lambda options, panel, subbands: FirstPort(panel, subbands),
    ...     encoder=lambda options, codebook: Silent(),
    ... )
    >>> fddsim.audit("first-port")["bits"]
    1
    """
    SCHEMES.add(name, Definition(about, options, codebook, encoder))
