"""A CSV table as an array: its headings say which columns are axes and which hold the values."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fddsim.base.errors import InputError
from fddsim.base.limits import check_limit
from fddsim.channel.files.axes import FREQUENCY, LINK, PARTS, SPACE, UNUSED, axis_name
from fddsim.channel.files.csv_text import CsvText
from fddsim.channel.files.stored import (
    PART_NAMES,
    POLAR_NAMES,
    Container,
    Node,
    Values,
    in_memory,
    join_parts,
    join_polar,
    natural_key,
)
from fddsim.phy.vectors import Int

_CARTESIAN = (("real", "im"), ("re", "imag"), ("real", "img"), *PART_NAMES)
_UNITS = {"db", "deg", "degree", "degrees", "rad", "radians", "lin", "linear", "part"}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_FILLERS = {"i", "k", "n", "hz", "khz", "mhz", "ghz", "step", *_SECONDS}
_COUNTING = re.compile(r"(ids?|idx|index|ind|no|nr|num|number)$")
_HEADINGS = {
    **dict.fromkeys(("sb", "band", "prb", "rb"), "subband"),
    **dict.fromkeys(("sc", "tone", "carrier"), "subcarrier"),
    **dict.fromkeys(("usr", "drop", "realisation", "realization"), "user"),
    **dict.fromkeys(("t", "timestamp", "frame"), "time"),
    **dict.fromkeys(("part", "component"), "complex"),
    **dict.fromkeys(("element", "antennaport"), "antenna"),
    **dict.fromkeys(("ray", "cluster"), "path"),
    "basestation": "cell",
    "tau": "delay",
}
_OF_ANTENNAS = re.compile(r"(rx|ue|receive|tx|bs|gnb|transmit)(ant|antenna|port|element)s?")
_OWN_ORDER = ("user", "time", "rx", "subband", "antenna")
_MOST_COUNTERS = 5
_NEARLY_ALL = 0.9
"""Unnamed columns count the rows if they fill this share of their grid, and few rows repeat."""


@dataclass(frozen=True)
class _Key:
    """A column that gives each row's place along one axis."""

    column: int
    heading: str
    name: str | None
    """The axis, if the heading names one."""
    labels: Values
    """The distinct entries, in rising order."""
    index: Int
    """[row]: the place of its entry among `labels`."""

    @property
    def title(self) -> str:
        return self.heading or f"column {self.column + 1}"


class _Pair(NamedTuple):
    """The columns of a value's two parts."""

    first: int
    second: int
    stem: str
    is_polar: bool


def open_csv(raw: bytes) -> Container:
    """A table of numbers, with an axis for each column that counts its rows, in their order."""
    text = CsvText.split(raw)
    headings = text.headings(lambda cells: bool(_pairs(cells) or any(map(_axis_of, cells))))
    notes = []
    if headings is None and text.above:
        notes.append(f"skipped {len(text.above)} line{'s' * (len(text.above) > 1)} of headings")
    headings = _numbered(headings or [""] * text.width)
    pairs = _pairs(headings)
    numeric = [column for pair in pairs for column in pair[:2]] or [
        column
        for column, heading in enumerate(headings[: text.width])
        if not (_axis_of(heading) or text.is_text(column) or _is_index(heading, headings))
    ]
    if not numeric:
        raise InputError("no column holds the channel's values. Head two columns real and imag.")
    others = sorted(set(range(len(headings))) - set(numeric))
    values, cells = text.read(numeric, others)
    lines = np.array([number for number, _ in text.rows])
    columns = [_key(c, headings[c], own, lines) for c, own in zip(others, cells, strict=True)]
    counters = [] if pairs else list(_leading_counters(values, numeric, headings))
    keys = _choose_keys(columns, counters, len(values))
    last = max((key.column for key in keys), default=-1)
    if not pairs:  # The values begin after the columns that count the rows.
        skipped = sum(key.column <= last for key in counters)
        values, numeric = values[:, skipped:], numeric[skipped:]
    delays = _path_delays(keys, columns)
    used = {*numeric, *(key.column for key in [*keys, *filter(None, [delays])])}
    if ignored := [h or f"number {c + 1}" for c, h in enumerate(headings) if c not in used]:
        notes.append(f"ignored the column{'s' * (len(ignored) > 1)} {', '.join(ignored[:8])}")
    places = _places(keys, lines, may_lack_paths=delays is not None)
    kind = _in_linear_units(values, pairs, headings, notes)
    if delays is not None:
        return _path_list(keys, places, values, kind, delays, notes)
    return _response(keys, places, values, pairs, kind, notes)


