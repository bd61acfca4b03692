"""Named axes: what `--axes` says, and fitting it to an array's shape."""

import math
import re
from dataclasses import dataclass
from itertools import chain

from fddsim.base.errors import InputError, unknown
from fddsim.channel.files.ports import NR, SPELLINGS, panel_sizes, words
from fddsim.channel.files.stored import Stored
from fddsim.phy.panel import Panel

Names = tuple[str, ...]

FREQUENCY = ("subband", "subcarrier", "delay", "path")
SPACE = (*NR, "antenna", "angle")
PARTS = ("complex", "polar", "polar_deg")
UNUSED = "_"
LINK = ("user", "cell")
NAMES = (*LINK, "time", "rx", *FREQUENCY, *SPACE, *PARTS, UNUSED)
_SPELLINGS = SPELLINGS | {
    **dict.fromkeys(("ue", "batch", "sample"), "user"),
    # A final s is dropped before this table is read, which leaves b of bs.
    **dict.fromkeys(("b", "gnb", "sector", "station", "transmitter", "trp"), "cell"),
    **dict.fromkeys(("slot", "snapshot", "symbol"), "time"),
    **dict.fromkeys(("frequency", "freq"), "subband"),
    **dict.fromkeys(("ant", "port", "tx"), "antenna"),
    **dict.fromkeys(("reim", "ri"), "complex"),
    "layer": "rx",
    "tap": "delay",
    "1": UNUSED,
}


@dataclass(frozen=True)
class Axes:
    """The meaning of an array's axes, each of which may hold several named ones.

    >>> str(Axes(((40,), (12, 32, 2)), ("user", "subband", "antenna", "complex")))
    'user,subband*antenna*complex'
    """

    factors: tuple[tuple[int, ...], ...]
    """For each stored axis, the sizes of the named axes in it, slowest first."""
    names: Names
    """One name for each entry of `shape`."""

    @classmethod
    def plain(cls, shape: tuple[int, ...], names: Names) -> "Axes":
        """One name for each stored axis."""
        return cls(tuple((size,) for size in shape), names)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(chain(*self.factors))

    def places(self, *names: str) -> tuple[int, ...]:
        """Where in `shape` the axes of these names are."""
        return tuple(place for place, name in enumerate(self.names) if name in names)

    def size(self, *names: str) -> int:
        """The entries along all axes of these names together; 1 if there is none."""
        return math.prod(self.shape[place] for place in self.places(*names))

    def name_among(self, names: Names) -> str | None:
        """The first of these axes' names that is one of `names`."""
        return next((name for name in self.names if name in names), None)

    def renamed(self, changes: dict[int, str]) -> "Axes":
        """With other names at some places."""
        return Axes(self.factors, tuple(changes.get(*entry) for entry in enumerate(self.names)))

    def spelled(self) -> Names:
        """Each stored axis as `--axes` writes it, with the sizes that cannot be worked out."""
        names, result = iter(self.names), []
        for sizes in self.factors:
            own = [next(names) for _ in sizes]
            for place in [p for p, name in enumerate(own) if name not in SPACE + PARTS][1:]:
                own[place] += f"={sizes[place]}"
            result.append("*".join(own))
        return tuple(result)

    def __str__(self) -> str:
        return ",".join(self.spelled())


def parse_axes(text: str, presets: Names = ()) -> Names:
    """The entries of `--axes` in our own spelling, such as `rx=4*antenna`, or one of `presets`."""
    given = words(re.sub(r"\s*([*=])\s*", r"\1", text))
    if len(given) == 1 and given[0] in presets:
        return (given[0],)
    entries = tuple("*".join(_factor(f, presets) for f in entry.split("*")) for entry in given)
    names = [name for entry in entries for name, _ in _factors(entry)]
    for group in ("cell",), ("time",), ("rx",), PARTS, FREQUENCY, ("antenna", "angle"), *zip(NR):
        if len(found := [name for name in names if name in group]) > 1:
            raise InputError(
                f"--axes {text} has both {found[0]} and {found[1]}, where only one axis can be "
                "that. Only user may be repeated. Write cell for an axis of base stations, and _ "
                "for a spare axis of size 1."
            )
    if not set(names) & set(SPACE):
        raise InputError(f"--axes '{text}' has no antenna axis. Write, say, user,subband,antenna.")
    return entries


