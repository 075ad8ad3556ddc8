"""Tells open boards when to look again, as server-sent events.

An event says that something changed, never what. So a slow reader costs one flag, not a queue,
and all data leaves by the ordinary routes, under the ordinary rules.
"""

import asyncio
from collections.abc import AsyncGenerator, Callable, Collection, Iterable
from contextlib import AbstractContextManager, aclosing, suppress
from datetime import datetime

import msgspec
from fastapi import APIRouter, Request, Response
from starlette.responses import StreamingResponse
from starlette.types import Send

from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer, Watchers, notify
from broker.core.facilities.current import Facilities
from broker.rules.status import CurrentStatus
from broker.web.auth.guard import Credentials, GivenCredentials, claim_slot
from broker.web.openapi import describe
from broker.web.proxies import WAS_HEAD
from broker.web.routing import Given

PATH = "/board/events"
HEARTBEAT = 4.0
_CHECK_EVERY = 0.5  # How often a stream checks for a reload or a failing store.
_PAUSE = 0.2  # Changes that come closer together than this share an event.

router = APIRouter(include_in_schema=False)


class Heartbeat(msgspec.Struct):
    now: datetime  # Ages are worked out from this, as a wall screen's clock may be wrong.
    changes: int  # Goes up when what this client may see has changed.
    store_failing: bool
    heartbeat: float


class AuditNotifier:
    """Passes on the ids of the facilities that each commit's audit events are about.

    That is how a board hears of a change to a restriction, a status request or the registry.
    """

    def __init__(self, committer: Committer) -> None:
        self._watchers: Watchers[set[str]] = Watchers()
        committer.listen(self._on_commit)

    def watched(self, watcher: Callable[[set[str]], None]) -> AbstractContextManager[None]:
        """Tells the watcher of each change, until the block ends."""
        return self._watchers.including(watcher)

    def _on_commit(self, changes: Changes) -> None:
        if not self._watchers:
            return
        if ids := {each.subject for each in changes.documents.values() if each.kind == "events"}:
            notify(self._watchers, ids)


class _EventStream(StreamingResponse):
    media_type = "text/event-stream"
    body_iterator: AsyncGenerator[bytes, None]

    async def stream_response(self, send: Send) -> None:
        async with aclosing(self.body_iterator):  # Without waiting for garbage collection.
            await super().stream_response(send)


# The JSON that is described here is the data of each event.
@router.get(PATH, openapi_extra=describe(Heartbeat, text=_EventStream.media_type))
async def events(
    request: Request,
    trail: Given[AuditNotifier],
    facilities: Given[Facilities],
    committer: Given[Committer],
    clock: Given[Clock],
    credentials: GivenCredentials,
) -> Response:
    claim_slot(request, "reader", credentials.require_for_board())
    if request.scope.get(WAS_HEAD):
        return StreamingResponse(iter(()), media_type=_EventStream.media_type)
    heartbeats = _heartbeats(trail, facilities, committer, clock, credentials)
    return _EventStream(heartbeats, headers={"X-Accel-Buffering": "no"})


async def _heartbeats(
    trail: AuditNotifier,
    facilities: Facilities,
    committer: Committer,
    clock: Clock,
    credentials: Credentials,
) -> AsyncGenerator[bytes, None]:
    client, roles = credentials.principal(), credentials.roles()
    changed = asyncio.Event()

    def watch_ids(ids: Iterable[str]) -> None:
        # An admin's pages reload on every heartbeat, and show no facilities.
        if client and roles != {"admin"} and any(map(client.sees, ids)):
            changed.set()

    def watch(statuses: Collection[CurrentStatus]) -> None:
        watch_ids(status.id for status in statuses)

    with facilities.watched(watch), trail.watched(watch_ids):
        failing, changes, due = False, 0, 0.0
        # After a reload or a logout the stream just ends: the board must ask again who it is.
        while client and credentials.principal() == client:
            if changed.is_set() or failing != bool(committer.failure) or clock.monotonic() >= due:
                changes += changed.is_set()
                changed.clear()
                failing, due = bool(committer.failure), clock.monotonic() + HEARTBEAT
                heartbeat = Heartbeat(clock.now(), changes, failing, HEARTBEAT)
                yield b"data: %b\n\n" % msgspec.json.encode(heartbeat)
                await asyncio.sleep(_PAUSE)
            with suppress(TimeoutError):
                async with asyncio.timeout(_CHECK_EVERY):
                    await changed.wait()
