"""What it costs to keep 10,000 idle subscribers to the dispatch view sure of their picture."""

import asyncio
import time

from benchmarks import samples, servers
from benchmarks.clients import Client, show, subscribers

_SIZE = 10_000
_HEARTBEAT = 30  # The default, in seconds.
_ROUNDS = 2


async def _measure(option: str) -> tuple[float, list[bytes]]:
    """The broker's share of a core while nothing changes, and what it sent meanwhile."""
    async with servers.broker() as broker:
        await (await Client.connect(broker.port)).accepted(samples.change("WATCHED", 100))
        requests = [samples.qsb(n, f"WATCHED|||||{option}", "ACKING") for n in range(_SIZE)]
        crowd: list[Client] = []
        pushes: list[bytes] = []
        # On a slow machine, the first are due a heartbeat before the last have subscribed.
        for first in range(0, _SIZE, 100):
            for client in await subscribers(broker.port, requests[first : first + 100]):
                client.on_push, client.acknowledges = pushes.append, True
                crowd.append(client)
        await asyncio.sleep(3)  # The broker saves its cursors and its record.
        pushes.clear()
        before, start = broker.cpu, time.monotonic()
        await asyncio.sleep(_ROUNDS * _HEARTBEAT)
        share, heard = (broker.cpu - before) / (time.monotonic() - start), list(pushes)
        for client in crowd:
            client.transport.close()
        return share, heard


async def compare() -> None:
    (idle, unexpected), (beating, pushes) = await _measure(""), await _measure("DISPATCH")
    assert not unexpected
    assert len(pushes) >= (_ROUNDS - 1) * _SIZE
    assert all(b"\rZSB|ALIVE|" in push for push in pushes)
    show(f"processor time with {_SIZE} in the stated view", f"{idle:.1%} of a core")
    show(
        f"in the dispatch view, with {len(pushes)} heartbeats and ACKs", f"{beating:.1%} of a core"
    )
