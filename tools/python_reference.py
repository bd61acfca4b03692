"""The page python.md, from the signatures and docstrings of the public names."""

import ast
import inspect
import re
import textwrap
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, get_args

import fddsim
from fddsim.bs.precoder import ScheduledCsi
from fddsim.bs.scheduler import CellState
from fddsim.messages.report_file import Message
from fddsim.offline.evaluation import Evaluation
from fddsim.sim.logs import LogTables
from fddsim.sim.slot_result import SlotResult

OPENING = """\
# Python reference

This page describes every name in `fddsim.__all__`, which is the whole public API, and the results
that they return. They keep working in later releases. Anything that you import from a submodule
may change. The test suite runs every example. They assume `import numpy as np` and
`from fddsim import *`.

## Conventions

- A channel is a complex array [user, subband, antenna], [user, time, subband, antenna] or
  [user, time, rx, subband, antenna].
- Antenna index = p·(columns·rows) + column·rows + row, where p is the polarisation, as in NR.
- A user receives h^T z from the beam z. A decoder returns a unit-norm estimate of h, so an NR
  precoder is the conjugate of the estimate.
- A payload is a `bitarray`, and each value goes most significant bit first.
- In a notebook, a summary, an evaluation and an audit display as tables. Their `to_frame()` gives
  a pandas DataFrame, if pandas is installed.
"""
GROUPS = {
    "Simulating": ("sim", "sweeps", "reporting"),
    "Working on channels and reports": ("offline", "schemes.scheme", "channel", "phy.uci"),
    "Adding your own methods": (),
    "Errors": ("base.errors",),
}
"""By the modules that define their names. The empty one takes the rest."""
METHODS = {
    "Scenario": ("replace", "to_toml"),
    "Simulation": ("step", "summary"),
    "Summary": ("to_frame",),
    "Scheme": ("encode", "parse", "decode"),
    "Codebook": ("decode", "size_cases", "explain", "precoder"),
    "Encoder": ("encode", "encode_wideband", "encode_noisy"),
    "Field": (),
    "Layout": ("pack", "parse"),
}
"""The methods meant for users, in the classes that also have methods for the framework."""
PARTS = (Evaluation, Message, CellState, ScheduledCsi, SlotResult, LogTables)
"""Classes that users meet inside a result or as an argument."""
_WIDTH = 88


def python_reference() -> str:
    """The whole page."""
    groups: dict[str, list[Any]] = {title: [] for title in GROUPS}
    public = [getattr(fddsim, name) for name in sorted(fddsim.__all__, key=str.lower)]
    for thing in public:
        home = thing.__module__.removeprefix("fddsim.")
        titles = [title for title, modules in GROUPS.items() if home.startswith(modules)]
        groups[titles[0] if titles else "Adding your own methods"].append(thing)
    returned = [kind for thing in public for kind in _returned(thing) if kind not in public]
    groups["Results"] = [k for k in dict.fromkeys([*returned, *PARTS]) if k.__name__ != "Summary"]
    parts = [OPENING]
    for title, things in groups.items():
        parts.append(f"## {title}\n")
        if title == "Results":
            parts.append("`run` returns [a summary](summary.md), which has its own page.\n")
        parts += [part for thing in things for part in _entry(thing, thing in public)]
    return "\n".join(parts)


def _returned(thing: Any) -> Iterator[type]:
    annotation = getattr(thing, "__annotations__", {}).get("return")
    for kind in (annotation, *get_args(annotation)):
        if inspect.isclass(kind) and kind.__module__.startswith("fddsim."):
            yield kind


