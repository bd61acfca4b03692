"""The sweep folder, and the finished runs in it.

Every file appears whole or not at all, and a run's content follows from its name. So a sweep
that is killed, or two that share a folder, need no lock.
"""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict

from fddsim.base.drafts import remove_abandoned
from fddsim.base.errors import InputError
from fddsim.base.outputs import atomic_file, check_new_folder
from fddsim.base.text_files import check_format, read_lines
from fddsim.sim.summary import Summary
from fddsim.sweeps.plan import Run
from fddsim.version import __version__

FORMAT = "fddsim-sweep"
VERSION = 3

MARK = "sweep.json"
RUNS = "runs"

_FIGURES = {field.name for field in fields(Summary)}
_LARGEST = 1 << 63
"""No figure is so large, and the table's integers cannot be."""


class _Record(BaseModel):
    """The types of what a sweep reads from a stored run."""

    model_config = ConfigDict(defer_build=True)

    key: str
    summary: Summary
    warnings: list[str] = []


def _figure(text: str) -> float:
    if not abs(value := float(text)) < _LARGEST:
        raise ValueError(f"{text} is no figure of a run")
    return value


def check_mark(folder: Path) -> None:
    """Refuse a sweep folder whose format this fddsim does not read."""
    path, cure = folder / MARK, "Make a sweep folder with `fddsim sweep --out`."
    try:
        document = json.loads("".join(read_lines(path)))
    except (json.JSONDecodeError, RecursionError):
        raise InputError(f"{path} is not whole JSON. {cure}") from None
    check_format(document, FORMAT, VERSION, path, cure)


class Store:
    """The runs in a folder that is new, empty or a sweep's. Nothing is written before `claim`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        # Listing comes first: a sweep that starts alongside writes the mark before anything else.
        occupied = folder.is_dir() and any(not e.name.startswith(".") for e in folder.iterdir())
        check_new_folder(folder, force=True)
        if (folder / MARK).exists():
            check_mark(folder)
        elif occupied:
            raise InputError(
                f"the folder {folder} holds something other than a sweep. "
                "Choose a new or empty one with --out."
            )

    def claim(self) -> None:
        """Mark the folder as a sweep's, and clear away what killed sweeps left half written."""
        _write_json(self.folder / MARK, {"format": FORMAT, "version": VERSION})
        for folder in (self.folder, self.folder / RUNS):
            remove_abandoned(folder)

    def load(self, run: Run) -> dict[str, Any] | None:
        """A run's record, or None if it is absent or damaged and must be run."""
        try:
            text = self._path(run).read_bytes()
            _Record.model_validate_json(text, strict=True)
            record: dict[str, Any] = json.loads(text, parse_float=_figure, parse_constant=_figure)
        except (FileNotFoundError, ValueError):
            return None
        summary = record["summary"]
        fits = all(abs(value) < _LARGEST for value in summary.values() if isinstance(value, int))
        return record if record["key"] == run.key and summary.keys() >= _FIGURES and fits else None

    def save(self, run: Run, outcome: dict[str, Any]) -> None:
        """Store a finished run's `summary`, `seconds` and `warnings`."""
        record = {
            "key": run.key,
            "fddsim": __version__,
            "seconds": round(outcome["seconds"], 4),
            "scenario": run.combination.portable | {"seed": run.seed},
            "summary": outcome["summary"],
            "warnings": outcome["warnings"],
        }
        _write_json(self._path(run), record)

    def _path(self, run: Run) -> Path:
        return self.folder / RUNS / f"{run.key}.json"


def _write_json(path: Path, document: dict[str, Any]) -> None:
    with atomic_file(path, tidy=False) as draft:
        draft.write_text(json.dumps(document) + "\n", encoding="utf-8")
