"""Subscriptions as an operator sees them, wherever in a cluster they are attached."""

import time
from datetime import UTC, datetime

from msgspec import Struct
from msgspec.structs import replace

from broker.core.commit.changes import ConnectionState, SavedDelivery
from broker.core.delivery.subscriber import Subscriber
from broker.core.hub import Hub
from broker.core.upkeep import HEARTBEAT
from broker.formats.hl7v2.escapes import unescape


class SubscriptionStatus(Struct):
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


async def subscription_statuses(hub: Hub) -> list[SubscriptionStatus]:
    saved = {s.id: s for s in await hub.store.standings()} if hub.store.shared else {}
    return [
        _status(subscriber, _standing(hub, subscriber, saved.get(id)))
        for id, subscriber in sorted(hub.subscriptions.active.items())
    ]


def _standing(hub: Hub, subscriber: Subscriber, saved: SavedDelivery | None) -> SavedDelivery:
    if subscriber.channel or not saved or saved.revision != subscriber.subscription.revision:
        return subscriber.standing(hub.committer.revision)
    node_is_gone = time.time() - saved.seen > 2 * HEARTBEAT and saved.state != "suspended"
    return replace(saved, state="detached") if node_is_gone else saved


def _status(subscriber: Subscriber, standing: SavedDelivery) -> SubscriptionStatus:
    subscription, client = subscriber.subscription, subscriber.client
    query = subscription.query
    return SubscriptionStatus(
        id=subscription.id,
        client=subscription.client,
        application=unescape(query.header.application),
        facility=unescape(query.header.facility),
        tag=query.tag,
        state=standing.state,
        endpoint=str(client.endpoint) if client and client.endpoint else None,
        query=query.qpd,
        addressee=subscription.scope.addressee or None,
        created=subscription.created,
        expires=query.expires,
        lag_seconds=round(max(time.time() - standing.owed_since, 0), 3)
        if standing.owed_since
        else 0,
        last_delivery=_moment(standing.last_delivery),
        last_error=standing.last_error or None,
        last_error_at=_moment(standing.last_error_at),
    )


def _moment(seconds: float | None) -> datetime | None:
    return datetime.fromtimestamp(seconds, UTC) if seconds else None
