"""A nation's worth of facilities and subscribers, growth, and time."""

import asyncio
import os
import random
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable
from functools import partial

import httpx

from benchmarks import crowd, samples, servers
from benchmarks.clients import Audience, Changer, Client, show, spread, subscribers
from benchmarks.rates import NATION, fetch

SUBSCRIPTIONS = 10_000
_SOAK_SECONDS = 60 * int(os.environ.get("HAVE_BENCHMARK_MINUTES", "10"))
_WATCHED = "WATCHED7663"  # Its number puts it east of every circle.


def _filters(number: int) -> str:
    """A mix of the ways to ask for a handful of facilities."""
    circle = f"{25 + number % 97 / 4}^{-125 + number // 97 % 77 * 0.7:.1f}^40"
    ids = "~".join(f"F{(number + step) % NATION:05}" for step in range(3))
    return (f"{ids}||", f"||{circle}", f"|burnUnit|{circle}")[number % 3]


async def _timed(work: Awaitable[object]) -> float:
    start = time.perf_counter()
    await work
    return time.perf_counter() - start


async def nation() -> None:
    with tempfile.TemporaryDirectory() as folder:
        db = f"{folder}/nation.db"
        async with servers.broker(db=db) as broker:
            changer = await Changer.of(broker.port, 10, _WATCHED)
            publisher, meanwhile, reads = await Client.connect(broker.port), [], []
            for mark in (1, 2):
                reading = asyncio.create_task(
                    _timed(publisher.accepted(samples.nation(NATION, mark)))
                )
                await asyncio.sleep(0.1)
                while not reading.done():
                    meanwhile.append(await changer.once())
                reads.append(await reading)
            show(
                f"a change to 10, while a report of {NATION} is read ({min(reads):.1f} s)",
                spread(meanwhile),
            )
            requests = [samples.qsb(n, _filters(n)) for n in range(SUBSCRIPTIONS)]
            others = await subscribers(broker.port, requests)
            await asyncio.sleep(6)  # It saves, and gives back the memory that it has freed.
            await _among_others(changer)
            show(
                "memory, all attached",
                f"{broker.memory():.0f} MB; peak {broker.memory('VmHWM'):.0f} MB",
            )
            taken = await _everything_changes(broker, publisher, others, changer)
            ratio = f"{taken / min(reads):.2f}x the time to take it with 10 subscribers"
            show(f"a national report, to the last of {SUBSCRIPTIONS}", f"{taken:.1f} s, {ratio}")
            for client in others:
                client.transport.abort()
        async with servers.broker('push.every = "10s"', db) as broker:
            show("restart", f"ready in {broker.started_in:.1f} s, {broker.memory():.0f} MB")
            await _during_first_snapshot(broker)
            await _all_due_together(broker, requests)


async def _among_others(crowded: Changer) -> None:
    async with servers.broker() as empty:
        alone = await Changer.of(empty.port, 10, _WATCHED)
        pairs = [(await alone.once(), await crowded.once()) for _ in range(100)]
    ratio = statistics.median(b for _, b in pairs) / statistics.median(a for a, _ in pairs)
    show("the same change, on an empty broker", spread([a for a, _ in pairs]))
    show(
        f"among {SUBSCRIPTIONS} whom it does not concern",
        f"{spread([b for _, b in pairs])}; {ratio:.2f}x",
    )


async def _everything_changes(
    broker: servers.Server, publisher: Client, others: list[Client], changer: Changer
) -> float:
    """Seconds from sending a national report until its last push arrived."""
    waiting, done, last_push = set(others), asyncio.Event(), 0.0

    def take(client: Client, push: bytes) -> None:
        nonlocal last_push
        last_push = time.perf_counter()
        assert samples.has_mark(push, 77)
        waiting.discard(client)
        if not waiting:
            done.set()

    for client in others:
        client.on_push, client.acknowledges = partial(take, client), True
    report = samples.nation(NATION, 77)
    start = time.perf_counter()
    # Pushes start before the ACK, as a long report is committed in slices.
    both = asyncio.gather(publisher.accepted(report), asyncio.wait_for(done.wait(), 300))
    meanwhile = await _changes_during(asyncio.create_task(_timed(both)), changer)
    await broker.idle()  # A subscriber whose facilities lie in several slices gets several pushes.
    show("a change to 10, while the report is pushed to all", spread(meanwhile))
    return last_push - start


async def _changes_during(work: asyncio.Task[float], changer: Changer) -> list[float]:
    times = [await changer.once()]
    while not work.done():
        times.append(await changer.once())
    return times


async def _during_first_snapshot(broker: servers.Server) -> None:
    """After a restart, nothing has been rendered yet."""
    publisher = await Client.connect(broker.port)
    changer = Changer(publisher, await _watchers(broker, "first"), _WATCHED)
    buffer = bytearray(b" " * 2**26)  # Filled, so that the clock does not run while it is mapped.

    def snapshot() -> float:
        with socket.create_connection(("127.0.0.1", broker.port)) as connection:
            seconds, pushed = fetch(connection, samples.qsb("all", "|||86400"), buffer)
        assert pushed.count(b"\rRDT|Facility|") >= NATION
        return seconds

    fetching = asyncio.create_task(asyncio.to_thread(snapshot))
    meanwhile = await _changes_during(fetching, changer)
    first, second = await fetching, await asyncio.to_thread(snapshot)
    show("the first snapshot after that", f"{first:.2f} s, {first / second:.0f}x the next one")
    show("a change to 10, during the first snapshot", spread(meanwhile))
    for client in changer.audience.clients:
        client.transport.abort()


