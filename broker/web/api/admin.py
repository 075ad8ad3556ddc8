"""Subscriptions, feeds and the message record. An admin with `facilities` sees only its own."""

import asyncio
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Path, Query, Response

from broker.config.settings import Client
from broker.core.commit.changes import Outcome, RecordedMessage
from broker.core.commit.store import MessageFilter
from broker.core.delivery.health import subscription_statuses
from broker.core.hub import Hub
from broker.web.api.messages import MessageSummary, decoded
from broker.web.auth.guard import Admin, FullAdmin, TheHub
from broker.web.parameters import no_stray_parameters
from broker.web.responses import Json

router = APIRouter(prefix="/api", dependencies=[Depends(no_stray_parameters)])
_MessageId = Annotated[int, Path(ge=0, lt=2**63)]
_Text = Annotated[str | None, Query(pattern=r"^[^\x00]*$")]


@router.get("/subscriptions")
async def list_subscriptions(hub: TheHub, admin: Admin) -> Json:
    statuses = await subscription_statuses(hub)
    return Json([status for status in statuses if _only(admin) in (None, status.client)])


@router.delete("/subscriptions/{id}", status_code=204)
async def cancel_subscription(id: str, hub: TheHub, admin: Admin) -> Response:
    await hub.committer.refresh()
    subscriber = hub.subscriptions.active.get(id)
    if subscriber is None or _only(admin) not in (None, subscriber.subscription.client):
        raise HTTPException(404, "no such subscription")
    await hub.cancel(id)
    return Response(status_code=204)


@router.get("/feeds")
async def list_feeds(hub: TheHub, _: FullAdmin) -> Json:
    return Json(list(hub.feeds.values()))


@router.get("/messages")
async def list_messages(
    hub: TheHub,
    admin: Admin,
    direction: Literal["in", "out"] | None = None,
    outcome: Outcome | None = None,
    client: _Text = None,
    subscription: _Text = None,
    control_id: _Text = None,
    before: Annotated[int | None, Query(ge=0, lt=2**63, description="A message id")] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Json:
    """Newest first."""
    client = _only(admin) or client
    wanted = MessageFilter(
        None, before, direction, outcome, client, subscription, control_id, limit
    )
    return Json([MessageSummary.of(*found) for found in await hub.recorder.find(wanted)])


@router.get("/messages/{id}")
async def get_message(id: _MessageId, hub: TheHub, admin: Admin) -> Json:
    """As text, with an RTB's rows under their column names, and an ORU's XML unpacked."""
    record = await find_message(id, hub, admin)
    return Json(await asyncio.to_thread(decoded, id, record))


@router.get("/messages/{id}/raw")
async def get_raw_message(id: _MessageId, hub: TheHub, admin: Admin) -> Response:
    """The bytes as they were on the wire, less any credentials, up to 1 MiB."""
    record = await find_message(id, hub, admin)
    return Response(record.head + record.body, media_type="application/octet-stream")


async def find_message(id: int, hub: Hub, admin: Client) -> RecordedMessage:
    if found := await hub.recorder.find(MessageFilter(id=id, client=_only(admin))):
        return found[0][1]
    raise HTTPException(404, "no such message")


def _only(admin: Client) -> str | None:
    return None if admin.facilities is None else admin.name
