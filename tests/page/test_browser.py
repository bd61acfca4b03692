"""The pages in headless Chromium, opened as files."""

import itertools
from xml.etree import ElementTree

import numpy as np
import pytest

from browser import PLOT
from support import gaussian

DOCUMENT = "document.documentElement.outerHTML"
SELECT = "document.querySelector('select')"
DRAWN = f"{PLOT}.data.map(trace => trace.y[0])"
CHOOSE_FIRST = f"{SELECT}.selectedIndex = 0; {SELECT}.dispatchEvent(new Event('change'))"
NAMES = ["<script>alert(1)<", "=1+1", "<b>x<img src=x onerror=alert(1)>&amp;"]


def overlap(one, other):
    return all(one[n] < other[n + 2] - 1 and other[n] < one[n + 2] - 1 for n in (0, 1))


@pytest.fixture
def crowded_page(sweep_folder, report):
    """A page whose first plot has eight points close together, and a selector of three SNRs."""
    schemes = [f"etype2:combination={n}" for n in (1, 2, 3, 4)]
    schemes += ["type2", "swp-int5", "swp-pcb", "owp-int5", "type1"]

    def figures(values, seed):
        place = schemes.index(values["feedback.scheme"]) - 100 * (
            values["feedback.scheme"] == "type1"
        )
        mbps = 200.0 + place + values["link.snr_db"]
        return {"throughput_mbps": mbps, "uplink_kbps": 300.0 + place}

    text = f"vary.feedback.scheme = {schemes}\nvary.link.snr_db = [0, 10, 20]"
    report(folder := sweep_folder(text, figures))
    return folder / "report.html"


@pytest.fixture
def odd_sweep(sweep_folder, tmp_path):
    """A sweep over files with awkward names, in which the file's position sets the throughput."""
    for seed, name in enumerate(NAMES):
        with (tmp_path / name).open("wb") as file:
            np.save(file, gaussian(seed, 5, 25, 32))

    def figures(values, seed):
        position = NAMES.index(values["channel.path"])
        mbps = 1.0 + position + values["link.snr_db"]
        return (
            "</script><script>alert(2)" if (position, seed) == (0, 2) else {"throughput_mbps": mbps}
        )

    text = "# </pre><script>alert(3)</script>\nseeds = 2\nset.channel.model = 'file'\n"
    text += f"vary.channel.path = {NAMES}\nvary.link.snr_db = [0, 10]"
    return sweep_folder(text, figures, "<script>")


def test_users_text_makes_no_markup(odd_sweep, report):
    page = report(odd_sweep)
    scripts = [found for tag, found in page.tags if tag == "script"]
    assert len(scripts) == len(page.figures) + 2
    assert not any("src" in found for _, found in page.tags)
    for text in (*NAMES, "</script><script>alert(2)", "</pre><script>alert(3)</script>"):
        assert text in page.text


def test_a_runs_page_draws_every_plot_in_silence(run_folder, report, browser, parse):
    folder, _ = run_folder({"feedback.loss": 0.3}, "<script>")
    report(folder)
    browser.open(folder / "report.html")
    page = parse(browser.value(DOCUMENT))
    assert browser.console == []
    assert page.count("js-plotly-plot") == page.count("cartesianlayer") == 7
    assert page.count("hm") == 2
    assert page.count("js-line") >= 4
    assert page.count("point") > 36
    assert "<script> · fddsim run" in page.text
    # This request is for a file, and proves that the console would show one.
    browser.value("new Image().src = 'canary.png'")
    browser.until(lambda: browser.value("1") and browser.console)
    assert all("canary.png" in line and "Content Security" in line for line in browser.console)


def test_a_sweeps_page_follows_its_selectors_and_keeps_text(odd_sweep, report, browser, parse):
    written = report(odd_sweep)
    browser.open(odd_sweep / "report.html")
    assert browser.value(DRAWN) == [11, 12, 13]
    browser.value(CHOOSE_FIRST)
    assert browser.value(DRAWN) == [1, 2, 3]
    page = parse(browser.value(DOCUMENT))
    assert browser.console == []
    assert page.count("js-plotly-plot") == page.count("cartesianlayer") == len(written.figures)
    assert page.count("point") > 3 * len(written.figures) - 3
    assert page.text.count(NAMES[2]) > written.text.count(NAMES[2])  # In plotly's legend too.
    assert not any(tag == "img" for tag, _ in page.tags)


