"""MATLAB's cell arrays and struct arrays, stacked into one array or one record of arrays."""

import itertools
import math
from functools import partial

import numpy as np

from fddsim.base.errors import InputError
from fddsim.channel.files.stored import (
    DEEPEST,
    EMPTY,
    Cells,
    Deferred,
    Index,
    Node,
    Stored,
    Unusable,
    Values,
    complex_type,
)

_PEEK = 8


def resolved(node: Node, depth: int = 0) -> Stored | Unusable | dict[str, Node]:
    """`node` as an array or a record. A cell array's axes come before those of its content."""
    if depth > DEEPEST:
        return Unusable("cells nested too deeply")
    if isinstance(node, Deferred):
        return resolved(node.load(), depth + 1)
    if not isinstance(node, Cells):
        return node
    count = math.prod(node.shape)
    if count == 0:
        return EMPTY
    first = resolved(node.item(0), depth + 1)
    if isinstance(first, dict):
        if count == 1:
            return first
        return {
            name: Cells(node.shape, partial(_field, node, name, depth), node.label)
            for name in first
        }
    if count == 1:
        return first
    if isinstance(first, Unusable):
        return Unusable(f"cells, the first of which holds {first.what}", first.cure)
    return _stacked(node, first, depth)


def _field(cells: Cells, name: str, depth: int, index: int) -> Node:
    record = resolved(cells.item(index), depth + 1)
    return record.get(name, EMPTY) if isinstance(record, dict) else EMPTY


def _stacked(cells: Cells, first: Stored, depth: int) -> Stored:
    """Cells are looked at only as they are read, since there may be very many."""
    grid = tuple(size for size in cells.shape if size > 1)

    def cell(number: int) -> Stored:
        content = resolved(cells.item(number), depth + 1)
        if not isinstance(content, Stored):
            what = content.what if isinstance(content, Unusable) else "a struct"
            raise InputError(
                f"{cells.label(number)} holds {what}. Expected numbers in each: remove that one."
            )
        return content

    # The first cell may be untypical. MATLAB stores a zero user as a real array, and drops the
    # last axis of a user with one path.
    peeked = {0: first}
    for number in range(1, min(_PEEK, math.prod(grid))):
        item = cells.item(number)
        if isinstance(item := item.load() if isinstance(item, Deferred) else item, Stored):
            peeked[number] = item
    place_of_model, model = max(peeked.items(), key=lambda entry: len(entry[1].shape))
    types = [content.dtype for content in peeked.values()]
    dtype = complex_type(*types) if any(t.kind == "c" for t in types) else np.result_type(*types)

    def read(index: Index) -> Values:
        parts = []
        for place in itertools.product(*(range(s.start, s.stop) for s in index[: len(grid)])):
            number = int(np.ravel_multi_index(place, grid, order="F"))
            content = cell(number)
            if content.shape != model.shape:
                raise InputError(
                    f"{cells.label(number)} has the shape {list(content.shape)}, but "
                    f"{cells.label(place_of_model)} has {list(model.shape)}. Give all one shape."
                )
            parts.append(content.read(index[len(grid) :]))
        return np.stack(parts).reshape([part.stop - part.start for part in index])

    return Stored(grid + model.shape, dtype, read, len(grid) + model.cell_axes, cell)