def _entry(thing: Any, is_public: bool) -> Iterator[str]:
    node: Any = ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]
    yield f"### {thing.__name__}\n"
    if isinstance(node, ast.FunctionDef):
        yield _signature(f"fddsim.{node.name}", node)
        yield _prose(ast.get_docstring(node) or "")
        return
    methods = {one.name: one for one in node.body if isinstance(one, ast.FunctionDef)}
    if is_public and "__init__" in methods:
        yield _signature(f"fddsim.{node.name}", methods["__init__"])
    yield _prose(ast.get_docstring(node) or "")
    if thing is fddsim.Scenario:
        yield "Its arguments and attributes are [the scenario keys](scenario-keys.md).\n"
    elif rows := list(_attributes(node, methods)):
        lines = [("Attribute", "Type", "Meaning"), ("---",) * 3, *rows]
        columns = 3 if any(row[2] for row in rows) else 2
        cells = ([cell.replace("|", "\\|") for cell in line[:columns]] for line in lines)
        yield "".join(f"| {' | '.join(line)} |\n" for line in cells)
    for name, method in methods.items():
        about = ast.get_docstring(method)
        is_listed = name in METHODS.get(node.name, [name]) and name != "table_rows"
        if about and is_listed and name[0] != "_" and not _is_property(method):
            yield _signature(f"{node.name}.{name}", method)
            yield _prose(about)


def _attributes(node: ast.ClassDef, methods: dict[str, Any]) -> Iterator[tuple[str, str, str]]:
    for field, after in pairwise([*node.body, None]):
        if isinstance(field, ast.AnnAssign) and (name := ast.unparse(field.target))[0] != "_":
            about = ast.literal_eval(after.value) if isinstance(after, ast.Expr) else ""
            default = (
                f" = {ast.unparse(field.value)}" if isinstance(field.value, ast.Constant) else ""
            )
            yield f"`{name}`", f"`{_code(field.annotation)}{default}`", _line(about)
    for name, method in methods.items():
        if name[0] != "_" and _is_property(method) and (about := ast.get_docstring(method)):
            yield f"`{name}`", f"`{_code(method.returns)}`", _line(about)


def _is_property(method: ast.FunctionDef) -> bool:
    return any("property" in ast.unparse(decorator) for decorator in method.decorator_list)


def _signature(name: str, node: ast.FunctionDef) -> str:
    arguments = node.args
    plain = [*arguments.posonlyargs, *arguments.args]
    defaults = [None] * (len(plain) - len(arguments.defaults)) + arguments.defaults
    listed = [_parameter(*pair) for pair in zip(plain, defaults, strict=True)]
    if arguments.vararg or arguments.kwonlyargs:
        listed.append("*" + (_parameter(arguments.vararg) if arguments.vararg else ""))
    listed += map(_parameter, arguments.kwonlyargs, arguments.kw_defaults)
    listed += ["**" + _parameter(arguments.kwarg)] if arguments.kwarg else []
    listed = [text for text in listed if text not in ("self", "cls")]
    result = "" if _code(node.returns) == "None" else f" -> {_code(node.returns)}"
    text = f"{name}({', '.join(listed)}){result}"
    if len(text) > _WIDTH:
        text = "\n".join([f"{name}(", *(f"    {one}," for one in listed), f"){result}"])
    return f"```py\n{text}\n```\n"


def _parameter(argument: ast.arg, default: ast.expr | None = None) -> str:
    kind = f": {_code(argument.annotation)}" if argument.annotation else ""
    return argument.arg + kind + (f" = {ast.unparse(default)}" if default else "")


def _code(annotation: ast.expr | None) -> str:
    if isinstance(annotation, ast.Constant):  # A forward reference, or None.
        return str(annotation.value)
    return ast.unparse(annotation) if annotation else "None"


def _prose(docstring: str) -> str:
    """A docstring as Markdown, with its examples in fences."""
    fenced = re.sub(r"^>>> .*(\n.+)*", "```pycon\n\\g<0>\n```", docstring, flags=re.MULTILINE)
    return fenced.replace("```\n\n```pycon\n", "") + "\n"


def _line(docstring: str) -> str:
    return " ".join(docstring.partition(">>>")[0].split())
