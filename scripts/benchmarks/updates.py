"""An update of one count, beside a whole report of the same facility by the same route."""

import asyncio
import itertools
import statistics
from collections.abc import Awaitable, Callable

import httpx

from benchmarks import samples, servers
from benchmarks.clients import Client, show
from broker.formats.common.profile import CODES

_FACILITIES, _RUNS = 100, 5
_Send = Callable[[str, int], Awaitable[httpx.Response]]


async def compare() -> None:
    for services in (6, 28):
        async with servers.broker() as broker:
            report, update = await _costs(broker, services)
        show(f"a whole report of {services} services", f"{report * 1e6:.0f} us of processor time")
        show("an update of one count", f"{update * 1e6:.0f} us; {update / report:.2f}x")


async def _costs(broker: servers.Server, services: int) -> tuple[float, float]:
    marks, headers = itertools.count(1), {"Authorization": f"Bearer {servers.TOKEN}"}
    http = httpx.AsyncClient(base_url=broker.http, headers=headers, trust_env=False, timeout=60)

    def report(id: str, mark: int) -> Awaitable[httpx.Response]:
        document = samples.report(samples.facility(id, mark, services, whole=True))
        return http.post("/api/reports", content=document)

    def update(id: str, mark: int) -> Awaitable[httpx.Response]:
        ward = {"code": CODES["service"][0], "beds": {"available": mark, "baseline": 20000}}
        return http.patch(f"/api/facilities/{id}", json={"services": [ward]})

    async def cost(send: _Send, prefix: str) -> float:
        """For each statement, from its request to its push."""
        mark, before = next(marks), broker.cpu
        for number in range(_FACILITIES):
            pushed.clear()
            response = await send(id := f"{prefix}{number}", mark)
            assert response.json()["changed"] == [id], response.text
            while not any(samples.has_mark(push, mark) for push in pushed):
                await asyncio.sleep(0.001)
        return (broker.cpu - before) / _FACILITIES

    pushed: list[bytes] = []
    subscriber = await Client.connect(broker.port)
    await subscriber.accepted(samples.qsb("all"))
    subscriber.on_push = pushed.append
    async with http:
        # Each has its own facilities, so that the reports never have an update to merge with.
        for prefix in "RU":
            await cost(report, prefix)
        runs = [(await cost(report, "R"), await cost(update, "U")) for _ in range(_RUNS)]
    reports, updates = zip(*runs, strict=True)
    return statistics.median(reports), statistics.median(updates)
