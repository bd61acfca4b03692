"""The subbands of a bandwidth part (TS 38.214 5.2.1.4), and the fields sent for each of them.

Those fields are the block X2 of Type I and Type II. It is sent once, or for the even and then the
odd subbands (TS 38.212 Tables 6.3.2.1.2-4 and -5). A value of X2 is stored under the field's name
for a wideband PMI, and under "NAME even" and "NAME odd" otherwise.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fddsim.base.errors import InputError
from fddsim.messages.fields import Field, Item, Repeat, Section, Values
from fddsim.phy.vectors import Int

MOST_SUBBANDS = {1: 19, 2: 37}
"""The most PMI subbands that a bandwidth part can have, by PMI subbands per CQI subband."""

_SIZES = {range(24, 73): (4, 8), range(73, 145): (8, 16), range(145, 276): (16, 32)}


def count_subbands(prbs: int, subband_size: int, first_prb: int = 0, r: int = 1) -> int:
    """The PMI subbands of a bandwidth part of `prbs` PRBs that starts at common PRB `first_prb`.

    Subbands align to the common grid, so the first and last may be short. With `r` = 2, each half
    of a subband that holds a PRB counts (TS 38.214 5.2.2.2.5).

    >>> count_subbands(100, 8), count_subbands(100, 8, first_prb=6), count_subbands(100, 8, r=2)
    (13, 14, 25)
    """
    sizes = next((sizes for span, sizes in _SIZES.items() if prbs in span), None)
    if sizes is None:
        raise InputError(
            f"expected 24 to 275 PRBs, got {prbs}. TS 38.214 Table 5.2.1.4-2 gives subbands for "
            "no other bandwidth part; below 24 PRBs use type1:pmi=wideband with 1 subband."
        )
    if subband_size not in sizes:
        raise InputError(
            f"TS 38.214 Table 5.2.1.4-2 forbids subbands of {subband_size} PRBs in a bandwidth "
            f"part of {prbs} PRBs. Use a subband size of {sizes[0]} or {sizes[1]}."
        )
    if first_prb < 0:
        raise InputError(f"expected a first PRB of 0 or more, got {first_prb}.")
    if r not in MOST_SUBBANDS:
        raise InputError(f"expected r = 1 or 2 (TS 38.214 5.2.2.2.5), got {r}.")
    step = subband_size // r
    return (first_prb + prbs - 1) // step - first_prb // step + 1


def subband_notes(subbands: int, r: int = 1) -> list[str]:
    """The audit's remark on more subbands than any bandwidth part has, if that is the case."""
    if subbands <= MOST_SUBBANDS[r]:
        return []
    most = "19 subbands" if r == 1 else "19 subbands, or 37 PMI subbands with r=2"
    return [
        f"{subbands} subbands is outside the standard, which has at most {most} "
        "(TS 38.214 5.2.1.4). The same rules are applied to the larger number."
    ]


_HALVES = ("even", "odd")


def x2_items(fields: Sequence[Field], subbands: int, wideband: bool) -> Sequence[Item]:
    """The items that follow X1, given the `fields` of one subband."""
    if wideband:
        return fields
    items: list[Item] = []
    for first, half in enumerate(_HALVES[:subbands]):
        keyed = [replace(field, key=f"{field.name} {half}") for field in fields]
        items.append(Section(f"part 2 {half} subbands", optional=True))
        items.append(Repeat("subband", range(first, subbands, 2), keyed))
    return items


def split_x2(name: str, entries: Int, wideband: bool) -> dict[str, Int]:
    """The values [user, ...] under each key that send `entries` [user, subband, ...].

    A wideband PMI has one subband.
    """
    if wideband:
        return {name: entries[:, 0]}
    halves = enumerate(_HALVES[: entries.shape[1]])
    return {f"{name} {half}": entries[:, first::2] for first, half in halves}


def join_x2(reports: Sequence[Values], name: str, entries: Int) -> None:
    """Put each report's field `name` into `entries` [user, subband, ...], unless it was omitted.

    An omitted odd subband takes the value of the even one below it. An array field may be shorter
    than the last axis.
    """
    even, odd = (f"{name} {half}" for half in _HALVES)
    odd_count, is_array = entries.shape[1] // 2, entries.ndim == 3
    for own, report in zip(entries, reports, strict=True):
        if (first := report.get(even, report.get(name))) is not None:
            own = own[:, : np.shape(first)[-1]] if is_array else own
            own[::2] = first
            own[1::2] = report[odd] if odd in report else own[: 2 * odd_count : 2]
