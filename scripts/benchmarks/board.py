"""How soon a browser shows a nation's first rows, and then a change."""

import asyncio
import shutil
import statistics
import time

from playwright.async_api import Browser, async_playwright

from benchmarks import samples, servers
from benchmarks.clients import Client, show
from benchmarks.rates import NATION

_ROUNDS = 5
_BROWSERS = ("chromium", "chromium-browser", "google-chrome")
_WATCHED = "F00000"  # All the facilities have one name, so the lowest id is the first row.
_REST = 3.2  # Seconds. A board rests up to 3 after a load, and that is not what is measured.
# It resolves at the frame after the table first holds the words.
_SHOWN = """words => new Promise(resolve => {
    const look = () => {
        if (!document.querySelector("tbody.site")?.textContent.includes(words)) return;
        observer.disconnect();
        requestAnimationFrame(() => resolve());
    };
    const observer = new MutationObserver(look);
    observer.observe(document, {subtree: true, childList: true, characterData: true});
    look();
})"""


async def compare() -> None:
    program = next(filter(None, map(shutil.which, _BROWSERS)), None)
    if program is None:
        show("the board", "skipped: no Chromium is on PATH")
        return
    async with servers.brokers() as brokers, async_playwright() as playwright:
        browser = await playwright.chromium.launch(
            executable_path=program, args=["--disable-gpu", "--disable-background-networking"]
        )
        publishers = {name: await Client.connect(each.port) for name, each in brokers.items()}
        for publisher in publishers.values():
            await publisher.accepted(samples.nation(NATION))
        times: dict[str, list[tuple[float, float]]] = {name: [] for name in brokers}
        for turn in range(_ROUNDS + 1):
            for name, broker in brokers.items():
                times[name].append(await _visit(browser, broker, publishers[name], 700 + turn))
        await browser.close()
    for column, what in enumerate((f"first rows of {NATION}", "a change, from its report")):
        ours = 0.0
        for name, pairs in times.items():
            seconds = [pair[column] for pair in pairs[1:]]  # The first visit fills the caches.
            median = statistics.median(seconds)
            figure = f"p50 {median * 1e3:.0f} ms, worst {max(seconds) * 1e3:.0f} ms"
            if ours:
                figure += f"; ours takes {ours / median:.2f} of that"
            else:
                ours = median
            show(f"{what}: {name}", figure)


async def _visit(
    browser: Browser, broker: servers.Server, publisher: Client, beds: int
) -> tuple[float, float]:
    """Each visit has an empty browser cache."""
    page = await browser.new_page(
        viewport={"width": 1920, "height": 1080},
        extra_http_headers={"Authorization": f"Bearer {servers.TOKEN}"},
    )
    await broker.idle()
    start = time.perf_counter()
    await page.goto(f"{broker.http}/#/", wait_until="commit")  # A publisher lands on its form.
    await page.evaluate(_SHOWN, "ago")
    opened = time.perf_counter() - start
    await asyncio.sleep(_REST + 1)
    report = samples.oru(samples.report(samples.facility(_WATCHED, beds)))
    start = time.perf_counter()
    await publisher.accepted(report)
    await page.evaluate(_SHOWN, str(beds))
    changed = time.perf_counter() - start
    await page.close()
    return opened, changed
