"""The manual's site in Chromium. Pages are known by their titles, wherever they lie."""

import json
import re
import shutil
import subprocess
import sys
from urllib.parse import quote

import pytest

from support import ROOT

EXTRA = """# A page of the test's own

![A plot](extra.svg) [![A linked plot](extra.svg)](#a-page-of-the-tests-own)

{gains}

| Case | Gain |
| --- | --- |
| {words} | {cell} |
""".format(
    gains="it gains +12.3 ± 0.5%, and +7 ±\n11 in the mean rate. " * 30,
    cell="+2 ± 1",
    words="many words " * 40,
)
WRAPPED = r"""
const found = [], walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
while (walker.nextNode()) for (const match of walker.currentNode.data.matchAll(/\d\s±\s\d/g)) {
  const range = document.createRange();
  range.setStart(walker.currentNode, match.index);
  range.setEnd(walker.currentNode, match.index + 5);
  found.push(range.getClientRects().length > 1);
}
found"""


@pytest.fixture(scope="module")
def site(tmp_path_factory, browser):
    for package in ("sphinx", "myst_parser", "furo"):
        pytest.importorskip(package, reason="the site needs `pip install .[docs]`")
    source = shutil.copytree(ROOT / "docs", tmp_path_factory.mktemp("manual") / "docs")
    (source / "extra.md").write_text(EXTRA, encoding="utf-8")
    (source / "extra.svg").write_text(
        '<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9"/>'
    )
    command = [sys.executable, "-m", "sphinx", "--quiet", source, source.parent / "site"]
    subprocess.run(command, check=True, capture_output=True)
    return source.parent / "site"


def titles_found(browser, site, phrase):
    browser.call("Page.navigate", url=f"{(site / 'search.html').as_uri()}?q={quote(phrase)}")
    is_new = f"new URLSearchParams(location.search).get('q') == {json.dumps(phrase)}"
    browser.until(f"{is_new} && !!document.querySelector('ul.search li')")
    return browser.value("[...document.querySelectorAll('ul.search li > a')].map(a => a.innerText)")


@pytest.mark.parametrize(
    ("phrase", "title"),
    [
        ("eType II", r"NR.* codebooks"),
        ("rank", "Scenario keys"),
        ("feedback.max_rank", "Scenario keys"),
        ("mean rate", "A page of the test's own"),
    ],
)
def test_a_search_finds_the_page_of_its_subject_first(browser, site, phrase, title):
    first = titles_found(browser, site, phrase)[0].replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    assert re.search(title, first), "see LEADING and KEYS_TITLE in docs/conf.py"


def test_a_figure_opens_at_full_size_unless_it_is_a_link_already(browser, site):
    browser.open(site / "extra.html")
    assert browser.value("document.querySelectorAll('article a > img').length") == 2
    assert browser.value("document.querySelectorAll('article a[href$=svg]').length") == 1
    browser.value("document.querySelector('article img').click()")
    browser.wait_for(site / "_images" / "extra.svg")


@pytest.mark.parametrize("width", [360, 410, 700])
def test_a_gain_stays_on_one_line(browser, site, width):
    browser.open(site / "extra.html", width)
    wrapped = browser.value(WRAPPED)
    assert (len(wrapped) >= 60, any(wrapped)) == (True, False)


def test_a_gain_stays_on_one_line_in_a_report_page_too(browser, sweep_folder, report):
    text = f'seeds = 3\n[cases]\n"{"long " * 30}" = {{}}\nother.slots = 9\n[equal_overhead]'
    report(folder := sweep_folder(text, lambda v, seed: {"throughput_mbps": seed + len(v["case"])}))
    browser.open(folder / "report.html", 360)
    browser.value("document.querySelectorAll('details').forEach(one => one.open = true)")
    wrapped = browser.value(WRAPPED)
    assert (len(wrapped) > 3, any(wrapped)) == (True, False)
