"""A stream of 6 KB changes to a crowd of subscribers, beside other ways of delivering it.

The broker has its default settings, under which a push needs no ACK. The subscribers acknowledge
each push all the same, as interface engines do. Nothing waits for a server to become idle, so
whatever work one change leaves behind delays the next.
"""

import asyncio
import shutil
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from functools import partial
from statistics import mean, median

from benchmarks import crowd, samples, servers
from benchmarks.clients import Client, show
from benchmarks.crowd import Crowd, Round

_ROUNDS = 6  # Changes in a turn, with a pause and again without.
_PAUSE = 0.25  # Seconds from the last push of one change to the next change.
_SAVING = 1.2  # Seconds in which a broker has begun to save its cursors and its record.


@dataclass
class Entrant:
    server: servers.Server
    crowd: Crowd
    paced: list[Round] = field(default_factory=list)
    unpaced: list[Round] = field(default_factory=list)
    changes: int = 0
    cpu: float = 0

    async def take_turn(self) -> None:
        """Processor time includes the ACKs, and whatever the server saves afterwards."""
        before = self.server.cpu
        await self.crowd.once()  # This one finds the server idle, so it is not timed.
        for _ in range(_ROUNDS):
            await asyncio.sleep(_PAUSE)
            self.paced.append(await self.crowd.once())
        for _ in range(_ROUNDS):
            self.unpaced.append(await self.crowd.once())
        await self.finish_saving()
        self.changes += 1 + 2 * _ROUNDS
        self.cpu += self.server.cpu - before

    async def finish_saving(self) -> None:
        await self.server.idle()
        if self.server.http:
            await asyncio.sleep(_SAVING)
            await self.server.idle()


async def _real_push() -> Callable[[int], bytes]:
    """The baselines pass on the very bytes that the broker pushes."""
    async with servers.broker() as broker:
        client = await Client.connect(broker.port)
        await client.accepted(samples.change("SAMPLE", 100))
        push = await client.accepted(samples.qsb("sample", "SAMPLE"))
    show("a push", f"{len(push)} bytes")
    return lambda mark: push.replace(samples.marked(100), samples.marked(mark))


def _mqtt_publish(payload: bytes) -> bytes:
    body = b"\0\1t\0\1" + payload  # The topic "t", and a packet id.
    return bytes([0x32, len(body) & 127 | 128, len(body) >> 7]) + body


async def _entrants(stack: AsyncExitStack, size: int, mosquitto: str) -> dict[str, Entrant]:
    enter, entrants = stack.enter_async_context, {}
    push = await _real_push()
    server = await enter(servers.mosquitto(mosquitto))
    mqtt = crowd.gathered("mqtt", server.port, size, lambda mark: _mqtt_publish(push(mark)))
    entrants["Mosquitto"] = Entrant(server, await enter(mqtt))

    for name, server in (await enter(servers.brokers(servers.DEFAULTS))).items():
        entrants[name] = Entrant(server, await enter(crowd.at_broker(server.port, size)))
    server = await enter(servers.broker(servers.DEFAULTS))
    gathered = await enter(crowd.at_broker(server.port, size, option="DISPATCH"))
    entrants["broker, dispatch view"] = Entrant(server, gathered)

    # With more entrants, a large crowd would wait so long for its turn that heartbeats were due.
    if size <= 1000:
        server = await enter(servers.broker(servers.DEFAULTS))
        gathered = await enter(crowd.at_broker(server.port, size, application="ACKING"))
        entrants["broker, ACKs required"] = Entrant(server, gathered)
        server = await enter(servers.baseline("relay"))
        gathered = await enter(crowd.gathered("mllp", server.port, size, push))
        entrants["bare uvloop relay"] = Entrant(server, gathered)
    return entrants


async def _fan_out(size: int, turns: int) -> None:
    mosquitto = shutil.which("mosquitto") or shutil.which("/usr/sbin/mosquitto")
    if mosquitto is None:
        show("not run", "this part needs Mosquitto, which is not installed")
        return
    async with AsyncExitStack() as stack:
        entrants = await _entrants(stack, size, mosquitto)
        for entrant in entrants.values():
            await entrant.crowd.once()
            await entrant.finish_saving()
        for _ in range(turns):  # In turn, so that the machine's moods fall on all alike.
            for entrant in entrants.values():
                await entrant.take_turn()

    def compare(what: str, unit: str, figure: Callable[[Entrant], float]) -> None:
        for name, entrant in entrants.items():
            ratio = figure(entrant) / figure(entrants["Mosquitto"])
            show(f"{what}: {name}", f"{figure(entrant):.1f} {unit}, {ratio:.2f}x")

    compare(
        f"to the last of {size}, {_PAUSE * 1e3:.0f} ms apart",
        "ms",
        lambda entrant: median(each.last_push for each in entrant.paced) * 1e3,
    )
    # The mean, because here the occasional slow change is what limits the rate.
    compare("with no pause", "ms", lambda entrant: mean(e.last_push for e in entrant.unpaced) * 1e3)
    compare("processor time for a push", "us", lambda each: each.cpu / each.changes / size * 1e6)
    answer = median(each.answer for each in entrants["broker"].paced)
    show("the publisher's ACK: broker", f"{answer * 1e3:.1f} ms")
    for name, entrant in entrants.items():
        if others := sum(each.other_messages for each in entrant.paced + entrant.unpaced):
            show(f"heartbeats, scheduled pushes and repeats: {name}", f"{others:.0f}")


async def _beside_python_hl7(size: int = 1000) -> None:
    """It is too slow for a stream of changes, so each change finds both servers idle."""
    push = await _real_push()
    async with (
        servers.broker() as broker,
        servers.baseline("python-hl7") as relay,
        crowd.at_broker(broker.port, size) as ours,
        crowd.gathered("mllp", relay.port, size, push) as theirs,
    ):
        pairs = [((await ours.once()).last_push, (await theirs.once()).last_push) for _ in range(5)]
    our_time, their_time = map(median, zip(*pairs, strict=True))
    show(f"to the last of {size}: broker", f"{our_time * 1e3:.0f} ms")
    figure = f"{their_time * 1e3:.0f} ms, {their_time / our_time:.0f}x"
    show("python-hl7, serialising for each", figure)


PARTS = {
    "fanout": partial(_fan_out, 1000, 3),
    "fanout-10000": partial(_fan_out, 10_000, 2),
    "python-hl7": _beside_python_hl7,
}
