"""Makes the README's picture and the dispatcher's, from a day in an invented region.

It needs the test extra, and Chromium on PATH. The pictures look best with the font Inter, and
are a third of the size if pngquant is on PATH.
"""

import asyncio
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from random import Random
from typing import Any

import httpx
from playwright.async_api import async_playwright

from broker.app.server import Broker
from broker.config.loading import load
from broker.core.access import token_hash
from broker.core.clock import Clock
from handout_pictures import BROWSERS, HANDOUTS, Region

FEED, DISPATCH = "bed-system", "dispatch"
HOUR = 3600
HOSPITALS = {
    "Bayside Medical Center": (36.61, -121.87),
    "Cedar Grove Hospital": (36.92, -121.75),
    "Dunes Medical Center": (36.70, -121.78),
    "Eastgate General": (36.85, -121.40),
    "Fairground Hospital": (36.51, -121.44),
    "Harbor Medical": (36.98, -122.02),
    "Highfield University": (37.08, -121.61),
    "Lakeview Community": (37.00, -121.42),
    "Midland General": (36.66, -121.60),
    "Northshore Regional": (37.13, -121.98),
    "Old Mill Memorial": (36.80, -121.65),
    "Orchard Children's": (37.22, -121.78),
    "Pine Ridge Hospital": (36.44, -121.72),
    "Riverbend Hospital": (36.40, -121.31),
    "Summit Valley": (36.70, -121.27),
    "Valley General": (36.31, -121.55),
    "Westmark Veterans": (37.20, -121.48),
    "Willow Creek Hospital": (36.55, -121.18),
}
BEDS = {"intensiveCare.adult": 16, "surgery": 40, "pediatrics": 20, "burnUnit": 6}
# So many hours ago: the hospital, what it restricts, the level, the reason and for how long.
RESTRICTIONS = [
    (17, "Harbor Medical", "ed", "closed", "ED at capacity", "2h"),
    (9, "Harbor Medical", "ed", "advisory", "Long waits", "3h"),
    (1, "Harbor Medical", "ed", "closed", "ED at capacity", "2h"),
    (1, "Eastgate General", "facility", "closed", "Power failure", "5h"),
    (1, "Midland General", "ed", "advisory", "CT scanner down", "3h"),
    (1, "Pine Ridge Hospital", "ed", "advisory", "No neurosurgeon", "8h"),
    (1, "Highfield University", "burnUnit", "closed", "Deep cleaning", "4h"),
]


class PastClock(Clock):
    behind = 0.0

    def time(self) -> float:
        return super().time() - self.behind


def id_of(name: str) -> str:
    return name.split()[0].upper()


async def play_a_day(region: Region, clock: PastClock) -> None:
    rng = Random(4)
    free: dict[str, dict[str, int]] = {}
    for number, (name, position) in enumerate(HOSPITALS.items()):
        entry = {"name": name, "position": position, "phone": f"+1 831 555 01{number + 10}"}
        await region.call(FEED, "PUT", f"/api/registry/{id_of(name)}", regions=["Bay"], **entry)
        codes = [code for code in BEDS if code != "burnUnit" or number % 3 == 0]
        free[name] = {code: rng.randint(1, BEDS[code] // 3) for code in codes}
    for hours_ago in range(24, -1, -1):
        for name, counts in free.items():
            if name != "Harbor Medical" and hours_ago not in (24, 12, 0):
                continue
            # The last reports are spread over some minutes, as real ones would be.
            clock.behind = hours_ago * HOUR + 90 * (len(free) - list(free).index(name))
            for code, count in counts.items():
                counts[code] = min(max(count + rng.randint(-2, 2), 0), BEDS[code])
            await report(region, name, counts, rng.choice([8, 11, 14, 17, 21, 26, 38]))
        for when, name, what, level, reason, length in RESTRICTIONS:
            if when == hours_ago:
                clock.behind -= 140
                wish = {"what": what, "level": level, "reason": reason, "for": length}
                await region.call(
                    FEED, "POST", f"/api/facilities/{id_of(name)}/restrictions", **wish
                )
    clock.behind = 0


async def report(region: Region, name: str, counts: dict[str, int], offload: int) -> None:
    services = [
        {"code": code, "beds": {"available": count, "baseline": BEDS[code]}}
        for code, count in counts.items()
    ]
    department = {
        "traffic": {"status": "normal"},
        "offloads": [{"kind": "land", "minutes": offload}],
    }
    path = f"/api/facilities/{id_of(name)}"
    await region.call(FEED, "PATCH", path, services=services, emergency_department=department)


async def take(region: Region, place: str, size: tuple[int, int], ready: str, path: Path) -> None:
    page = await region.page(DISPATCH, place, *size)
    await page.locator(ready).first.wait_for()
    await page.wait_for_timeout(3000)  # The map draws its coast when that has arrived.
    await page.screenshot(path=path)
    await page.close()
    if program := shutil.which("pngquant"):
        command = [program, "--force", "--nofs", "--ext", ".png", str(path)]
        await asyncio.to_thread(subprocess.run, command, check=True)


async def main() -> None:
    clients: list[dict[str, Any]] = [
        {"name": FEED, "roles": ["publish", "admin"]},
        {"name": DISPATCH, "roles": ["subscribe"]},
    ]
    for client in clients:
        client["token_sha256"] = token_hash(f"{client['name']}-token")
    clock = PastClock()
    clock.behind = 25 * HOUR
    with tempfile.TemporaryDirectory() as folder:
        settings = {"db": f"{folder}/broker.db", "mllp_port": 0, "http_port": 0, "clients": clients}
        async with (
            Broker(load(None, settings, {}), clock) as broker,
            httpx.AsyncClient(trust_env=False, timeout=30) as http,
            async_playwright() as playwright,
        ):
            program = next(filter(None, map(shutil.which, BROWSERS)))
            zone = {**os.environ, "TZ": "America/Los_Angeles"}
            browser = await playwright.chromium.launch(executable_path=program, env=dict(zone))
            region = Region(broker.http_url, http, browser)
            await play_a_day(region, clock)
            readme = HANDOUTS.parent / "board.png"
            await take(region, "?region=Bay", (1400, 770), ".recent li", readme)
            facility = HANDOUTS.parent / "facility.png"
            await take(region, "facility?id=HARBOR", (1280, 860), ".plot", facility)
            await take(region, "?region=Bay", (1000, 400), ".site", HANDOUTS / "closed.png")
            find = "find?service=burnUnit&at=36.7,-121.7&place=Midland"
            await take(region, find, (1000, 402), ".offered", HANDOUTS / "find.png")


if __name__ == "__main__":
    asyncio.run(main())
