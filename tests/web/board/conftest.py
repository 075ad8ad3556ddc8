import shutil

import pytest
from playwright.async_api import async_playwright, expect

from tests.support.peers import PATIENCE

# The headless shell comes first, as it opens a page for a third of the work.
BROWSERS = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
QUIET = ("background-networking", "component-update", "sync", "quic", "gpu")
expect.set_options(timeout=PATIENCE * 1000)


@pytest.fixture(scope="session")
async def browser():
    if not (program := next(filter(None, map(shutil.which, BROWSERS)), None)):
        pytest.skip("no Chromium is on PATH")
    async with async_playwright() as playwright:
        flags = [f"--disable-{name}" for name in QUIET]
        browser = await playwright.chromium.launch(executable_path=program, args=flags)
        yield browser
        await browser.close()


@pytest.fixture
async def page(browser, start):
    """A page with cookies and storage of its own. It asks for `start` to close before a broker."""
    # Only the test of an outage needs the service worker, which costs a request for every file.
    page = await browser.new_page(
        viewport={"width": 1440, "height": 900}, locale="en-US", service_workers="block"
    )
    faults = []
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
    yield page
    for context in browser.contexts:  # The test may have opened more.
        await context.close()
    assert faults == []
