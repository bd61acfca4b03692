"""The pages in headless Chromium, opened as files."""

import itertools
import json
import os
import select
import shutil
import subprocess
import time
from contextlib import closing
from xml.etree import ElementTree

import numpy as np
import pytest

from support import gaussian

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--remote-debugging-pipe",
]
CONSOLE_EVENTS = ("Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown")
DOCUMENT = "document.documentElement.outerHTML"
PLOT, SELECT = "document.querySelector('.plot')", "document.querySelector('select')"
DRAWN = f"{PLOT}.data.map(trace => trace.y[0])"
CHOOSE_FIRST = f"{SELECT}.selectedIndex = 0; {SELECT}.dispatchEvent(new Event('change'))"
NAMES = ["<script>alert(1)<", "=1+1", "<b>x<img src=x onerror=alert(1)>&amp;"]


class Browser:
    """One tab of Chromium, driven through the DevTools protocol on a pair of pipes."""

    def __init__(self, profile):
        (their_in, self._to), (self._from, their_out) = os.pipe(), os.pipe()
        as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
        # Chromium expects the pipes as its descriptors 3 and 4.
        script = f'exec "$@" 3</dev/fd/{their_in} 4>/dev/fd/{their_out}'
        command = [BROWSER, *FLAGS, *as_root, f"--user-data-dir={profile}"]
        self._process = subprocess.Popen(
            ["sh", "-c", script, "sh", *command],
            pass_fds=(their_in, their_out),
            stderr=subprocess.DEVNULL,
        )
        os.close(their_in)
        os.close(their_out)
        self._unread, self._session, self._count, self.console = b"", {}, 0, []
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **target, flatten=True)
        self.call("Log.enable")
        self.call("Runtime.enable")

    def call(self, method, **params):
        self._count += 1
        request = {"id": self._count, "method": method, "params": params, **self._session}
        os.write(self._to, json.dumps(request).encode() + b"\0")
        while True:
            while b"\0" not in self._unread:
                assert select.select([self._from], [], [], 120)[0], f"no answer to {method}"
                block = os.read(self._from, 1 << 20)
                assert block, "Chromium has stopped"
                self._unread += block
            text, _, self._unread = self._unread.partition(b"\0")
            message = json.loads(text)
            if message.get("id") == self._count:
                return message.get("result", {})
            if message.get("method") in CONSOLE_EVENTS:
                self.console.append(text.decode())

    def value(self, script):
        answer = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        return answer.get("result", {}).get("value")

    def until(self, condition):
        deadline = time.monotonic() + 120
        while not (condition() if callable(condition) else self.value(condition)):
            assert time.monotonic() < deadline, f"never true: {condition}"
            time.sleep(0.05)

    def open(self, path, width=1280):
        is_phone = width < 500
        metrics = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": is_phone}
        self.call("Emulation.setDeviceMetricsOverride", **metrics)
        self.call("Emulation.setTouchEmulationEnabled", enabled=is_phone)
        self.console.clear()
        self.call("Page.navigate", url=path.as_uri())
        self.wait_for(path)

    def wait_for(self, path):
        self.until(f"location.href == '{path.as_uri()}' && document.readyState == 'complete'")

    def boxes(self, selector):
        """The visible rectangles of the first plot's elements, as left, top, right and bottom."""
        return self.value(
            f"[...{PLOT}.querySelectorAll('{selector}')].map(e => e.getBoundingClientRect())"
            ".filter(box => box.width).map(box => [box.left, box.top, box.right, box.bottom])"
        )

    def close(self):
        os.close(self._to)  # Chromium ends when its pipe closes.
        try:
            self._process.wait(30)
        finally:
            self._process.kill()
            os.close(self._from)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    """A page's security policy blocks any request, and the browser then logs the attempt.

    So a silent console also shows that the page asked the network for nothing.
    """
    if BROWSER is None or os.name != "posix":
        pytest.skip("there is no chromium on PATH; install Debian's package to test the page")
    with closing(Browser(tmp_path_factory.mktemp("profile"))) as started:
        yield started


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
