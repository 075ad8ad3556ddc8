"""The JSON of a subscription, as an operator sees it. Add fields; never rename them."""

from datetime import UTC, datetime

from msgspec import Struct

from broker.core.delivery.subscriber import Subscriber
from broker.formats.hl7v2.escapes import unescape
from broker.rules.subscription import ConnectionState, SavedDelivery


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


def subscription_status(
    subscriber: Subscriber, delivery: SavedDelivery, now: float
) -> SubscriptionStatus:
    subscription, query = subscriber.subscription, subscriber.subscription.query
    endpoint = None
    if subscriber.recipient:
        endpoint = subscriber.recipient.endpoint or None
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
        endpoint=endpoint,
        query=query.qpd,
        addressee=subscription.scope.addressee or None,
        created=subscription.created,
        expires=query.expires,
        lag_seconds=lag,
        last_delivery=_moment(delivery.last_delivery),
        last_error=delivery.last_error or None,
        last_error_at=_moment(delivery.last_error_at),
    )


def _moment(seconds: float | None) -> datetime | None:
    return datetime.fromtimestamp(seconds, UTC) if seconds else None
