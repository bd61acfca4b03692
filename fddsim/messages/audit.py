"""A payload or a layout as plain data: fields, offsets and sizes."""

from typing import Any

from fddsim.messages.fields import Values
from fddsim.messages.layout import Layout


def list_fields(layout: Layout, values: Values, with_values: bool = True) -> list[dict[str, Any]]:
    """Each field in the order sent. A repeated one appears each time, with its `repeat`."""
    fields = []
    for placed in layout.describe(values):
        span = placed.span
        field = {"name": span.name, "section": placed.section, "offset": placed.offset}
        field |= {"width": span.width, "about": span.about}
        if span.repeat:
            field["repeat"] = {"name": span.repeat, "index": span.index}
        if with_values:
            field["value"] = span.value
        fields.append(field)
    return fields


def section_sizes(fields: list[dict[str, Any]]) -> dict[str, int]:
    """The bits in each named section of a `list_fields` result."""
    sizes: dict[str, int] = {}
    for field in fields:
        if field["section"]:
            sizes[field["section"]] = sizes.get(field["section"], 0) + field["width"]
    return sizes


def fold_repeats(fields: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A `list_fields` result with each repeated field once, and the `times` that it is sent."""
    folded: dict[object, dict[str, Any]] = {}
    for field in fields:
        key = (field["section"], field["name"]) if "repeat" in field else field["offset"]
        folded.setdefault(key, field | {"times": 0})["times"] += 1
    return list(folded.values())
