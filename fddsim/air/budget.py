"""Sharing one slot's uplink bits among the reports that are due."""

from collections.abc import Mapping, Sequence

from fddsim.messages.frame import Frame, Outgoing


def fit_budget(
    reports: Sequence[Outgoing], frames: Mapping[str, Frame], budget: int, turn: int
) -> list[int | None]:
    """The payload bits that each report may send, or None if there is no room for it.

    Reports are admitted at their shortest, wideband ones first. Then each in turn gets its next
    omissible section while that fits, so the last sections go first, as NR's omission has it.
    `turn` rotates who comes first, so that no UE is always the one left out.
    """
    sizes = [[frames[r.message.kind].size(length) for length in r.lengths] for r in reports]
    order = sorted(
        range(len(reports)),
        key=lambda i: (reports[i].message.kind != "wideband", (i - turn) % len(reports)),
    )
    levels = {}
    for index in order:
        if sizes[index][0] <= budget:
            budget -= sizes[index][0]
            levels[index] = 0
    growing = list(levels)
    while growing:
        index = growing.pop(0)
        here, *more = sizes[index][levels[index] :]
        if more and more[0] - here <= budget:
            budget -= more[0] - here
            levels[index] += 1
            growing.append(index)
    return [r.lengths[levels[i]] if i in levels else None for i, r in enumerate(reports)]
