"""`fddsim evaluate`."""

import os
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from fddsim.base.errors import InputError
from fddsim.base.outputs import PARQUET, check_new_file
from fddsim.cli import evaluate_horizon as in_time
from fddsim.cli import options
from fddsim.cli.channel_input import ReadFlags, open_input, with_read_flags
from fddsim.cli.console import print_json, progress_bar, remark
from fddsim.cli.evaluate_tables import print_results

if TYPE_CHECKING:
    from fddsim.channel.files import ChannelSet


@with_read_flags
def command(
    channels: options.Channels,
    schemes: Annotated[
        list[str] | None, Option("--scheme", metavar="SCHEME...", help="The schemes to compare.")
    ] = None,
    estimate: Annotated[
        Path | None,
        Option("--estimate", metavar="FILE", help="A reconstruction of the channels to score."),
    ] = None,
    bits: Annotated[
        float | None, Option("--bits", metavar="B", help="The bits per user behind --estimate.")
    ] = None,
    estimate_variable: Annotated[
        str | None,
        Option("--estimate-variable", metavar="NAME", help="The variable that holds the estimate."),
    ] = None,
    snr: Annotated[
        list[float] | None, Option("--snr", metavar="DB...", help="SNRs.  [default: 10 20 30 40]")
    ] = None,
    plot: Annotated[
        Path | None,
        Option("--plot", metavar="FILE", help="Draw SGCS and rate against bits: PNG, PDF or SVG."),
    ] = None,
    plot_users: Annotated[
        Path | None,
        Option("--plot-users", metavar="FILE", help="Draw the distribution of the users' SGCS."),
    ] = None,
    per_user: Annotated[
        Path | None,
        Option("--per-user", metavar="FILE", help="Write every user's figures as Parquet."),
    ] = None,
    uplink: Annotated[
        Path | None,
        Option("--uplink", metavar="FILE", help="The same users' uplink channels, for SRS."),
    ] = None,
    uplink_variable: Annotated[
        str | None,
        Option("--uplink-variable", metavar="NAME", help="The variable that holds them."),
    ] = None,
    uplink_snr: Annotated[
        float | None,
        Option("--uplink-snr", metavar="DB", help="The SNR of a report's symbols.  [default: 10]"),
    ] = None,
    srs_snr: Annotated[
        float, Option("--srs-snr", metavar="DB", help="The SNR of each entry of --uplink.")
    ] = 10.0,
    carrier_ratio: Annotated[
        float,
        Option("--carrier-ratio", metavar="R", help="The uplink's carrier over the downlink's."),
    ] = 0.9,
    row_spacing: Annotated[
        float,
        Option("--row-spacing", metavar="D", help="Between rows of ports, in wavelengths."),
    ] = 0.5,
    tilt: Annotated[
        float, Option("--tilt", metavar="DEG", help="The electrical downtilt of each port.")
    ] = 0.0,
    pilot_snr: Annotated[
        float | None,
        Option("--pilot-snr", metavar="DB", help="Estimate the channels from pilots at this SNR."),
    ] = None,
    pilot_density: Annotated[
        float | None,
        Option("--pilot-density", metavar="SHARE", help="The subbands with a pilot.  [default: 1]"),
    ] = None,
    estimator: Annotated[
        str | None,
        Option("--estimator", metavar="NAME", help="ls, lmmse or your own.  [default: lmmse]"),
    ] = None,
    predictors: in_time.Predictors = None,
    horizon: in_time.Horizon = None,
    period: in_time.Period = None,
    burst: in_time.Burst = None,
    measurement_snr: in_time.MeasurementSnr = None,
    *,
    reading: ReadFlags,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Compare schemes and reconstructions on channels: bits, SGCS and spectral efficiency."""
    from fddsim.offline.evaluation import SNR_DB, evaluate
    from fddsim.offline.uplink import USUAL_SNR_DB
    from fddsim.phy.angle_delay import Duplex
    from fddsim.reporting.figures.tradeoff import check_plot_path, plot_distribution, plot_tradeoff

    timing = {"horizon": horizon, "period": period, "burst": burst}
    settings = {"predictors": predictors, "measurement_snr_db": measurement_snr, **timing}
    with_pilots = any(value is not None for value in (pilot_snr, pilot_density, estimator))
    if prediction := {key: value for key, value in settings.items() if value is not None}:
        if with_pilots:
            raise InputError(
                "predictors are scored without pilots. Use --measurement-snr in place of "
                "--pilot-snr, --pilot-density and --estimator."
            )
        others = estimate, bits, snr, plot_users, per_user, uplink, uplink_snr
        if any(value is not None for value in others):
            raise InputError(
                "prediction is scored by SGCS alone. Leave out --estimate, --bits, --snr, "
                "--plot-users, --per-user, --uplink and --uplink-snr."
            )
        if plot is not None:
            check_plot_path(plot, force)
        prediction["schemes"] = schemes or ["perfect"]
        in_time.compare_predictors(open_input(channels, reading), prediction, plot, json)
        return
    if not schemes and estimate is None and not with_pilots:
        raise InputError("there is nothing to evaluate. Add --scheme SCHEME or --estimate FILE.")
    outputs = [path for path in (plot, plot_users, per_user) if path is not None]
    if len({os.path.realpath(path) for path in outputs}) < len(outputs):
        raise InputError("two outputs have the same name. Give each its own.")
    for path in filter(None, (plot, plot_users)):
        check_plot_path(path, force)
    if per_user is not None:
        check_new_file(per_user, force, channels, PARQUET)
    opened = open_input(channels, reading)
    own = None if estimate is None else _open_estimate(estimate, estimate_variable, opened, reading)
    heard = None
    if uplink is not None or uplink_variable is not None:
        variable = uplink_variable or reading.variable
        heard = open_input(uplink or channels, replace(reading, variable=variable))
    with progress_bar("Evaluating") as progress:
        results = evaluate(
            opened,
            schemes or [],
            snr_db=snr or SNR_DB,
            estimate=own,
            bits=bits,
            uplink=heard,
            uplink_snr_db=uplink_snr,
            srs_snr_db=srs_snr,
            duplex=Duplex(carrier_ratio, row_spacing, tilt),
            pilot_snr_db=pilot_snr,
            pilot_density=pilot_density,
            estimator=estimator,
            progress=progress,
        )
    if plot is not None:
        plot_tradeoff(results, plot)
    if plot_users is not None:
        plot_distribution(results, plot_users)
    if per_user is not None:
        results.write_per_user(per_user)
    for path in outputs:
        remark(f"Wrote {path}.")
    if json:
        print_json([asdict(result) for result in results])
    else:
        setting = f"{opened.subbands} subbands, array {opened.panel}"
        print_results(results, setting, USUAL_SNR_DB if uplink_snr is None else uplink_snr)


def _open_estimate(
    path: Path, variable: str | None, channels: "ChannelSet", reading: ReadFlags
) -> "ChannelSet":
    from fddsim.channel.files import open_like

    estimate = open_like(path, channels, replace(reading.parsed(), variable=variable))
    for note in estimate.notes:
        remark(f"note: {path}: {note}")
    return estimate
