"""The manual is run: its `sh` and `python` blocks, its links, and its generated pages."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import fddsim
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
}
PREAMBLE = """
import pathlib as _pathlib, subprocess as _subprocess
from fddsim.cli.main import main as _main
def _fddsim(arguments):
    try:
        _main(arguments)
    except SystemExit as stop:
        assert not stop.code, arguments
"""


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.S | re.M)


def call(command, alone):
    """Python that runs a shell `command`: in the same process where it can, to start just once."""
    if alone or not command.startswith("fddsim ") or re.search(r"[|<>$*;&]", command):
        return f"_subprocess.run(['bash', '-euo', 'pipefail', '-c', {command!r}], check=True)"
    return f"_fddsim({shlex.split(command, comments=True)[1:]!r})"


def script(page):
    """One Python program that does all that the page does, in order."""
    lines = [PREAMBLE]
    for language, code in blocks(page):
        if name := re.match(r"# (\S+\.(?:toml|py))\n", code):
            lines.append(f"_pathlib.Path({name[1]!r}).write_text({code!r}, encoding='utf-8')")
        elif language == "python":
            lines.append(code)
        elif language == "sh":
            # A command must not profit from what the page has registered in Python.
            alone = "register_" in "".join(lines)
            lines += [call(line, alone) for line in code.replace("\\\n", " ").splitlines() if line]
    return "\n".join(lines)


def execute(arguments, folder):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=ENVIRONMENT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if {"sh", "python"} & {language for language, _ in blocks(page)}],
    ids=name_of,
)
def test_the_page_s_commands_and_examples_run(page, tmp_path):
    execute(["-c", script(page)], tmp_path)


def test_the_scenario_script_ranks_its_schemes(tmp_path):
    lines = execute([ROOT / "scenarios" / "compare_schemes.py"], tmp_path).splitlines()[1:]
    throughput = {line.split()[0]: float(line.split()[3]) for line in lines}
    assert (
        throughput["type1"]
        < throughput["ind-ext2"]
        < throughput["swp-int5"]
        < throughput["perfect"]
    )


def test_the_generated_pages_are_current(tmp_path):
    execute([ROOT / "tools" / "write_reference.py", tmp_path], tmp_path)
    written = list(tmp_path.rglob("*.md"))
    assert len(written) == 4
    for page in written:
        kept = ROOT / "docs" / page.relative_to(tmp_path)
        assert page.read_bytes() == kept.read_bytes(), "run `make reference`"


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere_and_the_index_lists_the_page(page):
    prose = re.sub(
        r"^```.*?^```$|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.S | re.M
    )
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    if name_of(page) not in ("README.md", "index.md"):
        assert f"({name_of(page)})" in (ROOT / "docs" / "index.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", fddsim.__all__)
def test_a_public_name_has_an_example(name):
    assert ">>> " in getattr(fddsim, name).__doc__


def test_the_index_lists_no_page_twice():
    listed = re.findall(r"^\| \[.*?\]\((.*?)\)", (ROOT / "docs/index.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(set(listed))