# Headings.


def _numbered(headings: list[str]) -> list[str]:
    """`headings` with a number after each one that is repeated.

    >>> _numbered(["ue", "re", "im", "re", "im"])
    ['ue', 're 0', 'im 0', 're 1', 'im 1']
    """
    totals, seen, result = Counter(headings), Counter[str](), []
    for heading in headings:
        result.append(f"{heading} {seen[heading]}" if heading and totals[heading] > 1 else heading)
        seen[heading] += 1
    return result


def _words(heading: str) -> list[str]:
    return re.findall(r"[a-z]+|[0-9]+", heading.lower().replace("\u00b5", "u"))


def _stem(heading: str) -> str:
    """A heading in one word, without units and words such as index."""
    return "".join(w for w in _words(heading) if w not in _FILLERS and not _COUNTING.fullmatch(w))


def _axis_of(heading: str) -> str | None:
    """The axis that a heading names.

    >>> [_axis_of(heading) for heading in ("UE ID", "rxAnt", "Frequency (MHz)", "port3")]
    ['user', 'rx', 'subband', None]
    """
    kept = _stem(heading)
    for word in kept, _COUNTING.sub("", kept):
        if end := _OF_ANTENNAS.fullmatch(word):
            return "rx" if end[1] in ("rx", "ue", "receive") else "antenna"
        name = _HEADINGS.get(word) or (axis_name(word) if len(word) > 1 else None)
        if name not in (None, UNUSED) and word != "ri":  # In a table, RI is the rank indicator.
            return name
    return None


def _is_index(heading: str, headings: list[str]) -> bool:
    """Whether a heading, among others that say more, is that of a data frame's index."""
    return any(headings) and bool(re.fullmatch(r"(?i)|unnamed: \d+.*|index|level_\d|#", heading))


def _pairs(headings: list[str]) -> list[_Pair]:
    """The columns whose headings differ as re and im do, or else as magnitude and phase do."""
    plain = {" ".join(w for w in _words(h) if w not in _UNITS): c for c, h in enumerate(headings)}
    for names, is_polar in (_CARTESIAN, False), (POLAR_NAMES, True):
        found: dict[int, _Pair] = {}
        for heading, column in plain.items():
            for first, second in names:
                # A part's name starts or ends a word: Hre and re_h, but not frequency.
                for match in re.finditer(rf"\b{first}|{first}\b", heading):
                    before, after = heading[: match.start()], heading[match.end() :]
                    if (other := plain.get(before + second + after)) is not None:
                        stem = "_".join(f"{before} {after}".split())
                        found.setdefault(column, _Pair(column, other, stem, is_polar))
        if found:
            pairs = list(found.values())
            if len({re.sub(r"[0-9]+", "", pair.stem) for pair in pairs}) == 1 and all(
                len(re.findall(r"[0-9]+", pair.stem)) == 1 for pair in pairs
            ):
                pairs.sort(key=lambda pair: natural_key(pair.stem))  # re10 may precede re2.
            return pairs
    return []


# The columns that count rows.


def _key(column: int, heading: str, cells: list[str], lines: Int) -> _Key:
    """A column of numbers, or of labels such as UE3."""
    name = _axis_of(heading)
    texts, index = np.unique(cells, return_inverse=True)
    numbers = np.array([_number(text) for text in texts.tolist()])
    if not np.isnan(numbers).any():
        labels, rank = np.unique(numbers, return_inverse=True)
        return _Key(column, heading, name, labels, rank[index])
    bad = np.isnan(numbers[index]) if np.isnan(numbers[index]).mean() < 0.5 else texts[index] == ""
    if name not in (None, "delay") and bad.any() and not bad.all():
        row = int(np.argmax(bad))
        raise InputError(
            f"expected the {heading} in line {lines[row]}, column {column + 1}, got "
            f"{cells[row][:30]!r}. Correct it."
        )
    order = sorted(range(len(texts)), key=lambda place: natural_key(str(texts[place])))
    if tuple(texts[place].lower() for place in order[::-1]) in _CARTESIAN:
        order.reverse()
    return _Key(column, heading, name, texts[order], np.argsort(order)[index])


