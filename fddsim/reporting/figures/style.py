"""How figures look: one colour and one marker for each scheme, so that greyscale loses nothing."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from fddsim.reporting.palette import family_colours

SETTINGS: dict[str, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e3e3e3",
    "grid.linewidth": 0.6,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "lines.linewidth": 1.2,
    "lines.markeredgewidth": 0.8,
    "savefig.dpi": 200,
    # Publishers refuse the default Type 3 fonts.
    "pdf.fonttype": 42,
    # A scheme's options may hold a dollar sign, as in a file's name.
    "text.parse_math": False,
    "svg.hashsalt": "fddsim",
}

_MARKERS = {
    "ind-ext2": "v",
    "ind-int5": "1",
    "ind-pcb": "x",
    "indpi-ext2": "^",
    "indpi-int5": ">",
    "indpi-pcb": "d",
    "owp-ext2": "p",
    "owp-int5": "s",
    "owp-pcb": "P",
    "swp-ext2": "+",
    "swp-int5": "o",
    "swp-pcb": "D",
    "type1": "h",
    "type2": "X",
    "etype2": "<",
    "etype2-doppler": "4",
    "etype2-ps": "3",
    "sdp": "*",
    "tsodft": "H",
    "data-driven": "8",
}
# Stars and asterisks, as (points, kind, angle).
_SPARE_MARKERS = ((4, 1, 0), (6, 1, 0), (4, 1, 45), (8, 1, 0), (6, 2, 0))
_MARKER_SIZES = {"*": 8.5, "D": 4.2, "s": 4.5, "o": 4.8}
_VARIANTS = (("-", "full"), ("--", "none"), ("-.", "left"), (":", "bottom"))


@dataclass(frozen=True)
class Look:
    """A line's appearance. Variants of a scheme differ in dashes and in the marker's fill."""

    scheme: str
    variant: int = 0
    marked: bool = True

    @property
    def name(self) -> str:
        return self.scheme.partition(":")[0]

    def keywords(self, others: Collection[str] = ()) -> dict[str, Any]:
        """The keywords of matplotlib's `plot`, in a figure that also shows the schemes `others`."""
        name, names = self.name, {self.name, *others}
        dashes, fill = _VARIANTS[self.variant % len(_VARIANTS)]
        line: dict[str, Any] = {"color": family_colours(names)[name], "linestyle": dashes}
        if not self.marked:
            return line
        if name in _MARKERS:
            marker: Any = _MARKERS[name]
            size = _MARKER_SIZES.get(marker, 5.5)
        else:
            place = sorted(names - set(_MARKERS)).index(name)
            marker, size = _SPARE_MARKERS[place % len(_SPARE_MARKERS)], 8
        return line | {"marker": marker, "markersize": size, "fillstyle": fill}
