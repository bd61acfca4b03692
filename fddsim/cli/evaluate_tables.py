"""The tables of `fddsim evaluate`, each narrow enough for 80 columns."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from fddsim.cli.console import print_table, shown

if TYPE_CHECKING:
    from fddsim.offline.evaluation import Evaluation

Cells = dict[str, str]

_WIDTH = 80
_GAP = 3
_LONGEST_NAME = 32


def print_results(results: "Sequence[Evaluation]", setting: str, uplink_snr_db: float) -> None:
    """Bits and SGCS first, then whichever further tables have something to show."""
    names = [
        r.scheme if len(r.scheme) <= _LONGEST_NAME else f"{r.scheme.partition(':')[0][:24]} [{n}]"
        for n, r in enumerate(results, 1)
    ]

    def table(title: str, cells_of: "Callable[[Evaluation], Cells]") -> None:
        rows = [(n, cells) for n, r in zip(names, results, strict=True) if (cells := cells_of(r))]
        if rows:
            print(title, end="\n\n" if title else "")
            _print_in_parts(rows)

    table("", _headline)
    print(f"\nMeans over {results[0].users:,} users, {setting}. Distortion is 1 - SGCS.")
    for number, (name, result) in enumerate(zip(names, results, strict=True), 1):
        if name != result.scheme:
            print(f"[{number}] {result.scheme}")
    table("\nSGCS of each layer:", _layers)
    table(f"\nA report on an uplink of {uplink_snr_db:g} dB, without CQI:", _uplink)
    bounded = any(result.se_bound for result in results)
    brackets = " (the paper's lower bound)" * bounded
    table(f"\nBit/s/Hz per user under four-user zero-forcing{brackets}:", _rates)
    table("\nThe distortion outside the wideband basis, and the rest:", _parts)


def _headline(result: "Evaluation") -> Cells:
    no_size = "-" if result.scheme.startswith("estimate") else "ideal"
    cells = {
        "Bits": no_size if result.bits is None else f"{round(result.bits, 1):g}",
        "SGCS": f"{result.sgcs:.4f}",
        "Distortion": f"{result.distortion:.4f}",
        "Cosine": shown(result.cosine, ".4f"),
    }
    if result.nmse is not None:
        cells["NMSE dB"] = "exact" if result.nmse_db is None else f"{result.nmse_db:.2f}"
    return cells


def _uplink(result: "Evaluation") -> Cells:
    figures = {
        "Resource elements": result.resource_elements,
        "Symbols": result.symbols,
        "PAPR dB": result.papr_db,
        "Basis bits": result.basis_bits,
    }
    return {name: f"{round(value, 1):g}" for name, value in figures.items() if value is not None}


def _layers(result: "Evaluation") -> Cells:
    layers = result.sgcs_by_layer if len(result.sgcs_by_layer) > 1 else []
    return {f"Layer {number}": shown(sgcs, ".4f") for number, sgcs in enumerate(layers, 1)}


def _rates(result: "Evaluation") -> Cells:
    bound = result.se_bound
    return {
        f"SNR {snr} dB": f"{rate:.2f}" + (f" ({bound[snr]:.2f})" if bound else "")
        for snr, rate in result.se.items()
    }


def _parts(result: "Evaluation") -> Cells:
    parts = {"Projection": result.projection_distortion, "Subband": result.subband_distortion}
    return {name: f"{part:.4f}" for name, part in parts.items() if part is not None}


def _print_in_parts(rows: list[tuple[str, Cells]]) -> None:
    """One table, or several with a few of the columns each."""
    first = max(len("Scheme"), *(len(name) for name, _ in rows))
    parts: list[list[str]] = [[]]
    used = first
    for heading in dict.fromkeys(heading for _, cells in rows for heading in cells):
        width = _GAP + max(len(heading), *(len(cells.get(heading, "")) for _, cells in rows))
        if used + width > _WIDTH:
            parts.append([])
            used = first
        parts[-1].append(heading)
        used += width
    for headings in parts:
        if headings is not parts[0]:
            print()
        body = [[name, *(cells.get(heading, "-") for heading in headings)] for name, cells in rows]
        print_table(["Scheme", *headings], body, "l" + "r" * len(headings))
