"""Subscriptions, feeds and the message record. An admin with `facilities` sees only its own."""

import asyncio
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Path, Query, Response

from broker.core.access import Principal
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.commit.message_record import MessageRecord
from broker.core.commit.store import MessageFilter
from broker.core.delivery.cursors import Cursors
from broker.core.delivery.requests import SubscriptionRequests
from broker.core.delivery.subscriptions import Subscriptions
from broker.core.leased_tasks import FeedHealth, LeasedTasks
from broker.rules.messages import Outcome, RecordedMessage
from broker.web.api.messages import MessageDetail, MessageSummary, decoded
from broker.web.api.subscriptions import SubscriptionStatus, subscription_status
from broker.web.auth.guard import Admin, FullAdmin
from broker.web.given import Given
from broker.web.openapi import describe
from broker.web.parameters import no_stray_parameters
from broker.web.responses import Json

router = APIRouter(prefix="/api", dependencies=[Depends(no_stray_parameters)])
_MessageId = Annotated[int, Path(ge=0, lt=2**63)]
_Text = Annotated[str | None, Query(pattern=r"^[^\x00]*$")]


@router.get("/subscriptions", openapi_extra=describe(list[SubscriptionStatus]))
async def list_subscriptions(cursors: Given[Cursors], clock: Given[Clock], admin: Admin) -> Json:
    statuses = [subscription_status(*each, clock.time()) for each in await cursors.health()]
    return Json([status for status in statuses if _only(admin) in (None, status.client)])


@router.delete("/subscriptions/{id}", status_code=204)
async def cancel_subscription(
    id: str,
    committer: Given[Committer],
    subscriptions: Given[Subscriptions],
    requests: Given[SubscriptionRequests],
    admin: Admin,
) -> Response:
    await committer.refresh()
    subscriber = subscriptions.active.get(id)
    if subscriber is None or _only(admin) not in (None, subscriber.subscription.client):
        raise HTTPException(404, "no such subscription")
    if subscriber.recipient and subscriber.recipient.is_configured:
        raise HTTPException(409, "this is a webhook; to end it, take it out of the configuration")
    await requests.cancel(id)
    return Response(status_code=204)


@router.get("/feeds", openapi_extra=describe(list[FeedHealth]))
async def list_feeds(tasks: Given[LeasedTasks], _: FullAdmin) -> Json:
    return Json(list(tasks.health.values()))


@router.get("/messages", openapi_extra=describe(list[MessageSummary]))
async def list_messages(
    record: Given[MessageRecord],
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
    return Json([MessageSummary.of(*found) for found in await record.find(wanted)])


@router.get("/messages/{id}", openapi_extra=describe(MessageDetail))
async def get_message(id: _MessageId, record: Given[MessageRecord], admin: Admin) -> Json:
    """As text, with an RTB's rows under their column names, and an ORU's XML unpacked."""
    message = await find_message(id, record, admin)
    return Json(await asyncio.to_thread(decoded, id, message))


@router.get("/messages/{id}/raw", openapi_extra=describe(text="application/octet-stream"))
async def get_raw_message(id: _MessageId, record: Given[MessageRecord], admin: Admin) -> Response:
    """The bytes as they were on the wire, less any credentials, up to 1 MiB."""
    message = await find_message(id, record, admin)
    return Response(message.head + message.body, media_type="application/octet-stream")


async def find_message(id: int, record: MessageRecord, admin: Principal) -> RecordedMessage:
    if found := await record.find(MessageFilter(id=id, client=_only(admin))):
        return found[0][1]
    raise HTTPException(404, "no such message")


def _only(admin: Principal) -> str | None:
    """The one client whose traffic this admin may see, or None if it may see everyone's."""
    if admin.facilities is None:
        return None
    return admin.name
