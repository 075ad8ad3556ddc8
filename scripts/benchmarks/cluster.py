"""What a second node costs, and how long an endpoint waits when its node fails."""

import asyncio
import signal
import socket
import statistics
import time
from contextlib import AsyncExitStack

from benchmarks import crowd, samples, servers
from benchmarks.clients import Client, show
from benchmarks.rates import report_rate
from tests.support.postgres import Postgres

_ENDPOINT = """
[[clients]]
name = "dialled"
roles = ["subscribe"]
networks = ["127.0.0.1"]
application = "DIALLED"
endpoint = "mllp://127.0.0.1:{}"
ack = "none"
"""


async def _compare() -> None:
    with Postgres() as postgres:
        url = postgres.new_database()
        async with (
            servers.broker() as lone,
            servers.broker(db=url) as one,
            servers.broker(db=url) as two,
        ):
            routes = {"SQLite": (lone, lone), "one node": (one, one), "across nodes": (one, two)}
            for size in (1, 1000):
                await _change(routes, size)
            rate = statistics.median([await report_rate(one, two) for _ in range(3)])
            show("15 KB reports, over two nodes", f"{rate:.0f} a second")
        for fate in (signal.SIGKILL, signal.SIGSTOP):
            waits = [await _takeover(postgres.new_database(), fate) for _ in range(2)]
            show(f"an endpoint moves after {fate.name}", f"{max(waits):.1f} s, the longer of two")


async def _change(routes: dict[str, tuple[servers.Server, servers.Server]], size: int) -> None:
    times: dict[str, list[float]] = {name: [] for name in routes}
    async with AsyncExitStack() as stack:
        crowds = {
            name: await stack.enter_async_context(
                crowd.at_broker(to.port, size, f"{name}-{size}", origin.port)
            )
            for name, (origin, to) in routes.items()
        }
        for name in list(routes) * 3:
            for _ in range(10):
                times[name].append((await crowds[name].once()).last_push)
                await routes[name][1].idle()
            await asyncio.sleep(1.2)  # It saves its records.
    least = statistics.median(times["SQLite"])
    for name, seconds in times.items():
        median = statistics.median(seconds)
        show(f"a change to {size}, {name}", f"{median * 1e3:.1f} ms; {median / least:.2f}x")


async def _takeover(url: str, fate: signal.Signals) -> float:
    loop = asyncio.get_running_loop()
    with socket.create_server(("127.0.0.1", 0)) as endpoint:
        endpoint.setblocking(False)
        settings = _ENDPOINT.format(endpoint.getsockname()[1])
        async with (
            servers.broker(settings, url) as holder,
            servers.broker(settings, url) as standby,
        ):
            client = await Client.connect(standby.port)
            await client.accepted(samples.qsb("T", application="DIALLED"))
            with (await loop.sock_accept(endpoint))[0]:
                holder.process.send_signal(fate)
                start = time.perf_counter()
                await client.accepted(samples.change("A", 7))
                with (await loop.sock_accept(endpoint))[0] as moved:
                    assert samples.has_mark(await loop.sock_recv(moved, 2**16), 7)
                    seconds = time.perf_counter() - start
            holder.process.kill()
    return seconds


PARTS = {"cluster": servers.for_each_checkout(_compare)}
