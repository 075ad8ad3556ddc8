"""The load: clients that do as little as they can while the clock runs, and check afterwards."""

import asyncio
import gc
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Self, cast

from benchmarks import samples

PATIENCE = 300


class Client(asyncio.Protocol):
    """One MLLP connection. Frames go to whoever is asking, or else to `on_push`."""

    def __init__(self) -> None:
        self.on_push: Callable[[bytes], None] = lambda frame: None
        self.acknowledges = False
        self._reply: asyncio.Future[bytes] | None = None
        self._chunks: list[bytes] = []

    @classmethod
    async def connect(cls, port: int) -> Self:
        return (await asyncio.get_running_loop().create_connection(cls, "127.0.0.1", port))[1]

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self._chunks or data.find(b"\x1c") != len(data) - 2:
            self._chunks.append(data)
            if b"\x1c" in data or data == b"\r":
                *frames, rest = b"".join(self._chunks).split(b"\x1c\r")
                self._chunks = [rest] if rest else []
                for frame in frames:
                    self.deliver(frame + b"\x1c\r")
        else:
            self.deliver(data)

    def deliver(self, frame: bytes) -> None:
        if self._reply:
            reply, self._reply = self._reply, None
            reply.set_result(frame)
        else:
            self.on_push(frame)
            if self.acknowledges:
                self.acknowledge(frame)

    def acknowledge(self, frame: bytes) -> None:
        self.transport.write(samples.ACK % frame[:200].split(b"|", 10)[9])

    async def ask(self, request: bytes) -> bytes:
        reply: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._reply = reply
        self.transport.write(request)
        async with asyncio.timeout(PATIENCE):
            return await reply

    async def accepted(self, request: bytes) -> bytes:
        reply = await self.ask(request)
        assert b"\rMSA|AA|" in reply[:400], reply[:1000]
        return reply


class Audience:
    """Subscribers that each expect one push in a round."""

    def __init__(self, clients: Iterable[Client]) -> None:
        self.clients = list(clients)
        self.pushes: list[bytes] = []
        self._ended: asyncio.Future[float] = asyncio.get_running_loop().create_future()
        for client in self.clients:
            client.on_push, client.acknowledges = self._take, True

    async def time(self, send: Callable[[], object], mark: int) -> float:
        """Seconds from sending a change until the last subscriber has it."""
        self.pushes, self._ended = [], asyncio.get_running_loop().create_future()
        gc.disable()
        start = time.perf_counter()
        send()
        async with asyncio.timeout(PATIENCE):
            end = await self._ended
        gc.enable()
        (body,) = {push[push.index(b"\rRDF|") :] for push in self.pushes}
        assert samples.has_mark(body, mark)
        return end - start

    def _take(self, push: bytes) -> None:
        self.pushes.append(push)
        if len(self.pushes) == len(self.clients):
            self._ended.set_result(time.perf_counter())


async def subscribers(port: int, requests: Sequence[bytes]) -> list[Client]:
    """A connection for each request, which has had its first answer."""

    async def one(request: bytes) -> Client:
        client = await Client.connect(port)
        reply = await client.ask(request)
        assert b"\rMSA|AA|" in reply, reply[:1000]
        return client

    batches = (requests[start : start + 100] for start in range(0, len(requests), 100))
    return [client for batch in batches for client in await asyncio.gather(*map(one, batch))]


class Changer:
    """Changes one facility again and again, and times each change to its subscribers."""

    def __init__(self, publisher: Client, audience: Audience, id: str) -> None:
        self.publisher, self.audience, self._id, self.mark = publisher, audience, id, 100

    @classmethod
    async def of(cls, port: int, size: int, id: str = "WATCHED") -> Self:
        publisher = await Client.connect(port)
        await publisher.accepted(samples.change(id, 100))
        requests = [samples.qsb(f"{id}-{n}", id, "ACKING") for n in range(size)]
        return cls(publisher, Audience(await subscribers(port, requests)), id)

    async def once(self, pause: float = 0.02) -> float:
        self.mark += 1
        change = samples.change(self._id, self.mark)
        seconds = await self.audience.time(
            lambda: self.publisher.transport.write(change), self.mark
        )
        await asyncio.sleep(pause)  # For the ACKs.
        return seconds


def show(what: str, figure: str) -> None:
    """Prints a row of the part's Markdown table."""
    print(f"| {what.strip():<64} | {figure} |", flush=True)


def spread(seconds: Sequence[float]) -> str:
    p99 = seconds[0]
    if len(seconds) > 1:
        p99 = statistics.quantiles(seconds, n=100, method="inclusive")[98]
    return (
        f"p50 {statistics.median(seconds) * 1e3:.1f} ms, p99 {p99 * 1e3:.1f} ms (n={len(seconds)})"
    )
