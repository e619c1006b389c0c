"""Headless Chromium, for the tests of pages."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

PHONE, DESKTOP = 375, 1280
"""Widths, in CSS pixels."""

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def browser_page(width=DESKTOP):
    """A blank page. The test is skipped if there is no Chromium, and fails if a script on the page throws.

    This is playwright's synchronous API, which cannot run inside an event loop: from an async test, call it in
    `asyncio.to_thread`. For the same reason, do not hold it open in a fixture that outlives one test.
    """
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        executable = next(filter(None, map(shutil.which, _NAMES)), playwright.chromium.executable_path)
        if not Path(executable).exists():
            pytest.skip("Chromium is not installed")
        with playwright.chromium.launch(executable_path=executable, args=_QUIET) as browser:
            page, errors = browser.new_page(viewport={"width": width, "height": 900}), []
            page.on("pageerror", lambda error: errors.append(error))
            yield page
            assert not errors
