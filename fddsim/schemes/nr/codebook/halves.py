"""The block X2 of Type I and Type II: sent once, or for the even and then the odd subbands.

See TS 38.212 Tables 6.3.2.1.2-4 and -5. A value of X2 is stored under the field's name for a
wideband PMI, and under "NAME even" and "NAME odd" otherwise.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from fddsim.messages.fields import Field, Item, Repeat, Section, Values
from fddsim.phy.vectors import Int

_HALVES = ("even", "odd")


@lru_cache(maxsize=1024)
def x2_items(fields: tuple[Field, ...], subbands: int, wideband: bool) -> Sequence[Item]:
    """The items that follow X1, given the `fields` of one subband."""
    if wideband:
        return fields
    items: list[Item] = []
    for first, half in enumerate(_HALVES[:subbands]):
        keyed = [replace(field, key=f"{field.name} {half}") for field in fields]
        items.append(Section(f"part 2 {half} subbands", optional=True))
        items.append(Repeat("subband", range(first, subbands, 2), keyed))
    return items


def split_x2(name: str, entries: Int, wideband: bool) -> Values:
    """The values that send `entries` [subband, ...]. A wideband PMI has one row."""
    if wideband:
        return {name: entries[0]}
    halves = enumerate(_HALVES[: len(entries)])
    return {f"{name} {half}": entries[first::2] for first, half in halves}


def join_x2(values: Values, name: str, subbands: int) -> Int | None:
    """The field `name` as [subband, ...], or None if every subband was omitted.

    An omitted odd subband takes the value of the even one below it.
    """
    if name in values:
        return np.repeat(np.asarray(values[name])[None], subbands, axis=0)
    if f"{name} even" not in values:
        return None
    entries = np.repeat(values[f"{name} even"], 2, axis=0)[:subbands]
    if f"{name} odd" in values:
        entries[1::2] = values[f"{name} odd"]
    return entries