async def _watchers(broker: servers.Server, tag: str) -> Audience:
    """Their own schedule is a day, so that each push that they get is a change."""
    requests = [samples.qsb(f"{tag}-{n}", f"{_WATCHED}|||86400", "ACKING") for n in range(10)]
    return Audience(await subscribers(broker.port, requests))


async def _all_due_together(broker: servers.Server, requests: list[bytes]) -> None:
    others, pushed = await subscribers(broker.port, requests), 0

    def count(_: bytes) -> None:
        nonlocal pushed
        pushed += 1

    for client in others:
        client.on_push, client.acknowledges = count, True
    publisher = await Client.connect(broker.port)
    changer = Changer(publisher, await _watchers(broker, "due"), _WATCHED)
    during, first = [], pushed
    while pushed - first < 2 * len(others):
        before = pushed
        seconds = await changer.once(0.01)
        if pushed > before:
            during.append(seconds)
    show(f"a change while {len(others)} scheduled pushes go out", spread(during))
    show("memory, after two rounds of those", f"{broker.memory():.0f} MB")


async def growth() -> None:
    """Ten times as much should cost at most ten times the time, and the memory it adds."""

    async def facilities(broker: servers.Server, size: int) -> float:
        report = samples.nation(75 * size)
        return await _timed((await Client.connect(broker.port)).accepted(report))

    async def audience(broker: servers.Server, size: int) -> float:
        times = []
        async with crowd.at_broker(broker.port, 40 * size) as gathered:
            for _ in range(9):
                times.append((await gathered.once()).last_push)
                await broker.idle()
        return statistics.median(times)

    async def report_size(broker: servers.Server, size: int) -> float:
        client = await Client.connect(broker.port)
        documents = (samples.report(samples.facility("A", n, 40 * size)) for n in range(15))
        return statistics.median([await _timed(client.accepted(samples.oru(d))) for d in documents])

    async def history(broker: servers.Server, size: int) -> float:
        client = await Client.connect(broker.port)
        for mark in range(30 * size):
            await client.accepted(samples.change("A", mark))
        headers = {"Authorization": f"Bearer {servers.TOKEN}"}
        async with httpx.AsyncClient(headers=headers, trust_env=False) as http:

            async def report_and_look() -> None:
                await client.accepted(samples.change("A", 0))
                (await http.get(f"{broker.http}/api/facilities/A/history")).raise_for_status()

            return statistics.median([await _timed(report_and_look()) for _ in range(15)])

    cases: dict[str, Callable[[servers.Server, int], Awaitable[float]]] = {
        "750 to 7,500 facilities, in one report": facilities,
        "400 to 4,000 subscribers, one change": audience,
        "400 to 4,000 services, in one facility": report_size,
        "300 to 3,000 past reports, a report and its history": history,
    }
    for name, case in cases.items():
        times: dict[int, list[float]] = {10: [], 100: []}
        added: dict[int, list[float]] = {10: [], 100: []}
        for size in (10, 100) * 2:
            async with servers.broker() as broker:
                before = broker.memory()
                times[size].append(await case(broker, size))
                added[size].append(broker.memory("VmHWM") - before)
        (t1, t2), (m1, m2) = (map(statistics.median, each.values()) for each in (times, added))
        figure = f"{t1 * 1e3:.0f} to {t2 * 1e3:.0f} ms, {t2 / t1:.1f}x"
        show(name, f"{figure}; +{m1:.0f} to +{m2:.0f} MB at the peak, {m2 / m1:.1f}x")


async def startup() -> None:
    def median(*arguments: str) -> float:
        times = []
        for _ in range(7):
            start = time.perf_counter()
            command = [sys.executable, *arguments]
            subprocess.run(command, check=True, capture_output=True, cwd=servers.checkout.get())
            times.append(time.perf_counter() - start)
        return statistics.median(times)

    bare, ours = median("-c", "pass"), median("-m", "broker", "--help")
    show("have-broker --help", f"{ours * 1e3:.0f} ms; Python alone takes {bare * 1e3:.0f} ms")


async def soak() -> None:
    """Subscribers come and go: half cancel, half just vanish, and none comes back."""
    chance, tags = random.Random(1), iter(range(10**9))
    settings = 'push = { every = "5s", detached_for = "20s" }\nretention.history = "60s"'
    async with servers.broker(settings) as broker:
        await (await Client.connect(broker.port)).accepted(samples.nation(200))
        publisher, end = await Client.connect(broker.port), time.monotonic() + _SOAK_SECONDS

        async def come_and_go() -> None:
            while time.monotonic() < end:
                tag = next(tags)
                (client,) = await subscribers(broker.port, [samples.qsb(tag, f"F{tag % 200:05}")])
                await asyncio.sleep(chance.random() * 4)
                if tag % 2:
                    await client.ask(samples.qsx(tag))
                client.transport.abort()

        async def publish() -> None:
            while time.monotonic() < end:
                id = f"F{chance.randrange(200):05}"
                await publisher.accepted(samples.change(id, chance.randrange(99)))
                await asyncio.sleep(0.02)

        async with asyncio.TaskGroup() as tasks:
            for work in (publish(), *(come_and_go() for _ in range(200))):
                tasks.create_task(work)
            for minute in range(1, _SOAK_SECONDS // 60 + 1):
                await asyncio.sleep(59.5)
                show(
                    f"minute {minute}",
                    f"{broker.memory():.0f} MB, {broker.descriptors} descriptors",
                )
    show("subscriptions made", str(next(tags)))


PARTS = {
    "nation": servers.for_each_checkout(nation),
    "growth": servers.for_each_checkout(growth),
    "startup": servers.for_each_checkout(startup),
    "soak": soak,
}
