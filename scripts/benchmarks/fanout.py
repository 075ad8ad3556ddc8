"""One 6 KB change to a crowd of acknowledging subscribers, beside three other ways of doing it."""

import asyncio
import shutil
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from functools import partial
from statistics import median

from benchmarks import crowd, samples, servers
from benchmarks.clients import Client, show
from benchmarks.crowd import Crowd, Round

_TURNS = 4
_SAVING = 1.2  # Seconds in which a broker has begun to save its cursors and its record.


@dataclass
class Entrant:
    server: servers.Server
    crowd: Crowd
    rounds_in_turn: int
    rounds: list[Round] = field(default_factory=list)
    server_cpu: float = 0
    crowd_cpu: float = 0

    async def take_turn(self) -> None:
        """Processor time includes the ACKs, and whatever the server saves afterwards."""
        server_before, crowd_before = self.server.cpu, self.crowd.cpu
        for _ in range(self.rounds_in_turn):
            self.rounds.append(await self.crowd.once())
            await self.server.idle()
        await self.finish_saving()
        self.server_cpu += self.server.cpu - server_before
        self.crowd_cpu += self.crowd.cpu - crowd_before

    async def finish_saving(self) -> None:
        if self.server.http:
            await asyncio.sleep(_SAVING)
            await self.server.idle()

    @property
    def last_push(self) -> float:
        return median(each.last_push for each in self.rounds)

    @property
    def answer(self) -> float:
        return median(each.answer for each in self.rounds)


async def _real_push(broker: servers.Server) -> Callable[[int], bytes]:
    """The baselines pass on the very bytes that the broker pushes."""
    client = await Client.connect(broker.port)
    await client.accepted(samples.change("SAMPLE", 100))
    push = await client.accepted(samples.qsb("sample", "SAMPLE"))
    show("a push", f"{len(push)} bytes")
    return lambda mark: push.replace(samples.marked(100), samples.marked(mark))


def _mqtt_publish(payload: bytes) -> bytes:
    body = b"\0\1t\0\1" + payload  # The topic "t", and a packet id.
    return bytes([0x32, len(body) & 127 | 128, len(body) >> 7]) + body


async def _entrants(stack: AsyncExitStack, size: int, rounds: int) -> dict[str, Entrant]:
    enter, entrants = stack.enter_async_context, {}
    brokers = await enter(servers.brokers())
    push = await _real_push(brokers["broker"])
    for name, server in brokers.items():
        entrants[name] = Entrant(server, await enter(crowd.at_broker(server.port, size)), rounds)
    baselines = {"relay": rounds}
    if size <= 1000:
        baselines["python-hl7"] = 1  # It is too slow for more.
    for name, its_rounds in baselines.items():
        server = await enter(servers.baseline(name))
        gathered = await enter(crowd.gathered("mllp", server.port, size, push))
        entrants[name] = Entrant(server, gathered, its_rounds)
    if program := shutil.which("mosquitto") or shutil.which("/usr/sbin/mosquitto"):
        server = await enter(servers.mosquitto(program))
        mqtt = crowd.gathered("mqtt", server.port, size, lambda mark: _mqtt_publish(push(mark)))
        entrants["Mosquitto"] = Entrant(server, await enter(mqtt), rounds)
    else:
        show("Mosquitto", "not installed")
    return entrants


async def _fan_out(size: int, rounds: int) -> None:
    async with AsyncExitStack() as stack:
        entrants = await _entrants(stack, size, rounds)
        ours = entrants["broker"]
        unheard = await stack.enter_async_context(crowd.at_broker(ours.server.port, 0, "UNHEARD"))
        alone = Entrant(ours.server, unheard, rounds)
        for entrant in entrants.values():
            await entrant.crowd.once()
            await entrant.finish_saving()
        for _ in range(_TURNS):  # In turn, so that the machine's moods fall on all alike.
            for entrant in (*entrants.values(), alone):
                await entrant.take_turn()

    our_cpu = ours.server_cpu / len(ours.rounds) / size
    for name, entrant in entrants.items():
        pushes = len(entrant.rounds) * size
        cpu = entrant.server_cpu / pushes
        time = f"{entrant.last_push * 1e3:.1f} ms"
        cost = f"{cpu * 1e6:.1f} us, and the generator {entrant.crowd_cpu / pushes * 1e6:.1f} us"
        if entrant is not ours:
            time += f"; the broker takes {ours.last_push / entrant.last_push:.3g}x"
            cost += f"; the broker takes {our_cpu / cpu:.3g}x"
        show(f"{name}, to the last of {size}", time)
        show("  processor time for a push", cost)
        if entrant.server.http:
            show("  the publisher's ACK", f"{entrant.answer * 1e3:.1f} ms")
    ratio = f"with {size} it takes {ours.answer / alone.answer:.2f}x"
    show("broker, the ACK of a change with no subscribers", f"{alone.answer * 1e3:.1f} ms; {ratio}")


PARTS = {"fanout": partial(_fan_out, 1000, 10), "fanout-10000": partial(_fan_out, 10_000, 4)}
