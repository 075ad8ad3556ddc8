"""Tells open boards when to look again, as server-sent events.

An event says that something changed, never what. So a slow reader costs one flag, not a queue,
and all data leaves by the ordinary routes, under the ordinary rules.
"""

import asyncio
from collections.abc import AsyncGenerator, Collection
from contextlib import aclosing, suppress
from datetime import UTC, datetime
from time import monotonic

import msgspec
from fastapi import APIRouter, Request, Response
from starlette.responses import StreamingResponse
from starlette.types import Send

from broker.core.commit.changes import CurrentStatus
from broker.core.hub import Hub
from broker.web.auth.guard import Credentials, Shown, TheHub, claim_place
from broker.web.proxies import WAS_HEAD

PATH = "/board/events"
HEARTBEAT = 4.0
_GLANCE = 0.5  # A reload and a failing store wake nobody, so a stream looks for them this often.
_PAUSE = 0.2  # Changes that come closer together than this share an event.

router = APIRouter(include_in_schema=False)


class Pulse(msgspec.Struct):
    now: datetime  # Ages are worked out from this, as a wall screen's clock may be wrong.
    changes: int  # Goes up when what this client may see has changed.
    store_failing: bool
    heartbeat: float


class _EventStream(StreamingResponse):
    media_type = "text/event-stream"
    body_iterator: AsyncGenerator[bytes, None]

    async def stream_response(self, send: Send) -> None:
        async with aclosing(self.body_iterator):  # Now, not when the collector gets to it.
            await super().stream_response(send)


@router.get(PATH)
async def events(request: Request, hub: TheHub, shown: Shown) -> Response:
    claim_place(request, "reader", shown.require(hub.access, "subscribe", "admin"))
    if request.scope.get(WAS_HEAD):
        return StreamingResponse(iter(()), media_type=_EventStream.media_type)
    return _EventStream(_pulses(hub, shown), headers={"X-Accel-Buffering": "no"})


async def _pulses(hub: Hub, shown: Credentials) -> AsyncGenerator[bytes, None]:
    client = shown.client(hub.access)
    changed = asyncio.Event()

    def watch(entries: Collection[CurrentStatus]) -> None:
        if client and "subscribe" in client.roles and any(client.covers(e.id) for e in entries):
            changed.set()

    hub.watchers.add(watch)
    try:
        failing, changes, due = False, 0, 0.0
        # After a reload the stream just ends: the board must ask again who it is.
        while client and shown.client(hub.access) == client:
            if changed.is_set() or failing != bool(hub.committer.failure) or monotonic() >= due:
                changes += changed.is_set()
                changed.clear()
                failing, due = bool(hub.committer.failure), monotonic() + HEARTBEAT
                pulse = Pulse(datetime.now(UTC), changes, failing, HEARTBEAT)
                yield b"data: %b\n\n" % msgspec.json.encode(pulse)
                await asyncio.sleep(_PAUSE)
            with suppress(TimeoutError):
                async with asyncio.timeout(_GLANCE):
                    await changed.wait()
    finally:
        hub.watchers.discard(watch)