def fit_axes(
    entries: Names, stored: Stored, panel: Panel, subbands: int | None, matlab: bool
) -> Axes:
    """`entries` on the axes of `stored`. Refuses sizes that contradict their names."""
    known = {**panel_sizes(panel), **dict.fromkeys(PARTS, 2), UNUSED: 1}
    fitted = [_factors(entry) for entry in _one_for_each_axis(entries, stored, matlab)]
    names = tuple(name for entry in fitted for name, _ in entry)
    if not set(names) & set(NR):
        known |= dict.fromkeys(("antenna", "angle"), panel.ports)
    pairs = zip(fitted, stored.shape, strict=True)
    axes = Axes(tuple(_sizes(entry, size, known, subbands) for entry, size in pairs), names)
    if axes.size(*SPACE) != panel.ports:
        raise InputError(
            f"expected {panel.ports} antenna ports for the array {panel}, got {axes.size(*SPACE)}."
        )
    for name, size in zip(names, axes.shape, strict=True):
        if known.get(name, size) != size:
            hint = " If it counts base stations, call it cell." * (name == UNUSED)
            raise InputError(f"expected size {known[name]} for the axis {name}, got {size}.{hint}")
    if axes.places(*PARTS) and stored.is_complex:
        raise InputError("its values are complex already, so no axis holds their two parts.")
    return axes


def sized_axes(entries: Names, shape: tuple[int, ...]) -> Axes:
    """`entries`, one for each axis of `shape`, with no check against an array's ports."""
    factors, known = [_factors(entry) for entry in entries], dict.fromkeys(PARTS, 2)
    sizes = (_sizes(own, size, known, None) for own, size in zip(factors, shape, strict=True))
    return Axes(tuple(sizes), tuple(name for own in factors for name, _ in own))


def axis_name(word: str) -> str | None:
    """The axis that a word in lower case stands for, if any.

    >>> axis_name("ports"), axis_name("snr")
    ('antenna', None)
    """
    name = _SPELLINGS.get(word.removesuffix("s"), word.removesuffix("s"))
    return name if name in NAMES else None


def _factor(word: str, presets: Names) -> str:
    stem, equals, size = word.partition("=")
    if (name := axis_name(stem)) is None:
        raise unknown("--axes name", stem, NAMES + presets)
    if equals and not re.fullmatch(r"[1-9][0-9]{0,11}", size):
        raise InputError(f"expected a size after = in --axes, as in rx=4*antenna, got '{word}'.")
    return name + equals + size


def _factors(entry: str) -> list[tuple[str, int]]:
    """The names in one entry with their sizes, which are 0 where none is given."""
    parts = (factor.partition("=") for factor in entry.split("*"))
    return [(name, int(size or 0)) for name, _, size in parts]


def _one_for_each_axis(entries: Names, stored: Stored, matlab: bool) -> Names:
    """`entries` with the names filled in that may be left out: of size 1, or a cell array's."""
    shape, given = stored.shape, entries
    if stored.cell_axes == 1:
        if "user" not in entries and len(entries) < len(shape) + matlab:
            entries = ("user", *entries)
        elif entries[-1] in LINK and entries[0] not in (*LINK, "time"):
            entries = (entries[-1], *entries[:-1])
        elif "user" in entries and len(entries) == len(shape) - 1 and 1 not in shape:
            entries = ("user", *entries)  # Each cell or file holds a batch of users.
    # MATLAB drops trailing axes of size 1, which the antennas and the two parts never are.
    dropped = set(entries[len(shape) :])
    if len(entries) == len(shape) or (matlab and dropped and not dropped & {"antenna", *PARTS}):
        return entries[: len(shape)]
    if len(entries) == sum(size > 1 for size in shape):
        rest = iter(entries)
        return tuple(next(rest) if size > 1 else UNUSED for size in shape)
    raise InputError(f"the list of axes names {len(given)} axes, but it has {len(shape)}.")


def _sizes(
    entry: list[tuple[str, int]], length: int, known: dict[str, int], subbands: int | None
) -> tuple[int, ...]:
    """The sizes of the named axes in one stored axis of `length`."""
    if len(entry) == 1 and not entry[0][1]:
        return (length,)
    spelled = "*".join(name for name, _ in entry)
    sizes = [size or known.get(name, 0) for name, size in entry]
    if sizes.count(0) > 1 and subbands:
        named = zip(entry, sizes, strict=True)
        sizes = [size or subbands * (name in FREQUENCY) for (name, _), size in named]
    if sizes.count(0) > 1:
        raise InputError(
            f"more than one size in {spelled} is unknown. Give all but one, as in rx=4*delay."
        )
    rest, spare = divmod(length, math.prod(filter(None, sizes)))
    if spare or (rest != 1 and 0 not in sizes):
        product = " x ".join(str(size or "any") for size in sizes)
        raise InputError(f"{spelled} is {product}, which an axis of {length:,} cannot hold.")
    return tuple(size or rest for size in sizes)
