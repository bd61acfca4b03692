"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Json = Annotated[bool, Option("--json", help="Print one JSON document and nothing else.")]
Force = Annotated[bool, Option("--force", help="Replace earlier results at the output path.")]
Plugins = Annotated[
    list[Path] | None,
    Option(
        "--plugin",
        metavar="FILE.py",
        help="First run this file, which registers schemes or the like. Repeatable.",
    ),
]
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
Codebook = Annotated[
    Path | None,
    Option("--codebook", metavar="FILE", help="Where the reports' codebook or model is now."),
]
