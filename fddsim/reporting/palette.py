"""One colour for each scheme, shared by every figure and page."""

import colorsys
import itertools
import zlib
from collections.abc import Iterable

# Related schemes share a hue: the wideband principle picks it, and the quantiser the shade.
_BUILT_IN = {
    "perfect": "#000000",
    "ind-ext2": "#8c2d04",
    "ind-int5": "#d95f0e",
    "ind-pcb": "#f09a3e",
    "indpi-ext2": "#7a0177",
    "indpi-int5": "#c51b8a",
    "indpi-pcb": "#f173ac",
    "owp-ext2": "#00502a",
    "owp-int5": "#1b9e77",
    "owp-pcb": "#6cc070",
    "swp-ext2": "#08306b",
    "swp-int5": "#0072b2",
    "swp-pcb": "#56b4e9",
    "type1": "#8a8a8a",
    "type2": "#a68a00",
    "etype2": "#6a51a3",
    "etype2-doppler": "#2b8c8c",
    "etype2-ps": "#b39ddb",
    "sdp": "#d7191c",
    "sdt": "#e08214",
    "srs": "#4d7f17",
    "projections": "#0096c7",
}
SPARE_COLOURS = ("#17a2a2", "#8c6d46", "#5b6f8f", "#b35c7d", "#6b8e23", "#444444")
DISTINCT_COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"),
    *("#56b4e9", "#6a51a3", "#222222", "#8c6d46", "#d7191c"),
)
"""For things that have no colour of their own. The first six are Okabe and Ito's."""
_LIGHTEST = 0.45


def scheme_colour(scheme: str) -> str:
    """The colour of a scheme's name. Its options make no difference."""
    name = scheme.partition(":")[0].strip().lower()
    return _BUILT_IN.get(name) or SPARE_COLOURS[zlib.crc32(name.encode()) % len(SPARE_COLOURS)]


def family_colours(names: Iterable[str]) -> dict[str, str]:
    """A different colour for each of the schemes' `names`: its own, unless another has that.

    >>> len(set(family_colours(["mine", "transformer"]).values()))
    2
    """
    colours: dict[str, str] = {}
    # Steps of the golden angle keep any number of further hues apart.
    hues = (colorsys.hsv_to_rgb(0.381966 * turn % 1, 0.8, 0.7) for turn in itertools.count(1))
    further = ("#" + bytes(round(255 * part) for part in hue).hex() for hue in hues)
    spare = itertools.chain(SPARE_COLOURS, further)
    for name in sorted(set(names), key=lambda name: (name not in _BUILT_IN, name)):
        colour = scheme_colour(name)
        while colour in colours.values():
            colour = next(spare)
        colours[name] = colour
    return colours


def shade(colour: str, turn: int, count: int) -> str:
    """One of `count` ever lighter shades of a colour, the first being the colour itself.

    >>> shade("#000000", 0, 3), shade("#000000", 2, 3)
    ('#000000', '#737373')
    """
    share = _LIGHTEST * turn / max(count - 1, 1)
    return (
        "#" + bytes(round(part + share * (255 - part)) for part in bytes.fromhex(colour[1:])).hex()
    )
