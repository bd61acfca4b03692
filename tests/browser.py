"""Headless Chromium, for the tests of the report pages and of the manual's site."""

import json
import os
import select
import shutil
import subprocess
import time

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
PLOT = "document.querySelector('.plot')"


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
