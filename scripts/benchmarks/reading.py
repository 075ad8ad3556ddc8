"""A small change while a national report is read, beside the same change on the idle broker."""

import asyncio
import statistics

from benchmarks import samples, servers
from benchmarks.clients import Changer, Client, show, spread

NATION = 7500
_ROUNDS = 3


def _p99(seconds: list[float]) -> float:
    return statistics.quantiles(seconds, n=100, method="inclusive")[98]


async def compare() -> None:
    """Idle and busy take turns, so that a noisy host weighs on both."""
    idle: list[float] = []
    busy: list[float] = []
    async with servers.broker() as broker:
        changer = await Changer.of(broker.port, 10)
        publisher = await Client.connect(broker.port)
        for mark in range(_ROUNDS):
            report = samples.nation(NATION, mark)
            idle += [await changer.once() for _ in range(150)]
            reading = asyncio.create_task(publisher.accepted(report))
            await asyncio.sleep(0.1)  # Until then the generator itself is busy with sending.
            while not reading.done():
                busy.append(await changer.once())
            await reading
    show("a change to 10, on the idle broker", spread(idle))
    ratio = _p99(busy) / _p99(idle)
    show(f"while a report of {NATION} is read", f"{spread(busy)}; {ratio:.1f}x at p99")
    show("the five longest waits", ", ".join(f"{s * 1e3:.0f} ms" for s in sorted(busy)[-5:]))