def _number(text: str) -> float:
    try:
        return float(text.replace(",", ".").replace(" ", "").lstrip("'"))
    except ValueError:
        return math.nan


def _leading_counters(values: Values, numeric: list[int], headings: list[str]) -> Iterator[_Key]:
    """The first columns of `values` [row, column], for as long as they hold whole numbers."""
    for column, own in zip(numeric[:_MOST_COUNTERS], values.T[:-1], strict=False):
        if not np.isfinite(own).all() or (own != np.round(own.real)).any():
            return
        yield _Key(column, headings[column], None, *np.unique(own.real, return_inverse=True))


def _choose_keys(columns: list[_Key], counters: list[_Key], rows: int) -> list[_Key]:
    """The columns that name axes, and as many unnamed ones as it takes to tell the rows apart."""
    named = _independent([key for key in columns if key.name], rows)
    spare = sorted([*(key for key in columns if not key.name), *counters], key=lambda k: k.column)
    if named and _distinct(named) == rows:
        return named
    # A column with an entry of its own for each row is an index, unless nothing else counts rows.
    index = [key for key in counters[:1] if len(key.labels) == rows > 2]
    keys = list(named)
    for key in [key for key in spare if len(key.labels) < rows][: 2 * _MOST_COUNTERS]:
        is_number = key.labels.dtype.kind == "f"
        if len(key.labels) == 1 and (named or not is_number):
            continue
        if len(key.labels) > 1 and keys and _distinct([*keys, key]) < 1.5 * _distinct(keys):
            continue  # It describes what the other columns count, as a user's SNR does.
        if not (named or is_number):
            continue
        keys = sorted([*keys, key], key=lambda one: one.column)
        filled, grid = _distinct(keys), math.prod(len(one.labels) for one in keys)
        is_whole = filled == rows == grid and rows > 2
        if is_whole or (len(keys) > 1 and filled >= _NEARLY_ALL * max(grid, rows) and rows > 20):
            return keys
    return named or index


def _independent(named: list[_Key], rows: int) -> list[_Key]:
    """`named` without those that follow from another, such as each user's serving cell."""
    varying = [key for key in named if len(key.labels) > 1]
    if len(varying) > 1:  # Then a column that never repeats only numbers the rows.
        rest = [key for key in varying if len(key.labels) < rows]
        if len(rest) > 1:
            named = [key for key in named if len(key.labels) < rows]
    if any(key.name == "path" for key in named):
        named = [key for key in named if key.name not in ("delay", "angle")]
    kept: list[_Key] = []
    core = ("user", "antenna", *FREQUENCY[:2])
    for key in sorted(named, key=lambda one: (one.name not in core, -len(one.labels))):
        follows = any(_distinct([other, key]) == len(other.labels) for other in kept)
        is_taken = any(_group(other.name) == _group(key.name) for other in kept)
        if not follows or (len(key.labels) == 1 and not is_taken and key.name != "angle"):
            kept.append(key)
    kept.sort(key=lambda key: key.column)
    # Beside a column of their antennas, tx counts transmitters and rx counts receivers.
    ends, names = {"tx": "cell", "rx": "user"}, [key.name for key in kept]
    for place, key in enumerate(kept):
        if names.count(key.name) > 1 and _stem(key.heading) in ends:
            kept[place] = replace(key, name=ends[_stem(key.heading)])
    for place, key in enumerate(kept):
        for other in kept[:place]:
            if _group(other.name) == _group(key.name) != "user":
                raise InputError(
                    f"the columns {other.title} and {key.title} both count the axis {key.name}. "
                    "Rename one, or join them into one column."
                )
    return kept


def _group(name: str | None) -> str | None:
    """One name for all the names of one axis."""
    return "subband" if name in FREQUENCY else "antenna" if name == "angle" else name


def _distinct(keys: list[_Key]) -> int:
    """How many different combinations of their entries the rows have."""
    combined = keys[0].index
    for key in keys[1:]:
        combined = np.unique(combined * len(key.labels) + key.index, return_inverse=True)[1]
    return int(combined.max()) + 1


