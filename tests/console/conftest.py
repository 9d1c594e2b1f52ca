"""Chromium, watched: a console error, a CSP violation or a call to another host fails the test."""

import os
import shutil
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

PROGRAMS = ("chromium", "chromium-browser", "google-chrome")
MISSING = f"needs a browser: one of {', '.join(PROGRAMS)} on PATH, or `playwright install chromium`"
FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
PATIENCE = 60_000  # milliseconds; it only keeps a failure from hanging
REPORT_VIOLATIONS = """addEventListener("securitypolicyviolation",
    (event) => console.error(`CSP violation: ${event.violatedDirective}`))"""


class Watch:
    def __init__(self, page):
        self.clear()
        page.add_init_script(REPORT_VIOLATIONS)
        page.on("console", self._on_message)
        page.on("pageerror", lambda error: self._faults.append(error.stack or error.message))
        page.on("request", self._on_request)

    def clear(self):
        self._faults, self._allowed = [], []

    def allow(self, *texts):
        """Chromium logs every failed request, so a test names those that it means to cause."""
        self._allowed += texts

    def faults(self):
        return [each for each in self._faults if not any(text in each for text in self._allowed)]

    def _on_message(self, message):
        if message.type == "error":
            self._faults.append(f"{message.text} at {message.location['url']}")

    def _on_request(self, request):
        if urlsplit(request.url).hostname not in (None, "127.0.0.1"):
            self._faults.append(f"A request to another host: {request.url}")


# Not for the whole run: while Playwright runs, its event loop occupies this thread.
@pytest.fixture(scope="package")
def tab():
    with sync_playwright() as playwright:
        found = [*map(shutil.which, PROGRAMS), playwright.chromium.executable_path]
        program = next((each for each in found if each and Path(each).exists()), None)
        if program is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(MISSING)
        expect.set_options(timeout=PATIENCE)
        with playwright.chromium.launch(executable_path=program, args=FLAGS) as browser:
            page = browser.new_page(reduced_motion="reduce")
            page.set_default_timeout(PATIENCE)
            yield page, Watch(page)


@pytest.fixture
def watch(tab):
    _, watch = tab
    yield watch
    faults = watch.faults()
    watch.clear()
    assert faults == []


@pytest.fixture
def page(tab, watch, serve):
    """It depends on `serve` so that it leaves the servers before they stop.

    The tests share one tab, since opening one is slow.
    """
    page, _ = tab
    page.set_viewport_size({"width": 1000, "height": 700})
    yield page
    page.evaluate("try { sessionStorage.clear() } catch {}")  # a port may come round again
    page.goto("about:blank")
    page.unroute_all(behavior="ignoreErrors")
