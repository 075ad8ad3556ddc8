"""Makes the pictures of docs/handouts, from a real broker with a few invented hospitals.

It needs the test extra, and Chromium on PATH.
"""

import asyncio
import shutil
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

import httpx
from playwright.async_api import Browser, Page, async_playwright

from broker.app.server import Broker
from broker.config.loading import load
from broker.core.access import token_hash
from broker.core.clock import Clock

HANDOUTS = Path(__file__).parent.parent / "docs" / "handouts"
BROWSERS = ("chromium-headless-shell", "chromium", "chromium-browser", "google-chrome")
HOSPITALS = {"VALLEY": "Valley General", "HARBOR": "Harbor Medical", "RIDGE": "Ridge Community"}
BEDS = {"intensiveCare.adult": (2, 12), "burnUnit": (1, 4), "pediatrics": (6, 18)}
NURSE, DUTY, FEED = "charge-nurse", "duty-officer", "bed-system"


class Region:
    def __init__(self, url: str, http: httpx.AsyncClient, browser: Browser) -> None:
        self._url, self._http, self._browser = url, http, browser

    async def call(self, who: str, method: str, path: str, **body: Any) -> Any:
        headers = {"Authorization": f"Bearer {who}-token"}
        answer = await self._http.request(method, self._url + path, json=body, headers=headers)
        return answer.raise_for_status().json()

    async def page(self, who: str, place: str, width: int, height: int = 1600) -> Page:
        page = await self._browser.new_page(viewport={"width": width, "height": height})
        headers = {"Authorization": f"Bearer {who}-token"}
        await page.request.post(f"{self._url}/board/session?write=true", headers=headers)
        await page.goto(f"{self._url}/#/{place}")
        await page.locator("#view .panel").first.wait_for()
        return page


@asynccontextmanager
async def invented_region(clock: Clock) -> AsyncIterator[Region]:
    clients: list[dict[str, Any]] = [
        {"name": NURSE, "roles": ["publish"], "facilities": ["VALLEY"]},
        {"name": FEED, "roles": ["publish"], "facilities": list(HOSPITALS)},
        {"name": DUTY, "roles": ["coordinate", "admin"]},
    ]
    for client in clients:
        client["token_sha256"] = token_hash(f"{client['name']}-token")
    with tempfile.TemporaryDirectory() as folder:
        settings = {"db": f"{folder}/broker.db", "mllp_port": 0, "http_port": 0}
        settings |= {"clients": clients, "policies": [{"region": "City", "longest": "2h"}]}
        async with (
            Broker(load(None, settings, {}), clock) as broker,
            httpx.AsyncClient(trust_env=False, timeout=30) as http,
            async_playwright() as playwright,
        ):
            program = next(filter(None, map(shutil.which, BROWSERS)))
            browser = await playwright.chromium.launch(executable_path=program)
            region = Region(broker.http_url, http, browser)
            for id, name in HOSPITALS.items():
                await region.call(DUTY, "PUT", f"/api/registry/{id}", name=name, regions=["City"])
                services = [
                    {"code": code, "beds": {"available": free, "baseline": beds}}
                    for code, (free, beds) in BEDS.items()
                ]
                status = {"emergency_department": {"traffic": {"status": "normal"}}}
                await region.call(
                    FEED, "PATCH", f"/api/facilities/{id}", services=services, **status
                )
            yield region


async def tap(page: Page, name: str) -> None:
    await page.get_by_role("button", name=name).first.click()


async def picture(page: Page, selector: str, name: str) -> None:
    await page.mouse.move(0, 0)
    await page.locator(selector).first.screenshot(path=HANDOUTS / f"{name}.png")


async def for_the_nurse(region: Region) -> None:
    page = await region.page(NURSE, "update", 360, 2400)
    await picture(page, ".ambulances", "ambulances")
    await tap(page, "Diversion")
    await tap(page, "ED at capacity")
    await picture(page, ".ambulances .stack", "diversion")
    await tap(page, "One more: Burn")
    await picture(page, ".panel:has(.toggle)", "beds")


async def for_the_coordinator(region: Region) -> None:
    request = await region.call(DUTY, "POST", "/api/requests", title="Bus crash", region="City")
    triage = [{"code": c, "count": n} for c, n in (("red", 3), ("yellow", 6), ("green", 12))]
    await region.call(
        NURSE, "PATCH", "/api/facilities/VALLEY", emergency_department={"triage": triage}
    )
    diversion = {"choice": "diversion", "reason": "ED at capacity"}
    await region.call(DUTY, "POST", "/api/updatable/HARBOR/ambulances", **diversion)
    sent = {"facility": "VALLEY", "add": {"red": 2, "yellow": 1}}
    await region.call(DUTY, "POST", f"/api/requests/{request['id']}/sent", **sent)
    await picture(
        await region.page(DUTY, f"request?id={request['id']}", 1240), ".answers", "answers"
    )
    hold = {"region": "City", "reason": "Too many EDs are closed", "for": "4h"}
    await region.call(DUTY, "POST", "/api/holds", **hold)
    await picture(await region.page(DUTY, "restrictions", 780), ".holds .panel", "hold")


async def main() -> None:
    async with invented_region(Clock()) as region:
        await for_the_nurse(region)
        await for_the_coordinator(region)


if __name__ == "__main__":
    asyncio.run(main())