def _places(keys: list[_Key], lines: Int, may_lack_paths: bool) -> Int:
    """[row]: its place in the grid of all `keys`. Refuses a repeated row and a missing one."""
    if not keys:
        return np.arange(len(lines))
    sizes = [len(key.labels) for key in keys]
    check_limit("bytes in memory", 16 * math.prod(sizes), "Do its columns count axes as headed?")

    def described(place: int) -> str:
        entries = (
            key.labels[n] for key, n in zip(keys, np.unravel_index(place, sizes), strict=True)
        )
        texts = (entry if isinstance(entry, str) else f"{entry:.12g}" for entry in entries)
        return ", ".join(f"{key.title} = {text}" for key, text in zip(keys, texts, strict=True))

    places: Int = np.ravel_multi_index([key.index for key in keys], sizes)
    order = np.argsort(places, kind="stable")
    if len(repeats := np.flatnonzero(np.diff(places[order]) == 0)):
        first, second = order[repeats[0] : repeats[0] + 2]
        raise InputError(
            f"lines {lines[first]} and {lines[second]} both give {described(places[first])}. "
            "Remove one, or add a column that tells them apart, such as time or rx."
        )
    present = np.zeros(sizes, bool)
    present.flat[places] = True
    if may_lack_paths:  # A link may have fewer paths than others, or none.
        ports = tuple(axis for axis, key in enumerate(keys) if key.name in SPACE)
        present |= ~present.any(axis=ports, keepdims=True)
    if missing := present.size - int(np.count_nonzero(present)):
        more = f", nor for {missing - 1:,} more" * (missing > 1)
        raise InputError(
            f"there is no row for {described(int(np.argmin(present)))}{more}. Is the file cut "
            "short? Add what is missing, or remove that user."
        )
    return places


def _axis_names(keys: list[_Key], notes: list[str]) -> list[str] | None:
    """The keys' axes. Unnamed ones take the names that are left, in fddsim's own order."""
    named = {_group(key.name) for key in keys if key.name}
    named |= {"antenna"} if named & set(SPACE) else set()
    unnamed = [key for key in keys if key.name is None]
    left = [name for name in ("user", "subband", "antenna", "time", "rx") if name not in named]
    if not named or len(unnamed) > len(left):
        return None
    given = sorted(left[: len(unnamed)], key=_OWN_ORDER.index)
    for key, name in zip(unnamed, given, strict=True):
        notes.append(f"took {key.title} for the axis {name}; a heading may name another")
    return [key.name or given.pop(0) for key in keys]


# The values.


def _in_linear_units(
    values: Values, pairs: list[_Pair], headings: list[str], notes: list[str]
) -> str | None:
    """Convert any magnitudes in dB in place, and return the name of the parts' axis."""
    if not pairs:
        return None
    if values.dtype.kind == "c":
        raise InputError(
            f"the columns {headings[pairs[0].first]} and {headings[pairs[0].second]} hold complex "
            "numbers. Expected one real part in each."
        )
    if not pairs[0].is_polar:
        return "complex"
    if "db" in _words(headings[pairs[0].first]):
        with np.errstate(over="ignore"):
            values[:, ::2] = 10 ** (values[:, ::2] / 20)
    unit = headings[pairs[0].second].lower()
    in_degrees = "deg" in unit or "\u00b0" in unit
    if not in_degrees and "rad" not in unit:
        largest = np.abs(np.nan_to_num(values[:, 1::2])).max()
        in_degrees = bool(90 < largest <= 360)
        notes.append(f"took the phases to be in {'degrees' if in_degrees else 'radians'}")
    return "polar_deg" if in_degrees else "polar"


def _on_grid(keys: list[_Key], places: Int, values: Values) -> Values:
    """`values` [row, ...] with the rows along one axis for each key. A row that lacks is zero."""
    sizes = [len(key.labels) for key in keys] or [len(values)]
    grid = np.zeros((math.prod(sizes), *values.shape[1:]), values.dtype)
    grid[places] = values
    return grid.reshape(*sizes, *values.shape[1:])