def test_back_shows_the_data_of_the_selector_s_option(crowded_page, browser, tmp_path):
    (elsewhere := tmp_path / "other.html").write_text("<p>Elsewhere")
    browser.open(crowded_page)
    browser.value(CHOOSE_FIRST)
    browser.open(elsewhere)
    browser.value("history.back()")
    browser.wait_for(crowded_page)
    assert (browser.value(f"{SELECT}.value"), browser.value(DRAWN)[0]) == ("0", 200)


@pytest.mark.parametrize(
    ("number", "name", "words"),
    [
        (0, "against-uplink-bit-rate-link-snr-db-10", ["link.snr_db (dB) = 10", "(kbit/s)"]),
        (2, "gain-over-etype2-combination-1", ["Gain in cell throughput", "link.snr_db (dB)"]),
    ],
)
def test_a_saved_plot_has_a_legend_its_metric_and_a_name(
    crowded_page, browser, number, name, words
):
    browser.open(crowded_page)
    browser.call(
        "Browser.setDownloadBehavior", behavior="allow", downloadPath=str(crowded_page.parent)
    )
    browser.value(
        f"document.querySelectorAll('.plot')[{number}].querySelector('.modebar-btn').click()"
    )
    saved = crowded_page.with_name(f"sweep-cell-throughput-{name}.svg")
    browser.until(lambda: saved.exists() and saved.read_text().endswith("</svg>"))
    drawing = ElementTree.parse(saved).getroot()
    legend = [one.text for one in drawing.iter() if one.get("class") == "legendtext"]
    assert {"type1", "swp-int5", "owp-int5"} < set(legend)
    assert all(word in " ".join(drawing.itertext()) for word in words)


@pytest.mark.parametrize("width", [1280, 390])
def test_labels_and_the_legend_cover_nothing(crowded_page, browser, width):
    browser.open(crowded_page, width)
    labels = browser.boxes(".textpoint text, .annotation-text")
    assert len(labels) == 9
    assert not any(overlap(*pair) for pair in itertools.combinations(labels, 2))
    (legend,), (area,) = browser.boxes(".legend"), browser.boxes(".nsewdrag")
    assert not overlap(legend, area)
    assert browser.value("document.documentElement.scrollWidth") <= width


def test_a_swipe_over_a_plot_scrolls_the_page(crowded_page, browser):
    browser.open(crowded_page, 390)
    browser.value(f"{PLOT}.scrollIntoView()")
    state = f"[scrollY, {PLOT}.layout.yaxis.range]"
    before = browser.value(state)
    for kind, y in [("touchStart", 300), *(("touchMove", y) for y in range(280, 100, -20))]:
        browser.call("Input.dispatchTouchEvent", type=kind, touchPoints=[{"x": 200, "y": y}])
    browser.call("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])
    browser.until(f"scrollY > {before[0] + 100}")
    assert browser.value(state)[1] == before[1]


def test_long_names_fit_a_phone(sweep_folder, report, browser):
    names = [f"{'a long label, ' * 6}{n}" for n in range(3)]
    cases = "".join(
        f'cases."{name}".feedback.subband_period = {n}\n' for n, name in enumerate(names, 1)
    )

    def figures(values, seed):
        return {"uplink_kbps": 100.0 / values["feedback.delay"]}

    report(folder := sweep_folder(f"{cases}vary.feedback.delay = [1, 2]", figures))
    browser.open(folder / "report.html", 390)
    (legend,), (area,) = browser.boxes(".legend"), browser.boxes(".nsewdrag")
    assert browser.console == []
    assert (overlap(legend, area), legend[2] <= 390, area[2] - area[0] > 200) == (False, True, True)
