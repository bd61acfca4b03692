"""The other ways in which an array's axes could be named.

A frame fixes where the antennas and the two parts of a complex value lie. Its other axes are FREE,
and the values decide which of them counts users and which holds the frequency.
"""

import itertools
from collections.abc import Iterator
from contextlib import suppress

from fddsim.base.errors import InputError
from fddsim.channel.files.axes import PARTS, UNUSED, Axes, fit_axes, parse_axes
from fddsim.channel.files.options import ReadOptions
from fddsim.channel.files.ports import NR
from fddsim.channel.files.shapes import TOOLS, Source, expected_presets

FREE = "?"
_MOST_AXES = 6
_LONGEST_FLATTENED = 1 << 20
_USUAL_PORTS = (8, 16, 32, 64, 128, 256)
_FEWEST_PORTS, _MOST_UNUSUAL_PORTS = 4, 200


def suggested_axes(source: Source, options: ReadOptions) -> list[Axes]:
    """Namings with a reason behind them: the user's own with some axes joined, then the presets."""
    found = []
    entries = parse_axes(options.axes, TOOLS) if options.axes else ()
    joins = len(entries) - len(source.values.shape)
    for joined in itertools.combinations(range(1, len(entries)), joins) if 0 < joins < 5 else ():
        text = "".join(",*"[place in joined] + entry for place, entry in enumerate(entries))
        with suppress(InputError):
            merged = tuple(text[1:].split(","))
            found.append(fit_axes(merged, source.values, options.panel, options.subbands, False))
    return found + [axes for _, axes in expected_presets(source, options.panel)]


def frame_of(axes: Axes) -> Axes:
    """`axes` without the names that the values are to decide."""
    kept = {
        "angle": "antenna",
        "antenna": "antenna",
        **{name: name for name in (*NR, *PARTS, "cell")},
    }
    sized = zip(axes.names, axes.shape, strict=True)
    return Axes(axes.factors, tuple(kept.get(n, FREE if size > 1 else UNUSED) for n, size in sized))


def frames(source: Source, ports: int, current: Axes | None = None) -> Iterator[Axes]:
    """Frames for `ports` antennas, likeliest first, and then frames for other arrays.

    If the file has a `current` reading, the less usual ones are left out.
    """
    stored = source.values
    if not 0 < sum(size > 1 for size in stored.shape) <= _MOST_AXES:
        return
    places = range(stored.cell_axes, len(stored.shape))
    # NumPy's users tend to put the antennas last, and MATLAB's first.
    ordered = [p for p in (places if source.matlab else places[::-1]) if stored.shape[p] > 1]
    settled = current is not None
    whole = current is not None and (stored.is_complex or bool(current.places(*PARTS)))
    simple = current is not None and whole and not is_flattened(frame_of(current))
    found: list[Axes] = []
    for place in ordered:
        length = stored.shape[place]
        counts = [ports, length] + ([length // 2] if length % 2 == 0 else [])
        for count in dict.fromkeys(counts):
            usual = count in _USUAL_PORTS or not (settled or count > _MOST_UNUSUAL_PORTS)
            if count == ports or (usual and count >= _FEWEST_PORTS):
                flattened = count == ports and not simple
                found += _with_antennas_in(source, place, count, flattened)
    if current is not None and (cell := current.places("cell")):
        # The user has said which axis counts base stations, so no rival may use it otherwise.
        found = [
            frame.renamed({cell[0]: "cell"})
            for frame in found
            if frame.factors == current.factors and frame.names[cell[0]] in (FREE, UNUSED)
        ]
    yield from sorted(found, key=lambda frame: _rank(frame, source, ports))


def is_flattened(frame: Axes) -> bool:
    """Whether a free axis shares its stored axis with another."""
    shared = (len(sizes) > 1 for sizes in frame.factors for _ in sizes)
    return any(one and name == FREE for one, name in zip(shared, frame.names, strict=True))


def _rank(frame: Axes, source: Source, ports: int) -> tuple[bool, ...]:
    real = not source.values.is_complex and not frame.places(*PARTS)
    other_array = frame.size("antenna") != ports
    return (
        real,
        other_array or is_flattened(frame),
        is_flattened(frame),
        frame.size("antenna") < min(ports, 8),
    )


def _with_antennas_in(source: Source, place: int, count: int, flattened: bool) -> Iterator[Axes]:
    """The frames that have `count` antennas within the stored axis `place`."""
    stored = source.values
    plain = [[(FREE if size > 1 else UNUSED, size)] for size in stored.shape]
    homes: list[int | None] = [None]
    if not stored.is_complex:
        pairs = [p for p, size in enumerate(stored.shape) if size == 2 and p >= stored.cell_axes]
        # Without an axis of their own, the two parts may share any other.
        shared = [p for p, size in enumerate(stored.shape) if size % 2 == 0 and p > 0 and flattened]
        homes = [*dict.fromkeys([*pairs[::-1], place, *([] if pairs else shared)]), None]
    for home in homes:
        held: dict[int, list[tuple[str, int]]] = {place: [("antenna", count)]}
        if home is not None:
            held.setdefault(home, []).append(("complex", 2))
        orders = []
        for axis, own in enumerate(plain):
            factors = held.get(axis, own)
            rest, spare = divmod(own[0][1], factors[0][1] * (2 if len(factors) > 1 else 1))
            if (
                spare
                or not rest
                or (rest > 1 and (not flattened or own[0][1] > _LONGEST_FLATTENED))
            ):
                break
            orders.append(itertools.permutations([(FREE, rest)] * (rest > 1) + factors))
        else:
            for layout in itertools.product(*orders):
                sizes = tuple(tuple(size for _, size in axis) for axis in layout)
                yield Axes(sizes, tuple(name for axis in layout for name, _ in axis))
