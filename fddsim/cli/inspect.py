"""`fddsim inspect`: how a channel file is read, and what it holds."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from fddsim.cli import options
from fddsim.cli.channel_input import ReadFlags, remark_on_file, with_read_flags
from fddsim.cli.console import print_json, print_table, remark

_SHOWN_USERS = 10


@with_read_flags
def command(
    channels: options.Channels,
    out: Annotated[
        Path | None,
        Option(
            "--out",
            "-o",
            metavar="CLEAN.npy",
            help="Also write the channels in fddsim's own axis and port order.",
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        Option("--plot", metavar="FILE", help="Draw a few users' power over angle and delay."),
    ] = None,
    *,
    reading: ReadFlags,
    json: options.Json = False,
    force: options.Force = False,
) -> None:
    """Show how a channel file is read, and its statistics."""
    from fddsim.base.outputs import NPY, check_new_file
    from fddsim.channel.files import open_channels
    from fddsim.offline.inspection import inspect_channels, write_clean
    from fddsim.reporting.figures.angle_delay import plot_angle_delay
    from fddsim.reporting.figures.tradeoff import check_plot_path

    if plot is not None:
        check_plot_path(plot, force)
    if out is not None:
        check_new_file(out, force, channels, NPY)
    opened = open_channels(channels, reading.parsed())
    found = inspect_channels(opened)
    remark_on_file(opened)
    opened.warn_of_cells()
    opened.warn()
    if out is not None:
        write_clean(opened, out)
        remark(f"wrote {out}: {opened.dtype} {list(opened.shape)}")
    if plot is not None:
        plot_angle_delay(opened, plot)
        remark(f"wrote {plot}")
    if json:
        print_json(found)
    else:
        print(_verdict(found), end="\n\n")
        print_table([], _rows(found))


def _verdict(found: dict[str, Any]) -> str:
    """The file's counts, and the outcome of the check of its reading."""
    nouns = {"users": "user", "cells": "cell", "times": "time step", "rx": "receive antenna"}
    counts = [
        f"{found[key]:,} {noun}{'s' * (found[key] != 1)}"
        for key, noun in (nouns | {"subbands": "subband", "ports": "port"}).items()
        if found[key] > 1 or key not in ("cells", "times", "rx")
    ]
    if found["warning"] is None:
        return f"{', '.join(counts)}.\nNo other reading looks clearly more like a channel."
    cure = f"Try: {found['better_flags']}" if found["better_flags"] else "See the warning."
    return f"{', '.join(counts)}.\nThis reading does not look like a channel. {cure}"


def _rows(found: dict[str, Any]) -> list[tuple[str, str]]:
    power, better = found["power_db"], found["better_port_order"]
    lags = found["frequency_correlation"]
    rows = [
        ("File", f"{found['file']} ({found['format']})"),
        ("Variable", f"{found['variable'] or 'the only array'} {found['shape']}"),
        ("Axes", ",".join(found["axes"])),
        ("Port order", found["port_order"] + (f" ({better} fits better)" if better else "")),
        ("Array", f"{found['array']}, {found['ports']} ports"),
        ("Users", f"{found['users']:,}"),
        *[("Cells", f"{found['cells']}; each user's strongest is shown")] * (found["cells"] > 1),
        ("Time steps", f"{found['times']:,}"),
        ("Receive antennas", f"{found['rx']}"),
        ("Subbands", f"{found['subbands']}"),
        ("Precision", found["dtype"]),
        (
            "Power per port",
            "{min:.1f} to {max:.1f} dB, median {median:.1f}".format(**power)
            if power["min"] is not None
            else "",
        ),
        ("Eigenvalue profile", " ".join(f"{share:.3f}" for share in found["eigenvalues"])),
        ("Frequency correlation", ", ".join(f"{c:.3f} at lag {lag}" for lag, c in lags.items())),
        ("Duplicate users", _users(found["duplicate_users"])),
        ("Zero users", _users(found["zero_users"])),
        ("Non-finite users", _users(found["non_finite_users"])),
    ]
    return [(label, value or "none") for label, value in rows]


def _users(listed: dict[str, Any]) -> str:
    names = [str(user) for user in listed["users"][:_SHOWN_USERS]]
    if "of" in listed:
        names = [f"{name} = {twin}" for name, twin in zip(names, listed["of"], strict=False)]
    more = listed["count"] - len(names)
    return ", ".join(names) + (f" and {more:,} more" if more else "")
