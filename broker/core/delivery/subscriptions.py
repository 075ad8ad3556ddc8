"""Every subscription: making, replacing and ending them, and routing each to its channel."""

from collections import Counter
from datetime import UTC, datetime

from msgspec.structs import replace

from broker import logs
from broker.config.settings import Client, Config
from broker.core.access import Access
from broker.core.commit.changes import Changes, Subscription, subscription_id
from broker.core.delivery.channel import Channel
from broker.core.delivery.index import SubscriberIndex
from broker.core.delivery.schedules import Schedules
from broker.core.delivery.state import Debt
from broker.core.delivery.subscriber import Subscriber
from broker.core.facilities.current import Facilities
from broker.errors import ApplicationError, ApplicationReject, Code, quoted
from broker.formats.hl7v2.er7 import component
from broker.formats.hl7v2.sender import Sender
from broker.model.query import Header, Query
from broker.model.scope import Scope
from broker.outputs.rtb_bodies import Composer


class Subscriptions:
    def __init__(
        self,
        config: Config,
        facilities: Facilities,
        composer: Composer,
        sender: Sender,
        schedules: Schedules,
    ) -> None:
        self.active: dict[str, Subscriber] = {}
        self.ended: dict[str, datetime] = {}
        self.timed: set[Subscriber] = set()  # Those that are deferred or have an expiry.
        self._config, self._access = config, Access(config)
        self._facilities, self._composer, self._sender = facilities, composer, sender
        self._schedules = schedules
        self.audiences = SubscriberIndex()
        self._per_client: Counter[str] = Counter()
        self._endpoints: dict[str, Channel] = {}

    # Decisions: each runs inside the committer, against the state and the batch so far.

    def open(self, batch: Changes, query: Query, client: Client) -> Subscription:
        now = datetime.now(UTC)
        client = self._access.still_allows(client, "subscribe")
        self._check(query, now)
        id = subscription_id(client.name, query.header, query.tag)
        before = self._current(batch, id)
        self._check_not_a_test(query.header, before)
        if before is None:
            self._check_room(batch, client)
        scope = self._scope(query, client)
        created = before.created if before else now
        subscription = Subscription(id, client.name, query, scope, created, batch.next_revision())
        batch.subscriptions[id] = subscription
        return subscription

    def end(self, batch: Changes, id: str, asked_by: Header | None = None) -> bool:
        """Returns whether the subscription was still standing. One never seen is refused."""
        if subscription := self._current(batch, id):
            self._check_not_a_test(asked_by or Header(), subscription)
            ended = replace(subscription, ended=datetime.now(UTC), revision=batch.next_revision())
            batch.subscriptions[id] = ended
        elif id not in self.ended and id not in batch.subscriptions:
            message = "no such subscription; MSH-3, MSH-4 and QID-1 must be those of its QSB"
            raise ApplicationError(message, Code.UNKNOWN_KEY_IDENTIFIER, "QID^1^1")
        return subscription is not None

    # What follows from a commit, at this node or any other.

    def apply(self, subscription: Subscription, *, answered_here: bool) -> None:
        before = self.active.pop(subscription.id, None)
        if before:
            self._leave(before)
            self._per_client[subscription.client] -= 1
            if before.channel:
                before.channel.remove(before)
        if subscription.ended:
            self.ended[subscription.id] = subscription.ended
            return
        self.ended.pop(subscription.id, None)
        subscriber = self.active[subscription.id] = self._made(subscription)
        if before and before.subscription.scope == subscription.scope:
            # So that what left its scope while it was away is still sent once more.
            subscriber.progress.debt.add(Debt(before.progress.outstanding().cursor))
        self._per_client[subscription.client] += 1
        self._join(subscriber)
        if not answered_here:
            self.route(subscriber)

    # Routing.

    def subscriber(self, subscription: Subscription) -> Subscriber:
        """Who answers a QSB. If it is already replaced or cancelled, that is all they will do."""
        active = self.active.get(subscription.id)
        return (
            active if active and active.subscription is subscription else self._made(subscription)
        )

    def route(self, subscriber: Subscriber, own: Channel | None = None) -> None:
        """Sends its pushes to its client's endpoint if this node dials that, or else to `own`."""
        client = subscriber.client
        channel = self._endpoints.get(client.name) if client and client.endpoint else own
        expires = subscriber.subscription.query.expires
        if expires and expires <= datetime.now(UTC):
            return
        if client and channel and self.active.get(subscriber.id) is subscriber:
            channel.add(subscriber)

    def add_endpoint(self, client: str, channel: Channel) -> None:
        self._endpoints[client] = channel
        for subscriber in self.active.values():
            if subscriber.subscription.client == client:
                self.route(subscriber)

    def remove_endpoint(self, client: str, only: Channel | None = None) -> None:
        """With `only`, leaves alone a channel that has since taken its place."""
        if client in self._endpoints and only in (None, self._endpoints[client]):
            self._endpoints.pop(client).close()

    def reconfigure(self, config: Config) -> None:
        before, self._config, self._access = self._access.clients, config, Access(config)
        for subscriber in self.active.values():
            name = subscriber.subscription.client
            if before.get(name) != self._access.clients.get(name):
                self._reconfigure(subscriber)

    def _reconfigure(self, subscriber: Subscriber) -> None:
        had_endpoint = subscriber.is_dialled
        seen = self._facilities.in_scope(subscriber.scope) if subscriber.client else ()
        channel = subscriber.channel
        if channel:
            channel.remove(subscriber)
        self._leave(subscriber)
        self._configure(subscriber)
        self._join(subscriber)
        subscriber.progress.rescope()
        if subscriber.client is None:
            logs.warning("subscription.suspended", subscription=subscriber.id)
        elif not set(seen).issuperset(self._facilities.in_scope(subscriber.scope)):
            subscriber.progress.note_full()
        self.route(subscriber, None if had_endpoint else channel)
        if channel and subscriber.channel is not channel:
            channel.lost_subscription_on_reload = True

    def _made(self, subscription: Subscription) -> Subscriber:
        subscriber = Subscriber(subscription, self._composer)
        self._configure(subscriber)
        starts = subscription.query.starts
        subscriber.deferred = starts is not None and starts > datetime.now(UTC)
        subscriber.progress.note_full()
        # If a crash loses its cursor, what left its scope since the QSB is still owed.
        subscriber.progress.debt.cursor = subscription.revision
        return subscriber

    def _configure(self, subscriber: Subscriber) -> None:
        client = self._access.clients.get(subscriber.subscription.client)
        subscriber.configure(client, self._config, self._sender)

    def _join(self, subscriber: Subscriber) -> None:
        self.audiences.add(subscriber)
        self._schedules.add(subscriber)
        if subscriber.deferred or subscriber.subscription.query.expires:
            self.timed.add(subscriber)

    def _leave(self, subscriber: Subscriber) -> None:
        self.audiences.remove(subscriber)
        self._schedules.remove(subscriber)
        self.timed.discard(subscriber)

    def _current(self, batch: Changes, id: str) -> Subscription | None:
        if pending := batch.subscriptions.get(id):
            return None if pending.ended else pending
        return self.active[id].subscription if id in self.active else None

    def _check(self, query: Query, now: datetime) -> None:
        shortest = self._config.limits.min_interval
        if query.every and query.every < shortest:
            message = f"QPD-6 must be at least {shortest:g} seconds (limits.min_interval)"
            raise ApplicationError(message, Code.DATA_TYPE_ERROR, "QPD^1^6")
        if query.expires and query.expires <= max(now, query.starts or now):
            message = f"QPD-7 {quoted(query.expires.isoformat())} is before the first push"
            raise ApplicationError(message, Code.DATA_TYPE_ERROR, "QPD^1^7")

    def _check_not_a_test(self, header: Header, subscription: Subscription | None) -> None:
        """A test channel that was cloned from production must not silence it."""
        is_production = subscription and not subscription.query.header.drill
        if header.drill and is_production and self._config.mode == "live":
            message = f"{header.drill}, but this tag is a production subscription's; use another"
            raise ApplicationReject(message, Code.UNSUPPORTED_PROCESSING_ID, "MSH^1^11")

    def _check_room(self, batch: Changes, client: Client) -> None:
        most = self._config.limits.subscriptions_per_client
        held = self._per_client[client.name]
        if held + len(batch.subscriptions) < most:
            return
        for id, pending in batch.subscriptions.items():
            if pending.client == client.name:
                held += (not pending.ended) - (id in self.active)
        if held >= most:
            message = f"already {most} subscriptions (limits.subscriptions_per_client); cancel one"
            raise ApplicationError(message, Code.APPLICATION_INTERNAL_ERROR)

    def _scope(self, query: Query, client: Client) -> Scope:
        """MSH-5 is looked up now and not later, so that no report can narrow a subscription."""
        addressee = ""
        names = (query.header.receiving_application, query.header.receiving_facility)
        for name in () if query.facilities else (component(raw, 1) for raw in names):
            visible = Scope(addressee=name, bounds=client.facilities)
            if name and name != self._config.organization.id and self._facilities.in_scope(visible):
                addressee = name
                break
        services = frozenset(code.lower() for code in query.services)
        return Scope(frozenset(query.facilities), addressee, services, query.near)
