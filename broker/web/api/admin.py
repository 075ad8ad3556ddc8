"""Subscriptions, feeds and the message record. An admin with `facilities` sees only its own."""

import asyncio
from datetime import UTC, datetime
from typing import Annotated, Literal

from fastapi import HTTPException, Path, Query, Response
from msgspec import Struct

from broker.core.access import Principal
from broker.core.accounts.senders import FacilitySenders
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.commit.message_record import MessageRecord
from broker.core.commit.store import MessageFilter
from broker.core.delivery.cursors import Cursors
from broker.core.delivery.requests import SubscriptionRequests
from broker.core.delivery.subscriber import Subscriber
from broker.core.delivery.subscriptions import Subscriptions
from broker.core.feed_retries import FeedRetries
from broker.core.leased_tasks import FeedHealth, LeasedTasks
from broker.formats.hl7v2.escapes import unescape
from broker.rules.messages import Outcome, RecordedMessage
from broker.rules.subscription import ConnectionState, SavedDelivery
from broker.web.api import actions
from broker.web.api.messages import MessageDetail, MessageSummary, decoded
from broker.web.auth.guard import Admin, AdminOrReader, FullAdmin
from broker.web.openapi import describe
from broker.web.routing import Given, Json, strict_router

router = strict_router("/api")
_MessageId = Annotated[int, Path(ge=0, lt=2**63)]
_Text = Annotated[str | None, Query(pattern=r"^[^\x00]*$")]


class SubscriptionStatus(Struct):
    """A subscription, as an operator sees it. Add fields; never rename them."""

    id: str
    client: str
    application: str
    facility: str
    tag: str
    state: ConnectionState
    endpoint: str | None
    query: str  # The QPD segment.
    addressee: str | None  # The facility or organisation that MSH-5 or MSH-6 narrowed it to.
    created: datetime
    expires: datetime | None
    lag_seconds: float  # The age of the oldest change that it has not been sent.
    last_delivery: datetime | None
    last_error: str | None
    last_error_at: datetime | None
    is_webhook: bool  # Only the configuration can end it.


def _subscription_status(
    subscriber: Subscriber, delivery: SavedDelivery, now: float
) -> SubscriptionStatus:
    subscription, query = subscriber.subscription, subscriber.subscription.query
    endpoint = subscriber.recipient.endpoint if subscriber.recipient else ""
    lag: float = 0
    if delivery.owed_since:
        lag = round(max(now - delivery.owed_since, 0), 3)
    return SubscriptionStatus(
        id=subscription.id,
        client=subscription.client,
        application=unescape(query.header.application),
        facility=unescape(query.header.facility),
        tag=query.tag,
        state=delivery.state,
        endpoint=endpoint or None,
        query=query.qpd,
        addressee=subscription.scope.addressee or None,
        created=subscription.created,
        expires=query.expires,
        lag_seconds=lag,
        last_delivery=_as_datetime(delivery.last_delivery),
        last_error=delivery.last_error or None,
        last_error_at=_as_datetime(delivery.last_error_at),
        is_webhook=bool(subscriber.recipient and subscriber.recipient.is_configured),
    )


def _as_datetime(seconds: float | None) -> datetime | None:
    return datetime.fromtimestamp(seconds, UTC) if seconds else None


@router.get("/subscriptions", openapi_extra=describe(list[SubscriptionStatus]))
async def list_subscriptions(
    cursors: Given[Cursors], clock: Given[Clock], caller: AdminOrReader
) -> Json:
    """A subscriber is shown its own."""
    only = _visible_client(caller) if "admin" in caller.roles else caller.name
    health = await cursors.health()
    visible = [each for each in health if only in (None, each[0].subscription.client)]
    return Json([_subscription_status(*each, clock.time()) for each in visible])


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
    if subscriber is None or _visible_client(admin) not in (None, subscriber.subscription.client):
        raise HTTPException(404, "no such subscription")
    if subscriber.recipient and subscriber.recipient.is_configured:
        raise HTTPException(409, "this is a webhook; to end it, take it out of the configuration")
    await requests.cancel(id)
    return Response(status_code=204)


@router.get("/feeds", openapi_extra=describe(list[FeedHealth]))
async def list_feeds(tasks: Given[LeasedTasks], _: FullAdmin) -> Json:
    return Json(list(tasks.health.values()))


@router.post("/feeds/{name:path}/retry", status_code=204)
async def retry_feed(name: str, retries: Given[FeedRetries], admin: FullAdmin) -> Response:
    """Has a feed or collector try now, on whichever node runs it.

    It answers at once. A folder gets 409, as it is read every second.
    """
    await actions.outcome_of(retries.ask(name, admin))
    return Response(status_code=204)


@router.get("/messages", openapi_extra=describe(list[MessageSummary]))
async def list_messages(
    record: Given[MessageRecord],
    senders: Given[FacilitySenders],
    admin: Admin,
    facility: _Text = None,
    direction: Literal["in", "out"] | None = None,
    outcome: Outcome | None = None,
    client: _Text = None,
    subscription: _Text = None,
    control_id: _Text = None,
    before: Annotated[int | None, Query(ge=0, lt=2**63, description="A message id")] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Json:
    """Newest first. `facility` gives those of the people, systems and feeds that act for it."""
    client = _visible_client(admin) or client
    clients = None
    if facility is not None:
        clients = {each.name for each in senders.of(facility, admin)}
    wanted = MessageFilter(
        None, before, direction, outcome, client, subscription, control_id, limit, clients
    )
    found = [each for each in await record.find(wanted) if _may_read(admin, each[1])]
    return Json([MessageSummary.of(*each) for each in found])


@router.get("/messages/{id}", openapi_extra=describe(MessageDetail))
async def get_message(id: _MessageId, record: Given[MessageRecord], admin: Admin) -> Json:
    """As text, with an RTB's rows under their column names, and an ORU's XML unpacked."""
    message = await _find_message(id, record, admin)
    return Json(await asyncio.to_thread(decoded, id, message))


@router.get("/messages/{id}/raw", openapi_extra=describe(text="application/octet-stream"))
async def get_raw_message(id: _MessageId, record: Given[MessageRecord], admin: Admin) -> Response:
    """The bytes as they were on the wire, less any credentials, up to 1 MiB."""
    message = await _find_message(id, record, admin)
    return Response(message.head + message.body, media_type="application/octet-stream")


async def _find_message(id: int, record: MessageRecord, admin: Principal) -> RecordedMessage:
    found = await record.find(MessageFilter(id=id, client=_visible_client(admin)))
    if found and _may_read(admin, found[0][1]):
        return found[0][1]
    raise HTTPException(404, "no such message")


def _may_read(admin: Principal, message: RecordedMessage) -> bool:
    """Before its last change, a bounded account may have been another hospital's."""
    if admin.facilities is None or admin.changed is None:
        return True
    return message.at >= admin.changed.timestamp()


def _visible_client(admin: Principal) -> str | None:
    """The one client whose traffic this admin may see, or None if it may see everyone's."""
    return None if admin.facilities is None else admin.name
