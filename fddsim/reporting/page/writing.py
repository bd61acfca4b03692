"""Telling a run folder from a sweep folder, and writing its page."""

from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from plotly.offline import get_plotlyjs

from fddsim.base.errors import InputError
from fddsim.base.outputs import atomic_file, check_new_file
from fddsim.reporting.page.run_page import run_content
from fddsim.reporting.page.sweep_page import sweep_content
from fddsim.sim.folder import PAGE, PAGE_KIND, SUMMARY
from fddsim.sweeps.store import MARK


def is_sweep_folder(folder: Path) -> bool:
    """Whether a folder is a sweep's, and not a run's. Any other is refused."""
    cure = "Give the folder that `fddsim run` or `fddsim sweep` wrote."
    if not folder.is_dir():
        raise InputError(f"there is no folder {folder}. {cure}")
    if not (folder / MARK).exists() and not (folder / SUMMARY).exists():
        raise InputError(f"{folder} holds neither {SUMMARY} nor {MARK}. {cure}")
    return (folder / MARK).exists()


def write_page(folder: Path, baseline: str | None = None) -> Path:
    """Write the folder's report.html, over any earlier one. A sweep's gains are over `baseline`."""
    is_sweep, path = is_sweep_folder(folder), folder / PAGE
    check_new_file(path, force=True, kind=PAGE_KIND)
    if is_sweep:
        template, content = "sweep.html", sweep_content(folder, baseline)
    elif baseline is not None:
        raise InputError(f"--baseline is for a sweep, and {folder} is one run. Leave it out.")
    else:
        template, content = "run.html", run_content(folder)
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    text = environment.get_template(template).render(
        content, name=folder.resolve().name, plotly=get_plotlyjs()
    )
    with atomic_file(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")
    return path
