"""`fddsim channels`."""

import os
import warnings
from pathlib import Path
from typing import Annotated

from typer import Option

from fddsim.base.errors import InputError, InputWarning
from fddsim.base.outputs import NPY, check_new_file
from fddsim.cli import options
from fddsim.cli.console import progress_bar, remark


def command(
    out: Annotated[Path, Option("--out", "-o", metavar="CHANNELS.npy", help="The channel file.")],
    scenario: options.ScenarioName = "default",
    overrides: options.Overrides = None,
    time: Annotated[bool, Option("--time", help="Write every slot, not only the first.")] = False,
    users: Annotated[
        int | None,
        Option("--users", metavar="N", help="Write so many users, from as many drops as it takes."),
    ] = None,
    eigenvectors: Annotated[
        int | None,
        Option("--eigenvectors", metavar="N", help="Write each subband's N strongest instead."),
    ] = None,
    uplink: Annotated[
        Path | None,
        Option("--uplink", metavar="UPLINK.npy", help="Also write the same users' uplink."),
    ] = None,
    force: options.Force = False,
) -> None:
    """Write a scenario's true channels, with their path gain, as [user, subband, antenna]."""
    from fddsim.sim.channel_export import Export, write_channels
    from fddsim.sim.scenario import load_scenario, parse_overrides
    from fddsim.sim.uplink_channel import duplex_of

    loaded = load_scenario(scenario, parse_overrides(overrides or []))
    if uplink is not None and os.path.realpath(uplink) == os.path.realpath(out):
        raise InputError("two outputs have the same name. Give each its own.")
    for path in filter(None, (out, uplink)):
        for source in (Path(scenario), *loaded.input_files()):
            check_new_file(path, force, source=source, kind=NPY)
    export = Export(loaded, time, users, eigenvectors)
    if uplink is not None:
        # The downlink has given any warning, and eigenvectors would hide the uplink's paths.
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            count = export.shape[0] if eigenvectors else users
            paired = Export(loaded, time, count, None, uplink=True)
            with progress_bar("Uplink") as progress:
                write_channels(paired, uplink, progress)
        duplex = duplex_of(loaded)
        remark(
            f"Wrote uplink channels of shape {paired.shape} to {uplink}. Evaluate with: --uplink "
            f"{uplink} --carrier-ratio {duplex.ratio:g} --row-spacing {duplex.row_spacing:g} "
            f"--tilt {duplex.tilt_deg:g}"
        )
    with progress_bar("Channels") as progress:
        write_channels(export, out, progress)
    remark(
        f"Wrote {'eigenvectors' if eigenvectors else 'channels'} of shape {export.shape} to {out}."
    )
