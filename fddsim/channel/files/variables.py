"""Finding the channel among a file's variables."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from fddsim.base.errors import InputError, unknown
from fddsim.base.limits import check_limit
from fddsim.channel.files.cell_arrays import resolved
from fddsim.channel.files.shapes import has_csinet_shape
from fddsim.channel.files.stored import (
    DEEPEST,
    PART_NAMES,
    POLAR_NAMES,
    Node,
    Stored,
    Unusable,
    complex_type,
    join_parts,
    join_polar,
)

_COEFFICIENTS = re.compile(r"(path|p)?_?(coeff?s?|coefficients?|gains?)|a|alpha|cir")
_DELAYS = re.compile(r"(path|p)?_?(delays?|taus?|toas?)")
_CARRIER = re.compile(r"(f_?c|(carrier|cent(er|re))(_?freq(uency)?)?|freq(uency)?)(_?[gm]?hz)?")
_LISTED = 12


@dataclass(frozen=True)
class Candidate:
    """An array that may be the channel. With `delays`, it holds the coefficients of paths."""

    name: str
    values: Stored
    delays: Stored | None = None
    members: tuple[str, ...] = ()
    """The two variables that it is made of, if it is no variable itself."""
    spare_delays: "Candidate | None" = None
    """A variable of delays beside an array whose name does not say that it holds paths."""

    def __str__(self) -> str:
        return f"{self.name or 'the array'} {list(self.values.shape)}"


class _Likelihood(NamedTuple):
    """The signs of a channel, strongest first, so that tuples compare as the likelihoods do."""

    is_array: bool = False
    is_complex: bool = False
    fits_panel: bool = False
    has_three_axes: bool = False


def choose(content: Node, wanted: str | None, ports: int) -> tuple[Candidate, list[str]]:
    """The variable that `--variable` names, or the only likely one; and notes on the choice."""
    if wanted is not None and isinstance(content, dict):
        chosen = _named(content, wanted)
        return chosen, _pair_notes(chosen)
    found = _flatten(content)
    candidates = _candidates(found)
    best = max((_likelihood(candidate, ports) for candidate in candidates), default=_Likelihood())
    blocked = [(n, v) for n, v in found.items() if isinstance(v, Unusable) and v.cure]
    if blocked and not (best.is_complex or best.has_three_axes):
        raise _unusable(*blocked[0])
    if not best.is_array and len(candidates) != 1:
        listing = _listing([_describe(name, node) for name, node in found.items()])
        raise InputError(
            f"the file holds no array that could be a channel; it holds {listing}. "
            "Save the channel as a numeric array [user, subband, antenna]."
        )
    likely = [candidate for candidate in candidates if _likelihood(candidate, ports) == best]
    if len(likely) > 1:
        raise InputError(
            f"several variables could be the channel: {_listing(list(map(str, likely)))}. "
            f"Choose one, as in --variable {likely[0].name}."
        )
    chosen = likely[0]
    notes = _pair_notes(chosen)
    if len(found) > max(1, len(chosen.members)):
        notes.insert(0, f"took {chosen} for the channel; --variable chooses another")
    return chosen, notes


def stated_carrier_ghz(content: Node) -> float | None:
    """The carrier frequency, if the file has one number under a name such as fc or frequency."""
    for name, node in content.items() if isinstance(content, dict) else ():
        found = resolved(node) if _CARRIER.fullmatch(name.lower()) else None
        if isinstance(found, Stored) and set(found.shape) <= {1} and not found.is_complex:
            value = float(found.corner().item())
            if name.lower().endswith("mhz"):
                return value / 1e3 if 0 < value < 1e6 else None
            if 1e8 <= value <= 1e12:
                return value / 1e9
            if 0.1 <= value <= 300:
                return value
    return None


def _flatten(content: Node) -> dict[str, Stored | Unusable]:
    """Everything in a file under its full name, such as `results.H`."""
    found: dict[str, Stored | Unusable] = {}
    for count, (name, node) in enumerate(_walk("", content, 0), 1):
        check_limit("variables", count, "Name the channel with --variable.")
        found[name] = node
    return found


def _walk(name: str, node: Node, depth: int) -> Iterator[tuple[str, Stored | Unusable]]:
    content = resolved(node) if depth <= DEEPEST else Unusable("groups nested too deeply")
    if not isinstance(content, dict):
        yield name, content
        return
    for key, member in content.items():
        yield from _walk(f"{name}.{key}" if name else key, member, depth + 1)


def _candidates(found: dict[str, Stored | Unusable]) -> list[Candidate]:
    arrays = {name: node for name, node in found.items() if isinstance(node, Stored)}
    whole = {name: Candidate(name, values) for name, values in arrays.items()}
    for real, imaginary, stem in _part_pairs(arrays):
        if real in whole and imaginary in whole:
            del whole[real], whole[imaginary]
            name = stem if stem and stem not in found else f"{real},{imaginary}"
            whole[name] = _joined(name, real, imaginary, arrays)
    delays = {_parent(name): name for name in whole if _DELAYS.fullmatch(_leaf(name))}
    for name, candidate in list(whole.items()):
        partner = delays.get(_parent(name))
        if partner not in arrays or partner == name or not candidate.values.is_complex:
            continue
        if _COEFFICIENTS.fullmatch(_leaf(name)):
            whole[name] = Candidate(name, candidate.values, arrays[partner], (name, partner))
            whole.pop(partner, None)
        else:
            whole[name] = replace(candidate, spare_delays=Candidate(partner, arrays[partner]))
    return list(whole.values())


def _part_pairs(arrays: dict[str, Stored]) -> Iterator[tuple[str, str, str]]:
    """Real arrays of one shape whose names differ as H_real and H_imag do, and the shared stem."""
    real = {name.lower(): name for name, values in arrays.items() if not values.is_complex}
    for lower, name in real.items():
        for first, second in (*PART_NAMES, *POLAR_NAMES):
            for match in re.finditer(first, lower):
                before, after = lower[: match.start()], lower[match.end() :]
                other = real.get(before + second + after)
                # A lone letter marks a part only at an end: Hr and Hi, but not train and tiain.
                at_an_end = not after or not before or not after[0].isalpha()
                stem = (name[: match.start()].rstrip("_.-") + name[match.end() :]).strip("_.-")
                if other and (len(first) > 1 or at_an_end):
                    # H_real [8, 25] beside H_imag [7, 25] is a slip; r beside i is nothing.
                    same = arrays[name].shape == arrays[other].shape
                    if same or (len(first) > 1 and len(arrays[name].shape) > 2):
                        yield name, other, stem


def _joined(name: str, first: str, second: str, arrays: dict[str, Stored]) -> Candidate:
    pair = join_polar if _is_polar(first, second) else join_parts

    def join(real: Stored, imaginary: Stored) -> Stored:
        if real.shape != imaginary.shape or imaginary.is_complex:
            raise InputError(
                f"{first} {list(real.shape)} and {second} {list(imaginary.shape)} cannot be the "
                "real and imaginary parts of one array. Expected two real arrays of one shape."
            )
        one, other = real.cell, imaginary.cell
        return Stored(
            real.shape,
            complex_type(real.dtype, imaginary.dtype),
            lambda index: pair(real.read(index), imaginary.read(index)),
            real.cell_axes,
            (lambda number: join(one(number), other(number))) if one and other else None,
        )

    return Candidate(name, join(arrays[first], arrays[second]), members=(first, second))


def _is_polar(first: str, second: str) -> bool:
    return any(one in first.lower() and other in second.lower() for one, other in POLAR_NAMES)


def _likelihood(candidate: Candidate, ports: int) -> _Likelihood:
    sizes = [size for size in candidate.values.shape if size > 1]
    csinet = has_csinet_shape(candidate.values)
    in_parts = 2 in sizes and len(sizes) > 3
    complex_ = candidate.values.is_complex or in_parts or csinet
    is_array = len(sizes) > 1 or csinet or (complex_ and ports in sizes)
    fits = ports in sizes or csinet
    return _Likelihood(is_array, complex_ and len(sizes) > 1, fits, len(sizes) > 2 or csinet)


def _named(content: dict[str, Node], wanted: str) -> Candidate:
    names = [name.strip().strip("/").replace("/", ".") for name in wanted.split(",")]
    # Looking into the other variables costs time, and fails if one of them is broken.
    stems = [name.split(".")[0].lower() for name in names]
    near: Node = {k: v for k, v in content.items() if any(stem in k.lower() for stem in stems)}
    for scope in (near, content):
        found = _flatten(scope)
        chosen = _pair(names, found) if len(names) == 2 else _match(names[0], found)
        # An imaginary part, or the delays of a path list, may go by quite another name.
        has_delays = any(_DELAYS.fullmatch(key.lower()) for key in content)
        is_paths = has_delays or _COEFFICIENTS.fullmatch(names[0].lower())
        alone = chosen and chosen.values.is_complex and not is_paths
        if chosen and (alone or chosen.members or scope is content):
            return chosen
    missing = next((name for name in names if name not in found), wanted)
    raise unknown("variable", missing, list(found)[:200])


def _match(name: str, found: dict[str, Stored | Unusable]) -> Candidate | None:
    node = found.get(name)
    if isinstance(node, Unusable):
        raise _unusable(name, node)
    candidates = _candidates(found)
    for candidate in candidates:
        if name == candidate.name or name in candidate.members:
            return candidate
    inside = [c for c in candidates if c.name.startswith(name + ".")]
    inside = [c for c in inside if c.values.is_complex] or inside
    if len(inside) > 1:
        raise InputError(
            f"{name} holds several arrays: {_listing(list(map(str, inside)))}. "
            f"Choose one, as in --variable {inside[0].name}."
        )
    return inside[0] if inside else None


def _pair(names: list[str], found: dict[str, Stored | Unusable]) -> Candidate | None:
    """`--variable A,B`: coefficients and delays if A is complex, and otherwise two parts."""
    arrays = {}
    for name in names:
        node = found.get(name)
        if node is None:
            return None
        if isinstance(node, Unusable):
            raise _unusable(name, node)
        arrays[name] = node
    first, second = names
    if arrays[first].is_complex or _DELAYS.fullmatch(_leaf(second)):
        return Candidate(first, arrays[first], arrays[second], (first, second))
    return _joined(",".join(names), first, second, arrays)


def _pair_notes(chosen: Candidate) -> list[str]:
    roles = "path coefficients and delays" if chosen.delays else "real and imaginary parts"
    if chosen.members and not chosen.delays and _is_polar(*chosen.members):
        roles = "magnitudes and phases in radians"
    return [f"read {' and '.join(chosen.members)} as {roles}"] if chosen.members else []


def _unusable(name: str, node: Unusable) -> InputError:
    cure = node.cure or "Expected an array of numbers."
    return InputError(f"{name or 'the file'} holds {node.what}. {cure}")


def _describe(name: str, node: Stored | Unusable) -> str:
    what = str(list(node.shape)) if isinstance(node, Stored) else node.what
    return f"{name} ({what})" if name else what


def _listing(items: list[str]) -> str:
    more = f" and {len(items) - _LISTED:,} more" if len(items) > _LISTED else ""
    return ", ".join(items[:_LISTED]) + more or "nothing"


def _parent(name: str) -> str:
    return name.rpartition(".")[0]


def _leaf(name: str) -> str:
    return name.rpartition(".")[2].lower()
