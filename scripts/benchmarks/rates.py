"""Subscribing, reporting and a national snapshot, each beside the least that it could cost."""

import asyncio
import itertools
import socket
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cache

from lxml import etree

from benchmarks import samples, servers
from benchmarks.clients import Client, show

CONNECTIONS, NATION = 32, 7500
_RUNS, _SECONDS = 5, 1.5


async def answer_rate(
    clients: list[Client],
    requests: Iterator[bytes] | Sequence[Iterator[bytes]],
    check: Callable[[bytes], bool],
) -> float:
    """Answers a second, when each connection asks again as soon as it is answered.

    The connections share the requests, unless each is given its own.
    """
    start, answered = time.perf_counter(), 0

    async def ask(client: Client, own: Iterator[bytes]) -> None:
        nonlocal answered
        while time.perf_counter() < start + _SECONDS:
            assert check(await client.accepted(next(own)))
            answered += 1

    if not isinstance(requests, Sequence):
        requests = [requests] * len(clients)
    await asyncio.gather(*map(ask, clients, requests))
    return answered / (time.perf_counter() - start)


async def connections(*nodes: servers.Server) -> list[Client]:
    return [await Client.connect(nodes[n % len(nodes)].port) for n in range(CONNECTIONS)]


async def _saved(broker: servers.Server) -> None:
    """Waits out its lazy saving, which must not fall in another's turn."""
    await asyncio.sleep(1)
    await broker.idle()


async def subscribing() -> None:
    async with servers.brokers() as brokers, servers.baseline("acknowledge") as plain:
        clients = {name: await connections(broker) for name, broker in brokers.items()}
        theirs = await connections(plain)
        for ours in clients.values():
            await ours[0].accepted(samples.change("A", 77))
        # Each connection has tags of its own, or it would take over another's subscriptions.
        tags = (range(n * 150, (n + 1) * 150) for n in range(CONNECTIONS))
        requests = [itertools.cycle([samples.qsb(tag) for tag in own]) for own in tags]
        rates: dict[str, list[float]] = {name: [] for name in brokers}
        await theirs[0].accepted(next(requests[0]))
        others, started = [], plain.cpu
        before = {name: broker.cpu for name, broker in brokers.items()}
        for _ in range(_RUNS):
            for name, ours in clients.items():
                rate = await answer_rate(ours, requests, lambda rtb: samples.has_mark(rtb, 77))
                rates[name].append(rate)
                await _saved(brokers[name])
            others.append(await answer_rate(theirs, requests, lambda ack: b"|ACK^" in ack))

        def figure(rates: list[float], cpu: float) -> str:
            each = cpu / sum(rates) / _SECONDS
            return f"{statistics.median(rates):.0f} a second, {each * 1e6:.0f} us of processor time"

        show("hl7.mllp, parsing and acknowledging", figure(others, plain.cpu - started))
        for name, broker in brokers.items():
            ratio = statistics.median(rates[name]) / statistics.median(others)
            ours_figure = figure(rates[name], broker.cpu - before[name])
            show(f"{name}, QSB to first RTB", f"{ours_figure}; {ratio:.2f}x its rate")


@cache
def _reports() -> tuple[list[bytes], Iterator[bytes]]:
    """Documents of 15 KB, and the same as messages without end. Each is a change."""
    facilities = (samples.facility(f"F{n % 300}", n, 28, whole=True) for n in range(600))
    documents = [samples.report(facility) for facility in facilities]
    return documents, itertools.cycle([samples.oru(document) for document in documents])


async def report_rate(*nodes: servers.Server, counter: Iterator[int] | None = None) -> float:
    clients = await connections(*nodes)
    reports = (each for each, _ in zip(_reports()[1], counter or itertools.count(), strict=False))
    rate = await answer_rate(clients, reports, lambda ack: b"\rERR" not in ack)
    status = await clients[0].accepted(samples.qsb("T", "F7"))
    assert samples.has_mark(status, 7) or samples.has_mark(status, 307)
    for client in clients:
        client.transport.close()
    return rate


async def reporting() -> None:
    """Processor time is on all of the broker's threads, and includes its lazy saving."""
    documents, parsing = _reports()[0], []
    async with servers.brokers() as brokers:
        each: dict[str, list[tuple[float, float]]] = {name: [] for name in brokers}
        for _ in range(_RUNS):
            for name, broker in brokers.items():
                cpu, numbers = broker.cpu, itertools.count()
                rate = await report_rate(broker, counter=numbers)
                await _saved(broker)
                each[name].append((1 / rate, (broker.cpu - cpu) / next(numbers)))
            start = time.thread_time()
            for document in documents * 5:
                etree.fromstring(document)
            parsing.append((time.thread_time() - start) / len(documents) / 5)
    least = statistics.median(parsing)
    show(f"lxml, parsing {len(documents[0])} bytes", f"{least * 1e6:.0f} us of processor time")
    for name, times in each.items():
        ours, cpu = map(statistics.median, zip(*times, strict=True))
        figure = f"{ours * 1e6:.0f} us, {1 / ours:.0f} a second; {ours / least:.1f}x"
        show(f"{name}, each report", figure)
        show(f"{name}, its processor time", f"{cpu * 1e6:.0f} us; {cpu / least:.1f}x")


def fetch(connection: socket.socket, request: bytes, buffer: bytearray) -> tuple[float, bytes]:
    """Reads a push to its last part. Returns the seconds that took, and the bytes."""
    view, size = memoryview(buffer), 0
    start = time.perf_counter()
    connection.sendall(request)
    while True:
        size += connection.recv_into(view[size:])
        if buffer[size - 2 : size] == b"\x1c\r":
            last = buffer.rfind(b"\x0b", 0, size)
            if buffer[last : last + 400].partition(b"\rQPD")[0].endswith(b"|0"):
                return time.perf_counter() - start, bytes(view[:size])


async def snapshot() -> None:
    buffer, request = bytearray(b" " * 2**27), samples.qsb("all")
    async with servers.broker() as broker:
        publisher = await Client.connect(broker.port)
        await publisher.accepted(samples.nation(NATION))

        def first_answer() -> tuple[float, bytes]:
            with socket.create_connection(("127.0.0.1", broker.port)) as connection:
                return fetch(connection, request, buffer)

        with tempfile.NamedTemporaryFile() as file:
            file.write(first_answer()[1])
            file.flush()
            async with servers.baseline("copy", file.name) as copier:
                ours, copies = [], []
                with socket.create_connection(("127.0.0.1", copier.port)) as connection:
                    for mark in range(100, 109):
                        # A change first, so that no part is left ready from the last time.
                        await publisher.accepted(samples.change("F00000", mark))
                        seconds, data = first_answer()
                        assert data.count(b"\rRDT|Facility|") == NATION
                        assert samples.has_mark(data, mark)
                        ours.append(seconds)
                        await _saved(broker)
                        copies.append(fetch(connection, request, buffer)[0])
    median, copy = statistics.median(ours), statistics.median(copies)
    show(f"copying {len(data) / 1e6:.0f} MB through a socket", f"{copy * 1e3:.1f} ms")
    show(f"broker, {NATION} facilities", f"{median * 1e3:.1f} ms; {median / copy:.2f}x")


PARTS = {
    "subscribe": subscribing,
    "reports": reporting,
    "snapshot": servers.for_each_checkout(snapshot),
}
