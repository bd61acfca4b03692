"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Json = Annotated[bool, Option("--json", help="Print one JSON document and nothing else.")]
Force = Annotated[bool, Option("--force", help="Replace earlier results at the output path.")]
Array = Annotated[
    str,
    Option(
        "--array",
        metavar="COLUMNSxROWS",
        help="The dual-polarised panel; 8x2x1 is single-polarised.",
    ),
]
ScenarioName = Annotated[
    str,
    Argument(metavar="SCENARIO", help="A scenario file, or the name of a bundled scenario."),
]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a scenario key, such as link.snr_db=10."),
]
Channels = Annotated[Path, Argument(metavar="CHANNELS", help="A channel file.")]
Variable = Annotated[
    str | None, Option("--variable", metavar="NAME", help="The variable that holds the channel.")
]
Axes = Annotated[
    str | None,
    Option("--axes", metavar="NAMES", help="The file's axes, such as rx,antenna,subband,user."),
]
PortOrder = Annotated[
    str | None,
    Option(
        "--port-order",
        metavar="ORDER",
        help="The file's antenna order: nr, quadriga, or slowest first as in column,row,pol.",
    ),
]
Subbands = Annotated[
    int | None,
    Option("--subbands", help="Subbands to make from a path list, or to reduce subcarriers to."),
]
Bandwidth = Annotated[
    float | None, Option("--bandwidth-mhz", help="The bandwidth over which to sample a path list.")
]
Codebook = Annotated[
    Path | None,
    Option("--codebook", metavar="FILE", help="Where the reports' trained codebook is now."),
]
