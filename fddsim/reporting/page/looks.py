"""How each compared value of a sweep is drawn and named, in every chart alike."""

import re
import textwrap
from collections import Counter
from typing import NamedTuple

from fddsim.reporting.page.charts import label
from fddsim.reporting.palette import DISTINCT_COLOURS, family_colours, shade
from fddsim.sweeps.results import Results
from fddsim.sweeps.varied import CASE, SCHEME

_SYMBOLS = (
    *("circle", "square", "diamond", "triangle-up", "triangle-down", "cross", "x", "star"),
    *("triangle-left", "triangle-right", "pentagon", "hexagon"),
)
_DASHES = ("solid", "dash", "dot", "dashdot", "longdash")
_LINE_LETTERS = 22
_MOST_LINES = 3


class Look(NamedTuple):
    """`family` is the name of its scheme, and `variant` tells it from the family's other looks."""

    name: str
    family: str
    variant: str
    colour: str
    symbol: str = _SYMBOLS[0]
    dash: str = _DASHES[0]


def looks(results: Results) -> list[Look]:
    """A look for each value of the series.

    Among several families, each keeps its hue and its variants differ in shade. Where variants
    are what is compared, each gets a colour of its own. Markers and dashes change from one value
    to the next, so that a plot can be read in greyscale.
    """
    points = {results.position(point): point for point in reversed(results.points)}
    names = [results.label(points[position]) for position in sorted(points)]
    families = [results.family(points[position]) for position in sorted(points)]
    sizes = Counter(families)
    by_family = len(names) == 1 or (
        results.series in (SCHEME, CASE)
        and len(sizes) > 1
        and (max(sizes.values()) <= 4 or len(names) > len(DISTINCT_COLOURS))
    )
    found, colours = [], family_colours(families)
    for position, (name, family) in enumerate(zip(names, families, strict=True)):
        turn = families[:position].count(family) if by_family else position
        colour = DISTINCT_COLOURS[position % len(DISTINCT_COLOURS)]
        if by_family:
            colour = shade(colours[family], turn, sizes[family])
        kin = [other for other, its in zip(names, families, strict=True) if its == family]
        marks = _SYMBOLS[position % len(_SYMBOLS)], _DASHES[position % len(_DASHES)]
        variant = name if results.series == CASE else _distinction(name, kin)
        found.append(Look(name, family, variant, colour, *marks))
    return found


def line_looks(families: dict[str, str]) -> dict[str, Look]:
    """A look for each line of a study's plot, from the family of each line by its name."""
    listed, colours = list(families.values()), family_colours(families.values())
    by_family = len(listed) == 1 or (len(colours) > 1 and max(Counter(listed).values()) <= 4)
    found = {}
    for position, (name, family) in enumerate(families.items()):
        turn = listed[:position].count(family) if by_family else position
        colour = DISTINCT_COLOURS[position % len(DISTINCT_COLOURS)]
        if by_family:
            colour = shade(colours[family], turn, listed.count(family))
        marks = _SYMBOLS[position % len(_SYMBOLS)], _DASHES[turn % len(_DASHES)]
        found[name] = Look(name, family, "", colour, *marks)
    return found


def folded(name: str) -> str:
    """A name in short lines, for a tick of an axis.

    >>> folded("etype2:combination=6,max_rank=2")
    'etype2:combination=6,<br>max_rank=2'
    """
    lines = [""]
    for word in re.findall(r"[^ ,:/]+[ ,:/]*|[ ,:/]+", name):
        if lines[-1] and len(lines[-1] + word.rstrip()) > _LINE_LETTERS:
            lines.append("")
        lines[-1] += word
    lines = [part for line in lines for part in textwrap.wrap(line, _LINE_LETTERS + 4)]
    if len(lines) > _MOST_LINES:
        lines = [f"{lines[0]}…", *lines[1 - _MOST_LINES :]]
    return "<br>".join(map(label, lines))


def _distinction(name: str, kin: list[str]) -> str:
    """`name` without the first words that all its kin share.

    >>> _distinction("sdp:bits=70", ["sdp:bits=70", "sdp:bits=700"])
    'bits=70'
    """
    shared = max(
        (
            mark.end()
            for mark in re.finditer("[ ,:]+", name)
            if all(f"{other}{mark[0]}".startswith(name[: mark.end()]) for other in kin)
        ),
        default=0,
    )
    return name[shared:] if len(kin) > 1 and name[shared:] else name
