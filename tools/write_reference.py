"""Write the reference pages that derive from the code: `python tools/write_reference.py docs`."""

import ast
import inspect
import sys
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from python_reference import python_reference

import fddsim
from fddsim.base.settings import describe
from fddsim.messages.audit import fold_repeats
from fddsim.messages.cqi import CqiFormat
from fddsim.schemes.definition import SCHEMES
from fddsim.sim.keys.feedback import GroupSection
from fddsim.sim.summary import Summary

NOTICE = "<!-- Written by `make reference`. Edit the code that it describes, not this page. -->\n"
LAID_OUT = ["swp-ext2", "swp-int5", "swp-pcb", "perfect", "type1", "type2", "etype2"]


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table."""
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(
        "| " + " | ".join(str(c).replace("|", "\\|") for c in line) + " |\n" for line in lines
    )


def settings_table(noun: str, rows: Iterable[tuple[str, str, str, str]]) -> str:
    """The rows of `fddsim.base.settings.describe` as a table."""
    lines = []
    for name, default, choices, about in rows:
        sentence = about[0].upper() + about[1:].rstrip(".") + "."
        listed = f" One of {choices}." if choices else ""
        lines.append([f"`{name}`", default and f"`{default}`", sentence + listed])
    return table([noun, "Default", "Meaning"], lines)


def scenario_keys() -> str:
    """Every scenario key, by section."""
    sections: dict[str, list[tuple[str, str, str, str]]] = {}
    groups = [(f"groups.NAME.{name}", *rest) for name, *rest in describe(GroupSection)]
    for name, *rest in [*describe(fddsim.Scenario), *groups]:
        if name == "groups":
            continue
        section, _, key = name.rpartition(".")
        sections.setdefault(section, []).append((key, rest[0], rest[1], rest[2]))
    page = "# Scenario keys\n\nAll are optional. "
    page += "[The guide](../guides/scenarios.md) shows their use.\n"
    for section, rows in sections.items():
        page += (
            f"\n## {f'[{section}]' if section else 'Top level'}\n\n{settings_table('Key', rows)}"
        )
    return page


def summary_keys() -> str:
    """The fields of a run's summary, from the docstrings beneath them."""
    body = ast.parse(inspect.getsource(Summary)).body[0].body  # type: ignore[attr-defined]
    rows = [
        [f"`{ast.unparse(field.target)}`", ast.literal_eval(about.value)]
        for field, about in pairwise(body)
        if isinstance(field, ast.AnnAssign)
    ]
    return (
        "# A run's summary\n\nThese are the keys of `fddsim run --json` and of `summary.json`, and "
        "the attributes of what\n`fddsim.run` returns. A sweep's table has those that are not "
        f"lists. A mean over nothing is null.\n\n{table(['Key', 'Meaning'], rows)}"
    )


def scheme_reference() -> str:
    """Every built-in scheme with its options, and the layouts at the default configuration."""
    by_options: dict[type, list[str]] = {}
    for name in filter(SCHEMES.is_built_in, SCHEMES.names()):
        by_options.setdefault(SCHEMES.get(name).options, []).append(name)
    names = [name for group in by_options.values() for name in group]
    page = "# Schemes, options and layouts\n\nA scheme is written `name[:key=value,...]`, "
    page += "alike on the command line, in scenarios and in Python.\n\n"
    page += table(["Scheme", "What it sends"], ([f"`{n}`", SCHEMES.get(n).about] for n in names))
    page += "\n## Options\n"
    common = set.intersection(*(set(describe(SCHEMES.get(n).options)) for n in LAID_OUT[:3]))
    shared = [row for row in describe(SCHEMES.get("swp-int5").options) if row in common]
    page += f"\n### All of the paper's schemes\n\n{settings_table('Option', shared)}"
    for options, group in by_options.items():
        if rows := [row for row in describe(options) if row not in common]:
            page += f"\n### {', '.join(group)}\n\n{settings_table('Option', rows)}"
    page += (
        "\n## Layouts\n\nThese are the largest reports with default options, an 8x2 array and 25 "
        "subbands; `fddsim audit`\nshows any other. A field that is sent several times has the "
        "offset of its first. The other\nprinciples send the same fields as `swp`. "
        "[`sdp`](sdp-format.md) and [`sdt`](sdt-format.md) have their own pages.\n"
    )
    for name in LAID_OUT:
        for report in fddsim.audit(name)["reports"]:
            if report["kind"] != "wideband" or name == LAID_OUT[0]:
                title = "swp" if report["kind"] == "wideband" else name
                page += f"\n### {title}, {report['kind']} report: {report['bits']} bits\n\n"
                page += _layout_table(fold_repeats(report["fields"]))
    cqi = ([f"`{f.name}`", f.size({}), f.about] for f in CqiFormat(25, 1).fields)
    return page + f"\n### CQI\n\n{table(['Field', 'Width', 'Meaning'], cqi)}"


def _layout_table(fields: list[dict[str, Any]]) -> str:
    first = 0 if any(field["section"] for field in fields) else 1
    rows = [
        [f["section"], f"`{f['name']}`", f["offset"], f["width"], f["times"], f["about"]][first:]
        for f in fields
    ]
    return table(["Section", "Field", "Offset", "Width", "Times", "Meaning"][first:], rows)


if __name__ == "__main__":
    pages = {"scenario-keys": scenario_keys, "summary": summary_keys, "schemes": scheme_reference}
    pages["python"] = python_reference
    folder = Path(sys.argv[1], "reference")
    folder.mkdir(exist_ok=True)
    for stem, page in pages.items():
        Path(folder, f"{stem}.md").write_text(NOTICE + page(), encoding="utf-8")