def _response(
    keys: list[_Key],
    places: Int,
    values: Values,
    pairs: list[_Pair],
    kind: str | None,
    notes: list[str],
) -> Container:
    """The table's array, and its axes if the headings give them all."""
    names = _axis_names(keys, notes)
    lacking = [
        name
        for name, group in (("subband", FREQUENCY), ("antenna", SPACE))
        if not set(names or ()) & set(group)
    ]
    count = len(pairs) or values.shape[1]
    is_complex = bool(pairs) or values.dtype.kind == "c" or bool(set(names or ()) & set(PARTS))
    content: Node | None = None
    last: list[str] | None = None  # The axes along a row.
    if count == 1:
        last = [kind] if kind else []
    elif not lacking and pairs and not all(re.search("[0-9]", pair.stem) for pair in pairs):
        last = [kind or ""]  # Several quantities, such as a channel and its estimate.
        content = {
            pair.stem or "channel": in_memory(_on_grid(keys, places, values[:, 2 * n : 2 * n + 2]))
            for n, pair in enumerate(pairs)
        }
    elif not lacking and not is_complex and count == 2:
        last = ["complex"]
    elif len(lacking) < 2 and is_complex:
        last = [*(lacking or ["rx"]), *filter(None, [kind])]
    firsts, seconds = [pair.first for pair in pairs], [pair.second for pair in pairs]
    in_blocks = count > 1 and pairs and (max(firsts) < min(seconds) or max(seconds) < min(firsts))
    if content is None:
        if in_blocks:  # The stored axes follow the file, because --axes describes the file.
            values = np.concatenate([values[:, ::2], values[:, 1::2]], axis=1)
            last = last and last[::-1]
        grid = _on_grid(keys, places, values)
        content = in_memory(grid[..., 0] if keys and grid.shape[-1] == 1 else grid)
    if names is None or last is None or ("antenna" in lacking and count == 1):
        if keys:
            notes.append(f"took {', '.join(key.title for key in keys)} for the numbers of the rows")
        return Container("CSV", content, notes=tuple(notes))
    axes = (*names, *filter(None, ["*".join(last)]))
    notes.append(f"its headings give the axes {','.join(axes)}")
    return Container("CSV", content, notes=(*notes, *_gaps(keys)), axes=axes)


def _gaps(keys: list[_Key]) -> Iterator[str]:
    """A note on uneven subcarriers or time steps. A subband or port that is absent is refused."""
    for key in keys:
        steps = np.diff(key.labels) if key.labels.dtype.kind == "f" else np.zeros(0)
        if key.name in (None, *LINK) or not len(steps) or steps.max() < 1.5 * steps.min():
            continue
        before, after = key.labels[steps.argmax() :][:2]
        if key.name in ("subband", "antenna") and steps.min() == 1:
            raise InputError(
                f"there is no row for {key.title} = {before + 1:g}. Add those rows, or number "
                "that column without gaps."
            )
        yield f"{key.title} skips from {before:g} to {after:g}, but is read as evenly spaced"


def _path_delays(keys: list[_Key], columns: list[_Key]) -> _Key | None:
    """The column of delays, if the rows are paths."""
    if not any(key.name == "path" for key in keys):
        return None
    delays = next((key for key in columns if key.name == "delay"), None)
    if delays is None or delays.labels.dtype.kind != "f":
        raise InputError("its rows are paths. Add a column delay, with a number in every row.")
    return delays


def _path_list(
    keys: list[_Key], places: Int, values: Values, kind: str | None, delays: _Key, notes: list[str]
) -> Container:
    names = _axis_names(keys, notes)
    if names is None or values.shape[1] != (2 if kind else 1):
        raise InputError(
            "expected a table of paths to have one row for each path and port, with the columns "
            "user, port, path, delay, real and imag."
        )
    gains = values[:, 0].astype(complex)
    if kind == "complex":
        gains = join_parts(values[:, 0], values[:, 1])
    elif kind:
        gains = join_polar(values[:, 0], values[:, 1], degrees=kind == "polar_deg")
    seconds = delays.labels[delays.index] * _SECONDS.get(_words(delays.heading)[-1], 1.0)
    content: Node = {
        "coeff": in_memory(_on_grid(keys, places, gains)),
        "delay": in_memory(_on_grid(keys, places, seconds)),
    }
    notes.append(f"its headings give the axes {','.join(names)}")
    return Container("CSV", content, notes=tuple(notes), axes=tuple(names))
