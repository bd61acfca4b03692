"""`fddsim evaluate --predictor`: SGCS against the prediction horizon."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from fddsim.cli.console import print_json, print_table, print_text, progress_bar, remark, shown

if TYPE_CHECKING:
    from fddsim.channel.files import ChannelSet
    from fddsim.offline.horizon import HorizonCurves

_MOST_COLUMNS = 5


def _option(flag: str, metavar: str, about: str) -> Any:
    return Option(flag, metavar=metavar, help=f"Prediction: {about}")


Predictors = Annotated[
    list[str] | None,
    _option("--predictor", "NAME...", "give SGCS against the horizon for these, on a trace."),
]
Horizon = Annotated[int | None, _option("--horizon", "STEPS", "how far ahead.  [default: 10]")]
Period = Annotated[
    int | None, _option("--period", "STEPS", "the time between measurements.  [default: 5]")
]
Burst = Annotated[
    int | None, _option("--burst", "STEPS", "the measurements in a row each time.  [default: 1]")
]
MeasurementSnr = Annotated[
    float | None, _option("--measurement-snr", "DB", "the SNR per antenna. By default it is exact.")
]


def compare_predictors(
    trace: "ChannelSet", settings: dict[str, Any], plot: Path | None, json: bool
) -> None:
    """Evaluate, plot and print. `settings` are arguments of `evaluate_prediction`."""
    from fddsim.offline.horizon import evaluate_prediction
    from fddsim.reporting.figures.tradeoff import plot_horizon

    with progress_bar("Predicting") as progress:
        curves = evaluate_prediction(trace, **settings, progress=progress)
    if plot is not None:
        plot_horizon(curves, plot)
        remark(f"Wrote {plot}.")
    if json:
        print_json([asdict(curve) for curve in curves])
    else:
        _print_curves(curves)


def _print_curves(curves: "HorizonCurves") -> None:
    last = len(curves[0].horizons)
    step = -(-last // _MOST_COLUMNS)
    listed = sorted(range(last, 0, -step))
    rows = [
        [
            curve.scheme,
            curve.predictor,
            "ideal" if curve.bits is None else f"{curve.bits:.0f}",
            *(shown(curve.sgcs[horizon - 1], ".3f") for horizon in listed),
        ]
        for curve in curves
    ]
    headings = ["Scheme", "Predictor", "Bits", *(f"+{horizon}" for horizon in listed)]
    print_table(headings, rows, "ll" + "r" * (1 + len(listed)))
    rest = " --json and --plot have every step." * (step > 1)
    print_text(f"\nMean SGCS so many time steps after the last measurement.{rest}")
